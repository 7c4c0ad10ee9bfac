"""What cuts a running step or product, what does not, and blocks that steps would hide."""

import pytest

from crosstide.model.calendar import iso_utc
from crosstide.model.events import Outage
from crosstide.service.control import declare, report_charge, withdraw
from tests.support.plans import codes, write_series
from tests.support.site import (
    HOURS,
    TODAY,
    at,
    call_block,
    plan_of,
    quarters,
    setpoint,
    site_config,
    step_ending,
)

# Never worth trading in; and worth selling to from 16:00 to 18:00.
GB_IDLE, GB_DEAR = HOURS, [*HOURS[:16], 400, 390, *HOURS[18:]]


@pytest.fixture
def running(start, clock, tmp_path):
    def running(time, **how):
        service = start(site_config(tmp_path, **how))
        service.tick()
        clock.set(f"{TODAY} {time}")
        return service

    return running


@pytest.fixture
def idle_gb(tmp_path):
    """A rent keeps GB's position at zero."""
    price = write_series(tmp_path / "idle.csv", TODAY, GB_IDLE * 2)
    gb = {"price": price, "route": ["nemo"], "product_minutes": 60, "rent_eur_per_mwh": 50}
    be = {"price": {"file": str(tmp_path / "be.csv")}}
    return {"gb": GB_IDLE, "markets": {"BE": be, "GB": gb}}


def test_an_idle_product_abroad_does_not_lock_the_hour_against_a_block(running, idle_gb):
    service = running("16:01", **idle_gb)
    assert setpoint(service)["markets_mw"] == {"BE": 50, "GB": 0}
    call_block(service, "17:15", "20:00", floor_mwh=90)
    assert step_ending(service, "17:15")["soc_mwh"] >= 95 - 1e-6
    assert (plan_of(service)["shortfall_mwh"], service.tick()) == (0, [])


def test_a_step_is_cut_as_soon_as_carrying_on_would_miss_a_later_block(running):
    service = running("16:01", minutes=60)
    call_block(service, "17:00", "20:00", floor_mwh=90)
    assert setpoint(service)["valid_from"] == iso_utc(at("16:01"))
    assert step_ending(service, "17:00")["soc_mwh"] == pytest.approx(95)


def test_a_block_that_can_be_met_after_the_step_leaves_it_running(running):
    service = running("16:01", minutes=60)
    before = setpoint(service)
    call_block(service, "21:00", "23:00", floor_mwh=90)
    assert setpoint(service) == before | {"revision": 2}
    assert plan_of(service)["shortfall_mwh"] == 0


def test_a_cut_at_home_leaves_the_product_abroad_running(running):
    service = running("16:01", gb=GB_DEAR)
    assert setpoint(service)["markets_mw"] == pytest.approx({"BE": 30, "GB": 20})
    declare(service, Outage(start_s=at("16:01"), end_s=at("17:00"), available_mw=25), "", "test")
    assert setpoint(service)["markets_mw"] == pytest.approx({"BE": 5, "GB": 20})


def test_new_prices_move_the_home_market_within_a_product_abroad(running, tmp_path):
    service = running("16:05", gb=GB_DEAR)
    running_step = step_ending(service, "16:15")
    write_series(tmp_path / "be.csv", TODAY, quarters([*HOURS[:16], 1, *HOURS[17:]]) * 2, 15)
    write_series(tmp_path / "gb.csv", TODAY, [*GB_DEAR[:16], 0, *GB_DEAR[17:]] * 2)
    service.tick()
    assert step_ending(service, "16:15") == running_step
    for end in ("16:30", "16:45", "17:00"):
        step = step_ending(service, end)
        assert (step["BE_mw"], step["GB_mw"]) == pytest.approx((0, 20), abs=1e-5)


def test_a_new_flow_forecast_cuts_no_product_even_beside_a_report(start, clock, tmp_path):
    flow = write_series(tmp_path / "flow.csv", TODAY, [0] * 48)
    links = {"nemo": {"capacity_mw": 20, "flow": flow}}
    service = start(site_config(tmp_path, gb=GB_DEAR, links=links))
    service.tick()
    clock.set(f"{TODAY} 16:05")
    write_series(tmp_path / "flow.csv", TODAY, [20] * 48)
    service.tick()
    report_charge(service, 90, None, "test")
    assert setpoint(service)["valid_from"] == iso_utc(at("16:00"))
    assert step_ending(service, "17:00")["GB_mw"] == pytest.approx(20, abs=1e-5)
    assert step_ending(service, "17:15")["GB_mw"] == 0


@pytest.mark.parametrize("how", [{"minutes": 60}, {"gb": GB_DEAR}, {"be": {"product_minutes": 60}}])
@pytest.mark.parametrize("wrong_at", ["16:23:00", "15:59:55"])
def test_a_wrong_report_costs_only_the_seconds_until_it_is_put_right(running, clock, how, wrong_at):
    service = running(wrong_at, **how)
    before = plan_of(service)
    true_mwh = 100 - max(clock() - at("16:00"), 0) / 3600 * 50 / 0.95
    report_charge(service, 0, None, "test")
    clock.advance(10)
    assert setpoint(service)["power_mw"] < 0
    report_charge(service, true_mwh, None, "test")
    assert setpoint(service)["power_mw"] == pytest.approx(50)
    assert plan_of(service)["revenue_eur"] == pytest.approx(before["revenue_eur"], rel=0.005)


