"""The daemon's work, apart from its threads and sockets. Tests drive it tick by tick."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

import structlog

from crosstide.clock import Clock, system_clock
from crosstide.config.root import Config
from crosstide.errors import CrosstideError, InputError
from crosstide.model.calendar import ONE_DAY, day_of
from crosstide.planning.bid_sheet import BIDS
from crosstide.planning.document import Document
from crosstide.secrets import read_secret, redact
from crosstide.service.delivery.courier import Courier
from crosstide.service.intake import Intake
from crosstide.service.memory import Heap
from crosstide.service.planner import Planner
from crosstide.store.live import LiveStore
from crosstide.store.lock import exclusive

API_TOKEN_VARIABLE = "CROSSTIDE_API_TOKEN"
# Room for every source to hang until its timeout in one tick.
FETCH_ALLOWANCE_S = 900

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
        self.courier = Courier(config, store, self.data_dir, clock)
        self.planner = Planner(config, store, clock, self.courier.channels)

    def tick(self) -> list[Document]:
        """Fetch, then review. Whatever goes wrong is logged, and the next tick tries again."""
        try:
            intake = self.intake
            plans = self._announce(
                self.planner.review(intake.fetch(), intake.config, intake.history)
            )
        except Exception as error:
            is_ours = isinstance(error, CrosstideError)
            log.error("review failed", error=str(error), exc_info=not is_ours)
            self.last_error = redact(str(error)) or type(error).__name__
            return []
        finally:
            self._heap.release()
            self._tick_ended_s = time.monotonic()
        self.last_tick_s, self.last_error = self.clock(), None
        return plans

    def review(self) -> list[Document]:
        """Replan without fetching, so that no slow source can hold up an operator."""
        return self._announce(self.planner.review())

    def _announce(self, documents: list[Document]) -> list[Document]:
        """Gives the plans among them."""
        if documents:
            self.courier.wake()
        return [document for document in documents if document.get("kind") != BIDS]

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
        self.planner.refuse_other_history(config)
        self.courier.configure(config)
        self.planner.configure(config)
        self.config, self.api_token, self.intake = config, api_token, intake


@contextlib.contextmanager
def open_service(config: Config, data_dir: Path, clock: Clock = system_clock) -> Iterator[Service]:
    with exclusive(data_dir), LiveStore(data_dir) as store:
        service = Service(config, store, clock)
        try:
            yield service
        finally:
            service.courier.close()


def _api_token(config: Config) -> str | None:
    token = read_secret(API_TOKEN_VARIABLE, config.daemon.token_file)
    if config.daemon.protect_reads and token is None:
        raise InputError(f"daemon.protect_reads: set {API_TOKEN_VARIABLE} or daemon.token_file")
    return token
