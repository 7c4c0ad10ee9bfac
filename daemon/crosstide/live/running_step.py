"""Whether the battery's own state ends the running step, and the running products, at this second.

Market data never does. A report, an event or a reload does where carrying on would break a limit
or add to a shortfall or a deviation, and where the step was forced by something since put right.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from crosstide.errors import PlanError
from crosstide.live.changes import has_new_charge, has_new_steps
from crosstide.live.charge import span_s, stored_mw
from crosstide.live.outcome import Outcome
from crosstide.live.rest_of_day import Cut, RestOfDay
from crosstide.live.state import DayState
from crosstide.model.calendar import HOUR_S, parse_utc_s
from crosstide.model.check import RELATIVE_TOLERANCE, energy_tolerance_mwh
from crosstide.model.positions import index_at, link_use_mw
from crosstide.trading.commitment import with_room_for

_BLOCKED = ("blocked_floor_mwh", "blocked_headroom_mwh")
_LIMITS = ("charge_limit_mw", "discharge_limit_mw")
# Less than this is rounding, and worth no cut.
_LEAST_GAIN_EUR = 0.01


def has_own_news(state: DayState) -> bool:
    """Whether a running day's charge, limits or settings differ from what its plan was made on."""
    if state.current is None or not state.has_begun or state.is_over:
        return False
    if state.is_stopgap or state.has_new_settings:
        return True
    if state.new_measurement and has_new_charge(RestOfDay(state, "products")):
        return True
    return state.has_new_events and has_new_steps(state, state.now_s)


def least_cut(state: DayState, solve: Callable[[RestOfDay], Outcome]) -> Outcome:
    """Of the courses that are as safe as any, the one that disturbs the least."""
    kept, may_gain = RestOfDay(state), was_forced(state)
    products = RestOfDay(state, "step").problem
    is_mid_step = kept.elapsed is not None and state.now_s < kept.elapsed.end_s
    cuts: list[Cut] = ["nothing"] if can_finish(kept) else []
    has_products = products is not None and any(each.kept_until_s for each in products.markets)
    if is_mid_step and has_products:
        cuts.append("step")
    if is_mid_step or has_products or not cuts:
        cuts.append("products")
    outcomes: list[Outcome] = []
    for cut in cuts[:-1]:
        with suppress(PlanError):  # what it keeps may no longer fit
            outcomes.append(solve(replace(kept, cut=cut)))
        if outcomes and not may_gain and _is_flawless(outcomes[-1]):
            return outcomes[-1]
    outcomes.append(solve(replace(kept, cut=cuts[-1])))
    return _best(outcomes, may_gain and state.delivers is None)


def can_finish(kept: RestOfDay) -> bool:
    """Whether the running step still keeps to the hard limits, from the charge as it is now."""
    state, so_far = kept.state, replace(kept, cut="products")
    if kept.elapsed is None or kept.elapsed.end_s <= state.now_s:
        return True
    running_steps = kept.elapsed.running_at(state.now_s)
    taken_out = kept.elapsed.envelopes[-1]["markets"].keys() - state.config.markets.keys()
    if any(step.get(f"{name}_mw") for name in taken_out for step in running_steps):
        return False
    battery, moved_mwh = state.config.battery, kept.elapsed.moved_mwh[-len(running_steps) :]
    for step, planned_mwh in zip(running_steps, moved_mwh, strict=True):
        hours = -np.subtract(*span_s(step)) / HOUR_S
        if abs(stored_mw(battery, step["power_mw"]) * hours - planned_mwh) > energy_tolerance_mwh(
            state.whole_day
        ):
            return False  # its charge was worked out with other efficiencies
    running = Outcome(kept, None)
    rest = so_far.rest_of(state.whole_day)
    problem = running.problem.between(state.now_s, kept.elapsed.end_s)
    count = problem.hours.size
    market_mw, soc_mwh = running.market_mw[:, :count], running.soc_mwh[:count]
    if not state.has_new_settings:  # else its room has only shrunk by a new forecast
        problem = with_room_for(problem, market_mw, state.open_events)
    steps, (import_mw, export_mw) = problem.steps, link_use_mw(problem, market_mw)
    over_mw = (
        market_mw.sum(axis=0) - steps.discharge_limit_mw,
        -market_mw.sum(axis=0) - steps.charge_limit_mw,
        import_mw - steps.import_room_mw,
        export_mw - steps.export_room_mw,
    )
    soc_now_mwh = so_far.carried_soc_mwh
    over_mwh = (
        max(soc_now_mwh, soc_mwh.max()) - battery.capacity_mwh,
        min(battery.min_soc_mwh, soc_now_mwh) - soc_mwh.min(),
        soc_now_mwh - soc_mwh.min() - rest.max_drawn_mwh[0],
    )
    slack_mw = RELATIVE_TOLERANCE * max(battery.charge_mw, battery.discharge_mw)
    fits_mw = all((each <= slack_mw).all() for each in over_mw)
    return fits_mw and max(over_mwh) <= energy_tolerance_mwh(problem)


