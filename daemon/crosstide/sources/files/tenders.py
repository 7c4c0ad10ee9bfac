"""Tables with a row for each delivery period of a reserve.

regelleistung.net's results name each row's period, and have a price for each country. Those of FCR
also name the tender, and those of aFRR the direction. Its provider reads the same workbooks.
"""

import re
from datetime import date, datetime, timedelta
from statistics import mode

import numpy as np

from crosstide.config.series import FileSpec
from crosstide.model.arrays import Ints
from crosstide.model.calendar import DAY_S, HOUR_S
from crosstide.model.series import IntervalError, Series
from crosstide.sources.fcr import COUNTRY_BY_ZONE
from crosstide.sources.files.columns import Part, select
from crosstide.sources.files.grid import (
    Cell,
    NoTableError,
    RowError,
    as_text,
    listed,
    quoted,
    words,
)
from crosstide.sources.files.stamps import parse_stamps
from crosstide.sources.files.steps import LEAST_LONG_STEPS, Intervals
from crosstide.sources.files.table import Table, is_dated
from crosstide.sources.files.timeline import Timeline
from crosstide.sources.files.values import parse_numbers
from crosstide.sources.files.zones import NEVER
from crosstide.sources.provider import zone_name
from crosstide.sources.publication import AUCTION_ZONE

_DAY, _TENDER, _BLOCK = "datefrom", "tendernumber", "productname"
_PRICE, _DEMAND = "settlementcapacityprice", "demand"
_HOURS = re.compile(r"(?:negpos|pos|neg) ([01]\d|2[0-3]) ([01]\d|2[0-4])")


class NoCountryError(NoTableError):
    """Results from before a country joined have no column for it."""


def holds_tenders(table: Table) -> bool:
    return {_DAY, _BLOCK} <= set(_headed_names(table))


def has_hours_in_labels(table: Table, timeline: Timeline) -> bool:
    """Return whether the rows have only dates, and labels such as POS_00_04 tell their hours."""
    has_only_dates = timeline.periods is None and not timeline.stamps.clock_s.any()
    return has_only_dates and {_DAY, _BLOCK} <= set(_names(table))


def block_column(table: Table) -> int:
    return _names(table).index(_BLOCK)


def tender_part(table: Table, spec: FileSpec, zone: str) -> Part:
    """Return the country's prices in the first tender. A second only buys what was left short."""
    column = spec.column
    if not column and holds_tenders(table):
        column = _country_column(table, spec.from_zone or zone, _PRICE) + 1
    part, *_ = select(
        table, spec.model_copy(update={"column": column, "from_zone": None}), None, None
    )
    names = _names(table)
    if _TENDER not in names or any(_name(name) == _TENDER for name, _ in spec.where or ()):
        return part
    at = names.index(_TENDER)
    with table.placing_errors(column=at):
        tenders, _ = parse_numbers(table.columns[at], spec.decimal, (), table.separator, True)
    return part._replace(rows=part.rows[np.nan_to_num(tenders[part.rows]) <= 1])


def tender_demand_mw(table: Table, spec: FileSpec, zone: str) -> Series:
    """Return what the country buys in each block's first tender, or raise an InputError."""
    if not holds_tenders(table):
        raise NoTableError(f"{table.name} holds no FCR results")
    column = _country_column(table, spec.from_zone or zone, _DEMAND)
    rows = tender_part(table, spec.model_copy(update={"column": column + 1}), zone).rows
    with table.placing_errors(column=column):
        demand_mw, _ = parse_numbers(
            table.columns[column], spec.decimal, (), table.separator, False
        )
    spans = block_intervals(table, rows, spec.date_order, is_fcr=True)
    with table.placing_errors(rows):
        try:
            return Series.from_intervals(*spans, demand_mw[rows], "MW")
        except IntervalError as fault:
            raise RowError(str(fault), fault.index) from None


def block_intervals(table: Table, rows: Ints, date_order: str | None, is_fcr: bool) -> Intervals:
    """Return the periods' spans. They follow the local clock, so one may be 3 or 5 hours long."""
    day_at, block_at = map(_names(table).index, (_DAY, _BLOCK))
    with table.placing_errors(column=day_at):
        days = parse_stamps(table.columns[day_at], date_order).midnight_s // DAY_S
    with table.placing_errors(column=block_at):
        labels = table.columns[block_at]
        edges_s = [_block_s(int(days[row]), labels[row], row, is_fcr) for row in rows]
    return Intervals(*np.array(edges_s, np.int64).reshape(-1, 2).T)


