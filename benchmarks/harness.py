"""What the solver and backfill benchmarks share. Importing it makes `tests.support` importable."""

import sys
from pathlib import Path

from tabulate import tabulate

ROOT = Path(__file__).resolve().parents[1]
CASES = ROOT.parent / "shared" / "cases"

sys.path.insert(0, str(ROOT))


def case_path(name: str) -> Path:
    if not CASES.is_dir():
        sys.exit("../shared/cases is absent: its market data may not be redistributed")
    return CASES / f"{name}.toml"


def print_table(rows: list[tuple], headers: tuple[str, ...]) -> None:
    """In Markdown, as the docs hold it."""
    align = ("left", *["right"] * (len(headers) - 1))
    print(tabulate(rows, headers, "pipe", disable_numparse=True, colalign=align), end="\n\n")


def verdict(targets: dict[str, bool]) -> int:
    """Say which targets are met, and give the exit status."""
    for target, is_met in targets.items():
        print("met:   " if is_met else "MISSED:", target)
    return int(not all(targets.values()))
