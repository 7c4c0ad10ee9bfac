"""What an operator can tell the daemon. Each request is stored and audited, and then replans."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, get_args

import structlog

from crosstide.auctions import ENERGY, RESERVES, Auction
from crosstide.documents.plan import Kind, Published, RevisionName
from crosstide.documents.revision import GatedRevision, SheetRevision
from crosstide.errors import CrosstideError, InputError, SupersededError
from crosstide.live.charge import Measurement, charge_mwh
from crosstide.model.calendar import HOUR_S, day_of, iso_utc
from crosstide.model.events import Event, EventKind, Outage
from crosstide.service.core import Service
from crosstide.service.desk import Findings
from crosstide.service.downtime import record_rest, spans_at_rest
from crosstide.service.reviews import Review
from crosstide.service.setpoint import running_plan
from crosstide.trading.groups.clearing import Reported
from crosstide.trading.reserves.awards import ByBlock, beyond_the_offer, reported

MOST_MEASUREMENT_AGE_S = 6 * HOUR_S
# Another machine's clock may run a little ahead of ours.
MOST_CLOCK_LEAD_S = 60

log = structlog.get_logger()


class UnknownEventError(InputError):
    """There is no such outage, block, bid sheet or offer."""


@dataclass
class Request:
    """An operator's request while it is taken. The code that stores it fills this in."""

    now_s: int
    # What was stored, for the audit entry and the reply.
    detail: dict[str, Any] = field(default_factory=dict)
    # Whether it gets an audit entry, whether it leads to a review, and whether it stops the running
    # solve.
    is_audited: bool = True
    needs_review: bool = True
    supersedes: bool = True
    # Documents that it has published itself, before the review.
    documents: list[Published] = field(default_factory=list)
    review: Review | None = None

    def reply(self) -> dict[str, Any]:
        """Wait for the review, and return the request's detail with the revisions that it led to.

        The request stands even if the review fails, since the next tick tries again.
        """
        findings = Findings()
        try:
            findings = self.review.findings.result() if self.review else findings
        except CrosstideError as error:
            if not isinstance(error, SupersededError):  # a stop would log this for every request
                log.error("review failed", error=str(error))
            findings.failures.append(str(error))
        names: dict[Kind, list[RevisionName]] = {kind: [] for kind in get_args(Kind)}
        for document in (*self.documents, *(self.review.documents if self.review else ())):
            names[document.KIND].append(document.name)
        return {
            **self.detail,
            "revisions": names["plan"],
            "replan_error": "; ".join(findings.failures) or None,
            "bid_revisions": names["bids"],
            **({"offer_revisions": names["offers"]} if names["offers"] else {}),
            "warnings": findings.warnings,
        }


@contextmanager
def taking_request(service: Service, actor: str, action: str) -> Iterator[Request]:
    """Hold the lock and a transaction while a request is checked and stored, then ask for a review.

    The audit entry joins that transaction. If the body raises, nothing is stored.
    """
    with service.commits.lock:
        request = Request(service.read_clock())
        with service.store.transaction():
            yield request
            if request.is_audited:
                service.store.operations.record(request.now_s, actor, action, request.detail)
        if not request.needs_review:
            log.debug("operator", action=action, actor=actor, detail=request.detail)
            return
        log.info("operator", action=action, actor=actor, detail=request.detail)
        # After a restart, this shows how far the clock had come if it has since stepped back.
        service.store.health.note("clock", int(service.timekeeper.now_s()))
        service.commits.note_request(request.supersedes)
        request.review = service.reviews.ask()


def report_charge(service: Service, soc_mwh: float, at_s: int | None, actor: str) -> dict[str, Any]:
    """Store a measured charge, and replan from it unless it is within the tolerance of the plan.

    A charge below the minimum is taken as it is. One that the battery cannot hold is refused.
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
    """Store an outage, a derating or an emergency block, and replan around it.

    A full outage that covers past downtime also corrects the plans of that time.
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
    """End an outage or a block now, and replan. Doing so a second time changes nothing."""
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


def report_result(
    service: Service, day: date, accepted: Reported, revision: int | None, actor: str
) -> dict[str, Any]:
    """Store the exchange's result for some or all of a day's exclusive groups, and replan.

    It replaces what was inferred from the prices, or reported before.
    """
    store = service.store
    with taking_request(service, actor, "report_result") as request:
        sheet = store.documents.sheet(day)
        if sheet is None:
            raise _no_document(ENERGY, day)
        _refuse_other_blocks(sheet, accepted, revision)
        if ENERGY.is_open(service.config, day, sheet, request.now_s):
            gate = sheet.document.gate_closure
            raise InputError(f"the bids for {day} can still change: their gate closes at {gate}")
        if (settled := store.settlements.get(day)) and settled["status"] == "final":
            raise InputError(f"{day} is over, and its settlement is final")
        store.operations.add_results(day, accepted)
        request.detail = _bind(service, sheet) | {"accepted": dict(accepted)}
    return request.reply()


