"""The dynamic programme with products, shared links and a cycle cap, against the MILP alone."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from crosstide.errors import SupersededError
from crosstide.model.problem import MarketTerms
from crosstide.solvers.dp import cycle_cap
from crosstide.solvers.dp import solver as dp
from crosstide.solvers.interface import SolverOptions, solve
from crosstide.solvers.milp import solver as milp
from tests.support.cases import random_clock_change, solver_difference
from tests.support.problems import make_battery, make_problem, objective_eur, random_product_problem

DP, MILP = SolverOptions("dp"), SolverOptions("milp")
BE_AND_GB = [MarketTerms("BE"), MarketTerms("GB", (0,), product_minutes=60)]


def an_hour(be, gb, **steps):
    return make_problem([be, [gb] * 4], markets=BE_AND_GB, minutes=15, **steps)


@pytest.mark.parametrize(
    ("soc_mwh", "be_mw", "gb_mw"),
    [(0.25, [0, 1, 0, 0], 0), (0.625, [0, 0.5, 0, 0], 0.5), (1, [0, 0, 0, 0], 1)],
)
def test_one_dear_quarter_is_sold_first_and_then_swapped_for_the_hour(soc_mwh, be_mw, gb_mw):
    problem = an_hour([20, 100, 20, 20], 60, charge_limit_mw=0)
    assert_allclose(solve(problem, soc_mwh, DP).market_mw, [be_mw, [gb_mw] * 4])


def test_an_hour_abroad_is_left_where_it_would_forbid_a_cycle_at_home():
    problem = an_hour([-100, 100, -100, 100], 30)
    assert_allclose(solve(problem, 0.5, DP).market_mw, [[-1, 1, -1, 1], [0] * 4])


def test_a_cap_that_binds_is_met_exactly_by_a_blend():
    problem = make_problem([0, 50, 0, 90], make_battery(max_cycles_per_day=1.25))
    assert_allclose(solve(problem, 0.0, DP).market_mw, [[-0.25, 0.25, -1, 1]])


def test_the_solvers_agree_on_seeded_problems(monkeypatch):
    seen, halves = Counter(), cycle_cap._Search._halves

    def counted(*arguments):
        found = halves(*arguments)
        seen["parted" if found else "blended"] += 1
        return found

    monkeypatch.setattr(cycle_cap._Search, "_halves", counted)
    for seed in range(150):
        problem, soc_mwh = random_product_problem(seed, most_hours=3)
        if not isinstance(dp.solve(problem, soc_mwh), dp.Inexact):
            assert solver_difference(problem, soc_mwh) <= 1e-6, f"seed {seed}"
            seen["running" if problem.has_running_products else "whole"] += 1
    assert seen["whole"] > 70
    assert min(seen[case] for case in ("running", "parted", "blended")) > 0


@pytest.mark.parametrize(("seed", "steps"), [(0, 92), (1, 100)])
def test_the_solvers_agree_on_a_day_when_the_clocks_change(seed, steps):
    problem, soc_mwh = random_clock_change(seed)
    assert problem.hours.size == steps
    assert not isinstance(dp.solve(problem, soc_mwh), dp.Inexact)
    assert solver_difference(problem, soc_mwh) <= 1e-6


def test_plain_python_gives_the_compiled_answer_to_the_last_bit():
    for seed in range(150):
        problem, soc_mwh = random_product_problem(seed)
        fast, slow = (dp.solve(problem, soc_mwh, is_compiled) for is_compiled in (True, False))
        if isinstance(fast, dp.Inexact):
            assert slow == fast
        else:
            assert_array_equal(slow.market_mw, fast.market_mw)


def hard_day():
    """Near-flat negative prices: many ways to waste energy, all nearly as good."""
    prices = np.random.default_rng(0).normal(-40, 0.5, (2, 48))
    battery = make_battery(charge_mw=1.3, discharge_mw=1.7, inverter_efficiency=0.9)
    return make_problem(prices, battery, markets=BE_AND_GB, minutes=15, room_mw=0.9)


def test_a_long_search_ends_with_the_known_plan_and_no_gap(monkeypatch):
    monkeypatch.setattr(milp, "EASY_EFFORT", 0)
    runs, run = [], milp.highs.run
    monkeypatch.setattr(milp.highs, "run", lambda *given: runs.append(len(given)) or run(*given))
    problem = hard_day()
    helped, known = (solve(problem, 0.5, options) for options in (MILP, DP))
    assert (helped.solvers, runs) == (("milp",), [3, 4])
    assert helped.gap[0] < 1e-8
    assert objective_eur(problem, 0.5, helped) == pytest.approx(objective_eur(problem, 0.5, known))


def test_a_known_plan_that_the_milp_beats_is_not_believed(monkeypatch):
    problem = an_hour([-100, 100, -100, 100], 30)
    monkeypatch.setattr(milp, "EASY_EFFORT", -1)
    monkeypatch.setattr(milp._Search, "_known_mw", np.zeros((2, 4)))
    assert_allclose(solve(problem, 0.5, MILP).market_mw[0], [-1, 1, -1, 1])


def test_newer_word_still_ends_a_search_that_has_help(monkeypatch):
    monkeypatch.setattr(milp, "EASY_EFFORT", 0)
    with pytest.raises(SupersededError):
        solve(hard_day(), 0.5, SolverOptions("milp", is_superseded=lambda: True))
