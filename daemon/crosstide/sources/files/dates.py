"""Calendar dates, however they are spelt."""

import re
from collections.abc import Sequence
from datetime import date
from itertools import pairwise

from crosstide.sources.files.grid import RowError, quoted

# How each month starts in English, German, Dutch and French.
_MONTHS = (
    "jan|jän",
    "feb|f[eé]v",
    "mar|mär|mrz|mrt|maa",
    "apr|avr",
    "may|mai|mei",
    "jun|juin",
    "jul|juil",
    "aug|ao[uû]",
    "sep",
    "o[ck]t",
    "nov",
    "d[eé]c|dez",
)
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-zéû]{{0,6}}"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_YEAR = r"(?:\d{4}|\d\d)(?!\d)"
DATE_PATTERN = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?"
    rf"|\d\d?(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?){_YEAR}"
    rf"|{_DAY}[-/. ]{{0,2}}{_MONTH}[-/., ]{{0,2}}{_YEAR}"
    rf"|{_MONTH}[-. ]{{1,2}}{_DAY}[-, ]{{1,2}}\d{{4}}"
    rf"|\d{{4}}[- ]{_MONTH}[- ]\d\d?"
    r"|\d{8}(?=[T ]\d\d))"
)

_EPOCH = date(1970, 1, 1).toordinal()
_YEARS = range(1971, 2200)
_NUMBER = re.compile(r"\d+")
_LETTERS = re.compile(r"[^\W\d]{3,}")


def parse_days(texts: Sequence[str], order: str | None) -> list[int]:
    """Days since 1970 for distinct matches of DATE_PATTERN. `order` is 'dmy' or 'mdy' if known."""
    is_open = order is None and any(map(_needs_order, texts))
    days = _in_likeliest_order(texts) if is_open else _in_order(texts, order or "dmy")
    _refuse_swapped(texts, days)
    return days


def _refuse_swapped(texts: Sequence[str], days: list[int]) -> None:
    """A spreadsheet with another date order swaps day and month wherever it can, and only there."""

    def steps(days: list[int]) -> int:
        return sum(abs(later - earlier) == 1 for earlier, later in pairwise(days))

    if steps(days) >= len(days) - 2:
        return
    dates = [date.fromordinal(day + _EPOCH) for day in days]
    swapped = [d.replace(month=d.day, day=d.month) if d.day <= 12 else d for d in dates]
    swapped_steps = steps([d.toordinal() for d in swapped])
    if swapped_steps > max(steps(days), 0.9 * (len(days) - 1)) and any(d.day > 12 for d in dates):
        index = next(at for at, day in enumerate(dates) if day != swapped[at])
        raise RowError(
            f"{quoted(texts[index])} and other dates seem to have day and month swapped, as "
            "happens when a spreadsheet opens a download: use the file as it was downloaded",
            index,
        )


def _needs_order(text: str) -> bool:
    return not text[:4].isdigit() and not _LETTERS.search(text)


def _in_likeliest_order(texts: Sequence[str]) -> list[int]:
    """The order that gives real dates; failing that, the one that gives consecutive days."""
    readings: dict[str, list[int]] = {}
    faults = []
    for order in ("dmy", "mdy", "ymd"):
        try:
            readings[order] = _in_order(texts, order)
        except RowError as fault:
            faults.append(fault)
    if not readings:
        raise max(faults, key=lambda fault: fault.index)
    runs = {order: _consecutive(days) for order, days in readings.items()}
    best = [order for order in readings if runs[order] == max(runs.values())]
    # With dots or dashes the day comes first by custom; only slashes are used both ways.
    if "dmy" in readings and all("." in text for text in texts) and "ymd" not in best:
        return readings["dmy"]
    if best[:2] == ["dmy", "mdy"]:
        for index, text in enumerate(texts):
            if "/" in text and readings["dmy"][index] != readings["mdy"][index]:
                raise RowError(
                    f"the date {quoted(text)} is ambiguous: set date_order = "
                    '"dmy" if the day comes first, or "mdy" if the month does',
                    index,
                )
    return readings[best[0]]


def _consecutive(days: list[int]) -> int:
    return sum(later - earlier == 1 for earlier, later in pairwise(sorted(set(days))))


def _in_order(texts: Sequence[str], order: str) -> list[int]:
    days = []
    for index, text in enumerate(texts):
        try:
            day = _date(text, order)
        except ValueError:
            raise RowError(f"{quoted(text)} is not a real date", index) from None
        if day.year not in _YEARS:
            raise RowError(f"{quoted(text)} is not between {_YEARS[0]} and {_YEARS[-1]}", index)
        days.append(day.toordinal() - _EPOCH)
    return days


def _date(text: str, order: str) -> date:
    fields = _NUMBER.findall(text)
    if len(fields) == 1:
        return date.fromisoformat(text)
    if len(fields) == 2:
        fields.insert(1, str(_month(text)))
        order = "dmy"
    named = dict(zip("ymd" if len(fields[0]) == 4 else order, fields, strict=True))
    if len(named["d"]) > 2 or len(named["y"]) == 1:
        raise ValueError(text)
    year = int(named["y"])
    if len(named["y"]) == 2:
        year += 2000 if year < 71 else 1900
    return date(year, int(named["m"]), int(named["d"]))


def _month(text: str) -> int:
    for number, pattern in enumerate(_MONTHS, 1):
        if re.search(rf"(?<![a-z])(?:{pattern})", text, re.IGNORECASE):
            return number
    raise ValueError(text)
