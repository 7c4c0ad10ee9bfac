"""ENTSO-E over real HTTP, with the faults that users of other clients have met."""

import numpy as np
import pandas as pd
import pytest
from entsoe import EntsoeRawClient

from crosstide.errors import InputError
from crosstide.model.calendar import DAY_S
from crosstide.model.series import Series
from crosstide.sources.provider import Query, SourceError
from tests.support.standin import Answer
from tests.support.standin_entsoe import TOKEN, acknowledgement, document, key, period, time_series
from tests.support.standin_setup import connect, made_up, same, span

BE = Query("price", "BE", currency="EUR")
DAY = span("2025-10-14", "2025-10-15")
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"


def prices(points, minutes=60, day=DAY, **header):
    header = {"currency_Unit.name": "EUR", "curveType": "A03", **header}
    return time_series(header, period(*day, minutes, points))


@pytest.fixture
def read(entsoe, clock):
    def read(*series, days=DAY):
        entsoe.fail(Answer(document("A44", series)))
        return connect("entsoe", entsoe, clock).fetch(BE, *days)

    return read


@pytest.mark.parametrize("item", ["price", "schedule", "physical", "capacity", "wind", "load"])
def test_each_item_comes_back_across_a_change_of_resolution_and_of_the_clock(entsoe, clock, item):
    days, hourly = span("2025-09-20", "2025-10-27"), span("2025-09-20", "2025-10-01")
    given = made_up(*hourly).window(*days).filled_from(made_up(*days, minutes=15))
    if item in ("schedule", "physical"):
        entsoe.set_flow("BE", "GB", given, item)
    else:
        entsoe.put(key(item, "BE", "GB" if item == "capacity" else "BE"), given)
    found = connect("entsoe", entsoe, clock).fetch(Query(item, "be", "gb"), *days)
    assert same(found, given)
    assert np.array_equal(found.step_minutes, given.step_minutes)
    assert found.unit == ("EUR/MWh" if item == "price" else "MW")


