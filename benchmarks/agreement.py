"""The dynamic programme against the MILP: every covered day of every case, and random problems.

Run `python benchmarks/agreement.py`; it takes a quarter of an hour. Both solvers start each day
from the same charge, and both plans must pass the check.
"""

import argparse
import sys

from harness import CASES, case_path, print_table, verdict
from trading_speed import TARGETS

from crosstide.solvers.dp import solver as dp
from tests.support.cases import (
    case_problem,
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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3000, help="how many random problems")
    seeds = parser.parse_args().seeds
    results = {}
    trading = (case_path(f"trading/{name}") for name in TARGETS)
    for path in (*sorted(CASES.glob("*.toml")), *trading):
        print(f"Comparing {path.stem}", file=sys.stderr)
        problem = case_problem(path)
        results[path.stem] = len(problem.days), solver_differences(problem)
    for name, (draw, share) in RANDOM.items():
        print(f"Comparing {name}", file=sys.stderr)
        drawn = [draw(seed) for seed in range(round(seeds * share))]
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
    sys.exit(main())
