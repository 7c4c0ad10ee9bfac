"""Writing JSON, CSV and files, so that text stays text and no file is ever seen half written."""

import contextlib
import csv
import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from crosstide.errors import CrosstideError


def json_text(document: Any) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def compact_json(document: Any) -> bytes:
    return json.dumps(document, separators=(",", ":"), allow_nan=False).encode()


def csv_text(rows: Sequence[Mapping[str, Any]], header: Sequence[str] = ()) -> str:
    """Return the rows as CSV; by default with a column for every key that any row has."""
    header = header or list(dict.fromkeys(key for row in rows for key in row))
    stream = io.StringIO()
    write_csv(stream, header, ([_inert(row.get(key)) for key in header] for row in rows))
    return stream.getvalue()


def write_csv(stream: TextIO, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write the rows as they are. They must hold none of a user's text."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(rows)


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[TextIO]:
    """Open a file to write, so that readers see the old one or the whole new one."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device cannot be swapped
            with path.open("w", encoding="utf-8", newline="") as stream:
                yield stream
        else:
            yield from _swap_in(path.resolve())
    except OSError as error:
        raise CrosstideError(f"{path}: cannot write the file: {error.strerror}") from None


def write_atomically(path: Path, text: str) -> None:
    with atomic_file(path) as stream:
        stream.write(text)


def _swap_in(path: Path) -> Iterator[TextIO]:
    # A fixed name, so that the next write clears whatever a crash left behind.
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8", newline="") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell
