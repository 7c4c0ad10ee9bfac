"""Choosing a day's inputs: those just fetched, or those that its plan was made on."""

from datetime import date

from crosstide.config.root import Config
from crosstide.model.calendar import ONE_DAY, day_span_s, instant_s
from crosstide.planning.document import Revision
from crosstide.planning.inputs import Input, Inputs
from crosstide.planning.needs import needs_of


def choose_inputs(
    config: Config, day: date, now_s: int, current: Revision | None, fetched: Inputs | None
) -> Inputs:
    """The newest of each value, unless the plan is frozen or was made on a better one."""
    span_s = day_span_s(day, config.zone)
    stored = current.basis["inputs"] if current else {}
    is_frozen = current is not None and _is_frozen(config, day, now_s, current)
    by_name = {}
    for need in needs_of(config):
        if need.purpose != "plan":
            continue
        new = Input.missing(*span_s)
        if fetched and day in fetched.days:
            new = fetched.by_name[need.name].window(*span_s)
        old = Input.from_json(stored[need.name]) if need.name in stored else new
        is_setting = isinstance(need.specs[0], float) and not new.series.is_empty
        keeps_old = not fetched or (is_frozen and not is_setting)
        by_name[need.name] = old if keeps_old else new.or_better_from(old)
    return Inputs((day,), by_name)


def _is_frozen(config: Config, day: date, now_s: int, plan: Revision) -> bool:
    """A fallback never is: real prices are welcome however late."""
    freeze_at = config.daemon.freeze_at
    if freeze_at is None or plan.document["status"] == "fallback":
        return False
    return now_s >= instant_s(day - ONE_DAY, freeze_at, config.zone)
