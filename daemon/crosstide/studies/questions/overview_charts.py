"""The charts of one schedule: by month, by market, by hour, and over the battery's life."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta

import numpy as np

from crosstide.config.root import Config
from crosstide.model.arrays import Floats, ranges
from crosstide.model.calendar import DAY_S, SLOT_S
from crosstide.model.cycles import count_cycles
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.studies.cases.indices import Row, cash_flows
from crosstide.studies.reports.findings import Bars, Chart, HeatMap, Histogram, Lines, Scatter

_SLOTS_PER_DAY = DAY_S // SLOT_S
_MOST_DAY_TICKS = 12
_MOST_OF_A_KIND = 3


def charts(config: Config, schedule: Schedule, row: Row) -> Iterator[Chart]:
    problem = schedule.problem
    yield from _monthly(schedule)
    yield day_by_hour(
        problem,
        schedule.power_mw,
        title="Dispatch",
        caption="Blue charges and orange discharges. Skipped days are grey.",
        unit="MW at the meter",
    )
    yield Bars(
        title="Purchases and sales by market",
        caption="After rent and link losses.",
        y_label="EUR",
        categories=list(row["markets"]),
        series={
            label: [market[key] for market in row["markets"].values()]
            for label, key in (("Purchases", "purchases_eur"), ("Sales", "sales_eur"))
        },
        value_spec=",.0f",
    )
    yield from _cash(config, row)
    yield from _markets_and_links(problem)


def _markets_and_links(problem: Problem) -> Iterator[Chart]:
    home = problem.markets[0].name
    for index, market in enumerate(problem.markets[1 : 1 + _MOST_OF_A_KIND], start=1):
        if problem.is_open[index].any():
            yield Scatter(
                title=f"Prices in {market.name} against {home}",
                caption=f"A dot a step. Above the line, {market.name} is dearer.",
                x_label=f"{home}, EUR/MWh",
                y_label=f"{market.name}, EUR/MWh",
                x=problem.steps.market_sell_eur_per_mwh[0],
                y=problem.steps.market_sell_eur_per_mwh[index],
            )
    for name, flow_mw in zip(
        problem.link_names[:_MOST_OF_A_KIND], problem.steps.link_flow_mw, strict=False
    ):
        known_mw = flow_mw[~np.isnan(flow_mw)]
        if known_mw.size and np.ptp(known_mw):
            yield Histogram(
                title=f"Flow on {name}",
                caption=f"Positive away from {home}.",
                x_label="MW",
                y_label="Steps",
                values=known_mw,
            )


def day_by_hour(problem: Problem, per_step: Floats, title: str, caption: str, unit: str) -> HeatMap:
    """A column a day and a row a quarter-hour of the local clock."""
    steps, first = problem.steps, problem.days[0]
    counts = (steps.end_s - steps.start_s) // SLOT_S
    slots = ranges(steps.clock_s // SLOT_S, counts)
    day, slot = np.divmod(slots, _SLOTS_PER_DAY)
    values = np.full((_SLOTS_PER_DAY, day[-1] - day[0] + 1), np.nan)
    values[slot, day - day[0]] = np.repeat(per_step, counts)
    return HeatMap(
        title=title,
        caption=caption,
        y_label="Local time",
        values=values,
        x_ticks=_day_ticks([first + timedelta(n) for n in range(values.shape[1])]),
        y_ticks={hour * 4: f"{hour:02}:00" for hour in range(0, 25, 6)},
        unit=unit,
        is_signed=True,
        is_wide=True,
    )


def _day_ticks(days: Sequence[date]) -> dict[float, str]:
    ticks = {float(n): f"{day:%b %Y}" for n, day in enumerate(days) if day.day == 1}
    if len(ticks) < 3:
        ticks = {n + 0.5: f"{day.day} {day:%b}" for n, day in enumerate(days)}
    return dict(list(ticks.items())[:: -(-len(ticks) // _MOST_DAY_TICKS)])


def _monthly(schedule: Schedule) -> Iterator[Chart]:
    problem = schedule.problem
    months, firsts = np.unique([day.year * 12 + day.month for day in problem.days], True)
    spans = list(zip(firsts, [*firsts[1:], len(problem.days)], strict=True))
    names = [f"{problem.days[first]:%b %Y}" for first in firsts]
    cycles = []
    for first, after in spans:
        offsets = problem.offsets[first : after + 1]
        path_mwh = schedule.soc_path_mwh[offsets[0] : offsets[-1] + 1]
        cycles.append(count_cycles(problem.battery, path_mwh, offsets - offsets[0]))
    yield Bars(
        title="Revenue by month",
        caption="Before wear. A month holds only its planned days.",
        y_label="EUR",
        categories=names,
        series={"Revenue": np.add.reduceat(schedule.dispatch.revenue_eur, problem.offsets[firsts])},
        is_wide=months.size > 24,
    )
    yield Bars(
        title="Cycles by month",
        caption="Weighted by depth, and counted within each month.",
        y_label="Cycles",
        categories=names,
        series={"Cycles": cycles},
        is_wide=months.size > 24,
    )


def _cash(config: Config, row: Row) -> Iterator[Chart]:
    if flows := cash_flows(config, row):
        rate = config.economics.discount_rate
        rates = {"Not discounted": 0.0, f"Discounted at {rate * 100:g}%": rate}
        yield Lines(
            title="Cumulative cash over the battery's life",
            caption="After wear and fixed costs, if every year were like this period.",
            x_label="Years",
            y_label="EUR",
            x=np.append(0, flows.years),
            series={
                label: np.append(0, flows.present_eur(each)).cumsum() - flows.investment_eur
                for label, each in rates.items()
            },
        )
