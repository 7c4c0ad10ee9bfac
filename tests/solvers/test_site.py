"""A site, tolls and self-discharge: against brute force, between the solvers, and in balance."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crosstide.documents.steps import StepTable
from crosstide.errors import PlanError
from crosstide.model.problem import Tolls
from crosstide.model.schedule import Schedule
from crosstide.solvers.dp import solver as dp
from crosstide.solvers.interface import solve
from crosstide.solvers.options import SolverOptions
from tests.support.cases import solver_difference
from tests.support.problems import (
    at_site,
    make_battery,
    make_problem,
    make_site,
    objective_eur,
    random_site_problem,
)

STEPS, CAPACITY_MWH, POWER_MW, WEAR = 4, 3, 2, 3


def tiny(seed, has_two_prices, has_link):
    """Whole MW in whole hours with no losses, so that some best plan is in whole numbers."""
    rng = np.random.default_rng(seed)
    sell = rng.integers(-40, 90, (2, STEPS))
    drawn = {"buy": sell + rng.choice([0, 25], (2, STEPS)) * has_two_prices, "sell": sell}
    drawn["room"] = np.full(STEPS, int(has_link))
    for name, most in {"sun": 4, "load": 2, "fee_in": 30, "fee_out": 10, "levy": 15}.items():
        drawn[name] = rng.integers(0, most + 1, STEPS)
    drawn["rents"] = rng.integers(0, 20, (2, STEPS))
    drawn["must_run"] = drawn["sun"] * (seed % 2)
    drawn["limit_in"] = drawn["load"] + rng.integers(0, 3, STEPS)
    drawn["limit_out"] = drawn["must_run"] + rng.integers(0, 3, STEPS)
    return drawn


def best_cash_eur(case, step, home_mw, abroad_mw):
    """Over every amount of generation; minus infinity if none keeps the limits."""
    at = {name: values[..., step] for name, values in case.items()}
    if abroad_mw > 0:
        abroad_eur = abroad_mw * (at["sell"][1] - at["rents"][0])
    else:
        abroad_eur = abroad_mw * (at["buy"][1] + at["rents"][1] + at["levy"])
    best_eur = -np.inf
    for sun_mw in range(at["must_run"], at["sun"] + 1):
        traded_mw = home_mw + sun_mw - at["load"]
        flow_mw = traded_mw + abroad_mw
        if -at["limit_in"] <= flow_mw <= at["limit_out"]:
            fee_eur = max(flow_mw * at["fee_out"], -flow_mw * at["fee_in"])
            home_eur = traded_mw * (at["sell"][0] if traded_mw > 0 else at["buy"][0])
            best_eur = max(best_eur, home_eur + abroad_eur - fee_eur)
    return best_eur


def brute_force_eur(case):
    best, room = {1: 0.0}, case["room"][0]
    for step in range(STEPS):
        after = {}
        for (soc, eur), home, abroad in product(best.items(), range(-2, 3), range(-room, room + 1)):
            power = home + abroad
            if home * abroad >= 0 and abs(power) <= POWER_MW and 0 <= soc - power <= CAPACITY_MWH:
                added = best_cash_eur(case, step, home, abroad) - best_cash_eur(case, step, 0, 0)
                total = eur + added - WEAR * max(power, 0)
                after[soc - power] = max(after.get(soc - power, -np.inf), total)
        best = after
    return max(best.values())


def as_problem(case):
    ratings = {"capacity_mwh": CAPACITY_MWH, "charge_mw": POWER_MW, "discharge_mw": POWER_MW}
    battery = make_battery(**ratings, wear_cost_eur_per_mwh=WEAR)
    kept = slice(1 + case["room"][0])
    buy, sell = case["buy"][kept], case["sell"][kept]
    problem = make_problem(sell, battery, room_mw=1, market_buy_eur_per_mwh=buy)
    tolls = (np.array([0 * row, row], float)[kept] for row in (*case["rents"], case["levy"]))
    site = make_site(
        STEPS,
        generation_mw=case["sun"],
        must_run_mw=case["must_run"],
        load_mw=case["load"],
        import_limit_mw=case["limit_in"],
        export_limit_mw=case["limit_out"],
        import_fee_eur_per_mwh=case["fee_in"],
        export_fee_eur_per_mwh=case["fee_out"],
    )
    return at_site(problem.with_steps(tolls=Tolls(*tolls)), site)


@pytest.mark.parametrize(
    ("solver", "has_two_prices", "has_link", "cases"),
    [
        ("dp", False, True, 100),
        ("dp", True, False, 100),
        ("milp", True, True, 20),
        ("milp", False, True, 10),
    ],
)
def test_tiny_sites_equal_brute_force(solver, has_two_prices, has_link, cases):
    for seed in range(cases):
        case = tiny(seed, has_two_prices, has_link)
        problem = as_problem(case)
        dispatch = solve(problem, 1.0, SolverOptions(solver))
        found_eur = objective_eur(problem, 1.0, dispatch)
        assert found_eur == pytest.approx(brute_force_eur(case), abs=1e-5), seed


def covered(seeds):
    for seed in seeds:
        problem, soc_mwh = random_site_problem(seed, most_steps=8)
        if not isinstance(dispatch := dp.solve(problem, soc_mwh), dp.Inexact):
            yield seed, Schedule.checked(problem, soc_mwh, dispatch)


def test_the_solvers_agree_at_seeded_sites():
    found = {
        s: solver_difference(each.problem, each.start_soc_mwh) for s, each in covered(range(30))
    }
    assert len(found) > 12
    assert max(found.values()) <= 1e-6, found


def test_limits_hold_and_energy_and_money_balance():
    count = 0
    for _, schedule in covered(range(300)):
        problem, site, steps = schedule.problem, schedule.problem.site, StepTable.of(schedule, True)
        used_mw, flow_mw, count = steps.site_generation_mw, steps.site_mw, count + 1
        assert_allclose(
            flow_mw, steps.power_mw + used_mw - site.load_mw - site.auxiliary_mw, 0, 1e-9
        )
        assert_allclose(used_mw + steps.site_curtailed_mw, site.generation_mw, 0, 1e-9)
        assert (used_mw >= site.must_run_mw).all()
        beyond_mw = np.maximum(flow_mw - site.export_limit_mw, -flow_mw - site.import_limit_mw)
        assert_allclose(beyond_mw.clip(min=0), steps.site_excess_mw, 0, 1e-4)
        assert not steps.site_excess_mw[~problem.is_forced].any()
        # The site's cash from its meter alone, against the published items.
        traded_mw = steps.market_mw[0] + used_mw - site.demand_mw
        price = np.where(traded_mw > 0, problem.sell_eur_per_mwh[0], problem.buy_eur_per_mwh[0])
        fee = np.where(flow_mw > 0, site.export_fee_eur_per_mwh, -site.import_fee_eur_per_mwh)
        cash_eur = (traded_mw * price - flow_mw * fee) * steps.hours
        cash_eur += (schedule.income_eur - schedule.cost_eur)[1:].sum(axis=0)
        assert_allclose(steps.site_cash_without_battery_eur + steps.revenue_eur, cash_eur, 0, 1e-6)
    assert count > 120


@pytest.mark.parametrize("solver", ["auto", "milp"])
def test_charge_is_saved_for_a_load_above_the_import_limit(solver):
    site = make_site(3, load_mw=[0, 0, 2.5], import_limit_mw=2)
    problem = at_site(make_problem([10, 900, 1]), site)
    dispatch = solve(problem, 0.0, SolverOptions(solver))
    assert_allclose(dispatch.market_mw, [[-1, 0.5, 0.5]], atol=1e-6)


def test_the_check_refuses_a_plan_that_breaks_the_connections_limit():
    free = make_problem([10, 90])
    dispatch = solve(free, 0.0, SolverOptions("dp"))
    with pytest.raises(PlanError):
        Schedule.checked(at_site(free, make_site(2, export_limit_mw=0.5)), 0.0, dispatch)
