"""What an operator can tell the daemon. Each is stored with its audit entry, then replans."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, get_args

import structlog

from crosstide.documents.plan import Kind, RevisionName
from crosstide.documents.revision import SheetRevision
from crosstide.errors import CrosstideError, InputError, SupersededError
from crosstide.live.charge import Measurement, charge_mwh
from crosstide.live.sheet import is_open
from crosstide.model.calendar import HOUR_S, day_of, iso_utc
from crosstide.model.events import Event, EventKind, Outage
from crosstide.service.core import Service
from crosstide.service.downtime import record_rest, span_at_rest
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


def report_charge(service: Service, soc_mwh: float, at_s: int | None, actor: str) -> dict[str, Any]:
    """A charge outside the allowed band is taken as it is; one outside the battery is refused."""
    operations = service.store.operations
    with service.planner.commits.lock:
        now_s, capacity_mwh = service.read_clock(), service.config.battery.capacity_mwh
        at_s = now_s if at_s is None else at_s
        if not 0 <= soc_mwh <= capacity_mwh:
            raise InputError(
                f"soc_mwh: {soc_mwh:g} is outside the battery's 0 to {capacity_mwh:g} MWh"
            )
        if not now_s - MOST_MEASUREMENT_AGE_S <= at_s <= now_s + MOST_CLOCK_LEAD_S:
            raise InputError("measured_at: give a time within the last 6 hours")
        at_s = min(at_s, now_s)
        latest = operations.report_before(now_s + 1)
        if latest and latest[0] > at_s:
            raise InputError(f"measured_at: a newer charge, of {iso_utc(latest[0])}, is known")
        detail = {"soc_mwh": soc_mwh, "measured_at": iso_utc(at_s)}
        is_expected = _is_within_tolerance(service, Measurement(0, at_s, soc_mwh), now_s)
        with service.store.transaction():
            add = operations.add_confirmation if is_expected else operations.add_measurement
            add(at_s, soc_mwh)
            operations.record(now_s, actor, "report_charge", detail)
        if is_expected:
            log.debug("operator", action="report_charge", actor=actor, detail=detail)
            return _reply(detail, None)
        # A meter's stream of reports must not keep every solve from ending.
        review = _ask(service, actor, "report_charge", detail, supersedes=False)
    return _reply(detail, review)


def declare(service: Service, event: Event, note: str, actor: str) -> dict[str, Any]:
    """Declare an outage or a derating, or call an emergency block."""
    operations = service.store.operations
    action = "declare_outage" if isinstance(event, Outage) else "call_block"
    with service.planner.commits.lock:
        now_s, links = service.read_clock(), service.config.link_names
        if event.end_s is not None and event.end_s <= event.start_s:
            raise InputError("end: must be after the start, and in the future")
        at_rest_s, corrected = span_at_rest(service.store, event, now_s), []
        if is_of_bids := isinstance(event, Outage) and event.link not in (None, *links):
            event = _while_bids_use_it(event, service.links_of_bids(now_s), links)
        if not isinstance(event, Outage) and not event.blocked.amounts.any():
            raise InputError("give floor_mwh, headroom_mwh, charge_mw or discharge_mw above zero")
        with service.store.transaction():
            detail = operations.describe_event(operations.add_event(event, note)) or {}
            operations.record(now_s, actor, action, detail)
            if is_of_bids:
                service.store.health.count("outages of bids", id=str(detail["id"]))
            if at_rest_s:
                planner = service.planner
                corrected = record_rest(planner.days, planner.commits, at_rest_s, now_s)
        review = _ask(service, actor, action, detail)
        review.documents[:0] = [each.document for each in corrected]
    return _reply(detail, review)


def withdraw(service: Service, kind: EventKind, event_id: int, actor: str) -> dict[str, Any]:
    """Withdraw an outage or release a block. Doing so twice changes nothing."""
    operations = service.store.operations
    action = "withdraw_outage" if kind == "outage" else "release_block"
    with service.planner.commits.lock:
        now_s = service.read_clock()
        with service.store.transaction():
            detail = operations.describe_event(event_id)
            if detail is None or detail["kind"] != kind:
                raise UnknownEventError(f"there is no {kind} {event_id}")
            if is_news := detail["withdrawn_at"] is None:
                operations.withdraw_event(event_id, now_s)
                detail["withdrawn_at"] = iso_utc(now_s)
                operations.record(now_s, actor, action, detail)
        review = _ask(service, actor, action, detail, supersedes=is_news)
    return _reply(detail, review)


def report_result(
    service: Service, day: date, accepted: Reported, revision: int | None, actor: str
) -> dict[str, Any]:
    """The exchange's result for some or all groups. It replaces what was inferred or reported."""
    store = service.store
    with service.planner.commits.lock:
        now_s, sheet = service.read_clock(), store.documents.sheet(day)
        if sheet is None:
            raise UnknownEventError(f"there is no bid sheet for {day}")
        _refuse_other_blocks(sheet, accepted, revision)
        if is_open(service.config, day, sheet, now_s):
            gate = sheet.document.gate_closure
            raise InputError(f"the bids for {day} can still change: their gate closes at {gate}")
        if (settled := store.settlements.get(day)) and settled["status"] == "final":
            raise InputError(f"{day} is over, and its settlement is final")
        detail = {"day": str(day), "revision": sheet.document.revision, "accepted": dict(accepted)}
        with store.transaction():
            # No later reload or step of the clock may open the gate on a result.
            store.documents.remake(sheet.document, replace(sheet.made_from, is_binding=True))
            store.operations.add_results(day, accepted)
            store.operations.record(now_s, actor, "report_result", detail)
        review = _ask(service, actor, "report_result", detail)
    return _reply(detail, review)


