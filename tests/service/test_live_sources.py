"""The daemon and the backfill against providers on loopback."""

import contextlib
import json
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import pytest

import crosstide
from crosstide.cli.main import main
from crosstide.config.loader import load_config, with_settings
from crosstide.config.series import FileSpec
from crosstide.logs import configure_logging
from crosstide.model.calendar import days_between
from crosstide.model.series import Series
from crosstide.service.fetch import Intake
from crosstide.sources.files.reader import FileReader
from crosstide.sources.provider import SourceError
from tests.support import standin_keyless as keyless
from tests.support.plans import HOME_TOML, audit, codes, run_json
from tests.support.standin_entsoe import TOKEN, EntsoeStandIn
from tests.support.standin_setup import HANG_S, made_up, span
from tests.support.tools import free_port

BE_GB = Path(__file__).parents[2] / "config" / "be-gb.toml"
MARCH = span("2026-02-01", "2026-04-01")
ENTSOE = {"source": "entsoe"}


@pytest.fixture
def entsoe(clock, monkeypatch):
    monkeypatch.setenv("ENTSOE_API_KEY", TOKEN)
    with EntsoeStandIn(clock) as server:
        yield server


@pytest.fixture
def from_entsoe(entsoe):
    entsoe.set_price("BE", made_up(*MARCH))
    sources = {"entsoe": {"url": entsoe.url, "timeout_s": 2 * HANG_S}}
    return {"markets": {"BE": {"price": ENTSOE}}, "sources": sources}


@pytest.fixture
def keyless_config(clock, tmp_path, entsoe, monkeypatch):
    """The shipped configuration, with every provider on loopback and no token."""
    monkeypatch.delenv("ENTSOE_API_KEY")
    kinds = {
        "energy_charts": keyless.EnergyChartsStandIn,
        "neso": keyless.NesoStandIn,
        "lccc": keyless.LcccStandIn,
        "ecb": keyless.EcbStandIn,
        "elia": keyless.EliaStandIn,
        "elexon": keyless.ElexonStandIn,
    }
    with contextlib.ExitStack() as stack:
        servers = {name: stack.enter_context(kind(clock)) for name, kind in kinds.items()}
        servers["energy_charts"].set_price("BE", made_up(*MARCH, seed=1))
        servers["neso"].set_price(made_up(*MARCH, seed=2))
        servers["ecb"].set_rate("GBP", Series.constant(0.85, *MARCH))
        servers["elia"].set_flow("GB", made_up(*MARCH, seed=3))
        servers["entsoe"] = entsoe
        urls = "".join(f'[sources.{name}]\nurl = "{s.url}"\n' for name, s in servers.items())
        (tmp_path / "be-gb.toml").write_text(BE_GB.read_text() + urls)
        yield tmp_path / "be-gb.toml", servers


