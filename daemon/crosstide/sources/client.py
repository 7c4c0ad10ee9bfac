"""The HTTP client that all providers share: statuses, rate limits, back-off and retries."""

import html
import json
import logging
import re
import threading
import time
from collections.abc import Callable, Container, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from crosstide.clock import Clock
from crosstide.config.sources import SourceSettings
from crosstide.http_client import Reply
from crosstide.model.calendar import DAY_S
from crosstide.secrets import redact
from crosstide.sources import provider
from crosstide.sources.provider import FetchError, SourceError, back_off_s, quoted
from crosstide.sources.transport import Request, send

# Short enough for the daemon's next review to try again, even after a timeout.
FIRST_BACK_OFF_S = 15.0
MAX_BACK_OFF_S = 900.0
# A server's Retry-After is believed up to this.
MAX_RETRY_AFTER_S = 3600.0


class RateLimit:
    """A limit of `requests` in any `window_s`.

    One of them is kept for whoever was turned away first. Otherwise a round of queries that is
    always asked in one order would never reach its last.
    """

    def __init__(self, requests: int, window_s: float = 60.0) -> None:
        self._requests, self._window_s = requests, window_s
        self._sent_s: list[float] = []
        self._queue: dict[Hashable, float] = {}

    def wait_s(self, now_s: float, asker: Hashable) -> float:
        # Entries from the future are left by a clock that was set back.
        self._sent_s = [at_s for at_s in self._sent_s if 0 <= now_s - at_s < self._window_s]
        self._queue = {
            key: at_s for key, at_s in self._queue.items() if abs(now_s - at_s) <= MAX_BACK_OFF_S
        }
        is_next = next(iter(self._queue), asker) == asker
        allowed = self._requests if is_next else max(self._requests - 1, 1)
        if len(self._sent_s) < allowed:
            return 0.0
        self._queue[asker] = now_s
        return self._sent_s[-allowed] + self._window_s - now_s

    def count(self, now_s: float, asker: Hashable) -> None:
        self._sent_s.append(now_s)
        self._queue.pop(asker, None)


@dataclass(frozen=True)
class BackOff:
    """A failure, and the time for which it is repeated in place of a request."""

    error: SourceError
    since_s: float
    failures: int

    def raise_while_on(self, now_s: float) -> None:
        left_s = self.since_s + self.error.retry_after_s - now_s
        if left_s > 0 and now_s >= self.since_s:
            raise SourceError(str(self.error), self.error.kind, left_s, is_repeat=True)


T = TypeVar("T")
log = logging.getLogger(__name__)

RETRY_WAITS_S = (1.0, 2.0, 4.0)
# The most that a patient client waits between the attempts at one answer, in all.
PATIENCE_S = 90.0
_EVERY_QUERY = object()


@dataclass(frozen=True)
class Policy:
    """How one provider wants to be treated."""

    title: str
    requests_per_minute: int
    # The pause after a 429 that names none.
    ban_s: float | None = None


