"""What must hold of every plan, on seeded random problems."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from crosstide.model.problem import MarketTerms
from crosstide.model.schedule import Schedule
from crosstide.solvers.interface import roll, solve
from crosstide.solvers.options import SolverOptions
from tests.support.brute_force import best_objective_eur
from tests.support.problems import (
    make_battery,
    make_problem,
    objective_eur,
    random_problem,
    scale_eur,
)

MILP, DP = SolverOptions("milp"), SolverOptions("dp")
GRAIN_MWH = 0.5


def plans(solver):
    for seed in range(80 if solver == "milp" else 1000):
        problem, start_mwh = random_problem(seed, coupled=solver == "milp", most_steps=12)
        yield problem, start_mwh, solve(problem, start_mwh, SolverOptions(solver))


@pytest.fixture(scope="module", params=["milp", "dp"])
def solved(request):
    return list(plans(request.param))


@pytest.mark.slow
def test_the_charge_balances(solved):
    for problem, start_mwh, dispatch in solved:
        battery, power_mw = problem.battery, dispatch.market_mw.sum(axis=0)
        to_cells = np.where(power_mw < 0, battery.meter_to_cells, 1 / battery.cells_to_meter)
        expected_mwh = start_mwh - np.cumsum(power_mw * to_cells * problem.hours)
        assert_allclose(dispatch.soc_mwh, expected_mwh, rtol=0, atol=1e-7 * battery.capacity_mwh)


def test_limits_hold(solved):
    for problem, start_mwh, dispatch in solved:
        Schedule.checked(problem, start_mwh, dispatch)
        assert (dispatch.market_mw <= problem.sell_limit_mw).all()
        assert (dispatch.market_mw >= -problem.buy_limit_mw).all()
        assert dispatch.soc_mwh.max() <= problem.battery.capacity_mwh
        assert dispatch.soc_mwh.min() >= min(problem.battery.min_soc_mwh, start_mwh)


def test_no_step_both_charges_and_discharges(solved):
    for _, _, dispatch in solved:
        assert not (dispatch.market_mw.min(axis=0) * dispatch.market_mw.max(axis=0) < 0).any()


def test_there_is_no_dust_and_no_negative_zero(solved):
    for problem, _, dispatch in solved:
        traded_mw = abs(dispatch.market_mw[dispatch.market_mw != 0])
        assert (traded_mw > 1e-7 * problem.battery.charge_mw).all()
        for values in (dispatch.market_mw, dispatch.soc_mwh, dispatch.revenue_eur):
            assert not np.signbit(values[values == 0]).any()


def test_optimality_is_proved(solved):
    assert max(dispatch.gap[0] for _, _, dispatch in solved) <= 1e-6


@pytest.mark.parametrize("first_seed", range(0, 200, 50))
def test_the_solvers_agree_on_objective_throughput_and_market(first_seed):
    for seed in range(first_seed, first_seed + 50):
        problem, start_mwh = random_problem(seed, most_steps=16)
        figures = [_figures(problem, start_mwh, options) for options in (DP, MILP)]
        assert_allclose(*figures, rtol=0, atol=1e-6, err_msg=f"seed {seed}")


def _figures(problem, start_mwh, options):
    dispatch, capacity_mwh = solve(problem, start_mwh, options), problem.battery.capacity_mwh
    return (
        objective_eur(problem, start_mwh, dispatch) / scale_eur(problem),
        abs(np.diff(dispatch.soc_mwh, prepend=start_mwh)).sum() / capacity_mwh,
        (abs(dispatch.market_mw[1:]) * problem.hours).sum() / capacity_mwh,
    )


@pytest.mark.parametrize("options", [MILP, DP], ids=lambda options: options.name)
def test_a_limited_link_earns_between_none_and_an_unlimited_one(options):
    """The paper's C1 <= C3 <= C2, for one day from one start."""
    battery = make_battery(min_soc_mwh=0.1, charge_mw=0.5, inverter_efficiency=0.9)
    markets = [MarketTerms("home"), MarketTerms("abroad", (0,), 0.975, 5.0)]
    gains = []
    for rng in map(np.random.default_rng, range(15)):
        prices, start_mwh = rng.normal(30, 40, (2, 24)), rng.uniform(0.1, 1)
        problems = (
            make_problem(prices[0], battery),
            make_problem(prices, battery, markets=markets, room_mw=rng.choice([0, 0.2, 9], 24)),
            make_problem(prices, battery, markets=markets),
        )
        earned = [objective_eur(p, start_mwh, roll(p, start_mwh, options)) for p in problems]
        gains.append(np.diff(earned))
    assert np.min(gains) >= -1e-4
    assert np.max(gains, axis=0).min() > 1


