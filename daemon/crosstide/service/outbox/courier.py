"""Taking documents from the outbox to their channels: at least once, and in order for each."""

import contextlib
import random
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import structlog

from crosstide.clock import Clock, system_clock
from crosstide.config.delivery import Mqtt
from crosstide.config.root import Config
from crosstide.errors import CrosstideError, StoreError
from crosstide.model.calendar import DAY_S, day_of, iso_utc, parse_utc_s
from crosstide.model.settings import Record, Time
from crosstide.secrets import redact
from crosstide.service.outbox.mqtt import (
    Connection,
    MqttPublisher,
    broker_password,
    broker_tls,
    client_id,
)
from crosstide.service.outbox.publisher import DeliveryError, FilePublisher, GoneError, Publisher
from crosstide.service.outbox.webhook import WebhookPublisher
from crosstide.store.live import LiveStore
from crosstide.store.outbox import Entry

FIRST_PAUSE_S = 1.0
# How soon a lost connection or a jump of the clock is noticed.
POLL_S = 1.0

log = structlog.get_logger()


class Lane:
    """Delivers one channel's queue in order, on its own thread, and pauses after a failure."""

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
        # Reloads are counted, so that a 410 to a request sent before one cannot stop the channel.
        self._loads = self._attempted_in_load = 0
        self._gone_in_load: int | None = None

    @property
    def is_gone(self) -> bool:
        """Whether sending has stopped because the receiver answered 410 Gone.

        The queue is kept, and a reload or a restart tries it again.
        """
        return self._gone_in_load == self._loads

    def use(self, publisher: Publisher | None) -> None:
        """Switch to this publisher, or go idle with None. This ends a pause or a 410's stop."""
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
        """Refresh the live state, send until the queue is empty, and return whether that worked.

        A failure ends it, and is logged and counted instead of being raised. While the lane
        `is_gone`, it tries nothing and returns False. If the lane's thread is not running, the
        publisher is closed afterwards.
        """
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
        """Send the oldest queued document, and return whether one was sent.

        First it switches to any reloaded publisher and refreshes MQTT's plans, and in the daemon
        (`is_resident`) also the setpoint and the status. It returns False if the channel has no
        publisher. A failed send raises, and leaves the document queued.
        """
        self._attempted_in_load = self._loads
        publisher = self._take_over()
        if publisher is None:
            return False
        publisher.refresh(is_resident)
        entry = self._store.outbox.head(self.name)
        if entry:
            self._send(publisher, entry)
        return entry is not None

    def _send(self, publisher: Publisher, entry: Entry) -> None:
        """Send a queued document, and then take it off the queue."""
        store = self._store
        document = store.documents.get(entry.day, entry.revision, entry.kind)
        if document is None:
            raise StoreError(f"{store.path}: revision {entry.revision} of {entry.day} is missing")
        publisher.send(entry.kind, document)
        # After a crash just here it is sent again, which at-least-once delivery allows.
        with store.transaction():
            store.outbox.remove(entry)
            store.health.count("deliveries", channel=self.name)

    def _take_over(self) -> Publisher | None:
        """Close the old publisher if a reload has replaced it, and return the one to use."""
        wanted = self._wanted
        if wanted is not self._publisher:
            if self._publisher:
                self._publisher.close()
            self._publisher, self.last_error = wanted, None
        return wanted

    def _succeeded(self) -> None:
        """Clear the channel's error and its pause, and log it if it had been failing."""
        if self.last_error and not self._is_stopping.is_set():
            log.info("delivery works again", channel=self.name)
        self.last_error, self._pause_s = None, 0.0

    def _failed(self, error: Exception) -> None:
        """Log and count a failure, and double the pause. A 410 stops sending until a reload."""
        if self._is_stopping.is_set():  # the store may be closed by now
            return
        is_ours = isinstance(error, CrosstideError)
        # A library's message may quote a URL, which can be a secret.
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
        """Send what is queued, then wait for more or pause after a failure, until told to stop."""
        while not self._is_stopping.is_set():
            if self.flush():
                self._wait((self._publisher or Publisher).changes_s - self._clock())
            else:
                self._pause(max(self._pause_s * random.uniform(0.75, 1), self._asked_pause_s))
        with self._lock:
            if self._publisher:
                self._publisher.close()

    def _pause(self, pause_s: float) -> None:
        """Wait this long before the next attempt, or less if the setpoint or the publisher changes.

        It ends by the wall clock or the monotonic one, whichever is first, since the wall clock may
        jump.
        """
        now_s, publisher = self._clock(), self._publisher or Publisher()
        # A stuck queue must not delay a setpoint, whether the clock or a revision brings it.
        if publisher.changes_s > now_s:
            pause_s = min(pause_s, publisher.changes_s - now_s)
        until_s, steady_until_s = now_s + pause_s, time.monotonic() + pause_s
        while self._pause_s and self._wanted is self._publisher and not self._is_stopping.is_set():
            left_s = min(until_s - self._clock(), steady_until_s - time.monotonic())
            if left_s <= 0 or publisher.has_urgent_change():
                return
            self._wait(left_s)

    def _wait(self, most_s: float) -> None:
        self._is_woken.wait(min(most_s, POLL_S))
        self._is_woken.clear()


