"""Blocks and awards that can be met are met, and a reserve is paid only while it is held."""

import numpy as np
import pytest

import crosstide
from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock, Outage
from crosstide.service import control
from tests.support.desk import column
from tests.support.plans import codes
from tests.support.site import BATTERY, TODAY, metric
from tests.support.trader import (
    FCR_EUR_PER_MW_H,
    FCR_FLOOR_MWH,
    PRICES,
    TOMORROW,
    YESTERDAY,
    at,
    write_days,
)

NO_BIDS = {"bidding": {"enabled": False}}
WHOLE_PAY_EUR = 8 * 24 * FCR_EUR_PER_MW_H


def call(trader, start, end, day=TODAY, **held):
    window = {"start_s": at(start, day), "end_s": at(end, day)}
    return trader.declare(EmergencyBlock(**window, blocked=Blocked(**held)))


def hours(value, first, after, others=0):
    return [value if first <= hour < after else others for hour in range(24)]


def test_a_limit_in_one_hour_is_not_taken_to_hold_all_tomorrow(open_trader):
    trader = open_trader(site={"import_limit_mw": [{"value": 0, "hours": [18]}, 60]})
    trader.tick("09:00")
    before = trader.plan()
    call(trader, "20:00", "21:00", TOMORROW, floor_mwh=80)
    assert trader.plan()["bids"]["deviation_mwh"] == 0
    assert trader.plan()["revenue_eur"] == before["revenue_eur"]
    assert trader.store.documents.get(TOMORROW, kind="bids")["shortfall_mwh"] == 0


@pytest.mark.parametrize("source", ["window", "limit file", "load file"])
def test_today_saves_what_tomorrows_own_connection_cannot_bring(open_trader, tmp_path, source):
    """Tomorrow, and only then, leaves 10 MW to charge with: 19 MWh before the floor at 02:00."""
    limit = write_days(tmp_path / "limit.csv", [60] * 48, [10] * 24)
    load = write_days(tmp_path / "load.csv", [0] * 48, [50] * 24)
    site = {
        "window": {"import_limit_mw": [{"value": 10, "weekdays": ["wed"]}, 60]},
        "limit file": {"import_limit_mw": limit},
        "load file": {"import_limit_mw": 60, "load": load},
    }
    trader = open_trader(site=site[source])
    trader.tick("09:00")
    call(trader, "02:00", "03:00", TOMORROW, floor_mwh=80)
    revision = trader.plan()["revision"]
    assert trader.plan()["end_soc_mwh"] == pytest.approx(85 - 19)
    trader.restart()
    trader.service.review()
    assert trader.plan()["revision"] == revision
    trader.tick("13:00")
    assert trader.plan(TOMORROW)["shortfall_mwh"] == 0


def test_a_backfill_ends_each_day_ready_for_the_next_days_own_limit(tmp_path):
    site = {"load": 10, "import_limit_mw": [{"value": 0, "weekdays": ["wed"], "hours": [0]}, 60]}
    markets = {"BE": {"price": write_days(tmp_path / "be.csv", *[PRICES] * 4)}}
    battery = BATTERY | {"discharge_efficiency": 0.95}
    result = crosstide.backfill(
        {"timezone": "Europe/Brussels", "battery": battery, "markets": markets, "site": site}
    )
    assert result.summary["site"]["excess_mw"] == 0
    assert [*result.steps.soc_mwh.iloc[23::24]] == pytest.approx([5, 5 + 10 / 0.95, 5, 5])


