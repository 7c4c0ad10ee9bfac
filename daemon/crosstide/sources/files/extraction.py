"""From tables to the one series that a spec asks of them."""

import logging
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.model.arrays import Floats
from crosstide.model.calendar import HOUR_S, SLOT_S, iso_utc
from crosstide.model.series import IntervalError, Series
from crosstide.sources.files.columns import Direction, Part, column_unit, label_columns, select
from crosstide.sources.files.grid import RowError, as_text, listed, quoted
from crosstide.sources.files.steps import Intervals, place
from crosstide.sources.files.table import NoTableError, Table
from crosstide.sources.files.timeline import PERIOD, Timeline
from crosstide.sources.files.values import Hints, Numbers, Unit, is_price, parse_numbers
from crosstide.sources.files.zones import without_slips
from crosstide.sources.provider import Item

log = logging.getLogger(__name__)

# Prices per MWh do not stay below this while moving about, and prices per kWh seldom pass it.
_MOST_PER_KWH = 1.5
_LEAST_DISTINCT_PRICES = 12


class Wanted(NamedTuple):
    """A spec, and what the configuration around it implies."""

    spec: FileSpec
    zones: Direction | None
    item: Item | None
    default_timezone: str
    warnings: list[str]


def extract(table: Table, timeline: Timeline, wanted: Wanted) -> Series:
    _refuse_hour_columns(table, timeline)
    parts = select(table, timeline.columns, wanted.spec, wanted.zones)
    # Capacities hold both ways at once, so they are not netted.
    parts = [part for part in parts if wanted.item != "capacity" or part.sign > 0]
    if not parts:
        raise NoTableError(f"{table.name} has only the other direction: see from_zone and to_zone")
    first, *others = (_part_series(table, timeline, part, wanted) for part in parts)
    # Each part carries its sign already.
    for other in others:
        first = first.minus(other.scaled(-1))
    return first


def _part_series(table: Table, timeline: Timeline, part: Part, wanted: Wanted) -> Series:
    spec, _, item, default_timezone, warnings = wanted
    holds_prices = item == "price" if item else is_price(table.header(part.column))
    with table.placing_errors(part.rows, part.column):
        values, beside_numbers = _numbers(table, timeline, part, spec.decimal, holds_prices)
    unit = column_unit(table, part.column, beside_numbers)
    if np.isnan(values).all():
        return replace(Series.missing(), unit=unit.name)
    with table.placing_errors(part.rows):
        own = _own_timeline(table, timeline, part, warnings)
        spans = place(own, values, spec.timezone, default_timezone)
        is_scaled = "scale" in spec.model_fields_set
        if holds_prices and not (is_scaled or unit.is_stated):
            _refuse_prices_per_kwh(table.header(part.column), values)
        # A scale stands in for the conversion, but -1 says nothing of the unit.
        if not is_scaled or spec.scale == -1:
            values = _converted(values, unit, spans)
        values = values * spec.scale
        try:
            return Series.from_intervals(*spans, values * part.sign, unit.name)
        except IntervalError as fault:
            advice = _advice(table, timeline, part, spans, fault.index)
            raise RowError(f"{fault}{advice}", fault.index) from None


def _own_timeline(table: Table, timeline: Timeline, part: Part, warnings: list[str]) -> Timeline:
    own = timeline.take(part.rows)
    offset_s = without_slips(own.stamps.wall_s, own.stamps.offset_s)
    slipped = table.row_numbers[part.rows[abs(offset_s - own.stamps.offset_s) > 0]]
    if slipped.size:
        warnings.append(
            f"{table.name}, row {slipped[0]}: a stray UTC offset is read as that of the rows "
            f"around it ({slipped.size} in all)"
        )
        log.warning("%s", warnings[-1])
    return replace(own, stamps=replace(own.stamps, offset_s=offset_s))


