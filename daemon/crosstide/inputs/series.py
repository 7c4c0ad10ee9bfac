"""Gathered series, with where each value came from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import date
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from crosstide.inputs.fill import without
from crosstide.model.arrays import Bools
from crosstide.model.notices import Notice
from crosstide.model.series import Series

OriginKind = Literal[
    "published", "constant", "interpolated", "stand_in", "realised", "forecast", "estimate"
]
_MADE_UP: tuple[OriginKind, ...] = ("stand_in", "estimate", "interpolated")
_POOREST_FIRST: tuple[OriginKind, ...] = (
    *_MADE_UP,
    "realised",
    "forecast",
    "published",
    "constant",
)


@dataclass(frozen=True)
class Origin:
    label: str
    kind: OriginKind = "published"
    credit: str = ""


ISLAND_ORIGIN = Origin("the island's simulated market")


@dataclass(frozen=True, eq=False)
class Input:
    series: Series
    origins: tuple[Origin, ...]
    # Per slot, a position in `origins`; -1 where the value is unknown.
    origin_index: NDArray[np.int8]
    # Why a source gave nothing, where that was more than "not published yet".
    failures: tuple[str, ...] = ()
    # Doubts about whether its sources were read as they were meant.
    notices: tuple[Notice, ...] = ()

    @classmethod
    def missing(cls, start_s: int, end_s: int) -> Self:
        series = Series.missing(start_s, end_s)
        return cls(series, (), np.full(series.values.size, -1, np.int8))

    @classmethod
    def of(cls, series: Series, origin: Origin) -> Self:
        return cls.missing(series.start_s, series.end_s).filled_from(series, origin)

    def filled_from(self, other: Series, origin: Origin) -> Self:
        series = self.series.filled_from(other)
        added = series.known & ~self.series.known
        if not added.any():
            return self
        index = np.where(added, np.int8(len(self.origins)), self.origin_index)
        return replace(self, series=series, origins=(*self.origins, origin), origin_index=index)

    def interpolated(self, is_apart: Bools | None = None) -> Self:
        """Return the input with short gaps interpolated, never from a slot that `is_apart`."""
        series = self.series if is_apart is None else without(self.series, is_apart)
        return self.filled_from(series.interpolated(), Origin("interpolation", "interpolated"))

    def real_values(self) -> Series:
        """Return the series without the values that were interpolated, estimated or stand-ins."""
        return without(self.series, self._ranks() < 2)

    def failed(self, message: str) -> Self:
        return replace(self, failures=(*self.failures, message))

    def doubted(self, notices: Iterable[Notice]) -> Self:
        new = (each for each in notices if each not in self.notices)
        return replace(self, notices=(*self.notices, *new))

    def window(self, start_s: int, end_s: int) -> Self:
        """Return the part over a span that lies within this input's own."""
        index = self.origin_index[self.series.slots(start_s, end_s)]
        return replace(self, series=self.series.window(start_s, end_s), origin_index=index)

    def over(self, start_s: int, end_s: int) -> Self:
        """Return any span, with unknowns where it lies outside this one."""
        series = self.series.window(start_s, end_s)
        index = np.full(series.values.size, -1, np.int8)
        first_s, last_s = max(start_s, self.series.start_s), min(end_s, self.series.end_s)
        if first_s < last_s:
            inside = self.origin_index[self.series.slots(first_s, last_s)]
            index[series.slots(first_s, last_s)] = inside
        return replace(self, series=series, origin_index=index)

    def minutes_by_origin(self) -> dict[Origin | None, int]:
        """Return the minutes that each origin supplied, with None for the unknown ones."""
        slots = np.bincount(self.origin_index + 1, minlength=len(self.origins) + 1)
        minutes: dict[Origin | None, int] = {}
        for origin, count in zip((None, *self.origins), slots.tolist(), strict=True):
            if count:
                minutes[origin] = minutes.get(origin, 0) + count * 15
        return minutes

    def or_else(self, other: "Input") -> Self:
        """Return this input with its gaps filled from the other, keeping each value's origin."""
        return self._or_from(other, other.series.known & ~self.series.known)

    def only(self, is_kept: Bools) -> Self:
        index = np.where(is_kept, self.origin_index, np.int8(-1))
        return replace(self, series=without(self.series, ~is_kept), origin_index=index)

    def only_real(self) -> Self:
        return self.only(self._ranks() == 2)

    def or_better_from(self, older: "Input") -> Self:
        """Return this input, with the older one's values wherever those are of better origin.

        A real value is better than a made-up one, which is better than none.
        """
        return self._or_from(older, older._ranks() > self._ranks())

    def as_it_was_until(self, until_s: int, older: "Input") -> Self:
        """Return this input with the older values before this instant, unless ours are better."""
        is_past = self.series.times_s < until_s
        differs = older.series.known & (older.series.values != self.series.values)
        return self._or_from(older, is_past & differs & (older._ranks() >= self._ranks()))

    def _or_from(self, older: "Input", is_better: NDArray[np.bool_]) -> Self:
        if not is_better.any():
            return self
        series = replace(
            self.series,
            values=np.where(is_better, older.series.values, self.series.values),
            step_minutes=np.where(is_better, older.series.step_minutes, self.series.step_minutes),
        )
        origins = tuple(dict.fromkeys((*older.origins, *self.origins)))
        index = np.where(is_better, older._index_in(origins), self._index_in(origins))
        return replace(self, series=series, origins=origins, origin_index=index)

    def _ranks(self) -> NDArray[np.int8]:
        ranks = [1 if origin.kind in _MADE_UP else 2 for origin in self.origins]
        return np.array([*ranks, 0], np.int8)[self.origin_index]

    def _index_in(self, origins: tuple[Origin, ...]) -> NDArray[np.int8]:
        return np.array([*map(origins.index, self.origins), -1], np.int8)[self.origin_index]

    @classmethod
    def derived(cls, series: Series, terms: Sequence["Input"], label: str) -> Self:
        """Return a series that was worked out from others of the same span.

        Each slot takes the poorest origin among the terms, and their credits are kept.
        """
        result = cls.missing(series.start_s, series.end_s)
        credit = "; ".join(sorted({o.credit for t in terms for o in t.origins if o.credit}))
        for kind in _POOREST_FIRST:
            of_kind = ([*(o.kind == kind for o in term.origins), False] for term in terms)
            has_kind = [
                np.array(row)[t.origin_index] for row, t in zip(of_kind, terms, strict=True)
            ]
            labels = {o.label for term in terms for o in term.origins if o.kind == kind}
            name = f"{label} with {', '.join(sorted(labels))}" if kind == "stand_in" else label
            part = without(series, ~np.any(has_kind, axis=0))
            result = result.filled_from(part, Origin(name, kind, credit))
        return result

    def to_json(self) -> dict[str, Any]:
        return {
            "start_s": self.series.start_s,
            "values": np.nan_to_num(self.series.values).tolist(),
            "step_minutes": self.series.step_minutes.tolist(),
            "origins": [asdict(origin) for origin in self.origins],
            "origin_index": self.origin_index.tolist(),
            "failures": list(self.failures),
            **({"notices": list(self.notices)} if self.notices else {}),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        minutes = np.array(stored["step_minutes"], np.int64)
        return cls(
            Series(stored["start_s"], np.where(minutes > 0, stored["values"], np.nan), minutes),
            tuple(Origin(**origin) for origin in stored["origins"]),
            np.array(stored["origin_index"], np.int8),
            tuple(stored["failures"]),
            tuple(stored.get("notices", ())),
        )


@dataclass(frozen=True, eq=False)
class Inputs:
    """Series by dotted key, for consecutive `days`. They may start earlier, as history."""

    days: tuple[date, ...]
    by_name: Mapping[str, Input]
    # The site's load, generation and limits on the day after the last, where those are known.
    following: Mapping[str, Input] = field(default_factory=dict)
    # By the key of a reserve's price: what its sources say that the country buys. No plan uses it.
    reserve_demand_mw: Mapping[str, Series] = field(default_factory=dict)

    def series(self, name: str) -> Series:
        return self.by_name[name].series

    def with_inputs(self, changes: Mapping[str, Input]) -> Self:
        return replace(self, by_name={**self.by_name, **changes})

    def within(self, days: tuple[date, ...], start_s: int, end_s: int) -> Self:
        """Return the inputs cut to these days, from `start_s` to `end_s`, with no history."""
        by_name = {name: each.window(start_s, end_s) for name, each in self.by_name.items()}
        return replace(self, days=days, by_name=by_name)
