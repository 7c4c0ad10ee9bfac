"""Calendar dates, however they are spelt."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from itertools import pairwise

from crosstide.model.calendar import DAY_S, iso_utc
from crosstide.sources.files.grid import Cell, RowError, as_text, quoted
from crosstide.sources.files.zones import zone_in

# How each month starts in the languages of Western Europe.
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|f[eé]v",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mei|mag|maj",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ao[uû]|ago",
    "se[pt]",
    "o[cktu]t",
    "nov",
    "d[eéi]c|de[sz]",
)
_ENGLISH = "January February March April May June July August September October November December"
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-zéû]{{0,6}}"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
# In '31.01. 14:00' the 14 is an hour, and the date has no year.
_YEAR = r"(?:\d{4}|(?<! )\d\d|\d\d(?!:))(?!\d)"
DATE_PATTERN = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?"
    rf"|\d\d?(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?){_YEAR}"
    rf"|{_DAY}[-/. ]{{0,2}}{_MONTH}[-/., ]{{0,2}}{_YEAR}"
    rf"|{_MONTH}[-. ]{{1,2}}{_DAY}[-, ]{{1,2}}\d{{4}}"
    rf"|\d{{4}}[- ]{_MONTH}[- ]\d\d?"
    r"|\d{8}(?=[T ]\d\d))"
)

_SET_ORDER = 'set date_order = "dmy" if the day comes first, or "mdy" if the month does'
_EPOCH = date(1970, 1, 1).toordinal()
_YEARS = range(1971, 2200)
_NUMBER = re.compile(r"\d+")
_LETTERS = re.compile(r"[^\W\d]{3,}")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(\d\d)?(\d\d)?(\d\d)?")
_SERIAL_OF_1970 = 25_569
_SERIAL_DAYS = (32_874, 73_051)  # 1990 to 2100
_UNIX_SECONDS = (6e8, 4.2e9)
_DATE = re.compile(DATE_PATTERN, re.I | re.ASCII)
_DATE_IN_TEXT = re.compile(rf"(?<!\d)({DATE_PATTERN})", re.I | re.ASCII)
_LATER_THAN_MIDNIGHT = re.compile(r"\D{1,5}(?!0?0:00)\d\d?:\d\d")
_DATE_IN_NAME = re.compile(r"(?<!\d)(20\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-3]\d)(?!\d)", re.ASCII)
_YEARLESS = re.compile(r"(?:([^\W\d]{2,3})[^\W\d]*[.,]? ?)?(\d\d?)[./](\d\d?)\.?")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def parse_days(texts: Sequence[str], order: str | None) -> list[int]:
    """Return days since 1970 for distinct matches of DATE_PATTERN, in `order` if known."""
    if order is None:
        order = _likeliest_order(texts) if any(map(_needs_order, texts)) else "dmy"
    days = []
    for index, text in enumerate(texts):
        day = _day(text, order)
        if day is None:
            fitting = [o for o in ("dmy", "mdy") if all(_day(t, o) is not None for t in texts)]
            advice = f'; every date is real with date_order = "{fitting[0]}"' if fitting else ""
            problem = f"is not a real date from {_YEARS[0]} to {_YEARS[-1]}"
            raise RowError(f"{quoted(text)} {problem}{advice}", index)
        days.append(day)
    _refuse_swapped(texts, days)
    return days


def _refuse_swapped(texts: Sequence[str], days: list[int]) -> None:
    """Refuse dates in which a spreadsheet has swapped day and month wherever it could."""
    if _steps(days) >= len(days) - 2:
        return
    dates = [date.fromordinal(day + _EPOCH) for day in days]
    swapped = [d.replace(month=d.day, day=d.month) if d.day <= 12 else d for d in dates]
    swapped_steps = _steps([d.toordinal() for d in swapped])
    if swapped_steps > max(_steps(days), 0.9 * (len(days) - 1)) and any(d.day > 12 for d in dates):
        index = next(at for at, day in enumerate(dates) if day != swapped[at])
        raise RowError(
            f"{quoted(texts[index])} and other dates seem to have day and month swapped, as "
            "happens when a spreadsheet opens a download: use the file as it was downloaded",
            index,
        )


def _needs_order(text: str) -> bool:
    return not text[:4].isdigit() and not _LETTERS.search(text)


def _likeliest_order(texts: Sequence[str]) -> str:
    """Return the order of day and month that gives most consecutive days, then most dates."""
    readings = {order: [_day(text, order) for text in texts] for order in ("dmy", "mdy", "ymd")}
    # With dots the month never comes first, and with dashes seldom; slashes go both ways.
    if all("." in text for text in texts) and None not in readings["dmy"]:
        del readings["mdy"]
    scores = {order: _score(days) for order, days in readings.items()}
    best = [order for order in scores if scores[order] == max(scores.values())]
    if best[:2] == ["dmy", "mdy"] and None not in readings["dmy"]:
        for index, text in enumerate(texts):
            if "/" in text and readings["dmy"][index] != readings["mdy"][index]:
                raise RowError(f"the date {quoted(text)} is ambiguous: {_SET_ORDER}", index)
    return best[0]


def _score(days: list[int | None]) -> tuple[int, int]:
    real = sorted({day for day in days if day is not None})
    return _steps(real), -days.count(None)


def _steps(days: Sequence[int]) -> int:
    """Return how many days are next to the one listed before them."""
    return sum(abs(later - earlier) == 1 for earlier, later in pairwise(days))


def _day(text: str, order: str) -> int | None:
    try:
        day = _date(text, order)
    except ValueError:
        return None
    return day.toordinal() - _EPOCH if day.year in _YEARS else None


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


def number_as_date(cell: Cell, *, is_named: bool) -> str | None:
    """Return 20240131, a Unix time or a serial day as the text of a date; else None.

    Unless its column `is_named` as one of times, only what no price or load looks like counts.
    """
    try:
        number = float(as_text(cell).replace(",", "."))
    except ValueError:
        return None
    if compact := _COMPACT.fullmatch(as_text(number)):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    if is_named and _SERIAL_DAYS[0] <= number < _SERIAL_DAYS[1]:
        return iso_utc(round((number - _SERIAL_OF_1970) * DAY_S / 60) * 60).removesuffix("Z")
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] <= number / per_second < _UNIX_SECONDS[1]:
            at_s = round(number / per_second)
            return iso_utc(at_s) if is_named or at_s % 300 == 0 else None
    return None


def parts_as_date(year: Cell, month: Cell, day: Cell) -> str | None:
    text = "-".join(map(as_text, (year, month, day)))
    return text if _DATE.fullmatch(text) else None


def formatted_date(text: str, time_format: str) -> str | None:
    """Return the text in ISO form if it fits a strptime format. A last * matches anything."""
    pattern, is_open = time_format.removesuffix("*"), time_format.endswith("*")
    if pattern.endswith(" %H%M"):
        # A spreadsheet keeps 0030 as 30.
        text = re.sub(r"(?<= )\d{1,3}$", lambda digits: digits[0].zfill(4), text)
    for hour in ("%H", "24") if "%H" in pattern and "24" in text else ("%H",):
        if moment := _strptime(text, pattern.replace("%H", hour), is_open):
            if not re.search("%[HI]", pattern):
                return moment.date().isoformat()
            # A zone that the format spells out, as in '%H%MZ', is still the zone.
            zone = zone_in(re.sub("%.", " ", pattern)) if moment.tzinfo is None else ""
            spelt = moment.replace(microsecond=0).isoformat(" ")
            return f"{spelt.replace(' 00', ' 24') if hour == '24' else spelt} {zone}".strip()
    return None


def with_english_month(text: str, names: Sequence[str], is_short: bool) -> str:
    """Return the text with its month in English. `names` are the file's twelve months."""
    for name, english in zip(names, _ENGLISH.split(), strict=True):
        pattern = rf"(?i)(?<![^\W\d]){re.escape(name)}(?![^\W\d])"
        spelt, count = re.subn(pattern, english[:3] if is_short else english, text)
        if count:
            return spelt
    return text


