"""Keeping each bid day's settlement up to date, as prices and realised flows arrive."""

from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np
import structlog

from crosstide.config.root import Config
from crosstide.errors import PlanError
from crosstide.model.calendar import DAY_S, ONE_DAY, SLOT_S, day_of, day_span_s
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.model.series import Series
from crosstide.planning.bid_sheet import BIDS, commitment_of
from crosstide.planning.building import build_problem, has_home_prices
from crosstide.planning.commitment import Commitment
from crosstide.planning.continuity import storable_mwh
from crosstide.planning.document import Document, Revision
from crosstide.planning.inputs import Input, Inputs, Origin
from crosstide.planning.knowledge import Known
from crosstide.planning.needs import needs_of
from crosstide.planning.positions import Positions, revenue_eur, split_at
from crosstide.planning.rolling import plan_days
from crosstide.planning.settlement import (
    as_realised,
    curtailed_margin_eur,
    curtailed_mwh,
    forecast_errors,
)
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
    # For each recent day: what its perfect-foresight plan was solved from, and that plan.
    _perfect: dict[date, tuple[object, Schedule]] = field(default_factory=dict)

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
        inputs = self._inputs(day, plan, known, now_s)
        events = self.store.operations.events_after(start_s)
        realised = build_problem(config, as_realised(config, inputs), events)
        if not has_home_prices(realised).all():
            return None
        is_whole = all(each.series.known.all() for each in inputs.by_name.values())
        waits_until_s = end_s + (0 if is_whole else (SETTLING_DAYS - 1) * DAY_S)
        perfect = self._perfect_plan(realised, plan.document)
        return {
            "day": day.isoformat(),
            "status": "provisional" if now_s < waits_until_s else "final",
            "expected_revenue_eur": sheet.document["revenue_eur"],
            "perfect_revenue_eur": float(perfect.dispatch.revenue_eur.sum()),
            "perfect_wear_cost_eur": float(perfect.wear_cost_eur.sum()),
            **self._outcome(plan.document, commitment_of(sheet), inputs, realised),
        }

    def _outcome(
        self, plan: Document, commitment: Commitment, inputs: Inputs, realised: Problem
    ) -> Document:
        config = self.config
        delivered = Positions.in_rows(plan["steps"], config.market_names)
        priced = build_problem(config, commitment.priced(config, inputs))
        priced = split_at(priced, delivered.start_s)
        forecast = build_problem(config, inputs.with_inputs(commitment.forecast.by_name))
        return {
            "settled_revenue_eur": float(revenue_eur(priced, delivered.on(priced)).sum()),
            "wear_cost_eur": plan["wear_cost_eur"],
            "deviation_mwh": plan["bids"]["deviation_mwh"],
            "curtailed_mwh": curtailed_mwh(realised, delivered),
            "curtailed_margin_eur": float(curtailed_margin_eur(realised, delivered).sum()),
            "forecast_mae_eur_per_mwh": forecast_errors(forecast, realised),
        }

    def _inputs(self, day: date, plan: Revision, known: Known, now_s: int) -> Inputs:
        """Those of the plan, what came too late for it, and the flows realised so far."""
        span_s, stored = day_span_s(day, self.config.zone), plan.basis["inputs"]
        by_name = {}
        for need in needs_of(self.config):
            if need.purpose == "forecast":
                continue
            later = known.get(need.name, Series.missing()).window(*span_s).interpolated()
            if need.purpose == "settlement":
                later = later.window(span_s[0], int(np.clip(now_s - now_s % SLOT_S, *span_s)))
            was_stored = need.name in stored
            had = Input.from_json(stored[need.name]) if was_stored else Input.missing(*span_s)
            by_name[need.name] = had.filled_from(later, _LATER)
        return Inputs((day,), by_name)

    def _perfect_plan(self, realised: Problem, plan: Document) -> Schedule:
        """From the plan's own start; and to its end, where it saved charge for the next day."""
        day, steps = realised.days[0], realised.steps
        if self.config.planning.lookahead_hours:
            floor_mwh = steps.soc_floor_mwh.copy()
            floor_mwh[-1] = np.clip(plan["end_soc_mwh"], floor_mwh[-1], steps.soc_ceiling_mwh[-1])
            realised = realised.with_steps(soc_floor_mwh=floor_mwh)
        offers = realised.sell_eur_per_mwh, realised.buy_limit_mw, realised.sell_limit_mw
        key = plan["revision"], np.array(offers).tobytes()
        if day not in self._perfect or self._perfect[day][0] != key:
            soc_mwh = storable_mwh(realised.battery, plan["start_soc_mwh"])
            self._perfect[day] = key, plan_days(realised, soc_mwh, self.options)
        return self._perfect[day][1]
