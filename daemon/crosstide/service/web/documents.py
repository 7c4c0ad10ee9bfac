"""Routes that read plans, bid sheets, offers and settlements."""

from collections.abc import Callable, Sequence
from datetime import date
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, HTTPException, Query, Response

from crosstide.auctions import AUCTIONS
from crosstide.documents.bid_sheet import BidSheet
from crosstide.documents.offer import ReserveOffer, document_csv
from crosstide.documents.plan import DayTotals, Kind, Plan, Wire
from crosstide.errors import InputError
from crosstide.model.calendar import ONE_DAY, iso_utc
from crosstide.service.core import Service
from crosstide.service.web import schemas
from crosstide.service.web.replies import answers, json_reply
from crosstide.service.web.wiring import CalendarDay, Day, Id, Limit, Running, today
from crosstide.store.settlements import Settlement

First = Annotated[CalendarDay | None, Query(alias="from", description="The earliest day.")]
Last = Annotated[CalendarDay | None, Query(alias="to", description="The latest day, inclusive.")]
router = APIRouter()


class CsvResponse(Response):
    media_type = "text/csv"


@router.get("/plans", tags=["plans"], responses=answers(schemas.PlanList, 422))
def list_plans(
    service: Running, first: First = None, last: Last = None, limit: Limit = 100
) -> Response:
    """The totals of each day's latest plan, newest first."""
    return _page("plans", service.store.documents.days, first, last, limit)


@router.get("/settlements", tags=["bids"], responses=answers(schemas.SettlementList, 422))
def list_settlements(
    service: Running, first: First = None, last: Last = None, limit: Limit = 100
) -> Response:
    """What each day's bids earned, newest first. Empty while bidding is off."""
    return _page("settlements", service.store.settlements.days, first, last, limit)


def find(service: Service, kind: Kind, day: date, revision: int | None = None) -> Wire:
    """Return a stored document, or raise a 404 that says why there is none."""
    documents, noun = service.store.documents, AUCTIONS[kind].noun if kind in AUCTIONS else "plan"
    if document := documents.get(day, revision, kind):
        return document
    if revision and (known := documents.revisions(day, kind)):
        latest = known[-1]["revision"]
        if revision < latest:
            lost = f"revision {revision} was lost when the store was restored from a backup"
            raise HTTPException(404, f"the {noun} for {day} is at revision {latest}; {lost}")
        raise HTTPException(404, f"the {noun} for {day} has revisions 1 to {latest} only")
    yet = " yet" if kind == "plan" and day >= today(service) else ""
    raise HTTPException(404, f"there is no {noun} for {day}{yet}: {why_none(service, kind, day)}")


def why_none(service: Service, kind: Kind, day: date) -> str:
    """Return the reason why the day has no document of this kind, to end a sentence with."""
    config, now = service.config, today(service)
    if (auction := AUCTIONS.get(kind)) and not auction.is_enabled(config):
        return auction.why_disabled
    if day < now:
        return "none was made while that day was current"
    if day > now + ONE_DAY:
        return "only today and tomorrow are planned"
    if service.last_error:
        return f"the last review failed ({service.last_error})"
    if service.last_tick_s is None:
        return "the first review has not finished"
    if auction:
        closes_s = auction.gate_s(config, day)
        if service.clock() < closes_s:
            return f"it needs recent prices to forecast from, by {iso_utc(closes_s)}"
        return f"none was made before the gate closed at {iso_utc(closes_s)}"
    if day == now:
        return "the next review will make one"
    gate = "the gate has closed and " if config.bidding.enabled else ""
    return (
        f"it is made once {gate}the {config.home} prices arrive; failing that, "
        f"a fallback is made at {config.daemon.hold_at:%H:%M} {config.timezone} time"
    )


def _page(
    name: str,
    days: Callable[[date, date, int], Sequence[DayTotals | Settlement]],
    first: date | None,
    last: date | None,
    limit: int,
) -> Response:
    """Return one page of daily rows, newest first, with the path of any next page.

    Both `first` and `last` are included. Raises InputError if `first` is after `last`.
    """
    if first and last and first > last:
        raise InputError("from: must not be after to")
    rows, following = days(first or date.min, last or date.max, limit + 1), None
    if len(rows) > limit:
        query = {**({"from": first} if first else {}), "to": rows[limit]["day"], "limit": limit}
        following = f"/api/v1/{name}?{urlencode(query)}"
    return json_reply({name: rows[:limit], "next": following})


def attachment(what: str, document: Wire) -> dict[str, str]:
    """Return the header that names a downloaded CSV after its day and revision."""
    name = f"{what}-{document['day']}-r{document['revision']}"
    label = "-synthetic" if document["synthetic"] else ""
    return {"Content-Disposition": f'attachment; filename="{name}{label}.csv"'}


def _csv_reply(kind: Kind, document: Wire) -> Response:
    return CsvResponse(document_csv(kind, document), headers=attachment(kind, document))


def _add_routes(kind: Kind, folder: str, model: type, title: str) -> None:
    """Add the routes that read one kind of document. `title` is in their OpenAPI names."""

    def get(path: str, name: str, reply: type | None) -> Callable[[Callable[..., Any]], Any]:
        options: dict[str, Any] = {} if reply else {"response_class": CsvResponse}
        return router.get(
            f"/{folder}/{{day}}{path}",
            name=name.format(title).replace(" ", "_"),
            tags=[folder],
            responses=answers(reply, 404, 422),
            **options,
        )

    # The CSV routes come first, or their suffix would be taken for part of the parameter.
    @get(".csv", "get {} csv", None)
    def latest_csv(service: Running, day: Day) -> Response:
        """The latest revision as CSV: a row for each step, or for each rung of an offer."""
        return _csv_reply(kind, find(service, kind, day))

    @get("", "get {}", model)
    def latest(service: Running, day: Day) -> Response:
        """The day's latest revision, exactly as it was published."""
        return json_reply(find(service, kind, day))

    @get("/revisions", "list {} revisions", schemas.RevisionList)
    def revisions(service: Running, day: Day) -> Response:
        """Oldest first."""
        find(service, kind, day)
        rows = service.store.documents.revisions(day, kind)
        return json_reply({"day": day.isoformat(), "revisions": rows})

    @get("/revisions/{revision}.csv", "get {} revision csv", None)
    def one_csv(service: Running, day: Day, revision: Id) -> Response:
        """One revision as CSV: a row for each step, or for each rung of an offer."""
        return _csv_reply(kind, find(service, kind, day, revision))

    @get("/revisions/{revision}", "get {} revision", model)
    def one(service: Running, day: Day, revision: Id) -> Response:
        """One revision, exactly as it was published."""
        return json_reply(find(service, kind, day, revision))


_add_routes("plan", "plans", Plan, "plan")
_add_routes("bids", "bids", BidSheet, "bid sheet")
_add_routes("offers", "offers", ReserveOffer, "reserve offer")
