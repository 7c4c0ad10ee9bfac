"""Problems made from configurations of files, and the two solvers compared on them."""

import math
from argparse import Namespace
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd

import crosstide
from crosstide.cli.history import gather_period, history_gatherer
from crosstide.config.loader import load_config
from crosstide.replay.backfill import plannable_problem
from crosstide.solvers.interface import roll, solve
from crosstide.solvers.options import SolverOptions
from crosstide.store.history import HistoryStore
from tests.support.problems import objective_eur, scale_eur


def case_problem(config_path):
    return config_problem(load_config(config_path))


def config_problem(config):
    """The whole span of the files, built as a backfill builds it."""
    whole_span = Namespace(first=None, last=None, log_level="error")
    with TemporaryDirectory() as folder, HistoryStore(Path(folder)) as store:
        inputs = gather_period(history_gatherer(config, store.archive, whole_span), whole_span)
    return plannable_problem(config, inputs)


def milp_alone():
    """With no help from the dynamic programme, which it could then not be compared with."""
    return patch("crosstide.solvers.milp.solver.EASY_EFFORT", math.inf)


def solver_difference(problem, start_soc_mwh):
    """How far apart the two objectives are, as a share of `scale_eur`. Both plans are checked."""
    with milp_alone():
        dp_eur, milp_eur = (
            objective_eur(
                problem, start_soc_mwh, solve(problem, start_soc_mwh, SolverOptions(name))
            )
            for name in ("auto", "milp")
        )
    return abs(dp_eur - milp_eur) / scale_eur(problem)


def solver_differences(problem, every=1):
    """For the days that "auto" gives to the dynamic programme, each from its start in that roll."""
    rolled = roll(problem, problem.battery.first_soc_mwh, SolverOptions())
    starts_mwh = [problem.battery.first_soc_mwh, *rolled.soc_mwh[problem.offsets[1:] - 1]]
    covered = [day for day, solver in enumerate(rolled.solvers) if solver == "dp"]
    return [
        solver_difference(problem.slice_days(day, day + 1), float(starts_mwh[day]))
        for day in covered[::every]
    ]


def random_clock_change(seed):
    """A synthetic day of 23 or 25 hours in quarter-hours, with products, a block and a cap."""
    rng = np.random.default_rng([seed, 3])
    day = date(2026, *((3, 29), (10, 25))[seed % 2])
    at = pd.date_range(f"{day} 00:00", periods=120, freq="15min", tz="Europe/Brussels")
    minutes, hour = int(rng.choice([30, 60])), int(rng.integers(1, 5))
    abroad = rng.normal(70, 30, at.size * 15 // minutes).round().repeat(minutes // 15)
    battery = {"capacity_mwh": 100, "charge_mw": 50, "discharge_mw": 50, "charge_efficiency": 0.9}
    config = {
        "timezone": "Europe/Brussels",
        "battery": battery | {"max_cycles_per_day": float(rng.choice([1, 2.5, 50]))},
        "markets": {
            "BE": {"price": pd.Series(rng.normal(70, 30, at.size).round(), at)},
            "GB": {"price": pd.Series(abroad, at), "route": "nemo", "product_minutes": minutes},
        },
        "links": {"nemo": {"capacity_mw": int(rng.choice([20, 1000])), "flow": 0}},
        "blocking": [{"floor_mwh": 20, "hours": [hour, hour + 1]}],
    }
    with patch("crosstide.planning.plan.roll", wraps=roll) as rolled:
        crosstide.plan_day(config, day)
    return rolled.call_args.args[0], float(rng.uniform(0, 100))
