"""Small cases whose answers can be worked out on paper, put to both solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from crosstide.model.problem import MarketTerms
from crosstide.model.schedule import Schedule
from crosstide.solvers.interface import roll, solve
from crosstide.solvers.options import SolverOptions
from tests.support.problems import FIRST_S, make_battery, make_problem

NAN = float("nan")


@pytest.fixture(params=["milp", "dp"])
def plan(request):
    def planned(problem, start_soc_mwh=0.0, method=roll):
        dispatch = method(problem, start_soc_mwh, SolverOptions(request.param))
        assert set(dispatch.solvers) == {request.param}
        return Schedule.checked(problem, start_soc_mwh, dispatch)

    return planned


def test_each_efficiency_is_applied_once(plan):
    battery = make_battery(capacity_mwh=2.0, charge_efficiency=0.9, inverter_efficiency=0.98)
    schedule = plan(make_problem([100, 200, 0], battery))
    sold_mwh = 0.9 * 0.98 * 0.98
    assert_allclose(schedule.power_mw, [-1, sold_mwh, 0])
    assert_allclose(schedule.dispatch.soc_mwh, [0.9 * 0.98, 0, 0])
    assert_allclose(schedule.dispatch.revenue_eur, [-100, 200 * sold_mwh, 0])


def test_limits_at_the_cells_bound_the_change_in_charge(plan):
    battery = make_battery(capacity_mwh=2.0, inverter_efficiency=0.8, power_limits_at="cells")
    schedule = plan(make_problem([10, 100], battery))
    assert_allclose(schedule.dispatch.soc_mwh, [1, 0])
    assert_allclose(schedule.power_mw, [-1.25, 0.8])


def test_the_best_market_is_filled_first_up_to_its_envelope(plan):
    markets = [MarketTerms("home"), MarketTerms("abroad", (0,), 0.8, 4.0)]
    schedule = plan(make_problem([[20, 50], [4, 104]], markets=markets, room_mw=0.3))
    assert_array_equal(schedule.dispatch.market_mw, [[-0.7, 0.7], [-0.3, 0.3]])
    assert_allclose(schedule.dispatch.revenue_eur, [-0.7 * 20 - 0.3 * 10, 0.7 * 50 + 0.3 * 80])


def test_it_does_not_buy_in_one_market_to_sell_in_another_at_once(plan):
    assert not plan(make_problem([[10], [500]])).dispatch.market_mw.any()


def test_a_full_battery_pays_to_make_room_at_negative_prices(plan):
    schedule = plan(make_problem([-50, -50], make_battery(charge_efficiency=0.5)), 1.0)
    assert_allclose(schedule.power_mw, [0.5, -1])
    assert schedule.dispatch.revenue_eur.sum() == pytest.approx(25)


@pytest.mark.parametrize(("wear", "traded_mw"), [(9.99, 1), (10.0, 0), (10.01, 0)])
def test_a_cycle_is_made_only_if_it_earns_more_than_its_wear(plan, wear, traded_mw):
    schedule = plan(make_problem([20, 30], make_battery(wear_cost_eur_per_mwh=wear)))
    assert_array_equal(schedule.power_mw, [-traded_mw, traded_mw])


@pytest.mark.parametrize("price", [0, 50, 4000])
def test_flat_prices_cause_no_needless_cycles(plan, price):
    schedule = plan(make_problem(np.full((2, 24), price)), 0.5)
    assert not schedule.bought_mwh.any()
    assert schedule.sold_mwh.sum() == pytest.approx(0.5 if price else 0)


def test_equal_prices_are_traded_at_home(plan):
    schedule = plan(make_problem([[10, 90, -5, 4000]] * 3))
    assert_array_equal(schedule.dispatch.market_mw, [[-1, 1, -1, 1], [0] * 4, [0] * 4])


def test_a_closed_market_gets_exactly_nothing(plan):
    schedule = plan(make_problem([[10, 90, 95], [NAN, 200, NAN]], room_mw=0.5))
    assert_array_equal(schedule.dispatch.market_mw, [[-1, 0, 0.5], [0, 0.5, 0]])


def test_a_first_step_cut_short_moves_less_energy(plan):
    schedule = plan(make_problem([10, 20, 90]).between(FIRST_S + 2700, FIRST_S + 10_800))
    assert_allclose(schedule.power_mw, [-1, -0.75, 1])


def test_a_battery_with_no_power_holds_its_charge(plan):
    schedule = plan(make_problem([10, 90], make_battery(charge_mw=0.0, discharge_mw=0.0)), 0.4)
    assert_array_equal(schedule.dispatch.soc_mwh, [0.4, 0.4])


def test_each_day_is_planned_alone_unless_they_are_one_horizon(plan):
    problem = make_problem([11, 10, 90, 80], days=2)
    assert_array_equal(plan(problem, 0.5).dispatch.soc_mwh, [0, 0, 0, 0])
    assert_array_equal(plan(problem, 0.5, solve).dispatch.soc_mwh, [0, 1, 0, 0])


def test_each_day_starts_where_the_last_ended(plan):
    schedule = plan(make_problem([5, -10, 90, 80], days=2))
    assert_array_equal(schedule.power_mw, [0, -1, 1, 0])


def test_a_block_is_ready_when_its_window_opens(plan):
    battery = make_battery(charge_mw=0.4)
    schedule = plan(make_problem([70, 90, 80, 10], battery, soc_floor_mwh=[0, 0, 0.8, 0.8]))
    assert_allclose(schedule.dispatch.soc_mwh, [0.4, 0.4, 0.8, 0.8])


def test_a_start_below_the_minimum_is_not_clamped_and_recovers_at_once(plan):
    battery = make_battery(min_soc_mwh=0.15, charge_mw=0.004)
    schedule = plan(make_problem([900, 800, 700, 10], battery), 0.14)
    assert_allclose(schedule.dispatch.soc_mwh, [0.144, 0.148, 0.15, 0.15])
    assert_allclose(schedule.outside_band_mwh, [0.006, 0.002, 0, 0])


def test_a_start_below_the_minimum_goes_no_lower_while_it_cannot_charge(plan):
    problem = make_problem([900, 10], make_battery(min_soc_mwh=0.15), charge_limit_mw=[0, 1])
    assert_allclose(plan(problem, 0.14).dispatch.soc_mwh, [0.14, 0.15])


def test_an_unreachable_target_is_approached_at_full_power(plan):
    battery = make_battery(capacity_mwh=0.059, charge_mw=0.007, discharge_mw=0.007)
    problem = make_problem([300, 10, 300], battery, soc_floor_mwh=[0, 0, 0.8 * 0.059])
    schedule = plan(problem, 0.36 * 0.059)
    assert_array_equal(schedule.power_mw, [-0.007] * 3)
    assert_allclose(schedule.outside_band_mwh, [0, 0, 0.44 * 0.059 - 0.021])


def test_an_earlier_limit_comes_before_a_later_target(plan):
    band = {"soc_ceiling_mwh": [0.1, 1, 1], "soc_floor_mwh": [0, 1, 1]}
    schedule = plan(make_problem([10, 10, 10], make_battery(charge_mw=0.3), **band))
    assert_allclose(schedule.dispatch.soc_mwh, [0.1, 0.4, 0.7])


def test_a_start_above_the_ceiling_is_drawn_down_even_at_a_loss(plan):
    problem = make_problem([-90, -80], make_battery(discharge_mw=0.3), soc_ceiling_mwh=0.5)
    assert_allclose(plan(problem, 1.0).dispatch.soc_mwh, [0.7, 0.5])
