"""Whatever a server sends, a parser gives a sound series or our own error."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crosstide.http_client import Reply
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.client import reason_in
from crosstide.sources.provider import FetchError, Query, quoted
from crosstide.sources.providers import ckan, ecb, elexon, elia, energy_charts, lccc, neso, nordpool
from crosstide.sources.providers.entsoe_documents import read_document
from tests.support.standin_entsoe import document, period, periods, time_series
from tests.support.standin_setup import span

DAY = span("2025-10-26", "2025-10-27")
TIMES = ("2025-10-26T00:00:00Z", "2025-10-26T01:00:00Z")


def entsoe(reply):
    return read_document(replies.text_of(reply.body), Query("price", "X", "X"), *DAY)


def from_json(read, *arguments):
    return lambda reply: read(replies.json_of(replies.text_of(reply.body)), *arguments)


def rows(**columns):
    """Two rows, from a pair of values for each column."""
    return [{name: pair[n] for name, pair in columns.items()} for n in (0, 1)]


def records(read):
    return lambda reply: read(replies.listed(replies.field(ckan._result(reply), "records")))


def elia_rows(read, *arguments):
    return from_json(lambda found: read(elia.rows_in(found), *arguments))


HEADER = {"in_Domain.mRID": "X", "currency_Unit.name": "EUR", "curveType": "A03"}
NESO = rows(Date=TIMES, Price=(1.5, 2), **{"Delivery Period": ("00:00 - 01:00", "23:00 - 00:00")})
LCCC = rows(IMRP_Date=TIMES, Settlement_Period=(1, "25"), IMRP_Amount=("1.5", 2))
WIND = rows(datetime=TIMES, offshoreonshore=("Offshore",) * 2, dayahead11hforecast=(1.5, 2))
PHYSICAL = rows(datetime=TIMES, controlarea=("UK", "UK"), physicalflowatborder=(1.5, -2))
SCHEDULE = rows(
    datetime=TIMES[:1] * 2,
    resolutioncode=("PT15M", "PT15M"),
    country=("UK", "UK"),
    direction=("Export", "Import"),
    commercialschedule=(1.5, 2),
)
ELEXON = rows(startTime=TIMES, interconnectorName=("Nemo", "Nemo"), generation=(1.5, -2))
NORDPOOL = rows(deliveryStart=TIMES, deliveryEnd=(TIMES[1], "2025-10-26T02:00Z"), price=(1.5, 2))
# Each parser, and a sound reply to start from.
PARSERS = {
    "entsoe": (
        entsoe,
        document("A44", [time_series(HEADER, period(*DAY, 60, [(1, 1.5), (9, 2)]))]),
    ),
    "energy_charts": (
        from_json(energy_charts.read_prices),
        {"unix_seconds": [DAY[0], DAY[0] + 900], "price": [1.5, 2], "unit": "EUR / MWh"},
    ),
    "neso_rows": (records(neso.read_rows), {"result": {"records": NESO}}),
    "neso_file": (
        lambda reply: neso.read_rows(replies.csv_rows(reply, neso.COLUMNS)),
        "Date,Delivery Period,Price\n2025-10-26,00:00 - 01:00,1.5\n2025-10-26,01:00 - 02:00,2\n",
    ),
    "lccc": (records(lccc.read_rows), {"success": True, "result": {"records": LCCC}}),
    "ecb_csv": (
        lambda reply: ecb.read_rates(reply, "GBP"),
        "CURRENCY,TIME_PERIOD,OBS_VALUE\nGBP,2025-10-23,0.85\nGBP,2025-10-24,0.86\n",
    ),
    "ecb_xml": (
        lambda reply: ecb.read_rates(reply, "GBP"),
        '<E><Cube><Cube time="2025-10-24"><Cube currency="GBP" rate="0.85"/></Cube></Cube></E>',
    ),
    "elia_wind": (elia_rows(elia.read_wind), {"results": WIND}),
    "elia_physical": (elia_rows(elia.read_physical, "GB"), PHYSICAL),
    "elia_schedule": (elia_rows(elia.read_schedule, "GB"), SCHEDULE),
    "elexon": (from_json(elexon.read_flows, "BE"), {"data": ELEXON}),
    "nordpool": (
        from_json(nordpool.read_prices, "UK", "GBP"),
        [{"deliveryArea": "UK", "currency": "GBP", "status": "Final", "prices": NORDPOOL}],
    ),
}
AWKWARD = [
    *(
        "",
        "null",
        "true",
        "[]",
        "{}",
        "[[]]",
        '{"a":1}',
        "0",
        "-1",
        "0.5",
        "1e999",
        "NaN",
        "9" * 400,
    ),
    *("9" * 5000, '"x"', '""', '"1,5"', '"\\ud800"', "\0", "\r", '"', "<", "&#0;", "²", "٣", "P1D"),
    *("PT0M", "PT1M", "PT25M", "0001-01-01T00:00+23:59", "9999-12-31T23:59Z", "2025-02-30"),
    *("2025-10-26T00:07Z", "2025-10-26T00:00", "2027-01-01T00:00Z", "[" * 5000),
]
MARKUP_VALUES = (r"(?<=>)[^<]+", r'[\w .:-]+(?=["\n,])')
JSON_VALUES = (r'"[^"]*"|-?[\d.]+', r'(?<=": ")[^"]*', r"\[[^][]*\]", r"\{[^{}]*\}")


def sound_text(name):
    sound = PARSERS[name][1]
    return sound if isinstance(sound, str) else json.dumps(sound)


def outcome(name, body):
    """The series, checked for soundness, or None if the reply was refused."""
    try:
        series = PARSERS[name][0](Reply(200, {}, body))
    except FetchError as error:
        message = str(error)
    else:
        assert np.array_equal(np.isfinite(series.values), series.known)
        assert series.start_s % 900 == 0
        return series
    assert message.isprintable()
    assert len(message) < 800
    return None


def pieces(text):
    return re.findall(r"[\w.:-]+|.", text, re.DOTALL)


@pytest.mark.parametrize("name", PARSERS)
def test_any_one_value_replaced(name):
    text = sound_text(name)
    assert not outcome(name, text.encode()).is_empty
    patterns = MARKUP_VALUES if isinstance(PARSERS[name][1], str) else JSON_VALUES
    places = [place for pattern in patterns for place in re.finditer(pattern, text)]
    results = [
        outcome(name, (text[: place.start()] + awkward + text[place.end() :]).encode())
        for place in places
        for awkward in AWKWARD
    ]
    assert None in results


@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=60)
@given(data=st.data())
def test_any_damage(name, data):
    parts = [piece.encode() for piece in pieces(sound_text(name))]
    junk = st.sampled_from([*parts, *(text.encode() for text in AWKWARD)]) | st.binary(max_size=6)
    for at, other in data.draw(
        st.lists(st.tuples(st.integers(0, len(parts) - 1), junk), max_size=4)
    ):
        parts[at] = other
    outcome(name, b"".join(parts))


@pytest.mark.parametrize("name", PARSERS)
def test_a_reply_cut_anywhere_never_gives_a_wrong_value(name):
    body = sound_text(name).encode()
    whole = outcome(name, body)
    for length in range(len(body)):
        if (part := outcome(name, body[:length])) is not None:
            expected = whole.window(part.start_s, part.end_s).values
            assert np.array_equal(part.values[part.known], expected[part.known])


@given(
    st.sampled_from([15, 30, 60]),
    st.lists(st.sampled_from([np.nan, -600.0, 0.0, 0.1]), max_size=25),
)
def test_an_a03_curve_with_gaps_comes_back_as_it_was_written(minutes, values):
    step_s = minutes * 60
    steps = [(DAY[0] + n * step_s, step_s, v) for n, v in enumerate(values) if not np.isnan(v)]
    xml = document("A44", [time_series(HEADER, periods(steps, "price.amount"))])
    expected = Series.missing(*DAY)
    expected.values[: len(values) * minutes // 15] = np.repeat(values, minutes // 15)
    assert np.array_equal(outcome("entsoe", xml.encode()).values, expected.values, equal_nan=True)


@given(st.binary() | st.text().map(str.encode) | st.sampled_from(AWKWARD).map(str.encode))
def test_any_error_page_gives_one_short_printable_line(body):
    line = quoted(reason_in(body * 50))
    assert line.isprintable()
    assert len(line) <= 305
