import csv

import numpy as np
import pytest

from crosstide.config.loader import with_settings
from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock, Outage
from crosstide.replay.summary import summarise
from crosstide.service import control
from tests.support.desk import TODAY, TOMORROW, column, span
from tests.support.market_history import (
    between,
    day,
    replayed,
)
from tests.support.plans import audit, codes, hours_of


def test_bidding_is_off_by_default(open_desk):
    desk = open_desk(bidding={})
    desk.tick(TODAY, "09:00")
    desk.tick(TODAY, "13:00")
    assert desk.sheet() is None
    assert "bids" not in desk.plan()
    assert desk.store.settlements.days() == []


def test_the_sheet_lists_whole_lots_and_the_link_capacity_they_need(open_desk):
    desk = open_desk(be={"lot_mw": 0.5}, gb={"lot_mw": 0.1})
    desk.tick(TODAY, "09:00")
    sheet = desk.sheet()
    assert (sheet["status"], sheet["gate_closure"]) == ("final", f"{day(TODAY)}T11:00:00Z")
    assert {order["market"] for order in sheet["orders"]} == {"BE", "GB"}
    steps = {step["start"]: step for step in sheet["steps"]}
    for order in sheet["orders"]:
        name, lots = (
            order["market"],
            order["volume_mw"] / sheet["markets"][order["market"]]["lot_mw"],
        )
        assert lots == pytest.approx(round(lots))
        kept = 0.975 if name == "GB" else 1
        meter_mw = order["volume_mw"] * (1 / kept if order["side"] == "sell" else -kept)
        assert steps[order["start"]][f"{name}_mw"] == pytest.approx(meter_mw)
    abroad_mw = column(sheet, "GB_mw")
    assert sheet["links"] == {"nemo": {"import_mw": -abroad_mw.min(), "export_mw": abroad_mw.max()}}
    published = (desk.folder / "data" / "bids" / f"{day(TOMORROW)}.csv").read_text()
    rows = csv.DictReader(published.splitlines())
    assert [float(row["GB_volume_mw"]) for row in rows] == column(sheet, "GB_volume_mw").tolist()
    assert desk.plan() is None


def test_the_sheet_is_revised_until_the_earliest_gate_and_never_after(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "09:00")
    desk.restart()
    desk.tick(TODAY, "10:49")
    assert desk.sheet()["revision"] == 1
    control.report_charge(desk.service, 8, None, "test")
    sheet = desk.sheet()
    assert (sheet["revision"], sheet["start_soc_mwh"]) == (2, 8)
    desk.tick(TODAY, "10:50")
    control.report_charge(desk.service, 2, None, "test")
    desk.service.reconfigure(with_settings(desk.config, {"markets.GB.gate_closure": "11:30"}))
    desk.tick(TODAY, "11:00")
    assert desk.sheet() == sheet


def test_a_sheet_that_is_ready_only_after_the_gate_is_dropped(open_desk):
    desk = open_desk()
    desk.service.desk._clock = lambda: desk.clock() + 61
    desk.tick(TODAY, "10:49")
    assert desk.sheet() is None


def test_history_that_goes_missing_does_not_spoil_the_sheet(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "09:00")
    del desk.series["gb"]
    (desk.folder / "gb.csv").unlink()
    desk.tick(TODAY, "10:00")
    assert desk.sheet()["revision"] == 1


def test_the_plan_delivers_the_positions_at_the_cleared_prices(committed):
    plan, sheet = committed.plan(), committed.sheet()
    audit(plan)
    assert (plan["status"], plan["bids"]) == ("final", {"revision": 1, "deviation_mwh": 0})
    for key in ("BE_mw", "GB_mw"):
        assert column(plan, key).tolist() == column(sheet, key).tolist()
    at_s, prices = committed.series["be"]
    cleared = prices[between(at_s, TOMORROW, TOMORROW + 1)]
    assert column(plan, "BE_revenue_eur") == pytest.approx(column(sheet, "BE_mw") * cleared)
    committed.restart()
    committed.tick(TODAY, "14:00")
    assert committed.plan() == plan


