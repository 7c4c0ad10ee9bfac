"""The providers that need no key, over real HTTP."""

import numpy as np
import pytest

from crosstide.model.calendar import DAY_S, parse_utc_s
from crosstide.model.series import Series
from crosstide.sources.provider import Query, SourceError
from tests.support.standin import Answer
from tests.support.standin_keyless import EliaStandIn
from tests.support.standin_setup import connect, made_up, same, serving, span

DAY = span("2025-10-14", "2025-10-15")
AROUND_NOW = span("2025-10-26", "2025-10-29")
GB = Query("price", "GB", currency="GBP")


def paths(server):
    return [seen.path.split("/")[-2 if "dump" in seen.path else -1] for seen in server.requests]


@pytest.mark.parametrize("includes_end", [True, False])
def test_energy_charts_across_a_change_of_resolution(clock, includes_end):
    days, hourly = span("2024-09-01", "2025-10-27"), span("2024-09-01", "2025-10-01")
    given = made_up(*hourly).window(*days).filled_from(made_up(*days, minutes=15))
    with serving("energy_charts", given, clock) as (server, query):
        server.includes_end = includes_end
        found = connect("energy_charts", server, clock).fetch(query, *days)
    assert same(found, given)
    assert np.array_equal(found.step_minutes, given.step_minutes)
    assert (found.unit, len(server.requests)) == ("EUR/MWh", 2)


def test_energy_charts_missing_quarter_hours_are_gaps_not_an_hourly_price(server, clock):
    stamps = [DAY[0] + 900 * slot for slot in (0, 1, 2, 3, 4, 8)]
    server.fail(Answer.json({"unix_seconds": stamps, "price": [1, None, 3, 4, 5, 6]}))
    found = connect("energy_charts", server, clock).fetch(Query("price", "BE"), *DAY)
    assert found.gaps() == [(1, 2), (5, 8), (9, 96)]


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"unix_seconds": [DAY[0]], "price": []}, "1 times for 0 prices"),
        ({"unix_seconds": [DAY[0]], "price": [1], "unit": "ct/kWh"}, "ct/kWh"),
        ({"unix_seconds": [DAY[0] * 1000], "price": [1]}, "Unix seconds"),
        ({"unix_seconds": [DAY[0]], "price": [True]}, "number"),
        ({"unix_seconds": [DAY[0]] * 2, "price": [1, 2]}, "differs"),
        ({"unix_seconds": None, "price": [1]}, "0 times for 1 prices"),
        ({"data": []}, "no field unix_seconds"),
    ],
)
def test_energy_charts_refuses_a_doubtful_reply(server, clock, document, cause):
    server.fail(Answer.json(document))
    with pytest.raises(SourceError, match=cause):
        connect("energy_charts", server, clock).fetch(Query("price", "BE"), *DAY)


def test_energy_charts_is_asked_with_timestamps_and_so_gives_tomorrow(clock):
    with serving("energy_charts", made_up(*AROUND_NOW), clock) as (server, query):
        found = connect("energy_charts", server, clock).fetch(query, *AROUND_NOW)
    assert same(found, made_up(*AROUND_NOW))
    (seen,) = server.requests
    assert seen.params == {"bzn": "BE", "start": "2025-10-25T22:00Z", "end": "2025-10-28T23:00Z"}


@pytest.mark.parametrize(
    ("stamps", "prices"),
    [(None, None), ([], None), (None, []), ([AROUND_NOW[1] - 900], None), ([2**31 - 128], [None])],
)
def test_energy_charts_null_arrays_mean_not_yet(server, clock, caplog, stamps, prices):
    server.fail(Answer.json({"unix_seconds": stamps, "price": prices, "unit": None}))
    tomorrow = span("2025-10-28", "2025-10-29")
    assert connect("energy_charts", server, clock).fetch(Query("price", "BE"), *tomorrow).is_empty
    assert not caplog.text


def test_energy_charts_404_for_tomorrow_is_not_yet(server, clock):
    server.fail(404)
    tomorrow = span("2025-10-28", "2025-10-29")
    assert connect("energy_charts", server, clock).fetch(Query("price", "BE"), *tomorrow).is_empty


