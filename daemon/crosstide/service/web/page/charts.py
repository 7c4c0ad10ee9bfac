"""A day's charts: prices, each market's power inside its envelope, and the charge."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.documents.plan import Plan, Published, Ratings
from crosstide.model.arrays import Floats
from crosstide.model.calendar import HOUR_S
from crosstide.service.web.page.formats import euros, number

Span = tuple[int, int]
Point = tuple[float, float]


@dataclass(frozen=True)
class Tick:
    percent: float
    label: str
    kind: str = ""


@dataclass(frozen=True)
class TimeAxis:
    """A day's horizontal axis. It is linear in real time, so it spans 23, 24 or 25 hours."""

    start_s: int
    end_s: int
    zone: ZoneInfo

    def percent(self, at_s: float) -> float:
        return round(100 * (at_s - self.start_s) / (self.end_s - self.start_s), 2)

    def ticks(self) -> Iterator[Tick]:
        hours_s = range(self.start_s, self.end_s + 1, HOUR_S)
        # Of an hour that comes twice, the later one.
        by_hour = {self._local(at_s).hour: at_s for at_s in hours_s[:-1]} | {24: self.end_s}
        for hour, at_s in by_hour.items():
            if hour % 3 == 0:
                yield Tick(self.percent(at_s), f"{hour:02d}:00", "minor" if hour % 6 else "")

    def clock_change(self) -> Tick | None:
        for at_s in range(self.start_s + HOUR_S, self.end_s + 1, HOUR_S):
            before, after = self._local(at_s - HOUR_S), self._local(at_s)
            if before.utcoffset() != after.utcoffset():
                return Tick(self.percent(at_s), f"{before:%Z} \N{RIGHTWARDS ARROW} {after:%Z}")
        return None

    def _local(self, at_s: int) -> datetime:
        return datetime.fromtimestamp(at_s, self.zone)


@dataclass(frozen=True)
class ValueAxis:
    low: float
    high: float
    marks: Sequence[float]

    @classmethod
    def around(cls, values: Iterable[float]) -> Self:
        """Return an axis that holds these values and zero, and ends on round numbers."""
        known = [0.0, *values]
        low, high = min(known), max(known)
        rough = max(high - low or 100.0, 1.0) / 5
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * each for each in (1, 2, 2.5, 5, 10) if power * each >= rough)
        first = math.floor(low / step)
        marks = [n * step for n in range(first, max(math.ceil(high / step), first + 1) + 1)]
        return cls(marks[0], marks[-1], marks)

    def percent(self, value: float) -> float:
        return round(100 * (self.high - value) / (self.high - self.low), 2)

    def ticks(self) -> Iterator[Tick]:
        for mark in self.marks:
            decimals = next((n for n in range(6) if math.isclose(round(mark, n), mark)), 6)
            yield Tick(self.percent(mark), number(mark, decimals), "" if mark else "zero")


@dataclass(frozen=True)
class Plot:
    x: TimeAxis
    y: ValueAxis
    spans: Sequence[Span]

    def line(self, points: Iterable[Point]) -> str:
        spots = (f"{self.x.percent(at_s):g},{self.y.percent(value):g}" for at_s, value in points)
        return "M" + " ".join(spot for spot, _ in groupby(spots))

    def stairs(self, values: Sequence[float | None]) -> str:
        """Return an SVG path that is level in each step, and broken where a value is unknown."""
        runs = groupby(self._corners(values), key=lambda point: math.isnan(point[1]))
        return "".join(self.line(run) for is_unknown, run in runs if not is_unknown)

    def band(self, lows: Sequence[float], highs: Sequence[float]) -> str:
        return self.line([*self._corners(highs), *reversed(self._corners(lows))]) + "Z"

    def _corners(self, values: Sequence[float | None]) -> list[Point]:
        """Return the corners of a line that is level in each step, with NaN where it is unknown."""
        corners: list[Point] = []
        for value, run in groupby(zip(self.spans, values, strict=True), key=lambda pair: pair[1]):
            spans, level = [span for span, _ in run], math.nan if value is None else value
            corners += [(spans[0][0], level), (spans[-1][1], level)]
        return corners


# The style sheet has this many colours for markets.
_COLOURS = 8


@dataclass(frozen=True)
class Chart:
    kind: str
    title: str
    unit: str
    axis: ValueAxis
    # Each with its CSS classes: the paths in drawing order, and the legend's words.
    paths: Sequence[tuple[str, str]]
    legend: Sequence[tuple[str, str]]
    # Shown in place of a chart that has nothing to draw.
    remark: str = ""


