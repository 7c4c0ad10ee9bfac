"""From tables to the one series that a spec asks of them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.model.arrays import Floats
from crosstide.model.calendar import DAY_S, HOUR_S, SLOT_S, iso_utc, wall_clock_s
from crosstide.model.notices import Notice
from crosstide.model.series import OFF_GRID, IntervalError, Series
from crosstide.sources.files.columns import (
    PRICED_ITEMS,
    Direction,
    Part,
    label_columns,
    label_families,
    select,
    set_where,
    sold_nothing,
    where_warnings,
)
from crosstide.sources.files.described import doubts
from crosstide.sources.files.described.cumulative import between_readings
from crosstide.sources.files.described.untimed import counted_intervals
from crosstide.sources.files.grid import NoTableError, RowError, as_text, listed, quoted
from crosstide.sources.files.steps import Intervals, place, reading_times_s
from crosstide.sources.files.table import SET_TABLE, Table
from crosstide.sources.files.tenders import (
    as_blocks,
    block_column,
    block_intervals,
    follows_clock_in_blocks,
    has_hours_in_labels,
    holds_tenders,
    tender_demand_mw,
    tender_part,
)
from crosstide.sources.files.timeline import Timeline
from crosstide.sources.files.units import column_unit
from crosstide.sources.files.values import (
    Unit,
    capacity_unit_in,
    given_unit,
    is_price,
    parse_numbers,
    unit_in,
    unknown_unit,
)
from crosstide.sources.files.zones import NEVER, Column, without_slips
from crosstide.sources.provider import Item
from crosstide.sources.publication import AUCTION_ZONE

# Prices per MWh do not stay below this while moving about, and prices per kWh seldom pass it.
_MOST_PER_KWH = 1.5
_LEAST_DISTINCT_PRICES = 12
_PER_HOUR, _PER_STEP = "EUR/MW/h", "EUR/MW"
_SET_RESERVE_UNIT = (
    f'set unit = "{_PER_HOUR}" if each price is for an hour, '
    f'or unit = "{_PER_STEP}" if it is for the whole time of its row'
)


class WrongUnitError(InputError):
    """The file's unit does not suit what the series is for."""


class Wanted(NamedTuple):
    """A spec, and what the configuration around it implies."""

    spec: FileSpec
    zones: Direction | None
    item: Item | None
    currency: str
    default_timezone: str
    is_charge: bool = False
    zone: str = ""
    # The key under [site] that the series is for, if any.
    site_key: str = ""


class Piece(NamedTuple):
    """The series that one table gives. `sign` is that of its one direction, or 0 for both."""

    table: Table
    series: Series
    sign: int
    notices: Sequence[Notice] = ()


def extract(table: Table, timeline: Timeline, wanted: Wanted, warnings: list[str]) -> Piece:
    if wanted.item == "reserve_demand":
        return Piece(table, tender_demand_mw(table, wanted.spec, wanted.zone), 1)
    is_reserve = wanted.item == "reserve_price"
    if is_reserve and (holds_tenders(table) or has_hours_in_labels(table, timeline)):
        return Piece(table, tender_series(table, wanted, warnings, is_fcr=False), 1)
    parts = select(table, wanted.spec, wanted.zones, wanted.item)
    # Capacities and their prices hold both ways at once, so they are not netted.
    parts = [part for part in parts if wanted.item not in ("capacity", "rent") or part.sign > 0]
    if not parts:
        raise NoTableError(f"{table.name} has only the other direction of this {wanted.item}")
    if wanted.spec.where and not wanted.spec.start:
        stamps, periods = timeline.stamps, timeline.periods
        times = stamps.wall_s + (0 if periods is None else periods.numbers)
        warnings += where_warnings(table, wanted.spec.where, stamps.midnight_s, times)
    notices: list[Notice] = []
    first, *others = (_part_series(table, timeline, p, wanted, warnings, notices) for p in parts)
    if others:
        return Piece(table, _netted(first, *others), 0, notices)
    return Piece(table, first, parts[0].sign, notices)


