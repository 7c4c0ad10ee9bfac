"""With separate gates, each market and reserve binds by itself, and the rest work around it."""

import pytest

from crosstide.auctions import RESERVES
from crosstide.errors import InputError
from crosstide.service import control
from tests.support.desk import column
from tests.support.driven import make_config
from tests.support.plans import codes
from tests.support.site import BATTERY, TODAY
from tests.support.trader import (
    DAYS,
    TOMORROW,
    YESTERDAY,
    abroad,
    replayed,
    report_volumes,
    write_days,
)

SEPARATE = {"enabled": True, "separate_gates": True}


def orders(sheet, market):
    return [e for e in (*sheet["orders"], *sheet.get("groups", ())) if e["market"] == market]


def two_reserves(folder, second_gate):
    price = write_days(folder / "pay.csv", *[[100] * 24] * DAYS)
    second = {"price": price, "max_mw": 20, "direction": "up", "gate_closure": second_gate}
    return {"FCR": {"price": price, "max_mw": 8}, "aFRR": second}


@pytest.mark.parametrize("is_separate", [True, False])
def test_an_outage_after_britains_gate_leaves_only_britain_to_deviate(
    open_trader, tmp_path, is_separate
):
    bidding = SEPARATE | {"separate_gates": is_separate}
    trader = open_trader(until="11:00", bidding=bidding, **abroad(tmp_path))
    before = trader.sheet()
    assert before["revision"] == 1
    reply = trader.outage("00:00", "23:59")
    assert "can no longer be delivered in full" in reply["warnings"][0]
    trader.tick("13:00", YESTERDAY)
    gb_mwh, be_mwh = (abs(column(before, f"{name}_mw")).sum() for name in ("GB", "BE"))
    assert gb_mwh > 100 < be_mwh
    expected_mwh = gb_mwh if is_separate else gb_mwh + be_mwh
    assert trader.plan()["bids"]["deviation_mwh"] == pytest.approx(expected_mwh)
    assert orders(trader.sheet(), "GB") == orders(before, "GB")
    if is_separate:
        assert trader.sheet()["bound"] == {"GB": {"revision": 1, "origin": "assumed"}}
        assert "deviation" in codes(trader.sheet())


def test_belgium_buys_what_britains_sales_need_however_dear(open_trader, tmp_path):
    trader = open_trader(until="11:00", bidding=SEPARATE, **abroad(tmp_path))
    sold_mw = column(trader.sheet(), "GB_mw")
    trader.reload({"battery.wear_cost_eur_per_mwh": 2000, "markets.GB.rent_eur_per_mwh": 90})
    assert column(trader.sheet(), "GB_mw") == pytest.approx(sold_mw)
    assert column(trader.sheet(), "BE_mw").max() == 0
    trader.tick("13:00", YESTERDAY)
    assert trader.plan()["bids"]["deviation_mwh"] == 0
    assert trader.step("17:00")["GB_revenue_eur"] == pytest.approx(30 * (330 - 5))


@pytest.mark.parametrize(
    "change", [{"markets.GB.rent_eur_per_mwh": 90}, {"links.nemo.efficiency": 0.9}]
)
def test_a_later_sheet_values_britains_orders_on_their_own_terms(open_trader, tmp_path, change):
    trader = open_trader(until="11:00", bidding=SEPARATE, **abroad(tmp_path))
    before = trader.sheet()
    trader.reload({"battery.wear_cost_eur_per_mwh": 20, **change})
    assert trader.sheet()["revision"] > before["revision"]
    for key in ("GB_revenue_eur", "GB_volume_mw"):
        assert column(trader.sheet(), key) == pytest.approx(column(before, key))


