"""The battery's power limits and wanted band of charge, from blocks, outages and targets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.battery import Battery
from crosstide.model.blocking import Block
from crosstide.model.calendar import DAY_S, HOUR_S, SLOT_S, wall_clock_s
from crosstide.model.events import EmergencyBlock, Event, available_mw
from crosstide.model.problem import Problem
from crosstide.model.reserves import HeldReserve, ReserveTerms
from crosstide.model.series import Grid

# A day ends within reach of every window that opens in the next 48 hours.
FORESIGHT_SLOTS = 192


@dataclass(frozen=True, eq=False)
class Limits:
    """The limits over a grid of steps. Each step takes the tightest of its quarter-hours."""

    battery: Battery
    blocks: Sequence[Block]
    events: Sequence[Event]
    grid: Grid
    zone: ZoneInfo
    # (2, n) What a shared connection leaves to charge and to discharge.
    room_mw: Floats | None = None
    # (2, days, FORESIGHT_SLOTS) The same, as far as it is foreseen, after each day's end.
    room_ahead_mw: Floats | None = None
    # Whether a day ends with the charge to make room at the connection for the next day's blocks.
    saves_for_room: bool = True

    @cached_property
    def blocked(self) -> Floats:
        """The (4, n) floor, headroom, charging power and discharging power held back."""
        return self.grid.most(self._blocked_slots)

    def power_mw(self) -> Floats:
        """Return the (2, n) charging and discharging limits at the meter."""
        power_mw = self.grid.least(self._power_mw)
        if self.room_mw is None:
            return power_mw
        # Blocked power is of no use unless the connection has room for it too.
        blocked_mw = self.blocked[2:] * self.battery.limit_scales
        return np.minimum(power_mw, np.maximum(self.room_mw - blocked_mw, 0))

    def available_mw(self, link: str | None) -> Floats:
        """Return the power that outages leave a link or the battery, or infinity with none."""
        return self.grid.least(self._available_mw(link))

    def ready_mwh(self, reserves: Sequence[tuple[ReserveTerms, float]], hours: int) -> Floats:
        """Return the (2, days) least and most charge at midnight for offering these reserves.

        Each reserve comes with the most MW that is wanted of it, for so many `hours`. It gets what
        the unpaid blocks, the connection and the reserves before it leave.
        """
        battery, slots = self.battery, np.arange(hours * HOUR_S // SLOT_S)
        midnights = self.grid.slot_edges[self.grid.offsets]
        unpaid = self._unpaid_slots[:, midnights[1:, None] + slots]
        room_mw = np.array([[battery.charge_mw], [battery.discharge_mw]]) * battery.limit_scales
        if self.room_ahead_mw is not None:
            room_mw = np.minimum(room_mw, self.room_ahead_mw[..., slots].min(axis=2))
        free_mw = (room_mw - unpaid[2:].max(axis=2) * battery.limit_scales).clip(min=0)
        usable_mwh = battery.capacity_mwh - battery.min_soc_mwh
        free_mwh = (usable_mwh - unpaid[:2].sum(axis=0).max(axis=1)).clip(min=0)
        held_mwh = np.zeros_like(free_mw)
        for terms, most_mw in reserves:
            per_mw = terms.blocked_per_mw(battery)[:2, None]
            fits_mw = free_mwh / per_mw.sum() if per_mw.any() else most_mw
            fits_mw = np.minimum(fits_mw, free_mw[terms.sides > 0].min(axis=0, initial=most_mw))
            power_mw = terms.in_whole_lots(fits_mw.clip(min=0))
            held_mwh, free_mwh = held_mwh + per_mw * power_mw, free_mwh - per_mw.sum() * power_mw
            free_mw = free_mw - terms.sides[:, None] * power_mw
        # The battery can prepare for a later block in the whole steps before it opens.
        width = self.grid.slots_per_step[:, None]
        cells_mw = free_mw * [[battery.meter_to_cells], [1 / battery.cells_to_meter]]
        movable_mwh = cells_mw[..., None] * (slots // width * width * SLOT_S / HOUR_S)
        floor_mwh, headroom_mwh = held_mwh + (unpaid[:2] - movable_mwh).max(axis=2)
        return np.array([battery.min_soc_mwh + floor_mwh, battery.capacity_mwh - headroom_mwh])

    def needed_later_mwh(self) -> Floats:
        """Return the (2, n) floor and headroom that a day ends with for later blocks and limits.

        It leaves out the charge that would only make room for blocked power, which ranks lower.
        """
        limits = replace(self, saves_for_room=False) if self._blocked_slots[2:].any() else self
        needed_mwh = np.zeros((2, self.grid.edges_s.size - 1))
        needed_mwh[:, self.grid.offsets[1:] - 1] = np.maximum(*limits._blocked_at_midnights_mwh())
        return needed_mwh

    def band_mwh(
        self, least_end_mwh: Floats | float | None, most_end_mwh: Floats | float | None
    ) -> Floats:
        """Return the (2, n) floor and ceiling at each step's end. Blocks outrank end targets."""
        battery, last = self.battery, self.grid.offsets[1:] - 1
        # A step must start inside its block, and that start is the end of the step before.
        blocked_mwh = np.maximum(self.blocked[:2], np.roll(self.blocked[:2], -1, axis=1))
        ahead_mwh, due_mwh = self._blocked_at_midnights_mwh()
        due_mwh = np.maximum(self.blocked[:2, last], due_mwh)
        # Earlier steps come first: a floor that is yet to open takes no headroom that is due.
        usable_mwh = battery.capacity_mwh - battery.min_soc_mwh
        ahead_mwh[0] = np.minimum(ahead_mwh[0], usable_mwh - due_mwh[1])
        blocked_mwh[:, last] = np.maximum(due_mwh, ahead_mwh)
        floor = np.minimum(battery.min_soc_mwh + blocked_mwh[0], battery.capacity_mwh)
        ceiling = np.maximum(battery.capacity_mwh - blocked_mwh[1], floor)
        if least_end_mwh is not None:
            floor[last] = np.clip(least_end_mwh, floor[last], ceiling[last])
        if most_end_mwh is not None:
            ceiling[last] = np.clip(most_end_mwh, floor[last], ceiling[last])
        return np.array([floor, ceiling])

    @cached_property
    def _slots_s(self) -> Ints:
        first_s, end_s = self.grid.day_edges_s[[0, -1]]
        return np.arange(first_s, end_s + FORESIGHT_SLOTS * SLOT_S, SLOT_S, dtype=np.int64)

    @cached_property
    def _clock_s(self) -> Ints:
        return wall_clock_s(self._slots_s, self.zone)

    @cached_property
    def _blocked_slots(self) -> Floats:
        return sum(self._called_slots(is_paid=True), self._unpaid_slots)

    @cached_property
    def _unpaid_slots(self) -> Floats:
        amounts = np.zeros((4, self._slots_s.size))
        for block in self.blocks:
            amounts += block.amounts[:, None] * (block.is_always or block.applies(self._clock_s))
        return sum(self._called_slots(is_paid=False), amounts)

    def _called_slots(self, is_paid: bool) -> Iterator[Floats]:
        for event in self.events:
            if isinstance(event, EmergencyBlock) and isinstance(event, HeldReserve) == is_paid:
                yield event.blocked.amounts[:, None] * event.touches(self._slots_s)

    @cached_property
    def _power_mw(self) -> Floats:
        battery = self.battery
        rating_mw = np.minimum(
            [[battery.charge_mw], [battery.discharge_mw]], self._available_mw(None)
        )
        power_mw: Floats = np.maximum(rating_mw - self._blocked_slots[2:], 0) * battery.limit_scales
        return power_mw

    def _available_mw(self, link: str | None) -> Floats:
        return available_mw(self.events, link, self._slots_s, self._slots_s + SLOT_S)

    def _blocked_at_midnights_mwh(self) -> tuple[Floats, Floats]:
        """Return the (2, days) floor and headroom to end each day with, and those due then.

        The first pair keeps the coming blocks in reach, and lets the battery serve its connection.
        """
        midnights = self.grid.slot_edges[self.grid.offsets[1:]]
        due_mwh: Floats = self._blocked_slots[:2, midnights]
        needed_mwh = due_mwh.copy()
        is_changing = np.diff(self._blocked_slots[:2]).any()
        if not is_changing and self.room_ahead_mw is None:
            return needed_mwh, due_mwh
        # Tomorrow is taken to have steps as long as today's.
        for width in np.unique(self.grid.slots_per_step).tolist():
            days = self.grid.slots_per_step == width
            ahead = midnights[days, None, None] + np.arange(FORESIGHT_SLOTS).reshape(-1, width)
            gain_mwh = self._most_gained_mwh(days, ahead)
            for_blocks_mwh = self._for_blocks_mwh(ahead, gain_mwh)
            is_forced = (gain_mwh < 0).any(axis=-1)
            needed_mwh[:, days] = np.maximum(
                np.where(is_changing | is_forced, for_blocks_mwh, due_mwh[:, days]),
                self._for_the_site_mwh(gain_mwh),
            )
        return needed_mwh, due_mwh

    def _for_blocks_mwh(self, ahead: Ints, gain_mwh: Floats) -> Floats:
        """Return the (2, days) floor and headroom from which these slots' blocks can be met."""
        battery, gain_mwh = self.battery, gain_mwh.copy()
        lost = 1 - battery.kept_share(np.array(ahead.shape[-1] * SLOT_S / HOUR_S))
        gain_mwh[0] -= battery.capacity_mwh * lost
        # A block holds at both ends of its step.
        after_mwh = np.cumsum(gain_mwh, axis=-1)
        before_mwh = after_mwh - gain_mwh
        least_mwh = self._blocked_slots[:2, ahead].max(-1) - np.minimum(before_mwh, after_mwh)
        # More than would fill the battery on the way there is of no use.
        usable_mwh = battery.capacity_mwh - battery.min_soc_mwh
        useful_mwh = usable_mwh - np.maximum.accumulate(before_mwh, axis=-1)
        needed_mwh: Floats = np.minimum(least_mwh, useful_mwh).max(-1)
        return needed_mwh

    def _for_the_site_mwh(self, gain_mwh: Floats) -> Floats:
        """Return the (2, days) floor and headroom with which the connection can be served."""
        battery = self.battery
        needed_mwh: Floats = 0.0 - gain_mwh.cumsum(axis=-1).min(axis=-1, initial=0)
        lost = battery.self_discharge_per_day
        needed_mwh[0] += (needed_mwh[0] > 0) * (battery.min_soc_mwh + needed_mwh[0]) * lost
        return needed_mwh.clip(max=battery.capacity_mwh - battery.min_soc_mwh)

    def _most_gained_mwh(self, days: Bools, ahead: Ints) -> Floats:
        """Return the most charge and headroom that each step can add, as (2, days, steps).

        It is negative where the connection makes the battery go the other way.
        """
        battery, power_mw = self.battery, self._power_mw[:, ahead]
        if self.room_ahead_mw is not None:
            blocked_mw = self._blocked_slots[2:, ahead] * battery.limit_scales[..., None, None]
            whole_mw = self.room_ahead_mw[:, days].reshape(power_mw.shape)
            room_mw = whole_mw - blocked_mw
            if not self.saves_for_room:
                room_mw = np.maximum(room_mw, whole_mw.clip(max=0))
            # Only tomorrow counts: the day after mostly repeats it, and would double a guess.
            is_tomorrow = ahead - ahead[:, :1, :1] < DAY_S // SLOT_S
            power_mw = room_mw.clip(-power_mw[::-1] * is_tomorrow, power_mw)
        step_mw = power_mw.min(axis=-1)
        to_cells = np.reshape([battery.meter_to_cells, 1 / battery.cells_to_meter], (2, 1, 1))
        cells_mw = step_mw * np.where(step_mw < 0, to_cells[::-1], to_cells)
        gained_mwh: Floats = cells_mw * ahead.shape[-1] * SLOT_S / HOUR_S
        return gained_mwh


