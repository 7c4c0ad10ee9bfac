"""Choosing a day's inputs: those just fetched, or those that its plan was made on."""

from datetime import date

from crosstide.config.root import Config
from crosstide.model.calendar import ONE_DAY, day_span_s, instant_s
from crosstide.planning.document import Revision
from crosstide.planning.fingerprints import fingerprint
from crosstide.planning.inputs import Input, Inputs
from crosstide.planning.needs import needs_of


def choose_inputs(
    config: Config, day: date, now_s: int, current: Revision | None, fetched: Inputs | None
) -> Inputs:
    """The newest of each value, unless the plan is frozen or was made on a better one.

    Neither holds for a series that has since been configured otherwise: the old may be wrong.
    """
    span_s = day_span_s(day, config.zone)
    stored, stored_for = (
        (current.basis["inputs"], current.basis.get("series", {})) if current else ({}, {})
    )
    is_frozen = current is not None and _is_frozen(config, day, now_s, current)
    by_name = {}
    for name, wanted in series_digests(config).items():
        new = Input.missing(*span_s)
        if fetched and day in fetched.days:
            new = fetched.by_name[name].window(*span_s)
        if name not in stored or (fetched and stored_for.get(name) != wanted):
            by_name[name] = new
        else:
            old = Input.from_json(stored[name])
            by_name[name] = old if is_frozen or not fetched else new.or_better_from(old)
    return Inputs((day,), by_name)


def series_digests(config: Config) -> dict[str, str]:
    """How each series of a plan is configured."""
    return {need.name: fingerprint(need) for need in needs_of(config) if need.purpose == "plan"}


def _is_frozen(config: Config, day: date, now_s: int, plan: Revision) -> bool:
    """A fallback never is: real prices are welcome however late."""
    freeze_at = config.daemon.freeze_at
    if freeze_at is None or plan.document["status"] == "fallback":
        return False
    return now_s >= instant_s(day - ONE_DAY, freeze_at, config.zone)
