"""The dynamic programme against the MILP: every covered day of every case, and random problems.

Run `python benchmarks/agreement.py`; it takes a few minutes. Both solvers start each day from
the same charge, and both plans must pass the check.
"""

import argparse
import sys

from harness import case_path, print_table, verdict

from tests.support.cases import case_problem, solver_difference, solver_differences
from tests.support.problems import random_problem

# Of one full battery at the day's highest price.
MOST_DIFFERENCE = 1e-6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5000, help="how many random problems")
    seeds = parser.parse_args().seeds
    results = {}
    for path in sorted(case_path("paper_c1").parent.glob("*.toml")):
        print(f"Comparing {path.stem}", file=sys.stderr)
        problem = case_problem(path)
        results[path.stem] = len(problem.days), solver_differences(problem)
    print("Comparing random problems", file=sys.stderr)
    results["random"] = seeds, [solver_difference(*random_problem(seed)) for seed in range(seeds)]
    rows = [
        (name, f"{days:,}", f"{len(differences):,}", f"{max(differences, default=0):.1e}")
        for name, (days, differences) in results.items()
    ]
    print_table(rows, ("Case", "Days", "Covered by dp", "Largest difference"))
    worst = max(max(differences, default=0) for _, differences in results.values())
    return verdict({f"no difference exceeds {MOST_DIFFERENCE:g}": worst <= MOST_DIFFERENCE})


if __name__ == "__main__":
    sys.exit(main())
