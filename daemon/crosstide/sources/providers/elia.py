"""Elia Open Data: Belgium's offshore wind forecast, and the flows on its borders."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from crosstide.clock import Clock
from crosstide.config.sources import EliaSettings
from crosstide.model.calendar import DAY_S, iso_utc, parse_utc_s
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import History, HttpProvider, zone_name
from crosstide.sources.client import Policy
from crosstide.sources.credits import CREDITS
from crosstide.sources.faults import BadReplyError, FetchError, quoted
from crosstide.sources.provider import Item, Query
from crosstide.sources.replies import field
from crosstide.sources.transport import Request

log = logging.getLogger(__name__)

# Its datasets spell these with and without spaces.
NEIGHBOURS = {
    "GB": ("unitedkingdom", "greatbritain", "uk", "gb"),
    "NL": ("netherlands", "thenetherlands", "nl"),
    "FR": ("france", "fr"),
    "DE": ("germany", "de"),
    "DE_LU": ("germany", "de"),
    "LU": ("luxembourg", "lu"),
}
# The first day of trade over Nemo Link.
NEMO_FIRST_S = parse_utc_s("2019-01-30T23:00Z")


class Elia(HttpProvider):
    credit = CREDITS["elia"]
    chunk_days = 28
    items: ClassVar[frozenset[Item]] = frozenset({"wind", "schedule", "physical"})
    policy = Policy("Elia", requests_per_minute=120)
    default_url = "https://opendata.elia.be/api/explore/v2.1/catalog/datasets"

    def __init__(self, settings: EliaSettings, clock: Clock, patient: bool) -> None:
        super().__init__(settings, clock, patient)
        self._settings = settings
        self.url = re.sub(r"(?<=/catalog/datasets)/.*", "", self.url)

    def _validate(self, query: Query) -> None:
        if query.item == "wind":
            self._require_zone(query.zone, {"BE"})
        else:
            self._require_border(query, "BE", NEIGHBOURS)

    def _history(self, query: Query) -> History:
        if query.item != "wind" and "GB" in (zone_name(query.zone), zone_name(query.to_zone)):
            return History(NEMO_FIRST_S, limits="has no flows on Nemo Link before 2019-01-31")
        return History()

    def _fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        if query.item == "wind":
            return self._wind(start_s, end_s)
        neighbour, sign = self._require_border(query, "BE", NEIGHBOURS)
        if query.item == "schedule":
            rows = self._rows(self._settings.schedule_dataset, start_s, end_s)
            return read_schedule(rows, neighbour).scaled(sign)
        rows = self._rows(self._settings.physical_dataset, start_s, end_s)
        return read_physical(rows, neighbour).scaled(sign)

    def _wind(self, start_s: int, end_s: int) -> Series:
        """The recent dataset, then the historical one for whatever past that lacks."""
        settings, now_s = self._settings, self.clock()
        wind, offshore = Series.missing(start_s, end_s), " and offshoreonshore='Offshore'"
        if end_s > now_s - 2 * DAY_S:
            rows = self._rows(settings.wind_dataset, start_s, end_s, offshore)
            wind = wind.filled_from(read_wind(rows))
        if (wind.times_s[~wind.known] < now_s).any():
            try:
                rows = self._rows(settings.wind_history_dataset, start_s, end_s, offshore)
                wind = wind.filled_from(read_wind(rows))
            except FetchError as fault:
                # Yesterday's forecast must not cost tomorrow's.
                if wind.is_empty or start_s < now_s - 2 * DAY_S or fault.kind == "rate_limited":
                    raise
                log.warning("Elia, asked for its wind history, %s", fault)
        return wind

    def _rows(self, dataset: str, start_s: int, end_s: int, condition: str = "") -> list[Any]:
        first, after = iso_utc(start_s)[:10], iso_utc(end_s - 1 + DAY_S)[:10]
        where = f"datetime>=date'{first}' and datetime<date'{after}'{condition}"
        request = Request(f"{self.url}/{dataset}/exports/json", {"where": where, "timezone": "UTC"})
        return rows_in(replies.json_of(replies.text_of(self.client.send(request).body)))


def rows_in(document: Any) -> list[Any]:
    """An export is a list, and a page of records has them under `results`."""
    return replies.listed(field(document, "results") if isinstance(document, dict) else document)


def read_wind(rows: Iterable[Any]) -> Series:
    """The 11:00 day-ahead run, or the 18:00 run where that has no value, over all offshore rows."""
    parts_mw: defaultdict[tuple[int, int], dict[str, float]] = defaultdict(dict)
    for row in rows:
        if field(row, "offshoreonshore") != "Offshore":
            continue
        power_mw = replies.number(field(row, "dayahead11hforecast"))
        if math.isnan(power_mw):
            power_mw = replies.number(row.get("dayaheadforecast"))
        span_s, part = _span_s(row), f"{row.get('region')} {row.get('gridconnectiontype')}"
        if abs(parts_mw[span_s].setdefault(part, power_mw) - power_mw) > 0:
            raise BadReplyError(f"it has two forecasts for {iso_utc(span_s[0])}")
    totals = ((*span_s, sum(parts.values())) for span_s, parts in parts_mw.items())
    return replies.series_of(totals, "MW")


def read_physical(rows: list[Any], neighbour: str) -> Series:
    """Positive from Belgium."""
    return _series(_on_border(rows, "controlarea", neighbour), "physicalflowatborder")


def read_schedule(rows: list[Any], neighbour: str) -> Series:
    """Belgium's export less its import, where both are published."""
    by_direction: dict[str, list[Any]] = {"export": [], "import": []}
    for row in _on_border(rows, "country", neighbour):
        direction = str(field(row, "direction")).strip().lower()
        if direction not in by_direction:
            raise BadReplyError(f"the direction {quoted(direction)} is neither Export nor Import")
        by_direction[direction].append(row)
    export, import_ = (_series(found, "commercialschedule") for found in by_direction.values())
    # Either direction may be written as negative, but rows that are net flows must not be netted.
    is_mirrored = (export.minus(import_.scaled(-1)).values == 0) & (export.values != 0)
    if is_mirrored.any() and is_mirrored.sum() == np.count_nonzero(export.values[export.known]):
        raise BadReplyError("its imports only mirror its exports, so their sign is unclear")
    return _unsigned(export).minus(_unsigned(import_))


def _unsigned(one_way: Series) -> Series:
    if not (one_way.values < 0).any():
        return one_way
    if (one_way.values > 0).any():
        raise BadReplyError("one direction has values of both signs, so their meaning is unclear")
    return one_way.scaled(-1)


def _on_border(rows: list[Any], column: str, neighbour: str) -> list[Any]:
    written = [str(field(row, column)) for row in rows]
    plain = {name: re.sub(r"[^a-z]", "", name.lower()) for name in set(written)}
    wanted = NEIGHBOURS[neighbour]
    ours = [row for row, name in zip(rows, written, strict=True) if plain[name] in wanted]
    known = {name for names in NEIGHBOURS.values() for name in names}
    if not ours and (strange := sorted(name for name in plain if plain[name] not in known)):
        raise BadReplyError(f"it has no {column} for {neighbour}, but {quoted(', '.join(strange))}")
    return ours


def _series(rows: Iterable[Any], column: str) -> Series:
    intervals = ((*_span_s(row), replies.number(field(row, column))) for row in rows)
    return replies.series_of(intervals, "MW")


def _span_s(row: Any) -> tuple[int, int]:
    start_s = replies.instant_s(field(row, "datetime"))
    return start_s, start_s + replies.duration_s(row.get("resolutioncode") or "PT15M")
