"""A column of dates, times or interval labels, as what the file's own clock showed.

Each cell is split into its date and the rest. Few of either are distinct, and each is parsed once.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from crosstide.model.arrays import Floats, Ints
from crosstide.model.calendar import DAY_S
from crosstide.sources.files import clocks, zones
from crosstide.sources.files.dates import DATE_PATTERN, parse_days
from crosstide.sources.files.grid import Cell, RowError, as_text, quoted

_WEEKDAY = r"(?:[a-z]{2,10}\.?,? )??"
_UNTIL = r" ?(?:[-\u2013\u2014/]|to|bis|tot) ?"
_STARTS_WITH_DATE = re.compile(rf"'?{_WEEKDAY}({DATE_PATTERN})", re.IGNORECASE)
_SECOND_DATE = re.compile(rf"{_UNTIL}({DATE_PATTERN})", re.IGNORECASE)
_LONGEST = 120

starts_with_date = _STARTS_WITH_DATE.match


@dataclass(frozen=True)
class Stamps:
    """For each row: its midnight and time of day, and what else its label says.

    `offset_s` is NaN where the row has no UTC offset, and `length_s` is 0 where it has no end.
    `zone` is one that the cells name, as `zones.zone_in` gives it.
    """

    midnight_s: Ints
    clock_s: Ints
    offset_s: Floats
    length_s: Ints
    zone: str
    has_clock: bool

    @property
    def wall_s(self) -> Ints:
        return self.midnight_s + self.clock_s

    def take(self, rows: Ints) -> Self:
        return replace(
            self,
            midnight_s=self.midnight_s[rows],
            clock_s=self.clock_s[rows],
            offset_s=self.offset_s[rows],
            length_s=self.length_s[rows],
        )

    def until(self, ends: "Stamps") -> Self:
        """With lengths, from the stamps of the rows' ends."""
        shift_s = np.nan_to_num(ends.offset_s - self.offset_s).astype(np.int64)
        return replace(self, length_s=ends.wall_s - self.wall_s - shift_s)


def is_stamp(text: str) -> bool:
    pieces = _split(text)
    return pieces is not None and all(
        clocks.parse_clock(rest, dash_is_offset=True) for rest in pieces[1::2]
    )


def has_time_of_day(text: str) -> bool:
    pieces = _split(text)
    clock = pieces and clocks.parse_clock(pieces[1], dash_is_offset=True)
    return bool(clock and clock.start_s)


def parse_stamps(cells: Sequence[Cell], date_order: str | None) -> Stamps:
    dates: dict[str, int] = {}
    rests: dict[str, int] = {}
    codes: list[int] = []
    for index, cell in enumerate(cells):
        pieces = _split(as_text(cell))
        if pieces is None:
            raise RowError(f"cannot read {quoted(cell)} as a date or time", index)
        date, rest, end_date, end_rest = pieces
        codes += (
            dates.setdefault(date, len(dates)),
            rests.setdefault(rest, len(rests)),
            dates.setdefault(end_date, len(dates)) if end_date else -1,
            rests.setdefault(end_rest, len(rests)) if end_date else -1,
        )
    table = np.array(codes, np.int64).reshape(-1, 4)
    date_codes, rest_codes = table[:, 0::2], table[:, 1::2]
    try:
        midnights_s = np.array(parse_days(list(dates), date_order), np.int64) * DAY_S
    except RowError as fault:
        raise RowError(str(fault), _first_row(date_codes, fault.index)) from None
    times = _distinct_clocks(list(rests), rest_codes, cells, clocks.dash_is_offset(list(rests)))
    starts, ends = (
        replace(times.take(rest_codes[:, side]), midnight_s=midnights_s[date_codes[:, side]])
        for side in (0, 1)
    )
    has_end = date_codes[:, 1] >= 0
    return replace(starts, length_s=np.where(has_end, starts.until(ends).length_s, starts.length_s))


def parse_clocks(cells: Sequence[Cell]) -> Stamps:
    """A column of times of day, with no dates."""
    texts: dict[str, int] = {}
    codes = np.array([texts.setdefault(as_text(cell), len(texts)) for cell in cells], np.int64)
    if "" in texts:
        raise RowError("the time of day is missing", _first_row(codes[:, None], texts[""]))
    return _distinct_clocks(list(texts), codes[:, None], cells, False).take(codes)


def _split(text: str) -> tuple[str, str, str, str] | None:
    """The date and the text after it, then the same for the interval's end if it has a date."""
    first = _STARTS_WITH_DATE.match(text)
    if not first or len(text) > _LONGEST:
        return None
    rest = text[first.end() :]
    second = _SECOND_DATE.search(rest)
    if not second:
        return first[1], rest, "", ""
    return first[1], rest[: second.start()], second[1], rest[second.end() :]


def _distinct_clocks(
    texts: list[str], codes: Ints, cells: Sequence[Cell], dash_is_offset: bool
) -> Stamps:
    """One entry for each distinct text."""
    parsed = []
    for code, text in enumerate(texts):
        clock = clocks.parse_clock(text, dash_is_offset=dash_is_offset)
        if clock is None:
            row = _first_row(codes, code)
            raise RowError(f"cannot read the time in {quoted(cells[row])}", row)
        parsed.append(clock)
    labels = {clock.zone for clock in parsed}
    offsets = {label: zones.offset_of(label) for label in labels} | zones.seasonal_offsets(labels)
    named = sorted(filter(None, map(zones.zone_in, labels)))
    return Stamps(
        np.zeros(len(parsed), np.int64),
        np.array([clock.start_s or 0 for clock in parsed], np.int64),
        np.array([offsets[clock.zone] for clock in parsed], np.float64),
        np.array([_length_s(clock) for clock in parsed], np.int64),
        named[0] if named else "",
        any(clock.start_s is not None for clock in parsed),
    )


def _length_s(clock: clocks.Clock) -> int:
    if clock.start_s is None or clock.end_s is None:
        return 0
    return (clock.end_s - clock.start_s) % DAY_S


def _first_row(codes: Ints, code: int) -> int:
    return int((codes == code).any(axis=1).argmax())
