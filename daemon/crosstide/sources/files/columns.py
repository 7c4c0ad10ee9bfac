"""Which column and rows of a table make up the series."""

import re
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher, get_close_matches
from fnmatch import fnmatchcase
from itertools import compress
from typing import NamedTuple

import numpy as np

from crosstide.config.series import FileSpec, Labels
from crosstide.errors import InputError
from crosstide.model.arrays import Bools, Ints
from crosstide.sources.files.grid import (
    Cell,
    NoTableError,
    as_text,
    distinct,
    listed,
    quoted,
    words,
)
from crosstide.sources.files.table import Table, matching_columns
from crosstide.sources.files.values import (
    is_blank,
    is_number,
    is_price,
    unit_in,
)
from crosstide.sources.provider import Item

Direction = tuple[str, str]
PRICED_ITEMS: tuple[Item, ...] = ("price", "rent", "reserve_price")

_PLACE = r"(?: ?(?:area|zone|country|domain|map|bidding|region)\b.*)?"
_FROM = re.compile(rf"(?:out|from|source|origin|exporting){_PLACE}")
_TO = re.compile(rf"(?:in|to|target|destination|importing){_PLACE}")
# A zone is one word, or words that end in its code: 'BZN|GB', 'United Kingdom (UK)'.
_ZONE = r"(?:[^\W\d]+ ){1,4}\([A-Z]{2}\)|\S+"
_ARROW = re.compile(rf"(?:.*?\s)??({_ZONE}) ?(?:-?>|\u2192) ?({_ZONE})(?:\s.*)?")
# Headers of what an auction of capacity had for sale, or failing that of what it sold.
_AUCTION_VOLUMES = (re.compile(r"\boffered\b"), re.compile(r"\b(allocated|quantity|volume)\b"))
_ZERO = re.compile(r"0+([.,]0*)?( ?MW)?")
_LATER_AUCTION = re.compile(r"(?i)(?:sequence ?)*[2-9]")


_LABEL_HEADERS = {"index", "index level 0", "unnamed 0", "id", "sequence", "year", "month", "day"}


class Part(NamedTuple):
    """Rows of a column that count toward the series with this sign."""

    column: int
    rows: Ints
    sign: int = 1


def select(table: Table, spec: FileSpec, zones: Direction | None, item: Item | None) -> list[Part]:
    """Return the parts that make up the series: one, or one for each direction of a flow."""
    given = (spec.from_zone, spec.to_zone) if spec.from_zone and spec.to_zone else None
    is_wanted = rows_where(table, spec.where or ())
    if not any(words(column) == "sequence" for column, _ in spec.where or ()):
        is_wanted &= _of_main_auction(table)
    if table.is_stacked and (item or not (spec.column or spec.from_zone or spec.where)):
        is_wanted &= _in_suitable_unit(table, item in (*PRICED_ITEMS, None))
    chosen = _column_directions(table, spec.column)
    by_column = _column_directions(table, None) or chosen
    names_one_column = spec.column and len(chosen) < 2
    if by_column and (given or (zones and not names_one_column)):
        signs = _signs(table, set(by_column), given or zones)
        return [Part(by_column[way], np.flatnonzero(is_wanted), sign) for way, sign in signs]
    column, is_wanted = _column_or_label(table, spec.column, is_wanted)
    if by_row := _row_directions(table):
        if len(set(by_row)) == 1 and not (given or _knows(set(by_row), zones)):
            return [Part(column, np.flatnonzero(is_wanted))]
        return [
            Part(column, np.flatnonzero(is_wanted & [row == way for row in by_row]), sign)
            for way, sign in _signs(table, set(by_row), given or zones)
        ]
    if spec.to_zone:
        raise InputError(
            f"{table.name} names no directions: leave out from_zone and to_zone, and set "
            f"scale = -1 if its values count from {quoted(spec.to_zone)} as positive"
        )
    if spec.from_zone:
        of_zone = _of_label(table, spec.from_zone, is_wanted)
        if of_zone is None:
            raise NoTableError(f"{table.name} has no rows for from_zone = {quoted(spec.from_zone)}")
        is_wanted = of_zone
    return [Part(column, np.flatnonzero(is_wanted))]


