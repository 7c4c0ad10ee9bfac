"""What an operator says of the battery: its measured charge, outages and emergency blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from crosstide.errors import InputError
from crosstide.live.charge import Measurement, charge_mwh
from crosstide.model.calendar import HOUR_S, iso_utc
from crosstide.model.events import Event, EventKind, Outage
from crosstide.service.control.requests import UnknownEventError, taking_request
from crosstide.service.core import Service
from crosstide.service.downtime import record_rest, spans_at_rest
from crosstide.service.setpoint import running_plan

MOST_MEASUREMENT_AGE_S = 6 * HOUR_S
# Another machine's clock may run a little ahead of ours.
MOST_CLOCK_LEAD_S = 60


def report_charge(service: Service, soc_mwh: float, at_s: int | None, actor: str) -> dict[str, Any]:
    """Store a reported charge, replan from it if need be, and return the reply.

    A charge within the tolerance of the plan is stored only as a confirmation and starts no review,
    unless it endangers a block or an award. `at_s` defaults to now, and a charge below the minimum
    is taken as it is. Raises InputError if the battery cannot hold the charge, or if its time is
    too old, in the future or before the last report's.
    """
    operations = service.store.operations
    with taking_request(service, actor, "report_charge") as request:
        report = _checked_report(service, soc_mwh, at_s, request.now_s)
        request.detail = {"soc_mwh": soc_mwh, "measured_at": iso_utc(report.at_s)}
        # A meter's stream of reports must not keep every solve from ending.
        request.supersedes = False
        if _is_within_tolerance(service, report, request.now_s):
            operations.add_confirmation(report.at_s, soc_mwh)
            request.needs_review = False
        else:
            operations.add_measurement(report.at_s, soc_mwh)
    return request.reply()


def declare(service: Service, event: Event, note: str, actor: str) -> dict[str, Any]:
    """Store an outage, a derating or an emergency block, replan around it, and return the reply.

    A full outage that covers past downtime also publishes corrected plans for that time, whose days
    are settled again. An outage of a link that only binding bids still use is cut to end with them.
    Raises InputError for an unknown link, an empty block or span, or any other event that is
    already over.
    """
    operations = service.store.operations
    action = "declare_outage" if isinstance(event, Outage) else "call_block"
    with taking_request(service, actor, action) as request:
        now_s, links = request.now_s, service.config.link_names
        if event.end_s is not None and event.end_s <= event.start_s:
            raise InputError("end: must be after the start, and in the future")
        at_rest_s = spans_at_rest(service.store, event, now_s)
        is_for_bids = isinstance(event, Outage) and event.link not in (None, *links)
        if isinstance(event, Outage) and is_for_bids:
            event = _until_bids_end(event, service.links_of_bids(now_s), links)
        if not isinstance(event, Outage) and not event.blocked.amounts.any():
            raise InputError("give floor_mwh, headroom_mwh, charge_mw or discharge_mw above zero")
        event_id = operations.add_event(event, note, is_for_bids, None if at_rest_s else now_s)
        request.detail = operations.describe_event(event_id) or {}
        if at_rest_s:
            corrected = record_rest(service.days, service.commits, at_rest_s, now_s)
            request.documents = [each.document for each in corrected]
    return request.reply()


def withdraw(service: Service, kind: EventKind, event_id: int, actor: str) -> dict[str, Any]:
    """End an outage or a block now, even one that has not begun, replan, and return the reply.

    Doing so a second time changes no event and is not audited, but still waits for a review. Raises
    UnknownEventError if there is no event of this kind with this id.
    """
    operations = service.store.operations
    action = "withdraw_outage" if kind == "outage" else "release_block"
    with taking_request(service, actor, action) as request:
        detail = operations.describe_event(event_id)
        if detail is None or detail["kind"] != kind:
            raise UnknownEventError(f"there is no {kind} {event_id}")
        if detail["withdrawn_at"] is None:
            operations.withdraw_event(event_id, request.now_s)
            detail["withdrawn_at"] = iso_utc(request.now_s)
        else:
            request.is_audited = request.supersedes = False
        request.detail = detail
    return request.reply()


def _checked_report(service: Service, soc_mwh: float, at_s: int | None, now_s: int) -> Measurement:
    """Return a reported charge as a measurement that is not stored yet, and so has id 0.

    A time that is None or slightly ahead of the clock becomes now. Raises InputError if the battery
    cannot hold the charge, or if its time is too old, further ahead or before the last report's.
    """
    capacity_mwh = service.config.battery.capacity_mwh
    at_s = now_s if at_s is None else at_s
    if not 0 <= soc_mwh <= capacity_mwh:
        raise InputError(f"soc_mwh: {soc_mwh:g} is outside the battery's 0 to {capacity_mwh:g} MWh")
    if not now_s - MOST_MEASUREMENT_AGE_S <= at_s <= now_s + MOST_CLOCK_LEAD_S:
        raise InputError("measured_at: give a time within the last 6 hours")
    at_s = min(at_s, now_s)
    latest = service.store.operations.report_before(now_s + 1)
    if latest and latest[0] > at_s:
        raise InputError(f"measured_at: a newer charge, of {iso_utc(latest[0])}, is known")
    return Measurement(0, at_s, soc_mwh)


def _is_within_tolerance(service: Service, report: Measurement, now_s: int) -> bool:
    """Return whether a report is near enough to the planned charge to be left aside.

    It is compared with the plan and not with the last report, so that a slow drift counts once it
    has added up. It is False if no tolerance is set, if no plan is running, or if the report is
    from before today or endangers a block or an award.
    """
    tolerance_mwh = service.config.daemon.soc_tolerance_mwh
    if not tolerance_mwh:
        return False
    plan, earlier = running_plan(service.store, service.config, now_s)
    if not plan or report.at_s < plan.steps.start_s[0]:
        return False
    is_near = abs(charge_mwh(plan, earlier, report.at_s) - report.soc_mwh) <= tolerance_mwh
    return is_near and not service.days.endangers_block(report, now_s)


def _until_bids_end(outage: Outage, until_s: Mapping[str, int], links: Sequence[str]) -> Outage:
    """Return the outage of a link that is no longer configured, cut to end with the bids over it.

    `until_s` has that end for each link that bids use. Raises InputError for any other link, and
    for an outage that starts only once those bids have ended.
    """
    link = outage.link or ""
    if link not in until_s or outage.start_s >= until_s[link]:
        raise InputError(f"link: there is no link {link!r} (links: {', '.join(links) or 'none'})")
    return replace(outage, end_s=min(outage.end_s or until_s[link], until_s[link]))
