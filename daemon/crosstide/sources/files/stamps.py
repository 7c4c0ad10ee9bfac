"""A column of dates, times or interval labels, as what the file's own clock showed.

Cells that differ only in their digits share a shape, which tells where to cut them into a date
and the rest. Few shapes, dates and rests are distinct, and each is parsed once.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import getitem
from typing import NamedTuple, Self

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.calendar import DAY_S, HOUR_S
from crosstide.sources.files.dates import DATE_PATTERN, parse_days
from crosstide.sources.files.grid import Cell, RowError, as_text, distinct, quoted
from crosstide.sources.files.zones import is_zone_name, offset_of, offsets_of, zone_in

_WEEKDAY = r"(?:(?:[a-z]{2,3}|[a-z]{3,7}(?:day|[dt]ag|di)|mittwoch|dimanche)\.?,? )??"
_UNTIL = r" ?(?:[-\u2013\u2014/]|to|bis|tot) ?"
_SECOND_DATE = re.compile(rf"{_UNTIL}({DATE_PATTERN})", re.I | re.ASCII)
_LONGEST = 120
_ZEROED = str.maketrans("123456789", "0" * 9)
_PERIOD = re.compile(
    r"(?P<word>[^\W\d][^\d+]{0,24})??(?P<number>[0-9]{1,3})(?:\.0?|,0|(?P<mark> ?[abx*]))?"
    r"(?:[ _.-]?qh?(?P<quarter>[1-4]))?"
    r"(?P<last_word> ?(?!uhr|uur|[ap]\.?m)(?:[^\W\d]{2,12}\.?|[\u3040-\ud7a3]))?",
    re.I,
)
# How many periods of 60, 30, 15 or 5 minutes a day has, give or take an hour.
_DAY_COUNTS = {hours * per_hour for hours in (23, 24, 25) for per_hour in (1, 2, 4, 12)}
SET_FORMAT = '; correct it, or if all are written so, set time_format, as in "%d.%m.%Y %H:%M"'

starts_with_date = re.compile(rf"'?{_WEEKDAY}({DATE_PATTERN})", re.I | re.ASCII).match


def _time(name: str) -> str:
    # Some publishers mark the repeated hour 2A and 2B. Their order says the same.
    return (
        rf"(?P<{name}_h>\d\d?)(?:[abx*](?![.a-z]))?"
        rf"(?:[:.uh]?(?P<{name}_m>\d\d)(?:[:.]?(?P<{name}_s>\d\d(?:\.\d+)?))?|[uh])?"
        rf"(?: ?(?:(?P<{name}_half>[ap])\.?m\.?|uhr|uur))?"
    )


def _zone(name: str, signs: str) -> str:
    offset = rf"(?:(?:utc|gmt) ?[+-]|[{signs}])\d\d?(?::?\d\d)?"
    return rf"(?: ?[(\[]?(?P<{name}>{offset}|[a-z][a-z_/]*)[)\]]?)?(?:\[[a-z_/]+\])?"


_LEAD = r"(?:[t_:]|,? ?(?:\. |- |(?:klo?|um|at|à|om|ore|godz)\.? ?(?=\d))?)"
_RANGE = rf"(?: ?(?:[-\u2013\u2014]|to|bis|tot) ?{_time('end')}{_zone('end_zone', '+')})?"
_LABEL = re.compile(rf"{_LEAD}(?:{_time('start')})?{_zone('zone', '+')}{_RANGE}", re.I | re.ASCII)
_WEST_LABEL = re.compile(rf"{_LEAD}{_time('start')}{_zone('zone', '+-')}", re.I | re.ASCII)


class Clock(NamedTuple):
    """A time of day in seconds after midnight. `zone` is as written, or empty."""

    start_s: int | None
    end_s: int | None = None
    zone: str = ""


def parse_clock(text: str, *, dash_is_offset: bool = False) -> Clock | None:
    """Parse a time of day, or return None. A dash starts either a range's end or an offset."""
    if len(text) > _LONGEST:
        return None
    text = " ".join(text.split())
    match = (dash_is_offset and _WEST_LABEL.fullmatch(text)) or _LABEL.fullmatch(text)
    if not match:
        return None
    fields = match.groupdict()
    zone = fields["zone"] or fields.get("end_zone") or ""
    if zone and offset_of(zone) is None and not is_zone_name(zone):
        return None
    try:
        return Clock(_seconds(fields, "start"), _seconds(fields, "end"), zone)
    except ValueError:
        return None


