"""Choosing a day's inputs from what was just fetched and what its plan was made on."""

from collections.abc import Collection
from datetime import date

from crosstide.config.root import Config
from crosstide.documents.revision import PlanMadeFrom, PlanRevision, prices_in
from crosstide.inputs.fill import fixed_series, leading_rules
from crosstide.inputs.required import PLAN_ONLY, Purpose, home_keys, required_series, role_of
from crosstide.inputs.series import Input, Inputs, Origin
from crosstide.model.calendar import ONE_DAY, SLOT_S, day_span_s, instant_s
from crosstide.model.series import Series
from crosstide.planning.fingerprints import fingerprint

_UNTIL_FETCHED = Origin("the site as it was before the reload", "stand_in")
_NO_LIMIT_MW = 1e5


def choose_inputs(
    config: Config, day: date, now_s: int, current: PlanRevision | None, fetched: Inputs | None
) -> Inputs:
    """Return the day's inputs: the fetched values, or the current plan's where those must stay.

    The plan's value stays if the fetched one is missing or poorer, or if the plan is frozen and the
    series is not a limit of the site. But a series that has since been configured otherwise starts
    afresh once it is fetched, since its old values may be wrong. A plan that delivers bids always
    keeps its markets' and site's values in steps that have begun, though a load, a generation or a
    limit may change from this quarter-hour on.
    """
    span_s = day_span_s(day, config.zone)
    made_from = current.made_from if current else PlanMadeFrom()
    stored, stored_for = made_from.inputs, made_from.series or {}
    if current and not fetched and not stored.keys() >= {*home_keys(config)}:
        # A reload has given the home prices other keys. The plan's own prices serve until a fetch.
        stored = {**prices_in(current.document, config, stored), **stored}
    is_fixed = current is not None and is_frozen(config, current, now_s)
    delivered_s = _delivered_until_s(current, now_s)
    by_name = {}
    for name, wanted in series_fingerprints(config).items():
        new, role, is_same = Input.missing(*span_s), role_of(name), stored_for.get(name) == wanted
        if fetched and day in fetched.days:
            new = fetched.by_name[name].window(*span_s)
        elif role.table == "site" and not is_same:
            is_added = bool(current) and not fetched and name not in stored
            new = _site_series_before_fetch(config, name, span_s, is_added)
        if name not in stored:
            by_name[name] = new
            continue
        old = stored[name]
        if not fetched:
            new = new.or_else(old) if new.origins else old
        elif is_same:
            new = old if is_fixed and not role.is_site_limit else new.or_better_from(old)
        # A new load, generation or limit counts from this quarter-hour, not from the next step.
        until_s = min(delivered_s, now_s - now_s % SLOT_S) if role.is_site_power else delivered_s
        is_earned = delivered_s and role.table in ("markets", "site")
        by_name[name] = new.as_it_was_until(until_s, old) if is_earned else new
    demand_mw = fetched.reserve_demand_mw if fetched else {}
    return Inputs((day,), by_name, _following(config, day, made_from, fetched), demand_mw)


def series_fingerprints(
    config: Config, purposes: Collection[Purpose] = PLAN_ONLY
) -> dict[str, str]:
    """Return, by key, a fingerprint of how each required series is configured.

    Only the series that serve these purposes are included, which by default are those of a plan.
    """
    return {
        need.name: fingerprint(need) for need in required_series(config) if need.purpose in purposes
    }


def is_frozen(config: Config, plan: PlanRevision, now_s: int) -> bool:
    """Return whether `daemon.freeze_at` has passed for this plan, so market data cannot revise it.

    A fallback is never frozen, because real prices are welcome however late they come.
    """
    freeze_at = config.daemon.freeze_at
    if freeze_at is None or plan.document.status == "fallback":
        return False
    return now_s >= instant_s(plan.document.day - ONE_DAY, freeze_at, config.zone)


def _site_series_before_fetch(
    config: Config, name: str, span_s: tuple[int, int], is_added: bool
) -> Input:
    """Return what the numbers and windows of a site's series give, which hold without a fetch.

    The rest of a series that a reload has just added is taken to have no effect until it is
    fetched. Otherwise a fallback would replace the plan for the length of a fetch.
    """
    role = role_of(name)
    fixed = fixed_series(leading_rules(config.site.series[role.key]), *span_s, config.zone)
    known = Input.of(fixed, Origin("constant", "constant"))
    if not is_added:
        return known
    no_effect = _NO_LIMIT_MW if role.is_site_limit else 0.0
    return known.filled_from(Series.constant(no_effect, *span_s), _UNTIL_FETCHED)


def _following(
    config: Config, day: date, made_from: PlanMadeFrom, fetched: Inputs | None
) -> dict[str, Input]:
    """Return the site's load, generation and limits on the next day, slot by slot.

    Each is as fetched, or else as the plan had it if it is still configured alike, or else unknown.
    """
    span_s, following = day_span_s(day + ONE_DAY, config.zone), {}
    for name, wanted in series_fingerprints(config).items():
        if not role_of(name).is_site_power:
            continue
        known = Input.missing(*span_s)
        if fetched:
            known = known.filled_from(fetched.series(name), Origin("as fetched"))
        if name in made_from.following and (made_from.series or {}).get(name) == wanted:
            known = known.or_else(made_from.following[name])
        following[name] = known
    return following


def _delivered_until_s(plan: PlanRevision | None, now_s: int) -> int:
    """Return the end of the last step that has begun, if the plan delivers bids; else zero."""
    if not (plan and plan.document.bids and plan.document.bids["revision"]):
        return 0
    steps = plan.document.steps
    return int(steps.end_s[steps.start_s < now_s].max(initial=0))
