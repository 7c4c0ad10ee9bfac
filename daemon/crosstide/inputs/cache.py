"""Asking providers only for the days that the archive lacks, or that may have changed."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Protocol
from zoneinfo import ZoneInfo

from crosstide.clock import Clock
from crosstide.model.calendar import DAY_S, HOUR_S, day_span_s
from crosstide.model.series import Series
from crosstide.sources.provider import Provider, Query, SourceError

# Some sources publish days after delivery. What is still absent after this long stays absent.
SETTLED_AFTER_S = 14 * DAY_S
# A day fetched more than this far in the future was fetched by a clock that was wrong.
CLOCK_SLACK_S = 60.0

Span = tuple[int, int]


@dataclass(frozen=True)
class Archived:
    """One day of one provider's series, and when it was last asked for."""

    series: Series
    fetched_s: float


@dataclass(frozen=True)
class Cached:
    """The archived days of one provider's series, under their key."""

    source: str
    query: Query
    key: str
    days: dict[Span, Archived]


class Archive(Protocol):
    def load(self, key: str, start_s: int, end_s: int) -> Mapping[Span, Archived]: ...

    def save(self, key: str, days: Sequence[Archived]) -> None: ...


class NoArchive:
    """An archive that keeps nothing, for a command that wants everything fetched afresh."""

    def load(self, key: str, start_s: int, end_s: int) -> Mapping[Span, Archived]:
        return {}

    def save(self, key: str, days: Sequence[Archived]) -> None:
        pass


def query_label(query: Query) -> str:
    """Return a query's name for logs, such as `price BE` or `schedule BE-GB`."""
    zones = "-".join(filter(None, (query.cable, query.zone, query.to_zone)))
    return f"{query.item} {zones or query.currency}"


def _ignore(source: str, query: Query, outcome: Series | SourceError) -> None:
    pass


@dataclass
class Fetcher:
    make_provider: Callable[[str], Provider]
    archive: Archive
    zone: ZoneInfo
    clock: Clock
    # How soon a complete day that has not ended is fetched again; None for never.
    refetch_s: float | None = None
    # Whatever was fetched before this instant is fetched again.
    distrust_before_s: float = 0.0
    # Called with the outcome of every request to a provider.
    observe: Callable[[str, Query, Series | SourceError], None] = _ignore
    _providers: dict[str, Provider] = field(default_factory=dict)

    def provider(self, source: str) -> Provider:
        if source not in self._providers:
            self._providers[source] = self.make_provider(source)
        return self._providers[source]

    def get(
        self, source: str, query: Query, days: Sequence[date]
    ) -> tuple[Series, SourceError | None]:
        """Return what is known of these days, and the first error met in fetching more."""
        spans = [day_span_s(day, self.zone) for day in days]
        key = ":".join((source, query.item, query.zone, query.to_zone, query.currency))
        key += f":{query.cable}" if query.cable else ""
        cached = Cached(source, query, key, dict(self.archive.load(key, spans[0][0], spans[-1][1])))
        failure = self._update(cached, spans)
        return _joined(cached.days, spans[0][0], spans[-1][1]), failure

    def _update(self, cached: Cached, spans: Sequence[Span]) -> SourceError | None:
        due = [span for span in spans if self._is_due(cached.query, span, cached.days.get(span))]
        return self._fetch_all(cached, _runs(due, self.provider(cached.source).chunk_days))

    def _fetch_all(self, cached: Cached, chunks: Iterable[list[Span]]) -> SourceError | None:
        failure = None
        for chunk in chunks:
            try:
                fetched = self._fetch(cached.source, cached.query, chunk, cached.days)
            except SourceError as error:
                # Its tracebacks would tie this frame, and the review's arrays, into a cycle.
                error.__traceback__ = error.__context__ = error.__cause__ = None
                failure = failure or error
                # One faulty document need not cost the other chunks; any other failure would recur.
                if error.kind == "bad_reply":
                    continue
                break
            self.archive.save(cached.key, fetched)
            cached.days.update(zip(chunk, fetched, strict=True))
        return failure

    def _fetch(
        self, source: str, query: Query, chunk: list[Span], stored: Mapping[Span, Archived]
    ) -> list[Archived]:
        # Read the clock first, so that a day which ends during the request is fetched again.
        asked_s = self.clock()
        try:
            series = self.provider(source).fetch(query, chunk[0][0], chunk[-1][1])
        except SourceError as error:
            self.observe(source, query, error)
            raise
        self.observe(source, query, series)
        days = [series.window(*span) for span in chunk]
        if (source, query.item) == ("entsoe", "rent"):
            # Release 0.2.0 stored a price of 0 for what is now a gap, and a refetch must clear it.
            stored = {s: a for s, a in stored.items() if a.fetched_s >= self.distrust_before_s}
        # Keep the values that the source gave earlier and now leaves out.
        return [
            Archived(day.filled_from(stored[span].series) if span in stored else day, asked_s)
            for span, day in zip(chunk, days, strict=True)
        ]

    def _is_due(self, query: Query, span: Span, stored: Archived | None) -> bool:
        if stored is None or stored.fetched_s < self.distrust_before_s:
            return True
        now_s, end_s = self.clock(), span[1]
        age_s, has_ended = abs(now_s - stored.fetched_s), now_s >= end_s
        if stored.series.known.all():
            return self.refetch_s is not None and not has_ended and age_s >= self.refetch_s
        if stored.fetched_s > now_s + CLOCK_SLACK_S:
            return True
        return not is_settled(query, span, stored) and (not has_ended or age_s >= HOUR_S)


def is_settled(query: Query, span: Span, stored: Archived | None) -> bool:
    """Return whether a day has ended and a further request for it could add nothing."""
    # A day with no exchange rate by its end is a holiday.
    settled_s = span[1] + (0 if query.item == "exchange_rate" else SETTLED_AFTER_S)
    return stored is not None and (stored.fetched_s >= settled_s or bool(stored.series.known.all()))


def _runs(spans: Sequence[Span], most_days: int) -> Iterator[list[Span]]:
    """Yield runs of consecutive days, each no longer than one request may be."""
    run: list[Span] = []
    for span in spans:
        if run and (len(run) == most_days or run[-1][1] != span[0]):
            yield run
            run = []
        run.append(span)
    if run:
        yield run


def _joined(stored: Mapping[Span, Archived], start_s: int, end_s: int) -> Series:
    whole = Series.missing(start_s, end_s)
    for span, day in stored.items():
        whole.values[whole.slots(*span)] = day.series.values
        whole.step_minutes[whole.slots(*span)] = day.series.step_minutes
    unit = max((day.series.unit for day in stored.values()), default="")
    return Series(start_s, whole.values, whole.step_minutes, unit)