def tender_series(table: Table, wanted: Wanted, warnings: list[str], is_fcr: bool = True) -> Series:
    """Return a country's reserve prices per MW and hour, from a table of tender results.

    This publisher's EUR/MW is for a whole delivery period. If the table `is_fcr`, a period in only
    one direction is refused.
    """
    spec = wanted.spec
    part = tender_part(table, spec, wanted.zone)
    values, unit = _values_and_unit(table, part, wanted, holds_prices=True)
    if unit.name() not in (_PER_HOUR, _PER_STEP):
        raise WrongUnitError(_not_per_hour(table.column_name(part.column), unit))
    if unit.per == "MW" and not spec.converts_unit:
        warnings.append(
            f"{table.name}: each block's price is already divided by its hours, "
            f"and scale = {spec.scale:g} comes on top of that"
        )
    spans = block_intervals(table, part.rows, spec.date_order, is_fcr)
    if spec.where:
        with suppress(InputError):  # rows that were left out need not be blocks
            every = np.arange(table.row_numbers.size)
            starts_s, _ = block_intervals(table, every, spec.date_order, is_fcr)
            days = wall_clock_s(starts_s, AUCTION_ZONE) // DAY_S
            warnings += where_warnings(table, spec.where, days, starts_s)
    with table.placing_errors(part.rows):
        try:
            values = _converted(values, unit, spans) * spec.scale
            return Series.from_intervals(*spans, values, _PER_HOUR)
        except IntervalError as fault:
            at, rows = block_column(table), part.rows[spans.starts_s == spans.starts_s[fault.index]]
            labels = sorted({as_text(table.columns[at][row]) for row in rows})
            advice = f": {set_where(table, at, label_families(table, at, labels))}"
            raise RowError(f"{fault}{advice * (len(labels) > 1)}", fault.index) from None


def join(pieces: list[Piece]) -> Series:
    """Return the pieces as one series. They may overlap only if equal, or opposite in direction."""
    unit = _one_unit(pieces)
    if {piece.sign for piece in pieces} == {1, -1}:
        out, back = (_joined([p for p in pieces if p.sign == sign], unit) for sign in (1, -1))
        if not (net := _netted(out, back)).is_empty:
            return net
    return _joined(pieces, unit)


def _netted(one: Series, other: Series) -> Series:
    """Return the net flow of two directions, each of which carries its sign already."""
    return one.plus(other)


def _part_series(
    table: Table,
    timeline: Timeline,
    part: Part,
    wanted: Wanted,
    warnings: list[str],
    notices: list[Notice],
) -> Series:
    spec, header = wanted.spec, table.header(part.column)

    def warn(text: str, index: int) -> None:
        warnings.append(f"{table.name}, {table.place(part.rows[index])}: {text}")

    names_prices = is_price(header) or bool(unit_in(header).currencies)
    holds_prices = wanted.item in PRICED_ITEMS if wanted.item else names_prices
    values, unit = _values_and_unit(table, part, wanted, holds_prices)
    if wanted.item == "rent":  # where nothing was sold, a price of 0 would pass for a free link
        values = np.where((values == 0) & sold_nothing(table, part), np.nan, values)
    name = _checked_unit_name(table, part, unit, wanted, holds_prices, warnings)
    if np.isnan(values).all():
        return replace(Series.missing(), unit=name)
    with table.placing_errors(part.rows):
        column = Column(values, partial(_row_codes, table, part), warn)
        own = _own_timeline(timeline, part, warn)
        if spec.cumulative:
            unit = _unit_of_total(table.column_name(part.column), unit, holds_prices)
            spans, values = _rises(own, column, wanted)
        else:
            spans = _spans(own, column, wanted)
            values = np.where(spans.starts_s == NEVER, np.nan, values)
        read = doubts.Read(table, part.column, own, spans, values, unit, spec)
        if holds_prices:
            notices += _checked_prices(read, wanted)
        if spec.offset and not spec.converts_unit:
            _refuse_unconverted(read, holds_prices and not _may_be_small(wanted))
        notices += doubts.about(read, wanted.item, wanted.site_key, wanted.default_timezone)
        values = (_converted(values, unit, spans) if spec.converts_unit else values) * spec.scale
        try:
            return Series.from_intervals(*spans, values * part.sign, name)
        except IntervalError as fault:
            if spec.cumulative:  # its steps are not the table's rows
                raise RowError(str(fault), 0) from None
            advice = doubts.SET_WITHIN * (OFF_GRID in str(fault) and spec.stamps != "within")
            advice = advice or _advice(table, timeline, part, spans, fault.index)
            raise RowError(f"{fault}{advice}", fault.index) from None


def _spans(timeline: Timeline, column: Column, wanted: Wanted) -> Intervals:
    spec = wanted.spec
    if spec.start and spec.step_minutes:
        zone = spec.timezone or wanted.default_timezone
        return counted_intervals(column.values.size, spec.start, spec.step_minutes, zone)
    spans = place(timeline, column, spec, wanted.default_timezone)
    is_in_blocks = wanted.item == "reserve_price" or follows_clock_in_blocks(timeline)
    return as_blocks(spans, timeline, spec) if is_in_blocks else spans


