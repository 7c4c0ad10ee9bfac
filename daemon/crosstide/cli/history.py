"""Gathering past inputs for a backfill or a study."""

import argparse
import sys

from crosstide.clock import system_clock
from crosstide.config.root import Config
from crosstide.inputs.cache import Archive, query_label
from crosstide.inputs.gather import Gatherer, patient_gatherer
from crosstide.inputs.series import Inputs
from crosstide.logs import configure_logging
from crosstide.model.calendar import day_of
from crosstide.model.series import Series
from crosstide.replay.backfill import gather_history
from crosstide.sources.provider import Query, SourceError

_CHATTY = ("debug", "info")


def history_gatherer(config: Config, archive: Archive, args: argparse.Namespace) -> Gatherer:
    def report(source: str, query: Query, outcome: Series | SourceError) -> None:
        if isinstance(outcome, Series) and not outcome.is_empty and args.log_level in _CHATTY:
            until = day_of(outcome.trimmed().end_s - 1, config.zone)
            print(f"Fetched {query_label(query)} from {source}, to {until}", file=sys.stderr)

    configure_logging(args.log_level, "text")
    gatherer = patient_gatherer(config, archive)
    gatherer.fetcher.observe = report
    if getattr(args, "refetch", False):
        gatherer.fetcher.distrust_before_s = system_clock()
    return gatherer


def gather_period(gatherer: Gatherer, args: argparse.Namespace) -> Inputs:
    return gather_history(gatherer, args.first, args.last, getattr(args, "prices", "published"))
