"""The ENTSO-E Transparency Platform.

entsoe-py gives the zones' codes, and the tests hold our requests to its wording. Its client is not
used, since that has no deadline, logs the token, accepts cut-off documents and loads pandas.
"""

import re
from dataclasses import replace
from difflib import get_close_matches
from time import gmtime, strftime
from typing import ClassVar

from crosstide.errors import InputError
from crosstide.model.calendar import DAY_S, HOUR_S, parse_utc_s
from crosstide.model.series import Series
from crosstide.sources.base import Coverage, TokenProvider
from crosstide.sources.client import Policy, reason_in
from crosstide.sources.provider import Item, Query, zone_name
from crosstide.sources.providers import entsoe_documents as documents
from crosstide.sources.providers.entsoe_areas import CODE_BY_NAME
from crosstide.sources.replies import text_of
from crosstide.sources.transport import Request

GB_PRICES_END_S = parse_utc_s("2021-01-01T00:00Z")
_AREAS = {zone_name(name): code for name, code in CODE_BY_NAME.items() if name != "UK"}
_AREAS |= {code: code for code in CODE_BY_NAME.values()}
# Germany's prices, borders and forecasts are those of its bidding zone.
_AREAS["DE"] = _AREAS["DE_LU"]
_SERIES_END = re.compile(r"</(?:\w+:)?TimeSeries>")
_BORDER_ITEMS = ("schedule", "physical", "capacity", "rent")


class Entsoe(TokenProvider):
    credit = "Source: ENTSO-E Transparency Platform"
    # Stays under the one-month range limit, however the month is counted.
    chunk_days = 28
    items: ClassVar[frozenset[Item]] = frozenset(documents.TYPES)
    # A token has 400 a minute, which a daemon and a backfill or two must be able to share.
    policy = Policy("ENTSO-E", requests_per_minute=120, ban_s=600.0)
    token_variable, token_header = "ENTSOE_API_KEY", "SECURITY_TOKEN"
    default_url = "https://web-api.tp.entsoe.eu/api"

    def _validate(self, query: Query) -> None:
        area = _area(query.zone)
        if query.item in _BORDER_ITEMS and _area(query.to_zone) == area:
            raise InputError(f"ENTSO-E has no border from {query.zone} to itself")
        if query.item == "price" and area == _AREAS["GB"]:
            self._require_currency(query, "GBP")

    def _coverage(self, query: Query) -> Coverage:
        if query.item == "price" and _area(query.zone) == _AREAS["GB"]:
            limits = 'has no GB prices after 2020: use { source = "neso" }'
            return Coverage(end_s=GB_PRICES_END_S, limits=limits)
        return Coverage()

    def _fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        series, count = self._one_way(query, start_s, end_s)
        if query.item not in ("schedule", "physical") or series.is_empty:
            why = "each series is empty, or of another contract, auction, kind of plant or day"
            why += ", or allocated no capacity" if query.item == "rent" else ""
            return self._watched(query, (start_s, end_s), series, count, why)
        # Both directions can be in use at once, so one alone says nothing of the net flow.
        back = replace(query, zone=query.to_zone, to_zone=query.zone)
        net = series.minus(self._one_way(back, start_s, end_s)[0])
        why = f"the flow from {back.zone} to {back.to_zone} is absent, and both are needed"
        return self._watched(query, (start_s, end_s), net, count, why)

    def _one_way(self, query: Query, start_s: int, end_s: int) -> tuple[Series, int]:
        """The values, and how many series came.

        A span that holds too many is halved: the server's paging has failed before.
        """
        zone = _area(query.zone)
        to_zone = _area(query.to_zone) if query.item in _BORDER_ITEMS else zone
        coded = replace(query, zone=zone, to_zone=to_zone)
        try:
            text = self._ask(coded, start_s, end_s)
            count = len(_SERIES_END.findall(text))
            return documents.read_document(text, coded, start_s, end_s), count
        except documents.TooManySeriesError:
            if end_s - start_s <= DAY_S:
                raise
        middle_s = (start_s + end_s) // 2 // HOUR_S * HOUR_S
        first, first_count = self._one_way(query, start_s, middle_s)
        second, second_count = self._one_way(query, middle_s, end_s)
        return first.window(start_s, end_s).filled_from(second), first_count + second_count

    def _ask(self, query: Query, start_s: int, end_s: int) -> str:
        params = _params(query) | {"periodStart": _stamp(start_s), "periodEnd": _stamp(end_s)}
        reply = self.client.send(Request(self.url, params, self._credentials), tolerate=(400,))
        # "No matching data" has come with either status; the parser reads it.
        if reply.status == 400 and documents.NO_DATA not in (reason := reason_in(reply.body)):
            fault = self.client.fault_of(reply)
            is_too_many = re.search(documents.TOO_MANY, reason)
            raise documents.TooManySeriesError(str(fault)) if is_too_many else fault
        return text_of(reply.body)


def _params(query: Query) -> dict[str, str]:
    """The query's zones are EIC codes. As a contract and as a process, A01 is the day ahead."""
    ends = {"in_Domain": query.to_zone, "out_Domain": query.zone}
    daily = ends | {"contract_MarketAgreement.Type": "A01"}
    forecast = {"processType": "A01", "in_Domain": query.zone}
    by_item: dict[Item, dict[str, str]] = {
        "price": ends | {"offset": "0", "contract_MarketAgreement.type": "A01"},
        "schedule": daily,
        "physical": ends,
        "capacity": daily,
        "rent": daily | {"businessType": documents.ALLOCATED_WITH_PRICE},
        "load": {"processType": "A01", "outBiddingZone_Domain": query.zone},
        **{item: forecast | {"psrType": plant} for item, plant in documents.PLANTS.items()},
    }
    return {"documentType": documents.TYPES[query.item], **by_item[query.item]}


def _stamp(at_s: int) -> str:
    return strftime("%Y%m%d%H%M", gmtime(at_s))


def _area(zone: str) -> str:
    """Its EIC code."""
    name = zone_name(zone)
    area = _AREAS.get(zone.strip().upper()) or _AREAS.get(name)
    if area is None:
        near = get_close_matches(name, _AREAS, n=1)
        hint = f"did you mean {near[0]}?" if near else "set the zone to a name such as BE or DE_LU"
        raise InputError(f"ENTSO-E has no zone {zone!r}: {hint}")
    return area
