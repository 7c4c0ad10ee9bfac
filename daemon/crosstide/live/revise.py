"""Making a day's next plan, if anything that decides it has changed. It does no I/O."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np

from crosstide.documents.plan import Reason
from crosstide.documents.revision import PlanRevision, Revision
from crosstide.errors import PlanError
from crosstide.forecasting.history import known_in, merged
from crosstide.inputs.required import lacking_home_keys, role_of
from crosstide.live.changes import made_from, reason_to_revise
from crosstide.live.draft import draft
from crosstide.live.outcome import Outcome
from crosstide.live.rest_of_day import RestOfDay
from crosstide.live.running_step import battery_state_changed, least_cut
from crosstide.live.state import DayState
from crosstide.model.arrays import Ints, index_at
from crosstide.model.calendar import ONE_DAY, SLOT_S, instant_s
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.positions import Positions
from crosstide.model.problem import Problem, Steps
from crosstide.planning.build import build_problem
from crosstide.planning.plan import plan_day
from crosstide.trading.settlement import curtailed_mwh, curtailment_notices

_OF_BATTERY = ("charge_limit", "discharge_limit", "blocked_")
_LIMITS = [field.name for field in fields(Steps) if field.name.startswith(_OF_BATTERY)]
_BAND = ("soc_floor_mwh", "soc_ceiling_mwh")


def next_revision(state: DayState, on_failure: Callable[[PlanError], None]) -> PlanRevision | None:
    """Return the day's next revision: a plan on prices, or a fallback if there can be none.

    Returns None if the current revision can stay, or if the day can wait for its first fetch, its
    prices or its bids. If a solve on prices fails, `on_failure` is told, and a plan on prices stays
    if only market data has changed. Raises PlanError if the fallback cannot be solved.
    """
    if state.is_over:
        return fallback(state, "crosstide was not running")
    if state.current is None and not state.has_fetched:
        return None  # nothing has been fetched yet, so nothing is known to be missing
    if state.bidding.is_on and state.bidding.commitment is None:
        is_waiting = state.bidding.is_open and state.current is None
        return None if is_waiting else fallback(state, "the gate closed without bids")
    if state.bidding.commitment and _can_wait(state) and not _has_cleared(state):
        return None
    rest_of_day = RestOfDay(state)
    because = f"the {state.config.home} prices for {state.day} are missing or incomplete"
    lacking = lacking_home_keys(state.config, state.inputs)
    if lacking and role_of(lacking[0]).table == "site":
        because = f"{lacking[0]} for {state.day} is missing or incomplete"
    try:
        if not lacks_home_prices(state):
            return revise(state)
    except PlanError as error:
        on_failure(error)
        if _can_stand(rest_of_day):
            return None
        because = str(error)
    return None if _can_wait(state) else fallback(state, because)


def lacks_home_prices(state: DayState) -> bool:
    """Return whether a step to be planned lacks a home price, or a series that its site needs.

    The rest of the running step counts too if it may be cut, or if it is the day's last.
    """
    rest_of_day = RestOfDay(state)
    if rest_of_day.problem is None or battery_state_changed(state):
        rest_of_day = RestOfDay(state, "products")
    return rest_of_day.lacks_home_prices


def revise(state: DayState) -> PlanRevision | None:
    """Solve the rest of the day and return the new revision, or None if the old one can stay.

    It may cut the running step if `battery_state_changed`. Raises PlanError if the solve fails, and
    makes no fallback in its place.
    """
    if battery_state_changed(state):
        return revision_of(least_cut(state, _solve))
    rest_of_day = RestOfDay(state)
    if not reason_to_revise(rest_of_day):
        return None
    outcome = _solve(rest_of_day)
    revision = revision_of(outcome)
    has_idled = state.idle_until_s and not state.is_over
    if not (revision and has_idled):
        return revision
    blocks_mwh = outcome.block_shortfall_mwh, outcome.lacking_room_mwh
    flaws_mwh = outcome.excess_mwh, *blocks_mwh, outcome.deviation_mwh
    steps = revision.document.steps
    lacks_award = (steps.reserve_unavailable_mw[:, steps.ended_by(state.now_s)] > 0).any()
    return _without_waiting(state, revision) if lacks_award or any(flaws_mwh) else revision


def fallback(state: DayState, because: str) -> PlanRevision | None:
    """Solve and return a fallback plan with this cause, or None if no revision is due.

    None is returned if the current revision is that plan already, or if no step is left to plan.
    Raises PlanError if the solve fails.
    """
    return revise(state.as_fallback(because))


def revision_of(outcome: Outcome, reason: Reason | None = None) -> PlanRevision | None:
    """Return an outcome as the day's next revision, or None if none is due.

    None is due if the outcome has no schedule, or if there is no reason to revise and nothing is
    cut. A given `reason` replaces the one that would be found, and counts even if nothing has
    changed.
    """
    rest_of_day = outcome.rest_of_day
    reason = reason or reason_to_revise(rest_of_day)
    if outcome.schedule is None or not (reason or rest_of_day.cut != "nothing"):
        return None
    plan = draft(rest_of_day, outcome.schedule, reason or "event", outcome.notices)
    return Revision(plan, made_from(rest_of_day.state, plan))


def _can_stand(rest_of_day: RestOfDay) -> bool:
    """Return whether the current plan may stay after a failed solve.

    It may if it was made on prices, and only market data has changed since.
    """
    state, current = rest_of_day.state, rest_of_day.state.current
    is_priced = current is not None and current.document.status != "fallback"
    return (
        is_priced and reason_to_revise(rest_of_day) == "inputs" and not battery_state_changed(state)
    )


def _can_wait(state: DayState) -> bool:
    """Return whether the day has no plan yet and `hold_at` is still to come, so none is due."""
    config = state.config
    hold_s = instant_s(state.day - ONE_DAY, config.daemon.hold_at, config.zone)
    return state.current is None and state.now_s < hold_s


def _has_cleared(state: DayState) -> bool:
    """Return whether all of the day's home prices, and the series that its site needs, are in."""
    return not lacking_home_keys(state.config, state.inputs)


