"""The model's rules, through the Python API, on cases small enough to work out by hand."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import crosstide
from tests.support.plans import DAY_PRICES, codes

DAY = "2026-03-10"
BATTERY = {"capacity_mwh": 10, "charge_mw": 5, "discharge_mw": 5}


def series(values, day=DAY, minutes=60):
    index = pd.date_range(day, periods=len(values), freq=f"{minutes}min", tz="Europe/Brussels")
    return pd.Series(values, index, dtype=float)


def config(price, battery=(), **tables):
    markets = {"BE": {"price": price}, **tables.pop("markets", {})}
    battery = {**BATTERY, **dict(battery)}
    return {"timezone": "Europe/Brussels", "battery": battery, "markets": markets, **tables}


def abroad(price, link=(), market=(), **tables):
    """Home is flat at 50, so whatever is earned is earned abroad."""
    markets = {"GB": {"price": price, "route": ["nemo"], **dict(market)}}
    links = {"nemo": {"capacity_mw": 1000, "flow": 0, **dict(link)}}
    return config(50, markets=markets, links=links, **tables)


def at_hour(hour, value, otherwise):
    return series([value if each == hour else otherwise for each in range(24)])


def plan(tables, soc_mwh=None, day=DAY):
    return crosstide.plan_day(tables, day, soc_mwh)


@pytest.mark.parametrize(("day", "steps"), [("2026-03-29", 92), ("2026-10-25", 100), (DAY, 96)])
def test_clock_change_days_have_their_true_length(day, steps):
    result = plan(config(series(np.arange(200) % 7, day, minutes=15)), day=day)
    assert len(result.steps) == steps
    assert result.steps.index[0] == pd.Timestamp(day, tz="Europe/Brussels")
    assert (result.steps["end"] - result.steps.index == pd.Timedelta("15min")).all()


def test_the_finest_price_sets_the_step_and_coarser_ones_repeat():
    steps = plan({**abroad(series(range(48), minutes=30))}).steps
    assert len(steps) == 48
    tables = abroad(series(range(24)))
    tables["markets"]["BE"]["price"] = series(range(96), minutes=15)
    assert plan(tables).steps["GB_price_eur_per_mwh"].tolist() == np.repeat(range(24), 4).tolist()


def test_hourly_prices_that_straddle_local_hours_are_not_averaged():
    prices = series(range(72), "2026-03-09")
    result = plan({**config(prices), "timezone": "Asia/Kolkata"})
    assert len(result.steps) == 48
    assert (result.steps["BE_price_eur_per_mwh"] % 1 == 0).all()


def test_foreign_prices_are_converted_then_floored_then_charged_rent_and_losses():
    market = {"currency": "GBP", "per_eur": 0.5, "rent_eur_per_mwh": 10}
    prices = at_hour(5, 100, 25)
    prices.iloc[1] = -40
    tables = abroad(prices, {"efficiency": 0.8}, market, planning={"price_floor_eur_per_mwh": 2})
    result = plan(tables)
    assert result.steps["GB_price_eur_per_mwh"].iloc[[1, 5]].tolist() == [2, 200]
    assert result.revenue_eur == pytest.approx(5 * (200 - 10) * 0.8 - 5 * (2 + 10) / 0.8)


def test_separate_buy_and_sell_prices():
    tables = config(0)
    tables["markets"]["BE"] = {"buy_price": at_hour(1, 20, 90), "sell_price": at_hour(5, 60, 10)}
    assert plan(tables).revenue_eur == pytest.approx(5 * (60 - 20))


@pytest.mark.parametrize(
    ("link", "room_mw"),
    [
        ({"flow": 998}, 2),
        ({"flow": 1020}, 0),
        ({"flow": 1020, "reserved_mw": 3}, 3),
        ({"flow": 900, "wind": 240, "wind_share": 0.4}, 4),
        ({"flow": series([1000, 1000, 996, 992] * 24, minutes=15)}, 3),
        ({"flow": series([0, 0], "2026-03-01"), "reserved_mw": 1}, 1),
        ({"flow": -3, "capacity_mw": 1}, 4),
    ],
)
def test_exports_stay_within_the_links_room(link, room_mw):
    assert plan(abroad(at_hour(5, 500, 50), link)).steps["GB_mw"].iloc[5] == pytest.approx(room_mw)


def test_imports_have_their_own_room():
    tables = abroad(at_hour(5, -500, 50), {"flow": -6, "import_capacity_mw": 8})
    assert plan(tables).steps["GB_mw"].iloc[5] == pytest.approx(-2)


def test_a_route_has_its_least_room_and_markets_share_a_link():
    dear = {"price": at_hour(5, 500, 50), "route": ["trunk"]}
    dearer = {"price": at_hour(5, 900, 50), "route": ["trunk", "spur"]}
    links = {"trunk": {"capacity_mw": 3, "flow": 0}, "spur": {"capacity_mw": 1, "flow": 0}}
    step = plan(config(50, markets={"A": dear, "B": dearer}, links=links)).steps.iloc[5]
    assert (step["A_mw"], step["B_mw"]) == pytest.approx((2, 1))


@pytest.mark.parametrize(("limits_at", "meter_mw"), [("grid", 5), ("cells", 5 * 0.9 * 0.8)])
def test_power_limits_apply_at_the_meter_or_at_the_cells(limits_at, meter_mw):
    battery = {
        "discharge_efficiency": 0.9,
        "inverter_efficiency": 0.8,
        "power_limits_at": limits_at,
    }
    steps = plan(config(at_hour(5, 500, 1), battery), soc_mwh=10).steps
    assert steps["power_mw"].iloc[5] == pytest.approx(meter_mw)


def test_a_market_with_no_price_is_closed_for_those_steps_only():
    prices = series([500] * 4 + [np.nan] * 3 + [500] * 17)
    result = plan(abroad(prices), soc_mwh=10)
    assert result.steps["GB_mw"].iloc[4:7].tolist() == [0, 0, 0]
    assert result.steps["GB_mw"].sum() > 10
    assert "input_missing" in codes(result.summary)


def test_a_short_gap_is_interpolated_and_flagged():
    result = plan(config(series([10, np.nan, 30] + [20] * 21)))
    assert result.steps["BE_price_eur_per_mwh"].iloc[1] == 20
    assert codes(result.summary) == ["interpolated"]


def test_a_backfill_skips_a_day_without_home_prices_and_carries_the_charge():
    prices = DAY_PRICES + DAY_PRICES[:5] + [np.nan] * 2 + DAY_PRICES[7:] + [100] * 24
    prices[23] = -50
    result = crosstide.backfill(config(series(prices)))
    assert (result.summary["days"], result.summary["skipped_days"]) == (2, ["2026-03-11"])
    assert result.steps["soc_mwh"].iloc[23] == 5
    assert result.steps["revenue_eur"].iloc[24:].sum() == pytest.approx(500)


def test_a_window_is_ready_when_it_opens_and_entries_add_up():
    blocking = [{"floor_mwh": 2}, {"floor_mwh": 6, "discharge_mw": 4, "hours": ["17:00-19:00"]}]
    steps = plan(config(series(range(240, 0, -10)), blocking=blocking), soc_mwh=10).steps
    assert steps["soc_mwh"].min() == pytest.approx(2)
    assert steps["soc_mwh"].iloc[16:19].tolist() == pytest.approx([8, 8, 8])
    assert steps["shortfall_mwh"].sum() == 0


def test_blocked_power_and_headroom_are_held_back():
    blocking = [{"headroom_mwh": 3, "charge_mw": 1, "discharge_mw": 2}]
    steps = plan(config(series(DAY_PRICES), blocking=blocking)).steps
    assert (steps["power_mw"].min(), steps["power_mw"].max()) == pytest.approx((-4, 3))
    assert steps["soc_mwh"].max() == pytest.approx(7)


@pytest.mark.parametrize(
    ("window", "applies"),
    [
        ({"months": [3]}, True),
        ({"months": [4, 11]}, False),
        ({"weekdays": ["Tuesday"]}, True),
        ({"weekdays": ["sat", "sun"]}, False),
        ({"hours": [12]}, True),
        ({"hours": ["22:00-06:00"]}, False),
        ({"hours": ["22:00-12:15"]}, True),
        ({"dates": [date(2026, 3, 10)]}, True),
        ({"dates": ["2026-03-01..2026-03-09"]}, False),
        ({"months": [3], "weekdays": ["mon"]}, False),
    ],
)
def test_windows_follow_the_local_calendar(window, applies):
    tables = config(at_hour(12, 500, 1), blocking=[{"discharge_mw": 3, **window}])
    assert plan(tables).steps["power_mw"].iloc[12] == pytest.approx(2 if applies else 5)


@pytest.mark.parametrize(("opens", "midnight_mwh"), [(0, 9), (1, 4), (2, 0)])
def test_a_day_ends_within_reach_of_tomorrows_window(opens, midnight_mwh):
    blocking = [{"floor_mwh": 9, "hours": [opens], "dates": ["2026-03-11"]}]
    result = crosstide.backfill(config(series([50] * 48), blocking=blocking))
    assert result.steps["soc_mwh"].iloc[23] == pytest.approx(midnight_mwh)
    assert result.steps["shortfall_mwh"].sum() == 0


def test_blocks_that_contradict_each_other_are_a_stated_shortfall():
    blocking = [{"floor_mwh": 7, "hours": [5]}, {"headroom_mwh": 7, "hours": [5]}]
    assert plan(config(50, blocking=blocking)).steps["shortfall_mwh"].iloc[5] == pytest.approx(4)


def test_a_start_below_the_minimum_is_kept_recovered_and_flagged():
    result = plan(config(series([900] + [50] * 23), {"min_soc_mwh": 1.5}), soc_mwh=1.4)
    assert result.steps["power_mw"].iloc[0] == pytest.approx(-0.1)
    assert result.steps["soc_mwh"].min() == pytest.approx(1.5)
    assert codes(result.summary) == ["shortfall"]


def test_an_unreachable_target_is_approached_and_the_shortfall_stated():
    result = plan(config(50, {"charge_mw": 0.25}, planning={"end_soc_mwh": 8}))
    assert result.steps["power_mw"].tolist() == pytest.approx([-0.25] * 24)
    assert result.steps["shortfall_mwh"].iloc[-1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("planning", "ends_mwh"),
    [({}, [0, 10]), ({"end_soc_mwh": 4}, [4, 4]), ({"min_end_soc_mwh": 4}, [4, 10])],
)
def test_the_end_is_free_unless_a_target_is_set(planning, ends_mwh):
    result = crosstide.backfill(config(series([10] * 24 + [-200] * 24), planning=planning))
    assert result.steps["soc_mwh"].iloc[[23, 47]].tolist() == pytest.approx(ends_mwh)


def test_wear_and_the_cycle_cap_limit_what_is_drawn():
    prices = series([0, 0, 30, 30] * 6)
    assert plan(config(prices, {"wear_cost_eur_per_mwh": 31})).revenue_eur == 0
    summary = plan(config(prices, {"wear_cost_eur_per_mwh": 2, "max_cycles_per_day": 1.5})).summary
    assert summary["equivalent_full_cycles"] == pytest.approx(1.5)
    assert (summary["revenue_eur"], summary["wear_cost_eur"]) == pytest.approx((450, 30))


def test_an_hourly_product_is_flat_within_each_hour():
    prices = series([0, 0, 0, 0, 400, 100, 100, 0] * 12, minutes=15)
    positions = plan(abroad(prices, market={"product_minutes": 60})).steps["GB_mw"].to_numpy()
    assert positions.max() > 0
    assert np.ptp(positions.reshape(24, 4), axis=1) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "price",
    [pd.Series([1.0, 2.0]), series([1, 2]).tz_localize(None), series([1, 2]).astype(str) + "x"],
)
def test_unusable_pandas_objects_are_refused_by_name(price):
    with pytest.raises(crosstide.InputError, match=r"markets\.BE\.price: "):
        plan(config(price))


def test_a_daily_series_lasts_whole_days_across_a_clock_change():
    days = pd.date_range("2026-03-27", periods=4, freq="D", tz="Europe/Brussels")
    steps = crosstide.backfill(config(pd.Series([1.0, 2.0, 3.0, 4.0], days))).steps
    assert steps["BE_price_eur_per_mwh"].tolist() == [1] * 24 + [2] * 24 + [3] * 23 + [4] * 24


def test_an_instant_stands_for_its_local_day():
    assert plan(config(50), day=pd.Timestamp("2026-03-09T23:00Z")).summary["from"] == DAY


@pytest.mark.parametrize(
    ("tables", "day", "message"),
    [(config(50), "9999-12-31", "is not a day"), (series([1, 2]), DAY, "^give the configuration")],
)
def test_other_bad_arguments_get_a_sentence(tables, day, message):
    with pytest.raises(crosstide.InputError, match=message):
        plan(tables, day=day)


def test_a_gap_before_a_day_of_quarter_hours_leaves_its_own_day_hourly():
    prices = pd.concat([series([10] * 23), series([30] * 96, "2026-03-11", minutes=15)])
    assert plan(config(prices)).steps["BE_price_eur_per_mwh"].tolist() == [10] * 23 + [20]
