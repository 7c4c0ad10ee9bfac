"""The tables of real market data: fetched from the keyless providers, or read from folders."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from crosstide.config.loader import parse_config
from crosstide.config.series import FileSpec
from crosstide.errors import CrosstideError, InputError
from crosstide.inputs.gather import patient_gatherer
from crosstide.model.calendar import HOUR_S, SLOT_S, iso_utc, parse_utc_s
from crosstide.model.series import Series
from crosstide.output import write_atomically
from crosstide.sources.files.reader import FileReader
from crosstide.store.history import HistoryStore
from crosstide.studies.paper import published
from crosstide.studies.paper.runs import EUR_PER_GBP

CACHE = Path(__file__).resolve().parents[2] / "crosstide-data" / "benchmarks"
QUARTER_HOURS_FROM_S = parse_utc_s("2025-09-30T22:00Z")
PAPER = "paper_2019"


class Period(NamedTuple):
    first: date
    last: date
    timezone: str = "Europe/Brussels"


# In a folder, each is a CSV file of that name.
TABLES = {
    **{
        f"be_gb_{year}": Period(date(year, 1, 1), date(year, 12, 31))
        for year in (2019, 2020, 2022, 2023, 2024)
    },
    "be_gb_2025": Period(date(2025, 1, 1), date(2025, 11, 16)),
    "be_gb_2026": Period(date(2025, 5, 1), date(2026, 3, 31)),
    "be_extras": Period(date(2024, 1, 1), date(2026, 3, 31)),
    PAPER: Period(date(2019, 2, 1), date(2020, 1, 23), "UTC"),
}


class Fetch(NamedTuple):
    """How a column is fetched: as this key's series, with these tables added to `_PROVIDERS`."""

    key: str
    tables: Mapping = {}
    is_hourly: bool = True
    scale: float = 1.0


def _price(zone: str) -> dict:
    return {"price": {"source": "energy_charts", "zone": zone}}


# A configuration that is never planned. It only says what to ask the providers.
_PROVIDERS = {
    "battery": {"capacity_mwh": 1, "charge_mw": 1, "discharge_mw": 1},
    "markets": {
        "BE": _price("BE"),
        "NL": _price("NL") | {"route": ["core"]},
        "FR": _price("FR") | {"route": ["core"]},
        "GB": {
            "price": {"source": "lccc"},
            "currency": "GBP",
            "per_eur": {"source": "ecb"},
            "route": ["nemo"],
            "rent_eur_per_mwh": {"source": "spread"},
        },
    },
    "links": {
        "core": {"capacity_mw": 1, "flow": 0},
        "nemo": {
            "capacity_mw": 1000,
            "efficiency": 0.975,
            "flow": {"source": "elexon"},
            "wind": {"source": "elia"},
            "wind_share": 1,
        },
    },
    "site": {"generation": {"source": "elia"}},
}
COLUMNS = {
    "be_price": Fetch("markets.BE.price", is_hourly=False),
    "nl_price": Fetch("markets.NL.price", is_hourly=False),
    "fr_price": Fetch("markets.FR.price", is_hourly=False),
    "gb_price": Fetch("markets.GB.price"),
    "gb_price_eur": Fetch("markets.GB.price", scale=EUR_PER_GBP),
    "gbp_per_eur": Fetch("markets.GB.per_eur"),
    "nemo_flow": Fetch("links.nemo.flow"),
    "be_offshore_wind": Fetch("links.nemo.wind"),
    "solar_mw": Fetch("site.generation"),
    "export_rent": Fetch("markets.GB.rent_eur_per_mwh"),
    "import_rent": Fetch("markets.GB.import_rent_eur_per_mwh"),
    "fcr_eur_per_mw_h": Fetch(
        "reserves.FCR.price",
        {"reserves": {"FCR": {"price": {"source": "regelleistung"}, "max_mw": 0.8}}},
    ),
}