def test_energy_charts_tells_once_of_a_closed_licence(clock, caplog):
    with serving("energy_charts", made_up(*DAY), clock) as (server, query):
        provider = connect("energy_charts", server, clock)
        provider.fetch(query, *DAY)
        assert not caplog.text
        server.licence = "For private use only"
        provider.fetch(query, *DAY)
        provider.fetch(query, *DAY)
    assert caplog.text.count("For private use only") == 1


def test_neso_polls_its_newest_rows_until_tomorrow_appears(clock):
    given = made_up(*span("2025-09-01", "2025-10-29"))
    with serving("neso", given, clock) as (server, query):
        provider = connect("neso", server, clock)
        clock.set("2025-10-27T11:29Z")
        assert provider.fetch(query, *AROUND_NOW).gaps() == [(196, 292)]
        clock.set("2025-10-27T11:30Z")
        found = provider.fetch(query, *AROUND_NOW)
    assert (same(found, given), found.unit) == (True, "GBP/MWh")
    assert paths(server) == ["package_show", "datastore_search", "datastore_search"]


@pytest.mark.parametrize(("setting", "value"), [("most_rows", 30), ("ignores", ("sort",))])
def test_neso_takes_the_whole_file_if_the_newest_rows_fall_short(clock, setting, value):
    given = made_up(*span("2025-09-01", "2025-10-29"))
    with serving("neso", given, clock) as (server, query):
        setattr(server, setting, value)
        assert same(connect("neso", server, clock).fetch(query, *AROUND_NOW), given)
    assert paths(server)[-1] == "dump"


def test_a_backfill_from_2019_downloads_nesos_file_once(clock):
    given = made_up(*span("2021-09-21", "2025-10-28"))
    with serving("neso", given, clock) as (server, query):
        provider = connect("neso", server, clock, patient=True)
        assert provider.fetch(query, *span("2019-01-01", "2021-09-21")).is_empty
        assert server.requests == []
        assert same(provider.fetch(query, *span("2019-01-01", "2025-10-28")), given)
    assert (paths(server), clock.slept_s) == (["package_show", "dump"], [])


def test_neso_uses_the_known_table_if_the_look_up_fails_and_follows_a_new_one(clock):
    given = made_up(*AROUND_NOW)
    with serving("neso", given, clock) as (server, query):
        server.fail(500, times=1)
        provider = connect("neso", server, clock)
        assert same(provider.fetch(query, *AROUND_NOW), given)
        server.resource = "made-anew"
        clock.now_s += 60
        with pytest.raises(SourceError, match="NESO has an outage"):
            provider.fetch(query, *AROUND_NOW)
        clock.now_s += 60
        assert same(provider.fetch(query, *AROUND_NOW), given)


def test_neso_is_never_asked_more_than_twice_a_minute(clock):
    with serving("neso", made_up(*AROUND_NOW), clock) as (server, query):
        server.fail(503, times=3, when=lambda seen: "datastore" in seen.path)
        assert connect("neso", server, clock, patient=True).fetch(query, *AROUND_NOW).known.all()
    times_s = np.array([seen.at_s for seen in server.requests[1:]])
    assert (times_s[2:] - times_s[:-2]).tolist() == [60, 63]


def test_neso_hours_are_utc_and_may_be_null(server, clock):
    rows = "2025-10-13T00:00:00,23:00 - 00:00,-5.5\n2025-10-14,00:00 - 01:00,\n"
    server.fail(Answer(f"\ufeffDate,Delivery Period,Price\n{rows}"))
    clock.set("2026-01-01T00:00Z")
    found = connect("neso", server, clock).fetch(GB, *DAY).trimmed()
    assert (found.start_s, found.values.tolist()) == (parse_utc_s("2025-10-13T23:00Z"), [-5.5] * 4)


@pytest.mark.parametrize("ignores", [(), ("sort",)])
def test_lccc_is_paged_once_across_both_clock_changes(clock, ignores):
    given = made_up(*span("2023-06-01", "2025-10-20"))
    with serving("lccc", given, clock) as (server, query):
        server.most_rows, server.ignores = 5000, ignores
        provider = connect("lccc", server, clock, patient=True)
        assert same(provider.fetch(query, *span("2024-03-01", "2025-10-20")), given)
    assert paths(server) == ["package_show", *["datastore_search"] * (5 if ignores else 3)]


