"""From a grid in any layout to a table with a column of dates and a row for each step.

Hours or days may run across, and the date may be only in a title.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from itertools import chain, groupby
from operator import itemgetter

import numpy as np

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.sources.files import limits
from crosstide.sources.files.date_columns import with_dates_as_text, with_english_months
from crosstide.sources.files.dates import (
    dates_in,
    dates_in_name,
    formatted_date,
    number_as_date,
    with_year,
)
from crosstide.sources.files.described.untimed import untimed_table
from crosstide.sources.files.grid import Cell, Grid, NoTableError, as_text, listed, quoted, words
from crosstide.sources.files.stamps import has_time_of_day, label_kind, run_through_day
from crosstide.sources.files.table import (
    HEAD_ROWS,
    SET_REPEAT,
    SET_START,
    Table,
    cut_table,
    dated_table,
    fill_down,
    has_dates,
    has_numbers,
    is_dated,
    matching_columns,
)
from crosstide.sources.files.timeline import ASIDE
from crosstide.sources.files.values import is_number

_ISSUED = re.compile(rf"{ASIDE.pattern}|emis|generat|print|\bstand\b|\brun\b")
# Enough for a day of quarter-hours with several rows each.
_DAY_ROWS = 2000
_LABEL_COLUMNS = 20


def has_periods_across(spec: FileSpec) -> bool:
    return bool(spec.period_minutes and not spec.column)


def find_table(grid: Grid, spec: FileSpec) -> Table:
    if spec.header_row and spec.header_row >= grid.height:
        raise NoTableError(f"{grid.name} has no rows under header_row = {spec.header_row}")
    if spec.start:
        return untimed_table(grid, spec.header_row, spec.decimal)
    if spec.month_names:
        grid = with_english_months(grid, spec.month_names, "%B" not in (spec.time_format or ""))
    top, runs = _hours_across(grid, spec.header_row)
    named = _named_columns(grid, spec)
    table = None
    if spec.time_format and not named:
        table = _days_across(grid, spec)
    if table is None:
        grid = with_dates_as_text(grid, spec, named, top or 0)
        if not has_dates(grid, top or 0, named):
            table = _days_across(grid, spec) or _dated_from_outside(grid, spec, top, runs)
    table = table or dated_table(grid, top, named, is_header_given=spec.header_row is not None)
    if has_periods_across(spec) and not runs:
        table, runs = _numbered_in_order(table)
    return _with_hours_down(table, runs) if runs and not _has_hours(table, runs) else table


def _head(grid: Grid, header_row: int | None) -> Sequence[int]:
    """Return the rows that may be the header."""
    if header_row is None:
        return range(min(grid.height, HEAD_ROWS))
    return [header_row - 1] if header_row else []


def _named_columns(grid: Grid, spec: FileSpec) -> tuple[int, ...]:
    """Return the columns of `time_column`, by the first row that names them all."""
    wanted, every = spec.time_column or (), list(range(len(grid.columns)))
    rows = [list(map(as_text, grid.row(at))) for at in _head(grid, spec.header_row) if wanted]
    # A title may well hold a column's name among other words.
    rows.sort(key=lambda row: not {str(w).lower() for w in wanted} & {c.lower() for c in row})
    for row in rows or [[""] * len(every)]:
        found = [matching_columns([(cell[:400],) for cell in row], every, name) for name in wanted]
        if all(len(columns) == 1 for columns in found):
            return tuple(columns[0] for columns in found)
    names = max(rows, key=lambda row: sum(map(bool, row)), default=[])
    raise NoTableError(
        f"{grid.name} has no single column for each of time_column = "
        f"{listed(list(map(str, wanted)))}: "
        f"give numbers up to {len(every)}, or names among {listed(names)}"
    )


def _kind(cell: Cell) -> str | None:
    return label_kind(_label(cell))


def _label(cell: Cell) -> str:
    """Return a cell's text without any unit in brackets."""
    return re.sub(r" ?[(\[].*", "", as_text(cell)[:100])


def _hours_across(grid: Grid, header_row: int | None) -> tuple[int | None, list[list[int]]]:
    """Return the row under the header, if known, and each run of columns that makes a day."""
    for index in _head(grid, header_row) if len(grid.columns) > 22 else ():
        row = grid.row(index)
        labels = list(map(_label, row))
        groups = groupby(enumerate(map(label_kind, labels)), itemgetter(1))
        runs = [[at for at, _ in group] for kind, group in groups if kind is not None]
        if runs := [run for run in runs if run_through_day(labels[at] for at in run)]:
            return index + 1, runs
        if has_numbers(row) and any(map(is_dated, row)) and sum(map(bool, row)) > 22:
            break
    return header_row, []


