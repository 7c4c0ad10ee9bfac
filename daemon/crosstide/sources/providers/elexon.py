"""Metered flows on Great Britain's interconnectors, from Elexon's Insights API."""

from time import gmtime
from typing import Any, ClassVar

from crosstide.model.calendar import day_of, parse_utc_s
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import Coverage, HttpProvider, near
from crosstide.sources.client import Policy
from crosstide.sources.provider import Item, Query
from crosstide.sources.replies import LONDON, field
from crosstide.sources.transport import Request

# Borders of a single cable: part of its name, and when it began to trade.
CABLES = {
    "BE": ("nemo", "2019-01-30T23:00Z"),
    "NL": ("britned", "2011-03-31T22:00Z"),
    "NO2": ("north sea link", "2021-09-30T22:00Z"),
    "DK1": ("viking", "2023-12-28T23:00Z"),
}
_PATH = "/generation/outturn/interconnectors"
_STEP_S = 1800


class Elexon(HttpProvider):
    credit = f"Contains BMRS data © Elexon Limited copyright and database right {gmtime().tm_year}"
    # Six days on another clock touch seven British ones, the most that a request may span.
    chunk_days = 6
    items: ClassVar[frozenset[Item]] = frozenset({"physical"})
    policy = Policy("Elexon", requests_per_minute=300)
    default_url = "https://data.elexon.co.uk/bmrs/api/v1"

    def _validate(self, query: Query) -> None:
        self._require_border(query, "GB", CABLES)

    def _coverage(self, query: Query) -> Coverage:
        zone, _ = self._require_border(query, "GB", CABLES)
        limits = "has only flows that have been metered, since the cable began to trade"
        return Coverage(parse_utc_s(CABLES[zone][1]), int(self.clock()), limits)

    def _fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        zone, sign = self._require_border(query, "GB", CABLES)
        params = {
            "settlementDateFrom": str(day_of(start_s, LONDON)),
            "settlementDateTo": str(day_of(end_s - 1, LONDON)),
        }
        reply = self.client.send(Request(self.url.removesuffix(_PATH) + _PATH, params))
        document = replies.json_of(replies.text_of(reply.body))
        series = near(read_flows(document, zone), start_s, end_s).scaled(-sign)
        why = f'none has a value on those days for a cable named "{CABLES[zone][0]}"'
        return self._watched(query, (start_s, end_s), series, len(document["data"]), why)


def read_flows(document: Any, zone: str) -> Series:
    """Return the flow into Great Britain. A half-hour published twice has its later value."""
    rows = [
        row
        for row in replies.listed(field(document, "data"))
        if CABLES[zone][0] in str(field(row, "interconnectorName")).lower()
    ]
    stamped = [
        (replies.instant_s(field(row, "startTime")), str(row.get("publishTime")), row)
        for row in rows
    ]
    latest = dict(sorted((start_s, published) for start_s, published, _ in stamped))
    intervals = (
        (start_s, start_s + _STEP_S, replies.number(field(row, "generation")))
        for start_s, published, row in stamped
        if published == latest[start_s]
    )
    return replies.series_of(intervals, "MW")
