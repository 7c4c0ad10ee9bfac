"""What all providers do alike: check the query, keep to their coverage, and split the span."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar
from urllib.parse import urlsplit

from crosstide.clock import Clock
from crosstide.config.sources import SourceSettings, TokenSettings
from crosstide.errors import InputError
from crosstide.model.calendar import DAY_S, HOUR_S, iso_utc
from crosstide.model.series import Series
from crosstide.secrets import read_secret
from crosstide.sources.client import FIRST_BACK_OFF_S, Client, Policy
from crosstide.sources.provider import Item, Notes, Query, SourceError, zone_name

log = logging.getLogger(__name__)

_ITEM_NAMES: dict[Item, str] = {
    "price": "prices",
    "schedule": "day-ahead schedules",
    "physical": "physical flows",
    "capacity": "link capacities",
    "wind": "wind forecasts",
    "load": "load forecasts",
    "exchange_rate": "exchange rates",
    "rent": "prices of link capacity",
    "solar": "solar forecasts",
    "reserve_price": "prices of reserves",
    "reserve_demand": "demands for reserves",
}


@dataclass(frozen=True)
class Coverage:
    """The span outside which a provider is known to have nothing, and a sentence saying so."""

    start_s: int = 0
    end_s: int = 2**33
    limits: str = ""


class HttpProvider(ABC):
    credit: ClassVar[str]
    chunk_days: ClassVar[int]
    items: ClassVar[frozenset[Item]]
    policy: ClassVar[Policy]
    default_url: ClassVar[str]

    def __init__(self, settings: SourceSettings, clock: Clock, patient: bool) -> None:
        self.url = endpoint(settings.url, self.default_url)
        self.clock = clock
        self.client = Client(self.policy, settings, clock, patient)
        # By query: the span of a reply that was of no use, and a sentence saying so.
        self._unusable: dict[Query, tuple[int, int, str]] = {}

    def follow_timetable(self, notes: Notes) -> None:
        """Leave the spacing of attempts to the caller, so that a back-off lasts only one review."""
        self.client.longest_back_off_s = FIRST_BACK_OFF_S

    def validate(self, query: Query) -> None:
        if query.item not in self.items:
            offered = ", ".join(name for item, name in _ITEM_NAMES.items() if item in self.items)
            raise InputError(
                f"{self.policy.title} has no {_ITEM_NAMES[query.item]}, only {offered}"
            )
        self._validate(query)

    def fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        self.validate(query)
        coverage = self._coverage(query)
        # Whole hours, since no provider takes finer bounds.
        first_s = max(start_s, coverage.start_s) // HOUR_S * HOUR_S
        last_s = -(-min(end_s, coverage.end_s) // HOUR_S) * HOUR_S
        result = replace(Series.missing(start_s, max(start_s, end_s)), unit=self._unit(query))
        if end_s <= start_s:
            return result
        for chunk_start_s in range(first_s, last_s, self.chunk_days * DAY_S):
            span_s = chunk_start_s, min(chunk_start_s + self.chunk_days * DAY_S, last_s)
            self._prepare()
            part = self.client.attempt(query, span_s, partial(self._fetch, query, *span_s))
            result = result.filled_from(part.window(*span_s))
        return result

    def why_unknown(self, query: Query, start_s: int, end_s: int) -> str:
        coverage = self._coverage(query)
        is_outside = end_s <= coverage.start_s or start_s >= coverage.end_s
        if is_outside:
            return f"{self.policy.title} {coverage.limits}"
        first_s, after_s, sentence = self._unusable.get(query, (0, 0, ""))
        return sentence if first_s < end_s and start_s < after_s else ""

    @abstractmethod
    def _validate(self, query: Query) -> None:
        """Check the zones and the currency of a query for one of our items."""

    @abstractmethod
    def _fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        """Fetch at least this span, which is whole hours and at most `chunk_days` long."""

    def _coverage(self, query: Query) -> Coverage:
        return Coverage()

    def _unit(self, query: Query) -> str:
        if query.item not in ("price", "rent"):
            return "MW"
        return f"{query.currency.upper()}/MWh" if query.currency else ""

    def _prepare(self) -> None:  # noqa: B027 (most providers need nothing)
        """Read credentials. They are read anew each time, so a replaced file needs no restart."""

    def _watched(
        self, query: Query, span_s: tuple[int, int], series: Series, rows: int, why: str
    ) -> Series:
        """Return the series, and note if it had rows but no value, which is not "not yet".

        `why` completes "none is usable".
        """
        known = self._unusable.get(query)
        if rows and series.is_empty:
            sentence = (
                f"{self.policy.title} sent rows of {_ITEM_NAMES[query.item]} when asked from "
                f"{iso_utc(span_s[0])}, but none is usable: {why}"
            )
            self._unusable[query] = *span_s, sentence
            if self._unusable[query] != known:
                log.warning("%s", sentence)
        elif known and known[0] < span_s[1] and span_s[0] < known[1]:
            del self._unusable[query]
        return series

    def _require_zone(self, zone: str, known: Collection[str]) -> str:
        name = zone_name(zone)
        if name not in known:
            raise InputError(
                f"{self.policy.title} has no zone {zone!r} for this series: "
                f"set the zone to one of {', '.join(sorted(known))}"
            )
        return name

    def _require_border(self, query: Query, hub: str, known: Collection[str]) -> tuple[str, int]:
        """Return the zone at the far end from `hub`, and the sign of a flow that leaves `hub`."""
        ends = zone_name(query.zone), zone_name(query.to_zone)
        for far, sign in ((ends[1], 1), (ends[0], -1)):
            if hub in ends and far in known:
                return far, sign
        raise InputError(
            f"{self.policy.title} has no flow from {query.zone!r} to {query.to_zone!r}, "
            f"only between {hub} and one of {', '.join(sorted(known))}"
        )

    def _require_currency(self, query: Query, currency: str) -> None:
        if query.currency.upper() not in ("", currency):
            raise InputError(
                f"{self.policy.title} gives prices in {currency}, not {query.currency}: "
                f'set the market\'s currency to "{currency}"'
            )


class TokenProvider(HttpProvider):
    """A provider that takes a token in a header."""

    token_variable: ClassVar[str]
    token_header: ClassVar[str]

    def __init__(self, settings: TokenSettings, clock: Clock, patient: bool) -> None:
        table = type(self).__name__.lower()
        self._where = f"{self.token_variable} or [sources.{table}] token_file"
        super().__init__(settings, clock, patient)
        self.client.denied_advice = f": check the token in {self._where}"
        self._token_file = settings.token_file

    def _prepare(self) -> None:
        token = read_secret(self.token_variable, self._token_file)
        if token is None:
            problem = f"{self.policy.title} needs a token: set {self._where}"
            raise SourceError(problem, "no_credentials")
        if not token.isascii():
            raise InputError(
                f"the token in {self.token_variable} holds a character that is not ASCII"
            )
        self._credentials = {self.token_header: token}


def near(series: Series, start_s: int, end_s: int) -> Series:
    """Return the series without what lies far outside the span. Replies hold whole days."""
    return series.window(start_s - DAY_S, end_s + DAY_S)


def endpoint(url: str | None, default_url: str) -> str:
    """Return the configured URL without its query, completing a path that starts the default's."""
    if url is None:
        return default_url
    parts, default_path = urlsplit(url), urlsplit(default_url).path
    path = parts.path.rstrip("/")
    path = default_path if default_path.startswith(f"{path}/") else path
    return parts._replace(path=path, query="", fragment="").geturl()