def test_positions_are_delivered_though_no_price_arrives(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "09:00")
    desk.tick(TODAY, "19:59", late=("be", "gb"))
    assert desk.plan() is None
    desk.tick(TODAY, "20:00", late=("be", "gb"))
    assert (desk.plan()["status"], codes(desk.plan()).count("stand_in")) == ("provisional", 2)
    assert column(desk.plan(), "power_mw").tolist() == column(desk.sheet(), "power_mw").tolist()
    assert desk.store.settlements.days() == []
    desk.tick(TODAY, "21:00")
    assert desk.plan()["status"] == "final"


def test_a_missed_gate_leaves_no_positions(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "13:00")
    plan = desk.plan()
    assert desk.sheet() is None
    assert (plan["status"], plan["bids"]["revision"], plan["revenue_eur"]) == ("fallback", None, 0)
    assert "no_bids" in codes(plan)
    assert not column(plan, "power_mw").any()
    assert desk.store.settlements.days() == []


def test_a_sheet_stands_when_bidding_is_switched_off(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "09:00")
    desk.service.reconfigure(with_settings(desk.config, {"bidding.enabled": False}))
    desk.tick(TODAY, "13:00")
    assert desk.plan()["bids"] == {"revision": 1, "deviation_mwh": 0}
    desk.tick(TOMORROW, "13:00")
    assert "bids" not in desk.plan(TOMORROW + 1)


@pytest.mark.parametrize("link", [None, "nemo"])
def test_an_outage_cuts_positions_and_adds_none(committed, link):
    sheet, key = committed.sheet(), "GB_mw" if link else "power_mw"
    # Until the first position that it touches is over, wherever the forecast has put that.
    hours = np.flatnonzero(column(sheet, key))[0] + 1
    outage = Outage(link=link, **span(TOMORROW, "00:00", f"{hours:02}:00"))
    control.declare(committed.service, outage, "", "test")
    plan = committed.plan()
    audit(plan)
    assert committed.sheet() == sheet
    assert not column(plan, key)[:hours].any()
    delivered, bid = (
        np.array([column(each, "BE_mw"), column(each, "GB_mw")]) for each in (plan, sheet)
    )
    assert (delivered * bid >= 0).all()
    assert (abs(delivered) <= abs(bid) + 1e-6).all()
    assert delivered[:, hours:].any()
    assert plan["bids"]["deviation_mwh"] == pytest.approx(abs(delivered - bid).sum(), abs=1e-4)
    assert column(plan, "deviation_mw") == pytest.approx((delivered - bid).sum(axis=0), abs=1e-5)
    assert "deviation" in codes(plan)


def test_a_missing_charge_costs_just_the_energy_that_it_would_have_sold(committed):
    committed.clock.set(f"{day(TODAY)} 23:59")
    sheet = committed.sheet()
    control.report_charge(committed.service, sheet["start_soc_mwh"] - 2, None, "test")
    audit(committed.plan())
    assert committed.plan()["bids"]["deviation_mwh"] == pytest.approx(2 * 0.95, abs=1e-4)


def test_an_emergency_block_outranks_the_positions(committed):
    committed.tick(TOMORROW, "08:20")
    block = EmergencyBlock(blocked=Blocked(floor_mwh=9), **span(TOMORROW, "12:00", "23:00"))
    control.declare(committed.service, block, "", "test")
    plan = committed.plan()
    audit(plan)
    assert column(plan, "soc_mwh")[11:23] == pytest.approx(10)
    assert not column(plan, "deviation_mw")[:9].any()
    settlement = committed.store.settlements.get(day(TOMORROW))
    assert settlement["deviation_mwh"] == plan["bids"]["deviation_mwh"] > 0
    assert settlement["settled_revenue_eur"] == pytest.approx(plan["revenue_eur"])


