"""A wall clock that jumps."""

import importlib
import threading
import time
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from apscheduler.events import EVENT_JOB_EXECUTED

from crosstide.config.loader import with_settings
from crosstide.model.calendar import DAY_S, HOUR_S
from crosstide.model.events import Outage
from crosstide.service.control import declare, report_charge, withdraw
from crosstide.service.daemon import Daemon
from crosstide.service.setpoint import current_charge_mwh
from crosstide.service.web.status import describe
from tests.support.driven import make_config
from tests.support.plans import write_series
from tests.support.site import HOURS, TODAY, at, call_block, plan_of, setpoint, site_config

YEAR_S = 365 * DAY_S


@pytest.fixture
def config(tmp_path):
    return site_config(tmp_path, minutes=60)


@pytest.fixture
def service(start, clock, config):
    service = start(config)
    service.tick()
    clock.set(f"{TODAY} 17:30")
    service.tick()
    return service


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("wrong_s", [60, at("17:30") - 3 * DAY_S, at("17:30") + YEAR_S])
def test_a_clock_that_is_plainly_wrong_records_nothing(
    service, start, clock, config, wrong_s, restarts
):
    days, inputs = service.store.documents.days(), service.store.execute("SELECT * FROM inputs")
    clock.now_s = wrong_s
    service = start(config) if restarts else service
    assert (service.tick(), setpoint(service)["power_mw"]) == ([], None)
    assert "the system clock reads" in service.last_error
    assert (
        "the system clock reads"
        in declare(service, Outage(start_s=service.read_clock()), "", "t")["replan_error"]
    )
    assert (service.store.documents.days(), len(inputs)) == (days, 0)

    clock.set(f"{TODAY} 17:31")
    service.tick()
    assert (service.last_error, setpoint(service)["power_mw"]) == (None, 0)
    assert [row["day"] for row in service.store.documents.days()] == [row["day"] for row in days]


def test_a_first_start_in_1970_records_nothing(start, clock):
    clock.now_s = 1000
    service = start()
    assert (service.tick(), service.store.documents.days()) == ([], [])


def test_made_up_prices_do_not_vouch_for_a_leap_of_a_year(start, clock):
    config = make_config(markets={"BE": {"price": 50}}, links={})
    service = start(config)
    service.tick()
    clock.advance(YEAR_S)
    assert (service.tick(), start(config).tick()) == ([], [])
    service = start(config)
    service.timekeeper.trust(clock())
    assert service.tick()[-1]["day"] == str(TODAY + timedelta(366))


def test_real_prices_vouch_for_a_long_stop(service, start, clock, config, tmp_path):
    clock.advance(100 * DAY_S)
    write_series(tmp_path / "be.csv", TODAY + timedelta(100), HOURS)
    plans = start(config).tick()
    assert [plan["status"] for plan in plans] == ["fallback"] * 31 + ["final"]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_step_back_keeps_the_charge_and_what_is_in_force(service, start, clock, config, restarts):
    released = call_block(service, "17:30", "23:00", discharge_mw=50)
    declare(service, Outage(start_s=clock(), available_mw=10), "", "test")
    clock.advance(60)
    withdraw(service, "block", released["id"], "test")
    service.tick()
    soc_mwh = current_charge_mwh(service.store, config, clock())
    clock.advance(-HOUR_S)
    service = start(config) if restarts else service
    service.tick()
    assert current_charge_mwh(service.store, config, clock()) == pytest.approx(soc_mwh)
    assert setpoint(service)["power_mw"] == 10
    assert (plan_of(service)["shortfall_mwh"], service.tick()) == (0, [])


def test_reviews_go_on_when_the_wall_clock_steps_back(start, clock, tmp_path, monkeypatch):
    service = start(
        site_config(tmp_path, minutes=60, daemon={"interval_s": 0.1, "listen": "127.0.0.1:0"})
    )
    daemon, ticks, tick = Daemon(service, lambda: service.config), [], service.tick
    real_time = time.time

    def stepping_tick():
        tick()
        ticks.append(service.last_error)
        if len(ticks) == 1:
            monkeypatch.setattr("time.time", lambda: real_time() - 2 * HOUR_S)
            clock.advance(-2 * HOUR_S)
        if len(ticks) == 5:
            daemon._signals.put(0)

    clock.set(f"{TODAY} 12:00")
    monkeypatch.setattr(service, "tick", stepping_tick)
    monkeypatch.setattr("sys.setswitchinterval", lambda _: None)
    giving_up = threading.Timer(60, daemon._signals.put, [0])
    giving_up.start()
    daemon.run()
    giving_up.cancel()
    assert ticks[:5] == [None] * 5


