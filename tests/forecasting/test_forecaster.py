from datetime import date, timedelta

import numpy as np
import pytest

from crosstide.forecasting.features import SATURDAY, SUNDAY, WORKING, day_type, daylight
from crosstide.forecasting.prices import forecast_hours
from crosstide.forecasting.tables import Layout, hourly, typical_day, within_hours
from crosstide.model.series import Series
from tests.support.driven import BRUSSELS
from tests.support.market_history import day, synthetic_series

SERIES = {name: values.reshape(-1, 24) for name, (_, values) in synthetic_series(55).items()}
PRICES = np.array([SERIES["be"], SERIES["gb"]])


def mean_error(forecaster):
    return np.mean([abs(forecaster(n) - PRICES[0, n]).mean() for n in range(41, 55)])


def modelled(n, drivers=()):
    return forecast_hours(day(n), 1, PRICES[:, :n], drivers).prices[0, 0]


def test_it_beats_yesterday_and_a_fortnights_mean():
    error = mean_error(modelled)
    assert error < mean_error(lambda n: PRICES[0, n - 1])
    assert error < mean_error(lambda n: PRICES[0, n - 14 : n].mean(axis=0))


def test_a_wind_forecast_is_put_to_use():
    assert mean_error(lambda n: modelled(n, [SERIES["wind"][: n + 1]])) < 0.6 * mean_error(modelled)


def test_a_driver_that_is_not_out_yet_is_left_aside():
    wind = np.vstack([SERIES["wind"][:40], np.full(24, np.nan)])
    assert modelled(40, [wind]).tolist() == modelled(40).tolist()


def test_the_forecast_follows_the_units_of_the_prices():
    moved = forecast_hours(day(40), 2, PRICES[:, :40] * 50 - 9000).prices
    assert (moved + 9000) / 50 == pytest.approx(
        forecast_hours(day(40), 2, PRICES[:, :40]).prices, abs=0.05
    )


def test_one_spike_does_not_become_tomorrows_peak():
    spiked = PRICES[:, :40].copy()
    spiked[0, -1, 14] = 4000
    assert abs(forecast_hours(day(40), 1, spiked).prices[0, 0] - modelled(40)).max() < 40


@pytest.mark.parametrize(
    ("when", "first_hour", "last_hour"), [(date(2026, 6, 21), 6, 21), (date(2026, 12, 21), 9, 16)]
)
def test_the_sun_shines_when_it_does_in_brussels(when, first_hour, last_hour):
    assert np.flatnonzero(daylight(when)[0]).tolist() == list(range(first_hour, last_hour + 1))


def test_the_midday_trough_moves_with_the_clocks():
    days = [date(2026, 3, 30) - timedelta(back) for back in range(60, -1, -1)]
    noise = np.random.default_rng(0).normal(0, 3, (len(days), 24))
    prices = np.array([100 - 80 * daylight(each)[0] for each in days])
    # The clocks changed on the last day of this history.
    forecast = forecast_hours(days[-1], 1, (prices + noise)[None, :-1]).prices[0, 0]
    an_hour_early = np.roll(prices[-1], -1)
    assert abs(forecast - prices[-1]).mean() < abs(an_hour_early - prices[-1]).mean() / 2


@pytest.mark.parametrize(("days", "method"), [(1, "profile"), (13, "profile"), (14, "model")])
def test_a_short_history_gives_a_profile(days, method):
    forecast = forecast_hours(day(days), 3, np.full((1, days, 24), -7.0))
    assert forecast.methods == (method,)
    assert forecast.prices == pytest.approx(np.full((1, 3, 24), -7.0))


def test_a_market_with_no_recent_prices_has_no_forecast_and_spoils_no_other():
    history = PRICES[:, :50].copy()
    history[1, -14:] = np.nan
    forecast = forecast_hours(day(50), 1, history)
    assert forecast.methods == ("model", "none")
    assert np.isnan(forecast.prices[1]).all()
    assert forecast.prices[0].tolist() == forecast_hours(day(50), 1, history[:1]).prices[0].tolist()


@pytest.mark.parametrize(
    ("when", "expected"),
    [
        ("2026-04-06", SUNDAY),
        ("2026-04-07", WORKING),
        ("2026-12-28", SATURDAY),
        ("2026-12-27", SUNDAY),
    ],
)
def test_holidays_count_as_days_of_rest(when, expected):
    assert day_type(date.fromisoformat(when)) == expected


@pytest.mark.parametrize(
    ("when", "clock_hours"),
    [(date(2026, 3, 29), [0, 1, *range(3, 24)]), (date(2026, 10, 25), [0, 1, 2, *range(2, 24)])],
)
def test_clock_changes_keep_each_hour_on_the_local_clock(when, clock_hours):
    layout = Layout([when], BRUSSELS)
    series = layout.series(np.repeat(np.arange(24.0), 4)[None], 60)
    assert series.values[::4].tolist() == clock_hours
    hours = hourly(layout.table(series))[0]
    assert hours[~np.isnan(hours)].tolist() == sorted(set(clock_hours))
    assert layout.step_minutes(Series.missing()).tolist() == [0]


def test_the_ripple_within_the_hour_is_learnt_and_keeps_the_hours_mean():
    ripple = np.tile([9.0, 3, -3, -9], 24)
    quarters = within_hours(np.full((1, 24), 70.0), np.tile(50 + ripple, (30, 1)), 15)
    assert quarters[0] == pytest.approx(70 + ripple, abs=1)
    assert hourly(quarters) == pytest.approx(70)
    halves = within_hours(np.full((1, 24), 70.0), np.tile(50 + ripple, (30, 1)), 30)
    assert halves[0, :4] == pytest.approx([76, 76, 64, 64], abs=1)


def test_a_link_that_is_mostly_full_is_expected_full():
    week = np.array([[1000.0], [1000], [-400], [1000], [np.nan], [200], [1000]]) * np.ones(96)
    assert typical_day(week).tolist() == [1000] * 96
