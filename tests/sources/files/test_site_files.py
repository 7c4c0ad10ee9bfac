"""Exports of solar, load and reserves: their units, their times, and the settings they need."""

import csv
import re
import tomllib

import numpy as np
import pytest

from crosstide.errors import InputError
from tests.support.site_files import EXPORTS, clock, gathered, gatherer_of, wavy

FIRST = "2024-11-19T23:00Z"


@pytest.fixture
def export(write):
    """Read a synthetic export, with some of its settings changed or, as None, left out."""

    def read(name, **changes):
        each = EXPORTS[name]
        settings = {k: v for k, v in (each.settings | changes).items() if v is not None}
        series = {"file": write(each.lines), **settings}
        hours = len(each.values) * each.minutes / 60
        return gathered(each.role, series, each.first, hours, each.timezone)

    return read


@pytest.fixture
def load(write):
    """Read synthetic values from a local midnight on, under a header and above any footer."""

    def read(head, values=None, minutes=15, foot=(), hours=24, role="load", cell="{}", **settings):
        values = wavy(24 * 60 // minutes) if values is None else values
        times = clock("2024-11-20", len(values), minutes)
        rows = [f"{at};{cell.format(value)}" for at, value in zip(times, values, strict=True)]
        path = write([*head.split("\n"), *rows, *foot])
        return gathered(role, {"file": path, **settings}, FIRST, hours)

    return read


def codes(found):
    return [notice["code"] for notice in found.notices]


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_the_values_that_it_was_made_from(export, name, caplog):
    each, found = EXPORTS[name], export(name)
    np.testing.assert_allclose(found.series.values, np.repeat(each.values, each.minutes // 15))
    assert set(found.series.step_minutes) == {each.minutes}
    assert (codes(found), caplog.text) == ([], "")


def test_the_shared_exports_give_their_expected_readings_and_each_has_a_twin(shared):
    folder = shared / "next/sites"
    with (folder / "expected.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    assert {row["file"].partition(".")[0] for row in rows} == set(EXPORTS)
    for row in rows:
        written = row["settings"] if row["settings"].startswith("{") else "{ table = 1 }"
        series = {"file": folder / row["file"], **tomllib.loads(f"a = {written}")["a"]}
        minutes, first = int(row["step_minutes"]), row["first_start_utc"]
        hours = int(row["count"]) * minutes / 60
        found = gathered(row["role"], series, first, hours, row["config_timezone"]).series
        assert set(found.step_minutes) == {minutes}, row["file"]
        assert found.values.clip(min=0).mean() == pytest.approx(float(row["mean"]), rel=1e-6)


@pytest.mark.parametrize("name", ["pvgis_hourly_10_past", "enedis_watts_in_title"])
def test_a_footer_or_a_title_gives_the_unit(export, name):
    found = export(name, unit=None)
    assert found.series.values[0] == pytest.approx(EXPORTS[name].values[0])
    assert codes(found) == []


@pytest.mark.parametrize(
    ("name", "lacking", "advice"),
    [
        ("pvgis_hourly_10_past", ["stamps"], 'stamps = "within", and timezone = "UTC"'),
        ("pvgis_hourly_half_past", ["stamps"], 'stamps = "within", and timezone = "UTC"'),
        ("pvwatts_no_year", ["repeat"], 'set repeat = "yearly"'),
        ("sam_numbered_steps", ["start", "step_minutes"], "set start and step_minutes"),
        ("fluvius_day_and_night", ["where"], "to one of 'Afname *', 'Injectie *'"),
        ("regelleistung_afrr_blocks", ["where"], "to one of 'NEG_*', 'POS_*'"),
        ("bsp_prices_above_volumes", ["table"], "set table to"),
    ],
)
def test_a_refusal_names_the_setting_that_is_lacking(export, name, lacking, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        export(name, **dict.fromkeys(lacking))


@pytest.mark.parametrize(
    ("name", "lacking", "code"),
    [
        ("meter_kwh_no_unit", "unit", "unit_assumed"),
        ("opcom_cet_intervals", "timezone", "zone_assumed"),
        ("pvgis_hourly_10_past", "timezone", "zone_assumed"),
    ],
)
def test_a_warning_names_the_setting_that_is_lacking(export, name, lacking, code):
    (notice,) = export(name, **{lacking: None}).notices
    assert notice["code"] == code
    assert f"set {lacking}" in notice["message"]


@pytest.mark.parametrize(
    ("head", "foot", "factor"),
    [
        ("time;PV power (W)", (), 1e-6),
        ("time;PV \uff08W\uff09", (), 1e-6),
        ("time;PV (Wh)", (), 4e-6),
        ("time;PV (K Wh)", (), 4e-3),
        ("time;Leistung in W", (), 1e-6),
        ("time;pv_power_w", (), 1e-6),
        ("time;energy_wh", (), 4e-6),
        ("time;Watts", (), 1e-6),
        ("time;Used (watt-hours)", (), 4e-6),
        ("time;Used (kilowatt hours)", (), 4e-3),
        ("time;Roof 5 kW [W]", (), 1e-6),
        ("time;Forbruk (kWh/h)", (), 1e-3),
        ("time;PV\n;W", (), 1e-6),
        ("Unit: Wh\n\ntime;PV", (), 4e-6),
        ("Size (kW): 50\nAll values in W\n\ntime;PV", (), 1e-6),
        ("time;PV", ("", "All values in kWh"), 4e-3),
        ("time;PV", ("", "Einheit;kW"), 1e-3),
        ("Size (kW): 50\n\ntime;PV", ("", "PV: AC power (W)"), 1e-6),
    ],
)
def test_a_unit_is_found_wherever_it_is_stated(load, head, foot, factor):
    found = load(head, foot=foot)
    np.testing.assert_allclose(found.series.values, wavy(96) * factor)
    assert codes(found) == []


@pytest.mark.parametrize(
    ("head", "cell", "factor"),
    [
        ("time;PV", "{} W", 1e-6),
        ("time;PV;Unit", "{};Wh", 4e-6),
        ("time;PV;Unit", "{};W", 1e-6),
        ("time;PV;Channel", "{};Import (kW)", 1e-3),
    ],
)
def test_a_unit_beside_the_values_is_found(load, head, cell, factor):
    np.testing.assert_allclose(load(head, cell=cell).series.values, wavy(96) * factor)


@pytest.mark.parametrize(
    ("head", "foot", "factor"),
    [
        ("time;Roof W", (), 1),
        ("time;Sun (W/m2)", (), 1),
        ("time;PV", ("", "Total;12;kWh"), 1),
        ("Size (kW): 50\n\ntime;PV", (), 1e-3),
    ],
)
def test_what_only_looks_like_a_unit_leaves_a_warning(load, head, foot, factor):
    found = load(head, foot=foot)
    np.testing.assert_allclose(found.series.values, wavy(96) * factor)
    assert codes(found) == ["unit_assumed"]


@pytest.mark.parametrize(
    ("head", "said", "advised", "factor"),
    [
        ("Billed in kWh\ntime;Demand (kVA)", "kVA, but is read as the site's kWh", "kW", 2e-3),
        ("Supply;billed in kWh\ntime;kVA", "kVA, but is read as the site's kWh", "kW", 2e-3),
        ("time;Produced [J]", "J, but is read as the site's MW", "Wh", 8e-6),
        ("time;Yield (kWh/kWp)", "kWh/kWp, but is read as the site's kWh", None, 8e-3),
        ("time;Sun (kWh/m²)", "kWh/m², but is read as the site's kWh", None, 8e-3),
    ],
)
def test_another_quantity_is_named_until_it_is_converted(load, head, said, advised, factor):
    (notice,) = load(head).notices
    assert notice["code"] == "unit_assumed"
    assert f"is in {said}:" in notice["message"]
    found = load(head, factor=2, **{"unit": advised} if advised else {})
    np.testing.assert_allclose(found.series.values, wavy(96) * factor)
    assert codes(found) == []


def test_a_rating_in_kva_is_no_unit(load):
    assert codes(load("time;Transformer 400 kVA (kW)")) == []


def test_a_meter_that_was_unavailable_loses_no_energy(load):
    readings = [100 + at for at in range(97)]
    readings[40], readings[60] = "unavailable", "unknown"
    found = load("time;state", readings, cumulative=True, unit="kWh")
    np.testing.assert_allclose(found.series.values, 4e-3)


def test_a_status_of_w_is_not_watts(load):
    assert load("Einheit;kWh\n\nZeit;Wert;Status", cell="{};W").series.values[0] == 0.4
    assert codes(load("Zeit;Wert;Status", cell="{};W")) == ["unit_assumed"]


@pytest.mark.parametrize("form", ["%d.%m. %H:%M", "%d %b %H:%M", "%m/%d %H:%M"])
def test_an_hour_after_a_date_with_no_year_is_not_taken_for_the_year(write, form):
    rows = [f"{at:{form}};5" for at in clock("2024-11-20", 72, 60)]
    with pytest.raises(InputError, match='repeat = "yearly"'):
        gathered("load", {"file": write(["Zeit;kWh", *rows])}, FIRST, 24)


def test_a_price_keeps_a_w_that_stands_for_west(load):
    assert load("time;DK (W)", role="price").series.values.tolist() == wavy(96).tolist()


def test_a_fee_that_looks_like_one_per_kwh_is_doubted(load):
    role = "import_fee_eur_per_mwh"
    assert codes(load("time;fee", [0.12] * 96, role=role, decimal=".")) == ["unit_assumed"]
    assert codes(load("time;fee", [12] * 96, role=role)) == []


@pytest.mark.parametrize(
    ("head", "settings", "factor", "expected"),
    [
        ("time;PV (kW)", {"factor": 0.9}, 0.0009, []),
        ("time;PV (kW)", {"scale": 0.9}, 0.9, ["unit_replaced"]),
        ("time;PV (kWh)", {"scale": 0.001}, 0.001, ["unit_replaced"]),
        ("time;PV (MWh)", {"scale": 2}, 2, ["unit_replaced"]),
        ("time;PV (MW)", {"scale": 2, "factor": 3}, 6, []),
        ("time;PV", {"scale": 0.001}, 0.001, []),
        ("time;PV", {"factor": 2}, 2, ["unit_assumed"]),
        ("time;PV", {"unit": "Wh", "factor": 2}, 8e-6, []),
    ],
)
def test_a_factor_follows_the_conversion_and_a_scale_says_that_it_replaces_it(
    load, head, settings, factor, expected
):
    found = load(head, **settings)
    np.testing.assert_allclose(found.series.values, wavy(96) * factor)
    assert codes(found) == expected


@pytest.mark.parametrize("minutes", [1, 6, 10, 20])
def test_steps_that_divide_the_hour_are_averaged_by_their_overlap(load, minutes):
    by_minute = np.repeat(wavy(1440 // minutes), minutes) * 60 / minutes / 1000
    found = load("time;Used (kWh)", minutes=minutes)
    np.testing.assert_allclose(found.series.values, by_minute.reshape(96, 15).mean(axis=1))


def test_a_stray_time_among_hours_is_still_refused(write):
    rows = [f"{at},1" for at in clock("2024-11-20", 24, 60)]
    with pytest.raises(InputError, match=r"row \d+"):
        gathered("load", {"file": write(["time,MW", *rows, "2024-11-20 12:20,9"])}, FIRST, 24)


def totals(count):
    return 30_000 + np.append(0, wavy(count).cumsum())


@pytest.mark.parametrize("minutes", [10, 15, 60])
def test_a_running_total_gives_the_energy_between_its_readings(load, minutes):
    count = 1440 // minutes
    found = load("time;Meter (kWh)", totals(count), minutes, cumulative=True)
    np.testing.assert_allclose(
        found.series.values, load("time;Used (kWh)", minutes=minutes).series.values
    )


def test_a_running_total_needs_its_setting(load):
    with pytest.raises(InputError, match="set cumulative = true"):
        load("time;Meter (kWh)", totals(96))
    assert codes(load("time;Meter", totals(96))) == ["unit_assumed", "running_total"]
    daily = np.tile(wavy(96).cumsum(), 2)
    assert codes(load("time;Yield today (kWh)", daily)) == ["running_total"]
    as_it_is = load("time;Meter (kWh)", totals(96), cumulative=False)
    assert (as_it_is.series.values[0], codes(as_it_is)) == (120, [])


def test_a_morning_of_sun_is_no_running_total(load):
    assert codes(load("time;PV (kWh)", np.arange(40), hours=10, role="generation")) == []


def test_a_meters_reset_and_a_long_silence_are_gaps_and_a_short_one_is_spread(load, caplog):
    values = [str(n * 250 if n < 80 else (n - 80) * 250) for n in range(97)]
    values[10:12], values[30:40] = [""] * 2, [""] * 10
    found = load("time;Meter (kWh)", values, cumulative=True).real_values()
    assert np.flatnonzero(~found.known).tolist() == [*range(29, 40), 79]
    np.testing.assert_allclose(found.values[found.known], 1)
    assert "row 82: the running total falls" in caplog.text


def test_readings_a_few_seconds_late_keep_their_energy(write):
    times = clock("2024-11-20", 97, 15)
    rows = [f"{at.replace(second=n % 7)},{n * 250}" for n, at in enumerate(times)]
    series = {"file": write(["time,kWh", *rows]), "cumulative": True}
    assert gathered("load", series, FIRST, 24).series.values.mean() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("head", "values", "cause"),
    [("time;kW", totals(96), "holds a power"), ("time;kWh", wavy(96), "no running total")],
)
def test_what_cannot_be_a_running_total_is_refused(load, head, values, cause):
    with pytest.raises(InputError, match=cause):
        load(head, values, cumulative=True)


def untimed(path, hours=24, first=FIRST, **settings):
    series = {"file": path, "start": "2024-11-20T00:00:00", "step_minutes": 60, **settings}
    return gathered("load", series, first, hours).real_values().values[::4]


def test_rows_with_no_times_run_straight_through_a_clock_change(write):
    path = write(["Plant: synthetic", "MW", *wavy(25), "", "Total: 25 rows"])
    found = untimed(path, 25, "2024-10-26T22:00Z", start="2024-10-27")
    assert found.tolist() == wavy(25).tolist()


def test_a_lone_column_with_decimal_commas_is_not_cut_in_two(write):
    path = write(["MW", "1,5", "2", "0,25"])
    with pytest.raises(InputError, match='set decimal = ","'):
        untimed(path, 3, column=1)
    assert untimed(path, 3, decimal=",").tolist() == [1.5, 2, 0.25]


def test_a_missing_value_among_rows_with_no_times_keeps_its_place(write):
    np.testing.assert_array_equal(untimed(write(["MW", 1, "NaN", 3]), 3), [1, np.nan, 3])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["MW", 1, "", 3], "row 3: in rows with no times, an empty row"),
        (["MW", 1, 2, "broken", 3], "row 4: text interrupts"),
        (["MW", 1, "broken", 2, 3], "row 3: text interrupts"),
        (["n,MW", *(f"{n},5" for n in range(1, 30) if n != 9)], "goes from 8 to 10"),
        (["MW"], "no rows of numbers"),
    ],
)
def test_what_would_shift_rows_with_no_times_is_refused(write, lines, cause):
    with pytest.raises(InputError, match=cause):
        untimed(write(lines))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"start": "2025-01-01"}, "start and step_minutes go together"),
        ({"start": 5, "step_minutes": 60}, "give the time at which"),
        ({"start": "2025-01-01", "step_minutes": 60, "stamps": "end"}, "leave out stamps"),
        ({"time_format": "%d.%m. %H:%M"}, 'with repeat = "yearly" the year may be left out'),
        ({"unit": "kW", "scale": 2}, "write factor"),
        ({"where": {"a": []}}, "give columns and the text"),
        ({"table": 0}, "its number counted from 1"),
    ],
)
def test_settings_that_cannot_be_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        gatherer_of("load", {"file": "a.csv", **settings})


