"""Making sure that today and tomorrow have the best plan their inputs allow."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta

import structlog

from crosstide.clock import Clock
from crosstide.config.root import Config
from crosstide.errors import InputError, PlanError
from crosstide.model.calendar import (
    ONE_DAY,
    day_of,
    day_span_s,
    days_between,
    instant_s,
    midnight_s,
)
from crosstide.planning.continuity import Measurement, carried_mwh, is_new_to
from crosstide.planning.document import Document, Revision
from crosstide.planning.inputs import Input, Inputs
from crosstide.planning.knowledge import Known, known_in
from crosstide.planning.needs import home_keys, is_synthetic, needs_of
from crosstide.planning.revising import Reviser, Situation
from crosstide.service.bidder import Bidder
from crosstide.service.settler import Settler
from crosstide.store.live import LiveStore

# After longer downtime the charge still carries over, but older days get no record.
MOST_MISSED_DAYS = 31
GATE_MISSED = "the gate closed without bids"

log = structlog.get_logger()


class Planner:
    """Reviews are repeatable: a second one with nothing new changes nothing."""

    def __init__(
        self, config: Config, store: LiveStore, clock: Clock, channels: Callable[[], Sequence[str]]
    ) -> None:
        self._store, self._clock, self._channels = store, clock, channels
        self._lock = threading.Lock()
        self.configure(config)

    def configure(self, config: Config) -> None:
        self.refuse_other_history(config)
        with self._lock:
            self.config = config
            # Live plans stay on the MILP, whatever backfills use.
            self._options = replace(config.planning.solver_options, name="milp")
            self._fetched: Inputs | None = None
            self._history: Known = {}
            self.bidder = Bidder(config, self._store, self._clock, self._channels)
            self._settler = Settler(config, self._store, self._options)

    def refuse_other_history(self, config: Config) -> None:
        """Plans chain only onto plans with the same days, and real ones only onto real ones."""
        store = self._store
        last = store.documents.last_before(date.max)
        if last is None:
            return
        plan, advice = last.document, "give another --data-dir"
        if plan["timezone"] != config.timezone:
            zone = plan["timezone"]
            raise InputError(f"timezone: the plans in {store.path} have days in {zone}; {advice}")
        if plan["synthetic"] != is_synthetic(config):
            held = "synthetic" if plan["synthetic"] else "real"
            raise InputError(f"{store.path} holds {held} plans, and the two must not mix; {advice}")

    def review(
        self,
        fetched: Inputs | None = None,
        fetched_for: Config | None = None,
        history: Known | None = None,
    ) -> list[Document]:
        """Revise what needs it, on these inputs or else on the last ones. Gives what is new."""
        with self._lock:
            # Inputs fetched across a reload may be for other series.
            if fetched and fetched_for is self.config:
                self._fetched, self._history = fetched, history or {}
            now_s = int(self._clock())
            today = day_of(now_s, self.config.zone)
            previous = self._store.documents.last_before(today)
            revisions = []
            for day in (*_missed_days(previous, today), today, today + ONE_DAY):
                situation = self.situation(day, now_s, previous)
                revision = self._revise(situation)
                revisions += [revision] if revision else []
                previous = revision or situation.current
                if previous is None:
                    break
            self.commit(revisions)
            sheets = self.bidder.review(situation) if situation.day > today else []
            if self.config.bidding.enabled and self._history:
                self._settler.review(self._history, now_s)
        return [*(revision.document for revision in revisions), *sheets]

    def commit(self, revisions: Sequence[Revision]) -> None:
        """All in one transaction, so that no crash can leave tomorrow detached from today."""
        if not revisions:
            return
        with self._store.transaction():
            for revision in revisions:
                plan = revision.document
                self._store.documents.add(revision, self._channels())
                self._store.health.count("revisions", status=plan["status"])
                self._store.health.count("solves")
                self._store.health.count("solve_seconds", plan["solver"]["solve_s"])
        for revision in revisions:
            _log_plan(revision.document)

    def situation(
        self, day: date, now_s: int, previous: Revision | None, fetched: Inputs | None = None
    ) -> Situation:
        start_s, end_s = day_span_s(day, self.config.zone)
        current = self._store.documents.latest(day)
        is_bidding = self.bidder.is_bidding(day, current)
        return Situation(
            config=self.config,
            options=self._options,
            now_s=now_s,
            inputs=self._inputs(day, now_s, current, fetched or self._fetched),
            current=current,
            previous=previous,
            events=self._store.operations.events_after(start_s),
            measurement=self._measurement(end_s, previous, current),
            history=self._history,
            is_bidding=is_bidding,
            commitment=self.bidder.commitment(day, now_s) if is_bidding else None,
        )

    def _measurement(
        self, end_s: int, previous: Revision | None, current: Revision | None
    ) -> Measurement | None:
        """The last one, carried to the start of the previous plan if it is older than that."""
        documents, zone = self._store.documents, self.config.zone
        taken = self._store.operations.measurement_before(end_s)
        if not (taken and previous and any(is_new_to(p, taken) for p in (previous, current) if p)):
            return taken
        day = date.fromisoformat(previous.document["day"])
        days = days_between(day_of(taken.at_s, zone), day - ONE_DAY)
        steps = [step for each in days for step in (documents.get(each) or {}).get("steps", ())]
        soc_mwh = carried_mwh(self.config.battery, taken, steps)
        return replace(taken, at_s=midnight_s(day, zone), soc_mwh=soc_mwh) if steps else taken

    def situation_on(self, fetched: Inputs, now_s: int, is_fresh: bool = False) -> Situation:
        """For the one day of these inputs. `is_fresh` ignores the plan that it already has.

        A day that is over, or is planned afresh, is planned whole, as if it had not begun.
        """
        day = fetched.days[0]
        span_s = day_span_s(day, self.config.zone)
        situation = self.situation(day, now_s, self._store.documents.last_before(day), fetched)
        situation = replace(situation, history=known_in(fetched))
        if is_fresh or now_s >= span_s[1]:
            inputs = self._inputs(day, now_s, None, fetched)
            situation = replace(situation, inputs=inputs, is_whole_day=True)
        return replace(situation, current=None) if is_fresh else situation

    def follow_on_from(self, day: date) -> None:
        """Bring later days that have not begun into line with this one, on their own inputs."""
        documents, now_s = self._store.documents, int(self._clock())
        first = max(day, day_of(now_s, self.config.zone)) + ONE_DAY
        for row in reversed(documents.days(first)):
            later = date.fromisoformat(row["day"])
            revision = self._revise(self.situation(later, now_s, documents.last_before(later)))
            self.commit([revision] if revision else [])

    def _revise(self, situation: Situation) -> Revision | None:
        day, reviser = situation.day, Reviser(situation)
        if situation.now_s >= reviser.end_s:
            return Reviser(replace(situation, hold_because="crosstide was not running")).revise()
        if situation.current is None and self._fetched is None:
            return None  # nothing has been asked for yet, so nothing is known to be missing
        hold_s = instant_s(day - ONE_DAY, self.config.daemon.hold_at, self.config.zone)
        can_wait = situation.current is None and situation.now_s < hold_s
        if situation.is_bidding and situation.commitment is None:
            is_open = self.bidder.is_open(day, situation.now_s)
            return (
                None if is_open else Reviser(replace(situation, hold_because=GATE_MISSED)).revise()
            )
        if situation.commitment and can_wait and not _has_cleared(situation):
            return None
        if reviser.lacks_home_prices:
            because = f"the {self.config.home} prices for {day} are missing or incomplete"
        else:
            try:
                return reviser.revise()
            except PlanError as error:
                log.error("planning failed", day=str(day), error=str(error))
                self._store.health.count("plan_failures")
                because = str(error)
                if reviser.is_still_feasible:
                    return None
        if can_wait:
            return None
        return Reviser(replace(situation, hold_because=because)).revise()

    def _inputs(
        self, day: date, now_s: int, current: Revision | None, fetched: Inputs | None
    ) -> Inputs:
        """The newest of each series, unless the plan is frozen or was made on a better one."""
        span_s = day_span_s(day, self.config.zone)
        stored = current.basis["inputs"] if current else {}
        is_frozen = current is not None and self._is_frozen(current.document, day, now_s)
        by_name = {}
        for need in needs_of(self.config):
            if need.purpose != "plan":
                continue
            new = Input.missing(*span_s)
            if fetched and day in fetched.days:
                new = fetched.by_name[need.name].window(*span_s)
            old = Input.from_json(stored[need.name]) if need.name in stored else new
            is_setting = isinstance(need.specs[0], float) and not new.series.is_empty
            keeps_old = new.is_poorer_than(old) or (is_frozen and not is_setting)
            by_name[need.name] = old if keeps_old or not fetched else new
        return Inputs((day,), by_name)

    def _is_frozen(self, plan: Document, day: date, now_s: int) -> bool:
        """A fallback never is: real prices are welcome however late."""
        freeze_at = self.config.daemon.freeze_at
        if freeze_at is None or plan["status"] == "fallback":
            return False
        return now_s >= instant_s(day - ONE_DAY, freeze_at, self.config.zone)


def _has_cleared(situation: Situation) -> bool:
    return all(situation.inputs.series(key).known.all() for key in home_keys(situation.config))


def _missed_days(last: Revision | None, today: date) -> list[date]:
    if last is None:
        return []
    first = date.fromisoformat(last.document["day"]) + ONE_DAY
    return days_between(max(first, today - timedelta(MOST_MISSED_DAYS)), today - ONE_DAY)


def _log_plan(plan: Document) -> None:
    keys = ("day", "revision", "status", "reason", "start_soc_mwh", "synthetic")
    log.info("planned", revenue_eur=round(plan["revenue_eur"], 2), **{k: plan[k] for k in keys})
    for warning in plan["warnings"]:
        log.warning(warning["message"], day=plan["day"], code=warning["code"])
