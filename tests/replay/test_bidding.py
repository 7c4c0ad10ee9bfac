import csv

import numpy as np
import pytest

from crosstide.cli.main import main
from crosstide.replay.summary import summarise
from tests.support.market_history import between, file_config, replayed, synthetic_series
from tests.support.plans import DAY_PRICES, codes, hours_of, run_json, write_home, write_series


def test_the_command_settles_at_the_cleared_prices(tmp_path, capsys):
    config = write_home(tmp_path)
    write_series(tmp_path / "be.csv", "2026-03-10", [*DAY_PRICES * 2, *DAY_PRICES[::-1]])
    common = ("backfill", "--config", config, "--data-dir", tmp_path, "--from", "2026-03-12")
    summary = run_json(capsys, *common, "--prices", "forecast", "--csv", tmp_path / "out.csv")
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    power_mw = np.array([float(row["BE_mw"]) * hours_of(row) for row in rows])
    assert summary["prices"] == "forecast"
    assert summary["expected_revenue_eur"] == pytest.approx(power_mw @ DAY_PRICES)
    assert summary["revenue_eur"] == pytest.approx(power_mw @ DAY_PRICES[::-1])
    assert summary["revenue_eur"] == pytest.approx(sum(float(row["revenue_eur"]) for row in rows))
    assert summary["perfect_revenue_eur"] == run_json(capsys, *common)["revenue_eur"]
    assert summary["capture_rate"] == pytest.approx(
        summary["revenue_eur"] / summary["perfect_revenue_eur"]
    )
    error = abs(np.subtract(DAY_PRICES, DAY_PRICES[::-1])).mean()
    assert summary["forecast_mae_eur_per_mwh"] == {"BE": pytest.approx(error)}
    assert codes(summary) == ["forecast_fallback"]


def test_a_day_with_no_history_is_not_bid_for(tmp_path, capsys):
    arguments = ["--config", str(write_home(tmp_path, days=1)), "--data-dir", str(tmp_path)]
    summary = run_json(capsys, "backfill", *arguments, "--prices", "forecast")
    assert (summary["revenue_eur"], summary["end_soc_mwh"]) == (0, 5)
    assert codes(summary) == ["no_forecast"]
    assert main(["backfill", *arguments, "--prices", "forecast"]) == 0
    assert "Capture rate" in capsys.readouterr().out


def test_a_look_ahead_out_of_range_is_refused(tmp_path, capsys):
    arguments = ["--config", str(write_home(tmp_path)), "--data-dir", str(tmp_path)]
    assert main(["backfill", *arguments, "--lookahead-hours", "49"]) == 2
    assert "lookahead_hours" in capsys.readouterr().err


@pytest.mark.parametrize("lookahead_hours", [0, 30])
def test_a_perfect_forecast_of_ones_own_captures_everything(tmp_path, lookahead_hours):
    config = file_config(
        tmp_path,
        synthetic_series(5),
        be={"price_forecast": "be"},
        gb={"price_forecast": "gb", "per_eur": 0.85},
        nemo={"flow": 0},
        planning={"lookahead_hours": lookahead_hours},
    )
    summary = summarise(replayed(config, 0, 2))
    assert summary["capture_rate"] == pytest.approx(1)
    assert summary["forecast_mae_eur_per_mwh"] == {"BE": 0, "GB": 0}
    assert codes(summary) == []


