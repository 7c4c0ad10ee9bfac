"""`study island`: the island's flows and prices, and what they leave for the battery."""

from collections.abc import Iterator
from dataclasses import replace
from math import gcd, isnan

import numpy as np

from crosstide.errors import InputError
from crosstide.inputs.island import IslandRun, island_of
from crosstide.inputs.required import link_key, required_series
from crosstide.model.arrays import Floats
from crosstide.model.calendar import SLOT_S, day_edges_s, iso_utc
from crosstide.model.island import ISLAND_TO_FOREIGN
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.indices import Row
from crosstide.studies.questions.reservation import study_reservation
from crosstide.studies.reports.charts import day_by_hour
from crosstide.studies.reports.findings import Chart, Column, Findings, Headline, Lines, Table, cell
from crosstide.studies.reports.wording import percent

# Flows are rounded to this.
_TOLERANCE_MW = 0.011
_DURATION_SHARES = np.linspace(0, 1, 201)
_LINE_COLUMNS = (
    Column("line", "Line", ""),
    Column("mean_flow_mw", "Mean flow MW"),
    Column("utilisation", "Utilisation", ".1%"),
    Column("full_outward_share", "Full outward", ".1%"),
    Column("full_inward_share", "Full inward", ".1%"),
)
_NODE_COLUMNS = (
    Column("node", "Node", ""),
    Column("mean_price_before_eur_per_mwh", "Without the island EUR/MWh", ",.2f"),
    Column("mean_price_eur_per_mwh", "With it EUR/MWh", ",.2f"),
)


def study_island(bench: Bench) -> Findings:
    view = _View(bench)
    lines, nodes = list(view.lines()), list(view.nodes())
    far, battery = lines[ISLAND_TO_FOREIGN], study_reservation(bench)
    curtailed, full = view.curtailed_share(), cell(far["full_outward_share"], ".1%")
    return Findings(
        study="island",
        question="What does an energy island leave for the battery?",
        answer=f"{_answer(view, far)} {battery.answer}",
        tables=[
            Table("Lines (outward is away from home)", _LINE_COLUMNS, lines),
            Table("Mean prices", _NODE_COLUMNS, nodes),
            replace(battery.tables[0], title="The battery, by reserved capacity"),
        ],
        results={
            "nodes": nodes,
            "wind_curtailed_share": curtailed,
            "cleared_share": float(view.is_cleared.mean()),
            "reservation": [battery.rows[0], battery.rows[-1]],
        },
        headlines=[
            Headline(f"Full towards {view.foreign}", full, "of the time"),
            Headline("Wind curtailed", cell(curtailed, ".1%"), "of what was available"),
            *battery.headlines[:2],
        ],
        charts=[*view.charts(), *battery.charts],
        assumptions=[*_assumptions(view), *battery.assumptions],
        unanswered=list(_unanswered(bench, view)),
        csv_rows=list(view.steps()),
    )


