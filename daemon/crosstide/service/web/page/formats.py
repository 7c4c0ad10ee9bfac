"""Numbers, days and local times as the page writes them."""

import math
import re
from collections.abc import Callable
from datetime import date, datetime
from zoneinfo import ZoneInfo

from crosstide.model.calendar import DAY_S, day_span_s, parse_utc_s

UNKNOWN = "\N{EN DASH}"
_UTC_TIME = re.compile(r"\b20\d\d-\d\d-\d\dT\d\d:\d\d:\d\dZ")


def number(value: float | None, decimals: int = 0) -> str:
    if value is None:
        return UNKNOWN
    return f"{value:z,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def euros(value: float | None) -> str:
    """Return an amount as text, with cents only if it is under 100."""
    return number(value, 2 if value and abs(value) < 100 else 0)


def percent(share: float | None) -> str:
    return UNKNOWN if share is None else f"{number(100 * share)}%"


def decimals_for(size: float) -> int:
    """Return how many decimals show three figures of a number this large."""
    return min(max(2 - math.floor(math.log10(size)), 1), 6) if size > 0 else 1


def sized(size: float) -> Callable[[float | None], str]:
    """Return a function that writes numbers with the decimals that suit this size."""
    return lambda value: number(value, decimals_for(size))


def day_name(day: date | str) -> str:
    day = date.fromisoformat(str(day))
    return f"{day:%a} {day.day} {day:%b}"


class LocalClock:
    """Writes instants, given in Unix seconds or ISO 8601, as the local clock shows them."""

    def __init__(self, zone: ZoneInfo, today: date) -> None:
        self.zone, self._today = zone, today

    def time(self, at: float | str) -> str:
        """Return the hour and minute, with the zone's name on a day when the clocks change."""
        local = self.local(at)
        start_s, end_s = day_span_s(local.date(), self.zone)
        return f"{local:%H:%M}" if end_s - start_s == DAY_S else f"{local:%H:%M %Z}"

    def exact(self, at: float | str) -> str:
        """Return the time of day, with seconds if there are any, as in a step that was cut."""
        text, second = self.time(at), self.local(at).second
        return f"{text[:5]}:{second:02d}{text[5:]}" if second else text

    def moment(self, at: float | str) -> str:
        """Return the time of day, with the date too unless it is today."""
        day = self.local(at).date()
        if day == self._today:
            return self.time(at)
        year = "" if day.year == self._today.year else f" {day.year}"
        return f"{day_name(day)}{year} {self.time(at)}"

    def within(self, text: str) -> str:
        """Return the text with each of its UTC times written as a local one."""
        return _UTC_TIME.sub(self._replacement, text)

    def local(self, at: float | str) -> datetime:
        return datetime.fromtimestamp(parse_utc_s(at) if isinstance(at, str) else at, self.zone)

    def _replacement(self, match: re.Match[str]) -> str:
        """Return a UTC time that was found in a message as local time, if it really is one."""
        try:
            return self.moment(match[0])
        except ValueError:  # a source's message may hold something that only looks like a time
            return match[0]
