"""Gathering what the page shows."""

from dataclasses import dataclass
from datetime import date
from typing import Any

from crosstide.documents.bid_sheet import BidSheet
from crosstide.documents.plan import (
    Plan,
    Published,
    ratings_of,
)
from crosstide.model.calendar import ONE_DAY, day_of, day_span_s, parse_utc_s
from crosstide.service.core import Service
from crosstide.service.setpoint import current_charge_mwh, current_setpoint
from crosstide.service.web import status
from crosstide.service.web.documents import find, why_none
from crosstide.service.web.page.alerts import alerts_of
from crosstide.service.web.page.axes import TimeAxis
from crosstide.service.web.page.charts import Scales, draw
from crosstide.service.web.phrases import direction
from crosstide.store.documents import RevisionSummary
from crosstide.store.settlements import Settlement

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
    # What the charts show: the plan, or until there is one, the bids.
    drawn: Published | None
    time: TimeAxis | None


def overview(service: Service, chosen: date | None, revision: int | None) -> dict[str, Any]:
    """Today and tomorrow, or else the chosen day."""
    with service.store.snapshot():
        return _overview(service, chosen, revision)


def _overview(service: Service, chosen: date | None, revision: int | None) -> dict[str, Any]:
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
    return {
        "chosen": chosen,
        "days": days,
        "charts": {
            v.day: list(draw(v.drawn, ratings, v.time, scales)) for v in days if v.drawn and v.time
        },
        "colours": scales.colours,
        "status": state,
        "alerts": alerts_of(state, current),
        "events": _events(state, now_s),
        "now": _now(service, now_s, current),
        **_history(service, min(chosen or today, today)),
        "earlier": earlier,
        "later": later,
    }


def _day_view(service: Service, day: date, today: date, revision: int | None = None) -> DayView:
    store, config = service.store, service.config
    plan, sheet = store.documents.document(day, revision), store.documents.sheet(day)
    if revision and plan is None:
        find(service, "plan", day, revision)  # which says why there is none
    bids = sheet.document if sheet else None
    drawn = plan or bids
    return DayView(
        day=day,
        nickname={-1: "Yesterday", 0: "Today", 1: "Tomorrow"}.get((day - today).days, ""),
        plan=plan,
        why_no_plan="" if plan else why_none(service, "plan", day),
        bids=bids,
        settlement=store.settlements.get(day),
        revisions=store.documents.revisions(day),
        drawn=drawn,
        time=TimeAxis(*day_span_s(day, config.zone), config.zone) if drawn else None,
    )


def _now(service: Service, now_s: float, current: list[Plan]) -> dict[str, Any] | None:
    """The setpoint, the charge that the plan expects by now, and the next change of direction."""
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
