"""Keeping tomorrow's bid sheet the best that is known, until the gate closes."""

from dataclasses import dataclass, replace
from datetime import date

import structlog

from crosstide.clock import Clock
from crosstide.config.root import Config
from crosstide.documents.bid_sheet import BIDS, Sheet, better_forecast, forecast_digests, is_open
from crosstide.documents.plan import Document, Revision
from crosstide.errors import PlanError, SupersededError
from crosstide.forecasting.forecaster import Forecaster
from crosstide.inputs.report import credits_of
from crosstide.inputs.series import Inputs
from crosstide.live.charge import day_start, same_charge, storable_mwh
from crosstide.live.state import DayState
from crosstide.model.calendar import day_of
from crosstide.model.problem import Problem
from crosstide.planning.fingerprints import counted_arrays, fingerprint
from crosstide.service.commits import Commits
from crosstide.service.settler import unsettled_sheets
from crosstide.store.live import LiveStore
from crosstide.trading.bids import bidding_horizon, plan_bids
from crosstide.trading.terms import terms_of

log = structlog.get_logger()


class NoForecastError(PlanError):
    """There is nothing to bid on yet."""


@dataclass
class Bidder:
    store: LiveStore
    clock: Clock
    commits: Commits
    _last_complaint: tuple[date, str] | None = None

    def seal(self, config: Config, now_s: int) -> None:
        """Mark the sheets whose gate has closed, and give its terms to any that has none."""
        documents = self.store.documents
        for day, sheet in unsettled_sheets(self.store, day_of(now_s, config.zone)).items():
            is_covered = sheet.document["markets"].keys() <= config.markets.keys()
            if is_covered and "terms" not in sheet.basis:
                sheet = documents.add_to_basis(sheet, BIDS, terms=terms_of(config))
            if not (sheet.basis.get("is_binding") or is_open(config, day, sheet, now_s)):
                documents.add_to_basis(sheet, BIDS, is_binding=True)

    def review(self, config: Config, state: DayState, asked_s: float) -> list[str]:
        """Publish a sheet for the situation's day, if a new one is due. Gives any failure."""
        day = state.day
        current = self.store.documents.latest(day, BIDS) if state.is_bidding else None
        if not state.takes_bids or state.current:
            by_the_clock = current and replace(current, basis={})
            gate = [is_open(config, day, by_the_clock, at_s) for at_s in (asked_s, state.now_s)]
            if not current or gate != [True, False]:
                return []
            # It has closed since the review was asked for, and the caller may need to know.
            state = replace(state, config=config, inputs=Inputs((day,), {}), has_fetched=False)
        try:
            if sheet := next_sheet(state, current):
                self._publish(config, day, sheet, current)
        except PlanError as error:
            if self._last_complaint != (day, str(error)):
                log.error("bidding failed", day=str(day), error=str(error))
            self._last_complaint = day, str(error)
            if not isinstance(error, NoForecastError):
                self.store.health.count("plan_failures")
                return [f"the bid sheet for {day} is not up to date: {error}"]
        return []

    def _publish(
        self, config: Config, day: date, sheet: Revision, current: Revision | None
    ) -> None:
        with self.commits.lock:
            if self.commits.is_superseded:
                raise SupersededError("the sheet was solved before the latest word")
            if not is_open(config, day, current, self.clock()):
                raise PlanError("the gate closed before it could be revised")
            self.commits.add_sheet(sheet)


def undeliverable(state: DayState) -> list[str]:
    """Between the gate and the first plan, nothing else says that binding bids cannot be met."""
    if state.commitment is None or state.current:
        return []
    battery = state.config.battery
    soc_mwh = storable_mwh(battery, day_start(battery, state.previous, state.measurement)[0])
    if state.commitment.in_full(state.whole_day, soc_mwh):
        return []
    return [f"the bids for {state.day} are binding, and can no longer be delivered in full"]


def next_sheet(state: DayState, current: Revision | None) -> Revision | None:
    """None where the current sheet is still the best. Raises PlanError if there can be none.

    A published sheet will bind, so it follows settings and events even with bidding switched off.
    """
    config, day = state.config, state.day
    is_informed = config.bidding.enabled and state.has_fetched
    if current is None and not is_informed:
        return None
    forecast = Forecaster(config, state.history, day, day).before_gate(day)
    # Unlike a replay, the daemon knows whether the day's capacities are out yet.
    forecast, series = forecast.with_capacities(state.inputs), forecast_digests(config)
    if current:
        forecast, series = better_forecast(config, forecast, current, is_informed)
    elif set(forecast.methods.values()) == {"none"}:
        raise NoForecastError("no market has recent prices or a price_forecast")
    horizon = bidding_horizon(config, forecast.inputs, state.events)
    soc_mwh, origin = day_start(config.battery, state.previous, state.measurement)
    soc_mwh = storable_mwh(config.battery, soc_mwh)
    lots_mw = [market.lot_mw for market in config.markets.values()]
    basis = {
        "settings": fingerprint(
            config.battery, horizon.markets, lots_mw, config.gate_closure_s(day)
        ),
        "inputs": fingerprint(forecast.methods, *_arrays(horizon)),
        "event": fingerprint(*state.events),
    }
    reason = _reason(config, current, basis, soc_mwh, origin)
    if not reason:
        return None
    schedule = plan_bids(config, horizon, soc_mwh, state.options)
    credits = state.previous.document["credits"] if state.previous else []
    credits = sorted({*credits, *credits_of(state.inputs)})
    sheet = Sheet(config, forecast, schedule, origin, state.events, credits)
    number = current.document["revision"] + 1 if current else 1
    return sheet.revision(number, reason, state.now_s, basis | {"series": series})


def _reason(
    config: Config, current: Revision | None, basis: Document, soc_mwh: float, origin: str
) -> str:
    if current is None:
        return "first"
    changed = [key for key, value in basis.items() if current.basis[key] != value]
    if "settings" in changed:
        return "settings"
    if not same_charge(config.battery, current.document["start_soc_mwh"], soc_mwh):
        return "measurement" if origin in ("measured", "given") else "previous_day"
    # An event counts only if it touches the horizon.
    return changed[-1] if "inputs" in changed else ""


def _arrays(problem: Problem) -> list[bytes]:
    return [array.tobytes() for array in counted_arrays(problem).values()]
