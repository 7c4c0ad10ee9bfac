"""Both solvers, a plain MILP on bare HiGHS, and two other libraries, on the paper's year.

Run `python -m benchmarks.speed.solver_speed --peers DIR`. The peers are installed apart, under DIR,
the first time. They take minutes; without `--peers` the rest takes half a minute.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
import venv
from dataclasses import replace
from pathlib import Path

from benchmarks.cases.configurations import case_config
from benchmarks.cases.market_data import MarketData
from benchmarks.harness import print_table, run, verdict
from benchmarks.speed import bare_highs
from crosstide.model.problem import Problem
from crosstide.planning.plan import plan_days
from crosstide.solvers.milp.highs import SETTINGS
from crosstide.solvers.options import SolverOptions
from tests.support.cases import config_problem

HERE = Path(__file__).parent
PEERS = {"energypylinear": "energypylinear", "PyPSA": "pypsa"}
DP, MILP, BARE = "crosstide dp", "crosstide milp", "bare HiGHS"
LEAST_RATIO = 100
# Revenues this close show that the work is the same.
SAME_REVENUE = 2e-4

# Revenue less wear in euros, and CPU seconds.
Result = tuple[float, float]


def ours(problem: Problem, solver: str, runs: int) -> Result:
    """Solved and checked: the median of several runs, after a day that loads the solver."""
    start_mwh, options, times_s = problem.battery.first_soc_mwh, SolverOptions(solver), []
    plan_days(problem.slice_days(0, 1), start_mwh, options)
    for _ in range(runs):
        fresh = replace(problem)  # It has none of the arrays that the last run derived.
        began_s = time.process_time()
        schedule = plan_days(fresh, start_mwh, options)
        times_s.append(time.process_time() - began_s)
    return (schedule.dispatch.revenue_eur - schedule.wear_cost_eur).sum(), statistics.median(
        times_s
    )


def peer(problem: Problem, name: str, folder: Path) -> Result:
    python = folder / name / "bin" / "python"
    if not python.exists():
        venv.create(folder / name, with_pip=True)
    install = [python, "-m", "pip", "install", "-qqq", "-r", HERE / f"requirements-{name}.txt"]
    subprocess.run(install, check=True)
    command = [python, HERE / "peer.py", name]
    done = subprocess.run(command, input=_as_json(problem), capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name} failed:\n{done.stderr}")
    return tuple(json.loads(done.stdout.splitlines()[-1]))


def _as_json(problem: Problem) -> str:
    """Charge is counted from the minimum, and power at the meter."""
    battery = problem.battery
    ratings = {
        "usable_mwh": battery.capacity_mwh - battery.min_soc_mwh,
        "charge_mw": problem.steps.charge_limit_mw[0],
        "discharge_mw": problem.steps.discharge_limit_mw[0],
        "meter_to_cells": battery.meter_to_cells,
        "cells_to_meter": battery.cells_to_meter,
    }
    days = problem.buy_eur_per_mwh[0].reshape(-1, 24).tolist()
    start_mwh = battery.first_soc_mwh - battery.min_soc_mwh
    return json.dumps({"battery": ratings, "start_mwh": start_mwh, "days": days})


def compare(case: str, data: MarketData, peers: Path | None) -> dict[str, Result]:
    problem = config_problem(case_config(case, data))
    results = {
        DP: ours(problem, "dp", runs=51),
        MILP: ours(problem, "milp", runs=1),
        BARE: bare_highs.roll(problem),
        f"{BARE}, crosstide's settings": bare_highs.roll(problem, SETTINGS),
    }
    if peers:
        results |= {label: peer(problem, name, peers) for label, name in PEERS.items()}
    days, dp_s = len(problem.days), results[DP][1]
    rows = [
        (label, f"{eur:,.2f}", f"{s:.4f}", f"{1000 * s / days:.3f}", f"{s / dp_s:,.0f}")
        for label, (eur, s) in results.items()
    ]
    print_table(rows, (f"{case}, {days} days", "Revenue EUR", "CPU s", "ms a day", "Times dp"))
    return results


def main(data: MarketData, options: argparse.Namespace) -> int:
    peers = options.peers
    c3, c1 = compare("paper_c3", data, None), compare("paper_c1", data, peers)
    errors = [abs(eur / case[DP][0] - 1) for case in (c1, c3) for eur, _ in case.values()]
    targets = {
        f"all revenues agree within {SAME_REVENUE:.2%}": max(errors) <= SAME_REVENUE,
        f"dp is {LEAST_RATIO} times as fast as {BARE}": c3[BARE][1] >= LEAST_RATIO * c3[DP][1],
    }
    if peers:
        ratio = min(c1[label][1] for label in PEERS) / c1[DP][1]
        targets[f"dp is {LEAST_RATIO} times as fast as the faster peer"] = ratio >= LEAST_RATIO
    return verdict(targets)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, metavar="DIR", help="holds the peers' environments")
    run(main, parser)
