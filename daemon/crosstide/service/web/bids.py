"""Routes that hand a bid sheet to a trader, and take back the exchange's result."""

from datetime import date
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import Field

from crosstide.documents.bid_sheet import BidSheet
from crosstide.documents.export.blocks import blocks_csv
from crosstide.documents.export.nordpool import NordPoolOrders, nordpool_orders
from crosstide.service import control
from crosstide.service.core import Service
from crosstide.service.web import schemas
from crosstide.service.web.documents import CsvResponse, attachment, find
from crosstide.service.web.operations import Body, Name, written
from crosstide.service.web.replies import answers, json_reply
from crosstide.service.web.wiring import LARGEST_ID, Actor, Day, Running
from crosstide.trading.groups.clearing import Award

router = APIRouter(prefix="/bids/{day}", tags=["bids"])


class ResultReport(Body):
    accepted: Annotated[dict[Name, Name | None], Field(min_length=1, max_length=200)]
    """By group, the accepted block order, or null. A group that is left out stays as it is."""
    revision: Annotated[int, Field(strict=True, ge=1, le=LARGEST_ID)] | None = None
    """Of the sheet that was submitted. The report is refused if another one is binding."""


@router.get("/blocks.csv", response_class=CsvResponse, responses=answers(None, 404, 422))
def get_blocks_csv(service: Running, day: Day) -> Response:
    """Every fixed volume, and every period of every block order."""
    wire = find(service, "bids", day)
    return CsvResponse(blocks_csv(BidSheet.from_json(wire)), headers=attachment("blocks", wire))


@router.get("/nordpool", responses=answers(NordPoolOrders, 404, 422))
def get_nord_pool_orders(
    service: Running,
    day: Day,
    market: Annotated[str | None, Query(max_length=64, description="By default, all.")] = None,
) -> Response:
    """The bodies to send to Nord Pool's Auction API, with the ids of `[orders.<market>]`."""
    sheet = BidSheet.from_json(find(service, "bids", day))
    config = service.days.config_of(day, int(service.clock()))
    return json_reply(nordpool_orders(config, sheet, markets=[market] if market else []))


@router.get("/result", responses=answers(schemas.AuctionResult, 404, 422))
def get_result(service: Running, day: Day) -> Response:
    """The block order that each exclusive group cleared, and how that is known."""
    wire = find(service, "bids", day)
    if (awards := awards_of(service, day)) is None:
        raise HTTPException(404, f"there is no result for {day} yet: its gate is still open")
    return json_reply({"day": wire["day"], "revision": wire["revision"], "groups": awards})


@router.post("/result", responses=answers(schemas.ResultReported, 403, 404, 413, 422))
async def report_result(service: Running, day: Day, body: ResultReport, actor: Actor) -> Response:
    """Stores each group's accepted block order in place of any earlier result, and replans."""
    return json_reply(
        await written(
            lambda: control.report_result(service, day, body.accepted, body.revision, actor)
        )
    )


def awards_of(service: Service, day: date) -> list[Award] | None:
    """Return the result of each of the day's exclusive groups, or None if no sheet is binding."""
    state = service.days.load_day(day, int(service.clock()), None)
    return [*state.bidding.group_awards] if state.bidding.commitment else None
