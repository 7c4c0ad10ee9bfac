"""Revising a plan for time in which no setpoint was published.

The daemon cannot tell what the battery did then: a controller that follows the setpoint rests, and
one that follows the plan carries on. So the plan only warns, until an operator declares an outage.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from crosstide.documents.plan import Plan
from crosstide.documents.revision import PlanRevision, Revision
from crosstide.documents.steps import EnvelopeTable, StepTable
from crosstide.documents.table import all_rounded
from crosstide.live.draft import restated
from crosstide.live.state import DayState
from crosstide.model.arrays import Bools, Floats, index_at
from crosstide.model.calendar import iso_utc
from crosstide.model.notices import Notice

# The first instant, and the one after the last.
Span = tuple[int, int]


def hours_within(steps: StepTable, spans_s: Sequence[Span]) -> Floats:
    """How many hours of each step lie within these spans, which do not overlap."""
    inside_s = np.zeros(len(steps))
    for start_s, end_s in spans_s:
        inside_s += np.clip(end_s, steps.start_s, steps.end_s)
        inside_s -= np.clip(start_s, steps.start_s, steps.end_s)
    return inside_s / (steps.end_s - steps.start_s) * steps.hours


def with_downtime(state: DayState, downtime_s: Sequence[Span]) -> PlanRevision | None:
    """The current plan with a warning of this downtime; None if it has that warning already."""
    assert state.current is not None
    plan = state.current.document
    stated = [each for each in plan.warnings if each["code"] == "no_setpoint"]
    if stated == [*_notices(plan.steps, downtime_s)]:
        return None
    return _revision(state, plan, downtime_s)


def rested(
    state: DayState, span_s: Span, start_soc_mwh: float | None, downtime_s: Sequence[Span]
) -> PlanRevision:
    """The current plan with the battery at rest, and holding no reserve, in this past span.

    `start_soc_mwh` is given where the day before ended at rest. The step after the span gets a
    correction of its charge, so that it and the later steps stay as they were published.
    """
    assert state.current is not None
    plan = state.current.document
    steps = plan.steps.split_at(np.array(span_s), plan.start_soc_mwh)
    envelopes = plan.envelopes.take(index_at(plan.steps.start_s, steps.start_s))
    is_resting = (steps.start_s >= span_s[0]) & (steps.end_s <= span_s[1])
    start_mwh = plan.start_soc_mwh if start_soc_mwh is None else start_soc_mwh
    soc_mwh, corrections_mwh = _charges_mwh(state, steps, is_resting, start_mwh)
    steps = _at_rest(steps, is_resting, state.config.home)
    plan = replace(
        plan,
        start_soc_mwh=start_mwh,
        steps=replace(steps, soc_mwh=soc_mwh, soc_correction_mwh=corrections_mwh),
        envelopes=_out_of_service(replace(envelopes, start_s=steps.start_s), is_resting),
    )
    return _revision(state, plan, downtime_s)


def _revision(state: DayState, plan: Plan, downtime_s: Sequence[Span]) -> PlanRevision:
    assert state.current is not None
    others = [each for each in plan.warnings if each["code"] != "no_setpoint"]
    plan = replace(plan, warnings=[*_notices(plan.steps, downtime_s), *others])
    return Revision(restated(state, plan), state.current.made_from)


def _notices(steps: StepTable, downtime_s: Sequence[Span]) -> Iterator[Notice]:
    hours = hours_within(steps, downtime_s)
    if not hours.any():
        return
    edges_s = np.clip(downtime_s, steps.start_s[0], steps.end_s[-1])
    first_s, last_s = (pick(edges_s[edges_s[:, 0] < edges_s[:, 1]]) for pick in (np.min, np.max))
    message = (
        f"no setpoint was published for {hours.sum():.3g} h between {iso_utc(first_s)} and "
        f"{iso_utc(last_s)}. "
    )
    is_active = (steps.power_mw != 0) | np.nan_to_num(steps.reserve_held_mw).any(axis=0)
    if hours[is_active].any():
        counted_eur = (steps.revenue_eur * hours / steps.hours).sum()
        message += (
            f"The plan takes the battery to have carried on, and counts {counted_eur:z,.2f} EUR "
            "for that time; if it rested, declare an outage for that span"
        )
    else:
        message += "The plan has the battery at rest for that time"
    yield Notice(code="no_setpoint", message=message)


def _charges_mwh(
    state: DayState, steps: StepTable, is_resting: Bools, start_soc_mwh: float
) -> tuple[Floats, Floats]:
    """The charge at the end of each step, and the correction at its start."""
    assert state.current is not None
    starts_mwh = steps.starts_mwh(state.current.document.start_soc_mwh)
    kept, soc_mwh = state.config.battery.kept_share(steps.hours), steps.soc_mwh.copy()
    for step in np.flatnonzero(is_resting).tolist():
        # The first step at rest keeps the start that it had, unless it follows a day at rest.
        if step == 0:
            starts_mwh[0] = start_soc_mwh + steps.corrections_mwh[0]
        elif is_resting[step - 1]:
            starts_mwh[step] = soc_mwh[step - 1]
        soc_mwh[step] = starts_mwh[step] * kept[step]
    soc_mwh = all_rounded(soc_mwh)
    return soc_mwh, all_rounded(starts_mwh - np.append(start_soc_mwh, soc_mwh[:-1]))


def _at_rest(steps: StepTable, is_resting: Bools, home: str) -> StepTable:
    """No power, no reserve and no money but the auxiliaries'. The site's flows are not known."""
    cost_eur = np.nan_to_num(steps.auxiliary_eur)
    is_home = np.array([[name == home] for name in steps.markets])
    zeroed = "power_mw market_mw reserve_revenue_eur wear_cost_eur rent_eur levy_eur fee_eur"
    unknown = "deviation_mw site_mw site_generation_mw site_curtailed_mw"
    values = {
        **{name: 0 * getattr(steps, name) + 0.0 for name in zeroed.split()},
        **dict.fromkeys(unknown.split(), np.nan),
        "revenue_eur": 0.0 - cost_eur,
        "market_revenue_eur": 0 * steps.market_revenue_eur - cost_eur * is_home + 0.0,
        "reserve_unavailable_mw": np.where(steps.reserve_mw > 0, steps.reserve_mw, np.nan),
    }
    return steps.with_values(is_resting, values)


def _out_of_service(envelopes: EnvelopeTable, is_resting: Bools) -> EnvelopeTable:
    limits = "charge_limit_mw discharge_limit_mw buy_limit_mw sell_limit_mw"
    values = {name: 0 * getattr(envelopes, name) for name in limits.split()}
    blocked_mw = np.maximum(envelopes.blocked_charge_mw, envelopes.blocked_discharge_mw)
    return envelopes.with_values(is_resting, values | {"blocked_unavailable_mw": blocked_mw})
