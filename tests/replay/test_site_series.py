"""A site's series in whole plans: as files and from pandas, within the hour, and looking ahead."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crosstide
from crosstide.cli.main import main
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.replay.backfill import gather_history, replay
from tests.support.desk import TODAY, TOMORROW, column
from tests.support.market_history import between, day, file_config, synthetic_series
from tests.support.plans import audit, codes, write_series
from tests.support.studies import BATTERY, Desk

ZONE = "Europe/Brussels"
SPIKY_MW = [1.6, 0.4, 0.4, 0.4]


def series(values, first="2030-01-01", minutes=60, name="MW", zone=ZONE):
    index = pd.date_range(first, periods=len(values), freq=f"{minutes}min", tz=zone)
    return pd.Series(values, index, dtype=float, name=name)


def config(price=None, zone=ZONE, **tables):
    price = series([20] * 12 + [100] * 12, name=None) if price is None else price
    battery = {"capacity_mwh": 4, "charge_mw": 1, "discharge_mw": 1}
    return {"timezone": zone, "battery": battery, "markets": {"A": {"price": price}}, **tables}


UNITS = {
    "load": ["W", "Wh", "kW", "kWh", "K Wh", "MW", "MWh", "", "EUR/MWh"],
    "generation": ["W", "Wh", "kW", "kWh", "MW", ""],
    "price": ["EUR/MWh", "ct/kWh", "EUR/kWh", "GBP/MWh", ""],
    "reserve": ["EUR/MW/h", "EUR/kW/h", "EUR/MW"],
}
SIZES = {"W": 1e6, "Wh": 1e5, "kW": 1e3, "kWh": 100, "K Wh": 100, "EUR/MWh": 100, "ct/kWh": 10}


@st.composite
def random_series(draw):
    role = draw(st.sampled_from(list(UNITS)))
    unit = draw(st.sampled_from(UNITS[role]))
    zone = draw(st.sampled_from([ZONE, "Europe/London", "Europe/Athens"]))
    first = pd.Timestamp(draw(st.sampled_from(["2025-03-29", "2025-10-25", "2025-06-10"])))
    minutes = draw(st.sampled_from([240, 60] if role == "reserve" else [5, 10, 15, 30, 60, 240]))
    edges = first, first + pd.Timedelta(days=3)
    if minutes == 240:  # blocks follow the local clock
        index = pd.date_range(*edges, freq="4h", inclusive="left").tz_localize(zone)
    else:
        index = pd.date_range(*edges, freq=f"{minutes}min", inclusive="left", tz=zone)
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    values = (rng.random(index.size) * SIZES.get(unit, 1)).round(4)
    is_total = role == "load" and draw(st.integers(0, 3)) == 0
    values = values.cumsum().round(4) if is_total else values
    values[rng.integers(1, index.size - 1, draw(st.integers(0, 2)))] = np.nan
    keys = [{}, {}, {"factor": 0.9}, {"scale": 0.5}, *[{"cumulative": True}] * 2 * is_total]
    named = pd.Series(values, index, name=f"value ({unit})" if unit else "value")
    return role, zone, named, draw(st.sampled_from(keys))


def outcome(role, zone, given, first, last):
    """The steps and the warnings' codes; or the refusal, without the place that it names."""
    price = series([20, 90] * 12 * 240, "2025-03-01", name=None, zone=zone)
    tables = {"reserves": {"R": {"price": given, "max_mw": 1}}} if role == "reserve" else {}
    tables |= {"site": {role: given}} if role in ("load", "generation") else {}
    whole = config(given if role == "price" else price, zone, **tables)
    try:
        result = crosstide.backfill(whole, first, last)
    except crosstide.InputError as error:
        return None, re.sub(r"^.*(column '[^']*'|(row|position) \d+)", "", str(error))
    return result.steps, codes(result.summary)


@pytest.mark.slow
@settings(max_examples=100)
@given(random_series(), st.booleans())
def test_a_pandas_series_is_planned_as_the_same_rows_in_a_file(tmp_path_factory, drawn, is_local):
    role, zone, named, keys = drawn
    path = tmp_path_factory.mktemp("series") / "series.csv"
    (named.tz_localize(None) if is_local else named).to_csv(path, index_label="time")
    days = named.index[0].date(), named.index[-1].date()
    steps, said = outcome(role, zone, {"file": named, **keys}, *days)
    file_steps, file_said = outcome(role, zone, {"file": path, **keys}, *days)
    assert said == file_said
    if steps is not None:
        pd.testing.assert_frame_equal(steps, file_steps)
    if not keys:  # by itself it is never converted, and says so wherever that matters
        bare_steps, bare_said = outcome(role, zone, named, *days)
        if "unit_assumed" not in bare_said:
            assert bare_said == file_said
            assert bare_steps is None or bare_steps.equals(file_steps)


@pytest.mark.parametrize("name", ["PV (kW)", "PV (W)", "PV (MWh)", "PV (MW)"])
def test_a_bare_series_is_in_mw_whatever_its_name_says(name):
    sun = series([500] * 96, minutes=15, name=name) / 1000
    result = crosstide.backfill(config(site={"generation": sun}))
    assert set(result.steps.site_generation_mw) == {0.5}
    assert list(codes(result.summary)) == ["unit_assumed"] * (name != "PV (MW)")


