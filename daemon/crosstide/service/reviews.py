"""Running reviews one at a time, so that no caller's word waits behind a solve.

All who ask while one review runs share the next. Whenever reviews take longer than `PATIENCE_S`,
a second thread makes the setpoint safe without a solver.
"""

import threading
from concurrent.futures import Future
from dataclasses import dataclass, field

import structlog

from crosstide.clock import Clock
from crosstide.documents.plan import Published
from crosstide.errors import CrosstideError
from crosstide.service.planner import Findings, Planner

# With the stopgap's own work, this leaves the setpoint safe well within a second.
PATIENCE_S = 0.4
_LEAST_WAIT_S = 0.002

log = structlog.get_logger()


@dataclass(eq=False)
class Review:
    """One caller's share in a review."""

    asked_s: float
    # Everything that has been published since it was asked for.
    documents: list[Published] = field(default_factory=list)
    findings: Future[Findings] = field(default_factory=Future)


class Reviews:
    def __init__(self, planner: Planner, clock: Clock) -> None:
        self._planner, self._clock = planner, clock
        self._lock = threading.Lock()
        self._waiting: list[Review] = []
        self._running: list[Review] = []
        self._worker: threading.Thread | None = None
        planner.commits.listeners.append(self._note)

    def ask(self) -> Review:
        """For a review that starts after this call."""
        review = Review(self._clock())
        with self._lock:
            self._waiting.append(review)
            if self._worker is None:
                # A stop need not wait for either thread: their work is atomic.
                self._worker = threading.Thread(target=self._work, name="reviews", daemon=True)
                self._worker.start()
        return review

    def join(self, wait_s: float) -> bool:
        """Says whether all work has ended."""
        if worker := self._worker:
            worker.join(wait_s)
        return self._worker is None

    def _note(self, documents: list[Published]) -> None:
        with self._lock:
            for review in (*self._running, *self._waiting):
                review.documents += documents

    def _work(self) -> None:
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
        with self._lock:
            self._running, self._waiting = self._waiting, []
            if not self._running:
                self._worker = None
            return self._running

    def _review(self, asked_s: float) -> Findings | BaseException:
        try:
            return self._planner.review(asked_s)
        except BaseException as error:
            self._safeguard()
            return error

    def _guard(self, is_done: threading.Event) -> None:
        wait_s = PATIENCE_S
        while not is_done.wait(max(wait_s, _LEAST_WAIT_S)):
            self._safeguard()
            wait_s = PATIENCE_S / 2  # later word may have waited for that stopgap already

    def _safeguard(self) -> None:
        try:
            self._planner.safeguard()
        except Exception as error:
            is_ours = isinstance(error, CrosstideError)
            log.error("no stopgap could be made", error=str(error), exc_info=not is_ours)
