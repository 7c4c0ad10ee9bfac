"""Replies recorded from the real services, sent over real HTTP.

Expected values are worked out from the files by other means than the parsers use.
"""

import csv
import json
import re
from datetime import datetime

import numpy as np
import pytest

from crosstide.model.calendar import DAY_S, parse_utc_s
from crosstide.sources.provider import Query, SourceError
from crosstide.sources.providers import lccc
from tests.support.standin import Answer
from tests.support.standin_entsoe import acknowledgement
from tests.support.standin_setup import connect, span

# The query that each answers, the series in it that belong to the answer, and their quarter-hours.
ENTSOE = {
    "A44_BE_60M": (Query("price", "BE"), "", 96),
    "A44_BE_60M_15M_mix": (Query("price", "BE"), "", 288),
    "A44_DE-LU_2026_two_sequences": (Query("price", "DE-LU"), "Component.position>1<", 192),
    "A44_FI_15min": (Query("price", "FI"), "", 192),
    "A44_FR": (Query("price", "FR"), "", 192),
    "A44_NL": (Query("price", "NL"), "", 96),
    "A61_BE_GB": (Query("capacity", "GB", "BE"), "", 96),
    "A65_BE_forecast": (Query("load", "BE"), "", 672),
    "A69_BE": (Query("wind", "BE"), "B18", 0),  # solar only
    "A69_FI": (Query("wind", "FI"), "B18", 0),  # solar and onshore wind
}
DAY_AHEAD = "contract_MarketAgreement.type>A01<"


@pytest.fixture
def sample(shared):
    return lambda name: (shared / "samples/api" / name).read_text(encoding="utf-8")


def by_hand(xml, marker=""):
    """Each quarter-hour's value, and the span that the document covers."""
    values, edges_s = {}, [parse_utc_s(at) for at in re.findall(r"<(?:start|end)>(.*?)<", xml)]
    for series in xml.split("<TimeSeries>")[1:]:
        for period in series.split("<Period>")[1:] if marker in series else ():
            start_s, end_s = map(parse_utc_s, re.findall(r"<(?:start|end)>(.*?)<", period))
            step_s = 60 * int(re.search(r"PT(\d+)M", period)[1])
            for position, value in re.findall(r"<position>(\d+)</position>\s*<.*?>(.*?)<", period):
                later_s = range(start_s + (int(position) - 1) * step_s, end_s, 900)
                values |= dict.fromkeys(later_s, float(value))
    return values, (min(edges_s) - DAY_S, max(edges_s) + DAY_S)


def as_dict(series):
    return dict(
        zip(series.times_s[series.known].tolist(), series.values[series.known], strict=True)
    )


@pytest.mark.parametrize("name", ENTSOE)
def test_entsoe_document(sample, server, clock, name):
    query, marker, slots = ENTSOE[name]
    server.fail(Answer(xml := sample(f"entsoe/{name}.xml")))
    expected, days = by_hand(xml, marker)
    assert as_dict(connect("entsoe", server, clock).fetch(query, *days)) == expected
    assert len(expected) == slots


@pytest.mark.parametrize(
    ("query", "out", "back", "marker", "slots"),
    [
        (Query("schedule", "BE", "NL"), "A09_BE_NL_exports", "A09_BE_NL_imports", DAY_AHEAD, 288),
        (Query("physical", "DK1", "GB"), "A11_DK1_GB_exports", "A11_DK1_GB_imports", "", 176),
        (Query("schedule", "DE_LU", "FR"), "A09_DE_FR", None, "", 96),
        (Query("physical", "DE_AMPRION", "BE"), "A11_BE_DE", None, "", 96),
    ],
)
def test_entsoe_flow(sample, server, clock, query, out, back, marker, slots):
    out_xml = sample(f"entsoe/{out}.xml")
    # Where only one direction was recorded, the other is the same document, reversed and zero.
    swapped = re.sub(
        "(in|out)_Domain", lambda m: f"{'out' if m[1] == 'in' else 'in'}_Domain", out_xml
    )
    back_xml = (
        sample(f"entsoe/{back}.xml") if back else re.sub(r"(<quantity>)[^<]*", r"\g<1>0", swapped)
    )
    (out_mw, days), (back_mw, _) = by_hand(out_xml, marker), by_hand(back_xml, marker)
    replies = iter([out_xml, back_xml, out_xml, acknowledgement("No matching data found").body])
    server.answer = lambda _seen: Answer(next(replies))
    provider = connect("entsoe", server, clock)
    assert as_dict(provider.fetch(query, *days)) == {at: out_mw[at] - back_mw[at] for at in out_mw}
    assert len(out_mw) == slots
    assert provider.fetch(query, *days).is_empty