def test_where_takes_a_list_and_warns_of_what_it_misses(export, caplog):
    name = "fluvius_day_and_night"
    both = export(name, where={"Register": ["Afname Dag", "afname nacht"]})
    np.testing.assert_allclose(both.series.values, EXPORTS[name].values)
    assert caplog.text == ""
    export(name, where={"Register": ["Afname Dag", "Afname Nihgt"]})
    assert "no rows where 'Register' is 'Afname Nihgt'" in caplog.text
    assert "times that only the rows with 'Afname Nacht'" in caplog.text


def test_one_blocks_price_covers_only_its_own_hours(export, caplog):
    found = export("regelleistung_afrr_blocks", where={"PRODUCT": "POS_04_08"}).series
    assert np.flatnonzero(found.known[::16]).tolist() == [1, 7]
    assert "where leaves out times" in caplog.text


@pytest.mark.parametrize("unit", ["(EUR/MW/h)", "[\uff08EUR/MW\uff09/h]"])
def test_blocks_are_known_by_their_labels_under_any_header(write, unit):
    each = EXPORTS["regelleistung_afrr_blocks"]
    path = write([f"Tag,Bis,Produkt,Preis {unit},MW", *each.lines[1:]])
    series = {"file": path, "column": "Preis", "where": {"Produkt": "NEG_*"}}
    assert gathered("reserve", series, FIRST, 48).series.values[::16].tolist() == [*wavy(12) + 1]


