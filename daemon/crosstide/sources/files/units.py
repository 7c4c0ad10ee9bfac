"""The unit that a table gives a column: in its cells, header, labels, titles or footers."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain

from crosstide.errors import InputError
from crosstide.sources.files.columns import Part, label_columns, set_where
from crosstide.sources.files.grid import as_text, listed, words
from crosstide.sources.files.table import SUMMARY, Table
from crosstide.sources.files.values import Unit, is_number, is_power, is_price, is_unit, unit_in

_UNIT_HEADERS = {
    *("currency", "unit", "units", "measure unit", "unit of measure", "uom"),
    *("einheit", "wahrung", "eenheid", "unite", "unidad", "unita", "enhet"),
}
# One quantity, such as a plant's rating or a total, as in 'Roof, 50 kW' or 'Size (kW): 50'.
_QUANTITY = re.compile(r"(?i)\d ?[kmg]?wh?(?![a-z])|(?<![a-z])[kmg]?wh?[)\]]?[:=]? [\d.,]+$")
# A line that explains one column, as in 'P: PV system power (W)'.
_LEGEND = re.compile(r"(?P<name>[^:=]{1,40}?) ?[:=] ?(?P<text>.+)")
_MOST_LABELS = 100


def column_unit(
    table: Table,
    part: Part,
    beside_numbers: str,
    holds_prices: bool,
    parse: Callable[..., Unit] = unit_in,
) -> Unit:
    """Return the unit that is stated nearest to the values.

    The order is: the cells, the header, a column of units, the rows' labels, a legend for the
    column, the titles, and last any other note above or below the table.
    """
    read = partial(parse, holds_prices=holds_prices)
    header = table.header(part.column)
    # A currency beside a number makes it a price.
    own = f"{header} {beside_numbers and 'price'} {beside_numbers}"
    if read(beside_numbers).is_stated:
        return read(beside_numbers)
    if read(own).is_stated and read(own).name():
        return read(own)
    in_cells = _unit_cells(table, part, holds_prices, parse)
    unit = read(f"{own} {in_cells}")
    if not (unit.is_stated or holds_prices):  # a bare W is a unit only in a cell of its own
        unit = _only([*table.headers[part.column][1:], in_cells], read, False) or unit
    if not unit.is_stated:
        labelled = _label_unit(table, part, read, holds_prices)
        unit = labelled or _only(_legends(table, part.column), read, holds_prices) or unit
    # A unit in another column's header is that column's.
    taken = [cell for cell in set(chain(*table.headers)) if read(cell) != Unit()]
    titles = [title for title in table.titles if not any(cell in title for cell in taken)]
    in_titles = set(map(read, titles))
    stated = [found for found in in_titles if found.is_stated]
    if not (unit.is_stated or holds_prices):
        # What states a unit outranks what only gives a quantity in one.
        notes = [text for text in _notes(table) if not any(cell in text for cell in taken)]
        plain = [title for title in titles if not _QUANTITY.search(title)]
        found = _only(plain, read, False) or _only(notes, read, False)
        quantities = [title for title in titles if read(title).is_stated and title not in plain]
        if found or (len(stated) == 1 and quantities):
            stated = [found or stated[0]._replace(guessed_from=quantities[0])]
    if not unit.is_stated and len(stated) == 1 and _title_applies(header, stated[0], unit):
        unit = stated[0]._replace(currencies=unit.currencies or stated[0].currencies)
    claims = {found.currencies for found in in_titles if found.currencies}
    if holds_prices and not unit.name() and len(claims) == 1:
        return unit._replace(currencies=claims.pop())
    return unit


def _only(texts: Iterable[str], read: Callable[[str], Unit], holds_prices: bool) -> Unit | None:
    """Return the unit that these texts state, if they agree and it suits the series."""
    units = {u for u in map(read, texts) if u.is_stated and u.is_power != holds_prices}
    return units.pop() if len(units) == 1 else None


def _label_unit(
    table: Table, part: Part, read: Callable[[str], Unit], holds_prices: bool
) -> Unit | None:
    """Return the unit that every row's label states, as in 'Active Import Interval (kWh)'."""
    for at in label_columns(table):
        labels = sorted({as_text(table.columns[at][row])[:200] for row in part.rows.tolist()})
        if at == part.column or len(labels) > _MOST_LABELS or any(map(_QUANTITY.search, labels)):
            continue
        if labels not in ([], ["W"]) and all(
            _only([label], read, holds_prices) for label in labels
        ):
            if unit := _only(labels, read, holds_prices):
                return unit
            raise _mixed_units(table, at, labels)
    return None


