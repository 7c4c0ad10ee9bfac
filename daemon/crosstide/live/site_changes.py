"""Whether new values of the site's load, generation or limits may end the running step."""

from collections.abc import Mapping

import numpy as np

from crosstide.inputs.required import role_of
from crosstide.inputs.series import Input
from crosstide.live.state import DayState
from crosstide.model.arrays import Floats, index_at
from crosstide.model.calendar import SLOT_S
from crosstide.model.problem import Problem


def site_needs_new_setpoint(state: DayState) -> bool:
    """Return whether new values of the site may call for another setpoint before the next step.

    They may if the plan would pass a limit or miss what tomorrow needs, or if what forced the
    running step may have gone.
    """
    if passes_site_limit(state):
        return True
    if state.current is None or not (_has_new_site_values(state) or _has_new_end_band(state)):
        return False
    steps = state.current.document.steps
    running = steps.ended_by(state.now_s)
    is_forced = np.nan_to_num(steps.deviation_mw[running]) or steps.shortfall_mwh[running]
    is_unfit = _more_beyond_mw(state, state.span_s[1]).max() > state.whole_day.tolerance_mw
    return bool(is_forced or is_unfit or _misses_end_band(state) or is_released_by_site(state))


def passes_site_limit(state: DayState) -> bool:
    """Return whether the running step would pass a limit of the connection by more than it states.

    The limits are net of blocked power. The battery's power may fit a new limit or a new load while
    the planned generation does not. It is False with no plan or no site.
    """
    if state.current is None:
        return False
    steps = state.current.document.steps
    until_s = int(steps.end_s[steps.ended_by(state.now_s)])
    return bool(_more_beyond_mw(state, until_s).max() > state.whole_day.tolerance_mw)


def is_released_by_site(state: DayState) -> bool:
    """Return whether new site values leave the running step relieving the connection needlessly.

    The step must have been planned at the connection's limit, with more power than that limit now
    needs.
    """
    if state.current is None or not _has_new_site_values(state):
        return False
    plan, now = state.current.document, _in_quarters(state, state.now_s + 1)
    steps, limits, at = plan.steps, plan.envelopes, plan.steps.ended_by(state.now_s)
    site, slack_mw = now.steps.unpriced_site or now.site, now.tolerance_mw
    if site is None:
        return False
    # Discharging relieves the import limit, and charging the export limit.
    side, sign = (0, 1) if steps.power_mw[at] > 0 else (1, -1)
    limit_mw = np.array([limits.site_import_limit_mw, limits.site_export_limit_mw])[side, at]
    was_at_limit = site.held_mw[side, 0] - sign * steps.site_mw[at] >= limit_mw - slack_mw
    needed_mw = max(site.held_mw[side, 0] - site.room_mw[side, 0], 0)
    return bool(was_at_limit and abs(steps.power_mw[at]) > needed_mw + slack_mw)


def _has_new_site_values(state: DayState) -> bool:
    """Return whether a load, generation or limit is new from this quarter-hour's start on."""
    assert state.current is not None
    from_s = state.now_s - state.now_s % SLOT_S
    return _differ(state.inputs.by_name, state.current.made_from.inputs, from_s)


def _has_new_end_band(state: DayState) -> bool:
    """Return whether new values for tomorrow have changed the charge that the day must end with."""
    assert state.current is not None
    if not _differ(state.inputs.following, state.current.made_from.following, state.span_s[1]):
        return False
    stated, wanted = state.current.document.envelopes, state.whole_day.steps
    changes_mwh = (
        stated.soc_floor_mwh[-1] - wanted.soc_floor_mwh[-1],
        stated.soc_ceiling_mwh[-1] - wanted.soc_ceiling_mwh[-1],
    )
    return bool(np.abs(changes_mwh).max() > state.whole_day.tolerance_mwh)


def _differ(new: Mapping[str, Input], old: Mapping[str, Input], from_s: int) -> bool:
    """Return whether any load, generation or limit that both have differs from this instant on."""
    for name in new.keys() & old.keys():
        if role_of(name).is_site_power:
            end_s = new[name].series.end_s
            values = (each[name].series.window(from_s, end_s).values for each in (new, old))
            if not np.array_equal(next(values), next(values), equal_nan=True):
                return True
    return False


def _misses_end_band(state: DayState) -> bool:
    """Return whether the plan would end further outside its band at midnight than it states."""
    assert state.current is not None
    steps, day = state.current.document.steps, state.whole_day
    outside_mwh = day.outside_band_mwh(np.full(day.hours.size, steps.soc_mwh[-1]))[-1]
    return bool(outside_mwh > steps.shortfall_mwh[-1] + day.tolerance_mwh)


def _more_beyond_mw(state: DayState, until_s: int) -> Floats:
    """Return how much further than it states the plan would pass the connection's limits.

    The limits are net of blocked power. There is a value for each step from now until `until_s`,
    which is negative where there is room. With no plan or no site there is a single zero.
    """
    if state.current is None or state.whole_day.site is None:
        return np.zeros(1)
    rest, plan = _in_quarters(state, until_s), state.current.document
    site, steps = rest.steps.unpriced_site or rest.site, plan.steps
    assert site is not None
    at = index_at(steps.start_s, np.maximum(rest.steps.start_s, state.now_s))
    # A step that was planned with no site holds back no generation.
    used_mw = np.fmin(steps.site_generation_mw[at], site.generation_mw).clip(min=site.must_run_mw)
    flow_mw = steps.power_mw[at] + used_mw - site.demand_mw
    beyond_mw = (np.array([-flow_mw, flow_mw]) - site.free_limits_mw).max(axis=0)
    stated_mw = plan.envelopes.blocked_unavailable_mw[at] * rest.battery.charge_limit_scale
    stated_mw += np.nan_to_num(steps.site_excess_mw[at])
    more_mw: Floats = beyond_mw - stated_mw
    return more_mw


def _in_quarters(state: DayState, until_s: int) -> Problem:
    """Return the day from now to this instant, in quarter-hours if a site has blocked power."""
    day = state.whole_day
    if day.site is not None and day.site.blocked_mw is not None:  # a block may begin within a step
        fine = state.in_quarters.steps
        day = day.split_at(fine.start_s).with_steps(
            blocked_charge_mw=fine.blocked_charge_mw, blocked_discharge_mw=fine.blocked_discharge_mw
        )
    return day.between(state.now_s, until_s)
