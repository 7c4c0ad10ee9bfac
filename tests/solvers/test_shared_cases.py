"""The two solvers on real prices. `benchmarks/speed/agreement.py` does the same for every day."""

import csv

import pytest

from crosstide.solvers.interface import roll
from crosstide.solvers.options import SolverOptions
from tests.support.cases import case_problem, solver_differences
from tests.support.problems import objective_eur

CASES = [
    "grid_2024",
    "grid_2025",
    "island_2020",
    "long_2024",
    "paper_c1",
    "paper_c2",
    "paper_c2_blocked",
    "paper_c3",
    "paper_c3_blocked",
    "small_both_2024",
    "small_home_2024",
    "three_markets_2024",
    "products_2025",
    "trading/today_2026",
    "trading/today_capped_2026",
]


@pytest.fixture(scope="module", params=CASES)
def case(request, shared):
    path = shared / "cases" / f"{request.param}.toml"
    with path.with_name("expected.csv").open() as stream:
        expected = next(row for row in csv.DictReader(stream) if row["case"] == path.stem)
    expected_eur = float(expected["revenue_eur"]) - float(expected["wear_cost_eur"])
    return case_problem(path), expected_eur


def test_the_dynamic_programme_earns_what_is_expected(case):
    problem, expected_eur = case
    start_mwh = problem.battery.first_soc_mwh
    dispatch = roll(problem, start_mwh, SolverOptions("dp"))
    assert objective_eur(problem, start_mwh, dispatch) == pytest.approx(expected_eur, abs=0.02)


def test_the_solvers_agree_on_a_day_of_each_season(case):
    problem, _ = case
    differences = solver_differences(problem, every=90)
    assert len(differences) >= 4
    assert max(differences) <= 1e-6
