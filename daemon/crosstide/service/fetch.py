"""The daemon's fetching: the days being planned, history, and how each source fared."""

import math
from collections.abc import Mapping
from datetime import date, timedelta

import structlog

from crosstide.clock import Clock
from crosstide.config.root import Config
from crosstide.documents.standing import Standing
from crosstide.forecasting.history import HISTORY_DAYS, History, known_in, merged
from crosstide.inputs.cache import CLOCK_SLACK_S, query_label
from crosstide.inputs.gather import Gatherer, provider_factory
from crosstide.inputs.required import RequiredSeries, required_series
from crosstide.inputs.series import Inputs
from crosstide.inputs.timetable import TimetabledFetcher
from crosstide.model.calendar import EARLIEST_CLOCK_S, ONE_DAY, day_of
from crosstide.model.series import Series
from crosstide.secrets import redact
from crosstide.sources.provider import Query, SourceError
from crosstide.store.archive import FetchNotes
from crosstide.store.live import LiveStore
from crosstide.trading.terms import for_settlement

# Realised flows and late prices are waited for this long.
SETTLING_DAYS = 14

log = structlog.get_logger()


def binding_config(config: Config, bids: Standing | None, offers: Standing) -> Config:
    """Return the configuration with the terms that a day's bids and offers were made on.

    The reserves come from the offer, since that has its own gate.
    """
    then = for_settlement(config, bids.terms) if bids else config
    if offers.latest is None:
        return then
    return then.model_copy(update={"reserves": for_settlement(config, offers.terms).reserves})


def fetch_for_binding(
    gatherer: Gatherer, bids: Mapping[date, Standing], offers: Mapping[date, Standing]
) -> dict[date, Inputs]:
    """Fetch, by day, the series to deliver and settle on where the usual fetch would not do.

    A day is fetched whole, on the terms of its bids and offer, if those need other series than the
    configuration does, or if it is in `bids` while bidding is off. Other days are left out, and no
    source's health is recorded. `offers` must have every day that `bids` has.
    """
    binding, config = {}, gatherer.config
    for day in sorted(offers):
        then = binding_config(config, bids.get(day), offers[day])
        is_unsettled = day in bids and not config.bidding.enabled
        if is_unsettled or _settling_needs(then) != _settling_needs(config):
            binding[day] = gatherer.quiet(then).gather(day, day, ("plan", "settlement"))
    return binding


def _settling_needs(config: Config) -> list[RequiredSeries]:
    """Return the series that delivering and settling a day need."""
    return [need for need in required_series(config) if need.purpose != "forecast"]


class HistoryFetcher:
    """Fetches the past values that forecasts and settlements draw on."""

    def __init__(self, gatherer: Gatherer) -> None:
        self._gatherer, self._config = gatherer, gatherer.config
        self._quiet = gatherer.quiet()
        self._past: History = {}
        self._past_of: date | None = None
        self._fetched_s = 0.0
        self._failures: set[str] = set()

    def fetch(self, fresh: Inputs) -> History:
        """Return the published values of recent months, joined with today's and tomorrow's inputs.

        It is empty if the configuration has nothing to forecast.
        """
        config, today, tomorrow = self._config, fresh.days[0], fresh.days[-1]
        if not (config.bidding.enabled or config.planning.lookahead_hours or config.reserves):
            return {}
        known = known_in(fresh) | known_in(self._gatherer.gather(today, tomorrow, ["forecast"]))
        if config.bidding.enabled:
            known |= known_in(self._gatherer.gather(today, today, ["settlement"], SETTLING_DAYS))
        return merged(known, self._before(today))

    def _before(self, today: date) -> History:
        """Return the history before today, fetched anew daily, after a failure and when stale."""
        now_s = self._gatherer.fetcher.clock()
        is_fresh = 0 <= now_s - self._fetched_s < self._config.daemon.refetch_s
        if today != self._past_of or self._failures or not is_fresh:
            first = today - timedelta(HISTORY_DAYS)
            self._past = known_in(self._quiet.gather(first, today - ONE_DAY, ("plan", "forecast")))
            self._past_of, self._fetched_s = today, now_s
            self._log_failures()
        return self._past

    def _log_failures(self) -> None:
        """Log each series whose history has begun to fail, and remember all that are failing.

        A missing key is no failure. A source that is only being waited for is remembered but not
        logged.
        """
        failed = {
            name: failure
            for name, failures in self._quiet.failures.items()
            for failure in failures
            if failure.kind != "no_credentials"
        }
        for name in failed.keys() - self._failures:
            if failed[name].kind != "waiting":
                log.warning("history is incomplete", series=name, why=redact(str(failed[name])))
        self._failures = set(failed)