def test_blocks_that_have_times_of_their_own_keep_them(write):
    rows = [f"{at}Z,POS_{at.hour:02}_{at.hour + 4:02},7" for at in clock("2024-11-20", 12, 240)]
    series = {"file": write(["time,product,EUR/MW/h", *rows])}
    assert gathered("reserve", series, "2024-11-20T00:00Z", 48).series.known.all()


def test_rows_some_hours_apart_keep_their_length_across_a_clock_change(write):
    rows = [f"{at},6" for at in clock("2024-10-26", 24, 180)]
    found = gathered("load", {"file": write(["time,MWh", *rows])}, "2024-10-25T22:00Z", 73)
    assert found.series.values.sum() / 4 == pytest.approx(6 * 24)


@pytest.mark.parametrize("table", [2, "week 2"])
def test_a_table_far_down_a_sheet_is_read_under_its_own_title(write, table):
    rows = [f"{at},{v}" for at, v in zip(clock("2024-11-20", 192, 15), wavy(192), strict=True)]
    lines = ["Week 1 in kW", "", "time,PV", *rows, "", "Week 2 in W", "", "time,PV", *rows, "End"]
    found = gathered("load", {"file": write(lines), "table": table}, FIRST, 48)
    np.testing.assert_allclose(found.series.values, wavy(192) / 1e6)
    lines[-2] = lines[-2].replace(",", ",x")
    with pytest.raises(InputError, match=f"row {len(lines) - 1}"):
        gathered("load", {"file": write(lines), "table": table}, FIRST, 48)


def test_a_table_that_is_not_there_is_refused_with_those_that_are(export):
    with pytest.raises(InputError, match=r"one of 1 \(row 1, 'Prices.*2 \(row 8, 'Volumes"):
        export("bsp_prices_above_volumes", table=3)
