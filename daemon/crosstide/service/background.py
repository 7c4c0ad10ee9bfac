"""The daemon's fetching of what forecasts and settlement need, beyond the days being planned."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta

import structlog

from crosstide.config.root import Config
from crosstide.model.calendar import ONE_DAY
from crosstide.planning.document import Revision
from crosstide.planning.gathering import Gatherer
from crosstide.planning.inputs import Inputs
from crosstide.planning.knowledge import HISTORY_DAYS, Known, known_in, merged
from crosstide.planning.needs import Need, needs_of
from crosstide.planning.terms import for_settlement
from crosstide.secrets import redact

# Realised flows and late prices are waited for this long.
SETTLING_DAYS = 14

log = structlog.get_logger()


def fetch_promised(gatherer: Gatherer, sheets: Mapping[date, Revision]) -> dict[date, Inputs]:
    """For each sheet, what delivers and settles it, where that is not fetched anyway."""
    promised, config = {}, gatherer.config
    for day, sheet in sheets.items():
        then = for_settlement(config, sheet.basis.get("terms"))
        if not config.bidding.enabled or _settling_needs(then) != _settling_needs(config):
            promised[day] = _quiet(gatherer, then).gather(day, day, ("plan", "settlement"))
    return promised


def _settling_needs(config: Config) -> list[Need]:
    return [need for need in needs_of(config) if need.purpose != "forecast"]


def _quiet(gatherer: Gatherer, config: Config) -> Gatherer:
    """A hole in old history says nothing of a source's health today."""
    fetcher = replace(gatherer.fetcher, observe=lambda *_: None)
    quiet = Gatherer(config, fetcher, observe_file=lambda *_: None)
    quiet.files = gatherer.files
    return quiet


class Background:
    def __init__(self, gatherer: Gatherer) -> None:
        self._gatherer, self._config = gatherer, gatherer.config
        self._quiet = _quiet(gatherer, self._config)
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
