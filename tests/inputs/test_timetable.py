"""What the daemon asks of the providers in config/be-gb.toml, counted at their stand-ins.

benchmarks/speed/request_budget.py runs more kinds of day, with a fetch in every minute.
"""

from datetime import time
from itertools import pairwise

import pytest

from crosstide.inputs.gather import patient_gatherer
from crosstide.model.calendar import DAY_S, HOUR_S, day_of
from crosstide.model.series import Series
from crosstide.service.fetch import Intake
from crosstide.sources.provider import Query
from crosstide.store.live import LiveStore
from tests.support.driven import BRUSSELS, brussels_s
from tests.support.standin_be_gb import BE, GB, Providers
from tests.support.standin_entsoe import TOKEN
from tests.support.standin_setup import made_up, same, span

TOMORROW = span("2026-03-11", "2026-03-12")
HOME_ONLY = {"markets.GB": None, "links": None, "markets.BE.price": {"source": "energy_charts"}}
RATE = "markets.GB.per_eur"


@pytest.fixture
def providers(clock):
    with Providers(clock) as providers:
        yield providers


@pytest.fixture
def store(tmp_path):
    with LiveStore(tmp_path) as store:
        yield store


@pytest.fixture
def key(monkeypatch):
    monkeypatch.setenv("ENTSOE_API_KEY", TOKEN)


def archived_span(store):
    return tuple(store.one("SELECT min(start_s), max(end_s) FROM inputs"))


