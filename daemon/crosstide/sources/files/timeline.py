"""Which columns of a table tell the time, and what they say together."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.calendar import DAY_S, HOUR_S
from crosstide.sources.files.grid import RowError, as_text, distinct, quoted, words
from crosstide.sources.files.stamps import (
    Stamps,
    has_time_of_day,
    numbers_as_clocks,
    parse_clock,
    parse_clocks,
    parse_period,
    parse_stamps,
    run_through_day,
    starts_with_date,
)
from crosstide.sources.files.table import Table
from crosstide.sources.files.values import is_number, is_power, is_price, unit_in
from crosstide.sources.files.zones import (
    ZONE_HEADER,
    abbreviation_in,
    offsets_of,
    zone_in,
    zone_in_titles,
)

Edge = Literal["start", "end"]

_END = re.compile(
    r"\b(end|ending|ends|ende|eind|einde|fin|until|bis|to|tot|he)\b"
    r"|end(time|date)|(interval|period|hour)end"
)
_START = re.compile(r"\b(start|starting|begin|beginning|from|von|van|debut)\b")
_TITLE_OF_ENDS = re.compile(r"(?i)\b(hours?|intervals?)[ -]ending\b(?!\W*\d)")
ASIDE = re.compile(r"publi[sck]|updat|creat|modif|issue|export|retriev|fetch|auction|trade")
# Such as 14:02:11, which tells when something was written.
_ODD_TIME = re.compile(r"\d:\d\d:(?!00|59)\d\d")
# A header tells periods that make no whole day. Whole days need none.
_HOUR = re.compile(r"\b(hours?|hr|he|h|stunde|uur|heures?|hora|ora)\b")
_PERIOD = re.compile(
    r"period|\b(sp|ptu|isp|mtu|quarter|kwartier|minute|position|slot|interval|block)\b"
    r"|\b(time|tijd|zeit)\b"
)
_PERIOD_WORDS = ("", "h", "he", "hour", "sp", "p", "q")
_EVENING_S = 21 * HOUR_S
_BRITISH = re.compile(r"imrp|england|\b(tsd|gbp)\b|£")


class Periods(NamedTuple):
    """Each row's number within its day, and whether it is marked as the extra hour, like 3B.

    `minutes` is their length if the table shows it, and otherwise 0.
    """

    numbers: Ints
    is_extra: Bools
    minutes: int
    is_named_hours: bool


@dataclass(frozen=True)
class Timeline:
    """When each row applies, by the file's own clock.

    With `periods`, the stamps are bare dates and the periods count within them.
    `edge` is the side of its step that a stamp marks, where anything says so.
    """

    stamps: Stamps
    zone: str = ""
    periods: Periods | None = None
    edge: Edge | None = None
    is_british: bool = False

    def take(self, rows: Ints) -> Self:
        periods = self.periods and self.periods._replace(
            numbers=self.periods.numbers[rows], is_extra=self.periods.is_extra[rows]
        )
        return replace(self, stamps=self.stamps.take(rows), periods=periods)


def read_timeline(table: Table, spec: FileSpec) -> tuple[Table, Timeline]:
    """Return the table with its time columns marked, and the times that they give."""
    if spec.start:  # the rows get their times by being counted, once they have been chosen
        zeros = np.zeros(table.row_numbers.size, np.int64)
        no_offsets = np.full(zeros.size, np.nan)
        return table, Timeline(Stamps(zeros, zeros, no_offsets, zeros, "", has_clock=False))
    samples = [list(map(as_text, table.sample(at))) for at in range(len(table.columns))]
    offered = table.time_columns or range(len(samples))
    dated = [at for at in offered if _mostly(samples[at], starts_with_date)]
    if not dated:
        raise InputError(
            f"{table.name} has no column that holds dates throughout: set time_column, and "
            "time_format if they have a form of their own"
        )
    table = _with_numbers_as_clocks(table, samples, dated)
    clocks = [at for at in offered if _are_clocks(table, at, samples[at])]
    counts = [at for at in offered if _are_periods(table, at, samples[at])]
    for at in set(table.time_columns).difference(dated, clocks, counts):
        if samples[at] and not zone_in(samples[at][0]):
            raise InputError(
                f"{table.name}: time_column {quoted(table.header(at))} holds "
                f"{quoted(samples[at][0])}, which is no date, time or period: "
                "set time_format to cover it"
            )
    has_start = any(_START.search(words(table.header(at))) for at in dated)
    start = min(dated, key=lambda at: _rank(table, at, samples[at], has_start))
    with table.placing_errors(column=start):
        stamps = parse_stamps(table.columns[start], spec.date_order)
    if not (stamps.clock_s.any() or clocks or table.time_columns):
        counts += _counting_column(table, stamps, dated, counts)
    timeline, clock = Timeline(stamps), start
    if stamps.clock_s.any() or not (clocks or counts):
        timeline = _with_ends(table, timeline, start, dated, spec.date_order)
    elif clocks:
        clock = min(clocks, key=lambda at: (_is_end(table, at), -len(set(samples[at]))))
        timeline = _with_clocks(table, timeline, clock, clocks)
    else:
        timeline = _with_periods(table, timeline, counts, spec)
    if timeline.periods is None:
        table, stamps = _with_trading_days(table, timeline.stamps)
        timeline = _with_edge(table, replace(timeline, stamps=stamps), clock)
    if not (zone := timeline.stamps.zone or timeline.zone or zone_in(table.header(start))):
        timeline = replace(timeline, stamps=_with_row_zones(table, timeline.stamps, samples, clock))
        zone = _zone_beside(table, samples, dated) or abbreviation_in(table.header(clock))
    told = tuple({*dated, *clocks, *counts, *table.time_columns})
    return replace(table, time_columns=told), replace(timeline, zone=zone)


def _with_numbers_as_clocks(table: Table, samples: list[list[str]], dated: list[int]) -> Table:
    """Return the table with a column of numbers that are times of day spelt out.

    Unless it is named, such a column follows bare dates and runs through a whole day.
    """
    if any(has_time_of_day(text) for at in dated for text in samples[at]):
        return table
    beside = [at + 1 for at in dated if at + 2 < len(samples) and not _is_value(table, at + 1)]
    columns = list(table.columns)
    for at in table.time_columns or beside:
        if clocks := numbers_as_clocks(set(columns[at]), is_whole_day=not table.time_columns):
            columns[at] = [clocks[cell] for cell in columns[at]]
            samples[at] = list(clocks.values())
    return replace(table, columns=columns)


def _zone_beside(table: Table, samples: list[list[str]], dated: list[int]) -> str:
    """Return the zone from a column of zones or a title, but not from another date column."""
    for at, texts in enumerate(samples):
        if ZONE_HEADER.search(table.header(at)) and (zone := zone_in(" ".join(texts))):
            return zone
    others = [cell for at in dated if zone_in(table.header(at)) for cell in table.headers[at]]
    return zone_in_titles([t for t in table.titles if not any(cell in t for cell in others)])


def _mostly(texts: list[str], test: Callable[[str], object]) -> bool:
    return sum(bool(test(text)) for text in texts) > len(texts) / 2


def _are_clocks(table: Table, column: int, texts: list[str]) -> bool:
    """Return whether a column holds times. '12.30' is one only under a header that says so."""
    is_named = _is_time_header(table, column)

    def is_clock(text: str) -> bool:
        if is_number(text) and not (is_named and re.fullmatch(r"\d\d?\.[0134][05]", text)):
            return False
        clock = parse_clock(text)
        return clock is not None and clock.start_s is not None and not parse_period(text)

    return _mostly(texts[:20], is_clock)


def _is_time_header(table: Table, column: int) -> bool:
    name = words(table.header(column))
    is_named = bool(_HOUR.search(name) or _PERIOD.search(name)) and not _is_value(table, column)
    return is_named or column in table.time_columns


def _is_value(table: Table, column: int) -> bool:
    header = table.header(column)
    return is_price(header) or is_power(header) or unit_in(header).is_stated


def _is_end(table: Table, column: int) -> bool:
    name = words(table.header(column))
    return bool(_END.search(name)) and not _START.search(name)


def _rank(table: Table, column: int, texts: list[str], has_start: bool) -> tuple[bool, ...]:
    """Return a rank that is lowest for the column that best places each row in time."""
    header = table.header(column)
    is_exact = zone_in(header) == "UTC" or bool(re.search(r"(Z|\+\d\d:?\d\d)$", texts[0]))
    return (
        bool(ASIDE.search(words(header))) or _mostly(texts[:9], _ODD_TIME.search),
        "" in table.columns[column],
        not any(map(has_time_of_day, texts)),
        # An end in UTC is surer than a local time that may be either edge.
        _is_end(table, column) and (has_start or not is_exact),
        not is_exact,
        _is_end(table, column),
    )


def _counts_to_24(stamps: Stamps) -> bool:
    """Return whether days run from 01:00 to 24:00, and so name each step by its end."""
    clock_s, wall_s = stamps.clock_s, stamps.wall_s
    # Days that run from 24:00 to 23:00 only spell midnight that way.
    opens_at_24 = clock_s[wall_s.argmin()] == DAY_S != clock_s[wall_s.argmax()]
    return bool(clock_s.max() == DAY_S and clock_s.min() > 0 and not opens_at_24)


def _are_periods(table: Table, column: int, texts: list[str]) -> bool:
    def is_period(text: str) -> bool:
        period = parse_period(text)
        return period is not None and (period.word in _PERIOD_WORDS or column in table.time_columns)

    return _is_time_header(table, column) and _mostly(texts, is_period)


def _counting_column(table: Table, dates: Stamps, dated: list[int], named: list[int]) -> list[int]:
    """Return the column whose values count a day's steps, unless it is `named` already."""
    days_s, counts = np.unique(dates.midnight_s, return_counts=True)
    rows = np.flatnonzero(dates.midnight_s == days_s[counts.argmax()]).tolist()
    found = []
    for at in range(len(table.columns) - table.is_stacked if len(rows) > 22 else 0):
        labels = [as_text(cell) for cell in {table.columns[at][row] for row in rows}]
        is_free = at in named or not (at in dated or _is_value(table, at))
        if is_free and all(map(parse_period, labels)) and run_through_day(labels):
            found.append(at)
    # A row counter looks like hours too, but has no header or comes before the date.
    found.sort(key=lambda at: (at not in named, not table.headers[at], at < dated[0]))
    return [at for at in found[:1] if at not in named]


