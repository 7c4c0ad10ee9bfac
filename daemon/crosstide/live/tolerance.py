"""When a reported charge counts although it is within `daemon.soc_tolerance_mwh` of the plan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crosstide.config.root import Config
from crosstide.documents.plan import Plan
from crosstide.live.charge import Measurement, carried_path_mwh
from crosstide.live.state import DayState
from crosstide.model.arrays import index_at
from crosstide.model.problem import RELATIVE_TOLERANCE

# A noisy meter may report every few seconds, while the plan rests on a floor. So a shortfall
# below this share of the tolerance waits until this long after the last charge that was taken.
SMALL_SHARE, SMALL_WAIT_S = 0.5, 300


def with_running_blocks(plan: Plan, state: DayState) -> Plan:
    """Return the plan with the rest of its running step in quarters, under the present blocks.

    A block that the running step can meet does not end it, so its envelope may lack the block.
    """
    until_s = int(plan.steps.end_s[plan.steps.ended_by(state.now_s)])
    running = state.in_quarters.between(state.now_s, until_s).steps
    steps = plan.steps.split_at(running.start_s, plan.start_soc_mwh)
    envelopes = plan.envelopes.take(index_at(plan.steps.start_s, steps.start_s))
    is_running = np.isin(steps.start_s, running.start_s)
    floor_mwh, headroom_mwh = (
        envelopes.blocked_floor_mwh.copy(),
        envelopes.blocked_headroom_mwh.copy(),
    )
    floor_mwh[is_running] = running.blocked_floor_mwh
    headroom_mwh[is_running] = running.blocked_headroom_mwh
    envelopes = replace(
        envelopes,
        start_s=steps.start_s,
        blocked_floor_mwh=floor_mwh,
        blocked_headroom_mwh=headroom_mwh,
    )
    return replace(plan, steps=steps, envelopes=envelopes)


def endangers_block(
    config: Config, report: Measurement, plans: Sequence[Plan], last_taken_s: float, now_s: int
) -> bool:
    """Return whether the reported charge leaves a block or an award shorter than the plans state.

    Only blocked energy counts, in steps that have not ended, and the plans are those of consecutive
    days from the day of the report on. A small shortfall is ignored for `SMALL_WAIT_S` after
    `last_taken_s`, the time of the last measurement that plans used.
    """
    allowed_mwh = RELATIVE_TOLERANCE * config.battery.capacity_mwh
    if 0 <= now_s - last_taken_s < SMALL_WAIT_S:
        allowed_mwh = max(allowed_mwh, SMALL_SHARE * config.daemon.soc_tolerance_mwh)
    path_mwh = carried_path_mwh(config.battery, report, *(plan.steps for plan in plans))
    for plan in plans:
        steps, limits, battery = plan.steps, plan.envelopes, plan.battery
        ends_mwh = np.array([path_mwh[: len(steps)], path_mwh[1 : len(steps) + 1]])
        path_mwh = path_mwh[len(steps) :]
        free_mwh = (
            ends_mwh.min(0) - battery["min_soc_mwh"],
            battery["capacity_mwh"] - ends_mwh.max(0),
        )
        blocked_mwh = np.array([limits.blocked_floor_mwh, limits.blocked_headroom_mwh])
        lacking_mwh = ((blocked_mwh - free_mwh) * (blocked_mwh > 0)).max(axis=0)
        if (lacking_mwh > steps.shortfall_mwh + allowed_mwh)[steps.end_s > now_s].any():
            return True
    return False
