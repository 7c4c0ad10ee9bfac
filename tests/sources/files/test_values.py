"""Numbers, their units, and the rows that make up a flow."""

import pytest

from crosstide.errors import InputError
from tests.support.files import read, read_prices, step_values


def table(cells, header="value", separator=";", minutes=60):
    times = (f"2025-01-06T{n * minutes // 60:02}:{n * minutes % 60:02}Z" for n in range(len(cells)))
    return [f"time{separator}{header}", *map(separator.join, zip(times, cells, strict=True))]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.022,27", "5,1", "-3"], [1022.27, 5.1, -3]),
        (["1,022.27", "5.1", "+3"], [1022.27, 5.1, 3]),
        (["1.022", "5,1"], [1022, 5.1]),
        (["1,022", "5,1"], [1.022, 5.1]),
        (["1\xa0022,5", "1\u202f000", "1'000"], [1022.5, 1000, 1000]),
        ([".082", "-.001", "9.9e-06", "1E3"], [0.082, -0.001, 9.9e-6, 1000]),
        (["\u22125.5", "(5.5)", "5.5-", "\uff15"], [-5.5, -5.5, -5.5, 5]),
        (["€ 5,50", "€ € -5,50", "-€ 5,50", "5,50 €"], [5.5, -5.5, -5.5, 5.5]),
        (["1", "n/e", "N/A", "-", "", "NaN", "#N/A", "null", "2"], [1, 2]),
    ],
)
def test_spellings_of_numbers(write, cells, expected):
    assert step_values(read(write(table(cells)))) == expected


@pytest.mark.parametrize(
    "bad",
    ["about 5", "5 apples", "inf", "1e999", "1_000", "5,5", "1.2.3", "5%", "--5", "5²", "1 2"],
)
def test_what_is_no_number_names_its_cell(write, bad):
    with pytest.raises(InputError, match=r"prices\.csv, row 3, column 'value'"):
        read(write(table(["1.5", bad, "2.5"])))


def test_three_digits_after_a_mark_need_evidence(write):
    loads = ["10.467", "9.920"]
    with pytest.raises(InputError, match=r"row 2.*'10\.467' is ambiguous.*decimal"):
        read(write(table(loads)))
    assert step_values(read(write(table(loads)), decimal=",")) == [10467, 9920]
    assert step_values(read(write(table(loads, separator=",")))) == [10.467, 9.92]
    assert step_values(read(write(table(loads, "price")))) == [10.467, 9.92]
    beside_prices = table([f"{load};50,1" for load in loads], "load;price")
    assert step_values(read(write(beside_prices), column="load")) == [10467, 9920]


@pytest.mark.parametrize(
    ("header", "value", "unit"),
    [
        ("Day-ahead Price [EUR/MWh]", 2, "EUR/MWh"),
        ("Price (EUR/MWhe)", 2, "EUR/MWh"),
        ("Preis €/kWh", 2000, "EUR/MWh"),
        ("Preis in ct/kWh", 20, "EUR/MWh"),
        ("Prix (c€/kWh)", 20, "EUR/MWh"),
        ("price_eur_per_kwh", 2000, "EUR/MWh"),
        ("price_kwh", 2000, ""),
        ("Agile (p/kWh)", 20, "GBP/MWh"),
        ("£/MWh", 2, "GBP/MWh"),
        ("Zone C €/MWh", 2, "EUR/MWh"),
        ("SpotPriceDKK", 2, "DKK/MWh"),
        ("gbp_per_eur", 2, ""),
        ("Flow (MW)", 2, "MW"),
        ("wind_kw", 0.002, "MW"),
        ("Load [GW]", 2000, "MW"),
        ("Netzlast [MWh]", 8, "MW"),
        ("LBMP ($/MWHr)", 2, "USD/MWh"),
        ("DollarsPerMegawattHour", 2, "USD/MWh"),
        ("cents per kilowatt-hour", 20, "EUR/MWh"),
        ("RRP (A$/MW-h)", 2, "AUD/MWh"),
        ("NZD $/MW h", 2, "NZD/MWh"),
        ("Cena [zł/MWh]", 2, "PLN/MWh"),
        ("PTF (TL/MWh)", 2, "TRY/MWh"),
        ("Ціна, грн/МВт.год", 2, "UAH/MWh"),
        ("価格(円/kWh)", 2000, "JPY/MWh"),
        ("Price GR €/MWh", 2, "EUR/MWh"),
        ("Price RS", 2, ""),
        ("Load (megawatts)", 2, "MW"),
        ("Flow MW hourly", 2, "MW"),
    ],
)
def test_units_in_headers(write, header, value, unit):
    series = read(write(table(["2", "2"], header, minutes=15)))
    assert (series.values[0], series.unit) == (value, unit)


