"""The European Central Bank's euro reference rates."""

import re
from typing import Any, ClassVar

from crosstide.errors import InputError
from crosstide.http_client import Reply
from crosstide.model.calendar import DAY_S, iso_utc, parse_utc_s
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import Coverage, HttpProvider
from crosstide.sources.client import Policy, reason_in
from crosstide.sources.provider import BadReplyError, Item, Query, quoted
from crosstide.sources.transport import Request

FIRST_S = parse_utc_s("1999-01-04T00:00Z")
_CURRENCIES = (
    "AUD BGN BRL CAD CHF CNY CZK DKK GBP HKD HRK HUF IDR ILS INR ISK JPY KRW MXN MYR NOK NZD PHP "
    "PLN RON SEK SGD THB TRY USD ZAR"
)
# Longer than any run of holidays, so that a working service always has something to send.
_LEAD_S = 10 * DAY_S


class Ecb(HttpProvider):
    credit = "Source: European Central Bank"
    chunk_days = 3660
    items: ClassVar[frozenset[Item]] = frozenset({"exchange_rate"})
    policy = Policy("ECB", requests_per_minute=30)
    default_url = "https://data-api.ecb.europa.eu/service/data/EXR"

    def _validate(self, query: Query) -> None:
        if query.currency.upper() not in _CURRENCIES.split():
            raise InputError(
                f"ECB has no rate for {query.currency!r}: give per_eur as a number or a file"
            )

    def _coverage(self, query: Query) -> Coverage:
        tomorrow_s = (int(self.clock()) // DAY_S + 1) * DAY_S
        return Coverage(FIRST_S, tomorrow_s, "has rates from 1999 until today")

    def _unit(self, query: Query) -> str:
        return f"{query.currency.upper()}/EUR"

    def _fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        currency = query.currency.upper()
        reply = self.client.send(self._request(currency, start_s), tolerate=(404,))
        if reply.status == 200:
            series, why = read_rates(reply, currency), f"none has a rate for {currency}"
            return self._watched(query, (start_s, end_s), series, _count_rows(reply), why)
        if "no results" not in reason_in(reply.body).lower():
            raise self.client.fault_of(reply)
        return Series.missing()

    def _request(self, currency: str, start_s: int) -> Request:
        if self.url.endswith(".xml"):
            return Request(self.url)
        flow_url = re.sub(r"/D\.[A-Z]{3}\.EUR\.SP00\.A$", "", self.url)
        params = {"startPeriod": iso_utc(start_s - _LEAD_S)[:10], "format": "csvdata"}
        return Request(f"{flow_url}/D.{currency}.EUR.SP00.A", params)


def read_rates(reply: Reply, currency: str) -> Series:
    """Return the currency's units per euro on each UTC day of publication, from CSV or XML."""
    text = replies.text_of(reply.body).strip()
    if not text and reply.is_known_whole:
        return Series.missing()
    rates = _in_xml(text, currency) if text.startswith("<") else _in_csv(reply, currency)
    return replies.series_of((_interval(day, rate) for day, rate in rates), f"{currency}/EUR")


def _count_rows(reply: Reply) -> int:
    """Return the number of days in an XML file, or of lines under a table's header."""
    body = reply.body.strip()
    return body.count(b" time=") or body.count(b"\n")


def _in_csv(reply: Reply, currency: str) -> list[tuple[Any, Any]]:
    rows = replies.csv_rows(reply, ("TIME_PERIOD", "OBS_VALUE"))
    for row in rows:
        if row.get("CURRENCY", currency) != currency:
            raise BadReplyError(f"it has rates for {quoted(row['CURRENCY'])}, not {currency}")
    return [(row["TIME_PERIOD"], row["OBS_VALUE"]) for row in rows]


def _in_xml(text: str, currency: str) -> list[tuple[Any, Any]]:
    days = replies.xml_of(text).findall("Cube/Cube")
    if not days:
        raise BadReplyError("its XML holds no reference rates")
    return [
        (day.get("time"), rate.get("rate"))
        for day in days
        for rate in day
        if rate.get("currency") == currency
    ]


def _interval(day: Any, text: Any) -> replies.Interval:
    rate = replies.number(None if text == "NaN" else text)
    if rate <= 0:
        raise BadReplyError(f"the rate {quoted(text)} is not positive")
    start_s = replies.utc_midnight_s(day)
    return start_s, start_s + DAY_S, rate
