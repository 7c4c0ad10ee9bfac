"""Problems made from configurations of files, and the two solvers compared on them."""

import math
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from crosstide.cli.history import gather_period, history_gatherer
from crosstide.config.loader import load_config
from crosstide.replay.backfill import plannable_problem
from crosstide.solvers.interface import SolverOptions, roll, solve
from crosstide.store.history import HistoryStore
from tests.support.problems import objective_eur, scale_eur


def case_problem(config_path):
    """The whole span of the files, built as a backfill builds it."""
    config = load_config(config_path)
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