def follows_clock_in_blocks(timeline: Timeline) -> bool:
    """Return whether the rows are some hours apart by the local clock, as those of blocks are."""
    spaces_s = np.diff(np.unique(timeline.stamps.wall_s))
    block_s = int(np.gcd.reduce(spaces_s, initial=0))
    return HOUR_S < block_s < DAY_S and (spaces_s == block_s).sum() >= LEAST_LONG_STEPS


def as_blocks(spans: Intervals, timeline: Timeline, spec: FileSpec) -> Intervals:
    """Return the spans with rows some hours apart filling that time, across clock changes too."""
    written_s = timeline.stamps.length_s
    is_end = not written_s.any() and (spec.stamps or timeline.edge) == "end"
    at_s = -spans.ends_s if is_end else spans.starts_s
    edges_s = np.unique(at_s[spans.starts_s != NEVER])
    if timeline.periods is not None or edges_s.size < 2:
        return spans
    spaces_s = np.diff(edges_s)
    block_s = mode(spaces_s.tolist())
    if not HOUR_S < block_s <= DAY_S // 2 or mode(written_s.tolist()) not in (0, block_s):
        return spans
    lengths_s = np.append(np.where(spaces_s <= block_s + HOUR_S, spaces_s, block_s), block_s)
    lengths_s = lengths_s[np.searchsorted(edges_s, at_s).clip(max=spaces_s.size)]
    starts_s = spans.ends_s - lengths_s if is_end else spans.starts_s
    return Intervals(starts_s, starts_s + lengths_s)


def _block_s(day_number: int, label: Cell, row: int, is_fcr: bool) -> list[int]:
    hours = _HOURS.fullmatch(words(as_text(label)))
    if not hours or hours[1] >= hours[2] or (is_fcr and not hours[0].startswith("negpos")):
        kind = "a block of FCR, such as NEGPOS_00_04" if is_fcr else "a block, such as POS_00_04"
        raise RowError(f"{quoted(label)} is not {kind}", row)
    day = date(1970, 1, 1) + timedelta(day_number)
    midnight = datetime(day.year, day.month, day.day, tzinfo=AUCTION_ZONE)
    return [int((midnight + timedelta(hours=int(hour))).timestamp()) for hour in hours.groups()]


def _country_column(table: Table, zone: str, kind: str) -> int:
    country = COUNTRY_BY_ZONE.get(zone_name(zone))
    wanted = [_name(name) for name in (country.code, country.name)] if country else []
    owners = {at: name.partition(kind)[0] for at, name in enumerate(_names(table)) if kind in name}
    found = [at for at, owner in owners.items() if owner in (*wanted, _name(zone))]
    if len(found) != 1:
        headers = [table.header(at) for at in found or owners or table.other_columns]
        raise (NoCountryError if owners and not found else NoTableError)(
            f"{table.name} has no single column of FCR prices for the zone {quoted(zone)}: "
            f"set column to one of {listed(headers)}"
        )
    return found[0]


def _names(table: Table) -> list[str]:
    """Return each column's name, with the blocks and their days also known by their cells."""
    names = _headed_names(table)
    for name, is_such in ((_BLOCK, _is_block), (_DAY, is_dated)):
        for at in range(len(names)):
            if name not in names and any(map(is_such, table.sample(at)[:20])):
                names[at] = name
    return names


def _is_block(cell: Cell) -> bool:
    return bool(_HOURS.fullmatch(words(as_text(cell)[:100])))


def _headed_names(table: Table) -> list[str]:
    """Return each column's own name, without a title right above it or a unit below it."""
    every = range(len(table.columns))
    keys = [{_DAY, _TENDER, _BLOCK}.intersection(map(_name, table.headers[at])) for at in every]
    return [keys[at].pop() if keys[at] else _name(table.header(at)) for at in every]


def _name(header: str) -> str:
    return words(header).replace(" ", "")
