"""Whether the battery's own state ends the running step, and the running products, at this second.

Market data never does. A report, an event or a reload does where carrying on would break a limit
or add to a shortfall or a deviation, and where the step was forced by something since put right.
News of the site does where the connection would pass its limit.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crosstide.documents.steps import EnvelopeTable, StepTable
from crosstide.errors import PlanError
from crosstide.live.changes import has_new_charge, has_new_limits
from crosstide.live.rest_of_day import Cut, RestOfDay
from crosstide.live.site_news import has_urgent_site_news, is_released_by_site, passes_site_limit
from crosstide.live.state import DayState
from crosstide.model.arrays import Bools, Floats, index_at
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.notices import Notice
from crosstide.model.positions import Positions
from crosstide.model.problem import RELATIVE_TOLERANCE, Problem
from crosstide.model.schedule import Schedule
from crosstide.solvers.quotes import Quotes
from crosstide.trading.commitment import with_room_for


@dataclass(frozen=True, eq=False)
class Outcome:
    """From this second to midnight, by the quarter-hour, whatever steps it was planned in."""

    rest_of_day: RestOfDay
    # None where nothing is left but the running step.
    schedule: Schedule | None
    notices: tuple[Notice, ...] = ()

    @cached_property
    def problem(self) -> Problem:
        state, elapsed = self.rest_of_day.state, self.rest_of_day.elapsed
        day = state.blocks_in_quarters
        rest = day.between(state.now_s, state.span_s[1]) if elapsed else day
        return rest.split_at(np.array([elapsed.end_s])) if elapsed else rest

    @cached_property
    def market_mw(self) -> Floats:
        elapsed, problem = self.rest_of_day.elapsed, self.problem
        parts = [elapsed.steps.positions] if elapsed else []
        parts += [Positions.of(self.schedule)] if self.schedule else []
        is_running = problem.steps.start_s < (elapsed.end_s if elapsed else 0)
        return np.where(is_running, parts[0].on(problem), parts[-1].on(problem))

    @cached_property
    def soc_now_mwh(self) -> float:
        return replace(self.rest_of_day, cut="products").start_soc_mwh

    @cached_property
    def soc_mwh(self) -> Floats:
        return self.problem.soc_after_mwh(self.soc_now_mwh, self.market_mw)

    @property
    def block_shortfall_mwh(self) -> float:
        """Summed over the quarter-hours. The minimum charge counts as a block."""
        return float(self.problem.outside_band_mwh(self.soc_mwh).sum())

    @property
    def target_shortfall_mwh(self) -> float:
        steps, end_mwh = self.rest_of_day.state.whole_day.steps, self.soc_mwh[-1]
        return float(max(steps.soc_floor_mwh[-1] - end_mwh, end_mwh - steps.soc_ceiling_mwh[-1], 0))

    @property
    def excess_mwh(self) -> float:
        """Beyond the connection's limits."""
        site, power_mw = self.problem.site, self.market_mw.sum(axis=0)
        return float((site.excess_mw(power_mw) * self.problem.hours).sum()) if site else 0.0

    @property
    def lacking_room_mwh(self) -> float:
        """The blocked power that is left without room at the connection, times its hours."""
        return float(self.problem.lacking_room_mw(self.market_mw.sum(axis=0)) @ self.problem.hours)

    @cached_property
    def needlessly_unheld_mwh(self) -> float:
        """The awarded power that steps go without only because they are longer than an outage."""
        if self.schedule is None or (held_mw := self.problem.held_mw) is None:
            return 0.0
        problem, steps = self.problem, self.schedule.problem.steps
        events, at = (
            self.rest_of_day.state.limiting_events,
            index_at(steps.start_s, problem.steps.start_s),
        )
        stated_mw = blocked_unavailable_mw(self.schedule.problem, events, self.schedule.power_mw)
        lacking_mw = blocked_unavailable_mw(problem, events, self.market_mw.sum(axis=0))
        is_held = held_mw.any(axis=0) & (at >= 0)
        return float((stated_mw[at] - lacking_mw).clip(min=0) * is_held @ problem.hours)

    @cached_property
    def misses_room(self) -> Bools:
        """(n,) Where the battery has the power to make more room for a block than it does."""
        problem, steps = self.problem, self.problem.steps
        utmost_mw = -steps.charge_limit_mw, steps.discharge_limit_mw
        least_mw = np.minimum(*map(problem.lacking_room_mw, utmost_mw))
        return problem.lacking_room_mw(self.market_mw.sum(axis=0)) > least_mw + problem.tolerance_mw

    @property
    def deviation_mwh(self) -> float:
        commitment, problem = self.rest_of_day.state.delivers, self.problem
        if commitment is None:
            return 0.0
        return float((abs(self.market_mw - commitment.positions.on(problem)) * problem.hours).sum())

    @property
    def profit_eur(self) -> float:
        problem, battery = self.problem, self.problem.battery
        drawn_mwh = (self.market_mw.clip(min=0) * problem.hours).sum() / battery.cells_to_meter
        wear_eur = drawn_mwh * battery.wear_cost_eur_per_mwh
        return float(problem.revenue_eur(self.market_mw).sum() - wear_eur)

    @cached_property
    def misses_block(self) -> Bools:
        """(n,) Where the charge is outside a block, and further than it need be at full power."""
        problem, battery, steps = self.problem, self.problem.battery, self.problem.steps
        is_low = (self.soc_mwh < steps.soc_floor_mwh) & (steps.soc_floor_mwh > battery.min_soc_mwh)
        is_high = (self.soc_mwh > steps.soc_ceiling_mwh) & (
            steps.soc_ceiling_mwh < battery.capacity_mwh
        )
        outside_mwh = problem.outside_band_mwh(self.soc_mwh) * (is_low | is_high)
        if not outside_mwh.any():
            return outside_mwh > 0
        return outside_mwh > self.unavoidable_mwh + problem.tolerance_mwh

    @cached_property
    def unavoidable_mwh(self) -> Floats:
        """(n,) The shortfall left by heading for the band at full power from this second."""
        lowest_mwh, _ = Quotes.of(self.problem).reach_mwh(self.problem, self.soc_now_mwh)
        return self.problem.outside_band_mwh(lowest_mwh)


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
    return has_new_limits(state) or has_urgent_site_news(state)


