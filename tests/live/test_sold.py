"""A plan delivers what was really sold, which may differ from the last sheet."""

import shutil
from datetime import timedelta

import numpy as np
import pytest

from crosstide.auctions import RESERVES
from crosstide.errors import InputError, StoreError
from crosstide.service import control
from tests.support.desk import column
from tests.support.plans import codes
from tests.support.site import TODAY, metric
from tests.support.trader import (
    FCR_EUR_PER_MW_H,
    PRICES,
    TOMORROW,
    YESTERDAY,
    abroad,
    at,
    report_volumes,
)

REQUIRED = {"enabled": True, "require_submission": True}


def revised_at_the_last_minute(open_trader, **tables):
    """Revision 1 is submitted at 11:40. A lower rating then gives revision 2 at 11:59."""
    trader = open_trader(until="11:40", **tables)
    first = trader.sheet()
    trader.clock.set(f"{YESTERDAY} 11:59")
    trader.reload({"battery.wear_cost_eur_per_mwh": 150})
    assert (first["revision"], trader.sheet()["revision"]) == (1, 2)
    assert not np.allclose(column(first, "power_mw"), column(trader.sheet(), "power_mw"))
    return trader, first


def audited(trader):
    return [each["action"] for each in trader.store.operations.audit_trail(100)]


def test_with_no_report_the_last_sheet_is_assumed(open_trader):
    trader, _ = revised_at_the_last_minute(open_trader)
    trader.tick("13:00", YESTERDAY)
    assert trader.plan()["sold"] == {"markets": {"BE": {"revision": 2, "origin": "assumed"}}}
    assert column(trader.plan(), "power_mw") == pytest.approx(column(trader.sheet(), "power_mw"))


def test_a_trader_who_missed_the_gate_has_the_battery_rest(open_trader):
    trader = open_trader()
    assert abs(column(trader.plan(), "power_mw")).sum() > 200
    reply = trader.submit(None)
    assert (reply["markets"], reply["revisions"][0]["day"]) == (["BE"], str(TODAY))
    plan = trader.plan()
    assert not column(plan, "power_mw").any()
    assert plan["bids"] == {"revision": None, "deviation_mwh": 0}
    assert plan["sold"]["markets"] == {"BE": {"revision": None, "origin": "submitted"}}
    assert "not_submitted" in codes(plan)
    assert audited(trader) == ["report_submission"]
    trader.tick("00:10", TOMORROW)
    settlement = trader.settlement()
    assert (settlement["expected_revenue_eur"], settlement["settled_revenue_eur"]) == (0, 0)
    assert settlement["perfect_revenue_eur"] > 10_000


@pytest.mark.parametrize("is_told_first", [True, False], ids=["before the gate", "after it"])
def test_the_submitted_revision_is_delivered_and_not_the_last(open_trader, is_told_first):
    trader = open_trader(until="11:40")
    first = trader.sheet()
    if is_told_first:
        assert trader.submit(1)["bid_revisions"] == []
    trader.clock.set(f"{YESTERDAY} 11:59")
    trader.reload({"battery.wear_cost_eur_per_mwh": 150})
    told = {"BE": {"revision": 1, "differs": True}} if is_told_first else None
    assert trader.sheet().get("submitted") == told
    trader.tick("13:00", YESTERDAY)
    trader.submit(1)
    plan = trader.plan()
    assert column(plan, "power_mw") == pytest.approx(column(first, "power_mw"))
    assert plan["bids"] == {"revision": 1, "deviation_mwh": 0}
    trader.tick("00:10", TOMORROW)
    assert trader.settlement()["expected_revenue_eur"] == pytest.approx(first["revenue_eur"])
    assert trader.settlement()["settled_revenue_eur"] == pytest.approx(
        column(first, "power_mw") @ PRICES
    )


