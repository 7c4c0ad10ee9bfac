"""What the paper's authors publish: their settings, and their days of 2019 as a MATLAB file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from crosstide.config.loader import parse_config
from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.model.arrays import Floats
from crosstide.model.calendar import HOUR_S, parse_utc_s
from crosstide.model.series import Series

REPOSITORY = "https://github.com/umar-hashmi/Inter-Refional-Energy-Arbitrage"
FILE_NAME = "BE_UK_interconFlow_2019.mat"
WHERE_PUBLISHED = f"the paper's authors publish {FILE_NAME} at {REPOSITORY}"
VARIABLE = "UKBE19"
# Its first columns, in the order in which the authors' script takes them. Prices are in EUR/MWh.
COLUMNS = ("be_price", "gb_price_eur", "nemo_flow")
# The file has no dates. Nemo Link's first whole day stands for its first.
START_S = parse_utc_s("2019-02-01T00:00Z")
_MOST_HOURS = 366 * 24

BATTERY = {
    "capacity_mwh": 1.0,
    "min_soc_mwh": 0.1,
    "initial_soc_mwh": 0.5,
    "charge_mw": 0.5,
    "discharge_mw": 0.5,
    "power_limits_at": "cells",
    "charge_efficiency": 0.95,
    "discharge_efficiency": 0.95,
    "inverter_efficiency": 0.95,
    "investment_eur": 100_000,
    "cycle_life": 7200,
    "calendar_life_years": 10,
}


def paper_tables(series: Mapping[str, Any]) -> dict[str, Any]:
    """Return the configuration of the paper's C3, given where each of `COLUMNS` comes from."""
    home_price, foreign_price, flow = (series[column] for column in COLUMNS)
    return {
        # Every one of the authors' days has 24 hours.
        "timezone": "UTC",
        "battery": dict(BATTERY),
        "planning": {"price_floor_eur_per_mwh": 0.001},
        "markets": {
            "BE": {"price": home_price},
            "GB": {"price": foreign_price, "route": ["nemo"], "rent_eur_per_mwh": 5},
        },
        "links": {"nemo": {"capacity_mw": 1000, "efficiency": 0.975, "flow": flow}},
    }


def published_case(path: Path) -> tuple[Config, dict[str, Series]]:
    """Return the paper's configuration, and the series from the authors' file that it names."""
    columns = read_columns(path)
    names = {column: f"{path.name}, column {n}" for n, column in enumerate(COLUMNS, 1)}
    files: dict[str, dict[str, Any]] = {
        column: {"file": path.absolute().with_name(name)} for column, name in names.items()
    }
    files["nemo_flow"]["kind"] = "physical"
    return parse_config(paper_tables(files)), {names[key]: columns[key] for key in COLUMNS}


def read_columns(path: Path) -> dict[str, Series]:
    matrix = _matrix(path)
    hours, width = matrix.shape
    if hours % 24 or not 0 < hours <= _MOST_HOURS or width < len(COLUMNS):
        raise InputError(
            f"{path}: {VARIABLE} has {hours:,} rows and {width:,} columns, but needs 24 rows for "
            "each day of up to a year, and columns for the two prices and the flow"
        )
    matrix = matrix[:, : len(COLUMNS)]
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0] + 1
        raise InputError(f"{path}: {VARIABLE} has no number in row {row}, column {column}")
    starts_s = START_S + HOUR_S * np.arange(hours)
    return {
        column: Series.from_intervals(starts_s, starts_s + HOUR_S, values)
        for column, values in zip(COLUMNS, matrix.T, strict=True)
    }


def _matrix(path: Path) -> Floats:
    from scipy.io import loadmat

    if not os.path.isfile(path):  # noqa: PTH113 (it never raises, whatever the name)
        raise InputError(f"{path}: there is no such file; {WHERE_PUBLISHED}")
    try:
        with path.open("rb") as stream:
            matrix = loadmat(stream, variable_names=[VARIABLE]).get(VARIABLE)
    except NotImplementedError:
        raise InputError(
            f"{path}: MATLAB's format 7.3 is not read; save it again with `save -v7`"
        ) from None
    except PermissionError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    except Exception:  # SciPy meets a damaged file with errors of a dozen kinds
        raise InputError(
            f"{path}: this is not a whole MATLAB file; download the raw file, not the page that "
            f"shows it: {WHERE_PUBLISHED}"
        ) from None
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or matrix.dtype.kind not in "fiu":
        raise InputError(f"{path}: it holds no matrix of numbers {VARIABLE}; {WHERE_PUBLISHED}")
    return matrix.astype(np.float64)
