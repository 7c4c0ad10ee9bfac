"""Which rows make up a series, in tables with a row per direction, zone or auction."""

import re
from typing import NamedTuple

import numpy as np

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.model.arrays import Bools, Ints
from crosstide.sources.files.columns import choose_column, matching_columns
from crosstide.sources.files.grid import as_text, listed, quoted, words
from crosstide.sources.files.numbers import is_blank, is_number
from crosstide.sources.files.table import NoTableError, Table

Direction = tuple[str, str]

_PLACE = r"(?: ?(?:area|zone|country|domain|map|bidding|region)\b.*)?"
_FROM = re.compile(rf"(?:out|from|source|origin|exporting){_PLACE}")
_TO = re.compile(rf"(?:in|to|target|destination|importing){_PLACE}")
# A zone is one word, or words that end in its code: 'BZN|GB', 'United Kingdom (UK)'.
_ZONE = r"(?:[^\W\d]+ ){1,4}\([A-Z]{2}\)|\S+"
_ARROW = re.compile(rf"(?:.*?\s)??({_ZONE}) ?(?:-?>|\u2192) ?({_ZONE})(?:\s.*)?")
_LATER_AUCTION = re.compile(r"(?i)(?:sequence ?)*[2-9]")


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