def _numbered_in_order(table: Table) -> tuple[Table, list[list[int]]]:
    """Take the columns of numbers after the date for its periods, whatever their headers."""
    samples = [table.sample(at) for at in range(len(table.columns))]
    after = max(at for at, cells in enumerate(samples) if any(map(is_dated, cells)))
    run = [at for at in range(after + 1, len(samples)) if any(map(is_number, samples[at]))]
    if len(run) < 23:
        return table, []
    run = list(range(run[0], run[-1] + 1))
    headers = [
        (str(at - run[0] + 1),) if at in run else old for at, old in enumerate(table.headers)
    ]
    return replace(table, headers=headers), [run]


def _hours_down(grid: Grid) -> tuple[int, list[bool]] | None:
    """Return the column that names a day's steps and the rows in which it does, or None."""
    for at, cells in enumerate(grid.columns[:_LABEL_COLUMNS]):
        kinds = Counter(kind for kind in map(_kind, cells[:_DAY_ROWS]) if kind is not None)
        for kind, _ in kinds.most_common(1):
            if run_through_day(_label(cell) for cell in cells[:_DAY_ROWS] if _kind(cell) == kind):
                return at, [_kind(cell) == kind for cell in cells]
    return None


def _has_hours(table: Table, runs: list[list[int]]) -> bool:
    """Return whether another column has the hours, so that the numbered ones are not steps."""
    for at in set(range(len(table.columns))).difference(*runs):
        clocks = (re.search(r"\d\d?:\d\d", as_text(cell)) for cell in table.sample(at))
        is_timed = len({clock[0] for clock in clocks if clock}) > 2
        if is_timed and not ASIDE.search(words(table.header(at))):
            return True
    return False


def _with_hours_down(table: Table, runs: list[list[int]]) -> Table:
    across = list(chain(*runs))
    names = [table.headers[at] for at in across]
    # A row of units may lie under the labels, and a row of groups above them.
    levels = (list(map(_label, level)) for level in zip(*map(reversed, names), strict=False))
    labels = next((level for level in levels if run_through_day(level)), None)
    if labels is None:
        raise InputError(f"{table.name}: the rows of its header do not line up: set header_row")
    keys: dict[tuple[str, ...], list[Cell]] = {names[0]: [*labels]}
    if len(runs) > 1:
        keys["block",] = [f"{table.header(r[0])} ({n})" for n, r in enumerate(runs, 1) for _ in r]
    long = _stacked(table, across, keys, is_by_row=True)
    kept = [at for at in range(len(table.columns)) if at not in across]
    times = table.time_columns or [at for at in kept if any(map(is_dated, table.sample(at)))]
    headers = [*long.headers[:-1], ("value", *(names[0] if len(runs) == 1 else ()))]
    time_columns = (*(kept.index(at) for at in times if at in kept), len(kept))
    return replace(long, headers=headers, time_columns=time_columns)


def _stacked(
    table: Table, across: list[int], keys: dict[tuple[str, ...], list[Cell]], *, is_by_row: bool
) -> Table:
    """Return the table with the columns `across` stacked as its last, after their `keys`."""
    kept = [at for at in range(len(table.columns)) if at not in across]
    shape = table.row_numbers.size, len(across)
    limits.check_shape(table.name, shape[0] * shape[1], len(kept) + len(keys) + 1)

    def flat(cells: object) -> list[Cell]:
        block = np.broadcast_to(np.array(cells, object).T, shape)
        return list(block.ravel("C" if is_by_row else "F").tolist())

    return replace(
        table,
        headers=[*(table.headers[at] for at in kept), *keys, ("value",)],
        columns=[
            *(flat([table.columns[at]]) for at in kept),
            *map(flat, keys.values()),
            flat([table.columns[at] for at in across]),
        ],
        row_numbers=np.array(flat([table.row_numbers]), np.int64),
        is_stacked=True,
    )


def _days_across(grid: Grid, spec: FileSpec) -> Table | None:
    """Return the table of a grid that has a column for each day or each step, or None."""
    rows = _head(grid, spec.header_row)
    if not (found := _hours_down(grid)):
        for index in rows:
            times = _dates_across(grid, index, spec.time_format, "")
            if sum(map(has_time_of_day, set(times.values()))) > 2:
                is_below = [at > index and has_numbers(grid.row(at)) for at in range(grid.height)]
                return _with_days_down(grid, index, times, is_below) if any(is_below) else None
        return None
    column, is_data = found
    first = is_data.index(True)
    above = (as_text(cell)[:400] for at in range(min(first, HEAD_ROWS)) for cell in grid.row(at))
    title_date = next(chain.from_iterable(map(dates_in, above)), "")
    valued = {at for at, cell in enumerate(grid.row(first)) if is_number(cell)} - {column}
    for index in reversed([at for at in rows if at < first]):
        days = _dates_across(grid, index, spec.time_format, title_date)
        different = set(days.values())
        # A title has a date or two as well, but over a header or over only some of the values.
        is_title = len(days) < 3 and any(grid.columns[column][index + 1 : first])
        is_title |= len(different) < 2 and not valued <= set(days)
        if days and not (is_title or column in days or any(map(has_time_of_day, different))):
            return _with_days_down(grid, index, days, is_data)
    return None