def test_lccc_stops_if_a_page_repeats(clock):
    with serving("lccc", made_up(*span("2025-10-01", "2025-10-20")), clock) as (server, query):
        server.most_rows, server.ignores = 50, ("offset",)
        with pytest.raises(SourceError, match="same page twice"):
            connect("lccc", server, clock).fetch(query, *DAY)


def test_lccc_refuses_half_hours_and_is_not_asked_for_tomorrow(server, clock):
    provider = connect("lccc", server, clock)
    assert provider.fetch(GB, *span("2025-10-28", "2025-10-29")).is_empty
    assert server.requests == []
    row = {"IMRP_Date": "2025-10-14", "Settlement_Period": 25, "IMRP_Amount": 1}
    server.fail(Answer.json({"result": {"records": [row], "total": 1}}))
    with pytest.raises(SourceError, match="not one of 1 to 24"):
        provider.fetch(GB, *DAY)


def test_ecb_rates_lie_on_their_days_of_publication_and_no_earlier(clock):
    days_s = parse_utc_s("2025-10-23T00:00Z") + np.arange(6) * DAY_S  # Thursday to Tuesday
    given = Series.from_intervals(days_s, days_s + DAY_S, [0.81, 0.82, 0.83, 0.84, 0.85, 0.86])
    with serving("ecb", given, clock) as (server, query):
        provider = connect("ecb", server, clock)
        clock.set("2025-10-27T12:00Z")
        midday = provider.fetch(query, given.start_s, given.end_s)
        weekend = provider.fetch(query, *days_s[[2, 4]].tolist())
        clock.set("2025-10-27T15:00Z")
        evening = provider.fetch(query, given.start_s, given.end_s)
    assert np.nan_to_num(midday.values[::96]).tolist() == [0.81, 0.82, 0, 0, 0, 0]
    assert np.nan_to_num(evening.values[::96]).tolist() == [0.81, 0.82, 0, 0, 0.85, 0]
    assert (weekend.is_empty, evening.unit, evening.step_minutes.max()) == (True, "GBP/EUR", 1440)


@pytest.mark.parametrize(("row", "cause"), [("GBP,0", "not positive"), ("USD,1.1", "USD")])
def test_ecb_refuses_a_doubtful_rate(server, clock, row, cause):
    server.fail(Answer(f"TIME_PERIOD,CURRENCY,OBS_VALUE\n2025-10-14,{row}\n"))
    with pytest.raises(SourceError, match=cause):
        connect("ecb", server, clock).fetch(Query("exchange_rate", currency="GBP"), *DAY)


def test_elia_wind_joins_its_recent_and_past_datasets(clock):
    given = made_up(*span("2025-09-01", "2025-10-29"), minutes=15)
    with EliaStandIn(clock) as server:
        server.set_wind(given)
        server.datasets["ods999"] = server.datasets.pop("ods086")
        provider = connect("elia", server, clock, wind_dataset="ods999")
        assert same(provider.fetch(Query("wind", "BE"), given.start_s, given.end_s), given)
        server.requests.clear()
        assert same(provider.fetch(Query("wind", "BE"), *span("2025-10-28", "2025-10-29")), given)
    assert len(server.requests) == 1


def test_elia_gives_tomorrows_wind_while_its_history_is_down(clock, caplog):
    with EliaStandIn(clock) as server:
        server.set_wind(made_up(*AROUND_NOW, minutes=15))
        del server.datasets["ods031"]
        provider = connect("elia", server, clock)
        assert provider.fetch(Query("wind", "BE"), *AROUND_NOW).gaps() == [(0, 100)]
        assert "outage" in caplog.text
        with pytest.raises(SourceError, match="outage"):
            provider.fetch(Query("wind", "BE"), DAY[0], AROUND_NOW[1])


def test_elia_wind_adds_up_its_parts_and_prefers_the_morning_run(server, clock):
    def row(minute, region, morning, evening):
        runs = {"dayahead11hforecast": morning, "dayaheadforecast": evening}
        place = {"offshoreonshore": "Offshore", "region": region}
        return {"datetime": f"2025-10-14T00:{minute:02}:00+02:00", **place, **runs}

    rows = [row(0, "a", 1, 9), row(0, "a", 1, 9), row(0, "b", 2, 9), row(15, "a", None, 5)]
    server.fail(Answer.json([*rows, row(30, "a", 1, 1), row(30, "b", None, None)]))
    found = connect("elia", server, clock).fetch(Query("wind", "BE"), *DAY)
    assert found.trimmed().values.tolist() == [3, 5]


