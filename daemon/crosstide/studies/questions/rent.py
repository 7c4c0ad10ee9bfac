"""`study rent`: the scenarios over a range of rents, and the rent at which they break even."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.curves import Crossing, first_crossing, round_steps
from crosstide.studies.cases.indices import Row
from crosstide.studies.cases.variants import SCENARIOS, Case, with_market_settings, without_markets
from crosstide.studies.questions.scenarios import congestion_cost, scenario_assumptions
from crosstide.studies.reports import wording
from crosstide.studies.reports.findings import Chart, Column, Findings, Headline, Lines, Table, cell

# Some hour's spread beats any rent, so the gain only tends to zero. Below this it is spent.
SPENT_GAIN_SHARE = 0.01
_MOST_STEPS = 20
Margin = Callable[[Row], float]
Curves = Mapping[str, Sequence[Row]]


def study_rent(
    bench: Bench, rents: Sequence[float] | None = None, market: str | None = None
) -> Findings:
    bench.require_foreign_market("a study of rent")
    if market is not None and market not in bench.foreign_markets:
        raise InputError(f"--market: choose from {', '.join(bench.foreign_markets)}")
    config, markets = bench.config, [market] if market else bench.foreign_markets
    rents = sorted(set(rents or _default_rents(bench, markets)))

    def case(name: str, rent: float) -> Case:
        flat = {"rent_eur_per_mwh": rent, "import_rent_eur_per_mwh": None}
        return bench.scenario(name, with_market_settings(config, markets, **flat))

    without = without_markets(config, markets)
    points = [(name, rent) for name in ("C2", "C3", "K1") for rent in rents]
    home, untraded, *results = bench.evaluate(
        [bench.scenario("C1"), without, *(case(*point) for point in points)]
    )
    curves = {"C1": [home] * len(rents)} | {
        name: results[n * len(rents) : (n + 1) * len(rents)]
        for n, name in enumerate(("C2", "C3", "K1"))
    }

    def crossing(margin: Margin) -> Crossing:
        margins = [margin(row) for row in curves["C3"]]
        return first_crossing(rents, margins, lambda x: margin(bench.evaluate_one(case("C3", x))))

    limits = {rule: crossing(margin) for rule, margin in _margins(config, untraded).items()}
    return _findings(config, markets, rents, curves, limits)


def _default_rents(bench: Bench, markets: Sequence[str]) -> list[float]:
    """Return rents up to about the spread that one step in fifty exceeds, and past today's."""
    prices = bench.problem.steps.market_sell_eur_per_mwh
    rows = [bench.config.market_names.index(name) for name in markets]
    spreads = abs(prices[rows] - prices[0])
    known = spreads[~np.isnan(spreads)]
    present = float(np.nan_to_num(bench.problem.tolls[0][rows]).mean(axis=1).max())
    top = max(float(np.quantile(known, 0.98)) if known.size else 0, 2 * present, 10)
    return round_steps(1.2 * top, _MOST_STEPS)


def _margins(config: Config, untraded: Row) -> dict[str, Margin]:
    """Return for each rule a margin that is negative once the rule is broken."""
    battery, margins = config.battery, dict[str, Margin]()
    investment_eur = battery.investment_eur
    if investment_eur and (years := battery.calendar_life_years):
        margins["calendar_life"] = lambda row: row["yearly_revenue_eur"] * years - investment_eur
    if investment_eur and (cycles := battery.cycle_life):
        margins["cycle_life"] = lambda row: (
            row["revenue_eur"] * cycles / (row["cycles"] or 1) - investment_eur
        )
    least_eur = untraded["net_revenue_eur"] + SPENT_GAIN_SHARE * abs(untraded["net_revenue_eur"])
    margins["gain"] = lambda row: row["net_revenue_eur"] - max(least_eur, 0.01)
    return margins


def _findings(
    config: Config,
    markets: Sequence[str],
    rents: Sequence[float],
    curves: Curves,
    limits: Mapping[str, Crossing],
) -> Findings:
    rows = [_row(rent, {name: c[n] for name, c in curves.items()}) for n, rent in enumerate(rents)]
    share, binding = cell(rows[0]["congestion_cost_share"], ".1%"), _binding(limits)
    return Findings(
        study="rent",
        question="How much rent can the battery bear?",
        answer=_answer(markets, rents, limits),
        tables=[Table(f"{wording.earnings(config)} over the period, by rent", _columns(), rows)],
        results={
            "break_even_rent_eur_per_mwh": binding and binding[1].at,
            "break_even": {rule: _as_json(limit) for rule, limit in limits.items()},
        },
        headlines=[
            *(_headline(rule, limit, rents) for rule, limit in limits.items()),
            Headline(
                "Cost of congestion", share, f"of what free links earn, at {rents[0]:g} EUR/MWh"
            ),
        ],
        charts=list(_charts(config, rents, curves, rows)),
        assumptions=[
            "Rent is the fee for each MWh that crosses a link. "
            f"The rent of {wording.listed(markets)} is replaced by one number for both "
            "directions, and every day is planned anew for each rent. Break-even rents are those "
            "of C3.",
            *scenario_assumptions(config),
            *wording.common_assumptions(config, curves["C1"][0]["days"]),
        ],
        unanswered=wording.missing_settings(config),
    )