class Client:
    """Sends one provider's requests. If patient, it waits and retries; else it raises at once."""

    def __init__(
        self, policy: Policy, settings: SourceSettings, clock: Clock, patient: bool
    ) -> None:
        self._policy, self._timeout_s, self._patient = policy, settings.timeout_s, patient
        # Left unset, it gives up early on a machine with no network.
        self._connect_s = settings.timeout_s if "timeout_s" in settings.model_fields_set else None
        self._clock = clock
        # Sleeping moves real time only, whatever clock was passed in.
        self._pace_clock = time.monotonic if patient else clock
        self._limit = RateLimit(settings.requests_per_minute or policy.requests_per_minute)
        self.longest_back_off_s = MAX_BACK_OFF_S
        # What to do about a 401 or 403.
        self.denied_advice = ""
        self._asker: Hashable = None
        self._back_offs: dict[Hashable, BackOff] = {}
        self._hanging: set[Hashable] = set()
        self._has_delivered = False
        self._lock = threading.Lock()

    def attempt(self, key: Hashable, part: Hashable, fetch: Callable[[], T]) -> T:
        """Run `fetch`, which sends the requests for one part of one query and reads them."""
        scopes = (_EVERY_QUERY, key, (key, part))
        with self._lock:
            self._asker = key
            for scope in scopes:
                if scope in self._back_offs:
                    self._back_offs[scope].raise_while_on(self._pace_clock())
            try:
                result = self._with_retries(fetch)
            except FetchError as fault:
                error = self._backed_off(key, part, fault)
            else:
                for scope in scopes:
                    self._back_offs.pop(scope, None)
                self._hanging.clear()
                self._has_delivered = True
                return result
        raise error  # outside the handler, so that no library's exception hangs on it

    def send(
        self, request: Request, tolerate: Container[int] = (), limit: RateLimit | None = None
    ) -> Reply:
        """Send one request, within the provider's rate limit or the given one."""
        limit = limit or self._limit
        self._wait_for_turn(limit)
        try:
            reply = send(request, self._timeout_s, self._connect_s)
        finally:
            # Counted from the end, since the server saw it at some time before that.
            limit.count(self._pace_clock(), self._asker)
        if reply.status == 200 or reply.status in tolerate:
            return reply
        raise self.fault_of(reply)

    def fault_of(self, reply: Reply) -> FetchError:
        reason = reason_in(reply.body)
        status = f"HTTP {reply.status}" + (f", {quoted(reason)}" if reason else "")
        pause_s = reply.retry_after_s(self._clock(), MAX_RETRY_AFTER_S)
        if reply.status == 429:
            pause_s = self._policy.ban_s if pause_s is None else pause_s
            return provider.RateLimitedError(f"says it was asked too often ({status})", pause_s)
        if reply.status in (401, 403):
            return provider.DeniedError(f"denied access ({status}){self.denied_advice}")
        # Services that are switched off for maintenance have answered 404 for days.
        if reply.status >= 500 or reply.status in (404, 408):
            return provider.OutageError(f"has an outage ({status})", pause_s)
        return provider.RefusedError(f"refused the request ({status})")

    def _wait_for_turn(self, limit: RateLimit) -> None:
        if (wait_s := limit.wait_s(self._pace_clock(), self._asker)) > 0:
            message = f"{self._policy.title}'s rate limit allows the next request in {wait_s:.0f} s"
            if not self._patient:
                raise SourceError(message, "waiting", wait_s)
            log.log(logging.WARNING if wait_s > 5 else logging.DEBUG, "%s", message)
            time.sleep(wait_s)

    def _with_retries(self, fetch: Callable[[], T]) -> T:
        waited_s = 0.0
        for tried, usual_wait_s in enumerate(RETRY_WAITS_S if self._patient else ()):
            try:
                return fetch()
            except FetchError as fault:
                wait_s = max(fault.retry_after_s or 0.0, usual_wait_s)
                waited_s += wait_s
                is_silent = isinstance(fault, provider.UnreachableError | provider.TooSlowError)
                is_vain = is_silent and not self._has_delivered
                if tried >= fault.retries or waited_s > PATIENCE_S or is_vain:
                    raise
                log.warning("%s; trying again in %.0f s", self._sentence(fault), wait_s)
            time.sleep(wait_s)
        return fetch()

    def _backed_off(self, key: Hashable, part: Hashable, fault: FetchError) -> SourceError:
        """Start the back-off: of the whole provider, of one query, or of one faulty document."""
        now_s, sentence = self._pace_clock(), self._sentence(fault)
        if fault.kind in ("unreachable", "rate_limited") or fault.retry_after_s is not None:
            key = _EVERY_QUERY
        elif fault.kind == "bad_reply" and not fault.retries:
            key = key, part
        self._back_offs = {
            k: each for k, each in self._back_offs.items() if now_s - each.since_s < DAY_S
        }
        failures = self._back_offs[key].failures + 1 if key in self._back_offs else 1
        wait_s = fault.retry_after_s or back_off_s(
            failures, FIRST_BACK_OFF_S, self.longest_back_off_s
        )
        error = SourceError(sentence, fault.kind, wait_s, is_pause_asked=bool(fault.retry_after_s))
        self._back_offs[key] = BackOff(error, now_s, failures)
        if isinstance(fault, provider.TooSlowError):
            # Two queries that hang spare the rest their timeouts. The pause stays short, so
            # that the rest get their turn while these two back off further.
            self._hanging.add(key)
            if len(self._hanging) > 1:
                self._back_offs[_EVERY_QUERY] = BackOff(
                    SourceError(sentence, fault.kind, 30.0), now_s, 0
                )
        return error

    def _sentence(self, fault: FetchError) -> str:
        return redact(f"{self._policy.title} {fault}")


def reason_in(body: bytes) -> str:
    """Return what an error reply says, be it XML, JSON, a web page or plain text."""
    text = redact(body.decode("utf-8", "replace"))[:20_000]
    with suppress(ValueError, RecursionError):
        document = json.loads(text)
        keys = ("error_description", "message", "detail", "error", "title")
        if isinstance(document, dict):
            return next((str(document[key]) for key in keys if document.get(key)), text)
    if reason := re.search(r"<text>([^<]*)</text>", text):
        return html.unescape(reason[1])
    words = re.sub(r"(?is)<(script|style)\b.*?(?:</\1>|\Z)|<[^<>]*>", " ", text)
    return html.unescape(words).strip()
