"""The bid sheet as it is published, and as it is read back once it is binding."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, get_args

import numpy as np

from crosstide.config.root import Config
from crosstide.forecasting.history import Method
from crosstide.model.calendar import HOUR_S, day_span_s, iso_utc, parse_utc_s
from crosstide.model.events import Event
from crosstide.model.schedule import Schedule
from crosstide.planning.commitment import Commitment
from crosstide.planning.continuity import StartOrigin
from crosstide.planning.document import (
    SCHEMA_VERSION,
    Document,
    Revision,
    plan_totals,
    shortfall_notices,
)
from crosstide.planning.forecast import Forecast, method_notices
from crosstide.planning.inputs import Input, Inputs
from crosstide.planning.needs import is_synthetic
from crosstide.planning.positions import Positions, Solved, link_use_mw, volume_per_mw
from crosstide.planning.provenance import describe_inputs, input_notices
from crosstide.planning.steps import DECIMALS, Row, envelope_rows, step_rows

BIDS = "bids"
_RANK = get_args(Method)


@dataclass(frozen=True, eq=False)
class Sheet:
    config: Config
    forecast: Forecast
    schedule: Schedule
    start_origin: StartOrigin
    events: Sequence[Event]
    credits: Sequence[str]

    def revision(self, number: int, reason: str, now_s: int, basis: Document) -> Revision:
        inputs, positions = self.forecast.inputs, Positions.of(self.schedule)
        kept = {
            "days": [day.isoformat() for day in inputs.days],
            "forecast": {name: each.to_json() for name, each in inputs.by_name.items()},
            # Unrounded, unlike the published steps.
            "market_mw": {name: mw.tolist() for name, mw in positions.by_market_mw.items()},
        }
        return Revision(self._document(number, reason, now_s), {**basis, **kept})

    def _document(self, number: int, reason: str, now_s: int) -> Document:
        config, schedule, day = self.config, self.schedule, self.schedule.problem.days[0]
        steps, problem = self._steps(), schedule.problem
        inputs = self.forecast.inputs.within((day,), *day_span_s(day, config.zone))
        totals = plan_totals(config.battery, schedule.start_soc_mwh, steps, config.market_names)
        for name, market in totals["markets"].items():
            market.update(lot_mw=config.markets[name].lot_mw, forecast=self.forecast.methods[name])
        doubts = [*method_notices(Counter(self.forecast.methods.items())), *input_notices(inputs)]
        return {
            "schema_version": SCHEMA_VERSION,
            "kind": BIDS,
            "day": day.isoformat(),
            "timezone": config.timezone,
            "revision": number,
            "status": "provisional" if doubts else "final",
            "reason": reason,
            "created_at": iso_utc(now_s),
            "gate_closure": iso_utc(config.gate_closure_s(day)),
            "synthetic": is_synthetic(config),
            "start_soc_mwh": schedule.start_soc_mwh,
            "start_soc_origin": self.start_origin,
            **totals,
            "links": {name: _peak_use(steps, name) for name in problem.link_names},
            "solver": Solved.of(schedule.dispatch)._asdict(),
            "warnings": [*doubts, *shortfall_notices(steps, envelope_rows(schedule, self.events))],
            "inputs": describe_inputs(inputs),
            "credits": list(self.credits),
            "orders": [
                order
                for market in range(len(problem.markets))
                for order in self._orders(market, steps)
            ],
            "steps": steps,
        }

    def _steps(self) -> list[Row]:
        problem, market_mw = self.schedule.problem, self.schedule.dispatch.market_mw
        volume_mw = market_mw * volume_per_mw(problem, market_mw > 0)
        columns = {
            f"{m.name}_volume_mw": mw for m, mw in zip(problem.markets, volume_mw, strict=True)
        }
        for name, *use_mw in zip(problem.link_names, *link_use_mw(problem, market_mw), strict=True):
            columns[f"{name}_import_mw"], columns[f"{name}_export_mw"] = use_mw
        return [
            {**row, **{key: _rounded(values[step]) for key, values in columns.items()}}
            for step, row in enumerate(step_rows(self.schedule))
        ]

    def _orders(self, market: int, steps: Sequence[Row]) -> Iterator[Row]:
        """One for each product that has a volume."""
        problem = self.schedule.problem
        name = problem.markets[market].name
        firsts = np.flatnonzero(~problem.holds_previous[market]).tolist()
        for first, after in zip(firsts, (*firsts[1:], len(steps)), strict=True):
            product = steps[first:after]
            if volume_mw := product[0][f"{name}_volume_mw"]:
                start, end = product[0]["start"], product[-1]["end"]
                hours = (parse_utc_s(end) - parse_utc_s(start)) / HOUR_S
                price = np.mean([row[f"{name}_price_eur_per_mwh"] for row in product])
                yield {
                    "market": name,
                    "start": start,
                    "end": end,
                    "side": "sell" if volume_mw > 0 else "buy",
                    "volume_mw": abs(volume_mw),
                    "volume_mwh": _rounded(abs(volume_mw) * hours),
                    "forecast_eur_per_mwh": _rounded(price),
                }


def forecast_of(sheet: Revision) -> Forecast:
    days = tuple(map(date.fromisoformat, sheet.basis["days"]))
    by_name = {name: Input.from_json(stored) for name, stored in sheet.basis["forecast"].items()}
    methods = {name: market["forecast"] for name, market in sheet.document["markets"].items()}
    return Forecast(Inputs(days, by_name), methods)


def commitment_of(sheet: Revision) -> Commitment:
    start_s = np.array([parse_utc_s(row["start"]) for row in sheet.document["steps"]])
    by_market_mw = {name: np.array(mw) for name, mw in sheet.basis["market_mw"].items()}
    solved = Solved(**sheet.document["solver"])._replace(solve_s=0.0)
    positions = Positions(start_s, by_market_mw)
    return Commitment(positions, forecast_of(sheet).inputs, solved, sheet.document["revision"])


def better_forecast(new: Forecast, old: Forecast) -> Forecast:
    """A source that goes away takes back nothing that it had given."""
    if (new.inputs.days, new.inputs.by_name.keys()) != (old.inputs.days, old.inputs.by_name.keys()):
        return new
    is_poorer = (_RANK.index(new.methods[m]) < _RANK.index(old.methods[m]) for m in new.methods)
    return old if any(is_poorer) else new


def _peak_use(steps: Sequence[Row], link: str) -> dict[str, float]:
    return {way: max(row[f"{link}_{way}"] for row in steps) for way in ("import_mw", "export_mw")}


def _rounded(value: Any) -> float:
    return round(float(value), DECIMALS) + 0.0
