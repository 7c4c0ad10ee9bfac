"""Warnings of FCR that is too large for its battery or its market. All data are synthetic."""

import json
import subprocess
import sys
from datetime import date

import pytest

from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.replay.backfill import gather_history, replay
from crosstide.replay.summary import summarise
from crosstide.store.history import HistoryStore
from tests.support.driven import SYNTHETIC, make_config
from tests.support.receivers import eventually
from tests.support.standin import Answer
from tests.support.standin_regelleistung import (
    RegelleistungStandIn,
    made_up_fcr,
    result_rows,
    workbook,
)
from tests.support.standin_setup import span

DAY = date(2025, 10, 14)
LARGE = {"capacity_mwh": 100, "charge_mw": 50, "discharge_mw": 50}
TOML = """
timezone = "UTC"
battery = { capacity_mwh = 100, charge_mw = 50, discharge_mw = 50 }
markets.A.price = 40
reserves.FCR = { price = 5, max_mw = 41, block_hours = 24, lot_mw = 41 }
"""
TOO_LARGE = (
    "reserves.FCR.max_mw is 41 MW, but Germany's prequalification for FCR allows at most 80% of "
    "the battery's rating of 50 MW; lower it to 40 unless your system operator allows more"
)
COMMAND = [sys.executable, "-m", "crosstide"]
FETCHED = {"source": "regelleistung"}


def configured(price=5, name="FCR", battery=(), url=None, **reserve):
    settings = {"price": price, "max_mw": 18, "block_hours": 24, "lot_mw": 18, **reserve}
    return make_config(
        LARGE | dict(battery),
        markets={"BE": {"price": SYNTHETIC}},
        links={},
        reserves={name: settings},
        sources={"regelleistung": {"url": url}} if url else {},
    )


@pytest.mark.parametrize(
    ("settings", "most_mw"),
    [
        ({"max_mw": 40}, None),
        ({"max_mw": 40.5}, 40),
        ({"max_mw": 45, "name": "aFRR"}, None),
        ({"max_mw": 45, "name": "primary", "price": FETCHED}, 40),
        ({"max_mw": 30, "battery": {"charge_mw": 25}}, 20),
        ({"max_mw": 30, "battery": {"charge_mw": 25}, "direction": "up"}, None),
        ({"max_mw": 5.6, "battery": {"charge_mw": 7}}, None),  # 0.8 * 7 is not 5.6 in floats
        # 50 MW at the cells give 47.5 at the meter.
        ({"max_mw": 40, "battery": {"power_limits_at": "cells"}}, 38),
    ],
)
def test_fcr_may_take_four_fifths_of_the_rating(settings, most_mw):
    said = list(configured(**settings).warnings())
    assert [f"lower it to {most_mw} " in text for text in said] == [True] * bool(most_mw)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "crosstide.toml").write_text(TOML)
    return tmp_path


@pytest.mark.parametrize(
    ("words", "listed"),
    [
        ("check", TOO_LARGE),
        ("plan --day 2026-03-10", None),
        (
            "backfill --from 2026-03-10 --to 2026-03-10",
            {"code": "prequalification", "message": TOO_LARGE},
        ),
    ],
    ids=["check", "plan", "backfill"],
)
def test_each_command_warns_and_carries_on(folder, words, listed):
    command = [*COMMAND, *words.split(), "--json"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr.count(TOO_LARGE)) == (0, 1)
    assert listed is None or listed in json.loads(done.stdout)["warnings"]


def test_the_daemon_warns_at_its_start(folder):
    log, serve = folder / "log", [*COMMAND, "serve", "--listen", "127.0.0.1:0"]
    with log.open("w") as stream, subprocess.Popen(serve, cwd=folder, stderr=stream) as daemon:
        try:
            eventually(lambda: '"started"' in log.read_text(), 120)
        finally:
            daemon.kill()
    assert TOO_LARGE in log.read_text().partition('"started"')[0]


