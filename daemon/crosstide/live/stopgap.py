"""The stopgap: a safe revision that needs no solver, in force until the best one is solved."""

from dataclasses import replace

import numpy as np

from crosstide.documents.plan import Plan, block_shortfall_mwh
from crosstide.documents.revision import PlanRevision, Revision
from crosstide.live.changes import BATTERY_REASONS, reason_to_revise
from crosstide.live.outcome import Outcome
from crosstide.live.rest_of_day import RestOfDay
from crosstide.live.revise import revision_of
from crosstide.live.running_step import battery_state_changed, can_finish
from crosstide.live.state import DayState
from crosstide.model.arrays import Floats
from crosstide.model.notices import Notice
from crosstide.model.positions import Positions, Solver, dispatch_of
from crosstide.model.problem import Problem
from crosstide.model.reserves import sides_of
from crosstide.model.schedule import Schedule
from crosstide.solvers.quotes import Quotes, drawn_mwh_per_mw, stored_mwh_per_mw

_NOTICE = Notice(
    code="stopgap",
    message="stopgap: this plan keeps to every limit, but is not the best; a solved one follows",
)
# A gap of 1 says that nothing is proved about a stopgap's profit.
_UNSOLVED = Solver(name="stopgap", solve_s=0.0, gap=1.0)


def needs_revising(state: DayState) -> bool:
    """Return whether the plan is outdated by anything other than market data.

    That is a report, an event, a reload, the day before, or new values of the site that may end the
    running step. It is also true of a running stopgap, and False if the day has no plan.
    """
    return battery_state_changed(state) or reason_to_revise(RestOfDay(state)) in BATTERY_REASONS


def stopgap(state: DayState, wanted: Plan) -> PlanRevision | None:
    """Return a stopgap that follows the wanted plan as closely as limits and the charge allow.

    It departs from that plan as little and as late as it can, and may cut the running step. It is a
    fallback if the wanted plan is one or home prices are missing, and otherwise provisional.
    Returns None if no revision is due or no step is left to plan.
    """
    if wanted.status == "fallback" or RestOfDay(state, "products").lacks_home_prices:
        state = state.as_fallback("no plan on prices is at hand")
    positions = wanted.steps.positions
    outcome = _nearest(RestOfDay(state, "products"), positions)
    kept = RestOfDay(state)
    if kept.elapsed and _is_put_right(state):
        # Only a solve can say what to do instead, so the rest of this step stays idle if it may.
        outcome = _nearest(outcome.rest_of_day, positions, idle_until_s=kept.elapsed.end_s)
    if kept.elapsed and can_finish(kept):
        running = _nearest(kept, positions)
        is_same = np.allclose(running.market_mw[:, 0], outcome.market_mw[:, 0], atol=1e-6)
        if is_same or not battery_state_changed(state):
            outcome = running
    revision = revision_of(outcome)
    if revision is None:
        return None
    plan = revision.document
    warnings = [each for each in plan.warnings if each["code"] != "time_limit"]
    plan = replace(
        plan, status="provisional" if plan.status == "final" else plan.status, warnings=warnings
    )
    return Revision(plan, replace(revision.made_from, is_stopgap=True))


def reserve_at_risk_mw(state: DayState, plan: Plan | None) -> float:
    """Return the most awarded power that is at risk in any one step that has not ended.

    A step's awards count whole, and are added up, if it lacks blocked power or energy on a side
    that they serve. It is zero until a reserve is bound, and once the day is over. If `plan` is
    None, the day is judged by one that stays idle except to meet its blocks.
    """
    if not _has_awards(state):
        return 0.0
    plan = plan or _safest_plan(state)
    at_risk_mw = plan.reserve_at_risk_mw(sides_of(state.events))
    return float(at_risk_mw[plan.steps.end_s > state.now_s].max(initial=0))


def shortfall_beside_awards_mwh(state: DayState) -> float:
    """Return the most energy that blocks will lack on a day that has awards and no plan yet.

    An award that holds the power which a block needs leaves that block short, and is itself safe.
    """
    if not _has_awards(state):
        return 0.0
    plan = _safest_plan(state)
    lacking_mwh = block_shortfall_mwh(plan.steps, plan.envelopes, plan.battery, plan.start_soc_mwh)
    return float(lacking_mwh.max())


def _has_awards(state: DayState) -> bool:
    return bool(state.offering.bound and state.offering.awards and not state.is_over)


def _safest_plan(state: DayState) -> Plan:
    """Return a first plan for the day that stays idle except to meet its blocks."""
    unpriced = state.as_fallback("it has no prices yet")
    safest = revision_of(_nearest(RestOfDay(unpriced), Positions(np.array([0]), {})))
    assert safest is not None  # a day with no current plan always gets one
    return safest.document


def _is_put_right(state: DayState) -> bool:
    """Return whether the running step makes up a shortfall that a change may have removed."""
    if state.current is None or not battery_state_changed(state):
        return False
    steps = state.current.document.steps
    return bool(steps.shortfall_mwh[steps.ended_by(state.now_s)])


