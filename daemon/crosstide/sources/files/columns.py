"""Choose the column of values, and find the unit that the table gives it."""

import re
from collections.abc import Callable

from crosstide.errors import InputError
from crosstide.sources.files.grid import as_text, listed, quoted, words
from crosstide.sources.files.numbers import is_blank, is_number
from crosstide.sources.files.table import NoTableError, Table
from crosstide.sources.files.units import Unit, is_power, is_price, unit_in

_LABEL_HEADERS = {"index", "index level 0", "unnamed 0", "id", "sequence", "year", "month", "day"}
_UNIT_HEADERS = {"currency", "unit", "units", "measure unit", "einheit", "wahrung"}


def choose_column(table: Table, wanted: str | None, time_columns: frozenset[int]) -> int:
    offered = [
        at
        for at, cells in enumerate(table.columns)
        if at not in time_columns and (table.headers[at] or any(cell != "" for cell in cells))
    ]
    if not offered:
        raise NoTableError(f"{table.name} has times but no column of values")
    found = matching_columns(table, offered, wanted) if wanted else _with_numbers(table, offered)
    if len(found) == 1 and _only_names_the_zone(table, found[0]):
        found = _with_numbers(table, offered)
    if len(found) == 1:
        return found[0]
    names = [table.header(at) for at in found or offered]
    if not found:
        raise NoTableError(
            f"{table.name} has no column {quoted(wanted or '')}{_suggestion(wanted or '', names)}: "
            f"set column to one of {listed(names)}"
        )
    problem = f"column = {quoted(wanted)} fits several" if wanted else "there are several columns"
    raise InputError(f"{table.name}: {problem}; set column to one of {listed(names)}")


def column_unit(table: Table, column: int, beside_numbers: str) -> Unit:
    """From the cells, the header, a column of units or the titles, the nearest first."""
    # A currency beside a number makes it a price.
    own = f"{table.header(column)} {beside_numbers and 'price'} {beside_numbers}"
    if unit_in(beside_numbers).is_stated:
        return unit_in(beside_numbers)
    if unit_in(own).is_stated and unit_in(own).name:
        return unit_in(own)
    unit = unit_in(f"{own} {_unit_cells(table, column)}")
    if unit.is_stated:
        return unit
    header_cells = {cell for header in table.headers for cell in header}
    titles = [
        title
        for title in table.titles
        if not any(c in title for c in header_cells if unit_in(c).is_stated)
    ]
    stated = {found for title in titles if (found := unit_in(title)).is_stated}
    if len(stated) == 1 and _title_applies(table, column, next(iter(stated)), unit):
        return stated.pop()
    return unit


def _title_applies(table: Table, column: int, stated: Unit, own: Unit) -> bool:
    """A title's unit is not that of every column: a price list may carry a flow or a rate."""
    header = table.header(column)
    if own.name and own.name != stated.name:
        return False
    if stated.name == "MW":
        return not is_price(header)
    return not (is_power(header) or re.search(r"\b(rate|per|fx)\b", words(header)))


def _unit_cells(table: Table, column: int) -> str:
    texts = []
    for at, cells in enumerate(table.columns):
        if words(table.header(at)) in _UNIT_HEADERS:
            pairs = zip(cells, table.columns[column], strict=True)
            found = sorted({as_text(unit) for unit, value in pairs if "" not in (unit, value)})
            if len(found) > 1:
                raise InputError(f"{table.name} mixes the units {listed(found)} in one column")
            texts += found
    return " ".join(texts)


def matching_columns(table: Table, offered: list[int], wanted: str) -> list[int]:
    """Columns by the strictest test that any passes: the whole name before a part of it."""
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
        found = [at for at in offered if any(map(test, (table.header(at), *table.headers[at])))]
        if found:
            return [at for at in found if not _is_beside_the_point(table, at)] or found
    return []


def _is_beside_the_point(table: Table, column: int) -> bool:
    """Labels, and the empty intraday column of ENTSO-E's day-ahead export."""
    filled = [cell for cell in table.sample(column) if not is_blank(cell)]
    if not filled:
        return "intraday" in table.header(column).lower()
    return not any(map(is_number, filled))


def _only_names_the_zone(table: Table, column: int) -> bool:
    """ENTSO-E's older exports end their header with the zone, over no cells."""
    return bool(re.fullmatch(r"BZN\|\S+", table.header(column))) and not table.sample(column)


def _with_numbers(table: Table, offered: list[int]) -> list[int]:
    named = [at for at in offered if not _is_label(table, at)] or offered
    numeric = [at for at in named if any(map(is_number, table.sample(at)))]
    return numeric or [at for at in named if not _is_beside_the_point(table, at)] or named


def _is_label(table: Table, column: int) -> bool:
    """Row counters and the like hold numbers, but never the series."""
    is_unnamed = not table.headers[column] and any(table.headers)
    return is_unnamed or words(table.header(column)) in _LABEL_HEADERS


def _suggestion(wanted: str, names: list[str]) -> str:
    from difflib import get_close_matches

    by_key = {name.casefold(): name for name in names}
    close = get_close_matches(wanted.casefold(), by_key, n=1)
    return f" (did you mean {quoted(by_key[close[0]])}?)" if close else ""
