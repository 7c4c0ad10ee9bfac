"""Which columns of a table tell the time, and what they say together."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Self

import numpy as np

from crosstide.errors import InputError
from crosstide.model.arrays import Ints
from crosstide.model.calendar import DAY_S, HOUR_S
from crosstide.sources.files.grid import Cell, RowError, as_text, distinct, quoted, words
from crosstide.sources.files.stamps import (
    Stamps,
    has_time_of_day,
    parse_clock,
    parse_clocks,
    parse_stamps,
    starts_with_date,
)
from crosstide.sources.files.table import Table
from crosstide.sources.files.values import is_number, is_power, is_price, unit_in
from crosstide.sources.files.zones import ZONE_HEADER, both_instants_s, zone_in, zone_in_titles

_END = re.compile(r"\b(end|ending|ends|endtime|enddate|ende|eind|einde|fin|until|bis|to|tot)\b")
_START = re.compile(r"\b(start|starting|begin|beginning|from|von|van|debut)\b")
_ASIDE = re.compile(r"publish|publica|updat|creat|modif|issue|export|retriev|fetch|auction|trade")
_HOUR = re.compile(r"\b(hours?|hr|he|h|stunde|uur|heures?|hora|ora)\b")
_PERIOD = re.compile(
    r"period|\b(sp|ptu|isp|mtu|quarter|kwartier|minute|position|slot|interval|block)\b"
    r"|\b(time|tijd|zeit)\b"
)
_BRITISH = re.compile(r"imrp|england|\b(tsd|gbp)\b|£")


PERIOD = re.compile(r"(?i)(?:h|he|hour|sp|p|q)? ?(\d{1,3})(?:\.0|[ab])?", re.ASCII)
_LENGTHS_S = np.array([3600, 1800, 900, 300])


@dataclass(frozen=True)
class Timeline:
    """When each row applies, by the file's own clock.

    With `periods`, the stamps are bare dates and the periods count within them.
    """

    stamps: Stamps
    columns: frozenset[int]
    zone: str = ""
    periods: Ints | None = None
    counts_hours: bool = False
    marks_ends: bool = False
    is_british: bool = False

    def take(self, rows: Ints) -> Self:
        periods = None if self.periods is None else self.periods[rows]
        return replace(self, stamps=self.stamps.take(rows), periods=periods)


def read_timeline(table: Table, date_order: str | None) -> Timeline:
    samples = [list(map(as_text, table.sample(at))) for at in range(len(table.columns))]
    dated = [at for at, texts in enumerate(samples) if _mostly(texts, starts_with_date)]
    if not dated:
        raise InputError(f"{table.name} has no column that holds dates throughout")
    clocks = [at for at, texts in enumerate(samples) if _are_clocks(table, at, texts)]
    counts = [at for at, texts in enumerate(samples) if _are_periods(table, at, texts)]
    start = min(dated, key=lambda at: _rank(table, at, samples[at]))
    with table.placing_errors(column=start):
        stamps = parse_stamps(table.columns[start], date_order)
    timeline = Timeline(stamps, frozenset(dated + clocks + counts))
    if stamps.clock_s.any() or not (clocks or counts):
        timeline = _with_ends(table, timeline, start, dated, date_order)
    elif clocks:
        timeline = _with_clocks(table, timeline, clocks, samples)
    else:
        timeline = _with_periods(table, timeline, counts)
    zone = timeline.stamps.zone or timeline.zone or zone_in(table.header(start))
    return replace(timeline, zone=zone or _zone_beside(table, samples, dated))


def _zone_beside(table: Table, samples: list[list[str]], dated: list[int]) -> str:
    """From a column of zones or a title. Another column of dates speaks only for itself."""
    for at, texts in enumerate(samples):
        if ZONE_HEADER.search(table.header(at)) and (zone := zone_in(" ".join(texts))):
            return zone
    others = [cell for at in dated if zone_in(table.header(at)) for cell in table.headers[at]]
    return zone_in_titles([t for t in table.titles if not any(cell in t for cell in others)])


def _mostly(texts: list[str], test: Callable[[str], object]) -> bool:
    return sum(bool(test(text)) for text in texts) > len(texts) / 2


def _are_clocks(table: Table, column: int, texts: list[str]) -> bool:
    """'12.30' is a time only under a header that says so, and '12' is a period's number."""
    is_named = _is_time_header(table, column)

    def is_clock(text: str) -> bool:
        if is_number(text) and not (is_named and re.fullmatch(r"\d\d?\.[0134][05]", text)):
            return False
        clock = parse_clock(text)
        return clock is not None and clock.start_s is not None and not PERIOD.fullmatch(text)

    return _mostly(texts[:20], is_clock)


