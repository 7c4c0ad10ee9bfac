"""Find the table in a grid: its titles, its header and its rows of data."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress, groupby

import numpy as np

from crosstide.errors import InputError
from crosstide.model.arrays import Ints
from crosstide.sources.files.dates import with_dates_as_text
from crosstide.sources.files.grid import Cell, Grid, RowError, as_text, quoted
from crosstide.sources.files.stamps import are_dated, parse_clock, starts_with_date
from crosstide.sources.files.values import is_number

_HEAD_ROWS = 120
_MOST_HEADER_ROWS = 3
_SAMPLE_ROWS = 120
_LONGEST_HEADER = 400
_SUMMARY = re.compile(
    r"(?i)#|(grand |sub)?(total|sum|average|avg|mean|min|max|base|peak|off.?peak|count"
    r"|summe|gesamt|mittel|durchschnitt|totaal|gemiddeld|moyenne|somme)"
)


class NoTableError(InputError):
    """A sheet or file without what was asked for. Another in the same file may have it."""


@dataclass(frozen=True, eq=False)
class Table:
    """`headers` has each column's header cells from top to bottom; `columns` has only data."""

    name: str
    titles: list[str]
    headers: list[tuple[str, ...]]
    columns: list[list[Cell]]
    row_numbers: Ints
    separator: str

    def header(self, column: int) -> str:
        return " ".join(self.headers[column]) or f"column {column + 1}"

    def sample(self, column: int) -> list[Cell]:
        """The first filled cells, and others from all the way down."""
        cells = self.columns[column]
        if "" in cells:
            cells = [cell for cell in cells if cell != ""]
        half = _SAMPLE_ROWS // 2
        return cells[:half] + cells[half :: len(cells) // half + 1]

    @contextmanager
    def placing_errors(self, rows: Ints | None = None, column: int | None = None) -> Iterator[None]:
        """Name the file and row of a RowError, whose index counts within `rows` if given."""
        try:
            yield
        except RowError as fault:
            number = self.row_numbers[fault.index if rows is None else rows[fault.index]]
            where = "" if column is None else f", column {quoted(self.header(column))}"
            raise InputError(f"{self.name}, row {number}{where}: {fault}") from None


def find_table(grid: Grid) -> Table:
    start = _body_start(grid, needs_numbers=True)
    if start is None:
        grid = with_dates_as_text(grid, _HEAD_ROWS)
        start = _body_start(grid, needs_numbers=True) or _body_start(grid, needs_numbers=False)
    if start is None:
        raise NoTableError(_why_no_table(grid))
    first, date_column = start
    above = [[as_text(cell)[:_LONGEST_HEADER] for cell in grid.row(at)] for at in range(first)]
    header_rows = _header_rows(above)
    headers = [
        tuple(filter(None, (row[at] for row in header_rows))) for at in range(len(grid.columns))
    ]
    is_data = _data_rows(grid, first, date_column, header_rows)
    columns = [list(compress(column, is_data)) for column in grid.columns]
    columns[date_column] = _filled_down(columns[date_column])
    titles = [" ".join(filter(None, row)) for row in above if any(row)]
    table = Table(grid.name, titles, headers, columns, np.flatnonzero(is_data) + 1, grid.separator)
    _refuse_spilt_cells(table)
    return table


def _is_dated(cell: Cell) -> bool:
    return isinstance(cell, str) and starts_with_date(cell) is not None


def _has_numbers(row: list[Cell]) -> bool:
    return any(map(is_number, row))


def _is_heading(row: list[Cell]) -> bool:
    return any(cell != "" for cell in row) and not _has_numbers(row)


def _body_start(grid: Grid, *, needs_numbers: bool) -> tuple[int, int] | None:
    """The first row of data and its column of dates. Titles may hold a few dates too."""
    dated = [list(map(_is_dated, column[:_HEAD_ROWS])) for column in grid.columns]
    if not any(map(any, dated)):
        return None
    column = max(range(len(dated)), key=lambda at: sum(dated[at]))
    runs = [
        list(rows)
        for is_run, rows in groupby(range(len(dated[column])), dated[column].__getitem__)
        if is_run
    ]
    longest = max(runs, key=len)
    for run in runs:
        between = range(run[-1] + 1, longest[0])
        is_title = len(run) < 3 and any(_is_heading(grid.row(at)) for at in between)
        around = range(run[0], min(run[-1] + 2, grid.height))
        has_numbers = len(run) > 2 or any(_has_numbers(grid.row(at)) for at in around)
        if not is_title and (has_numbers or not needs_numbers):
            return _with_undated_rows(grid, run[0]), column
    return None


def _with_undated_rows(grid: Grid, first: int) -> int:
    """Rows of numbers just under the header are data with a bad date, not more header."""
    start = first
    while start > 0 and _has_numbers(grid.row(start - 1)):
        start -= 1
    filled = [sum(cell != "" for cell in grid.row(at)) for at in (max(start - 1, 0), first)]
    return start if start > 0 and filled[0] >= max(filled[1], 2) else first


def _header_rows(above: list[list[str]]) -> list[list[str]]:
    """The rows of names and units right above the data, up to a title or an empty row."""
    rows: list[list[str]] = []
    for row in reversed(above):
        if not any(row) and not rows:
            continue
        filled = list(filter(None, row))
        filled_below = sum(map(bool, rows[-1])) if rows else 0
        is_title = bool(row[0]) and len(filled) < max(2, filled_below / 2)
        is_detail = bool(rows) and any(cell.endswith(":") or _is_dated(cell) for cell in filled)
        if not filled or is_detail or (is_title and rows) or len(rows) == _MOST_HEADER_ROWS:
            break
        if not is_title:
            rows.append(row)
    return rows[::-1]


def _data_rows(grid: Grid, first: int, date_column: int, headers: list[list[str]]) -> list[bool]:
    """Leave out empty rows, notes and totals. Any other row of numbers must have a date."""
    is_dated = are_dated(grid.columns[date_column][first:])
    is_data: list[bool] = [False] * first + is_dated.tolist()
    for index in (first + np.flatnonzero(~is_dated)).tolist():
        row = grid.row(index)
        texts = [cell for cell in row if isinstance(cell, str) and cell]
        date = row[date_column]
        if date == "" and any(map(_is_time_of_day, texts)):
            is_data[index] = True
        elif not _has_numbers(row):
            _refuse_other_header(grid, index, date_column, headers)
        elif not _is_note(as_text(date), texts):
            problem = f"cannot read {quoted(date)} as a date" if date != "" else "it has no date"
            raise InputError(f"{grid.name}, row {index + 1}: {problem}")
    return is_data


def _is_note(date: str, texts: list[str]) -> bool:
    """A total, or a line such as 'Source: ENTSO-E, 2025'."""
    is_remark = bool(re.match(r"[^\W\d]\D+:|©", date))
    return not date[:1].isdigit() and (is_remark or any(map(_SUMMARY.match, texts)))


def _is_time_of_day(text: str) -> bool:
    clock = None if is_number(text) else parse_clock(text)
    return clock is not None and clock.start_s is not None


def _refuse_other_header(
    grid: Grid, index: int, date_column: int, headers: list[list[str]]
) -> None:
    """Files joined end to end repeat their header, and the columns must not have moved."""
    row = [as_text(cell)[:_LONGEST_HEADER] for cell in grid.row(index)]
    date_names = {header[date_column] for header in headers} - {""}
    if row[date_column] in date_names and row not in headers:
        raise InputError(f"{grid.name}, row {index + 1}: a second table starts, with other columns")


def _filled_down(dates: list[Cell]) -> list[Cell]:
    """A date may stand only on its day's first row, beside a column of times."""
    if "" in dates:
        for index in range(1, len(dates)):
            dates[index] = dates[index] or dates[index - 1]
    return dates


def _refuse_spilt_cells(table: Table) -> None:
    """An unquoted 12,5 between commas would otherwise be read as 12."""
    named = [at for at, header in enumerate(table.headers) if header]
    if table.separator != "," or not named:
        return
    for column in table.columns[named[-1] + 1 :]:
        index = next((at for at, cell in enumerate(column) if is_number(cell)), None)
        if index is not None:
            raise InputError(
                f"{table.name}, row {table.row_numbers[index]}: it has more cells than the "
                "header; a number with a comma needs quotes, or semicolons between the cells"
            )


def _why_no_table(grid: Grid) -> str:
    rows = (grid.row(at) for at in range(min(grid.height, _HEAD_ROWS)))
    filled = [(at, row) for at, row in enumerate(rows) if any(cell != "" for cell in row)]
    if not filled:
        return f"{grid.name} is empty"
    if len(filled) == 1:
        return f"{grid.name} has no rows of data under a header"
    at, row = next((entry for entry in filled if _has_numbers(entry[1])), filled[1])
    shown = quoted((grid.separator or " ").join(map(as_text, row)))
    return f"{grid.name} has no column of dates such as 2025-01-31 14:00; row {at + 1} is {shown}"
