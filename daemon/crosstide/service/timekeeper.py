"""The wall clock may jump. This says when it cannot be believed, and what a step back means."""

import time

from crosstide.clock import Clock
from crosstide.errors import CrosstideError
from crosstide.model.calendar import DAY_S, iso_utc
from crosstide.store.live import LiveStore

# A machine that has lost its time starts in 1970 or 2000.
EARLIEST_S = 978_307_200
MOST_STEP_BACK_S = DAY_S
# Beyond these, a leap ahead is believed only once there are prices for the new day. A machine may
# have been paused for days, and a daemon stopped for weeks.
MOST_PAUSE_S, MOST_DOWNTIME_S = 7 * DAY_S, 90 * DAY_S


class ClockError(CrosstideError):
    """The wall clock is plainly wrong."""


class Timekeeper:
    def __init__(self, store: LiveStore, clock: Clock) -> None:
        self._store, self._clock = store, clock
        # The last reading that was believed; and the monotonic clock then, if it was in this run.
        self.believed_s = store.health.last_clock_s()
        self._steady_s: float | None = None

    def leap_s(self, now_s: float) -> float:
        """How far the clock has run ahead of the time that is known to have passed."""
        return now_s - (self.reckoned_s() or self._store.documents.last_created_s() or now_s)

    def reckoned_s(self) -> float | None:
        """The time by the last reading that was believed, and the monotonic clock since."""
        if self.believed_s is None or self._steady_s is None:
            return self.believed_s
        return self.believed_s + time.monotonic() - self._steady_s

    def why_ahead(self, now_s: float) -> str:
        leap_s = self.leap_s(now_s)
        if leap_s <= (MOST_DOWNTIME_S if self._steady_s is None else MOST_PAUSE_S):
            return ""
        return _complaint(
            now_s,
            f"{leap_s / DAY_S:,.0f} days later than expected, on a day that has no prices",
            ", or confirm the date with `crosstide plan --publish`",
        )

    def why_wrong(self, now_s: float) -> str:
        """Empty if the clock can be believed."""
        leap_s = self.leap_s(now_s)
        if self._steady_s is not None and leap_s < -MOST_PAUSE_S:
            return _complaint(now_s, f"{-leap_s / DAY_S:,.0f} days earlier than expected")
        return why_behind(self._store, now_s) or self.why_ahead(now_s)

    def believe(self, now_s: float) -> None:
        self.believed_s, self._steady_s = now_s, time.monotonic()


def why_behind(store: LiveStore, now_s: float) -> str:
    """A final plan had its day's prices, which proves that the clock had come that far."""
    if now_s < EARLIEST_S:
        return _complaint(now_s, "which is long past")
    made_s = store.documents.last_created_s("final")
    if made_s and now_s < made_s - MOST_STEP_BACK_S:
        return _complaint(now_s, f"though a final plan was made at {iso_utc(made_s)}")
    return ""


def _complaint(now_s: float, doubt: str, other_way: str = "") -> str:
    return (
        f"the system clock reads {iso_utc(now_s)}, {doubt}. Nothing is planned meanwhile; "
        f"set the clock{other_way}"
    )
