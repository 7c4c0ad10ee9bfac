"""Calendar dates, however they are spelt."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime
from itertools import pairwise

from crosstide.model.calendar import DAY_S
from crosstide.sources.files.grid import Cell, Grid, RowError, as_text, quoted, words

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

_SET_ORDER = 'set date_order = "dmy" if the day comes first, or "mdy" if the month does'
_EPOCH = date(1970, 1, 1).toordinal()
_YEARS = range(1971, 2200)
_NUMBER = re.compile(r"\d+")
_LETTERS = re.compile(r"[^\W\d]{3,}")


_TIME_HEADER = re.compile(r"date|time|datum|zeit|tijd|unix|epoch|\b(mtu|start|day|ts|utc|from)\b")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(\d\d)?(\d\d)?(\d\d)?")
_SERIAL_OF_1970 = 25_569
_SERIAL_DAYS = (32_874, 73_051)  # 1990 to 2100
_UNIX_SECONDS = (6e8, 4.2e9)
_PARTS = (("year", "jahr", "jaar"), ("month", "monat", "maand"), ("day", "tag", "dag"))


def parse_days(texts: Sequence[str], order: str | None) -> list[int]:
    """Days since 1970 for distinct matches of DATE_PATTERN. `order` is 'dmy' or 'mdy' if known."""
    if order is None:
        order = _likeliest_order(texts) if any(map(_needs_order, texts)) else "dmy"
    days = []
    for index, text in enumerate(texts):
        day = _day(text, order)
        if day is None:
            advice = f"; correct it, or {_SET_ORDER}" if _needs_order(text) else ""
            problem = f"is not a real date from {_YEARS[0]} to {_YEARS[-1]}"
            raise RowError(f"{quoted(text)} {problem}{advice}", index)
        days.append(day)
    _refuse_swapped(texts, days)
    return days


def _refuse_swapped(texts: Sequence[str], days: list[int]) -> None:
    """A spreadsheet with another date order swaps day and month wherever it can, and only there."""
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
    """The order that gives the most consecutive days, and then the most real dates."""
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
    """How many days are next to the one listed before them."""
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


def with_dates_as_text(grid: Grid, head_rows: int) -> Grid:
    """Spell out serial days, Unix times, 20240131, and separate year, month and day columns."""
    for index in range(min(head_rows, grid.height - 1)):
        names = [words(as_text(cell)[:100]) for cell in grid.row(index)]
        columns = _joined(grid, names, index) or [
            _spelt(column, index) if _TIME_HEADER.search(name) else column
            for name, column in zip(names, grid.columns, strict=True)
        ]
        if any(new is not old for new, old in zip(columns, grid.columns, strict=True)):
            return Grid(grid.name, columns, grid.separator)
    return grid


def _joined(grid: Grid, names: list[str], header_row: int) -> list[list[Cell]] | None:
    found = [at for part in _PARTS for at, name in enumerate(names) if name in part]
    if len(found) != len(_PARTS):
        return None
    parts = zip(*(grid.columns[at][header_row + 1 :] for at in found), strict=True)
    dates = ["-".join(map(as_text, part)).strip("-") for part in parts]
    blanks: list[Cell] = [""] * grid.height
    columns = [blanks if at in found else old for at, old in enumerate(grid.columns)]
    columns[found[0]] = [*[""] * header_row, "date", *dates]
    return columns


def _spelt(column: list[Cell], header_row: int) -> list[Cell]:
    below = column[header_row + 1 :]
    if not any(_as_date(cell) != cell for cell in below[:3]):
        return column
    return column[: header_row + 1] + list(map(_as_date, below))


def _as_date(cell: Cell) -> Cell:
    text = as_text(cell)
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return cell
    if _SERIAL_DAYS[0] <= number < _SERIAL_DAYS[1]:
        return _iso(round((number - _SERIAL_OF_1970) * DAY_S / 60) * 60)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] <= number / per_second < _UNIX_SECONDS[1]:
            return _iso(round(number / per_second)) + "Z"
    return cell


def _iso(at_s: int) -> str:
    return datetime.fromtimestamp(at_s, UTC).isoformat()[:19]
