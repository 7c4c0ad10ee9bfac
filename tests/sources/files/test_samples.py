"""Real downloads, each checked against the same data from another file or publisher."""

import csv
import re
import tomllib
from datetime import datetime

import numpy as np
import pytest

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.model.calendar import iso_utc, parse_utc_s
from crosstide.sources.files.reader import FileReader
from crosstide.sources.provider import Query
from crosstide.sources.providers.entsoe_documents import read_document
from tests.support.files import at, spans

LONDON = "Europe/London"


@pytest.fixture(scope="module")
def download(shared):
    reader = FileReader("Europe/Brussels")

    def read(name, zones=None, **settings):
        spec = FileSpec(file=shared / "samples/downloads" / name, **settings)
        return reader.read(spec, zones=zones)

    return read


def reference(shared, year, column):
    """Instants and values of a clean file, read without the reader."""
    with (shared / f"data/be_gb_{year}.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row[column]]
    times_s = [int(datetime.fromisoformat(row["time"]).timestamp()) for row in rows]
    return np.array(times_s), np.array([float(row[column]) for row in rows])


@pytest.mark.parametrize(
    ("name", "settings", "year", "column", "least_rows", "unit"),
    [
        ("entsoe_old_2col/prices_2019.csv", {}, 2019, "be_price", 8760, "EUR/MWh"),
        ("smard/prices_2024_hour.csv", {"column": "belgien"}, 2024, "be_price", 8784, "EUR/MWh"),
        ("smard/prices_2024_hour.csv", {"column": "FRANK"}, 2024, "fr_price", 8784, "EUR/MWh"),
        ("other/BE_2022-2024_rigaux.csv", {"scale": 1000}, 2024, "be_price", 5063, ""),
        ("elexys_xlsx/Belpex_202510.xlsx", {}, 2025, "be_price", 3000, ""),
        ("other/GB_2016-2025_lccc_imrp.csv", {"timezone": LONDON}, 2024, "gb_price", 8784, ""),
        ("other/GB_2016-2025_lccc_imrp.csv", {}, 2025, "gb_price", 11000, ""),
        ("other/BE_2020_offshore_actual_entsoe.csv", {}, 2020, "be_offshore_wind", 7971, "MW"),
    ],
)
def test_download_matches_the_clean_data(
    shared, download, name, settings, year, column, least_rows, unit
):
    series = download(name, **settings)
    times_s, expected = reference(shared, year, column)
    inside = (times_s >= series.start_s) & (times_s < series.end_s)
    assert inside.sum() >= least_rows
    read = series.values[(times_s[inside] - series.start_s) // 900]
    np.testing.assert_allclose(read, expected[inside], atol=1e-3)
    assert series.unit == unit


def test_settlement_periods_average_to_the_hourly_flow(shared, download):
    flow = download("other/neso_demanddata_2024.csv", column="nemo")
    times_s, expected = reference(shared, 2024, "nemo_flow")
    assert spans(flow) == [("2024-01-01T00:00:00Z", "2025-01-01T00:00:00Z", 30)]
    np.testing.assert_allclose(flow.values.reshape(-1, 4).mean(axis=1)[:-1], expected[1:])
    assert times_s[1] == flow.start_s


@pytest.mark.parametrize(
    ("name", "settings", "year", "minutes", "unit"),
    [
        ("energy_charts/DE_2023.csv", {"column": "day ahead"}, 2023, 60, "EUR/MWh"),
        ("energy_charts/DE_2023.csv", {"column": "Renewable"}, 2023, 60, "MW"),
        ("entsoe_new_prices/prices_2024.csv", {}, 2024, 60, "EUR/MWh"),
        ("entsoe_new_prices/prices_2025.csv", {"column": "day-ahead"}, 2025, 15, "EUR/MWh"),
        ("entsoe_old_4col/FI_prices_2020.csv", {}, 2020, 60, "EUR/MWh"),
        ("entsoe_old_load/FI_load_2019.csv", {"column": "forecast"}, 2019, 60, "MW"),
        ("nordpool/elspot_2021.csv", {}, 2021, 60, ""),
    ],
)
def test_a_year_is_whole(download, name, settings, year, minutes, unit):
    series = download(name, **settings)
    assert spans(series) == [(f"{year - 1}-12-31T23:00:00Z", f"{year}-12-31T23:00:00Z", minutes)]
    assert series.unit == unit


def test_the_repeated_hour_keeps_its_order(download):
    hourly = download("nordpool/elspot_2021.csv")
    assert (at(hourly, "2021-10-31T00:00Z"), at(hourly, "2021-10-31T01:00Z")) == (69.03, 64.49)
    marked = download("entsoe_new_prices/prices_2025.csv")
    assert (at(marked, "2025-10-26T00:45Z"), at(marked, "2025-10-26T01:00Z")) == (2.18, 2.54)


def test_a_glob_joins_years_of_different_steps(download):
    assert spans(download("entsoe_new_prices/prices_*.csv")) == [
        ("2023-12-31T23:00:00Z", "2024-12-31T23:00:00Z", 60),
        ("2024-12-31T23:00:00Z", "2025-12-31T23:00:00Z", 15),
    ]


def test_a_week_under_a_licence_line(download):
    price = download("energy_charts/NL_2025_w27.csv", column="auction")
    assert spans(price) == [("2025-06-29T22:00:00Z", "2025-07-03T22:00:00Z", 60)]
    assert (price.values[0], price.values[-1], price.unit) == (98.73, 130, "EUR/MWh")


def test_rows_per_direction_are_netted(download):
    name = "entsoe_new_flows/IFA2_2025.csv"
    flow = download(name, timezone="UTC", from_zone="FR", to_zone="GB")
    assert (at(flow, "2025-01-01T00:00Z"), at(flow, "2025-03-30T02:00Z")) == (-994.25, 209.75)
    back = download(name, timezone="UTC", zones=("GB", "FR"))
    np.testing.assert_array_equal(back.values, -flow.values)


def test_exchange_rates_are_daily_with_weekends_missing(shared, download):
    rate = download("other/eurofxref-hist.zip", column="gbp")
    assert at(rate, "2026-04-09T22:00Z") == at(rate, "2026-04-10T21:45Z") == 0.87105
    assert np.isnan(at(rate, "2026-04-11T12:00Z"))
    assert set(rate.step_minutes.tolist()) == {0, 1440}
    assert at(rate, "2023-12-29T12:00Z") == reference(shared, 2024, "gbp_per_eur")[1][0]


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("other/BE_2022-2024_rigaux.csv", {}, r"rigaux.csv, row \d+.*scale = 1000"),
        ("entsoe_new_flows/IFA2_2025.csv", {"zones": ("FR", "GB")}, r"row 42\d\d.*timezone"),
        ("entsoe_new_flows/IFA2_2025.csv", {"zones": ("BE", "GB")}, "from_zone.*BZN.FR"),
        ("smard/prices_2024_hour.csv", {"column": "Dänemark"}, "several.*Dänemark 2"),
        ("entsoe_old_load/FI_load_2019.csv", {}, "set column.*Forecast.*Actual"),
    ],
)
def test_what_a_download_leaves_open_is_refused(download, name, settings, message):
    with pytest.raises(InputError, match=message):
        download(name, **settings)


