"""What `init` must know, from its flags or from the terminal."""

import argparse
import contextlib
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from crosstide.cli.init.zones import Zone, keyless_zone
from crosstide.errors import InputError
from crosstide.model.settings import LARGEST

T = TypeVar("T")

_PROMPTS = {
    "--zone": "Bidding zone, such as BE, DE-LU, SE3 or GB",
    "--power-mw": "Power in MW",
    "--capacity-mwh": "Capacity in MWh",
    "--prices-file": "File of day-ahead prices (Enter to fetch them from a provider)",
}
_REQUIRED = ("--zone", "--power-mw", "--capacity-mwh")


@dataclass(frozen=True)
class Answers:
    zone: Zone
    power_mw: float
    capacity_mwh: float
    # As the configuration must spell it.
    prices_file: Path | None
    is_synthetic: bool


def collect_answers(args: argparse.Namespace) -> Answers:
    """Return the answers from the flags, which are checked first, and from the terminal."""
    zone = _given(args.zone, "--zone", keyless_zone)
    power_mw = _given(args.power_mw, "--power-mw", _size)
    capacity_mwh = _given(args.capacity_mwh, "--capacity-mwh", _size)
    file = _given(args.prices_file, "--prices-file", _prices_file)
    given = zip(_REQUIRED, (zone, power_mw, capacity_mwh), strict=True)
    missing = [flag for flag, value in given if value is None]
    if missing and not (sys.stdin and sys.stdin.isatty()):
        raise InputError(f"init needs {', '.join(missing)}; only on a terminal can it ask")
    zone = zone or _ask("--zone", keyless_zone)
    power_mw = power_mw or _ask("--power-mw", _size)
    capacity_mwh = capacity_mwh or _ask("--capacity-mwh", _size)
    if missing and not (file or args.synthetic):
        file = _ask("--prices-file", lambda text: _prices_file(text) if text else None)
    # In a configuration, a path starts at the file's folder, and a first ~ is the home folder.
    if file and (args.config.parent != Path() or str(file).startswith("~")):
        file = _given(str(file.absolute()), "--prices-file", _utf8_path)
    return Answers(zone, power_mw, capacity_mwh, file, args.synthetic)


def _given(text: str | None, flag: str, parse: Callable[[str], T]) -> T | None:
    try:
        return None if text is None else parse(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def _ask(flag: str, parse: Callable[[str], T]) -> T:
    """Ask until the answer is valid, on standard error so that --json prints one document."""
    while True:
        line = b""
        try:
            print(f"{_PROMPTS[flag]}: ", end="", file=sys.stderr, flush=True)
            line = sys.stdin.buffer.readline()
        finally:
            if not line.endswith(b"\n"):  # Ctrl-C and Ctrl-D leave the cursor on the prompt's line
                print(file=sys.stderr)
        if not line:
            raise InputError(f"there was no answer for {flag}, so nothing was written")
        try:
            return parse(os.fsdecode(line).strip())
        except ValueError as error:
            print(f"  {error}", file=sys.stderr)


def _size(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) <= LARGEST:
            return float(text)
    raise ValueError(
        f"{text[:60]!r} is not a number above 0 and up to {LARGEST:,.0f}; "
        "write it as in 2.5, with no unit"
    )


def _prices_file(text: str) -> Path:
    """Return the path that was typed. Whether it can be read is for `check` to say."""
    # No shell has seen an answer, and a terminal quotes a file that is dropped on it.
    is_quoted = len(text) > 2 and text[0] == text[-1] and text[0] in "'\""
    bare = text[1:-1] if is_quoted else text
    _utf8_path(text)
    name = text if os.path.lexists(text) else os.path.expanduser(bare)  # noqa: PTH111
    if os.path.isdir(name):  # noqa: PTH112  (unlike Path's, these never raise)
        example = str(Path(name, "*.csv"))
        raise ValueError(f"{name!r} is a folder; give a file, or a glob such as {example!r}")
    if not (os.path.isfile(name) or set("*?[") & set(name)):  # noqa: PTH113
        raise ValueError(f"there is no file {name[:300]!r}")
    return _utf8_path(name)


def _utf8_path(name: str) -> Path:
    """Return the path, or refuse it if it is not UTF-8, which TOML needs."""
    if any(c == "\0" or "\ud800" <= c <= "\udfff" for c in name):
        raise ValueError(f"{name[:300]!r} is not UTF-8 text; rename the file or its folder")
    return Path(name)
