"""The battery: its ratings, its losses, and the cycles that use up its life."""

from typing import Annotated, Literal, Self

import numpy as np
import rainflow
from pydantic import Field, model_validator

from crosstide.model.arrays import Floats, Ints
from crosstide.model.settings import Efficiency, NonNegative, Positive, Settings

# A cycle of depth `d` counts as `d ** 1.1`.
DEPTH_EXPONENT = 1.1
# Smaller moves, as a share of capacity, are a solver's rounding and count as idle.
_IDLE_DEPTH = 1e-7


class Battery(Settings):
    capacity_mwh: Positive
    min_soc_mwh: NonNegative = 0.0
    initial_soc_mwh: NonNegative | None = None
    charge_mw: NonNegative
    discharge_mw: NonNegative
    power_limits_at: Literal["grid", "cells"] = "grid"
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    inverter_efficiency: Efficiency = 1.0
    wear_cost_eur_per_mwh: NonNegative = 0.0
    max_cycles_per_day: NonNegative | None = None
    auxiliary_mw: NonNegative = 0.0
    self_discharge_per_day: Annotated[float, Field(strict=True, ge=0, le=0.5)] = 0.0
    investment_eur: Annotated[float, Field(strict=True, gt=0, le=1e13)] | None = None
    cycle_life: Positive | None = None
    calendar_life_years: Annotated[float, Field(strict=True, gt=0, le=200)] | None = None
    cycle_count: Literal["rainflow", "paper"] = "rainflow"

    @model_validator(mode="after")
    def _charges_fit(self) -> Self:
        if self.min_soc_mwh >= self.capacity_mwh:
            raise ValueError("min_soc_mwh must be below capacity_mwh")
        if self.first_soc_mwh > self.capacity_mwh:
            raise ValueError("initial_soc_mwh must not exceed capacity_mwh")
        return self

    @property
    def first_soc_mwh(self) -> float:
        """Return the charge at the start of the first day: the given one, or else the minimum."""
        return self.min_soc_mwh if self.initial_soc_mwh is None else self.initial_soc_mwh

    @property
    def meter_to_cells(self) -> float:
        """MWh stored per MWh taken in at the meter."""
        return self.charge_efficiency * self.inverter_efficiency

    @property
    def cells_to_meter(self) -> float:
        """MWh delivered at the meter per MWh drawn from the cells."""
        return self.discharge_efficiency * self.inverter_efficiency

    def stored_mwh(self, power_mw: Floats, hours: Floats) -> Floats:
        """Return what these powers at the meter add to the charge."""
        to_cells = np.where(power_mw < 0, self.meter_to_cells, 1 / self.cells_to_meter)
        return -power_mw * to_cells * hours

    def kept_share(self, hours: Floats) -> Floats:
        """Return the share of the charge that self-discharge leaves after these hours."""
        lost = self.self_discharge_per_day
        return (1 - lost) ** (hours / 24) if lost else np.ones_like(hours)

    @property
    def charge_limit_scale(self) -> float:
        """MW at the meter per MW of a charging limit."""
        return 1 / self.meter_to_cells if self.power_limits_at == "cells" else 1.0

    @property
    def discharge_limit_scale(self) -> float:
        """MW at the meter per MW of a discharging limit."""
        return self.cells_to_meter if self.power_limits_at == "cells" else 1.0

    @property
    def limit_scales(self) -> Floats:
        """The (2, 1) scales of the charging limit and of the discharging limit."""
        return np.array([[self.charge_limit_scale], [self.discharge_limit_scale]])


def count_cycles(battery: Battery, soc_path_mwh: Floats, day_offsets: Ints) -> float:
    """Count cycles by the battery's method. The path begins with the starting charge."""
    if battery.cycle_count == "paper":
        return paper_cycles(soc_path_mwh, battery.capacity_mwh, day_offsets)
    return rainflow_cycles(soc_path_mwh, battery.capacity_mwh)


def rainflow_cycles(soc_path_mwh: Floats, capacity_mwh: float) -> float:
    """Count cycles over the whole path by the rainflow method (ASTM E1049)."""
    depth = soc_path_mwh / capacity_mwh
    moving = depth[np.concatenate(([True], abs(np.diff(depth)) > _IDLE_DEPTH))]
    if moving.size < 2:
        return 0.0
    turns = np.flatnonzero(np.diff(np.diff(moving) > 0)) + 1
    # The library needs three points, and ignores a repeated one.
    reversals = [*moving[[0, *turns.tolist(), -1]].tolist(), float(moving[-1])]
    cycles = rainflow.extract_cycles(reversals)
    return float(sum(count * size**DEPTH_EXPONENT for size, _, count, _, _ in cycles))


def paper_cycles(soc_path_mwh: Floats, capacity_mwh: float, day_offsets: Ints) -> float:
    """Count cycles as the paper does: half for each run of one sign but each day's last."""
    moves = np.diff(soc_path_mwh) / capacity_mwh
    charging = moves > -_IDLE_DEPTH  # idle counts as charging
    starts = np.union1d(np.flatnonzero(np.diff(charging)) + 1, day_offsets[:-1])
    depths = abs(np.add.reduceat(moves, starts))
    ends_its_day = np.isin(np.append(starts[1:], moves.size), day_offsets)
    return float(0.5 * (depths[~ends_its_day] ** DEPTH_EXPONENT).sum())
