"""What a trader says of an auction: the submission, the result and the awards."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from typing import Any

from crosstide.auctions import ENERGY, RESERVES, Auction
from crosstide.documents.bid_sheet import BidSheet, Sheet
from crosstide.documents.standing import Standing, Volume, commitment_of
from crosstide.errors import CrosstideError, InputError
from crosstide.live.reports import (
    excess_warnings,
    names_submitted,
    replacement_warnings,
    require_blocks,
    require_bound,
    require_recent,
    results_of,
    volumes_by_market,
    with_full_names,
    with_submission,
    without_confirmed,
)
from crosstide.model.calendar import ONE_DAY, day_of
from crosstide.service.control.requests import Request, UnknownEventError, taking_request
from crosstide.service.core import Service
from crosstide.store.restore import copy_reports
from crosstide.trading.groups.clearing import Reported, reported_as
from crosstide.trading.reserves.awards import ByBlock, beyond_the_offer, reported
from crosstide.trading.terms import terms_of


def report_submission(
    service: Service,
    auction: Auction[Any],
    day: date,
    revision: int | None,
    names: Sequence[str] | None,
    actor: str,
) -> dict[str, Any]:
    """Store which revision went to the exchange, or that none did, and replan.

    It is for these markets or reserves, or by default for all that the revision was in time for,
    less any that are closed and confirmed. Reported results of the groups it replaces are dropped.
    """
    with _taking_report(service, day, actor, "report_submission") as request:
        standing = service.days.standing(auction, day, request.now_s)
        document = _revision_of(service, auction, standing, revision)
        in_time = names_submitted(auction, standing, document, names)
        names = in_time if names else without_confirmed(standing, in_time)
        request.warnings += replacement_warnings(standing, revision, names)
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
    """Store the groups' results or the volumes that cleared, replan, and return the reply.

    It replaces what was inferred or reported before, but only for the groups and markets that it
    names; each of the `volumes` comes with its market, and together they replace that market's
    whole day. A `revision` also says that this revision was submitted. Raises InputError if the day
    is too long past or not bid for, if a gate concerned is still open, or if a group, a block
    order, a volume or the revision is wrong.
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
        config, groups = (sold.config, sold.groups) if sold else (days.config, ())
        require_blocks(day, groups, told)
        by_market = volumes_by_market(config, day, volumes)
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
        request.warnings += excess_warnings(config, by_market)
        if accepted and not revision:
            request.warnings += _assumption_warnings(ENERGY, bids)
    return request.reply()


def withdraw_result(service: Service, day: date, actor: str) -> dict[str, Any]:
    """Drop the day's reported volumes and results of groups, and replan. Submissions stay.

    A day with no sheet has nothing else to go by, so it raises UnknownEventError.
    """
    store = service.store
    with _taking_report(service, day, actor, "withdraw_result") as request:
        if store.documents.sheet(day) is None:
            raise _no_document(ENERGY, day)
        reports, results = store.reports.get(day), store.operations.results(day)
        store.operations.drop_results(day, results)
        store.reports.put(day, replace(reports, volumes={}))
        withdrawn = [*results, *(f"the volumes of {market}" for market in reports.volumes)]
        request.detail = {"day": str(day), "withdrawn": withdrawn}
    return request.reply()


def report_awards(
    service: Service,
    day: date,
    awarded_mw: ByBlock,
    prices_eur_per_mw_h: ByBlock,
    revision: int | None,
    actor: str,
) -> dict[str, Any]:
    """Store the real awards of some or all of a day's reserves, replan, and return the reply.

    Each reserve has a value for each delivery period, which replaces what was inferred or reported
    before unless it is None. A `revision` also says that this revision was submitted. Raises
    InputError if the day is too long past or has no such offer, if a named reserve's gate is still
    open, or if the figures do not fit its delivery periods or the battery.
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
    """Take a request about what a day has sold, and mark the day to be settled again.

    Afterwards it copies the reports to their files for a restore, and only warns if that fails.
    Raises InputError before the body runs if the day is too long past.
    """
    store = service.store
    with service.commits.lock:
        with taking_request(service, actor, action) as request:
            require_recent(service.config, day, request.now_s)
            if day > day_of(request.now_s, service.config.zone) + ONE_DAY:
                raise UnknownEventError(f"there is no auction for {day} yet")
            yield request
            store.reports.add(day, store.reports.get(day))
            store.settlements.reopen(day)
            is_past = day < day_of(request.now_s, service.config.zone)
            if is_past and store.settlements.get(day):
                request.warnings.append(f"{day} is over, so only its settlement can change")
            elif is_past and not service.config.bidding.enabled:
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
    """Return this revision of the day's sheet or offer, or None if `revision` is None.

    Raises UnknownEventError if the day has no such document at all, even then, and InputError if it
    has no such revision.
    """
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

    That holds for the names in the result, and for all other bound ones that have no submission,
    but only if the revision was made before their gate. Results reported for the groups that it
    replaces are dropped.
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
