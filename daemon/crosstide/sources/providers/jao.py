"""The Joint Allocation Office: what link capacity cleared at in its daily explicit auctions."""

import re
from collections.abc import Iterator
from datetime import UTC, date, datetime, time
from typing import Any, ClassVar

from crosstide.errors import InputError
from crosstide.model.calendar import DAY_S, day_of
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import TokenProvider
from crosstide.sources.client import Policy, reason_in
from crosstide.sources.provider import BadReplyError, Item, Query, quoted, zone_name
from crosstide.sources.publication import AUCTION_ZONE, auction_day_s
from crosstide.sources.replies import Interval, field
from crosstide.sources.transport import Request

_NO_DATA = "no data found"
# Where its code for a zone is not ours.
_ZONE_CODES = {"DK1": "D1", "DE_LU": "DE"}
# By the zone across from Britain, where there is one link: Nemo Link and Viking Link.
_BRITISH_CABLES = {"BE": "NLL", "D1": "VKL"}
_PRODUCT = re.compile(r"([01]\d|2[0-3]):([0-5]\d)-([01]\d|2[0-4]):([0-5]\d)(\*?)")


class Jao(TokenProvider):
    credit = "Source: Joint Allocation Office (JAO)"
    # With the days that a request starts early, this stays within its limit of 31.
    chunk_days = 28
    items: ClassVar[frozenset[Item]] = frozenset({"rent"})
    policy = Policy("JAO", requests_per_minute=60)
    token_variable, token_header = "JAO_API_KEY", "AUTH_API_KEY"
    default_url = "https://api.jao.eu/OWSMP/getauctions"

    def _validate(self, query: Query) -> None:
        corridor_of(query)

    def _fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        corridor, first_s = corridor_of(query), auction_day_s(start_s)[0]
        # It picks auctions by the start of their day. A day early is enough on any clock.
        auctions = self._auctions(corridor, first_s - DAY_S, end_s)
        asked = [each for each in auctions if first_s <= _start_s(each) < end_s]
        decided = sum(bool(each.get("cancelled") or each.get("results")) for each in asked)
        why = f"the auctions of {corridor} were cancelled, or offered no capacity"
        return self._watched(query, (start_s, end_s), read_auctions(asked, corridor), decided, why)

    def _auctions(self, corridor: str, start_s: int, end_s: int) -> list[Any]:
        window = {"fromdate": _stamp(start_s), "todate": _stamp(end_s)}
        params = {"corridor": corridor, "horizon": "Daily", **window, "shadow": "0"}
        request = Request(self.url, params, credentials=self._credentials)
        reply = self.client.send(request, tolerate=(400,))
        if reply.status != 400:
            return replies.listed(replies.json_of(replies.text_of(reply.body)))
        if _NO_DATA not in reason_in(reply.body).lower():
            raise self.client.fault_of(reply)
        return []


def corridor_of(query: Query) -> str:
    """Return JAO's name for the link, as in NLL-BE-GB, or CH-DE where links have no names."""
    names = zone_name(query.zone), zone_name(query.to_zone)
    ends = [_ZONE_CODES.get(name, name) for name in names]
    if ends[0] == ends[1] or not all(re.fullmatch("[A-Z0-9]{2,6}", end) for end in ends):
        raise InputError(
            f"JAO has no corridor from {query.zone!r} to {query.to_zone!r}: "
            "set from_zone and to_zone to its codes for the two zones, such as BE and GB"
        )
    cable = query.cable
    if "GB" in ends and not cable:
        cable = _BRITISH_CABLES.get(ends[ends[0] == "GB"], "")
        if not cable:
            raise InputError(
                f"JAO names the link in a corridor from {ends[0]} to {ends[1]}: "
                'set cable, such as "IF1", "IF2" or "EL1" between FR and GB'
            )
    return "-".join(filter(None, (cable, *ends)))


def read_auctions(auctions: list[Any], corridor: str) -> Series:
    """Return the cleared prices. A cancelled or a coming auction gives none."""
    for auction in auctions:
        for name, expected in (("corridorCode", corridor), ("horizonName", "Daily")):
            if str(found := field(auction, name)).upper() != expected.upper():
                raise BadReplyError(f"an auction's {name} is {quoted(found)}, not {expected}")
    held = (auction for auction in auctions if not field(auction, "cancelled"))
    return replies.series_of((each for auction in held for each in _prices(auction)), "EUR/MWh")


def _prices(auction: Any) -> Iterator[Interval]:
    day = day_of(_start_s(auction), AUCTION_ZONE)
    for result in replies.listed(field(auction, "results") or []):
        span_s = _product_span_s(day, field(result, "productHour"))
        # Where nothing was for sale, a price of zero would pass for free capacity.
        if replies.number(result.get("offeredCapacity")) != 0:
            yield *span_s, replies.number(field(result, "auctionPrice"))


def _product_span_s(day: date, label: Any) -> tuple[int, int]:
    """Return a product's span from its label in Brussels time. A star marks a repeated hour."""
    if match := _PRODUCT.fullmatch(str(label)):
        hour, minute, end_hour, end_minute = map(int, match.groups()[:4])
        opens = time(hour, minute, fold=len(match[5]))
        start_s = int(datetime.combine(day, opens, AUCTION_ZONE).timestamp())
        shown = datetime.fromtimestamp(start_s, AUCTION_ZONE)
        minutes = ((end_hour - hour) * 60 + end_minute - minute) % 1440
        if (shown.time(), shown.fold) == (opens, opens.fold) and 0 < minutes <= 60:
            return start_s, start_s + minutes * 60
    raise BadReplyError(f"{quoted(label)} is not an hour of {day}")


def _start_s(auction: Any) -> int:
    return replies.instant_s(field(auction, "marketPeriodStart"))


def _stamp(at_s: int) -> str:
    return datetime.fromtimestamp(at_s, UTC).strftime("%Y-%m-%d-%H:%M:%S")
