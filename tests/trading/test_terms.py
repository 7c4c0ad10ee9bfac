"""A sheet follows everything until its gate, and keeps its terms after it."""

import contextlib
import shutil

import numpy as np
import pytest

from crosstide import auctions
from crosstide.config.loader import with_settings
from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock, Outage
from crosstide.service import control
from crosstide.trading.terms import for_settlement, terms_of
from tests.support.desk import TODAY, TOMORROW, Desk, column, span
from tests.support.driven import make_config
from tests.support.market_history import day
from tests.support.plans import audit

FULL_OUTAGE = Outage(**span(TOMORROW, "00:00", "23:59"))
WITHOUT_GB = {"markets.GB": None, "links.nemo": None}
CHANGES = [
    WITHOUT_GB,
    {"markets.GB.rent_eur_per_mwh": 60, "links.nemo.efficiency": 0.5},
    {"markets.GB.currency": "EUR", "markets.GB.per_eur": None},
    {"planning.price_floor_eur_per_mwh": 90},
    {"bidding.enabled": False},
]


def reload(desk, changes):
    desk.config = with_settings(desk.config, changes)
    desk.service.reconfigure(desk.config)


@pytest.mark.parametrize("battery", [{"max_cycles_per_day": 50}, {"max_cycles_per_day": 3}])
def test_a_block_outranks_the_bids_under_a_cycle_cap(open_desk, battery):
    desk = open_desk(battery=battery)
    desk.tick(TODAY, "09:00")
    desk.tick(TOMORROW, "08:20")
    block = EmergencyBlock(blocked=Blocked(floor_mwh=9), **span(TOMORROW, "12:00", "23:00"))
    control.declare(desk.service, block, "", "test")
    audit(desk.plan())
    assert column(desk.plan(), "soc_mwh")[11:23] == pytest.approx(10)


@pytest.mark.parametrize("how", ["fetches", "is slow", "restarts"])
def test_a_forecast_that_is_taken_out_leaves_the_sheet(open_desk, how):
    desk = open_desk(be={"price_forecast": "foretold_gb"})
    desk.tick(TODAY, "09:00")
    assert desk.sheet()["markets"]["BE"]["forecast"] == "own"
    reload(desk, {"markets.BE.price_forecast": None})
    if how == "restarts":
        desk.restart()
    desk.tick(TODAY, "10:00") if how == "fetches" else desk.service.review()
    assert desk.sheet()["markets"]["BE"]["forecast"] == ("none" if how == "restarts" else "model")
    desk.tick(TODAY, "10:30")
    assert desk.sheet()["markets"]["BE"]["forecast"] == "model"


@pytest.mark.parametrize("changes", [{}, {"bidding.enabled": False}, {"markets.BE.price": 1}, None])
def test_a_sheet_follows_an_outage_before_any_fetch(open_desk, changes):
    desk = open_desk()
    desk.tick(TODAY, "10:49")
    desk.restart() if changes is None else reload(desk, changes)
    desk.service.review()
    assert desk.sheet()["revision"] == 1
    reply = control.declare(desk.service, FULL_OUTAGE, "", "test")
    assert (reply["replan_error"], desk.sheet()["orders"]) == (None, [])
    assert [each["revision"] for each in reply["bid_revisions"]] == [2]


def test_a_sheet_follows_new_settings_before_any_fetch(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "10:49")
    reload(desk, {**WITHOUT_GB, "battery.discharge_mw": 2, "planning.lookahead_hours": 24})
    desk.service.review()
    assert {order["market"] for order in desk.sheet()["orders"]} == {"BE"}
    assert column(desk.sheet(), "power_mw").max() == pytest.approx(2)


def test_the_reply_says_when_the_gate_closed_during_the_solve(open_desk, monkeypatch):
    desk, solve = open_desk(), auctions.make_bids
    desk.tick(TODAY, "10:49")
    monkeypatch.setattr(auctions, "make_bids", lambda *how: desk.clock.advance(61) or solve(*how))
    reply = control.declare(desk.service, FULL_OUTAGE, "", "test")
    assert "the gate closed before it could be revised" in reply["replan_error"]


def test_the_reply_says_when_binding_bids_cannot_be_delivered(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "09:00")
    desk.tick(TODAY, "11:00")
    assert control.report_charge(desk.service, 5, None, "test")["warnings"] == []
    reply = control.declare(desk.service, FULL_OUTAGE, "", "test")
    assert reply["replan_error"] is None
    assert "can no longer be delivered in full" in reply["warnings"][0]


def test_a_closed_gate_stays_closed_when_the_clock_steps_back(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "09:00")
    desk.tick(TODAY, "11:00")
    desk.tick(TODAY, "09:30")
    control.declare(desk.service, FULL_OUTAGE, "", "test")
    assert desk.sheet()["revision"] == 1


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """The settlement and the plan of a day on which nothing was reloaded."""

    with contextlib.ExitStack() as stack:
        desk = Desk(
            tmp_path_factory.mktemp("undisturbed"), stack, nemo={"realised_flow": "realised"}
        )
        for moment in ((TODAY, "09:00"), (TODAY, "13:00"), (TOMORROW + 1, "13:00")):
            desk.tick(*moment)
        return desk.store.settlements.get(day(TOMORROW)), desk.plan()


