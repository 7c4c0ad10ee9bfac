"""A day's steps: as fine as its finest price series, between local midnights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from crosstide.model.arrays import Floats, Ints, offsets_of
from crosstide.model.calendar import SLOT_S
from crosstide.model.series import Series


@dataclass(frozen=True, eq=False)
class Grid:
    """Steps over consecutive days, each step a whole number of quarter-hour slots."""

    day_edges_s: Ints
    # Per day: 1, 2 or 4.
    slots_per_step: Ints

    @classmethod
    def for_prices(cls, day_edges_s: Ints, prices: list[Series], most_minutes: int = 60) -> Self:
        """The series span exactly these days."""
        edges = (day_edges_s - day_edges_s[0]) // SLOT_S
        slot_of_day = np.arange(edges[-1]) - np.repeat(edges[:-1], np.diff(edges))
        slots = np.gcd(np.diff(edges), most_minutes // 15)
        for series in prices:
            native = np.where(series.known, np.maximum(series.step_minutes // 15, 1), 4)
            # Hourly prices that change on the half hour, as in India, need half-hour steps.
            changes = np.diff(series.values, prepend=np.nan)
            needed = np.gcd(native, np.where(abs(changes) > 0, slot_of_day, 0))
            slots = np.gcd(slots, np.gcd.reduceat(needed, edges[:-1]))
        return cls(day_edges_s, slots)

    @cached_property
    def offsets(self) -> Ints:
        return offsets_of(np.diff(self.day_edges_s) // SLOT_S // self.slots_per_step)

    @cached_property
    def slot_edges(self) -> Ints:
        """Each step's first slot, followed by the total."""
        return offsets_of(np.repeat(self.slots_per_step, np.diff(self.offsets)))

    @property
    def edges_s(self) -> Ints:
        edges_s: Ints = self.day_edges_s[0] + self.slot_edges * SLOT_S
        return edges_s

    def mean(self, per_slot: Floats) -> Floats:
        """Unknown wherever any slot of the step is."""
        means: Floats = self._reduce(np.add, per_slot) / np.diff(self.slot_edges)
        return means

    def least(self, per_slot: Floats) -> Floats:
        return self._reduce(np.minimum, per_slot)

    def most(self, per_slot: Floats) -> Floats:
        return self._reduce(np.maximum, per_slot)

    def _reduce(self, operation: np.ufunc, per_slot: Floats) -> Floats:
        inside = per_slot[..., : self.slot_edges[-1]]
        return operation.reduceat(inside, self.slot_edges[:-1], axis=-1)
