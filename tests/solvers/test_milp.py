"""What only the MILP does: coupled steps, the time limit, and reuse of compiled problems."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import highspy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from crosstide.errors import PlanError
from crosstide.model.problem import MarketTerms
from crosstide.model.schedule import Schedule
from crosstide.solvers.interface import solve
from crosstide.solvers.milp import highs
from crosstide.solvers.milp.scaling import ScaledProblem
from crosstide.solvers.options import SolverOptions
from tests.support.cases import milp_alone
from tests.support.problems import FIRST_S, make_battery, make_problem, objective_eur

MILP = SolverOptions("milp")
HOURLY = [MarketTerms("home", product_minutes=60)]
ONE_LINK = [MarketTerms("home"), MarketTerms("near", (0,)), MarketTerms("far", (0, 1))]


@pytest.fixture(autouse=True)
def _alone():
    with milp_alone():
        yield


def plan(problem, start_soc_mwh=0.0, options=MILP):
    return Schedule.checked(problem, start_soc_mwh, solve(problem, start_soc_mwh, options))


def tied_problem(seed):
    prices = np.random.default_rng(seed).choice([10.0, 20.0, 30.0], (2, 24))
    return make_problem(prices, make_battery(charge_mw=0.4), room_mw=0.3)


def hard_problem():
    """Near-flat negative prices: many ways to waste energy, all nearly as good."""
    prices = np.random.default_rng(0).normal(-40, 0.5, (2, 100))
    battery = make_battery(charge_mw=1.3, discharge_mw=1.7, inverter_efficiency=0.9)
    return make_problem(prices, battery, minutes=15, room_mw=0.9)


@pytest.mark.parametrize("seed", [115, 248])
def test_the_default_gap_does_not_hide_needless_throughput(seed):
    ask, bid = np.random.default_rng(seed).choice([-20, 0, 0, 40, 40, 100], (2, 24))
    battery = make_battery(
        capacity_mwh=2.44, discharge_mw=0.5, charge_efficiency=0.8, power_limits_at="cells"
    )
    problem = make_problem(ask, battery, market_sell_eur_per_mwh=bid)
    by_milp, by_dp = (plan(problem, 2.0, options) for options in (MILP, SolverOptions("dp")))
    assert_allclose(abs(by_milp.power_mw).sum(), abs(by_dp.power_mw).sum())


def test_a_position_is_flat_within_a_product():
    schedule = plan(make_problem([0, 40, 90, 10], markets=HOURLY, minutes=30))
    assert_array_equal(schedule.power_mw, [-1, -1, 1, 1])


def test_a_product_holds_power_flat_over_steps_of_unequal_length():
    problem = make_problem([0, 40, 90, 10], markets=HOURLY, minutes=30)
    schedule = plan(problem.between(FIRST_S + 900, FIRST_S + 7200))
    assert_allclose(schedule.power_mw, [-1, -1, 0.75, 0.75])


def test_a_market_closed_for_part_of_a_product_is_closed_for_all_of_it():
    markets = [MarketTerms("home"), MarketTerms("abroad", (0,), product_minutes=60)]
    schedule = plan(make_problem([[5, 5], [900, np.nan]], markets=markets, minutes=30), 1.0)
    assert_array_equal(schedule.dispatch.market_mw, [[1, 1], [0, 0]])


def test_markets_on_one_link_share_its_room():
    room_mw = [[0.5], [0.2]]
    schedule = plan(make_problem([[10], [50], [90]], markets=ONE_LINK, room_mw=room_mw), 1.0)
    assert_allclose(schedule.dispatch.market_mw, [[0.5], [0.3], [0.2]])


def test_the_cycle_cap_is_spent_on_the_best_cycle_of_each_day():
    battery = make_battery(max_cycles_per_day=1.0)
    schedule = plan(make_problem([0, 50, 0, 90, 0, 80, 0, 70], battery, days=2))
    assert_array_equal(schedule.sold_mwh[0], [0, 0, 0, 1, 0, 1, 0, 0])


def test_a_cap_that_forbids_the_target_gives_the_best_of_the_nearest_plans():
    problem = make_problem(
        [10, 90, 20], make_battery(max_cycles_per_day=0.4), soc_ceiling_mwh=[1, 1, 0]
    )
    schedule = plan(problem, 1.0)
    assert_allclose(schedule.power_mw, [0, 0.4, 0])
    assert_allclose(schedule.outside_band_mwh, [0, 0, 0.6])
    assert schedule.dispatch.gap[0] <= MILP.mip_gap


def test_a_shared_link_that_slows_recovery_is_used_to_the_full():
    prices = [[np.nan] * 2, [900, 900], [800, 800]]
    problem = make_problem(prices, make_battery(min_soc_mwh=0.5), markets=ONE_LINK, room_mw=0.1)
    schedule = plan(problem, 0.1)
    assert_allclose(schedule.dispatch.market_mw, [[0, 0], [0, 0], [-0.1, -0.1]])


def test_a_soft_band_never_lets_the_battery_be_drawn_below_its_minimum():
    problem = make_problem(
        [900] * 4,
        make_battery(min_soc_mwh=0.5),
        markets=HOURLY,
        minutes=30,
        charge_limit_mw=[1, 0, 1, 0],
    )
    assert_array_equal(plan(problem, 0.3).dispatch.soc_mwh, [0.3] * 4)


def test_a_start_that_physics_cannot_mend_is_an_error():
    problem = make_problem([1, 1], make_battery(max_cycles_per_day=0.0))
    with pytest.raises(PlanError, match="no plan was found for 2030-01-01: its limits contradict"):
        solve(problem, 1.5, MILP)


def test_running_out_of_time_with_no_solution_is_an_error_and_not_zeros():
    with pytest.raises(PlanError, match="2030-01-01: the solver's time limit ran out"):
        solve(hard_problem(), 0.5, replace(MILP, time_limit_s=1e-9))


def test_stopping_early_states_a_gap_that_covers_what_was_missed():
    problem = hard_problem()
    rough = solve(problem, 0.5, replace(MILP, mip_gap=0.1))
    best_eur = objective_eur(problem, 0.5, solve(problem, 0.5, SolverOptions("dp")))
    missed = 1 - objective_eur(problem, 0.5, rough) / best_eur
    assert 0 < missed <= rough.gap[0] + 1e-6 <= 0.1


def test_running_out_of_time_with_a_solution_gives_it_with_its_gap(monkeypatch):
    # A real time limit would depend on the machine's load, so stop at a gap and relabel it.
    monkeypatch.setattr(
        highspy.Highs, "getModelStatus", lambda _: highspy.HighsModelStatus.kTimeLimit
    )
    schedule = plan(hard_problem(), 0.5, replace(MILP, mip_gap=0.1))
    assert schedule.dispatch.revenue_eur.sum() > 0
    assert 0 < schedule.dispatch.gap[0] <= 0.1


def test_answers_depend_neither_on_order_nor_on_thread():
    def answer(seed):
        return solve(tied_problem(seed), 0.5, MILP).market_mw

    in_order = [answer(seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as threads:
        backwards = list(threads.map(answer, reversed(range(6))))
    assert_array_equal(in_order, backwards[::-1])


def test_other_code_may_have_given_highs_another_thread_count():
    highspy.Highs.resetGlobalScheduler(True)
    other = highspy.Highs()
    other.silent()
    other.setOptionValue("threads", 2)
    other.maximize(other.addIntegral(0, 3))
    assert_array_equal(plan(make_problem([10, 20])).power_mw, [-1, 1])


def test_four_shapes_serve_every_rest_of_a_day():
    shapes = {ScaledProblem(make_problem(np.ones(steps)), 0.0).shape for steps in range(1, 101)}
    assert len(shapes) == 4


def test_compiled_problems_are_reused_and_few_are_kept():
    highs._compiled.cache_clear()
    for steps in (23, 24, 25):
        plan(make_problem(np.ones(steps)))
    assert highs._compiled.cache_info().misses == 1
    for markets in range(2, 11):
        plan(make_problem(np.ones((markets, 2))))
    assert highs._compiled.cache_info().currsize == 8


def test_a_horizon_too_long_to_keep_is_solved_all_the_same():
    problem = make_problem(np.tile([10, 30], highs.LONGEST_REUSED_STEPS))
    assert plan(problem).dispatch.revenue_eur.sum() == 20 * highs.LONGEST_REUSED_STEPS


def test_nothing_is_printed(capfd):
    plan(tied_problem(0))
    plan(make_problem([1], make_battery(max_cycles_per_day=0.0), soc_ceiling_mwh=0), 1.0)
    assert capfd.readouterr() == ("", "")