@st.composite
def tiny_problems(draw):
    """Every limit is a whole number of grains in the cells, so that trying them all is exact."""

    def table(values, *shape):
        size = int(np.prod(shape))
        drawn = draw(st.lists(st.sampled_from(values), min_size=size, max_size=size))
        return np.reshape(drawn, shape)

    battery = make_battery(
        capacity_mwh=1.5,
        charge_mw=draw(st.sampled_from([0.5, 1.0])),
        power_limits_at="cells",
        charge_efficiency=draw(st.sampled_from([1.0, 0.8])),
        discharge_efficiency=draw(st.sampled_from([1.0, 0.9])),
        wear_cost_eur_per_mwh=draw(st.sampled_from([0.0, 7.0])),
        max_cycles_per_day=draw(st.sampled_from([None, None, 1 / 3, 2 / 3])),
    )
    far = MarketTerms("far", draw(st.sampled_from([(1,), (0, 1)])))
    markets = [MarketTerms("home"), MarketTerms("near", (0,), 0.95, 3.0), far]
    markets, steps = markets[: draw(st.integers(1, 3))], draw(st.integers(1, 4))
    rooms_mw = table([1, 0.5, 0], 2, len(markets) - 1, steps)
    problem = make_problem(
        table([20, 90, -40, -35, 0, 55], len(markets), steps),
        battery,
        markets=markets,
        import_room_mw=rooms_mw[0] * battery.charge_limit_scale,
        export_room_mw=rooms_mw[1] * battery.discharge_limit_scale,
        soc_floor_mwh=table([0, 0.5], steps),
        soc_ceiling_mwh=table([1.5, 1], steps),
    )
    return problem, draw(st.sampled_from([0.5, 1.0]))


@pytest.mark.slow
@settings(max_examples=120)
@given(tiny_problems())
def test_tiny_cases_equal_brute_force(case):
    problem, start_mwh = case
    best_eur = best_objective_eur(problem, start_mwh, GRAIN_MWH)
    for options in (MILP, SolverOptions("auto")):
        found_eur = objective_eur(problem, start_mwh, solve(problem, start_mwh, options))
        assert found_eur == pytest.approx(best_eur, abs=1e-6)


def test_tiny_cases_with_products_are_no_worse_than_brute_force():
    markets = [MarketTerms("home"), MarketTerms("abroad", (0,), product_minutes=60)]
    for rng in map(np.random.default_rng, range(10)):
        problem = make_problem(rng.normal(20, 50, (2, 4)), markets=markets, minutes=30)
        found_eur = objective_eur(problem, 0.5, solve(problem, 0.5, MILP))
        assert found_eur >= best_objective_eur(problem, 0.5, 0.25) - 1e-6


@pytest.mark.parametrize("options", [MILP, DP], ids=lambda options: options.name)
@pytest.mark.parametrize("size", [1e-4, 0.01, 2000.0, 1e6])
def test_revenue_is_in_proportion_to_the_size_of_the_battery(options, size):
    prices = np.random.default_rng(1).normal(30, 40, (2, 24))
    earned = []
    for mwh in (1.0, size):
        battery = make_battery(
            capacity_mwh=mwh, charge_mw=mwh / 3, discharge_mw=mwh / 2, inverter_efficiency=0.9
        )
        problem = make_problem(prices, battery, room_mw=mwh / 7)
        earned.append(objective_eur(problem, 0.0, solve(problem, 0.0, options)) / mwh)
    assert earned[1] == pytest.approx(earned[0], rel=1e-8)


def test_a_cap_or_a_product_never_adds_to_the_objective():
    for seed in range(40):
        problem, _ = random_problem(seed, coupled=True, most_steps=12)
        battery = problem.battery
        problem = problem.with_steps(
            soc_floor_mwh=np.full(problem.hours.size, battery.min_soc_mwh),
            soc_ceiling_mwh=np.full(problem.hours.size, battery.capacity_mwh),
        )
        markets = tuple(replace(market, product_minutes=None) for market in problem.markets)
        freed = replace(problem, markets=markets, max_drawn_mwh=np.array([np.inf]))
        start_mwh = battery.capacity_mwh
        bound, free = (
            objective_eur(each, start_mwh, solve(each, start_mwh, SolverOptions()))
            for each in (problem, freed)
        )
        assert -1e-9 <= bound <= free + 1e-6 * scale_eur(problem)
