"""Revising a plan for time in which no setpoint was published.

The daemon cannot tell what the battery did then: a controller that follows the setpoint rests, and
one that follows the plan carries on. So the plan only warns, until an operator declares an outage.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from crosstide.documents.plan import Plan, TimeSpan, block_shortfall_mwh
from crosstide.documents.revision import PlanRevision, Revision
from crosstide.documents.steps import EnvelopeTable, StepTable
from crosstide.documents.table import all_rounded
from crosstide.live.draft import restated
from crosstide.live.state import DayState
from crosstide.model.arrays import Bools, Floats, index_at
from crosstide.model.calendar import iso_utc
from crosstide.model.notices import Notice
from crosstide.model.problem import RELATIVE_TOLERANCE
from crosstide.trading.reserves.availability import unavailable_share

# The first instant, and the one after the last.
Span = tuple[int, int]


def hours_within(steps: StepTable, spans_s: Sequence[Span]) -> Floats:
    """Return how many hours of each step lie within these spans, which must not overlap."""
    inside_s = np.zeros(len(steps))
    for start_s, end_s in spans_s:
        inside_s += np.clip(end_s, steps.start_s, steps.end_s)
        inside_s -= np.clip(start_s, steps.start_s, steps.end_s)
    return inside_s / (steps.end_s - steps.start_s) * steps.hours


def is_unconfirmed(plan: Plan, downtime_s: Sequence[Span]) -> bool:
    """Return whether the plan has the battery trading or holding a reserve during this downtime."""
    steps = plan.steps
    is_active = (steps.power_mw != 0) | np.nan_to_num(steps.reserve_held_mw).any(axis=0)
    return bool(hours_within(steps, downtime_s)[is_active].any())


def with_downtime(state: DayState, downtime_s: Sequence[Span]) -> PlanRevision | None:
    """Return a revision of the current plan that lists this downtime and warns of it.

    The steps stay as they are, and this downtime replaces any that the plan listed. Returns None if
    the plan lists just this already. The day must have a plan.
    """
    assert state.current is not None
    plan = state.current.document
    if _periods(plan, downtime_s) == plan.no_setpoint:
        return None
    return _revision(state, plan, downtime_s)


def rested(
    state: DayState,
    spans_s: Sequence[Span],
    start_soc_mwh: float | None,
    downtime_s: Sequence[Span],
) -> PlanRevision | None:
    """Return a revision in which the battery rested in these past spans; None if nothing changes.

    The later steps up to now then run from another charge, until a measurement corrects it. They
    are cut back where the battery would have been full or empty. `start_soc_mwh` is the new end of
    the day before, if that has changed.
    """
    assert state.current is not None
    old = state.current.document
    steps = old.steps.split_at(np.append(spans_s, state.now_s), old.start_soc_mwh)
    envelopes = replace(
        old.envelopes.take(index_at(old.steps.start_s, steps.start_s)), start_s=steps.start_s
    )
    plan, is_resting = (
        replace(old, steps=steps, envelopes=envelopes),
        hours_within(steps, spans_s) > 0,
    )
    follows_on = start_soc_mwh is not None and old.start_soc_origin == "previous_plan"
    start_mwh = start_soc_mwh if start_soc_mwh is not None and follows_on else old.start_soc_mwh
    if not is_resting.any() and start_mwh == old.start_soc_mwh:
        return None
    steps, shares = _replayed(state, plan, is_resting, start_mwh)
    is_changed, rent_eur = (shares < 1) | is_resting, _bought_rent_eur(state, steps)
    steps = _scaled(steps, shares, is_changed, rent_eur, state.config.home)
    envelopes = _out_of_service(envelopes, is_resting)
    plan = replace(plan, start_soc_mwh=start_mwh, steps=steps, envelopes=envelopes)
    is_later = np.logical_or.accumulate(is_resting) | (start_mwh != old.start_soc_mwh)
    revision = _revision(state, _with_blocks_judged(state, plan, is_resting, is_later), downtime_s)
    if state.now_s in steps.start_s and state.now_s not in old.steps.start_s:
        # The running step has ended here, so the next review must solve the rest of the day from
        # this second, even if the charge is as expected. It does so for steps with no record.
        return replace(revision, made_from=replace(revision.made_from, steps={}))
    return revision


def _revision(state: DayState, plan: Plan, downtime_s: Sequence[Span]) -> PlanRevision:
    """Return this plan as the day's next revision, with its downtime listed and warned of."""
    assert state.current is not None
    others = [each for each in plan.warnings if each["code"] != "no_setpoint"]
    plan = replace(plan, no_setpoint=_periods(plan, downtime_s))
    plan = replace(plan, warnings=[*_notices(plan, downtime_s), *others])
    return Revision(restated(state, plan), state.current.made_from)