def _rises(timeline: Timeline, column: Column, wanted: Wanted) -> tuple[Intervals, Floats]:
    """Return the steps between a meter's readings, and what its total gains in each."""
    if wanted.spec.start:
        at_s = _spans(timeline, column, wanted).starts_s
    else:
        at_s = reading_times_s(timeline, column, wanted.spec, wanted.default_timezone)
    return between_readings(at_s, np.where(at_s == NEVER, np.nan, column.values), column.warn)


def _unit_of_total(place: str, unit: Unit, holds_prices: bool) -> Unit:
    """Return the unit of a running total, which is an energy whether or not the file says so."""
    if holds_prices or (unit.is_stated and not unit.is_energy):
        raise WrongUnitError(
            f"{place} holds {'prices' if holds_prices else 'a power'}, but a running total is an "
            'energy: leave out cumulative, or set unit, as in "kWh", if the file misstates it'
        )
    return unit._replace(is_energy=True)


def _may_be_small(wanted: Wanted) -> bool:
    return wanted.is_charge or wanted.item == "reserve_price"


def _checked_prices(read: doubts.Read, wanted: Wanted) -> list[Notice]:
    """Refuse prices with no unit that may be for a block or for a kWh."""
    spec, header = read.spec, read.table.header(read.column)
    if read.unit.is_stated or read.unit.is_set_aside:
        return []
    if wanted.item == "reserve_price" and spec.converts_unit:
        return _checked_blocks(read)
    if not _may_be_small(wanted) and "scale" not in spec.model_fields_set:
        _refuse_prices_per_kwh(header, read.values)
    return []


def _checked_unit_name(
    table: Table, part: Part, unit: Unit, wanted: Wanted, holds_prices: bool, warnings: list[str]
) -> str:
    """Return the name of the series' unit, and refuse one that does not suit the series."""
    spec, header = wanted.spec, table.header(part.column)
    name, column_name = unit.name(wanted.currency), table.column_name(part.column)
    if wanted.item == "reserve_price":
        name = _checked_unit_of_reserve(column_name, unit, spec, warnings)
    elif wanted.is_charge:
        _check_unit_of_charge(column_name, name, spec)
    else:
        _check_unit(column_name, name, wanted, warnings)
    if holds_prices and spec.converts_unit and not name and (written := unknown_unit(header)):
        currency = "EUR" if _may_be_small(wanted) else "the market's currency"
        advice = f"so the prices are taken to be in {currency}: set unit to the right one"
        warnings.append(f"{table.name}: the unit {quoted(written)} is not known, {advice}")
    return name


def _values_and_unit(
    table: Table, part: Part, wanted: Wanted, holds_prices: bool
) -> tuple[Floats, Unit]:
    spec = wanted.spec
    with table.placing_errors(part.rows, part.column):
        values, beside = _numbers(table, part, spec.decimal, holds_prices)
    if spec.unit:
        return values, given_unit(spec.unit)
    parse = capacity_unit_in if wanted.item == "reserve_price" else unit_in
    unit = column_unit(table, part, beside, holds_prices, parse)
    if table.is_converted and not _is_own_unit(unit, wanted, holds_prices):
        return values, Unit(is_set_aside=True)
    return values, unit


def _is_own_unit(unit: Unit, wanted: Wanted, holds_prices: bool) -> bool:
    """Return whether values in this unit suit the series as they are."""
    currency = "EUR" if _may_be_small(wanted) else wanted.currency
    own = f"{currency}/MWh" if holds_prices else "MW"
    own = _PER_HOUR if wanted.item == "reserve_price" else own
    is_plain = unit.factor == 1 and not unit.is_energy and unit.per != "MW"
    return is_plain and unit.name(currency) in ("", own)


def _check_unit(place: str, unit: str, wanted: Wanted, warnings: list[str]) -> None:
    """Refuse a unit that does not suit the series. With a `scale`, a wrong currency only warns."""
    currency, is_money = wanted.currency, "/" in unit
    problem = f"{place} is in {unit}, but this market's prices are in {currency}/MWh"
    if wanted.item not in (None, "price", "exchange_rate") and is_money:
        fault = f"{place} is in {unit}, not MW: choose another column, or set unit if that is wrong"
    elif wanted.item != "price" or not currency or unit in ("", f"{currency}/MWh"):
        return
    elif is_money:
        advice = "choose another column, or set unit if the file misstates it"
        fault = f"{problem}: set the market's currency and per_eur, {advice}"
    else:
        advice = f'set unit = "{currency}/MWh" if this one holds such prices'
        fault = f"{problem}: choose another column, or {advice}"
    if wanted.spec.converts_unit:
        raise WrongUnitError(fault)
    if wanted.item == "price" and is_money:
        warnings.append(f"{problem}, and only scale = {wanted.spec.scale:g} converts it")


