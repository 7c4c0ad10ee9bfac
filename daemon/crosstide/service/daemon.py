"""The running daemon: its scheduled jobs, its HTTP server, signals and systemd.

`docs/development.md` has a picture of its threads.
"""

import contextlib
import gc
import importlib
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from datetime import time as time_of_day

import structlog
from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.cron import CronTrigger
from apscheduler.triggers.interval import IntervalTrigger

from crosstide import __version__
from crosstide.auctions import AUCTIONS
from crosstide.config.root import Config
from crosstide.errors import CrosstideError
from crosstide.service import systemd
from crosstide.service.core import Service
from crosstide.service.web.server import HttpServer

# How long a stop waits for a running tick. It stores all or nothing, so giving up loses nothing.
STOP_GRACE_S = 3.0
# How often the main thread looks at the clock and the watchdog, between signals.
_RECHECK_S = 0.1
# If a tick that is due has not ended after this long, a review runs without waiting for its fetch.
_FETCH_PATIENCE_S = 0.3
_LEAST_JUMP_S = 2.0
# How often the clock is read. After a step back, plans go on from the last reading's charge.
_READING_S = 1.0
# A job that is late still runs, once. One thread runs the tick, and the other takes the jobs that
# fall due meanwhile.
_JOB_THREADS = 2
_JOB_DEFAULTS = {"coalesce": True, "misfire_grace_time": None, "max_instances": 10}

log = structlog.get_logger()


def daily_jobs(config: Config) -> dict[str, time_of_day]:
    """Return, by the job's name, each local time at which a review is due besides the interval."""
    gates = {
        f"gate of {auction.kind} for {name}": at
        for auction in AUCTIONS.values()
        for name, at in auction.gate_times(config).items()
    }
    return {"midnight": time_of_day(), **gates, "hold_at": config.daemon.hold_at}