class Period(NamedTuple):
    """A label such as '7', 'H07', '2A' or 'Hour 3B Q2'. `quarter` is 0 if it names none."""

    word: str
    number: int
    mark: str
    quarter: int


def parse_period(text: str) -> Period | None:
    if not (match := _PERIOD.fullmatch(text)):
        return None
    word, number, mark, quarter, last_word = match.groups("")
    return Period(
        (word + last_word).strip().lower(), int(number), mark.strip().lower(), int(quarter or 0)
    )


@lru_cache(4096)
def label_kind(text: str) -> str | None:
    """Return what the labels of one day's steps share: their word, or ':' for times of day."""
    if period := parse_period(text):
        return period.word
    clock = None if re.fullmatch(r"[-\d.,]*[.,]\d*|\d+", text) else parse_clock(text)
    return ":" if clock and clock.start_s is not None else None


def run_through_day(labels: Iterable[str]) -> bool:
    """Return whether labels of one kind name all of a day's steps, but for a clock change."""
    different = set(labels)
    numbers = {period.number for period in map(parse_period, different) if period}
    if not numbers:
        return len(different) >= 23
    count = max(numbers) - min(numbers) + 1
    return min(numbers) <= 1 and count in _DAY_COUNTS and len(numbers) >= 0.9 * count


