"""Making sure that today and tomorrow have the best plan their inputs allow.

Nothing is solved under the lock. A solved revision is stored only if no word has come meanwhile,
and if it leaves alone the seconds that have passed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

import structlog

from crosstide.clock import Clock
from crosstide.config.root import Config
from crosstide.documents.revision import PlanRevision
from crosstide.errors import InputError, PlanError, SupersededError
from crosstide.forecasting.history import History
from crosstide.inputs.required import is_synthetic
from crosstide.inputs.series import Inputs
from crosstide.live.changes import has_new_charge, reason_to_revise
from crosstide.live.rest_of_day import RestOfDay
from crosstide.live.revise import next_revision
from crosstide.live.running_step import asks_otherwise
from crosstide.live.sheet import FOR_FORECASTS
from crosstide.live.state import DayState, series_fingerprints
from crosstide.live.stopgap import needs_revising, stopgap
from crosstide.model.calendar import ONE_DAY, SLOT_S, day_of, days_between
from crosstide.service.bidder import Bidder, at_risk, undeliverable
from crosstide.service.commits import Commits
from crosstide.service.days import Days
from crosstide.service.setpoint import current_charge_mwh, valid_until_s
from crosstide.service.settler import Settler
from crosstide.service.timekeeper import ClockError, Timekeeper
from crosstide.store.live import LiveStore

# After longer downtime the charge still carries over, but older days get no record.
MOST_MISSED_DAYS = 31
# A cut is dated to the whole second in which its solve began.
_GRACE_S = 1
# No solve takes this long, so what lies further ahead can wait for one.
_URGENT_S = SLOT_S

log = structlog.get_logger()


@dataclass
class Findings:
    """What a review could not do, and what else an operator should know."""

    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class _Attempt:
    """The revisions that are solved and not yet stored, and the state that they started from."""

    words: int
    now_s: int
    revisions: dict[date, PlanRevision] = field(default_factory=dict)
    # The number that each day's next revision had then.
    numbers: dict[date, int] = field(default_factory=dict)
    # The same, for the days that needed none.
    standing: dict[date, int] = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)
    # The last day that was reached.
    last: DayState | None = None


class Planner:
    """Reviews are repeatable: a second one with nothing new changes nothing."""

    def __init__(
        self, config: Config, store: LiveStore, clock: Clock, channels: Callable[[], Sequence[str]]
    ) -> None:
        self._store, self._clock = store, clock
        self.commits = Commits(store, channels)
        self.timekeeper = Timekeeper(
            store,
            clock,
            lambda at_s: current_charge_mwh(store, self.config, at_s),
            lambda at_s: valid_until_s(store, self.config, at_s),
        )
        self.bidder, self._settler = Bidder(store, clock, self.commits), Settler(store)
        self._attempt = _Attempt(-1, 0)
        # What `safeguard` saw last, so that it does nothing twice.
        self._guarded: object = None
        self.refuse_other_history(config)
        self.days = self._days(config)

    @property
    def config(self) -> Config:
        return self.days.config

    def configure(self, config: Config) -> None:
        """History stays for the series that are configured as before."""
        with self.commits.lock:
            before, after = (
                series_fingerprints(each, FOR_FORECASTS) for each in (self.config, config)
            )
            history = self.days.history.items()
            kept = {name: each for name, each in history if after.get(name) == before.get(name, "")}
            self.days = replace(self._days(config), history=kept)
            self.commits.note_word(supersedes=True)

    def take(
        self, config: Config, fetched: Inputs, history: History, promised: Mapping[date, Inputs]
    ) -> None:
        """Inputs fetched across a reload may be for other series, and are dropped."""
        with self.commits.lock:
            if config is self.config:
                self.days = replace(self.days, fetched=fetched, history=history, promised=promised)

    def refuse_other_history(self, config: Config) -> None:
        """Plans chain only onto plans with the same days, and real ones only onto real ones."""
        store = self._store
        last = store.documents.last_before(date.max)
        if last is None:
            return
        plan, advice = last.document, "give another --data-dir"
        if plan.timezone != config.timezone:
            zone = plan.timezone
            raise InputError(f"timezone: the plans in {store.path} have days in {zone}; {advice}")
        if plan.synthetic != is_synthetic(config):
            held = "synthetic" if plan.synthetic else "real"
            raise InputError(f"{store.path} holds {held} plans, and the two must not mix; {advice}")

    def review(self, asked_s: float) -> Findings:
        """Revise what needs it, on the last inputs."""
        while True:
            try:
                return self._review(asked_s)
            except SupersededError:
                self.commits.require_open()

    def safeguard(self) -> None:
        """Publish what is solved, or else a stopgap, wherever the setpoint cannot wait."""
        with self.commits.lock:
            attempt = self._attempt
            seen = self.commits.words, attempt.now_s, [*attempt.revisions]
            if seen == self._guarded or self.commits.is_closed:
                return
            self._guarded = seen
            if not self.timekeeper.why_wrong(self._clock()):
                self._commit_urgent(attempt.revisions if self._is_fresh(attempt) else {})

    def follow_on_from(self, day: date) -> None:
        """Bring later days that have not begun into line with this one, on their own inputs."""
        documents, now_s = self._store.documents, int(self._clock())
        first = max(day, day_of(now_s, self.config.zone)) + ONE_DAY
        for row in reversed(documents.days(first)):
            later = date.fromisoformat(row["day"])
            state = self.days.load_day(later, now_s, documents.last_before(later))
            revision = self._revise(state, Findings())
            self.commits.add([revision] if revision else [])

    def _days(self, config: Config) -> Days:
        commits = self.commits
        # Live plans stay on the MILP, whatever backfills use.
        options = replace(
            config.planning.solver_options, name="milp", is_superseded=lambda: commits.is_superseded
        )
        return Days(config, options, self._store)

    def _review(self, asked_s: float) -> Findings:
        attempt, failures = self._plan_days(), list[str]()
        if self._take_last_report(attempt.now_s):
            attempt = self._plan_days()
        if tomorrow := self._tomorrow(attempt):
            before = self._store.documents.next_revision(tomorrow.day, "offers")
            failures += self.bidder.review(self.config, tomorrow, asked_s, "offers")
            if before != self._store.documents.next_revision(tomorrow.day, "offers"):
                attempt = self._plan_days()  # its plan and its bids must hold what is offered
        if tomorrow := self._tomorrow(attempt):
            failures += self.bidder.review(self.config, tomorrow, asked_s, "bids")
        self._settler.review(self.days, attempt.now_s)
        attempt.findings.failures += failures
        return attempt.findings

    def _take_last_report(self, now_s: int) -> bool:
        """Take a report that was within the tolerance, if it now endangers a block. Says if so."""
        operations = self._store.operations
        with self.commits.lock:
            report = operations.last_confirmation()
            if report is None or not self.days.endangers_block(report, now_s):
                return False
            operations.add_measurement(report.at_s, report.soc_mwh)
            self.commits.note_word(supersedes=False)
        return True

    def _tomorrow(self, attempt: _Attempt) -> DayState | None:
        last = attempt.last
        return last if last and last.day > day_of(attempt.now_s, self.config.zone) else None

    def _plan_days(self) -> _Attempt:
        attempt = self._solve_days(lead_s=0, gives_up=True)
        if not self._commit_if_fresh(attempt):
            # The second try takes effect later, by a margin over what the first one took.
            attempt = self._solve_days(
                2 * max(int(self._clock()) - attempt.now_s, 0), gives_up=False
            )
            if not self._commit_if_fresh(attempt):
                self._commit_adapted(attempt)
        return attempt

    def _solve_days(self, lead_s: int, gives_up: bool) -> _Attempt:
        """Each in turn from the one before, up to tomorrow."""
        with self.commits.lock:
            self.commits.require_open()
            now_s = int(self._clock())
            if why := self.timekeeper.why_wrong(now_s):
                raise ClockError(why)
            self.commits.is_superseded = False
            self.bidder.seal(self.config, now_s)
            days = self.days
            days.keep_awards(now_s)
            self._attempt = attempt = _Attempt(self.commits.words, now_s)
        dates, previous = self._dates(now_s)
        for day in dates:
            attempt.last = state = days.load_day(day, now_s, previous)
            revision = self._revise(state.in_effect_after(lead_s), attempt.findings)
            previous = revision or state.current
            plan = previous.document if previous else None
            attempt.findings.warnings += [*undeliverable(state, plan), *at_risk(state, plan)]
            with self.commits.lock:
                if revision:
                    attempt.revisions[day] = revision
                    attempt.numbers[day] = revision.document.revision
                elif state.current:
                    attempt.standing[day] = state.current.document.revision + 1
                if previous is None or (gives_up and not self._is_fresh(attempt)):
                    break
        return attempt

    def _dates(self, now_s: int) -> tuple[list[date], PlanRevision | None]:
        """Any missed days, today and tomorrow; and the plan before them."""
        today = day_of(now_s, self.config.zone)
        last, first = self._store.documents.last_before(today), today
        if last:
            first = last.document.day + ONE_DAY
        return days_between(max(first, today - timedelta(MOST_MISSED_DAYS)), today + ONE_DAY), last

    def _revise(self, state: DayState, findings: Findings) -> PlanRevision | None:
        def note_failure(error: PlanError) -> None:
            log.error("planning failed", day=str(state.day), error=str(error))
            self._store.health.count("plan_failures")
            findings.failures.append(str(error))

        return next_revision(state, note_failure)

    def _is_fresh(self, attempt: _Attempt) -> bool:
        """Whether nothing has been said since it was begun, and it rewrites no second gone by."""
        if attempt.words != self.commits.words:
            return False
        documents, now_s = self._store.documents, int(self._clock())
        # Or a stopgap for a day that needed no revision would stay, with tomorrow detached.
        if any(documents.next_revision(day) != n for day, n in attempt.standing.items()):
            return False
        for day, revision in attempt.revisions.items():
            is_overtaken = documents.next_revision(day) != attempt.numbers[day]
            if is_overtaken or now_s > attempt.now_s + _GRACE_S:
                steps = stored.document.steps if (stored := documents.plan(day)) else None
                if asks_otherwise(revision.document.steps, steps, attempt.now_s, now_s):
                    return False
                # A stopgap may have ended a step that the solve lets run on at the same power.
                ended_s = steps.end_s[: steps.ended_by(now_s)] if steps and is_overtaken else ()
                if not {*ended_s} <= {*revision.document.steps.end_s}:
                    return False
        return True

    def _commit_if_fresh(self, attempt: _Attempt) -> bool:
        with self.commits.lock:
            if is_fresh := self._is_fresh(attempt):
                self.commits.add([*attempt.revisions.values()])
                self._attempt = _Attempt(-1, 0)
        return is_fresh

    def _commit_urgent(self, solved: dict[date, PlanRevision]) -> None:
        """Takes from `solved` what it commits."""
        due: dict[date, PlanRevision] = {}
        now_s, is_urgent = int(self._clock()), False
        soon_s = now_s + _URGENT_S
        # A stopgap answers the battery's own state alone, so it stays on the plans' own inputs.
        days = replace(self.days, fetched=None, promised={})
        dates, previous = self._dates(now_s)
        for day in dates:
            state = days.load_day(day, now_s, previous)
            current, revision = state.current, solved.get(day)
            if current and not revision:
                is_near = state.span_s[0] < soon_s and needs_revising(state)
                if is_near or (due and has_new_charge(RestOfDay(state))):
                    revision = stopgap(state, current.document)
            if revision:
                due[day], steps = revision, revision.document.steps
                is_urgent |= not current or asks_otherwise(
                    steps, current.document.steps, now_s, soon_s
                )
            if (previous := revision or current) is None:
                break
        if is_urgent:
            self.commits.add([*due.values()])
            for day in due:
                solved.pop(day, None)

    def _commit_adapted(self, attempt: _Attempt) -> None:
        """Newer word has come again, and nearly the best plan beats waiting for a lull."""
        with self.commits.lock:
            now_s, due = int(self._clock()), []
            dates, previous = self._dates(now_s)
            for day in dates:
                attempt.last = state = self.days.load_day(day, now_s, previous)
                revision = _adapted(state, attempt.revisions.get(day))
                due += [revision] if revision else []
                if (previous := revision or state.current) is None:
                    break
            self.commits.add(due)
            self._attempt = _Attempt(-1, 0)


def _adapted(state: DayState, solved: PlanRevision | None) -> PlanRevision | None:
    if solved is None:
        current = state.current
        return stopgap(state, current.document) if current and needs_revising(state) else None
    if state.is_over:
        return None if state.current else solved
    is_still_best = not reason_to_revise(RestOfDay(replace(state, current=solved)))
    return solved if is_still_best and not state.has_begun else stopgap(state, solved.document)
