"""When a provider may be asked: its rate limit, and the back-off after a failure."""

from collections.abc import Hashable
from dataclasses import dataclass

from crosstide.sources.provider import SourceError

# Short enough for the daemon's next review to try again, even after a timeout.
FIRST_BACK_OFF_S = 15.0
MAX_BACK_OFF_S = 900.0
# A server's Retry-After is believed up to this.
MAX_RETRY_AFTER_S = 3600.0


class RateLimit:
    """At most `requests` in any `window_s`.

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


def back_off_s(failures: int) -> float:
    """The wait after so many failures in a row."""
    return min(FIRST_BACK_OFF_S * 2.0 ** min(failures - 1, 16), MAX_BACK_OFF_S)
