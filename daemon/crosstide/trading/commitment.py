"""Binding bids, and their delivery: exactly if the battery can, and else as nearly as it can."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from crosstide.config.root import Config
from crosstide.errors import PlanError
from crosstide.inputs.required import cost_keys, valuing_keys
from crosstide.inputs.series import Inputs, Origin
from crosstide.model.arrays import Floats
from crosstide.model.events import Event, available_mw
from crosstide.model.positions import Positions, Solver, dispatch_of
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.build import build_problem, without_end_target
from crosstide.solvers.nearest import nearest
from crosstide.solvers.options import SolverOptions
from crosstide.trading.groups.clearing import Award, Reported, block_indices, clear
from crosstide.trading.groups.group import Group, with_blocks
from crosstide.trading.terms import Terms, for_delivery

_STAND_IN = Origin("the forecast that was bid on", "stand_in")


@dataclass(frozen=True, eq=False)
class Commitment:
    """One day's binding positions, with the terms and the forecast that they were bid on."""

    config: Config
    positions: Positions
    forecast: Inputs
    solver: Solver
    # Of the bid sheet, where there is one.
    revision: int
    # Until they are cleared, the positions hold each group's first block.
    groups: Sequence[Group] = ()
    awards: Sequence[Award] = ()

    def cleared(self, inputs: Inputs, reported: Reported, earlier: Sequence[Award] = ()) -> Self:
        """Return the commitment with each exclusive group's accepted block order in its positions.

        Call it only on positions that still hold each group's first block order.
        """
        if not self.groups:
            return self
        awards = clear(self.config, self.groups, inputs, reported, earlier)
        positions = with_blocks(self.positions, self.groups, block_indices(self.groups, awards))
        return replace(self, positions=positions, awards=awards)

    def priced(self, cleared: Inputs) -> Inputs:
        """Return these inputs, with the bids' forecast standing in for missing prices and costs."""
        prices = (key for name in self.config.markets for key in valuing_keys(self.config, name))
        changes = {
            key: cleared.by_name[key].filled_from(self.forecast.series(key), _STAND_IN)
            for key in (*prices, *cost_keys(self.config))
            if key in cleared.by_name and key in self.forecast.by_name
        }
        return cleared.with_inputs(changes)

    def problem(
        self, priced: Inputs, events: Sequence[Event] = (), step_minutes: int = 60
    ) -> Problem:
        """Return the problem of delivering the positions, with no products and no end target."""
        minutes = min(int(np.diff(self.positions.start_s).min()) // 60, step_minutes)
        problem = build_problem(without_end_target(self.config), priced, events, minutes)
        return with_room_for(problem.without_products(), self.positions.on(problem), events)

    def in_full(self, problem: Problem, start_soc_mwh: float) -> Schedule | None:
        """Return the schedule that delivers exactly, or None if it breaks a limit or a block."""
        exact = dispatch_of(problem, start_soc_mwh, self.positions.on(problem), self.solver)
        try:
            schedule = Schedule.checked(problem, start_soc_mwh, exact)
        except PlanError:
            return None
        # The check cannot always tell whether a shortfall is needless; the solver can.
        flaws = schedule.outside_band_mwh, schedule.excess_mw, schedule.lacking_room_mw
        return None if any(each.any() for each in flaws) else schedule

    def deliver(self, problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Schedule:
        """Return the schedule that delivers the positions, exactly or as nearly as possible."""
        if schedule := self.in_full(problem, start_soc_mwh):
            return schedule
        dispatch = nearest(problem, start_soc_mwh, self.positions.on(problem), options)
        return Schedule.checked(problem, start_soc_mwh, dispatch)


def commit(
    config: Config,
    bids: Positions,
    forecast: Inputs,
    solver: Solver,
    terms: Terms | None = None,
    revision: int = 0,
    groups: Sequence[Group] = (),
) -> Commitment:
    """Return these bids as binding positions. Fixed volumes have no limit price, so all clear."""
    return Commitment(for_delivery(config, terms), bids, forecast, solver, revision, groups)


def with_room_for(problem: Problem, market_mw: Floats, events: Sequence[Event]) -> Problem:
    """Return the problem with the room on its links that these positions need, less any outage.

    That capacity counts as bought, whatever the link's flow turns out to be.
    """
    battery, steps = problem.battery, problem.steps
    left_mw = [
        available_mw(events, name, steps.start_s, steps.end_s) for name in problem.link_names
    ]
    left = np.reshape(left_mw, steps.import_room_mw.shape)
    import_mw, export_mw = problem.link_use_mw(market_mw)
    import_mw = np.minimum(import_mw, left * battery.charge_limit_scale)
    export_mw = np.minimum(export_mw, left * battery.discharge_limit_scale)
    return problem.with_steps(
        import_room_mw=np.maximum(steps.import_room_mw, import_mw),
        export_room_mw=np.maximum(steps.export_room_mw, export_mw),
    )
