"""Great Britain's N2EX hourly day-ahead price, from NESO's data portal."""

import re
from collections.abc import Iterable
from typing import Any

from crosstide.model.calendar import DAY_S, HOUR_S, parse_utc_s
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import Coverage
from crosstide.sources.client import Policy
from crosstide.sources.provider import BadReplyError, Query, quoted
from crosstide.sources.providers.ckan import BritishPrices, Download

DATASET = "day-ahead-power-exchange-prices-nordpool"
RESOURCE = "4f27eea5-7038-4f73-9740-e3e4ad47c26a"
FIRST_S = parse_utc_s("2021-09-20T22:00Z")
COLUMNS = ("Date", "Delivery Period", "Price")
# Spans that start this recently come from the newest rows, and older ones from the whole file.
RECENT_DAYS = 16


class Neso(BritishPrices):
    credit = "Supported by National Energy SO Open Data"
    dataset, known_id, watched_every_s = DATASET, RESOURCE, 30
    policy = Policy("NESO", requests_per_minute=2)
    default_url = "https://api.neso.energy"

    def _coverage(self, query: Query) -> Coverage:
        return Coverage(FIRST_S, limits='has no prices before 2021-09-21: use { source = "lccc" }')

    def _download_since(self, start_s: int, now_s: float) -> Download:
        newest = self._newest(start_s) if start_s >= now_s - RECENT_DAYS * DAY_S else None
        return newest or self._whole_file()

    def _newest(self, start_s: int) -> Download | None:
        """Return the newest rows, or None if they do not reach back to the start."""
        now_s = self.clock()
        # With room for tomorrow's rows, and for the oldest date to be cut short.
        limit = 24 * (max(int(now_s - start_s) // DAY_S, 3) + 4)
        rows, is_last = self._table.page('"Date" desc', limit)
        days_s = [replies.utc_midnight_s(replies.field(row, "Date")) for row in rows]
        since_s = 0 if is_last else days_s[-1] + DAY_S
        if since_s > start_s or not (is_last or days_s == sorted(days_s, reverse=True)):
            return None
        return Download(read_rows(rows), len(rows), since_s, now_s)

    def _whole_file(self) -> Download:
        rows = replies.csv_rows(self._table.dump(), COLUMNS)
        return Download(read_rows(rows), len(rows), 0, self.clock())


def read_rows(rows: Iterable[Any]) -> Series:
    return replies.series_of(map(_interval, rows), "GBP/MWh")


def _interval(row: Any) -> replies.Interval:
    """Return a row's span and price. Its date and hour are UTC, even at a clock change."""
    day, period, price = (replies.field(row, name) for name in COLUMNS)
    match = re.fullmatch(r"([01]?[0-9]|2[0-3]):00 ?- ?([0-9]{1,2}):00", str(period).strip())
    if not match or (int(match[2]) - int(match[1])) % 24 != 1:
        raise BadReplyError(f"the delivery period {quoted(period)} is not one clock hour")
    start_s = replies.utc_midnight_s(day) + int(match[1]) * HOUR_S
    return start_s, start_s + HOUR_S, replies.number(price)
