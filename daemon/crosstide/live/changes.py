"""What a revision is made from, and whether any of that has changed since the last one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crosstide.documents.plan import Plan, Reason, StartOrigin, WhatWasSold
from crosstide.documents.revision import PlanMadeFrom
from crosstide.live.charge import same_charge
from crosstide.live.inputs import series_fingerprints
from crosstide.live.rest_of_day import RestOfDay
from crosstide.live.state import DayState, Preview
from crosstide.model.events import Event
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.problem import Problem
from crosstide.planning.build import fallback_notice
from crosstide.planning.fingerprints import counted_arrays, fingerprint

# The reasons for a revision that come from the battery's own state, and not from the markets.
BATTERY_REASONS: tuple[Reason, ...] = ("measurement", "event", "settings", "previous_day")


def reason_for(
    charge_from: StartOrigin | None, settings: bool, steps: bool, events: bool
) -> Reason | None:
    """Return the reason for a new plan or sheet, or None if nothing is new.

    `charge_from` is the origin of a changed starting charge, and the flags say whether the
    settings, any step's prices or limits, and the events have changed. A changed charge comes
    first, and then the settings. Events count only if a step has changed too.
    """
    if charge_from:
        return "measurement" if charge_from in ("measured", "given") else "previous_day"
    if settings:
        return "settings"
    return ("event" if events else "inputs") if steps else None


def reason_to_revise(rest_of_day: RestOfDay) -> Reason | None:
    """Return why the day needs a new revision, or None if it needs none or has no step left.

    A stopgap always needs one, and passes on its own reason unless one of `BATTERY_REASONS`
    applies. A plan whose status, sources or awards are out of date needs one too, even if no step
    has changed.
    """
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
        or not state.lookahead_fingerprints.items() <= state.current.made_from.steps.items(),
        has_new_limits(state),
    )
    if reason not in BATTERY_REASONS and state.is_stopgap:
        return plan.reason
    if reason == "inputs" and is_cut and state.new_measurement:
        return "measurement"
    return reason or (None if _is_as_stated(state, plan) else "inputs")


def has_new_charge(rest_of_day: RestOfDay) -> bool:
    """Return whether the rest of the day starts from another charge than the plan expects."""
    planned_mwh, battery = rest_of_day.planned_soc_mwh, rest_of_day.state.config.battery
    return planned_mwh is not None and not same_charge(
        battery, planned_mwh, rest_of_day.carried_soc_mwh
    )


def has_new_steps(state: DayState, from_s: int) -> bool:
    """Return whether a price or a limit differs from the plan's in a step that ends after `from_s`.

    It is also true if the day has no plan. A change in which orders count, in the reported volumes
    or in an exclusive group's result counts for every step, since it changes the charge until
    midnight.
    """
    if state.current and state.current.made_from.sale != state.sale_fingerprint:
        return True
    if [each["block"] for each in state.bidding.group_awards] != [
        each["block"] for each in state.stated_group_awards
    ]:
        return True
    stored = state.current.made_from.steps if state.current else {}
    rest = state.whole_day.between(from_s, state.span_s[1])
    return not _step_fingerprints(rest, state.open_events).items() <= stored.items()


def has_new_limits(state: DayState) -> bool:
    """Return whether new events or results have changed a step that has not ended yet.

    The steps are compared on the plan's stored inputs, so that a change of price is not blamed on
    an event. A change in what was sold counts too. It is False if the day has no plan.
    """
    if state.current is None or not state.has_new_events:
        return False
    stored = state.current.made_from.inputs
    same = {name: stored[name] for name in state.inputs.by_name if name in stored}
    from_s = state.now_s if state.has_begun else state.span_s[0]
    return has_new_steps(replace(state, inputs=state.inputs.with_inputs(same)), from_s)


def made_from(state: DayState, plan: Plan) -> PlanMadeFrom:
    """Return the record of what this plan is made from, by which later reviews find changes."""
    before = None if state.has_fetched else state.current
    # Later reviews will not see the idle time before a first plan as a limit, so leave it out.
    day = (
        replace(state, preview=Preview(is_whole_day=True)) if state.idle_until_s else state
    ).whole_day
    return PlanMadeFrom(
        settings=state.settings_fingerprint,
        series=before.made_from.series if before else series_fingerprints(state.config),
        inputs=state.inputs.by_name,
        following=state.inputs.following,
        events=state.events_fingerprint,
        steps=_step_fingerprints(day, state.open_events) | state.lookahead_fingerprints,
        measurement_id=state.measurement.id if state.measurement else 0,
        forced=_forced_spans_s(state, plan),
        sale=state.sale_fingerprint,
    )


def _is_as_stated(state: DayState, plan: Plan) -> bool:
    """Return whether the plan's status, sources, awards and cause of a fallback still hold."""
    if state.fallback_because and fallback_notice(state.fallback_because) not in plan.warnings:
        return False
    stated, actual = (
        {name: (each["source"], each["state"]) for name, each in inputs.items()}
        for inputs in (plan.inputs, state.provenance)
    )
    has_awards = [*state.bidding.group_awards] == [*state.stated_group_awards]
    has_awards &= [*state.offering.awards] == [*(plan.reserve_awards or ())]
    is_as_told = _told(plan.sold) == _told(state.sold)
    return stated == actual and plan.status == state.status and has_awards and is_as_told


def _told(sold: WhatWasSold | None) -> list[object]:
    """Return the entries of `sold` that are not assumed: the markets', and then the reserves'.

    A plan of an earlier release lists none, so leaving out the assumed ones lets it compare as
    equal.
    """
    tables = (sold.get("markets", {}), sold.get("reserves", {})) if sold else ({}, {})
    return [
        {n: each for n, each in table.items() if each["origin"] != "assumed"} for table in tables
    ]


def _step_fingerprints(problem: Problem, events: Sequence[Event]) -> dict[str, str]:
    """Return a fingerprint of each step's prices and limits, keyed by the step's end.

    The end stays the same when a step is cut short at its start.
    """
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
    """Return the spans of the steps yet to end whose positions the battery's state has changed.

    That is a change by a report, an event, a reload or the day before, in this revision or an
    earlier one. Such a step may be cut if its cause goes away.
    """
    if state.current is None:
        return []
    steps, is_forced = plan.steps, np.zeros(len(plan.steps), bool)
    for first_s, last_s in state.current.made_from.forced:
        is_forced |= (steps.start_s < last_s) & (steps.end_s > first_s)
    if plan.reason in BATTERY_REASONS:
        old_mw = state.current.document.steps.positions.at(steps.start_s, steps.markets)
        is_forced |= ~np.isclose(np.nan_to_num(steps.market_mw), old_mw, atol=1e-6).all(axis=0)
    spans_s = np.column_stack([steps.start_s, steps.end_s])
    forced: list[list[int]] = spans_s[is_forced & (steps.end_s > state.now_s)].tolist()
    return forced