@pytest.mark.parametrize("minutes", [(60, 15), (15, 60)])
def test_bids_keep_the_last_known_step_and_settle_on_the_finer(tmp_path, minutes):
    series = synthetic_series(24)
    (old_s, old), (new_s, new) = (synthetic_series(24, each)["be"] for each in minutes)
    before, after = between(old_s, 0, 21), between(new_s, 21, 24)
    series["be"] = np.append(old_s[before], new_s[after]), np.append(old[before], new[after])
    result = replayed(file_config(tmp_path, series), 21, 22)
    counts = [24 * 60 // each for each in minutes]
    assert np.diff(result.settlement.expected.problem.offsets).tolist() == counts
    assert np.diff(result.schedule.problem.offsets).tolist() == [96, counts[1]]
    assert result.settlement.figures["deviation_mwh"] == 0


def test_the_short_day_and_the_one_after_are_bid_for(tmp_path):
    result = replayed(file_config(tmp_path, synthetic_series(57)), 54, 56)
    assert np.diff(result.schedule.problem.offsets).tolist() == [24, 23, 24]
    assert result.settlement.expected.problem.is_open.all()


def test_curtailment_is_what_the_realised_flow_left_no_room_for(tmp_path):
    config = file_config(tmp_path, synthetic_series(23), nemo={"flow": 0, "realised_flow": 998})
    result = replayed(config, 20, 22)
    over_mwh = np.maximum(result.schedule.dispatch.market_mw[1] - 2, 0)
    home, abroad = result.schedule.problem.sell_eur_per_mwh
    summary = summarise(result)
    assert summary["curtailed_mwh"] == pytest.approx(over_mwh.sum())
    assert summary["curtailed_margin_eur"] == pytest.approx(over_mwh @ (abroad - home))
    captured_eur = summary["revenue_eur"] - summary["curtailed_margin_eur"]
    assert summary["capture_rate"] == pytest.approx(captured_eur / summary["perfect_revenue_eur"])
    assert result.settlement.perfect.dispatch.market_mw[1].max() == pytest.approx(2)
    assert codes(summary) == ["curtailed"]


def test_days_without_home_prices_are_skipped_and_others_stand(tmp_path):
    series = synthetic_series(24)
    at_s = series["be"][0]
    series["be"][1][between(at_s, 21, 22)] = np.nan
    series["gb"][1][between(at_s, 22, 23)] = np.nan
    summary = summarise(replayed(file_config(tmp_path, series, nemo={"flow": 0}), 20, 23))
    assert (summary["days"], summary["skipped_days"]) == (3, ["2026-02-23"])
    assert "unpriced" in codes(summary)


def test_buying_and_selling_prices_keep_their_spread(tmp_path):
    series = synthetic_series(21)
    series["ask"] = series["be"][0], series["be"][1] + 12
    config = file_config(tmp_path, series, be={"buy_price": "ask", "sell_price": "be"})
    steps = replayed(config, 20, 20).settlement.expected.problem.steps
    assert steps.market_buy_eur_per_mwh[0] - steps.market_sell_eur_per_mwh[0] == pytest.approx(12)


def test_look_ahead_buys_in_a_cheap_evening_for_a_dear_morning(tmp_path, capsys):
    config = write_home(tmp_path)
    write_series(tmp_path / "be.csv", "2026-03-10", ([100] * 12 + [20] * 12) * 3)
    common = ("--config", config, "--data-dir", tmp_path)
    for command in (("plan", "--day", "2026-03-12"), ("backfill", "--from", "2026-03-12")):
        assert run_json(capsys, *command, *common)["end_soc_mwh"] == 1
        result = run_json(capsys, *command, *common, "--lookahead-hours", 1)
        assert result["end_soc_mwh"] == pytest.approx(1 + 5 / 0.95)
        result = run_json(capsys, *command, *common, "--lookahead-hours", 24)
        assert result["end_soc_mwh"] == 10


def test_an_own_forecast_with_no_earlier_exchange_rate_is_said_to_be_left_out(tmp_path):
    own = {"be": {"price_forecast": "be"}, "gb": {"price_forecast": "gb"}, "nemo": {"flow": 0}}
    config = file_config(tmp_path, synthetic_series(3), **own)
    (warning,) = summarise(replayed(config, 0, 2))["warnings"]
    assert warning["code"] == "no_forecast"
    assert "markets.GB" in warning["message"]
    assert "exchange rate" in warning["message"]
    assert codes(summarise(replayed(config, 1, 2))) == []