class MarketData:
    """With folders it never uses the network. `sources` is a configuration's `[sources]`."""

    def __init__(
        self, folders: Sequence[Path] = (), cache: Path = CACHE, sources: Mapping | None = None
    ) -> None:
        self.folders, self.cache = [folder.absolute() for folder in folders], cache
        self._sources, self._written = sources or {}, set()

    def has(self, table: str) -> bool:
        return not self.folders or self._found(table) is not None

    def spec(self, table: str, column: str) -> dict:
        """The column as a configuration names it. It is always a file, so no fetch is timed."""
        if not self.has(table):
            names, places = " or ".join(_file_names(table)), ", ".join(map(str, self.folders))
            raise InputError(f"{names} is not in {places}; without --data it is fetched")
        path = self._found(table)
        if path is None or path.suffix == ".mat":
            authors_file, path = path, self.cache / _cached_name(table, column, path)
            if path not in self._written:
                self._write(path, column, self._series(table, column, authors_file))
        return {"file": str(path), "column": column}

    def column(self, table: str, column: str) -> pd.Series:
        """By the start of each step, with NaN where a value is missing."""
        series = FileReader("UTC").read(FileSpec(**self.spec(table, column)))
        is_start = series.times_s % _row_lengths_s(series) == 0
        times = pd.to_datetime(series.times_s[is_start], unit="s", utc=True)
        return pd.Series(series.values[is_start], times.rename("time"), name=column)

    def _found(self, table: str) -> Path | None:
        paths = (folder / name for folder in self.folders for name in _file_names(table))
        return next(filter(Path.is_file, paths), None)

    def _series(self, table: str, column: str, authors_file: Path | None) -> Series:
        if authors_file:
            return published.read_columns(authors_file)[column]
        print(f"Fetching {column} for {table}", file=sys.stderr)
        if table == PAPER:
            print(f"  These are not the paper's days: {published.WHERE_PUBLISHED}", file=sys.stderr)
        fetch = COLUMNS[column]
        series = self._fetched(fetch, TABLES[table]).scaled(fetch.scale)
        if hours := (~series.known).sum() * SLOT_S / HOUR_S:
            print(f"  {hours:,g} of its hours are not published", file=sys.stderr)
        return _row_means(series, HOUR_S if fetch.is_hourly else _row_lengths_s(series))

    def _fetched(self, fetch: Fetch, period: Period) -> Series:
        tables = {"timezone": period.timezone, "sources": self._sources}
        config = parse_config(_PROVIDERS | fetch.tables | tables)
        with HistoryStore(self.cache) as store:
            gatherer = patient_gatherer(config, store.archive)
            need = gatherer.needs[fetch.key]
            found = gatherer.resolve(need, period.first, period.last)
        # Gaps stay gaps, so that a benchmark knows what it has to interpolate.
        series = found.series if need.uses("spread") else found.real_values()
        # A provider that failed must not pass for a market that was closed.
        if series.is_empty or (found.failures and not series.known.all()):
            fault = f"{fetch.key} could not be fetched from {period.first} to {period.last}"
            advice = "What was fetched is kept: run it again, or give --data."
            raise CrosstideError("\n".join([fault, *found.failures, advice]))
        return series

    def _write(self, path: Path, column: str, series: Series) -> None:
        is_start = series.times_s % _row_lengths_s(series) == 0
        rows = zip(series.times_s[is_start].tolist(), series.values[is_start], strict=True)
        lines = (f"{iso_utc(s)},{'' if np.isnan(value) else f'{value:.6f}'}\n" for s, value in rows)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, f"time,{column}\n" + "".join(lines))
        self._written.add(path)


def add_data_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=_folder,
        action="append",
        default=[],
        metavar="DIR",
        help="read the market data from this folder, and fetch nothing; may be repeated "
        "(default: fetch it from the keyless providers)",
    )


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a folder")
    return Path(text)


def _file_names(table: str) -> list[str]:
    return [f"{table}.csv", *([published.FILE_NAME] if table == PAPER else [])]


def _cached_name(table: str, column: str, authors_file: Path | None) -> str:
    return f"{authors_file.stem if authors_file else table}-{column}.csv"


def _row_lengths_s(series: Series) -> np.ndarray:
    """A table has the Belgian auction's steps."""
    return np.where(series.times_s < QUARTER_HOURS_FROM_S, HOUR_S, SLOT_S)


def _row_means(series: Series, lengths_s: np.ndarray | int) -> Series:
    _, row = np.unique(series.times_s - series.times_s % lengths_s, return_inverse=True)
    means = np.bincount(row, series.values) / np.bincount(row)
    return Series(series.start_s, means[row], series.step_minutes)
