"""Keeping tomorrow's bid sheet the best that is known, until the gate closes."""

from dataclasses import dataclass, replace
from datetime import date

import structlog

from crosstide.clock import Clock
from crosstide.config.root import Config
from crosstide.errors import PlanError, SupersededError
from crosstide.model.calendar import day_of
from crosstide.model.problem import Problem
from crosstide.planning.bid_sheet import BIDS, Sheet, better_forecast, forecast_digests, is_open
from crosstide.planning.bids import bidding_horizon, plan_bids
from crosstide.planning.continuity import day_start, same_charge, storable_mwh
from crosstide.planning.document import Document, Revision
from crosstide.planning.fingerprints import counted_arrays, fingerprint
from crosstide.planning.inputs import Inputs
from crosstide.planning.outlook import Outlook
from crosstide.planning.provenance import credits_of
from crosstide.planning.situation import Situation
from crosstide.planning.terms import terms_of
from crosstide.service.commits import Commits
from crosstide.service.settler import unsettled_sheets
from crosstide.store.live import LiveStore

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

    def review(self, config: Config, situation: Situation, asked_s: float) -> list[str]:
        """Publish a sheet for the situation's day, if a new one is due. Gives any failure."""
        day = situation.day
        current = self.store.documents.latest(day, BIDS) if situation.is_bidding else None
        if not situation.takes_bids or situation.current:
            by_the_clock = current and replace(current, basis={})
            gate = [is_open(config, day, by_the_clock, at_s) for at_s in (asked_s, situation.now_s)]
            if not current or gate != [True, False]:
                return []
            # It has closed since the review was asked for, and the caller may need to know.
            situation = replace(
                situation, config=config, inputs=Inputs((day,), {}), has_fetched=False
            )
        try:
            if sheet := next_sheet(situation, current):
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


def undeliverable(situation: Situation) -> list[str]:
    """Between the gate and the first plan, nothing else says that binding bids cannot be met."""
    if situation.commitment is None or situation.current:
        return []
    battery = situation.config.battery
    soc_mwh = storable_mwh(
        battery, day_start(battery, situation.previous, situation.measurement)[0]
    )
    if situation.commitment.in_full(situation.whole_day, soc_mwh):
        return []
    return [f"the bids for {situation.day} are binding, and can no longer be delivered in full"]


def next_sheet(situation: Situation, current: Revision | None) -> Revision | None:
    """None where the current sheet is still the best. Raises PlanError if there can be none.

    A published sheet will bind, so it follows settings and events even with bidding switched off.
    """
    config, day = situation.config, situation.day
    is_informed = config.bidding.enabled and situation.has_fetched
    if current is None and not is_informed:
        return None
    forecast = Outlook(config, situation.history, day, day).before_gate(day)
    # Unlike a replay, the daemon knows whether the day's capacities are out yet.
    forecast, series = forecast.with_capacities(situation.inputs), forecast_digests(config)
    if current:
        forecast, series = better_forecast(config, forecast, current, is_informed)
    elif set(forecast.methods.values()) == {"none"}:
        raise NoForecastError("no market has recent prices or a price_forecast")
    horizon = bidding_horizon(config, forecast.inputs, situation.events)
    soc_mwh, origin = day_start(config.battery, situation.previous, situation.measurement)
    soc_mwh = storable_mwh(config.battery, soc_mwh)
    lots_mw = [market.lot_mw for market in config.markets.values()]
    basis = {
        "settings": fingerprint(
            config.battery, horizon.markets, lots_mw, config.gate_closure_s(day)
        ),
        "inputs": fingerprint(forecast.methods, *_arrays(horizon)),
        "event": fingerprint(*situation.events),
    }
    reason = _reason(config, current, basis, soc_mwh, origin)
    if not reason:
        return None
    schedule = plan_bids(config, horizon, soc_mwh, situation.options)
    credits = situation.previous.document["credits"] if situation.previous else []
    credits = sorted({*credits, *credits_of(situation.inputs)})
    sheet = Sheet(config, forecast, schedule, origin, situation.events, credits)
    number = current.document["revision"] + 1 if current else 1
    return sheet.revision(number, reason, situation.now_s, basis | {"series": series})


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