FILES = "files"
# A channel that leaves the configuration goes on queueing for this long, in case that was a slip.
PARKED_FOR_S = 7 * DAY_S
# How long a stop waits for sends that are under way.
CLOSE_GRACE_S = 1.0


class Delivery(Record):
    channel: str
    pending: int
    oldest_created_at: Time | None
    last_error: str | None
    stopped: bool
    """The receiver answered 410 Gone. The queue is kept, and is tried again after a reload."""


class ParkedDelivery(Record):
    """A channel that is no longer configured. Nothing is lost if it is back by `kept_until`."""

    channel: str
    pending: int
    kept_until: Time


class Courier:
    """Keeps a lane for each configured channel, and the queues of those that were removed."""

    def __init__(self, config: Config, store: LiveStore, data_dir: Path, clock: Clock) -> None:
        self._store, self._data_dir, self._clock = store, data_dir, clock
        self._lanes: dict[str, Lane] = {}
        self._is_started = False
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Switch to this configuration's channels. If that raises InputError, the old ones stay.

        A new channel is queued the latest documents of today and later days. A removed one goes on
        queueing for `PARKED_FOR_S`. Every lane tries again at once, even after a 410.
        """
        publishers = publishers_of(config, self._store, self._data_dir, self._clock)
        now_s = self._clock()
        self._store.outbox.enrol(publishers, day_of(now_s, config.zone), now_s)
        # Replaced whole, so other threads can read it without a lock.
        added = {name: Lane(name, self._store, self._clock) for name in publishers}
        self._lanes = added | self._lanes
        for name, lane in self._lanes.items():
            lane.use(publishers.get(name))
        if self._is_started:
            self.start()
        for queue in self.parked():
            log.warning(
                "a channel has left the configuration; put it back by then to lose nothing", **queue
            )

    def backlog(self) -> list[Delivery]:
        """Return each configured channel's count of undelivered documents, and its last error."""
        lanes = self._lanes
        return [
            Delivery(
                channel=name,
                pending=pending,
                oldest_created_at=None if oldest_s is None else iso_utc(oldest_s),
                last_error=lanes[name].last_error if name in lanes else None,
                stopped=name in lanes and lanes[name].is_gone,
            )
            for name, parked_s, pending, oldest_s in self._store.outbox.queues()
            if parked_s is None
        ]

    def parked(self) -> list[ParkedDelivery]:
        """Return the channels that have left the configuration and whose queues are still kept."""
        return [
            ParkedDelivery(channel=name, pending=pending, kept_until=iso_utc(at_s + PARKED_FOR_S))
            for name, at_s, pending, _ in self._store.outbox.queues()
            if at_s is not None
        ]

    def deliver(self) -> bool:
        """Try every channel now, side by side, and return whether all configured queues are empty.

        It waits for the attempts to end. The expired queues of removed channels are deleted first.
        """
        self._drop_expired()
        with ThreadPoolExecutor(len(self._lanes)) as pool:
            list(pool.map(Lane.flush, self._lanes.values()))
        return not any(queue["pending"] for queue in self.backlog())

    def start(self) -> None:
        """Deliver in the background from now on."""
        self._is_started = True
        for lane in self._lanes.values():
            lane.start()

    def wake(self) -> None:
        """Have the lanes send what is queued, and delete the expired queues of removed channels.

        It does not wait for the lanes, nor end their pauses unless the setpoint has changed. Before
        `start` no lane runs, so this call itself writes the files, and the other channels'
        documents stay queued.
        """
        for lane in self._lanes.values():
            lane.wake()
        if not self._is_started:
            self._lanes[FILES].flush()
        self._drop_expired()

    def close(self) -> None:
        """Stop all lanes, waiting at most a second. What is undelivered stays in the outbox."""
        deadline_s = time.monotonic() + CLOSE_GRACE_S
        for lane in self._lanes.values():
            lane.stop()
        for lane in self._lanes.values():
            lane.join(max(deadline_s - time.monotonic(), 0))

    def _drop_expired(self) -> None:
        """Delete the queue of each removed channel that was not put back in time."""
        try:
            with self._store.transaction():  # a reload may be putting one back
                for queue in self.parked():
                    if self._clock() >= parse_utc_s(queue["kept_until"]):
                        self._drop(queue["channel"], queue["pending"])
        except StoreError as error:
            log.error("cannot tidy the outbox", error=str(error))

    def _drop(self, channel: str, pending: int) -> None:
        self._store.outbox.forget(channel)
        self._store.health.count("deliveries_dropped", pending, channel=channel)
        log.warning("dropped the queue of a removed channel", channel=channel, dropped=pending)