def _column_or_label(table: Table, wanted: str | int | None, is_wanted: Bools) -> tuple[int, Bools]:
    """Return the column of values and its wanted rows, found by a header or a row's label."""
    try:
        return _choose_column(table, wanted), is_wanted
    except NoTableError:
        of_label = _of_label(table, wanted, is_wanted) if isinstance(wanted, str) else None
        if of_label is not None:
            return _choose_column(table, None), of_label
        if not table.is_stacked:
            raise
    cells = (table.columns[at] for at in label_columns(table))
    labels = sorted({as_text(cell) for column in cells for cell in compress(column, is_wanted)})
    advice = f"set it to one of {listed(labels)}" if len(labels) > 1 else "leave it out"
    raise NoTableError(
        f"{table.name} has its times across, and no single row for column = {wanted!r}: {advice}"
    )


def rows_where(table: Table, where: Labels) -> Bools:
    """Return which rows hold one of the wanted labels in each of the named columns."""
    is_wanted = np.ones(table.row_numbers.size, np.bool_)
    for name, wanted in where:
        different, codes = distinct(cells_named(table, name))
        texts, labels = list(map(as_text, different)), _as_list(wanted)
        is_wanted &= np.any([_has_label(texts, label) for label in labels], axis=0)[codes]
        if not is_wanted.any():
            raise NoTableError(
                f"{table.name} has no rows where {quoted(name)} is "
                f"{' or '.join(map(quoted, labels))}; it has {listed(texts)}"
            )
    return is_wanted


def cells_named(table: Table, name: str) -> list[Cell]:
    """Return the column that a key of `where` names. 'sheet' is the table's own name."""
    if name == "sheet":
        return [table.part] * table.row_numbers.size
    every = list(range(len(table.columns)))
    found = matching_columns(table.headers, every, int(name) if name.isdecimal() else name)
    if len(found) != 1:
        names = listed([table.header(at) for at in found or every])
        raise NoTableError(f"{table.name}: where needs one of {names}, not {quoted(name)}")
    return table.columns[found[0]]


def _as_list(wanted: str | tuple[str, ...]) -> Sequence[str]:
    return [wanted] if isinstance(wanted, str) else wanted


def _has_label(texts: list[str], label: str) -> list[bool]:
    """Return which texts are the label. A * stands for any text, unless a cell is spelt so."""
    is_same = [text.casefold() == label.casefold() for text in texts]
    if any(is_same) or "*" not in label:
        return is_same
    pattern = re.sub(r"[?[]", r"[\g<0>]", label.casefold())
    return [fnmatchcase(text.casefold(), pattern) for text in texts]


def where_warnings(table: Table, where: Labels, days: Ints, times: Ints) -> Iterator[str]:
    """Yield a warning for a listed label that no row has, and for labels that `where` misses.

    A missed label has rows on the same days as the chosen ones, but only at other times, as a
    meter's day register has beside its night register. `days` and `times` number each row's.
    """
    is_chosen = rows_where(table, where)
    for name, wanted in where:
        different, codes = distinct(cells_named(table, name))
        texts = list(map(as_text, different))
        for label in _as_list(wanted):
            if not any(_has_label(texts, label)) and name != "sheet":
                yield f"{table.name} has no rows where {quoted(name)} is {quoted(label)}"
        is_near = rows_where(table, tuple(pair for pair in where if pair[0] != name))
        is_near &= np.isin(days, days[is_chosen])
        is_covered = np.isin(times, times[is_chosen])
        if (missed := np.setdiff1d(codes[is_near], codes[is_near & is_covered])).size:
            yield (
                f"{table.name}: where leaves out times that only the rows with "
                f"{listed([texts[code] for code in missed], 6)} have: to read several labels, "
                f"give {quoted(name)} a list, or a text with * in it"
            )