@pytest.mark.parametrize("name", ["ct/kWh", "GBP/MWh", "load (MW)", "EUR/MWh"])
def test_bare_prices_are_in_the_markets_unit_whatever_their_name_says(name):
    price = series([20] * 12 + [100] * 12, name=name)
    result = crosstide.backfill(config(price))
    assert result.revenue_eur == crosstide.backfill(config()).revenue_eur
    assert list(codes(result.summary)) == ["unit_assumed"] * (name != "EUR/MWh")


def test_octobers_blocks_from_pandas_keep_their_hours():
    index = pd.date_range("2025-10-25", periods=18, freq="4h").tz_localize(ZONE)
    reserves = {"FCR": {"price": pd.Series(10.0, index), "max_mw": 1}}
    whole = config(50, reserves=reserves, planning={"end_soc_mwh": 2})
    whole["battery"]["initial_soc_mwh"] = 2
    summary = crosstide.backfill(whole, "2025-10-25", "2025-10-27").summary
    assert summary["reserve_revenue_eur"] == pytest.approx(10 * 73)
    assert "unit_assumed" in codes(summary)


def test_a_series_in_a_files_place_is_converted_by_its_name_or_a_setting(caplog):
    def peak_mw(load):
        return crosstide.backfill(config(site={"load": load})).steps.site_load_mw.max()

    assert peak_mw({"file": series([500] * 24, name="load (kW)")}) == 0.5
    assert "site.load: the unit is taken from the Series' name" in caplog.text
    assert peak_mw({"file": series([0.5] * 24, name="load (kW)"), "unit": "MW"}) == 0.5
    with pytest.raises(crosstide.InputError, match=r"site\.load: column describes a file"):
        peak_mw({"file": series([1] * 24), "column": 2})


def test_a_peak_within_the_hour_is_kept_under_the_limit():
    site = {"load": series([0.4] * 24 + SPIKY_MW * 18, minutes=15), "import_limit_mw": 1}
    result = crosstide.backfill(config(site=site))
    imported_mw = np.array([0.4] * 24 + SPIKY_MW * 18) - result.steps.power_mw.to_numpy()
    assert imported_mw.max() == pytest.approx(1)
    assert result.summary["site"]["excess_mw"] == 0


def test_a_peak_that_an_empty_battery_cannot_cover_is_stated():
    site = {"load": series(SPIKY_MW * 24, minutes=15), "import_limit_mw": 1}
    assert crosstide.backfill(config(site=site)).summary["site"]["excess_mw"] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("site", "steps"),
    [
        ({"load": series([0.3] * 144, minutes=10)}, 24),
        ({"generation": series([-0.01, -0.02] * 48, minutes=15)}, 24),
        ({"generation": series([1, 2] * 24, minutes=30)}, 48),
        ({"import_fee_eur_per_mwh": [{"value": 9, "hours": ["17:30-19:00"]}, 1]}, 48),
        ({"export_limit_mw": [{"value": 0, "hours": ["17:15-19:00"]}, 1]}, 96),
    ],
)
def test_a_day_has_the_longest_steps_in_which_nothing_changes(site, steps):
    assert len(crosstide.backfill(config(site=site)).steps) == steps


def test_the_look_ahead_saves_charge_for_tomorrows_known_load():
    tomorrow_mw = [4] * 3 + [0] * 21
    site = {"load": series([0] * 24 * 8 + tomorrow_mw), "import_limit_mw": 3}
    price = series(([20] * 12 + [100] * 12) * 9, name=None)
    whole = config(price, site=site, planning={"lookahead_hours": 12})
    assert crosstide.plan_day(whole, "2030-01-08").summary["end_soc_mwh"] == pytest.approx(3)
    assert crosstide.backfill(whole, "2030-01-07").summary["site"]["excess_mw"] == 0


def spiky_site(folder):
    load = write_series(folder / "load.csv", day(0), SPIKY_MW * 24 * 26, minutes=15)
    return {"load": {"sum": [load | {"unit": "MW"}, 0.1]}, "import_limit_mw": 4}


def assert_in_whole_hours(orders):
    assert orders
    assert {(order["start"][13:], order["end"][13:]) for order in orders} == {(":00:00Z",) * 2}


@pytest.mark.parametrize(
    ("market", "tables"),
    [
        ({}, {}),
        ({"lot_mw": 0.5}, {"planning": {"lookahead_hours": 6}}),
        ({"exclusive_groups": 1, "blocks_per_group": 3}, {}),
        ({}, {"reserves": {"FCR": {"price": 8, "max_mw": 1}}}),
    ],
    ids=["plain", "lots and look-ahead", "groups", "reserves"],
)
def test_bids_stay_hourly_on_a_day_in_quarter_hours(tmp_path, market, tables):
    whole = file_config(
        tmp_path, synthetic_series(26), be=market, site=spiky_site(tmp_path), **tables
    )
    inputs = gather_history(patient_gatherer(whole, NoArchive()), day(20), day(20), "forecast")
    sheets = []
    result = replay(whole, inputs, prices="forecast", on_sheet=sheets.append)
    assert_in_whole_hours(sheets[-1].orders)
    by_hour_mw = result.schedule.dispatch.market_mw.reshape(2, 24, 4)
    assert np.ptp(by_hour_mw, axis=-1).max() < 1e-6
    assert result.settlement.figures["deviation_mwh"] == pytest.approx(0, abs=1e-6)
    assert not result.schedule.excess_mw.any()


