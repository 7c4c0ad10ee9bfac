"""Reading a day's state from the store, and recording how its auctions stand."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Self

from crosstide.auctions import AUCTIONS, ENERGY, RESERVES
from crosstide.config.root import Config
from crosstide.documents.revision import GatedRevision, PlanRevision, SheetRevision, commitment_of
from crosstide.errors import InputError
from crosstide.forecasting.history import History, known_in
from crosstide.inputs.required import is_synthetic, role_of
from crosstide.inputs.series import Input, Inputs
from crosstide.live.charge import Measurement, carried_mwh, is_new_to
from crosstide.live.inputs import choose_inputs, series_fingerprints
from crosstide.live.sheet import FOR_FORECASTS
from crosstide.live.state import Bidding, DayState, Offering, Preview
from crosstide.live.stopgap import reserve_at_risk_mw
from crosstide.live.tolerance import endangers_block, with_running_blocks
from crosstide.model.calendar import ONE_DAY, day_of, day_span_s, days_between, midnight_s
from crosstide.service.fetch import SETTLING_DAYS
from crosstide.solvers.options import SolverOptions
from crosstide.store.live import LiveStore
from crosstide.trading.commitment import Commitment
from crosstide.trading.terms import terms_of


@dataclass(frozen=True)
class Days:
    """Reads days under one configuration and one fetch. A reload or a fetch makes a new one."""

    config: Config
    options: SolverOptions
    store: LiveStore
    # Today's and tomorrow's series, if there has been a fetch under this configuration.
    fetched: Inputs | None = None
    history: History = field(default_factory=dict)
    # For each day whose binding bids or offer need series that the configuration no longer has:
    # those series, fetched as they were configured at the gate.
    for_binding: Mapping[date, Inputs] = field(default_factory=dict)

    @classmethod
    def of(
        cls, config: Config, store: LiveStore, is_superseded: Callable[[], bool] | None = None
    ) -> Self:
        """Return a reader with nothing fetched yet. Its solves stop once `is_superseded` is true.

        Raises InputError if the stored plans cannot be continued under this configuration.
        """
        _refuse_other_history(config, store)
        # Live plans stay on the MILP, whatever backfills use.
        options = replace(config.planning.solver_options, name="milp", is_superseded=is_superseded)
        return cls(config, options, store)

    def reloaded(self, config: Config) -> Self:
        """Return a reader for a new configuration, with the history of each unchanged series."""
        before, after = (series_fingerprints(each, FOR_FORECASTS) for each in (self.config, config))
        kept = {
            key: each for key, each in self.history.items() if after.get(key) == before.get(key, "")
        }
        return replace(self.of(config, self.store, self.options.is_superseded), history=kept)

    def load_day(self, day: date, now_s: int, previous: PlanRevision | None) -> DayState:
        """Return the day's state at this instant, for a plan that follows on from `previous`."""
        start_s, end_s = day_span_s(day, self.config.zone)
        current, sheet = self.store.documents.plan(day), self.store.documents.sheet(day)
        is_bidding = self._is_bidding(day, current, sheet)
        is_open = is_bidding and ENERGY.is_open(self.config, day, sheet, now_s)
        config, fetched, commitment = self.config, self.fetched, None
        if is_bidding and sheet and not is_open:
            commitment = commitment_of(config, sheet)
            config = commitment.config
            if not _has_same_series(config, self.config):
                fetched = self._fetched_for_binding(day)
        inputs = choose_inputs(config, day, now_s, current, fetched)
        offering, following = self.offer_of(day, now_s), self.offer_of(day + ONE_DAY, now_s)
        # Today's plan prepares for tomorrow's awards only once that offer binds. Until then it is
        # the offer that follows the plan.
        awarded = [*offering.held, *(() if following.is_open else following.held)]
        return DayState(
            config=config,
            options=self.options,
            now_s=now_s,
            inputs=inputs,
            has_fetched=fetched is not None,
            current=current,
            previous=previous,
            events=[*self.store.operations.events_after(start_s), *awarded],
            measurement=self._measurement(end_s, previous, current),
            history=self.history,
            bidding=Bidding(is_bidding, is_open, self._cleared(commitment, inputs, current)),
            offering=offering,
        )

    def load_day_with(self, fetched: Inputs, now_s: int, is_fresh: bool = False) -> DayState:
        """Return the state of the one day that these inputs cover, for `crosstide plan`.

        With `is_fresh`, any plan that the day has is ignored. Such a day, and one that is over, is
        planned whole, as if it had not begun.
        """
        day, documents = fetched.days[0], self.store.documents
        days = replace(self, fetched=fetched, history=known_in(fetched), for_binding={day: fetched})
        state = days.load_day(day, now_s, documents.last_before(day))
        if is_fresh or state.is_over:
            inputs, bidding = choose_inputs(state.config, day, now_s, None, fetched), state.bidding
            if bidding.group_awards and (sheet := documents.sheet(day)):
                reported, binding = (
                    self.store.operations.results(day),
                    commitment_of(self.config, sheet),
                )
                cleared = ENERGY.clear(binding, inputs, reported, bidding.group_awards)
                bidding = replace(bidding, commitment=cleared)
            state = replace(
                state, inputs=inputs, bidding=bidding, preview=Preview(is_whole_day=True)
            )
        if is_fresh:
            at_start = self._measurement(state.span_s[0] + 1, state.previous, None)
            state = replace(state, current=None, measurement=at_start)
        return state

    def config_of(self, day: date, now_s: int) -> Config:
        """Return the configuration for a day: with its bids' own terms, if those are binding."""
        return self.load_day(day, now_s, None).config

    def offer_of(self, day: date, now_s: int) -> Offering:
        """Return whether the day's offer of reserves may still change, and what it was awarded."""
        offer = self.store.documents.offer(day)
        is_open = RESERVES.is_open(self.config, day, offer, now_s)
        if is_open and (sheet := self.store.documents.sheet(day)):
            # Bids that bind leave no room for a new offer, whatever the settings or clock do.
            is_open = ENERGY.is_open(self.config, day, sheet, now_s)
        if offer is None:
            return Offering(is_open)
        ladders, earlier = offer.document.ladders, self.store.operations.reserve_awards(day)
        prices = self._reserve_prices(day)
        return Offering(
            is_open, *RESERVES.clear(self.config.battery, ladders, prices, now_s, earlier)
        )

    def reserve_at_risk_mw(self, day: date, now_s: int) -> float:
        """Return the largest award of the day's coming steps that cannot be delivered in full."""
        documents = self.store.documents
        if documents.offer(day) is None:
            return 0.0
        state = self.load_day(day, now_s, documents.last_before(day))
        return reserve_at_risk_mw(state, state.current.document if state.current else None)

    def endangers_block(self, report: Measurement, now_s: int) -> bool:
        """Return whether the stored plans would miss a block or an award from this charge."""
        zone, documents = self.config.zone, self.store.documents
        first, today = day_of(report.at_s, zone), day_of(now_s, zone)
        if first < today - ONE_DAY:
            return False  # the report is too old to say more of the charge than the plans do
        plans = [*filter(None, map(documents.document, days_between(first, today + ONE_DAY)))]
        state = self.load_day(today, now_s, None)
        plans = [with_running_blocks(each, state) if each.day == today else each for each in plans]
        taken = self.store.operations.measurement_before(now_s + 1)
        return endangers_block(self.config, report, plans, taken.at_s if taken else 0, now_s)

    def record_closed_gates(self, now_s: int) -> None:
        """Mark each bid sheet and offer whose gate has closed as binding, so that it stays so.

        One that was stored without its terms, by an old release or a restore, gets the present
        ones.
        """
        config, documents = self.config, self.store.documents
        today = day_of(now_s, config.zone)
        offers = (documents.offer(day) for day in (today, today + ONE_DAY))
        sheets: list[GatedRevision] = [*unsettled_sheets(self.store, today).values()]
        for sheet in (*sheets, *filter(None, offers)):
            document, made_from = sheet.document, sheet.made_from
            if made_from.terms is None and document.markets.keys() <= config.markets.keys():
                made_from = replace(made_from, terms=terms_of(config))
            is_open = AUCTIONS[document.KIND].is_open(config, document.day, sheet, now_s)
            if not (made_from.is_binding or is_open):
                made_from = replace(made_from, is_binding=True)
            if made_from is not sheet.made_from:
                documents.remake(document, made_from)

    def record_awards(self, now_s: int) -> None:
        """Store each award that cleared prices show, to outlast a restart or a failed source."""
        today, operations = day_of(now_s, self.config.zone), self.store.operations
        for day in {today, today + ONE_DAY, *self.store.settlements.provisional_days()}:
            known = [a for a in self.offer_of(day, now_s).awards if a["origin"] != "assumed"]
            stored = operations.reserve_awards(day) if known else []
            if any(award not in stored for award in known):
                operations.add_reserve_awards(day, known)

    def _cleared(
        self, commitment: Commitment | None, inputs: Inputs, current: PlanRevision | None
    ) -> Commitment | None:
        """Return the binding bids with the results of their exclusive groups, if they have any."""
        if not (commitment and commitment.groups):
            return commitment
        reported = self.store.operations.results(inputs.days[0])
        return ENERGY.clear(
            commitment, inputs, reported, current.document.awards if current else ()
        )

    def _reserve_prices(self, day: date) -> History:
        """Return the day's published reserve prices, from the fetch or else from history."""
        prices = dict(self.history) if self.fetched and day < self.fetched.days[0] else {}
        for inputs in (self.for_binding.get(day), self.fetched):
            if inputs and day in inputs.days:
                paid = (key for key in inputs.by_name if role_of(key).table == "reserves")
                prices |= {key: inputs.by_name[key].real_values() for key in paid}
        return prices

    def _fetched_for_binding(self, day: date) -> Inputs | None:
        """Return the series for a day whose binding bids were made under other settings.

        The markets and links are those of the bids. The site and the reserves are as they are now.
        """
        binding, fetched = self.for_binding.get(day), self.fetched
        if binding is None or fetched is None:
            return binding
        missing = Input.missing(*day_span_s(day, self.config.zone))
        return binding.with_inputs(
            {
                name: each if day in fetched.days else binding.by_name.get(name, missing)
                for name, each in fetched.by_name.items()
                if role_of(name).table in ("site", "reserves")
            }
        )

    def _is_bidding(
        self, day: date, plan: PlanRevision | None, sheet: SheetRevision | None
    ) -> bool:
        """Return whether the day is traded by bids: bidding is on, or it or the next has a sheet.

        A sheet may have been submitted, so switching bidding off undoes neither its day nor the day
        that it starts from. Likewise, a day that was planned on published prices stays so.
        """
        if plan is not None and plan.document.bids is None:
            return False
        if self.config.bidding.enabled or sheet:
            return True
        return bool(plan and self.store.documents.revisions(day + ONE_DAY, "bids"))

    def _measurement(
        self, end_s: int, previous: PlanRevision | None, current: PlanRevision | None
    ) -> Measurement | None:
        """Return the last charge that was measured before this instant.

        If it is older than the previous plan's day and no plan has used it yet, it is carried along
        the plans between, to the start of that day.
        """
        documents, zone = self.store.documents, self.config.zone
        taken = self.store.operations.measurement_before(end_s)
        if not (taken and previous and any(is_new_to(p, taken) for p in (previous, current) if p)):
            return taken
        day = previous.document.day
        between = days_between(day_of(taken.at_s, zone), day - ONE_DAY)
        steps = [plan.document.steps for each in between if (plan := documents.plan(each))]
        soc_mwh = carried_mwh(self.config.battery, taken, *steps)
        return replace(taken, at_s=midnight_s(day, zone), soc_mwh=soc_mwh) if steps else taken