def shallow(document):
    found = (each["message"] for each in document["warnings"] if each["code"] == "shallow_market")
    return [text.partition(" is ")[2].partition(". So")[0] for text in found]


def backfilled(config, archive=None, first=DAY, last=DAY):
    inputs = gather_history(patient_gatherer(config, archive or NoArchive()), first, last)
    return shallow(summarise(replay(config, inputs)))


def saved_workbook(folder, demands_mw):
    """Belgium's results from 13 October, with one of these demands on each day."""
    prices = {"BELGIUM": made_up_fcr(*span("2025-10-13", "2025-10-16"))}
    header, *rows = result_rows(prices, date(2025, 10, 13), date(2025, 10, 15))
    for at, row in enumerate(rows):
        row[header.index("BELGIUM_DEMAND_[MW]")] = demands_mw[at // 6]
    second_tender = [*rows[6][:3], 2, rows[6][4], 1, 99]
    (folder / "fcr.xlsx").write_bytes(workbook([header, *rows, second_tender]))
    return {"file": str(folder / "fcr.xlsx")}


def test_a_saved_workbook_gives_the_least_demand_of_the_period(tmp_path):
    price = saved_workbook(tmp_path, [200, 120, 60])
    config = configured(price | {"offset": 3}, name="primary")
    assert backfilled(config) == ["15% of the 120 MW of FCR that BE buys"]
    assert backfilled(config, last=date(2025, 10, 15)) == ["30% of the 60 MW of FCR that BE buys"]
    assert backfilled(config, None, *[date(2025, 10, 13)] * 2) == []


@pytest.mark.parametrize("cell", ["-", "much", 0])
def test_a_demand_that_cannot_be_used_does_not_cost_the_prices(tmp_path, cell):
    config = configured(saved_workbook(tmp_path, [cell] * 3))
    assert backfilled(config) == ["21% of the 86 MW of FCR that BE bought in 2025"]


def test_with_no_workbook_the_warning_names_the_year_of_its_figure():
    days = [date(2026, 3, 10)] * 2
    assert backfilled(configured(), None, *days) == [
        "19% of the 94 MW of FCR that BE bought in 2026"
    ]


# The stand-in's countries each buy 90 MW.
STATED = ["20% of the 90 MW of FCR that BE buys"]


@pytest.fixture
def fcr(clock):
    with RegelleistungStandIn(clock) as server:
        server.set_price("BELGIUM", made_up_fcr(*span("2025-10-13", "2026-03-13")))
        yield server


def test_a_fetched_demand_costs_no_request_and_is_archived(fcr, tmp_path):
    config = configured(FETCHED, url=fcr.url)
    with HistoryStore(tmp_path) as store:
        assert backfilled(config, store.archive) == STATED
        assert len(fcr.requests) == 1  # October's workbook
        assert backfilled(config, store.archive) == STATED
        assert len(fcr.requests) == 1


def test_a_failed_fetch_does_not_leave_the_demand_unknown_for_good(fcr, tmp_path):
    config = configured(FETCHED, url=fcr.url)
    with HistoryStore(tmp_path) as store:
        fcr.fail(Answer("no", 400))
        assert backfilled(config, store.archive) == [
            "21% of the 86 MW of FCR that BE bought in 2025"
        ]
        fcr.fail(None)
        assert backfilled(config, store.archive) == STATED


def test_the_daemons_offer_has_the_stated_demand_also_after_a_restart(fcr, start, clock):
    config = configured(FETCHED, url=fcr.url)
    for today in (10, 11):
        clock.set(f"2026-03-{today} 06:00")
        service = start(config)
        service.tick()
        offer = service.store.documents.get(date(2026, 3, today + 1), kind="offers")
        assert shallow(offer) == STATED
        clock.set(f"2026-03-{today} 09:00")
        service.tick()
    assert "reserve_demand BE" not in [row["series"] for row in service.store.health.sources()]
