import pytest

from tests.support.plans import run_json


@pytest.fixture
def backfill(shared, tmp_path, capsys):
    def backfill(case, *flags):
        config = shared / "cases" / f"{case}.toml"
        return run_json(capsys, "backfill", "--config", config, "--data-dir", tmp_path, *flags)

    return backfill


@pytest.mark.slow
def test_capture_rate(backfill):
    """benchmarks/revenue/forecasts.py has both markets, and more years."""
    summary = backfill("small_home_2024", "--prices", "forecast", "--from", "2024-01-29")
    assert summary["days"] == 338
    assert 0.89 <= summary["revenue_eur"] / summary["perfect_revenue_eur"] < 1


def test_look_ahead_pays_for_a_long_battery(backfill):
    quarter = ("long_2024", "--to", "2024-03-31")
    without_eur = backfill(*quarter)["revenue_eur"]
    assert backfill(*quarter, "--lookahead-hours", 24)["revenue_eur"] >= 1.01 * without_eur


@pytest.mark.slow
def test_look_ahead_costs_a_short_battery_next_to_nothing(backfill):
    half_year = ("small_both_2024", "--to", "2024-06-30")
    without_eur = backfill(*half_year)["revenue_eur"]
    assert backfill(*half_year, "--lookahead-hours", 24)["revenue_eur"] >= 0.997 * without_eur
