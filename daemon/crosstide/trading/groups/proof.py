"""The independent proof that a day is feasible whichever block order each group clears.

The combinations are not tried one by one. Each step has one direction whatever clears, so power,
link use and charge are all sums of one term for each group. Each is therefore at its extreme where
every term is, and that extreme is reached by some choice. Like the check of a plan, this reads only
raw fields.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from crosstide.errors import PlanError
from crosstide.model.arrays import Bools, Floats
from crosstide.model.calendar import iso_utc
from crosstide.model.problem import RELATIVE_TOLERANCE, Problem
from crosstide.trading.groups.group import Group

# What must not happen, and the steps at which it may.
Faults = Iterator[tuple[str, Bools | np.bool_]]


def prove(
    day: Problem,
    start_soc_mwh: float,
    fixed_mw: Floats,
    groups: Sequence[Group],
    lots_mw: Sequence[float],
) -> None:
    """Raise PlanError, naming the rule and the step, if any choice breaks a limit or the band."""
    for fault, at_steps in _Proof(day, start_soc_mwh, fixed_mw, groups).faults(lots_mw):
        if np.any(at_steps):
            when = iso_utc(day.steps.start_s[np.argmax(at_steps)])
            raise PlanError(f"the groups failed their check: {fault} in the step from {when}")


class _Proof:
    def __init__(
        self, day: Problem, start_soc_mwh: float, fixed_mw: Floats, groups: Sequence[Group]
    ) -> None:
        self.day, self.steps, self.groups = day, day.steps, groups
        self.start_soc_mwh, self.hours = start_soc_mwh, (day.steps.end_s - day.steps.start_s) / 3600
        self.slack_mw = RELATIVE_TOLERANCE * max(day.battery.charge_mw, day.battery.discharge_mw)
        # Each term's market, and its (choices, n) powers at the meter. Fixed volumes have one row.
        self.terms = [(market, power_mw[None]) for market, power_mw in enumerate(fixed_mw)]
        for group in groups:
            market = day.market_names.index(group.market)
            efficiency, volume_mw = day.markets[market].efficiency, self._volumes_mw(group)
            is_selling = group.side == "sell"
            self.terms += [
                (market, volume_mw / efficiency if is_selling else -volume_mw * efficiency)
            ]

    def faults(self, lots_mw: Sequence[float]) -> Faults:
        for group in self.groups:
            yield from self._block_faults(group, lots_mw[self.day.market_names.index(group.market)])
        yield from self._power_faults()
        yield from self._charge_faults()

    def _volumes_mw(self, group: Group) -> Floats:
        start_s, edges_s = self.steps.start_s, group.edges_s[:, None]
        return group.volume_mw @ ((edges_s[:-1] <= start_s) & (start_s < edges_s[1:]))

    def _block_faults(self, group: Group, lot_mw: float) -> Faults:
        steps, volume_mw, name = self.steps, self._volumes_mw(group), group.name
        is_in = (steps.end_s > group.edges_s[0]) & (steps.start_s < group.edges_s[-1])
        on_grid = np.isin(group.edges_s, np.append(steps.start_s, steps.end_s[-1])).all()
        yield f"{name} does not lie on the day's steps", np.full(is_in.size, not on_grid)
        yield f"{name} has a volume that is negative or no number", ~(volume_mw >= 0).all(axis=0)
        if site := steps.site:
            # No choice may differ where the connection needs the battery, for a limit or a block.
            drawn_mw = site.load_mw + site.auxiliary_mw
            blocked_mw = np.array([steps.blocked_charge_mw, steps.blocked_discharge_mw])
            down_mw, up_mw = blocked_mw * self.day.battery.limit_scales
            width_mw = site.import_limit_mw + site.export_limit_mw
            up_mw = np.minimum(up_mw, width_mw)
            down_mw = np.minimum(down_mw, width_mw - up_mw)
            is_over = drawn_mw + down_mw - site.generation_mw > site.import_limit_mw + self.slack_mw
            is_over |= site.must_run_mw + up_mw - drawn_mw > site.export_limit_mw + self.slack_mw
            yield f"{name} may leave the connection overloaded", is_over & volume_mw.any(axis=0)
        energy_mwh = volume_mw @ self.hours
        differ = np.ptp(energy_mwh) > self.day.tolerance_mwh
        yield f"the blocks of {name} differ in energy", is_in & differ
        if lot_mw:
            lots, used = volume_mw / lot_mw, volume_mw > 0
            yield f"{name} is not in whole lots", (abs(lots - lots.round()) > 1e-6).any(axis=0)
            starts = np.diff(used.astype(np.int64), prepend=0) > 0
            yield f"a block of {name} has a gap", (starts.cumsum(axis=1) > 1).any(axis=0)

    def _power_faults(self) -> Faults:
        day, steps = self.day, self.steps
        in_mw, out_mw = np.zeros((2, len(day.markets), self.hours.size))
        for market, power_mw in self.terms:
            in_mw[market] += np.maximum(-power_mw, 0).max(axis=0)
            out_mw[market] += np.maximum(power_mw, 0).max(axis=0)
            if minutes := day.markets[market].product_minutes:
                moves = abs(np.diff(power_mw, prepend=power_mw[:, :1])).max(axis=0) > self.slack_mw
                yield (
                    "a volume changes within a product",
                    moves & (steps.clock_s % (minutes * 60) > 0),
                )
        known = steps.market_buy_eur_per_mwh + steps.market_sell_eur_per_mwh
        closed = np.isnan(
            known + sum(each for _, each in steps.tolls.arrays()) if steps.tolls else known
        )
        yield "it may trade with no price", (closed & (in_mw + out_mw > 0)).any(axis=0)
        all_in_mw, all_out_mw = in_mw.sum(axis=0), out_mw.sum(axis=0)
        yield "it may both charge and discharge", np.minimum(all_in_mw, all_out_mw) > self.slack_mw
        yield "it may charge too fast", all_in_mw > steps.charge_limit_mw + self.slack_mw
        yield "it may discharge too fast", all_out_mw > steps.discharge_limit_mw + self.slack_mw
        for link, name in enumerate(day.link_names):
            users = [index for index, market in enumerate(day.markets) if link in market.links]
            over_in_mw = in_mw[users].sum(axis=0) - steps.import_room_mw[link]
            over_out_mw = out_mw[users].sum(axis=0) - steps.export_room_mw[link]
            yield (
                f"link {name} may lack the room",
                np.maximum(over_in_mw, over_out_mw) > self.slack_mw,
            )

    def _charge_faults(self) -> Faults:
        battery, steps, slack_mwh = self.day.battery, self.steps, self.day.tolerance_mwh
        inverter = battery.inverter_efficiency
        # What is left, at the end of each step, of a MWh that was there at midnight.
        kept = (1 - battery.self_discharge_per_day) ** (self.hours.cumsum() / 24)
        lowest_mwh, highest_mwh = self.start_soc_mwh * kept, self.start_soc_mwh * kept
        most_drawn_mwh, may_draw = np.zeros(self.hours.size), np.zeros(self.hours.size, bool)
        for _, power_mw in self.terms:
            stored_mwh = (
                np.maximum(-power_mw, 0) * self.hours * battery.charge_efficiency * inverter
            )
            drawn_mwh = (
                np.maximum(power_mw, 0) * self.hours / battery.discharge_efficiency / inverter
            )
            added_mwh = ((stored_mwh - drawn_mwh) / kept).cumsum(axis=1) * kept
            lowest_mwh += added_mwh.min(axis=0)
            highest_mwh += added_mwh.max(axis=0)
            most_drawn_mwh += drawn_mwh.cumsum(axis=1).max(axis=0)
            may_draw |= (power_mw > self.slack_mw).any(axis=0)
        yield "it may overfill the battery", highest_mwh > battery.capacity_mwh + slack_mwh
        is_drained = lowest_mwh < battery.min_soc_mwh - slack_mwh
        yield "it may draw below the minimum charge", may_draw & is_drained
        yield "its charge may be under the floor", lowest_mwh < steps.soc_floor_mwh - slack_mwh
        yield "its charge may be over the ceiling", highest_mwh > steps.soc_ceiling_mwh + slack_mwh
        over_cap = most_drawn_mwh > self.day.max_drawn_mwh[0] + slack_mwh
        yield "it may exceed the daily cycle cap", over_cap