def _in_suitable_unit(table: Table, wants_prices: bool) -> Bools:
    """Return which rows suit the series, where rows of prices and of volumes take turns."""
    for at in label_columns(table):
        labels, codes = distinct(table.columns[at])
        units = [unit_in(as_text(label)) for label in labels]
        if {unit.is_power for unit in units if unit.is_stated} == {True, False}:
            return np.array([u.is_power != wants_prices for u in units])[codes]
    return np.ones(table.row_numbers.size, np.bool_)


def sold_nothing(table: Table, part: Part) -> Bools:
    """Return, for each of the part's rows, whether its auction of capacity had a volume of 0 MW.

    Where each direction has a column of volumes, the one that is headed most like the part counts.
    """
    names = {at: words(table.header(at)) for at in table.other_columns if at != part.column}
    own = words(table.header(part.column)).split()
    for header in _AUCTION_VOLUMES:
        likeness = {
            at: SequenceMatcher(None, own, name.split()).find_longest_match().size
            for at, name in names.items()
            if header.search(name) and not is_price(name)
        }
        if columns := [at for at in likeness if likeness[at] == max(likeness.values())]:
            cells = ([table.columns[at][row] for at in columns] for row in part.rows.tolist())
            return np.array([all(_ZERO.fullmatch(as_text(c)) for c in row) for row in cells], bool)
    return np.zeros(part.rows.size, np.bool_)


def label_columns(table: Table) -> list[int]:
    return [at for at in table.other_columns if _has_words(table, at)]


def _has_words(table: Table, column: int) -> bool:
    return not all(is_number(cell) or is_blank(cell) for cell in table.sample(column))


def _of_main_auction(table: Table) -> Bools:
    """Return which rows are of the coupled auction. ENTSO-E lists others as sequence 2."""
    for at, cells in enumerate(table.columns):
        # A row counter of the same name has no repeats.
        if words(table.header(at)) == "sequence" and len(set(cells)) < max(len(cells), 2):
            later = {cell for cell in set(cells) if _LATER_AUCTION.fullmatch(as_text(cell))}
            if later == set(cells):
                raise NoTableError(
                    f"{table.name} has only {quoted(cells[0])}, "
                    "which is not the coupled day-ahead auction (sequence 1): "
                    "to read it all the same, " + set_where(table, at, sorted(map(as_text, later)))
                )
            return np.array([cell not in later for cell in cells])
    return np.ones(table.row_numbers.size, np.bool_)


def _column_directions(table: Table, wanted: str | int | None) -> dict[Direction, int]:
    """Return the column of each direction, from headers like 'BZN|BE > BZN|GB [MW]'.

    There are none if `wanted` leaves a direction with several columns.
    """
    offered = list(range(len(table.columns)))
    columns = _matching(table, offered, wanted) if wanted else offered
    matches = [(_ARROW.fullmatch(table.header(at)), at) for at in columns]
    found = [((match[1], match[2]), at) for match, at in matches if match]
    return dict(found) if len(dict(found)) == len(found) else {}


def _row_directions(table: Table) -> list[Direction]:
    names = {at: words(table.header(at)) for at in table.other_columns}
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


def _of_label(table: Table, label: str, among: Bools) -> Bools | None:
    for at in label_columns(table):
        found = _named(set(map(as_text, set(compress(table.columns[at], among)))), label)
        if label and len(found) == 1:
            return np.asarray(among & [cell == found[0] for cell in table.columns[at]])
    return None


def _named(names: set[str], zone: str) -> list[str]:
    """Return the names that stand for a zone: 'GB' is 'BZN|GB', or else 'BZN|GB(IFA2)'."""

    def key(name: str) -> str:
        return re.sub(r"\buk\b", "gb", words(name.rpartition("|")[2].upper()))

    return (
        [name for name in names if name.casefold() == zone.casefold()]
        or [name for name in names if key(name) == key(zone)]
        or [name for name in names if f" {key(zone)} " in f" {key(name)} "]
    )


