"""The bid sheet as it is published, and as it is read back once it is binding."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, get_args

import numpy as np

from crosstide.config.root import Config
from crosstide.documents.plan import (
    SCHEMA_VERSION,
    Document,
    Revision,
    plan_totals,
    shortfall_notices,
)
from crosstide.documents.steps import DECIMALS, Row, envelope_rows, step_rows
from crosstide.forecasting.forecaster import OWN_LABEL, Forecast, method_notices
from crosstide.forecasting.history import Method
from crosstide.inputs.report import describe_inputs, input_notices
from crosstide.inputs.required import is_synthetic, market_key, required_series, valuing_keys
from crosstide.inputs.series import Input, Inputs
from crosstide.live.charge import StartOrigin
from crosstide.model.calendar import HOUR_S, day_span_s, iso_utc, parse_utc_s
from crosstide.model.events import Event
from crosstide.model.positions import Positions, Solved, link_use_mw, volume_per_mw
from crosstide.model.schedule import Schedule
from crosstide.planning.fingerprints import fingerprint
from crosstide.trading.commitment import Commitment
from crosstide.trading.terms import for_settlement, terms_of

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
            "terms": terms_of(self.config),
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


def is_open(config: Config, day: date, sheet: Revision | None, now_s: float) -> bool:
    """A gate that has closed on a sheet stays closed, whatever the settings or clock do."""
    if sheet is None:
        return now_s < config.gate_closure_s(day)
    gate_s = min(config.gate_closure_s(day), parse_utc_s(sheet.document["gate_closure"]))
    return now_s < gate_s and not sheet.basis.get("is_binding")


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


def forecast_digests(config: Config) -> dict[str, str]:
    """How each series that a sheet's forecast draws on is configured."""
    return {
        need.name: fingerprint(need)
        for need in required_series(config)
        if need.purpose != "settlement"
    }


def better_forecast(
    config: Config, new: Forecast, sheet: Revision, is_informed: bool
) -> tuple[Forecast, dict[str, str]]:
    """The new forecast, or in parts the sheet's own; and how what it was made from is configured.

    A source that goes away takes back nothing that it had given, and until there has been a fetch
    the sheet's forecast is the best at hand. But one that was taken out may have been wrong.
    """
    old, digests = forecast_of(sheet), forecast_digests(config)
    made_from = sheet.basis.get("series", digests)
    changed = {key for key in {*digests, *made_from} if digests.get(key) != made_from.get(key)}
    keys = {name: valuing_keys(config, name) for name in config.markets}
    holding = [name for name in keys if _still_holds(config, name, keys[name], sheet, changed)]
    same = [name for name in holding if not changed.intersection(keys[name])]
    gain = {name: _RANK.index(new.methods[name]) - _RANK.index(old.methods[name]) for name in same}
    # Each market's model draws on the others' prices, so one that is lost makes them all poorer.
    is_poorer = min(gain.values(), default=0) < 0
    poorer = [name for name in same if is_poorer and gain[name] < (new.methods[name] != "own")]
    markets = [name for name in (poorer if is_informed else holding) if old.methods[name] != "none"]
    kept = [key for name in markets for key in keys[name]]
    methods = {**new.methods, **{name: old.methods[name] for name in markets}}
    for key, each in new.inputs.by_name.items():
        if key.startswith("links.") and key in old.inputs.by_name:
            is_unknown, is_same = not each.series.known.any(), key not in changed
            if (is_unknown and is_same) if is_informed else (is_unknown or is_same):
                kept.append(key)
    span_s = {
        key: (each.series.start_s, each.series.end_s) for key, each in new.inputs.by_name.items()
    }
    inputs = new.inputs.with_inputs(
        {key: old.inputs.by_name[key].over(*span_s[key]) for key in kept}
    )
    return Forecast(inputs, methods), digests | {key: made_from.get(key, "") for key in kept}


def _still_holds(
    config: Config, market: str, keys: Sequence[str], sheet: Revision, changed: Collection[str]
) -> bool:
    """Whether the sheet has a forecast for the market as it is configured now."""
    stored, own_key = sheet.basis["forecast"], market_key(market, "price_forecast")
    if not all(key in stored for key in keys):
        return False
    labels = {origin["label"] for origin in stored[keys[0]]["origins"]}
    if OWN_LABEL in labels and (own_key in changed or not config.markets[market].price_forecast):
        return False
    then = for_settlement(config, sheet.basis.get("terms")).markets.get(market)
    return then is not None and then.currency == config.markets[market].currency


def _peak_use(steps: Sequence[Row], link: str) -> dict[str, float]:
    return {way: max(row[f"{link}_{way}"] for row in steps) for way in ("import_mw", "export_mw")}


def _rounded(value: Any) -> float:
    return round(float(value), DECIMALS) + 0.0
