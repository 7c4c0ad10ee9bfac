"""Writing a revision's plan: the steps that are kept, the new ones, and the warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from crosstide.documents.plan import (
    AgainstBids,
    Head,
    Plan,
    Reason,
    WhatWasSold,
    declared_events,
    ratings_of,
    reserve_at_risk_mw,
    risk_notices,
    shortfall_notices,
)
from crosstide.documents.steps import EnvelopeTable, StepTable
from crosstide.documents.table import all_rounded, rounded
from crosstide.inputs.report import credits_of, input_notices, reading_notices
from crosstide.live.rest_of_day import RestOfDay
from crosstide.live.state import DayState
from crosstide.model.calendar import HOUR_S, iso_utc
from crosstide.model.notices import Code, Notice
from crosstide.model.positions import Positions, solver_of
from crosstide.model.reserves import sides_of
from crosstide.model.schedule import Schedule
from crosstide.planning.build import fallback_notice
from crosstide.trading.groups.clearing import award_notices
from crosstide.trading.reserves.availability import paid_as_held
from crosstide.trading.reserves.awards import assumption_notices
from crosstide.trading.settlement import deviation_mwh, deviation_notices

_NO_BIDS = Notice(
    code="no_bids",
    message="no bid sheet was made before the gate closed, so there are no positions to deliver",
)
_NO_OFFER = Notice(
    code="no_offer", message="no reserves were offered before their gate closed, so none are held"
)
_RESTORED = Notice(
    code="restored",
    message="the store was restored from a backup. Outages and blocks that published documents "
    "list were taken back; declare again any other that was reported since the backup, and "
    "declare an outage for any time since then in which the battery rested",
)
# These warnings are about steps that have passed, so every later revision repeats them.
_LASTING: tuple[Code, ...] = ("not_running", "no_setpoint", "held", "over_capacity")
# These warnings follow from the steps alone.
_OF_STEPS: tuple[Code, ...] = ("shortfall", "power_shortfall", "site_limit", "reserve_at_risk")


def draft(
    rest_of_day: RestOfDay, schedule: Schedule, reason: Reason, notices: Sequence[Notice]
) -> Plan:
    """Return the day's next plan: the steps that are kept, followed by those of this schedule."""
    state, start = rest_of_day.state, rest_of_day.day_start
    config, current = state.config, state.current.document if state.current else None
    steps = _steps(rest_of_day, paid_as_held(schedule, state.limiting_events))
    envelopes = EnvelopeTable.under(schedule, state.open_events)
    if kept := rest_of_day.elapsed:
        steps = kept.steps.followed_by(steps)
        envelopes = kept.plan.envelopes.take(slice(len(kept.steps))).followed_by(envelopes)
    warnings = [*_notices(rest_of_day, schedule), *notices, *shortfall_notices(steps, envelopes)]
    ratings = ratings_of(config.battery)
    warnings += [*_reserve_notices(state), *_submission_notices(state)]
    at_risk_mw = reserve_at_risk_mw(steps, envelopes, ratings, start[0], sides_of(state.events))
    warnings += risk_notices(steps, at_risk_mw)
    steps, bids = _against_bids(state, steps) if state.bidding.is_on else (steps, None)
    if bids:
        warnings += [] if state.bidding.commitment else [_NO_BIDS]
        warnings += award_notices(state.bidding.group_awards)
        warnings += deviation_notices(bids["deviation_mwh"])
    created_s = state.now_s - state.lead_s
    return Plan(
        **vars(Head.following(current, config, state.day, created_s, state.status, reason, start)),
        **vars(steps.totals(config.battery, start[0])),
        battery=ratings,
        solver=solver_of(schedule.dispatch),
        warnings=warnings,
        inputs=state.provenance,
        credits=credits_of(state.inputs),
        steps=steps,
        envelopes=envelopes,
        events=declared_events(state.events),
        bids=bids,
        reserve_awards=state.offering.awards or None,
        no_setpoint=kept.plan.no_setpoint if kept else None,
        sold=state.sold,
    )


def restated(state: DayState, plan: Plan) -> Plan:
    """Return this edited copy of the current plan as its next revision, without solving anything.

    Its reason is always "event". If its table of steps was replaced, its totals, deviation, events
    and the warnings about its steps are worked out again.
    """
    assert state.current is not None
    plan = replace(
        plan,
        revision=plan.revision + 1,
        reason="event",
        created_at=iso_utc(state.now_s),
        solver=plan.solver | {"solve_s": 0.0},
    )
    if plan.steps is state.current.document.steps:
        return plan
    steps, bids = _against_bids(state, plan.steps) if plan.bids else (plan.steps, None)
    warnings = [each for each in plan.warnings if each["code"] not in (*_OF_STEPS, "deviation")]
    warnings += shortfall_notices(steps, plan.envelopes)
    warnings += risk_notices(steps, plan.reserve_at_risk_mw(sides_of(state.events)))
    warnings += deviation_notices(bids["deviation_mwh"] if bids else 0.0)
    totals = vars(steps.totals(state.config.battery, plan.start_soc_mwh))
    events = declared_events(state.events)
    return replace(plan, **totals, steps=steps, bids=bids, warnings=warnings, events=events)


