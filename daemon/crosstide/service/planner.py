"""Keeping today's and tomorrow's plans the best that their inputs allow.

Plans are solved without the lock, so a request can come while a solve runs. The solved plans are
then out of date, and are not stored:

1. Most requests also stop the solve: they set `Commits.is_superseded`, which the solver polls
   through its options. It raises SupersededError, and `Reviews` starts the review again.
2. After a reported charge, or if the setpoint has moved on, the days are solved a second time.
3. If that solve is overtaken too, its plans are adapted to the new state without a solver.

Meanwhile another thread calls `safeguard`, so that the setpoint never waits for a solve.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

import structlog

from crosstide.clock import Clock
from crosstide.documents.revision import PlanRevision
from crosstide.errors import PlanError
from crosstide.live.changes import has_new_charge, reason_to_revise
from crosstide.live.rest_of_day import RestOfDay
from crosstide.live.revise import next_revision
from crosstide.live.running_step import setpoints_differ
from crosstide.live.state import DayState
from crosstide.live.stopgap import needs_revising, stopgap
from crosstide.model.calendar import ONE_DAY, SLOT_S, day_of, days_between
from crosstide.service.commits import Commits
from crosstide.service.days import Days
from crosstide.service.timekeeper import ClockError, Timekeeper
from crosstide.store.live import LiveStore

# After longer downtime the charge still carries over, but older days get no record.
MOST_MISSED_DAYS = 31
# A step that is cut ends at the whole second in which its solve began, so that second may pass.
_GRACE_S = 1
# A change to the setpoint that lies further ahead than this can wait for a solve.
_URGENT_S = SLOT_S

log = structlog.get_logger()

# A day as it was read, and its next revision if it needs one.
Reviewed = tuple[DayState, PlanRevision | None]


@dataclass
class Attempt:
    """One pass of solving the days: what it started from, and what it has solved."""

    # `Commits.request_count` and the time when it began.
    request_count: int = -1
    now_s: int = 0
    # The revisions that are solved and not yet stored.
    revisions: dict[date, PlanRevision] = field(default_factory=dict)
    # For each day that was solved, and for each that needed no revision: the number that its next
    # revision had then. If that has changed, a stopgap was stored meanwhile.
    solved_numbers: dict[date, int] = field(default_factory=dict)
    unchanged_numbers: dict[date, int] = field(default_factory=dict)
    reviewed: list[Reviewed] = field(default_factory=list)
    # Why any day could not be solved.
    failures: list[str] = field(default_factory=list)
    # The state of the last day that was reached.
    last: DayState | None = None


class Planner:
    """Solves and stores the plans. With nothing new, doing so again changes nothing."""

    def __init__(
        self,
        store: LiveStore,
        clock: Clock,
        commits: Commits,
        timekeeper: Timekeeper,
        days: Callable[[], Days],
    ) -> None:
        """Keep the parts. `days` returns the `Days` of the latest configuration and fetch."""
        self._store, self._clock, self._days = store, clock, days
        self._commits, self._timekeeper = commits, timekeeper
        # The attempt that is being solved, which `safeguard` reads from its own thread.
        self._attempt = Attempt()
        # What `safeguard` saw last, so that it does nothing twice.
        self._guarded: object = None

    def plan_days(self) -> Attempt:
        """Solve and store whatever revisions are due, for any missed days, today and tomorrow.

        If a request or the clock overtakes the solve, it solves again, and then adapts that result
        without a solver. Returns the last attempt. Raises SupersededError if a request stops a
        solve, and ClockError if the clock is wrong.
        """
        attempt = self._solve_days(lead_s=0, gives_up=True)
        if not self._store_if_current(attempt):
            # The second solve takes effect later, by twice the time that the first one took.
            lead_s = 2 * max(int(self._clock()) - attempt.now_s, 0)
            attempt = self._solve_days(lead_s, gives_up=False)
            if not self._store_if_current(attempt):
                self._store_adapted(attempt)
        return attempt

    def safeguard(self) -> None:
        """Make the setpoint safe without waiting for the running solve to end.

        If the next quarter-hour's setpoint must change, this stores the days that are solved so
        far, and a stopgap for each other day that needs one. It does nothing while the clock is
        wrong or the daemon is stopping, or if there has been no request, attempt or solved day
        since the last call.
        """
        with self._commits.lock:
            attempt = self._attempt
            seen = self._commits.request_count, attempt.now_s, [*attempt.revisions]
            if seen == self._guarded or self._commits.is_closed:
                return
            self._guarded = seen
            if not self._timekeeper.why_wrong(self._clock()):
                self._store_if_urgent(attempt.revisions if self._is_current(attempt) else {})

    def replan_after(self, day: date) -> None:
        """Revise the stored plans that are later than both this day and today, in order.

        Each starts from the plan before it, and is published only if a revision is due. A failed
        solve is logged, not raised.
        """
        days, documents, now_s = self._days(), self._store.documents, int(self._clock())
        first = max(day, day_of(now_s, days.config.zone)) + ONE_DAY
        for row in reversed(documents.days(first)):
            later = date.fromisoformat(row["day"])
            state = days.load_day(later, now_s, documents.last_before(later))
            revision = self._solve(state, failures=[])
            self._commits.add([revision] if revision else [])

    def _revise_in_order(
        self, days: Days, now_s: int, revise: Callable[[DayState], PlanRevision | None]
    ) -> Iterator[Reviewed]:
        """Yield any missed days, today and tomorrow, each with the revision that `revise` gives it.

        Missed days are those since the last plan before today, at most `MOST_MISSED_DAYS` of them.
        Each day starts from the one before, so this stops after a day that is left with no plan.
        """
        today = day_of(now_s, days.config.zone)
        previous = self._store.documents.last_before(today)
        first = previous.document.day + ONE_DAY if previous else today
        for day in days_between(max(first, today - timedelta(MOST_MISSED_DAYS)), today + ONE_DAY):
            state = days.load_day(day, now_s, previous)
            revision = revise(state)
            yield state, revision
            if (previous := revision or state.current) is None:
                return

    def _solve_days(self, lead_s: int, gives_up: bool) -> Attempt:
        """Begin an attempt, and solve the days that need it, to take effect `lead_s` from now.

        No plan is stored. If it `gives_up`, it stops after any day as soon as its results are out
        of date.
        """
        days, attempt = self._begin_attempt()

        def solve(state: DayState) -> PlanRevision | None:
            return self._solve(state.in_effect_after(lead_s), attempt.failures)

        for state, revision in self._revise_in_order(days, attempt.now_s, solve):
            attempt.last = state
            attempt.reviewed.append((state, revision))
            with self._commits.lock:
                if revision:
                    attempt.revisions[state.day] = revision
                    attempt.solved_numbers[state.day] = revision.document.revision
                elif state.current:
                    attempt.unchanged_numbers[state.day] = state.current.document.revision + 1
                if gives_up and not self._is_current(attempt):
                    break
        return attempt

    def _begin_attempt(self) -> tuple[Days, Attempt]:
        """Store the closed gates and the reserve awards, and start a new attempt at this second.

        It clears `Commits.is_superseded`. Raises SupersededError if the daemon is stopping, and
        ClockError if the clock is wrong.
        """
        with self._commits.lock:
            self._commits.require_open()
            days, now_s = self._days(), int(self._clock())
            if why := self._timekeeper.why_wrong(now_s):
                raise ClockError(why)
            self._commits.is_superseded = False
            days.record_closed_gates(now_s)
            days.record_awards(now_s)
            self._attempt = Attempt(self._commits.request_count, now_s)
            return days, self._attempt

    def _solve(self, state: DayState, failures: list[str]) -> PlanRevision | None:
        """Return the day's next revision, or None if it needs none or can wait.

        A failed solve is logged, counted in the store and added to `failures`. The result is then a
        fallback, or None if the day can do without one.
        """

        def note_failure(error: PlanError) -> None:
            log.error("planning failed", day=str(state.day), error=str(error))
            self._store.health.count("plan_failures")
            failures.append(str(error))

        return next_revision(state, note_failure)

    def _is_current(self, attempt: Attempt) -> bool:
        """Return whether the attempt's plans can be stored.

        They can if no request came during the solve, no day that it left alone has been revised
        since, and no past setpoint would change.
        """
        if attempt.request_count != self._commits.request_count:
            return False
        next_number = self._store.documents.next_revision
        # A stopgap was stored for a day that the attempt left alone, so that day needs a solve too.
        if any(next_number(day) != number for day, number in attempt.unchanged_numbers.items()):
            return False
        return not any(self._changes_the_past(attempt, day) for day in attempt.revisions)

    def _changes_the_past(self, attempt: Attempt, day: date) -> bool:
        """Return whether the day's solved plan would rewrite the time since the attempt began.

        It would if a setpoint differs from the stored plan's, or if it lacks the end of a step that
        a stopgap has ended. With no stopgap, it is False for the first `_GRACE_S`.
        """
        documents, now_s = self._store.documents, int(self._clock())
        has_stopgap = documents.next_revision(day) != attempt.solved_numbers[day]
        if not has_stopgap and now_s <= attempt.now_s + _GRACE_S:
            return False
        solved = attempt.revisions[day].document.steps
        stored = plan.steps if (plan := documents.document(day)) else None
        if setpoints_differ(solved, stored, attempt.now_s, now_s):
            return True
        # A stopgap may have ended a step that the solved plan lets run on at the same power.
        ended_s = stored.end_s[: stored.ended_by(now_s)] if stored and has_stopgap else ()
        return not {*ended_s} <= {*solved.end_s}

    def _store_if_current(self, attempt: Attempt) -> bool:
        """Store the attempt's plans unless they are out of date, and return whether it did."""
        with self._commits.lock:
            if is_current := self._is_current(attempt):
                self._commits.add([*attempt.revisions.values()])
                self._attempt = Attempt()
        return is_current

    def _store_if_urgent(self, solved: dict[date, PlanRevision]) -> None:
        """Store these solved plans, and stopgaps for the other days, if the setpoint cannot wait.

        Whatever it stores is taken out of `solved`, so that the attempt does not store it again.
        """
        now_s = int(self._clock())
        soon_s, due, is_urgent = now_s + _URGENT_S, dict[date, PlanRevision](), False

        def solved_or_stopgap(state: DayState) -> PlanRevision | None:
            if state.day in solved or state.current is None:
                return solved.get(state.day)
            is_near = state.span_s[0] < soon_s and needs_revising(state)
            has_new_start = bool(due) and not is_near and has_new_charge(RestOfDay(state))
            return stopgap(state, state.current.document) if is_near or has_new_start else None

        # A stopgap answers only the battery's own state, so it stays on the plans' own inputs.
        days = replace(self._days(), fetched=None, for_binding={})
        for state, revision in self._revise_in_order(days, now_s, solved_or_stopgap):
            if revision:
                due[state.day] = revision
                is_urgent |= not state.current or setpoints_differ(
                    revision.document.steps, state.current.document.steps, now_s, soon_s
                )
        if is_urgent:
            self._commits.add([*due.values()])
            for day in due:
                solved.pop(day, None)

    def _store_adapted(self, attempt: Attempt) -> None:
        """Adapt the attempt's plans to the present state without a solver, and store them.

        Two solves have been overtaken by then, and a third might be overtaken too.
        """

        def adapt(state: DayState) -> PlanRevision | None:
            return _adapted(state, attempt.revisions.get(state.day))

        with self._commits.lock:
            reviewed = [*self._revise_in_order(self._days(), int(self._clock()), adapt)]
            self._commits.add([revision for _, revision in reviewed if revision])
            attempt.last, self._attempt = reviewed[-1][0], Attempt()


def _adapted(state: DayState, solved: PlanRevision | None) -> PlanRevision | None:
    """Return the solved plan if it still fits the day's state, and else the stopgap nearest to it.

    A day that has begun always gets the stopgap. With no solved plan, the current one gets a
    stopgap if the battery's state has changed. Returns None if nothing has to change, or if the day
    is over and has a plan.
    """
    if solved is None:
        current = state.current
        return stopgap(state, current.document) if current and needs_revising(state) else None
    if state.is_over:
        return None if state.current else solved
    is_still_best = not reason_to_revise(RestOfDay(replace(state, current=solved)))
    return solved if is_still_best and not state.has_begun else stopgap(state, solved.document)
