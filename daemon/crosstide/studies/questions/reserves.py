"""`study reserves`: how much of a paid reserve to offer, and the price at which each MW pays."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.model.problem import Problem
from crosstide.model.reserves import ReserveTerms
from crosstide.replay.summary import DAYS_PER_YEAR
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.curves import round_steps, tidy
from crosstide.studies.cases.indices import Row
from crosstide.studies.cases.variants import Case, size_notices_at, with_max_mw
from crosstide.studies.reports import wording
from crosstide.studies.reports.findings import (
    Chart,
    Column,
    Findings,
    Headline,
    Lines,
    Mark,
    Table,
    cell,
)
from crosstide.studies.reports.wording import eur
from crosstide.trading.reserves.market import LARGE_SHARE

# Few, since each size takes the MILP through the whole period.
_MOST_STEPS = 5
# Some period's price beats any trade, so the gain hardly ever stops growing. This much is enough.
ENOUGH_SHARE = 0.99
# A year. It would be shown as 0 EUR.
_NOTHING_EUR = 0.5
# Further MW that are held for less than this share of the time are a solver's rounding.
_NEVER_SHARE = 1e-6
_PER_MW_H = "EUR per MW and hour"


def study_reserves(
    bench: Bench, sizes_mw: Sequence[float] | None = None, reserve: str | None = None
) -> Findings:
    config, name = bench.config, _chosen(bench.config, reserve)
    sizes_mw = _sizes_mw(bench, name, sizes_mw)
    results = bench.evaluate([Case(with_max_mw(config, name, mw)) for mw in sizes_mw])
    rows = list(_rows(bench, name, sizes_mw, results))
    enough = _enough(rows)
    return Findings(
        study="reserves",
        question="How much reserve is worth offering?",
        answer=_answer(config, name, rows, enough),
        tables=[
            Table(f"By the most {name} on offer", _columns(config), rows),
            Table(f"What the further MW earn and give up, in {_PER_MW_H}", _FURTHER, rows[1:]),
        ],
        results={"reserve": name, "enough_mw": enough["max_mw"]},
        headlines=list(_headlines(config, enough)),
        charts=list(_charts(config, name, rows, enough)),
        assumptions=[
            *_assumptions(config, name),
            *wording.common_assumptions(config, rows[0]["days"]),
            *wording.value_assumptions(config),
        ],
        unanswered=wording.missing_settings(config),
    )


def _chosen(config: Config, name: str | None) -> str:
    if not config.reserves:
        raise InputError(
            "a study of reserves needs one: add a [reserves.<name>] table with price and max_mw"
        )
    if name is None and len(config.reserves) == 1:
        return next(iter(config.reserves))
    if name is None or name not in config.reserves:
        raise InputError(f"--reserve: choose from {', '.join(config.reserves)}")
    return name


def _sizes_mw(bench: Bench, name: str, wanted_mw: Sequence[float] | None) -> list[float]:
    """Return the sizes to try, in whole lots from zero."""
    reserve = bench.config.reserves[name]
    terms, lot = reserve.terms(name), f"one lot of {reserve.lot_mw:g} MW"
    if small_mw := [mw for mw in wanted_mw or () if 0 < mw < terms.lot_mw]:
        raise InputError(f"--max-mw: {small_mw[0]:g} MW is below {lot}; see reserves.{name}.lot_mw")
    if wanted_mw and not any(wanted_mw):
        raise InputError("--max-mw: give a size above 0")
    most_mw = terms.in_whole_lots(_most_mw(bench.problem, terms))
    if most_mw <= 0:
        raise InputError(
            f"reserves.{name}: the battery can never hold {lot if terms.lot_mw else 'any'}; see "
            "lot_mw and sustain_minutes, its ratings, its blocks and its connection"
        )
    if not wanted_mw:
        top_mw = most_mw if terms.lot_mw else float(f"{most_mw:.3g}")
        wanted_mw = *round_steps(top_mw, _MOST_STEPS), top_mw, reserve.max_mw
    return sorted({0.0, *(tidy(terms.in_whole_lots(mw)) for mw in wanted_mw)})


def _most_mw(problem: Problem, terms: ReserveTerms) -> float:
    """Return the most of a reserve that the power and the free capacity allow in any step."""
    battery, steps = problem.battery, problem.steps
    limits_mw = np.array([steps.charge_limit_mw, steps.discharge_limit_mw])
    most_mw = limits_mw[terms.sides > 0].min(axis=0)
    if mwh_per_mw := terms.blocked_per_mw(battery)[:2].sum():
        blocked_mwh = battery.min_soc_mwh + steps.blocked_floor_mwh + steps.blocked_headroom_mwh
        most_mw = np.minimum(most_mw, (battery.capacity_mwh - blocked_mwh) / mwh_per_mw)
    return float(most_mw.max())


def _rows(
    bench: Bench, name: str, sizes_mw: Sequence[float], results: Sequence[Row]
) -> Iterator[Row]:
    none, hours = results[0], float(bench.problem.hours.sum())
    for n, (max_mw, row) in enumerate(zip(sizes_mw, results, strict=True)):
        before = max(n - 1, 0)
        warned = size_notices_at(bench.config, bench.inputs, name, max_mw)
        offered_mw_h = (max_mw - sizes_mw[before]) * hours
        yield {
            "max_mw": max_mw,
            "mean_held_mw": row["reserves"][name]["mean_held_mw"],
            "added_eur_per_year": row["yearly_net_revenue_eur"] - none["yearly_net_revenue_eur"],
            "added_share": wording.gain_share(row, none),
            **_further(name, results[before], row, offered_mw_h),
            "is_large_share": "shallow_market" in warned,
            "is_beyond_prequalification": "prequalification" in warned,
            **row,
        }


def _further(name: str, before: Row, row: Row, offered_mw_h: float) -> Row:
    """Return what the MW between two sizes earn and give up, other reserves' pay included."""
    held_mw_h, pay_eur = (
        row["reserves"][name][key] - before["reserves"][name][key]
        for key in ("held_mw_h", "revenue_eur")
    )
    given_up_eur = pay_eur - (row["net_revenue_eur"] - before["net_revenue_eur"])
    is_held = held_mw_h > _NEVER_SHARE * offered_mw_h
    return {
        "further_held_share": held_mw_h / offered_mw_h if offered_mw_h else None,
        "further_pay_eur_per_mw_h": pay_eur / held_mw_h if is_held else None,
        "break_even_eur_per_mw_h": given_up_eur / held_mw_h if is_held else None,
    }