def _mixed_units(table: Table, column: int, labels: list[str]) -> InputError:
    return InputError(
        f"{table.name} mixes the units {listed(labels)} in one column: to take the rows of "
        f"one, {set_where(table, column, labels)}"
    )


def _legends(table: Table, column: int) -> Iterator[str]:
    """Yield what the notes say about this column."""
    for cells in table.notes.values():
        legend = _LEGEND.fullmatch(" ".join(cells).lstrip("# "))
        if legend and legend["name"] in table.headers[column]:
            yield legend["text"]


def _notes(table: Table) -> Iterator[str]:
    """Yield the notes that may speak for every column, and each cell in them that is a unit."""
    headers = set(chain(*table.headers))
    for cells in table.notes.values():
        text = " ".join(cells).lstrip("# ")
        legend = _LEGEND.fullmatch(text)
        is_of_one_column = legend and legend["name"] in headers
        if not (is_of_one_column or SUMMARY.match(text) or _QUANTITY.search(text)):
            yield from (text, *filter(is_unit, cells))


def _title_applies(header: str, stated: Unit, own: Unit) -> bool:
    """Return whether a title's unit is this column's. A price list may also carry a flow."""
    if own.currencies and not set(own.currencies) & set(stated.currencies):
        return False
    if stated.is_power:
        return not is_price(header)
    if stated.per != "MWh":  # "capacity" in such a header names no power
        return True
    return not (is_power(header) or re.search(r"\b(rate|per|fx)\b", words(header)))


def _unit_cells(table: Table, part: Part, holds_prices: bool, parse: Callable[..., Unit]) -> str:
    """Return the unit in the columns headed as units, or else in the one label that is a unit."""
    every = range(len(table.columns))
    columns = [at for at in every if words(table.header(at)) in _UNIT_HEADERS]
    if not columns:
        columns = [at for at in every if _holds_units(table, at, part.column, holds_prices)]
        if len(columns) > 1 and not _has_labelled_rows(table):
            columns = [at for at in columns if at == part.column + 1]
    texts, values = [], table.columns[part.column]
    for at in columns:
        cells = {table.columns[at][row] for row in part.rows.tolist() if values[row] != ""}
        found = sorted(map(as_text, cells - {""}))
        if len({(parse(text, holds_prices=True), parse(text).factor) for text in found}) > 1:
            raise _mixed_units(table, at, found)
        texts += found[:1]
    return " ".join(texts)


def _holds_units(table: Table, column: int, values: int, holds_prices: bool) -> bool:
    texts = list(map(as_text, table.columns[column][:200]))
    if _has_labelled_rows(table):
        units = [unit_in(text[:200]) for text in set(texts) if not is_number(text)]
        if any(u.is_stated and (table.is_stacked or u.is_power != holds_prices) for u in units):
            return True
    is_money = bool(unit_in(texts[0][:200], holds_prices=True).currencies)
    if set(texts) == {"W"}:  # also the status of a true reading in German meter data
        return False
    return all(map(is_unit, texts)) and (is_money if holds_prices else column == values + 1)


def _has_labelled_rows(table: Table) -> bool:
    """Return whether rows have labels, which may state a unit as in 'Spot price (EUR/MWh)'."""
    return table.is_stacked or table.row_word == "record"
