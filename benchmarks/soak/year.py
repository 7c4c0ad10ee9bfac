"""A year of the daemon on a driven clock and a synthetic market, with everything going wrong.

    python -m benchmarks.soak.year            # with 200 kills
    python -m benchmarks.soak.year --memory   # in one process throughout, watching its memory

It needs mosquitto. The method is in docs/explanation/soak.md.
"""

import argparse
import json
import os
import sys
import tempfile
from datetime import date
from pathlib import Path


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--start", type=date.fromisoformat, default=date(2026, 1, 1))
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--memory", action="store_true", help="no kills; measure memory instead")
    parser.add_argument("--bidding", action="store_true", help="also forecast and bid")
    parser.add_argument(
        "--reserves",
        type=int,
        nargs="?",
        const=4,
        choices=(4, 8, 12, 24),
        metavar="HOURS",
        help="also offer a paid reserve, in blocks of 4 hours or of this many",
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the store and log here")
    parser.add_argument("--json", action="store_true")
    return parser.parse_args()


def main() -> int:
    options = parse_arguments()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as `crosstide serve` does
    # Imported late: each daemon imports this file again, and must not carry the test bench.
    from benchmarks.soak.run import run

    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch, "soak")).absolute()
        folder.mkdir(parents=True)
        figures, faults = run(folder, options)
    if options.json:
        print(json.dumps({**figures, "faults": faults}))
    else:
        for name, value in figures.items():
            print(f"{name.replace('_', ' '):32}{value}")
        print(*faults[:40], f"{len(faults)} faults", sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
