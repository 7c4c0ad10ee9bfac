"""Deciding whether a revision cuts the running step, which means ending it at this second.

Market data never cuts a step or a product. A report, an event or a reload does where carrying on
would break a limit or add to a shortfall or a deviation, and where the step was forced by something
that has since gone. `site_changes.py` says when new values of the site count too.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from crosstide.documents.steps import EnvelopeTable, StepTable
from crosstide.errors import PlanError
from crosstide.live.changes import has_new_charge, has_new_limits
from crosstide.live.outcome import Outcome
from crosstide.live.rest_of_day import Cut, RestOfDay
from crosstide.live.site_changes import (
    is_released_by_site,
    passes_site_limit,
    site_needs_new_setpoint,
)
from crosstide.live.state import DayState
from crosstide.model.arrays import index_at
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.problem import RELATIVE_TOLERANCE, Problem
from crosstide.trading.commitment import with_room_for

# Less than this is rounding, and worth no cut.
_LEAST_GAIN_EUR = 0.01


def battery_state_changed(state: DayState) -> bool:
    """Return whether a report, an event, a reload or the site has outdated a running plan.

    Only then may its running step be cut, so new prices never count. It is also true of a stopgap,
    which must be replaced. It is False if the day has no plan, has not begun or is over.
    """
    if state.current is None or not state.has_begun or state.is_over:
        return False
    if state.is_stopgap or state.has_new_settings:
        return True
    if state.new_measurement and has_new_charge(RestOfDay(state, "products")):
        return True
    return has_new_limits(state) or site_needs_new_setpoint(state)


def least_cut(state: DayState, solve: Callable[[RestOfDay], Outcome]) -> Outcome:
    """Solve the rest of the day with ever larger cuts, and return the best outcome.

    Among the safest, it prefers no cut, then cutting only the step, then cutting the products too.
    A step that was forced may also be cut to earn more, unless the day delivers bids. Raises
    PlanError if the last cut that it has to try cannot be solved, even if a smaller one could.
    """
    kept = RestOfDay(state)
    may_gain = was_forced(state) or is_released_by_site(state)
    products = RestOfDay(state, "step").problem
    is_mid_step = kept.elapsed is not None and state.now_s < kept.elapsed.end_s
    cuts: list[Cut] = ["nothing"] if can_finish(kept) and not _hides_shortfall(kept) else []
    has_products = products is not None and any(each.kept_until_s for each in products.markets)
    if is_mid_step and has_products:
        cuts.append("step")
    if is_mid_step or has_products or not cuts:
        cuts.append("products")
    outcomes: list[Outcome] = []
    for cut in cuts[:-1]:
        with suppress(PlanError):  # what this cut keeps may break the new limits
            outcomes.append(solve(replace(kept, cut=cut)))
        if outcomes and not may_gain and _is_flawless(outcomes[-1]):
            return outcomes[-1]
    outcomes.append(solve(replace(kept, cut=cuts[-1])))
    return _best(outcomes, may_gain and state.bids_to_deliver is None)


def can_finish(kept: RestOfDay) -> bool:
    """Return whether the running step can go on to its end without breaking a hard limit.

    It is checked from the present charge, against the present ratings, outages, links, markets,
    cycle cap and connection. It is also False if the step's awards have changed, or if new
    efficiencies change what it stores. It is True if no step is running.
    """
    state, elapsed, so_far = kept.state, kept.elapsed, replace(kept, cut="products")
    if elapsed is None or elapsed.end_s <= state.now_s:
        return True
    battery, slack_mwh = state.config.battery, state.whole_day.tolerance_mwh
    running = slice(elapsed.steps.ended_by(state.now_s), None)
    steps = elapsed.steps.take(running)
    taken_out = [name not in state.config.markets for name in steps.markets]
    # A reload may have changed the efficiencies since the step's charge was worked out.
    error_mwh = (
        battery.stored_mwh(steps.power_mw, steps.hours) - elapsed.moved_mwh(battery)[running]
    )
    if np.nan_to_num(steps.market_mw[taken_out]).any() or (abs(error_mwh) > slack_mwh).any():
        return False
    problem = Outcome(kept, None).problem.between(state.now_s, elapsed.end_s)
    if _has_other_reserves(steps, problem):
        return False
    market_mw, soc_now_mwh = steps.positions.on(problem), so_far.carried_soc_mwh
    if not state.has_new_settings:  # then only a new flow forecast can have narrowed a link
        problem = with_room_for(problem, market_mw, state.open_events)
    soc_mwh = problem.soc_after_mwh(soc_now_mwh, market_mw)
    idle_mwh = soc_now_mwh * problem.keeps.cumprod()
    over_mwh = (
        max(soc_now_mwh, soc_mwh.max()) - battery.capacity_mwh,
        (np.minimum(battery.min_soc_mwh, idle_mwh) - soc_mwh).max(),
        (idle_mwh - soc_mwh).max() - so_far.rest_of(state.whole_day).max_drawn_mwh[0],
    )
    slack_mw = RELATIVE_TOLERANCE * max(battery.charge_mw, battery.discharge_mw)
    over_mw = abs(market_mw - problem.within_limits_mw(market_mw))
    fits = over_mw.max() <= slack_mw and max(over_mwh) <= slack_mwh
    return bool(fits) and not passes_site_limit(state)


def setpoints_differ(steps: StepTable, other: StepTable | None, from_s: int, to_s: int) -> bool:
    """Return whether two plans ask for different powers or reserves at any time in this span."""
    if steps.differs_from(other, from_s, to_s):
        return True

    def as_power(table: StepTable, name: str) -> StepTable:
        held_mw = dict(zip(table.reserves, np.nan_to_num(table.reserve_held_mw), strict=True))
        return replace(table, power_mw=held_mw.get(name, np.zeros(len(table))))

    return other is not None and any(
        as_power(steps, name).differs_from(as_power(other, name), from_s, to_s)
        for name in {*steps.reserves, *other.reserves}
    )


def _has_other_reserves(steps: StepTable, problem: Problem) -> bool:
    """Return whether the awards in this problem differ from those that these steps state.

    The setpoint tells the battery how much to hold, so such a change cannot wait for the next step.
    """
    stated_mw = np.nan_to_num(steps.reserve_mw)[:, index_at(steps.start_s, problem.steps.start_s)]
    held_mw = problem.held_mw if problem.held_mw is not None else ()
    stated = dict(zip(steps.reserves, stated_mw, strict=True))
    held = dict(zip((each.name for each in problem.reserves), held_mw, strict=True))
    return not all(np.allclose(stated.get(name, 0), held.get(name, 0)) for name in stated | held)


def _hides_shortfall(kept: RestOfDay) -> bool:
    """Return whether the running step no longer states rightly what its blocks and awards lack.

    It is then cut, so that its remainder can state the truth.
    """
    elapsed, now_s = kept.elapsed, kept.state.now_s
    if elapsed is None or elapsed.end_s <= now_s:
        return False
    running = Outcome(kept, None)
    problem, path_mwh = running.problem.between(now_s, elapsed.end_s), running.soc_mwh
    battery, steps = problem.battery, problem.steps
    starts_mwh = np.append(running.soc_now_mwh, path_mwh)[: problem.hours.size]
    outside_mwh = np.maximum(
        (battery.min_soc_mwh + steps.blocked_floor_mwh - starts_mwh)
        * (steps.blocked_floor_mwh > 0),
        (starts_mwh + steps.blocked_headroom_mwh - battery.capacity_mwh)
        * (steps.blocked_headroom_mwh > 0),
    )
    kept_steps = slice(elapsed.steps.ended_by(now_s), len(elapsed.steps))
    if outside_mwh.max() > elapsed.steps.shortfall_mwh[kept_steps].max() + problem.tolerance_mwh:
        return True
    # An alert fires on the stated lack of power, so too much is as wrong as too little.
    power_mw = running.market_mw.sum(axis=0)[: problem.hours.size]
    lacking_mw = blocked_unavailable_mw(problem, kept.state.open_events, power_mw).max()
    stated_mw = elapsed.plan.envelopes.blocked_unavailable_mw[kept_steps].max()
    is_held = problem.held_mw is not None and problem.held_mw.any()
    if is_held and abs(lacking_mw - stated_mw) > problem.tolerance_mw:
        return True
    # The setpoint must ask for the whole award again as soon as that can be held.
    is_whole = lacking_mw <= problem.tolerance_mw and outside_mwh.max() <= problem.tolerance_mwh
    return bool(is_whole and (elapsed.steps.reserve_unavailable_mw[:, kept_steps] > 0).any())


def was_forced(state: DayState) -> bool:
    """Return whether the running step may have been forced by something that no longer holds.

    It may if it has a shortfall, or if a report, an event, a reload or the day before changed its
    positions. It also may if a new event or a reload has eased a limit of the rest of the day.
    """
    if state.current is None:
        return False
    plan, spans_s = state.current.document, state.current.made_from.forced
    running = plan.steps.ended_by(state.now_s)
    if plan.steps.shortfall_mwh[running] or any(a <= state.now_s < b for a, b in spans_s):
        return True
    is_told = state.has_new_events or state.has_new_settings
    return is_told and _has_eased(plan.envelopes.take(slice(running, None)), state.whole_day)


def _has_eased(before: EnvelopeTable, problem: Problem) -> bool:
    """Return whether any limit in this problem is looser than in these earlier envelopes.

    It compares blocked energy, the battery's power, the links' capacity and the last step's band,
    but not the connection's limits.
    """
    now = problem.steps.take(index_at(problem.steps.start_s, before.start_s))
    eased = (
        before.blocked_floor_mwh - now.blocked_floor_mwh,
        before.blocked_headroom_mwh - now.blocked_headroom_mwh,
        now.charge_limit_mw - before.charge_limit_mw,
        now.discharge_limit_mw - before.discharge_limit_mw,
        now.link_capacity_mw - before.rows_for("capacity_mw", "links", problem.link_names),
        # The last step's band also shows what tomorrow's blocks need.
        before.soc_floor_mwh[-1:] - now.soc_floor_mwh[-1:],
        now.soc_ceiling_mwh[-1:] - before.soc_ceiling_mwh[-1:],
    )
    return any((each > problem.tolerance_mwh).any() for each in eased)


def _flaws_mwh(outcome: Outcome) -> tuple[float, ...]:
    """Return how far an outcome misses each of its aims, with the most important aim first.

    The aims are the connection's limits, blocked energy, room for blocked power, the charge at
    midnight, trading nothing that was not sold, and delivering the bids.
    """
    blocks_mwh = outcome.block_shortfall_mwh, outcome.lacking_room_mwh
    bids_mwh = outcome.unsold_mwh, outcome.deviation_mwh
    return outcome.excess_mwh, *blocks_mwh, outcome.target_shortfall_mwh, *bids_mwh


def _slack_mwh(outcome: Outcome) -> float:
    """Return the difference in energy below which two outcomes count as equal."""
    return 2 * outcome.problem.tolerance_mwh


def _is_flawless(outcome: Outcome) -> bool:
    """Return whether an outcome meets the site's limits, all blocks, the target and the bids."""
    return max(_flaws_mwh(outcome)) <= _slack_mwh(outcome)