def _choose_column(table: Table, wanted: str | int | None) -> int:
    if table.is_stacked and not wanted:
        return len(table.columns) - 1
    offered = [at for at in table.other_columns if table.headers[at] or table.sample(at)]
    if not offered or (table.is_stacked and isinstance(wanted, int)):
        raise NoTableError(f"{table.name} has times but no column of values")
    found = _matching(table, offered, wanted) if wanted else _with_numbers(table, offered)
    if len(found) == 1 and _only_names_the_zone(table, found[0]):
        found = _with_numbers(table, offered)
    if len(found) == 1:
        return found[0]
    names = [table.header(at) for at in found or offered]
    choices = listed(names)
    if isinstance(wanted, int) or not any(table.headers) or len(set(names)) < len(names):
        choices = "the numbers " + ", ".join(str(at + 1) for at in (found or offered)[:25])
    if isinstance(wanted, int):
        problem = f"has no values in column {wanted}"
        raise NoTableError(f"{table.name} {problem}: set column to one of {choices}")
    if not found:
        raise NoTableError(
            f"{table.name} has no column {quoted(wanted or '')}{_suggestion(wanted or '', names)}: "
            f"set column to one of {choices}, or header_row if those are not the headers"
        )
    problem = f"column = {quoted(wanted)} fits several" if wanted else "there are several columns"
    if len(found) > 22 and not wanted:
        choices += ", or if they are the steps of a day in order, set period_minutes"
    raise InputError(f"{table.name}: {problem}; set column to one of {choices}")


def set_where(table: Table, column: int, labels: list[str]) -> str:
    """Return advice on setting `where` to one of a column's labels."""
    header = table.headers[column]
    is_unique = header and table.headers.count(header) == 1
    name = quoted(table.header(column)) if is_unique else column + 1
    return f"set where = {{ {name} = ... }} to one of {listed(labels)}"


def label_families(table: Table, column: int, labels: list[str]) -> list[str]:
    """Return the labels, each as a pattern such as 'POS_*' if the column has others of its kind."""
    every = set(map(as_text, set(table.columns[column])))
    stems = [re.sub(r"(?<=[\W_])[^\W_]*(_\d+)?$", "", label, count=1) for label in labels]
    families = [{text for text in every if stem and text.startswith(stem)} for stem in stems]
    return [
        f"{stem}*" if len(family) > 1 and family & set(labels) == {label} else label
        for label, stem, family in zip(labels, stems, families, strict=True)
    ]


def _matching(table: Table, offered: list[int], wanted: str | int) -> list[int]:
    found = matching_columns(table.headers, offered, wanted)
    return [at for at in found if not _is_beside_the_point(table, at)] or found


def _is_beside_the_point(table: Table, column: int) -> bool:
    """Return whether a column holds labels, or is ENTSO-E's empty intraday column."""
    filled = [cell for cell in table.sample(column) if not is_blank(cell)]
    if not filled:
        return "intraday" in table.header(column).lower()
    return not any(map(is_number, filled))


def _only_names_the_zone(table: Table, column: int) -> bool:
    """Return whether a column is empty under a zone's name, as in ENTSO-E's older exports."""
    return bool(re.fullmatch(r"BZN\|\S+", table.header(column))) and not table.sample(column)


def _with_numbers(table: Table, offered: list[int]) -> list[int]:
    named = [at for at in offered if not _is_label(table, at)] or offered
    numeric = [at for at in named if any(map(is_number, table.sample(at)))]
    return numeric or [at for at in named if not _is_beside_the_point(table, at)] or named


def _is_label(table: Table, column: int) -> bool:
    """Return whether a column is a row counter or the like, whose numbers are no series."""
    is_unnamed = not table.headers[column] and any(table.headers)
    return is_unnamed or words(table.header(column)) in _LABEL_HEADERS


def _suggestion(wanted: str, names: list[str]) -> str:
    by_key = {name.casefold(): name for name in names}
    close = get_close_matches(wanted.casefold(), by_key, n=1)
    return f" (did you mean {quoted(by_key[close[0]])}?)" if close else ""
