"""Findings on the terminal and in a report, and where a study or a backfill may write."""

# ruff: noqa: PTH110, PTH112, PTH113

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from crosstide.cli.terminal import print_notes, print_paragraph, print_table
from crosstide.config.root import Config
from crosstide.config.series import FileSpec
from crosstide.errors import CrosstideError, InputError
from crosstide.inputs.required import required_series
from crosstide.output import write_atomically
from crosstide.replay.backfill import Replay
from crosstide.sources.files.reader import find_files
from crosstide.store.history import HISTORY_FILE
from crosstide.store.live import LIVE_FILE
from crosstide.studies.cases.indices import Row
from crosstide.studies.reports.findings import Findings
from crosstide.studies.reports.wording import caveats, counted


def require_writable(
    config: Config, config_file: Path, data_dir: Path, *paths: Path | None
) -> None:
    """Raise InputError if an output cannot be written, or would replace another file.

    This comes before the work, so that a slip in a path costs nothing.
    """
    uses = dict.fromkeys((config_file, *_series_files(config)), "the command reads this file")
    uses |= {data_dir / name: "this file is a store" for name in (HISTORY_FILE, LIVE_FILE)}
    taken = {os.path.realpath(path): use for path, use in uses.items()}
    for path in filter(None, paths):
        # Unlike pathlib, os.path never raises, whatever the name.
        if os.path.isdir(path):
            raise InputError(f"{path}: this is a folder; give a file")
        if not os.path.exists(path) and not (
            os.path.isdir(path.parent) and os.access(path.parent, os.W_OK)
        ):
            raise InputError(f"{path}: its folder does not exist or cannot be written to")
        if use := taken.get(os.path.realpath(path)):
            raise InputError(f"{path}: {use}; give another name")
        if os.path.isfile(path) or not os.path.exists(path):  # a pipe or a device can take several
            taken[os.path.realpath(path)] = "two outputs would go to this file"


def _series_files(config: Config) -> Iterator[Path]:
    specs = (spec for need in required_series(config) for spec in need.sources)
    for pattern in {spec.file for spec in specs if isinstance(spec, FileSpec)}:
        yield pattern
        with contextlib.suppress(CrosstideError):  # gathering says what is wrong with it
            yield from (version.path for version in find_files(pattern))


def write_report(path: Path, findings: Findings, config: Config, provenance: Row) -> None:
    from crosstide.studies.reports.report import render_report

    write_atomically(path, render_report(findings, config, provenance))


def write_backfill_report(path: Path, result: Replay, summary: Row) -> None:
    from crosstide.studies.questions.overview import backfill_findings

    write_report(path, backfill_findings(result, summary), result.config, summary)


def print_findings(findings: Findings, provenance: Row) -> None:
    label = " (synthetic data)" if provenance["synthetic"] else ""
    skipped = f", {count:,} skipped" if (count := len(provenance["skipped_days"])) else ""
    days = counted(provenance["days"], "day")
    period = f"{provenance['from']} to {provenance['to']}, {days}{skipped}"
    print(f"{findings.question} {period}{label}\n")
    print_paragraph(findings.answer)
    for table in findings.tables:
        columns = table.shown_columns
        print(f"\n{table.title}\n")
        align = "".join("r" if column.spec else "l" for column in columns)
        print_table(table.cells, [column.label for column in columns], align)
    print()
    for sentence in findings.unanswered:
        print_paragraph(sentence, "Not answered: ")
    for sentence in findings.assumptions:
        print_paragraph(sentence, "- ")
    print_notes(provenance["warnings"], provenance["credits"])
    for sentence in caveats(provenance):
        print_paragraph(sentence)
