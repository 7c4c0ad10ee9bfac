"""A real HTTP server on loopback that stands in for a provider, and can be made to misbehave."""

import gzip
import json
import threading
import time
from dataclasses import dataclass, field
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit
from zoneinfo import ZoneInfo

from crosstide.model.calendar import day_of, instant_s, midnight_s
from crosstide.model.series import Series

BRUSSELS = ZoneInfo("Europe/Brussels")
MAINTENANCE_PAGE = "<!DOCTYPE html><html><body><h1>Down for maintenance</h1></body></html>"


@dataclass(frozen=True)
class Seen:
    """A request as it arrived. `params` includes a posted form."""

    at_s: float
    target: str
    path: str
    params: dict
    headers: object


@dataclass
class Answer:
    body: str | bytes = ""
    status: int = 200
    headers: dict = field(default_factory=dict)

    @classmethod
    def json(cls, document, status=200):
        return cls(json.dumps(document), status, {"Content-Type": "application/json"})


class StandIn:
    """Use as a context manager. Subclasses give `answer`; this one serves `fail` alone.

    `requests` lists what was asked. With no clock, everything given counts as published.
    """

    base_path = ""
    # An ssl.SSLContext, for HTTPS.
    tls = None

    def __init__(self, clock=None):
        self.clock = clock
        self.requests = []
        self.compress = False
        self.series = {}
        self._fault = None
        self._closing = threading.Event()

    def __enter__(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.standin = self
        if self.tls:
            self._server.socket = self.tls.wrap_socket(self._server.socket, server_side=True)
        self._thread = threading.Thread(target=self._server.serve_forever, args=(0.01,))
        self._thread.start()
        self.origin = f"http{'s' if self.tls else ''}://127.0.0.1:{self._server.server_port}"
        self.url = self.origin + self.base_path
        return self

    def __exit__(self, *_exception):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()

    def fail(self, fault, times=None, when=None, retry_after=None):
        """Misbehave until `recover`, or so many `times`, on the requests that `when` picks.

        A fault is an HTTP status, an `Answer`, or one of "html" (with status 200), "hang", "drip",
        "drip_headers", "drop" (no reply), "cut_off" (short of its declared length),
        "cut_off_quietly" (no length declared) and "endless".
        """
        self._fault, self._times, self._when, self._retry_after = fault, times, when, retry_after

    def recover(self):
        self._fault = None

    def put(self, key, series):
        """Add values, or correct those that are there."""
        old = self.series.get(key, series)
        span_s = min(old.start_s, series.start_s), max(old.end_s, series.end_s)
        self.series[key] = series.window(*span_s).filled_from(old)

    def withdraw(self, key, start_s, end_s):
        """Make a span unpublished, until it is put again."""
        kept = self.series[key]
        inside = (kept.times_s >= start_s) & (kept.times_s < end_s)
        kept.values[inside], kept.step_minutes[inside] = float("nan"), 0

    def answer(self, seen):
        return Answer("Not Found", 404)

    def now_s(self):
        return (self.clock or time.time)()

    def horizon_s(self, publish_at):
        """The end of what is out, if each Brussels day appears at this time on the day before."""
        if self.clock is None:
            return 2**33
        today = day_of(self.clock(), BRUSSELS)
        days_ahead = 2 if self.clock() >= instant_s(today, publish_at, BRUSSELS) else 1
        return midnight_s(today + timedelta(days=days_ahead), BRUSSELS)

    def steps(self, key, start_s=0, end_s=2**33):
        """(start, length, value) of each known step that starts in the span, as it was given."""
        series = self.series.get(key, Series.missing())
        start_s = max(int(start_s) // 900 * 900, series.start_s)
        part = series.window(start_s, max(start_s, min(int(end_s) // 900 * 900, series.end_s)))
        lengths_s = part.step_minutes * 60
        starts = part.known & (part.times_s % lengths_s.clip(1) == 0)
        columns = (column[starts].tolist() for column in (part.times_s, lengths_s, part.values))
        return list(zip(*columns, strict=True))

    def take_fault(self, seen):
        if self._fault is None or self._times == 0 or (self._when and not self._when(seen)):
            return None
        if self._times:
            self._times -= 1
        if self._fault == "html":
            return Answer(MAINTENANCE_PAGE, 200, {"Content-Type": "text/html"})
        if isinstance(self._fault, int):
            headers = {} if self._retry_after is None else {"Retry-After": str(self._retry_after)}
            body = MAINTENANCE_PAGE if self._fault == 503 else f"Error {self._fault}"
            return Answer(body, self._fault, headers)
        return self._fault

    def pause(self, seconds):
        """False once the server is closing."""
        return not self._closing.wait(seconds)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        standin, parts = self.server.standin, urlsplit(self.path)
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        params = dict(parse_qsl(parts.query) + parse_qsl(form))
        seen = Seen(standin.now_s(), self.path, parts.path, params, self.headers)
        standin.requests.append(seen)
        fault = standin.take_fault(seen)
        answer = fault if isinstance(fault, Answer) else standin.answer(seen)
        try:
            self._write(standin, answer, fault)
        except OSError:
            return  # the client gave up, as it should

    do_POST = do_GET  # noqa: N815 (named by http.server)

    def _write(self, standin, answer, fault):
        body = answer.body.encode() if isinstance(answer.body, str) else answer.body
        headers = dict(answer.headers)
        if standin.compress:
            body, headers["Content-Encoding"] = gzip.compress(body), "gzip"
        if fault not in ("cut_off_quietly", "endless"):
            headers.setdefault("Content-Length", len(body))
        lines = [f"HTTP/1.0 {answer.status} -", *(f"{k}: {v}" for k, v in headers.items()), "", ""]
        head = "\r\n".join(lines).encode("latin-1")
        if fault == "hang":
            standin.pause(600)
        elif fault in ("cut_off", "cut_off_quietly"):
            self.wfile.write(head + body[: len(body) * 2 // 3].rstrip())
        elif fault in ("drip", "drip_headers"):
            self._drip(standin, head + body, len(head) if fault == "drip" else 0)
        elif fault == "endless":
            self.wfile.write(head)
            while standin.pause(0):
                self.wfile.write(b" " * 2**16)
        elif fault != "drop":
            self.wfile.write(head + body)

    def _drip(self, standin, data, at_once):
        self.wfile.write(data[:at_once])
        for index in range(at_once, len(data)):
            if not standin.pause(0.05):
                return
            self.wfile.write(data[index : index + 1])

    def log_message(self, *_arguments):
        pass