def test_a_result_that_names_a_revision_says_that_it_was_submitted(open_trader, tmp_path):
    markets = abroad(tmp_path, home={"exclusive_groups": 3, "lot_mw": 1})["markets"]
    trader, first = revised_at_the_last_minute(open_trader, markets={"BE": markets["BE"]})
    trader.tick("13:00", YESTERDAY)
    accepted = {group["name"]: group["blocks"][-1] for group in first["groups"]}
    named = {name: block["name"] for name, block in accepted.items()}
    reply = control.report_result(trader.service, TODAY, named, 1, "test")
    assert (reply["revision"], reply["warnings"]) == (1, [])
    sold_mw = dict.fromkeys((step["start"] for step in first["steps"]), 0.0)
    sides = [(each["side"], [each]) for each in first["orders"]]
    sides += [(each["side"], accepted[each["name"]]["periods"]) for each in first["groups"]]
    for side, periods in sides:
        for period in periods:
            sold_mw[period["start"]] += period["volume_mw"] * (1 if side == "sell" else -1)
    assert column(trader.plan(), "power_mw") == pytest.approx([*sold_mw.values()])
    assert trader.plan()["sold"]["markets"]["BE"] == {"revision": 1, "origin": "submitted"}
    # These results were of revision 1's groups, so they must not outlast it.
    trader.submit(2)
    assert trader.store.operations.results(TODAY) == {}
    reply = control.report_result(trader.service, TODAY, {"G1": "G1-01"}, None, "test")
    assert not any("no submission is known" in each for each in reply["warnings"])


def test_a_result_without_a_revision_warns_of_what_it_assumes(open_trader, tmp_path):
    markets = abroad(tmp_path, home={"exclusive_groups": 3})["markets"]
    trader, _ = revised_at_the_last_minute(open_trader, markets={"BE": markets["BE"]})
    trader.tick("13:00", YESTERDAY)
    reply = control.report_result(trader.service, TODAY, {"G1": "G1-01"}, None, "test")
    assert "taken to be for revision 2" in reply["warnings"][0]


def test_each_market_can_have_its_own_revision_and_its_own_rent(open_trader, tmp_path):
    trader = open_trader(until="09:00", **abroad(tmp_path))
    first = trader.sheet()
    trader.reload({"markets.GB.rent_eur_per_mwh": 100})
    trader.tick("13:00", YESTERDAY)
    trader.submit(1, "GB")
    trader.submit(None, "BE")
    plan = trader.plan()
    assert plan["sold"]["markets"]["GB"] == {"revision": 1, "origin": "submitted"}
    assert not column(plan, "BE_mw").any()
    assert trader.step("17:00")["GB_mw"] == pytest.approx(30) == column(first, "GB_mw")[17]
    assert trader.step("17:00")["GB_revenue_eur"] == pytest.approx(30 * (330 - 5))


def test_orders_that_need_a_confirmation_are_not_delivered_without_one(open_trader):
    trader = open_trader(fcr=True, bidding=REQUIRED, until="07:00")
    gate = {"day": "tomorrow", "kind": "offers", "name": "FCR"}
    assert metric(trader.service, "submission_missing", **gate) == 1
    assert metric(trader.service, "gate_timestamp_seconds", **gate) == at("08:00", YESTERDAY)
    assert abs(column(trader.sheet(), "power_mw")).max() == pytest.approx(42)
    trader.tick("09:00", YESTERDAY)
    # The offer has lapsed, so the bids have all of the power.
    assert abs(column(trader.sheet(), "power_mw")).max() == pytest.approx(50)
    trader.submit(1, auction=RESERVES)
    assert metric(trader.service, "submission_missing", **gate) == 0
    trader.tick("13:00", YESTERDAY)
    plan = trader.plan()
    assert plan["sold"]["markets"]["BE"] == {"revision": None, "origin": "unconfirmed"}
    assert not column(plan, "power_mw").any()
    assert plan["revenue_eur"] == pytest.approx(8 * 24 * FCR_EUR_PER_MW_H)
    trader.submit(trader.sheet()["revision"])
    assert column(trader.plan(), "power_mw") == pytest.approx(column(trader.sheet(), "power_mw"))


