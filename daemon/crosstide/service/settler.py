"""Keeping each bid day's settlement up to date, as prices and realised flows arrive."""

from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np
import structlog

from crosstide.config.root import Config
from crosstide.errors import PlanError
from crosstide.model.calendar import DAY_S, ONE_DAY, SLOT_S, day_of, day_span_s
from crosstide.model.problem import Problem
from crosstide.model.series import Series
from crosstide.planning.bid_sheet import BIDS, commitment_of
from crosstide.planning.building import build_problem, has_home_prices
from crosstide.planning.document import Document, Revision
from crosstide.planning.inputs import Input, Inputs, Origin
from crosstide.planning.knowledge import Known
from crosstide.planning.needs import needs_of
from crosstide.planning.positions import Positions, revenue_eur, split_at
from crosstide.planning.rolling import plan_days
from crosstide.planning.settlement import curtailed_mwh, forecast_errors, realised_keys
from crosstide.service.background import SETTLING_DAYS
from crosstide.solvers.interface import SolverOptions
from crosstide.store.live import LiveStore

_LATER = Origin("published later")

log = structlog.get_logger()


@dataclass
class Settler:
    config: Config
    store: LiveStore
    options: SolverOptions
    # For each day not yet final: what its perfect-foresight revenue was solved from, and that.
    _perfect: dict[date, tuple[object, float]] = field(default_factory=dict)

    def review(self, known: Known, now_s: int) -> None:
        today = day_of(now_s, self.config.zone)
        span = today - timedelta(SETTLING_DAYS), today + ONE_DAY
        settled = {row["day"]: row for row in self.store.settlements.days(*span)}
        self._perfect = {day: kept for day, kept in self._perfect.items() if day >= span[0]}
        for row in self.store.documents.days(*span):
            old = settled.get(row["day"], {})
            if old.get("status") == "final":
                continue
            try:
                new = self._settle(date.fromisoformat(row["day"]), known, now_s)
            except PlanError as error:
                log.error("settlement failed", day=row["day"], error=str(error))
                continue
            if new and any(old.get(key) != value for key, value in new.items()):
                self.store.settlements.save(new)

    def _settle(self, day: date, known: Known, now_s: int) -> Document | None:
        """None for a day without bids, or without home prices so far."""
        config, documents = self.config, self.store.documents
        sheet = documents.latest(day, BIDS)
        plan = documents.latest(day) if sheet else None
        if not (sheet and plan and plan.document.get("bids")):
            return None
        start_s, end_s = day_span_s(day, config.zone)
        inputs = self._inputs(day, plan, known)
        cleared = build_problem(config, inputs, self.store.operations.events_after(start_s))
        if not has_home_prices(cleared).all():
            return None
        commitment = commitment_of(sheet)
        delivered = Positions.in_rows(plan.document["steps"], config.market_names)
        priced = split_at(
            build_problem(config, commitment.priced(config, inputs)), delivered.start_s
        )
        realised = build_problem(config, inputs.with_inputs(self._flows(day, known, now_s)))
        is_whole = cleared.is_open.all() and not np.isnan(realised.steps.link_flow_mw).any()
        is_waiting = not is_whole and now_s < end_s + (SETTLING_DAYS - 1) * DAY_S
        forecast = inputs.with_inputs(commitment.forecast.by_name)
        return {
            "day": day.isoformat(),
            "status": "provisional" if now_s < end_s or is_waiting else "final",
            "expected_revenue_eur": sheet.document["revenue_eur"],
            "settled_revenue_eur": float(revenue_eur(priced, delivered.on(priced)).sum()),
            "perfect_revenue_eur": self._perfect_eur(cleared, plan.document),
            "deviation_mwh": plan.document["bids"]["deviation_mwh"],
            "curtailed_mwh": curtailed_mwh(realised, delivered),
            "forecast_mae_eur_per_mwh": forecast_errors(build_problem(config, forecast), cleared),
        }

    def _inputs(self, day: date, plan: Revision, known: Known) -> Inputs:
        """Those of the plan, and whatever came too late for it."""
        span_s, stored = day_span_s(day, self.config.zone), plan.basis["inputs"]
        by_name = {}
        for name in (need.name for need in needs_of(self.config) if need.purpose == "plan"):
            had = Input.from_json(stored[name]) if name in stored else Input.missing(*span_s)
            by_name[name] = had.filled_from(
                known.get(name, Series.missing()), _LATER
            ).interpolated()
        return Inputs((day,), by_name)

    def _flows(self, day: date, known: Known, now_s: int) -> dict[str, Input]:
        """As far as the day has come."""
        start_s, end_s = day_span_s(day, self.config.zone)
        until_s = min(max(now_s - now_s % SLOT_S, start_s), end_s)
        return {
            key: Input.of(known[realised].interpolated().window(start_s, until_s), _LATER)
            for key, realised in realised_keys(self.config).items()
        }

    def _perfect_eur(self, cleared: Problem, plan: Document) -> float:
        """From the plan's own start; and to its end, where it saved charge for the next day."""
        day, steps = cleared.days[0], cleared.steps
        if self.config.planning.lookahead_hours:
            floor_mwh = steps.soc_floor_mwh.copy()
            floor_mwh[-1] = np.clip(plan["end_soc_mwh"], floor_mwh[-1], steps.soc_ceiling_mwh[-1])
            cleared = cleared.with_steps(soc_floor_mwh=floor_mwh)
        key = plan["revision"], steps.bid_eur_per_mwh.tobytes(), steps.export_room_mw.tobytes()
        if day not in self._perfect or self._perfect[day][0] != key:
            schedule = plan_days(cleared, plan["start_soc_mwh"], self.options)
            self._perfect[day] = key, float(schedule.dispatch.revenue_eur.sum())
        return self._perfect[day][1]