@dataclass(frozen=True)
class Scales:
    """The axes and colours that the days on a page share, so that they can be compared by eye."""

    price: ValueAxis
    power: ValueAxis
    charge: ValueAxis
    site: ValueAxis
    reserve: ValueAxis
    colours: Mapping[str, str]

    @classmethod
    def of(cls, documents: Sequence[Published], battery: Ratings) -> Self:
        """Return scales that fit these documents. Sheets state no ratings, so need `battery`."""
        names = dict.fromkeys(name for each in documents for name in each.markets)
        ratings = [each.battery if isinstance(each, Plan) else battery for each in documents]
        rated_mw = max((max(r["charge_mw"], r["discharge_mw"]) for r in ratings), default=0) or 1
        capacity_mwh = max((each["capacity_mwh"] for each in ratings), default=1)
        # Ratings that apply at the cells let a little more through the meter.
        limits_mw = (
            each.envelopes.charge_limit_mw.max() for each in documents if isinstance(each, Plan)
        )
        most_mw = 1.06 * max([rated_mw, *limits_mw])
        prices = (
            price for each in documents for price in each.steps.price_eur_per_mwh.ravel().tolist()
        )
        held_mw = (np.nansum(each.steps.reserve_mw, axis=0).max() for each in documents)
        reserve_mw = float(max(held_mw, default=0)) or rated_mw
        return cls(
            ValueAxis.around(price for price in prices if not math.isnan(price)),
            ValueAxis(-most_mw, most_mw, (-rated_mw, 0, rated_mw)),
            ValueAxis(0, capacity_mwh, (0, capacity_mwh / 2, capacity_mwh)),
            ValueAxis.around(mw for each in documents for mw in _site_extremes_mw(each)),
            ValueAxis(0, 1.06 * reserve_mw, (0, reserve_mw)),
            {name: f"m{index % _COLOURS}" for index, name in enumerate(names)},
        )


def draw(document: Published, battery: Ratings, time: TimeAxis, scales: Scales) -> Iterator[Chart]:
    """Yield a document's charts: prices, each market's power, reserves, the site and the charge."""
    steps = document.steps
    spans = list(zip(steps.start_s.tolist(), steps.end_s.tolist(), strict=True))
    yield _price_chart(document, Plot(time, scales.price, spans), scales.colours)
    for index, name in enumerate(steps.markets):
        yield _power_chart(document, Plot(time, scales.power, spans), index, scales.colours[name])
    if steps.reserves:
        yield _reserve_chart(document, Plot(time, scales.reserve, spans))
    if steps.has_site:
        yield _site_chart(document, Plot(time, scales.site, spans))
    yield _charge_chart(document, battery, Plot(time, scales.charge, spans))


def _price_chart(document: Published, plot: Plot, colours: Mapping[str, str]) -> Chart:
    is_forecast, steps = document.KIND != "plan", document.steps
    style = "line forecast" if is_forecast else "line"
    paths = map(plot.stairs, steps.price_eur_per_mwh.tolist())
    lines = dict(zip(steps.markets, paths, strict=True))
    return Chart(
        "price",
        "Forecast price" if is_forecast else "Price",
        "EUR/MWh, before rent and losses",
        plot.y,
        [(f"{style} {colours[name]}", path) for name, path in reversed(lines.items()) if path],
        [
            (f"line {colours[name]}", name if path else f"{name}: no prices")
            for name, path in lines.items()
        ],
        "" if any(lines.values()) else "No prices for this day",
    )


def _power_chart(document: Published, plot: Plot, market: int, colour: str) -> Chart:
    power_mw = np.nan_to_num(document.steps.market_mw[market]).tolist()
    paths = [(f"power {colour}", plot.band([0.0] * len(power_mw), power_mw))]
    legend = [(f"power {colour}", "+ sells, \N{MINUS SIGN} buys")]
    if isinstance(document, Plan):
        limits = document.envelopes
        limits_mw = np.nan_to_num([-limits.buy_limit_mw[market], limits.sell_limit_mw[market]])
        paths.insert(0, (f"envelope {colour}", plot.band(*limits_mw.tolist())))
        legend.append((f"envelope {colour}", "envelope"))
    return Chart("market", document.steps.markets[market], "MW", plot.y, paths, legend)