def test_requiring_submissions_after_the_gate_cancels_nothing(open_trader):
    trader = open_trader()
    planned_mw = column(trader.plan(), "power_mw")
    trader.reload({"bidding.require_submission": True})
    assert column(trader.plan(), "power_mw") == pytest.approx(planned_mw)


def test_an_offer_that_was_not_submitted_holds_nothing_even_once_it_has_begun(open_trader):
    trader = open_trader(fcr=True)
    trader.tick("06:20")
    assert trader.setpoint()["reserves_mw"] == {"FCR": 8}
    trader.submit(None, auction=RESERVES)
    assert trader.setpoint()["reserves_mw"] == {"FCR": 0}
    assert trader.settlement()["reserve_revenue_eur"] == 0
    trader.submit(trader.sheet(kind="offers")["revision"], auction=RESERVES)
    assert trader.setpoint()["reserves_mw"] == {"FCR": 8}


def test_a_report_in_the_middle_of_a_step_ends_it(open_trader):
    trader = open_trader()
    trader.tick("08:20")
    assert trader.setpoint()["power_mw"] == 50
    trader.submit(None)
    assert trader.setpoint()["power_mw"] == 0
    traded_mwh = abs(column(trader.sheet(), "power_mw")[:8]).sum() + 50 / 3
    assert trader.plan()["bids"]["deviation_mwh"] == pytest.approx(traded_mwh)


def test_a_sale_that_did_not_clear_ends_though_it_would_make_room_for_purchases(open_trader):
    trader = open_trader()
    trader.tick("08:20")
    assert trader.setpoint()["power_mw"] == 50
    report_volumes(trader, ("BE", "09:00", "11:00", -50))
    assert trader.setpoint()["power_mw"] == 0


def test_reported_volumes_replace_the_orders_of_their_markets_only(open_trader, tmp_path):
    tables = abroad(tmp_path)
    tables["links"]["nemo"]["efficiency"] = 0.9
    trader = open_trader(**tables)
    home_mw = column(trader.plan(), "BE_mw")
    rows = ("GB", "01:00", "02:00", -10), ("GB", "01:00", "01:30", -10), ("GB", "17:15", "17:30", 9)
    report_volumes(trader, *rows)
    sold = trader.service.days.load_day(TODAY, int(trader.clock()), None).bidding.commitment
    times_s = np.array([at(each) for each in ("01:00", "01:30", "17:00", "17:15")])
    assert sold.positions.at(times_s, ["GB"])[0] == pytest.approx([-18, -9, 0, 10])
    assert sold.positions.at(times_s[:1] + 3600 * np.arange(-1, 23), ["BE"])[0] == pytest.approx(
        home_mw
    )
    assert trader.step("17:15")["GB_mw"] == pytest.approx(10)
    assert trader.plan()["sold"]["markets"]["GB"] == {"revision": None, "origin": "reported"}
    assert "the reported result for GB still counts" in trader.submit(1)["warnings"]


@pytest.mark.parametrize("known_days", [5, 1], ids=["with prices", "with none"])
def test_volumes_need_no_sheet(open_trader, known_days):
    trader = open_trader(known_days=known_days, bidding={"enabled": False}, until="06:00")
    trader.store.execute("DELETE FROM documents WHERE day = ?", str(TODAY))
    trader.store.execute("DELETE FROM days WHERE day = ?", str(TODAY))
    trader.clock.set(f"{YESTERDAY} 21:00")
    trader.reload({"bidding.enabled": True})
    trader.tick("21:00", YESTERDAY)
    assert trader.sheet() is None
    assert "no_bids" in codes(trader.plan())
    report_volumes(trader, ("BE", "03:00", "04:00", -20), ("BE", "19:00", "20:00", 15))
    assert (trader.step("03:00")["power_mw"], trader.step("19:00")["power_mw"]) == (-20, 15)
    assert "no_bids" not in codes(trader.plan())
    if known_days > 1:
        trader.tick("00:10", TOMORROW)
        assert trader.settlement()["settled_revenue_eur"] == pytest.approx(15 * 260 - 20 * 40)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("NL", "01:00", "02:00", 1), r"volumes\[1\].market: there is no 'NL'"),
        (("BE", "02:00", "01:00", 1), "a start before the end"),
        (("BE", "01:05", "02:00", 1), "on quarter-hours"),
        (("BE", "01:00", "02:00", 20_000), "is it in kW"),
    ],
)
def test_volumes_that_cannot_be_right_are_refused_whole(open_trader, row, cause):
    trader = open_trader()
    with pytest.raises(InputError, match=cause):
        report_volumes(trader, row, revision=1)
    assert (trader.store.reports.get(TODAY).number, audited(trader)) == (0, [])