@pytest.mark.parametrize("ignores_offset", [False, True])
def test_a_year_has_every_hour_once(entsoe, clock, ignores_offset):
    year = span("2024-01-01", "2025-01-01")
    starts_s = np.arange(*year, 3600)
    entsoe.set_price("BE", Series.from_intervals(starts_s, starts_s + 3600, starts_s // 3600))
    entsoe.ignores_offset = ignores_offset
    found = connect("entsoe", entsoe, clock).fetch(BE, *year)
    assert found.values.size == 8784 * 4
    assert np.array_equal(found.values, found.times_s // 3600)
    assert len(entsoe.requests) == 14


@pytest.mark.parametrize("ignores_offset", [False, True])
def test_more_than_100_series_are_fetched_in_halves(entsoe, clock, ignores_offset):
    days = span("2025-02-01", "2025-03-01")
    entsoe.set_price("BE", given := made_up(*days))
    entsoe.copies, entsoe.ignores_offset = 4, ignores_offset
    assert same(connect("entsoe", entsoe, clock).fetch(BE, *days), given)
    assert len({seen.target for seen in entsoe.requests}) == len(entsoe.requests) == 3


def test_halving_ends_at_a_day(entsoe, clock):
    entsoe.fail(acknowledgement("The number of instances (365) exceeds the maximum (100)", 400))
    with pytest.raises(SourceError, match="number of instances"):
        connect("entsoe", entsoe, clock).fetch(BE, *span("2025-02-01", "2025-03-01"))
    assert len(entsoe.requests) == 6


def test_a_calendar_month_stays_within_the_range_limit(entsoe, clock):
    may = span("2025-05-01", "2025-06-01")
    entsoe.set_load("BE", given := made_up(*may))
    provider = connect("entsoe", entsoe, clock, patient=True)
    assert same(provider.fetch(Query("load", "BE"), *may), given)

    provider.chunk_days, entsoe.requests = 31, []
    with pytest.raises(SourceError, match="P1M") as caught:
        provider.fetch(Query("load", "BE"), *may)
    assert (caught.value.kind, len(entsoe.requests)) == ("refused", 1)


def test_a_backfill_leaves_most_of_the_tokens_limit_to_the_daemon(entsoe, clock):
    provider = connect("entsoe", entsoe, clock, patient=True)
    provider.fetch(BE, *span("2015-01-01", "2025-01-01"))
    times_s = np.array([seen.at_s for seen in entsoe.requests])
    assert times_s.size > 120
    assert (times_s[120:] - times_s[:-120]).min() >= 60


def test_a03_fills_to_the_periods_end_and_no_further(read):
    days = span("2025-10-14", "2025-10-16")
    day = prices([(position, position) for position in range(1, 96)], minutes=15)
    found = read(day, day, days=days)
    assert found.values[:96].tolist() == [*range(1, 96), 95]
    assert not found.known[96:].any()


def test_gaps_stay_gaps_in_a01_and_before_the_first_point(read):
    assert read(prices([(2, 5), (4, 6)], curveType="A01")).gaps() == [(0, 4), (8, 12), (16, 96)]
    assert read(prices([(2, 5)])).gaps() == [(0, 4)]


def test_hourly_values_sent_as_quarter_hours_are_expanded(read):
    quarters = prices([(1 + 4 * hour, hour) for hour in range(24)], minutes=15)
    hours = prices([(1 + hour, hour) for hour in range(24)])
    for found in (read(quarters), read(quarters, hours)):
        assert np.array_equal(found.values, np.arange(96) // 4)


def test_copies_that_disagree_are_refused_but_cost_no_other_day(read, caplog):
    copies = prices([(1, 10)]), prices([(1, 10), (20, 99)])
    with pytest.raises(SourceError, match="disagree from 2025-10-13T22:00"):
        read(*copies)
    next_day = prices([(1, 7)], day=(DAY[1], DAY[1] + DAY_S))
    found = read(*copies, next_day, days=(DAY[0], DAY[1] + DAY_S))
    assert found.gaps() == [(0, 96)]
    assert "disagree" in caplog.text


def test_a_faulty_document_does_not_hold_up_other_spans(entsoe, clock):
    provider = connect("entsoe", entsoe, clock)
    entsoe.fail(Answer(document("A44", [prices([(25, 1)])])), times=1)
    with pytest.raises(SourceError):
        provider.fetch(BE, *DAY)
    assert provider.fetch(BE, DAY[1], DAY[1] + DAY_S).is_empty


def test_the_25_hour_day_has_100_steps_and_a_correction_is_seen(entsoe, clock):
    day = span("2025-10-26", "2025-10-27")
    entsoe.set_price("BE", made_up(*day, minutes=15))
    provider = connect("entsoe", entsoe, clock)
    before = provider.fetch(BE, *day)
    entsoe.set_price("BE", Series.constant(61.12, day[0] + 7200, day[0] + 10_800))
    after = provider.fetch(BE, *day)
    assert before.known.sum() == after.known.sum() == 100
    assert np.flatnonzero(before.values != after.values).tolist() == [8, 9, 10, 11]


def test_another_auction_is_no_substitute(read):
    exaa, sdac = prices([(1, 99)], **{SEQUENCE: 2}), prices([(1, 10)], **{SEQUENCE: 1})
    intraday = prices([(1, 98)], **{"contract_MarketAgreement.type": "A07"})
    assert read(exaa, intraday).is_empty
    assert set(read(exaa, sdac, intraday).values) == {10}


@pytest.mark.parametrize(
    ("series", "cause"),
    [
        (prices([(1, "12,5")]), "12,5"),
        (prices([(1, "NaN")]), "NaN"),
        (prices([(1, "1e999")]), "1e999"),
        (prices([(1, "1_0")]), "1_0"),
        (prices([(1, 1), (2, "")]), "position 2 has no price"),
        (prices([(0, 1)]), "position"),
        (prices([(25, 1)]), "position"),
        (prices([(1, 1), (1, 2)]), "two different values"),
        (prices([(1, 1)], minutes=7), "whole number of steps"),
        (prices([(1, 1)], curveType="A02"), "curve type"),
        (prices([(1, 1)], **{"currency_Unit.name": "PLN"}), "PLN"),
        (prices([(1, 1)], **{"price_Measure_Unit.name": "KWH"}), "KWH"),
        (prices([(1, 1)], **{"in_Domain.mRID": "10YNL----------L"}), "other zones"),
    ],
    ids=lambda value: value[:24] if not value.startswith("<") else "",
)
def test_a_doubtful_document_is_refused(read, series, cause):
    with pytest.raises(SourceError, match=cause) as caught:
        read(series)
    assert caught.value.kind == "bad_reply"


def test_entities_are_not_expanded(entsoe, clock):
    entsoe.fail(Answer('<!DOCTYPE a [<!ENTITY b "c">]><Publication_MarketDocument/>'))
    with pytest.raises(SourceError, match="document type"):
        connect("entsoe", entsoe, clock).fetch(BE, *DAY)


@pytest.mark.parametrize("status", [200, 400])
@pytest.mark.parametrize("content_type", ["text/xml", "application/xml; charset=utf-8"])
def test_no_matching_data_is_no_error(entsoe, clock, status, content_type):
    body = acknowledgement("No matching data found for Data item ENERGY_PRICES").body
    entsoe.fail(Answer(body, status, {"Content-Type": content_type}))
    found = connect("entsoe", entsoe, clock).fetch(BE, *DAY)
    assert (found.is_empty, found.values.size, found.unit) == (True, 96, "EUR/MWh")


def test_tomorrow_is_unknown_until_it_is_published(entsoe, clock):
    days = span("2025-10-13", "2025-10-15")
    entsoe.set_price("BE", made_up(*days))
    provider = connect("entsoe", entsoe, clock)
    clock.set("2025-10-13T10:59Z")
    assert provider.fetch(BE, *days).gaps() == [(96, 192)]
    clock.set("2025-10-13T11:00Z")
    assert provider.fetch(BE, *days).gaps() == []


def test_a_flow_is_netted_only_where_both_directions_are_published(entsoe, clock):
    entsoe.put(key("schedule", "BE", "GB"), Series.constant(700, *DAY))
    provider = connect("entsoe", entsoe, clock)
    assert provider.fetch(Query("schedule", "BE", "GB"), *DAY).is_empty
    entsoe.put(key("schedule", "GB", "BE"), Series.constant(200, DAY[0], DAY[0] + 3600))
    found = provider.fetch(Query("schedule", "GB", "BE"), *DAY)
    assert found.values[found.known].tolist() == [-500] * 4


def test_gb_prices_are_in_pounds_and_end_with_2020(entsoe, clock):
    query, days = Query("price", "GB", currency="GBP"), span("2020-12-30", "2020-12-31")
    entsoe.set_price("GB", given := made_up(*days), "GBP")
    provider = connect("entsoe", entsoe, clock)
    found = provider.fetch(query, *days)
    assert (same(found, given), found.unit) == (True, "GBP/MWh")
    assert provider.why_unknown(query, *days) == ""
    assert provider.fetch(query, *DAY).is_empty
    assert len(entsoe.requests) == 1
    assert "no GB prices after 2020" in provider.why_unknown(query, *DAY)


def test_a_span_of_odd_quarter_hours_is_not_rounded_away(entsoe, clock):
    entsoe.set_wind("BE", given := made_up(*DAY, minutes=15))
    found = connect("entsoe", entsoe, clock).fetch(
        Query("wind", "BE"), DAY[0] + 2700, DAY[0] + 4500
    )
    assert found.values.tolist() == given.values[3:5].tolist()


def test_without_a_token_nothing_is_asked(entsoe, clock, monkeypatch):
    monkeypatch.delenv("ENTSOE_API_KEY")
    with pytest.raises(SourceError, match="ENTSOE_API_KEY") as caught:
        connect("entsoe", entsoe, clock).fetch(BE, *DAY)
    assert (caught.value.kind, entsoe.requests) == ("no_credentials", [])


def test_a_replaced_token_file_needs_no_restart(entsoe, clock, tmp_path):
    (file := tmp_path / "token").write_text("an-expired-token\n")
    provider = connect("entsoe", entsoe, clock, token_file=file)
    with pytest.raises(SourceError, match="denied"):
        provider.fetch(BE, *DAY)
    file.write_text(f"{TOKEN}\n")
    clock.now_s += 60
    assert provider.fetch(BE, *DAY).is_empty


@pytest.mark.parametrize(
    ("zone", "code"),
    [
        ("de-lu", "10Y1001A1001A82H"),
        ("DE", "10Y1001A1001A82H"),
        ("SE4", "10Y1001A1001A47J"),
        ("dk_1", "10YDK-1--------W"),
        ("uk", "10YGB----------A"),
        ("10YBE----------2", "10YBE----------2"),
    ],
)
def test_zones_by_name_or_code(entsoe, clock, zone, code):
    connect("entsoe", entsoe, clock).fetch(Query("wind", zone), *DAY)
    assert entsoe.requests[0].params["in_Domain"] == code


def test_a_misspelt_zone_gets_a_suggestion(entsoe, clock):
    with pytest.raises(InputError, match="did you mean DE_LU"):
        connect("entsoe", entsoe, clock).validate(Query("price", "DELU"))


@pytest.mark.parametrize(
    ("item", "method", "zones", "options"),
    [
        ("price", "day_ahead_prices", ["BE"], {}),
        ("schedule", "scheduled_exchanges", ["BE", "NL"], {"dayahead": True}),
        ("physical", "crossborder_flows", ["BE", "NL"], {}),
        ("capacity", "net_transfer_capacity_dayahead", ["BE", "NL"], {}),
        ("wind", "wind_and_solar_forecast", ["BE"], {"psr_type": "B18"}),
        ("solar", "wind_and_solar_forecast", ["BE"], {"psr_type": "B16"}),
        ("load", "load_forecast", ["BE"], {}),
    ],
)
def test_requests_are_worded_as_entsoe_py_words_them(
    entsoe, clock, monkeypatch, item, method, zones, options
):
    connect("entsoe", entsoe, clock).fetch(Query(item, *zones), *DAY)
    monkeypatch.setattr("entsoe.entsoe.URL", entsoe.url)
    entsoe.fail(Answer("anything"))
    theirs = EntsoeRawClient(TOKEN)
    with theirs.session:
        theirs.session.trust_env = False
        times = (pd.Timestamp(at_s, unit="s", tz="UTC") for at_s in DAY)
        getattr(theirs, f"query_{method}")(*zones, *times, **options)
    ours, expected = (seen.params for seen in entsoe.requests)
    assert ours | {"securityToken": TOKEN} == expected


def test_a_new_wording_in_entsoe_py_is_followed_and_its_log_has_no_token(
    entsoe, clock, monkeypatch, caplog
):
    def with_sequence(self, zone, start, end):
        return prices(self, zone, start, end, sequence=1)

    prices = EntsoeRawClient.query_day_ahead_prices
    monkeypatch.setattr(EntsoeRawClient, "query_day_ahead_prices", with_sequence)
    with caplog.at_level("DEBUG", "entsoe"):
        connect("entsoe", entsoe, clock).fetch(Query("price", "BE"), *DAY)
    key = "classificationSequence_AttributeInstanceComponent.position"
    assert entsoe.requests[0].params[key] == "1"
    assert "Performing request" in caplog.text
    assert TOKEN not in caplog.text
