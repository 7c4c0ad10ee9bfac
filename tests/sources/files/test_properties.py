"""Any input gives a sound series or our own error, and any dialect gives back what was written."""

import csv
import io
from datetime import date
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crosstide.errors import InputError
from tests.sources.files.test_formats import FILES
from tests.sources.files.test_records import DOCUMENTS, document, time_series
from tests.sources.files.test_tables import WIDE, across
from tests.sources.files.test_times import SPELLINGS, lines
from tests.support.files import is_read_as, read, steps

HEADERS = (
    *("", "time", "Date", "Hour", "Period", "Quarter", "start", "end", "MTU (CET)", "Date (GMT+1)"),
    *("price", "price [ct/kWh]", "load MWh", "Out Area", "In Area", "Sequence", "unit", "A > B"),
    *("year", "month", "day", "direction"),
)
CELLS = (
    *("", "-", "0", "1", "2", "24", "25", "48", "999", "1.234", "1,5", "-1e308", "1e14", "45678.5"),
    *("2025", "1735689600", "20250230", "A", "B", "A > B", "EUR", "Total", "€ 5", '"', "\u0663"),
    *("00:00", "02:00", "02:15", "24:00", "23 - 00", "2u45", "12.30", "00:00 - 00:00"),
    *("2025-03-30", "2025-10-26", "26/10/2025", "01/02/03", "1971-01-01", "2199-12-31 24:00"),
    *("2025-03-30 02:00", "2025-10-26 02:00", "2025-10-26 02:30", "2025-10-26 03:00"),
    *("2025-10-26T00:00Z", "2025-10-26T00:00:07-14:00", "26.10.2025 02:00 (CEST) - 01.01.2199"),
)
SETTINGS = st.fixed_dictionaries(
    {},
    optional={
        "column": st.sampled_from(["price", "", "2", "*"]),
        "timezone": st.sampled_from(["UTC", "Australia/Lord_Howe", "America/Santiago"]),
        "scale": st.sampled_from([0, -1e9]),
        "zones": st.just(("A", "B")),
    },
)
ROWS = steps("2025-10-26", 1)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("any") / "input"


def check(path, content, options):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    try:
        series = read(path, **options)
    except InputError as error:
        message = str(error)
    else:
        np.testing.assert_array_equal(np.isfinite(series.values), series.known)
        assert series.start_s % 900 == 0
        return
    assert str(path) in message
    assert message.isprintable()


@given(st.binary() | st.text())
def test_any_bytes(path, content):
    check(path, content, {})


@pytest.mark.slow
@settings(max_examples=250)
@given(st.data(), SETTINGS)
def test_any_table_of_likely_cells(path, data, options):
    height, cells = data.draw(st.integers(1, 6)), st.sampled_from(CELLS)
    columns = [
        [
            data.draw(st.sampled_from(HEADERS)),
            *data.draw(st.lists(kind, min_size=height, max_size=height)),
        ]
        for kind in (st.sampled_from(CELLS[-13:]), *[cells] * data.draw(st.integers(1, 4)))
    ]
    check(path, "".join(";".join(row) + "\n" for row in zip(*columns, strict=True)), options)


@pytest.mark.slow
@settings(max_examples=250)
@given(st.sampled_from(list(SPELLINGS)), st.data(), SETTINGS)
def test_any_damage_to_text(path, spelling, data, options):
    text = "\n".join(lines(spelling, ROWS, 60))
    for _ in range(data.draw(st.integers(1, 3))):
        at, cut = (
            data.draw(st.integers(0, len(text))),
            data.draw(st.sampled_from([0, 1, 2, 30, 999])),
        )
        text = (
            text[:at] + data.draw(st.sampled_from(CELLS) | st.text(max_size=2)) + text[at + cut :]
        )
    check(path, text, options)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "zip", "gzip"])
def test_any_damage_to_packed_files(path, kind):
    whole, random = FILES[kind](), np.random.default_rng(1)
    for _ in range(100):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[random.integers(len(whole), size=2)] = random.integers(256, size=2)
        check(path, damaged.tobytes(), {})


@settings(max_examples=150)
@given(
    spelling=st.sampled_from(
        [name for name in SPELLINGS if not name.startswith(("short y", "hour,"))]
    ),
    first_day=st.dates(date(2015, 1, 1), date(2040, 1, 1))
    | st.sampled_from([date(2024, 3, 30), date(2024, 10, 26)]),
    minutes=st.sampled_from([60, 30, 15]),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_is_written_is_read(
    path, spelling, first_day, minutes, separator, decimal, quoting, encoding
):
    rows, text = steps(first_day.isoformat(), 3, minutes), io.StringIO()
    cells = [line.split(";") for line in lines(spelling, rows, minutes)]
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows([*times, value.replace(".", decimal)] for *times, value in cells)
    path.write_bytes(text.getvalue().encode(encoding))
    assert is_read_as(read(path), rows)


LAYOUTS = [
    *(DOCUMENTS[kind]() for kind in ("envelope", "arrays", "nested xml", "web table")),
    document(time_series({1: 5, 3: 7})),
    "\n".join(across(ROWS, *WIDE["3A and 3B"][1:])),
    "26.10.2025\nHour;Sat 25/10;Sun 26/10\n" + "".join(f"H{n};{n}.5;7\n" for n in range(1, 25)),
    "".join(f"2025;10;26;{n};{n}.5\n" for n in range(1, 26)),
]
DESCRIPTIONS = [
    *({}, {"column": 2}, {"stamps": "end"}, {"header_row": 0}, {"header_row": 2}, {"day": "name"}),
    *({"time_column": 1}, {"time_column": [1, 2, 3, 4]}, {"time_format": "%d/%m/%Y*"}),
    *({"period_minutes": 15}, {"where": {"1": "H1"}}, {"encoding": "utf-16"}),
]


def test_any_damage_to_other_layouts_under_any_description(path):
    random = Random(1)
    for _ in range(300):
        text = random.choice(LAYOUTS)
        at, cut = random.randrange(len(text)), random.choice([0, 1, 2, 30, 9999])
        check(
            path, text[:at] + random.choice(CELLS) + text[at + cut :], random.choice(DESCRIPTIONS)
        )
