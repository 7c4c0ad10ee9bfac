"""Faults that the random sequences of tests/life found, each in its plainest form."""

import pytest

from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock, Outage
from crosstide.service import control
from crosstide.service.setpoint import current_setpoint
from tests.support.driven import make_config
from tests.support.site import BATTERY, TODAY, metric
from tests.support.trader import (
    FCR_EUR_PER_MW_H,
    PRICES,
    RENT_EUR_PER_MWH,
    TOMORROW,
    YESTERDAY,
    abroad,
    at,
    write_days,
)

NO_BIDS = {"bidding": {"enabled": False}}


def test_a_step_just_before_an_award_ends_counts_only_that_award(open_trader):
    trader = open_trader(fcr=True)
    trader.tick("07:54")
    trader.report(100)
    assert trader.setpoint()["reserves_mw"] == {"FCR": 0}


def test_a_first_plan_keeps_the_connections_limit_at_once(start, clock, tmp_path):
    price = write_days(tmp_path / "be.csv", *[[50] * 24] * 3)
    clock.set(f"{TODAY} 13:06")
    site = {"load": [{"value": 34, "hours": [13]}, 0], "import_limit_mw": 30}

    config = make_config(BATTERY, markets={"BE": {"price": price}}, links={}, site=site)
    service = start(config)
    service.tick()
    assert current_setpoint(service.store, config, clock())["site_mw"] >= -30 - 1e-6


def test_a_report_within_the_tolerance_counts_for_a_block_in_the_running_step(open_trader):
    trader = open_trader(daemon={"soc_tolerance_mwh": 2}, **NO_BIDS)
    trader.tick("12:20")
    soc_mwh = metric(trader.service, "soc_mwh")
    assert trader.setpoint()["power_mw"] < 0
    held = Blocked(floor_mwh=soc_mwh - 5)
    trader.declare(EmergencyBlock(start_s=at("12:20"), end_s=at("13:00"), blocked=held))
    assert trader.setpoint()["valid_from"].endswith(":00:00Z")
    assert trader.report(soc_mwh + 1)["revisions"] == []
    trader.report(soc_mwh - 1)
    assert metric(trader.service, "soc_mwh") == pytest.approx(soc_mwh - 1)


def test_a_start_does_not_settle_on_a_stand_in_before_it_has_fetched(open_trader, tmp_path):
    load = [write_days(tmp_path / "load.csv", [0] * 24), 0]
    trader = open_trader(site={"load": load, "import_fee_eur_per_mwh": 10})
    trader.tick("23:00", YESTERDAY)
    on_stand_in = trader.settlement()
    write_days(tmp_path / "load.csv", [0] * 24, [20] * 48)
    trader.clock.set(f"{TOMORROW} 00:10")
    trader.restart()
    trader.service.review()
    trader.tick("00:11", TOMORROW)
    assert trader.settlement()["status"] == "final"
    assert trader.settlement()["settled_revenue_eur"] > on_stand_in["settled_revenue_eur"] + 100


def test_today_makes_no_room_with_the_charge_that_tomorrows_floor_needs(open_trader):
    trader = open_trader(site={"import_limit_mw": 30}, **NO_BIDS)
    trader.tick("16:00")
    floor = {"start_s": at("00:00", TOMORROW), "end_s": at("01:00", TOMORROW)}
    trader.declare(EmergencyBlock(**floor, blocked=Blocked(floor_mwh=20)))
    power = {"start_s": at("16:00"), "end_s": at("00:00", TOMORROW)}
    trader.declare(EmergencyBlock(**power, blocked=Blocked(charge_mw=40)))
    assert trader.plan()["end_soc_mwh"] == pytest.approx(25)


def test_a_late_load_is_settled_though_a_limit_was_reloaded(open_trader, tmp_path):
    load = [write_days(tmp_path / "load.csv", [0] * 24), 0]
    trader = open_trader(site={"load": load, "import_fee_eur_per_mwh": 10, "export_limit_mw": 800})
    trader.tick("14:00")
    trader.reload({"site.export_limit_mw": 900})
    trader.tick("15:00")
    trader.report(60)
    trader.tick("23:30")
    write_days(tmp_path / "load.csv", [0] * 24, [50] * 48)
    trader.tick("00:10", TOMORROW)
    plan = trader.plan()
    saved_eur = trader.settlement()["settled_revenue_eur"] - plan["revenue_eur"]
    assert saved_eur == pytest.approx(10 * plan["discharged_mwh"])


def test_a_restored_plan_is_not_settled_at_its_forecast(open_trader, tmp_path):
    trader = open_trader(known_days=1)
    trader.store.backup(tmp_path / "backup.db")
    trader.tick("20:30", YESTERDAY)
    trader.stack.close()
    for path in (tmp_path / "data").glob("crosstide.db*"):
        path.unlink()
    (tmp_path / "backup.db").rename(tmp_path / "data/crosstide.db")
    trader.down_until("21:00", YESTERDAY)
    write_days(tmp_path / "be.csv", PRICES, [2 * price for price in PRICES], PRICES)
    trader.tick("00:10", TOMORROW)
    settled_eur = trader.settlement()["settled_revenue_eur"]
    assert settled_eur == pytest.approx(2 * trader.plan()["revenue_eur"])


def test_a_rest_leaves_the_pay_that_a_larger_battery_had_earned(open_trader):
    trader = open_trader(fcr=True)
    trader.tick("10:05")
    trader.reload({"battery.capacity_mwh": 70})
    before = trader.step("05:00")
    assert before["soc_mwh"] > 70
    trader.down_until("12:00")
    trader.outage("11:00", "12:00")
    assert trader.step("05:00") == before


