"""Measurements, outages and emergency blocks."""

import random
from datetime import date
from itertools import pairwise

import pytest
from structlog.testing import capture_logs

from crosstide.errors import InputError, StoreError
from crosstide.model.blocking import Blocked
from crosstide.model.calendar import iso_utc
from crosstide.model.events import EmergencyBlock, Outage
from crosstide.service.control import declare, report_charge, withdraw
from tests.support.driven import brussels_s
from tests.support.plans import DAY_PRICES, audit, codes, write_series

TODAY, TOMORROW = date(2026, 3, 10), date(2026, 3, 11)


@pytest.fixture
def home(tmp_path):
    return {"BE": {"price": write_series(tmp_path / "be.csv", TODAY, DAY_PRICES * 2)}}


@pytest.fixture
def service(start, home):
    service = start(markets=home)
    service.tick()
    return service


def plan_of(service, day=TODAY):
    plan = service.store.documents.get(day)
    audit(plan)
    return plan


def after(plan, at):
    return [step for step in plan["steps"] if step["start"] >= iso_utc(brussels_s(at))]


def test_a_measurement_corrects_the_charge_from_the_next_step(service, clock):
    before = plan_of(service)
    clock.set("2026-03-10 15:30")
    assert before["steps"][15]["power_mw"] == 0
    report_charge(service, 6, None, "test")
    plan = plan_of(service)
    assert plan["steps"][:16] == before["steps"][:16]
    assert plan["steps"][16]["soc_correction_mwh"] == pytest.approx(6 - 10)
    assert (plan["reason"], service.tick()) == ("measurement", [])


def test_a_correction_survives_another_revision_within_the_same_step(service, clock):
    clock.set("2026-03-10 15:30")
    report_charge(service, 6, None, "test")
    declare(service, Outage(start_s=brussels_s("2026-03-10 17:00"), available_mw=1), "", "test")
    plan = plan_of(service)
    assert (plan["revision"], plan["steps"][16]["soc_correction_mwh"]) == (3, pytest.approx(-4))


def test_a_measurement_that_agrees_with_the_plan_changes_nothing(service, clock):
    clock.set("2026-03-10 17:30")
    steps = plan_of(service)["steps"]
    halfway_mwh = (steps[16]["soc_mwh"] + steps[17]["soc_mwh"]) / 2
    assert steps[17]["power_mw"] > 0
    assert report_charge(service, halfway_mwh, None, "test")["revisions"] == []


def test_a_step_that_would_empty_the_battery_is_cut_short(service, clock):
    clock.set("2026-03-10 17:10")
    report_charge(service, 0.4, None, "test")
    plan = plan_of(service)
    cut, following = plan["steps"][17:19]
    assert (cut["end"], cut["power_mw"]) == ("2026-03-10T16:10:00Z", 5)
    assert cut["soc_mwh"] + following["soc_correction_mwh"] == pytest.approx(0.4)
    assert following["soc_mwh"] == pytest.approx(1)
    assert codes(plan) == ["shortfall"]


def test_a_measurement_in_the_last_step_starts_tomorrow(service, clock, start, home):
    clock.set("2026-03-10 23:40")
    report_charge(service, 8, None, "test")
    tomorrow = plan_of(service, TOMORROW)
    assert (tomorrow["start_soc_mwh"], tomorrow["start_soc_origin"]) == (8, "measured")
    clock.set("2026-03-11 00:10")
    assert start(markets=home).tick() == []


def test_an_outage_stops_the_battery_at_once_and_outlives_a_restart(service, clock, start, home):
    clock.set("2026-03-10 17:20")
    outage = declare(service, Outage(start_s=clock()), "inverter trip", "test")
    assert [revision["day"] for revision in outage["revisions"]] == ["2026-03-10", "2026-03-11"]
    service = start(markets=home)
    assert service.tick() == []
    assert {step["power_mw"] for step in after(plan_of(service), "2026-03-10 17:20")} == {0}
    assert plan_of(service)["steps"][17]["revenue_eur"] == pytest.approx(5 * 150 / 3)
    assert plan_of(service, TOMORROW)["discharged_mwh"] == 0

    clock.set("2026-03-10 17:50")
    withdraw(service, "outage", outage["id"], "test")
    assert after(plan_of(service), "2026-03-10 18:00")[0]["power_mw"] == 5
    assert withdraw(service, "outage", outage["id"], "test")["revisions"] == []
    actions = [entry["action"] for entry in service.store.operations.audit_trail(10)]
    assert actions == ["withdraw_outage", "declare_outage"]


def test_a_link_outage_closes_the_link_even_where_capacity_is_reserved(start, clock):
    service = start(links={"nemo": {"capacity_mw": 1000, "flow": -500, "reserved_mw": 5}})
    assert service.tick()[1]["markets"]["GB"]["sold_mwh"] > 0
    declare(service, Outage(start_s=brussels_s("2026-03-11 00:00"), link="nemo"), "", "test")
    assert {step["GB_mw"] for step in plan_of(service, TOMORROW)["steps"]} == {0}
    assert plan_of(service)["revision"] == 1


