"""The `start` and `step_minutes` settings: rows that have no times, and follow each other."""

import re
from dataclasses import replace
from datetime import datetime
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.errors import InputError
from crosstide.sources.files.grid import Cell, Grid, NoTableError, as_text
from crosstide.sources.files.steps import Intervals
from crosstide.sources.files.table import SET_TABLE, Table, cut_table, has_numbers, is_note
from crosstide.sources.files.values import is_blank, is_number


def untimed_table(grid: Grid, header_row: int | None, decimal: str | None) -> Table:
    """Return the longest run of rows of numbers, with a column that counts them marked as times.

    A row that is lost would move all later ones, so whatever interrupts the rows is refused.
    """
    rows = range(header_row or 0, grid.height)
    kinds = groupby(rows, lambda at: _is_text(grid.row(at)))
    runs = [_trimmed(grid, list(run)) for is_text, run in kinds if not is_text]
    body = max(runs, key=len, default=[])
    if not body:
        raise NoTableError(f"{grid.name} has no rows of numbers")
    for run in (each for each in runs if each and each is not body):
        # A title may hold numbers too, but not in the same columns as the data.
        if run[0] > body[0] or _shape(grid, run[-1]) == _shape(grid, body[0]):
            raise InputError(
                f"{grid.name}, {grid.place(min(run[-1], body[-1]) + 1)}: text interrupts the rows "
                f"of numbers: remove it, or if a second table starts, {SET_TABLE}"
            )
    if empty := [at for at in body if _is_empty(grid.row(at))]:
        raise InputError(
            f"{grid.name}, {grid.place(empty[0])}: in rows with no times, an empty row may be a "
            "step or not: write NaN in it if its value is missing, or else remove it"
        )
    is_data = [body[0] <= at <= body[-1] for at in range(grid.height)]
    grid = _with_decimals_joined(grid, body, decimal)
    table = cut_table(grid, is_data, header_row - 1 if header_row else None)
    return replace(table, time_columns=_counter(table))


def counted_intervals(count: int, start: datetime, step_minutes: int, zone: str) -> Intervals:
    """Return steps that follow each other from `start`, whatever the clocks do meanwhile."""
    first = start if start.tzinfo else start.replace(tzinfo=ZoneInfo(zone))
    edges_s = int(first.timestamp()) + 60 * step_minutes * np.arange(count + 1, dtype=np.int64)
    return Intervals(edges_s[:-1], edges_s[1:])


def _with_decimals_joined(grid: Grid, body: list[int], decimal: str | None) -> Grid:
    """Return one column in place of two, where the comma in each row is a decimal mark."""
    if grid.separator != "," or len(grid.columns) != 2 or decimal == ".":
        return grid
    cells = [",".join(filter(None, map(as_text, grid.row(at)))) for at in range(grid.height)]
    has_two_headers = body[0] > 0 and "" not in grid.row(body[0] - 1)
    if has_two_headers or not all(re.fullmatch(r"-?\d+(,\d+)?|\D*", cells[at]) for at in body):
        return grid
    if decimal is None:
        raise InputError(
            f"{grid.name}, {grid.shown(body[0])}: the comma may start the decimals or a second "
            'column: set decimal = "," if it starts the decimals, or decimal = "." if not'
        )
    return replace(grid, columns=[list(cells)], separator=";")


def _shape(grid: Grid, index: int) -> list[bool]:
    return list(map(is_number, grid.row(index)))


def _is_empty(row: list[Cell]) -> bool:
    return all(cell == "" for cell in row)


def _is_text(row: list[Cell]) -> bool:
    """Return whether the row is a title, a header, a total or a remark."""
    if not has_numbers(row):
        return not all(map(is_blank, row))
    return is_note(as_text(row[0]), [as_text(row[0])])


def _trimmed(grid: Grid, run: list[int]) -> list[int]:
    filled = [at for at in run if not _is_empty(grid.row(at))]
    return list(range(filled[0], filled[-1] + 1)) if filled else []


def _counter(table: Table) -> tuple[int, ...]:
    """Return the column beside the values that numbers the rows from 0 or 1, if there is one.

    Raises InputError if it skips a number.
    """
    for at, cells in enumerate(table.columns if len(table.columns) > 1 else ()):
        texts = [re.sub(r"[.,]0{1,2}$|[.,' ](?=\d{3})", "", as_text(cell)) for cell in cells]
        if texts[0] not in ("0", "1") or not all(re.fullmatch(r"\d{1,9}", t) for t in texts):
            continue
        numbers = np.array(list(map(int, texts)))
        is_next = np.diff(numbers) == 1
        if is_next.sum() < 0.9 * is_next.size:
            continue
        # A count of each day's hours starts again, and skips nothing.
        if (is_skip := ~is_next & (numbers[1:] != numbers[0])).any():
            row = int(is_skip.argmax()) + 1
            raise InputError(
                f"{table.name}, {table.place(row)}: the count goes from {texts[row - 1]} to "
                f"{texts[row]}, but start and step_minutes need one row for each step, in order"
            )
        return (at,)
    return ()
