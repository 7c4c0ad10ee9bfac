"""MQTT: documents from the outbox, and the live state, on a fixed set of retained topics.

No topic names a day, so what a broker retains never grows.
"""

import contextlib
import hashlib
import math
import queue
import socket
import ssl
import time
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Self
from zoneinfo import ZoneInfo

import structlog
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from crosstide.clock import Clock
from crosstide.config.delivery import Mqtt
from crosstide.config.root import Config
from crosstide.documents.plan import SCHEMA_VERSION, Kind, Wire
from crosstide.errors import InputError
from crosstide.model.calendar import ONE_DAY, day_of, midnight_s, parse_utc_s
from crosstide.output import compact_json
from crosstide.secrets import read_secret
from crosstide.service.outbox.publisher import (
    DeliveryError,
    Publisher,
    network_fault,
    tls_context,
)
from crosstide.service.setpoint import Setpoint, current_setpoint
from crosstide.store.live import LiveStore

PASSWORD_VARIABLE = "CROSSTIDE_MQTT_PASSWORD"
KEEPALIVE_S = 20
# The most that a packet adds: its type, three lengths, its id and its expiry.
_PACKET_HEAD_BYTES = 15
_CONNECTION = -1  # in place of a message id


class Connection:
    """One connection to the broker, which waits for the broker's answer to each message.

    It never reconnects, because paho would then resend what was in flight, old setpoints included.
    """

    def __init__(
        self,
        settings: Mqtt,
        password: str | None,
        tls: ssl.SSLContext | None,
        will: tuple[str, bytes] | None,
    ) -> None:
        self._settings = settings
        self.is_open = True
        self._name = "the broker at {}:{}".format(*settings.address)
        # A message id and the broker's verdict on it, or None once the connection is lost.
        self._answers: queue.SimpleQueue[tuple[int, ReasonCode] | None] = queue.SimpleQueue()
        self._client = _client(settings, self._answers)
        self._client.on_connect = self._note_connection
        self._most_packet_bytes = math.inf
        if settings.username:
            self._client.username_pw_set(settings.username, password)
        if tls:
            tls.sslsocket_class = _TidySocket
            self._client.tls_set_context(tls)
        if will:
            self._client.will_set(*will, qos=1, retain=True)
        self._connect()

    @property
    def is_alive(self) -> bool:
        return self.is_open and self._client.is_connected()

    def publish(
        self, topic: str, payload: bytes, lasts_s: float | None = None, wait_s: float | None = None
    ) -> None:
        """Publish a retained message at QoS 1, and wait until the broker has accepted it.

        An MQTT 5 broker forgets it after `lasts_s`. Raises DeliveryError if it is not accepted.
        """
        # The broker would hang up without a reason, and the setpoint's connection would be lost.
        size = len(topic.encode()) + len(payload) + _PACKET_HEAD_BYTES
        if size > self._most_packet_bytes:
            limit = f"takes packets of at most {self._most_packet_bytes:,} bytes"
            raise DeliveryError(f"{self._name} {limit}, and {topic} needs {size:,}")
        properties = None
        if lasts_s is not None and self._settings.protocol == "5":
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = max(math.ceil(lasts_s), 1)
        sent = self._client.publish(topic, payload, qos=1, retain=True, properties=properties)
        verdict = self._verdict(sent.mid, wait_s or self._settings.timeout_s)
        if verdict.is_failure:
            raise DeliveryError(f"{self._name} refused {topic}: {verdict}")

    def close(self, *, is_orderly: bool = True) -> None:
        """Close the connection. Unless that `is_orderly`, the broker publishes the last will."""
        if not self.is_open:
            return
        self.is_open, open_socket = False, self._client.socket()
        if is_orderly:
            self._client.disconnect()
            self._await_loss()
        _shut(open_socket)
        with contextlib.suppress(AttributeError):  # paho's thread may end while it is being joined
            self._client.loop_stop()
        if open_socket:
            open_socket.close()

    def _connect(self) -> None:
        """Connect and wait for the broker's verdict. Raise DeliveryError if it fails."""
        try:
            self._client.connect(*self._settings.address, keepalive=KEEPALIVE_S)
        except OSError as error:
            raise DeliveryError(f"cannot reach {self._name}: {network_fault(error)}") from None
        self._client.loop_start()
        try:
            verdict = self._verdict(_CONNECTION, self._settings.timeout_s)
        except DeliveryError as error:
            raise DeliveryError(
                f"{error}; check the url's scheme and port, and cert_file"
            ) from None
        if verdict.is_failure:
            self.close(is_orderly=False)
            advice = '; try protocol = "3.1.1"' if verdict == "Unsupported protocol version" else ""
            raise DeliveryError(f"{self._name} refused the connection: {verdict}{advice}")

    def _note_connection(
        self, _client: Any, _user: Any, _flags: Any, verdict: ReasonCode, properties: Any
    ) -> None:
        self._most_packet_bytes = getattr(properties, "MaximumPacketSize", math.inf)
        self._answers.put((_CONNECTION, verdict))

    def _verdict(self, message_id: int, wait_s: float) -> ReasonCode:
        """Wait for the broker's answer to this message. With none, disconnect and raise."""
        deadline_s, fault = time.monotonic() + wait_s, "closed the connection"
        try:
            while answer := self._answers.get(timeout=max(deadline_s - time.monotonic(), 0)):
                if answer[0] == message_id:
                    return answer[1]
        except queue.Empty:
            fault = f"did not answer within {wait_s:g} s"
        self.close(is_orderly=False)
        raise DeliveryError(f"{self._name} {fault}")

    def _await_loss(self) -> None:
        """Wait briefly for the client's thread to report that the connection is gone."""
        with contextlib.suppress(queue.Empty):
            while self._answers.get(timeout=0.25):
                pass


