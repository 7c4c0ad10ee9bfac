"""A schedule that runs against the realised flow is distrusted, by the daemon and by `check`."""

import json
from datetime import date

import pytest

from crosstide.cli.main import main
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.flow_direction import compare
from crosstide.inputs.gather import patient_gatherer
from crosstide.logs import configure_logging
from crosstide.model.calendar import HOUR_S, days_between
from crosstide.model.series import Series
from crosstide.service.fetch import Intake
from crosstide.store.live import LiveStore
from tests.support.driven import BRUSSELS
from tests.support.plans import write_series
from tests.support.standin_be_gb import FLOW, FLOW_MW, SEASON, Providers
from tests.support.standin_entsoe import TOKEN
from tests.support.standin_setup import same, span

DAYS = days_between(date(2026, 3, 8), date(2026, 3, 9))
AGAINST = "runs against the realised flow from elexon on 2026-03-09"


@pytest.fixture
def providers(clock):
    clock.set("2026-03-10 19:00")
    with Providers(clock) as providers:
        providers["elia"].set_flow("GB", FLOW_MW.scaled(-1))
        yield providers


@pytest.fixture
def flow_of(providers, clock, tmp_path):
    def flow_of(changes=None):
        with LiveStore(tmp_path) as store:
            return Intake(providers.config(changes), store, clock).fetch().by_name[FLOW]

    return flow_of


def steady(first_mw, second_mw):
    first = Series.constant(first_mw, *span("2026-03-08", "2026-03-09"))
    return first.window(*SEASON).filled_from(Series.constant(second_mw, *SEASON))


@pytest.mark.parametrize(
    ("schedule", "realised", "verdict"),
    [
        (steady(800, 800), steady(700, 700), (9, False)),
        (steady(-800, -800), steady(700, 700), (9, True)),
        # The latest day decides, so that a change of convention is followed at once.
        (steady(800, -800), steady(700, 700), (9, True)),
        (steady(-800, 800), steady(700, 700), (9, False)),
        # An idle link shows nothing, nor does a small schedule that intraday trade turned round.
        (steady(-800, 0), steady(700, 0), (8, True)),
        (steady(800, 50), steady(700, -600), (8, False)),
        (steady(3, 3), steady(-3, -3), None),
        (steady(-800, -800), Series.constant(700, *span("2026-03-09", "2026-03-10")), (9, True)),
        (steady(-800, -800), steady(700, 700).window(0, 0), None),
    ],
)
def test_the_latest_day_that_shows_a_direction_decides(schedule, realised, verdict):
    found = compare(schedule, realised, DAYS, BRUSSELS, "a meter")
    assert (found and (found.day.day, found.is_reversed)) == verdict


def test_a_few_hours_show_nothing():
    start_s = span("2026-03-09", "2026-03-10")[0]
    realised = Series.constant(700, start_s, start_s + 11 * HOUR_S)
    assert compare(steady(-800, -800), realised, DAYS, BRUSSELS, "a meter") is None


def test_a_final_plan_is_taken_back_once_its_flow_proves_reversed(providers, start, clock, capsys):
    configure_logging("info", "json")
    providers["elexon"].fail(503)
    del providers["elia"].datasets["ods026"]
    service = start(providers.config())
    assert service.tick()[-1]["status"] == "final", "with nothing to compare it to, it is believed"

    providers["elexon"].recover()
    clock.advance(60)
    plan = service.tick()[-1]
    flow = plan["inputs"][FLOW]
    assert (plan["day"], plan["status"], flow["source"]) == (
        "2026-03-11",
        "provisional",
        "persistence",
    )
    assert any(AGAINST in warning["message"] for warning in plan["warnings"])

    clock.advance(4 * HOUR_S)
    service.tick()
    failing = [row for row in service.store.health.sources() if row["failure_kind"]]
    assert [(row["source"], AGAINST in row["failure"]) for row in failing] == [("elia", True)]
    logged = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert sum(AGAINST in line["event"] and "source" in line for line in logged) == 1


def test_the_next_source_takes_over(providers, flow_of, monkeypatch):
    monkeypatch.setenv("ENTSOE_API_KEY", TOKEN)
    providers["entsoe"].set_flow("BE", "GB", FLOW_MW.scaled(-1))
    providers["elia"].set_flow("GB", FLOW_MW)
    flow = flow_of()
    assert ([origin.label for origin in flow.origins], same(flow.series, FLOW_MW)) == (
        ["elia"],
        True,
    )
    assert f"entsoe {AGAINST}" in flow.failures[0]


def test_the_scale_that_the_message_advises_restores_it(flow_of):
    flow = flow_of({"links.nemo.flow": [{"source": "elia", "scale": -1}, {"source": "elexon"}]})
    assert (same(flow.series, FLOW_MW), flow.failures) == (True, ())


def test_elias_own_physical_flow_serves_where_no_other_is_configured(providers, flow_of):
    flow = flow_of({"links.nemo.flow": {"source": "elia"}})
    assert (flow.series.is_empty, providers["elexon"].requests) == (True, [])
    assert "against the realised flow from elia" in flow.failures[0]


def test_what_was_persisted_from_it_goes_too(providers, flow_of, clock):
    changes = {"links.nemo.flow": [{"source": "elia"}, {"source": "persistence"}]}
    clock.set("2026-03-10 09:00")
    providers["elia"].fail(503, when=lambda seen: "ods026" in seen.path)
    older = flow_of(changes)
    providers["elia"].recover()
    assert [origin.label for origin in older.origins] == ["elia", "persistence"]
    assert flow_of(changes).or_better_from(older).series.is_empty


def test_a_backfill_passes_it_over_and_says_why(providers, caplog):
    gatherer = patient_gatherer(providers.config(), NoArchive())
    flow = gatherer.resolve(gatherer.needs[FLOW], *DAYS)
    assert ([each.label for each in flow.origins], same(flow.series, FLOW_MW)) == (["elexon"], True)
    assert AGAINST in caplog.text


def test_a_realised_flow_in_a_file_is_asked_first(flow_of, tmp_path):
    metered = FLOW_MW.window(*span("2026-03-09", "2026-03-10")).values[::4].tolist()
    flow = flow_of({"links.nemo.realised_flow": write_series(tmp_path / "m.csv", DAYS[1], metered)})
    assert "against the realised flow from file m.csv" in flow.failures[0]


@pytest.mark.parametrize(
    ("sign", "is_metered", "status", "words"),
    [
        (-1, True, 1, f"elia: failed: the schedule from elia {AGAINST}"),
        (1, True, 0, "the schedule from elia runs with the realised flow from elexon"),
        (-1, False, 0, "not confirmed"),
    ],
)
def test_check_says_which_way_the_schedule_runs(
    providers, clock, tmp_path, capsys, monkeypatch, sign, is_metered, status, words
):
    monkeypatch.setattr("crosstide.clock.system_clock", clock)
    monkeypatch.setattr("crosstide.inputs.gather.system_clock", clock)
    providers["elia"].set_flow("GB", FLOW_MW.scaled(sign))
    if not is_metered:
        providers["elexon"].withdraw("BE", *SEASON)
        providers["elia"].withdraw(("physical", "GB"), *SEASON)
    (tmp_path / "c.toml").write_text(providers.toml())
    assert main(["check", "--config", str(tmp_path / "c.toml")]) == status
    assert words in " ".join(capsys.readouterr().out.split())