@pytest.mark.parametrize(
    ("first", "steps"),
    [
        pytest.param(date(2025, 9, 29), [24, 24, 96, 96], id="into quarter-hours"),
        pytest.param(date(2025, 10, 24), [96, 96, 100, 96], id="across a clock change"),
        pytest.param(
            date(2025, 9, 29),
            [24, 24, *[96] * 25, 100, 96, 96],
            id="thirty days",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_days_on_real_prices_earn_what_the_backfill_does(
    shared, entsoe, start, clock, first, steps
):
    case, data = shared / "cases" / "grid_2025.toml", shared / "data" / "be_gb_2025.csv"
    read = FileReader("UTC").read
    entsoe.set_price("BE", read(FileSpec(file=data, column="be_price")))
    entsoe.set_flow("BE", "GB", read(FileSpec(file=data, column="nemo_flow")))
    changes = {
        "markets.BE.price": ENTSOE,
        "links.nemo.flow": ENTSOE,
        "sources.entsoe.url": entsoe.url,
    }
    config = with_settings(load_config(case), changes)
    days = days_between(first, first + timedelta(len(steps) - 1))

    clock.set(f"{days[0]} 00:00")
    for number, day in enumerate(days[:-1]):
        if number in (0, len(days) // 2):
            service = start(config)
        for at in ("00:00", "13:10", "15:10"):
            clock.set(f"{day} {at}")
            service.tick()
            assert service.last_error is None
        statuses = [r["status"] for r in service.store.documents.revisions(day + timedelta(1))]
        assert statuses == ["provisional", "final"]

    plans = [service.store.documents.get(day) for day in days]
    assert [len(plan["steps"]) for plan in plans] == steps
    for plan, following in pairwise(plans):
        audit(following, efficiency=0.96 * 0.98)
        assert following["start_soc_mwh"] == plan["end_soc_mwh"]
    replayed = crosstide.backfill(case, days[0], days[-1]).summary
    earned_eur = sum(plan["revenue_eur"] - plan["wear_cost_eur"] for plan in plans)
    assert earned_eur == pytest.approx(
        replayed["revenue_eur"] - replayed["wear_cost_eur"], rel=1e-6
    )
    assert service.store.health.counts("fetch_failures") == []


def test_a_complete_day_is_fetched_again_and_a_correction_revises(
    entsoe, from_entsoe, start, clock
):
    clock.set("2026-03-10 13:05")
    service = start(**from_entsoe)
    service.tick()
    entsoe.set_price("BE", made_up(*span("2026-03-11", "2026-03-12"), seed=9))
    asked = len(entsoe.requests)
    clock.advance(60)
    assert (service.tick(), len(entsoe.requests)) == ([], asked)
    clock.advance(900)
    assert [(plan["day"], plan["revision"]) for plan in service.tick()] == [("2026-03-11", 2)]


@pytest.mark.slow
@pytest.mark.parametrize("fault", [401, 404, 429, 503, "hang", "cut_off", "html"])
def test_no_fault_stops_the_daemon_stores_a_value_or_shows_the_token(
    entsoe, from_entsoe, start, clock, capsys, tmp_path, fault
):
    configure_logging("debug", "json")
    service = start(**from_entsoe)
    service.tick()
    entsoe.fail(fault)
    clock.set("2026-03-10 20:00")
    (hold,) = service.tick()
    assert (hold["status"], service.last_error) == ("fallback", None)
    assert "ENTSO-E" in hold["inputs"]["markets.BE.price"]["failures"][0]
    assert service.store.health.sources()[0]["failure_kind"]
    entsoe.recover()
    clock.advance(1000)
    assert [plan["status"] for plan in service.tick()] == ["final"]
    assert service.store.health.sources()[0]["failure_kind"] is None
    logged = capsys.readouterr().err
    assert "warning" in {json.loads(line)["level"] for line in logged.splitlines()}
    stored = b"".join(path.read_bytes() for path in (tmp_path / "data").rglob("*.*"))
    assert TOKEN not in logged + json.dumps(hold)
    assert TOKEN.encode() not in stored


def test_a_source_whose_key_is_removed_no_longer_counts_as_failing(
    entsoe, from_entsoe, start, monkeypatch
):
    entsoe.fail(401)
    service = start(**from_entsoe)
    service.tick()
    assert service.store.health.sources()[0]["failure_kind"]
    monkeypatch.delenv("ENTSOE_API_KEY")
    service = start(**from_entsoe)
    service.tick()
    assert service.store.health.sources()[0]["failure_kind"] is None


def test_a_failure_shows_again_after_a_fetch_that_did_not_ask_its_source(start, monkeypatch):
    service = start()
    intake = Intake(service.config, service.store, service.clock)
    gather, failure = intake.gatherer.gather, SourceError("bad", "bad_reply", is_repeat=True)
    shown = []
    for is_asked in (True, False, True):

        def asking(*days, is_asked=is_asked):
            if is_asked:
                intake._observe_file("prices.csv", failure)
            return gather(*days)

        monkeypatch.setattr(intake.gatherer, "gather", asking)
        intake.fetch()
        shown += [
            s["failure_kind"] for s in service.store.health.sources() if s["source"] == "file"
        ]
    assert shown == ["bad_reply", None, "bad_reply"]


def test_the_shipped_configuration_needs_no_key_and_prefers_entsoe_given_one(
    keyless_config, start, clock, monkeypatch
):
    path, servers = keyless_config
    clock.set("2026-03-10 19:00")
    _, tomorrow = start(load_config(path)).tick()
    sources = {name: each["source"] for name, each in tomorrow["inputs"].items()}
    assert (tomorrow["status"], servers["entsoe"].requests) == ("final", [])
    assert {"energy_charts", "neso", "ecb", "elia"} <= set(sources.values())
    assert any("Supported by National Energy SO Open Data" in c for c in tomorrow["credits"])

    monkeypatch.setenv("ENTSOE_API_KEY", TOKEN)
    servers["entsoe"].set_price("BE", made_up(*MARCH, seed=1))
    tomorrow = start(load_config(path)).tick()[-1]
    assert tomorrow["inputs"]["markets.BE.price"]["source"] == "entsoe"


def test_belgium_carries_on_when_the_gb_feed_disappears(keyless_config, start, clock):
    path, servers = keyless_config
    servers["neso"].fail(404)
    clock.set("2026-03-10 19:00")
    _, tomorrow = start(load_config(path)).tick()
    assert (tomorrow["status"], codes(tomorrow)) == ("provisional", ["input_missing"])
    assert "NESO" in tomorrow["warnings"][0]["message"]
    assert tomorrow["markets"]["BE"]["sold_mwh"] > 0


def test_with_no_network_it_stays_up_names_the_source_and_points_to_the_demo(start, capsys):
    configure_logging("info", "json")
    sources = {"energy_charts": {"url": f"http://127.0.0.1:{free_port()}"}}
    service = start(markets={"BE": {"price": {"source": "energy_charts"}}}, sources=sources)
    assert [plan["status"] for plan in service.tick()] == ["fallback"]
    first = json.loads(capsys.readouterr().err.splitlines()[0])
    assert (first["source"], first["kind"]) == ("energy_charts", "unreachable")
    assert "make demo" in first["hint"]


def test_a_keyless_backfill_says_when_it_used_realised_flows(
    keyless_config, clock, capsys, tmp_path
):
    path, servers = keyless_config
    clock.set("2026-06-01 00:00")
    servers["elia"].withdraw(("schedule", "GB"), *span("2026-03-05", "2026-03-07"))
    servers["elexon"].set_flow("BE", made_up(*MARCH))
    period = "--from", "2026-03-01", "--to", "2026-03-07"
    summary = run_json(capsys, "backfill", "--config", path, "--data-dir", tmp_path, *period)
    assert (summary["days"], codes(summary)) == (7, ["realised_flow"])
    assert "elexon in place of forecasts for 48 h" in summary["warnings"][0]["message"]


def test_a_backfill_resumes_after_a_failure_and_fetches_nothing_twice(
    entsoe, clock, capsys, tmp_path
):
    clock.set("2026-06-01 00:00")
    entsoe.set_price("BE", made_up(*span("2025-01-01", "2025-03-20")))
    text = HOME_TOML.replace('file = "be.csv"', 'source = "entsoe"')
    (tmp_path / "c.toml").write_text(f'{text}[sources.entsoe]\nurl = "{entsoe.url}"\n')
    command = ["backfill", "--config", str(tmp_path / "c.toml"), "--data-dir", str(tmp_path)]
    command += ["--from", "2025-01-02", "--to", "2025-03-21"]

    entsoe.fail(401, when=lambda seen: seen.params["periodStart"] > "20250120")
    assert main(command) == 1
    assert "run it again" in capsys.readouterr().err
    entsoe.recover()
    answered = entsoe.requests[0].params
    del entsoe.requests[:]
    summary = run_json(capsys, *command)
    assert summary["skipped_days"] == ["2025-03-20", "2025-03-21"]
    assert min(seen.params["periodStart"] for seen in entsoe.requests) >= answered["periodEnd"]

    del entsoe.requests[:]
    again = run_json(capsys, *command)
    assert (again["revenue_eur"], again["resumed_days"]) == (summary["revenue_eur"], 77)
    assert entsoe.requests == []
    entsoe.set_price("BE", made_up(*span("2025-03-20", "2025-03-22")))
    assert run_json(capsys, *command, "--refetch")["skipped_days"] == []
