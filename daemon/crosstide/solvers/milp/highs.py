"""Running a formulation on HiGHS, and telling an answer from the lack of one."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import cvxpy as cp
import highspy
import numpy as np

from crosstide.model.arrays import Floats
from crosstide.solvers.milp.formulation import Formulation, Shape

# Compiling with parameters grows faster than the horizon, and pays only for shapes that recur.
LONGEST_REUSED_STEPS = 400

SETTINGS = {
    "output_flag": False,
    "threads": 1,
    "mip_feasibility_tolerance": 1e-8,
    # On problems this small, these searches cost more than they save.
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}

# A compiled problem holds its parameters and its answer, so only one thread may use it.
_lock = threading.Lock()
_compiled = lru_cache(maxsize=8)(Formulation)


class NoSolutionError(Exception):
    """HiGHS stopped without a feasible point, for the reason given."""


class InfeasibleError(NoSolutionError):
    """HiGHS proved that there is no feasible point."""


@dataclass(frozen=True, eq=False)
class Solution:
    """In the formulation's own units."""

    store: Floats
    draw: Floats
    charge: Floats
    charging: Floats
    cost: float
    # No plan costs less than this.
    cost_bound: float


def run(
    shape: Shape, values: Mapping[str, Floats | float], time_limit_s: float, mip_gap: float
) -> Solution:
    """Solve with these parameter values. The answer does not depend on earlier calls."""
    reuse = shape.steps <= LONGEST_REUSED_STEPS
    settings = {**SETTINGS, "time_limit": max(time_limit_s, 0.0), "mip_rel_gap": mip_gap}
    with _lock:
        model = _compiled(shape) if reuse else Formulation(shape)
        for name, parameter in model.parameters.items():
            parameter.value = values[name]
        # `Problem.solve` would warn at a time limit, and take HiGHS's zeros for a solution.
        data, chain, inverse = model.problem.get_problem_data(cp.HIGHS, ignore_dpp=not reuse)
        # HiGHS refuses to run if other code on this thread has chosen another thread count.
        highspy.Highs.resetGlobalScheduler(True)
        result = chain.solve_via_data(model.problem, data, warm_start=False, solver_opts=settings)
        _require_solution(result["model_status"], result["info"].primal_solution_status)
        model.problem.unpack(chain.invert(result, inverse))
        variables = (model.store, model.draw, model.charge, model.charging)
        store, draw, charge, charging = (np.array(variable.value) for variable in variables)
    info = result["info"]
    return Solution(
        store, draw, charge, charging, info.objective_function_value, info.mip_dual_bound
    )


def _require_solution(status: str, primal_status: int) -> None:
    # Every variable is bounded, so "unbounded or infeasible" can only mean infeasible.
    if status in ("kInfeasible", "kUnboundedOrInfeasible"):
        raise InfeasibleError("its limits contradict each other")
    if status not in ("kOptimal", "kTimeLimit"):
        raise NoSolutionError(f"HiGHS stopped with status {status}")
    if primal_status != highspy.kSolutionStatusFeasible:
        raise NoSolutionError("the solver's time limit ran out before it found one")
