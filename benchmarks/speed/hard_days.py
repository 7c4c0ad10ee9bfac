"""The hardest days that we know, on the MILP as the daemon runs it, and on HiGHS's search alone.

Run `python -m benchmarks.speed.hard_days`. The search alone takes a few minutes.
"""

import argparse
import math
import time
from datetime import date
from unittest.mock import patch

import crosstide
from benchmarks.cases.configurations import case_tables
from benchmarks.harness import print_table, run, verdict
from crosstide.solvers.milp import solver as milp

MOST_CPU_S = 2.0


def without_wear(case, data):
    config = case_tables(case, data)
    config["battery"]["wear_cost_eur_per_mwh"] = 0
    config["planning"] = {"solver": "milp", "time_limit_s": 600}
    return config


def in_quarters(data, zone):
    """2 June 2024 had hours of negative prices. Here each is written as four quarter-hours."""
    prices = data.column("be_gb_2024", f"{zone.lower()}_price")
    return prices.loc["2024-06-01":"2024-06-03"].resample("15min").ffill()


def june(data, neighbours):
    config = without_wear("grid_2024", data)
    config["markets"]["BE"]["price"] = in_quarters(data, "BE")
    config["markets"]["GB"]["product_minutes"] = 60
    for name in neighbours:
        config["markets"][name] = {"price": in_quarters(data, name), "route": ["core"]}
        config["links"]["core"] = {"capacity_mw": 30, "flow": 0}
    return config, date(2024, 6, 2)


def october(data):
    config = without_wear("today_2026", data)
    config["links"]["nemo"]["flow"] = 0
    config["markets"]["GB"]["rent_eur_per_mwh"] = 0
    config["planning"]["lookahead_hours"] = 48
    return config, date(2025, 10, 20)


def solved(config, day):
    """The CPU seconds that the MILP's solve took, its compiling included, and its objective."""
    found, solve = [], milp.solve

    def timed(problem, start_soc_mwh, options):
        began_s, dispatch = time.process_time(), solve(problem, start_soc_mwh, options)
        found.extend([time.process_time() - began_s, dispatch.revenue_eur.sum()])
        return dispatch

    with patch.object(milp, "solve", timed):
        crosstide.plan_day(config, day)
    return found


def main(data, options):
    days = {
        "2 June 2024 in quarter-hours, hourly GB": june(data, ()),
        "The same, with NL and FR on one link": june(data, ("NL", "FR")),
        "20 October 2025, 48 h ahead, free link": october(data),
    }
    rows, slowest_s, widest = [], 0.0, 0.0
    for name, (config, day) in days.items():
        helped_s, helped_eur = solved(config, day)
        with patch.object(milp, "EASY_EFFORT", math.inf):
            alone_s, alone_eur = solved(config, day)
        slowest_s, widest = max(slowest_s, helped_s), max(widest, abs(helped_eur / alone_eur - 1))
        figures = f"{helped_s:.2f}", f"{alone_s:.1f}", f"{alone_s / helped_s:.1f}"
        rows.append((name, f"{helped_eur:,.2f}", f"{helped_eur - alone_eur:z.2f}", *figures))
    print_table(
        rows, ("Day", "Revenue EUR", "Over the search's", "CPU s", "Search alone, CPU s", "Ratio")
    )
    return verdict(
        {
            f"each day takes under {MOST_CPU_S:g} CPU s": slowest_s < MOST_CPU_S,
            "the revenues agree within 1e-6": widest <= 1e-6,
        }
    )


if __name__ == "__main__":
    run(main, argparse.ArgumentParser(description=__doc__))
