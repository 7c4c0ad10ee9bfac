"""Nothing waits for a solve: held solves stand in for slow ones, so no test is timed."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from crosstide.errors import PlanError, SupersededError
from crosstide.model.calendar import iso_utc
from crosstide.model.events import Outage
from crosstide.planning import plan as planning
from crosstide.service import reviews
from crosstide.service.control import declare, report_charge, withdraw
from crosstide.solvers.interface import solve
from crosstide.solvers.options import SolverOptions
from tests.support.plans import codes, write_series
from tests.support.problems import make_problem
from tests.support.site import (
    HOURS,
    TODAY,
    TOMORROW,
    at,
    call_block,
    plan_of,
    setpoint,
    site_config,
    step_ending,
)
from tests.support.web import serving


def eventually(find):
    deadline_s = time.monotonic() + 60
    while not (found := find()):
        assert time.monotonic() < deadline_s
        time.sleep(0.005)
    return found


class Solves:
    """Holds the solves of these days until they are let go."""

    def __init__(self, monkeypatch, *days):
        self.days, self.is_held, self.is_free = days, threading.Event(), threading.Event()
        self._solve, self.on_solve = planning.plan_days, lambda: None
        monkeypatch.setattr(planning, "plan_days", self)
        monkeypatch.setattr(reviews, "PATIENCE_S", 0.05)

    def __call__(self, problem, *rest):
        if problem.days[0] in self.days:
            self.is_held.set()
            assert self.is_free.wait(60)
            self.on_solve()
        return self._solve(problem, *rest)


@pytest.fixture
def pool():
    with ThreadPoolExecutor(64) as pool:
        yield pool


@pytest.fixture
def service(start, clock, tmp_path):
    """It is selling at full power."""
    service = start(site_config(tmp_path, minutes=60))
    service.tick()
    clock.set(f"{TODAY} 16:10")
    return service


def test_an_outage_does_not_wait_for_tomorrows_solve(service, pool, monkeypatch, tmp_path):
    solves = Solves(monkeypatch, TOMORROW)
    write_series(tmp_path / "be.csv", TODAY, HOURS + HOURS[::-1])
    tick = pool.submit(service.tick)
    assert solves.is_held.wait(60)
    write = pool.submit(declare, service, Outage(start_s=at("16:10")), "", "test")
    eventually(lambda: setpoint(service)["power_mw"] == 0)
    today, tomorrow = plan_of(service), plan_of(service, TOMORROW)
    assert (today["status"], codes(today), write.done()) == ("provisional", ["stopgap"], False)
    assert (tomorrow["start_soc_mwh"], tomorrow["discharged_mwh"]) == (today["end_soc_mwh"], 0)
    solves.is_free.set()
    last = {each["day"]: each for each in write.result()["revisions"]}
    tick.result()
    for day in (TODAY, TOMORROW):
        assert plan_of(service, day)["revision"] == last[str(day)]["revision"]
        assert (plan_of(service, day)["status"], codes(plan_of(service, day))) == ("final", [])
    assert (setpoint(service)["power_mw"], service.tick()) == (0, [])


@pytest.mark.parametrize(
    ("write", "power_mw"),
    [
        (lambda service: call_block(service, "16:10", "20:00", floor_mwh=95), "charges"),
        (lambda service: call_block(service, "16:10", "20:00", discharge_mw=30), 20),
        (lambda service: report_charge(service, 5, None, "test"), 0),
    ],
)
def test_a_stopgap_answers_while_todays_solve_runs(service, pool, monkeypatch, write, power_mw):
    solves = Solves(monkeypatch, TODAY)
    reply = pool.submit(write, service)
    now = eventually(lambda: (now := setpoint(service))["revision"] > 1 and now)
    assert now["power_mw"] < 0 if power_mw == "charges" else now["power_mw"] == power_mw
    assert (now["valid_from"], plan_of(service)["solver"]["name"]) == (
        iso_utc(at("16:10")),
        "stopgap",
    )
    solves.is_free.set()
    assert reply.result()["replan_error"] is None
    assert (plan_of(service)["status"], service.tick()) == ("final", [])


def test_a_solve_that_overtakes_a_stopgap_keeps_the_step_that_it_ended(
    start, clock, pool, monkeypatch, tmp_path
):
    """At the day's lowest price the solve would carry on charging, where the stopgap pauses."""
    service = start(site_config(tmp_path, minutes=60))
    service.tick()
    clock.set(f"{TODAY} 12:05")
    block = call_block(service, "12:05", "15:00", floor_mwh=95)
    clock.set(f"{TODAY} 12:10")
    solves = Solves(monkeypatch, TODAY)
    reply = pool.submit(withdraw, service, "block", block["id"], "test")
    eventually(lambda: "stopgap" in codes(plan_of(service)))
    ended = step_ending(service, "12:10")
    solves.is_free.set()
    reply.result()
    assert (plan_of(service)["status"], service.tick()) == ("final", [])
    assert ended in plan_of(service)["steps"]
    assert setpoint(service)["power_mw"] < 0