@pytest.mark.parametrize("timezone", ["Europe/Brussels", "UTC"])
def test_a_change_of_step_and_one_missing_price(shared, timezone):
    spec = FileSpec(file=shared / "data/be_gb_2025.csv", column="be_price")
    assert spans(FileReader(timezone).read(spec)) == [
        ("2024-12-31T23:00:00Z", "2025-03-30T01:00:00Z", 60),
        ("2025-03-30T02:00:00Z", "2025-09-30T22:00:00Z", 60),
        ("2025-09-30T22:00:00Z", "2025-11-16T23:00:00Z", 15),
    ]


def test_the_made_up_layouts_give_their_stated_readings(shared):
    folder = shared / "samples/made_up"
    with (folder / "expected.tsv").open() as file:
        cases = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    assert cases
    for case in cases:
        spec = FileSpec(file=folder / case["file"], **tomllib.loads(f"s = {case['settings']}")["s"])
        series = FileReader(case["config_timezone"]).read(spec)
        start_s, minutes = parse_utc_s(case["first_start_utc"]), int(case["step_minutes"])
        end_s = start_s + int(case["count"]) * minutes * 60
        assert spans(series) == [(iso_utc(start_s), iso_utc(end_s), minutes)], case["file"]
        assert series.values.mean() == pytest.approx(float(case["mean"]), abs=1e-4), case["file"]


@pytest.mark.parametrize(
    "name", ["A44_BE_60M_15M_mix", "A44_DE-LU_2026_two_sequences", "A44_FI_15min", "A44_FR"]
)
def test_a_saved_entsoe_document_reads_as_the_reply_did(shared, name):
    path = shared / f"samples/api/entsoe/{name}.xml"
    saved, text = FileReader("UTC").read(FileSpec(file=path)), path.read_text()
    query = Query("price", re.search(r"<in_Domain.mRID[^>]*>([^<]+)", text)[1])
    reply = read_document(text, query, saved.start_s - 86_400, saved.end_s + 86_400).trimmed()
    assert (spans(saved), saved.unit) == (spans(reply), reply.unit)
    np.testing.assert_array_equal(saved.values, reply.values)


def test_saved_entsoe_flows_are_netted(shared):
    def flow(name, zones):
        spec = FileSpec(file=shared / "samples/api/entsoe" / name, where={"contract": "day-ahead"})
        return FileReader("UTC").read(spec, zones=zones).values

    out, back = flow("A09_BE_NL_exports.xml", None), flow("A09_BE_NL_imports.xml", None)
    net = flow("A09_BE_NL_*.xml", ("BE", "NL"))
    assert out.any()
    assert back.any()
    np.testing.assert_array_equal(net, out - back)
