"""Elia Open Data: Belgium's offshore wind and solar forecasts, and the flows on its borders."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from crosstide.clock import Clock
from crosstide.config.sources import EliaSettings
from crosstide.model.calendar import DAY_S, iso_utc, parse_utc_s
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import Coverage, HttpProvider, near
from crosstide.sources.client import Policy
from crosstide.sources.provider import BadReplyError, FetchError, Item, Query, quoted, zone_name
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
# Elia replaced its solar datasets from this instant on.
NEW_SOLAR_FIRST_S = parse_utc_s("2026-10-25T23:00Z")


class Forecast(NamedTuple):
    """Where one kind of forecast is kept. `history` has each dataset and the span that it holds."""

    title: str
    condition: str
    read: Callable[[Iterable[Any]], Series]
    recent: str
    history: tuple[tuple[str, Coverage], ...]


class Elia(HttpProvider):
    credit = "Elia Transmission Belgium SA, Elia Open Data Licence (CC BY 4.0)"
    chunk_days = 28
    items: ClassVar[frozenset[Item]] = frozenset({"wind", "solar", "schedule", "physical"})
    policy = Policy("Elia", requests_per_minute=120)
    default_url = "https://opendata.elia.be/api/explore/v2.1/catalog/datasets"

    def __init__(self, settings: EliaSettings, clock: Clock, patient: bool) -> None:
        super().__init__(settings, clock, patient)
        self._settings = settings
        self.url = re.sub(r"(?<=/catalog/datasets)/.*", "", self.url)
        wind_history = ((settings.wind_history_dataset, Coverage()),)
        solar_history = (
            (settings.solar_archive_dataset, Coverage(end_s=NEW_SOLAR_FIRST_S)),
            (settings.solar_history_dataset, Coverage(NEW_SOLAR_FIRST_S)),
        )
        offshore, national = " and offshoreonshore='Offshore'", " and region='Belgium'"
        self._forecasts: dict[Item, Forecast] = {
            "wind": Forecast(
                "offshore wind", offshore, read_wind, settings.wind_dataset, wind_history
            ),
            "solar": Forecast(
                "solar power", national, read_solar, settings.solar_dataset, solar_history
            ),
        }

    def _validate(self, query: Query) -> None:
        if query.item in self._forecasts:
            self._require_zone(query.zone, {"BE"})
        else:
            self._require_border(query, "BE", NEIGHBOURS)

    def _coverage(self, query: Query) -> Coverage:
        is_flow = query.item not in self._forecasts
        if is_flow and "GB" in (zone_name(query.zone), zone_name(query.to_zone)):
            return Coverage(NEMO_FIRST_S, limits="has no flows on Nemo Link before 2019-01-31")
        return Coverage()

    def _fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        if forecast := self._forecasts.get(query.item):
            series, count = self._forecast(query.item, start_s, end_s)
            why = f"none has a day-ahead forecast of {forecast.title} on those days"
            return self._watched(query, (start_s, end_s), series, count, why)
        neighbour, sign = self._require_border(query, "BE", NEIGHBOURS)
        dataset, read = self._settings.physical_dataset, read_physical
        if query.item == "schedule":
            dataset, read = self._settings.schedule_dataset, read_schedule
        rows = self._rows(dataset, start_s, end_s)
        series = near(read(rows, neighbour), start_s, end_s).scaled(sign)
        why = f"{dataset} has no value for the border with {neighbour} on those days"
        return self._watched(query, (start_s, end_s), series, len(rows), why)

    def _forecast(self, item: Item, start_s: int, end_s: int) -> tuple[Series, int]:
        """Return the forecast from the recent dataset and then the history, and the row count."""
        forecast, now_s = self._forecasts[item], self.clock()
        series, count = near(Series.missing(), start_s, end_s), 0
        if end_s > now_s - 2 * DAY_S:
            rows = self._rows(forecast.recent, start_s, end_s, forecast.condition)
            series, count = series.filled_from(forecast.read(rows)), len(rows)
        recent = series.window(start_s, end_s)
        lacking_s = recent.times_s[~recent.known]
        for dataset, held in forecast.history:
            if not ((held.start_s <= lacking_s) & (lacking_s < min(held.end_s, now_s))).any():
                continue
            try:
                rows = self._rows(dataset, start_s, end_s, forecast.condition)
                series, count = series.filled_from(forecast.read(rows)), count + len(rows)
            except FetchError as fault:
                # Yesterday's forecast must not cost tomorrow's.
                if recent.is_empty or start_s < now_s - 2 * DAY_S or fault.kind == "rate_limited":
                    raise
                log.warning("Elia, asked for its %s history, %s", item, fault)
        return series, count

    def _rows(self, dataset: str, start_s: int, end_s: int, condition: str = "") -> list[Any]:
        first, after = iso_utc(start_s)[:10], iso_utc(end_s - 1 + DAY_S)[:10]
        where = f"datetime>=date'{first}' and datetime<date'{after}'{condition}"
        request = Request(f"{self.url}/{dataset}/exports/json", {"where": where, "timezone": "UTC"})
        return rows_in(replies.json_of(replies.text_of(self.client.send(request).body)))


def rows_in(document: Any) -> list[Any]:
    """Return a reply's rows. An export is a list, and a page has them under `results`."""
    return replies.listed(field(document, "results") if isinstance(document, dict) else document)