def test_the_daemon_bids_hours_delivers_quarter_hours_and_settles(open_desk, tmp_path):
    desk = open_desk(site=spiky_site(tmp_path))
    for time in ("09:00", "14:00"):
        desk.tick(TODAY, time)
    assert_in_whole_hours(desk.sheet()["orders"])
    plan = desk.plan()
    audit(plan)
    assert (len(plan["steps"]), plan["status"]) == (96, "final")
    assert column(plan, "site_mw").min() == pytest.approx(-4)
    desk.tick(TOMORROW + 1, "09:00")
    settled_eur = desk.store.settlements.get(day(TOMORROW))["settled_revenue_eur"]
    assert settled_eur == pytest.approx(plan["revenue_eur"])


def test_the_daemon_revises_today_when_tomorrows_load_arrives(open_desk, tmp_path):
    at_s, _ = synthetic_series(26)["be"]
    today_mw = [0] * int(between(at_s, 0, TOMORROW).sum())
    site = {"load": write_series(tmp_path / "load.csv", day(0), today_mw), "import_limit_mw": 6}
    desk = open_desk(site=site, bidding={"enabled": False}, planning={"lookahead_hours": 6})
    desk.tick(TODAY, "09:00")
    before = desk.plan(TODAY)
    write_series(tmp_path / "load.csv", day(0), today_mw + [10] * 2 + [0] * 22)
    desk.tick(TODAY, "10:00")
    after = desk.plan(TODAY)
    assert before["end_soc_mwh"] < 9 < 1 + 8 / 0.95 <= after["end_soc_mwh"] + 1e-6
    assert (after["reason"], after["status"]) == ("inputs", "final")
    assert "unit_assumed" in codes(after)
    desk.restart()
    desk.tick(TODAY, "11:00")
    assert desk.plan(TODAY)["revision"] == after["revision"]


@pytest.fixture
def desk(tmp_path, capsys):
    """With prices for 2030 in ct/kWh, at which 1 MWh earns 20 EUR a day, and sun for 2019."""
    days = ([1] * 12 + [3] * 12) * 10
    series(days, name="price (ct/kWh)", zone="UTC").to_csv(tmp_path / "ct.csv")
    sun_w = ([0] * 8 + [2e6] * 8 + [0] * 8) * 10
    series(sun_w, "2019-01-01", name="PV (W)", zone="UTC").to_csv(tmp_path / "sun.csv")
    return Desk(tmp_path, capsys)


PRICES = BATTERY + '[markets.A]\nprice = { file = "ct.csv" }\n'


@pytest.mark.parametrize(
    "axis", ["scale=0.8,1,1.2", "factor=0.8,1,1.2", "scale=8,10,12"], ids=lambda axis: axis
)
def test_a_sweep_keeps_the_conversion_of_a_files_unit(desk, axis):
    flags = "--set", f"markets.A.price.1.{axis}", "--workers", 1, "--json"
    _, out, err = desk.command("study", "sweep", *flags, toml=PRICES)
    assert [row["revenue_eur"] for row in json.loads(out)["rows"]] == pytest.approx([160, 200, 240])
    assert ("replaces the conversion" in err) == (axis == "scale=8,10,12")


def checked(desk, site, *flags):
    (desk.folder / "crosstide.toml").write_text(f"{PRICES}[site]\n{site}\n")
    assert main(["check", "--config", str(desk.folder / "crosstide.toml"), *flags]) == 0
    return desk.capsys.readouterr()


def test_check_says_when_series_do_not_overlap(desk):
    _, err = checked(desk, 'generation = { file = "sun.csv" }')
    assert "site.generation does not overlap the home prices, which cover 2030-01-01" in err
    assert "repeat" in err
    out, _ = checked(desk, 'generation = { file = "sun.csv", repeat = "yearly" }', "--json")
    assert json.loads(out)["warnings"] == []


def test_check_puts_the_sites_size_beside_the_batterys(desk):
    site = 'generation = { sum = [{ file = "sun.csv" }, 1] }\nload = [1, 2]\nimport_limit_mw = 5'
    out, err = checked(desk, site)
    out = " ".join(out.split())
    assert "The battery has 1 MW and 1 MWh." in out
    assert "site.generation: peak 3 MW (3 times the battery's), 14,600 MWh a year at the" in out
    assert "site.load: peak 1 MW (1 times the battery's), 8,760 MWh a year" in out
    assert "site.import_limit_mw: peak 5 MW" in out
    assert "site.load: entry 1 applies at all times" in err
