"""Which solver gets which day, and what each choice imports."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from crosstide.errors import InputError
from crosstide.model.problem import MarketTerms, Problem
from crosstide.solvers import interface
from crosstide.solvers.dp import cycle_cap
from crosstide.solvers.dp import run as dp
from crosstide.solvers.dp.native import compiled_roll
from crosstide.solvers.interface import roll, solve
from crosstide.solvers.options import SolverOptions
from tests.support.problems import (
    make_battery,
    make_problem,
    objective_eur,
    random_problem,
    scale_eur,
)

AUTO, MILP, DP = SolverOptions(), SolverOptions("milp"), SolverOptions("dp")
ONE_CYCLE, TWO_CYCLES = [0, 10, 20, 90], [0, 50, 0, 90]


def capped(*days):
    return make_problem(np.concatenate(days), make_battery(max_cycles_per_day=1.0), days=len(days))


def on_the_second_day(markets, **steps):
    """Hourly steps on the first day, quarter-hours on the second."""
    prices = np.ones((len(markets), 8))
    days = [make_problem(prices, markets=markets, minutes=m, days=2, **steps) for m in (60, 15)]
    return Problem.join([days[0].slice_days(0, 1), days[1].slice_days(1, 2)])


def routes(*links, **last):
    abroad = [MarketTerms(f"M{n}", route) for n, route in enumerate(links)]
    return [MarketTerms("BE"), *abroad[:-1], replace(abroad[-1], **last)]


def with_crossing_routes():
    """Room for every market on the first day, and for only one on the second."""
    return make_problem(
        np.ones((4, 2)), markets=routes((0,), (0, 1), (1,)), days=2, room_mw=[1, 0.5]
    )


HALF_HOURS = MarketTerms("BE", product_minutes=30)
HOURS = MarketTerms("GB", (0,), product_minutes=60)
SECOND_DAY_IS_COUPLED = [
    (on_the_second_day([HALF_HOURS, HOURS]), "products of different lengths overlap"),
    (
        on_the_second_day(routes((0,), (0,), product_minutes=60), room_mw=0.5),
        "products of different lengths share link L0",
    ),
    (with_crossing_routes(), "the routes over link L0 cross"),
    (
        on_the_second_day(
            [replace(HALF_HOURS, product_minutes=60)],
            soc_floor_mwh=[0] * 4 + [0.25, 0, 0, 0],
            soc_ceiling_mwh=[1] * 7 + [0.25],
        ),
        "a product or a shared link stands in the way of a block or a target",
    ),
]


@pytest.mark.parametrize(("problem", "reason"), SECOND_DAY_IS_COUPLED)
def test_only_days_that_need_it_go_to_the_milp(problem, reason):
    assert roll(problem, 0.0, AUTO).solvers == ("dp", "milp")
    assert solve(problem, 0.0, AUTO).solvers == ("milp", "milp")
    assert solve(problem.slice_days(0, 1), 0.0, AUTO).solvers == ("dp",)
    for method, day in ((roll, "2030-01-02"), (solve, "2030-01-0[12]")):
        with pytest.raises(InputError, match=f"not exact for {day}: {reason}"):
            method(problem, 0.0, DP)


def test_the_dynamic_programme_takes_over_again_after_a_cap_that_it_gave_up_on(monkeypatch):
    monkeypatch.setattr(cycle_cap, "MOST_PASSES", 0)
    binds = [True, False, False, False, False, True, True, False, True]
    problem = capped(*(TWO_CYCLES if day else ONE_CYCLE for day in binds))
    dispatch = roll(problem, 0.0, AUTO)
    assert dispatch.solvers == tuple("milp" if day else "dp" for day in binds)
    assert objective_eur(problem, 0.0, dispatch) == 90 * len(binds)
    assert dispatch.solve_s.shape == dispatch.gap.shape == (len(binds),)


def test_one_horizon_may_have_one_cap_that_binds_but_not_two():
    assert solve(capped(ONE_CYCLE, TWO_CYCLES), 0.0, AUTO).solvers == ("dp", "dp")
    assert solve(capped(TWO_CYCLES, TWO_CYCLES), 0.0, AUTO).solvers == ("milp", "milp")


def test_every_day_of_a_mixed_roll_is_as_good_as_the_milps():
    used = set()
    for seed in range(25):
        problem, soc_mwh = random_problem(seed, coupled=True, days=4, most_steps=8)
        rolled = roll(problem, soc_mwh, AUTO)
        used.add(frozenset(rolled.solvers))
        total_eur = objective_eur(problem, soc_mwh, rolled)
        for day, after in enumerate(problem.offsets[1:]):
            one = problem.slice_days(day, day + 1)
            total_eur -= objective_eur(one, soc_mwh, solve(one, soc_mwh, MILP))
            soc_mwh = rolled.soc_mwh[after - 1]
        assert abs(total_eur) <= 1e-6 * scale_eur(problem), f"seed {seed}"
    assert frozenset({"dp", "milp"}) in used


@pytest.mark.parametrize("seed", range(10))
def test_a_roll_in_pieces_equals_an_unbroken_one_to_the_last_bit(seed, monkeypatch):
    problem, start_mwh = random_problem(seed, days=7)
    whole = roll(problem, start_mwh, DP)
    monkeypatch.setattr(interface, "MOST_DAYS_AT_ONCE", 2)
    pieces = roll(problem, start_mwh, DP)
    assert_array_equal(pieces.market_mw, whole.market_mw)
    assert_array_equal(pieces.soc_mwh, whole.soc_mwh)


def test_arrays_in_any_memory_layout_give_the_same_plan():
    problem = make_problem(np.random.default_rng(0).normal(30, 40, (3, 24)), room_mw=0.4)
    turned = {name: np.asfortranarray(values) for name, values in problem.steps.arrays()}
    turned["soc_ceiling_mwh"] = np.broadcast_to(1, 24)
    expected = roll(problem, 0.0, DP).market_mw
    assert_array_equal(roll(problem.with_steps(**turned), 0.0, DP).market_mw, expected)


@pytest.mark.parametrize("knots", range(2, 60, 3))
def test_a_pool_that_is_too_small_is_replaced_by_a_larger(knots, monkeypatch):
    problem = make_problem(np.random.default_rng(0).normal(0, 40, (2, 48)), days=6, room_mw=0.4)
    expected = roll(problem, 0.0, DP).market_mw
    monkeypatch.setattr(dp, "POOL_KNOTS", (knots, 10_000))
    assert_array_equal(roll(problem, 0.0, DP).market_mw, expected)


def test_a_day_that_overflows_every_pool_goes_to_the_milp(monkeypatch):
    monkeypatch.setattr(dp, "POOL_KNOTS", (20,))
    problem = make_problem(np.arange(26.0), make_battery(charge_mw=0.1, discharge_mw=0.1), days=2)
    problem = replace(problem, offsets=np.array([0, 1, 26]))
    assert roll(problem, 0.0, AUTO).solvers == ("dp", "milp")
    with pytest.raises(InputError, match="2030-01-02: its value functions have too many knots"):
        roll(problem, 0.0, DP)


@pytest.mark.parametrize("start_mwh", [float("nan"), float("inf")])
def test_an_impossible_starting_charge_is_refused(start_mwh):
    with pytest.raises(InputError, match=f"starting charge for 2030-01-01 cannot be {start_mwh}"):
        roll(make_problem([1]), start_mwh, AUTO)


def test_a_problem_with_no_steps_is_refused():
    with pytest.raises(InputError, match="no steps"):
        solve(make_problem([1]).between(0, 1), 0.0, AUTO)


@pytest.mark.parametrize(("name", "imported"), [("milp", "cvxpy"), ("auto", "llvmlite")])
def test_a_solve_imports_only_what_it_needs(name, imported, request):
    compiled_roll()
    script = f"""
import sys
from crosstide.solvers.interface import roll
from crosstide.solvers.options import SolverOptions
from tests.support.problems import make_problem
for _ in range(2):
    print(*sorted({{"cvxpy", "llvmlite", "numba"}} & set(sys.modules)))
    roll(make_problem([1, 2]), 0.0, SolverOptions({name!r}))
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=request.config.rootpath)
    assert output.decode().splitlines() == ["", imported]