def blocked_unavailable_mw(
    problem: Problem, events: Sequence[Event], power_mw: Floats | None = None
) -> Floats:
    """Return the (n,) blocked power that a rating, an outage or the connection takes away.

    `power_mw` is the battery's own, which may make room at the connection. By default it is idle.
    """
    lacking_mw: Floats = lacking_power_mw(problem, events, power_mw).max(axis=0)
    return lacking_mw


def lacking_power_mw(problem: Problem, events: Sequence[Event], power_mw: Floats | None) -> Floats:
    """Return `blocked_unavailable_mw` as (2, n): to charge, and to discharge."""
    steps, battery = problem.steps, problem.battery
    left_mw = available_mw(events, None, steps.start_s, steps.end_s)
    ratings_mw = np.minimum([[battery.charge_mw], [battery.discharge_mw]], left_mw)
    lacking_mw: Floats = (
        np.array([steps.blocked_charge_mw, steps.blocked_discharge_mw]) - ratings_mw
    )
    if (site := steps.unpriced_site or problem.site) and site.blocked_mw is not None:
        crowded_mw = site.lacking_room_mw(0 * problem.hours if power_mw is None else power_mw)
        crowded_mw *= crowded_mw > problem.tolerance_mw
        crowded_mw += site.blocked_mw - site.held_mw
        lacking_mw = np.maximum(lacking_mw, crowded_mw / battery.limit_scales)
    return lacking_mw.clip(min=0.0)