def _check_unit_of_charge(place: str, unit: str, spec: FileSpec) -> None:
    if unit not in ("", "EUR/MWh") and ("/" in unit or spec.converts_unit):
        raise WrongUnitError(
            f"{place} is in {unit}, but rents, levies and fees are in EUR/MWh: "
            "choose another column, or set unit if the file misstates it"
        )


def _checked_unit_of_reserve(place: str, unit: Unit, spec: FileSpec, warnings: list[str]) -> str:
    """Return a reserve price's unit. EUR/MW may be for the row, or for a longer period."""
    if not unit.is_stated and unit.name("EUR") in ("", "EUR/MWh"):
        return ""
    is_hourly = unit.per == "MW/h" and unit.name("EUR") in ("", _PER_HOUR)
    if is_hourly or (spec.unit and unit.name() == _PER_STEP):
        return _PER_HOUR if unit.currencies else ""
    if spec.converts_unit:
        raise WrongUnitError(_not_per_hour(place, unit))
    warnings.append(f"{place} is not in {_PER_HOUR}, and only scale = {spec.scale:g} converts it")
    return ""


def _not_per_hour(place: str, unit: Unit) -> str:
    name = unit.name() if unit.is_stated else "/".join(unit.currencies[:1])
    found = f"is in {name}" if name else f"is per {unit.per}" if unit.is_stated else "names no unit"
    return (
        f"{place} {found}, but a reserve's price is in {_PER_HOUR}: "
        f"choose another column, or {_SET_RESERVE_UNIT}"
    )


def _checked_blocks(read: doubts.Read) -> list[Notice]:
    """Refuse a file's reserve prices with no unit. The Python API takes them per hour."""
    is_block = ~np.isnan(read.values) & (read.spans.ends_s - read.spans.starts_s > HOUR_S)
    if not is_block.any():
        return []
    if read.table.is_in_memory:
        message = f"{read.place} names no unit, so it is read as {_PER_HOUR}: {_SET_RESERVE_UNIT}"
        return [Notice(code="unit_assumed", message=message)]
    header = quoted(read.table.header(read.column))
    problem = f"{header} names no unit, and this row lasts over an hour"
    raise RowError(f"{problem}: {_SET_RESERVE_UNIT}", int(is_block.argmax()))


def _refuse_unconverted(read: doubts.Read, may_be_per_kwh: bool) -> None:
    """Refuse a `scale` that seems to forget the unit, as in `scale = 1.21, offset = 140`."""
    place, scale, factor = read.place, read.spec.scale, read.unit.factor
    if may_be_per_kwh and not read.unit.is_stated and scale != 1 and _look_per_kwh(read.values):
        factor = 1000
    if scale and abs(np.log(abs(scale))) < abs(np.log(abs(scale) / factor)):
        raise WrongUnitError(
            f"{place} needs a factor of {factor:g} to be in the unit of the offset, and scale "
            f"takes the place of that conversion: set scale = {scale * factor:g}"
            + f", or factor = {scale:g} in its place"
            * read.unit.is_stated
        )


def _own_timeline(timeline: Timeline, part: Part, warn: Callable[[str, int], None]) -> Timeline:
    own = timeline.take(part.rows)
    offset_s = without_slips(own.stamps.wall_s, own.stamps.offset_s)
    if (slipped := np.flatnonzero(abs(offset_s - own.stamps.offset_s) > 0)).size:
        text = f"a stray UTC offset is read as that of the rows around it ({slipped.size} in all)"
        warn(text, slipped[0])
    return replace(own, stamps=replace(own.stamps, offset_s=offset_s))


def _row_codes(table: Table, part: Part) -> Floats:
    """Return a code from 1 up for each row, equal for rows that differ only in their times."""
    codes: dict[object, int] = {}
    rows = zip(*(table.columns[at] for at in table.other_columns), strict=True)
    return np.array([codes.setdefault(row, len(codes) + 1) for row in rows], float)[part.rows]


def _numbers(
    table: Table, part: Part, decimal: str | None, holds_prices: bool
) -> tuple[Floats, str]:
    column = table.columns[part.column]
    cells = column if part.rows.size == len(column) else [column[at] for at in part.rows.tolist()]
    others = chain(column, chain.from_iterable(map(table.sample, table.other_columns)))
    return parse_numbers(cells, decimal, others, table.separator, holds_prices)


