import json
from datetime import date, timedelta

import pandas as pd
import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from crosstide.cli.main import main
from crosstide.clock import system_clock
from crosstide.config.loader import load_config
from crosstide.service.core import open_service
from tests.support.driven import DrivenClock, brussels_s
from tests.support.monitoring import Scrape

BATTERY = """
timezone = "Europe/Brussels"
planning = { solver = "milp" }
[battery]
capacity_mwh = 10
min_soc_mwh = 1
charge_mw = 5
discharge_mw = 5
charge_efficiency = 0.9
wear_cost_eur_per_mwh = 3
cycle_life = 6000
"""
TWO_MARKETS = r"""
[markets.BE]
price = { source = "synthetic" }
currency = "GBP"
per_eur = 0.85
[markets.'G"B\']
price = { source = "synthetic", zone = "GB" }
currency = "GBP"
per_eur = 0.85
route = ["nemo"]
[links.nemo]
capacity_mw = 8
flow = { source = "synthetic", scale = 0.01 }
[[blocking]]
floor_mwh = 2
discharge_mw = 1
hours = ["17:00-20:00"]
"""


@pytest.fixture
def backfill(tmp_path, capsys):
    """Gives the summary and the exported samples, read by a strict parser."""

    def run(markets, *flags):
        config, target = tmp_path / "site.toml", tmp_path / "site.om"
        config.write_text(BATTERY + markets)
        paths = ["--config", config, "--data-dir", tmp_path, "--openmetrics", target]
        assert not main(["backfill", "--json", *map(str, (*paths, *flags))])
        families = text_string_to_metric_families(target.read_text())
        samples = [sample for family in families for sample in family.samples]
        return json.loads(capsys.readouterr().out), samples

    return run


def track(samples, name, **labels):
    return {
        int(float(each.timestamp)): each.value
        for each in samples
        if each.name == f"crosstide_{name}" and labels.items() <= each.labels.items()
    }


def test_history_is_what_the_daemon_would_have_shown(backfill, tmp_path):
    summary, samples = backfill(TWO_MARKETS, "--from", "2025-10-25", "--to", "2025-10-26")
    assert {(each.labels["job"], each.labels["instance"]) for each in samples} == {
        ("crosstide-backfill", "backfill site")
    }
    assert len(track(samples, "setpoint_mw")) == 24 + 25
    assert any(0 < share < 1 for share in track(samples, "link_congestion_ratio").values())
    midnights_s = [brussels_s(f"2025-10-{day} 00:00") for day in (25, 26, 27)]
    assert track(samples, "wear_cost_eur")[midnights_s[-1]] == pytest.approx(
        summary["wear_cost_eur"]
    )
    clock, scrapes = DrivenClock("2025-10-25 00:00"), {}
    with open_service(load_config(tmp_path / "site.toml"), tmp_path, clock) as service:
        service.tick()
        for clock.now_s in track(samples, "setpoint_mw"):
            scrapes[clock.now_s] = Scrape(service)
    for name, labels, value, at, *_ in samples:
        at_s, own = (
            int(float(at)),
            {k: v for k, v in labels.items() if k not in ("job", "instance")},
        )
        if at_s in scrapes and (name != "crosstide_cycles" or at_s in midnights_s):
            live = scrapes[at_s](name.removeprefix("crosstide_"), **own)
            assert value == pytest.approx(live, abs=1e-4), (name, own, at_s)


def test_a_skipped_day_is_a_gap_and_totals_carry_over_it(backfill, tmp_path):
    times = pd.date_range("2025-01-01", periods=72, freq="h", tz="Europe/Brussels", name="time")
    prices = pd.Series(times.hour % 12 * 10.0, times, name="price")
    prices[times.day != 2].to_csv(tmp_path / "prices.csv")
    summary, samples = backfill('[markets.BE]\nprice = { file = "prices.csv" }')
    gap_s = brussels_s("2025-01-02 00:00"), brussels_s("2025-01-03 00:00")
    revenue_eur = track(samples, "revenue_eur")
    assert not [at_s for at_s in track(samples, "setpoint_mw") if at_s in range(*gap_s)]
    assert revenue_eur[gap_s[0]] == revenue_eur[gap_s[1]] > 0
    assert revenue_eur[max(revenue_eur)] == pytest.approx(summary["revenue_eur"])
    assert set(track(samples, "synthetic").values()) == {0}


def test_a_forecast_backfill_adds_its_settlements(backfill):
    period = "--from", "2025-03-01", "--to", "2025-03-03"
    summary, samples = backfill(TWO_MARKETS, *period, "--prices", "forecast")
    midnights_s = [brussels_s(f"2025-03-0{day} 00:00") for day in (2, 3, 4)]
    rate = track(samples, "capture_rate", window="all")
    assert min(rate) == midnights_s[0]
    assert rate[midnights_s[-1]] == pytest.approx(summary["capture_rate"])
    error = track(samples, "forecast_error_eur_per_mwh", window="30d", market="BE")
    assert error[midnights_s[-1]] == pytest.approx(summary["forecast_mae_eur_per_mwh"]["BE"])
    daily_eur = track(samples, "settlement_revenue_eur", window="1d", basis="perfect")
    assert sum(map(daily_eur.get, midnights_s)) == pytest.approx(summary["perfect_revenue_eur"])


def test_nothing_lands_in_the_hours_that_prometheus_holds_in_memory(backfill):
    today = date.fromtimestamp(system_clock())  # noqa: DTZ012 (any day near now will do)
    days = "--from", today - timedelta(2), "--to", today + timedelta(1)
    _, samples = backfill(TWO_MARKETS, *days)
    age_h = (system_clock() - max(float(each.timestamp) for each in samples)) / 3600
    assert 3 <= age_h < 4.1
