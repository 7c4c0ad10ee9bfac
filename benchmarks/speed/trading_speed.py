"""The dynamic programme on today's market, under a cycle cap, over a priced link and at a site.

Run `python -m benchmarks.speed.trading_speed`; it takes a minute or two.
"""

import argparse
from datetime import date

from benchmarks.cases.configurations import case_config
from benchmarks.cases.market_data import MarketData
from benchmarks.harness import print_table, run, verdict
from benchmarks.speed import bare_highs
from benchmarks.speed.solver_speed import BARE, DP, MILP, SAME_REVENUE, ours
from tests.support.cases import config_problem

QUARTER_HOURS_FROM = date(2025, 10, 1)
# Each case's baseline, and how many times as fast as that the dynamic programme must be.
TARGETS = {
    "today_2026": (BARE, 100),
    "today_capped_2026": (BARE, 10),
    "priced_link_2024": (MILP, 100),
    "solar_site_2024": (MILP, 100),
}


def main(data: MarketData, options: argparse.Namespace) -> int:
    rows, targets = [], {}
    for case, (baseline, least_ratio) in TARGETS.items():
        problem = config_problem(case_config(case, data))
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
        targets[f"{case}: both earn the same"] = abs(slow_eur / dp_eur - 1) <= SAME_REVENUE
        targets[f"{case}: {least_ratio} times as fast as {baseline}"] = slow_s >= least_ratio * dp_s
    print_table(rows, ("Case", "Days", "Revenue less wear, EUR", "CPU ms a day", "Times dp"))
    return verdict(targets)


if __name__ == "__main__":
    run(main, argparse.ArgumentParser(description=__doc__))
