"""How much of each award a schedule can really hold. Only that part is asked for, and paid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.model.calendar import SLOT_S
from crosstide.model.events import Event
from crosstide.model.limits import lacking_power_mw
from crosstide.model.reserves import HeldReserve
from crosstide.model.schedule import Schedule


def paid_as_held(schedule: Schedule, events: Sequence[Event]) -> Schedule:
    """The schedule, with the part of each award that it cannot hold stated and left unpaid."""
    problem = schedule.problem
    if not problem.reserves:
        return schedule
    stated = problem.with_reserves(unavailable_mw=_unavailable_mw(schedule, events))
    unpaid_eur = (problem.reserve_revenue_eur - stated.reserve_revenue_eur).sum(axis=0)
    dispatch = replace(schedule.dispatch, revenue_eur=schedule.dispatch.revenue_eur - unpaid_eur)
    return replace(schedule, problem=stated, dispatch=dispatch)


def _unavailable_mw(schedule: Schedule, events: Sequence[Event]) -> Floats:
    """(r, n) The part of each award that lacks power or energy at some time in the step.

    Unpaid blocks are served first, and the reserves share what is left in proportion.
    """
    problem = schedule.problem
    names = [each.name for each in problem.reserves]
    # (r, 4, n) The floor, headroom, charging power and discharging power that each reserve needs.
    needed = np.zeros((len(names), 4, problem.hours.size))
    start_s = problem.steps.start_s
    for award in events:
        if isinstance(award, HeldReserve) and award.reserve in names:
            is_inside = award.touches(start_s - start_s % SLOT_S)
            needed[names.index(award.reserve)] += award.blocked.amounts[:, None] * is_inside
    lacking_mw = lacking_power_mw(problem, events, schedule.power_mw)
    lacking = np.vstack(
        [schedule.lacking_energy_mwh, lacking_mw * (lacking_mw > problem.tolerance_mw)]
    )
    total = needed.sum(axis=0)
    share = np.divide(lacking, total, np.zeros_like(total), where=total > 0).clip(max=1)
    unavailable_mw: Floats = (share * (needed > 0)).max(axis=1) * problem.held_mw
    return unavailable_mw