def _strptime(text: str, pattern: str, is_open: bool) -> datetime | None:
    try:
        return datetime.strptime(text, pattern)  # noqa: DTZ007  (the zone is chosen later)
    except ValueError as error:
        _, remains, rest = str(error).partition("unconverted data remains: ")
        return _strptime(text.removesuffix(rest), pattern, False) if remains and is_open else None


def dates_in(text: str) -> list[str]:
    """Return the dates in a title, except those with a time, which tell when it was written."""
    found = _DATE_IN_TEXT.finditer(text)
    return [date[1] for date in found if not _LATER_THAN_MIDNIGHT.match(text, date.end())]


def dates_in_name(name: str) -> set[str]:
    compact = {"-".join(parts) for parts in _DATE_IN_NAME.findall(name)}
    return compact or set(dates_in(name.replace("_", " ")))


def with_year(text: str, title_date: str) -> str | None:
    """Return 'Thu 13/02' in full, if only one reading lies within a month of the title's date."""
    match, near = _YEARLESS.fullmatch(text), _day(title_date, "dmy")
    if not match or near is None:
        return None
    year, (weekday, one, other) = date.fromordinal(near + _EPOCH).year, match.groups("")
    days = {
        _day(f"{one}.{other}.{year + n}", order) for n in (-1, 0, 1) for order in ("dmy", "mdy")
    }
    found = [date.fromordinal(day + _EPOCH) for day in days if day and abs(day - near) <= 31]
    if weekday.lower() in _WEEKDAYS:
        found = [day for day in found if _WEEKDAYS[day.weekday()] == weekday.lower()]
    return found[0].isoformat() if len(found) == 1 else None
