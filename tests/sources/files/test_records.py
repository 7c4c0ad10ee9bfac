"""Synthetic JSON, XML, web tables and ENTSO-E documents, and the limits on their size."""

import json
from datetime import UTC

import pandas as pd
import pytest

from crosstide.errors import InputError
from crosstide.sources.files import limits
from tests.sources.files.test_formats import frame, zipped
from tests.support.files import by_day, elapsed, is_read_as, read, read_prices, step_values, steps

ROWS = steps("2025-10-25", 3)
RECORDS = [{"from": s.isoformat(), "to": e.isoformat(), "price": value} for s, e, value in ROWS]
BELGIUM, BRITAIN = "10YBE----------2", "10YGB----------A"


def tags(**fields):
    return "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())


def flat_xml():
    records = (
        tags(Prezzi=tags(Data=f"{s:%Y%m%d}", Mercato="MGP", Ora=elapsed(s, 60) + 1, price=f"{v:f}"))
        for s, _, v in ROWS
    )
    return f'<?xml version="1.0"?>\n<Set>{"".join(records).replace(".", ",")}</Set>'


def nested_xml():
    days = (
        f'<x:day date="{day}">'
        + "".join(f'<x:hour n="{elapsed(s, 60) + 1}" price="{v}"/>' for s, _, v in group)
        + "</x:day>"
        for day, group in by_day(ROWS).items()
    )
    return f'<x:all xmlns:x="urn:synthetic">{"".join(days)}</x:all>'


def web_table():
    rows = (
        f"<tr>{f'<td rowspan={len(group)}>{day}' * (not n)}<td>{s:%H}&nbsp;-&nbsp;{e:%H}<td>{value}"
        for day, group in by_day(ROWS).items()
        for n, (s, e, value) in enumerate(group)
    )
    top = (
        "<tr><td colspan=3>Synthetic</td></tr><tr><th></th><th>Hours</th><th><b>price</b></th></tr>"
    )
    return f"<html><body><table>{top}{''.join(rows)}</table></body></html>"


DOCUMENTS = {
    "records": lambda: json.dumps(RECORDS, indent=1),
    "envelope": lambda: json.dumps(
        {"count": 73, "made": "2025-11-01T10:00Z", "links": [{"to": "x"}], "results": RECORDS}
    ),
    "lines": lambda: "".join(f"{json.dumps(record)}\n" for record in RECORDS),
    "two lists": lambda: json.dumps({"today": RECORDS[:24], "later": RECORDS[24:]}),
    "nested fields": lambda: json.dumps(
        [{"at": r["from"], "by": {"price": r["price"], "load": 1}} for r in RECORDS]
    ),
    "arrays": lambda: json.dumps(
        {"unix_seconds": [s.timestamp() for s, *_ in ROWS], "price": [v for *_, v in ROWS]}
    ),
    "keyed by time": lambda: json.dumps({"price": {r["from"]: r["price"] for r in RECORDS}}),
    "pandas split": lambda: frame().to_json(orient="split", date_format="iso"),
    "pandas columns": lambda: pd.DataFrame(RECORDS).to_json(),
    "flat xml": flat_xml,
    "nested xml": nested_xml,
    "zipped xml": lambda: zipped({"a.xml": flat_xml(), "about.json": "{}"}),
    "web table": web_table,
}


@pytest.mark.parametrize("kind", DOCUMENTS)
def test_records_are_read_as_rows(write, kind):
    assert is_read_as(read(write(DOCUMENTS[kind](), "download"), column="price"), ROWS)


def test_pairs_take_the_unit_around_them(write):
    pairs = [[start.timestamp() * 1000, 2] for start, *_ in ROWS]
    series = read_prices(write(json.dumps({"unit": "ct/kWh", "series": pairs})))
    assert (step_values(series), series.unit) == ([20] * 73, "EUR/MWh")


def test_xml_in_another_encoding(write):
    text = flat_xml().replace("?>", ' encoding="windows-1251"?>').replace("price", "цена")
    path = write(text.encode("cp1251"))
    with pytest.raises(InputError, match="set encoding"):
        read(path, column="цена")
    assert is_read_as(read(path, column="цена", encoding="cp1251"), ROWS)


def test_a_fault_names_its_record(write):
    records = [*RECORDS[:4], RECORDS[4] | {"price": "high"}]
    with pytest.raises(InputError, match="record 5, column 'price': 'high' is not a number"):
        read(write(json.dumps(records)))


