"""Planning one chosen day, outside the daemon's loop."""

from dataclasses import replace
from datetime import date

from crosstide.config.series import ProviderSpec
from crosstide.documents.plan import Plan
from crosstide.documents.revision import PlanRevision
from crosstide.errors import CrosstideError, InputError
from crosstide.forecasting.history import gathering_for
from crosstide.inputs.gather import Gatherer
from crosstide.inputs.required import lacking_home_keys
from crosstide.inputs.series import Inputs
from crosstide.live.revise import lacks_home_prices, revise
from crosstide.live.state import DayState, Offering, Preview
from crosstide.model.calendar import ONE_DAY, day_of, day_span_s, parse_utc_s
from crosstide.model.reserves import without_awards
from crosstide.service.core import Service
from crosstide.service.days import Days
from crosstide.service.timekeeper import ClockError
from crosstide.solvers.options import SolverName


def preview(
    days: Days, gatherer: Gatherer, day: date, soc_mwh: float | None, solver: SolverName
) -> Plan:
    """Return a plan for the whole day, as if it had not begun. No plan is stored.

    It fetches the day's series, and starts from `soc_mwh` if that is given. Unless bids or an offer
    bind the day, it chooses its reserves freely.
    """
    now_s = int(gatherer.fetcher.clock())
    gatherer, inputs = _gathered(days, gatherer, day, now_s)
    state = days.load_day_with(inputs, now_s, is_fresh=True)
    has_bids = state.bidding.commitment is not None
    # Unless bids or an offer bind the day, a preview shows all that the published prices allow.
    is_free = not has_bids and (state.offering.is_open or not state.offering.awards)
    state = replace(
        state,
        options=replace(state.options, name=solver),
        events=without_awards(state.events) if is_free else state.events,
        bidding=replace(state.bidding, is_on=has_bids),
        offering=Offering(state.offering.is_open) if is_free else state.offering,
        preview=Preview(is_whole_day=True, start_soc_mwh=soc_mwh, chooses_reserves=is_free),
    )
    revision = _revise(state, gatherer)
    assert revision is not None  # a day with no current plan always gets one
    return revision.document


def publish(service: Service, gatherer: Gatherer, day: date, soc_mwh: float | None) -> Plan:
    """Plan the day, publish any new revision, revise later plans, and return the day's latest.

    A given `soc_mwh` is audited, and stored as a measurement unless the day is over. Raises
    InputError for a past day whose plan was live or from which live plans have carried on, and for
    a day traded by bids that has no binding ones. Raises ClockError if the clock is wrong.
    """
    store, now_s = service.store, int(service.clock())
    if why := service.timekeeper.why_wrong(now_s):
        raise ClockError(why)
    start_s, end_s = day_span_s(day, service.config.zone)
    is_over, current = now_s >= end_s, store.documents.plan(day)
    if is_over and _was_live(service, day):
        raise InputError(f"{day} is over, and the steps of a plan that was live never change")
    gatherer, inputs = _gathered(service.days, gatherer, day, now_s)
    with store.transaction():
        if soc_mwh is not None:
            detail = {"day": str(day), "soc_mwh": soc_mwh}
            store.operations.record(now_s, "command line", "give_charge", detail)
            # A charge given for a past day says nothing of the battery now.
            if not is_over:
                store.operations.add_measurement(max(start_s, now_s), soc_mwh, "given")
        elif current and current.document.start_soc_origin == "given":
            soc_mwh = current.document.start_soc_mwh
        state = service.days.load_day_with(inputs, now_s)
        state = replace(
            state, preview=replace(state.preview, start_soc_mwh=soc_mwh if is_over else None)
        )
        if state.bidding.is_on and state.bidding.commitment is None:
            raise InputError(
                f"bidding is enabled, and {day} has no binding bids for a plan to deliver; "
                "`crosstide serve` makes them before the gate closes"
            )
        revision = _revise(state, gatherer)
        if revision and is_over and current and _is_built_on(service, day):
            raise InputError(f"{day} is over, and live plans have carried on from it")
        service.commits.add([revision] if revision else [])
    service.planner.replan_after(day)
    latest = store.documents.plan(day)
    assert latest is not None
    return latest.document


def _gathered(days: Days, gatherer: Gatherer, day: date, now_s: int) -> tuple[Gatherer, Inputs]:
    """Fetch the day's series, and return them with the gatherer that was used.

    A day with binding bids gets the series of the markets that those were made for.
    """
    config = days.config_of(day, now_s)
    if config is not days.config:
        gatherer = Gatherer(config, gatherer.fetcher)
    return gatherer, gatherer.gather(day, day, **gathering_for(config))


def _is_built_on(service: Service, day: date) -> bool:
    """Return whether a later day has begun on a live plan, which fixes this day's end charge."""
    documents, today = service.store.documents, day_of(service.clock(), service.config.zone)
    later = (date.fromisoformat(row["day"]) for row in documents.days(day + ONE_DAY, today))
    return any(_was_live(service, each) for each in later)


def _was_live(service: Service, day: date) -> bool:
    """Return whether the day had a plan before it ended."""
    first = service.store.documents.revisions(day)[:1]
    end_s = day_span_s(day, service.config.zone)[1]
    return any(parse_utc_s(each["created_at"]) < end_s for each in first)


def _revise(state: DayState, gatherer: Gatherer) -> PlanRevision | None:
    """Return the day's next revision, or None if the current one is still the best.

    If a series that the plan needs is missing, the error names it. That is an InputError unless a
    provider is among its sources.
    """
    if not lacks_home_prices(state):
        return revise(state)
    config, by_name = state.config, state.inputs.by_name
    lacking = lacking_home_keys(config, state.inputs)
    causes = "".join(f"\n{failure}" for key in lacking for failure in by_name[key].failures)
    message = f"{', '.join(lacking)}: no plan for {state.day}, since values are missing"
    specs = (spec for key in lacking for spec in gatherer.needs[key].sources)
    if any(isinstance(spec, ProviderSpec) for spec in specs):
        raise CrosstideError(f"{message}{causes or ' (not published yet)'}")
    span = gatherer.file_span()
    raise InputError(message + (f"; the files cover {span[0]} to {span[1]}" if span else ""))