def _enough(rows: Sequence[Row]) -> Row:
    most_eur = max(row["added_eur_per_year"] for row in rows)
    least_eur = ENOUGH_SHARE * most_eur if most_eur >= _NOTHING_EUR else 0.0
    return next(row for row in rows if row["added_eur_per_year"] >= least_eur)


def _mw(row: Row) -> str:
    return f"{row['max_mw']:,.12g} MW"


def _answer(config: Config, name: str, rows: Sequence[Row], enough: Row) -> str:
    if enough is rows[0]:
        earns = f"{wording.earns(enough['yearly_net_revenue_eur'])} {wording.a_year(config)}"
        return (
            f"Offering {name} adds nothing at any size tried, up to {_mw(rows[-1])}. Without it, "
            f"the battery {earns}."
        )
    text = f"Offering up to {_mw(enough)} of {name} adds {wording.added_text(config, enough)}."
    if enough is not rows[-1]:
        text += f" The larger sizes that were tried raise that by {1 - ENOUGH_SHARE:.0%} at most."
    if (price := enough["break_even_eur_per_mw_h"]) is not None:
        further_mw = tidy(enough["max_mw"] - rows[rows.index(enough) - 1]["max_mw"])
        text += (
            f" The last {further_mw:,.12g} MW earned {enough['further_pay_eur_per_mw_h']:,.2f} "
            f"{_PER_MW_H} held, against {cell(price, ',.2f')} to break even."
        )
    if enough["is_large_share"]:
        text += " So large an offer would lower the price, and with it the gain."
    if enough["is_beyond_prequalification"]:
        text += " It is more than Germany's prequalification allows this battery."
    reserve = config.reserves[name]
    configured_mw = tidy(reserve.terms(name).in_whole_lots(reserve.max_mw))
    present = next((row for row in rows[1:] if row["max_mw"] == configured_mw), enough)
    if present is not enough:
        text += f" The configured {_mw(present)} add {wording.added_text(config, present)}."
    return text