class Daemon:
    """Runs a service until it is told to stop. APScheduler runs its ticks, as named jobs."""

    def __init__(self, service: Service, load_config: Callable[[], Config]) -> None:
        self._service, self._load_config = service, load_config
        self._signals: queue.SimpleQueue[int] = queue.SimpleQueue()  # safe in a signal handler
        self._is_due, self._is_stopping = threading.Event(), threading.Event()
        # Held by the job that is running a tick.
        self._ticking = threading.Lock()
        # On the monotonic clock: when to read the wall clock next, and since when a tick is due.
        self._next_reading_s = 0.0
        self._due_since_s: float | None = None
        # How far the wall clock is ahead of the monotonic one. A change means that it has jumped.
        self._lead_s = service.clock() - time.monotonic()
        self.scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={"default": ThreadPoolExecutor(_JOB_THREADS)},
            job_defaults=_JOB_DEFAULTS,
        )

    def run(self, on_listening: Callable[[str], None] = lambda url: None) -> None:
        """Serve until SIGTERM or SIGINT. `on_listening` is given the URL once it is open."""
        service = self._service
        # Every query hands the interpreter over, and by default waits 5 ms to get it back.
        sys.setswitchinterval(0.001)
        service.timekeeper.is_watched = True
        with self._handling_signals(), _warm_server(service) as server:
            log.info("started", version=__version__, url=server.url, data_dir=str(service.data_dir))
            on_listening(server.url)
            # Sent before the first fetch, so that a source that is down cannot fail the start.
            systemd.notify("READY=1", "STATUS=Starting the first review")
            service.courier.start()
            self._schedule()
            self.scheduler.start()
            try:
                self._supervise()
            finally:
                self._stop()
        log.info("stopped")

    @property
    def is_busy(self) -> bool:
        """Whether a tick or a review that `run` gave up waiting for is still running."""
        return self._ticking.locked() or not self._service.reviews.join(0)

    def _schedule(self) -> None:
        """Replace all jobs: a tick now and at each interval, and one at each of the daily times."""
        config, scheduler = self._service.config, self.scheduler
        scheduler.remove_all_jobs()
        for name, at in daily_jobs(config).items():
            daily = CronTrigger(
                hour=at.hour, minute=at.minute, second=at.second, timezone=config.zone
            )
            scheduler.add_job(self._tick, daily, id=name, name=name)
        now = datetime.now(UTC)
        every = IntervalTrigger(seconds=config.daemon.interval_s, start_date=now, timezone=UTC)
        scheduler.add_job(self._tick, every, id="interval", name="interval", next_run_time=now)

    def _tick(self) -> None:
        """Run a tick. If one is running already, have another follow it, and return at once."""
        self._due_since_s = self._due_since_s or time.monotonic()
        self._is_due.set()
        while self._is_due.is_set() and self._ticking.acquire(blocking=False):
            try:
                self._is_due.clear()
                if self._is_stopping.is_set():
                    return
                self._service.tick()
            finally:
                self._ticking.release()
            if not self._is_due.is_set():
                self._due_since_s = None
            if not self._is_stopping.is_set():
                systemd.notify(f"STATUS={self._service.headline()}")

    def _supervise(self) -> None:
        """Handle signals, watch the clock and feed systemd's watchdog, until told to stop.

        The watchdog is fed for as long as ticks end, whether or not they find data.
        """
        ping_s, next_ping_s = systemd.watchdog_interval_s(), 0.0
        while True:
            if ping_s and time.monotonic() >= next_ping_s and not self._service.is_stalled:
                systemd.notify("WATCHDOG=1")
                next_ping_s = time.monotonic() + ping_s
            self._watch_clock()
            self._review_if_fetch_is_slow()
            try:
                received = self._signals.get(timeout=min(_RECHECK_S, ping_s or _RECHECK_S))
            except queue.Empty:
                continue
            if received != signal.SIGHUP:
                return
            self._reload()

    def _watch_clock(self) -> None:
        """Read the wall clock each second, and schedule all jobs anew if it has jumped.

        APScheduler goes by the wall clock, so after a step back its jobs would wait for hours.
        """
        service, steady_s = self._service, time.monotonic()
        lead_s = service.clock() - steady_s
        has_jumped, self._lead_s = abs(lead_s - self._lead_s) > _LEAST_JUMP_S, lead_s
        if has_jumped or steady_s >= self._next_reading_s:
            self._next_reading_s = steady_s + _READING_S
            with contextlib.suppress(CrosstideError):  # the next tick meets it too, and logs it
                service.read_clock()
        if has_jumped:
            self._schedule()

    def _review_if_fetch_is_slow(self) -> None:
        """Ask for a review on the last inputs if a due tick has taken over `_FETCH_PATIENCE_S`.

        That way no gate or reload waits for a source.
        """
        due_since_s = self._due_since_s
        if due_since_s and time.monotonic() > due_since_s + _FETCH_PATIENCE_S:
            self._due_since_s = None
            self._service.reviews.ask()

    def _reload(self) -> None:
        """Load the configuration again and reschedule all jobs, with a tick due at once.

        If it is refused, the old one stays, and the reason is logged and kept in `reload_error`. A
        new `daemon.listen` needs a restart.
        """
        service = self._service
        systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        listen = service.config.daemon.listen
        try:
            service.reconfigure(self._load_config())
        except CrosstideError as error:
            log.error("the new configuration is refused; the old one stays", error=str(error))
            service.reload_error = str(error)
        else:
            log.info("configuration reloaded")
            service.reload_error = None
            if service.config.daemon.listen != listen:
                log.warning("daemon.listen takes effect only after a restart")
            self._schedule()
        systemd.notify("READY=1")

    def _stop(self) -> None:
        """Stop the jobs and any solve, and give a running tick `STOP_GRACE_S` to end."""
        systemd.notify("STOPPING=1")
        self._is_stopping.set()
        self._service.commits.close()
        self.scheduler.shutdown(wait=False)
        if self._ticking.acquire(timeout=STOP_GRACE_S):
            self._ticking.release()

    @contextlib.contextmanager
    def _handling_signals(self) -> Iterator[None]:
        """Queue SIGTERM, SIGINT and SIGHUP for the main thread while the block runs."""
        before = {
            number: signal.signal(number, lambda received, _: self._signals.put(received))
            for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
        }
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _warm_server(service: Service) -> HttpServer:
    """Load the solver, and return the HTTP server, which does not listen yet.

    Loading holds the interpreter for a second, which no request should have to wait for. All that
    is loaded by then is exempted from garbage collection.
    """
    importlib.import_module("crosstide.solvers.milp.solver")
    server = HttpServer(service, service.config.daemon.listen)
    gc.freeze()  # or each full collection would stop every thread to walk the libraries
    return server