def publishers_of(
    config: Config, store: LiveStore, data_dir: Path, clock: Clock
) -> dict[str, Publisher]:
    """Return a publisher for each channel, by name. It reads their secrets, but sends nothing."""
    publishers: dict[str, Publisher] = {FILES: FilePublisher(data_dir)}
    if config.mqtt:
        publishers["mqtt"] = MqttPublisher.of(config.mqtt, config, store, clock)
    for webhook in config.webhooks:
        publishers[webhook.channel] = WebhookPublisher.of(webhook, clock)
    return publishers


def probe_channels(config: Config) -> list[dict[str, Any]]:
    """Connect to the broker, and validate each webhook's settings without contacting it.

    Returns a `name`, `ok` and `detail` for each, for `crosstide check`. Raises InputError where the
    daemon would refuse to start.
    """
    webhooks = list(_validate_webhooks(config))
    return [_probe_broker(config.mqtt), *webhooks] if config.mqtt else webhooks


def _probe_broker(settings: Mqtt) -> dict[str, Any]:
    """Connect to the MQTT broker once, and return the outcome as a `name`, `ok` and `detail`.

    Raises InputError if the password or the TLS files are unusable.
    """
    # It uses another client id, or the broker would disconnect a running daemon.
    visitor = settings.model_copy(update={"client_id": f"{client_id(settings)}c"})
    try:
        Connection(visitor, broker_password(settings), broker_tls(settings), will=None).close()
    except DeliveryError as error:
        return {"name": "mqtt", "ok": False, "detail": str(error)}
    return {"name": "mqtt", "ok": True, "detail": "the broker accepted the connection"}


def _validate_webhooks(config: Config) -> Iterator[dict[str, Any]]:
    """Yield a finding for each webhook. Raise InputError if its settings are unusable."""
    for webhook in config.webhooks:
        WebhookPublisher.of(webhook, system_clock)
        detail = "its settings and secret are usable; the receiver was not contacted"
        yield {"name": webhook.channel, "ok": True, "detail": detail}
