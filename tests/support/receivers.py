"""Real receivers on loopback: a webhook's server, mosquitto and a subscriber."""

import base64
import contextlib
import getpass
import hashlib
import hmac
import json
import socket
import ssl
import subprocess
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from paho.mqtt import client as paho

from tests.support.tools import free_port, require_tool

KEY = b"a made-up key of thirty-two byte"
SECRET = f"whsec_{base64.b64encode(KEY).decode()}"


def eventually(find, within_s=20):
    """The first true value that `find` gives."""
    deadline_s = time.monotonic() + within_s
    while not (found := find()):
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"still {found!r} after {within_s} s")
        time.sleep(0.01)
    return found


@dataclass(frozen=True)
class Post:
    target: str
    headers: object
    body: bytes

    @property
    def document(self):
        return json.loads(self.body)["data"]

    def is_signed_by(self, key):
        signed = f"{self.headers['webhook-id']}.{self.headers['webhook-timestamp']}.".encode()
        digest = hmac.new(key, signed + self.body, hashlib.sha256).digest()
        return (
            f"v1,{base64.b64encode(digest).decode()}" in self.headers["webhook-signature"].split()
        )


class WebhookReceiver:
    """`answer` is a status, raw bytes, "drop", "hang", "drip" or "endless" (a body after 200).

    `posts` has every whole request, and `accepted` those that were answered with success.
    """

    def __init__(self, certificates=None):
        self.answer, self.headers = 204, {}
        self.posts, self.accepted = [], []
        self.closing = threading.Event()
        self._server = _QuietServer(("127.0.0.1", 0), _Handler)
        self._server.receiver = self
        if certificates:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(certificates / "server.pem", certificates / "server.key")
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' if certificates else ''}://127.0.0.1:{self._server.server_port}/hook"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_exception):
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()

    def take(self, post, is_accepted):
        self.posts.append(post)
        if is_accepted:
            self.accepted.append(post)


class _QuietServer(ThreadingHTTPServer):
    def handle_error(self, request, client_address):
        """A sender may give up, or be killed, at any moment."""


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        receiver, length = self.server.receiver, int(self.headers["Content-Length"])
        body, answer = self.rfile.read(length), receiver.answer
        if len(body) < length:
            return
        receiver.take(Post(self.path, self.headers, body), answer in (200, 204, "endless"))
        if isinstance(answer, int):
            self.send_response(answer, f"no such path as {self.path}")
            for name, value in receiver.headers.items():
                self.send_header(name, value)
            self.end_headers()
        elif isinstance(answer, bytes):
            self.wfile.write(answer)
        elif answer == "hang":
            receiver.closing.wait()
        elif answer != "drop":
            self.wfile.write(b"HTTP/1.0 200 OK\r\n" + (b"\r\n" if answer == "endless" else b"X: "))
            while not receiver.closing.wait(0.02):
                self.wfile.write(b"x")

    def log_message(self, *_arguments):
        pass


class Mosquitto:
    """It keeps sessions and retained messages across `stop` and `start`, unless told to forget."""

    def __init__(self, folder, *settings):
        self.port, self._folder = free_port(), folder / "mosquitto"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._folder.mkdir()
        lines = [
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_location {self._folder}/",
            "max_queued_messages 0",
            "set_tcp_nodelay true",
            f"listener {self.port} 127.0.0.1",
            *(settings or ["allow_anonymous true"]),
        ]
        (self._folder / "conf").write_text("\n".join(lines) + "\n")
        self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_exception):
        self.stop(forget=True)

    def start(self):
        command = [require_tool("mosquitto"), "-c", self._folder / "conf"]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        eventually(self._is_listening)

    def stop(self, forget=False):
        (self.process.kill if forget else self.process.terminate)()
        self.process.wait()
        if forget:
            (self._folder / "mosquitto.db").unlink(missing_ok=True)

    def _is_listening(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False


class Subscriber:
    """With a `session` name, the broker keeps its messages while it is away."""

    def __init__(self, broker, topic="#", session=""):
        self.messages, self._broker = [], broker
        self._is_subscribed = threading.Event()
        self._client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, session, clean_session=not session
        )
        self._client.reconnect_delay_set(0.05, 0.05)
        self._client.on_connect = lambda client, *_: client.subscribe(topic, qos=1)
        self._client.on_subscribe = lambda *_: self._is_subscribed.set()
        self._client.on_message = lambda _client, _user, message: self.take(message)

    def __enter__(self):
        self._client.connect("127.0.0.1", self._broker.port)
        self._client.loop_start()
        eventually(self._is_subscribed.is_set)
        return self

    def __exit__(self, *_exception):
        self._client.disconnect()
        self._client.loop_stop()
        self._client = None  # paho closes its sockets only when it is freed

    def take(self, message):
        self.messages.append(message)

    def on(self, topic):
        """What has come on this topic, parsed unless it is the status."""
        payloads = [each.payload for each in self.messages if each.topic == topic]
        return [
            each.decode() if topic.endswith("status") else json.loads(each) for each in payloads
        ]

    def retained(self):
        """By topic, all that the broker held when this subscribed."""
        self._client.publish("end", b"0", qos=1)
        eventually(lambda: self.on("end"))
        topics = {each.topic for each in self.messages if each.retain}
        return {topic: self.on(topic)[0] for topic in topics}


def make_certificates(folder):
    """Authorities `ca` and `stranger`; from `ca`, a `server` for 127.0.0.1 and a `client`."""
    by_ca = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:false"]
    is_ca = ["-addext", "keyUsage=keyCertSign"]
    for name, options in {
        "ca": is_ca,
        "stranger": is_ca,
        "server": [*by_ca, "-addext", "subjectAltName=IP:127.0.0.1"],
        "client": by_ca,
    }.items():
        command = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
        arguments = [require_tool("openssl"), *command.split(), *files, *options]
        subprocess.run(arguments, cwd=folder, check=True, capture_output=True)
    return folder