@pytest.mark.parametrize("tables", [{}, NO_BIDS], ids=["bidding", "not bidding"])
def test_the_battery_makes_room_at_the_connection_for_an_award(open_trader, tmp_path, tables):
    load = write_days(tmp_path / "load.csv", [0] * 72)
    trader = open_trader(fcr=True, site={"import_limit_mw": 30, "load": load}, **tables)
    trader.tick("16:20")
    assert trader.setpoint()["power_mw"] <= 0
    write_days(tmp_path / "load.csv", [0] * 24, hours(26, 16, 18), [0] * 24)
    trader.tick("16:21")
    setpoint = trader.setpoint()
    assert (setpoint["power_mw"], setpoint["site_mw"]) == pytest.approx((4, -22))
    assert setpoint["reserves_mw"] == {"FCR": 8}
    assert column(trader.plan(), "site_mw").min() >= -22 - 1e-6
    assert not {"power_shortfall", "reserve_at_risk", "shortfall"} & {*codes(trader.plan())}

    write_days(tmp_path / "load.csv", [0] * 72)
    trader.tick("16:30")
    assert trader.setpoint()["power_mw"] <= 0


def test_the_battery_charges_to_make_room_for_blocked_discharge(open_trader):
    sun = [{"value": 26, "hours": [19]}, 0]
    site = {"export_limit_mw": 30, "generation": sun, "curtailable": False}
    trader = open_trader(site=site, **NO_BIDS)
    trader.tick("09:00")
    call(trader, "19:00", "20:00", discharge_mw=8)
    assert trader.step("19:00")["power_mw"] == pytest.approx(-4)
    assert "power_shortfall" not in codes(trader.plan())


def test_room_comes_before_an_end_target_and_after_a_floor(open_trader):
    site = {"import_limit_mw": 30, "load": [{"value": 26, "hours": [23]}, 0]}
    trader = open_trader(site=site, planning={"end_soc_mwh": 100}, **NO_BIDS)
    trader.tick("09:00")
    call(trader, "23:00", "23:59", charge_mw=8)
    assert trader.plan()["end_soc_mwh"] == pytest.approx(100 - 4 / 0.95)
    call(trader, "23:00", "23:59", floor_mwh=94)
    plan = trader.plan()
    assert plan["end_soc_mwh"] == pytest.approx(99)
    assert plan["envelopes"][-1]["blocked_unavailable_mw"] == pytest.approx(4 - 0.95)


