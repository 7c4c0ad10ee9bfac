"""The dynamic programme against the MILP: every covered day of every case, and random problems.

Run `python -m benchmarks.speed.agreement`; it takes a quarter of an hour. Both solvers start
each day from the same charge, and both plans must pass the check.
"""

import argparse
import sys

from benchmarks.cases.configurations import CASES, case_config
from benchmarks.cases.market_data import MarketData
from benchmarks.harness import print_table, run, verdict
from crosstide.solvers.dp import solver as dp
from tests.support.cases import (
    config_problem,
    random_clock_change,
    solver_difference,
    solver_differences,
)
from tests.support.problems import random_problem, random_product_problem, random_site_problem

# Of one full battery at the day's highest price.
MOST_DIFFERENCE = 1e-6
# How each kind is drawn from a seed, and how many there are for each of `--seeds`.
RANDOM = {
    "random": (random_problem, 1),
    "random, products and caps": (random_product_problem, 1),
    "random, sites and tolls": (random_site_problem, 0.5),
    "random, clock changes": (random_clock_change, 0.05),
}


def main(data: MarketData, options: argparse.Namespace) -> int:
    results = {}
    for name in CASES:
        print(f"Comparing {name}", file=sys.stderr)
        problem = config_problem(case_config(name, data))
        results[name] = len(problem.days), solver_differences(problem)
    for name, (draw, share) in RANDOM.items():
        print(f"Comparing {name}", file=sys.stderr)
        drawn = [draw(seed) for seed in range(round(options.seeds * share))]
        covered = (each for each in drawn if not isinstance(dp.solve(*each), dp.Inexact))
        results[name] = len(drawn), [solver_difference(*each) for each in covered]
    rows = [
        (name, f"{days:,}", f"{len(differences):,}", f"{max(differences, default=0):.1e}")
        for name, (days, differences) in results.items()
    ]
    print_table(rows, ("Case", "Days", "Covered by dp", "Largest difference"))
    worst = max(max(differences, default=0) for _, differences in results.values())
    return verdict({f"no difference exceeds {MOST_DIFFERENCE:g}": worst <= MOST_DIFFERENCE})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3000, help="how many random problems")
    run(main, parser)
