"""`study scenarios`: what the foreign markets add, and what congestion takes back."""

from collections.abc import Iterator, Mapping

from crosstide.config.root import Config
from crosstide.model.notices import Notice
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.indices import Row
from crosstide.studies.cases.rents import at_estimates, underpriced
from crosstide.studies.cases.variants import SCENARIOS
from crosstide.studies.reports import wording
from crosstide.studies.reports.charts import trades_chart
from crosstide.studies.reports.findings import Bars, Chart, Column, Findings, Headline, Table, cell
from crosstide.studies.reports.wording import earns, eur, gain_share

_SCENARIO_ASSUMPTIONS = (
    "In C1 the battery trades at home only. In C2 it may use each link's whole capacity at all "
    "times. C3 is the configuration as it stands, where it has only the room that flows and "
    "reservations leave.",
    "K1 is the simpler planner that the paper compares itself with: a linear program that sees "
    "only each step's best buying and selling price, and is paid those prices. It ignores link "
    "limits, product lengths and look-ahead, and does not plan for a site's fees or generation.",
)


def scenario_assumptions(config: Config) -> Iterator[str]:
    yield from _SCENARIO_ASSUMPTIONS
    if config.reserves:
        yield (
            "Every scenario, K1 too, chooses its own reserves with its trades. A gain is after any "
            "reserve pay that is given up for it, and a share is of trading and pay together."
        )


def study_scenarios(bench: Bench) -> Findings:
    config = bench.config
    names = list(SCENARIOS) if bench.foreign_markets else ["C1"]
    results = bench.evaluate([bench.scenario(name) for name in names])
    rows = {
        name: {"scenario": name, "gain_over_c1": gain_share(row, results[0]), **row}
        for name, row in zip(names, results, strict=True)
    }
    alone = "C2, C3 and K1 need a foreign market: add a market with a route."
    comparison = _comparison(rows) if bench.foreign_markets else {}
    doubt = _at_estimated_rent(bench, results[0], comparison) if comparison else ""
    return Findings(
        study="scenarios",
        question="What does a second market add?",
        answer=_answer(bench, rows, comparison) + doubt,
        tables=[Table("Scenarios", _columns(config), list(rows.values()))],
        results=comparison,
        headlines=list(_headlines(config, rows, comparison)),
        charts=list(_charts(config, rows)),
        assumptions=[
            *scenario_assumptions(config),
            *wording.common_assumptions(config, results[0]["days"]),
            *wording.value_assumptions(config),
        ],
        unanswered=[*([] if comparison else [alone]), *wording.missing_settings(config)],
    )


def congestion_cost(free: Row, congested: Row) -> Row:
    lost_eur = free["yearly_net_revenue_eur"] - congested["yearly_net_revenue_eur"]
    share = _loss_share(congested, free)
    return {"congestion_cost_eur_per_year": lost_eur, "congestion_cost_share": share}


def _loss_share(row: Row, base: Row) -> float | None:
    share = gain_share(row, base)
    return None if share is None else 0.0 - share


def _added(row: Row, home: Row) -> Row:
    added_eur = row["yearly_net_revenue_eur"] - home["yearly_net_revenue_eur"]
    return {"added_eur_per_year": added_eur, "added_share": gain_share(row, home)}


def _comparison(rows: Mapping[str, Row]) -> Row:
    baseline = {"k1_below_c2_share": _loss_share(rows["K1"], rows["C2"])}
    return _added(rows["C3"], rows["C1"]) | congestion_cost(rows["C2"], rows["C3"]) | baseline


def _at_estimated_rent(bench: Bench, home: Row, comparison: Row) -> str:
    """Add the gain at the estimated rent to `comparison`, and return a sentence on it."""
    low = underpriced(bench.config, bench.inputs)
    if not low:
        return ""
    row = bench.evaluate_one(*at_estimates(bench.config, bench.inputs, low))
    comparison["at_estimated_rent"] = _added(row, home)
    for name, estimate in low.items():
        message = (
            f"markets.{name} has a rent of {estimate.flat_eur_per_mwh:g} EUR/MWh, "
            f"but link capacity is auctioned at about the expected spread, here "
            f"{estimate.mean_eur_per_mwh:,.1f} EUR/MWh on average in the dearer direction; unless "
            'you hold capacity at that rent, use { source = "spread" } or the auctions\' results'
        )
        bench.notices[f"low_rent {name}"] = Notice(code="low_rent", message=message)
    added = wording.added_text(bench.config, comparison["at_estimated_rent"])
    return f" The configured rent is far under the likely one, at which the gain is {added}."


def _answer(bench: Bench, rows: Mapping[str, Row], comparison: Row) -> str:
    config, home_eur = bench.config, rows["C1"]["yearly_net_revenue_eur"]
    alone = f"In {config.home} alone the battery {earns(home_eur)} {wording.a_year(config)}."
    if not comparison:
        return f"{alone} There is no second market to compare."
    return (
        f"{alone} Trading in {wording.listed(bench.foreign_markets)} adds "
        f"{wording.added_text(config, comparison)}. If the links were never congested, it would "
        f"add {eur(comparison['congestion_cost_eur_per_year'])} more."
    )


def _headlines(config: Config, rows: Mapping[str, Row], comparison: Row) -> Iterator[Headline]:
    for name in ("C1", "C3", "C2"):
        if row := rows.get(name):
            payback = f"; payback {wording.years(row['payback_years'])}"
            note = wording.a_year(config) + (payback if config.battery.investment_eur else "")
            yield Headline(wording.scenario_label(name), eur(row["yearly_net_revenue_eur"]), note)
    if comparison:
        share = cell(comparison["congestion_cost_share"], ".1%")
        yield Headline("Cost of congestion", share, "of what C2 earns")


def _columns(config: Config) -> list[Column]:
    return [
        Column("scenario", "Scenario", ""),
        *wording.revenue_columns(config),
        Column("gain_over_c1", "Over C1", ".1%"),
        *wording.LIFE_COLUMNS,
        *wording.VALUE_COLUMNS,
    ]


def _charts(config: Config, rows: Mapping[str, Row]) -> Iterator[Chart]:
    def bars(measure: wording.Measure, spec: str, caption: str = "") -> Bars:
        return Bars(
            title=measure.title,
            caption=caption,
            y_label=measure.unit,
            categories=list(rows),
            series={measure.title: [row[measure.key] for row in rows.values()]},
            value_spec=spec,
            levels=measure.levels,
        )

    names = "; ".join(map(wording.scenario_label, rows))
    yield bars(wording.earnings_measure(config), ",.0f", f"{names}.")
    yield trades_chart(
        rows.get("C3", rows["C1"]), "These are the trades as configured, after rent and losses."
    )
    yield from map(bars, wording.payback_measures(config), (",.1f", ",.0f"))