class _TidySocket(ssl.SSLSocket):
    """A TLS socket that closes itself after a failed handshake, which paho fails to do."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def broker_password(settings: Mqtt) -> str | None:
    password = read_secret(PASSWORD_VARIABLE, settings.password_file)
    if password and not settings.username:
        raise InputError("mqtt.username: a password is set, so give the user that it is for")
    return password


def broker_tls(settings: Mqtt) -> ssl.SSLContext | None:
    if not settings.uses_tls:
        return None
    return tls_context("mqtt", settings.ca_file, settings.cert_file, settings.key_file)


def client_id(settings: Mqtt) -> str:
    """Return the configured client id, or one made from the topic prefix.

    It must stay the same across restarts, so that the broker ends a dead connection before the next
    starts.
    """
    digest = hashlib.sha256(settings.topic_prefix.encode()).hexdigest()
    return settings.client_id or f"crosstide-{digest[:12]}"


def _client(settings: Mqtt, answers: queue.SimpleQueue[Any]) -> paho.Client:
    client = paho.Client(
        CallbackAPIVersion.VERSION2,
        client_id(settings),
        protocol=paho.MQTTv5 if settings.protocol == "5" else paho.MQTTv311,
        reconnect_on_failure=False,
    )
    client.connect_timeout = settings.timeout_s
    client.on_publish = lambda _c, _u, message_id, verdict, _p: answers.put((message_id, verdict))
    client.on_socket_open = lambda _c, _u, opened: _send_at_once(opened)
    client.on_disconnect = lambda *_: answers.put(None)
    return client


def _send_at_once(open_socket: Any) -> None:
    """Turn off Nagle's algorithm, so that a small message is not held back."""
    open_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _shut(open_socket: Any) -> None:
    """Shut a socket down, which ends whatever another thread is waiting for on it."""
    if isinstance(open_socket, socket.socket):
        with contextlib.suppress(OSError):
            socket.socket.shutdown(open_socket, socket.SHUT_RDWR)


_FAREWELL_WAIT_S = 0.5

log = structlog.get_logger()


