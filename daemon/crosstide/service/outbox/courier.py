"""Taking documents from the outbox to their channels: at least once, and in order for each."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import structlog

from crosstide.clock import Clock, system_clock
from crosstide.config.delivery import Mqtt
from crosstide.config.root import Config
from crosstide.errors import StoreError
from crosstide.model.calendar import DAY_S, day_of, iso_utc
from crosstide.service.outbox.broker import Connection, broker_password, broker_tls, client_id
from crosstide.service.outbox.lane import Lane
from crosstide.service.outbox.mqtt import MqttPublisher
from crosstide.service.outbox.publisher import DeliveryError, FilePublisher, Publisher
from crosstide.service.outbox.webhook import WebhookPublisher
from crosstide.store.live import LiveStore

FILES = "files"
# A channel that leaves the configuration goes on queueing for this long, in case that was a slip.
PARKED_FOR_S = 7 * DAY_S
# How long a stop waits for sends that are under way.
CLOSE_GRACE_S = 1.0

log = structlog.get_logger()


class Courier:
    def __init__(self, config: Config, store: LiveStore, data_dir: Path, clock: Clock) -> None:
        self._store, self._data_dir, self._clock = store, data_dir, clock
        self._lanes: dict[str, Lane] = {}
        self._is_started = False
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take on new channels. If it raises InputError, the old ones stay."""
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
                "a channel has left the configuration; put it back by then to lose nothing",
                channel=queue["name"],
                pending=queue["pending"],
                kept_until=iso_utc(queue["kept_until_s"]),
            )

    def channels(self) -> list[str]:
        """Those that a new document is to be queued for."""
        return self._store.outbox.channels()

    def backlog(self) -> list[dict[str, Any]]:
        """For each configured channel: name, pending, oldest_created_s, last_error and stopped."""
        errors = {name: lane.last_error for name, lane in self._lanes.items()}
        gone = {name for name, lane in self._lanes.items() if lane.is_gone}
        return [
            {**queue, "last_error": errors.get(queue["name"]), "stopped": queue["name"] in gone}
            for queue in self._store.outbox.queues()
            if queue.pop("parked_s") is None
        ]

    def parked(self) -> list[dict[str, Any]]:
        """For each channel no longer configured: name, pending and kept_until_s."""
        return [
            {"name": each["name"], "pending": each["pending"], "kept_until_s": at_s + PARKED_FOR_S}
            for each in self._store.outbox.queues()
            if (at_s := each["parked_s"]) is not None
        ]

    def deliver(self) -> bool:
        """Try every channel now, side by side, and wait. Says whether the backlog is then empty."""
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
        """There is something new in the outbox. Before `start`, only the files are written."""
        for lane in self._lanes.values():
            lane.wake()
        if not self._is_started:
            self._lanes[FILES].flush()
        self._drop_expired()

    def close(self) -> None:
        """Stop promptly. What is undelivered stays in the outbox."""
        deadline_s = time.monotonic() + CLOSE_GRACE_S
        for lane in self._lanes.values():
            lane.stop()
        for lane in self._lanes.values():
            lane.join(max(deadline_s - time.monotonic(), 0))

    def _drop_expired(self) -> None:
        try:
            with self._store.transaction():  # a reload may be putting one back
                for queue in self.parked():
                    if self._clock() >= queue["kept_until_s"]:
                        self._drop(queue["name"], queue["pending"])
        except StoreError as error:
            log.error("cannot tidy the outbox", error=str(error))

    def _drop(self, channel: str, pending: int) -> None:
        self._store.outbox.forget(channel)
        self._store.health.count("deliveries_dropped", pending, channel=channel)
        log.warning("dropped the queue of a removed channel", channel=channel, dropped=pending)


def publishers_of(
    config: Config, store: LiveStore, data_dir: Path, clock: Clock
) -> dict[str, Publisher]:
    """By channel name. Secrets and certificates are read, but nothing is contacted."""
    publishers: dict[str, Publisher] = {FILES: FilePublisher(data_dir)}
    if config.mqtt:
        publishers["mqtt"] = MqttPublisher.of(config.mqtt, config, store, clock)
    for webhook in config.webhooks:
        publishers[webhook.channel] = WebhookPublisher.of(webhook, clock)
    return publishers


def probe_channels(config: Config) -> list[dict[str, Any]]:
    """Name, ok and detail of each. Raises InputError where the daemon would refuse to start."""
    webhooks = list(_probe_webhooks(config))
    return [_probe_broker(config.mqtt), *webhooks] if config.mqtt else webhooks


def _probe_broker(settings: Mqtt) -> dict[str, Any]:
    # Under the daemon's own id, the broker would throw a running daemon off.
    visitor = settings.model_copy(update={"client_id": f"{client_id(settings)}c"})
    try:
        Connection(visitor, broker_password(settings), broker_tls(settings), will=None).close()
    except DeliveryError as error:
        return {"name": "mqtt", "ok": False, "detail": str(error)}
    return {"name": "mqtt", "ok": True, "detail": "the broker accepted the connection"}


def _probe_webhooks(config: Config) -> Iterator[dict[str, Any]]:
    for webhook in config.webhooks:
        WebhookPublisher.of(webhook, system_clock)
        detail = "its settings and secret are usable; the receiver was not contacted"
        yield {"name": webhook.channel, "ok": True, "detail": detail}