def numbers_as_clocks(cells: set[Cell], *, is_whole_day: bool) -> dict[Cell, str]:
    """Return numbers such as 0.2604, 6.25, 375 or 615 as 06:15, if one reading fits them all."""
    written = [cell for cell in cells if re.fullmatch(r"\d{1,4}([.,]\d+)?", as_text(cell))]
    numbers = np.array([as_text(cell).replace(",", ".") for cell in written], float)
    # Small whole numbers count periods.
    if len(written) < len(cells) or len(cells) < 3 or np.isin(numbers, range(301)).all():
        return {}
    readings = []
    for minutes in (numbers * 1440, numbers * 60, numbers, numbers // 100 * 60 + numbers % 100):
        clocks = np.round(minutes / 5).astype(np.int64) * 5
        spaces = np.diff(np.unique(clocks))
        is_even = abs(minutes - clocks).max() < 0.1 and np.gcd.reduce(spaces) in (5, 15, 30, 60)
        if is_even and clocks.max() <= 1440 and np.gcd.reduce(spaces) == np.median(spaces):
            readings.append(clocks.tolist())
    if len(readings) != 1 or (is_whole_day and np.ptp(readings[0]) < 23 * 60):
        return {}
    return {c: f"{m // 60:02}:{m % 60:02}" for c, m in zip(written, readings[0], strict=True)}


def _dash_is_offset(texts: list[str]) -> bool:
    """Return whether the part after the dash in '00:00-05:00' is an offset: it barely varies."""
    tails = [match[1] for text in texts if (match := re.search(r"\d ?-(\d[\d:]*)$", text))]
    return 0 < len(set(tails)) <= 2 and (len(tails) > 2 or texts[0].startswith("T"))


def _seconds(fields: dict[str, str | None], name: str) -> int | None:
    hour_text, half = fields.get(f"{name}_h"), fields.get(f"{name}_half")
    if hour_text is None:
        return None
    hour, minute = int(hour_text), int(fields[f"{name}_m"] or 0)
    second = float(fields[f"{name}_s"] or 0)
    if half and hour <= 12:
        hour = hour % 12 + (12 if half in "pP" else 0)
    total_s = hour * HOUR_S + minute * 60 + round(second)
    if minute >= 60 or second >= 60 or total_s > DAY_S:
        raise ValueError(hour_text)
    return total_s


@dataclass(frozen=True)
class Stamps:
    """Each row's midnight and time of day, and what else its label says.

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
        """Return the stamps with lengths, taken from the stamps of the rows' ends."""
        shift_s = np.nan_to_num(ends.offset_s - self.offset_s).astype(np.int64)
        return replace(self, length_s=ends.wall_s - self.wall_s - shift_s)


def is_stamp(text: str) -> bool:
    cuts = _cuts(text)
    return cuts is not None and all(
        parse_clock(text[rest], dash_is_offset=True) for rest in cuts[1::2]
    )


def has_time_of_day(text: str) -> bool:
    cuts = _cuts(text)
    clock = cuts and parse_clock(text[cuts[1]], dash_is_offset=True)
    return bool(clock and clock.start_s)


def are_dated(cells: Sequence[Cell]) -> Bools:
    """Return which cells start with a date."""
    shapes, shape = _shapes(list(map(str, cells)))
    return np.array([bool(starts_with_date(text)) for text in shapes], np.bool_)[shape]


def parse_stamps(cells: Sequence[Cell], date_order: str | None) -> Stamps:
    dates, rests, has_end = _cut_up(list(map(str, cells)))
    (dates, date_codes), (rests, rest_codes) = distinct(dates), distinct(rests)
    # The first row of codes is for the starts, and the second, if any, for the ends.
    date_codes, rest_codes = date_codes.reshape(-1, len(cells)), rest_codes.reshape(-1, len(cells))
    try:
        midnights_s = np.array(parse_days(dates, date_order), np.int64) * DAY_S
    except RowError as fault:
        raise RowError(str(fault), _first_row(date_codes, fault.index)) from None
    times = _distinct_clocks(rests, rest_codes, cells)
    starts, ends = (
        replace(times.take(rest_codes[side]), midnight_s=midnights_s[date_codes[side]])
        for side in (0, -1)
    )
    return replace(starts, length_s=np.where(has_end, starts.until(ends).length_s, starts.length_s))


def parse_clocks(cells: Sequence[Cell]) -> Stamps:
    """Parse a column of times of day, which have no dates."""
    texts, codes = distinct(list(map(str, cells)))
    if "" in texts:
        raise RowError("the time of day is missing", cells.index(""))
    return _distinct_clocks(texts, codes[None], cells).take(codes)


def _shapes(texts: list[str]) -> tuple[list[str], Ints]:
    shapes = "\0".join(texts).translate(_ZEROED).split("\0")
    return distinct(shapes if len(shapes) == len(texts) else texts)


def _cut_up(texts: list[str]) -> tuple[list[str], list[str], Bools]:
    """Return the date and the rest of each start and then of each end, and which have an end."""
    shapes, shape = _shapes(texts)
    cuts = list(filter(None, map(_cuts, shapes)))
    if len(cuts) < len(shapes):
        row = next(row for row, text in enumerate(texts) if not _cuts(text))
        raise RowError(f"cannot read {quoted(texts[row])} as a date or time{SET_FORMAT}", row)
    has_end = np.array([len(cut) > 2 for cut in cuts])[shape]

    def pieces(*places: int) -> list[str]:
        found: list[str] = []
        for place in places[: 1 + has_end.any()]:
            found += map(getitem, texts, np.array([cut[place] for cut in cuts])[shape])
        return found

    return pieces(0, -2), pieces(1, -1), has_end


def _cuts(text: str) -> tuple[slice, ...] | None:
    """Return where a text's date and its rest lie, and the same for an end with its own date."""
    first = starts_with_date(text)
    if not first or len(text) > _LONGEST:
        return None
    second = _SECOND_DATE.search(text, first.end())
    if not second:
        return slice(*first.span(1)), slice(first.end(), None)
    start = slice(*first.span(1)), slice(first.end(), second.start())
    return *start, slice(*second.span(1)), slice(second.end(), None)


def _distinct_clocks(texts: list[str], codes: Ints, cells: Sequence[Cell]) -> Stamps:
    """Return stamps with one entry for each distinct text."""
    parsed, dash_is_offset = [], _dash_is_offset(texts)
    for code, text in enumerate(texts):
        clock = parse_clock(text, dash_is_offset=dash_is_offset)
        if clock is None:
            row = _first_row(codes, code)
            raise RowError(f"cannot read the time in {quoted(cells[row])}{SET_FORMAT}", row)
        parsed.append(clock)
    labels = {clock.zone for clock in parsed}
    offsets = offsets_of(labels)
    named = sorted(filter(None, map(zone_in, labels)))
    return Stamps(
        np.zeros(len(parsed), np.int64),
        np.array([clock.start_s or 0 for clock in parsed], np.int64),
        np.array([offsets[clock.zone] for clock in parsed], np.float64),
        np.array([_length_s(clock) for clock in parsed], np.int64),
        named[0] if named else "",
        any(clock.start_s is not None for clock in parsed),
    )


def _length_s(clock: Clock) -> int:
    if clock.start_s is None or clock.end_s is None:
        return 0
    return (clock.end_s - clock.start_s) % DAY_S


def _first_row(codes: Ints, code: int) -> int:
    return int((codes == code).any(axis=0).argmax())
