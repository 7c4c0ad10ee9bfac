"""One day's next revision, if anything that decides it has changed. No I/O and no clock."""

from dataclasses import replace

from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.basis import basis_of, reason_to_revise
from crosstide.planning.building import build_problem
from crosstide.planning.document import Revision
from crosstide.planning.drafting import draft
from crosstide.planning.knowledge import known_in, merged
from crosstide.planning.lookahead import plan_looking_ahead
from crosstide.planning.provenance import Notice
from crosstide.planning.remainder import Remainder
from crosstide.planning.rolling import plan_days
from crosstide.planning.settlement import curtailed_mwh, curtailment_notices
from crosstide.planning.situation import Situation


def revise(remainder: Remainder) -> Revision | None:
    """None where the current revision is still the best."""
    if remainder.problem is None or not (reason := reason_to_revise(remainder)):
        return None
    schedule, notices = _solve(remainder, remainder.problem)
    return Revision(draft(remainder, schedule, reason, notices), basis_of(remainder))


def hold(situation: Situation, because: str) -> Revision | None:
    """The fallback, unless that is the current revision already."""
    return revise(Remainder(replace(situation, hold_because=because)))


def _solve(remainder: Remainder, problem: Problem) -> tuple[Schedule, list[Notice]]:
    situation, soc_mwh = remainder.situation, remainder.start_soc_mwh
    config, options = situation.config, situation.options
    if commitment := remainder.commitment:
        cut_mwh = curtailed_mwh(build_problem(config, remainder.inputs), commitment.positions)
        return commitment.deliver(problem, soc_mwh, options), list(curtailment_notices(cut_mwh))
    if situation.hold_because or not config.planning.lookahead_hours:
        return plan_days(problem, soc_mwh, options), []
    known = merged(known_in(situation.inputs), situation.history)
    return plan_looking_ahead(config, known, problem, soc_mwh, options, situation.events)
