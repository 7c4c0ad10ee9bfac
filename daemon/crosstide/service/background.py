"""The daemon's fetching of what forecasts and settlement need, beyond the days being planned."""

from dataclasses import replace
from datetime import date, timedelta

import structlog

from crosstide.model.calendar import ONE_DAY
from crosstide.planning.gathering import Gatherer
from crosstide.planning.inputs import Inputs
from crosstide.planning.knowledge import HISTORY_DAYS, Known, known_in, merged
from crosstide.secrets import redact

# Realised flows and late prices are waited for this long.
SETTLING_DAYS = 14

log = structlog.get_logger()


class Background:
    def __init__(self, gatherer: Gatherer) -> None:
        self._gatherer, self._config = gatherer, gatherer.config
        # A hole in old history says nothing of a source's health today.
        fetcher = replace(gatherer.fetcher, observe=lambda *_: None)
        self._quiet = Gatherer(self._config, fetcher, observe_file=lambda *_: None)
        self._quiet.files = gatherer.files
        self._past: Known = {}
        self._past_of: date | None = None
        self._fetched_s = 0.0
        self._failures: set[str] = set()

    def fetch(self, fresh: Inputs) -> Known:
        """Around today's and tomorrow's inputs. Empty where nothing is forecast."""
        config, today, tomorrow = self._config, fresh.days[0], fresh.days[-1]
        if not (config.bidding.enabled or config.planning.lookahead_hours):
            return {}
        known = known_in(fresh) | known_in(self._gatherer.gather(today, tomorrow, ["forecast"]))
        if config.bidding.enabled:
            known |= known_in(self._gatherer.gather(today, today, ["settlement"], SETTLING_DAYS))
        return merged(known, self._before(today))

    def _before(self, today: date) -> Known:
        now_s = self._gatherer.fetcher.clock()
        is_fresh = 0 <= now_s - self._fetched_s < self._config.daemon.refetch_s
        if today != self._past_of or self._failures or not is_fresh:
            first = today - timedelta(HISTORY_DAYS)
            self._past = known_in(self._quiet.gather(first, today - ONE_DAY, ("plan", "forecast")))
            self._past_of, self._fetched_s = today, now_s
            self._log_failures()
        return self._past

    def _log_failures(self) -> None:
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
