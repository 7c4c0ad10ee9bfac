"""Dates that are numbers, in several columns or in a format of their own, written as text."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.sources.files.dates import (
    formatted_date,
    number_as_date,
    parts_as_date,
    with_english_month,
)
from crosstide.sources.files.grid import Cell, Grid, NoTableError, as_text, quoted, words
from crosstide.sources.files.table import (
    HEAD_ROWS,
    first_row_shown,
    has_dates,
    has_numbers,
    is_dated,
)
from crosstide.sources.files.zones import zone_in

_Convert = Callable[..., str | None]

_TIME_HEADER = re.compile(r"date|time|datum|zeit|tijd|unix|epoch|\b(mtu|start|day|ts|utc|from)\b")
_PART_HEADERS = (("year", "jahr", "jaar"), ("month", "monat", "maand"), ("day", "tag", "dag"))
# Dates with no year are put in the common year, or in the leap year if 29 February is among them.
_COMMON_YEAR, _LEAP_YEAR = 2025, 2024


def with_dates_as_text(grid: Grid, spec: FileSpec, named: tuple[int, ...], top: int) -> Grid:
    if spec.time_format and re.search("%[Yy]", spec.time_format):
        return _formatted(grid, spec.time_format, named, top)
    if spec.time_format:
        return _in_typical_year(partial(_formatted, grid, spec.time_format, named, top))
    if has_dates(grid, top, named):
        return grid if named else _with_unix_times(grid)
    spelt = _with_numbers_as_dates(grid, named, top)
    if spelt is not grid or not (columns := _month_and_day(grid, top)):
        return spelt
    if not spec.repeat:
        advice = 'set repeat = "yearly" to use it for every year'
        raise NoTableError(f"{grid.name} has months and days, but no year: {advice}")
    return _in_typical_year(
        lambda year: _rewritten(grid, columns, partial(parts_as_date, str(year)))
    )


def _in_typical_year(dated_in: Callable[[int], Grid]) -> Grid:
    leap, leap_day = dated_in(_LEAP_YEAR), re.compile(rf"{_LEAP_YEAR}-0?2-29").match
    has_leap_day = any(leap_day(str(cell)) for column in leap.columns for cell in set(column))
    return leap if has_leap_day else dated_in(_COMMON_YEAR)


def _month_and_day(grid: Grid, top: int) -> list[int]:
    """Return the columns that are headed as the month and the day, if both are there."""
    for names in _header_names(grid, top):
        parts = [at for part in _PART_HEADERS[1:] for at, name in enumerate(names) if name in part]
        if len(parts) == 2:
            return parts
    return []


def _header_names(grid: Grid, top: int) -> Iterator[list[str]]:
    """Yield the words of each cell, for each row that may be a header."""
    for row in map(grid.row, range(min(grid.height, top + HEAD_ROWS))):
        if not has_numbers(row):
            yield [words(as_text(cell)[:100]) for cell in row]


def _with_numbers_as_dates(grid: Grid, named: tuple[int, ...], top: int) -> Grid:
    as_named = partial(number_as_date, is_named=True)
    every = range(len(grid.columns))
    ways: list[list[tuple[Sequence[int], _Convert]]] = [[((at,), as_named) for at in named]]
    if not named:
        for names in _header_names(grid, top):
            parts = [at for part in _PART_HEADERS for at, name in enumerate(names) if name in part]
            ways.append([(parts, parts_as_date)] if len(parts) == 3 else [])
            ways.append([((at,), as_named) for at, n in enumerate(names) if _TIME_HEADER.search(n)])
        ways.append([((at,), partial(number_as_date, is_named=False)) for at in every])
        ways += [[((at, at + 1, at + 2), _year_first)] for at in every[:-2]]
    for way in ways:
        spelt = grid
        for columns, convert in way:
            if _fits(grid, columns, convert, top):
                spelt = _rewritten(spelt, columns, convert)
        if spelt is not grid and has_dates(spelt, top, named):
            return spelt
    return grid


def with_english_months(grid: Grid, names: tuple[str, ...], is_short: bool) -> Grid:
    is_found = re.compile("|".join(map(re.escape, names)), re.I).search

    def convert(cell: Cell) -> Cell:
        may_be_date = isinstance(cell, str) and is_found(cell) and re.search(r"\d", cell)
        return with_english_month(str(cell), names, is_short) if may_be_date else cell

    return replace(grid, columns=[list(map(convert, column)) for column in grid.columns])


def _with_unix_times(grid: Grid) -> Grid:
    """Return the grid with Unix times spelt out and headed as UTC, to outrank local times."""
    for at, column in enumerate(grid.columns if grid.height > 1 else ()):
        is_unix = (number_as_date(column[1], is_named=False) or "").endswith("Z")
        if is_unix and zone_in(as_text(column[0])[:100]) == "UTC":
            grid = _rewritten(grid, (at,), partial(number_as_date, is_named=False))
    return grid


def _year_first(year: Cell, month: Cell, day: Cell) -> str | None:
    return parts_as_date(year, month, day) if re.fullmatch(r"20\d\d", as_text(year)) else None


def _fits(grid: Grid, columns: Sequence[int], convert: _Convert, top: int) -> bool:
    """Return whether most of the first rows with digits give a date."""
    rows = zip(*(grid.columns[at][top : top + HEAD_ROWS] for at in columns), strict=True)
    dates = [convert(*row) for row in rows if re.search(r"\d", as_text(row[0]))]
    return sum(map(bool, dates)) * 2 >= len(dates) > 0


def _rewritten(grid: Grid, columns: Sequence[int], convert: _Convert) -> Grid:
    """Return the grid with these columns' date in the first of them, and the others blank."""
    dates = list(map(cache(convert), *(grid.columns[at] for at in columns)))
    cells = list(grid.columns)
    for at in columns:
        pairs = zip(dates, cells[at], strict=True)
        cells[at] = [(new if at == columns[0] else "") if new else old for new, old in pairs]
    return replace(grid, columns=cells)


def _formatted(
    grid: Grid, time_format: str, named: tuple[int, ...], top: int, year: int | None = None
) -> Grid:
    """Return the grid with its times read by a format, from as many named columns as it needs.

    `year` is for a format that has none.
    """
    prefix, whole_format = (f"{year} ", f"%Y {time_format}") if year else ("", time_format)

    @cache
    def convert(*cells: Cell) -> str | None:
        text = " ".join(map(as_text, cells))
        return formatted_date(prefix + text, whole_format) if len(text) < 200 else None

    groups = [named[:count] for count in range(len(named), 0, -1)]
    groups = groups or [(at,) for at in range(len(grid.columns))]
    fitting = [columns for columns in groups if _fits(grid, columns, convert, top)]
    if not fitting:
        raise NoTableError(
            f"{grid.name}: time_format = {quoted(time_format)} does not fit "
            f"{'the time_column of' if named else 'any column of'} {first_row_shown(grid, top)}"
        )
    for columns in fitting[:1] if named else fitting:
        # What the format does not fit must not be read in some other way.
        rows = zip(*(grid.columns[at][top:] for at in columns), strict=True)
        for index, row in enumerate(rows, top):
            if not convert(*row) and is_dated(row[0]) and has_numbers(grid.row(index)):
                raise InputError(
                    f"{grid.name}, {grid.place(index)}: {quoted(' '.join(map(as_text, row)))} "
                    f"does not fit time_format = {quoted(time_format)}"
                )
        grid = _rewritten(grid, columns, convert)
    return grid
