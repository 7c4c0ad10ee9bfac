"""The Python API: pandas objects in, pandas objects out, and nothing stored."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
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
from crosstide.model.arrays import Bools, Ints
from crosstide.model.series import IntervalError, Series
from crosstide.replay.backfill import gather_history, replay
from crosstide.replay.summary import summarise
from crosstide.sources.files.steps import steps_s, widened_s

ConfigLike = Mapping[str, Any] | str | os.PathLike[str]
_YEARS = range(1971, 2200)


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
    given: dict[str, Series] = {}

    def without_pandas(value: Any, place: str) -> Any:
        if isinstance(value, pd.Series):
            name = f"{GIVEN_PREFIX} {len(given) + 1}>"
            given[name] = _series(value, place.removeprefix("."))
            return {"file": name}
        if isinstance(value, Mapping):
            return {key: without_pandas(item, f"{place}.{key}") for key, item in value.items()}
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
    gatherer.given = given
    return gatherer


def _series(given: "pd.Series[Any]", place: str) -> Series:
    """Each time is the start of its step, and steps are inferred as they are for files."""
    index = given.index
    if not (isinstance(index, pd.DatetimeIndex) and index.tz) or index.hasnans or len(index) < 2:
        raise InputError(f"{place}: give two or more values, on a DatetimeIndex with a time zone")
    try:
        values = given.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{place}: the series must hold numbers") from None
    has_value = ~np.isnan(values)
    if not has_value.any():
        raise InputError(f"{place}: the series holds no values")
    try:
        return Series.from_intervals(*_intervals_s(index, has_value), values[has_value])
    except IntervalError as error:
        raise InputError(f"{place}: {error}") from None


def _intervals_s(index: pd.DatetimeIndex, has_value: Bools) -> tuple[Ints, Ints]:
    """Where each value starts and ends. With only midnights, a value lasts its whole day."""
    starts_s = _unix_s(index[has_value])
    if index.is_normalized:
        return starts_s, _unix_s(index[has_value] + pd.DateOffset(days=1))
    return starts_s, starts_s + widened_s(starts_s, steps_s(_unix_s(index))[has_value])


def _unix_s(index: pd.DatetimeIndex) -> Ints:
    return index.tz_convert(None).to_numpy("datetime64[s]").astype(np.int64)


def _day(given: date | str, zone: ZoneInfo) -> date:
    """An instant stands for the local day that it falls in."""
    with contextlib.suppress(TypeError, ValueError):
        day = given if isinstance(given, date) else date.fromisoformat(given)
        if isinstance(day, datetime) and day.tzinfo:
            day = day.astimezone(zone)
        if day.year in _YEARS:
            return date(day.year, day.month, day.day)
    raise InputError(f"{given!r} is not a day as YYYY-MM-DD, from {_YEARS[0]} to {_YEARS[-1]}")