def test_the_running_step_curtails_for_a_block_that_begins_within_it(open_trader):
    trader = open_trader(site={"generation": 8, "export_limit_mw": 30}, **NO_BIDS)
    trader.tick("16:15")
    assert trader.setpoint()["site_generation_mw"] == 8
    held = Blocked(discharge_mw=30)
    trader.declare(EmergencyBlock(start_s=at("16:30"), end_s=at("17:00"), blocked=held))
    assert trader.step("16:45")["site_mw"] <= 1e-6


def test_a_first_plan_holds_its_award_at_once(open_trader):
    trader = open_trader(fcr=True, known_days=1)
    trader.down_until("01:23")
    assert trader.setpoint()["reserves_mw"] == {"FCR": 8}


def test_the_day_is_solved_again_when_a_rest_ends_the_running_step(open_trader):
    trader = open_trader(**NO_BIDS)
    trader.tick("11:30")
    trader.down_until("13:20")
    trader.report(100)
    trader.tick("14:01")
    trader.report(60)
    assert trader.setpoint()["power_mw"] == 0
    trader.outage("12:00", "13:20")
    assert trader.setpoint()["power_mw"] == pytest.approx(-40 / 0.95 * 60 / 59)
    assert trader.step("15:00")["soc_correction_mwh"] == 0


def test_a_restore_keeps_a_result_that_was_corrected_after_a_report(open_trader, tmp_path):
    trader = open_trader(fcr=True)
    trader.back_up()
    control.report_awards(trader.service, TODAY, {"FCR": [None] * 5 + [4]}, {}, None, "test")
    write_days(tmp_path / "fcr.csv", *[[120] * 24] * 3)
    trader.tick("14:00", YESTERDAY)
    trader.restore("01:00")
    awards = trader.plan()["reserve_awards"]
    assert awards[0]["price_eur_per_mw_h"] == 120
    assert (awards[-1]["awarded_mw"], awards[-1]["origin"]) == (4, "reported")


def test_a_rest_leaves_the_rent_on_bought_capacity_due(open_trader, tmp_path):
    trader = open_trader(**abroad(tmp_path, link_capacity="bought"))
    trader.tick("16:30")
    rent_eur = trader.plan()["money"]["rent_eur"]
    trader.down_until("18:00")
    trader.outage("17:00", "18:00")
    assert trader.step("17:00")["revenue_eur"] == pytest.approx(-30 * RENT_EUR_PER_MWH)
    assert trader.plan()["money"]["rent_eur"] == pytest.approx(rent_eur)
    assert trader.settlement()["settled_revenue_eur"] == pytest.approx(trader.plan()["revenue_eur"])


def test_dropping_a_sale_saves_no_rent_on_bought_capacity(open_trader, tmp_path):
    trader = open_trader(**abroad(tmp_path, link_capacity="bought", rent_eur_per_mwh=85))
    trader.tick("16:30")
    # At 17:00 Britain pays 330 EUR/MWh, or 245 after the rent. At 20:00 Belgium pays 250.
    assert trader.step("20:00")["BE_mw"] == pytest.approx(40.25)
    trader.outage("18:00", "19:00")
    assert trader.step("17:00")["GB_mw"] == pytest.approx(30)
    assert trader.step("20:00")["BE_mw"] == pytest.approx(10.25)


def test_a_settlement_pays_no_award_that_the_connection_has_no_room_for(open_trader):
    site = {"generation": 30, "import_limit_mw": 0, "export_limit_mw": 10}
    trader = open_trader(fcr=True, site=site)
    control.report_awards(trader.service, TODAY, {"FCR": [8] * 6}, {}, None, "test")
    # 8 MW each way need 16 MW between the limits. An export of 2 MW leaves 2 MW downwards.
    assert trader.step("12:00")["FCR_reserve_unavailable_mw"] == pytest.approx(6)
    pay_eur = 2 * 24 * FCR_EUR_PER_MW_H
    assert trader.settlement()["reserve_revenue_eur"] == pytest.approx(pay_eur)


def test_a_block_that_an_award_keeps_out_of_reach_is_stated_before_its_plan(open_trader, tmp_path):
    pay = write_days(tmp_path / "pay.csv", *[[100] * 24] * 3)
    down = {"price": pay, "max_mw": 20, "lot_mw": 20, "direction": "down", "sustain_minutes": 60}
    trader = open_trader(reserves={"FCR": down}, known_days=1, **NO_BIDS)
    trader.declare(Outage(start_s=at("00:00"), end_s=None, available_mw=20))
    # The award holds all the charging power, and keeps the charge at 81 MWh or below.
    floor = EmergencyBlock(start_s=at("03:00"), end_s=at("04:00"), blocked=Blocked(floor_mwh=80))
    assert trader.declare(floor)["warnings"] == [
        f"a block on {TODAY} will be 4 MWh short, beside that day's awards"
    ]


def test_a_block_out_of_reach_does_not_give_way_to_the_end_target(open_trader):
    load = [{"value": 74, "hours": [23]}, 0]
    site = {"generation": 18, "load": load, "import_limit_mw": 50, "export_limit_mw": 30}
    planning = {"end_soc_mwh": 100}
    trader = open_trader(site=site, planning=planning, **NO_BIDS)
    trader.tick("21:00")
    trader.report(100)
    trader.declare(EmergencyBlock(start_s=at("21:00"), end_s=None, blocked=Blocked(charge_mw=50)))
    held = Blocked(headroom_mwh=70)
    trader.declare(EmergencyBlock(start_s=at("22:00"), end_s=at("22:15"), blocked=held))
    assert trader.step("22:00")["power_mw"] == pytest.approx(30)
