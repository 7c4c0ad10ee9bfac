"""Routes that tell what an offer of reserves was awarded, and take an operator's report of it."""

from typing import Annotated

from fastapi import APIRouter, Response
from pydantic import Field

from crosstide.model.settings import NonNegative
from crosstide.service import control
from crosstide.service.web import schemas
from crosstide.service.web.documents import find
from crosstide.service.web.operations import Body, Name, written
from crosstide.service.web.replies import answers, json_reply
from crosstide.service.web.wiring import LARGEST_ID, Actor, Day, Running

router = APIRouter(prefix="/offers/{day}", tags=["offers"])

_OF_OFFER = ("day", "timezone", "revision", "synthetic", "gate_closure")
ByBlock = Annotated[
    dict[Name, Annotated[list[NonNegative | None], Field(max_length=25)]], Field(max_length=16)
]


class AwardReport(Body):
    awarded_mw: ByBlock
    """By reserve, the award of each delivery period in order of time. Null leaves one as it is."""
    price_eur_per_mw_h: ByBlock = Field(default_factory=dict)
    """The cleared prices, in the same way. By default, those of the reserve's `price`."""
    revision: Annotated[int, Field(strict=True, ge=1, le=LARGEST_ID)] | None = None
    """Of the offer that was submitted. The report is refused if another one is binding."""


@router.get("/awards", responses=answers(schemas.ReserveAwards, 404, 422))
def get_awards(service: Running, day: Day) -> Response:
    """What each delivery period holds, and how that is known."""
    days, now_s = service.days, int(service.clock())
    with service.store.snapshot():
        offer, state = find(service, "offers", day), days.offer_of(day, now_s)
        return json_reply(
            {
                **{key: offer.get(key) for key in _OF_OFFER},
                "is_binding": not state.is_open,
                "at_risk_mw": days.reserve_at_risk_mw(day, now_s),
                "awards": state.awards,
            }
        )


@router.post("/awards", responses=answers(schemas.AwardsReported, 403, 404, 413, 422))
async def report_awards(service: Running, day: Day, body: AwardReport, actor: Actor) -> Response:
    """Stores the awards in place of what was inferred or reported before, and replans."""
    given = body.awarded_mw, body.price_eur_per_mw_h, body.revision
    return json_reply(await written(lambda: control.report_awards(service, day, *given, actor)))