@pytest.mark.parametrize(
    "content",
    [
        ["Prices in GBP/kWh", *table(["2", "2"], "GB")],
        table(["2 GBP/kWh", "2 GBP/kWh"]),
        table(["2;GBP", "2;GBP"], "Price [Currency/kWh];Currency"),
        table(["2;GBP/kWh", "2;GBP/kWh"], "value;unit"),
    ],
)
def test_units_elsewhere(write, content):
    series = read(write(content))
    assert (series.values[0], series.unit) == (2000, "GBP/MWh")


def test_a_unit_is_not_borrowed_from_another_column(write):
    path = write(["Prices in EUR/kWh", *table(["2;3;4"] * 2, "BE;flow;wind [GW]")])
    assert [read(path, column=name).values[0] for name in ("BE", "flow", "wind")] == [2000, 3, 4000]


def test_a_given_scale_replaces_the_conversion(write):
    path = write(table(["0.25", "0.5"], "price [EUR/kWh]"))
    assert [read(path, scale=scale).values[0] for scale in (1000, 1)] == [250, 0.25]


def test_reversing_the_sign_keeps_the_conversion(write):
    path = write(table(["100", "200"], "Export [MWh]", minutes=15))
    assert step_values(read(path, scale=-1)) == [-400, -800]


def test_prices_that_look_per_kwh_need_a_scale(write):
    path = write(table([f"0.0{n + 50}" for n in range(24)], "price"))
    with pytest.raises(InputError, match=r"row 25.*scale = 1000"):
        read(path)
    assert read(path, scale=1000).values[0] == 50


def test_what_a_series_is_for_outranks_its_header(write):
    cells = [f"0.8{n + 50}" for n in range(24)]
    with pytest.raises(InputError, match="scale = 1000"):
        read(write(table(cells, "BE")), item="price")
    assert read(write(table(cells, "Price")), item="exchange_rate").values[0] == 0.85


FLOWS = [
    "MTU (UTC),Out Area,In Area,Physical Flow (MW)",
    "2025-01-06 00:00,BZN|BE,BZN|GB,900",
    "2025-01-06 00:00,BZN|GB,BZN|BE,0",
    "2025-01-06 00:00,BZN|BE,BZN|NL,55",
    "2025-01-06 01:00,BZN|BE,BZN|GB,10",
    "2025-01-06 01:00,BZN|GB,BZN|BE,410",
    "2025-01-06 02:00,BZN|BE,BZN|GB,n/e",
    "2025-01-06 02:00,BZN|GB,BZN|BE,0",
]
FLOW_COLUMNS = table(["900,0", "10,410"], "BZN|BE > BZN|GB [MW],BZN|GB > BZN|BE [MW]", ",")

COUNTRIES = "Belgium (BE) > United Kingdom (UK) [MW],United Kingdom (UK) > Belgium (BE) [MW]"


