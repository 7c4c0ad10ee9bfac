"""Numbered periods within a local day: settlement periods, hours 1 to 24, quarters 1 to 96."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo

import numpy as np

from crosstide.model.arrays import Ints
from crosstide.model.calendar import DAY_S, HOUR_S
from crosstide.sources.files.grid import Cell, RowError, as_text, distinct, quoted
from crosstide.sources.files.local_time import both_instants_s
from crosstide.sources.files.stamps import Stamps

PERIOD = re.compile(r"(?i)(?:h|he|hour|sp|p|q)? ?(\d{1,3})(?:\.0|[ab])?", re.ASCII)
_LENGTHS_S = np.array([3600, 1800, 900, 300])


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
