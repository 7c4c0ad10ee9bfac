"""Prices of reserves, from FCR results and from plain tables. All but the samples are synthetic."""

import csv
from datetime import date, datetime, timedelta

import numpy as np
import pytest

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.model.calendar import parse_utc_s
from crosstide.sources.fcr import COUNTRY_BY_ZONE, usual_demand
from crosstide.sources.files.reader import FileReader
from tests.support import standin_regelleistung as standin
from tests.support.driven import BRUSSELS, SYNTHETIC, make_config
from tests.support.files import spans, step_values
from tests.support.standin_regelleistung import made_up_fcr, result_rows, workbook
from tests.support.standin_setup import same, span

DAYS = span("2025-10-25", "2025-10-28")
PRICES = {
    name: made_up_fcr(*DAYS, seed) for seed, name in enumerate(("BELGIUM", "DENMARK", "GERMANY"))
}
ROWS = result_rows(PRICES, date(2025, 10, 25), date(2025, 10, 27))
HEADER = "DATE_FROM,DATE_TO,TENDER_NUMBER,PRODUCTNAME,BE_SETTLEMENTCAPACITY_PRICE_[EUR/MW]"


def read(path, zone="BE", **settings):
    # FCR's blocks keep their own clock, whatever the configuration's.
    spec, reader = FileSpec(file=path, **settings), FileReader("UTC")
    return reader.read(spec, zone=zone, item="reserve_price", currency="EUR")


def blocks(day, *rows):
    return [HEADER, *(f"{day},{day},{row}" for row in rows)]


def hourly(header, every_h=1):
    return [f"time,{header}", *(f"2025-01-01T{h:02}:00Z,8.5" for h in range(0, 24, every_h))]


def gathered(path, zone):
    config = make_config(
        markets={"home": {"price": SYNTHETIC, "zone": zone}},
        links={},
        reserves={"FCR": {"price": {"file": str(path)}, "max_mw": 2}},
    )
    inputs = patient_gatherer(config, NoArchive()).gather(date(2025, 10, 25), date(2025, 10, 27))
    return inputs.series("reserves.FCR.price")


@pytest.mark.parametrize(
    ("zone", "country"), [("BE", "BELGIUM"), ("de-lu", "GERMANY"), ("DK1", "DENMARK")]
)
def test_the_home_zone_picks_the_country_of_a_download(write, zone, country):
    assert same(gathered(write(workbook(ROWS), "FCR.xlsx"), zone), PRICES[country])


def test_a_download_saved_as_csv_under_a_title(write):
    def spelt(cell):
        return f"{cell:%d.%m.%Y}" if isinstance(cell, date) else str(cell).replace(".", ",")

    path = write(["FCR;results", *(";".join(map(spelt, row)) for row in ROWS)])
    assert same(read(path).window(*DAYS), PRICES["BELGIUM"])
    assert same(read(path, column="germany_settlement").window(*DAYS), PRICES["GERMANY"])
    assert same(read(path, from_zone="DK").window(*DAYS), PRICES["DENMARK"])


@pytest.mark.parametrize(
    ("day", "block", "start", "end", "hours"),
    [
        ("2025-03-29", "00_04", "2025-03-28T23", "2025-03-29T03", 4),
        ("2025-03-30", "00_04", "2025-03-29T23", "2025-03-30T02", 3),
        ("2025-10-26", "00_04", "2025-10-25T22", "2025-10-26T03", 5),
        ("2025-10-26", "20_24", "2025-10-26T19", "2025-10-26T23", 4),
        ("2020-01-15", "00_24", "2020-01-14T23", "2020-01-15T23", 24),
    ],
)
def test_a_blocks_price_is_spread_over_its_real_hours(write, day, block, start, end, hours):
    series = read(write(blocks(day, f"1,NEGPOS_{block},120")))
    assert spans(series) == [(f"{start}:00:00Z", f"{end}:00:00Z", hours * 60)]
    assert (set(series.values), series.unit) == ({120 / hours}, "EUR/MW/h")


def test_a_second_tender_counts_only_where_it_is_asked_for(write):
    rows = "1,NEGPOS_00_04,40", "1,NEGPOS_04_08,-", "2,NEGPOS_00_04,900", "2,NEGPOS_04_08,900"
    path = write(blocks("2025-01-01", *rows))
    assert read(path).values.tolist() == [10] * 16
    assert set(read(path, where={"TENDER_NUMBER": 2}).values) == {225}


def test_a_scale_comes_on_top_of_the_hours_and_says_so(write, caplog):
    series = read(write(blocks("2025-01-01", "1,NEGPOS_00_04,40")), scale=0.5, offset=-1)
    assert set(series.values) == {4}
    assert "already divided by its hours" in caplog.text


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"zone": "DK2"}, "for the zone 'DK2': set column to one of 'BELGIUM_SETTLEMENT"),
        ({"column": "belgium_demand"}, "is in MW, but a reserve's price is in EUR/MW/h"),
    ],
)
def test_a_download_without_the_wanted_price_is_refused(write, settings, cause):
    with pytest.raises(InputError, match=cause):
        read(write(workbook(ROWS), "FCR.xlsx"), **settings)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,NEGPOS_08_04,1", "row 3, column 'PRODUCTNAME': 'NEGPOS_08_04' is not a block"),
        ("1,NEGPOS_00_04,41", "row 3: the value for 2024-12-31T23:00:00Z overlaps"),
        (",NEGPOS_00_04,41", "row 3: the value for 2024-12-31T23:00:00Z overlaps"),
        ("first,NEGPOS_04_08,1", "row 3, column 'TENDER_NUMBER': 'first' is not a number"),
    ],
)
def test_a_bad_row_is_named(write, row, cause):
    with pytest.raises(InputError, match=cause):
        read(write(blocks("2025-01-01", "1,NEGPOS_00_04,40", row)))