_NO_NETWORK_HINT = "with no network, `crosstide demo` (or `make demo`) runs on a synthetic market"


class Intake:
    """Fetches today's and tomorrow's series, and records each source's health."""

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
        self._history_fetcher = HistoryFetcher(self.gatherer)
        # What forecasts and settlement draw on, as of the last fetch.
        self.history: History = {}
        # When each source and series answered in this fetch, and those that failed in it.
        self._answered_s: dict[tuple[str, str], float] = {}
        self._failed: set[tuple[str, str]] = set()
        # The latest time of any recorded fetch. It is unknown at first, hence infinite.
        self._latest_s = math.inf
        # The last failure logged for each source and series, so that it is not logged again.
        self._logged: dict[tuple[str, str], str] = {}

    def fetch(self) -> Inputs:
        """Fetch and return today's and tomorrow's inputs, and bring `history` up to date.

        Each source's health is stored. After the clock has stepped back, the archive first forgets
        the fetches that now lie in the future.
        """
        now_s = self._clock()
        if EARLIEST_CLOCK_S <= now_s < self._latest_s - CLOCK_SLACK_S:
            self._archive.forget_fetches_after(now_s + CLOCK_SLACK_S)
            self._latest_s = now_s
        today = day_of(now_s, self.config.zone)
        self._answered_s, self._failed = {}, set()
        try:
            inputs = self.gatherer.gather(today, today + ONE_DAY)
            self.history = self._history_fetcher.fetch(inputs)
        finally:
            self._latest_s = max(self._latest_s, now_s, self._clock())
        self._record_recoveries()
        return inputs

    def _record_recoveries(self) -> None:
        """Clear the stored failure of each source's series that did not fail in this fetch.

        One that answered is also stored as having succeeded; one that was not asked only loses its
        failure. This waits for the fetch's end, since a source that gave some days may fail on
        others.
        """
        for (source, series), at_s in self._answered_s.items():
            if (source, series) not in self._failed:
                self._health.source_succeeded(source, series, at_s)
                if self._logged.pop((source, series), None):
                    log.info("source answers again", source=source, series=series)
        for row in self._health.sources():
            if row["failure_kind"] and (row["source"], row["series"]) not in self._failed:
                self._health.source_not_needed(row["source"], row["series"])
                self._logged.pop((row["source"], row["series"]), None)

    def _observe_provider(self, source: str, query: Query, outcome: Series | SourceError) -> None:
        failure = outcome if isinstance(outcome, SourceError) else None
        self._record(source, query_label(query), failure)

    def _observe_file(self, name: str, failure: SourceError | None) -> None:
        self._record("file", name, failure)

    def _record(self, source: str, series: str, failure: SourceError | None) -> None:
        """Note a source's answer for the end of the fetch, or store its failure at once.

        A missing key is logged once, and is no failure. A source that is `waiting` keeps the
        failure that it had.
        """
        key = source, series
        if failure is None:
            self._answered_s[key] = self._clock()
            return
        if failure.kind == "no_credentials":
            if not self._logged.get(key):
                log.info("source skipped", source=source, series=series, why=str(failure))
            self._logged[key] = str(failure)
            return
        self._failed.add(key)
        if failure.kind != "waiting":
            self._record_failure(source, series, failure)

    def _record_failure(self, source: str, series: str, failure: SourceError) -> None:
        """Store and log a source's failure, if its kind differs from the last one logged.

        One of the same kind is not logged, and is stored only if it is not a repeat of an earlier
        answer.
        """
        why = redact(str(failure))
        is_news = self._logged.get((source, series)) != failure.kind
        if is_news or not failure.is_repeat:
            self._health.source_failed(source, series, self._clock(), failure.kind, why)
        if is_news:
            is_offline = failure.kind == "unreachable" and source != "file"
            hint = {"hint": _NO_NETWORK_HINT} if is_offline else {}
            log.warning(why, source=source, series=series, kind=failure.kind, **hint)
        self._logged[source, series] = failure.kind
