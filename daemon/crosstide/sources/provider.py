"""What every provider is asked, what it gives, and how it fails."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol

from crosstide.errors import CrosstideError
from crosstide.model.series import Series
from crosstide.secrets import redact

Item = Literal[
    "price",
    "schedule",
    "physical",
    "capacity",
    "wind",
    "load",
    "exchange_rate",
    "rent",
    "solar",
    "reserve_price",
    "reserve_demand",
]
FailureKind = Literal[
    "no_credentials",  # nothing was asked
    "waiting",  # our own rate limit is used up: nothing was asked, and nothing failed
    "unreachable",
    "outage",
    "rate_limited",
    "denied",
    "refused",
    "bad_reply",
]


@dataclass(frozen=True)
class Query:
    """One series. Flows, capacities and rents run from `zone` to `to_zone`; flows are netted.

    `currency` is that of a price, or the one whose rate per euro is wanted. `cable` tells
    apart the links on one border.
    """

    item: Item
    zone: str = ""
    to_zone: str = ""
    currency: str = ""
    cable: str = ""


def zone_name(zone: str) -> str:
    """Return a zone's standard spelling: "de-lu" is DE_LU, "SE_4" is SE4 and "UK" is GB."""
    name = zone.strip().upper().replace("-", "_")
    if len(name) == 4 and name[2] == "_" and name[3].isdigit():
        return name.replace("_", "")
    return "GB" if name == "UK" else name


class SourceError(CrosstideError):
    """A provider gave no usable answer. The message names it and never holds a secret.

    `retry_after_s` is how long it will be left alone. `is_repeat` marks an earlier failure that is
    told again during that time, with no new request. `is_pause_asked` marks a time that is the
    provider's own wish, and not our back-off.
    """

    def __init__(
        self,
        message: str,
        kind: FailureKind,
        retry_after_s: float = 0.0,
        is_repeat: bool = False,
        is_pause_asked: bool = False,
    ) -> None:
        super().__init__(message)
        self.kind = kind
        self.retry_after_s = retry_after_s
        self.is_repeat = is_repeat
        self.is_pause_asked = is_pause_asked


class Notes(Protocol):
    """Small JSON records that outlast the process."""

    def get(self, name: str) -> dict[str, Any] | None: ...

    def put(self, name: str, note: dict[str, Any]) -> None: ...


class Provider(Protocol):
    # The credit that its licence asks for.
    credit: ClassVar[str]
    # The longest span worth asking for in one call; a backfill saves its progress between calls.
    chunk_days: ClassVar[int]
    items: ClassVar[frozenset[Item]]

    def validate(self, query: Query) -> None:
        """Raise InputError, without any request, if this provider can never answer the query."""

    def fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        """Return what is published for the span. "Not yet" is unknown values, and no error.

        Exchange rates come as one daily value on each day of publication, in UTC days.
        """

    def why_unknown(self, query: Query, start_s: int, end_s: int) -> str:
        """Return why the span has no values, if it is outside the history or had unusable rows."""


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
    """Return a server's text fit for a message. It is masked first: a cut could split a secret."""
    words = redact(str(value))[: 20 * MAX_QUOTE_CHARS].split()
    line = " ".join(words)
    if len(line) > MAX_QUOTE_CHARS:
        line = line[:MAX_QUOTE_CHARS] + "..."
    return '"' + "".join(char if char.isprintable() else "?" for char in line) + '"'


def back_off_s(failures: int, first_s: float, longest_s: float) -> float:
    """Return the wait after so many failures in a row. It doubles with each, up to `longest_s`."""
    return min(first_s * 2.0 ** min(failures - 1, 16), longest_s) if failures > 0 else 0.0
