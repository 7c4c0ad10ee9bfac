"""Find the table in a grid: its titles, its header and its rows of data."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress, filterfalse, groupby, takewhile

import numpy as np

from crosstide.errors import InputError
from crosstide.model.arrays import Ints
from crosstide.sources.files.grid import Cell, Grid, NoTableError, RowError, as_text, quoted, words
from crosstide.sources.files.stamps import SET_FORMAT, are_dated, parse_clock, starts_with_date
from crosstide.sources.files.values import is_number

HEAD_ROWS = 120
SET_TABLE = "set table to the number of the one to read, or to a word of its title"
SET_REPEAT = 'for dates with no year, set repeat = "yearly" and a time_format like "%d.%m. %H:%M"'
SET_START = "if the rows have no times, set start and step_minutes"
_MOST_HEADER_ROWS = 3
_SAMPLE_ROWS = 120
_LONGEST_HEADER = 400
SUMMARY = re.compile(
    r"(?i)#|(grand |sub)?(total|sum|average|avg|mean|min|max|base|peak|off.?peak|count"
    r"|summe|gesamt|mittel|durchschnitt|totaal|gemiddeld|moyenne|somme)"
)


@dataclass(frozen=True, eq=False)
class Table:
    """A table's data by column. `headers` has each column's header cells from top to bottom."""

    name: str
    titles: list[str]
    headers: list[tuple[str, ...]]
    columns: list[list[Cell]]
    row_numbers: Ints
    separator: str
    # What `row_numbers` count, and the sheet or archive member.
    row_word: str
    part: str
    # Empty until a setting, the layout or the timeline shows which columns tell the time.
    time_columns: tuple[int, ...] = ()
    # Whether the last column holds values that the file has side by side.
    is_stacked: bool = False
    # Whether it is a pandas Series, and no file.
    is_in_memory: bool = False
    # Whether its values are in the series' own unit already, whatever its header says.
    is_converted: bool = False
    warnings: tuple[str, ...] = ()
    # The filled cells of the rows that are not data, such as titles and footers, by row number.
    notes: Mapping[int, tuple[str, ...]] = field(default_factory=dict)

    @property
    def other_columns(self) -> list[int]:
        """The columns that do not tell the time."""
        return [at for at in range(len(self.columns)) if at not in self.time_columns]

    def place(self, index: int) -> str:
        return f"{self.row_word} {self.row_numbers[index]}"

    def header(self, column: int) -> str:
        return _header(self.headers, column)

    def column_name(self, column: int) -> str:
        """Return the table and the column, as a message names them."""
        if self.is_in_memory and not self.headers[column]:
            return self.name
        return f"{self.name}, column {quoted(self.header(column))}"

    def sample(self, column: int) -> list[Cell]:
        """Return a column's first filled cells, and others from all the way down."""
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
            place = self.place(fault.index if rows is None else rows[fault.index])
            where = "" if column is None else f", column {quoted(self.header(column))}"
            raise InputError(f"{self.name}, {place}{where}: {fault}") from None


def has_dates(grid: Grid, top: int, named: Sequence[int]) -> bool:
    """Return whether a column has dates beside most rows of numbers, from row `top` on."""
    head = range(top, min(grid.height, top + HEAD_ROWS))
    rows = [at for at in head if has_numbers(grid.row(at))]
    columns = [grid.columns[at] for at in named] or grid.columns
    dated = (sum(is_dated(column[at]) for at in rows or head) for column in columns)
    return any(count and count * 2 >= len(rows) for count in dated)


def dated_table(
    grid: Grid, top: int | None, named: tuple[int, ...], *, is_header_given: bool
) -> Table:
    """Return the table of the rows with dates.

    `top` is the row under the header, and `named` are the time columns that the settings name.
    """
    dated = {
        at: list(map(is_dated, grid.columns[at][top or 0 : (top or 0) + HEAD_ROWS]))
        for at in named or range(len(grid.columns))
    }
    if not any(map(any, dated.values())):
        raise NoTableError(_why_no_table(grid))
    date_column = max(dated, key=lambda at: sum(dated[at]))
    first = _body_start(grid, dated[date_column]) if top is None else _under_header(grid, top)
    header_from = max(top - 1, 0) if top is not None and is_header_given else None
    try:
        is_data, passed = _data_rows(grid, first, date_column, header_from, is_lenient=bool(named))
    except InputError as error:
        # A sheet of notes may well have a date or two.
        raise (error if sum(dated[date_column]) > 2 else NoTableError(error)) from None
    table = cut_table(grid, is_data, header_from, first)
    fill_down(table.columns[date_column])
    warnings = [
        f"{grid.name}, {grid.place(at)}: a row with no date is passed over ({len(passed)} in all)"
        for at in passed[:1]
    ]
    return replace(table, time_columns=named, warnings=tuple(warnings))


