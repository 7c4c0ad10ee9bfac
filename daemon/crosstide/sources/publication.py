"""When each provider usually publishes what it has for tomorrow."""

from dataclasses import dataclass
from datetime import date, time
from zoneinfo import ZoneInfo

from crosstide.model.calendar import ONE_DAY, day_of, day_span_s, days_between, instant_s
from crosstide.sources.provider import Item, Query, zone_name

# Europe's day-ahead auctions, Great Britain's included, trade the days of this clock.
AUCTION_ZONE = ZoneInfo("Europe/Brussels")


def auction_days(start_s: int, end_s: int) -> list[date]:
    """Return the auction days that a span touches."""
    return days_between(day_of(start_s, AUCTION_ZONE), day_of(end_s - 1, AUCTION_ZONE))


def auction_day_s(at_s: float, days_later: int = 0) -> tuple[int, int]:
    """Return the span of the auction day that holds this instant, or of a later one."""
    return day_span_s(day_of(at_s, AUCTION_ZONE) + days_later * ONE_DAY, AUCTION_ZONE)


@dataclass(frozen=True)
class UsualHours:
    """When a series usually appears, in Brussels time on its eve, and how often to ask then."""

    opens: time
    closes: time
    # With a review each minute, four minutes leave nothing unseen for five.
    every_s: float = 240.0

    def span_s(self, delivery_s: float) -> tuple[int, int]:
        """Return the hours in which the value for this instant is expected."""
        day = day_of(delivery_s, AUCTION_ZONE) - ONE_DAY
        return instant_s(day, self.opens, AUCTION_ZONE), instant_s(day, self.closes, AUCTION_ZONE)


# The coupled auction's results come at about 12:55, and later when its gate slips.
_COUPLED_AUCTION = UsualHours(time(12, 40), time(14, 30))
_N2EX_AUCTION = UsualHours(time(10, 50), time(12))
_USUAL_HOURS: dict[tuple[str, Item], UsualHours] = {
    ("entsoe", "price"): _COUPLED_AUCTION,
    # These share the day's requests with its prices.
    ("entsoe", "schedule"): UsualHours(time(14, 10), time(15, 40), 600.0),
    ("entsoe", "capacity"): UsualHours(time(10), time(13), 900.0),
    ("entsoe", "load"): UsualHours(time(9), time(11), 900.0),
    ("entsoe", "wind"): UsualHours(time(17), time(18, 30), 900.0),
    ("entsoe", "solar"): UsualHours(time(17), time(18, 30), 1800.0),
    ("entsoe", "rent"): UsualHours(time(10, 10), time(11, 10), 1800.0),
    # The links to Britain take bids until some time from 09:00 to 10:00, and clear in minutes.
    ("jao", "rent"): UsualHours(time(9, 15), time(10, 20)),
    # FCR's gate closes at 08:00, and its results are reported from 08:14 to about 08:30.
    ("regelleistung", "reserve_price"): UsualHours(time(8, 10), time(9)),
    ("energy_charts", "price"): UsualHours(time(12, 45), time(15, 30)),
    ("neso", "price"): UsualHours(time(12, 15), time(17, 30)),
    ("elia", "schedule"): UsualHours(time(13, 30), time(16)),
    ("elia", "wind"): UsualHours(time(10, 50), time(12), 600.0),
    ("elia", "solar"): UsualHours(time(10, 50), time(12), 600.0),
    ("nordpool", "price"): _COUPLED_AUCTION,
}


def usual_hours(source: str, query: Query) -> UsualHours | None:
    """Return when a series usually appears; None for one that appears only after the fact."""
    if source == "nordpool" and zone_name(query.zone) == "GB":
        return _N2EX_AUCTION
    return _USUAL_HOURS.get((source, query.item))
