"""The Python API: pandas objects in, pandas objects out, and nothing stored."""

import contextlib
import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from crosstide.config.loader import load_config, parse_config, with_settings
from crosstide.documents.steps import StepTable
from crosstide.errors import InputError
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import GIVEN_PREFIX, Gatherer, patient_gatherer
from crosstide.model.arrays import Ints
from crosstide.replay.backfill import gather_history, replay
from crosstide.replay.summary import summarise
from crosstide.sources.files.formats.in_memory import table_in_memory
from crosstide.sources.files.table import Table
from crosstide.sources.files.timeline import Timeline
from crosstide.sources.files.values import unit_in
from crosstide.sources.files.zones import is_timezone

log = logging.getLogger(__name__)

ConfigLike = Mapping[str, Any] | str | os.PathLike[str]
_YEARS = range(1971, 2200)
# The settings of a file that a Series takes too, as in {"file": series, "unit": "kW"}.
_SERIES_KEYS = {"unit", "scale", "factor", "offset", "stamps", "cumulative", "repeat", "kind"}


@dataclass(frozen=True, eq=False)
class Result:
    """`steps` has a plan's CSV columns, indexed by UTC start; `summary` is a backfill's JSON."""

    steps: pd.DataFrame
    summary: dict[str, Any]

    @property
    def revenue_eur(self) -> float:
        return float(self.summary["revenue_eur"])


def plan_day(config: ConfigLike, day: date | str, soc_mwh: float | None = None) -> Result:
    """Plan one local day, starting at `soc_mwh` or else at the configured initial charge."""
    gatherer = _gatherer(config)
    if soc_mwh is not None:
        gatherer.config = with_settings(gatherer.config, {"battery.initial_soc_mwh": soc_mwh})
    return _replayed(gatherer, day, day)


def backfill(
    config: ConfigLike, first: date | str | None = None, last: date | str | None = None
) -> Result:
    """Replay from `first` to `last`, both included; by default all that the home prices cover."""
    return _replayed(_gatherer(config), first, last)


def _replayed(gatherer: Gatherer, *period: date | str | None) -> Result:
    first, last = (None if day is None else _day(day, gatherer.config.zone) for day in period)
    result = replay(gatherer.config, gather_history(gatherer, first, last))
    steps = pd.DataFrame(StepTable.of(result.schedule).to_columns())
    times = {column: pd.to_datetime(steps.pop(column), utc=True) for column in ("start", "end")}
    steps = steps.astype(float)
    steps.insert(0, "end", times["end"])
    return Result(steps.set_index(times["start"]), summarise(result))


def _gatherer(config: ConfigLike) -> Gatherer:
    given: dict[str, tuple[Table, Timeline]] = {}

    def as_file(
        series: "pd.Series[Any]", settings: Mapping[str, Any], place: str, is_bare: bool = False
    ) -> Any:
        if unfit := sorted(set(settings) - _SERIES_KEYS):
            raise InputError(f"{place}: {unfit[0]} describes a file, and not a pandas Series")
        name = f"{GIVEN_PREFIX} {len(given) + 1}>"
        table, timeline = _table(series, place)
        given[name] = replace(table, is_converted=is_bare), timeline
        if not (is_bare or "unit" in settings):
            _warn_of_name(series, place)
        return {**_zone_of_days(series), **without_pandas(settings, place), "file": name}

    def without_pandas(value: Any, place: str) -> Any:
        if isinstance(value, pd.Series):
            return as_file(value, {}, place, is_bare=True)
        if isinstance(value, Mapping) and isinstance(value.get("file"), pd.Series):
            return as_file(value["file"], {k: v for k, v in value.items() if k != "file"}, place)
        if isinstance(value, Mapping):
            prefix = place and f"{place}."
            return {key: without_pandas(item, f"{prefix}{key}") for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [without_pandas(item, place) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    if isinstance(config, Mapping):
        parsed = parse_config(without_pandas(config, "")).log_warnings()
    elif isinstance(config, str | os.PathLike):
        parsed = load_config(Path(config))
    else:
        raise InputError("give the configuration as a dict, or as the path of a TOML file")
    gatherer = patient_gatherer(parsed, NoArchive())
    for name, (table, timeline) in given.items():
        gatherer.files.hold(name, table, timeline)
    return gatherer


def _table(given: "pd.Series[Any]", place: str) -> tuple[Table, Timeline]:
    """Return the Series as the table of a file, with its name as the header."""
    index = given.index
    if not (isinstance(index, pd.DatetimeIndex) and index.tz) or index.hasnans or len(index) < 2:
        raise InputError(f"{place}: give two or more values, on a DatetimeIndex with a time zone")
    if not (index.min().year in _YEARS and index.max().year in _YEARS):
        raise InputError(f"{place}: its times must lie from {_YEARS[0]} to {_YEARS[-1]}")
    try:
        values = given.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{place}: the series must hold numbers") from None
    if np.isnan(values).all():
        raise InputError(f"{place}: the series holds no values")
    utc_s, wall_s = _seconds(index.tz_convert(None)), _seconds(index.tz_localize(None))
    return table_in_memory(place, _header(given), utc_s, wall_s, values)


def _header(given: "pd.Series[Any]") -> str:
    return given.name[:400] if isinstance(given.name, str) else ""


def _warn_of_name(given: "pd.Series[Any]", place: str) -> None:
    """Log that the name's unit is used, since pandas keeps a name when the values are converted."""
    unit = unit_in(_header(given))
    if unit.factor != 1 or unit.is_energy:
        advice = "if its values are in another unit by now, rename it or set unit"
        log.warning(
            "%s: the unit is taken from the Series' name, %r; %s", place, given.name, advice
        )


def _zone_of_days(given: "pd.Series[Any]") -> dict[str, str]:
    """Return the index's zone as a setting if it holds only midnights, which start its days."""
    index = pd.DatetimeIndex(given.index)
    return {"timezone": str(index.tz)} if index.is_normalized and is_timezone(str(index.tz)) else {}


def _seconds(index: pd.DatetimeIndex) -> Ints:
    return index.to_numpy("datetime64[s]").astype(np.int64)


def _day(given: date | str, zone: ZoneInfo) -> date:
    """Return the local day that was given. An instant stands for the day that it falls in."""
    with contextlib.suppress(TypeError, ValueError):
        day = given if isinstance(given, date) else date.fromisoformat(given)
        if isinstance(day, datetime) and day.tzinfo:
            day = day.astimezone(zone)
        if day.year in _YEARS:
            return date(day.year, day.month, day.day)
    raise InputError(f"{given!r} is not a day as YYYY-MM-DD, from {_YEARS[0]} to {_YEARS[-1]}")
