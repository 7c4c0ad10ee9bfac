"""The `table` setting: one of several tables that lie below each other on a sheet."""

from dataclasses import replace
from itertools import pairwise

from crosstide.sources.files.grid import Grid, NoTableError, as_text, quoted
from crosstide.sources.files.table import HEAD_ROWS, has_numbers, is_dated, is_heading

_MOST_LISTED = 10


def chosen_table(grid: Grid, wanted: str | int) -> Grid:
    """Return the table with this number, or the one whose title or header holds this text."""
    spans = list(pairwise([*_table_starts(grid), grid.height]))
    if isinstance(wanted, int):
        found = spans[wanted - 1 : wanted]
    else:
        found = [s for s in spans if wanted.strip().casefold() in _heading(grid, *s).casefold()]
    if len(found) != 1:
        tables = (
            f"{number} ({grid.place(first)}, {quoted(_heading(grid, first, after))})"
            for number, (first, after) in enumerate(spans[:_MOST_LISTED], 1)
        )
        raise NoTableError(
            f"{grid.name} has no single table for table = {wanted!r}: "
            f"set it to one of {', '.join(tables)}"
        )
    first, after = found[0]
    return replace(grid, columns=[cells[first:after] for cells in grid.columns], rows_above=first)


def _table_starts(grid: Grid) -> list[int]:
    """Return each table's first row: the first row of text that follows the data of another.

    A lone row of numbers with no date is part of a title, and text with no data under it is a
    footer. After dated rows and an empty one, a header may hold numbers, as hours across do.
    """
    starts, data_rows, was_dated, is_apart = [0], 0, False, False
    for index in range(grid.height):
        row = grid.row(index)
        if all(cell == "" for cell in row):
            is_apart = True
            continue
        has_date = any(map(is_dated, row))
        if is_heading(row) and not (has_date and was_dated and not is_apart):
            opens_table = True
        else:
            opens_table = was_dated and is_apart and not has_date
        if opens_table and (data_rows > 1 or was_dated):
            starts.append(index)
        data_rows = 0 if opens_table else data_rows + 1
        was_dated, is_apart = has_date and not opens_table, False
    has_data = any(has_numbers(grid.row(at)) for at in range(starts[-1], grid.height))
    return starts if has_data else starts[:-1] or [0]


def _heading(grid: Grid, first: int, after: int) -> str:
    """Return the text of a table's first row, and of the others above its first row of numbers."""
    texts: list[str] = []
    for row in map(grid.row, range(first, min(after, first + HEAD_ROWS))):
        if texts and has_numbers(row):
            break
        texts += [as_text(cell) for cell in row if cell != ""]
    return " ".join(texts)