def test_countries_of_several_words_are_netted(write):
    path = write(table(["900,0", "10,410"], COUNTRIES, ","))
    assert step_values(read(path, zones=("BE", "GB"))) == [900, -400]
    assert step_values(read(path, from_zone="United Kingdom", to_zone="Belgium")) == [-900, 400]


def test_column_picks_the_kind_of_flow_where_each_direction_has_several(write):
    ways = ("BZN|BE > BZN|GB", "BZN|GB > BZN|BE")
    header = ";".join(f"{way} {kind} [MW]" for way in ways for kind in ("Day Ahead", "Total"))
    path = write(table(["900;1;0;2", "10;3;410;5"], header))
    assert step_values(read(path, zones=("BE", "GB"), column="day ahead")) == [900, -400]
    assert step_values(read(path, column="total", from_zone="GB", to_zone="BE")) == [1, 2]
    assert step_values(read(path, zones=("BE", "GB"), column=f"{ways[1]} Total")) == [2, 5]


@pytest.mark.parametrize("content", [FLOWS, FLOW_COLUMNS])
def test_directions_are_netted(write, content):
    path = write(content)
    assert step_values(read(path, zones=("BE", "GB"))) == [900, -400]
    assert step_values(read(path, zones=("BE", "GB"), from_zone="gb", to_zone="BZN|BE")) == [
        -900,
        400,
    ]


@pytest.mark.parametrize("content", [FLOWS[:6], FLOW_COLUMNS])
def test_capacities_are_read_one_way(write, content):
    path = write(content)
    assert step_values(read(path, zones=("BE", "GB"), item="capacity")) == [900, 10]
    assert step_values(read(path, zones=("GB", "BE"), item="capacity")) == [0, 410]
    with pytest.raises(InputError, match="only the other direction"):
        read(write(FLOWS[:2]), zones=("GB", "BE"), item="capacity")


@pytest.mark.parametrize("zones", [None, ("BE", "FR"), ("GB", "NL"), ("BE", "BE")])
def test_directions_need_zones_that_the_file_has(write, zones):
    with pytest.raises(InputError, match=r"set from_zone and to_zone.*'BZN\|BE', 'BZN\|GB'"):
        read(write(FLOWS), zones=zones)


def test_one_direction_alone_takes_its_sign_from_the_zones(write):
    assert step_values(read(write([FLOWS[0], FLOWS[5]]), zones=("BE", "GB"))) == [-410]


def test_zones_are_refused_where_they_would_do_nothing(write):
    path = write(table(["1", "2"]))
    assert step_values(read(path, zones=("GB", "BE"))) == [1, 2]
    with pytest.raises(InputError, match="names no directions"):
        read(path, from_zone="GB", to_zone="BE")


def test_rows_per_zone(write):
    path = write(table(["DK1;1", "DK1;2"], "area;price") + table(["DK2;3", "DK2;4"])[1:])
    with pytest.raises(InputError, match=r"where = \{ 'area' = ... \} to one of 'DK1', 'DK2'"):
        read(path)
    assert step_values(read(path, where={"area": "DK2"})) == [3, 4]
    assert step_values(read(path, from_zone="dk2")) == [3, 4]
    assert step_values(read(path, column="DK1")) == [1, 2]


def test_another_auction_never_stands_in(write):
    header, first = "Sequence;Price", ["Sequence Sequence 1;1", "Sequence Sequence 1;2"]
    second = table(["Sequence Sequence 2;9"] * 12, header, minutes=15)
    assert step_values(read(write(second + table(first)[1:]))) == [1, 2]
    with pytest.raises(InputError, match="not the coupled day-ahead auction"):
        read(write(second))


