"""The hardest days that we know, on the MILP as the daemon runs it, and on HiGHS's search alone.

Run `python benchmarks/hard_days.py`. The search alone takes a few minutes.
"""

import math
import sys
import time
from datetime import date
from unittest.mock import patch

import pandas as pd
from harness import case_path, print_table, verdict

import crosstide
from crosstide.config.loader import load_config
from crosstide.solvers.milp import solver as milp

MOST_CPU_S = 2.0
DATA = case_path("paper_c1").parents[1] / "data"


def tables(case, **battery):
    config = load_config(case_path(case)).model_dump(exclude_unset=True)
    config["battery"] |= battery
    config["planning"] = {"solver": "milp", "time_limit_s": 600}
    return config


def in_quarters(column):
    """2 June 2024 had hours of negative prices. Here each is written as four quarter-hours."""
    table = pd.read_csv(DATA / "be_gb_2024.csv", parse_dates=["time"], index_col="time")
    return table[column].loc["2024-06-01":"2024-06-03"].resample("15min").ffill()


def june(neighbours):
    config = tables("grid_2024", wear_cost_eur_per_mwh=0)
    config["markets"]["BE"]["price"] = in_quarters("be_price")
    config["markets"]["GB"]["product_minutes"] = 60
    config.pop("blocking", None)
    for name in neighbours:
        config["markets"][name] = {"price": in_quarters(f"{name.lower()}_price"), "route": ["core"]}
        config["links"]["core"] = {"capacity_mw": 30, "flow": 0}
    return config, date(2024, 6, 2)


def october():
    config = tables("trading/today_2026", wear_cost_eur_per_mwh=0)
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


def main():
    days = {
        "2 June 2024 in quarter-hours, hourly GB": june(()),
        "The same, with NL and FR on one link": june(("NL", "FR")),
        "20 October 2025, 48 h ahead, free link": october(),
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
    sys.exit(main())