def report_awards(
    service: Service,
    day: date,
    awarded_mw: ByBlock,
    prices_eur_per_mw_h: ByBlock,
    revision: int | None,
    actor: str,
) -> dict[str, Any]:
    """The real awards of some or all reserves. They replace what was inferred or reported."""
    store = service.store
    with service.planner.commits.lock:
        now_s, offer = service.read_clock(), store.documents.offer(day)
        if offer is None:
            raise UnknownEventError(f"there is no offer of reserves for {day}")
        document, known = offer.document, service.planner.days.offer_of(day, now_s)
        if revision not in (None, document.revision):
            raise InputError(f"revision: the offer for {day} is at revision {document.revision}")
        awards = reported(
            service.config.battery, document.ladders, known.awards, awarded_mw, prices_eur_per_mw_h
        )
        if known.is_open:
            gate = document.gate_closure
            raise InputError(f"the offer for {day} can still change: its gate closes at {gate}")
        settled = store.settlements.get(day)
        is_over = day < day_of(now_s, service.config.zone)
        if is_over and not (settled and settled["status"] == "provisional"):
            raise InputError(f"{day} is over, and its figures are final")
        detail = {"day": str(day), "revision": document.revision, "awards": awards}
        with store.transaction():
            store.documents.remake(document, replace(offer.made_from, is_binding=True))
            store.operations.add_reserve_awards(day, awards)
            store.operations.record(now_s, actor, "report_awards", detail)
        review = _ask(service, actor, "report_awards", detail)
    reply = _reply(detail, review)
    reply["warnings"] = [*beyond_the_offer(awards), *reply["warnings"]]
    return reply


def _refuse_other_blocks(sheet: SheetRevision, accepted: Reported, revision: int | None) -> None:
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


def _while_bids_use_it(event: Event, until_s: Mapping[str, int], links: Sequence[str]) -> Event:
    """A link that has left the configuration can still fail while binding bids go over it."""
    link = (event.link if isinstance(event, Outage) else None) or ""
    if link not in until_s or event.start_s >= until_s[link]:
        raise InputError(f"link: there is no link {link!r} (links: {', '.join(links)})")
    return replace(event, end_s=min(event.end_s or until_s[link], until_s[link]))


def _is_within_tolerance(service: Service, report: Measurement, now_s: int) -> bool:
    """Against the plan, and not the report before: a slow drift must count once it has added up."""
    tolerance_mwh = service.config.daemon.soc_tolerance_mwh
    if not tolerance_mwh:
        return False
    plan, earlier = running_plan(service.store, service.config, now_s)
    if not plan or report.at_s < plan.steps.start_s[0]:
        return False
    is_near = abs(charge_mwh(plan, earlier, report.at_s) - report.soc_mwh) <= tolerance_mwh
    return is_near and not service.planner.days.endangers_block(report, now_s)


def _ask(
    service: Service, actor: str, action: str, detail: dict[str, Any], supersedes: bool = True
) -> Review:
    log.info("operator", action=action, actor=actor, detail=detail)
    # After a restart, this shows how far the clock had come if it has since stepped back.
    service.store.health.note("clock", int(service.planner.timekeeper.now_s()))
    service.planner.commits.note_word(supersedes)
    return service.reviews.ask()


def _reply(detail: dict[str, Any], review: Review | None) -> dict[str, Any]:
    """What was stored stands even if replanning fails: the next tick tries again."""
    failures, warnings = [], []
    try:
        if review:
            findings = review.findings.result()
            failures, warnings = findings.failures, findings.warnings
    except CrosstideError as error:
        if not isinstance(error, SupersededError):  # a stop would log this for every waiting write
            log.error("review failed", error=str(error))
        failures = [str(error)]
    names: dict[Kind, list[RevisionName]] = {kind: [] for kind in get_args(Kind)}
    for document in review.documents if review else ():
        names[document.KIND].append(document.name)
    return {
        **detail,
        "revisions": names["plan"],
        "replan_error": "; ".join(failures) or None,
        "bid_revisions": names["bids"],
        **({"offer_revisions": names["offers"]} if names["offers"] else {}),
        "warnings": warnings,
    }
