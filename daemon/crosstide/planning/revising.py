"""One day's next revision, if anything that decides it has changed. No I/O and no clock."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np

from crosstide.errors import PlanError
from crosstide.model.calendar import ONE_DAY, SLOT_S, instant_s
from crosstide.model.check import energy_tolerance_mwh
from crosstide.model.problem import Problem
from crosstide.planning.basis import basis_of, reason_to_revise
from crosstide.planning.building import build_problem
from crosstide.planning.document import Revision
from crosstide.planning.drafting import draft
from crosstide.planning.knowledge import known_in, merged
from crosstide.planning.lookahead import plan_looking_ahead
from crosstide.planning.needs import home_keys
from crosstide.planning.outcome import Outcome
from crosstide.planning.positions import index_at, split_at
from crosstide.planning.remainder import Remainder
from crosstide.planning.rolling import plan_days
from crosstide.planning.running_step import has_own_news, least_cut
from crosstide.planning.settlement import curtailed_mwh, curtailment_notices
from crosstide.planning.situation import Situation

_OF_BATTERY = ("charge_limit", "discharge_limit", "blocked_", "soc_")


def next_revision(situation: Situation, on_failure: Callable[[PlanError], None]) -> Revision | None:
    """Plan the day, wait for what it lacks, or hold."""
    if situation.is_over:
        return hold(situation, "crosstide was not running")
    if situation.current is None and not situation.has_fetched:
        return None  # nothing has been asked for yet, so nothing is known to be missing
    if situation.is_bidding and situation.commitment is None:
        is_waiting = situation.takes_bids and situation.current is None
        return None if is_waiting else hold(situation, "the gate closed without bids")
    if situation.commitment and _can_wait(situation) and not _has_cleared(situation):
        return None
    remainder = Remainder(situation)
    because = f"the {situation.config.home} prices for {situation.day} are missing or incomplete"
    try:
        if not lacks_home_prices(situation):
            return revise(situation)
    except PlanError as error:
        on_failure(error)
        if _can_stand(remainder):
            return None
        because = str(error)
    return None if _can_wait(situation) else hold(situation, because)


def lacks_home_prices(situation: Situation) -> bool:
    """In the steps still to plan: once the last has begun, in that one."""
    remainder = Remainder(situation)
    if remainder.problem is None or has_own_news(situation):
        remainder = Remainder(situation, "products")
    return remainder.lacks_home_prices


def revise(situation: Situation) -> Revision | None:
    """None where the current revision is still the best."""
    if has_own_news(situation):
        return revision_of(least_cut(situation, _solve))
    remainder = Remainder(situation)
    if not reason_to_revise(remainder):
        return None
    outcome = _solve(remainder)
    revision = revision_of(outcome)
    has_idled = situation.idle_until_s and not situation.is_over
    if revision and has_idled and outcome.block_shortfall_mwh:
        return _without_waiting(situation, revision)
    return revision


def hold(situation: Situation, because: str) -> Revision | None:
    """The fallback, unless that is the current revision already."""
    return revise(replace(situation, hold_because=because))


def revision_of(outcome: Outcome, reason: str = "") -> Revision | None:
    remainder = outcome.remainder
    reason = reason or reason_to_revise(remainder)
    if outcome.schedule is None or not (reason or remainder.cut != "nothing"):
        return None
    plan = draft(remainder, outcome.schedule, reason or "event", list(outcome.notices))
    return Revision(plan, basis_of(remainder.situation, plan))


def _can_stand(remainder: Remainder) -> bool:
    """Whether there is a plan made on prices, and only market data has changed since."""
    situation, current = remainder.situation, remainder.situation.current
    is_priced = current is not None and current.document["status"] != "fallback"
    return is_priced and reason_to_revise(remainder) == "inputs" and not has_own_news(situation)


def _can_wait(situation: Situation) -> bool:
    config = situation.config
    hold_s = instant_s(situation.day - ONE_DAY, config.daemon.hold_at, config.zone)
    return situation.current is None and situation.now_s < hold_s


def _has_cleared(situation: Situation) -> bool:
    return all(situation.inputs.series(key).known.all() for key in home_keys(situation.config))


def _without_waiting(situation: Situation, first: Revision) -> Revision:
    """A first plan starts with the next step, unless a block cannot wait for that."""
    outcome = least_cut(replace(situation, current=first), _solve)
    sooner = revision_of(outcome, "first") if outcome.remainder.cut != "nothing" else None
    return sooner.numbered(first.document["revision"]) if sooner else first


def _solve(remainder: Remainder) -> Outcome:
    """In the markets' own steps and products, unless those alone stand in the way of a block."""
    if remainder.problem is None:
        return Outcome(remainder, None)
    outcome = _solve_as(remainder, remainder.problem)
    if remainder.situation.is_whole_day or not outcome.misses_block.any():
        return outcome
    with suppress(PlanError):
        freer = _solve_as(remainder, _free_at_edges(outcome))
        gain_mwh = outcome.block_shortfall_mwh - freer.block_shortfall_mwh
        return freer if gain_mwh > energy_tolerance_mwh(outcome.problem) else outcome
    return outcome


def _free_at_edges(missing: Outcome) -> Problem:
    """The rest of the day, with the home position free to change where a block needs it to.

    That is where a limit changes, and where a shortfall that cannot be avoided begins and ends.
    """
    situation = missing.remainder.situation
    day, fine = situation.whole_day, situation.in_quarters.steps
    of_battery = [field.name for field in fields(fine) if field.name.startswith(_OF_BATTERY)]
    limits = np.array([getattr(fine, name) for name in of_battery if not name.startswith("soc_")])
    quarters, is_short = missing.problem.steps, missing.unavoidable_mwh > 0
    was_short = np.append(missing.misses_block[0], is_short[:-1])
    edges_s = np.concatenate(
        [
            fine.start_s[1:][np.diff(limits).any(axis=0)],
            quarters.start_s[is_short & ~was_short],
            quarters.end_s[was_short & ~is_short],
        ]
    )
    edges_s = np.unique(edges_s[edges_s % SLOT_S == 0])
    split = split_at(day, edges_s)
    # Between edges a step has one set of limits, and the band of its last quarter-hour.
    last = index_at(fine.start_s, split.steps.end_s - 1)
    rest = missing.remainder.rest_of(
        split.with_steps(
            clock_s=fine.clock_s[index_at(fine.start_s, split.steps.start_s)],
            **{name: getattr(fine, name)[last] for name in of_battery},
        )
    )
    if situation.delivers:
        return rest
    minutes = round(day.hours.max() * 60)
    home, *others = (
        replace(market, product_minutes=max(market.product_minutes or 0, minutes))
        for market in rest.markets
    )
    return replace(rest, markets=(replace(home, free_at_s=tuple(edges_s.tolist())), *others))


def _solve_as(remainder: Remainder, problem: Problem) -> Outcome:
    situation, soc_mwh = remainder.situation, remainder.start_soc_mwh
    config, options = situation.config, situation.options
    if commitment := situation.delivers:
        cut_mwh = curtailed_mwh(build_problem(config, situation.priced), commitment.positions)
        schedule = commitment.deliver(problem, soc_mwh, options)
        return Outcome(remainder, schedule, tuple(curtailment_notices(cut_mwh)))
    if situation.hold_because or not config.planning.lookahead_hours:
        return Outcome(remainder, plan_days(problem, soc_mwh, options))
    known = merged(known_in(situation.inputs), situation.history)
    schedule, notices = plan_looking_ahead(
        config, known, problem, soc_mwh, options, situation.events
    )
    return Outcome(remainder, schedule, tuple(notices))
