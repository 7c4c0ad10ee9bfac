"""What needs an operator's eye, worst first."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import chain
from typing import Any, Literal, NamedTuple

import numpy as np

from crosstide.documents.plan import (
    Plan,
)
from crosstide.documents.steps import StepTable
from crosstide.model.calendar import iso_utc, parse_utc_s
from crosstide.service.web.status import RESTORED, STALLED

Level = Literal["bad", "warn"]


class Alert(NamedTuple):
    level: Level
    title: str
    detail: str


def alerts_of(status: Mapping[str, Any], plans: Sequence[Plan]) -> list[Alert]:
    """`plans` are today's and tomorrow's."""
    alerts = (_of_daemon(status), _of_plans(status), _of_shortfalls(plans, status["now"]))
    return [*chain(*alerts), *_of_neighbours(status)]


def _of_daemon(status: Mapping[str, Any]) -> Iterator[Alert]:
    if status["stalled"]:
        yield Alert("bad", "Plans may be out of date", STALLED)
    if status["restored_at"]:
        yield Alert("warn", "The store was restored from a backup", RESTORED)
    if status["review_error"]:
        yield Alert("bad", "The last review failed", status["review_error"])


def _of_plans(status: Mapping[str, Any]) -> Iterator[Alert]:
    if status["today"] is None:
        yield Alert("bad", "No plan for today", "the battery has no setpoint")
    days = [day for day in ("today", "tomorrow") if (status[day] or {}).get("status") == "fallback"]
    if days:
        title = f"Fallback plan for {' and '.join(days)}"
        yield Alert("bad", title, "the battery trades only to honour its blocks")


def _of_shortfalls(plans: Sequence[Plan], now: str) -> Iterator[Alert]:
    """One that has passed stays among its day's warnings, but needs no action."""
    if not plans:
        return
    steps = reduce(StepTable.followed_by, [plan.steps for plan in plans])
    weak_mw = np.concatenate([plan.envelopes.blocked_unavailable_mw for plan in plans])
    is_coming = steps.end_s > parse_utc_s(now)
    if (short := is_coming & (steps.shortfall_mwh > 0)).any():
        first, last = iso_utc(steps.start_s[short][0]), iso_utc(steps.end_s[short][-1])
        detail = f"by up to {steps.shortfall_mwh[short].max():.3g} MWh, between {first} and {last}"
        yield Alert("bad", "The charge misses a block or a limit", detail)
    if (weak := is_coming & (weak_mw > 0)).any():
        detail = (
            f"up to {weak_mw[weak].max():.3g} MW of it, first at {iso_utc(steps.start_s[weak][0])}"
        )
        yield Alert("bad", "Blocked power is not available", detail)


def _of_neighbours(status: Mapping[str, Any]) -> Iterator[Alert]:
    if stopped := [each for each in status["deliveries"] if each["stopped"]]:
        yield _of_queues("bad", "Delivery stopped", stopped)
    if failing := [each for each in status["sources"] if each["failure"]]:
        names = ", ".join(dict.fromkeys(each["source"] for each in failing))
        more = f" (and {len(failing) - 1} more series)" if failing[1:] else ""
        yield Alert("warn", f"Source failing: {names}", failing[0]["failure"] + more)
    if stuck := [
        each for each in status["deliveries"] if each["last_error"] and not each["stopped"]
    ]:
        yield _of_queues("warn", "Delivery failing", stuck)
    if status["reload_error"]:
        yield Alert("warn", "The new configuration was refused", status["reload_error"])


def _of_queues(level: Level, title: str, queues: Sequence[Mapping[str, Any]]) -> Alert:
    names = ", ".join(each["channel"] for each in queues)
    waiting = sum(each["pending"] for each in queues)
    return Alert(level, f"{title}: {names}", f"{queues[0]['last_error']} ({waiting} waiting)")