def _periods(plan: Plan, downtime_s: Sequence[Span]) -> list[TimeSpan] | None:
    """Return the parts of this downtime that lie within the plan's day; None if none does."""
    first_s, last_s = plan.steps.start_s[0], plan.steps.end_s[-1]
    within_s = ((max(start_s, first_s), min(end_s, last_s)) for start_s, end_s in downtime_s)
    return [TimeSpan(start=iso_utc(a), end=iso_utc(b)) for a, b in within_s if a < b] or None


def _notices(plan: Plan, downtime_s: Sequence[Span]) -> Iterator[Notice]:
    """Yield the warning `no_setpoint` if the plan lists any downtime.

    If the plan trades or holds a reserve in that time, the warning gives the money that is counted
    for it.
    """
    if not plan.no_setpoint:
        return
    hours = hours_within(plan.steps, downtime_s)
    message = (
        f"no setpoint was published for {hours.sum():.3g} h between "
        f"{plan.no_setpoint[0]['start']} and {plan.no_setpoint[-1]['end']}. "
    )
    if is_unconfirmed(plan, downtime_s):
        counted_eur = (plan.steps.revenue_eur * hours / plan.steps.hours).sum()
        message += (
            f"The plan takes the battery to have carried on, and counts {counted_eur:z,.2f} EUR "
            "for that time; if it rested, declare an outage for that span"
        )
    else:
        message += "The plan has the battery at rest for that time"
    yield Notice(code="no_setpoint", message=message)


def _replayed(
    state: DayState, plan: Plan, is_resting: Bools, start_soc_mwh: float
) -> tuple[StepTable, Floats]:
    """Return the steps with their charges worked out again, and the share of each one's power left.

    A step that began with a measured correction keeps its start, and so do the steps still to come.
    """
    steps, capacity_mwh = plan.steps, plan.battery["capacity_mwh"]
    starts_mwh, soc_mwh = steps.starts_mwh(plan.start_soc_mwh), steps.soc_mwh.copy()
    kept, shares = state.config.battery.kept_share(steps.hours), np.ones(len(steps))
    moves_mwh = steps.soc_mwh - starts_mwh * kept
    slack_mwh, before_mwh = RELATIVE_TOLERANCE * capacity_mwh, start_soc_mwh
    for step in range(steps.ended_by(state.now_s)):
        is_measured = abs(steps.corrections_mwh[step]) > slack_mwh
        has_moved = not is_measured and abs(before_mwh - starts_mwh[step]) > slack_mwh / 10
        if has_moved or is_resting[step]:
            starts_mwh[step] = before_mwh if has_moved else starts_mwh[step]
            idle_mwh = starts_mwh[step] * kept[step]
            least_mwh = min(plan.battery["min_soc_mwh"], idle_mwh)
            wanted_mwh = idle_mwh + (0.0 if is_resting[step] else moves_mwh[step])
            soc_mwh[step] = np.clip(wanted_mwh, least_mwh, max(capacity_mwh, idle_mwh))
            if abs(soc_mwh[step] - idle_mwh - moves_mwh[step]) > slack_mwh / 10:
                shares[step] = (soc_mwh[step] - idle_mwh) / moves_mwh[step]
        before_mwh = soc_mwh[step]
    soc_mwh = all_rounded(soc_mwh)
    corrections_mwh = all_rounded(starts_mwh - np.append(start_soc_mwh, soc_mwh[:-1]))
    replayed = replace(steps, soc_mwh=soc_mwh, soc_correction_mwh=corrections_mwh)
    return replayed, np.where(is_resting, 0.0, shares)