def _nearest(rest_of_day: RestOfDay, wanted: Positions, idle_until_s: int = 0) -> Outcome:
    """Return an outcome with the wanted positions, clipped step by step to limits and the band.

    It needs no solver, and ignores the markets' products. Steps that end by `idle_until_s` want no
    position at all. The outcome has no schedule if no step is left to plan.
    """
    if rest_of_day.problem is None:
        return Outcome(rest_of_day, None)
    problem, soc_mwh = rest_of_day.problem.without_products(), rest_of_day.start_soc_mwh
    market_mw = wanted.on(problem) * (problem.steps.end_s > idle_until_s)
    market_mw = problem.within_limits_mw(
        market_mw.clip(-problem.buy_limit_mw, problem.sell_limit_mw)
    )
    market_mw = _within_band(problem, soc_mwh, market_mw)
    dispatch = dispatch_of(problem, soc_mwh, market_mw, _UNSOLVED)
    return Outcome(rest_of_day, Schedule.checked(problem, soc_mwh, dispatch), (_NOTICE,))


def _within_band(problem: Problem, soc_mwh: float, market_mw: Floats) -> Floats:
    """Change these powers in place, as far as the band or the connection needs, and return them.

    As in a solved plan, the connection's limit comes first, then the band, and then room at the
    connection for blocked power. The battery's power limits and the cycle cap hold above all of
    these.
    """
    floor_mwh, ceiling_mwh = _safe_band_mwh(problem, soc_mwh)
    for_room_mwh, for_limit_mwh = _site_moves_mwh(problem)
    battery = problem.battery
    stored, drawn = stored_mwh_per_mw(problem), drawn_mwh_per_mw(problem)
    quotes, left_mwh = Quotes.of(problem), float(problem.max_drawn_mwh[0])
    for step, wanted_mw in enumerate(market_mw.sum(axis=0).tolist()):
        soc_mwh *= problem.keeps[step]
        move_mwh = -wanted_mw * (stored if wanted_mw < 0 else drawn)[step]
        move_mwh = float(np.clip(move_mwh, *for_room_mwh[:, step]))
        move_mwh = min(max(move_mwh, floor_mwh[step] - soc_mwh), ceiling_mwh[step] - soc_mwh)
        possible_mwh = min(battery.min_soc_mwh - soc_mwh, 0), battery.capacity_mwh - soc_mwh
        move_mwh = float(np.clip(move_mwh, *for_limit_mwh[:, step].clip(*possible_mwh)))
        least_mwh = -min(quotes.most_drawn_mwh[step], left_mwh)
        move_mwh = min(max(move_mwh, least_mwh), quotes.most_stored_mwh[step])
        power_mw = -move_mwh / (stored if move_mwh > 0 else drawn)[step]
        if abs(power_mw - wanted_mw) > 1e-9 * abs(wanted_mw):
            _move_to(market_mw[:, step], power_mw)
        soc_mwh, left_mwh = soc_mwh + move_mwh, left_mwh + min(move_mwh, 0)
    return market_mw


def _site_moves_mwh(problem: Problem) -> tuple[Floats, Floats]:
    """Return two (2, n) arrays of the least and the most that each step may add to the charge.

    The first leaves room at the connection for blocked power. The second keeps to its limits.
    """
    site, unlimited_mw = problem.site, np.full((2, problem.hours.size), np.inf)
    rooms_mw = (site.room_mw - site.held_mw, site.room_mw) if site else (unlimited_mw,) * 2
    for_room_mwh, for_limit_mwh = (
        problem.battery.stored_mwh(np.array([out_mw, -in_mw]), problem.hours)
        for in_mw, out_mw in rooms_mw
    )
    return for_room_mwh, for_limit_mwh


def _safe_band_mwh(problem: Problem, soc_mwh: float) -> tuple[Floats, Floats]:
    """Return the range of charge at each step's end from which later blocks can be met."""
    quotes, keeps = Quotes.of(problem), problem.keeps
    floor_mwh, ceiling_mwh = quotes.reach_mwh(problem, soc_mwh)
    for step in range(floor_mwh.size - 1, 0, -1):
        lowest_mwh = (floor_mwh[step] - quotes.most_stored_mwh[step]) / keeps[step]
        highest_mwh = (ceiling_mwh[step] + quotes.most_drawn_mwh[step]) / keeps[step]
        floor_mwh[step - 1] = max(floor_mwh[step - 1], lowest_mwh)
        ceiling_mwh[step - 1] = min(ceiling_mwh[step - 1], highest_mwh)
    return floor_mwh, ceiling_mwh


def _move_to(market_mw: Floats, power_mw: float) -> None:
    """Change one step's powers in place so that they add up to `power_mw`.

    The home market takes the change. The others shrink only once it has nothing left to give.
    """
    abroad_mw = market_mw[1:].sum()
    if abroad_mw:
        market_mw[1:] *= min(max(power_mw / abroad_mw, 0), 1)
    market_mw[0] = power_mw - market_mw[1:].sum()
