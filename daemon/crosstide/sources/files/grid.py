"""The cells of a sheet or text file, before anything is made of them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any, Self, TypeVar

import numpy as np

from crosstide.errors import InputError
from crosstide.model.arrays import Ints
from crosstide.sources.files import limits

# Text is stripped. A float comes from a typed format, where no decimal mark has to be guessed.
Cell = str | float

_Item = TypeVar("_Item", bound=Cell)
_CHUNK_ROWS = 500
_SHOWN_CHARACTERS = 60


class NoTableError(InputError):
    """A sheet or file without what was asked for. Another in the same file may have it."""


class RowError(Exception):
    """A fault in the row at `index` of some column. The table adds the file and row number."""

    def __init__(self, message: str, index: int) -> None:
        super().__init__(message)
        self.index = int(index)


@dataclass(frozen=True)
class Grid:
    """Columns of equal length. `separator` is empty unless they came from text."""

    name: str
    columns: list[list[Cell]]
    separator: str = ""
    holds_records: bool = False
    # The sheet or archive member that this is, if it is one.
    part: str = ""
    # Why its text may not be as it was written.
    doubt: str = ""
    # How many rows of the sheet lie above this grid, if it is one table of several.
    rows_above: int = 0

    @classmethod
    def from_rows(cls, name: str, rows: Iterable[Sequence[Any]], separator: str = "") -> Self:
        """Return the grid of these rows, transposed a few at a time to hold no cell twice."""
        columns: list[list[Cell]] = []
        height, remaining = 0, iter(rows)
        while chunk := list(islice(remaining, _CHUNK_ROWS)):
            width = max(len(columns), *map(len, chunk))
            limits.check_shape(name, height + len(chunk), width)
            columns += [[""] * height for _ in range(width - len(columns))]
            blanks = [""] * len(chunk)
            pieces = zip_longest(*chunk, fillvalue="")
            for column, piece in zip_longest(columns, pieces, fillvalue=blanks):
                column.extend(map(str.strip, piece) if separator else piece)
            height += len(chunk)
        return cls(name, columns, separator)

    @property
    def height(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def place(self, index: int) -> str:
        return f"record {index}" if self.holds_records else f"row {self.rows_above + index + 1}"

    def shown(self, index: int) -> str:
        cells = (self.separator or " ").join(map(as_text, self.row(index)))
        return f"{self.place(index)}, {quoted(cells)}"

    def row(self, index: int) -> list[Cell]:
        return [column[index] for column in self.columns]


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def distinct(cells: Sequence[_Item]) -> tuple[list[_Item], Ints]:
    """Return the distinct cells in order of appearance, and each cell's place among them."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    return list(places), np.fromiter(map(places.__getitem__, cells), np.int64, len(cells))


def quoted(cell: Cell) -> str:
    """Return a cell as a message shows it: short, and with control characters escaped."""
    text = as_text(cell)
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "...")


def listed(names: Sequence[str], most: int = 25) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + rest


def words(text: str) -> str:
    """Return lower-case words without accents or signs: 'startTime_UTC' is 'start time utc'."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold()))
