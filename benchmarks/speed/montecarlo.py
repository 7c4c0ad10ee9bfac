"""The whole command for 1,000 Monte Carlo years of today's market, on one core and on two.

Run `python -m benchmarks.speed.montecarlo`. The two runs must also give the same years.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.cases.configurations import case_path
from benchmarks.cases.market_data import MarketData
from benchmarks.harness import print_table, run, verdict

RUNS = 1000
MOST_S = 180
LEAST_SPEED_UP = 1.7


def study(config: Path, folder: Path, workers: int) -> tuple[dict, list[dict]]:
    command = [sys.executable, "-m", "crosstide", "study", "montecarlo", "--json"]
    command += ["--config", str(config), "--data-dir", str(folder)]
    command += ["--runs", str(RUNS), "--workers", str(workers), "--csv", str(folder / "years.csv")]
    began_s, before = time.perf_counter(), os.times()
    document = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    wall_s, after = time.perf_counter() - began_s, os.times()
    with (folder / "years.csv").open() as stream:
        years = [row | {"solve_s": None} for row in csv.DictReader(stream)]
    cpu_s = sum(after[2:4]) - sum(before[2:4])
    return {"wall_s": wall_s, "cpu_s": cpu_s, "solve_s": document["solve_s"]["p50"]}, years


def main(data: MarketData, options: argparse.Namespace) -> int:
    config = case_path("today_2026", data)
    with tempfile.TemporaryDirectory() as folder:
        (one, alone), (two, together) = (study(config, Path(folder), workers) for workers in (1, 2))
    rows = [
        (
            str(workers),
            f"{times['wall_s']:.1f}",
            f"{times['cpu_s']:.1f}",
            f"{1000 * times['solve_s']:.1f}",
            f"{one['wall_s'] / times['wall_s']:.2f}",
        )
        for workers, times in ((1, one), (2, two))
    ]
    print_table(rows, ("Workers", "Wall s", "CPU s", "Median solve of a year, ms", "Speed-up"))
    return verdict(
        {
            f"{RUNS:,} years take under {MOST_S} s on two cores": two["wall_s"] < MOST_S,
            f"two workers give {LEAST_SPEED_UP} times one": one["wall_s"]
            >= LEAST_SPEED_UP * two["wall_s"],
            "the years are the same on one core and on two": alone == together
            and len(alone) == RUNS,
        }
    )


if __name__ == "__main__":
    run(main, argparse.ArgumentParser(description=__doc__))
