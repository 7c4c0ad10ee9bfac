"""Read a series from a file."""

import csv
from datetime import datetime

import numpy as np

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.model.series import Series


class FileMissingError(InputError):
    """The file does not exist, or nothing matches the pattern."""


class FileReader:
    def __init__(self, default_timezone: str) -> None:
        self._default_timezone = default_timezone

    def read(self, spec: FileSpec, *, zones: tuple[str, str] | None = None) -> Series:
        if not spec.file.exists():
            raise FileMissingError(f"{spec.file} does not exist")
        header, *rows = csv.reader(spec.file.read_text().splitlines())
        if spec.column not in header:
            raise InputError(f"{spec.file} has no column {spec.column!r}")
        at = header.index(spec.column)
        starts = np.array([int(datetime.fromisoformat(row[0]).timestamp()) for row in rows])
        steps = np.diff(starts)
        ends = starts + np.minimum(np.append(steps, steps[-1]), 3600)
        values = [float(row[at] or "nan") * spec.scale for row in rows]
        return Series.from_intervals(starts, ends, values)
