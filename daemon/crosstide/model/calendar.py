"""Local days on a UTC grid. Instants are Unix seconds."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.model.arrays import Ints

SLOT_S = 900
HOUR_S = 3600
DAY_S = 86_400
ONE_DAY = timedelta(days=1)
# The start of 2001. A machine that has lost its time starts in 1970 or in 2000.
EARLIEST_CLOCK_S = 978_307_200


def instant_s(day: date, clock_time: time, zone: ZoneInfo) -> int:
    return int(datetime.combine(day, clock_time, zone).timestamp())


def midnight_s(day: date, zone: ZoneInfo) -> int:
    return instant_s(day, time(), zone)


def day_span_s(day: date, zone: ZoneInfo) -> tuple[int, int]:
    return midnight_s(day, zone), midnight_s(day + ONE_DAY, zone)


def day_of(at_s: float, zone: ZoneInfo) -> date:
    return datetime.fromtimestamp(at_s, zone).date()


def days_between(first: date, last: date) -> list[date]:
    """Return every day from `first` to `last`, both included."""
    return [first + timedelta(days=n) for n in range((last - first).days + 1)]


def day_edges_s(days: Sequence[date], zone: ZoneInfo) -> Ints:
    """Return the midnights that bound consecutive days: one more than there are days."""
    return np.array([midnight_s(day, zone) for day in (*days, days[-1] + ONE_DAY)], dtype=np.int64)


def wall_clock_s(at_s: Ints, zone: ZoneInfo) -> Ints:
    """Return what the local clock shows at each instant, in seconds since its 1970-01-01."""

    def offset_s(at: int) -> int:
        return int((datetime.fromtimestamp(at, zone).utcoffset() or timedelta()).total_seconds())

    utc_days, index = np.unique(at_s // DAY_S, return_inverse=True)
    at_open = np.array([offset_s(day * DAY_S) for day in utc_days.tolist()], dtype=np.int64)
    at_close = np.array([offset_s((day + 1) * DAY_S) for day in utc_days.tolist()], dtype=np.int64)
    offsets_s = at_open[index]
    changing = (at_open != at_close)[index]
    offsets_s[changing] = [offset_s(at) for at in at_s[changing].tolist()]
    return at_s + offsets_s


def iso_utc(at_s: float) -> str:
    return datetime.fromtimestamp(int(at_s), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_utc_s(text: str) -> int:
    """Return the Unix seconds of a time that `iso_utc` wrote."""
    return int(datetime.fromisoformat(text).timestamp())
