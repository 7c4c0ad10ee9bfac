"""Capacity blocked for emergency services, and the windows in which it applies."""

import re
from datetime import date
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.calendar import DAY_S
from crosstide.model.settings import LISTED, NonNegative, Settings

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[str, ...] = get_args(Weekday)
_FULL_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_EPOCH = date(1970, 1, 1)


def _weekday(value: Any) -> Any:
    # Numbers are refused: conventions differ on whether the week starts at 0 or 1, and on what day.
    name = value.lower() if isinstance(value, str) else value
    return name[:3] if name in _FULL_NAMES else name


def _hour_window(value: Any) -> Any:
    """Parse an hour of the day, or "HH:MM-HH:MM", into minutes from local midnight."""
    if isinstance(value, tuple):
        return value
    if type(value) is int and 0 <= value < 24:
        return value * 60, value * 60 + 60
    clock = r"([01]?\d|2[0-3]):(00|15|30|45)"
    match = re.fullmatch(rf"{clock} ?- ?(?:{clock}|24:00)", str(value))
    if match:
        start = int(match[1]) * 60 + int(match[2])
        end = int(match[3]) * 60 + int(match[4]) if match[3] else 1440
        if start != end:
            return start, end
    raise ValueError('give an hour from 0 to 23, or quarter-hours such as "17:00-20:30"')


def _date_window(value: Any) -> Any:
    """Parse a date, or "FIRST..LAST" with both included."""
    if isinstance(value, tuple):
        return value
    # Stricter than fromisoformat, which would take a week for its Monday.
    match = re.fullmatch(r"(\d{4}-\d\d-\d\d)(?: ?\.\. ?(\d{4}-\d\d-\d\d))?", str(value))
    if not match:
        raise ValueError('give a date such as 2027-01-15, or "2027-01-15..2027-01-20"')
    window = date.fromisoformat(match[1]), date.fromisoformat(match[2] or match[1])
    if window[0] > window[1]:
        raise ValueError("the range ends before it starts")
    return window


Month = Annotated[int, Field(strict=True, ge=1, le=12)]
NamedDay = Annotated[Weekday, BeforeValidator(_weekday)]
HourWindow = Annotated[tuple[int, int], BeforeValidator(_hour_window)]
DateWindow = Annotated[tuple[date, date], BeforeValidator(_date_window)]
_SOME = Field(min_length=1)


class Blocked(Settings):
    """Energy and power held back from trading."""

    floor_mwh: NonNegative = 0.0
    headroom_mwh: NonNegative = 0.0
    charge_mw: NonNegative = 0.0
    discharge_mw: NonNegative = 0.0

    @property
    def amounts(self) -> Floats:
        return np.array([self.floor_mwh, self.headroom_mwh, self.charge_mw, self.discharge_mw])


class Windowed(Settings):
    """Something that applies where all its given windows agree, on the local clock."""

    months: Annotated[tuple[Month, ...], _SOME, LISTED] | None = None
    weekdays: Annotated[tuple[NamedDay, ...], _SOME, LISTED] | None = None
    hours: Annotated[tuple[HourWindow, ...], _SOME, LISTED] | None = None
    dates: Annotated[tuple[DateWindow, ...], _SOME, LISTED] | None = None

    @property
    def is_always(self) -> bool:
        return not (self.months or self.weekdays or self.hours or self.dates)

    def applies(self, clock_s: Ints) -> Bools:
        """Return whether each reading of the local clock lies in all of the windows."""
        day, minute = clock_s // DAY_S, clock_s % DAY_S // 60
        active = np.ones(clock_s.size, dtype=bool)
        if self.months:
            month = day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12 + 1
            active &= np.isin(month, self.months)
        if self.weekdays:
            wanted = [WEEKDAYS.index(name) for name in self.weekdays]
            active &= np.isin((day + _EPOCH.weekday()) % 7, wanted)
        if self.hours:
            # Modulo a day, so that a window may run past midnight.
            inside = [(minute - a) % 1440 < ((b - a) % 1440 or 1440) for a, b in self.hours]
            active &= np.any(inside, axis=0)
        if self.dates:
            spans = [((a - _EPOCH).days, (b - _EPOCH).days) for a, b in self.dates]
            active &= np.any([(a <= day) & (day <= b) for a, b in spans], axis=0)
        return active


class Block(Windowed, Blocked):
    """Capacity that the configuration blocks, always or within its windows."""

    name: str = ""

    @model_validator(mode="after")
    def _names_an_amount(self) -> Self:
        if not self.model_fields_set & set(Blocked.model_fields):
            raise ValueError("give floor_mwh, headroom_mwh, charge_mw or discharge_mw")
        return self
