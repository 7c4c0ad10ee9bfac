"""The daemon's parts and its tick, without its schedule and its sockets. Tests drive it by tick."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import structlog

from crosstide.auctions import ENERGY, RESERVES
from crosstide.clock import Clock, system_clock
from crosstide.config.root import Config
from crosstide.documents.plan import Plan, Wire
from crosstide.errors import CrosstideError, InputError
from crosstide.inputs.required import home_keys, is_synthetic
from crosstide.inputs.series import Inputs
from crosstide.model.calendar import ONE_DAY, day_of, midnight_s
from crosstide.secrets import read_secret, redact
from crosstide.service.commits import Commits
from crosstide.service.days import Days, unsettled_days
from crosstide.service.desk import LiveDesk
from crosstide.service.downtime import state_downtime
from crosstide.service.fetch import Intake, fetch_for_binding
from crosstide.service.memory import Heap
from crosstide.service.outbox.courier import Courier
from crosstide.service.planner import Planner
from crosstide.service.reviews import Reviews
from crosstide.service.setpoint import current_charge_mwh, valid_until_s
from crosstide.service.timekeeper import MOST_DOWNTIME_S, ClockError, Timekeeper
from crosstide.store.live import LiveStore, exclusive
from crosstide.store.restore import copy_reports, take_back_published

API_TOKEN_VARIABLE = "CROSSTIDE_API_TOKEN"
# Enough for every source to hang until its timeout in one tick.
FETCH_ALLOWANCE_S = 900
# How long a stop waits for a review to give up.
CLOSE_GRACE_S = 1.0

log = structlog.get_logger()


class Service:
    """Owns the parts of the daemon. A tick fetches the inputs and then has them reviewed."""

    def __init__(self, config: Config, store: LiveStore, clock: Clock) -> None:
        """Wire the parts together, and enrol the configured channels in the store.

        A store that was restored from a backup takes back the documents that were published since.
        Raises InputError for an unsuitable store or a missing secret.
        """
        self.config, self.store, self.clock = config, store, clock
        self.data_dir = store.path.parent
        self.started_s = clock()
        # When a tick last finished without an error, and the error of the last one if it had one.
        self.last_tick_s: float | None = None
        self.last_error: str | None = None
        # Why the last reload was refused, if it was.
        self.reload_error: str | None = None
        self._tick_ended_s = time.monotonic()
        self._heap = Heap()
        self.api_token = _api_token(config)
        self.intake = Intake(config, store, clock)
        self.commits = commits = Commits(store)
        self.timekeeper = Timekeeper(
            store,
            clock,
            lambda at_s: current_charge_mwh(store, self.config, at_s),
            lambda at_s: valid_until_s(store, self.config, at_s),
        )
        # Replaced whole, under the lock, by each fetch and each reload.
        self.days = Days.of(config, store, lambda: commits.is_superseded)
        self._refuse_orphans(config)
        take_back_published(store, config, self.started_s)
        self.courier = Courier(config, store, self.data_dir, clock)
        self.planner = Planner(store, clock, commits, self.timekeeper, lambda: self.days)
        self.desk = LiveDesk(store, clock, commits, self.planner, lambda: self.days)
        self.reviews = Reviews(self.desk, self.planner, commits, clock)
        commits.listeners.append(lambda _: self.courier.wake())

    def tick(self) -> list[Wire]:
        """Fetch, review, and copy new reports to their files. Return the plans that were published.

        An error is logged and kept in `last_error` instead of being raised. The list is then empty,
        even if plans were published, and the next tick tries again.
        """
        try:
            self._fetch()
            plans = self.review()
            with self.commits.lock:
                copy_reports(self.store)
        except Exception as error:
            is_ours = isinstance(error, CrosstideError)
            if not self.commits.is_closed:
                log.error("review failed", error=str(error), exc_info=not is_ours)
            self.last_error = redact(str(error)) or type(error).__name__
            return []
        finally:
            self._heap.release()
            self._tick_ended_s = time.monotonic()
        self.last_tick_s, self.last_error = self.clock(), None
        return plans

    def review(self) -> list[Wire]:
        """Review on the last inputs, without fetching, and return the plans that were published.

        It waits for the review to end, and raises the error of one that fails.
        """
        self.read_clock()
        review = self.reviews.ask()
        review.findings.result()
        return [each.to_json() for each in review.documents if isinstance(each, Plan)]

    def read_clock(self) -> int:
        """Read the wall clock, act on any jump or downtime, and return the time to record at.

        A step back or new downtime stops the running solve, and plans are published again to state
        the downtime. While the wall clock is plainly wrong, the time is the best guess from its
        last good reading.
        """
        with self.commits.lock:
            if self.timekeeper.read():
                self.commits.note_request(supersedes=True)
            if not self.timekeeper.why_wrong(self.clock()):
                state_downtime(self.days, self.commits, int(self.clock()))
            return int(self.timekeeper.now_s())

    def links_of_bids(self, now_s: int) -> dict[str, int]:
        """Return each link that today's or tomorrow's bids use, with the end of its last day."""
        today, zone = day_of(now_s, self.config.zone), self.config.zone
        return {
            link: midnight_s(day + ONE_DAY, zone)
            for day in (today, today + ONE_DAY)
            for bids in [self.days.standing(ENERGY, day, now_s)]
            for sheet in (bids.latest, *bids.sources.values())
            if sheet
            for link in sheet.document.steps.links
        }

    @property
    def is_stalled(self) -> bool:
        """Whether no tick has ended for longer than slow sources and solves can explain."""
        config = self.config
        allowed_s = config.daemon.interval_s + 4 * config.planning.time_limit_s + FETCH_ALLOWANCE_S
        return time.monotonic() - self._tick_ended_s > allowed_s

    def headline(self) -> str:
        """Return one line for systemd: the status of today's and tomorrow's plans, or an error."""
        if self.last_error:
            return f"The last review failed: {self.last_error}"
        today = day_of(self.clock(), self.config.zone)
        with contextlib.suppress(CrosstideError):
            days = self.store.documents.days(today, today + ONE_DAY)
            return "; ".join(f"{row['day']}: {row['status']}" for row in reversed(days))
        return "The store cannot be read"

    def reconfigure(self, config: Config) -> None:
        """Switch to a new configuration, and stop any running solve. The caller asks for a review.

        The fetched inputs are dropped until the next fetch. If this raises InputError, the old
        configuration stays in force.
        """
        api_token = _api_token(config)
        intake = Intake(config, self.store, self.clock)
        with self.commits.lock:
            days = self.days.reloaded(config)
            self._refuse_orphans(config)
            self.courier.configure(config)
            self.days = days
            self.commits.note_request(supersedes=True)
            self.config, self.api_token, self.intake = config, api_token, intake

    def close(self) -> None:
        """Stop any review, and the delivery of documents. What is undelivered stays queued."""
        self.commits.close()
        self.reviews.join(CLOSE_GRACE_S)
        self.courier.close()

    def _fetch(self) -> None:
        """Fetch all the series that reviews need, and keep them in `days` for the next review.

        They are dropped if a reload came meanwhile. Raises ClockError if the wall clock cannot be
        believed.
        """
        intake, days = self.intake, self.days
        self._require_sound_clock(intake)
        fetched = intake.fetch()
        unsettled, now_s = unsettled_days(self.store, fetched.days[0]), self.clock()
        bids = {day: days.standing(ENERGY, day, now_s) for day in unsettled}
        offers = {day: days.standing(RESERVES, day, now_s) for day in (*bids, *fetched.days)}
        for_binding = fetch_for_binding(intake.gatherer, bids, offers)
        with self.commits.lock:
            # After a reload during the fetch these may be the wrong series, so they are dropped.
            if intake.config is self.days.config:
                self.days = replace(
                    self.days, fetched=fetched, history=intake.history, for_binding=for_binding
                )

    def _require_sound_clock(self, intake: Intake) -> None:
        """Raise ClockError if the wall clock cannot be believed, and else note its reading.

        A clock that has leapt far ahead is believed once a source has prices for its day.
        """
        self.read_clock()
        timekeeper, now_s = self.timekeeper, self.clock()
        if doubt := timekeeper.why_wrong(now_s):
            if doubt != timekeeper.why_ahead(now_s):
                raise ClockError(doubt)
            today = day_of(now_s, intake.config.zone)
            # Constant and synthetic prices exist for any day, so they prove only a modest leap.
            may_be_made_up = timekeeper.leap_s(now_s) <= MOST_DOWNTIME_S
            if not _has_prices(intake.config, intake.gatherer.gather(today, today), may_be_made_up):
                raise ClockError(doubt)
            with self.commits.lock:
                timekeeper.trust(now_s)
            self.read_clock()
        self.store.health.note("clock", now_s)

    def _refuse_orphans(self, config: Config) -> None:
        """Raise InputError if this configuration drops a link that has an open outage.

        The outage would otherwise lapse without anyone having withdrawn it.
        """
        for event in self.store.operations.open_link_outages(self.timekeeper.now_s()):
            if event.link not in config.link_names:
                raise InputError(
                    f"links.{event.link}: outage {event.id} is declared for this link, which "
                    "is on no route any more. Run with the link until that has ended, or until "
                    f"`crosstide outage withdraw {event.id}`"
                )


@contextlib.contextmanager
def open_service(config: Config, data_dir: Path, clock: Clock = system_clock) -> Iterator[Service]:
    """Lock the data directory, open its store, and yield a service that is closed afterwards.

    Raises StoreError if another process has the directory, or if it cannot be used.
    """
    with exclusive(data_dir), LiveStore(data_dir) as store:
        service = Service(config, store, clock)
        try:
            yield service
        finally:
            service.close()


def _has_prices(config: Config, inputs: Inputs, may_be_made_up: bool) -> bool:
    """Return whether the inputs have home prices, which must be real unless `may_be_made_up`."""
    home = [inputs.by_name[key] for key in home_keys(config)]
    is_published = any(
        origin and origin.kind == "published" for origin in home[0].minutes_by_origin()
    )
    is_real = is_published and not is_synthetic(config)
    return all(each.series.known.any() for each in home) and (is_real or may_be_made_up)


def _api_token(config: Config) -> str | None:
    """Return the API's token, if one is set. Raise InputError if reads need one and none is."""
    token = read_secret(API_TOKEN_VARIABLE, config.daemon.token_file)
    if config.daemon.protect_reads and token is None:
        raise InputError(f"daemon.protect_reads: set {API_TOKEN_VARIABLE} or daemon.token_file")
    return token
