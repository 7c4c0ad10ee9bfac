"""Rows that give no value must not pass for "not published yet"."""

import pytest

from crosstide.model.series import Series
from crosstide.sources.provider import Query
from tests.support.standin import Answer
from tests.support.standin_entsoe import document, period, time_series
from tests.support.standin_setup import EVERY_PROVIDER, connect, made_up, serving, span

DAY = span("2025-10-14", "2025-10-15")
NOON, LONG_AGO = "2025-10-14T12:00:00Z", "2024-01-01T12:00:00Z"
SCHEDULE = {"datetime": NOON, "country": "UK", "direction": "Export", "commercialschedule": 1}
METERED = {"startTime": NOON, "interconnectorName": "Belgium (Nemolink)", "generation": 1}


def table(row):
    return Answer.json({"result": {"records": [row], "total": 1}})


def prices(header, points):
    return Answer(document("A44", [time_series(header, period(*DAY, 60, points))]))


def auction(price, **labels):
    return Answer.json([{"prices": [{"deliveryStart": NOON, "price": price}], **labels}])


REPLIES = [
    ("elia", Answer.json([SCHEDULE | {"commercialschedule": None}])),
    ("elia", Answer.json([SCHEDULE | {"country": "France"}])),
    ("elia", Answer.json([SCHEDULE | {"datetime": LONG_AGO}])),
    ("elexon", Answer.json({"data": [METERED | {"generation": None}]})),
    ("elexon", Answer.json({"data": [METERED | {"interconnectorName": "INTNEM"}]})),
    ("elexon", Answer.json({"data": [METERED | {"startTime": LONG_AGO}]})),
    ("energy_charts", Answer.json({"unix_seconds": [DAY[0]], "price": [None]})),
    ("energy_charts", Answer.json({"unix_seconds": [DAY[0] - 9 * 86_400], "price": [1]})),
    ("neso", table({"Date": NOON, "Delivery Period": "12:00 - 13:00", "Price": None})),
    ("lccc", table({"IMRP_Date": NOON, "Settlement_Period": 1, "IMRP_Amount": None})),
    ("ecb", Answer("TIME_PERIOD,OBS_VALUE\n2025-10-14,NaN\n")),
    ("ecb", Answer('<a><Cube><Cube time="2025-10-14"><Cube currency="USD"/></Cube></Cube></a>')),
    ("nordpool", auction(None)),
    ("nordpool", auction(1, status="Cancelled")),
    ("entsoe", prices({"contract_MarketAgreement.type": "A07"}, [(1, 5)])),
    ("entsoe", prices({}, [])),
]


@pytest.mark.parametrize(("name", "reply"), REPLIES)
def test_rows_of_no_use_are_warned_of_and_explain_the_gap(clock, caplog, name, reply):
    with serving(name, Series.constant(2, *DAY), clock) as (server, query):
        provider = connect(name, server, clock)
        server.fail(reply, when=lambda seen: not seen.path.endswith(("/token", "/package_show")))
        for _ in range(2):
            assert provider.fetch(query, *DAY).is_empty
            clock.now_s += 3600
        assert caplog.text.count("none is usable") == 1
        assert provider.why_unknown(query, *DAY) in caplog.messages
        server.recover()
        assert not provider.fetch(query, *DAY).is_empty
    assert provider.why_unknown(query, *DAY) == ""


@pytest.mark.parametrize(
    ("query", "row"),
    [
        (Query("wind", "BE"), {"offshoreonshore": "Offshore", "dayahead11hforecast": None}),
        (Query("wind", "BE"), {"offshoreonshore": "offshore", "dayahead11hforecast": 1}),
        (Query("physical", "BE", "GB"), {"controlarea": "UK", "physicalflowatborder": None}),
    ],
)
def test_elias_other_datasets_are_watched_too(server, clock, caplog, query, row):
    server.fail(Answer.json([{"datetime": NOON, **row}]))
    assert connect("elia", server, clock).fetch(query, *DAY).is_empty
    assert "none is usable" in caplog.text


def test_entsoe_says_when_one_direction_alone_has_come(entsoe, clock, caplog):
    entsoe.set_flow("BE", "GB", made_up(*DAY))
    entsoe.series.popitem()
    assert connect("entsoe", entsoe, clock).fetch(Query("schedule", "BE", "GB"), *DAY).is_empty
    assert "the flow from GB to BE is absent" in caplog.text


@pytest.mark.parametrize("name", EVERY_PROVIDER)
def test_a_day_that_is_not_out_yet_is_no_cause_for_a_warning(clock, caplog, name):
    clock.set("2025-10-27T07:00Z")
    with serving(name, Series.constant(2, *span("2025-10-01", "2025-10-30")), clock) as served:
        server, query = served
        found = connect(name, server, clock).fetch(query, *span("2025-10-28", "2025-10-29"))
    assert (found.is_empty, caplog.text) == (True, "")
