"""Finding out whether the MILP solver is installed and works, by solving a tiny problem."""

from datetime import date
from importlib import metadata

import numpy as np

from crosstide.model.battery import Battery
from crosstide.model.calendar import HOUR_S
from crosstide.model.problem import MarketTerms, Problem, Steps
from crosstide.model.schedule import Schedule
from crosstide.solvers.interface import solve
from crosstide.solvers.options import SolverOptions

_REPAIR = "pip uninstall -y cvxpy-base cvxpy && pip install cvxpy"
# A battery of 1 MWh buys at the first price and sells at the second.
_PRICES_EUR_PER_MWH = (10.0, 50.0)


def why_solver_fails() -> str:
    """Return why the MILP solver cannot be used, and how to mend that; or nothing if it works."""
    problem = _two_hours()
    try:
        dispatch = solve(problem, 0.0, SolverOptions("milp"))
        earned_eur = Schedule.checked(problem, 0.0, dispatch).dispatch.revenue_eur.sum()
    except Exception as error:  # a library that is half there can fail in any way
        return f"the solver cannot run ({type(error).__name__}: {error}); try: {_REPAIR}"
    if not np.isclose(earned_eur, np.ptp(_PRICES_EUR_PER_MWH)):
        return f"the solver gives a wrong answer to a tiny problem; try: {_REPAIR}"
    return ""


def installation_warnings() -> list[str]:
    """Return a warning if cvxpy-base is installed, since removing it would take cvxpy's files."""
    try:
        metadata.version("cvxpy-base")
    except metadata.PackageNotFoundError:
        return []
    return [f"cvxpy-base is installed, and shares its files with cvxpy; run: {_REPAIR}"]


def _two_hours() -> Problem:
    start_s, nothing, one = np.array([0, HOUR_S]), np.zeros(2), np.ones(2)
    prices, no_links = np.array([_PRICES_EUR_PER_MWH]), np.zeros((0, 2))
    steps = Steps(
        *(start_s, start_s + HOUR_S, start_s),
        *(prices, prices, one, one),
        *(no_links, no_links, no_links, no_links),
        *(nothing, one, nothing, nothing, nothing, nothing),
    )
    return Problem(
        battery=Battery(capacity_mwh=1.0, charge_mw=1.0, discharge_mw=1.0),
        markets=(MarketTerms("home"),),
        link_names=(),
        days=(date(1970, 1, 1),),
        offsets=np.array([0, 2]),
        steps=steps,
        max_drawn_mwh=np.array([np.inf]),
    )