def _bought_rent_eur(state: DayState, steps: StepTable) -> Floats:
    """Return the (m, n) rent on link capacity that was bought, in the steps that state a rent."""
    rent_eur = np.zeros_like(steps.market_mw)
    if not (state.bidding.commitment and state.config.links_with("bought")):
        return rent_eur
    day = state.whole_day.split_at(steps.start_s)
    due_eur = day.idle_rent_eur_per_h(0 * day.buy_limit_mw) * day.hours
    first = np.searchsorted(day.steps.start_s, steps.start_s)
    by_market = dict(zip(day.market_names, np.add.reduceat(due_eur, first, axis=1), strict=True))
    for row, name in enumerate(steps.markets):
        rent_eur[row] = by_market.get(name, 0.0) * ~np.isnan(steps.rent_eur)
    return rent_eur


def _scaled(
    steps: StepTable, shares: Floats, is_changed: Bools, bought_rent_eur: Floats, home: str
) -> StepTable:
    """Return the steps with only these shares of their trades.

    The auxiliaries and any bought link capacity still cost the same. The site's flows in a changed
    step are no longer known.
    """
    cost_eur = np.nan_to_num(steps.auxiliary_eur) * (1 - shares)
    is_home = np.array([[name == home] for name in steps.markets])
    idle_eur = bought_rent_eur * (1 - shares)
    market_eur = steps.market_revenue_eur * shares - cost_eur * is_home - idle_eur
    traded = ("power_mw", "market_mw", "wear_cost_eur", "levy_eur", "fee_eur")
    unknown = ("deviation_mw", "site_mw", "site_generation_mw", "site_curtailed_mw")
    values: dict[str, Floats | float] = {
        **{name: all_rounded(getattr(steps, name) * shares) for name in traded},
        **dict.fromkeys(unknown, np.nan),
        "rent_eur": all_rounded(steps.rent_eur * shares + idle_eur.sum(axis=0)),
        "market_revenue_eur": all_rounded(market_eur),
        "revenue_eur": all_rounded(np.nansum(market_eur, axis=0) + steps.reserve_pay_eur),
    }
    return steps.with_values(is_changed, values)


def _out_of_service(envelopes: EnvelopeTable, is_resting: Bools) -> EnvelopeTable:
    """Return the envelopes with no power at all in the steps at rest."""
    limits = ("charge_limit_mw", "discharge_limit_mw", "buy_limit_mw", "sell_limit_mw")
    values = {name: 0 * getattr(envelopes, name) for name in limits}
    blocked_mw = np.maximum(envelopes.blocked_charge_mw, envelopes.blocked_discharge_mw)
    return envelopes.with_values(is_resting, values | {"blocked_unavailable_mw": blocked_mw})


def _with_blocks_judged(state: DayState, plan: Plan, is_resting: Bools, is_later: Bools) -> Plan:
    """Return the plan with the shortfalls and unpaid reserves that its ended steps now have.

    No reserve is paid at rest, and one that a step did not ask for stays unpaid, whatever its
    charge. Only steps that `is_later` marks have new charges, and so new shortfalls. Earlier ones
    may have had other ratings.
    """
    steps = plan.steps
    everywhere = replace(steps, shortfall_mwh=np.ones(len(steps)))
    lacking_mwh = block_shortfall_mwh(everywhere, plan.envelopes, plan.battery, plan.start_soc_mwh)
    lacking_mwh *= is_later & (lacking_mwh > RELATIVE_TOLERANCE * plan.battery["capacity_mwh"])
    lacking = np.vstack([lacking_mwh, 0 * lacking_mwh])
    share = unavailable_share(steps.reserves, state.events, steps.start_s, lacking)
    unheld_mw = np.fmax(
        steps.reserve_mw * np.maximum(share, is_resting), steps.reserve_unavailable_mw
    )
    paid_mw = steps.reserve_mw - unheld_mw
    pay_eur = all_rounded(paid_mw * np.nan_to_num(steps.reserve_price_eur_per_mw_h) * steps.hours)
    values = {
        "shortfall_mwh": np.maximum(steps.shortfall_mwh, lacking_mwh.max(axis=0)),
        "reserve_unavailable_mw": np.where(unheld_mw > 0, all_rounded(unheld_mw), np.nan),
        "reserve_revenue_eur": pay_eur,
        "revenue_eur": all_rounded(
            steps.revenue_eur - steps.reserve_pay_eur + np.nansum(pay_eur, axis=0)
        ),
    }
    return replace(plan, steps=steps.with_values(steps.end_s <= state.now_s, values))
