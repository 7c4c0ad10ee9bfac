"""Bids, offers and foresight beside a synthetic site whose load changes within the hour."""

from contextlib import ExitStack

import numpy as np
import pytest

from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.replay.backfill import gather_history, replay
from crosstide.solvers import interface
from tests.support.driven import make_config
from tests.support.plans import codes, write_series
from tests.support.site import BATTERY, TODAY
from tests.support.trader import DAYS, PRICES, TOMORROW, YESTERDAY, Trader, write_days


def site(folder, load_mw=(30, 5, 5, 5), **keys):
    """Its load names no unit."""
    load = write_series(folder / "load.csv", YESTERDAY, list(load_mw) * 24 * DAYS, minutes=15)
    return {"load": load, "import_fee_eur_per_mwh": 40, **keys}


def replayed(folder, site, price=None, **tables):
    price = price or write_days(folder / "be.csv", *[PRICES] * DAYS)
    markets = {"BE": {"price": price, "price_forecast": price}}
    config = make_config(BATTERY, markets=markets, links={}, site=site, **tables)
    inputs = gather_history(patient_gatherer(config, NoArchive()), TODAY, TOMORROW, "forecast")
    sheets = []
    return replay(config, inputs, prices="forecast", on_sheet=sheets.append).settlement, sheets


def spread_within_hours_mw(power_mw):
    return np.ptp(np.reshape(power_mw, (-1, 4)), axis=1)


def test_exact_forecasts_capture_all_that_foresight_does(tmp_path):
    traded, sheets = replayed(tmp_path, site(tmp_path))
    assert traded.figures["capture_rate"] == pytest.approx(1)
    assert "unit_assumed" in [each["code"] for each in sheets[0].warnings]


def test_foresight_follows_a_market_from_hours_to_quarter_hours(tmp_path):
    quarters = [price + shift for price in PRICES for shift in (9, -9, 9, -9)]
    price = [
        write_days(tmp_path / "hours.csv", PRICES, PRICES),
        write_series(tmp_path / "quarters.csv", TOMORROW, quarters * 2, minutes=15),
    ]
    traded, _ = replayed(tmp_path, site(tmp_path), price)
    spread_mw = spread_within_hours_mw(traded.perfect.power_mw)
    assert spread_mw[:24].max() < 1e-6 < 1 < spread_mw[24:].max()


def test_hourly_bids_keep_the_limit_in_every_quarter_hour(tmp_path):
    load_mw = [5] * 72 + [45, 5, 5, 5] + [5] * 20
    load = write_series(tmp_path / "load.csv", YESTERDAY, load_mw * DAYS, minutes=15)
    traded, _ = replayed(tmp_path, {"load": load, "import_limit_mw": 20})
    assert spread_within_hours_mw(traded.expected.power_mw).max() < 1e-6
    assert (np.array(load_mw * 2) - traded.expected.power_mw).max() == pytest.approx(20)
    assert traded.figures["deviation_mwh"] == pytest.approx(0, abs=1e-6)


def test_the_dynamic_programme_hands_such_days_to_the_milp_aloud(tmp_path, caplog):
    interface._warn_once.cache_clear()
    traded, _ = replayed(tmp_path, site(tmp_path), planning={"solver": "dp"})
    assert traded.figures["capture_rate"] == pytest.approx(1)
    assert 'solver "dp" is not exact for some, and the MILP plans those' in caplog.text


def test_the_daemon_offers_and_settles_in_hours_and_warns_on_its_sheets(tmp_path):
    with ExitStack() as stack:
        trader = Trader(tmp_path, stack, fcr=True, site=site(tmp_path))
        documents = trader.store.documents
        offer, sheet = documents.offer(TODAY).document, documents.sheet(TODAY).document
        for each in (offer, sheet):
            assert "unit_assumed" in [notice["code"] for notice in each.warnings]
            assert spread_within_hours_mw(each.steps.power_mw).max() < 1e-6
        assert "unit_assumed" in codes(trader.plan())
        trader.tick("00:00")
        trader.tick("00:05", TOMORROW)
        assert trader.settlement()["capture_rate"] == pytest.approx(1)
