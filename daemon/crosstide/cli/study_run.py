"""Running a study: its inputs, its workers, and the study itself."""

import argparse
import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from functools import partial
from pathlib import Path

from crosstide.cli.history import history_gatherer
from crosstide.cli.options import configured
from crosstide.cli.study_output import print_findings, require_writable, write_report
from crosstide.cli.terminal import print_json, progress
from crosstide.config.loader import with_settings
from crosstide.config.root import Config
from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.inputs.series import Inputs
from crosstide.model.series import Series
from crosstide.output import csv_text, write_atomically
from crosstide.replay.backfill import gather_history
from crosstide.solvers.interface import preload
from crosstide.store.history import HistoryStore
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.workers import Workers, available_cores, on_cores
from crosstide.studies.paper.comparison import render_page, study_paper
from crosstide.studies.paper.published import FILE_NAME, WHERE_PUBLISHED, published_case
from crosstide.studies.questions.blocking import study_blocking
from crosstide.studies.questions.island import study_island
from crosstide.studies.questions.montecarlo import study_montecarlo
from crosstide.studies.questions.overview import study_indices
from crosstide.studies.questions.rent import study_rent
from crosstide.studies.questions.reservation import study_reservation
from crosstide.studies.questions.reserves import study_reserves
from crosstide.studies.questions.scenarios import study_scenarios
from crosstide.studies.questions.sweep import Axis, study_sweep
from crosstide.studies.reports.findings import Findings

_STUDIES: dict[str, Callable[[Bench, argparse.Namespace], Findings]] = {
    "indices": lambda bench, args: study_indices(bench),
    "scenarios": lambda bench, args: study_scenarios(bench),
    "rent": lambda bench, args: study_rent(bench, args.rents, args.market),
    "blocking": lambda bench, args: study_blocking(bench, args.blocked, args.floor_share),
    "reservation": lambda bench, args: study_reservation(bench, args.reserved, args.link),
    "reserves": lambda bench, args: study_reserves(bench, args.max_mw, args.reserve),
    "sweep": lambda bench, args: study_sweep(bench, [Axis(*axis) for axis in args.axes or ()]),
    "montecarlo": lambda bench, args: study_montecarlo(
        bench, args.runs, args.seed, args.block_days
    ),
    "island": lambda bench, args: study_island(bench),
    "paper": lambda bench, args: study_paper(bench, _year_files(bench.config, args)),
}


def run(args: argparse.Namespace) -> None:
    (config, given), page = _case(args), getattr(args, "markdown", None)
    read = getattr(args, "authors_file", None) or args.config
    require_writable(config, read, args.data_dir, args.csv, args.report, page)
    with HistoryStore(args.data_dir) as store, _workers(config, args) as workers:

        def gather(each: Config, days: Sequence[date | None] | None) -> Inputs:
            first, last = (days[0], days[-1]) if days else (None, None)
            gatherer = history_gatherer(each, store.archive, args)
            gatherer.given = given
            return gather_history(gatherer, first, last)

        bench = Bench(config, gather(config, (args.first, args.last)), gather, workers, progress)
        findings = _STUDIES[args.study](bench, args)
    provenance = bench.provenance()
    if args.csv:
        write_atomically(args.csv, csv_text(findings.flat_rows(provenance)))
    if args.report:
        write_report(args.report, findings, config, provenance)
    if page:
        write_atomically(page, render_page(findings, config))
    if args.json:
        print_json(findings.document(provenance))
    else:
        print_findings(findings, provenance)


def _case(args: argparse.Namespace) -> tuple[Config, Mapping[str, Series]]:
    """Return the study's configuration, and any series that stand in for its files."""
    if args.study == "paper" and args.authors_file:
        config, given = published_case(args.authors_file)
        return with_settings(config, {"planning.solver": args.solver}), given
    if args.study == "paper" and not os.path.exists(args.config):  # noqa: PTH110 (never raises)
        raise InputError(
            f"there is no configuration {args.config}, so give the paper's data, as in "
            f"`crosstide study paper {FILE_NAME}`; {WHERE_PUBLISHED}"
        )
    return configured(args), {}


@contextlib.contextmanager
def _workers(config: Config, args: argparse.Namespace) -> Iterator[Workers]:
    if args.scheduler is not None:
        from crosstide.studies.cases.cluster import connected

        with connected(args.scheduler) as workers:
            yield workers
        return
    preload(config.planning.solver_options)  # or every worker would compile, or warn, by itself
    yield partial(on_cores, args.workers or available_cores())


def _year_files(config: Config, args: argparse.Namespace) -> dict[int, Path]:
    specs = config.markets[config.home].price or ()
    folders = [spec.file.parent for spec in specs if isinstance(spec, FileSpec)]
    files = {}
    for year in (2019, 2020):
        beside = (folder / f"be_gb_{year}.csv" for folder in folders)
        if path := getattr(args, f"data_{year}") or next(filter(Path.is_file, beside), None):
            files[year] = path.absolute()
    return files
