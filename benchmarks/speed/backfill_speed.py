"""The whole `crosstide backfill` command: against bare HiGHS, and from one year to ten.

Run `python -m benchmarks.speed.backfill_speed`, on Linux. Each run is a fresh process writing
into an empty data directory, after one run that fills the caches of compiled code.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cases.configurations import case_path
from benchmarks.cases.market_data import MarketData
from benchmarks.harness import print_table, run, verdict
from benchmarks.speed import bare_highs
from tests.support.cases import case_problem

MOST_SHARE_OF_HIGHS = 0.4
YEARS = (1, 5, 10)
MOST_SECONDS, MOST_MB = 15, 500
# How much more a year may cost from the fifth to the tenth than from the first to the fifth.
MOST_BEND = 1.5

# The command's own entry point, then its peak memory. The kernel's figure for a child process
# would include this one's.
COMMAND = """
import pathlib, re, sys
from crosstide.cli.main import main
status = main()
usage = pathlib.Path("/proc/self/status").read_text()
print(re.search(r"VmHWM:\\s*(\\d+)", usage)[1], file=sys.stderr)
sys.exit(status)
"""

CONFIG = """
timezone = "UTC"
[battery]
capacity_mwh = 100
min_soc_mwh = 5
charge_mw = 50
discharge_mw = 50
inverter_efficiency = 0.94
wear_cost_eur_per_mwh = 8
[markets.HOME]
price = { file = "synthetic.csv", column = "home" }
[markets.ABROAD]
price = { file = "synthetic.csv", column = "abroad" }
route = ["link"]
rent_eur_per_mwh = 5
[links.link]
capacity_mw = 1000
efficiency = 0.975
flow = { file = "synthetic.csv", column = "flow" }
"""


class Run(NamedTuple):
    seconds: float
    cpu_s: float
    peak_mb: float
    days: int
    revenue_eur: float


def backfill(config: Path, runs: int) -> Run:
    """The median of several runs."""
    _, *warm = (_run(config) for _ in range(runs + 1))
    return Run(*map(statistics.median_low, zip(*warm, strict=True)))


def _run(config: Path) -> Run:
    with tempfile.TemporaryDirectory() as data_dir:
        arguments = ["backfill", "--json", "--config", config, "--data-dir", data_dir]
        began_s, began_cpu_s = time.perf_counter(), sum(os.times()[2:4])
        done = subprocess.run([sys.executable, "-c", COMMAND, *arguments], capture_output=True)
        seconds, cpu_s = time.perf_counter() - began_s, sum(os.times()[2:4]) - began_cpu_s
    if done.returncode:
        sys.exit(done.stderr.decode())
    summary, peak_kb = json.loads(done.stdout), int(done.stderr.split()[-1])
    return Run(seconds, cpu_s, peak_kb * 1024 / 1e6, summary["days"], summary["revenue_eur"])


def synthetic_case(folder: Path, years: int) -> Path:
    """Two markets that differ in every quarter-hour, and a link that is often full."""
    times = np.arange("2015", str(2015 + years), np.timedelta64(15, "m"), dtype="datetime64[s]")
    rng, hour = np.random.default_rng(0), np.arange(times.size) / 4
    home = 70 + 45 * np.sin(hour * np.pi / 6) + rng.normal(0, 25, times.size)
    abroad = home + rng.normal(10, 25, times.size)
    flow = np.clip(40 * (abroad - home), -1000, 1000)
    rows = map("{}Z,{:.2f},{:.2f},{:.1f}\n".format, times.astype(str), home, abroad, flow)
    (folder / "synthetic.csv").write_text("time,home,abroad,flow\n" + "".join(rows))
    (folder / "synthetic.toml").write_text(CONFIG)
    return folder / "synthetic.toml"


def against_highs(data: MarketData) -> dict[str, bool]:
    config = case_path("paper_c3", data)
    ours, (highs_eur, highs_s) = backfill(config, runs=7), bare_highs.roll(case_problem(config))
    share = ours.seconds / highs_s
    figures = {
        "bare HiGHS, solves alone, CPU": (highs_eur, highs_s),
        "crosstide backfill, CPU": (ours.revenue_eur, ours.cpu_s),
        "crosstide backfill, elapsed": (ours.revenue_eur, ours.seconds),
    }
    rows = [
        (label, f"{eur:,.2f}", f"{s:.2f}", f"{s / highs_s:.0%}")
        for label, (eur, s) in figures.items()
    ]
    print_table(rows, ("paper_c3", "Revenue EUR", "Seconds", "Share"))
    return {f"under {MOST_SHARE_OF_HIGHS:.0%} of bare HiGHS": share < MOST_SHARE_OF_HIGHS}


def growth() -> dict[str, bool]:
    with tempfile.TemporaryDirectory() as folder:
        runs = [backfill(synthetic_case(Path(folder), years), runs=3) for years in YEARS]
    slopes = (
        np.diff([(each.cpu_s, each.peak_mb) for each in runs], axis=0)
        / np.diff(YEARS)[:, np.newaxis]
    )
    added = [("", ""), *((f"{seconds:.2f}", f"{mb:.0f}") for seconds, mb in slopes)]
    rows = [
        (years, f"{each.days:,}", *map("{:.1f}".format, each[:3]), *per_year)
        for years, each, per_year in zip(YEARS, runs, added, strict=True)
    ]
    added_headers = ("CPU s a further year", "MB a further year")
    print_table(rows, ("Synthetic years", "Days", "Elapsed s", "CPU s", "Peak MB", *added_headers))
    return {
        f"{YEARS[-1]} years of quarter-hours in {MOST_SECONDS} s": runs[-1].seconds < MOST_SECONDS,
        f"and in {MOST_MB} MB": runs[-1].peak_mb < MOST_MB,
        "time and memory grow linearly": bool((slopes[1] <= MOST_BEND * slopes[0]).all()),
    }


def main(data: MarketData, options: argparse.Namespace) -> int:
    return verdict(against_highs(data) | growth())


if __name__ == "__main__":
    run(main, argparse.ArgumentParser(description=__doc__))