def test_new_prices_do_not_pass_for_an_event_of_another_day(service, clock, tmp_path):
    clock.set("2026-03-10 09:20")
    declare(service, Outage(start_s=brussels_s("2026-03-11 12:00")), "", "test")
    assert plan_of(service)["revision"] == 1
    write_series(tmp_path / "be.csv", TODAY, [*DAY_PRICES[:9], 900, 800, *DAY_PRICES[11:]] * 2)
    service.tick()
    assert (plan_of(service)["reason"], len(plan_of(service)["steps"])) == ("inputs", 24)


def test_an_emergency_block_is_reached_as_fast_as_can_be(service, clock):
    clock.set("2026-03-10 18:30")
    block = declare(
        service, EmergencyBlock(start_s=clock(), blocked=Blocked(floor_mwh=8)), "", "test"
    )
    rest = after(plan_of(service), "2026-03-10 18:30")
    assert {step["power_mw"] for step in rest if step["soc_mwh"] < 9 - 1e-6} == {-5}
    assert min(step["soc_mwh"] for step in after(plan_of(service), "2026-03-10 19:45")) == 9
    assert "shortfall" in codes(plan_of(service))
    withdraw(service, "block", block["id"], "test")
    assert min(step["soc_mwh"] for step in plan_of(service, TOMORROW)["steps"]) == 1


def test_blocked_power_that_an_outage_takes_away_is_a_stated_shortfall(start, home, clock):
    service = start(markets=home, blocking=[{"discharge_mw": 3}])
    service.tick()
    declare(service, Outage(start_s=clock(), available_mw=1), "", "test")
    assert codes(plan_of(service)) == ["power_shortfall"]
    assert plan_of(service)["envelopes"][0]["blocked_unavailable_mw"] == 2


def test_what_cannot_be_true_is_refused_and_not_stored(service, clock):
    clock.set("2026-03-10 12:00")
    report_charge(service, 5, None, "test")
    for refused, why in [
        (lambda: report_charge(service, 10.1, None, "test"), "outside the battery"),
        (lambda: report_charge(service, 5, clock() + 3600, "test"), "last 6 hours"),
        (lambda: report_charge(service, 5, clock() - 60, "test"), "a newer charge"),
        (lambda: declare(service, Outage(start_s=clock(), link="x"), "", "test"), "no link 'x'"),
        (lambda: declare(service, Outage(start_s=0, end_s=9), "", "test"), "in the future"),
        (lambda: withdraw(service, "block", 1, "test"), "no block 1"),
    ]:
        with pytest.raises(InputError, match=why):
            refused()
    assert len(service.store.operations.audit_trail(10)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_any_run_of_events_keeps_past_steps_the_balance_and_the_chain(start, clock, seed):
    rng, service = random.Random(seed), start(battery={"max_cycles_per_day": 3} if seed % 2 else {})
    service.tick()
    for _ in range(12):
        clock.advance(rng.choice([47, 600, 900, 5000, 20_000]))
        service.tick()
        day = date.fromisoformat(service.store.documents.days(limit=2)[1]["day"])
        before, window = plan_of(service, day), {"start_s": clock(), "end_s": clock() + 7000}
        if rng.random() < 0.5:
            answer = report_charge(service, rng.uniform(0, 10), None, "test")
        else:
            outage = Outage(**window, link=rng.choice([None, "nemo"]), available_mw=rng.random())
            block = EmergencyBlock(**window, blocked=Blocked(floor_mwh=rng.uniform(1, 9)))
            answer = declare(service, rng.choice([outage, block]), "", "test")
        past = [step for step in before["steps"] if step["end"] <= iso_utc(clock())]
        plan = plan_of(service, day)
        assert plan["steps"][: len(past)] == past
        assert (plan["status"], answer["replan_error"], service.tick()) == ("final", None, [])
    plans = [plan_of(service, date.fromisoformat(r["day"])) for r in service.store.documents.days()]
    for later, earlier in pairwise(plans):
        if later["start_soc_origin"] == "previous_plan":
            assert later["start_soc_mwh"] == pytest.approx(earlier["end_soc_mwh"], abs=1e-6)


def test_a_request_that_could_not_be_stored_is_not_logged_as_done(service, clock, monkeypatch):
    execute = service.store.execute

    def fail_to_commit(sql, *parameters):
        if sql == "COMMIT":
            raise StoreError("the disk is full")
        return execute(sql, *parameters)

    monkeypatch.setattr(service.store, "execute", fail_to_commit)
    with capture_logs() as logs, pytest.raises(StoreError):
        declare(service, Outage(start_s=clock()), "", "test")
    assert (logs, service.store.operations.events_after(0)) == ([], [])
