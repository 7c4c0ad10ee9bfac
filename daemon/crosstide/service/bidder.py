"""Keeping tomorrow's bid sheet the best that is known, until the gate closes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date

import structlog

from crosstide.clock import Clock
from crosstide.config.root import Config
from crosstide.errors import PlanError
from crosstide.model.calendar import ONE_DAY, parse_utc_s
from crosstide.model.problem import Problem
from crosstide.planning.bid_sheet import BIDS, Sheet, better_forecast, commitment_of, forecast_of
from crosstide.planning.bids import bidding_horizon, plan_bids
from crosstide.planning.commitment import Commitment
from crosstide.planning.continuity import day_start, same_charge, storable_mwh
from crosstide.planning.document import Document, Revision
from crosstide.planning.fingerprints import counted_arrays, fingerprint
from crosstide.planning.forecast import Forecast
from crosstide.planning.outlook import Outlook
from crosstide.planning.provenance import credits_of
from crosstide.planning.situation import Situation
from crosstide.store.live import LiveStore

log = structlog.get_logger()


@dataclass
class Bidder:
    config: Config
    store: LiveStore
    clock: Clock
    channels: Callable[[], Sequence[str]]
    _last_complaint: tuple[date, str] | None = None

    def is_bidding(self, day: date, plan: Revision | None) -> bool:
        """A sheet may have been submitted, so no reload undoes it, or the day that it starts from.

        Nor does a reload take back a plan that was made on published prices.
        """
        if plan is not None and "bids" not in plan.document:
            return False
        days = (day, day + ONE_DAY) if plan else (day,)
        has_sheet = (self.store.documents.revisions(each, BIDS) for each in days)
        return self.config.bidding.enabled or any(has_sheet)

    def is_open(self, day: date, now_s: float) -> bool:
        """A gate that has closed on a sheet stays closed, whatever is configured later."""
        sheet, gate_s = self.store.documents.get(day, kind=BIDS), self.config.gate_closure_s(day)
        return now_s < min(gate_s, parse_utc_s(sheet["gate_closure"]) if sheet else gate_s)

    def commitment(self, day: date, now_s: int) -> Commitment | None:
        sheet = self.store.documents.latest(day, BIDS)
        return None if sheet is None or self.is_open(day, now_s) else commitment_of(sheet)

    def review(self, situation: Situation) -> list[Document]:
        """Publish a sheet for the situation's day, if a new one is due."""
        day = situation.day
        is_due = self.config.bidding.enabled and situation.history and situation.current is None
        if not (is_due and self.is_open(day, situation.now_s)):
            return []
        try:
            sheet = self._revise(situation, self.store.documents.latest(day, BIDS))
        except PlanError as error:
            self.store.health.count("plan_failures")
            self._complain(day, str(error))
            return []
        # The gate may have closed during the solve.
        if sheet is None or not self.is_open(day, self.clock()):
            return []
        self.store.documents.add(sheet, self.channels(), BIDS)
        _log_sheet(sheet.document)
        return [sheet.document]

    def _revise(self, situation: Situation, current: Revision | None) -> Revision | None:
        config, day = self.config, situation.day
        forecast = self._forecast(situation, current)
        if set(forecast.methods.values()) == {"none"}:
            self._complain(day, "no market has recent prices or a price_forecast")
            return None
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
        return sheet.revision(number, reason, situation.now_s, basis)

    def _forecast(self, situation: Situation, current: Revision | None) -> Forecast:
        day = situation.day
        forecast = Outlook(self.config, situation.history, day, day).before_gate(day)
        # Unlike a replay, the daemon knows whether the day's capacities are out yet.
        forecast = forecast.with_capacities(situation.inputs)
        return better_forecast(forecast, forecast_of(current)) if current else forecast

    def _complain(self, day: date, why: str) -> None:
        if self._last_complaint != (day, why):
            log.error("bidding failed", day=str(day), error=why)
        self._last_complaint = day, why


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


def _log_sheet(sheet: Document) -> None:
    keys = ("day", "revision", "status", "reason", "gate_closure", "synthetic")
    expected_eur = round(sheet["revenue_eur"], 2)
    log.info("bid sheet", expected_revenue_eur=expected_eur, **{key: sheet[key] for key in keys})
    for warning in sheet["warnings"]:
        log.warning(warning["message"], day=sheet["day"], code=warning["code"])
