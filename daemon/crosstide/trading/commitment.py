"""Binding bids, and their delivery: exactly if the battery can, and else as nearly as it can."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import WithJsonSchema

from crosstide.config.root import Config
from crosstide.errors import PlanError
from crosstide.inputs.required import cost_keys, link_key, role_of, valuing_keys
from crosstide.inputs.series import Inputs, Origin
from crosstide.model.arrays import Floats
from crosstide.model.calendar import SLOT_S, day_span_s
from crosstide.model.events import Event, available_mw
from crosstide.model.positions import Positions, Solver, dispatch_of
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.model.series import Series
from crosstide.model.settings import Record
from crosstide.planning.build import build_problem, without_end_target
from crosstide.solvers.nearest import nearest
from crosstide.solvers.options import SolverOptions
from crosstide.trading.groups.clearing import Award, Reported, block_indices, clear
from crosstide.trading.groups.group import Group, with_blocks, with_widest
from crosstide.trading.terms import Terms, for_delivery

_STAND_IN = Origin("the forecast that was bid on", "stand_in")
_UNKNOWN = Origin("a placeholder, since nothing was forecast", "stand_in")


class Sold(Record):
    """Whose orders count in one market or for one reserve, and how that is known."""

    revision: int | None
    """Of the sheet or the offer that has those orders. Null: there are none."""
    origin: Annotated[
        Literal["assumed", "submitted", "unconfirmed", "reported"],
        WithJsonSchema({"type": "string"}),
    ]
    """`assumed`: the last revision before the gate. `submitted`: as an operator said.
    `unconfirmed`: a submission was required, and none came. `reported`: volumes were reported."""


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
    # Positions for which link capacity was needed, whatever then cleared.
    needs: Sequence[Positions] = ()
    # The markets that are bound. While some gates are still open, it lacks the others.
    sold: Mapping[str, Sold] = field(default_factory=dict)

    def with_markets_of(self, other: "Commitment", markets: Collection[str]) -> Self:
        """Return this commitment with the other's orders in those markets. Neither is cleared.

        A group whose name is taken gets its market's name before its own.
        """
        groups = [each for each in self.groups if each.market not in markets]
        taken = {each.name for each in groups}
        groups += (
            replace(each, name=each.full_name) if each.name in taken else each
            for each in other.groups
            if each.market in markets
        )
        nothing = Positions(self.positions.start_s, {})
        needs = [each.with_markets_of(nothing, markets) for each in self.needs]
        needs += (nothing.with_markets_of(each, markets) for each in other.needs)
        positions = self.positions.with_markets_of(other.positions, markets)
        return replace(self, positions=positions, groups=groups, needs=needs)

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
        keys = [*prices, *cost_keys(self.config)]
        changes = {
            key: cleared.by_name[key].filled_from(self.forecast.series(key), _STAND_IN)
            for key in keys
            if key in cleared.by_name and key in self.forecast.by_name
        }
        # Volumes that were reported must be delivered even if nothing ever forecast their prices.
        span_s = day_span_s(cleared.days[0], self.config.zone)
        if any(each["origin"] == "reported" for each in self.sold.values()):
            for key in (key for key in keys if key in cleared.by_name):
                if role_of(key).table == "markets":
                    value = 1.0 if role_of(key).key == "per_eur" else 0.0
                    unknown = Series.constant(value, *span_s)
                    changes[key] = changes.get(key, cleared.by_name[key]).filled_from(
                        unknown, _UNKNOWN
                    )
        return cleared.with_inputs(changes)

    def problem(
        self, priced: Inputs, events: Sequence[Event] = (), step_minutes: int = 60
    ) -> Problem:
        """Return the problem of delivering the positions, with no products and no end target."""
        minutes = min(int(np.diff(self.positions.start_s).min()) // 60, step_minutes)
        problem = build_problem(without_end_target(self.config), priced, events, minutes)
        problem = self.with_capacity(problem.without_products())
        return self.with_room(problem, self.positions.on(problem), priced, events)

    def with_capacity(self, problem: Problem) -> Problem:
        """Return the problem with the link capacity that was bought for these bids, if any was."""
        return problem.with_capacity_for(*(each.mean_on(problem) for each in self.needs))

    def with_room(
        self, problem: Problem, market_mw: Floats, inputs: Inputs, events: Sequence[Event]
    ) -> Problem:
        """Return the problem with room for these positions, except where only spare room counts.

        That is on a link whose `link_capacity` is "spare", in the steps whose flow is known.
        """
        roomy, steps = with_room_for(problem, market_mw, events), problem.steps
        if not (spare := self.config.links_with("spare")):
            return roomy
        is_spare = ~np.isnan(steps.link_flow_mw + steps.link_capacity_mw)
        for index, name in enumerate(problem.link_names):
            flow = inputs.by_name[link_key(name, "flow")].without_stand_ins()
            is_known = flow.window(int(steps.start_s[0]), int(steps.end_s[-1])).known
            is_spare[index] &= (name in spare) & is_known[
                (steps.start_s - steps.start_s[0]) // SLOT_S
            ]
        return roomy.with_steps(
            import_room_mw=np.where(is_spare, steps.import_room_mw, roomy.steps.import_room_mw),
            export_room_mw=np.where(is_spare, steps.export_room_mw, roomy.steps.export_room_mw),
        )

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
    needs = [with_widest(bids, groups)]
    then = for_delivery(config, terms)
    return Commitment(then, bids, forecast, solver, revision, groups, needs=needs)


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
