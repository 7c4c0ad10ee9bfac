"""Gathering what the page shows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import reduce
from itertools import chain
from typing import Any, Literal, NamedTuple

import numpy as np

from crosstide.auctions import ENERGY, RESERVES
from crosstide.documents.bid_sheet import BidSheet
from crosstide.documents.offer import ReserveOffer
from crosstide.documents.plan import Plan, Published, ratings_of
from crosstide.documents.site import money_items_eur
from crosstide.documents.standing import Standing
from crosstide.documents.steps import StepTable
from crosstide.live.downtime import is_unconfirmed
from crosstide.model.calendar import HOUR_S, ONE_DAY, day_of, day_span_s, iso_utc, parse_utc_s
from crosstide.service.core import Service
from crosstide.service.setpoint import current_charge_mwh, current_setpoint
from crosstide.service.web import status
from crosstide.service.web.bids import awards_of
from crosstide.service.web.documents import find, why_none
from crosstide.service.web.page.charts import Scales, TimeAxis, draw
from crosstide.service.web.page.desk import DeskRow, desk_rows
from crosstide.service.web.page.groups import GroupView, group_views
from crosstide.service.web.phrases import direction
from crosstide.service.web.status import RESTORED, STALLED
from crosstide.store.documents import RevisionSummary
from crosstide.store.settlements import Settlement
from crosstide.trading.reserves.awards import ReserveAward
from crosstide.trading.reserves.ladders import Ladder

Level = Literal["bad", "warn"]


class Alert(NamedTuple):
    level: Level
    title: str
    detail: str


def alerts_of(status: Mapping[str, Any], plans: Sequence[Plan]) -> list[Alert]:
    """Return the banners for the daemon's status and for today's and tomorrow's plans."""
    alerts = (
        _daemon_alerts(status),
        _plan_alerts(status),
        _shortfall_alerts(plans, status["now"]),
        _group_alerts(plans),
    )
    return [*chain(*alerts), *_source_and_channel_alerts(status)]


def _daemon_alerts(status: Mapping[str, Any]) -> Iterator[Alert]:
    if status["stalled"]:
        yield Alert("bad", "Plans may be out of date", STALLED)
    if status["restored_at"]:
        yield Alert("warn", "The store was restored from a backup", RESTORED)
    if status["review_error"]:
        yield Alert("bad", "The last review failed", status["review_error"])


def _plan_alerts(status: Mapping[str, Any]) -> Iterator[Alert]:
    if status["today"] is None:
        yield Alert("bad", "No plan for today", "the battery has no setpoint")
    days = [day for day in ("today", "tomorrow") if (status[day] or {}).get("status") == "fallback"]
    if days:
        title = f"Fallback plan for {' and '.join(days)}"
        yield Alert("bad", title, "the battery trades only to honour its blocks")


def _shortfall_alerts(plans: Sequence[Plan], now: str) -> Iterator[Alert]:
    """Yield an alert for each kind of shortfall in the steps that have not ended."""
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
    if (over := is_coming & (steps.site_excess_mw > 0)).any():
        first = iso_utc(steps.start_s[over][0])
        detail = f"by up to {steps.site_excess_mw[over].max():.3g} MW, first at {first}"
        yield Alert("bad", "The plan passes the connection's limit", detail)


def _group_alerts(plans: Sequence[Plan]) -> Iterator[Alert]:
    for plan in plans:
        for warning in plan.warnings:
            if warning["code"] == "group_rejected":
                yield Alert("warn", f"A group was rejected for {plan.day}", warning["message"])


def _downtime_alerts(service: Service, today: date) -> Iterator[Alert]:
    """Yield an alert for yesterday and today, if the plan counts on time that had no setpoint."""
    for day in (today - ONE_DAY, today):
        plan = service.store.documents.document(day)
        periods = (plan and plan.no_setpoint) or ()
        spans_s = [(parse_utc_s(each["start"]), parse_utc_s(each["end"])) for each in periods]
        if plan and is_unconfirmed(plan, spans_s):
            messages = (each["message"] for each in plan.warnings if each["code"] == "no_setpoint")
            yield Alert("warn", f"The daemon was down on {day}", next(messages, ""))