def unsettled_sheets(store: LiveStore, today: date) -> dict[date, SheetRevision]:
    """Return, by day, the bid sheets whose settlement is still to come or provisional."""
    first = today - timedelta(SETTLING_DAYS)
    final = {row["day"] for row in store.settlements.days(first) if row["status"] == "final"}
    recent = {*store.documents.days_with_bids(first), *store.settlements.provisional_days()}
    open_days = (day for day in sorted(recent) if str(day) not in final)
    return {day: sheet for day in open_days if (sheet := store.documents.sheet(day))}


def _has_same_series(one: Config, other: Config) -> bool:
    return one is other or series_fingerprints(one) == series_fingerprints(other)


def _refuse_other_history(config: Config, store: LiveStore) -> None:
    """Raise InputError if new plans would mix with stored ones of another zone or kind.

    The kinds are real and synthetic.
    """
    last = store.documents.last_before(date.max)
    if last is None:
        return
    plan, advice = last.document, "give another --data-dir"
    if plan.timezone != config.timezone:
        zone = plan.timezone
        raise InputError(f"timezone: the plans in {store.path} have days in {zone}; {advice}")
    if plan.synthetic != is_synthetic(config):
        held = "synthetic" if plan.synthetic else "real"
        raise InputError(f"{store.path} holds {held} plans, and the two must not mix; {advice}")