@pytest.mark.parametrize("name", ["ack_no_data_prices", "ack_no_data_schedules"])
@pytest.mark.parametrize("status", [200, 400])
def test_entsoe_acknowledgement(sample, server, clock, name, status):
    server.fail(Answer(sample(f"entsoe/{name}.xml"), status))
    days = span("2024-09-02", "2024-09-03")
    assert connect("entsoe", server, clock).fetch(Query("price", "BE"), *days).is_empty


@pytest.mark.parametrize(
    ("name", "status", "kind", "cause"),
    [
        ("http401_unauthorized.html", 401, "denied", "invalid security token"),
        ("http401_unauthorized.html", 200, "bad_reply", "web page"),
        ("A44_NL.xml", 200, "bad_reply", "other zones"),
        ("A65_BE_forecast.xml", 200, "bad_reply", "not A44"),
    ],
)
def test_entsoe_reply_that_is_no_belgian_price(sample, server, clock, name, status, kind, cause):
    server.fail(Answer(sample(f"entsoe/{name}"), status))
    with pytest.raises(SourceError, match=cause) as caught:
        connect("entsoe", server, clock).fetch(
            Query("price", "BE"), *span("2024-09-02", "2024-09-03")
        )
    assert caught.value.kind == kind


def test_energy_charts(sample, server, clock):
    server.fail(Answer(text := sample("energy_charts/price.json")))
    days = span("2024-12-10", "2024-12-12")
    found = connect("energy_charts", server, clock).fetch(Query("price", "DE_LU"), *days)
    assert np.array_equal(found.values, np.repeat(json.loads(text)["price"], 4))


def test_nordpool(sample, server, clock):
    text = sample("nordpool/v2_prices_SE4.json")
    server.answer = lambda seen: Answer(
        text if "areas" in seen.params else '{"access_token": "t-0-k"}'
    )
    days = span("2024-07-08", "2024-07-09")
    found = connect("nordpool", server, clock).fetch(Query("price", "SE4", currency="EUR"), *days)
    assert found.values[::4].tolist() == [row["price"] for row in json.loads(text)[0]["prices"]]
    assert found.values.mean() == pytest.approx(json.loads(text)[0]["averagePrice"], abs=0.005)


def test_ecb(sample, server, clock):
    server.fail(Answer(sample("ecb/eurofxref-daily_a.xml")))
    provider = connect("ecb", server, clock, url=f"{server.url}/eurofxref-daily.xml")
    query, days = Query("exchange_rate", currency="GBP"), span("2025-05-01", "2025-05-12")
    found = provider.fetch(query, *days).trimmed()
    assert (found.start_s, found.values.tolist()) == (
        parse_utc_s("2025-05-09T00:00Z"),
        [0.8477] * 96,
    )


def test_elia(sample, server, clock):
    server.fail(Answer(text := sample("elia/ods031_records_20230326.json")))
    provider, days = connect("elia", server, clock), span("2023-03-25", "2023-03-28")
    assert as_dict(provider.fetch(Query("wind", "BE"), *days)) == {
        datetime.fromisoformat(row["datetime"]).timestamp(): row["dayahead11hforecast"]
        for row in json.loads(text)
        if row["region"] == "Federal"
    }
    server.fail(Answer(sample("elia/generation_envelope.json")))
    with pytest.raises(SourceError, match=r"no field offshoreonshore, only .*generatedpower"):
        provider.fetch(Query("wind", "BE"), *days)


def test_lccc_rows_give_the_prices_of_the_reference_year(shared):
    with (shared / "samples/downloads/other/GB_2016-2025_lccc_imrp.csv").open() as file:
        found = lccc.read_rows(csv.DictReader(file))
    with (shared / "data/be_gb_2024.csv").open() as file:
        expected = [float(row["gb_price"]) for row in csv.DictReader(file)]
    assert (found.start_s, found.gaps()) == (lccc.FIRST_S, [])
    assert found.window(*span("2024-01-01", "2025-01-01")).values[::4].tolist() == expected