def _are_periods(table: Table, column: int, texts: list[str]) -> bool:
    return _is_time_header(table, column) and _mostly(texts, PERIOD.fullmatch)


def _is_time_header(table: Table, column: int) -> bool:
    name, header = words(table.header(column)), table.header(column)
    is_value = is_price(header) or is_power(header) or unit_in(header).is_stated
    return bool(_HOUR.search(name) or _PERIOD.search(name)) and not is_value


def _is_end(table: Table, column: int) -> bool:
    name = words(table.header(column))
    return bool(_END.search(name)) and not _START.search(name)


def _rank(table: Table, column: int, texts: list[str]) -> tuple[bool, ...]:
    """Lowest for the column that best gives each row's start."""
    header = table.header(column)
    is_exact = zone_in(header) == "UTC" or bool(re.search(r"(Z|\+\d\d:?\d\d)$", texts[0]))
    return (
        bool(_ASIDE.search(words(header))),
        "" in table.columns[column],
        not any(map(has_time_of_day, texts)),
        _is_end(table, column),
        not is_exact,
    )


def _with_ends(
    table: Table, timeline: Timeline, start: int, dated: list[int], date_order: str | None
) -> Timeline:
    stamps = timeline.stamps
    if _is_end(table, start) and not stamps.length_s.any() and not _counts_to_24(stamps):
        return replace(timeline, marks_ends=True)
    zone = zone_in(table.header(start))
    for end in sorted(dated, key=lambda at: (at < start, at)):
        is_alike = zone_in(table.header(end)) == zone and "" not in table.columns[end]
        if end != start and _is_end(table, end) and is_alike:
            with table.placing_errors(column=end):
                ends = parse_stamps(table.columns[end], date_order)
            if (np.isnan(ends.offset_s) == np.isnan(stamps.offset_s)).mean() > 0.5:
                return replace(timeline, stamps=stamps.until(ends))
    return replace(timeline, stamps=_as_starts(stamps) if _counts_to_24(stamps) else stamps)


def _with_clocks(
    table: Table, timeline: Timeline, clocks: list[int], samples: list[list[str]]
) -> Timeline:
    start = min(clocks, key=lambda at: (_is_end(table, at), -len(set(samples[at]))))
    with table.placing_errors(column=start):
        stamps = parse_clocks(table.columns[start])
    stamps = replace(stamps, midnight_s=timeline.stamps.midnight_s)
    ends = [at for at in clocks if at != start and _is_end(table, at)]
    if ends:
        with table.placing_errors(column=ends[0]):
            end_s = parse_clocks(table.columns[ends[0]]).clock_s
        stamps = replace(stamps, length_s=(end_s - stamps.clock_s) % DAY_S)
    elif not stamps.length_s.any():
        stamps = _with_late_midnights(stamps)
        if _is_end(table, start) or _counts_to_24(stamps):
            stamps = _as_starts(stamps)
    return replace(timeline, stamps=stamps, zone=zone_in(table.header(start)))


def _with_periods(table: Table, timeline: Timeline, counts: list[int]) -> Timeline:
    column, *others = sorted(counts, key=lambda at: -len(set(table.columns[at])))
    name, periods = words(table.header(column)), _periods(table, column)
    counts_hours = bool(_HOUR.search(name)) and not re.search("half|quarter", name)
    if counts_hours and others and len(set(table.columns[others[0]])) in (2, 4, 12):
        periods, counts_hours = within_hours(periods, _periods(table, others[0])), False
    return replace(
        timeline,
        periods=periods,
        zone=zone_in(table.header(column)),
        counts_hours=counts_hours and periods.min() <= 1,
        is_british="settlement" in name and bool(_BRITISH.search(" ".join(table.titles).lower())),
    )


def _periods(table: Table, column: int) -> Ints:
    with table.placing_errors(column=column):
        return parse_periods(table.columns[column])