def _reserve_chart(document: Published, plot: Plot) -> Chart:
    """Return the chart of the reserves that are held, stacked on each other."""
    steps = document.steps
    tops_mw = (
        np.vstack([0 * steps.power_mw, np.nan_to_num(steps.reserve_held_mw)])
        .cumsum(axis=0)
        .tolist()
    )
    # From the far end of the colours, so as not to pass for markets.
    styles = [f"area m{(-2 - index) % _COLOURS}" for index in range(len(steps.reserves))]
    paths = [(style, plot.band(*tops_mw[at : at + 2])) for at, style in enumerate(styles)]
    legend = list(zip(styles, steps.reserves, strict=True))
    is_unpriced = (steps.reserve_mw > 0) & np.isnan(steps.reserve_price_eur_per_mw_h)
    pay = f"{euros(document.reserve_revenue_eur)} € of the revenue"
    unit = f"MW, for {'pay that is not known yet' if is_unpriced.any() else pay}"
    return Chart("reserve", "Reserves held", unit, plot.y, paths, legend)


def _site_extremes_mw(document: Published) -> list[float]:
    steps = document.steps
    if not steps.has_site:
        return []
    could_mw = steps.site_generation_mw + steps.site_curtailed_mw
    shown_mw = np.array([steps.site_mw, could_mw, -steps.site_load_mw])
    # A limit far from anything that happens would flatten the chart.
    near_mw, limits_mw = 2 * np.nanmax(abs(shown_mw)), np.array(_site_limits_mw(document))
    return [*shown_mw[np.isfinite(shown_mw)], *limits_mw[abs(limits_mw) <= near_mw]]


def _site_limits_mw(document: Published) -> list[Floats]:
    """Return the import limit, as a negative power, and the export limit. A bid sheet has none."""
    if not isinstance(document, Plan):
        return []
    return [-document.envelopes.site_import_limit_mw, document.envelopes.site_export_limit_mw]


def _site_chart(document: Published, plot: Plot) -> Chart:
    steps = document.steps
    used_mw, spare_mw = np.nan_to_num([steps.site_generation_mw, steps.site_curtailed_mw])
    areas = {
        ("area generation", "generation"): (0 * used_mw, used_mw),
        ("area curtailed", "curtailed"): (used_mw, used_mw + spare_mw),
        ("area load", "load"): (-np.nan_to_num(steps.site_load_mw), 0 * used_mw),
    }
    paths = {
        key: plot.band(low.tolist(), high.tolist())
        for key, (low, high) in areas.items()
        if (high != low).any()
    }
    paths["line limit", "limit"] = "".join(
        plot.stairs([mw if plot.y.low <= mw <= plot.y.high else None for mw in each.tolist()])
        for each in _site_limits_mw(document)
    )
    paths["line flow", "+ exports, \N{MINUS SIGN} imports"] = plot.stairs(steps.site_mw.tolist())
    drawn = {key: path for key, path in paths.items() if path}
    shapes = [(classes, path) for (classes, _), path in drawn.items()]
    return Chart("site", "Connection", "MW", plot.y, shapes, list(drawn)[::-1])


def _charge_chart(document: Published, battery: Ratings, plot: Plot) -> Chart:
    """Return the chart of the charge. A measurement shows as a jump at the start of a step."""
    steps, battery = document.steps, document.battery if isinstance(document, Plan) else battery
    ends = steps.start_s, steps.starts_mwh(document.start_soc_mwh), steps.end_s, steps.soc_mwh
    points = [(at_s, mwh) for at_s, mwh in np.column_stack(ends).reshape(-1, 2).tolist()]
    count, least_mwh = len(plot.spans), battery["min_soc_mwh"]
    paths = [("charge-area", plot.line([(points[0][0], 0), *points, (points[-1][0], 0)]) + "Z")]
    legend = [("line charge", "planned")]
    if isinstance(document, Plan) and (blocked := "".join(_blocked_bands(document, plot))):
        paths.append(("blocked", blocked))
        legend.append(("blocked", "blocked"))
    if least_mwh:
        paths.append(("minimum", plot.band([0.0] * count, [least_mwh] * count)))
        legend.append(("minimum", "minimum"))
    paths.append(("line charge", plot.line(points)))
    return Chart("soc", "Charge", "MWh", plot.y, paths, legend)


def _blocked_bands(plan: Plan, plot: Plot) -> Iterator[str]:
    """Yield the SVG paths of the blocked floor and headroom, cut off at the battery's edges."""
    least_mwh, full_mwh = plan.battery["min_soc_mwh"], plan.battery["capacity_mwh"]
    floors = np.minimum(least_mwh + plan.envelopes.blocked_floor_mwh, full_mwh).tolist()
    ceilings = np.maximum(full_mwh - plan.envelopes.blocked_headroom_mwh, least_mwh).tolist()
    if max(floors) > least_mwh:
        yield plot.band([least_mwh] * len(floors), floors)
    if min(ceilings) < full_mwh:
        yield plot.band(ceilings, [full_mwh] * len(ceilings))
