"""A random series in a random layout is read back or refused, and the advice always reads it."""

import json
from datetime import UTC, date, timedelta, timezone
from itertools import zip_longest
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.sources.files.reader import FileReader
from tests.support.files import by_day, elapsed, is_read_as, steps

CHANGES = {
    "Europe/Brussels": (date(2025, 3, 30), date(2025, 10, 26)),
    "Europe/London": (date(2024, 3, 31), date(2024, 10, 27)),
    "Europe/Helsinki": (date(2026, 3, 29), date(2026, 10, 25)),
    "America/Chicago": (date(2025, 3, 9), date(2025, 11, 2)),
    "Australia/Sydney": (date(2025, 10, 5), date(2025, 4, 6)),
}


class Case(NamedTuple):
    zone: str
    minutes: int
    layout: str
    clock: str
    edge: str
    header_tells: bool
    newest_first: bool
    rows: list


@st.composite
def cases(draw):
    zone, minutes = draw(st.sampled_from(list(CHANGES))), draw(st.sampled_from([60, 30, 15]))
    day = draw(st.sampled_from(CHANGES[zone]) | st.dates(date(2015, 1, 1), date(2035, 1, 1)))
    first, days = day - timedelta(draw(st.integers(0, 1))), draw(st.integers(2, 3))
    layout = draw(st.sampled_from(["long", "date and time", "json", "periods", "wide", "days"]))
    is_timed = layout in ("long", "date and time", "json")
    clock = draw(st.sampled_from(["local", "utc", "offset", "utc days"] if is_timed else ["local"]))
    rows = steps(first.isoformat(), days, minutes, "UTC" if clock == "utc days" else zone)
    # Values that all differ: one equal to its neighbour in the skipped hour is taken for filler.
    cents = np.random.default_rng(draw(st.integers(0, 999))).choice(60_000, len(rows), False)
    rows = [(s, e, (2 * int(n) - 9999) / 100) for (s, e, _), n in zip(rows, cents, strict=True)]
    edge = draw(st.sampled_from(["start", "end", "end by the old clock"]))
    return Case(zone, minutes, layout, clock, edge, draw(st.booleans()), draw(st.booleans()), rows)


def stamp(case, start, end):
    time = start if case.edge == "start" else end
    if case.edge == "end by the old clock":
        time = end.astimezone(timezone(start.utcoffset()))
    if case.clock == "offset":
        return time.isoformat(" ", "minutes")
    return f"{time.astimezone(UTC) if case.clock == 'utc' else time:%F %H:%M}"


def written(case):
    rows = case.rows[::-1] if case.newest_first else case.rows
    name = case.edge.split()[0] if case.header_tells else "chwila"
    name += " (UTC)" * (case.clock == "utc")
    if case.layout == "json":
        return json.dumps([{name: stamp(case, s, e), "cena": value} for s, e, value in rows])
    if case.layout in ("long", "date and time"):
        gap = " " if case.layout == "long" else ";"
        table = [[f"doba{gap}{name}", "cena"]]
        table += [[stamp(case, s, e).replace(" ", gap), value] for s, e, value in rows]
    elif case.layout == "periods":
        table = [["doba", "nr", "cena"]]
        table += [[s.date(), elapsed(s, case.minutes) + 1, value] for s, _, value in rows]
    else:
        days = [[day, *(v for *_, v in group)] for day, group in by_day(case.rows).items()]
        table = [["doba", *range(1, 25 * 60 // case.minutes + 1)]]
        table += days[::-1] if case.newest_first else days
        table = list(zip_longest(*table, fillvalue=""))
        table = table if case.layout == "days" else zip(*table, strict=True)
    return "".join(";".join(map(str, row)) + "\n" for row in table)


def has_no_twin(case):
    """Whether no ordinary file with another meaning has just the same text."""
    first, last = case.rows[0][0], case.rows[-1][1]
    if case.clock == "utc days":
        # Only a clock change tells bare UTC from local time.
        wall = [time.replace(tzinfo=ZoneInfo(case.zone)) for time in (first, last)]
        return wall[0].utcoffset() != wall[1].utcoffset()
    # Hours that end from 00:00 to 23:00 UTC are also those that start a whole UTC day.
    opens_utc_day = case.rows[0][1].timestamp() % 86_400 == 0 == (last.timestamp() + 3600) % 86_400
    return not (case.clock == "utc" and opens_utc_day and not case.header_tells)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("round") / "trip"


@pytest.mark.slow
@settings(max_examples=200, derandomize=True)
@given(cases())
def test_a_series_comes_back_or_the_advice_brings_it_back(path, case):
    assume(has_no_twin(case))
    path.write_text(written(case))
    truth = {
        "stamps": case.edge.split()[0],
        "timezone": "UTC" if case.clock == "utc days" else case.zone,
    }
    chosen = {}
    while True:
        reader = FileReader(case.zone)
        try:
            series = reader.read(FileSpec(file=path, **chosen))
            said = " ".join(reader.warnings)
        except InputError as error:
            said = str(error)
        if not said:
            break
        advised = {key: value for key, value in truth.items() if f'{key} = "{value}"' in said}
        assert advised.keys() - chosen.keys(), said
        chosen |= advised
    assert is_read_as(series, case.rows)
