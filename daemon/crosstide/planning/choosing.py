"""Choosing a day's inputs: those just fetched, or those that its plan was made on."""

from datetime import date

from crosstide.config.root import Config
from crosstide.model.calendar import ONE_DAY, day_span_s, instant_s
from crosstide.planning.document import Revision
from crosstide.planning.elapsed import Elapsed
from crosstide.planning.fingerprints import fingerprint
from crosstide.planning.inputs import Input, Inputs
from crosstide.planning.needs import needs_of


def choose_inputs(
    config: Config, day: date, now_s: int, current: Revision | None, fetched: Inputs | None
) -> Inputs:
    """The newest of each value, unless the plan is frozen or was made on a better one.

    Neither holds for a series that has since been configured otherwise: the old may be wrong.
    But bids that have been delivered keep the prices that they were delivered at.
    """
    span_s = day_span_s(day, config.zone)
    stored, stored_for = (
        (current.basis["inputs"], current.basis.get("series", {})) if current else ({}, {})
    )
    is_frozen = current is not None and _is_frozen(config, day, now_s, current)
    delivered_s = _delivered_until_s(current, now_s)
    by_name = {}
    for name, wanted in series_digests(config).items():
        new = Input.missing(*span_s)
        if fetched and day in fetched.days:
            new = fetched.by_name[name].window(*span_s)
        if name not in stored:
            by_name[name] = new
            continue
        old = Input.from_json(stored[name])
        if not fetched or stored_for.get(name) == wanted:
            new = old if is_frozen or not fetched else new.or_better_from(old)
        is_earned = delivered_s and name.startswith("markets.")
        by_name[name] = new.as_it_was_until(delivered_s, old) if is_earned else new
    return Inputs((day,), by_name)


def series_digests(config: Config) -> dict[str, str]:
    """How each series of a plan is configured."""
    return {need.name: fingerprint(need) for need in needs_of(config) if need.purpose == "plan"}


def _delivered_until_s(plan: Revision | None, now_s: int) -> int:
    """The end of the running step of a plan that delivers bids; else zero."""
    if plan is None or not plan.document.get("bids", {}).get("revision"):
        return 0
    begun = Elapsed.of(plan.document, now_s)
    return begun.end_s if begun.steps else 0


def _is_frozen(config: Config, day: date, now_s: int, plan: Revision) -> bool:
    """A fallback never is: real prices are welcome however late."""
    freeze_at = config.daemon.freeze_at
    if freeze_at is None or plan.document["status"] == "fallback":
        return False
    return now_s >= instant_s(day - ONE_DAY, freeze_at, config.zone)