def least_cut(state: DayState, solve: Callable[[RestOfDay], Outcome]) -> Outcome:
    """Of the courses that are as safe as any, the one that disturbs the least."""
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
        with suppress(PlanError):  # what it keeps may no longer fit
            outcomes.append(solve(replace(kept, cut=cut)))
        if outcomes and not may_gain and _is_flawless(outcomes[-1]):
            return outcomes[-1]
    outcomes.append(solve(replace(kept, cut=cuts[-1])))
    return _best(outcomes, may_gain and state.delivers is None)


def can_finish(kept: RestOfDay) -> bool:
    """Whether the running step still keeps to the hard limits, from the charge as it is now."""
    state, elapsed, so_far = kept.state, kept.elapsed, replace(kept, cut="products")
    if elapsed is None or elapsed.end_s <= state.now_s:
        return True
    battery, slack_mwh = state.config.battery, state.whole_day.tolerance_mwh
    running = slice(elapsed.steps.ended_by(state.now_s), None)
    steps = elapsed.steps.take(running)
    taken_out = [name not in state.config.markets for name in steps.markets]
    # Its charge may have been worked out with other efficiencies.
    error_mwh = (
        battery.stored_mwh(steps.power_mw, steps.hours) - elapsed.moved_mwh(battery)[running]
    )
    if np.nan_to_num(steps.market_mw[taken_out]).any() or (abs(error_mwh) > slack_mwh).any():
        return False
    problem = Outcome(kept, None).problem.between(state.now_s, elapsed.end_s)
    if _has_other_reserves(steps, problem):
        return False
    market_mw, soc_now_mwh = steps.positions.on(problem), so_far.carried_soc_mwh
    if not state.has_new_settings:  # else its room has only shrunk by a new forecast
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


def asks_otherwise(steps: StepTable, other: StepTable | None, from_s: int, to_s: int) -> bool:
    """Whether two plans ever give different setpoints in this span: in power, or in reserve."""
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
    """The setpoint tells the battery how much to hold, so a new award cannot wait."""
    stated_mw = np.nan_to_num(steps.reserve_mw)[:, index_at(steps.start_s, problem.steps.start_s)]
    held_mw = problem.held_mw if problem.held_mw is not None else ()
    stated = dict(zip(steps.reserves, stated_mw, strict=True))
    held = dict(zip((each.name for each in problem.reserves), held_mw, strict=True))
    return not all(np.allclose(stated.get(name, 0), held.get(name, 0)) for name in stated | held)


def _hides_shortfall(kept: RestOfDay) -> bool:
    """A running step that a new block finds short is ended, so that its rest can say so."""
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
    # Whether an award has its power is what an alert goes by, so that must be right either way.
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
    """Whether the running step may be what it is for a reason that no longer holds."""
    if state.current is None:
        return False
    plan, spans_s = state.current.document, state.current.made_from.forced
    running = plan.steps.ended_by(state.now_s)
    if plan.steps.shortfall_mwh[running] or any(a <= state.now_s < b for a, b in spans_s):
        return True
    is_told = state.has_new_events or state.has_new_settings
    return is_told and _has_eased(plan.envelopes.take(slice(running, None)), state.whole_day)


def _has_eased(before: EnvelopeTable, problem: Problem) -> bool:
    now = problem.steps.take(index_at(problem.steps.start_s, before.start_s))
    eased = (
        before.blocked_floor_mwh - now.blocked_floor_mwh,
        before.blocked_headroom_mwh - now.blocked_headroom_mwh,
        now.charge_limit_mw - before.charge_limit_mw,
        now.discharge_limit_mw - before.discharge_limit_mw,
        now.link_capacity_mw - before.rows_for("capacity_mw", "links", problem.link_names),
        # The last band tells of tomorrow's blocks too.
        before.soc_floor_mwh[-1:] - now.soc_floor_mwh[-1:],
        now.soc_ceiling_mwh[-1:] - before.soc_ceiling_mwh[-1:],
    )
    return any((each > problem.tolerance_mwh).any() for each in eased)


def _flaws_mwh(outcome: Outcome) -> tuple[float, ...]:
    """The gravest first."""
    blocks_mwh = outcome.block_shortfall_mwh, outcome.lacking_room_mwh
    return outcome.excess_mwh, *blocks_mwh, outcome.target_shortfall_mwh, outcome.deviation_mwh


def _slack_mwh(outcome: Outcome) -> float:
    return 2 * outcome.problem.tolerance_mwh


def _is_flawless(outcome: Outcome) -> bool:
    return max(_flaws_mwh(outcome)) <= _slack_mwh(outcome)


def _best(outcomes: Sequence[Outcome], may_gain: bool) -> Outcome:
    flaws_mwh, slack_mwh = {each: _flaws_mwh(each) for each in outcomes}, _slack_mwh(outcomes[0])
    for flaw in range(len(flaws_mwh[outcomes[0]])):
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