def test_a_missed_gate_in_britain_frees_the_battery_for_belgium(open_trader, tmp_path):
    trader = open_trader(until="11:00", bidding=SEPARATE, **abroad(tmp_path))
    trader.submit(None, "GB")
    sheet = trader.sheet()
    assert (sheet["revision"], orders(sheet, "GB")) == (2, [])
    assert column(sheet, "BE_mw")[19:21] == pytest.approx([50, 95 * 0.95 - 50])
    with pytest.raises(InputError, match="2 was made after the gate of GB had closed"):
        trader.submit(2, "GB")
    assert trader.submit(2)["markets"] == ["BE"]
    trader.tick("13:00", YESTERDAY)
    assert column(trader.plan(), "power_mw") == pytest.approx(column(sheet, "BE_mw"))


def test_a_first_sheet_after_britains_gate_bids_at_home(open_trader, tmp_path):
    tables = abroad(tmp_path, gate_closure="05:00")
    trader = open_trader(bidding=SEPARATE, **tables)
    assert not column(trader.plan(), "GB_mw").any()
    assert column(trader.plan(), "BE_mw").any()


def test_a_gate_stays_closed_whatever_the_clock_and_the_settings_do(open_trader, tmp_path):
    trader = open_trader(until="11:00", bidding=SEPARATE, **abroad(tmp_path))
    bound = orders(trader.sheet(), "GB")
    trader.tick("10:00", YESTERDAY)
    trader.reload({"markets.GB.gate_closure": "11:30", "battery.wear_cost_eur_per_mwh": 2000})
    assert trader.sheet()["revision"] > 1
    assert orders(trader.sheet(), "GB") == bound


def test_removing_a_bound_market_closes_the_whole_sheet(open_trader, tmp_path):
    trader = open_trader(until="11:00", bidding=SEPARATE, **abroad(tmp_path))
    sheet = trader.sheet()
    trader.reload({"markets.GB": None})
    trader.tick("13:00", YESTERDAY)
    assert trader.sheet() == sheet
    assert column(trader.plan(), "GB_mw") == pytest.approx(column(sheet, "GB_mw"))


@pytest.mark.parametrize("pick", [0, 1, -1])
def test_later_bids_leave_room_for_any_block_order_of_a_bound_group(open_trader, tmp_path, pick):
    unpublished = [None] * 24
    tables = abroad(tmp_path, {"exclusive_groups": 2}, prices=unpublished, exclusive_groups=2)
    trader = open_trader(until="11:00", bidding=SEPARATE, **tables)
    groups = [each for each in trader.sheet()["groups"] if each["market"] == "GB"]
    assert groups
    trader.reload({"battery.wear_cost_eur_per_mwh": 20})
    names = [each["name"] for each in trader.sheet()["groups"]]
    assert (trader.sheet()["revision"], len(names)) == (2, len({*names}))
    trader.tick("13:00", YESTERDAY)
    accepted = {each["name"]: each["blocks"][pick]["name"] for each in trader.sheet()["groups"]}
    control.report_result(trader.service, TODAY, accepted, None, "test")
    assert trader.plan()["bids"]["deviation_mwh"] == 0


def test_britains_result_can_be_reported_while_belgium_is_open(open_trader, tmp_path):
    tables = abroad(tmp_path, {"exclusive_groups": 2}, exclusive_groups=2)
    trader = open_trader(until="11:00", bidding=SEPARATE, **tables)
    groups = {each["name"]: each["market"] for each in trader.sheet()["groups"]}
    rejected = {name: None for name, market in groups.items() if market == "GB"}
    with pytest.raises(InputError, match="the gate of BE closes at"):
        control.report_result(trader.service, TODAY, dict.fromkeys(groups), None, "test")
    assert control.report_result(trader.service, TODAY, rejected, None, "test")["bid_revisions"]
    trader.tick("13:00", YESTERDAY)
    assert trader.plan()["bids"]["deviation_mwh"] == 0


