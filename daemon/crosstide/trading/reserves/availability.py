"""How much of each award a schedule can really hold. Only that part is asked for, and paid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crosstide.model.arrays import Floats, Ints
from crosstide.model.events import Event
from crosstide.model.limits import lacking_power_mw
from crosstide.model.reserves import HeldReserve
from crosstide.model.schedule import Schedule


def paid_as_held(schedule: Schedule, events: Sequence[Event]) -> Schedule:
    """Return the schedule with what it cannot hold of each award stated and left unpaid."""
    problem = schedule.problem
    if problem.held_mw is None or not problem.reserves:
        return schedule
    lacking_mw = lacking_power_mw(problem, events, schedule.power_mw)
    lacking = np.vstack(
        [schedule.lacking_energy_mwh, lacking_mw * (lacking_mw > problem.tolerance_mw)]
    )
    names = [each.name for each in problem.reserves]
    share = unavailable_share(names, events, problem.steps.start_s, lacking)
    stated = problem.with_reserves(unavailable_mw=share * problem.held_mw)
    unpaid_eur = (problem.reserve_revenue_eur - stated.reserve_revenue_eur).sum(axis=0)
    dispatch = replace(schedule.dispatch, revenue_eur=schedule.dispatch.revenue_eur - unpaid_eur)
    return replace(schedule, problem=stated, dispatch=dispatch)


def unavailable_share(
    reserves: Sequence[str], events: Sequence[Event], start_s: Ints, lacking: Floats
) -> Floats:
    """Return the (r, n) share of each reserve's award that cannot be held in each step.

    `lacking` has the (4, n) blocked floor, headroom, charging power and discharging power that is
    not there. Unpaid blocks are served first, and the reserves share what is left in proportion.
    """
    needed = np.zeros((len(reserves), *lacking.shape))
    for award in events:
        if isinstance(award, HeldReserve) and award.reserve in reserves:
            amounts = award.blocked.amounts[:, None] * award.covers(start_s)
            needed[reserves.index(award.reserve)] += amounts
    total = needed.sum(axis=0)
    share = np.divide(lacking, total, np.zeros_like(total), where=total > 0).clip(max=1)
    worst: Floats = (share * (needed > 0)).max(axis=1)
    return worst
