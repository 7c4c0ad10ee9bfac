"""`study montecarlo`: years made of runs of days drawn within their seasons."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from operator import itemgetter

import numpy as np

from crosstide.config.root import Config
from crosstide.model.arrays import Ints
from crosstide.model.problem import Dispatch, Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.plan import plan_days
from crosstide.replay.summary import DAYS_PER_YEAR, totals
from crosstide.solvers.interface import roll
from crosstide.solvers.options import SolverOptions
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.indices import Row, plan_faults
from crosstide.studies.reports import wording
from crosstide.studies.reports.findings import Chart, Column, Findings, Headline, Histogram, Table
from crosstide.studies.reports.wording import earns, eur, years

SEASONS = ("winter", "spring", "summer", "autumn")
# A calendar year as runs of one season: December to February is winter.
_YEAR = ((0, 59), (1, 92), (2, 92), (3, 91), (0, 31))
_PERCENTILES = {"p10": 0.1, "p50": 0.5, "p90": 0.9}
_MEASURES = {
    "revenue_eur": ("Revenue EUR a year", ",.0f"),
    "reserve_revenue_eur": ("Of it, reserves", ",.0f"),
    "net_revenue_eur": ("After wear", ",.0f"),
    "cycles": ("Cycles", ",.1f"),
    "payback_years": ("Payback years", ",.2f"),
    "solve_s": ("Solve time s", ",.4f"),
}


@dataclass(frozen=True, eq=False)
class Resampler:
    """A circular block bootstrap within each season, so that every day is as likely as the next."""

    days: Sequence[date]
    seed: int
    block_days: int

    @cached_property
    def pools(self) -> list[Ints]:
        seasons = np.array([day.month % 12 // 3 for day in self.days])
        return [np.flatnonzero(seasons == season) for season in range(len(SEASONS))]

    def year(self, run: int) -> Ints:
        """Return the positions of one run's 365 days, which do not depend on who draws them."""
        random = np.random.default_rng([self.seed, run])
        parts = []
        for season, count in _YEAR:
            pool = self.pools[season] if self.pools[season].size else np.arange(len(self.days))
            starts = random.integers(pool.size, size=-(-count // self.block_days))
            blocks = starts[:, None] + np.arange(self.block_days)
            parts.append(pool[blocks.ravel()[:count] % pool.size])
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class YearPlanner:
    """Plans drawn years, solving a day that needs the MILP once for each starting charge.

    That charge is the same every day under an end target, and mostly has few values otherwise.
    """

    problem: Problem
    options: SolverOptions
    solved: dict[tuple[int, float], Dispatch] = field(default_factory=dict)

    def plan(self, days: Ints) -> Schedule:
        year, first_mwh = self.problem.take_days(days), self.problem.battery.first_soc_mwh
        if not self.problem.has_open_reserves:
            return plan_days(year, first_mwh, self.options)
        parts: list[Dispatch] = []
        for day in days.tolist():
            parts.append(self._day(day, float(parts[-1].soc_mwh[-1]) if parts else first_mwh))
        return Schedule.checked(year, first_mwh, Dispatch.join(parts))

    def _day(self, day: int, soc_mwh: float) -> Dispatch:
        """Return a day's dispatch from the rounded charge, the same whichever year asks first."""
        capacity_mwh = self.problem.battery.capacity_mwh
        key = day, round(soc_mwh / capacity_mwh, 12) * capacity_mwh
        if key not in self.solved:
            self.solved[key] = roll(self.problem.slice_days(day, day + 1), key[1], self.options)
        return self.solved[key]


def plan_year(shared: tuple[YearPlanner, Resampler], run: int) -> Row:
    planner, resampler = shared
    schedule = planner.plan(resampler.year(run))
    row = totals(schedule)
    kept = ("revenue_eur", "reserve_revenue_eur", "wear_cost_eur", "cycles", "payback_years")
    return {
        "run": run,
        **{key: row[key] for key in kept if key in row},
        "net_revenue_eur": row["revenue_eur"] - row["wear_cost_eur"],
        **plan_faults(schedule, planner.options),
        "solve_s": float(schedule.dispatch.solve_s.sum()),
    }


def study_montecarlo(bench: Bench, runs: int, seed: int, block_days: int) -> Findings:
    config, problem = bench.config, bench.problem
    resampler = Resampler(problem.days, seed, block_days)
    if problem.has_open_reserves and config.planning.end_soc_mwh is None:
        # A battery that cannot empty in a day may never start two days at the same charge.
        bench.warn_if_slow(runs * DAYS_PER_YEAR, "fewer --runs, or set planning.end_soc_mwh")
    began_s = time.monotonic()
    shared = YearPlanner(problem, config.planning.solver_options), resampler
    rows = bench.run(plan_year, shared, range(1, runs + 1), "years")
    bench.results += rows
    spread = {key: _percentiles(rows, key) for key in _MEASURES if key in rows[0]}
    shown = [key for key in spread if key != "net_revenue_eur" or rows[0]["wear_cost_eur"]]
    columns = [Column("percentile", "", ""), *(Column(key, *_MEASURES[key]) for key in shown)]
    ranks = [{"percentile": p.upper(), **{k: spread[k][p] for k in spread}} for p in _PERCENTILES]
    settings = {"runs": runs, "seed": seed, "block_days": block_days}
    return Findings(
        study="montecarlo",
        question="How much could a year differ?",
        answer=_answer(config, runs, spread),
        tables=[Table(f"Percentiles of {wording.counted(runs, 'year')}", columns, ranks)],
        results={**settings, **spread, "elapsed_s": time.monotonic() - began_s},
        headlines=list(_headlines(config, spread)),
        charts=list(_charts(rows, spread)),
        assumptions=list(_assumptions(config, resampler)),
        unanswered=list(_unanswered(config, resampler)),
        csv_rows=rows,
    )


def _percentiles(rows: Sequence[Row], key: str) -> Row:
    """Return percentiles that are each one run's, so that payback's P90 is revenue's P10."""
    is_payback = key == "payback_years"
    ranked = sorted(rows, key=itemgetter("revenue_eur" if is_payback else key))
    picked = [ranked[round(share * (len(rows) - 1))][key] for share in _PERCENTILES.values()]
    return dict(zip(_PERCENTILES, picked[::-1] if is_payback else picked, strict=True))


def _answer(config: Config, runs: int, spread: Row) -> str:
    revenue, payback = spread["revenue_eur"], spread["payback_years"]
    text = (
        f"Over {wording.counted(runs, 'resampled year')}, the battery {earns(revenue['p50'])} in "
        f"the median year. Its revenue is {eur(revenue['p10'])} at the 10th percentile and "
        f"{eur(revenue['p90'])} at the 90th."
    )
    if config.battery.investment_eur is None:
        return text
    if payback["p10"] is None:
        return f"{text} At either, it never pays back."
    longest = years(payback["p90"])
    return f"{text} Between those, payback ranges from {years(payback['p10'])} to {longest}."


def _headlines(config: Config, spread: Row) -> Iterator[Headline]:
    notes = ("nine years in ten earn more", "the median year", "one year in ten earns more")
    for name, note in zip(_PERCENTILES, notes, strict=True):
        yield Headline(f"Revenue, {name.upper()}", eur(spread["revenue_eur"][name]), note)
    if config.battery.investment_eur:
        payback = spread["payback_years"]
        yield Headline("Payback, P50", years(payback["p50"]), f"P90: {years(payback['p90'])}")


def _charts(rows: Sequence[Row], spread: Row) -> Iterator[Chart]:
    for key, title, unit, scale in (
        ("revenue_eur", "Revenue", "EUR a year", 1),
        ("payback_years", "Simple payback", "Years", 1),
        ("cycles", "Cycles of operation", "Cycles a year", 1),
        ("solve_s", "Time to solve a year", "Milliseconds", 1000),
    ):
        values = np.array([row[key] for row in rows if row[key] is not None]) * scale
        marks = {p.upper(): at * scale for p, at in spread[key].items() if at is not None}
        if values.size:
            yield Histogram(title=title, x_label=unit, y_label="Runs", values=values, marks=marks)


def _assumptions(config: Config, resampler: Resampler) -> Iterator[str]:
    yield (
        f"Each year has {DAYS_PER_YEAR} days, drawn with seed {resampler.seed} from the period's "
        f"{wording.counted(len(resampler.days), 'day')}. They are drawn in blocks of "
        f"{resampler.block_days} from the same season. A day keeps its own prices, flows and "
        "blocked capacity, and the charge carries on from day to day."
    )
    yield (
        "The spread is that of the weather and markets within this period. Years can differ far "
        "more than that, as fuel prices and the market's make-up change."
    )
    yield "P10 is the 10th percentile. Lenders count from the other side, and call it P90."
    yield "The battery's trades move no price, and every plan passes the same check as a live one."
    yield from wording.reserve_assumptions(config)
    if config.reserves:
        yield (
            "A day also keeps its own reserve prices. Each column has its own percentiles, so the "
            "figures of one row may be of different years."
        )
    if config.battery.investment_eur:
        yield "Each payback is the investment divided by one drawn year's revenue, before wear."
    if config.planning.lookahead_hours:
        yield "Look-ahead is ignored, since a drawn day may be followed by any other day."


def _unanswered(config: Config, resampler: Resampler) -> Iterator[str]:
    pools = list(zip(SEASONS, resampler.pools, strict=True))
    if absent := [name for name, pool in pools if not pool.size]:
        yield f"The period has no {wording.listed(absent, 'or')}, so other days stand in."
    if short := [name for name, pool in pools if 0 < pool.size < 3 * resampler.block_days]:
        yield (
            f"The spread is understated, since the period has under {3 * resampler.block_days} "
            f"days of {wording.listed(short, 'or')}. Those few days stand for the whole season."
        )
    if config.battery.investment_eur is None:
        yield "Payback needs battery.investment_eur."