def _with_ends(
    table: Table, timeline: Timeline, start: int, dated: list[int], date_order: str | None
) -> Timeline:
    stamps, zone = timeline.stamps, zone_in(table.header(start))
    for end in sorted(dated, key=lambda at: (at < start, at)):
        is_alike = zone_in(table.header(end)) == zone and "" not in table.columns[end]
        if _is_end(table, end) and not _is_end(table, start) and is_alike:
            with table.placing_errors(column=end):
                ends = parse_stamps(table.columns[end], date_order)
            if (ends.wall_s == stamps.wall_s).all():
                return replace(timeline, edge="end")
            if (np.isnan(ends.offset_s) == np.isnan(stamps.offset_s)).mean() > 0.5:
                return replace(timeline, stamps=stamps.until(ends))
    return timeline


def _with_clocks(table: Table, timeline: Timeline, start: int, clocks: list[int]) -> Timeline:
    with table.placing_errors(column=start):
        stamps = parse_clocks(table.columns[start])
    stamps = replace(stamps, midnight_s=timeline.stamps.midnight_s)
    if ends := [at for at in clocks if at != start and _is_end(table, at)]:
        with table.placing_errors(column=ends[0]):
            end_s = parse_clocks(table.columns[ends[0]]).clock_s
        stamps = replace(stamps, length_s=(end_s - stamps.clock_s) % DAY_S)
    return replace(timeline, stamps=stamps, zone=zone_in(table.header(start)))