def test_a_day_slept_through_is_settled_as_undelivered(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "09:00")
    desk.restart()
    desk.tick(TOMORROW + 1, "09:00")
    settlement = desk.store.settlements.get(day(TOMORROW))
    bid_mwh = sum(abs(step["power_mw"]) * hours_of(step) for step in desk.sheet()["steps"])
    assert settlement["settled_revenue_eur"] == 0
    assert settlement["deviation_mwh"] == pytest.approx(bid_mwh)


def test_settlement_follows_the_realised_flow(open_desk):
    desk = open_desk(nemo={"flow": 0, "realised_flow": "realised"})
    desk.tick(TODAY, "09:00")
    over_mwh = np.maximum(column(desk.sheet(), "GB_mw") - 2, 0)
    seen = []
    for moment in ((TODAY, "13:00"), (TOMORROW, "12:00"), (TOMORROW + 1, "00:00")):
        desk.tick(*moment)
        settlement = desk.store.settlements.get(day(TOMORROW))
        seen.append((settlement["status"], settlement["curtailed_mwh"]))
    assert 0 < over_mwh[:12].sum() < over_mwh.sum()
    assert seen == [
        ("provisional", 0),
        ("provisional", pytest.approx(over_mwh[:12].sum())),
        ("final", pytest.approx(over_mwh.sum())),
    ]


@pytest.mark.parametrize("lookahead_hours", [0, 24])
def test_the_daemon_earns_what_the_backfill_does(open_desk, lookahead_hours):
    desk = open_desk(planning={"lookahead_hours": lookahead_hours})
    for number in range(TODAY, 25):
        desk.tick(number, "09:00")
        desk.tick(number, "13:00")
    live = desk.store.settlements.totals(day(TOMORROW), day(23))
    summary = summarise(replayed(desk.config, TOMORROW, 23))
    assert live["days"] == 3
    assert live["settled_revenue_eur"] == pytest.approx(summary["revenue_eur"])
    for key in ("expected_revenue_eur", "curtailed_margin_eur", "forecast_mae_eur_per_mwh"):
        assert live[key] == pytest.approx(summary[key])
    tolerance = 0.1 if lookahead_hours else 1e-6
    assert live["perfect_revenue_eur"] == pytest.approx(summary["perfect_revenue_eur"], tolerance)


def test_no_day_captures_more_than_foresight(open_desk):
    desk = open_desk(
        battery={"wear_cost_eur_per_mwh": 10},
        be={"price_forecast": "foretold_be"},
        gb={"price_forecast": "foretold_gb", "per_eur": 0.85},
        nemo={"flow": 0, "realised_flow": "realised"},
    )
    for number in range(TODAY, 24):
        desk.tick(number, "09:00")
        desk.tick(number, "13:00")
    days = desk.store.settlements.days(last=day(22))
    assert len(days) == 2
    assert any(each["settled_revenue_eur"] > each["perfect_revenue_eur"] for each in days)
    assert all(0.8 < each["capture_rate"] <= 1 + 1e-9 for each in days)


def test_live_plans_look_ahead_as_a_backfill_does(open_desk):
    desk = open_desk(bidding={}, battery={"capacity_mwh": 40}, planning={"lookahead_hours": 24})
    desk.tick(TODAY, "00:00")
    desk.tick(TODAY, "13:00")
    desk.tick(TOMORROW, "13:00")
    schedule = replayed(desk.config, TODAY, TOMORROW + 1, "published").schedule
    plans = [desk.plan(number) for number in range(TODAY, TOMORROW + 2)]
    assert max(plan["end_soc_mwh"] for plan in plans) > 1
    assert [plan["revision"] for plan in plans] == [1, 1, 1]
    live_mwh = np.concatenate([column(plan, "soc_mwh") for plan in plans])
    assert live_mwh == pytest.approx(schedule.dispatch.soc_mwh, abs=1e-4)
