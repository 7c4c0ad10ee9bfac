"""What an operator can tell the daemon. Each request is stored and audited, and then replans."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, get_args

import structlog

from crosstide.auctions import ENERGY, RESERVES, Auction
from crosstide.documents.bid_sheet import BidSheet, Sheet
from crosstide.documents.plan import Kind, Published, RevisionName
from crosstide.documents.standing import Standing, Volume, commitment_of
from crosstide.errors import CrosstideError, InputError, SupersededError
from crosstide.live.charge import Measurement, charge_mwh
from crosstide.live.reports import (
    names_submitted,
    require_blocks,
    require_bound,
    require_recent,
    results_of,
    volumes_by_market,
    with_full_names,
    with_submission,
)
from crosstide.model.calendar import HOUR_S, day_of, iso_utc
from crosstide.model.events import Event, EventKind, Outage
from crosstide.service.core import Service
from crosstide.service.desk import Findings
from crosstide.service.downtime import record_rest, spans_at_rest
from crosstide.service.reviews import Review
from crosstide.service.setpoint import running_plan
from crosstide.store.restore import copy_reports
from crosstide.trading.groups.clearing import Reported, reported_as
from crosstide.trading.reserves.awards import ByBlock, beyond_the_offer, reported
from crosstide.trading.terms import terms_of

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
    # What the operator should know beyond what the review finds.
    warnings: list[str] = field(default_factory=list)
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
            "warnings": [*self.warnings, *findings.warnings],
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


def report_submission(
    service: Service,
    auction: Auction[Any],
    day: date,
    revision: int | None,
    names: Sequence[str] | None,
    actor: str,
) -> dict[str, Any]:
    """Store which revision went to the exchange, or that none did, and replan.

    It is for these markets or reserves, or by default for all that the revision was in time for.
    """
    with _taking_report(service, day, actor, "report_submission") as request:
        standing = service.days.standing(auction, day, request.now_s)
        document = _revision_of(service, auction, standing, revision)
        names = names_submitted(auction, standing, document, names)
        _submit(service, auction, standing, revision, names)
        request.detail = {"day": str(day), "revision": revision, auction.table: names}
        awards = service.days.offer_of(day, request.now_s).awards
        told = {each["reserve"] for each in awards if each["origin"] == "reported"}
        outranked = {*names} & (standing.reports.volumes.keys() if auction is ENERGY else told)
        request.warnings += [f"the reported result for {n} still counts" for n in sorted(outranked)]
    return request.reply()


def report_result(
    service: Service,
    day: date,
    accepted: Reported,
    revision: int | None,
    actor: str,
    volumes: Sequence[tuple[str, Volume]] = (),
) -> dict[str, Any]:
    """Store the exchange's result for exclusive groups, or the volumes that cleared, and replan.

    It replaces what was inferred from the prices, or reported before. A `revision` also says that
    this revision was submitted. Each of the `volumes` comes with its market.
    """
    store, days = service.store, service.days
    with _taking_report(service, day, actor, "report_result") as request:
        now_s, state = request.now_s, days.load_day(day, request.now_s, None)
        bids = state.standing("bids")
        if not state.bidding.is_on or (bids.latest is None and (accepted or revision)):
            raise _no_document(ENERGY, day)
        if not bids.bound:
            require_bound(ENERGY, bids, [*bids.gates_s])
        told = accepted
        if revision:
            document = _revision_of(service, ENERGY, bids, revision)
            assert isinstance(document, BidSheet)
            told = with_full_names(document, accepted)
            named = {name.rpartition(":")[0] for name in told} | {market for market, _ in volumes}
            _submit_with_result(service, ENERGY, bids, document, named)
            bids = days.standing(ENERGY, day, now_s)
        sold = commitment_of(days.config, replace(bids, bound=frozenset(bids.sold)))
        groups = sold.groups if sold else ()
        require_blocks(day, groups, told)
        by_market = volumes_by_market(sold.config if sold else days.config, day, volumes)
        require_bound(
            ENERGY, bids, [*by_market, *(g.market for g in groups if reported_as(g, told))]
        )
        store.operations.add_results(day, results_of(groups, told))
        if by_market:
            reports, terms = bids.reports, None if bids.latest else terms_of(days.config)
            all_volumes = {**reports.volumes, **by_market}
            store.reports.put(
                day, replace(reports, volumes=all_volumes, terms=reports.terms or terms)
            )
        days.mark_bound(bids)
        number = revision or (sold.revision if sold else None) or None
        request.detail = {"day": str(day), "revision": number, "accepted": dict(accepted)}
        request.detail |= {"volumes": by_market} if by_market else {}
        if accepted and not revision:
            request.warnings += _assumption_warnings(ENERGY, bids)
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

    They replace what was inferred from the prices, or reported before. A `revision` also says that
    this revision was submitted.
    """
    days = service.days
    with _taking_report(service, day, actor, "report_awards") as request:
        now_s, offers = request.now_s, days.standing(RESERVES, day, request.now_s)
        if document := _revision_of(service, RESERVES, offers, revision):
            _submit_with_result(service, RESERVES, offers, document, awarded_mw)
            offers = days.standing(RESERVES, day, now_s)
        known, ladders = days.offer_of(day, now_s).awards, RESERVES.ladders(offers)
        awards = reported(service.config.battery, ladders, known, awarded_mw, prices_eur_per_mw_h)
        require_bound(RESERVES, offers, awarded_mw)
        service.store.operations.add_reserve_awards(day, awards)
        days.mark_bound(offers)
        assert offers.base is not None
        number = revision or offers.base.document.revision
        request.detail = {"day": str(day), "revision": number, "awards": awards}
        request.warnings += beyond_the_offer(awards)
    return request.reply()


