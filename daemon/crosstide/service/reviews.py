"""Running reviews one at a time, on a thread of their own, so that requests are stored at once.

All who ask while one review runs share the next. Whenever reviews take longer than `PATIENCE_S`,
a second thread makes the setpoint safe without a solver.
"""

import threading
from concurrent.futures import Future
from dataclasses import dataclass, field

import structlog

from crosstide.clock import Clock
from crosstide.documents.plan import Published
from crosstide.errors import CrosstideError, SupersededError
from crosstide.service.commits import Commits
from crosstide.service.desk import Findings, LiveDesk
from crosstide.service.planner import Planner

# With the stopgap's own work, this leaves the setpoint safe well within a second.
PATIENCE_S = 0.4
_LEAST_WAIT_S = 0.002

log = structlog.get_logger()


@dataclass(eq=False)
class Review:
    """A review as one caller sees it: its findings to wait for, and what it has published."""

    asked_s: float
    # Everything that has been published since it was asked for.
    documents: list[Published] = field(default_factory=list)
    findings: Future[Findings] = field(default_factory=Future)


class Reviews:
    """The queue of reviews, with the thread that runs them and the one that makes stopgaps."""

    def __init__(self, desk: LiveDesk, planner: Planner, commits: Commits, clock: Clock) -> None:
        self._desk, self._planner, self._commits, self._clock = desk, planner, commits, clock
        self._lock = threading.Lock()
        self._waiting: list[Review] = []
        self._running: list[Review] = []
        self._worker: threading.Thread | None = None
        commits.listeners.append(self._note_published)

    def ask(self) -> Review:
        """Ask for a review that starts after this call, and return without waiting for it."""
        review = Review(self._clock())
        with self._lock:
            self._waiting.append(review)
            if self._worker is None:
                # A stop need not wait for either thread, since each stores all or nothing.
                self._worker = threading.Thread(target=self._work, name="reviews", daemon=True)
                self._worker.start()
        return review

    def join(self, wait_s: float) -> bool:
        """Wait at most this long for all reviews to end, and return whether they have."""
        if worker := self._worker:
            worker.join(wait_s)
        return self._worker is None

    def _note_published(self, documents: list[Published]) -> None:
        """Add newly stored documents to every review that is running or waiting."""
        with self._lock:
            for review in (*self._running, *self._waiting):
                review.documents += documents

    def _work(self) -> None:
        """Run reviews until nobody waits for one, and give each caller its review's outcome."""
        is_done = threading.Event()
        threading.Thread(target=self._guard, args=[is_done], name="stopgaps", daemon=True).start()
        batch = self._next_batch()
        while batch:
            outcome = self._review(min(review.asked_s for review in batch))
            ended, batch = batch, self._next_batch()
            if not batch:
                is_done.set()
            for review in ended:
                if isinstance(outcome, Findings):
                    review.findings.set_result(outcome)
                else:
                    review.findings.set_exception(outcome)

    def _next_batch(self) -> list[Review]:
        """Take all the callers who are waiting. With none, the next caller starts a new thread."""
        with self._lock:
            self._running, self._waiting = self._waiting, []
            if not self._running:
                self._worker = None
            return self._running

    def _review(self, asked_s: float) -> Findings | BaseException:
        """Run one review to its end, starting it again whenever a request stops its solve.

        If it fails, this makes the setpoint safe and returns the error.
        """
        try:
            while True:
                try:
                    return self._desk.review(asked_s)
                except SupersededError:
                    self._commits.require_open()
        except BaseException as error:
            self._safeguard()
            return error

    def _guard(self, is_done: threading.Event) -> None:
        """Call for a stopgap at short intervals, for as long as reviews keep running."""
        wait_s = PATIENCE_S
        while not is_done.wait(max(wait_s, _LEAST_WAIT_S)):
            self._safeguard()
            wait_s = PATIENCE_S / 2  # a later request may already have waited for that stopgap

    def _safeguard(self) -> None:
        """Have the planner make the setpoint safe, and log it if that fails."""
        try:
            self._planner.safeguard()
        except Exception as error:
            is_ours = isinstance(error, CrosstideError)
            log.error("no stopgap could be made", error=str(error), exc_info=not is_ours)
