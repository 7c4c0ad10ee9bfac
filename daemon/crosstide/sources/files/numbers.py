"""A column of numbers: decimal marks, digit groups, signs, blanks and units beside them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.sources.files.grid import Cell, RowError, quoted
from crosstide.sources.files.units import is_unit

_BLANKS = {
    *("", "-", "--", "---", ".", "..", "?", "n/e", "n/a", "na", "n.a.", "n.a", "nan", "<na>"),
    *("null", "none", "nil", "missing", "n/d", "nd", "n.v.", "k.a.", "\\n"),
    *("#n/a", "#nv", "#n/b", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
}
_LARGEST = 1e15
_LONGEST = 60
_SIGNS = str.maketrans("\u2212\u2013\u2014\u2019", "---'")
_PLAIN = re.compile(r"-?\d+(?:[.,]\d+)?", re.ASCII)
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>[^\d.,()+-]{1,4})?(?P<late_sign>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>[eE][-+]?\d{1,3})?"
    r"(?P<last_sign>-)? ?(?P<after>[^\d.,()+-]{1,12})?(?(open)\))",
    re.ASCII,
)
_GROUPED = {
    ".": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:[, ']\d{3})+)(?:\.\d*)?"),
    ",": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:[. ']\d{3})+)(?:,\d*)?"),
}
_WITHOUT_GROUPS = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class _Parts(NamedTuple):
    sign: str
    digits: str
    exponent: str = ""
    unit: str = ""


class Hints(NamedTuple):
    """What may settle a decimal mark that the column itself leaves open."""

    other_cells: Iterable[Cell]
    separator: str
    is_price: bool


class Numbers(NamedTuple):
    """NaN where a cell is blank. `unit` is the text beside the numbers, if any."""

    values: Floats
    unit: str


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.translate(_SIGNS).lower() in _BLANKS


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or _parts(cell) is not None


def parse_numbers(cells: Sequence[Cell], decimal: str | None, hints: Hints) -> Numbers:
    parts: dict[Cell, _Parts] = {}
    values: dict[Cell, float] = {}
    for cell in dict.fromkeys(cells):
        if not isinstance(cell, str):
            values[cell] = cell
        elif found := _parts(cell):
            parts[cell] = found
        elif is_blank(cell):
            values[cell] = np.nan
        else:
            raise RowError(f"{quoted(cell)} is not a number", cells.index(cell))
    mark = decimal or _shown_mark(parts.values()) or _implied_mark(cells, parts, hints)
    fits, without_groups = _GROUPED[mark].fullmatch, _WITHOUT_GROUPS[mark]
    for cell, (sign, digits, exponent, _) in parts.items():
        if not fits(digits):
            problem = f"{quoted(cell)} is not a number with {mark!r} as its decimal mark"
            raise RowError(f"{problem}, which the column has elsewhere", cells.index(cell))
        values[cell] = float(sign + digits.translate(without_groups) + exponent)
    column = np.array([values[cell] for cell in cells], np.float64)
    if (too_large := abs(column) > _LARGEST).any():
        index = int(too_large.argmax())
        raise RowError(f"{quoted(cells[index])} is infinite or far too large", index)
    return Numbers(column, _one_unit(cells, parts))


def _parts(text: str) -> _Parts | None:
    if len(text) > _LONGEST:
        return None
    if _PLAIN.fullmatch(text):
        return _Parts("-", text[1:]) if text[0] == "-" else _Parts("", text)
    # Superscripts are footnote marks, which NFKC would turn into digits.
    if any(unicodedata.category(character) == "No" for character in text):
        return None
    match = _NUMBER.fullmatch(unicodedata.normalize("NFKC", text).translate(_SIGNS).lstrip("'"))
    if not match:
        return None
    signs = [sign for name in ("open", "sign", "late_sign", "last_sign") if (sign := match[name])]
    # Elexys writes its euro sign twice.
    unit = " ".join(dict.fromkeys(f"{match['before'] or ''} {match['after'] or ''}".split()))
    if len(signs) > 1 or (unit and not is_unit(unit)):
        return None
    sign = "-" if signs and signs != ["+"] else ""
    return _Parts(sign, match["digits"], match["exponent"] or "", unit)


def _shown_mark(numbers: Iterable[_Parts]) -> str | None:
    """The mark of the first number that can be read only one way."""
    for number in numbers:
        marks = [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(number.digits)]
        if len(marks) == 1:
            return marks[0]
        if number.exponent and (written := set(marks) & set(number.digits)):
            return written.pop()
    return None


def _implied_mark(cells: Sequence[Cell], parts: dict[Cell, _Parts], hints: Hints) -> str:
    """The mark for a column whose only marks come before three digits, as in 1.234."""
    marked = next((cell for cell in parts if set(".,") & set(parts[cell].digits)), None)
    if marked is None:
        return "."
    texts = (cell for cell in hints.other_cells if isinstance(cell, str))
    if shown := _shown_mark(filter(None, map(_parts, texts))):
        return shown
    if "." in parts[marked].digits and hints.separator == ",":
        return "."
    # No list of prices is in the thousands throughout.
    if hints.is_price and all(set(".,") & set(number.digits) for number in parts.values()):
        return "." if "." in parts[marked].digits else ","
    raise RowError(
        f"{quoted(marked)} is ambiguous, as its mark may group thousands or start the decimals: "
        'set decimal = "." or decimal = ","',
        cells.index(marked),
    )


def _one_unit(cells: Sequence[Cell], parts: dict[Cell, _Parts]) -> str:
    first = next((number.unit for number in parts.values() if number.unit), "")
    for cell, number in parts.items():
        if number.unit and number.unit != first:
            raise RowError(f"{quoted(cell)} is not in {first!r} like the rest", cells.index(cell))
    return first
