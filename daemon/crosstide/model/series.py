"""Values on UTC quarter-hours, and the grid of steps that they call for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from crosstide.model.arrays import Bools, Floats, Ints, offsets_of, ranges
from crosstide.model.calendar import DAY_S, HOUR_S, SLOT_S, iso_utc

MAX_SPAN_YEARS = 100
MAX_GAP_SLOTS = 4
DAILY_MINUTES = 1440
OFF_GRID = "does not line up with quarter-hours"


class IntervalError(ValueError):
    """Some intervals cannot make a series. `index` is the one at fault."""

    def __init__(self, message: str, index: int) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True, eq=False)
class Series:
    """Values on consecutive UTC quarter-hours ("slots") from `start_s`; NaN where unknown.

    Coarser data repeats over its slots and finer data is averaged. `step_minutes` keeps the
    resolution that each slot came in, and is 0 where the value is unknown.
    """

    start_s: int
    values: Floats
    step_minutes: Ints
    unit: str = ""

    @classmethod
    def constant(cls, value: float, start_s: int, end_s: int) -> Self:
        slots = (end_s - start_s) // SLOT_S
        step_minutes = 0 if np.isnan(value) else 60
        return cls(start_s, np.full(slots, float(value)), np.full(slots, step_minutes, np.int64))

    @classmethod
    def missing(cls, start_s: int = 0, end_s: int = 0) -> Self:
        return cls.constant(np.nan, start_s, end_s)

    @classmethod
    def from_intervals(
        cls, start_s: ArrayLike, end_s: ArrayLike, values: ArrayLike, unit: str = ""
    ) -> Self:
        """Build from intervals in any order. NaN is a gap, and identical copies collapse.

        Raises IntervalError for overlaps that disagree and for intervals off the grid.
        """
        numbers = np.asarray(values, dtype=np.float64)
        given = np.flatnonzero(~np.isnan(numbers))
        if not given.size:
            return replace(cls.missing(), unit=unit)
        starts, ends = np.asarray(start_s, np.int64)[given], np.asarray(end_s, np.int64)[given]
        keep = _distinct_in_order(starts, ends, numbers[given], given)
        starts, ends, numbers = starts[keep], ends[keep], numbers[given][keep]

        first_slots = starts // SLOT_S
        counts = (ends - 1) // SLOT_S - first_slots + 1
        slots = ranges(first_slots - first_slots[0], counts)
        lengths_s, slot_starts_s = ends - starts, (first_slots[0] + slots) * SLOT_S
        opens_s = np.maximum(np.repeat(starts, counts), slot_starts_s)
        shares = (np.minimum(np.repeat(ends, counts), slot_starts_s + SLOT_S) - opens_s) / SLOT_S
        means = np.bincount(slots, shares * np.repeat(numbers, counts)).astype(np.float64)
        is_whole = np.bincount(slots, shares) > 1 - 1e-9
        minutes = np.zeros(means.size, np.int64)
        minutes[slots] = np.repeat(_nominal_minutes(lengths_s), counts)
        return cls(
            int(first_slots[0]) * SLOT_S,
            np.where(is_whole, means, np.nan),
            minutes * is_whole,
            unit,
        )

    @property
    def end_s(self) -> int:
        return self.start_s + self.values.size * SLOT_S

    @property
    def times_s(self) -> Ints:
        return np.arange(self.start_s, self.end_s, SLOT_S, dtype=np.int64)

    @property
    def known(self) -> Bools:
        return self.step_minutes > 0

    @property
    def is_empty(self) -> bool:
        return not self.known.any()

    def window(self, start_s: int, end_s: int) -> Self:
        """Return exactly this span, cut or padded with unknowns. Its ends are quarter-hours."""
        result = replace(self.missing(start_s, end_s), unit=self.unit)
        first_s, last_s = max(start_s, self.start_s), min(end_s, self.end_s)
        if first_s < last_s:
            source, target = self.slots(first_s, last_s), result.slots(first_s, last_s)
            result.values[target] = self.values[source]
            result.step_minutes[target] = self.step_minutes[source]
        return result

    def slots(self, start_s: int, end_s: int) -> slice:
        """Return the positions of a span that lies within the series."""
        return slice((start_s - self.start_s) // SLOT_S, (end_s - self.start_s) // SLOT_S)

    def trimmed(self) -> Self:
        """Return the series from its first known value to its last."""
        known_s = self.times_s[self.known]
        if not known_s.size:
            return self.window(0, 0)
        return self.window(int(known_s[0]), int(known_s[-1]) + SLOT_S)

    def scaled(self, factor: float) -> Self:
        return replace(self, values=self.values * factor)

    def plus(self, other: "Series") -> Self:
        """Return the sum over this span, known where both are."""
        return self.minus(other.scaled(-1))

    def minus(self, other: "Series") -> Self:
        """Return the difference over this span, known where both are."""
        other = other.window(self.start_s, self.end_s)
        return replace(
            self,
            values=self.values - other.values,
            step_minutes=np.minimum(self.step_minutes, other.step_minutes),
        )

    def filled_from(self, other: "Series") -> Self:
        """Return this span, with the other's values where ours are unknown."""
        other, known = other.window(self.start_s, self.end_s), self.known
        return replace(
            self,
            values=np.where(known, self.values, other.values),
            step_minutes=np.where(known, self.step_minutes, other.step_minutes),
            unit=self.unit or other.unit,
        )

    def gaps(self) -> list[tuple[int, int]]:
        """Return the first slot of each run of unknowns, and the slot after it."""
        edges = np.flatnonzero(np.diff(~self.known, prepend=False, append=False))
        return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))

    def interpolated(self) -> Self:
        """Fill gaps of at most an hour that have values on both sides, at their resolution."""
        values, minutes = self.values.copy(), self.step_minutes.copy()
        for first, after in self.gaps():
            if first == 0 or after == values.size or after - first > MAX_GAP_SLOTS:
                continue
            # The coarser side sets the step, or the next day's quarter-hours would split this day.
            coarser_minutes = min(max(minutes[first - 1], minutes[after]), 60)
            slots_per_step = int(np.gcd(max(coarser_minutes // 15, 1), after - first))
            line = np.linspace(
                values[first - 1], values[after], (after - first) // slots_per_step + 2
            )
            values[first:after] = np.repeat(line[1:-1], slots_per_step)
            minutes[first:after] = slots_per_step * 15
        return replace(self, values=values, step_minutes=minutes)


def _nominal_minutes(lengths_s: Ints) -> Ints:
    """Return the lengths in minutes. A day counts as 24 hours, even with 23 or 25."""
    return np.where(abs(lengths_s - DAY_S) <= 3600, DAILY_MINUTES, np.maximum(lengths_s // 60, 1))


def _distinct_in_order(starts: Ints, ends: Ints, values: Floats, indices: Ints) -> Ints:
    """Return the positions of the intervals in time order, without identical copies."""

    def refuse(faults: Bools, positions: Ints, problem: str) -> None:
        if faults.any():
            at = positions[faults.argmax()]
            printable = 0 <= starts[at] < 2**37
            when = iso_utc(starts[at]) if printable else "a time out of range"
            raise IntervalError(f"the value for {when} {problem}", int(indices[at]))

    order = np.lexsort((ends, starts))
    start, end, value = starts[order], ends[order], values[order]
    refuse(np.isinf(value), order, "is infinite")
    refuse((start < 0) | (end > 2**33), order, "lies outside the years 1970 to 2200")
    refuse(end <= start, order, "ends before it starts")
    too_late = end - start[0] > MAX_SPAN_YEARS * 366 * DAY_S
    refuse(too_late, order, f"makes the series span more than {MAX_SPAN_YEARS} years")
    on_slots = (start % SLOT_S == 0) & (end % SLOT_S == 0)
    in_one_slot = start // SLOT_S == (end - 1) // SLOT_S
    # Steps of 10 or 20 minutes straddle quarter-hours, and still line up with each hour.
    divides_hour = (HOUR_S % (end - start) == 0) & (start % (end - start) == 0)
    refuse(~(on_slots | in_one_slot | divides_hour), order, OFF_GRID)
    is_copy = (start[1:] == start[:-1]) & (end[1:] == end[:-1]) & (value[1:] == value[:-1])
    refuse((start[1:] < end[:-1]) & ~is_copy, order[1:], "overlaps another that differs")
    return order[np.concatenate(([True], ~is_copy))]


@dataclass(frozen=True, eq=False)
class Grid:
    """Steps over consecutive days, each step a whole number of quarter-hour slots."""

    day_edges_s: Ints
    # Per day: 1, 2 or 4.
    slots_per_step: Ints

    @classmethod
    def for_prices(cls, day_edges_s: Ints, prices: list[Series], most_minutes: int = 60) -> Self:
        """Return the grid with steps as long as these prices allow. They must span these days."""
        grid = cls(day_edges_s, np.gcd(np.diff(day_edges_s) // SLOT_S, most_minutes // 15))
        for series in prices:
            native = np.where(series.known, np.maximum(series.step_minutes // 15, 1), 4)
            # Hourly prices that change on the half hour, as in India, need half-hour steps.
            grid = grid._refined(abs(np.diff(series.values, prepend=np.nan)) > 0, native)
        return grid

    def following(self, per_slot: Floats) -> Self:
        """Return the grid with each day's steps shortened until these values are flat in each."""
        before = np.append(np.nan, per_slot[:-1])
        # Averaging finer rows into quarter-hours leaves differences in the last digits.
        return self._refined(abs(per_slot - before) > 1e-12 * abs(per_slot))

    def _refined(self, is_edge: Bools, most_slots: Ints | int = 4) -> Self:
        edges = (self.day_edges_s - self.day_edges_s[0]) // SLOT_S
        slot_of_day = np.arange(edges[-1]) - np.repeat(edges[:-1], np.diff(edges))
        needed = np.gcd.reduceat(np.gcd(most_slots, slot_of_day * is_edge), edges[:-1])
        return replace(self, slots_per_step=np.gcd(self.slots_per_step, needed))

    @cached_property
    def offsets(self) -> Ints:
        return offsets_of(np.diff(self.day_edges_s) // SLOT_S // self.slots_per_step)

    @cached_property
    def slot_edges(self) -> Ints:
        """The first slot of each step, followed by the total."""
        return offsets_of(np.repeat(self.slots_per_step, np.diff(self.offsets)))

    @property
    def edges_s(self) -> Ints:
        edges_s: Ints = self.day_edges_s[0] + self.slot_edges * SLOT_S
        return edges_s

    def mean(self, per_slot: Floats) -> Floats:
        """Return each step's mean, which is unknown if any of its slots is."""
        means: Floats = self._reduce(np.add, per_slot) / np.diff(self.slot_edges)
        return means

    def least(self, per_slot: Floats) -> Floats:
        return self._reduce(np.minimum, per_slot)

    def most(self, per_slot: Floats) -> Floats:
        return self._reduce(np.maximum, per_slot)

    def _reduce(self, operation: np.ufunc, per_slot: Floats) -> Floats:
        inside = per_slot[..., : self.slot_edges[-1]]
        return operation.reduceat(inside, self.slot_edges[:-1], axis=-1)
