"""A backfill: history, day by day, through the daemon's planning path."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.building import build_problem, has_home_prices
from crosstide.planning.inputs import Inputs
from crosstide.planning.needs import home_keys
from crosstide.planning.rolling import Checkpoints, Progress, plan_days, plan_months


@dataclass(frozen=True, eq=False)
class Replay:
    config: Config
    inputs: Inputs
    schedule: Schedule
    resumed_days: int = 0

    @property
    def skipped_days(self) -> list[date]:
        return sorted(set(self.inputs.days) - set(self.schedule.problem.days))


def plannable_problem(config: Config, inputs: Inputs) -> Problem:
    """The days whose home prices are complete. The charge carries over the others."""
    problem = build_problem(config, inputs)
    complete = has_home_prices(problem)
    if not complete.any():
        first, last = inputs.days[0], inputs.days[-1]
        causes = [cause for key in home_keys(config) for cause in inputs.by_name[key].failures]
        fault = f"markets.{config.home}: no day from {first} to {last} has all its prices"
        raise InputError("\n".join((fault, *causes)))
    return problem if complete.all() else problem.take_days(np.flatnonzero(complete))


def replay(
    config: Config,
    inputs: Inputs,
    checkpoints: Checkpoints | None = None,
    progress: Progress = lambda days: None,
) -> Replay:
    problem = plannable_problem(config, inputs)
    progress(len(inputs.days) - len(problem.days))
    soc_mwh, options = config.battery.first_soc_mwh, config.planning.solver_options
    if checkpoints is None:
        return Replay(config, inputs, plan_days(problem, soc_mwh, options))
    return Replay(config, inputs, *plan_months(problem, soc_mwh, options, checkpoints, progress))