@pytest.mark.parametrize("kind", ["outage", "block"])
def test_a_step_forced_by_an_event_ends_when_that_is_withdrawn(running, clock, kind):
    service = running("15:50", minutes=60)
    if kind == "outage":
        event = declare(service, Outage(start_s=at("16:00")), "", "test")
    else:
        event = call_block(service, "17:00", "23:00", floor_mwh=95)
    clock.set(f"{TODAY} 16:10")
    assert setpoint(service)["power_mw"] == 0
    withdraw(service, kind, event["id"], "test")
    assert (setpoint(service)["power_mw"], service.tick()) == (50, [])


def test_withdrawing_what_never_bore_on_the_step_leaves_it_running(running, clock):
    service = running("15:50", minutes=60)
    event = call_block(service, "22:00", "23:00", floor_mwh=20)
    clock.set(f"{TODAY} 16:10")
    withdraw(service, "block", event["id"], "test")
    assert setpoint(service)["valid_from"] == iso_utc(at("16:00"))


def test_a_rating_that_is_put_back_frees_the_running_step(running, clock, tmp_path):
    service = running("16:10", minutes=60, battery={"discharge_mw": 5})
    service.reconfigure(site_config(tmp_path, minutes=60))
    service.review()
    assert setpoint(service)["power_mw"] > 5


def test_a_lowered_cycle_cap_stops_the_running_step(running, tmp_path):
    service = running("16:10", minutes=60)
    service.reconfigure(site_config(tmp_path, minutes=60, battery={"max_cycles_per_day": 0}))
    service.review()
    assert setpoint(service)["power_mw"] == 0


@pytest.mark.parametrize("how", [{"minutes": 60}, {"be": {"product_minutes": 60}}])
def test_a_block_is_met_between_the_hours_where_only_that_can_meet_it(running, how):
    service = running("18:50", **how)
    assert step_ending(service, "18:00")["soc_mwh"] == 5
    declare(service, Outage(start_s=at("19:30"), end_s=at("21:00")), "", "test")
    call_block(service, "19:30", "21:00", floor_mwh=30)
    assert step_ending(service, "19:30")["soc_mwh"] >= 35 - 1e-6
    assert (plan_of(service)["shortfall_mwh"], service.tick()) == (0, [])


def test_a_block_out_of_reach_is_met_at_the_first_quarter_hour_that_it_can_be(running):
    service = running("19:00", minutes=60)
    call_block(service, "19:00", "23:00", floor_mwh=20)
    assert step_ending(service, "19:30")["soc_mwh"] >= 25 - 1e-6


@pytest.mark.parametrize("floor_mwh", [80, 84])
def test_a_first_plan_does_not_idle_through_a_blocks_hour(start, clock, tmp_path, floor_mwh):
    clock.set(f"{TODAY} 16:10")
    blocking = [{"floor_mwh": floor_mwh, "hours": [17]}]
    service = start(site_config(tmp_path, minutes=60, blocking=blocking))
    plan, _ = service.tick()
    assert (plan["revision"], plan["reason"], codes(plan)) == (1, "first", ["not_running"])
    assert (plan["shortfall_mwh"], service.tick()) == (0, [])


def test_the_last_step_makes_ready_for_a_block_just_after_midnight(running):
    service = running("23:10", minutes=60)
    block = call_block(service, "23:59", "23:59:59", floor_mwh=30)
    assert [each["day"] for each in block["revisions"]] == ["2026-03-10", "2026-03-11"]
    assert plan_of(service)["end_soc_mwh"] >= 35 - 1e-6


def test_a_new_efficiency_counts_from_the_second_of_the_reload(running, tmp_path):
    service = running("12:30", minutes=60)
    assert setpoint(service)["power_mw"] == -50
    before_mwh = step_ending(service, "12:00")["soc_mwh"]
    service.reconfigure(site_config(tmp_path, minutes=60, battery={"charge_efficiency": 0.5}))
    service.review()
    assert setpoint(service)["end_soc_mwh"] == pytest.approx(before_mwh + 25 * 0.95 + 25 * 0.5)


def test_a_shortfall_within_the_running_step_is_stated(running):
    service = running("16:05", minutes=60)
    call_block(service, "16:05", "16:10", headroom_mwh=30)
    assert (setpoint(service)["power_mw"], codes(plan_of(service))) == (50, ["shortfall"])


def test_blocks_that_contradict_each_other_are_passed_between_in_a_quarter_hour(running):
    service = running("19:00", minutes=60)
    call_block(service, "19:00", "23:00", headroom_mwh=80)
    call_block(service, "22:00", "23:00", floor_mwh=24)
    assert step_ending(service, "21:45")["soc_mwh"] <= 20 + 1e-6
    assert step_ending(service, "22:00")["soc_mwh"] == pytest.approx(29)
