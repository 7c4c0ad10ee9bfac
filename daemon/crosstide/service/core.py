"""The daemon's work, apart from its schedule and its sockets. Tests drive it tick by tick."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

import structlog

from crosstide.clock import Clock, system_clock
from crosstide.config.root import Config
from crosstide.documents.plan import Plan, Wire
from crosstide.errors import CrosstideError, InputError
from crosstide.inputs.required import home_keys, is_synthetic
from crosstide.inputs.series import Inputs
from crosstide.model.calendar import ONE_DAY, day_of, midnight_s
from crosstide.secrets import read_secret, redact
from crosstide.service.downtime import state_downtime
from crosstide.service.fetch import Intake, fetch_promised
from crosstide.service.memory import Heap
from crosstide.service.outbox.courier import Courier
from crosstide.service.planner import Planner
from crosstide.service.reviews import Reviews
from crosstide.service.settler import unsettled_sheets
from crosstide.service.timekeeper import MOST_DOWNTIME_S, ClockError
from crosstide.store.live import LiveStore, exclusive
from crosstide.store.restore import take_back_published

API_TOKEN_VARIABLE = "CROSSTIDE_API_TOKEN"
# Room for every source to hang until its timeout in one tick.
FETCH_ALLOWANCE_S = 900
# How long a stop waits for a review to give up.
CLOSE_GRACE_S = 1.0

log = structlog.get_logger()


class Service:
    def __init__(self, config: Config, store: LiveStore, clock: Clock) -> None:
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
        self.planner = Planner(config, store, clock, store.outbox.channels)
        self._refuse_orphans(config)
        take_back_published(store, config, self.started_s)
        self.courier = Courier(config, store, self.data_dir, clock)
        self.reviews = Reviews(self.planner, clock)
        self.planner.commits.listeners.append(lambda _: self.courier.wake())

    def tick(self) -> list[Wire]:
        """Fetch, then review. Whatever goes wrong is logged, and the next tick tries again."""
        try:
            self._fetch()
            plans = self.review()
        except Exception as error:
            is_ours = isinstance(error, CrosstideError)
            if not self.planner.commits.is_closed:
                log.error("review failed", error=str(error), exc_info=not is_ours)
            self.last_error = redact(str(error)) or type(error).__name__
            return []
        finally:
            self._heap.release()
            self._tick_ended_s = time.monotonic()
        self.last_tick_s, self.last_error = self.clock(), None
        return plans

    def review(self) -> list[Wire]:
        """Replan without fetching. Gives the plans published meanwhile, as they were sent."""
        self.read_clock()
        review = self.reviews.ask()
        review.findings.result()
        return [each.to_json() for each in review.documents if isinstance(each, Plan)]

    def read_clock(self) -> int:
        """The time to record things at: the wall clock's, unless that is plainly wrong."""
        commits, timekeeper = self.planner.commits, self.planner.timekeeper
        with commits.lock:
            if timekeeper.read():
                commits.note_word(supersedes=True)
            if not timekeeper.why_wrong(self.clock()):
                state_downtime(self.planner.days, commits, int(self.clock()))
            return int(timekeeper.now_s())

    def links_of_bids(self, now_s: int) -> dict[str, int]:
        """The links that today's and tomorrow's bids go over, and until when."""
        today, zone = day_of(now_s, self.config.zone), self.config.zone
        return {
            link: midnight_s(day + ONE_DAY, zone)
            for day in (today, today + ONE_DAY)
            if (sheet := self.store.documents.sheet(day))
            for link in sheet.document.links
        }

    def _fetch(self) -> None:
        self.read_clock()
        intake, timekeeper, now_s = self.intake, self.planner.timekeeper, self.clock()
        doubt = timekeeper.why_wrong(now_s)
        if doubt and doubt != timekeeper.why_ahead(now_s):
            raise ClockError(doubt)
        if doubt:
            today = day_of(now_s, intake.config.zone)
            # Prices that are made up exist for any day, so they vouch only for a modest leap.
            may_be_made_up = timekeeper.leap_s(now_s) <= MOST_DOWNTIME_S
            if not _has_prices(intake.config, intake.gatherer.gather(today, today), may_be_made_up):
                raise ClockError(doubt)
            with self.planner.commits.lock:
                timekeeper.trust(now_s)
        self.store.health.note("clock", now_s)
        fetched = intake.fetch()
        sheets, documents = unsettled_sheets(self.store, fetched.days[0]), self.store.documents
        offers = {day: each for day in (*sheets, *fetched.days) if (each := documents.offer(day))}
        promised = fetch_promised(intake.gatherer, sheets, offers)
        self.planner.take(intake.config, fetched, intake.history, promised)

    @property
    def is_stalled(self) -> bool:
        """Whether no tick has ended for longer than slow sources and solves can explain."""
        config = self.config
        allowed_s = config.daemon.interval_s + 4 * config.planning.time_limit_s + FETCH_ALLOWANCE_S
        return time.monotonic() - self._tick_ended_s > allowed_s

    def headline(self) -> str:
        """One line on how today and tomorrow stand."""
        if self.last_error:
            return f"The last review failed: {self.last_error}"
        today = day_of(self.clock(), self.config.zone)
        with contextlib.suppress(CrosstideError):
            days = self.store.documents.days(today, today + ONE_DAY)
            return "; ".join(f"{row['day']}: {row['status']}" for row in reversed(days))
        return "The store cannot be read"

    def reconfigure(self, config: Config) -> None:
        """Take on a new configuration; if it is refused, the old one stays."""
        api_token = _api_token(config)
        intake = Intake(config, self.store, self.clock)
        with self.planner.commits.lock:
            self.planner.refuse_other_history(config)
            self._refuse_orphans(config)
            self.courier.configure(config)
            self.planner.configure(config)
            self.config, self.api_token, self.intake = config, api_token, intake

    def close(self) -> None:
        self.planner.commits.close()
        self.reviews.join(CLOSE_GRACE_S)
        self.courier.close()

    def _refuse_orphans(self, config: Config) -> None:
        """An outage of a link that no route uses would lapse without anyone withdrawing it."""
        of_bids = {int(labels["id"]) for labels, _ in self.store.health.counts("outages of bids")}
        for event in self.store.operations.describe_events_after(self.planner.timekeeper.now_s()):
            if event.get("link") not in (None, *config.link_names) and event["id"] not in of_bids:
                raise InputError(
                    f"links.{event['link']}: outage {event['id']} is declared for this link, which "
                    "is on no route any more. Run with the link until that has ended, or until "
                    f"`crosstide outage withdraw {event['id']}`"
                )


@contextlib.contextmanager
def open_service(config: Config, data_dir: Path, clock: Clock = system_clock) -> Iterator[Service]:
    with exclusive(data_dir), LiveStore(data_dir) as store:
        service = Service(config, store, clock)
        try:
            yield service
        finally:
            service.close()


def _has_prices(config: Config, inputs: Inputs, may_be_made_up: bool) -> bool:
    home = [inputs.by_name[key] for key in home_keys(config)]
    is_published = any(
        origin and origin.kind == "published" for origin in home[0].minutes_by_origin()
    )
    is_real = is_published and not is_synthetic(config)
    return all(each.series.known.any() for each in home) and (is_real or may_be_made_up)


def _api_token(config: Config) -> str | None:
    token = read_secret(API_TOKEN_VARIABLE, config.daemon.token_file)
    if config.daemon.protect_reads and token is None:
        raise InputError(f"daemon.protect_reads: set {API_TOKEN_VARIABLE} or daemon.token_file")
    return token
