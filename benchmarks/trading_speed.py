"""The dynamic programme on today's market, under a cycle cap, over a priced link and at a site.

Run `python benchmarks/trading_speed.py`; it takes a minute or two.
"""

import csv
import sys
from datetime import date

import bare_highs
from harness import CASES, case_path, print_table, verdict
from solver_speed import BARE, DP, MILP, SAME_REVENUE, ours

from tests.support.cases import case_problem

QUARTER_HOURS_FROM = date(2025, 10, 1)
# Each case's baseline, and how many times as fast as that the dynamic programme must be.
TARGETS = {
    "today_2026": (BARE, 100),
    "today_capped_2026": (BARE, 10),
    "priced_link_2024": (MILP, 100),
    "solar_site_2024": (MILP, 100),
}


def expected_eur() -> dict[str, float]:
    with (CASES / "trading" / "expected.csv").open() as stream:
        rows = csv.DictReader(stream)
        return {r["case"]: float(r["revenue_eur"]) - float(r["wear_cost_eur"]) for r in rows}


def main() -> int:
    rows, targets = [], {}
    for case, (baseline, least_ratio) in TARGETS.items():
        problem = case_problem(case_path(f"trading/{case}"))
        whole_eur, _ = ours(problem, "dp", runs=1)
        if baseline == BARE:
            problem = problem.slice_days(problem.days.index(QUARTER_HOURS_FROM), len(problem.days))
        dp_eur, dp_s = ours(problem, "dp", runs=11)
        slow_eur, slow_s = (
            bare_highs.roll(problem) if baseline == BARE else ours(problem, "milp", 1)
        )
        days = len(problem.days)
        for name, eur, s in ((DP, dp_eur, dp_s), (baseline, slow_eur, slow_s)):
            rows.append(
                (
                    f"{case}, {name}",
                    days,
                    f"{eur:,.2f}",
                    f"{1000 * s / days:.3f}",
                    f"{s / dp_s:,.0f}",
                )
            )
        errors = abs(whole_eur / expected_eur()[case] - 1), abs(slow_eur / dp_eur - 1)
        targets[f"{case}: both agree with expected.csv"] = max(errors) <= SAME_REVENUE
        targets[f"{case}: {least_ratio} times as fast as {baseline}"] = slow_s >= least_ratio * dp_s
    print_table(rows, ("Case", "Days", "Revenue less wear, EUR", "CPU ms a day", "Times dp"))
    return verdict(targets)


if __name__ == "__main__":
    sys.exit(main())
