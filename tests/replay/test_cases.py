"""Real market data against results from a plain MILP."""

import csv

import pytest

from tests.support.plans import run_json

CASES = [
    *("paper_c1", "paper_c2", "paper_c3", "paper_c2_blocked", "paper_c3_blocked"),
    *("small_home_2024", "small_both_2024", "long_2024", "grid_2024", "three_markets_2024"),
    *("grid_2025", "products_2025", "island_2020"),
]


def backfill(capsys, shared, folder, case, *flags):
    config = shared / "cases" / f"{case}.toml"
    return run_json(capsys, "backfill", "--config", config, "--data-dir", folder, *flags)


@pytest.mark.parametrize("case", CASES)
def test_each_case_earns_what_is_expected(capsys, shared, tmp_path, case):
    """The MILP's years are in benchmarks/speed/solver_speed.py and agreement.py."""
    with (shared / "cases" / "expected.csv").open() as stream:
        expected = {row["case"]: row for row in csv.DictReader(stream)}
    assert set(expected) == set(CASES)
    row, summary = expected[case], backfill(capsys, shared, tmp_path, case)
    assert (summary["days"], summary["skipped_days"]) == (int(row["days"]), [])
    net_eur = float(row["revenue_eur"]) - float(row["wear_cost_eur"])
    assert summary["revenue_eur"] - summary["wear_cost_eur"] == pytest.approx(net_eur, rel=2e-4)


@pytest.mark.parametrize(
    "case", ["priced_link_2024", "solar_site_2024", "today_2026", "today_capped_2026"]
)
def test_each_trading_case_earns_what_is_expected_without_the_milp(capsys, shared, tmp_path, case):
    with (shared / "cases" / "trading" / "expected.csv").open() as stream:
        (row,) = (row for row in csv.DictReader(stream) if row["case"] == case)
    summary = backfill(capsys, shared, tmp_path, f"trading/{case}")
    assert summary["days_by_solver"] == {"dp": int(row["days"])}
    net_eur = float(row["revenue_eur"]) - float(row["wear_cost_eur"])
    assert summary["revenue_eur"] - summary["wear_cost_eur"] == pytest.approx(net_eur, rel=1e-6)


@pytest.mark.slow
def test_a_year_with_a_reserve_earns_what_is_expected(capsys, shared, tmp_path):
    """The year that also has a site and a priced link is in benchmarks/revenue/reserves.py."""
    case = "fcr_2025"
    with (shared / "cases" / "trading" / "expected.csv").open() as stream:
        (row,) = (row for row in csv.DictReader(stream) if row["case"] == case)
    summary = backfill(capsys, shared, tmp_path, f"trading/{case}")
    for key in ("days", "revenue_eur", "wear_cost_eur"):
        assert summary[key] == pytest.approx(float(row[key]), rel=1e-6)
    assert "shallow_market" in {warning["code"] for warning in summary["warnings"]}


@pytest.mark.parametrize(
    ("case", "years"), [("paper_c2_blocked", 11.26), ("paper_c3_blocked", 13.64)]
)
def test_the_blocked_cases_pay_back_as_in_the_paper(capsys, shared, tmp_path, case, years):
    summary = backfill(capsys, shared, tmp_path, case)
    assert round(summary["unscaled_payback_years"], 2) == years
    assert summary["payback_years"] == pytest.approx(summary["unscaled_payback_years"] * 357 / 365)
