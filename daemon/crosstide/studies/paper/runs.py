"""The paper's two case studies, run through the ordinary studies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from crosstide.config.loader import with_settings
from crosstide.errors import InputError
from crosstide.model.island import ISLAND_TO_FOREIGN
from crosstide.replay.backfill import plannable_problem
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.indices import Row
from crosstide.studies.questions.blocking import (
    BlockingCurve,
    blocking_charts,
    blocking_curves,
    knee_mwh,
)
from crosstide.studies.questions.island import study_island
from crosstide.studies.questions.rent import study_rent
from crosstide.studies.questions.reservation import study_reservation
from crosstide.studies.questions.scenarios import study_scenarios
from crosstide.studies.reports.findings import Chart
from crosstide.studies.reports.wording import gain_share

# The paper's settings.
EUR_PER_GBP = 1.16
BLOCKED_MWH = 0.4
ISLAND_WIND_MW = 3500.0
_RENTS = tuple(float(rent) for rent in range(0, 31, 2))
_FROM_ISLAND = {"source": "island"}


@dataclass(frozen=True)
class Run:
    figures: Row
    charts: Sequence[Chart]


def nemo_run(bench: Bench) -> Run:
    """Run the first case study: Belgium and Great Britain over one link."""
    bench = replace(bench, config=with_settings(bench.config, {"battery.cycle_count": "paper"}))
    scenarios, rent = study_scenarios(bench), study_rent(bench, _RENTS)
    reservation, curves = study_reservation(bench), blocking_curves(bench)
    by_scenario = {row["scenario"]: row for row in scenarios.tables[0].rows}
    rent_free = rent.tables[0].rows[0]
    (link,) = by_scenario["C3"]["links"].values()
    figures = {
        "days": len(bench.problem.days),
        **_price_figures(bench),
        "utilisation": link["utilisation"],
        **{f"{name.lower()}_revenue_eur": row["revenue_eur"] for name, row in by_scenario.items()},
        **_blocking_figures(curves["C2"]),
        **_blocking_figures(curves["C3"]),
        "congestion": rent_free["congestion_cost_share"],
        "shortest_payback": rent_free["scenarios"]["C3"]["unscaled_payback_years"],
        "break_even_rent": rent.results["break_even"]["cycle_life"]["rent_eur_per_mwh"],
        "reservation_gain": reservation.results["gain_over_c1"],
        "k1_loss": scenarios.results["k1_below_c2_share"],
    }
    blocking = list(blocking_charts(bench.config, curves))
    return Run(figures, [*rent.charts[:4], blocking[0], reservation.charts[0]])


def island_run(year: Bench, path: Path) -> Run:
    """Run the second case study: the energy island, on the prices of a calendar year."""
    bench = _with_island(year, path)
    island = study_island(bench)
    home, free = year.evaluate([year.scenario("C1"), year.scenario("C2")])
    link = island.tables[0].rows[ISLAND_TO_FOREIGN]
    (unreserved, reserved) = island.results["reservation"]
    figures = {
        "days": len(bench.problem.days),
        "saturated": link["full_outward_share"],
        "saturated_inward": link["full_inward_share"],
        "unreserved_gain": unreserved["gain_over_c1"],
        "island_gain": reserved["gain_over_c1"],
        "historical_gain": gain_share(free, home),
    }
    return Run(figures, [island.charts[0], island.charts[3]])


def with_year_file(bench: Bench, path: Path) -> Bench:
    """Return the same battery and link on a calendar year, at the paper's exchange rate."""
    config = bench.config
    home, foreign = (
        config.markets[name].model_dump(exclude_unset=True) for name in config.market_names
    )
    link = config.links[config.link_names[0]].model_dump(exclude_unset=True)
    in_pounds = {"currency": "GBP", "per_eur": 1 / EUR_PER_GBP, "route": ["nemo"]}
    markets = {
        "BE": home | {"price": _column(path, "be_price")},
        "GB": foreign | in_pounds | {"price": _column(path, "gb_price")},
    }
    links = {"nemo": link | {"flow": _column(path, "nemo_flow")}}
    return _over_its_files(bench, timezone="Europe/Brussels", markets=markets, links=links)


def _with_island(year: Bench, path: Path) -> Bench:
    """Return the bench with the paper's island, whose route loses as much as the direct link."""
    wind = _column(path, "be_offshore_wind")
    gap_fill = {"source": "persistence"}
    markets = year.config.model_dump(exclude_unset=True)["markets"]
    markets["BE"] |= {"price": _FROM_ISLAND}
    markets["GB"] |= {"price": _FROM_ISLAND, "route": ["be_island", "island_gb"]}
    efficiency = year.config.links["nemo"].efficiency
    links = {
        "be_island": {"capacity_mw": 1400 + 2100, "flow": _FROM_ISLAND},
        "island_gb": {"capacity_mw": 1400, "flow": _FROM_ISLAND, "efficiency": efficiency},
    }
    island = {
        "market": "GB",
        "direct_capacity_mw": 1000,
        "wind": [wind | {"scale": ISLAND_WIND_MW / _peak_mw(year, wind)}, gap_fill],
        "home_price": _column(path, "be_price"),
        "foreign_price": _column(path, "gb_price"),
        "home_load": _column(path, "be_load"),
        "foreign_load": _column(path, "gb_load"),
    }
    return _over_its_files(year, markets=markets, links=links, island=island)


def _peak_mw(year: Bench, wind: Row) -> float:
    config = with_settings(year.config, {"links.nemo.flow": wind})
    peak_mw = float(
        np.nanmax(year.gather(config, None).series("links.nemo.flow").values, initial=0)
    )
    if not peak_mw:
        raise InputError(f"{wind['file']}: the column {wind['column']} holds no wind")
    return peak_mw


def _over_its_files(bench: Bench, **tables: Any) -> Bench:
    config = with_settings(bench.config, tables)
    return replace(bench, config=config, inputs=bench.gather(config, None), results=[])


def _column(path: Path, column: str) -> Row:
    return {"file": path, "column": column}


def _price_figures(bench: Bench) -> Row:
    """Return the statistics of the prices, which the paper gives before it floors them."""
    config = with_settings(bench.config, {"planning.price_floor_eur_per_mwh": None})
    steps = plannable_problem(config, bench.inputs).steps
    prices = zip(("home", "foreign"), steps.market_sell_eur_per_mwh, strict=True)
    return {
        f"{side}_{name}": float(statistic(row))
        for side, row in prices
        for name, statistic in (("mean", np.nanmean), ("variance", np.nanvar))
    }


def _blocking_figures(curve: BlockingCurve) -> Row:
    blocked = curve.bench.evaluate_one(curve.case(BLOCKED_MWH))
    life, revenues_eur = curve.calendar_life("revenue_eur"), [r["revenue_eur"] for r in curve.rows]
    figures = {
        "blocked_payback": blocked["unscaled_payback_years"],
        "blocked_cycles": blocked["cycles_until_payback"],
        "blocked_rainflow_ratio": blocked["rainflow_cycles"] / (blocked["paper_cycles"] or 1),
        "life_block": life["blocked_mwh"],
        "life_cycles": life.get("cycles_until_payback"),
        "scaled_life_block": curve.rules["calendar_life"]["blocked_mwh"],
        "knee": curve.rules["knee"]["blocked_mwh"],
        "whole_range_knee": knee_mwh(curve.blocked_mwh, revenues_eur),
        "most_cycles": max(row["cycles_until_payback"] or 0 for row in curve.rows),
        "range_mwh": curve.blocked_mwh[-1],
    }
    return {f"{curve.scenario.lower()}_{key}": value for key, value in figures.items()}