def test_a_job_reviews_at_each_gate_long_before_the_interval(start, tmp_path, monkeypatch):
    # The solver is loaded first, or a slow start could pass the gate.
    importlib.import_module("crosstide.solvers.milp.solver")
    # Jobs go by the machine's clock, so the gate is a moment from now.
    gate = (datetime.now(ZoneInfo("Europe/Brussels")) + timedelta(seconds=4)).time()
    changes = {"bidding.enabled": True, "markets.BE.gate_closure": gate.replace(microsecond=0)}
    config = site_config(tmp_path, minutes=60, daemon={"interval_s": 600, "listen": "127.0.0.1:0"})
    service = start(with_settings(config, changes))
    daemon, done = Daemon(service, lambda: service.config), []

    def note(event):
        done.append((event.job_id, {job.name for job in daemon.scheduler.get_jobs()}))
        if event.job_id != "interval":
            daemon._signals.put(0)

    daemon.scheduler.add_listener(note, EVENT_JOB_EXECUTED)
    monkeypatch.setattr(service, "tick", lambda: None)
    monkeypatch.setattr("sys.setswitchinterval", lambda _: None)
    giving_up = threading.Timer(60, daemon._signals.put, [0])
    giving_up.start()
    daemon.run()
    giving_up.cancel()
    assert "gate of bids for BE" in [name for name, _ in done]
    assert done[0][1] == {"interval", "midnight", "hold_at", "gate of bids for BE"}


def test_steps_that_come_again_keep_to_the_limits_of_now(service, clock, tmp_path):
    clock.set(f"{TODAY} 19:10")
    service.reconfigure(site_config(tmp_path, minutes=60, battery={"charge_mw": 7}))
    report_charge(service, 5, None, "test")
    clock.set(f"{TODAY} 12:10")
    service.tick()
    assert setpoint(service)["power_mw"] == -7


def test_a_step_back_is_followed_once_whoever_sees_it_first(service, clock, config):
    service.timekeeper.is_watched = True
    soc_mwh = current_charge_mwh(service.store, config, clock())
    clock.advance(-1800)
    declare(service, Outage(start_s=at("22:00")), "", "test")
    service.read_clock()
    service.tick()
    assert current_charge_mwh(service.store, config, clock()) == pytest.approx(soc_mwh)


def test_a_leap_that_is_undone_moves_no_charge_and_starts_no_outage(start, clock, config):
    service = start(config)
    for time_of_day in ("00:00", "15:10"):
        clock.set(f"{TODAY} {time_of_day}")
        service.tick()
    declare(service, Outage(start_s=at("19:00")), "", "test")
    service.timekeeper.is_watched, before = True, plan_of(service)
    for jump_s in (5 * HOUR_S, -5 * HOUR_S):
        clock.advance(jump_s)
        service.tick()
    assert current_charge_mwh(service.store, config, clock()) == pytest.approx(100)
    assert plan_of(service)["revenue_eur"] == pytest.approx(before["revenue_eur"])


@pytest.mark.parametrize("restarts", [False, True])
def test_the_right_clock_is_taken_back_after_a_leap_of_days(
    start, clock, config, tmp_path, restarts
):
    write_series(tmp_path / "be.csv", TODAY, HOURS * 6)
    service = start(config)
    for jump_s in (0, 3 * DAY_S, -3 * DAY_S):
        clock.advance(jump_s)
        if restarts and jump_s < 0:
            service = start(config)
            assert (service.tick(), setpoint(service)["power_mw"]) == ([], None)
            service.timekeeper.trust(clock())
        service.tick()
    assert (service.last_error, setpoint(service)["status"]) == (None, "final")
    assert (start(config).tick(), setpoint(start(config))["status"]) == ([], "final")


def test_an_outage_stays_listed_while_the_clock_is_wrong(service, clock):
    declare(service, Outage(start_s=clock(), end_s=at("23:00")), "", "test")
    clock.advance(YEAR_S)
    assert len(describe(service)["outages"]) == 1
