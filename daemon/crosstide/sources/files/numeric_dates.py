"""Dates kept as numbers, which only a header can tell from values."""

import re
from datetime import UTC, datetime

from crosstide.model.calendar import DAY_S
from crosstide.sources.files.grid import Cell, Grid, as_text, words

_TIME_HEADER = re.compile(r"date|time|datum|zeit|tijd|unix|epoch|\b(mtu|start|day|ts|utc|from)\b")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(\d\d)?(\d\d)?(\d\d)?")
_SERIAL_OF_1970 = 25_569
_SERIAL_DAYS = (32_874, 73_051)  # 1990 to 2100
_UNIX_SECONDS = (6e8, 4.2e9)
_PARTS = (("year", "jahr", "jaar"), ("month", "monat", "maand"), ("day", "tag", "dag"))


def with_dates_as_text(grid: Grid, head_rows: int) -> Grid:
    """Spell out serial days, Unix times, 20240131, and separate year, month and day columns."""
    for index in range(min(head_rows, grid.height - 1)):
        names = [words(as_text(cell)[:100]) for cell in grid.row(index)]
        columns = _joined(grid, names, index) or [
            _spelt(column, index) if _TIME_HEADER.search(name) else column
            for name, column in zip(names, grid.columns, strict=True)
        ]
        if any(new is not old for new, old in zip(columns, grid.columns, strict=True)):
            return Grid(grid.name, columns, grid.separator)
    return grid


def _joined(grid: Grid, names: list[str], header_row: int) -> list[list[Cell]] | None:
    found = [at for part in _PARTS for at, name in enumerate(names) if name in part]
    if len(found) != len(_PARTS):
        return None
    parts = zip(*(grid.columns[at][header_row + 1 :] for at in found), strict=True)
    dates = ["-".join(map(as_text, part)).strip("-") for part in parts]
    blanks: list[Cell] = [""] * grid.height
    columns = [blanks if at in found else old for at, old in enumerate(grid.columns)]
    columns[found[0]] = [*[""] * header_row, "date", *dates]
    return columns


def _spelt(column: list[Cell], header_row: int) -> list[Cell]:
    below = column[header_row + 1 :]
    if not any(_as_date(cell) != cell for cell in below[:3]):
        return column
    return column[: header_row + 1] + list(map(_as_date, below))


def _as_date(cell: Cell) -> Cell:
    text = as_text(cell)
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return cell
    if _SERIAL_DAYS[0] <= number < _SERIAL_DAYS[1]:
        return _iso(round((number - _SERIAL_OF_1970) * DAY_S / 60) * 60)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] <= number / per_second < _UNIX_SECONDS[1]:
            return _iso(round(number / per_second)) + "Z"
    return cell


def _iso(at_s: int) -> str:
    return datetime.fromtimestamp(at_s, UTC).isoformat()[:19]