def _without_waiting(state: DayState, first: PlanRevision) -> PlanRevision:
    """Return a day's first plan, starting at this second if a limit, a block or a bid needs it.

    A first plan otherwise stays idle until the next step begins.
    """
    outcome = least_cut(replace(state, current=first), _solve)
    sooner = revision_of(outcome, "first") if outcome.rest_of_day.cut != "nothing" else None
    return sooner.numbered(first.document.revision) if sooner else first


def _solve(rest_of_day: RestOfDay) -> Outcome:
    """Solve the rest of the day in the markets' own steps and products.

    If those are too coarse to meet a block, it is solved again with the home position free to
    change at the quarter-hours where that helps. The outcome has no schedule if no step is left to
    plan. Raises PlanError if the first solve fails.
    """
    if rest_of_day.problem is None:
        return Outcome(rest_of_day, None)
    outcome = _solve_as(rest_of_day, rest_of_day.problem)
    if rest_of_day.state.preview.is_whole_day or not _misses_block(outcome):
        return outcome
    edges_s = _edges_s(outcome)
    for _ in range(2):
        freer = outcome
        with suppress(PlanError):
            freer = _solve_as(rest_of_day, _free_at(rest_of_day, edges_s))
            if _meets_blocks_better(freer, outcome):
                outcome = freer
        if not _misses_block(outcome):
            break
        # The solver may reach a block at another time than full power would, so try those too.
        is_short = sum(each.problem.outside_band_mwh(each.soc_mwh) for each in (outcome, freer)) > 0
        edges_s = np.append(edges_s, outcome.problem.steps.end_s[is_short])
    return outcome


def _misses_block(outcome: Outcome) -> bool:
    """Return whether a block lacks energy, power or room that finer steps might give it."""
    is_unheld = outcome.needlessly_unheld_mwh > outcome.problem.tolerance_mwh
    return bool(outcome.misses_block.any() or outcome.misses_room.any() or is_unheld)