def _reserve_alerts(service: Service, today: date, now_s: float) -> Iterator[Alert]:
    for day in (today, today + ONE_DAY):
        if at_risk_mw := service.days.reserve_at_risk_mw(day, int(now_s)):
            detail = f"{at_risk_mw:g} MW cannot be delivered in full; tell the system operator"
            yield Alert("bad", f"Reserves awarded for {day} are at risk", detail)


def _source_and_channel_alerts(status: Mapping[str, Any]) -> Iterator[Alert]:
    if stopped := [each for each in status["deliveries"] if each["stopped"]]:
        yield _queue_alert("bad", "Delivery stopped", stopped)
    if failing := [each for each in status["sources"] if each["failure"]]:
        names = ", ".join(dict.fromkeys(each["source"] for each in failing))
        more = f" (and {len(failing) - 1} more series)" if failing[1:] else ""
        yield Alert("warn", f"Source failing: {names}", failing[0]["failure"] + more)
    if stuck := [
        each for each in status["deliveries"] if each["last_error"] and not each["stopped"]
    ]:
        yield _queue_alert("warn", "Delivery failing", stuck)
    if status["reload_error"]:
        yield Alert("warn", "The new configuration was refused", status["reload_error"])


def _queue_alert(level: Level, title: str, queues: Sequence[Mapping[str, Any]]) -> Alert:
    names = ", ".join(each["channel"] for each in queues)
    waiting = sum(each["pending"] for each in queues)
    return Alert(level, f"{title}: {names}", f"{queues[0]['last_error']} ({waiting} waiting)")


HISTORY_DAYS = 30


@dataclass(frozen=True)
class DayView:
    day: date
    # "Today", "Tomorrow", "Yesterday" or nothing.
    nickname: str
    plan: Plan | None
    why_no_plan: str
    bids: BidSheet | None
    settlement: Settlement | None
    revisions: list[RevisionSummary]
    # What the charts show: the plan; or until there is one, the bids or the offer.
    drawn: Published | None
    time: TimeAxis | None
    groups: list[GroupView]
    offer: ReserveOffer | None
    # The ladders that count, and an award for each.
    ladders: Sequence[Ladder]
    reserve_awards: Sequence[ReserveAward]

    @property
    def is_superseded(self) -> bool:
        """Whether a later revision of the shown plan exists."""
        return self.plan is not None and self.plan.revision < self.revisions[-1]["revision"]


def overview(service: Service, chosen: date | None, revision: int | None) -> dict[str, Any]:
    """Return all that the page's template shows: for today and tomorrow, or for the chosen day."""
    now_s, config = service.clock(), service.config
    today = day_of(now_s, config.zone)
    days = (
        [_day_view(service, chosen, today, revision)]
        if chosen
        else [_day_view(service, day, today) for day in (today, today + ONE_DAY)]
    )
    ratings = ratings_of(config.battery)
    scales = Scales.of([view.drawn for view in days if view.drawn], ratings)
    earlier, later = service.store.documents.neighbours(chosen or today)
    state = status.describe(service)
    current = [
        plan for day in (today, today + ONE_DAY) if (plan := service.store.documents.document(day))
    ]
    desk = desk_rows(service, [view.day for view in days], now_s)
    return {
        "chosen": chosen,
        "desk": desk,
        "days": days,
        "charts": {
            v.day: list(draw(v.drawn, ratings, v.time, scales)) for v in days if v.drawn and v.time
        },
        "colours": scales.colours,
        "money_items_eur": money_items_eur,
        "status": state,
        "alerts": [
            *_reserve_alerts(service, today, now_s),
            *_submission_alerts(desk),
            *alerts_of(state, current),
            *_downtime_alerts(service, today),
        ],
        "events": _events(state, now_s),
        "now": _now(service, now_s, current),
        **_history(service, min(chosen or today, today)),
        "earlier": earlier,
        "later": later,
    }


