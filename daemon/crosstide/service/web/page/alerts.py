"""What needs an operator's eye, worst first."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from crosstide.service.web.status import STALLED


class Alert(NamedTuple):
    level: Literal["bad", "warn"]
    title: str
    detail: str


def alerts_of(status: Mapping[str, Any]) -> list[Alert]:
    return [*_of_daemon(status), *_of_plans(status), *_of_neighbours(status)]


def _of_daemon(status: Mapping[str, Any]) -> Iterator[Alert]:
    if status["stalled"]:
        yield Alert("bad", "Plans may be out of date", STALLED)
    if status["review_error"]:
        yield Alert("bad", "The last review failed", status["review_error"])


def _of_plans(status: Mapping[str, Any]) -> Iterator[Alert]:
    if status["today"] is None:
        yield Alert("bad", "No plan for today", "the battery has no setpoint")
    days = [day for day in ("today", "tomorrow") if (status[day] or {}).get("status") == "fallback"]
    if days:
        title = f"Fallback plan for {' and '.join(days)}"
        yield Alert("bad", title, "the battery holds its charge and does not trade")


def _of_neighbours(status: Mapping[str, Any]) -> Iterator[Alert]:
    if failing := [each for each in status["sources"] if each["failure"]]:
        names = ", ".join(dict.fromkeys(each["source"] for each in failing))
        more = f" (and {len(failing) - 1} more series)" if failing[1:] else ""
        yield Alert("warn", f"Source failing: {names}", failing[0]["failure"] + more)
    if stuck := [each for each in status["deliveries"] if each["last_error"]]:
        names = ", ".join(each["channel"] for each in stuck)
        waiting = sum(each["pending"] for each in stuck)
        detail = f"{stuck[0]['last_error']} ({waiting} waiting)"
        yield Alert("warn", f"Delivery failing: {names}", detail)
    if status["reload_error"]:
        yield Alert("warn", "The new configuration was refused", status["reload_error"])
