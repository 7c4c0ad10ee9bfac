"""What a revision is made from, and whether any of that has changed since the last one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crosstide.documents.plan import Plan, Reason, StartOrigin
from crosstide.documents.revision import PlanMadeFrom
from crosstide.live.charge import same_charge
from crosstide.live.rest_of_day import RestOfDay
from crosstide.live.state import DayState, series_fingerprints
from crosstide.model.events import Event
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.problem import Problem
from crosstide.planning.build import fallback_notice
from crosstide.planning.fingerprints import counted_arrays, fingerprint

# The reasons that come from the battery's own state, and not from the markets.
OWN_REASONS: tuple[Reason, ...] = ("measurement", "event", "settings", "previous_day")


def reason_for(
    charge_from: StartOrigin | None, settings: bool, steps: bool, events: bool
) -> Reason | None:
    """For a plan or a sheet, from what is new. An event counts only if it has changed a step."""
    if charge_from:
        return "measurement" if charge_from in ("measured", "given") else "previous_day"
    if settings:
        return "settings"
    return ("event" if events else "inputs") if steps else None


def reason_to_revise(rest_of_day: RestOfDay) -> Reason | None:
    """None where the current revision is still the best."""
    state, elapsed = rest_of_day.state, rest_of_day.elapsed
    if rest_of_day.problem is None:
        return None
    if state.current is None:
        return "first"
    plan, is_cut = state.current.document, elapsed is not None and elapsed.is_cut
    origin: StartOrigin = "measured" if elapsed else rest_of_day.day_start[1]
    reason = reason_for(
        origin if has_new_charge(rest_of_day) else None,
        state.has_new_settings,
        is_cut
        or has_new_steps(state, int(rest_of_day.problem.steps.start_s[0]))
        or not state.site_ahead.items() <= state.current.made_from.steps.items(),
        has_new_limits(state),
    )
    if reason not in OWN_REASONS and state.is_stopgap:
        return plan.reason
    if reason == "inputs" and is_cut and state.new_measurement:
        return "measurement"
    return reason or (None if _is_as_stated(state, plan) else "inputs")


def has_new_charge(rest_of_day: RestOfDay) -> bool:
    planned_mwh, battery = rest_of_day.planned_soc_mwh, rest_of_day.state.config.battery
    return planned_mwh is not None and not same_charge(
        battery, planned_mwh, rest_of_day.carried_soc_mwh
    )


def has_new_steps(state: DayState, from_s: int) -> bool:
    """Whether a price or a limit has changed in any step that ends after this instant.

    Another accepted block bears on every step, since the charge carries it to midnight.
    """
    if [each["block"] for each in state.awards] != [each["block"] for each in state.stated_awards]:
        return True
    stored = state.current.made_from.steps if state.current else {}
    rest = state.whole_day.between(from_s, state.span_s[1])
    return not _step_fingerprints(rest, state.open_events).items() <= stored.items()


def has_new_limits(state: DayState) -> bool:
    """Whether events have changed a step that is yet to end.

    Asked on the plan's own inputs. An event of another day revises nothing, and so still looks
    new when the next prices come; those must not pass for its doing.
    """
    if state.current is None or not state.has_new_events:
        return False
    stored = state.current.made_from.inputs
    same = {name: stored[name] for name in state.inputs.by_name if name in stored}
    from_s = state.now_s if state.has_begun else state.span_s[0]
    return has_new_steps(replace(state, inputs=state.inputs.with_inputs(same)), from_s)


def made_from(state: DayState, plan: Plan) -> PlanMadeFrom:
    before = None if state.has_fetched else state.current
    # The idle time before a first plan is no limit that later reviews will see.
    day = (replace(state, is_whole_day=True) if state.idle_until_s else state).whole_day
    return PlanMadeFrom(
        settings=state.settings_fingerprint,
        series=before.made_from.series if before else series_fingerprints(state.config),
        inputs=state.inputs.by_name,
        following=state.inputs.following,
        events=state.events_fingerprint,
        steps=_step_fingerprints(day, state.open_events) | state.site_ahead,
        measurement_id=state.measurement.id if state.measurement else 0,
        forced=_forced_spans_s(state, plan),
    )


def _is_as_stated(state: DayState, plan: Plan) -> bool:
    """Whether the plan gives the right status, sources, awards and cause of a fallback."""
    if state.fallback_because and fallback_notice(state.fallback_because) not in plan.warnings:
        return False
    stated, actual = (
        {name: (each["source"], each["state"]) for name, each in inputs.items()}
        for inputs in (plan.inputs, state.provenance)
    )
    has_awards = [*state.awards] == [*state.stated_awards]
    has_awards &= [*state.reserve_awards] == [*(plan.reserve_awards or ())]
    return stated == actual and plan.status == state.status and has_awards


def _step_fingerprints(problem: Problem, events: Sequence[Event]) -> dict[str, str]:
    """By each step's end, which stays the same when the step is cut short at its start."""
    arrays = counted_arrays(problem)
    rows = np.vstack([array for name, array in arrays.items() if not name.endswith("_s")])
    table = np.nan_to_num(rows, nan=np.inf) + 0.0  # one spelling for unknown, and one for zero
    ends_s = problem.steps.end_s.tolist()
    # Where all the power is blocked, an outage changes no limit, and must be stated all the same.
    lacking_mw = blocked_unavailable_mw(problem, events).tolist()
    return {
        str(end_s): fingerprint(row.tobytes(), *([power_mw] if power_mw else []))
        for end_s, row, power_mw in zip(ends_s, table.T, lacking_mw, strict=True)
    }


def _forced_spans_s(state: DayState, plan: Plan) -> list[list[int]]:
    """The steps still to end that the battery's own state has changed, now or before."""
    if state.current is None:
        return []
    steps, is_forced = plan.steps, np.zeros(len(plan.steps), bool)
    for first_s, last_s in state.current.made_from.forced:
        is_forced |= (steps.start_s < last_s) & (steps.end_s > first_s)
    if plan.reason in OWN_REASONS:
        old_mw = state.current.document.steps.positions.at(steps.start_s, steps.markets)
        is_forced |= ~np.isclose(np.nan_to_num(steps.market_mw), old_mw, atol=1e-6).all(axis=0)
    spans_s = np.column_stack([steps.start_s, steps.end_s])
    forced: list[list[int]] = spans_s[is_forced & (steps.end_s > state.now_s)].tolist()
    return forced
