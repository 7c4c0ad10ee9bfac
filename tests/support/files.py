"""Synthetic steps to write to files, and ways to look at the series read back."""

from datetime import date, datetime, timedelta
from itertools import groupby, pairwise
from zoneinfo import ZoneInfo

from crosstide.config.series import FileSpec
from crosstide.model.calendar import SLOT_S, iso_utc, midnight_s, parse_utc_s
from crosstide.sources.files.reader import FileReader


def at(series, when):
    """The value at an ISO time; NaN outside the series."""
    start_s = parse_utc_s(when)
    return series.window(start_s, start_s + SLOT_S).values[0]


def spans(series):
    """The start, end and step in minutes of each run of known values."""
    found, start_s = [], series.start_s
    for minutes, slots in groupby(series.step_minutes.tolist()):
        end_s = start_s + len(list(slots)) * SLOT_S
        if minutes:
            found.append((iso_utc(start_s), iso_utc(end_s), minutes))
        start_s = end_s
    return found


def read(
    path, *, default_timezone="Europe/Brussels", zones=None, item=None, currency="", **settings
):
    return FileReader(default_timezone).read(
        FileSpec(file=path, **settings), zones=zones, item=item, currency=currency
    )


def read_prices(path, currency="EUR", **settings):
    return read(path, item="price", currency=currency, **settings)


def elapsed(time, minutes):
    """How many steps of its day lie before a local time."""
    midnight = time.replace(hour=0, minute=0, fold=0)
    return int(time.timestamp() - midnight.timestamp()) // 60 // minutes


def by_day(rows):
    return {day: list(group) for day, group in groupby(rows, lambda row: row[0].date())}


def step_values(series):
    """One value for each known step of an hour or less."""
    starts = series.times_s % (series.step_minutes.clip(15) * 60) == 0
    return series.values[series.known & starts].tolist()


def steps(first_day, days, minutes=60, zone="Europe/Brussels"):
    """Synthetic steps over whole local days: the local start and end, and a value of its own."""
    local, first = ZoneInfo(zone), date.fromisoformat(first_day)
    start_s, end_s = midnight_s(first, local), midnight_s(first + timedelta(days), local)
    edges = [datetime.fromtimestamp(s, local) for s in range(start_s, end_s + 1, minutes * 60)]
    return [(*pair, round(n * 37.13 - 80.5, 2)) for n, pair in enumerate(pairwise(edges))]


def is_read_as(series, expected):
    """Whether the series holds exactly these steps."""
    (start, second, _), end = expected[0], expected[-1][1]
    minutes = (second.timestamp() - start.timestamp()) // 60
    whole = [(iso_utc(start.timestamp()), iso_utc(end.timestamp()), minutes)]
    return spans(series) == whole and step_values(series) == [value for *_, value in expected]