def test_a_stopgap_makes_room_too(open_trader, monkeypatch):
    trader = open_trader(site={"import_limit_mw": 30, "load": 26}, **NO_BIDS)
    trader.tick("05:10")
    monkeypatch.setattr("crosstide.service.planner.next_revision", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        call(trader, "05:10", "06:00", charge_mw=8)
    assert "stopgap" in codes(trader.plan())
    assert trader.setpoint()["power_mw"] == pytest.approx(4)


def test_a_report_within_the_tolerance_still_saves_an_award(open_trader):
    trader = open_trader(fcr=True, daemon={"soc_tolerance_mwh": 2})
    trader.tick("10:05")
    assert trader.setpoint()["end_soc_mwh"] == pytest.approx(FCR_FLOOR_MWH)
    reply = trader.report(FCR_FLOOR_MWH - 1.9)
    assert "cannot be delivered in full" in reply["warnings"][-1]
    setpoint = trader.setpoint()
    assert setpoint["power_mw"] < 0
    assert setpoint["reserves_mw"]["FCR"] == pytest.approx(8 - 1.9 * 0.95 * 60 / 25)
    trader.tick("10:15")
    assert trader.setpoint()["reserves_mw"] == {"FCR": 8}


def test_a_meter_that_wavers_at_a_floor_revises_the_plan_every_five_minutes(open_trader):
    trader = open_trader(fcr=True, daemon={"soc_tolerance_mwh": 2})
    trader.tick("10:15")
    revised_s = []
    for _ in range(60):
        trader.clock.advance(10)
        planned_mwh = metric(trader.service, "soc_mwh")
        revised_s += [trader.clock() - at("10:15")] * bool(
            trader.report(planned_mwh - 0.3)["revisions"]
        )
    assert revised_s == [10, 310]


def test_a_report_within_the_tolerance_counts_once_a_block_needs_it(open_trader):
    trader = open_trader(daemon={"soc_tolerance_mwh": 2}, **NO_BIDS)
    trader.tick("16:05")
    assert trader.report(98.5)["revisions"] == []
    call(trader, "19:00", "23:00", floor_mwh=40)
    plan = trader.plan()
    assert column(plan, "soc_correction_mwh").sum() == pytest.approx(-1.5)
    assert trader.step("22:00")["soc_mwh"] == pytest.approx(45)


@pytest.mark.parametrize(("fee_at_16", "cheapest"), [(0, "16:00"), (50, "17:00")])
def test_unbid_purchases_are_made_where_they_cost_the_least(open_trader, fee_at_16, cheapest):
    fee = [{"value": fee_at_16, "hours": [16]}, 0]
    trader = open_trader(site={"import_fee_eur_per_mwh": fee} if fee_at_16 else {})
    trader.tick("09:00")
    trader.outage("09:00", "16:00")
    call(trader, "19:00", "22:00", floor_mwh=38)
    bought = [s["start"] for s in trader.plan()["steps"] if s["deviation_mw"] < 0 > s["power_mw"]]
    assert bought == [trader.step(cheapest)["start"]]
    assert trader.step(cheapest)["power_mw"] == pytest.approx(-38 / 0.95)


@pytest.mark.parametrize(
    ("start", "end", "available_mw", "unheld_mw_h"),
    [("00:00", "23:59", 0, 8 * 24), ("09:00", "11:00", 0, 8 * 2), ("09:00", "11:00", 5.5, 2.5 * 2)],
)
def test_a_reserve_is_neither_asked_for_nor_paid_during_an_outage(
    open_trader, start, end, available_mw, unheld_mw_h
):
    trader = open_trader(fcr=True)
    trader.outage(start, end, available_mw=available_mw)
    trader.tick("10:00")
    assert trader.setpoint()["reserves_mw"] == {"FCR": available_mw}
    assert metric(trader.service, 'reserve_mw{reserve="FCR"}') == available_mw
    trader.tick("00:10", TOMORROW)
    plan, settlement = trader.plan(), trader.settlement()
    pay_eur = pytest.approx(WHOLE_PAY_EUR - unheld_mw_h * FCR_EUR_PER_MW_H)
    assert plan["reserve_revenue_eur"] == pay_eur
    assert settlement["reserve_revenue_eur"] == pay_eur
    assert plan["reserves"]["FCR"]["held_mw_h"] == pytest.approx(8 * 24 - unheld_mw_h)
    assert settlement["settled_revenue_eur"] == pytest.approx(plan["revenue_eur"])
    assert (settlement["capture_rate"] or 0) <= 1 + 1e-6


def test_a_sheet_expects_no_pay_for_an_award_that_an_outage_takes_away(open_trader):
    trader = open_trader(fcr=True, until="09:00")
    assert trader.sheet()["reserve_revenue_eur"] == pytest.approx(WHOLE_PAY_EUR)
    trader.outage("17:00", "21:00")
    assert trader.sheet()["reserve_revenue_eur"] == pytest.approx(WHOLE_PAY_EUR * 20 / 24)


def test_a_short_outage_costs_an_award_only_its_own_quarter_hours(open_trader):
    trader = open_trader(fcr=True)
    trader.outage("10:15", "10:30")
    assert trader.plan()["reserve_revenue_eur"] == pytest.approx(
        WHOLE_PAY_EUR - 2 * FCR_EUR_PER_MW_H
    )


def test_an_award_reported_after_an_outage_is_not_paid_for_it(open_trader, tmp_path):
    trader = open_trader(fcr=True)
    control.report_awards(trader.service, TODAY, {"FCR": [0, *[8] * 5]}, {}, None, "test")
    trader.outage("00:00", "04:00")
    trader.tick("12:00")
    control.report_awards(trader.service, TODAY, {"FCR": [8] * 6}, {}, None, "test")
    assert trader.settlement()["reserve_revenue_eur"] == pytest.approx(WHOLE_PAY_EUR * 20 / 24)


def test_an_award_is_not_paid_before_the_days_first_plan(open_trader):
    trader = open_trader(fcr=True, known_days=1)
    trader.stack.close()
    write_days(trader.folder / "be.csv", *[PRICES] * 3)
    trader.down_until("06:00")
    assert trader.plan()["reserve_revenue_eur"] == pytest.approx(WHOLE_PAY_EUR * 18 / 24)
    assert trader.settlement()["reserve_revenue_eur"] == pytest.approx(WHOLE_PAY_EUR * 18 / 24)


@pytest.mark.parametrize("comes", [(TODAY, "14:30"), (TOMORROW, "09:00")], ids=["noon", "after"])
@pytest.mark.parametrize("is_reloaded", [False, True])
def test_a_site_is_settled_at_prices_that_come_late(open_trader, comes, is_reloaded):
    sun = [{"value": 80, "hours": ["11:00-15:00"]}, 0]
    site = {"generation": sun, "export_limit_mw": 50, "import_fee_eur_per_mwh": 7}
    trader = open_trader(site=site, known_days=1, battery={"auxiliary_mw": 0.5})
    trader.tick("20:30", YESTERDAY)
    trader.tick("14:00")
    if is_reloaded:
        trader.reload({"site.import_limit_mw": 900})
    cleared = np.array(PRICES) * 2 + 5
    write_days(trader.folder / "be.csv", PRICES, cleared, PRICES)
    trader.tick(comes[1], comes[0])
    trader.tick("09:30", TOMORROW)
    flow_mw = column(trader.plan(), "site_mw")
    alone_mw = np.array(hours(50, 11, 15))
    added_eur = (flow_mw - alone_mw) @ cleared + 7 * flow_mw.clip(max=0).sum()
    assert trader.settlement()["settled_revenue_eur"] == pytest.approx(added_eur)


def test_a_site_is_settled_on_a_fee_that_comes_after_the_day(open_trader, tmp_path):
    fee = [write_days(tmp_path / "fee.csv", [1] * 24), 1]
    trader = open_trader(site={"import_fee_eur_per_mwh": fee})
    trader.tick("23:30")
    write_days(tmp_path / "fee.csv", [1] * 24, [11] * 48)
    trader.tick("00:10", TOMORROW)
    plan = trader.plan()
    dearer_eur = plan["revenue_eur"] - trader.settlement()["settled_revenue_eur"]
    assert dearer_eur == pytest.approx(10 * plan["charged_mwh"])


def test_a_restore_takes_back_the_events_that_documents_list(open_trader):
    trader = open_trader()
    trader.tick("09:00")
    early = trader.declare(Outage(start_s=at("09:00"), available_mw=20))
    trader.back_up()
    trader.tick("09:30")
    control.withdraw(trader.service, "outage", early["id"], "test")
    call(trader, "19:00", "21:00", floor_mwh=30)
    trader.outage("08:00", "09:00", TOMORROW)
    before = trader.store.operations.events_after(at("00:00"))
    trader.restore("11:00")
    after = trader.store.operations.events_after(at("00:00"))
    assert (after, [each.id for each in after]) == (before, [1, 2, 3])
    assert trader.step("20:00")["soc_mwh"] == pytest.approx(35)
    assert "no_setpoint" not in codes(trader.plan())


@pytest.mark.parametrize(
    ("declared", "start", "end"), [("09:00", "19:45", "20:15"), ("10:00", "07:00", "11:00")]
)
def test_no_outage_lifts_the_capture_rate_above_one(open_trader, declared, start, end):
    trader = open_trader(fcr=True)
    trader.tick(declared)
    trader.outage(start, end)
    trader.tick("00:10", TOMORROW)
    assert 0.8 < trader.settlement()["capture_rate"] <= 1 + 1e-6