def report_awards(
    service: Service,
    day: date,
    awarded_mw: ByBlock,
    prices_eur_per_mw_h: ByBlock,
    revision: int | None,
    actor: str,
) -> dict[str, Any]:
    """Store the real awards of some or all of a day's reserves, and replan.

    They replace what was inferred from the prices, or reported before.
    """
    store = service.store
    with taking_request(service, actor, "report_awards") as request:
        offer = store.documents.offer(day)
        if offer is None:
            raise _no_document(RESERVES, day)
        document, known = offer.document, service.days.offer_of(day, request.now_s)
        if revision not in (None, document.revision):
            raise InputError(f"revision: the offer for {day} is at revision {document.revision}")
        awards = reported(
            service.config.battery, document.ladders, known.awards, awarded_mw, prices_eur_per_mw_h
        )
        if known.is_open:
            gate = document.gate_closure
            raise InputError(f"the offer for {day} can still change: its gate closes at {gate}")
        settled = store.settlements.get(day)
        is_over = day < day_of(request.now_s, service.config.zone)
        if is_over and not (settled and settled["status"] == "provisional"):
            raise InputError(f"{day} is over, and its figures are final")
        store.operations.add_reserve_awards(day, awards)
        request.detail = _bind(service, offer) | {"awards": awards}
    reply = request.reply()
    return reply | {"warnings": [*beyond_the_offer(awards), *reply["warnings"]]}


def _no_document(auction: Auction[Any], day: date) -> UnknownEventError:
    return UnknownEventError(f"there is no {auction.noun} for {day}")


def _bind(service: Service, sheet: GatedRevision) -> dict[str, Any]:
    """Mark a sheet or an offer that has a result as binding, and return its day and revision.

    No later reload or step of the clock can then open its gate again.
    """
    service.store.documents.remake(sheet.document, replace(sheet.made_from, is_binding=True))
    return {"day": str(sheet.document.day), "revision": sheet.document.revision}


def _checked_report(service: Service, soc_mwh: float, at_s: int | None, now_s: int) -> Measurement:
    """Return a reported charge as a measurement. Raise InputError for a bad amount or time."""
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
    has added up. A report that endangers a block or an award is never left aside.
    """
    tolerance_mwh = service.config.daemon.soc_tolerance_mwh
    if not tolerance_mwh:
        return False
    plan, earlier = running_plan(service.store, service.config, now_s)
    if not plan or report.at_s < plan.steps.start_s[0]:
        return False
    is_near = abs(charge_mwh(plan, earlier, report.at_s) - report.soc_mwh) <= tolerance_mwh
    return is_near and not service.days.endangers_block(report, now_s)


def _refuse_other_blocks(sheet: SheetRevision, accepted: Reported, revision: int | None) -> None:
    """Raise InputError unless a result is for this revision, and names its groups and blocks."""
    bids = sheet.document
    if revision not in (None, bids.revision):
        raise InputError(f"revision: the sheet for {bids.day} is at revision {bids.revision}")
    groups = {
        each["name"]: [block["name"] for block in each["blocks"]] for each in bids.groups or ()
    }
    if not groups:
        raise InputError(f"the sheet for {bids.day} has no exclusive groups")
    for name, block in accepted.items():
        if name not in groups:
            raise InputError(f"accepted: there is no group {name!r} (groups: {', '.join(groups)})")
        if block is not None and block not in groups[name]:
            blocks = f"{groups[name][0]} to {groups[name][-1]}"
            raise InputError(f"accepted: {name} has no block {block!r} (blocks: {blocks})")


def _until_bids_end(outage: Outage, until_s: Mapping[str, int], links: Sequence[str]) -> Outage:
    """Return the outage of a link that is no longer configured, cut to end with the bids over it.

    `until_s` has that end for each link that bids use. Raises InputError for any other link.
    """
    link = outage.link or ""
    if link not in until_s or outage.start_s >= until_s[link]:
        raise InputError(f"link: there is no link {link!r} (links: {', '.join(links) or 'none'})")
    return replace(outage, end_s=min(outage.end_s or until_s[link], until_s[link]))
