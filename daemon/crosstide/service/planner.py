"""Making sure that today and tomorrow have the best plan their inputs allow."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta

import structlog

from crosstide.clock import Clock
from crosstide.config.root import Config
from crosstide.errors import InputError, PlanError
from crosstide.model.calendar import ONE_DAY, day_of, days_between, instant_s
from crosstide.planning.basis import reason_to_revise
from crosstide.planning.document import Document, Revision
from crosstide.planning.inputs import Inputs
from crosstide.planning.knowledge import Known
from crosstide.planning.needs import home_keys, is_synthetic
from crosstide.planning.remainder import Remainder
from crosstide.planning.revising import hold, revise
from crosstide.planning.situation import Situation
from crosstide.service.bidder import Bidder
from crosstide.service.settler import Settler
from crosstide.service.situations import Situations
from crosstide.store.live import LiveStore

# After longer downtime the charge still carries over, but older days get no record.
MOST_MISSED_DAYS = 31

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
            options = replace(config.planning.solver_options, name="milp")
            self.bidder = Bidder(config, self._store, self._clock, self._channels)
            self.situations = Situations(config, options, self._store, self.bidder)
            self._settler = Settler(config, self._store, options)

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
                self.situations = replace(self.situations, fetched=fetched, history=history or {})
            now_s = int(self._clock())
            revisions, last = self._revise_days(now_s)
            self.commit(revisions)
            sheets = [] if last.day <= day_of(now_s, self.config.zone) else self.bidder.review(last)
            if self.config.bidding.enabled and self.situations.history:
                self._settler.review(self.situations.history, now_s)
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

    def follow_on_from(self, day: date) -> None:
        """Bring later days that have not begun into line with this one, on their own inputs."""
        documents, now_s = self._store.documents, int(self._clock())
        first = max(day, day_of(now_s, self.config.zone)) + ONE_DAY
        for row in reversed(documents.days(first)):
            later = date.fromisoformat(row["day"])
            revision = self._revise(self.situations.of(later, now_s, documents.last_before(later)))
            self.commit([revision] if revision else [])

    def _revise_days(self, now_s: int) -> tuple[list[Revision], Situation]:
        """Each in turn from the one before, up to tomorrow. Also gives the last day reached."""
        today = day_of(now_s, self.config.zone)
        previous = self._store.documents.last_before(today)
        revisions = []
        for day in (*_missed_days(previous, today), today, today + ONE_DAY):
            situation = self.situations.of(day, now_s, previous)
            revision = self._revise(situation)
            revisions += [revision] if revision else []
            previous = revision or situation.current
            if previous is None:
                break
        return revisions, situation

    def _revise(self, situation: Situation) -> Revision | None:
        """Plan the day, wait for what it lacks, or hold."""
        if situation.is_over:
            return hold(situation, "crosstide was not running")
        if situation.current is None and not situation.has_fetched:
            return None  # nothing has been asked for yet, so nothing is known to be missing
        if situation.is_bidding and situation.commitment is None:
            is_open = self.bidder.is_open(situation.day, situation.now_s)
            return None if is_open else hold(situation, "the gate closed without bids")
        if situation.commitment and _can_wait(situation) and not _has_cleared(situation):
            return None
        remainder = Remainder(situation)
        because = f"the {self.config.home} prices for {situation.day} are missing or incomplete"
        try:
            if not remainder.lacks_home_prices:
                return revise(remainder)
        except PlanError as error:
            log.error("planning failed", day=str(situation.day), error=str(error))
            self._store.health.count("plan_failures")
            if _can_stand(remainder):
                return None
            because = str(error)
        return None if _can_wait(situation) else hold(situation, because)


def _can_stand(remainder: Remainder) -> bool:
    """Whether there is a plan made on prices, and only market data has changed since."""
    current = remainder.situation.current
    is_priced = current is not None and current.document["status"] != "fallback"
    return is_priced and reason_to_revise(remainder) == "inputs"


def _can_wait(situation: Situation) -> bool:
    config = situation.config
    hold_s = instant_s(situation.day - ONE_DAY, config.daemon.hold_at, config.zone)
    return situation.current is None and situation.now_s < hold_s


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
