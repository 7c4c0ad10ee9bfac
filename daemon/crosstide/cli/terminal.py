"""What commands show: results on standard output, progress on standard error."""

import contextlib
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from crosstide.output import json_text

_PROGRESS_EVERY_S = 5.0
_WIDTH = 100


def print_json(document: Any) -> None:
    sys.stdout.write(json_text(document))


def print_table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), align: str = "") -> None:
    """Print the cells as given. `align` has an l or r for each column; by default l, then r."""
    from tabulate import tabulate

    rows = list(rows)
    sides = (align or "l").ljust(len(header or rows[0]), "r")
    print(
        tabulate(
            rows,
            header,
            tablefmt="simple" if header else "plain",
            colalign=["left" if side == "l" else "right" for side in sides] if rows else None,
            disable_numparse=True,
        )
    )


def print_paragraph(text: str, lead: str = "") -> None:
    safe = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    indent = " " * len(lead)
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent=indent)
    wrapper.break_long_words = wrapper.break_on_hyphens = False  # dates and paths stay whole
    print(wrapper.fill(lead + safe))


def print_notes(warnings: Iterable[Mapping[str, Any]], credits: Iterable[str]) -> None:
    for warning in warnings:
        print_paragraph(warning["message"], "Warning: ")
    for credit in credits:
        print_paragraph(credit, "Data: ")


@contextlib.contextmanager
def progress(label: str, total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Show progress: a bar on a terminal, and elsewhere a line every few seconds."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(total=total, desc=label, unit=f" {unit}", leave=False) as bar:
            yield bar.update
        return
    done, shown_s = 0, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, shown_s
        done += count
        if count and (done == total or time.monotonic() - shown_s > _PROGRESS_EVERY_S):
            print(f"{label}: {done:,} of {total:,} {unit}", file=sys.stderr)
            shown_s = time.monotonic()

    yield advance
