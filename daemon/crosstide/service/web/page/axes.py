"""Axes, and the SVG paths drawn against them. A plot is a square that the browser stretches."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Self
from zoneinfo import ZoneInfo

from crosstide.model.calendar import HOUR_S
from crosstide.service.web.page.formats import number

Span = tuple[int, int]
Point = tuple[float, float]


@dataclass(frozen=True)
class Tick:
    percent: float
    label: str
    kind: str = ""


@dataclass(frozen=True)
class TimeAxis:
    """Linear in real time, so a day is 23, 24 or 25 hours wide."""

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
        """From round number to round number, and always with zero."""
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
        """Level within each step, and broken where a value is unknown."""
        runs = groupby(self._corners(values), key=lambda point: math.isnan(point[1]))
        return "".join(self.line(run) for is_unknown, run in runs if not is_unknown)

    def band(self, lows: Sequence[float], highs: Sequence[float]) -> str:
        return self.line([*self._corners(highs), *reversed(self._corners(lows))]) + "Z"

    def _corners(self, values: Sequence[float | None]) -> list[Point]:
        corners: list[Point] = []
        for value, run in groupby(zip(self.spans, values, strict=True), key=lambda pair: pair[1]):
            spans, level = [span for span, _ in run], math.nan if value is None else value
            corners += [(spans[0][0], level), (spans[-1][1], level)]
        return corners