def minutes_asked(server, since):
    return [(seen.at_s - brussels_s(since)) // 60 for seen in server.requests]


@pytest.mark.slow
@pytest.mark.usefixtures("key")
def test_a_bad_day_with_bidding_and_restarts_stays_within_the_budget(providers, store):
    """The store is empty, ENTSO-E never has tomorrow, NESO is down and Energy-Charts is late."""
    for series in providers["entsoe"].series:
        providers["entsoe"].withdraw(series, *TOMORROW)
    providers["neso"].fail(404)
    providers["energy_charts"].publish_at = time(21, 31)
    bidding, plain, seen_s = providers.config({"bidding.enabled": True}), providers.config(), {}
    # To save time, the forecaster's history is read hourly, and a review comes every four minutes,
    # which is the shortest wait.
    for _ in range(24):
        seen_s = providers.run(bidding, store, 4, every=4) | seen_s
        seen_s = providers.run(plain, store, 56, every=4) | seen_s
    assert max(providers.counts().values()) < 150, providers.counts()
    assert 0 < seen_s[BE] - brussels_s("2026-03-10 21:31") <= 16 * 60


@pytest.mark.parametrize(
    ("source", "series", "publish_at"),
    [
        ("entsoe", BE, "12:40"),
        ("entsoe", BE, "14:29"),
        ("energy_charts", BE, "13:55"),
        ("energy_charts", BE, "14:40"),
        ("neso", GB, "13:30"),
        ("neso", GB, "17:29"),
    ],
)
def test_prices_in_their_usual_hours_are_seen_within_five_minutes(
    providers, store, clock, monkeypatch, source, series, publish_at
):
    at = time.fromisoformat(f"{publish_at}:01")
    if source == "entsoe":
        monkeypatch.setenv("ENTSOE_API_KEY", TOKEN)
    providers[source].publish_at = {"price": at} if source == "entsoe" else at
    clock.set(f"2026-03-10 {publish_at}")
    published_s = clock() + 1
    changes = {"markets.BE.price": {"source": source}} if series == BE else {}
    config = providers.config((HOME_ONLY if changes else {}) | changes)
    assert 0 < providers.run(config, store, 6)[series] - published_s < 300


@pytest.mark.usefixtures("key")
@pytest.mark.parametrize(("rent", "waits"), [(5, [20, 20]), ({"source": "entsoe"}, [40])])
def test_entsoe_is_asked_for_late_prices_less_often_where_it_gives_rents_too(
    providers, store, clock, rent, waits
):
    clock.set("2026-03-10 16:00")
    providers["entsoe"].publish_at["price"] = time(23)
    changes = {BE: {"source": "entsoe"}, GB: 70, RATE: 0.85, "links.nemo.flow": 0}
    config = providers.config(changes | {"markets.GB.rent_eur_per_mwh": rent})
    providers.run(config, store, 60, every=20)
    asked = [(seen.at_s, seen.params["documentType"]) for seen in providers["entsoe"].requests]
    prices_s = sorted({at_s for at_s, document in asked if document == "A44"})
    assert [(after - before) // 60 for before, after in pairwise(prices_s)] == waits
    assert {at_s for at_s, document in asked if document == "A25"} <= {prices_s[0]}


def test_a_provider_that_recovers_in_its_usual_hours_is_seen_as_soon(providers, store, clock):
    clock.set("2026-03-10 13:31")
    providers["energy_charts"].fail(503, times=9)
    providers.run(providers.config(HOME_ONLY), store, 31)
    # Two prompt retries. The past days wait until the current ones have come.
    asked = minutes_asked(providers["energy_charts"], "2026-03-10 13:31")
    assert asked == [0, 1, 2, 6, 10, 14, 18, 22, 26, 30, 30]


def test_an_outage_that_outlasts_the_usual_hours_is_asked_less_often(providers, store, clock):
    clock.set("2026-03-10 15:20")
    server, config = providers["energy_charts"], providers.config(HOME_ONLY)
    server.publish_at = time(23)
    providers.run(config, store, 1)
    server.fail(503)
    providers.run(config, store, 60)
    assert minutes_asked(server, "2026-03-10 15:20") == [0, 0, 4, 5, 6, 10, 18, 33, 48]


@pytest.mark.usefixtures("key")
def test_two_missing_days_share_their_requests(providers, store, clock):
    clock.set("2026-03-10 18:00")
    providers.withdraw("2026-03-10", "2026-03-12")
    config = providers.config(HOME_ONLY | {"markets.BE.price": {"source": "entsoe"}})
    providers.run(config, store, 70, every=10)
    assert minutes_asked(providers["entsoe"], "2026-03-10 18:00") == [0, 0, 20, 40, 60]


def test_a_restart_asks_nothing_anew_and_still_tells_of_a_failure(providers, store, clock):
    clock.set("2026-03-10 19:00")
    providers["ecb"].fail(503)
    providers.run(providers.config(), store, 3)
    before = providers.counts()
    inputs = Intake(providers.config(), store, clock).fetch()
    assert providers.counts() == before
    assert "ECB has an outage" in inputs.by_name[RATE].failures[0]
    assert [row["source"] for row in store.health.sources() if row["failure_kind"]] == ["ecb"]

    providers["ecb"].recover()
    mended = providers.config({"sources.ecb.timeout_s": 60})
    assert Intake(mended, store, clock).fetch().series(RATE).known.all()

    clock.advance(HOUR_S)
    Intake(mended, store, clock).fetch()
    paths = [seen.path for seen in providers["neso"].requests]
    assert (len(paths), sum("package_show" in path for path in paths)) == (3, 1)


def test_retry_after_outlasts_a_restart(providers, store, clock):
    clock.set("2026-03-10 14:00")
    providers["energy_charts"].fail(429, times=1, retry_after=600)
    providers.run(providers.config(HOME_ONLY), store, 11, restart_every=1)
    assert minutes_asked(providers["energy_charts"], "2026-03-10 14:00") == [0, 10, 10]


def test_a_faulty_old_day_does_not_cost_today(providers, store, clock):
    clock.set("2026-03-10 14:00")
    providers["energy_charts"].fail("html", when=lambda seen: seen.params["start"] < "2026-03-09")
    assert BE in providers.run(providers.config(HOME_ONLY), store, 1)
    assert store.health.sources()[0]["failure_kind"] == "bad_reply"


def test_a_day_on_another_clock_waits_for_each_auction_that_it_needs(providers, store, clock):
    clock.set("2026-03-10 13:29")
    intake = Intake(providers.config(HOME_ONLY | {"timezone": "Europe/London"}), store, clock)
    assert intake.fetch().series(BE).gaps() == [(92, 192)]
    clock.advance(240)
    assert intake.fetch().series(BE).gaps() == [(188, 192)]


@pytest.mark.parametrize(
    ("changes", "wait_s"),
    [({}, HOUR_S), ({"daemon.refetch_s": 900}, 900), ({"daemon.refetch_s": 2}, 2)],
)
def test_a_correction_is_seen_after_refetch_s_or_else_an_hour(
    providers, store, clock, changes, wait_s
):
    clock.set("2026-03-10 19:00")
    intake = Intake(providers.config(HOME_ONLY | changes), store, clock)
    intake.fetch()
    providers["energy_charts"].set_price("BE", Series.constant(99, *TOMORROW))
    clock.advance(wait_s - 1)
    assert intake.fetch().series(BE).values[-1] != 99
    clock.advance(1)
    assert intake.fetch().series(BE).values[-1] == 99


def test_quick_reviews_ask_a_server_of_your_own_each_time(providers, store, clock):
    intake = Intake(providers.config(HOME_ONLY | {"daemon.interval_s": 1}), store, clock)
    assert not intake.fetch().series(BE).known.all()
    providers["energy_charts"].publish_at = time(0)
    clock.advance(1)
    assert intake.fetch().series(BE).known.all()


def test_quick_reviews_leave_a_public_provider_on_its_timetable(
    providers, store, clock, monkeypatch
):
    default = "crosstide.sources.providers.energy_charts.EnergyCharts.default_url"
    monkeypatch.setattr(default, providers["energy_charts"].url)
    changes = {"daemon.interval_s": 1, "sources.energy_charts": None}
    providers.run(providers.config(HOME_ONLY | changes), store, 5)
    assert minutes_asked(providers["energy_charts"], "2026-03-10 00:00") == [0, 0]


def test_a_command_asks_at_once_whatever_the_daemon_last_saw(providers, store, clock, monkeypatch):
    monkeypatch.setattr("crosstide.inputs.gather.system_clock", clock)
    config = providers.config(HOME_ONLY)
    tomorrow = Intake(config, store, clock).fetch().days[1]
    providers["energy_charts"].publish_at = time(0)
    assert patient_gatherer(config, store.archive).gather(tomorrow, tomorrow).series(BE).known.all()


@pytest.mark.parametrize(
    ("leap_s", "restarts"),
    [
        (-brussels_s("2026-03-10 13:00"), False),
        (3 * DAY_S, False),
        (3 * DAY_S, True),
        (365 * DAY_S, False),
    ],
)
def test_a_leap_of_the_clock_neither_stops_fetching_nor_leaves_a_mark(
    providers, store, clock, leap_s, restarts
):
    def our_clock():
        return clock() + error_s

    clock.set("2026-03-10 13:00")
    config, error_s = providers.config({"links.nemo.flow": 0}), 0
    intake = Intake(config, store, our_clock)
    intake.fetch()
    held = archived_span(store)
    error_s = leap_s
    clock.advance(60)
    intake.fetch()

    error_s = 0
    clock.set("2026-03-10 13:31")
    intake = Intake(config, store, our_clock) if restarts else intake
    assert intake.fetch().series(BE).known.all()
    assert archived_span(store) == held
    # Days that the wrong clock took for holidays, or for gaps that would never be filled.
    providers["ecb"].set_rate("GBP", Series.constant(0.9, *span("2026-03-10", "2026-03-20")))
    clock.set("2026-03-14 14:00")
    inputs = intake.fetch()
    assert same(inputs.series(BE), made_up(*span("2025-09-01", "2026-04-01"), seed=1))
    assert set(inputs.series(RATE).values) == {0.9}


def test_fetching_goes_on_while_the_clock_stays_set_back(providers, store, clock):
    def our_clock():
        return clock() + error_s

    clock.set("2026-03-10 15:00")
    providers["energy_charts"].publish_at, error_s = time(15, 2), 0
    intake = Intake(providers.config(HOME_ONLY), store, our_clock)
    intake.fetch()
    error_s = -2 * HOUR_S
    intake.fetch()
    clock.advance(240)
    assert intake.fetch().series(BE).known.all()


def test_a_backfill_under_a_clock_that_ran_ahead_settles_nothing(providers, store, clock):
    fetcher = patient_gatherer(providers.config(HOME_ONLY), store.archive).fetcher
    asked = "energy_charts", Query("price", "BE"), [day_of(TOMORROW[0], BRUSSELS)]
    fetcher.clock = lambda: clock() + 365 * DAY_S
    assert fetcher.get(*asked)[0].is_empty
    fetcher.clock = clock
    clock.set("2026-03-10 14:00")
    assert fetcher.get(*asked)[0].known.all()