def test_a_result_before_its_gate_and_a_revision_that_never_was_are_refused(open_trader):
    trader = open_trader(until="09:00")
    with pytest.raises(InputError, match="can still change"):
        report_volumes(trader, ("BE", "01:00", "02:00", 1))
    with pytest.raises(InputError, match="has no revision 2"):
        trader.submit(2)
    with pytest.raises(InputError, match="markets: there is no 'GB'"):
        trader.submit(1, "GB")


def test_a_late_award_makes_an_audited_revision_of_a_final_settlement(open_trader):
    trader = open_trader(fcr=True)
    trader.tick("23:59")
    trader.tick("00:00:30", TOMORROW)
    final = trader.settlement()
    assert (final["status"], final.get("revision")) == ("final", None)
    trader.submit(trader.sheet()["revision"])
    assert trader.settlement() == final
    awarded = {"FCR": [None] * 5 + [3]}
    control.report_awards(trader.service, TODAY, awarded, {}, None, "test")
    revised = trader.settlement()
    assert (revised["status"], revised["revision"]) == ("final", 2)
    lost_eur = 5 * 4 * FCR_EUR_PER_MW_H
    assert revised["settled_revenue_eur"] == pytest.approx(final["settled_revenue_eur"] - lost_eur)
    assert audited(trader) == ["revise_settlement", "report_awards", "report_submission"]
    changes = trader.store.operations.audit_trail(1)[0]["detail"]["changes"]
    assert changes["reserve_revenue_eur"] == {"before": 19_200, "after": 17_200}
    trader.submit(None)
    assert trader.settlement()["revision"] == 3
    assert trader.settlement()["deviation_mwh"] == pytest.approx(
        abs(column(trader.plan(), "power_mw")).sum()
    )


def test_reports_are_taken_for_thirteen_days(open_trader):
    trader = open_trader()
    trader.tick("23:59")
    trader.tick("23:59", TODAY + timedelta(6))
    trader.tick("23:59", TODAY + timedelta(13))
    trader.submit(None)
    assert (trader.settlement()["revision"], trader.settlement()["expected_revenue_eur"]) == (2, 0)
    trader.tick("00:00", TODAY + timedelta(14))
    with pytest.raises(InputError, match="only 13 days"):
        trader.submit(1)


def test_a_submission_outlasts_a_restore_that_loses_its_revision(open_trader):
    trader = open_trader(until="09:00")
    trader.back_up()
    trader.reload({"battery.wear_cost_eur_per_mwh": 60})
    submitted = trader.sheet()
    trader.submit(2)
    trader.reload({"battery.wear_cost_eur_per_mwh": 150})
    assert trader.sheet()["revision"] == 3
    trader.restore("11:00", YESTERDAY)
    assert trader.sheet(revision=2) == submitted
    trader.down_until("13:00", YESTERDAY)
    assert trader.plan()["sold"]["markets"]["BE"] == {"revision": 2, "origin": "submitted"}
    assert column(trader.plan(), "power_mw") == pytest.approx(column(submitted, "power_mw"))


def test_a_report_of_a_past_day_outlasts_a_restore(open_trader):
    trader = open_trader()
    trader.tick("23:59")
    trader.tick("01:00", TOMORROW)
    trader.back_up()
    report_volumes(trader, ("BE", "03:00", "04:00", -20))
    revised = trader.settlement()
    trader.restore("01:10", TOMORROW)
    assert trader.settlement() == revised
    assert trader.store.value("SELECT 1 FROM audit WHERE action = 'restore_reports'")