@pytest.mark.parametrize(
    ("content", "currency"),
    [
        (table(["5", "6"], "LBMP ($/MWHr)"), "USD"),
        (table(["5", "6"], "RRP ($)"), "AUD"),
        (table(["5", "6"], "Price (KZT/MWh)"), "KZT"),
        (table(["5", "6"], "SMP RMB/MWh"), "CNY"),
        (table(["$5", "$6"], "BE"), "NZD"),
        (table(["5 kr", "6 kr"], "SE3"), "SEK"),
        (table(["0.5", "0.6"], "øre/kWh"), "NOK"),
        (table(["5;GBP", "6;GBP"], "value;valuta"), "GBP"),
        (["Currency: CHF", *table(["5", "6"], "CH")], "CHF"),
        (["Currency: CHF", *table(["5", "6"], "Price/MWh")], "CHF"),
    ],
)
def test_a_currency_anywhere_is_a_claim(write, content, currency):
    with pytest.raises(InputError, match="but this market's prices are in EUR/MWh: set the market"):
        read_prices(write(content))
    series = read_prices(write(content), currency)
    assert (step_values(series), series.unit) == ([5, 6], f"{currency}/MWh")


def test_a_sign_that_is_not_known_is_a_claim_until_unit_names_it(write):
    path = write(table(["5", "6"], "₱/kWh"))
    with pytest.raises(InputError, match="is in ₱/MWh"):
        read_prices(path)
    assert step_values(read_prices(path, "PHP", unit="PHP/kWh")) == [5000, 6000]


def test_three_capitals_that_are_no_currency_claim_none(write):
    assert step_values(read_prices(write(table(["5", "6"], "Price (LMP/MWh)")))) == [5, 6]


def test_a_currency_is_not_borrowed_from_another_column(write):
    assert read_prices(write(table(["5;6"] * 2, "BE;GB (£)")), column="BE").unit == ""


def test_a_scale_does_not_hide_a_wrong_currency(write, caplog):
    path = write(table([f"0.{n + 50}" for n in range(24)], "SpotPriceDKK"))
    for settings in ({}, {"scale": -1}):
        with pytest.raises(InputError, match="is in DKK/MWh"):
            read_prices(path, **settings)
    assert read_prices(path, scale=134).values[0] == 67
    assert "is in DKK/MWh, but this market's prices are in EUR/MWh" in caplog.text


@pytest.mark.parametrize(
    ("unit", "value"),
    [("EUR/MWh", 2), ("EUR/kWh", 2000), ("GBP cent/kWh", 20), ("kW", 0.002), ("MWh", 8)],
)
def test_a_given_unit_outranks_the_header(write, unit, value):
    assert read(write(table(["2", "2"], "GW", minutes=15)), unit=unit).values[0] == value


def test_where_takes_rows_by_several_labels(write):
    content = ["time;node;kind;price"] + [
        line
        for n, labels in enumerate(["7;LMP", "7;loss", "8;LMP", "8;loss"])
        for line in table([f"{labels};{n}"] * 12)[1:]
    ]
    path = write(content)
    with pytest.raises(InputError, match=r"set where = \{ 'node' = ... \} to one of '7', '8'"):
        read(path, column="price", from_zone="LMP")
    assert step_values(read(path, column="price", where={"node": 8, "kind": "lmp"})) == [2] * 12
    with pytest.raises(InputError, match="no rows where 'node' is '9'; it has '7', '8'"):
        read(path, column="price", where={"node": 9})


def test_files_with_one_direction_each_are_netted(write):
    write([FLOWS[0], FLOWS[1], FLOWS[4]], "out.csv")
    path = write([FLOWS[0], FLOWS[2], FLOWS[5]], "back.csv")
    assert step_values(read(path.with_name("*.csv"), zones=("BE", "GB"))) == [900, -400]


def test_a_unit_that_is_not_known_is_told_until_unit_names_it(write, caplog):
    path = write(table(["5", "6"], "Price (USc/kWh)"))
    assert step_values(read_prices(path, "USD", unit="USD cent/kWh")) == [50, 60]
    assert not caplog.text
    read_prices(path, "USD")
    assert "the unit 'USc/kWh' is not known" in caplog.text