def _dates_across(
    grid: Grid, index: int, time_format: str | None, title_date: str
) -> dict[int, str]:
    """Return a row's dates by column. A date over merged cells stands in the first of them."""
    row = [as_text(cell)[:200] for cell in grid.row(index)]
    days: dict[int, str] = {}
    for at, text in enumerate(row):
        if time_format:
            day = formatted_date(text, time_format)
        else:
            day = text if is_dated(text) else number_as_date(text, is_named=False)
        day = day or (title_date and with_year(text, title_date))
        if not text and index + 1 < grid.height and grid.columns[at][index + 1] != "":
            day = days.get(at - 1)
        if day:
            days[at] = day
    return days if days and max(days) - min(days) < len(days) else {}


def _with_days_down(grid: Grid, index: int, days: dict[int, str], is_data: list[bool]) -> Table:
    table, first = cut_table(grid, is_data, index), is_data.index(True)
    keys: dict[tuple[str, ...], list[Cell]] = {("date",): list(days.values())}
    for row in map(grid.row, range(index + 1, first)):
        keys[f"heading {len(keys)}",] = [row[at] for at in days]
    return _stacked(table, list(days), keys, is_by_row=False)


def _dated_from_outside(
    grid: Grid, spec: FileSpec, top: int | None, runs: list[list[int]]
) -> Table | None:
    """Return a table of hours whose day is in a setting, the file's name or a row above."""
    if runs:
        header = grid.row((top or 1) - 1)
        rows = map(grid.row, range(grid.height))
        is_data = [row != header and has_numbers(row[runs[0][1] : runs[0][-1]]) for row in rows]
    elif found := _hours_down(grid):
        is_data = found[1]
    else:
        return None
    is_data[: top or 0] = [False] * (top or 0)
    if not any(is_data):
        return None
    first_row = grid.row(is_data.index(True))
    if any(map(is_dated, first_row)) and (runs or ":" in map(_kind, first_row)):
        return None
    table = cut_table(grid, is_data, spec.header_row - 1 if spec.header_row else None)
    if own := [column for column in table.columns if is_dated(column[0])]:
        fill_down(own[0])
        return table
    if any(is_dated(cell) for column in table.columns for cell in column[:_DAY_ROWS]):
        return None
    days = [_given_day(grid, spec.day)] * sum(is_data) if spec.day else _days_above(grid, is_data)
    warning = f"{grid.name}: its rows have no dates, so {quoted(days[0])} above them is their day"
    return replace(
        table,
        headers=[*table.headers, ("day",)],
        columns=[*table.columns, list(days)],
        warnings=() if spec.day else (warning,),
    )


def _given_day(grid: Grid, day: date | str) -> str:
    if isinstance(day, date):
        return day.isoformat()
    found = dates_in_name(grid.part) or dates_in_name(grid.name.rpartition("/")[2])
    if len(found) != 1:
        raise NoTableError(
            f"{grid.name}: its name holds no single date: set day to the date, as in 2025-01-31"
        )
    return found.pop()


def _days_above(grid: Grid, is_data: list[bool]) -> list[str]:
    """Return for each row of data the one date in the rows between it and the data before."""
    days: list[str] = []
    found: set[str] = set()
    for index, holds_data in enumerate(is_data):
        if not holds_data:
            texts = [as_text(cell)[:400] for cell in grid.row(index)]
            for before, text in zip(["", *texts], texts, strict=False):
                # A date in a cell of its own is named by the cell before it.
                label = before if is_dated(text) and not re.search(r"\d", before) else text
                found |= set() if _ISSUED.search(words(label)) else set(dates_in(text))
        elif len(found) == 1 or (days and not found):
            days.append(found.pop() if found else days[-1])
        else:
            problem = f"may be {listed(sorted(found))}" if found else "is not stated"
            raise NoTableError(
                f"{grid.name} has no column of dates, and the day of {grid.place(index)} "
                f"{problem}: "
                'set day to it, as in 2025-01-31, or day = "name" if the file\'s name gives it; '
                "for dates in a form of their own, set time_column and time_format; "
                f"{SET_REPEAT}; {SET_START}"
            )
    return days