def test_a_report_stands_when_its_file_cannot_be_written(open_trader, tmp_path):
    trader, folder = open_trader(), tmp_path / "data/reports"
    folder.touch()
    assert "a restore would lose this report" in trader.submit(None)["warnings"][0]
    assert not column(trader.plan(), "power_mw").any()
    folder.unlink()
    trader.back_up()
    trader.tick("13:01", YESTERDAY)
    (folder / f"{TODAY}.json").write_text('{"number": 7, "reports": ')
    with pytest.raises(StoreError, match="not a whole file of reports"):
        trader.restart()
    shutil.rmtree(folder)
    trader.restart()


def test_a_restore_keeps_the_number_of_a_revised_settlement(open_trader):
    trader = open_trader()
    trader.tick("23:59")
    trader.back_up()
    trader.tick("01:00", TOMORROW)
    report_volumes(trader, ("BE", "03:00", "04:00", -20))
    trader.submit(None)
    report_volumes(trader, ("BE", "03:00", "04:00", -30))
    revised = trader.settlement()
    assert revised["revision"] > 2
    trader.restore("01:10", TOMORROW)
    assert trader.settlement() == revised
    assert trader.store.value("SELECT 1 FROM audit WHERE action = 'restore_reports'")
    report_volumes(trader, ("BE", "03:00", "04:00", -40))
    assert trader.settlement()["revision"] == revised["revision"] + 1


def test_a_result_outlasts_a_correction_of_another_markets_submission(open_trader, tmp_path):
    tables = abroad(tmp_path, {"exclusive_groups": 2}, exclusive_groups=2)
    trader = open_trader(until="09:00", **tables)
    first = trader.sheet()
    trader.reload({"markets.BE.exclusive_groups": 5})
    trader.tick("13:00", YESTERDAY)
    trader.submit(1)
    (group,) = (each for each in first["groups"] if each["market"] == "GB")
    name, block = group["name"], group["blocks"][-1]["name"]
    assert (name, "BE") in {(each["name"], each["market"]) for each in trader.sheet()["groups"]}

    def reported():
        awards = trader.plan()["bids"]["groups"]
        return {each["group"]: each["block"] for each in awards if each["origin"] == "reported"}

    control.report_result(trader.service, TODAY, {name: block}, None, "test")
    trader.submit(2, "BE")
    assert reported() == {f"GB:{name}": block}
    # With its revision, the name means that revision's group and not Belgium's.
    control.report_result(trader.service, TODAY, {name: None}, 1, "test")
    assert reported() == {f"GB:{name}": None}
    trader.submit(1, "BE")
    assert reported() == {name: None}


def test_reported_volumes_keep_the_terms_that_their_market_had_at_its_gate(open_trader, tmp_path):
    trader = open_trader(until="09:00", **abroad(tmp_path))
    trader.reload({"markets.GB.rent_eur_per_mwh": 20})
    trader.tick("13:00", YESTERDAY)
    report_volumes(trader, ("GB", "17:00", "18:00", 10))
    trader.submit(1, "BE")
    assert trader.step("17:00")["GB_revenue_eur"] == pytest.approx(10 * (330 - 20))


def test_a_late_submission_is_settled_with_the_levy_of_its_own_revision(open_trader, tmp_path):
    trader = open_trader(until="09:00", **abroad(tmp_path, import_levy_eur_per_mwh=1))
    trader.reload({"markets.GB.import_levy_eur_per_mwh": 3})
    trader.tick("13:00", YESTERDAY)
    trader.tick("00:10", TOMORROW)
    before_eur = trader.settlement()["settled_revenue_eur"]
    imported_mwh = -column(trader.plan(), "GB_mw").clip(max=0).sum()
    assert imported_mwh > 50
    trader.submit(1)
    after_eur = trader.settlement()["settled_revenue_eur"]
    assert after_eur == pytest.approx(before_eur + 2 * imported_mwh)