@contextmanager
def _taking_report(service: Service, day: date, actor: str, action: str) -> Iterator[Request]:
    """Take a request about what a day has sold, settle the day again, and copy its reports."""
    store = service.store
    with service.commits.lock:
        with taking_request(service, actor, action) as request:
            require_recent(service.config, day, request.now_s)
            yield request
            store.reports.add(day, store.reports.get(day))
            store.settlements.reopen(day)
            is_past = day < day_of(request.now_s, service.config.zone)
            if is_past and not (store.settlements.get(day) or service.config.bidding.enabled):
                request.warnings.append(f"{day} has no settlement, and its plan keeps its figures")
        try:
            copy_reports(store)
        except CrosstideError as error:  # the report stands, and each tick tries again
            request.warnings.append(f"a restore would lose this report: {error}")


def _no_document(auction: Auction[Any], day: date) -> UnknownEventError:
    return UnknownEventError(f"there is no {auction.noun} for {day}")


def _revision_of(
    service: Service, auction: Auction[Any], standing: Standing, revision: int | None
) -> Sheet | None:
    """Return this revision of the day's document, or None for None. Raise if there is no such."""
    if standing.latest is None:
        raise _no_document(auction, standing.day)
    if revision is None:
        return None
    if found := service.store.documents.gated(auction.kind, standing.day, revision):
        return found.document
    raise InputError(
        f"revision: the {auction.noun} for {standing.day} has no revision {revision}, and is at "
        f"revision {standing.latest.document.revision}"
    )


def _submit(
    service: Service,
    auction: Auction[Any],
    standing: Standing,
    revision: int | None,
    names: Sequence[str],
) -> None:
    """Store a submission, and drop the results reported of the groups that it replaces."""
    store, day = service.store, standing.day
    store.reports.put(day, with_submission(standing, revision, names))
    if auction is ENERGY and (sold := commitment_of(service.config, standing)):
        replaced = {name for name, each in sold.sold.items() if each["revision"] != revision}
        kept = [each for each in sold.groups if each.market not in replaced.intersection(names)]
        results = store.operations.results(day)
        store.operations.drop_results(day, results)
        store.operations.add_results(day, results_of(kept, results))


def _submit_with_result(
    service: Service,
    auction: Auction[Any],
    standing: Standing,
    document: Sheet,
    named: Collection[str],
) -> None:
    """Store that this revision was submitted, as a result that names it implies.

    That holds for the names in the result, and for all other bound ones that have no submission.
    """
    in_time = names_submitted(auction, standing, document, None)
    unsaid = standing.bound - standing.submitted.keys()
    names = [name for name in in_time if name in named or name in unsaid]
    _submit(service, auction, standing, document.revision, names)


def _assumption_warnings(auction: Auction[Any], standing: Standing) -> list[str]:
    """Return a warning if a result is taken to be for the last of several revisions."""
    assumed = [
        each["revision"] or 0 for each in standing.binding.values() if each["origin"] == "assumed"
    ]
    if (number := max(assumed, default=0)) < 2:
        return []
    return [
        f"no submission is known, so this is taken to be for revision {number} of the "
        f"{auction.noun}; if you submitted another, report it again with its revision"
    ]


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


def _until_bids_end(outage: Outage, until_s: Mapping[str, int], links: Sequence[str]) -> Outage:
    """Return the outage of a link that is no longer configured, cut to end with the bids over it.

    `until_s` has that end for each link that bids use. Raises InputError for any other link.
    """
    link = outage.link or ""
    if link not in until_s or outage.start_s >= until_s[link]:
        raise InputError(f"link: there is no link {link!r} (links: {', '.join(links) or 'none'})")
    return replace(outage, end_s=min(outage.end_s or until_s[link], until_s[link]))
