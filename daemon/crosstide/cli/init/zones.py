"""The bidding zones whose prices need no key, and the clock that each is planned on."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from entsoe import Area

from crosstide.sources.provider import zone_name
from crosstide.sources.providers import energy_charts
from crosstide.sources.publication import AUCTION_ZONE

KEYLESS_ZONES = tuple(sorted({*energy_charts.ZONES, "GB"}))
_TIMEZONES = {zone_name(name): area.tz for name, area in Area.__members__.items()}
_TIMEZONES["IT_NORTH"] = _TIMEZONES["IT_NORD"]


@dataclass(frozen=True)
class Zone:
    name: str

    @property
    def local_timezone(self) -> str:
        return str(_TIMEZONES[self.name])

    @property
    def timezone(self) -> str:
        """The time zone to plan in.

        West of the auction's clock, a local day's last hour has no price until that day.
        """
        return AUCTION_ZONE.key if self.hours_ahead < 0 else self.local_timezone

    @property
    def clock(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def note(self) -> str:
        """What a user in this zone should know, if anything."""
        if self.name == "DE_AT_LU":
            return "This zone was split into DE_LU and AT on 2018-10-01, and has no later prices."
        if self.hours_ahead < 0:
            return (
                "The auction trades Central European days, so every time here is an hour ahead of "
                f"{self.local_timezone}."
            )
        if self.hours_ahead > 0:
            return (
                "The auction trades Central European days. To bid in it, set the timezone to "
                f"{AUCTION_ZONE.key}."
            )
        return ""

    @property
    def hours_ahead(self) -> float:
        """How far the zone is ahead of the auction's clock. Europe changes its clocks together."""
        local = datetime(2025, 1, 1, tzinfo=ZoneInfo(self.local_timezone))
        return (local.replace(tzinfo=AUCTION_ZONE) - local).total_seconds() / 3600


def keyless_zone(text: str) -> Zone:
    if (name := zone_name(text)) in KEYLESS_ZONES:
        return Zone(name)
    parts = [each for each in KEYLESS_ZONES if len(name) > 1 and each.startswith(name)]
    raise ValueError(
        f"{text[:60]!r} is not a bidding zone that a keyless provider covers; "
        f"give one of {', '.join(parts or KEYLESS_ZONES)}"
    )