def read_wind(rows: Iterable[Any]) -> Series:
    """Return the wind forecast, summed over all offshore rows."""
    parts_mw: defaultdict[tuple[int, int], dict[str, float]] = defaultdict(dict)
    for row in rows:
        if field(row, "offshoreonshore") != "Offshore":
            continue
        power_mw = _day_ahead_mw(row)
        span_s, part = _span_s(row), f"{row.get('region')} {row.get('gridconnectiontype')}"
        if abs(parts_mw[span_s].setdefault(part, power_mw) - power_mw) > 0:
            raise BadReplyError(f"it has two forecasts for {iso_utc(span_s[0])}")
    totals = ((*span_s, sum(parts.values())) for span_s, parts in parts_mw.items())
    return replies.series_of(totals, "MW")


def read_solar(rows: Iterable[Any]) -> Series:
    """Return Belgium's solar forecast, without the rows of regions and grids that make it up."""
    national = (row for row in rows if field(row, "region") == "Belgium")
    totals = (row for row in national if row.get("gridconnectiontype") in (None, "Total"))
    return replies.series_of(((*_span_s(row), _day_ahead_mw(row)) for row in totals), "MW")


def _day_ahead_mw(row: Any) -> float:
    """Return the forecast of the 11:00 run, or of the 18:00 run where that has no value."""
    power_mw = replies.number(field(row, "dayahead11hforecast"))
    return replies.number(row.get("dayaheadforecast")) if math.isnan(power_mw) else power_mw


def read_physical(rows: list[Any], neighbour: str) -> Series:
    """Return the physical flow, positive from Belgium."""
    return _series(_on_border(rows, "controlarea", neighbour), "physicalflowatborder")


def read_schedule(rows: list[Any], neighbour: str) -> Series:
    """Return Belgium's export less its import. The idle direction may be 0, null or absent."""
    by_direction: dict[str, list[Any]] = {"export": [], "import": []}
    for row in _on_border(rows, "country", neighbour):
        if math.isnan(replies.number(field(row, "commercialschedule"))):
            continue
        direction = str(field(row, "direction")).strip().lower()
        if direction not in by_direction:
            raise BadReplyError(f"the direction {quoted(direction)} is neither Export nor Import")
        by_direction[direction].append(row)
    export, import_ = (_series(found, "commercialschedule") for found in by_direction.values())
    # Either direction may be written as negative, but rows that are net flows must not be netted.
    is_mirrored = (export.minus(import_.scaled(-1)).values == 0) & (export.values != 0)
    if is_mirrored.any() and is_mirrored.sum() == np.count_nonzero(export.values[export.known]):
        raise BadReplyError("its imports only mirror its exports, so their sign is unclear")
    return _netted(_unsigned(export), _unsigned(import_))


def _netted(export: Series, import_: Series) -> Series:
    given = [one_way for one_way in (export, import_) if not one_way.is_empty] or [export]
    span_s = min(each.start_s for each in given), max(each.end_s for each in given)
    export, import_ = export.window(*span_s), import_.window(*span_s)
    both, alone = export.minus(import_), export.filled_from(import_.scaled(-1))
    # Where the idle direction is written as 0 beside the active one, a lone 0 is half a pair.
    if ((export.values == 0) != (import_.values == 0))[both.known].any():
        is_active = alone.values != 0
        values = np.where(is_active, alone.values, np.nan)
        alone = replace(alone, values=values, step_minutes=alone.step_minutes * is_active)
    return both.filled_from(alone)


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