def _headlines(config: Config, enough: Row) -> Iterator[Headline]:
    held = f"{wording.number(enough['mean_held_mw'])} MW held on average"
    yield Headline("Worth offering", _mw(enough), held)
    yield Headline("That adds", eur(enough["added_eur_per_year"]), wording.a_year(config))
    if (price := enough["break_even_eur_per_mw_h"]) is not None:
        yield Headline(
            "Break-even price of the last MW", f"{cell(price, ',.2f')} EUR", "per MW and hour"
        )
    if config.battery.investment_eur:
        yield Headline("Simple payback", wording.years(enough["payback_years"]))


_SIZE = Column("max_mw", "Up to MW", ",.12g")
_FURTHER = (
    _SIZE,
    Column("further_held_share", "Time held", ".1%"),
    Column("further_pay_eur_per_mw_h", "Mean pay", ",.2f"),
    Column("break_even_eur_per_mw_h", "Break-even price", ",.2f"),
)


def _columns(config: Config) -> list[Column]:
    return [
        _SIZE,
        Column("mean_held_mw", "Mean MW held", ",.2f"),
        *wording.revenue_columns(config),
        Column("added_share", "Gain", ".1%"),
        wording.CYCLES_COLUMN,
        wording.PAYBACK_COLUMN,
    ]


def _assumptions(config: Config, name: str) -> Iterator[str]:
    reserve = config.reserves[name]
    lots = f", rounded down to whole lots of {reserve.lot_mw:g} MW" * bool(reserve.lot_mw)
    yield (
        f"Each size replaces reserves.{name}.max_mw{lots}. In each block of "
        f"{reserve.block_hours} h, the battery holds as much of that as pays best."
    )
    yield (
        "The further MW are those between a size and the one before it. Their break-even price is "
        "the trading after wear that they give up, divided by the MW and hours that they add to "
        "what is held. It is a mean over the blocks in which holding them paid, so holding them "
        "at all times may cost more."
    )
    if config.planning.least_end_soc_mwh is None:
        yield (
            "The break-even price includes the cost of ending each day ready for the larger size. "
            "Set planning.end_soc_mwh to compare sizes on equal terms."
        )
    if len(config.reserves) > 1:
        yield (
            "The other reserves stay on offer as configured. Any of their pay that is lost counts "
            "as given up."
        )


def _charts(config: Config, name: str, rows: Sequence[Row], enough: Row) -> Iterator[Chart]:
    def column(key: str, scale: float = 1.0) -> list[float | None]:
        return [row[key] and row[key] * scale for row in rows]

    by_size = partial(Lines, x_label=f"The most {name} on offer, MW", x=column("max_mw"))
    per_year, net = DAYS_PER_YEAR / rows[0]["days"], "yearly_net_revenue_eur"
    large = next((row for row in rows if row["is_large_share"]), None)
    depth = (
        large and f"Sizes from {_mw(large)} are over {LARGE_SHARE:.0%} of what the country buys."
    )
    yield by_size(
        title=f"{wording.earnings(config)} against the offer",
        caption=depth or "",
        y_label="EUR a year",
        series={
            "Trading": [row[net] - row["reserve_revenue_eur"] * per_year for row in rows],
            "Reserves": column("reserve_revenue_eur", per_year),
            "Together": column(net),
        },
        marks=[Mark("Worth offering", enough["max_mw"], enough[net])],
    )
    yield by_size(
        title="The price at which the further MW pay",
        caption="Both are means over the hours in which those MW are held.",
        y_label=_PER_MW_H,
        series={
            "Their pay": column("further_pay_eur_per_mw_h"),
            "Their break-even price": column("break_even_eur_per_mw_h"),
        },
    )
    yield by_size(title="Capacity held", y_label="Mean MW", series={name: column("mean_held_mw")})
    for key, title, unit, levels in (wording.CYCLES, *wording.payback_measures(config)):
        yield by_size(title=title, y_label=unit, series={title: column(key)}, levels=levels)