def _with_late_midnights(stamps: Stamps) -> Stamps:
    """00:00 straight after 23:00 of the same date stands for 24:00."""
    is_midnight = stamps.clock_s == 0
    is_after_evening = np.roll(stamps.clock_s, 1) >= DAY_S - HOUR_S
    is_same_date = np.diff(stamps.midnight_s, prepend=-1) == 0
    if (is_after_evening & is_same_date)[is_midnight].all():
        return replace(stamps, clock_s=np.where(is_midnight, DAY_S, stamps.clock_s))
    return stamps


def _counts_to_24(stamps: Stamps) -> bool:
    """Days that run from 01:00 to 24:00 name each step by its end."""
    clock_s, wall_s = stamps.clock_s, stamps.wall_s
    # Days that run from 24:00 to 23:00 only spell midnight that way.
    opens_at_24 = clock_s[wall_s.argmin()] == DAY_S != clock_s[wall_s.argmax()]
    return bool(clock_s.max() == DAY_S and clock_s.min() > 0 and not opens_at_24)


def _as_starts(stamps: Stamps) -> Stamps:
    """Move each end back by its day's step."""
    days, day = np.unique(stamps.midnight_s, return_inverse=True)
    step_s = np.full(days.size, HOUR_S)
    np.gcd.at(step_s, day, stamps.clock_s)
    return replace(stamps, clock_s=stamps.clock_s - step_s[day], length_s=step_s[day])


def parse_periods(cells: Sequence[Cell]) -> Ints:
    different, codes = distinct(cells)
    numbers = []
    for cell in different:
        match = PERIOD.fullmatch(as_text(cell))
        if not match:
            raise RowError(f"{quoted(cell)} is not the number of a period", cells.index(cell))
        numbers.append(int(match[1]))
    return np.array(numbers, np.int64)[codes]


def within_hours(hours: Ints, parts: Ints) -> Ints:
    """Periods of the day from an hour, and its minute or the number of its quarter."""
    distinct, part = np.unique(parts, return_inverse=True)
    return (hours - min(int(hours.min()), 1)) * distinct.size + part + 1


def period_stamps(dates: Stamps, periods: Ints, counts_hours: bool, zone: tzinfo) -> Stamps:
    """Periods mostly count the time since midnight, but some number the clock's hours."""
    midnights_s, day = np.unique(dates.midnight_s, return_inverse=True)
    index = periods - min(int(periods.min()), 1)
    counts = np.zeros(midnights_s.size, np.int64)
    np.maximum.at(counts, day, index + 1)
    lengths_s = _period_lengths_s(counts, counts_hours, day)
    opens_s = both_instants_s(midnights_s, zone)[0]
    days_s = both_instants_s(midnights_s + DAY_S, zone)[0] - opens_s
    clock_s = index * lengths_s[day]
    # On a day of 23 or 25 hours, only the clock's numbering ends at 24.
    by_clock = (days_s != DAY_S) & (counts * lengths_s == DAY_S)
    if (is_late := clock_s >= np.where(by_clock, DAY_S, days_s)[day]).any():
        row = int(is_late.argmax())
        raise RowError(
            f"that day has no period {periods[row]} in {zone}: set timezone to the zone whose "
            'days the periods count, such as "Europe/London"',
            row,
        )
    offset_s = np.where(by_clock, np.nan, midnights_s - opens_s)[day]
    return replace(dates, clock_s=clock_s, offset_s=offset_s, length_s=lengths_s[day])


def _period_lengths_s(counts: Ints, counts_hours: bool, day: Ints) -> Ints:
    """Each day's period length. Markets move to shorter periods, and never back."""
    fits = np.maximum.accumulate(counts)[:, None] * _LENGTHS_S <= DAY_S + HOUR_S
    lengths_s = _LENGTHS_S[fits.argmax(axis=1)] * fits.any(axis=1)
    is_whole = counts * lengths_s >= DAY_S - HOUR_S
    is_whole |= counts_hours & (lengths_s[-1] == HOUR_S)
    if not is_whole[lengths_s == lengths_s[-1]].any():
        raise RowError(
            f"periods run to {counts.max()}, which is no whole day of 24, 48 or 96, so their "
            "length is unknown: give a whole day, or times instead",
            int((day == counts.argmax()).argmax()),
        )
    # Days cut short before the first whole one have that one's periods.
    for length_s in _LENGTHS_S[::-1]:
        group = lengths_s == length_s
        if group.any() and not is_whole[group].any():
            lengths_s[group] = lengths_s[np.flatnonzero(group)[-1] + 1]
    return np.asarray(lengths_s, np.int64)