def _with_edge(table: Table, timeline: Timeline, column: int) -> Timeline:
    if timeline.stamps.length_s.any():
        return replace(timeline, edge="start")
    if _is_end(table, column) or _counts_to_24(timeline.stamps):
        return replace(timeline, edge="end")
    if _START.search(words(table.header(column))):
        return replace(timeline, edge="start")
    # Titles include the headers, and that of another column of times speaks only for itself.
    headed = (at for at in range(len(table.columns)) if _TITLE_OF_ENDS.search(table.header(at)))
    if any(map(_TITLE_OF_ENDS.search, table.titles)) and all(_is_value(table, at) for at in headed):
        return replace(timeline, edge="end")
    return timeline


def _day_opens_s(stamps: Stamps) -> int:
    """Return the time at which each date's rows begin if they run through midnight; else 0."""
    for order in (slice(None), slice(None, None, -1)):
        clock_s, moves_s = stamps.clock_s[order], np.diff(stamps.wall_s[order], prepend=-1)
        back_s = -moves_s[(clock_s == 0) & (moves_s != 0)]
        wraps = back_s.size and ((back_s >= DAY_S - HOUR_S) & (back_s < DAY_S)).all()
        if wraps and (moves_s < 0).sum() <= back_s.size + moves_s.size // 10:
            firsts_s = clock_s[np.diff(stamps.midnight_s[order], prepend=-1) != 0]
            # The first date may lack its first rows.
            return int(firsts_s[firsts_s.size > 1 :].min())
    return 0


def _with_trading_days(table: Table, stamps: Stamps) -> tuple[Table, Stamps]:
    """Return the table and stamps for dates whose day opens at 06:00, or at 23:00 on the eve."""
    if not (opens_s := _day_opens_s(stamps)):
        return table, stamps
    is_early = stamps.clock_s < opens_s
    if not (stamps.clock_s[is_early].any() or stamps.length_s.any()):
        # A last 00:00 stands for 24:00.
        return table, replace(stamps, clock_s=stamps.clock_s + DAY_S * is_early)
    days, side = (is_early - 1, "before") if opens_s >= _EVENING_S else (is_early * 1, "after")
    warning = (
        f"{table.name}, {table.place(int(abs(days).argmax()))}: each date's times run through "
        f"midnight, so this one is put on the day {side} its date "
        f"({np.count_nonzero(days)} in all)"
    )
    table = replace(table, warnings=(*table.warnings, warning))
    return table, replace(stamps, midnight_s=stamps.midnight_s + DAY_S * days)