def test_a_negative_price_is_refused(write):
    with pytest.raises(InputError, match=r"reserves\.FCR\.price must not be negative"):
        gathered(write(blocks("2025-10-25", "1,NEGPOS_00_04,-4")), "BE")


@pytest.mark.parametrize(
    ("lines", "settings", "expected"),
    [
        *[
            (hourly(header), {}, 8.5)
            for header in (
                *("fcr_eur_per_mw_h", "FCR (EUR/MW/h)", "price [(EUR/MW)/h]", "€/MW per hour"),
                *("price per MW and hour", "price", "price (EUR)"),
            )
        ],
        (hourly("ct/kW/h"), {}, 85),
        (hourly("EUR/MW/h", 4), {}, 8.5),
        (hourly("EUR/MWh"), {"unit": "EUR/MW/h"}, 8.5),
        (hourly("price", 4), {"unit": "EUR/MW"}, 2.125),
        (hourly("EUR/MW"), {"scale": 0.25}, 2.125),
    ],
)
def test_a_plain_table_gives_prices_per_mw_and_hour(write, lines, settings, expected):
    assert read(write(lines), **settings).values.tolist() == [expected] * 96


@pytest.mark.parametrize(
    "lines",
    [
        *map(hourly, ("EUR/MW", "EUR/MW/4h", "EUR/MW/week", "eur_per_mw_block", "price per MW")),
        *map(hourly, ("EUR per block", "EUR/MWh", "GBP/MW/h", "price (GBP)", "volume (MW)")),
        hourly("price", 4),
        ["Prices in EUR/MW", "", *hourly("capacity price")],
        ["time,price,unit", *(f"{line},EUR/MW" for line in hourly("")[1:])],
    ],
)
def test_no_other_unit_passes_for_a_price_per_hour(write, lines):
    with pytest.raises(InputError, match='set unit = "EUR/MW/h" if each price is for an hour'):
        read(write(lines))


@pytest.mark.parametrize("first", [date(2025, 3, 29), date(2025, 10, 25)])
@pytest.mark.parametrize(
    ("header", "label"),
    [
        ("time", "{0:%Y-%m-%d %H:%M}"),
        ("end", "{1:%Y-%m-%dT%H:%M%z}"),
        ("time", "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}"),
    ],
)
def test_a_plain_table_of_blocks_keeps_them_across_a_clock_change(write, first, header, label):
    lines, expected = [f"{header},price"], []
    for _, _, *span_s in standin.blocks(first, first + timedelta(2)):
        lines += [label.format(*(datetime.fromtimestamp(s, BRUSSELS) for s in span_s)) + ",60"]
        slots = (span_s[1] - span_s[0]) // 900
        expected += [240 / slots] * slots
    assert read(write(lines), unit="EUR/MW", timezone=BRUSSELS.key).values.tolist() == expected


def test_small_prices_are_not_taken_for_prices_per_kwh(write):
    lines = ["time,price", *(f"2025-01-01T{hour:02}:00Z,{hour / 25}" for hour in range(24))]
    assert step_values(read(write(lines))) == [hour / 25 for hour in range(24)]


def test_a_zone_has_its_countrys_demand():
    found = [usual_demand(zone, 2025) for zone in ("be", "DE-LU", "DK2", "GB")]
    assert found == [(2025, 86), (2025, 528), None, None]
    assert [usual_demand("BE", year) for year in (2019, 2030)] == [(2025, 86), (2026, 94)]


def test_real_downloads_agree_with_an_independent_reading(shared):
    path = shared / "data/be_extras.csv"
    found = read(shared / "samples/api/regelleistung/FCR_*")
    assert ((found.start_s, found.end_s), found.gaps()) == (span("2024-01-01", "2026-01-01"), [])
    with path.open() as file:
        rows = [row for row in csv.DictReader(file) if parse_utc_s(row["time"]) < found.end_s]
    expected = [float(row["fcr_eur_per_mw_h"]) for row in rows]
    assert np.abs(found.values[::4] - expected).max() < 1e-4


def test_the_demands_are_those_of_the_latest_download(shared):
    reader, path = FileReader("UTC"), shared / "samples/api/regelleistung/FCR_2025.xlsx"
    for zone, country in COUNTRY_BY_ZONE.items():
        spec = FileSpec(file=path, column=f"{country.name}_DEMAND", where={"TENDER_NUMBER": 1})
        assert set(reader.read(spec).values) == {usual_demand(zone, 2025).demand_mw}
        stated_mw = reader.read(FileSpec(file=path), zone=zone, item="reserve_demand")
        assert (stated_mw.start_s, stated_mw.end_s) == span("2025-01-01", "2026-01-01")
        assert set(stated_mw.values) == set(reader.read(spec).values)