class _View:
    """The cleared market over the period, by quarter-hour."""

    def __init__(self, bench: Bench) -> None:
        config, days = bench.config, bench.inputs.days
        self.bench, self.island = bench, island_of(config)
        self.home, self.foreign = config.home, self.island.market
        first_s, *_, end_s = day_edges_s(days, config.zone).tolist()
        self.run = IslandRun.of(config, bench.inputs.within(days, first_s, end_s).by_name)
        self.market, self.clearing = self.run.market, self.run.clearing
        self.is_cleared = ~np.isnan(self.clearing.curtailed_mw)
        if not self.is_cleared.any():
            lacking = [
                name for name, each in self.run.inputs.items() if not each.series.known.all()
            ]
            raise InputError(f"island: no step has all its inputs; see {', '.join(lacking)}")
        self.line_names = [*self.run.route, *["direct"] * bool(self.island.direct_capacity_mw)]
        self.node_names = [self.home, "island", self.foreign]
        self.flows_mw = self.clearing.flow_mw[: len(self.line_names)]

    def lines(self) -> Iterator[Row]:
        for line, name in enumerate(self.line_names):
            flow_mw = self.flows_mw[line]
            outward_mw, inward_mw = self.market.outward_mw[line], self.market.inward_mw[line]
            capacity_mw = self._mean(np.where(flow_mw < 0, inward_mw, outward_mw))
            yield {
                "line": name,
                "mean_flow_mw": self._mean(flow_mw),
                "utilisation": self._mean(abs(flow_mw)) / capacity_mw if capacity_mw else None,
                "full_outward_share": self._mean(1.0 * (flow_mw > outward_mw - _TOLERANCE_MW)),
                "full_inward_share": self._mean(1.0 * (-flow_mw > inward_mw - _TOLERANCE_MW)),
            }

    def nodes(self) -> Iterator[Row]:
        home, foreign = map(self._mean, self.market.price_eur_per_mwh)
        prices = zip((home, None, foreign), self.clearing.price_eur_per_mwh, strict=True)
        for name, (before, after) in zip(self.node_names, prices, strict=True):
            yield {
                "node": name,
                "mean_price_before_eur_per_mwh": before,
                "mean_price_eur_per_mwh": self._mean(after),
            }

    def curtailed_share(self) -> float | None:
        wind_mw = self._mean(np.maximum(self.market.wind_mw, 0))
        return self._mean(self.clearing.curtailed_mw) / wind_mw if wind_mw else None

    def steps(self) -> Iterator[Row]:
        """Yield the results as rows of a file that a configuration can read."""
        columns = [
            *(f"{name}_price_eur_per_mwh" for name in self.node_names),
            *(f"{name}_flow_mw" for name in self.line_names),
            *("wind_mw", "curtailed_mw"),
        ]
        prices, flows_mw = self.clearing.price_eur_per_mwh, self.flows_mw
        table = np.vstack([prices, flows_mw, self.market.wind_mw, self.clearing.curtailed_mw])
        step_slots = np.maximum(self.run.step_minutes[self.is_cleared] // 15, 1)
        slots = gcd(self.is_cleared.size, *step_slots.tolist())
        by_step = table[:, ::slots].round(6).T
        for n, values in enumerate(by_step.tolist()):
            start_s = self.run.start_s + n * slots * SLOT_S
            times = {"start": iso_utc(start_s), "end": iso_utc(start_s + slots * SLOT_S)}
            yield times | {k: None if isnan(v) else v for k, v in zip(columns, values, strict=True)}

    def charts(self) -> Iterator[Chart]:
        yield self._durations("Flows", "MW away from home", self.line_names, self.flows_mw)
        yield self._durations("Prices", "EUR/MWh", self.node_names, self.clearing.price_eur_per_mwh)
        problem = self.bench.problem
        market = self.bench.config.market_names.index(self.foreign)
        battery = problem.battery
        # As ratings are given, so that room for the full power both ways comes to nothing.
        sell = problem.sell_limit_mw[market] / battery.discharge_limit_scale
        buy = problem.buy_limit_mw[market] / battery.charge_limit_scale
        yield day_by_hour(
            problem,
            sell - buy,
            title=f"Room to sell less room to buy in {self.foreign}",
            caption="In blue the battery has more room to buy there than to sell. In orange it has "
            "more room to sell, and in white the two are equal.",
            unit="MW",
        )

    def _durations(self, title: str, unit: str, names: list[str], values: Floats) -> Lines:
        # The extremes of a price would flatten the rest of its curve.
        shares = _DURATION_SHARES[1:-1]
        return Lines(
            title=f"{title}, from highest to lowest",
            x_label="% of the time",
            y_label=unit,
            x=100 * shares,
            series={
                name: np.quantile(row[self.is_cleared], 1 - shares)
                for name, row in zip(names, values, strict=True)
            },
        )

    def _mean(self, per_slot: Floats) -> float:
        return float(per_slot[self.is_cleared].mean())


def _answer(view: _View, far: Row) -> str:
    return (
        f"The island's link to {view.foreign} is full towards {view.foreign} "
        f"{far['full_outward_share']:.0%} of the time, and towards {view.home} "
        f"{far['full_inward_share']:.0%} of the time."
    )


def _assumptions(view: _View) -> Iterator[str]:
    island = view.island
    direct = f", beside a direct line of {island.direct_capacity_mw:,.12g} MW"
    yield (
        f"Flows and prices are simulated. Lossless lines join {view.home}, the island and "
        f"{view.foreign}{direct * bool(island.direct_capacity_mw)}. Each step's load is met at the "
        "least cost, and a node's price is the cost of one more MW there."
    )
    yield (
        f"Each shore offers its load less {island.block_mw:,.12g} MW at "
        f"{percent(island.bid_share)} of its given price, and any amount at that price. The wind "
        "bids the same share of the home price."
    )
    if view.bench.config.reserves:
        yield "The prices of paid reserves are as configured: the island does not change them."
    sources = " + ".join(
        o.label for o in view.run.inputs["island.wind"].origins if o.kind == "published"
    )
    yield (
        f"The island's wind comes from {sources or 'a constant'}. Scaled as configured, it peaks "
        f"at {np.nanmax(view.market.wind_mw):,.0f} MW."
    )


def _unanswered(bench: Bench, view: _View) -> Iterator[str]:
    flows = [link_key(link, "flow") for link in view.run.route]
    own = [
        n.name for n in required_series(bench.config) if n.name in flows and not n.uses("island")
    ]
    if own:
        yield f'The battery sees no island on {" or ".join(own)}: give it source = "island".'
