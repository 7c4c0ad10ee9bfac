"""The ENTSO-E Transparency Platform.

entsoe-py words each request, in `entsoe_requests.py`. This provider sends it, with its own deadline
and rate limit, and reads the reply with the strict parser in `entsoe_documents.py`.

Importing entsoe-py also loads pandas, which takes a second and 65 MB. So `entsoe_requests` is
imported only where it is used, and a daemon with no token never imports it.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

from crosstide.clock import Clock
from crosstide.config.sources import TokenSettings
from crosstide.errors import InputError
from crosstide.model.calendar import DAY_S, HOUR_S, parse_utc_s
from crosstide.model.series import Series
from crosstide.secrets import read_secret
from crosstide.sources.base import Coverage, TokenProvider
from crosstide.sources.client import Policy, reason_in
from crosstide.sources.provider import Item, Query, zone_name
from crosstide.sources.providers import entsoe_documents as documents
from crosstide.sources.replies import text_of
from crosstide.sources.transport import Request

GB_PRICES_END_S = parse_utc_s("2021-01-01T00:00Z")
_GB_CODE = "10YGB----------A"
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

    def __init__(self, settings: TokenSettings, clock: Clock, patient: bool) -> None:
        super().__init__(settings, clock, patient)
        self._is_patient = patient

    def _validate(self, query: Query) -> None:
        if _is_gb_price(query):
            self._require_currency(query, "GBP")
        if not (self._is_patient or read_secret(self.token_variable, self._token_file)):
            return  # the daemon will ask nothing, so it need not load the table of zones
        coded = _with_codes(query)
        if query.item in _BORDER_ITEMS and coded.zone == coded.to_zone:
            raise InputError(f"ENTSO-E has no border from {query.zone} to itself")

    def _coverage(self, query: Query) -> Coverage:
        if _is_gb_price(query):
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
        """Return the values in one direction, and how many series the replies held.

        A span that holds too many is halved, because the server's paging has failed before.
        """
        from crosstide.sources.providers.entsoe_requests import ask

        coded = _with_codes(query)
        try:
            text = ask(coded, start_s, end_s, self._send)
            count = len(_SERIES_END.findall(text))
            return documents.read_document(text, coded, start_s, end_s), count
        except documents.TooManySeriesError:
            if end_s - start_s <= DAY_S:
                raise
        middle_s = (start_s + end_s) // 2 // HOUR_S * HOUR_S
        first, first_count = self._one_way(query, start_s, middle_s)
        second, second_count = self._one_way(query, middle_s, end_s)
        return first.window(start_s, end_s).filled_from(second), first_count + second_count

    def _send(self, params: Mapping[str, str | int]) -> str:
        """Send a request with these parameters, and return the document that answers it."""
        reply = self.client.send(Request(self.url, params, self._credentials), tolerate=(400,))
        # "No matching data" has come with either status; the parser reads it.
        if reply.status == 400 and documents.NO_DATA not in (reason := reason_in(reply.body)):
            fault = self.client.fault_of(reply)
            is_too_many = re.search(documents.TOO_MANY, reason)
            raise documents.TooManySeriesError(str(fault)) if is_too_many else fault
        return text_of(reply.body)


def _is_gb_price(query: Query) -> bool:
    is_gb = zone_name(query.zone) == "GB" or query.zone.strip().upper() == _GB_CODE
    return query.item == "price" and is_gb


def _with_codes(query: Query) -> Query:
    """Return the query with EIC codes for its zones. Raise InputError for an unknown zone."""
    from crosstide.sources.providers.entsoe_requests import area_code

    zone = area_code(query.zone)
    to_zone = area_code(query.to_zone) if query.item in _BORDER_ITEMS else zone
    return replace(query, zone=zone, to_zone=to_zone)
