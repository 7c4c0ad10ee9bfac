"""Great Britain's past day-ahead prices: LCCC's Intermittent Market Reference Price."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from crosstide.model.calendar import DAY_S, HOUR_S, day_of, day_span_s, midnight_s, parse_utc_s
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import Coverage
from crosstide.sources.client import Policy
from crosstide.sources.provider import BadReplyError, Query
from crosstide.sources.providers.ckan import BritishPrices, Download
from crosstide.sources.replies import LONDON

DATASET = "imrp-actuals"
RESOURCE = "d0e58993-d8b2-4ab5-90e0-518b1e7b2f1e"
FIRST_S = parse_utc_s("2016-06-29T23:00Z")
COLUMNS = ("IMRP_Date", "Settlement_Period", "IMRP_Amount")
PAGE_ROWS = 10_000
MAX_ROWS = 500_000
# Both keys, so that no row can move between pages.
_NEWEST_FIRST = '"IMRP_Date" desc, "Settlement_Period" asc'
_day_span_s = lru_cache(maxsize=4)(day_span_s)


class Lccc(BritishPrices):
    credit = (
        "Low Carbon Contracts Company. Contains public sector information licensed under the "
        "Open Government Licence v3.0"
    )
    dataset, known_id, watched_every_s = DATASET, RESOURCE, HOUR_S // 2
    policy = Policy("LCCC", requests_per_minute=120)
    default_url = "https://dp.lowcarboncontracts.uk"

    def _coverage(self, query: Query) -> Coverage:
        today_s = midnight_s(day_of(self.clock(), LONDON), LONDON)
        return Coverage(FIRST_S, today_s, "has prices from 2016-06-30 until some days ago")

    def _download_since(self, start_s: int, now_s: float) -> Download:
        rows = self._rows_since(start_s)
        return Download(read_rows(rows), len(rows), start_s, now_s)

    def _rows_since(self, start_s: int) -> list[Any]:
        limit = min(24 * (int(self.clock() - start_s) // DAY_S + 3), PAGE_ROWS)
        rows: list[Any] = []
        previous: list[Any] = []
        while len(rows) < MAX_ROWS:
            page, is_last = self._table.page(_NEWEST_FIRST, limit, offset=len(rows))
            if page and page == previous:
                raise BadReplyError("it sent the same page twice")
            rows, previous = rows + page, page
            days = [replies.day(replies.field(row, "IMRP_Date")) for row in page]
            is_sorted = days == sorted(days, reverse=True)
            if is_last or (is_sorted and days[-1] < day_of(start_s, LONDON)):
                return rows
        raise BadReplyError(f"its table has more than {MAX_ROWS} rows")


def read_rows(rows: Iterable[Any]) -> Series:
    return replies.series_of(map(_interval, rows), "GBP/MWh")


def _interval(row: Any) -> replies.Interval:
    """Return a row's span and price. Its period counts the hours of the British day."""
    day, period, price = (replies.field(row, name) for name in COLUMNS)
    first_s, after_s = _day_span_s(replies.day(day), LONDON)
    hour = replies.whole_number(period, 1, (after_s - first_s) // HOUR_S, "the settlement period")
    return first_s + (hour - 1) * HOUR_S, first_s + hour * HOUR_S, replies.number(price)