def _converted(values: Floats, unit: Unit, spans: Intervals) -> Floats:
    if unit.is_energy or unit.per == "MW":
        values = values * HOUR_S / np.maximum(spans.ends_s - spans.starts_s, 1)
    return values * unit.factor


def _look_per_kwh(values: Floats) -> bool:
    known = values[~np.isnan(values)]
    is_small = (abs(known) < _MOST_PER_KWH).mean() > 0.99
    return bool(is_small) and np.unique(known).size >= _LEAST_DISTINCT_PRICES


def _refuse_prices_per_kwh(header: str, values: Floats) -> None:
    if _look_per_kwh(values):
        row = int(np.nanargmax(abs(values)))
        raise RowError(
            f"{quoted(header)} names no unit and peaks here at {values[row]:.4g}, like a price per "
            "kWh: set scale = 1000 if it is, or scale = 1 if it is per MWh",
            row,
        )


def _advice(table: Table, timeline: Timeline, part: Part, spans: Intervals, index: int) -> str:
    """Return advice for rows that overlap: the other row, and a setting to tell them apart."""
    start_s = spans.starts_s[index]
    twins = np.flatnonzero((spans.starts_s <= start_s) & (spans.ends_s > start_s))
    set_times = "set time_column to the columns that tell the time together"
    if twins.size < 2 or index not in twins:
        return f"; if other columns tell the time, {set_times}" if table.time_columns[1:] else ""
    rows = part.rows[twins].tolist()
    numbers = table.row_numbers[rows].tolist()
    other = f" ({table.place(part.rows[twins[twins != index][0]])})"
    if any(min(numbers) < at < max(numbers) for at in table.notes):
        other += f": if a second table starts between them, {SET_TABLE}; if not"
    worded = label_columns(table)
    rest = (at for at in table.other_columns if at not in (*worded, part.column))
    # A column of numbers labels the rows if it has only about as many as there are twins.
    numbered = [at for at in rest if len(set(table.sample(at))) <= len(rows) < part.rows.size / 2]
    is_daily = not timeline.stamps.clock_s.any() and timeline.periods is None
    for at in worded + numbered:
        labels = sorted({as_text(table.columns[at][row]) for row in rows})
        if len(labels) > 1 and not (is_daily and len(labels) > 22):
            if_steps = f"if {quoted(table.header(at))} counts steps, {set_times}; otherwise "
            choice = set_where(table, at, label_families(table, at, labels))
            return f"{other}: {if_steps * (at in numbered)}{choice}"
    if is_daily:
        return f"{other}: the date repeats, and no times or periods were found: {set_times}"
    if np.isnan(timeline.stamps.offset_s).all() and twins.size == 2:
        return f"{other}: remove one, or if the clocks go back here, set timezone to their zone"
    return f"{other}: if the times were taken from the wrong columns, {set_times}"


def _joined(pieces: list[Piece], unit: str) -> Series:
    filled = [(table, piece) for table, piece, *_ in pieces if not piece.is_empty]
    first_s = min((piece.start_s for _, piece in filled), default=0)
    last_s = max((piece.end_s for _, piece in filled), default=0)
    whole = replace(Series.missing(first_s, last_s), unit=unit)
    for table, piece in filled:
        slots = whole.slots(piece.start_s, piece.end_s)
        values, minutes = whole.values[slots], whole.step_minutes[slots]
        differs = (minutes > 0) & piece.known & ~np.isclose(values, piece.values, 1e-9, 1e-9)
        if differs.any():
            at_s = piece.start_s + int(differs.argmax()) * SLOT_S
            other = next(t for t, p in filled if not p.window(at_s, at_s + SLOT_S).is_empty)
            problem = f"{other.name} and {table.name} give different values for {iso_utc(at_s)}"
            raise InputError(problem + _set_sheet(other, table))
        is_new = piece.known & (minutes == 0)
        values[is_new], minutes[is_new] = piece.values[is_new], piece.step_minutes[is_new]
    return whole


def _one_unit(pieces: list[Piece]) -> str:
    tables = {series.unit: table for table, series, *_ in pieces if series.unit}
    if len(tables) > 1:
        problem = " but ".join(f"{table.name} is in {unit}" for unit, table in tables.items())
        raise InputError(problem + _set_sheet(*tables.values()))
    return next(iter(tables), "")


def _set_sheet(*tables: Table) -> str:
    parts = sorted({table.part for table in tables})
    if len(parts) > 1 and all(parts):
        return f": to take one, set where = {{ sheet = ... }} to one of {listed(parts)}"
    return ": set column to take one" if len({table.name for table in tables}) == 1 else ""