@pytest.mark.parametrize("kind", ["records", "lines", "flat xml", "web table"])
def test_a_cut_off_document_is_refused(write, kind):
    with pytest.raises(InputError, match="cut off"):
        read(write(DOCUMENTS[kind]()[:-30]))


def time_series(points, *, hours=4, curve="A03", resolution="PT60M", zones=(BELGIUM,) * 2, more=""):
    is_price = zones[0] == zones[1]
    value = "price.amount" if is_price else "quantity"
    unit = {"currency_Unit.name": "EUR"} if is_price else {"quantity_Measure_Unit.name": "MAW"}
    header = {"out_Domain.mRID": zones[0], "in_Domain.mRID": zones[1], "curveType": curve}
    end = pd.Timestamp("2025-01-06", tz=UTC) + pd.Timedelta(hours=hours)
    span = tags(start="2025-01-06T00:00Z", end=f"{end:%FT%H:%MZ}")
    body = "".join(tags(Point=tags(position=n, **{value: v})) for n, v in points.items())
    period = tags(timeInterval=span, resolution=resolution) + body
    return tags(TimeSeries=tags(**header, **unit) + more + tags(Period=period))


def document(*series):
    name = "Publication_MarketDocument"
    return f'<{name} xmlns="urn:synthetic">{"".join(series)}</{name}>'


@pytest.mark.parametrize(("curve", "values"), [("A03", [5, 5, 7, 7]), ("A01", [5, 7])])
def test_an_entsoe_point_that_is_left_out_repeats_or_is_a_gap(write, curve, values):
    series = read_prices(write(document(time_series({1: 5, 3: 7}, curve=curve))))
    assert (step_values(series), series.unit) == (values, "EUR/MWh")
    assert series.start_s == pd.Timestamp("2025-01-06", tz=UTC).timestamp()


def test_entsoe_auctions_and_directions_follow_the_rules_of_its_tables(write):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    auctions = [time_series({1: 10 * n}, more=tags(**{tag: n})) for n in (2, 1)]
    assert step_values(read_prices(write(document(*auctions)))) == [10] * 4
    out = time_series({1: 900}, zones=(BELGIUM, BRITAIN))
    back = time_series({1: 0, 3: 1000}, zones=(BRITAIN, BELGIUM))
    assert step_values(read(write(document(out, back)), zones=("BE", "GB"))) == [
        900,
        900,
        -100,
        -100,
    ]


def test_entsoe_series_that_overlap_are_chosen_by_what_tells_them_apart(write):
    path = write(document(time_series({1: 5}), time_series({1: 6}, resolution="PT15M")))
    with pytest.raises(InputError, match=r"'resolution' = ... \} to one of 'PT15M', 'PT60M'"):
        read(path)
    assert step_values(read(path, where={"resolution": "PT60M"})) == [5] * 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY b "xx"><!ENTITY c "&b;&b;">]><a>&c;</a>', "has a DOCTYPE"),
        ("<a>" * 5000 + "</a>" * 5000, "nested too deeply"),
        ("[" * 100_000, "nested too deeply"),
        (json.dumps([{f"k{n}": 1} for n in range(1001)]), "limit of 1,000 columns"),
        (document(time_series({1: 5}, hours=24 * 365 * 60)), "limit of 2,000,000 rows"),
        (document(tags(Reason=tags(text="No matching data"))), "no values: 'No matching data'"),
    ],
    ids=["entities", "deep xml", "deep json", "keys", "one point for years", "acknowledgement"],
)
def test_a_document_that_would_grow_or_holds_nothing_is_refused(write, text, message):
    for content in (text, text.encode("utf-16")):
        with pytest.raises(InputError, match=message):
            read(write(content))


@pytest.mark.parametrize("kind", ["records", "flat xml", "web table"])
def test_too_many_fields(write, monkeypatch, kind):
    monkeypatch.setattr(limits, "MAX_FIELDS", 100)
    with pytest.raises(InputError, match="limit of 100 fields"):
        read(write(DOCUMENTS[kind]()))


def test_entsoe_contracts_of_a_flow_are_chosen_by_where(write):
    tag, zones = "contract_MarketAgreement.type", (BELGIUM, BRITAIN)
    both = [time_series({1: n}, zones=zones, more=tags(**{tag: f"A0{n}"})) for n in (1, 5)]
    path = write(document(*both))
    with pytest.raises(InputError, match=r"'contract' = ... \} to one of 'day-ahead', 'total'"):
        read(path, zones=("BE", "GB"))
    assert step_values(read(path, zones=("BE", "GB"), where={"contract": "total"})) == [5] * 4