@pytest.mark.parametrize("item", ["schedule", "physical"])
def test_elia_flows_are_positive_from_the_first_zone(clock, item):
    given = made_up(*DAY, minutes=15)
    with EliaStandIn(clock) as server:
        server.set_flow("GB", given, item)
        server.set_flow("NL", made_up(*DAY, minutes=15, seed=1), item)
        provider = connect("elia", server, clock)
        assert same(provider.fetch(Query(item, "BE", "GB"), *DAY), given)
        assert same(provider.fetch(Query(item, "GB", "BE"), *DAY), given.scaled(-1))


def elia_schedule(server, clock, country="UnitedKingdom", **by_direction):
    rows = [
        {"datetime": f"2025-10-14T00:{15 * slot:02}:00Z", "country": country}
        | {"direction": direction, "commercialschedule": value}
        for direction, values in by_direction.items()
        for slot, value in enumerate(values)
    ]
    server.fail(Answer.json(rows))
    found = connect("elia", server, clock).fetch(Query("schedule", "BE", "GB"), *DAY)
    return found.trimmed().values.tolist()


def test_elia_schedules_are_netted_whichever_sign_imports_carry(server, clock):
    assert elia_schedule(server, clock, Export=[700, 0], Import=[200, 90]) == [500, -90]
    assert elia_schedule(server, clock, Export=[700, 0], Import=[-200, -90]) == [500, -90]
    assert elia_schedule(server, clock, Export=[0, 0], Import=[0, 0]) == [0, 0]


@pytest.mark.parametrize(
    ("rows", "net_mw"),
    [
        ({"Export": [700, 0]}, [700, 0]),
        ({"Import": [90, 80]}, [-90, -80]),
        ({"Import": [-90]}, [-90]),
        ({"Export": [700, None, 0], "Import": [None, 90, None]}, [700, -90, 0]),
        ({"Export": [None, 700], "Import": [90]}, [-90, 700]),
        ({"Export": [700, 0, 5], "Import": [200, 90]}, [500, -90, 5]),
        ({"Export": [700], "None": [None]}, [700]),
    ],
)
def test_elia_schedules_may_leave_the_idle_direction_out_or_null(server, clock, rows, net_mw):
    assert elia_schedule(server, clock, **rows) == net_mw


def test_elia_schedules_make_up_no_idle_link(server, clock):
    assert elia_schedule(server, clock, Export=[700, 0], Import=[0]) == [700]
    assert elia_schedule(server, clock, Export=[700, None], Import=[None, None]) == [700]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ({"Export": [5, -5], "Import": [0, 0]}, "both signs"),
        ({"Export": [5, 0], "Import": [-5, 0]}, "mirror"),
        ({"Outbound": [5]}, "outbound"),
        ({"Export": [5], "country": "Royaume-Uni"}, "Royaume-Uni"),
    ],
)
def test_elia_schedules_of_unclear_meaning_are_refused(server, clock, rows, cause):
    with pytest.raises(SourceError, match=cause):
        elia_schedule(server, clock, **rows)


def test_elexon_flows_are_positive_from_the_first_zone(clock):
    days = span("2025-03-20", "2025-04-20")
    into_gb = made_up(*days, minutes=30)
    with serving("elexon", into_gb, clock) as (server, query):
        server.set_flow("NL", made_up(*days, minutes=30, seed=1))
        provider = connect("elexon", server, clock)
        assert same(provider.fetch(query, *days), into_gb)
        assert same(provider.fetch(Query("physical", "GB", "BE"), *days), into_gb.scaled(-1))
        server.requests.clear()
        assert provider.fetch(query, *span("2025-10-28", "2025-10-29")).is_empty
    assert server.requests == []


def test_elexon_takes_the_later_publication(server, clock):
    row = {"startTime": "2025-10-14T00:00:00Z", "interconnectorName": "Belgium (Nemolink)"}
    rows = [{**row, "publishTime": f"2025-10-14T0{n}:00:00Z", "generation": n} for n in (2, 1)]
    server.fail(Answer.json({"data": rows}))
    found = connect("elexon", server, clock).fetch(Query("physical", "BE", "GB"), *DAY)
    assert found.trimmed().values.tolist() == [2, 2]