@pytest.mark.slow
@pytest.mark.parametrize("changes", CHANGES, ids=lambda changes: next(iter(changes)))
@pytest.mark.parametrize("after", [(TODAY, "11:00"), (TOMORROW, "23:30")], ids=["gate", "delivery"])
def test_no_reload_after_the_gate_changes_the_money(open_desk, undisturbed, changes, after):
    desk, (settlement, plan) = open_desk(nemo={"realised_flow": "realised"}), undisturbed
    for moment in sorted([(TODAY, "09:00"), (TODAY, "13:00"), after, (TOMORROW + 1, "13:00")]):
        desk.tick(*moment)
        if moment == after:
            reload(desk, changes)
            desk.restart()
    assert (settlement["status"], column(plan, "GB_mw").any()) == ("final", True)
    assert desk.plan()["steps"] == plan["steps"]
    assert desk.store.settlements.get(day(TOMORROW)) == settlement


def test_a_new_price_source_does_not_revalue_what_was_delivered(committed):
    committed.tick(TOMORROW, "12:30")
    before = column(committed.plan(), "revenue_eur")
    reload(committed, {"markets.BE.price": 1000})
    for moment in ((TOMORROW, "12:31"), (TOMORROW, "15:00"), (TOMORROW + 1, "00:30")):
        committed.tick(*moment)
    plan, settlement = committed.plan(), committed.store.settlements.get(day(TOMORROW))
    assert column(plan, "revenue_eur")[:13].tolist() == before[:13].tolist()
    assert plan["steps"][13]["BE_price_eur_per_mwh"] == 1000
    assert settlement["settled_revenue_eur"] == pytest.approx(plan["revenue_eur"])


def test_a_sheet_published_after_the_backup_is_still_delivered(open_desk, tmp_path):
    desk = open_desk()
    desk.store.backup(tmp_path / "backup.db")
    desk.tick(TODAY, "09:00")
    sheet = desk.sheet()
    desk.stack.close()
    shutil.copy(tmp_path / "backup.db", tmp_path / "data" / "crosstide.db")
    desk.clock.set(f"{day(TODAY)} 12:00")
    desk.restart()
    desk.tick(TODAY, "13:00")
    assert (desk.sheet(), desk.plan()["bids"]) == (sheet, {"revision": 1, "deviation_mwh": 0})
    assert np.allclose(column(desk.plan(), "GB_mw"), column(sheet, "GB_mw"))
    assert desk.store.settlements.get(day(TOMORROW))["forecast_mae_eur_per_mwh"]["BE"] > 0


def test_terms_come_back_from_json_as_they_were():
    windows = {"hours": ["17:00-20:30", 3], "dates": ["2026-03-10..2026-03-12"], "weekdays": "mon"}
    price = [{"file": "a.csv", "scale": 1, "column": "x"}, {"source": "entsoe"}, 4]
    then = make_config(
        blocking=[{"floor_mwh": 1, **windows}],
        markets={"BE": {"price": price, "gate_closure": "10:50"}},
        links={},
    )
    now = make_config(markets={"FR": {"price": 1}}, links={})
    assert for_settlement(now, terms_of(then)) == then


def test_a_restored_sheet_does_not_take_the_terms_of_an_older_revision(open_desk, tmp_path):
    desk = open_desk()
    both = desk.config
    reload(desk, WITHOUT_GB)
    desk.tick(TODAY, "09:00")
    desk.store.backup(tmp_path / "backup.db")
    desk.config = both
    desk.restart()
    desk.tick(TODAY, "10:00")
    desk.stack.close()
    shutil.copy(tmp_path / "backup.db", tmp_path / "data" / "crosstide.db")
    desk.clock.set(f"{day(TODAY)} 12:00")
    desk.restart()
    desk.tick(TODAY, "13:00")
    assert column(desk.plan(), "GB_mw").any()
    assert desk.plan()["bids"] == {"revision": 2, "deviation_mwh": 0}


def test_a_link_that_only_binding_bids_use_can_be_declared_out(committed):
    reload(committed, WITHOUT_GB)
    committed.tick(TOMORROW, "00:00")
    outage = Outage(start_s=committed.clock(), link="nemo")
    reply = control.declare(committed.service, outage, "", "test")
    assert (reply["end"], column(committed.plan(), "GB_mw").any()) == (
        f"{day(TOMORROW)}T23:00:00Z",
        False,
    )
    assert f"the bids for {day(TOMORROW)} are binding" in reply["warnings"][0]
    committed.restart()
    committed.tick(TOMORROW, "01:00")


def test_a_day_that_a_leap_recorded_too_early_is_still_bid_for(open_desk):
    desk = open_desk()
    for moment in ((TODAY, "09:00"), (TODAY + 4, "09:00"), (TODAY, "09:00"), (TOMORROW, "09:00")):
        desk.tick(*moment)
    assert desk.sheet(TOMORROW + 1)["orders"]
    desk.tick(TOMORROW, "13:00")
    assert desk.plan(TOMORROW + 1)["bids"] == {"revision": 1, "deviation_mwh": 0}


def test_a_rents_source_may_be_replaced_after_the_gate_but_not_a_flat_rent():
    def settled(then, now):
        before, after = (
            with_settings(make_config(), {"markets.GB.rent_eur_per_mwh": each})
            for each in (then, now)
        )
        return for_settlement(after, terms_of(before)).markets["GB"].rent_eur_per_mwh

    assert settled({"source": "jao"}, {"source": "entsoe"})[0].source == "entsoe"
    assert settled(5, {"source": "entsoe"}) == 5