def was_forced(state: DayState) -> bool:
    """Whether the running step may be what it is for a reason that no longer holds."""
    if state.current is None:
        return False
    now_s, plan = state.now_s, state.current.document
    step = next(step for step in plan["steps"] if now_s < span_s(step)[1])
    is_changed = any(
        start_s <= now_s < end_s for start_s, end_s in state.current.basis.get("forced", ())
    )
    return bool(is_changed or step["shortfall_mwh"] or _have_limits_eased(state))


def _have_limits_eased(state: DayState) -> bool:
    if state.current is None or not (state.has_new_events or state.has_new_settings):
        return False
    plan, problem = state.current.document, state.whole_day
    steps, slack = problem.steps, energy_tolerance_mwh(problem)
    rows = plan["envelopes"][sum(span_s(step)[1] <= state.now_s for step in plan["steps"]) :]
    at = index_at(steps.start_s, np.array([parse_utc_s(row["start"]) for row in rows]))
    eased = [
        *(np.array([row[key] for row in rows]) - getattr(steps, key)[at] for key in _BLOCKED),
        *(getattr(steps, key)[at] - np.array([row[key] for row in rows]) for key in _LIMITS),
        # The last band tells of tomorrow's blocks too.
        rows[-1]["soc_floor_mwh"] - steps.soc_floor_mwh[-1:],
        steps.soc_ceiling_mwh[-1:] - rows[-1]["soc_ceiling_mwh"],
    ]
    for name, capacity_mw in zip(problem.link_names, steps.link_capacity_mw, strict=True):
        before_mw = [row["links"].get(name, {}).get("capacity_mw") for row in rows]
        eased.append(capacity_mw[at] - np.array(before_mw, float))
    return any((each > slack).any() for each in eased)


def _flaws_mwh(outcome: Outcome) -> tuple[float, float, float]:
    """The gravest first."""
    return outcome.block_shortfall_mwh, outcome.target_shortfall_mwh, outcome.deviation_mwh


def _slack_mwh(outcome: Outcome) -> float:
    return 2 * energy_tolerance_mwh(outcome.problem)


def _is_flawless(outcome: Outcome) -> bool:
    return max(_flaws_mwh(outcome)) <= _slack_mwh(outcome)


def _best(outcomes: Sequence[Outcome], may_gain: bool) -> Outcome:
    flaws_mwh, slack_mwh = {each: _flaws_mwh(each) for each in outcomes}, _slack_mwh(outcomes[0])
    for flaw in range(3):
        least_mwh = min(flaws_mwh[each][flaw] for each in outcomes)
        outcomes = [each for each in outcomes if flaws_mwh[each][flaw] <= least_mwh + slack_mwh]
    best = outcomes[0]
    for outcome in outcomes[1:] if may_gain else ():
        best = outcome if _gains(outcome, best) else best
    return best


def _gains(outcome: Outcome, over: Outcome) -> bool:
    """A cut must change the setpoint, and earn more than the solver's gap can explain."""
    if np.allclose(outcome.market_mw[:, 0], over.market_mw[:, 0], atol=_slack_mwh(over)):
        return False
    looks_ahead = over.rest_of_day.state.config.planning.lookahead_hours
    if looks_ahead and abs(outcome.soc_mwh[-1] - over.soc_mwh[-1]) > _slack_mwh(over):
        return True  # the freer solve has weighed the charge at midnight, and today's sum cannot
    gap = over.schedule.dispatch.gap[0] if over.schedule else 0.0
    return bool(outcome.profit_eur - over.profit_eur > _LEAST_GAIN_EUR + gap * abs(over.profit_eur))