def _refuse_hour_columns(table: Table, timeline: Timeline) -> None:
    """One such column would otherwise pass for a daily series."""
    numbered = [at for at in range(len(table.columns)) if PERIOD.fullmatch(table.header(at))]
    if len(numbered) >= 23 and timeline.periods is None and not timeline.stamps.clock_s.any():
        raise InputError(f"{table.name} has a column for each hour: give it a row for each step")


def _numbers(
    table: Table, timeline: Timeline, part: Part, decimal: str | None, holds_prices: bool
) -> Numbers:
    column = table.columns[part.column]
    others = (table.sample(at) for at in range(len(table.columns)) if at not in timeline.columns)
    is_whole = part.rows.size == len(column)
    cells = column if is_whole else [column[row] for row in part.rows.tolist()]
    other_cells = chain(column, chain.from_iterable(others))
    hints = Hints(other_cells, table.separator, holds_prices)
    return parse_numbers(cells, decimal, hints)


def _converted(values: Floats, unit: Unit, spans: Intervals) -> Floats:
    if unit.is_energy:
        values = values * HOUR_S / np.maximum(spans.ends_s - spans.starts_s, 1)
    return values * unit.factor


def _refuse_prices_per_kwh(header: str, values: Floats) -> None:
    known = values[~np.isnan(values)]
    is_small = (abs(known) < _MOST_PER_KWH).mean() > 0.99
    if is_small and np.unique(known).size >= _LEAST_DISTINCT_PRICES:
        row = int(np.nanargmax(abs(values)))
        raise RowError(
            f"{quoted(header)} names no unit and peaks here at {values[row]:.4g}, like a price per "
            "kWh: set scale = 1000 if it is, or scale = 1 if it is per MWh",
            row,
        )


def _advice(table: Table, timeline: Timeline, part: Part, spans: Intervals, index: int) -> str:
    """For two rows at one time: the other row, and the setting that may tell them apart."""
    twins = np.flatnonzero(spans.starts_s == spans.starts_s[index])
    if twins.size < 2:
        return ""
    other = f" (row {table.row_numbers[part.rows[twins[twins != index][0]]]})"
    for at in label_columns(table, timeline.columns):
        labels = sorted({as_text(table.columns[at][row]) for row in part.rows[twins]})
        if len(labels) > 1:
            return f"{other}: set from_zone to one of {listed(labels)} to take only its rows"
    if not timeline.stamps.clock_s.any() and timeline.periods is None:
        return f"{other}: the date repeats, and no column of times, hours or periods was found"
    if np.isnan(timeline.stamps.offset_s).all() and twins.size == 2:
        return f"{other}: remove one, or set timezone if the file's clocks go back here"
    return other


def join(pieces: list[tuple[str, Series]]) -> Series:
    """Pieces, each with its file's name, may overlap only where they agree."""
    unit = _one_unit(pieces)
    filled = [(name, piece) for name, piece in pieces if not piece.is_empty]
    first_s = min((piece.start_s for _, piece in filled), default=0)
    last_s = max((piece.end_s for _, piece in filled), default=0)
    whole = replace(Series.missing(first_s, last_s), unit=unit)
    for name, piece in filled:
        slots = whole.slots(piece.start_s, piece.end_s)
        values, minutes = whole.values[slots], whole.step_minutes[slots]
        differs = (minutes > 0) & piece.known & ~np.isclose(values, piece.values, 1e-9, 1e-9)
        if differs.any():
            at_s = piece.start_s + int(differs.argmax()) * SLOT_S
            other = next(n for n, p in filled if not p.window(at_s, at_s + SLOT_S).is_empty)
            raise InputError(f"{other} and {name} give different values for {iso_utc(at_s)}")
        is_new = piece.known & (minutes == 0)
        values[is_new], minutes[is_new] = piece.values[is_new], piece.step_minutes[is_new]
    return whole


def _one_unit(pieces: list[tuple[str, Series]]) -> str:
    names = {piece.unit: name for name, piece in pieces if piece.unit}
    if len(names) > 1:
        raise InputError(" but ".join(f"{name} is in {unit}" for unit, name in names.items()))
    return next(iter(names), "")