def _day_view(service: Service, day: date, today: date, revision: int | None = None) -> DayView:
    store, config = service.store, service.config
    plan, now_s = store.documents.document(day, revision), int(service.clock())
    if revision and plan is None:
        find(service, "plan", day, revision)  # which says why there is none
    bids = _shown_sheet(service.days.standing(ENERGY, day, now_s))
    offers = service.days.standing(RESERVES, day, now_s)
    offer = store.documents.offer(day, offers.base.document.revision) if offers.base else None
    drawn = plan or bids or (offer.document if offer else None)
    held = service.days.offer_of(day, now_s).awards if offer else ()
    time = TimeAxis(*day_span_s(day, config.zone), config.zone) if drawn else None
    # An older revision shows what it knew.
    stated = plan.awards if revision and plan else ()
    awards = stated or awards_of(service, day) if bids and bids.groups else None
    return DayView(
        day=day,
        nickname={-1: "Yesterday", 0: "Today", 1: "Tomorrow"}.get((day - today).days, ""),
        plan=plan,
        why_no_plan="" if plan else why_none(service, "plan", day),
        bids=bids,
        settlement=store.settlements.get(day),
        revisions=store.documents.revisions(day),
        drawn=drawn,
        time=time,
        groups=group_views(bids, awards or (), time) if bids and time else [],
        offer=offer.document if offer else None,
        ladders=RESERVES.ladders(offers),
        reserve_awards=held,
    )


def _shown_sheet(bids: Standing) -> BidSheet | None:
    """Return the latest sheet while it is open, and afterwards one with the orders that count."""
    shown = bids.latest if bids.is_open else bids.base
    if shown is None:
        return None
    sheet = shown.document
    assert isinstance(sheet, BidSheet)
    if bids.is_open:
        return sheet
    entries = ENERGY.bound_in(bids, None).entries
    groups = [each for each in entries["groups"] if each["market"] not in bids.reports.volumes]
    return replace(sheet, orders=entries["orders"], groups=groups or None)


def _submission_alerts(desk: Sequence[DeskRow]) -> Iterator[Alert]:
    """Yield an alert for each gate within the hour whose orders are unconfirmed or out of date."""
    for row in (each for each in desk if not each.gate["is_binding"] and each.left_s < HOUR_S):
        gate = row.gate
        closes = f"its gate closes at {gate['gate_closure']}"
        if gate["origin"] == "unconfirmed" and gate["has_orders"]:
            yield Alert("bad", f"Nothing is submitted for {gate['name']}", closes)
        elif gate["differs"] and gate["revision"]:
            yield Alert("warn", f"The orders for {gate['name']} have changed", closes)


def _now(service: Service, now_s: float, current: list[Plan]) -> dict[str, Any] | None:
    """Return the setpoint, the charge and the next change of direction; None with no plan."""
    setpoint = current_setpoint(service.store, service.config, now_s)
    if setpoint["power_mw"] is None:
        return None
    coming = (
        step
        for each in current
        for step in zip(each.steps.start_s.tolist(), each.steps.power_mw.tolist(), strict=True)
    )
    doing = direction(setpoint["power_mw"])
    changes = (
        {"start": at_s, "power_mw": mw}
        for at_s, mw in coming
        if at_s > now_s and direction(mw) != doing
    )
    soc_mwh = current_charge_mwh(service.store, service.config, now_s)
    return {**setpoint, "soc_mwh": soc_mwh, "next": next(changes, None)}


def _events(state: dict[str, Any], now_s: float) -> list[dict[str, Any]]:
    events = sorted((*state["outages"], *state["blocks"]), key=lambda event: event["start"])
    return [{**event, "is_in_force": parse_utc_s(event["start"]) <= now_s} for event in events]


def _history(service: Service, before: date) -> dict[str, Any]:
    """Return a row and any settlement for each of the last 30 planned days before this one.

    The settlements' totals come with them, and the largest revenue of either sign, to scale bars.
    """
    last = date.fromordinal(max(before.toordinal() - 1, 1))
    rows = service.store.documents.days(last=last, limit=HISTORY_DAYS)
    first = date.fromisoformat(rows[-1]["day"]) if rows else last
    settlements = service.store.settlements
    return {
        "history": rows,
        "most_revenue_eur": max((abs(row["revenue_eur"]) for row in rows), default=0) or 1,
        "settled": {row["day"]: row for row in settlements.days(first, last)},
        "settled_totals": settlements.totals(first, last),
    }
