"""Routes that say which orders went to the exchange, for bids and for offers alike."""

from datetime import date
from typing import Annotated, Any

from fastapi import APIRouter, Response
from pydantic import Field

from crosstide.auctions import ENERGY, RESERVES, Auction
from crosstide.live.reports import gates_of
from crosstide.service import control
from crosstide.service.core import Service
from crosstide.service.web import schemas
from crosstide.service.web.documents import find
from crosstide.service.web.operations import Body, Name, written
from crosstide.service.web.replies import answers, json_reply
from crosstide.service.web.wiring import Actor, Day, RevisionNumber, Running

router = APIRouter()

Names = Annotated[list[Name], Field(min_length=1, max_length=64)]
_READ = answers(schemas.Submissions, 404, 422)
_WRITTEN = answers(schemas.SubmissionReported, 403, 404, 413, 422)


class _Submission(Body):
    revision: RevisionNumber | None
    """The revision that went to the exchange, or null if none did."""


class BidSubmission(_Submission):
    markets: Names | None = None
    """By default, all whose gate was open when that revision was made."""


class OfferSubmission(_Submission):
    reserves: Names | None = None
    """By default, all whose gate was open when that revision was made."""


@router.get("/bids/{day}/submission", tags=["bids"], responses=_READ)
def get_bid_submission(service: Running, day: Day) -> Response:
    """Each market's gate, whose orders count there, and whether the latest sheet differs."""
    return _submissions(service, ENERGY, day)


@router.post("/bids/{day}/submission", tags=["bids"], responses=_WRITTEN)
async def report_bid_submission(
    service: Running, day: Day, body: BidSubmission, actor: Actor
) -> Response:
    """Stores which revision of the sheet was submitted, or that none was, and replans."""
    given = day, body.revision, body.markets, actor
    return json_reply(await written(lambda: control.report_submission(service, ENERGY, *given)))


@router.get("/offers/{day}/submission", tags=["offers"], responses=_READ)
def get_offer_submission(service: Running, day: Day) -> Response:
    """Each reserve's gate, whose ladders count for it, and whether the latest offer differs."""
    return _submissions(service, RESERVES, day)


@router.post("/offers/{day}/submission", tags=["offers"], responses=_WRITTEN)
async def report_offer_submission(
    service: Running, day: Day, body: OfferSubmission, actor: Actor
) -> Response:
    """Stores which revision of the offer was submitted, or that none was, and replans."""
    given = day, body.revision, body.reserves, actor
    return json_reply(await written(lambda: control.report_submission(service, RESERVES, *given)))


def _submissions(service: Service, auction: Auction[Any], day: date) -> Response:
    """Return the reply that lists the day's gates in this auction. Raise a 404 with no sheet."""
    with service.store.snapshot():
        wire = find(service, auction.kind, day)
        gates = gates_of(auction, service.days.standing(auction, day, service.clock()))
    return json_reply({"day": wire["day"], "revision": wire["revision"], "gates": gates})
