"""Times of day: '2u45', '1:00 PM', '00 - 01', 'T02:00:00+01:00', '02:00 (CEST)'."""

import re
from typing import NamedTuple

from crosstide.model.calendar import DAY_S, HOUR_S
from crosstide.sources.files.zones import is_zone_name, offset_of


def _time(name: str) -> str:
    # Some publishers mark the repeated hour 2A and 2B. Their order says the same.
    return (
        rf"(?P<{name}_h>\d\d?)(?:[ab](?![.a-z]))?"
        rf"(?:[:.uh]?(?P<{name}_m>\d\d)(?:[:.]?(?P<{name}_s>\d\d(?:\.\d+)?))?|[uh])?"
        rf"(?: ?(?:(?P<{name}_half>[ap])\.?m\.?|uhr|uur))?"
    )


def _zone(name: str, signs: str) -> str:
    offset = rf"(?:(?:utc|gmt) ?[+-]|[{signs}])\d\d?(?::?\d\d)?"
    return rf"(?: ?[(\[]?(?P<{name}>{offset}|[a-z][a-z_/]*)[)\]]?)?(?:\[[a-z_/]+\])?"


_LEAD = r"(?:[t_:]|,? ?(?:- )?)"
_RANGE = rf"(?: ?(?:[-\u2013\u2014]|to|bis|tot) ?{_time('end')}{_zone('end_zone', '+')})?"
_LABEL = re.compile(rf"{_LEAD}(?:{_time('start')})?{_zone('zone', '+')}{_RANGE}", re.I | re.ASCII)
_WEST_LABEL = re.compile(rf"{_LEAD}{_time('start')}{_zone('zone', '+-')}", re.I | re.ASCII)
_LONGEST = 80


class Clock(NamedTuple):
    """Seconds after midnight. `zone` is as written, or empty."""

    start_s: int | None
    end_s: int | None = None
    zone: str = ""


def parse_clock(text: str, *, dash_is_offset: bool = False) -> Clock | None:
    """None if the text is no time of day. A dash starts either a range's end or an offset."""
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


def dash_is_offset(texts: list[str]) -> bool:
    """In '00:00-05:00' the part after the dash barely varies if it is an offset."""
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
