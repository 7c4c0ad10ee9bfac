"""Running a formulation on HiGHS, and telling an answer from the lack of one."""

import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cvxpy as cp
import highspy
import numpy as np

from crosstide.errors import SupersededError
from crosstide.model.arrays import Floats, Ints
from crosstide.solvers.milp.formulation import Formulation, Shape
from crosstide.solvers.options import SolverOptions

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
# With reserves, trial branches and many cuts cost more than the few nodes that they save.
WITH_RESERVES = {
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 50,
    "mip_allow_cut_separation_at_nodes": False,
}

# A compiled problem holds its parameters, so only one thread may use it.
_lock = threading.Lock()
_compiled = lru_cache(maxsize=8)(Formulation)


class NoSolutionError(Exception):
    """HiGHS stopped without a feasible point, for the reason given."""


class InfeasibleError(NoSolutionError):
    """HiGHS proved that there is no feasible point."""


@dataclass(frozen=True, eq=False)
class Solution:
    """What HiGHS found, in the formulation's own units."""

    store: Floats
    draw: Floats
    charge: Floats
    charging: Floats
    # For each reserve, by delivery period.
    lots: list[Floats]
    cost: float
    # No plan costs less than this.
    cost_bound: float


class StoppedError(SupersededError):
    """The search was told to stop. It may have found a plan by then."""

    def __init__(self, found: Solution | None) -> None:
        super().__init__("the solve was given up for a newer one")
        self.found = found


def run(
    shape: Shape,
    values: Mapping[str, Floats | float],
    options: SolverOptions,
    charging: Floats | None = None,
) -> Solution:
    """Solve with these parameter values, and with each step's direction if that is given.

    The answer does not depend on earlier calls.
    """
    programme = Programme(shape, values)
    if charging is not None:
        programme.fix(programme.columns("charging"), charging)
    _search(programme.solver, options)
    status, found = programme.solver.getModelStatus().name, programme.solution()
    if status == "kInterrupt":
        raise StoppedError(found)
    # Every variable is bounded, so "unbounded or infeasible" can only mean infeasible.
    if status in ("kInfeasible", "kUnboundedOrInfeasible"):
        raise InfeasibleError("its limits contradict each other")
    if status not in ("kOptimal", "kTimeLimit", "kSolutionLimit"):
        raise NoSolutionError(f"HiGHS stopped with status {status}")
    if found is None:
        raise NoSolutionError("the solver's time limit ran out before it found one")
    return found


class Programme:
    """A formulation with its parameters filled in, and loaded into HiGHS."""

    def __init__(self, shape: Shape, values: Mapping[str, Floats | float]) -> None:
        reuse = shape.steps <= LONGEST_REUSED_STEPS
        with _lock:
            self._model = model = _compiled(shape) if reuse else Formulation(shape)
            for name, parameter in model.parameters.items():
                parameter.value = values[name]
            # `Problem.solve` cannot be interrupted, and takes HiGHS's zeros for a solution.
            data, _, _ = model.problem.get_problem_data(cp.HIGHS, ignore_dpp=not reuse)
        self.solver, self._first_of = _loaded(data), data["param_prob"].var_id_to_col
        for name, setting in WITH_RESERVES.items() if shape.reserves else ():
            self.solver.setOptionValue(name, setting)

    def columns(self, name: str) -> Ints:
        """Return the columns at which the elements of a variable stand."""
        return self._columns(getattr(self._model, name))

    def _columns(self, variable: Any) -> Ints:
        places = self._first_of[variable.id] + np.arange(variable.size)
        return np.reshape(places, variable.shape, order="F")

    def fix(self, columns: Ints, values: Floats) -> None:
        self.solver.changeColsBounds(columns.size, columns, values, values)

    def solution(self) -> Solution | None:
        found, info = np.array(self.solver.getSolution().col_value), self.solver.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        parts = (found[self.columns(name)] for name in ("store", "draw", "charge", "charging"))
        store, draw, charge, directions = parts
        costs = info.objective_function_value, info.mip_dual_bound
        lots = [found[self._columns(each)] for each in self._model.lots]
        return Solution(store, draw, charge, directions, lots, *costs)


def _loaded(data: Mapping[str, Any]) -> Any:
    """Return HiGHS loaded with cvxpy's data: equalities first, then rows with an upper bound."""
    matrix, upper, lp = data["A"].tocsc(), data["b"], highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_, lp.col_cost_ = matrix.data, data["c"]
    is_equality = np.arange(upper.size) < data["dims"].zero
    lp.row_lower_, lp.row_upper_ = np.where(is_equality, upper, -np.inf), upper
    is_binary = np.isin(np.arange(lp.num_col_), data["bool_vars_idx"])
    least = -np.inf if data["lower_bounds"] is None else data["lower_bounds"]
    lp.col_lower_, lp.col_upper_ = np.where(is_binary, 0, least), np.where(is_binary, 1, np.inf)
    kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
    is_whole = is_binary | np.isin(np.arange(lp.num_col_), data["int_vars_idx"])
    lp.integrality_ = [kinds[each] for each in is_whole.tolist()]
    solver = highspy.Highs()
    for name, value in SETTINGS.items():
        solver.setOptionValue(name, value)
    solver.passModel(lp)
    return solver


def _search(solver: Any, options: SolverOptions) -> None:
    solver.setOptionValue("time_limit", float(options.time_limit_s))
    solver.setOptionValue("mip_rel_gap", float(options.mip_gap))
    if options.most_nodes:
        solver.setOptionValue("mip_max_nodes", options.most_nodes)
    raised: list[BaseException] = []

    def ask(event: Any) -> None:
        try:
            event.interrupt(bool(raised) or bool(options.is_superseded and options.is_superseded()))
        except BaseException as error:  # HiGHS would swallow it, and report a fault of its own
            raised.append(error)
            event.interrupt(True)

    def search() -> None:
        # HiGHS refuses to run if other code on this thread has chosen another thread count.
        highspy.Highs.resetGlobalScheduler(True)
        solver.run()

    solver.cbMipInterrupt.subscribe(ask)
    if threading.current_thread() is threading.main_thread():
        # Python handles signals on this thread alone, and Ctrl-C must not land in a callback.
        with ThreadPoolExecutor(1) as pool:
            try:
                pool.submit(search).result()
            except BaseException as error:
                raised.append(error)
    else:
        search()
    if raised:
        raise raised[0]
