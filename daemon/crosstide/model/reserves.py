"""Paid reserves: blocked capacity that is paid for, and whose size is chosen."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from crosstide.model.arrays import Columns, Floats, Ints
from crosstide.model.battery import Battery
from crosstide.model.calendar import HOUR_S
from crosstide.model.events import EmergencyBlock, Event

Direction = Literal["both", "up", "down"]
Power = TypeVar("Power", float, Floats)


@dataclass(frozen=True)
class ReserveTerms:
    name: str
    direction: Direction = "both"
    sustain_minutes: float = 0.0
    lot_mw: float = 0.0

    @property
    def sides(self) -> Floats:
        """Whether the reserve must be ready to charge, and to discharge, each as 1 or 0."""
        return np.array([self.direction != "up", self.direction != "down"], dtype=np.float64)

    def blocked_per_mw(self, battery: Battery) -> Floats:
        """Return what one MW at the meter holds back, in the order of `Blocked.amounts`."""
        (down, up), hours = self.sides, self.sustain_minutes * 60 / HOUR_S
        return np.array(
            [
                up * hours / battery.cells_to_meter,
                down * hours * battery.meter_to_cells,
                down / battery.charge_limit_scale,
                up / battery.discharge_limit_scale,
            ]
        )

    def rated_mw(self, battery: Battery) -> float:
        """Return the most of this reserve that the battery's ratings allow."""
        per_mw = self.blocked_per_mw(battery)[2:]
        ratings_mw = np.array([battery.charge_mw, battery.discharge_mw])
        return float((ratings_mw[per_mw > 0] / per_mw[per_mw > 0]).min())

    def in_whole_lots(self, power_mw: Power) -> Power:
        """Return the power rounded down to whole lots."""
        return (power_mw / self.lot_mw + 1e-9) // 1 * self.lot_mw if self.lot_mw else power_mw


@dataclass(frozen=True, eq=False)
class Reserves(Columns):
    """The prices and amounts of `Problem.reserves`, each as (r, n)."""

    # NaN where unknown: nothing is then earned.
    price_eur_per_mw_h: Floats
    # What is awarded. The step's limits, its band and its blocked amounts allow for it already.
    held_mw: Floats
    # The most that a solver may add to that.
    open_mw: Floats
    # The amount is flat while this number stays the same.
    block: Ints
    # Only once a schedule is known: the part of what is awarded that it cannot hold.
    unavailable_mw: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class HeldReserve(EmergencyBlock):
    """An award of a reserve, which blocks capacity like an emergency block."""

    reserve: str
    power_mw: float
    price_eur_per_mw_h: float | None


def without_awards(events: Iterable[Event]) -> list[Event]:
    """Return the outages and the unpaid blocks among these events."""
    return [each for each in events if not isinstance(each, HeldReserve)]


def sides_of(events: Iterable[Event]) -> dict[str, Floats]:
    """Return `ReserveTerms.sides` for each reserve that has an award among these events."""
    awarded = (each for each in events if isinstance(each, HeldReserve) and each.power_mw)
    return {each.reserve: np.sign(each.blocked.amounts[2:]) for each in awarded}
