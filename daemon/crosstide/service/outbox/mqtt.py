"""MQTT: documents from the outbox, and the live state, on a fixed set of retained topics.

No topic names a day, so what a broker retains never grows.
"""

import contextlib
import math
from dataclasses import dataclass, field
from datetime import date
from typing import Self
from zoneinfo import ZoneInfo

import structlog

from crosstide.clock import Clock
from crosstide.config.delivery import Mqtt
from crosstide.config.root import Config
from crosstide.documents.plan import SCHEMA_VERSION, Kind, Wire
from crosstide.model.calendar import ONE_DAY, day_of, midnight_s, parse_utc_s
from crosstide.service.outbox.broker import Connection, broker_password, broker_tls
from crosstide.service.outbox.publisher import DeliveryError, Publisher, compact_json
from crosstide.service.setpoint import current_setpoint
from crosstide.store.live import LiveStore

_FAREWELL_WAIT_S = 0.5

log = structlog.get_logger()


@dataclass
class MqttPublisher(Publisher):
    settings: Mqtt
    password: str | None = field(repr=False)
    zone: ZoneInfo
    # A reload that leaves the fields above alone keeps the connection.
    config: Config = field(compare=False, repr=False)
    store: LiveStore
    clock: Clock

    longest_pause_s = 10.0  # the setpoint waits too

    def __post_init__(self) -> None:
        self._connection: Connection | None = None
        self._is_online = False
        # What this connection has published: each topic's day and revision, and the step's span.
        self._shown: dict[str, tuple[date, int | None]] = {}
        self._step_s = (0.0, 0.0)
        self._setpoint_state: object = None

    @classmethod
    def of(cls, settings: Mqtt, config: Config, store: LiveStore, clock: Clock) -> Self:
        """Raises InputError if its password or certificates cannot be used."""
        broker_tls(settings)
        return cls(settings, broker_password(settings), config.zone, config, store, clock)

    def send(self, kind: Kind, document: Wire) -> None:
        self._publish(kind, compact_json(document))

    def refresh(self, is_resident: bool) -> float | None:
        """The setpoint goes first, so that `online` never vouches for an old one."""
        if not (self._connection and self._connection.is_alive):
            self._connect(is_resident)
        if is_resident:
            self._show_setpoint()
            if not self._is_online:
                self._publish("status", b"online")
                self._is_online = True
        self._show_plan("plan/today", days_ahead=0)
        self._show_plan("plan/tomorrow", days_ahead=1)
        return self._step_s[1] if is_resident else None

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection and connection.is_alive and self._is_online:
            with contextlib.suppress(DeliveryError):
                connection.publish(self._topic("status"), b"offline", wait_s=_FAREWELL_WAIT_S)
        if connection:
            connection.close()
        self._is_online, self._shown, self._setpoint_state = False, {}, None

    def _connect(self, is_resident: bool) -> None:
        if self._connection and self._connection.is_open:
            hint = "if this repeats, another client may have the same client_id"
            log.warning("the connection to the broker was lost", hint=hint)
        self.close()
        will = (self._topic("status"), b"offline") if is_resident else None
        self._connection = Connection(self.settings, self.password, broker_tls(self.settings), will)

    def _show_setpoint(self) -> None:
        now_s = self.clock()
        today = day_of(now_s, self.zone)
        is_running = self._step_s[0] <= now_s < self._step_s[1]
        # A report in the day's last step changes the charge, and may revise nothing.
        taken = self.store.operations.measurement_before(math.inf)
        state = self._version(today), taken and taken.id
        if is_running and self._setpoint_state == state:
            return
        setpoint = current_setpoint(self.store, self.config, now_s)
        until = setpoint["valid_until"]
        until_s = parse_utc_s(until) if until else midnight_s(today + ONE_DAY, self.zone)
        self._publish("setpoint", compact_json(setpoint), until_s - now_s)
        self._setpoint_state, self._step_s = state, (now_s, until_s)

    def _show_plan(self, name: str, days_ahead: int) -> None:
        now_s = self.clock()
        today = day_of(now_s, self.zone)
        day, revision = version = self._version(today + days_ahead * ONE_DAY)
        if self._shown.get(name) == version:
            return
        plan = self.store.documents.get(day, revision) if revision else _no_plan(day)
        self._publish(name, compact_json(plan), midnight_s(today + ONE_DAY, self.zone) - now_s)
        self._shown[name] = version

    def _version(self, day: date) -> tuple[date, int | None]:
        return day, next((row["revision"] for row in self.store.documents.days(day, day)), None)

    def _publish(self, name: str, payload: bytes, lasts_s: float | None = None) -> None:
        if self._connection is None:
            raise DeliveryError("there is no connection to the broker")
        self._connection.publish(self._topic(name), payload, lasts_s)

    def _topic(self, name: str) -> str:
        return f"{self.settings.topic_prefix}/{name}"


def _no_plan(day: date) -> dict[str, object]:
    return {
        "schema_version": SCHEMA_VERSION,
        "day": day.isoformat(),
        "revision": None,
        "status": "no_plan",
    }
