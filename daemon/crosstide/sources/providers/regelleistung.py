"""regelleistung.net: what FCR cleared at in each country, per MW and hour.

It has a workbook for each day, and for each month and year that has ended. Each also states
how much every country buys.
"""

import contextlib
import re
from calendar import monthrange
from collections.abc import Iterator
from datetime import date
from itertools import groupby
from pathlib import Path
from typing import ClassVar, NamedTuple

from crosstide.clock import Clock
from crosstide.config.series import FileSpec
from crosstide.config.sources import SourceSettings
from crosstide.errors import InputError
from crosstide.http_client import Reply
from crosstide.model.calendar import day_of, midnight_s
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import Coverage, HttpProvider
from crosstide.sources.client import Policy
from crosstide.sources.fcr import COUNTRY_BY_ZONE
from crosstide.sources.files.extraction import Wanted, tender_series
from crosstide.sources.files.formats.detection import read_grids
from crosstide.sources.files.table import dated_table
from crosstide.sources.files.tenders import NoCountryError, holds_tenders, tender_demand_mw
from crosstide.sources.provider import BadReplyError, GarbledReplyError, Item, Query, quoted
from crosstide.sources.publication import AUCTION_ZONE, auction_day_s, auction_days
from crosstide.sources.transport import Request

# Earlier auctions were weekly, and are not served.
FIRST_S = midnight_s(date(2019, 7, 1), AUCTION_ZONE)
# A day may lack its results, but so many in a row are a service that is switched off.
_MOST_ABSENT_DAYS = 3
_DAY_PARAMS = {"productType": "FCR", "market": "CAPACITY", "exportFormat": "xlsx"}
_DAY_PATH = "/results/aggregated"
_NAME = "its workbook"


class Results(NamedTuple):
    """A zone's part of a workbook, and the workbook's rows, which are 0 before the auction."""

    prices: Series
    demand_mw: Series
    rows: int


class Regelleistung(HttpProvider):
    credit = "Source: regelleistung.net, the platform of the German transmission system operators"
    # Long, since a chunk that ends within a year has that year's workbook fetched twice.
    chunk_days = 3660
    items: ClassVar[frozenset[Item]] = frozenset({"reserve_price"})
    # It states no limit. This lets the daemon fetch a year's months and a month's days at once.
    policy = Policy("regelleistung.net", requests_per_minute=90)
    default_url = "https://www.regelleistung.net/apps/crds/api/v2/tenders"

    def __init__(self, settings: SourceSettings, clock: Clock, patient: bool) -> None:
        super().__init__(settings, clock, patient)
        # By zone, from the workbooks that were read for their prices.
        self._demand_mw: dict[str, Series] = {}

    def fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        """Return prices, or the demand that came with them, which costs no request of its own."""
        if query.item == "reserve_demand":
            return self._demand_mw.get(query.zone, Series.missing()).window(start_s, end_s)
        return super().fetch(query, start_s, end_s)

    def _validate(self, query: Query) -> None:
        self._require_zone(query.zone, COUNTRY_BY_ZONE)
        self._require_currency(query, "EUR")

    def _coverage(self, query: Query) -> Coverage:
        end_s = auction_day_s(self.clock(), 1)[1]
        return Coverage(FIRST_S, end_s, "has FCR results from 2019-07-01 until tomorrow")

    def _unit(self, query: Query) -> str:
        return "EUR/MW/h"

    def _fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        series, rows = Series.missing(start_s, end_s), 0
        demand_mw, absent = Series.missing(start_s, end_s), list[Reply]()
        for day, reply in self._workbooks(auction_days(start_s, end_s)):
            if reply.status == 200:
                results = read_results(reply.body, query.zone)
                series, rows, absent = series.filled_from(results.prices), rows + results.rows, []
                demand_mw = demand_mw.filled_from(results.demand_mw)
            elif day <= self._today:  # tomorrow's may just not be out yet
                absent.append(reply)
            if len(absent) > _MOST_ABSENT_DAYS:
                raise self.client.fault_of(reply)
        if absent and not rows:
            raise self.client.fault_of(absent[0])
        self._remember(query.zone, demand_mw)
        why = f"none has a first tender's price for {query.zone} on the days asked for"
        return self._watched(query, (start_s, end_s), series, rows, why)

    def _remember(self, zone: str, demand_mw: Series) -> None:
        """Keep this demand beside the earlier ones, since one fetch may take several spans."""
        earlier = self._demand_mw.get(zone, demand_mw)
        span_s = min(earlier.start_s, demand_mw.start_s), max(earlier.end_s, demand_mw.end_s)
        self._demand_mw[zone] = demand_mw.window(*span_s).filled_from(earlier)

    def _workbooks(self, days: list[date]) -> Iterator[tuple[date, Reply]]:
        """Yield as few workbooks as cover the days, each with its first day. A day's may be 404."""
        for year, its_days in groupby(days, lambda day: day.year):
            months = [list(each) for _, each in groupby(its_days, lambda day: day.month)]
            if len(months) > 1 and (reply := self._ended(date(year, 1, 1), date(year, 12, 31))):
                yield months[0][0], reply
            else:
                for month in months:
                    yield from self._month(month)

    def _month(self, days: list[date]) -> Iterator[tuple[date, Reply]]:
        first = days[0].replace(day=1)
        last = first.replace(day=monthrange(first.year, first.month)[1])
        if len(days) > 1 and (reply := self._ended(first, last)):
            yield days[0], reply
        else:
            for day in days:
                yield day, self._ask(_DAY_PATH, **_DAY_PARAMS, deliveryDate=day.isoformat())

    def _ended(self, first: date, last: date) -> Reply | None:
        """Return the workbook of a month or a year, or None until it appears after its end."""
        if last >= self._today:
            return None
        reply = self._ask(f"/files/RESULT_OVERVIEW_CAPACITY_MARKET_FCR_{first}_{last}.xlsx")
        return reply if reply.status == 200 else None

    def _ask(self, path: str, **params: str) -> Reply:
        # The configured URL may be a whole request.
        base = self.url.removesuffix(_DAY_PATH).partition("/files/RESULT_")[0]
        return self.client.send(Request(base + path, params), tolerate=(404,))

    @property
    def _today(self) -> date:
        return day_of(self.clock(), AUCTION_ZONE)


def read_results(body: bytes, zone: str) -> Results:
    if not body.startswith(b"PK"):
        replies.refuse_web_page(body.decode(errors="replace"))
        raise GarbledReplyError("it is not a workbook")
    try:
        grid = next(read_grids(_NAME, body, None), None)
    except InputError as error:
        raise GarbledReplyError(str(error)) from None
    if grid is None or grid.height < 2:
        return Results(Series.missing(), Series.missing(), 0)
    wanted = Wanted(
        FileSpec(file=Path()), None, "reserve_price", "EUR", AUCTION_ZONE.key, zone=zone
    )
    try:
        table = dated_table(grid, 1, (), is_header_given=True)
        if not holds_tenders(table):
            raise BadReplyError(f"{_NAME} holds no FCR results, but {quoted(grid.row(0))}")
        demand_mw = Series.missing()
        with contextlib.suppress(InputError):  # the prices are of use without it
            demand_mw = tender_demand_mw(table, wanted.spec, zone)
        return Results(tender_series(table, wanted, []), demand_mw, grid.height - 1)
    except NoCountryError:
        return Results(Series.missing(), Series.missing(), grid.height - 1)
    except InputError as error:
        # What follows is advice on a file's settings, which a provider does not have.
        raise BadReplyError(re.split(": set |: choose |; ", str(error))[0]) from None
