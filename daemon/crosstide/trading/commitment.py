"""Delivering what was bid: exactly if that can be done, and else as nearly as it can."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crosstide.config.root import Config
from crosstide.errors import PlanError
from crosstide.inputs.required import market_key, price_keys
from crosstide.inputs.series import Inputs, Origin
from crosstide.model.arrays import Floats
from crosstide.model.events import Event, available_mw
from crosstide.model.positions import Positions, Solved, dispatch_of, link_use_mw
from crosstide.model.problem import MarketTerms, Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.build import build_problem, without_end_target
from crosstide.solvers.interface import SolverOptions, solve

_STAND_IN = Origin("the forecast that was bid on", "stand_in")
# For each MWh: what delivering a position is worth, and what an uncommitted trade costs.
_DELIVERED, _UNCOMMITTED = 100.0, 1e4


@dataclass(frozen=True, eq=False)
class Commitment:
    """One day's positions, and the forecast that they were chosen on."""

    positions: Positions
    forecast: Inputs
    solved: Solved
    # Of the bid sheet, where there is one.
    revision: int = 0

    def priced(self, config: Config, cleared: Inputs) -> Inputs:
        """A position stands whether or not its price has arrived, so the forecast fills in."""
        keys = [key for name in config.markets for key in price_keys(config, name)]
        keys += [market_key(name, "per_eur") for name in config.markets]
        changes = {
            key: cleared.by_name[key].filled_from(self.forecast.series(key), _STAND_IN)
            for key in keys
            if key in cleared.by_name and key in self.forecast.by_name
        }
        return cleared.with_inputs(changes)

    def problem(
        self, config: Config, priced: Inputs, events: Sequence[Event] = (), step_minutes: int = 60
    ) -> Problem:
        """The day in which to deliver. Products and end targets bound only the bids."""
        minutes = min(int(np.diff(self.positions.start_s).min()) // 60, step_minutes)
        problem = build_problem(without_end_target(config), priced, events, minutes)
        return with_room_for(problem.without_products(), self.positions.on(problem), events)

    def in_full(self, problem: Problem, start_soc_mwh: float) -> Schedule | None:
        """None if the positions break a limit, or leave the band that the blocks ask for."""
        exact = dispatch_of(problem, start_soc_mwh, self.positions.on(problem), self.solved)
        try:
            schedule = Schedule.checked(problem, start_soc_mwh, exact)
        except PlanError:
            return None
        # The check cannot always tell whether a shortfall is needless; the solver can.
        return None if schedule.shortfall_mwh.any() else schedule

    def deliver(self, problem: Problem, start_soc_mwh: float, options: SolverOptions) -> Schedule:
        if schedule := self.in_full(problem, start_soc_mwh):
            return schedule
        committed_mw = self.positions.on(problem)
        nearest = solve(_nearest_problem(problem, committed_mw), start_soc_mwh, options)
        market_mw = nearest.market_mw[1:].copy()
        market_mw[0] += nearest.market_mw[0]
        dispatch = dispatch_of(problem, start_soc_mwh, market_mw, Solved.of(nearest))
        return Schedule.checked(problem, start_soc_mwh, dispatch)


def with_room_for(problem: Problem, market_mw: Floats, events: Sequence[Event]) -> Problem:
    """The link capacity that these positions need counts as held, unless an outage takes it."""
    battery, steps = problem.battery, problem.steps
    left_mw = [
        available_mw(events, name, steps.start_s, steps.end_s) for name in problem.link_names
    ]
    left = np.reshape(left_mw, steps.import_room_mw.shape)
    import_mw, export_mw = link_use_mw(problem, market_mw)
    import_mw = np.minimum(import_mw, left * battery.charge_limit_scale)
    export_mw = np.minimum(export_mw, left * battery.discharge_limit_scale)
    return problem.with_steps(
        import_room_mw=np.maximum(steps.import_room_mw, import_mw),
        export_room_mw=np.maximum(steps.export_room_mw, export_mw),
    )


def _nearest_problem(problem: Problem, committed_mw: Floats) -> Problem:
    """A problem whose optimum deviates the least, so that the ordinary solvers can find it.

    Each position becomes a market that pays for delivery, behind a link as wide as the position.
    Where something must go, the real prices decide which. One more market, first, is the home
    market for trades that nobody committed: only a block makes them worth their cost.
    """
    steps, links, names = problem.steps, len(problem.link_names), [m.name for m in problem.markets]
    dearest = max(abs(problem.buy_eur_per_mwh).max(), abs(problem.sell_eur_per_mwh).max()) or 1.0
    penalty = np.full((1, problem.hours.size), _UNCOMMITTED)
    closed = np.where(np.vstack([problem.is_open[0], problem.is_open]), 0.0, np.nan)
    positions = (MarketTerms(m.name, (*m.links, links + i)) for i, m in enumerate(problem.markets))
    return replace(
        problem,
        battery=problem.battery.model_copy(update={"wear_cost_eur_per_mwh": 0.0}),
        markets=(MarketTerms("uncommitted"), *positions),
        link_names=(*problem.link_names, *names),
    ).with_steps(
        market_buy_eur_per_mwh=np.vstack([penalty, problem.buy_eur_per_mwh / dearest - _DELIVERED])
        + closed,
        market_sell_eur_per_mwh=np.vstack(
            [-penalty, problem.sell_eur_per_mwh / dearest + _DELIVERED]
        )
        + closed,
        import_room_mw=np.vstack([steps.import_room_mw, np.maximum(-committed_mw, 0)]),
        export_room_mw=np.vstack([steps.export_room_mw, np.maximum(committed_mw, 0)]),
    )
