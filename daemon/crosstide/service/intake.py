"""The daemon's fetching: today's and tomorrow's inputs, and a record of how each source fared."""

import math

import structlog

from crosstide.clock import Clock
from crosstide.config.root import Config
from crosstide.model.calendar import ONE_DAY, day_of
from crosstide.model.series import Series
from crosstide.planning.fetching import CLOCK_SLACK_S, query_label
from crosstide.planning.gathering import Gatherer
from crosstide.planning.inputs import Inputs
from crosstide.planning.knowledge import Known
from crosstide.planning.providers import provider_factory
from crosstide.planning.timetable import EARLIEST_CLOCK_S, TimetabledFetcher
from crosstide.secrets import redact
from crosstide.service.background import Background
from crosstide.sources.provider import Query, SourceError
from crosstide.store.archive import FetchNotes
from crosstide.store.live import LiveStore

_NO_NETWORK_HINT = "with no network, `crosstide demo` (or `make demo`) runs on a synthetic market"

log = structlog.get_logger()


class Intake:
    def __init__(self, config: Config, store: LiveStore, clock: Clock) -> None:
        self.config, self._health, self._clock = config, store.health, clock
        self._archive, notes = store.archive, FetchNotes(store)
        fetcher = TimetabledFetcher(
            provider_factory(config, clock, patient=False, notes=notes),
            store.archive,
            config.zone,
            clock,
            refetch_s=config.daemon.refetch_s,
            observe=self._observe_provider,
            config=config,
            notes=notes,
        )
        self.gatherer = Gatherer(config, fetcher, observe_file=self._observe_file)
        self.gatherer.validate()
        self._background = Background(self.gatherer)
        # What forecasts and settlement draw on, as of the last fetch.
        self.history: Known = {}
        # When each source and series answered in this fetch, and those that failed in it.
        self._answered_s: dict[tuple[str, str], float] = {}
        self._failed: set[tuple[str, str]] = set()
        # No fetch on record is later than this. A past process may have left any time.
        self._latest_s = math.inf
        # The last failure logged for each source and series, so that it is not logged again.
        self._logged: dict[tuple[str, str], str] = {}

    def fetch(self) -> Inputs:
        now_s = self._clock()
        if EARLIEST_CLOCK_S <= now_s < self._latest_s - CLOCK_SLACK_S:
            self._archive.forget_fetches_after(now_s + CLOCK_SLACK_S)
            self._latest_s = now_s
        today = day_of(now_s, self.config.zone)
        self._answered_s, self._failed = {}, set()
        try:
            inputs = self.gatherer.gather(today, today + ONE_DAY)
            self.history = self._background.fetch(inputs)
        finally:
            self._latest_s = max(self._latest_s, now_s, self._clock())
        self._record_recoveries()
        return inputs

    def _record_recoveries(self) -> None:
        """Only now, since a series that gave some days may have failed on others."""
        for (source, series), at_s in self._answered_s.items():
            if (source, series) not in self._failed:
                self._health.source_succeeded(source, series, at_s)
                if self._logged.pop((source, series), None):
                    log.info("source answers again", source=source, series=series)
        for row in self._health.sources():
            if row["failure_kind"] and (row["source"], row["series"]) not in self._failed:
                self._health.source_not_needed(row["source"], row["series"])

    def _observe_provider(self, source: str, query: Query, outcome: Series | SourceError) -> None:
        failure = outcome if isinstance(outcome, SourceError) else None
        self._record(source, query_label(query), failure)

    def _observe_file(self, name: str, failure: SourceError | None) -> None:
        self._record("file", name, failure)

    def _record(self, source: str, series: str, failure: SourceError | None) -> None:
        key = source, series
        if failure is None:
            self._answered_s[key] = self._clock()
            return
        self._failed.add(key)
        if failure.kind == "no_credentials":
            if not self._logged.get(key):
                log.info("source skipped", source=source, series=series, why=str(failure))
            self._logged[key] = str(failure)
        elif failure.kind != "waiting":
            self._record_failure(source, series, failure)

    def _record_failure(self, source: str, series: str, failure: SourceError) -> None:
        why = redact(str(failure))
        is_news = self._logged.get((source, series)) != failure.kind
        if is_news or not failure.is_repeat:
            self._health.source_failed(source, series, self._clock(), failure.kind, why)
        if is_news:
            hint = (
                {"hint": _NO_NETWORK_HINT}
                if failure.kind == "unreachable" and source != "file"
                else {}
            )
            log.warning(why, source=source, series=series, kind=failure.kind, **hint)
        self._logged[source, series] = failure.kind