def holding(problem: Problem, reserve_mw: Floats) -> Problem:
    """Return the problem with these (r, n) deliverable reserves awarded, and none to choose."""
    steps, battery, held_mw = problem.steps, problem.battery, problem.held_mw
    assert held_mw is not None
    per_mw = np.array([each.blocked_per_mw(battery) for each in problem.reserves])
    floor, headroom, *power = added = per_mw.T @ (reserve_mw - held_mw)
    in_mw, out_mw = power * battery.limit_scales
    blocked_mwh = np.array([steps.blocked_floor_mwh + floor, steps.blocked_headroom_mwh + headroom])
    # A step must start inside its block, and that start is the end of the step before.
    needed_mwh = np.where(added[:2] > 0, blocked_mwh, -np.inf)
    needed_mwh[:, :-1] = np.maximum(needed_mwh[:, :-1], needed_mwh[:, 1:])
    return problem.with_reserves(held_mw=reserve_mw, open_mw=0 * reserve_mw).with_steps(
        charge_limit_mw=np.maximum(steps.charge_limit_mw - in_mw, 0),
        discharge_limit_mw=np.maximum(steps.discharge_limit_mw - out_mw, 0),
        soc_floor_mwh=np.maximum(steps.soc_floor_mwh, battery.min_soc_mwh + needed_mwh[0]),
        soc_ceiling_mwh=np.minimum(steps.soc_ceiling_mwh, battery.capacity_mwh - needed_mwh[1]),
        blocked_floor_mwh=blocked_mwh[0],
        blocked_headroom_mwh=blocked_mwh[1],
        blocked_charge_mw=steps.blocked_charge_mw + power[0],
        blocked_discharge_mw=steps.blocked_discharge_mw + power[1],
    )


def link_room_mw(
    flow_mw: Floats, capacity_mw: Floats, reserved_mw: float, available_mw: Floats
) -> Floats:
    """Return a link's room in one direction, given its flow and capacity in that direction.

    Where either is unknown only the reservation is left. An outage caps the capacity, the flow and
    the reservation alike.
    """
    flow_mw = np.clip(flow_mw, -available_mw, available_mw)
    room_mw: Floats = np.fmax(
        np.minimum(capacity_mw, available_mw) - flow_mw, np.minimum(reserved_mw, available_mw)
    )
    return room_mw
