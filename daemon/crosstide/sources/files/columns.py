"""Which column and rows of a table make up the series, and the unit that the table gives them."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.model.arrays import Bools, Ints
from crosstide.sources.files.grid import as_text, listed, quoted, words
from crosstide.sources.files.table import NoTableError, Table
from crosstide.sources.files.values import Unit, is_blank, is_number, is_power, is_price, unit_in

Direction = tuple[str, str]

_PLACE = r"(?: ?(?:area|zone|country|domain|map|bidding|region)\b.*)?"
_FROM = re.compile(rf"(?:out|from|source|origin|exporting){_PLACE}")
_TO = re.compile(rf"(?:in|to|target|destination|importing){_PLACE}")
# A zone is one word, or words that end in its code: 'BZN|GB', 'United Kingdom (UK)'.
_ZONE = r"(?:[^\W\d]+ ){1,4}\([A-Z]{2}\)|\S+"
_ARROW = re.compile(rf"(?:.*?\s)??({_ZONE}) ?(?:-?>|\u2192) ?({_ZONE})(?:\s.*)?")
_LATER_AUCTION = re.compile(r"(?i)(?:sequence ?)*[2-9]")


_LABEL_HEADERS = {"index", "index level 0", "unnamed 0", "id", "sequence", "year", "month", "day"}
_UNIT_HEADERS = {"currency", "unit", "units", "measure unit", "einheit", "wahrung"}


class Part(NamedTuple):
    """Rows of a column that count toward the series with this sign."""

    column: int
    rows: Ints
    sign: int = 1


def select(
    table: Table, time_columns: frozenset[int], spec: FileSpec, zones: Direction | None
) -> list[Part]:
    """One part, or one for each direction of a flow."""
    given = (spec.from_zone, spec.to_zone) if spec.from_zone and spec.to_zone else None
    is_wanted = _of_main_auction(table)
    chosen = _column_directions(table, spec.column)
    by_column = _column_directions(table, None) or chosen
    names_one_column = spec.column and len(chosen) < 2
    if by_column and (given or (zones and not names_one_column)):
        signs = _signs(table, set(by_column), given or zones)
        return [Part(by_column[way], np.flatnonzero(is_wanted), sign) for way, sign in signs]
    try:
        column = choose_column(table, spec.column, time_columns)
    except NoTableError:
        # A table with one column of values may name its series in a column of labels.
        of_label = _of_label(table, time_columns, spec.column or "")
        if of_label is None:
            raise
        column, is_wanted = choose_column(table, None, time_columns), is_wanted & of_label
    if by_row := _row_directions(table, time_columns):
        if len(set(by_row)) == 1 and not (given or _knows(set(by_row), zones)):
            return [Part(column, np.flatnonzero(is_wanted))]
        return [
            Part(column, np.flatnonzero(is_wanted & [row == way for row in by_row]), sign)
            for way, sign in _signs(table, set(by_row), given or zones)
        ]
    if spec.to_zone:
        raise InputError(f"{table.name} names no directions: leave out from_zone and to_zone")
    if spec.from_zone:
        of_zone = _of_label(table, time_columns, spec.from_zone)
        if of_zone is None:
            raise NoTableError(f"{table.name} has no rows for from_zone = {quoted(spec.from_zone)}")
        is_wanted &= of_zone
    return [Part(column, np.flatnonzero(is_wanted))]


def label_columns(table: Table, time_columns: frozenset[int]) -> list[int]:
    return [
        at for at in range(len(table.columns)) if at not in time_columns and _has_words(table, at)
    ]


def _has_words(table: Table, column: int) -> bool:
    return not all(is_number(cell) or is_blank(cell) for cell in table.sample(column))


def _of_main_auction(table: Table) -> Bools:
    """ENTSO-E lists other auctions, such as EXAA's, as sequence 2 beside the coupled one."""
    for at, cells in enumerate(table.columns):
        # A row counter of the same name has no repeats.
        if words(table.header(at)) == "sequence" and len(set(cells)) < max(len(cells), 2):
            later = {cell for cell in set(cells) if _LATER_AUCTION.fullmatch(as_text(cell))}
            if later == set(cells):
                raise NoTableError(
                    f"{table.name} has only {quoted(cells[0])}, "
                    "which is not the coupled day-ahead auction (sequence 1)"
                )
            return np.array([cell not in later for cell in cells])
    return np.ones(table.row_numbers.size, np.bool_)


def _column_directions(table: Table, wanted: str | None) -> dict[Direction, int]:
    """Columns headed like 'BZN|BE > BZN|GB [MW]', unless `wanted` leaves a direction several."""
    offered = list(range(len(table.columns)))
    columns = matching_columns(table, offered, wanted) if wanted else offered
    matches = [(_ARROW.fullmatch(table.header(at)), at) for at in columns]
    found = [((match[1], match[2]), at) for match, at in matches if match]
    return dict(found) if len(dict(found)) == len(found) else {}


def _row_directions(table: Table, time_columns: frozenset[int]) -> list[Direction]:
    columns = (at for at in range(len(table.columns)) if at not in time_columns)
    names = {at: words(table.header(at)) for at in columns}
    sides = [
        [at for at, name in names.items() if side.fullmatch(name) and _has_words(table, at)]
        for side in (_FROM, _TO)
    ]
    if all(sides):
        # Where a zone has both a code and a name, the name is the shorter.
        origin, goal = (
            min(side, key=lambda at: len(as_text(table.columns[at][0]))) for side in sides
        )
        pairs = zip(table.columns[origin], table.columns[goal], strict=True)
        return [(as_text(one), as_text(other)) for one, other in pairs]
    for at, name in names.items():
        if name in ("direction", "border"):
            ways = {cell: _ARROW.fullmatch(as_text(cell)[:100]) for cell in set(table.columns[at])}
            if all(ways.values()):
                return [(way[1], way[2]) for cell in table.columns[at] if (way := ways[cell])]
    return []


def _knows(ways: set[Direction], zones: Direction | None) -> bool:
    names = {name for way in ways for name in way}
    return zones is not None and all(_named(names, zone) for zone in zones)


def _signs(
    table: Table, ways: set[Direction], zones: Direction | None
) -> list[tuple[Direction, int]]:
    names = {name for way in ways for name in way}
    origins, goals = (_named(names, zone) for zone in zones) if zones else ([], [])
    if len(origins) == len(goals) == 1 and origins != goals:
        both = [((origins[0], goals[0]), 1), ((goals[0], origins[0]), -1)]
        if found := [(way, sign) for way, sign in both if way in ways]:
            return found
    asked = f", but no single flow from {quoted(zones[0])} to {quoted(zones[1])}" if zones else ""
    raise InputError(
        f"{table.name} has flows by direction{asked}: set from_zone and to_zone to two of "
        f"{listed(sorted(names))}"
    )


def _of_label(table: Table, time_columns: frozenset[int], label: str) -> Bools | None:
    for at in label_columns(table, time_columns):
        found = _named({as_text(cell) for cell in set(table.columns[at])}, label)
        if label and len(found) == 1:
            return np.array([cell == found[0] for cell in table.columns[at]])
    return None


def _named(names: set[str], zone: str) -> list[str]:
    """The names that stand for a zone: 'GB' is 'BZN|GB', or failing that 'BZN|GB(IFA2)'."""

    def key(name: str) -> str:
        return re.sub(r"\buk\b", "gb", words(name.rpartition("|")[2].upper()))

    return (
        [name for name in names if name.casefold() == zone.casefold()]
        or [name for name in names if key(name) == key(zone)]
        or [name for name in names if f" {key(zone)} " in f" {key(name)} "]
    )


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
