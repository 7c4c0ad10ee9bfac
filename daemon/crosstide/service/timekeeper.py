"""Watching the wall clock: when it cannot be believed, what to do after a jump, and downtime."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime

import structlog

from crosstide.clock import Clock
from crosstide.errors import CrosstideError
from crosstide.model.calendar import DAY_S, EARLIEST_CLOCK_S, HOUR_S, SLOT_S, iso_utc
from crosstide.store.live import LiveStore

MOST_STEP_BACK_S = DAY_S
# Beyond these, a leap ahead is believed only once there are prices for the new day. A machine may
# have been paused for days, and a daemon stopped for weeks.
MOST_PAUSE_S, MOST_DOWNTIME_S = 7 * DAY_S, 90 * DAY_S
_LEAST_LEAP_S = 2
# A running daemon reads the clock every second, so after this long it must have been paused.
_LEAST_PAUSE_S = 60

log = structlog.get_logger()


class ClockError(CrosstideError):
    """The wall clock is plainly wrong."""


@dataclass(frozen=True)
class _Leap:
    """A jump of the clock ahead, which was taken for time passing and may yet be undone."""

    from_s: float
    to_s: float
    steady_s: float
    # The charge before it, and the last report by then.
    soc_mwh: float | None
    report: tuple[int, float] | None


class Timekeeper:
    """Decides whether the wall clock can be believed, and keeps the store right when it jumps."""

    def __init__(
        self,
        store: LiveStore,
        clock: Clock,
        charge_mwh: Callable[[float], float | None],
        valid_until_s: Callable[[float], int | None],
    ) -> None:
        """Keep the parts. Two functions give an instant's charge, and when its setpoint ends."""
        self._store, self._clock = store, clock
        self._charge_mwh, self._valid_until_s = charge_mwh, valid_until_s
        # Whether the clock is read all the time, so that any change between readings is a jump.
        self.is_watched = False
        # The last reading that was believed; and the monotonic clock then, if it was in this run.
        self._believed_s = store.health.noted("clock")
        self._steady_s: float | None = None
        self._leap: _Leap | None = None

    def now_s(self) -> float:
        """Return the wall clock's time, or an estimate of the true time while that is wrong."""
        now_s = self._clock()
        return (self._reckoned_s() or now_s) if self.why_wrong(now_s) else now_s

    def read(self) -> bool:
        """Read the clock, act on any jump, store any downtime, and return whether it went back.

        A reading that cannot be believed changes nothing and gives False, unless it undoes the last
        leap ahead.
        """
        now_s = self._clock()
        if self._undoes_leap(now_s):
            self.trust(now_s)
            return True
        return not self.why_wrong(now_s) and self._follow(now_s)

    def trust(self, now_s: float) -> None:
        """Accept this reading of the clock as right, act on any jump, and store any downtime.

        If the last final plan contradicts it, the store notes that this plan no longer counts
        against the clock, even after a restart. A reading before 2001 is ignored.
        """
        if now_s >= EARLIEST_CLOCK_S:
            self._follow(now_s)
            if why_behind(self._store, now_s):
                self._store.health.note(
                    "clock excused", self._store.documents.last_created_s("final") or 0
                )

    def leap_s(self, now_s: float) -> float:
        """Return how far this reading is ahead of the expected time; negative if behind."""
        return now_s - (self._reckoned_s() or self._store.documents.last_created_s() or now_s)

    def why_ahead(self, now_s: float) -> str:
        """Return a message if the clock has leapt too far ahead to be believed, or else "".

        The limit is `MOST_DOWNTIME_S` until this run has believed a reading, and then
        `MOST_PAUSE_S`. The message says that the day has no prices, but it is the caller that looks
        for them.
        """
        leap_s = self.leap_s(now_s)
        if leap_s <= (MOST_DOWNTIME_S if self._steady_s is None else MOST_PAUSE_S):
            return ""
        return _complaint(
            now_s, f"{leap_s / DAY_S:,.0f} days later than expected, on a day that has no prices"
        )

    def why_wrong(self, now_s: float) -> str:
        """Return a message if the clock cannot be believed, and otherwise an empty string."""
        leap_s = self.leap_s(now_s)
        if self._steady_s is not None and leap_s < -MOST_PAUSE_S:
            return _complaint(now_s, f"{-leap_s / DAY_S:,.0f} days earlier than expected")
        return why_behind(self._store, now_s) or self.why_ahead(now_s)

    def _reckoned_s(self) -> float | None:
        """Return the last believed time, plus what the monotonic clock has counted since.

        Nothing is added to a time from an earlier run. Returns None if no reading was ever
        believed.
        """
        if self._believed_s is None or self._steady_s is None:
            return self._believed_s
        return self._believed_s + time.monotonic() - self._steady_s

    def _undoes_leap(self, now_s: float) -> bool:
        """Return whether the clock has come back from its last leap to the true time."""
        if (leap := self._leap) is None:
            return False
        off_s = abs(now_s - leap.from_s - (time.monotonic() - leap.steady_s))
        return off_s < min((leap.to_s - leap.from_s) / 2, HOUR_S)

    def _follow(self, now_s: float) -> bool:
        """Accept this reading: handle a step back, remember a leap, and record any downtime.

        Returns whether the clock has stepped back.
        """
        before_s, is_back = self._believed_s, False
        if before_s is not None and (is_back := now_s < before_s - 1):
            self._step_back(
                int(before_s), int(now_s), self._leap if self._undoes_leap(now_s) else None
            )
            self._leap = None
        elif (
            before_s
            and self._steady_s
            and self.leap_s(now_s) > (_LEAST_LEAP_S if self.is_watched else DAY_S)
        ):
            soc_mwh, taken = self._charge_mwh(before_s), self._store.operations.report_before(now_s)
            self._leap = _Leap(before_s, now_s, time.monotonic(), soc_mwh, taken)
        if before_s is not None and self._was_down(before_s, now_s):
            self._record_downtime(before_s, int(now_s))
        elif before_s is not None and now_s // SLOT_S != before_s // SLOT_S:
            # After a crash, this tells which step was the last to get its setpoint.
            self._store.health.note("clock", int(now_s))
        self._believed_s, self._steady_s = now_s, time.monotonic()
        return is_back

    def _was_down(self, before_s: float, now_s: float) -> bool:
        """Return whether the daemon was stopped or paused between these readings of the clock.

        A pause counts only while the clock `is_watched`, and beyond `_LEAST_PAUSE_S`. The time
        since a restored backup's last reading does not count.
        """
        if self._steady_s is not None:
            return self.is_watched and now_s - before_s > _LEAST_PAUSE_S
        # A backup's last reading says nothing of how long the daemon ran on after it.
        return now_s > before_s and (self._store.health.noted("restored") or 0) <= before_s

    def _record_downtime(self, before_s: float, now_s: int) -> None:
        """Store this reading, and as downtime any time since the last published setpoint ran out.

        If there was no plan at `before_s`, the downtime starts then.
        """
        store = self._store
        start_s = self._valid_until_s(before_s) or int(before_s)
        with store.transaction():
            if start_s < now_s:
                store.downtime.add(start_s, now_s)
                log.warning("no setpoint was published", since=iso_utc(start_s))
            store.health.note("clock", now_s)

    def _step_back(self, from_s: int, to_s: int, undone: _Leap | None) -> None:
        """Adjust the store to a clock that went back, keeping the charge and the open events.

        Downtime after the new time is dropped, and plans with steps that lie ahead again are marked
        for revision. If the step undoes a leap and no charge was reported since, what the plans
        moved in the time leapt over is taken out of the charge.
        """
        log.warning("the clock has stepped back", was=iso_utc(from_s), now=iso_utc(to_s))
        store, soc_mwh = self._store, self._charge_mwh(from_s)
        if undone and undone.report == store.operations.report_before(from_s + 1):
            # The hours that were leapt over never happened, and nobody has measured since.
            after_mwh = self._charge_mwh(undone.to_s)
            moved_mwh = 0.0 if soc_mwh is None or after_mwh is None else soc_mwh - after_mwh
            soc_mwh = None if undone.soc_mwh is None else max(undone.soc_mwh + moved_mwh, 0.0)
        with store.transaction():
            since_s = int(undone.to_s) if undone else to_s
            store.operations.follow_clock_back(since_s, from_s, to_s, soc_mwh)
            store.health.note("clock", to_s)
            store.downtime.end_at(to_s)
            # Steps that now lie ahead again may break today's limits, so have them planned anew.
            for row in store.documents.days(limit=MOST_PAUSE_S // DAY_S + 2):
                plan = store.documents.plan(date.fromisoformat(row["day"]))
                if (
                    plan
                    and plan.document.steps.start_s[0] <= from_s
                    and plan.document.steps.end_s[-1] > to_s
                ):
                    store.documents.remake(
                        plan.document, replace(plan.made_from, events="", steps={})
                    )


def why_behind(store: LiveStore, now_s: float) -> str:
    """Return a message if the clock is plainly behind, or else "".

    It is if it reads before 2001, or over a day before the last final plan was made, unless
    `Timekeeper.trust` has overruled that plan. A final plan had its day's real prices, which shows
    that time had come that far.
    """
    if now_s < EARLIEST_CLOCK_S:
        return _complaint(now_s, "which is long past")
    made_s = store.documents.last_created_s("final")
    if (
        made_s
        and now_s < made_s - MOST_STEP_BACK_S
        and made_s > (store.health.noted("clock excused") or 0)
    ):
        return _complaint(now_s, f"though a final plan was made at {_dated(made_s)}")
    return ""


def _complaint(now_s: float, doubt: str) -> str:
    """Return the message for a clock that is not believed, with advice on what to do."""
    advice = (
        ""
        if now_s < EARLIEST_CLOCK_S
        else ", or if it is right, start once with `serve --trust-clock`"
    )
    return (
        f"the system clock reads {_dated(now_s)}, {doubt}. Nothing is planned meanwhile; "
        f"set the clock{advice}"
    )


def _dated(at_s: float) -> str:
    """Return an instant as a date and time in UTC, in a form that the page will not shorten."""
    return f"{datetime.fromtimestamp(at_s, UTC):%Y-%m-%d %H:%M} UTC"
