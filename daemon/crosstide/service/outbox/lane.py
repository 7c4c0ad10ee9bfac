"""One channel's queue, worked through in order on a thread of its own."""

import contextlib
import random
import threading
import time

import structlog

from crosstide.clock import Clock
from crosstide.errors import CrosstideError, StoreError
from crosstide.secrets import redact
from crosstide.service.outbox.publisher import DeliveryError, GoneError, Publisher
from crosstide.store.live import LiveStore
from crosstide.store.outbox import Entry

FIRST_PAUSE_S = 1.0
# How soon a lost connection or a jump of the clock is noticed.
POLL_S = 1.0

log = structlog.get_logger()


class Lane:
    def __init__(self, name: str, store: LiveStore, clock: Clock) -> None:
        self.name, self._store, self._clock = name, store, clock
        # Why the latest attempt failed, if it did.
        self.last_error: str | None = None
        # A new publisher takes over between two sends, so a reload cannot disturb the order.
        self._publisher: Publisher | None = None
        self._wanted: Publisher | None = None
        self._lock = threading.Lock()
        self._is_woken, self._is_stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"deliver {name}", daemon=True)
        self._pause_s = self._asked_pause_s = 0.0
        self._changes_s: float | None = None
        # Counted, so that a 410 to a request from before a reload cannot stop the channel after it.
        self._loads = self._attempted_in_load = 0
        self._gone_in_load: int | None = None

    @property
    def is_gone(self) -> bool:
        """Whether the receiver has asked for nothing more since the last start or reload."""
        return self._gone_in_load == self._loads

    def use(self, publisher: Publisher | None) -> None:
        """Change the publisher, or go idle with none. Either ends a pause, and a stop for 410."""
        if publisher != self._wanted:
            self._wanted = publisher
        self._loads += 1
        self._pause_s = 0.0
        self.wake()

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def wake(self) -> None:
        self._is_woken.set()

    def stop(self) -> None:
        self._is_stopping.set()
        self.wake()

    def join(self, wait_s: float) -> None:
        if self._thread.is_alive():
            self._thread.join(wait_s)

    def flush(self) -> bool:
        """Send until the queue is empty or an attempt fails. Says whether none did."""
        is_resident = self._thread.is_alive()
        with self._lock:
            if self.is_gone:
                return False
            try:
                while not self._is_stopping.is_set() and self._send_next(is_resident):
                    self._succeeded()
            except Exception as error:
                self._failed(error)
                return False
            finally:
                if self._publisher and not is_resident:
                    self._publisher.close()
            self._succeeded()
        return True

    def _send_next(self, is_resident: bool) -> bool:
        self._attempted_in_load = self._loads
        publisher = self._take_over()
        if publisher is None:
            return False
        self._changes_s = publisher.refresh(is_resident)
        entry = self._store.outbox.head(self.name)
        if entry:
            self._send(publisher, entry)
        return entry is not None

    def _send(self, publisher: Publisher, entry: Entry) -> None:
        store = self._store
        document = store.documents.get(entry.day, entry.revision, entry.kind)
        if document is None:
            raise StoreError(f"{store.path}: revision {entry.revision} of {entry.day} is missing")
        publisher.send(entry.kind, document)
        # A crash just here sends it again: at least once.
        with store.transaction():
            store.outbox.remove(entry)
            store.health.count("deliveries", channel=self.name)

    def _take_over(self) -> Publisher | None:
        wanted = self._wanted
        if wanted is not self._publisher:
            if self._publisher:
                self._publisher.close()
            self._publisher, self._changes_s, self.last_error = wanted, None, None
        return wanted

    def _succeeded(self) -> None:
        if self.last_error and not self._is_stopping.is_set():
            log.info("delivery works again", channel=self.name)
        self.last_error, self._pause_s = None, 0.0

    def _failed(self, error: Exception) -> None:
        if self._is_stopping.is_set():  # the store may be closed by now
            return
        is_ours = isinstance(error, CrosstideError)
        # A stranger's message may quote a URL.
        why = redact(str(error)) if is_ours else f"unexpected {type(error).__name__}"
        is_gone = isinstance(error, GoneError) and self._attempted_in_load == self._loads
        if is_gone:
            log.error("delivery has stopped; its queue is kept", channel=self.name, error=why)
        elif why != self.last_error:
            log.warning("delivery failed and will be retried", channel=self.name, error=why)
        longest_s = (self._publisher or Publisher).longest_pause_s
        self._pause_s = min(max(2 * self._pause_s, FIRST_PAUSE_S), longest_s)
        self._asked_pause_s = error.retry_after_s if isinstance(error, DeliveryError) else 0.0
        with contextlib.suppress(StoreError):
            self._store.health.count("delivery_failures", channel=self.name)
        self.last_error = why
        if is_gone:
            self._gone_in_load = self._attempted_in_load

    def _run(self) -> None:
        while not self._is_stopping.is_set():
            if self.flush():
                until_change_s = self._changes_s - self._clock() if self._changes_s else POLL_S
                self._wait(until_change_s)
            else:
                self._pause(max(self._pause_s * random.uniform(0.75, 1), self._asked_pause_s))
        with self._lock:
            if self._publisher:
                self._publisher.close()

    def _pause(self, pause_s: float) -> None:
        """By whichever clock is first, since ours may be driven, or set back."""
        now_s = self._clock()
        if self._changes_s and self._changes_s > now_s:  # a stuck queue must not delay a setpoint
            pause_s = min(pause_s, self._changes_s - now_s)
        until_s, steady_until_s = now_s + pause_s, time.monotonic() + pause_s
        while self._pause_s and self._wanted is self._publisher and not self._is_stopping.is_set():
            left_s = min(until_s - self._clock(), steady_until_s - time.monotonic())
            if left_s <= 0:
                return
            self._wait(left_s)

    def _wait(self, most_s: float) -> None:
        self._is_woken.wait(min(most_s, POLL_S))
        self._is_woken.clear()