def cut_table(
    grid: Grid, is_data: list[bool], header_from: int | None, first: int | None = None
) -> Table:
    """Return these rows as a table, with the header that is found or starts at `header_from`."""
    above = _above(grid, is_data.index(True) if first is None else first)
    header_rows = _header_rows(above, header_from)
    first_number = grid.rows_above + (not grid.holds_records)
    table = Table(
        grid.name,
        [" ".join(filter(None, row)) for row in above if any(row)],
        [tuple(filter(None, (r[at] for r in header_rows))) for at in range(len(grid.columns))],
        [list(compress(column, is_data)) for column in grid.columns],
        np.flatnonzero(is_data) + first_number,
        grid.separator,
        "record" if grid.holds_records else "row",
        grid.part,
        notes={at + first_number: cells for at, cells in _notes(grid, is_data) if cells},
    )
    _refuse_spilt_cells(table)
    return table


def _notes(grid: Grid, is_data: list[bool]) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Yield the first and the last of the rows that are not data, each with its filled cells."""
    rows = np.flatnonzero(np.logical_not(is_data)).tolist()
    for at in sorted({*rows[:HEAD_ROWS], *rows[-HEAD_ROWS:]}):
        yield at, tuple(as_text(cell)[:_LONGEST_HEADER] for cell in grid.row(at) if cell != "")


def matching_columns(
    headers: Sequence[tuple[str, ...]], offered: list[int], wanted: str | int
) -> list[int]:
    """Return the columns with this number or name. A whole name outranks a part of one."""
    if isinstance(wanted, int):
        return [at for at in offered if at == wanted - 1]
    folded, plain = wanted.strip().casefold(), words(wanted).replace(" ", "")
    tests: list[Callable[[str], bool]] = [
        lambda name: name == wanted,
        lambda name: name.casefold() == folded,
        lambda name: words(name).replace(" ", "") == plain != "",
        lambda name: re.sub(r"\s*[(\[].*", "", name).casefold() == folded,
        lambda name: folded in name.casefold(),
        lambda name: plain != "" and plain in words(name).replace(" ", ""),
    ]
    for test in tests:
        names = ((at, (_header(headers, at), *headers[at])) for at in offered)
        if found := [at for at, spellings in names if any(map(test, spellings))]:
            return found
    return []


def _header(headers: Sequence[tuple[str, ...]], column: int) -> str:
    return " ".join(headers[column]) or f"column {column + 1}"


def _above(grid: Grid, first: int) -> list[list[str]]:
    return [[as_text(cell)[:_LONGEST_HEADER] for cell in grid.row(at)] for at in range(first)]


def is_dated(cell: Cell) -> bool:
    return isinstance(cell, str) and starts_with_date(cell) is not None


def has_numbers(row: list[Cell]) -> bool:
    return any(map(is_number, row))


def is_heading(row: list[Cell]) -> bool:
    return any(cell != "" for cell in row) and not has_numbers(row)


def _body_start(grid: Grid, dated: list[bool]) -> int:
    """Return the first row of data. Titles may hold a few dates too."""
    runs = [list(rows) for is_run, rows in groupby(range(len(dated)), dated.__getitem__) if is_run]
    longest = max(runs, key=len)

    def is_title(run: list[int]) -> bool:
        between = range(run[-1] + 1, longest[0])
        return len(run) < 3 and any(is_heading(grid.row(at)) for at in between)

    def lacks_numbers(run: list[int]) -> bool:
        around = range(run[0], min(run[-1] + 2, grid.height))
        return len(run) < 3 and not any(has_numbers(grid.row(at)) for at in around)

    return _with_undated_rows(grid, min(filterfalse(is_title, runs), key=lacks_numbers)[0])


def _under_header(grid: Grid, top: int) -> int:
    """Return the first row under the header, counting rows of units as part of the header."""
    rows = map(
        grid.row, range(top, min(top + _MOST_HEADER_ROWS - 1, grid.height - 1) if top else 0)
    )
    return top + len(
        list(takewhile(lambda r: not has_numbers(r) and not any(map(is_dated, r)), rows))
    )


def _with_undated_rows(grid: Grid, first: int) -> int:
    """Return the first row of data, counting rows of numbers whose date is bad."""
    start = first
    while start > 0 and has_numbers(grid.row(start - 1)):
        start -= 1
    filled = [sum(cell != "" for cell in grid.row(at)) for at in (max(start - 1, 0), first)]
    return start if start > 0 and filled[0] >= max(filled[1], 2) else first


def _header_rows(above: list[list[str]], header_from: int | None) -> list[list[str]]:
    """Return the rows of names and units right above the data, up to a title or a blank row."""
    if header_from is not None:
        return above[header_from:]
    rows: list[list[str]] = []
    for row in reversed(above):
        if not any(row) and not rows:
            continue
        filled = list(filter(None, row))
        filled_below = sum(map(bool, rows[-1])) if rows else 0
        is_title = bool(row[0]) and len(filled) < max(2, filled_below / 2)
        is_detail = bool(rows) and any(cell.endswith(":") or is_dated(cell) for cell in filled)
        if not filled or is_detail or (is_title and rows) or len(rows) == _MOST_HEADER_ROWS:
            break
        if not is_title:
            rows.append(row)
    return rows[::-1]


def _data_rows(
    grid: Grid, first: int, date_column: int, header_from: int | None, *, is_lenient: bool
) -> tuple[list[bool], list[int]]:
    """Return which rows are data, and which have numbers but no time, if `is_lenient`."""
    headers = _header_rows(_above(grid, first), header_from)
    has_date = are_dated(grid.columns[date_column][first:])
    is_data: list[bool] = [False] * first + has_date.tolist()
    # Times above the first date belong to no known day.
    passed = [at for at in range(first) if _lacks_only_date(grid.row(at), date_column)]
    for index in (first + np.flatnonzero(~has_date)).tolist():
        row = grid.row(index)
        texts = [cell for cell in row if isinstance(cell, str) and cell]
        date = as_text(row[date_column])
        if not date and any(map(_is_time_of_day, texts)):
            is_data[index] = True
        elif not has_numbers(row) or list(map(as_text, row)) in headers:
            _refuse_other_header(grid, index, date_column, headers)
        elif is_note(date, texts):
            continue
        elif is_lenient and not re.search(r"\d", date):
            passed.append(index)
        else:
            problem = f"cannot read {quoted(date)} as a date" if date else "it has no date"
            advice = f"; to pass over rows with no time, set time_column, as in {date_column + 1}"
            advice = SET_FORMAT if re.search(r"\d", date) else advice
            raise InputError(f"{grid.name}, {grid.place(index)}: {problem}{advice}")
    return is_data, passed


def _lacks_only_date(row: list[Cell], date_column: int) -> bool:
    has_time = any(_is_time_of_day(cell) for cell in row if isinstance(cell, str) and cell)
    return row[date_column] == "" and has_numbers(row) and has_time


def is_note(date: str, texts: list[str]) -> bool:
    """Return whether a row is a total, or a line such as 'Source: ENTSO-E, 2025'."""
    is_remark = bool(re.match(r"[^\W\d]\D+:|©", date))
    return not date[:1].isdigit() and (is_remark or any(map(SUMMARY.match, texts)))


def _is_time_of_day(text: str) -> bool:
    clock = None if is_number(text) else parse_clock(text)
    return clock is not None and clock.start_s is not None


def _refuse_other_header(
    grid: Grid, index: int, date_column: int, headers: list[list[str]]
) -> None:
    """Refuse a repeated header, as in files joined end to end, whose columns have moved."""
    row = [as_text(cell)[:_LONGEST_HEADER] for cell in grid.row(index)]
    date_names = {header[date_column] for header in headers} - {""}
    if row[date_column] in date_names and row not in headers:
        raise InputError(
            f"{grid.name}, {grid.place(index)}: a second table starts, with other columns: "
            f"{SET_TABLE}"
        )


def fill_down(dates: list[Cell]) -> None:
    """Copy each date down, where it stands only on its day's first row."""
    if "" in dates:
        for index in range(1, len(dates)):
            dates[index] = dates[index] or dates[index - 1]