def _best(outcomes: Sequence[Outcome], may_gain: bool) -> Outcome:
    """Return the outcome with the least flaws, compared in order of importance.

    Of equals the first wins, unless `may_gain` lets a later one win by earning more.
    """
    flaws_mwh, slack_mwh = {each: _flaws_mwh(each) for each in outcomes}, _slack_mwh(outcomes[0])
    for flaw in range(len(flaws_mwh[outcomes[0]])):
        least_mwh = min(flaws_mwh[each][flaw] for each in outcomes)
        outcomes = [each for each in outcomes if flaws_mwh[each][flaw] <= least_mwh + slack_mwh]
    best = outcomes[0]
    for outcome in outcomes[1:] if may_gain else ():
        best = outcome if _gains(outcome, best) else best
    return best


def _gains(outcome: Outcome, over: Outcome) -> bool:
    """Return whether `outcome` changes the present positions and earns clearly more than `over`.

    With a look-ahead, ending the day on another charge counts as earning more, whatever today's
    profit is.
    """
    if np.allclose(outcome.market_mw[:, 0], over.market_mw[:, 0], atol=_slack_mwh(over)):
        return False
    looks_ahead = over.rest_of_day.state.config.planning.lookahead_hours
    if looks_ahead and abs(outcome.soc_mwh[-1] - over.soc_mwh[-1]) > _slack_mwh(over):
        return True  # the solver valued the charge at midnight, which today's profit omits
    gap = over.schedule.dispatch.gap[0] if over.schedule else 0.0
    return bool(outcome.profit_eur - over.profit_eur > _LEAST_GAIN_EUR + gap * abs(over.profit_eur))