def _with_row_zones(table: Table, stamps: Stamps, samples: list[list[str]], start: int) -> Stamps:
    """Return the stamps with the offsets that columns of names such as CET and CEST give."""
    columns = [at for at, texts in enumerate(samples) if texts and _names_zones(table, at, texts)]
    columns.sort(key=lambda at: (_is_end(table, at), abs(at - start)))
    offsets = offsets_of({as_text(cell) for at in columns for cell in set(table.columns[at])})
    if len(offsets) < 2 or None in offsets.values() or not np.isnan(stamps.offset_s).all():
        return stamps
    start_s: Floats
    start_s, *ends_s = (
        np.array([offsets[as_text(c)] for c in table.columns[at]], float) for at in columns
    )
    shift_s = (ends_s[0] - start_s).astype(np.int64) if ends_s else 0
    length_s = np.where(shift_s, (stamps.length_s - shift_s) % DAY_S, stamps.length_s)
    return replace(stamps, offset_s=start_s, length_s=length_s * stamps.length_s.any())


def _names_zones(table: Table, column: int, texts: list[str]) -> bool:
    is_named = ZONE_HEADER.search(table.header(column)) or "offset" in words(table.header(column))
    return bool(is_named or (texts[0].isalpha() and None not in offsets_of(set(texts)).values()))


def _with_periods(table: Table, timeline: Timeline, counts: list[int], spec: FileSpec) -> Timeline:
    column, *others = sorted(counts, key=lambda at: -len(set(table.columns[at])))
    name, periods = words(table.header(column)), _periods(table, column)
    is_hours = bool(_HOUR.search(name)) and not re.search("half|quarter", name)
    timeline = replace(timeline, zone=zone_in(table.header(column)))
    if not others and (is_hours or spec.period_minutes == 60 or np.ptp(periods.numbers) == 23):
        clocks = replace(timeline.stamps, clock_s=periods.numbers * HOUR_S, has_clock=True)
        if not periods.minutes and (edge := _edge_of_hours(name, clocks, spec)):
            return replace(timeline, stamps=clocks, edge=edge)
    is_hours &= periods.numbers.min() <= 1
    periods = periods._replace(is_named_hours=is_hours)
    if others and not periods.minutes and (is_hours or 23 <= periods.numbers.max() <= 25):
        parts, part = np.unique(_periods(table, others[0]).numbers, return_inverse=True)
        if parts.size in (2, 4, 12):
            periods = _within_hours(periods, part, parts.size)
    is_british = "settlement" in name and bool(_BRITISH.search(" ".join(table.titles).lower()))
    return replace(timeline, periods=periods, is_british=is_british)


def _edge_of_hours(name: str, hours: Stamps, spec: FileSpec) -> Edge | None:
    """Return the edge that hours name: starts from 0 and ends from 1, unless stated otherwise."""
    if hours.clock_s.max() >= DAY_S or spec.period_minutes not in (None, 60):
        return None
    if hours.clock_s.min() > 0:
        return "start" if (spec.stamps == "start" if spec.stamps else _START.search(name)) else None
    says_end = re.search(r"\b(ending|he)\b", name) or _day_opens_s(hours) == HOUR_S
    return "end" if (spec.stamps == "end" if spec.stamps else says_end) else None


def _periods(table: Table, column: int) -> Periods:
    cells, codes = distinct(table.columns[column])
    labels = []
    with table.placing_errors(column=column):
        for cell in cells:
            if not (label := parse_period(as_text(cell))):
                row = table.columns[column].index(cell)
                raise RowError(f"{quoted(cell)} is not the number of a period", row)
            labels.append(label)
    # The extra hour is 3B beside 3A, but 2A beside a plain 2.
    ordinary = ("", "a") if any(label.mark == "b" for label in labels) else ("",)
    numbers = np.array([label.number for label in labels], np.int64)[codes]
    periods = Periods(numbers, np.array([p.mark not in ordinary for p in labels])[codes], 0, False)
    quarters = np.array([label.quarter for label in labels], np.int64)
    return _within_hours(periods, quarters[codes] - 1, 4) if quarters.all() else periods


def _within_hours(hours: Periods, parts: Ints, per_hour: int) -> Periods:
    """Return the periods of the day from each hour and its part, which counts from 0."""
    numbers = (hours.numbers - min(int(hours.numbers.min()), 1)) * per_hour + parts + 1
    return hours._replace(numbers=numbers, minutes=60 // per_hour)