def test_a_solved_today_goes_out_before_a_slow_tomorrow(service, pool, monkeypatch):
    solves = Solves(monkeypatch, TOMORROW)
    monkeypatch.setattr(reviews, "PATIENCE_S", 3600)
    outage = Outage(start_s=at("16:10"), available_mw=1)
    reply = pool.submit(declare, service, outage, "", "test")
    assert solves.is_held.wait(60)
    service.planner.safeguard()
    assert (setpoint(service)["power_mw"], setpoint(service)["status"]) == (1, "final")
    assert plan_of(service, TOMORROW)["start_soc_mwh"] == plan_of(service)["end_soc_mwh"]
    solves.is_free.set()
    days = [(each["day"][-2:], each["status"]) for each in reply.result()["revisions"]]
    assert days == [("10", "final"), ("11", "provisional"), ("11", "final")]


def test_what_lies_far_ahead_waits_for_the_solve(service, pool, monkeypatch):
    solves = Solves(monkeypatch, TODAY)
    reply = pool.submit(call_block, service, "22:00", "23:00", floor_mwh=20)
    assert solves.is_held.wait(60)
    service.planner.safeguard()
    assert setpoint(service)["revision"] == 1
    solves.is_free.set()
    assert reply.result()["revisions"] == [{"day": str(TODAY), "revision": 2, "status": "final"}]


def test_a_slow_solve_rewrites_no_second_that_passed_meanwhile(
    service, clock, monkeypatch, tmp_path
):
    solves = Solves(monkeypatch, TODAY)
    solves.on_solve = lambda: clock.advance(20)
    solves.is_free.set()
    monkeypatch.setattr(reviews, "PATIENCE_S", 3600)
    clock.set(f"{TODAY} 16:59:50")
    begun = step_ending(service, "18:00")
    write_series(tmp_path / "be.csv", TODAY, [*HOURS[:17], -50, *HOURS[18:], *HOURS])
    service.tick()
    assert begun["power_mw"] > 0
    assert step_ending(service, "18:00") == begun


def test_a_stream_of_reports_keeps_no_first_plan_from_coming(start, clock, tmp_path, monkeypatch):
    config = site_config(tmp_path, minutes=60)
    write_series(tmp_path / "be.csv", TODAY, HOURS)
    service = start(config)
    service.tick()
    clock.set(f"{TODAY} 13:10")
    solves = Solves(monkeypatch, TODAY, TOMORROW)
    solves.on_solve = lambda: service.commits.note_request(supersedes=False)
    solves.is_free.set()
    write_series(tmp_path / "be.csv", TODAY, HOURS * 2)
    (plan,) = service.tick()
    assert (plan["day"], plan["status"]) == (str(TOMORROW), "final")


def test_an_outage_holds_even_where_no_solve_succeeds(service, monkeypatch):
    def fail(*_):
        raise PlanError("no plan was found")

    monkeypatch.setattr(planning, "plan_days", fail)
    reply = declare(service, Outage(start_s=at("16:10")), "", "test")
    assert (reply["replan_error"], setpoint(service)["power_mw"]) == ("no plan was found", 0)


def test_reads_and_an_outage_pass_fifty_waiting_writes(tmp_path, pool, monkeypatch):
    with serving(tmp_path, site_config(tmp_path, minutes=60), at=f"{TODAY} 00:00") as site:
        site.tick_at(f"{TODAY} 00:00", f"{TODAY} 16:10")
        solves = Solves(monkeypatch, TODAY)
        writes = [pool.submit(site.post, "/api/v1/soc", {"soc_mwh": 99}) for _ in range(50)]
        eventually(lambda: len(site.get("/api/v1/audit").json["entries"]) == 50)
        writes.append(pool.submit(site.post, "/api/v1/outages", {}))
        eventually(lambda: site.get("/api/v1/setpoint").json["power_mw"] == 0)
        assert {site.get(path).status for path in ("/", "/metrics", "/api/v1/status")} == {200}
        assert not any(write.done() for write in writes)
        solves.is_free.set()
        assert {write.result().json["replan_error"] for write in writes} == {None}


def test_no_read_waits_for_a_transaction_or_sees_half_of_it(service, pool):
    with service.store.transaction():
        service.store.execute("DELETE FROM documents")
        assert pool.submit(setpoint, service).result(60)["power_mw"] == 50


def test_a_snapshot_sees_no_later_write(service, pool):
    with service.store.snapshot():
        before = setpoint(service)
        pool.submit(declare, service, Outage(start_s=at("16:10")), "", "test").result(60)
        assert setpoint(service) == before
    assert setpoint(service)["power_mw"] == 0


def test_a_search_is_given_up_once_it_is_superseded():
    problem = make_problem(np.random.default_rng(0).uniform(-90, -10, 96))
    options = SolverOptions("milp")
    with pytest.raises(SupersededError):
        solve(problem, 0.0, replace(options, is_superseded=lambda: True))
    assert solve(problem, 0.0, replace(options, is_superseded=lambda: False)).gap[0] < 1e-6
