"""What can go wrong with one attempt. The client turns these into a `SourceError`."""

from crosstide.secrets import redact
from crosstide.sources.provider import FailureKind

MAX_QUOTE_CHARS = 300


class FetchError(Exception):
    """A failed attempt. Its message follows the provider's name in a sentence."""

    kind: FailureKind
    # How often a patient client tries again.
    retries = 0

    def __init__(self, message: str, retry_after_s: float | None = None) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class UnreachableError(FetchError):
    kind = "unreachable"
    retries = 3


class OutageError(FetchError):
    kind = "outage"
    retries = 3


class TooSlowError(OutageError):
    retries = 1


class RateLimitedError(FetchError):
    kind = "rate_limited"
    retries = 3


class DeniedError(FetchError):
    kind = "denied"


class RefusedError(FetchError):
    kind = "refused"


class BadReplyError(FetchError):
    """A reply that would be as wrong the next time."""

    kind = "bad_reply"

    def __init__(self, problem: str) -> None:
        super().__init__(f"sent an unusable reply: {problem}")


class GarbledReplyError(BadReplyError):
    """A reply that was cut off, or is not in the format at all."""

    retries = 3


def quoted(value: object) -> str:
    """A server's text, fit for a message. It is masked first: a cut could split a secret."""
    words = redact(str(value))[: 20 * MAX_QUOTE_CHARS].split()
    line = " ".join(words)
    if len(line) > MAX_QUOTE_CHARS:
        line = line[:MAX_QUOTE_CHARS] + "..."
    return '"' + "".join(char if char.isprintable() else "?" for char in line) + '"'
