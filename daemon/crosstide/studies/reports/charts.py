"""The charts of one schedule: its months, its days by the hour, its markets and its cash."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from crosstide.config.root import Config
from crosstide.documents.site import money_items_eur
from crosstide.model.arrays import Floats, ranges
from crosstide.model.battery import count_cycles
from crosstide.model.calendar import DAY_S, SLOT_S
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.studies.cases.indices import Row, cash_flows
from crosstide.studies.reports.findings import (
    Bars,
    Chart,
    HeatMap,
    Histogram,
    Lines,
    Scatter,
)
from crosstide.studies.reports.wording import percent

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
        caption="The battery charges in blue and discharges in orange. Skipped days are grey.",
        unit="MW at the meter",
    )
    yield from _held(problem)
    yield trades_chart(row, "The amounts are after rent, levies and link losses.")
    yield from _money_and_site(schedule, row)
    yield from _cash(config, row)
    yield from _markets_and_links(problem)


def _held(problem: Problem) -> Iterator[Chart]:
    held_mw = () if problem.held_mw is None else problem.held_mw
    for terms, power_mw in zip(problem.reserves[:_MOST_OF_A_KIND], held_mw, strict=False):
        if power_mw.any():
            caption = "This capacity is paid for, and kept out of trading. Skipped days are grey."
            chart = day_by_hour(problem, power_mw, f"{terms.name} held", caption, "MW")
            yield replace(chart, is_signed=False, from_zero=True)


def trades_chart(row: Row, caption: str) -> Chart:
    return Bars(
        title="Purchases and sales by market",
        caption=caption,
        y_label="EUR",
        categories=list(row["markets"]),
        series={
            label: [market[key] for market in row["markets"].values()]
            for label, key in (("Purchases", "purchases_eur"), ("Sales", "sales_eur"))
        },
        value_spec=",.0f",
    )


def _money_and_site(schedule: Schedule, row: Row) -> Iterator[Chart]:
    if "money" in row:
        items = money_items_eur(row["money"])
        yield Bars(
            title="Where the money came from and went",
            caption="The items add up to the battery's revenue, before wear.",
            y_label="EUR",
            categories=list(items),
            series={"EUR": list(items.values())},
            value_spec=",.0f",
        )
    if flows := schedule.flows:
        yield day_by_hour(
            schedule.problem,
            flows.site_mw,
            title="Flow at the connection",
            caption="The site imports in blue and exports in orange. Skipped days are grey.",
            unit="MW",
        )


def _markets_and_links(problem: Problem) -> Iterator[Chart]:
    home = problem.markets[0].name
    for index, market in enumerate(problem.markets[1 : 1 + _MOST_OF_A_KIND], start=1):
        if problem.is_open[index].any():
            yield Scatter(
                title=f"Prices in {market.name} against {home}",
                caption=f"Each dot is one step. Above the line, {market.name} is dearer.",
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
                caption=f"A positive flow runs away from {home}.",
                x_label="MW",
                y_label="Steps",
                values=known_mw,
            )


def day_by_hour(problem: Problem, per_step: Floats, title: str, caption: str, unit: str) -> HeatMap:
    """Return a heat map with a column for each day and a row for each local quarter-hour."""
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


def by_month(schedule: Schedule) -> pd.DataFrame:
    """Return a row for each month, with the `Revenue` and `Reserves` pay in EUR, and `Cycles`."""
    problem = schedule.problem
    steps = pd.DataFrame(
        {
            "Revenue": schedule.dispatch.revenue_eur,
            "Reserves": problem.reserve_revenue_eur.sum(axis=0),
        }
    )
    months = steps.groupby(pd.PeriodIndex(problem.days, freq="M").repeat(np.diff(problem.offsets)))

    def cycles(rows: pd.DataFrame) -> float:
        first, after = rows.index[0], rows.index[-1] + 1
        offsets = problem.offsets[(problem.offsets >= first) & (problem.offsets <= after)]
        path_mwh = schedule.soc_path_mwh[first : after + 1]
        return count_cycles(problem.battery, path_mwh, offsets - first)

    return months.sum().assign(Cycles=[cycles(rows) for _, rows in months])


def _monthly(schedule: Schedule) -> Iterator[Chart]:
    months = by_month(schedule)
    months["Trading"] = months["Revenue"] - months["Reserves"]
    parts = ["Trading", "Reserves"] if schedule.problem.reserves else ["Revenue"]
    for name, columns, unit, caption in (
        ("Revenue", parts, "EUR", "Revenue is before wear. A month holds only its planned days."),
        ("Cycles", ["Cycles"], "Cycles", "Cycles are weighted by depth, month by month."),
    ):
        yield Bars(
            title=f"{name} by month",
            caption=caption,
            y_label=unit,
            categories=[month.strftime("%b %Y") for month in months.index],
            series={column: months[column].to_numpy() for column in columns},
            is_wide=len(months) > 24,
        )


def _cash(config: Config, row: Row) -> Iterator[Chart]:
    if flows := cash_flows(config, row):
        rate = config.economics.discount_rate
        rates = {"Not discounted": 0.0, f"Discounted at {percent(rate)}": rate}
        yield Lines(
            title="Cumulative cash over the battery's life",
            caption="Each year repeats this period, after wear and fixed costs.",
            x_label="Years",
            y_label="EUR",
            x=np.append(0, flows.years),
            series={
                label: np.append(0, flows.present_eur(each)).cumsum() - flows.investment_eur
                for label, each in rates.items()
            },
        )