def _steps(rest_of_day: RestOfDay, schedule: Schedule) -> StepTable:
    """Return the schedule as published steps, with any jump in the charge as a correction.

    The kept steps are not included, and a fallback's steps have no prices.
    """
    steps, kept = StepTable.of(schedule), rest_of_day.elapsed
    corrections_mwh = np.zeros(len(steps))
    before_mwh = kept.steps.soc_mwh[-1] if kept else rest_of_day.day_start[0]
    corrections_mwh[0] = rounded(schedule.start_soc_mwh - before_mwh)
    steps = replace(steps, soc_correction_mwh=corrections_mwh)
    return steps.unpriced() if rest_of_day.state.fallback_because else steps


def _against_bids(state: DayState, steps: StepTable) -> tuple[StepTable, AgainstBids]:
    """Return the steps with their deviation from the binding bids, and the plan's `bids` entry.

    With no binding bids, all power counts as deviation. On a day with exclusive groups or reports,
    ended steps keep the deviation that they stated, so only the day's total shows a late result.
    """
    commitment = state.bidding.commitment
    committed = commitment.positions if commitment else Positions(steps.start_s, {})
    off_mwh, net_mwh = deviation_mwh(state.config.battery, steps.positions, steps.end_s, committed)
    net_mw = all_rounded(net_mwh * HOUR_S / (steps.end_s - steps.start_s))
    if state.bidding.group_awards or (
        state.bidding.standing and state.bidding.standing.reports.number
    ):
        # A result may come late. Ended steps stay as published, so only the total shows it.
        is_past = (steps.end_s <= state.now_s) & ~np.isnan(steps.deviation_mw)
        net_mw = np.where(is_past, steps.deviation_mw, net_mw)
    bids = AgainstBids(
        revision=(commitment.revision or None) if commitment else None, deviation_mwh=off_mwh
    )
    if state.bidding.group_awards:
        bids["groups"] = [*state.bidding.group_awards]
    return replace(steps, deviation_mw=net_mw), bids


def _notices(rest_of_day: RestOfDay, schedule: Schedule) -> Iterator[Notice]:
    """Yield the warnings about a fallback, earlier steps, the charge, the solver and the inputs."""
    state = rest_of_day.state
    if state.fallback_because:
        yield fallback_notice(state.fallback_because)
    yield from _notices_of_the_past(rest_of_day)
    if rest_of_day.start_soc_mwh < rest_of_day.carried_soc_mwh:
        message = (
            f"the charge of {rest_of_day.carried_soc_mwh:.4g} MWh is above battery.capacity_mwh, "
            "so the battery is taken to be full; report a measured charge"
        )
        yield Notice(code="over_capacity", message=message)
    if state.options.is_unproven(schedule.dispatch.gap).any():
        gap = schedule.dispatch.gap[0]
        message = f"the solver met its time limit; a better plan may earn up to {gap:.2%} more"
        yield Notice(code="time_limit", message=message)
    if not (state.idle_until_s and state.is_over):  # nothing was fetched for a missed day
        yield from input_notices(state.priced_inputs)
        yield from reading_notices(state.priced_inputs)


def _reserve_notices(state: DayState) -> Iterator[Notice]:
    """Yield a warning if an award is only assumed, or if the gate closed with no offer."""
    yield from assumption_notices(state.offering.awards)
    has_chance = state.offering.is_open or state.preview.chooses_reserves
    if state.config.reserves and not (state.offering.awards or has_chance):
        yield _NO_OFFER


def _submission_notices(state: DayState) -> Iterator[Notice]:
    """Yield a warning for the markets and reserves whose orders were not submitted or confirmed."""
    sold = state.sold or WhatWasSold()
    both = [*sold.get("markets", {}).items(), *sold.get("reserves", {}).items()]
    for origin, cause in (
        ("submitted", "nothing was submitted for {}"),
        ("unconfirmed", "nobody confirmed a submission for {}"),
    ):
        if names := [name for name, each in both if each == {"revision": None, "origin": origin}]:
            message = cause.format(", ".join(names)) + ", so the plan delivers no orders there"
            yield Notice(code="not_submitted", message=message)


def _notices_of_the_past(rest_of_day: RestOfDay) -> Iterator[Notice]:
    """Yield the warnings about idle time, a restore, and the steps that are kept."""
    state = rest_of_day.state
    if state.idle_until_s:
        until = iso_utc(state.idle_until_s)
        message = f"there was no plan until {until}, so the battery is taken to have stood idle"
        yield Notice(code="not_running", message=message)
    if state.current and state.current.made_from.is_restored:
        yield _RESTORED
    if rest_of_day.elapsed:
        plan = rest_of_day.elapsed.plan
        yield from (notice for notice in plan.warnings if notice["code"] in _LASTING)
        if plan.status == "fallback" and not state.fallback_because:
            message = f"a fallback plan held the charge until {iso_utc(rest_of_day.elapsed.end_s)}"
            yield Notice(code="held", message=message)