@dataclass
class MqttPublisher(Publisher):
    """Publishes documents, the setpoint, and today's and tomorrow's plans to an MQTT broker."""

    settings: Mqtt
    password: str | None = field(repr=False)
    zone: ZoneInfo
    # A reload that leaves the fields above alone keeps the connection.
    config: Config = field(compare=False, repr=False)
    store: LiveStore
    clock: Clock

    longest_pause_s = 10.0  # short, since a pause holds back the setpoint too

    def __post_init__(self) -> None:
        self._connection: Connection | None = None
        self._is_online = False
        # What this connection has published: each topic's day and revision, and the setpoint.
        self._shown: dict[str, tuple[date, int | None]] = {}
        self._setpoint: Setpoint | None = None
        self._setpoint_sent_s = 0.0
        # The setpoint as the last refresh began, whether or not that reached the broker.
        self._attempted: Setpoint | None = None

    @classmethod
    def of(cls, settings: Mqtt, config: Config, store: LiveStore, clock: Clock) -> Self:
        """Return a publisher. Raise InputError if its password or its files are unusable."""
        broker_tls(settings)
        return cls(settings, broker_password(settings), config.zone, config, store, clock)

    def send(self, kind: Kind, document: Wire) -> None:
        self._publish(kind, compact_json(document))

    def refresh(self, is_resident: bool) -> None:
        """Connect if need be, and publish the setpoint, status and plans that have changed.

        Unless it `is_resident`, only the plans are published. The setpoint goes first, so that the
        status never says `online` beside an old one. Raises DeliveryError if the broker cannot be
        reached or refuses a message.
        """
        self._attempted = current_setpoint(self.store, self.config, self.clock())
        if not (self._connection and self._connection.is_alive):
            self._connect(is_resident)
        if is_resident:
            self._show_setpoint()
            if not self._is_online:
                self._publish("status", b"online")
                self._is_online = True
        self._show_plan("plan/today", days_ahead=0)
        self._show_plan("plan/tomorrow", days_ahead=1)

    def has_urgent_change(self) -> bool:
        try:
            return current_setpoint(self.store, self.config, self.clock()) != self._attempted
        except Exception:  # the next refresh meets it too, and reports it
            return False

    def close(self) -> None:
        """Publish `offline` if the daemon was shown as online, and disconnect."""
        connection, self._connection = self._connection, None
        if connection and connection.is_alive and self._is_online:
            with contextlib.suppress(DeliveryError):
                connection.publish(self._topic("status"), b"offline", wait_s=_FAREWELL_WAIT_S)
        if connection:
            connection.close()
        self._is_online, self._shown, self._setpoint = False, {}, None

    def _connect(self, is_resident: bool) -> None:
        """Replace the connection. A resident daemon leaves `offline` as its last will."""
        if self._connection and self._connection.is_open:
            hint = "if this repeats, another client may have the same client_id"
            log.warning("the connection to the broker was lost", hint=hint)
        self.close()
        will = (self._topic("status"), b"offline") if is_resident else None
        self._connection = Connection(self.settings, self.password, broker_tls(self.settings), will)

    def _show_setpoint(self) -> None:
        """Publish the setpoint if it has changed or the clock has gone back, and set `changes_s`.

        It expires when its step ends, or at midnight if there is no plan.
        """
        now_s = self.clock()
        setpoint = current_setpoint(self.store, self.config, now_s)
        # After the clock is set back, the broker would forget it too early.
        if setpoint == self._setpoint and now_s >= self._setpoint_sent_s:
            return
        until = setpoint["valid_until"]
        until_s = parse_utc_s(until) if until else self._day_end_s(now_s)
        self._publish("setpoint", compact_json(setpoint), until_s - now_s)
        self._setpoint, self._setpoint_sent_s, self.changes_s = setpoint, now_s, until_s

    def _show_plan(self, name: str, days_ahead: int) -> None:
        """Publish today's or tomorrow's latest plan if it has changed, to expire when today ends.

        A day with no plan gets a short message whose status is `no_plan`.
        """
        now_s = self.clock()
        day = day_of(now_s, self.zone) + days_ahead * ONE_DAY
        revision = next((row["revision"] for row in self.store.documents.days(day, day)), None)
        if self._shown.get(name) == (day, revision):
            return
        plan = self.store.documents.get(day, revision) if revision else _no_plan(day)
        self._publish(name, compact_json(plan), self._day_end_s(now_s) - now_s)
        self._shown[name] = day, revision

    def _day_end_s(self, now_s: float) -> int:
        return midnight_s(day_of(now_s, self.zone) + ONE_DAY, self.zone)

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
