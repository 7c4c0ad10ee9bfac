"""The dynamic programme with products, shared links and a cycle cap, against the MILP alone."""

import signal
import threading
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from crosstide.errors import SupersededError
from crosstide.model.problem import MarketTerms
from crosstide.solvers.dp import cycle_cap
from crosstide.solvers.dp import solver as dp
from crosstide.solvers.interface import solve
from crosstide.solvers.milp import solver as milp
from crosstide.solvers.options import SolverOptions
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


@pytest.mark.slow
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
        elif isinstance(slow, dp.Inexact):
            assert "no plan was proved" in slow.reason  # it gives up on a cap sooner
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


def test_routes_that_cross_are_left_to_the_milp_though_tight_in_different_quarters():
    routes = {"X": (0,), "Y": (0, 1), "Z": (1,)}
    markets = [
        MarketTerms("H"),
        *(MarketTerms(*each, product_minutes=60) for each in routes.items()),
    ]
    prices, room_mw = (
        np.repeat([[0], [100], [101], [100]], 4, 1),
        np.array([[0.5, 9, 9, 9], [9, 0.5, 9, 9]]),
    )
    problem = make_problem(prices, markets=markets, minutes=15, room_mw=room_mw)
    best = solve(problem, 1.0, SolverOptions())
    assert (best.solvers, best.revenue_eur.sum()) == (("milp",), pytest.approx(100))


def test_a_known_plan_with_the_wrong_directions_yields_to_what_the_search_had_found(monkeypatch):
    def with_no_time_to_start_again(*given):
        runs.append(given)
        if len(runs) == 3:
            raise milp.highs.NoSolutionError
        return run(*given)

    problem, runs, run = hard_day(), [], milp.highs.run
    only_buying = solve(problem.with_steps(discharge_limit_mw=np.zeros(48)), 0.5, DP)
    monkeypatch.setattr(milp, "EASY_EFFORT", 2000)
    monkeypatch.setattr(milp._Search, "_known_mw", only_buying.market_mw)
    monkeypatch.setattr(milp.highs, "run", with_no_time_to_start_again)
    found = solve(problem, 0.5, MILP)
    assert found.revenue_eur.sum() > 2 * only_buying.revenue_eur.sum()
    assert (len(runs), found.gap[0] > 0) == (3, True)


def test_a_known_plan_is_used_though_finding_it_took_all_the_time(monkeypatch):
    def slowly(*given):
        monkeypatch.setattr(milp.time, "perf_counter", lambda: 1e12)
        return solve_by_dp(*given)

    problem, solve_by_dp = hard_day(), dp.solve
    monkeypatch.setattr(milp, "EASY_EFFORT", 0)
    monkeypatch.setattr(dp, "solve", slowly)
    assert solve(problem, 0.5, MILP).gap[0] < 1e-8


def test_ctrl_c_and_errors_come_out_of_a_search_as_they_are(monkeypatch):
    def interrupt_once(signals=[signal.SIGINT]):  # noqa: B006
        while signals:
            signal.pthread_kill(threading.main_thread().ident, signals.pop())
        return False

    monkeypatch.setattr(milp, "EASY_EFFORT", np.inf)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(hard_day(), 0.5, SolverOptions("milp", is_superseded=interrupt_once))
    finally:
        signal.signal(signal.SIGINT, before)
    with pytest.raises(ZeroDivisionError):
        solve(hard_day(), 0.5, SolverOptions("milp", is_superseded=lambda: 1 / 0))