@pytest.mark.parametrize("second_gate", ["09:30", "15:00"])
def test_a_later_reserve_follows_an_outage_and_the_earlier_one_stays(
    open_trader, tmp_path, second_gate
):
    reserves = two_reserves(tmp_path, second_gate)
    trader = open_trader(until="09:00", bidding=SEPARATE, reserves=reserves)
    before = trader.sheet(kind="offers")
    if second_gate == "15:00":
        trader.tick("13:00", YESTERDAY)
    with pytest.raises(InputError, match="the gate of aFRR closes at"):
        control.report_awards(trader.service, TODAY, {"aFRR": [0] * 6}, {}, None, "test")
    trader.outage("00:00", "23:59", available_mw=12)
    ladders = trader.sheet(kind="offers")["ladders"]
    assert ladders[:6] == before["ladders"][:6]
    offered_mw = [sum(rung["volume_mw"] for rung in each["rungs"]) for each in ladders[6:]]
    assert max(offered_mw) <= 4 < sum(r["volume_mw"] for r in before["ladders"][6]["rungs"])
    assert trader.submit(trader.sheet(kind="offers")["revision"], auction=RESERVES)["reserves"] == [
        "aFRR"
    ]
    trader.tick("16:00", YESTERDAY)
    assert set(column(trader.plan(), "FCR_reserve_mw")) == {8}
    assert "reserve_at_risk" not in codes(trader.plan())


@pytest.mark.parametrize("groups", [0, 2])
def test_a_backfill_bids_again_at_the_later_gate(tmp_path, groups):
    """A reserve clears at nothing between the gates, which frees its power for Belgium."""
    price = write_days(tmp_path / "pay.csv", [100] * 24, [0] * 24, [100] * 24)
    reserve = {"price": price, "max_mw": 20, "direction": "up", "gate_closure": "11:00"}
    tables = abroad(tmp_path, exclusive_groups=groups, link_capacity="bought")
    home_mw = {}
    for is_separate in (False, True):
        bidding, sheets = SEPARATE | {"separate_gates": is_separate}, []
        config = make_config(BATTERY, bidding=bidding, reserves={"aFRR": reserve}, **tables)
        traded = replayed(config, TODAY, TOMORROW, sheets.append)
        assert traded.figures["deviation_mwh"] == 0
        assert [sheet.KIND for sheet in sheets] == ["offers", "bids"] * 2
        assert sheets[1].to_json().get("bound", {}).keys() == ({"GB"} if is_separate else set())
        assert orders(sheets[1].to_json(), "GB")
        home_mw[is_separate] = traded.settled.dispatch.market_mw[0, :24].max()
    assert home_mw[False] <= 30 < home_mw[True]


def test_a_reload_leaves_the_terms_of_volumes_that_britain_has_cleared(open_trader, tmp_path):
    trader = open_trader(until="11:00", bidding=SEPARATE, **abroad(tmp_path))
    report_volumes(trader, ("GB", "17:00", "18:00", 10))
    trader.reload({"markets.GB.rent_eur_per_mwh": 90, "battery.wear_cost_eur_per_mwh": 20})
    trader.tick("13:00", YESTERDAY)
    assert trader.step("17:00")["GB_revenue_eur"] == pytest.approx(10 * (330 - 5))


def test_a_restore_leaves_the_terms_of_a_market_that_was_bound_in_the_backup(open_trader, tmp_path):
    trader = open_trader(until="11:00", bidding=SEPARATE, **abroad(tmp_path))
    trader.back_up()
    trader.reload({"markets.GB.rent_eur_per_mwh": 90, "battery.wear_cost_eur_per_mwh": 20})
    trader.restore("13:00", YESTERDAY)
    assert trader.step("17:00")["GB_revenue_eur"] == pytest.approx(30 * (330 - 5))


def test_a_later_reserve_is_offered_though_the_bound_bids_cannot_charge(open_trader, tmp_path):
    trader = open_trader(bidding=SEPARATE, reserves=two_reserves(tmp_path, "15:00"))
    trader.submit(None)
    assert trader.report(5)["replan_error"] is None
    ladders = trader.sheet(kind="offers")["ladders"]
    assert not any(each["rungs"] for each in ladders if each["reserve"] == "aFRR")
