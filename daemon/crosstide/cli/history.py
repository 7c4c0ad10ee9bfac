"""Gathering past inputs for a backfill or a study."""

import argparse
import sys
from collections.abc import Collection
from datetime import date

from crosstide.clock import system_clock
from crosstide.config.root import Config
from crosstide.errors import CrosstideError, InputError
from crosstide.model.calendar import day_of
from crosstide.model.series import MAX_SPAN_YEARS, Series
from crosstide.planning.fetching import Archive, Fetcher, query_label
from crosstide.planning.gathering import Gatherer
from crosstide.planning.inputs import Inputs
from crosstide.planning.needs import PLAN_ONLY, Purpose
from crosstide.planning.providers import provider_factory
from crosstide.sources.provider import Query, SourceError

_CHATTY = ("debug", "info")


def history_gatherer(config: Config, archive: Archive, args: argparse.Namespace) -> Gatherer:
    def report(source: str, query: Query, outcome: Series | SourceError) -> None:
        if isinstance(outcome, Series) and not outcome.is_empty and args.log_level in _CHATTY:
            until = day_of(outcome.trimmed().end_s - 1, config.zone)
            print(f"Fetched {query_label(query)} from {source}, to {until}", file=sys.stderr)

    gatherer = Gatherer(
        config,
        Fetcher(
            provider_factory(config, system_clock, patient=True),
            archive,
            config.zone,
            system_clock,
            distrust_before_s=system_clock() if getattr(args, "refetch", False) else 0.0,
            observe=report,
        ),
    )
    gatherer.validate()
    return gatherer


def gather_period(
    gatherer: Gatherer,
    args: argparse.Namespace,
    purposes: Collection[Purpose] = PLAN_ONLY,
    history_days: int = 0,
) -> Inputs:
    """The days of `--from` and `--to`. Stops where a failed source would distort the result."""
    inputs = gatherer.gather(*_period(gatherer, args), purposes, history_days)
    failures = [f for f in gatherer.costly_failures if f.kind != "no_credentials"]
    if failures:
        causes = "\n".join(dict.fromkeys(map(str, failures)))
        raise CrosstideError(f"{causes}\nWhat was fetched is kept: run it again to carry on.")
    return inputs


def _period(gatherer: Gatherer, args: argparse.Namespace) -> tuple[date, date]:
    first, last = args.first, args.last
    if first is None or last is None:
        span = gatherer.file_span()
        if span is None and first is None:
            raise InputError("give --from: the home prices do not come from files with a span")
        today = day_of(system_clock(), gatherer.config.zone)
        first, last = first or (span or (today,))[0], last or (span or (today,))[-1]
    if first > last:
        raise InputError(f"--from {first} is after the last day, {last}")
    if (last - first).days > MAX_SPAN_YEARS * 366:
        raise InputError(f"--from and --to may be at most {MAX_SPAN_YEARS} years apart")
    return first, last
