"""A schedule as the rows that are published: its steps and their envelopes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from crosstide.model.arrays import Floats, Ints
from crosstide.model.events import Event
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.schedule import Schedule

Row = dict[str, Any]
# Enough for a battery of a few kWh, and it hides floating-point dust.
DECIMALS = 9


def step_columns(schedule: Schedule) -> dict[str, list[Any]]:
    problem, steps = schedule.problem, schedule.problem.steps
    market_mw, revenue_eur = schedule.dispatch.market_mw, schedule.market_revenue_eur
    price = np.where(market_mw < 0, steps.market_buy_eur_per_mwh, steps.market_sell_eur_per_mwh)
    columns: dict[str, list[Any]] = {
        "start": _times(steps.start_s),
        "end": _times(steps.end_s),
        "power_mw": _numbers(schedule.power_mw),
        "soc_mwh": _numbers(schedule.dispatch.soc_mwh),
        "revenue_eur": _numbers(schedule.dispatch.revenue_eur),
    }
    for index, market in enumerate(problem.markets):
        columns[f"{market.name}_mw"] = _numbers(market_mw[index])
        columns[f"{market.name}_price_eur_per_mwh"] = _numbers(price[index])
        columns[f"{market.name}_revenue_eur"] = _numbers(revenue_eur[index])
    columns["wear_cost_eur"] = _numbers(schedule.wear_cost_eur)
    columns["shortfall_mwh"] = _numbers(schedule.unmet_mwh)
    return columns


def step_rows(schedule: Schedule) -> list[Row]:
    return _rows(step_columns(schedule))


def envelope_rows(schedule: Schedule, events: Sequence[Event] = ()) -> list[Row]:
    problem, steps = schedule.problem, schedule.problem.steps
    markets = {
        "buy_limit_mw": problem.buy_limit_mw,
        "sell_limit_mw": problem.sell_limit_mw,
    }
    links = {
        "import_room_mw": steps.import_room_mw,
        "export_room_mw": steps.export_room_mw,
        "flow_mw": steps.link_flow_mw,
        "capacity_mw": steps.link_capacity_mw,
    }
    of_battery = (
        "charge_limit_mw",
        "discharge_limit_mw",
        "soc_floor_mwh",
        "soc_ceiling_mwh",
        "blocked_floor_mwh",
        "blocked_headroom_mwh",
        "blocked_charge_mw",
        "blocked_discharge_mw",
    )
    count = steps.start_s.size
    return _rows(
        {
            "start": _times(steps.start_s),
            **{name: _numbers(getattr(steps, name)) for name in of_battery},
            "blocked_unavailable_mw": _numbers(blocked_unavailable_mw(problem, events)),
            "markets": _by_name([market.name for market in problem.markets], markets, count),
            "links": _by_name(list(problem.link_names), links, count),
        }
    )


def _by_name(names: list[str], fields: Mapping[str, Floats], count: int) -> list[Row]:
    rows = {
        name: _rows({field: _numbers(values[index]) for field, values in fields.items()})
        for index, name in enumerate(names)
    }
    return [{name: rows[name][step] for name in names} for step in range(count)]


def _rows(columns: Mapping[str, list[Any]]) -> list[Row]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _numbers(values: Floats) -> list[float | None]:
    rounded = values.round(DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
    return [None if value != value else value for value in rounded.tolist()]


def _times(at_s: Ints) -> list[str]:
    return [f"{text}Z" for text in at_s.astype("datetime64[s]").astype(str).tolist()]
