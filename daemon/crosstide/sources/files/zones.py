"""Time zones as files name them."""

import re
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from crosstide.model.calendar import HOUR_S

# Publishers write the winter name all year round, and mean the clock with its summer time.
_REGIONS = {
    "Europe/Brussels": ("CET", "CEST", 1),
    "Europe/Berlin": ("MEZ", "MESZ", 1),
    "Europe/Helsinki": ("EET", "EEST", 2),
    "Europe/Lisbon": ("WET", "WEST", 0),
    "Europe/London": ("GMT", "BST", 0),
}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?)(?::?([0-5]\d))?")
_IANA = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[A-Za-z_]{2,30}")
_NAMED_OFFSET = re.compile(r"(?:UTC|GMT) ?[+-]\d\d?(?::?[0-5]\d)?")
ZONE_HEADER = re.compile(r"(?i)time[ _]?zone|zeitzone|tijdzone|\btz\b")
_STATEMENT = re.compile(rf"{ZONE_HEADER.pattern}|\btimes\b|(\bin |\()(utc|gmt|bst|[cewm]es?[tz])\b")
_PERIOD = re.compile(r"\d:\d\d (-|\u2013|to|bis) \d")


def offset_of(label: str) -> int | None:
    """Seconds ahead of UTC for a label such as 'Z', '+01:00' or 'GMT+2'."""
    if label.upper() in ("Z", "UTC", "GMT"):
        return 0
    match = _OFFSET.fullmatch(label.upper())
    if not match or int(match[2]) > 14:
        return None
    return (int(match[2]) * HOUR_S + int(match[3] or 0) * 60) * (-1 if match[1] == "-" else 1)


def is_zone_name(label: str) -> bool:
    names = {name for winter, summer, _ in _REGIONS.values() for name in (winter, summer)}
    return set(label.upper().split("/")) <= names or zone_in(label) == label


def seasonal_offsets(labels: set[str]) -> dict[str, int]:
    """Where rows tell CEST from CET, each of the two names is an exact offset."""
    offsets: dict[str, int] = {}
    for winter, summer, hours in _REGIONS.values():
        if summer in labels:
            offsets |= {winter: hours * HOUR_S, summer: (hours + 1) * HOUR_S}
    return offsets


def zone_in(text: str) -> str:
    """The zone that a header names: an IANA name, an offset such as 'GMT+1', or nothing."""
    if (match := _IANA.search(text)) and _exists(match[0]):
        return match[0]
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).upper()
    names = set(re.findall(r"[A-Z]+", spaced))
    for region, (winter, summer, _) in _REGIONS.items():
        # 'West' is more often a place than a zone, and GMT alone is UTC.
        if names & ({winter, summer} - {"GMT", "WEST"}):
            return region
    if (match := _NAMED_OFFSET.search(spaced)) and offset_of(match[0]):
        return match[0]
    if names & {"GMT", "Z"} or any("UTC" in (name[:3], name[-3:]) for name in names):
        return "UTC"
    return "Europe/London" if re.search(r"LONDON|(?<![A-Z])UK.(LOCAL|TIME)", spaced) else ""


def zone_in_titles(titles: list[str]) -> str:
    """A zone stated for the rows or for their period. A lone time is that of the export."""
    for title in titles:
        times = len(re.findall(r"(?<![+\d:-])\d\d?:\d\d", title))
        is_statement = times == 2 and _PERIOD.search(title) if times else _STATEMENT.search(title)
        if is_statement and zone_in(title):
            return zone_in(title)
    return ""


def _exists(name: str) -> bool:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return False
    return True