def _row(rent: float, cases: Mapping[str, Row]) -> Row:
    return {
        "rent_eur_per_mwh": rent,
        **{f"{name.lower()}_net_revenue_eur": c["net_revenue_eur"] for name, c in cases.items()},
        **congestion_cost(cases["C2"], cases["C3"]),
        **{f"c3_{key}": cases["C3"][key] for key in ("payback_years", "cycles_until_payback")},
        "scenarios": cases,
    }


def _as_json(limit: Crossing) -> Row:
    return {"state": limit.state, "rent_eur_per_mwh": limit.at}


def _binding(limits: Mapping[str, Crossing]) -> tuple[str, Crossing] | None:
    """Return the life that runs out at the lower rent, with that crossing."""
    order = {"below_range": -np.inf, "above_range": np.inf}
    lives = [(rule, limit) for rule, limit in limits.items() if rule != "gain"]
    return min(lives, key=lambda pair: order.get(pair[1].state, pair[1].at or 0), default=None)


def _answer(markets: Sequence[str], rents: Sequence[float], limits: Mapping[str, Crossing]) -> str:
    def claim(subject: str, does: str, does_not: str, limit: Crossing) -> str:
        return {
            "found": f"{subject} {does} up to a rent of {limit.at or 0:,.1f} EUR/MWh.",
            "above_range": f"{subject} {does} at every rent tried, up to {rents[-1]:g} EUR/MWh.",
            # Nothing is said of higher rents: fewer, richer cycles can bring a payback back.
            "below_range": f"{subject} {does_not} at {rents[0]:g} EUR/MWh, the lowest rent tried.",
        }[limit.state]

    trading, share = f"Trading in {wording.listed(markets)}", f"{SPENT_GAIN_SHARE:.0%}"
    gain = claim(trading, f"adds {share} or more", f"adds less than {share}", limits["gain"])
    if (binding := _binding(limits)) is None:
        return gain
    rule, limit = binding
    life = f"within its {'life' if limit.state == 'above_range' else rule.replace('_', ' ')}"
    return f"{claim('The battery', f'pays back {life}', f'does not pay back {life}', limit)} {gain}"


def _headline(rule: str, limit: Crossing, rents: Sequence[float]) -> Headline:
    outside = f"over {rents[-1]:g} EUR/MWh" if limit.state == "above_range" else "none"
    value = outside if limit.at is None else f"{limit.at:,.1f} EUR/MWh"
    if rule == "gain":
        return Headline(
            "Rent that ends the gain", value, f"the gain falls below {SPENT_GAIN_SHARE:.0%}"
        )
    return Headline("Break-even rent", value, f"for payback in the {rule.replace('_', ' ')}")


def _columns() -> list[Column]:
    return [
        Column("rent_eur_per_mwh", "Rent EUR/MWh", "g"),
        *(Column(f"{name.lower()}_net_revenue_eur", f"{name} EUR") for name in SCENARIOS),
        Column("congestion_cost_share", "Congestion", ".1%"),
        Column("c3_payback_years", "C3 payback years", ",.2f"),
        Column("c3_cycles_until_payback", "C3 cycles until payback"),
    ]


def _charts(
    config: Config, rents: Sequence[float], curves: Curves, rows: Sequence[Row]
) -> Iterator[Chart]:
    by_rent = partial(Lines, x_label="Rent, EUR/MWh", x=rents)

    def scenarios(measure: wording.Measure, from_zero: bool = False) -> Lines:
        key, title, unit, levels = measure
        series = {wording.scenario_label(n): [row[key] for row in c] for n, c in curves.items()}
        return by_rent(title=title, y_label=unit, series=series, levels=levels, from_zero=from_zero)

    yield scenarios(wording.earnings_measure(config), from_zero=True)
    shares = [row["congestion_cost_share"] for row in rows]
    yield by_rent(
        title="Cost of congestion",
        caption="It is what full links (C3) lose against free ones (C2).",
        y_label="% of C2",
        series={"Congestion": [share and 100 * share for share in shares]},
    )
    yield from map(scenarios, (*wording.payback_measures(config), wording.CYCLES))
    yield by_rent(
        title="Rent paid",
        caption="The link's owner takes this much with links as they flowed (C3).",
        y_label="EUR over the period",
        series={"Rent": [row["rent_paid_eur"] for row in curves["C3"]]},
    )