def _refuse_spilt_cells(table: Table) -> None:
    """Refuse a row with extra cells, where an unquoted 12,5 would be read as 12."""
    named = [at for at, header in enumerate(table.headers) if header]
    if table.separator != "," or not named:
        return
    for column in table.columns[named[-1] + 1 :]:
        index = next((at for at, cell in enumerate(column) if is_number(cell)), None)
        if index is not None:
            raise InputError(
                f"{table.name}, {table.place(index)}: it has more cells than the "
                "header; a number with a comma needs quotes, or semicolons between the cells"
            )


def first_row_shown(grid: Grid, top: int) -> str:
    """Return the first row of numbers from `top` on, as a message shows it."""
    rows = range(top, min(grid.height, top + HEAD_ROWS))
    index = next((at for at in rows if has_numbers(grid.row(at))), None)
    return "its rows" if index is None else grid.shown(index)


def _why_no_table(grid: Grid) -> str:
    filled = sum(set(grid.row(at)) != {""} for at in range(min(grid.height, HEAD_ROWS)))
    if filled < 2:
        return f"{grid.name} {'has no rows of data under a header' if filled else 'is empty'}"
    return (
        f"{grid.name} has no column of dates such as 2025-01-31 14:00 in "
        f'{first_row_shown(grid, 0)}: set time_column and time_format, as in "%d.%m.%Y %H:%M", '
        "month_names if the months are in another language, "
        f"or header_row if the table starts after row {HEAD_ROWS}; {SET_REPEAT}; {SET_START}"
    )
