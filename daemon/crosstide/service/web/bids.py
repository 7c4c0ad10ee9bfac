"""Routes that hand a bid sheet to a trader, and take back the exchange's result."""

from datetime import date, datetime
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import Field

from crosstide.auctions import ENERGY
from crosstide.documents.bid_sheet import BidSheet
from crosstide.documents.export.blocks import blocks_csv
from crosstide.documents.export.nordpool import NordPoolOrders, nordpool_orders
from crosstide.documents.standing import Volume
from crosstide.errors import InputError
from crosstide.model.calendar import iso_utc
from crosstide.service import control
from crosstide.service.core import Service
from crosstide.service.web import schemas
from crosstide.service.web.documents import CsvResponse, attachment, find
from crosstide.service.web.operations import Body, Instant, Name, written
from crosstide.service.web.replies import answers, json_reply
from crosstide.service.web.wiring import LARGEST_ID, Actor, Day, RevisionNumber, Running
from crosstide.trading.groups.clearing import Award

router = APIRouter(prefix="/bids/{day}", tags=["bids"])

# Enough for the longest day in quarter-hours, in 64 markets.
MOST_VOLUMES = 6400


class ClearedVolume(Body):
    market: Name
    start: Instant
    end: Instant
    volume_mw: Annotated[float, Field(strict=True)]
    """At the market, and positive when sold. Rows that overlap add up."""


class ResultReport(Body):
    """Give `accepted`, `volumes` or both."""

    accepted: Annotated[dict[Name, Name | None], Field(max_length=200, default_factory=dict)]
    """By group, the accepted block order, or null. A group that is left out stays as it is."""
    volumes: Annotated[list[ClearedVolume], Field(max_length=MOST_VOLUMES, default_factory=list)]
    """All that cleared in each market that is named here, in place of its orders."""
    revision: RevisionNumber | None = None
    """Also says that this revision of the sheet was submitted."""


Market = Annotated[str | None, Query(max_length=64, description="By default, all.")]
Number = Annotated[int | None, Query(ge=1, le=LARGEST_ID, description="By default, the latest.")]


@router.get("/blocks.csv", response_class=CsvResponse, responses=answers(None, 404, 422))
def get_blocks_csv(
    service: Running, day: Day, market: Market = None, revision: Number = None
) -> Response:
    """Every fixed volume and period of a block order, or what differs from a submission."""
    wire, markets = find(service, "bids", day, revision), [market] if market else []
    submitted = service.days.standing(ENERGY, day, int(service.clock())).submitted_documents
    table = blocks_csv(BidSheet.from_json(wire), markets, submitted)
    name = quote("-".join(("blocks", *markets)), safe="")
    return CsvResponse(table, headers=attachment(name, wire))


@router.get("/nordpool", responses=answers(NordPoolOrders, 404, 422))
def get_nord_pool_orders(
    service: Running, day: Day, market: Market = None, revision: Number = None
) -> Response:
    """The bodies for Nord Pool's Auction API: new orders, and changes to submitted ones."""
    sheet, now_s = BidSheet.from_json(find(service, "bids", day, revision)), int(service.clock())
    config = service.days.config_of(day, now_s)
    submitted = service.days.standing(ENERGY, day, now_s).submitted_documents
    markets = [market] if market else []
    return json_reply(nordpool_orders(config, sheet, None, markets, submitted, now_s))


@router.get("/result", responses=answers(schemas.AuctionResult, 404, 422))
def get_result(service: Running, day: Day) -> Response:
    """The block order that each exclusive group cleared, and any volumes that were reported."""
    with service.store.snapshot():
        if not service.store.reports.get(day).volumes:
            find(service, "bids", day)
        state = service.days.load_day(day, int(service.clock()), None)
        if (sold := state.bidding.so_far) is None:
            raise HTTPException(404, f"there is no result for {day} yet: its gate is still open")
    result = {"day": str(day), "revision": sold.revision or None, "groups": sold.awards}
    volumes = state.standing("bids").reports.volumes
    return json_reply(result | ({"volumes": volumes} if volumes else {}))


@router.post("/result", responses=answers(schemas.ResultReported, 403, 404, 413, 422))
async def report_result(service: Running, day: Day, body: ResultReport, actor: Actor) -> Response:
    """Stores what cleared in the groups and markets that it names, and replans.

    Other results stay as they are. Volumes replace their market's whole day. A `revision` also says
    that this revision was submitted.
    """
    if not (body.accepted or body.volumes):
        raise InputError("accepted: give the result of at least one group, or give volumes")
    volumes = [
        (each.market, Volume(start=_utc(each.start), end=_utc(each.end), volume_mw=each.volume_mw))
        for each in body.volumes
    ]
    given = day, body.accepted, body.revision, actor, volumes
    return json_reply(await written(lambda: control.report_result(service, *given)))


@router.delete("/result", responses=answers(schemas.ResultWithdrawn, 403, 404, 422))
async def withdraw_result(service: Running, day: Day, actor: Actor) -> Response:
    """Drops the reported volumes and results of groups, so that the prices decide again."""
    return json_reply(await written(lambda: control.withdraw_result(service, day, actor)))


def _utc(at: datetime) -> str:
    return iso_utc(int(at.timestamp()))


def awards_of(service: Service, day: date) -> list[Award] | None:
    """Return the result of each of the day's exclusive groups, or None if no sheet is binding."""
    state = service.days.load_day(day, int(service.clock()), None)
    return [*state.bidding.so_far.awards] if state.bidding.so_far else None