def _meets_blocks_better(outcome: Outcome, other: Outcome) -> bool:
    """Return whether `outcome` keeps blocks better than `other`.

    It does if it lacks less energy, or if only `other` misses a block that full power could meet.
    With equal energy, it does if less blocked power lacks room at the connection or needlessly goes
    unheld.
    """
    slack_mwh = outcome.problem.tolerance_mwh
    gain_mwh = other.block_shortfall_mwh - outcome.block_shortfall_mwh
    if gain_mwh > slack_mwh or (other.misses_block.any() and not outcome.misses_block.any()):
        return True
    ours_mwh, theirs_mwh = (o.lacking_room_mwh + o.needlessly_unheld_mwh for o in (outcome, other))
    return gain_mwh >= -slack_mwh and ours_mwh < theirs_mwh - slack_mwh


def _edges_s(missing: Outcome) -> Ints:
    """Return the instants at which splitting a step could help to meet a block.

    They are where a limit changes, and where a shortfall that cannot be avoided begins or ends.
    """
    state = missing.rest_of_day.state
    fine = state.in_quarters.steps
    lacking_mw = blocked_unavailable_mw(state.in_quarters, state.limiting_events)
    limits = np.array([*(getattr(fine, name) for name in _LIMITS), lacking_mw])
    quarters, is_short = missing.problem.steps, missing.unavoidable_mwh > 0
    was_short = np.append(missing.misses_block[0], is_short[:-1])
    return np.concatenate(
        [
            fine.start_s[1:][np.diff(limits).any(axis=0)],
            # Blocks that contradict each other leave one quarter-hour to pass between them.
            fine.start_s[1:][fine.soc_floor_mwh[1:] > fine.soc_ceiling_mwh[:-1]],
            fine.start_s[1:][fine.soc_ceiling_mwh[1:] < fine.soc_floor_mwh[:-1]],
            quarters.start_s[is_short & ~was_short],
            quarters.end_s[was_short & ~is_short],
        ]
    )


def _free_at(rest_of_day: RestOfDay, edges_s: Ints) -> Problem:
    """Return the rest of the day with the home position free to change at these instants.

    The steps are split there, and instants that are not on a quarter-hour are ignored. Unless the
    day delivers bids, every market's product is made at least as long as the day's usual steps.
    """
    state = rest_of_day.state
    day, fine = state.whole_day, state.in_quarters.steps
    edges_s = np.unique(edges_s[edges_s % SLOT_S == 0])
    split = day.split_at(edges_s)
    # Between edges a step has one set of limits, and the band of its last quarter-hour.
    last = index_at(fine.start_s, split.steps.end_s - 1)
    rest = rest_of_day.rest_of(
        split.with_steps(
            clock_s=fine.clock_s[index_at(fine.start_s, split.steps.start_s)],
            **{name: getattr(fine, name)[last] for name in (*_LIMITS, *_BAND)},
        )
    )
    if state.bids_to_deliver:
        return rest
    minutes = round(day.hours.max() * 60)
    home, *others = (
        replace(market, product_minutes=max(market.product_minutes or 0, minutes))
        for market in rest.markets
    )
    return replace(rest, markets=(replace(home, free_at_s=tuple(edges_s.tolist())), *others))


def _solve_as(rest_of_day: RestOfDay, problem: Problem) -> Outcome:
    """Solve this problem: deliver the day's bids if it has any, or else trade freely."""
    state, commitment = rest_of_day.state, rest_of_day.state.bids_to_deliver
    looks_ahead = state.config.planning.lookahead_hours and not state.fallback_because
    history = merged(known_in(state.inputs), state.history) if looks_ahead else None
    schedule, notices = plan_day(
        state.config,
        problem,
        rest_of_day.start_soc_mwh,
        state.options,
        commitment=commitment,
        history=history,
        events=state.events,
    )
    if commitment:
        # What finds no spare room is not delivered, and so is deviation instead.
        spare = [name for name, m in state.config.markets.items() if m.link_capacity == "spare"]
        positions = commitment.positions
        positions = positions.with_markets_of(Positions(positions.start_s, {}), spare)
        cut_mwh = curtailed_mwh(build_problem(state.config, state.priced_inputs), positions)
        notices = list(curtailment_notices(cut_mwh))
    return Outcome(rest_of_day, schedule, tuple(notices))
