"""What operators declare about the real battery: outages and emergency blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.blocking import Blocked
from crosstide.model.calendar import SLOT_S


@dataclass(frozen=True, kw_only=True)
class Window:
    start_s: int
    # None: until it is withdrawn.
    end_s: int | None = None
    # Only of one that an operator declared.
    id: int | None = field(default=None, compare=False)

    def touches(self, slot_start_s: Ints) -> Bools:
        """Return whether each quarter-hour overlaps the window at all."""
        end_s = np.inf if self.end_s is None else self.end_s
        return (slot_start_s + SLOT_S > self.start_s) & (slot_start_s < end_s)

    def covers(self, at_s: Ints) -> Bools:
        """Return whether each instant lies within the window."""
        return (at_s >= self.start_s) & (at_s < (np.inf if self.end_s is None else self.end_s))


@dataclass(frozen=True, kw_only=True)
class Outage(Window):
    """The power that remains available: of the battery, or of `link`. Zero is a full outage."""

    link: str | None = None
    available_mw: float = 0.0


@dataclass(frozen=True, kw_only=True)
class EmergencyBlock(Window):
    """Capacity held back on top of the configured blocks."""

    blocked: Blocked


Event = Outage | EmergencyBlock
EventKind = Literal["outage", "block"]


def kind_of(event: Event) -> EventKind:
    return "outage" if isinstance(event, Outage) else "block"


def terms_of(event: Event) -> dict[str, Any]:
    """Return what an event takes away or holds back, as the store and the documents spell it."""
    if isinstance(event, Outage):
        return {"link": event.link, "available_mw": event.available_mw}
    return event.blocked.model_dump()


def available_mw(events: Sequence[Event], link: str | None, start_s: Ints, end_s: Ints) -> Floats:
    """Return the power that outages leave a link or the battery in each span, or infinity."""
    left_mw = np.full(start_s.size, np.inf)
    for event in events:
        if isinstance(event, Outage) and event.link == link:
            inside = (end_s > event.start_s) & (start_s < (event.end_s or np.inf))
            left_mw[inside] = np.minimum(left_mw[inside], event.available_mw)
    return left_mw
