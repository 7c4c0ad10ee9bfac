"""The estimate of a rent. Prices are synthetic, but for the test that takes `shared`."""

from datetime import date, timedelta

import numpy as np
import pytest

from crosstide.config.loader import load_config, with_settings
from crosstide.errors import InputError
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.inputs.report import describe_inputs, input_notices, inspect_sources
from crosstide.inputs.spread import spread_rents
from crosstide.model.calendar import DAY_S, HOUR_S, days_between
from crosstide.model.series import Series
from crosstide.service.fetch import Intake
from crosstide.store.live import LiveStore
from tests.support.driven import DrivenClock, make_config
from tests.support.plans import write_series
from tests.support.standin_jao import JAO_TOKEN, JaoStandIn
from tests.support.standin_setup import span

OUT, BACK = "markets.GB.rent_eur_per_mwh", "markets.GB.import_rent_eur_per_mwh"
SPREAD = {"source": "spread"}
FIRST = date(2026, 1, 1)


def nth(number):
    return FIRST + timedelta(number - 1)


def on_files(folder, spreads, stand_in=()):
    """Each day's outward spread after losses at noon is as given. At other hours it is -10."""
    far = [
        v if v is None else (100 + v) / 2 for s in spreads for v in [-10] * 12 + [s] + [-10] * 11
    ]
    changes = {
        "markets.BE.price": write_series(folder / "be.csv", FIRST, [80] * len(far)),
        "markets.GB.price": [write_series(folder / "gb.csv", FIRST, far), *stand_in],
        "markets.GB.per_eur": 0.5,
        "links.nemo": {"capacity_mw": 1000, "efficiency": 0.8, "flow": 0},
        OUT: SPREAD,
    }
    return patient_gatherer(with_settings(make_config(), changes), NoArchive())


def at_noon(gatherer, first, last, key=OUT):
    return gatherer.gather(nth(first), nth(last)).series(key).values[48::96]


def test_it_is_the_mean_positive_spread_of_up_to_14_earlier_days(tmp_path):
    spreads = [30, -50, *range(1, 19)]
    gatherer = on_files(tmp_path, spreads)
    positive = np.maximum(spreads, 0)
    expected = [np.nan] + [positive[max(day - 14, 0) : day].mean() for day in range(1, 20)]
    np.testing.assert_allclose(at_noon(gatherer, 1, 20), expected)
    assert at_noon(gatherer, 18, 18) == at_noon(gatherer, 1, 20)[17]
    # Buying at 50 with a rent of 14 costs (50 + 14) / 0.8, which is the home price.
    assert at_noon(gatherer, 3, 3, BACK) == pytest.approx((0 + 14) / 2)
    assert np.count_nonzero(gatherer.gather(nth(5), nth(5)).series(OUT).values) == 4


def test_older_days_make_up_for_prices_that_were_made_up(tmp_path):
    gatherer = on_files(tmp_path, [28] + [0] * 12 + [None] * 3 + [0, 99], stand_in=[500])
    assert at_noon(gatherer, 18, 18) == pytest.approx(2)


def test_it_is_marked_as_an_estimate_and_the_first_day_says_why_it_has_none(tmp_path):
    gatherer = on_files(tmp_path, [5, 5])
    second = gatherer.gather(nth(2), nth(2))
    assert describe_inputs(second)[BACK]["state"] == "estimate"
    assert [notice["code"] for notice in input_notices(second)] == ["stand_in"] * 2
    message = next(input_notices(gatherer.gather(FIRST, FIRST)))["message"]
    assert "spread needs an earlier day with prices for BE and GB" in message
    assert message.endswith("the market is then closed")
    finding = next(f for f in inspect_sources(gatherer, date(2026, 9, 1)) if f["series"] == OUT)
    assert (finding["state"], finding["max"]) == ("estimate", pytest.approx(5))


@pytest.mark.parametrize("change", [date(2026, 3, 29), date(2025, 10, 26)])
def test_hours_are_those_of_the_local_clock(change):
    config = with_settings(make_config(), {"links.nemo.efficiency": 1})
    start_s, end_s = span(str(change - timedelta(1)), str(change))
    whole = start_s, end_s + 5 * DAY_S
    far = Series.constant(0, start_s, end_s)
    far.values[far.slots(start_s + 18 * HOUR_S, start_s + 19 * HOUR_S)] = 6
    prices = {"markets.BE.price": Series.constant(0, *whole), "markets.GB.price": far}
    prices["markets.GB.per_eur"] = Series.constant(1, *whole)
    rent, _ = spread_rents(config, "GB", prices, days_between(change, change + timedelta(1)))
    assert rent.known.all()
    assert rent.values[-96::4].tolist() == [0] * 18 + [6] + [0] * 5
    assert rent.values[:-96][-24] == 6


@pytest.mark.parametrize(
    "key",
    ["markets.GB.price", "markets.GB.import_levy_eur_per_mwh", "links.nemo.flow", "site.load"],
)
def test_it_gives_nothing_but_rents(key):
    with pytest.raises(InputError, match=f"{key}: spread estimates the price of link capacity"):
        patient_gatherer(with_settings(make_config(), {key: SPREAD}), NoArchive())


def test_the_daemon_estimates_until_it_has_an_auction_result(tmp_path, monkeypatch):
    clock = DrivenClock("2026-03-10 09:30")
    for variable in ("JAO_API_KEY", "JAO_API_KEY_FILE", "CREDENTIALS_DIRECTORY"):
        monkeypatch.delenv(variable, raising=False)
    with JaoStandIn(clock) as jao, LiveStore(tmp_path) as store:
        for corridor, rent in (("IF2-BE-GB", 11), ("IF2-GB-BE", 2)):
            jao.set_rent(corridor, Series.constant(rent, *span("2026-03-09", "2026-03-12")))
        changes = {OUT: [{"source": "jao", "cable": "if2"}, SPREAD], "sources.jao.url": jao.url}
        intake = Intake(with_settings(make_config(), changes), store, clock)
        described = describe_inputs(intake.fetch())[OUT]
        assert (described["state"], described["failures"], jao.requests) == ("estimate", [], [])
        monkeypatch.setenv("JAO_API_KEY", JAO_TOKEN)
        before = intake.fetch()
        assert describe_inputs(before)[OUT]["minutes_by_source"] == {"jao": 1440, "spread": 1440}
        clock.set("2026-03-10 10:06")
        after = intake.fetch()
        assert (set(after.series(OUT).values), set(after.series(BACK).values)) == ({11}, {2})
        assert not any(row["failure_kind"] for row in store.health.sources())
    assert set(before.by_name[OUT].or_better_from(after.by_name[OUT]).series.values) == {11}


def test_it_gives_the_shared_estimates_to_the_cent(shared):
    given = load_config(shared / "cases/trading/priced_link_2024.toml")
    gatherer, days = (
        patient_gatherer(given, NoArchive()),
        days_between(date(2024, 1, 2), date(2024, 10, 26)),
    )
    inputs = gatherer.gather(days[0], days[-1], history_days=1)
    prices = {name: each.series for name, each in inputs.by_name.items()}
    for key, rent in zip((OUT, BACK), spread_rents(given, "GB", prices, days), strict=True):
        np.testing.assert_allclose(rent.values, prices[key].values[96:], atol=0.00501)
