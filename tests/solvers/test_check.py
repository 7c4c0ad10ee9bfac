"""Every rule of the independent check can fail, and names its step."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from crosstide.errors import PlanError
from crosstide.model import check
from crosstide.model.check import check_dispatch
from crosstide.model.problem import Dispatch, MarketTerms
from tests.support.problems import make_battery, make_problem

PRICES = [[10, 20, 30], [40, 50, 60]]
ONE_LINK = [MarketTerms("home"), MarketTerms("near", (0,)), MarketTerms("far", (0, 1))]
IDLE = [0, 0, 0]


def honest(problem, start_mwh, *market_mw):
    """A true account of these powers, whether or not they are allowed."""
    power_mw = np.array(market_mw, dtype=float)
    battery, hours = problem.battery, problem.hours
    to_cells = np.where(power_mw < 0, battery.meter_to_cells, 1 / battery.cells_to_meter)
    price = np.where(power_mw < 0, problem.buy_eur_per_mwh, problem.sell_eur_per_mwh)
    soc_mwh = start_mwh - np.cumsum((power_mw * to_cells).sum(axis=0) * hours)
    revenue_eur = (price * power_mw).sum(axis=0) * hours
    return Dispatch(power_mw, soc_mwh, revenue_eur, ("milp",), np.zeros(1), np.zeros(1))


def two_markets(battery=None, **changes):
    return make_problem(PRICES, make_battery(**battery or {}), **changes)


def fails(problem, start_mwh, dispatch, message):
    with pytest.raises(PlanError, match=message):
        check_dispatch(problem, start_mwh, dispatch)


# Each breaks its rule in the second step, from a start of 0.5 MWh.
FAULTS = {
    "both charges and discharges": (two_markets(), [[0, 0.1, 0], [0, -0.1, 0]]),
    "charges too fast": (two_markets({"charge_mw": 0.3}), [[0, -0.2, 0], [0, -0.11, 0]]),
    "discharges too fast": (two_markets({"discharge_mw": 0.3}), [[0, 0.2, 0], [0, 0.11, 0]]),
    "link L0 lacks the room": (two_markets(export_room_mw=0.1), [IDLE, [-0.2, 0.11, 0]]),
    "link L0 lacks": (two_markets(import_room_mw=0.1), [IDLE, [0.2, -0.11, 0]]),
    "link L0": (
        make_problem([*PRICES, IDLE], markets=ONE_LINK, room_mw=0.3),
        [IDLE, [0, 0.2, 0], [0, 0.2, 0]],
    ),
    "trades in M1 with no price": (make_problem([IDLE, [1, np.nan, 1]]), [IDLE, [0, 1e-12, 0]]),
    "overfills": (two_markets(), [[-0.5, -0.001, 0], IDLE]),
    "draws below the minimum": (two_markets({"min_soc_mwh": 0.2}), [[0.3, 0.001, 0], IDLE]),
    "draws below": (
        two_markets({"min_soc_mwh": 0.6}, charge_limit_mw=0),
        [[0, 0.001, 0], IDLE],
    ),
    "exceeds the daily cycle cap": (
        two_markets({"max_cycles_per_day": 0.3, "discharge_efficiency": 0.9}),
        [[0.2, 0.1, 0], IDLE],
    ),
    "needlessly under the floor": (two_markets(soc_floor_mwh=[0, 0.9, 0]), [[0, -0.3, 0], IDLE]),
    "needlessly over the ceiling": (two_markets(soc_ceiling_mwh=[1, 0, 1]), [[0, 0.3, 0], IDLE]),
    "under the floor": (
        two_markets({"charge_mw": 0.2}, soc_floor_mwh=[0, 0.9, 0]),
        [[0, -0.2, 0], IDLE],
    ),
    "over the ceiling": (
        two_markets({"discharge_mw": 0.2}, soc_ceiling_mwh=[1, 0, 1]),
        [[0, 0.2, 0], IDLE],
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_broken_limit_is_named_with_its_step(message):
    problem, market_mw = FAULTS[message]
    fails(problem, 0.5, honest(problem, 0.5, *market_mw), f"{message}.* from 2030-01-01T01:00:00Z")


def test_a_position_may_change_only_between_products():
    problem = make_problem([1] * 4, markets=[MarketTerms("GB", product_minutes=60)], minutes=30)
    check_dispatch(problem, 0.5, honest(problem, 0.5, [0.1, 0.1, 0.2, 0.2]))
    changed = honest(problem, 0.5, [0.1, 0.1, 0.2, 0.3])
    fails(problem, 0.5, changed, "GB position changes within a product.*T01:30")


@pytest.mark.parametrize(
    ("field", "error", "message"),
    [
        ("soc_mwh", 1e-5, "charge does not balance"),
        ("revenue_eur", 1e-3, "revenue is misstated"),
        ("soc_mwh", np.nan, "not a number"),
        ("revenue_eur", np.inf, "not a number"),
        ("market_mw", np.nan, "not a number"),
    ],
)
def test_a_false_account_of_a_good_plan_fails(field, error, message):
    markets = [MarketTerms("home"), MarketTerms("abroad", (0,), 0.9, 5.0)]
    problem = two_markets({"charge_efficiency": 0.9, "inverter_efficiency": 0.8}, markets=markets)
    good = honest(problem, 0.5, [-0.2, 0.1, 0], [-0.1, 0.2, 0.1])
    check_dispatch(problem, 0.5, good)
    false = replace(good, **{field: getattr(good, field) + np.array([0, error, 0])})
    fails(problem, 0.5, false, f"{message}.*T01:00")


def test_a_plan_from_another_start_fails():
    problem = two_markets({"min_soc_mwh": 0.15})
    fails(problem, 0.14, honest(problem, 0.15, IDLE, IDLE), "does not balance.*T00:00")


def test_errors_too_small_to_see_in_one_step_cannot_add_up():
    problem = make_problem(np.ones(24))
    idle = honest(problem, 0.5, np.zeros(24))
    creeping = replace(idle, soc_mwh=0.5 + 4e-7 * np.arange(24))
    fails(problem, 0.5, creeping, "does not balance.*T03:00")


def test_a_plan_with_a_step_missing_fails():
    short = honest(make_problem([1, 1]), 0.5, [0, 0])
    fails(make_problem([1, 1, 1]), 0.5, short, "does not cover every market and step")


def test_the_cycle_cap_starts_afresh_each_day():
    problem = make_problem([1, 1], make_battery(max_cycles_per_day=0.4), days=2)
    check_dispatch(problem, 1.0, honest(problem, 1.0, [0.4, 0.4]))


@pytest.mark.parametrize(
    ("changes", "power_mw"),
    [
        ({}, [-0.1, -0.1]),
        ({"soc_ceiling_mwh": [0.5, 1]}, [0, -0.1]),
        ({"days": 2}, [0, -0.1]),
    ],
    ids=["full power throughout", "held back by the ceiling", "idle only the day before"],
)
def test_a_shortfall_that_could_not_be_helped_passes(changes, power_mw):
    problem = make_problem([1, 1], make_battery(charge_mw=0.1), soc_floor_mwh=[0, 1], **changes)
    check_dispatch(problem, 0.5, honest(problem, 0.5, power_mw))


def test_the_check_shares_nothing_with_the_solvers():
    nodes = list(ast.walk(ast.parse(Path(check.__file__).read_text())))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    derived = {"buy_eur_per_mwh", "sell_eur_per_mwh", "buy_limit_mw", "sell_limit_mw", "is_open"}
    derived |= {"link_users", "holds_previous", "meter_to_cells", "cells_to_meter"}
    assert not any("solvers" in module for module in modules)
    assert not used & derived
