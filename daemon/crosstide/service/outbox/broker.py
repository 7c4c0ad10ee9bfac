"""One connection to an MQTT broker, on which every message waits for its acknowledgement."""

import contextlib
import hashlib
import math
import queue
import socket
import ssl
import time
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from crosstide.config.delivery import Mqtt
from crosstide.errors import InputError
from crosstide.secrets import read_secret
from crosstide.service.outbox.publisher import DeliveryError, network_fault, tls_context

PASSWORD_VARIABLE = "CROSSTIDE_MQTT_PASSWORD"
KEEPALIVE_S = 20
_CONNECTION = -1  # in place of a message id


class Connection:
    """It never reconnects: paho would then resend what was in flight, old setpoints included."""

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
        """Retained, at QoS 1. An MQTT 5 broker forgets it after `lasts_s`."""
        properties = None
        if lasts_s is not None and self._settings.protocol == "5":
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = max(math.ceil(lasts_s), 1)
        sent = self._client.publish(topic, payload, qos=1, retain=True, properties=properties)
        verdict = self._verdict(sent.mid, wait_s or self._settings.timeout_s)
        if verdict.is_failure:
            raise DeliveryError(f"{self._name} refused {topic}: {verdict}")

    def close(self, *, is_orderly: bool = True) -> None:
        """After any other end than an orderly one, the broker publishes the will."""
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

    def _verdict(self, message_id: int, wait_s: float) -> ReasonCode:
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
        with contextlib.suppress(queue.Empty):
            while self._answers.get(timeout=0.25):
                pass


class _TidySocket(ssl.SSLSocket):
    """paho leaves its socket open after a failed handshake."""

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
    """A steady one makes the broker end a dead connection, will and all, before the next starts."""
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
    client.on_connect = lambda _c, _u, _flags, verdict, _p: answers.put((_CONNECTION, verdict))
    client.on_publish = lambda _c, _u, message_id, verdict, _p: answers.put((message_id, verdict))
    client.on_socket_open = lambda _c, _u, opened: _send_at_once(opened)
    client.on_disconnect = lambda *_: answers.put(None)
    return client


def _send_at_once(open_socket: Any) -> None:
    open_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _shut(open_socket: Any) -> None:
    if isinstance(open_socket, socket.socket):
        with contextlib.suppress(OSError):
            socket.socket.shutdown(open_socket, socket.SHUT_RDWR)
