"""A site and a priced link in the daemon: plans, reloads, bids, settlement, page and metrics."""

import numpy as np
import pytest

from crosstide.config.loader import with_settings
from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock
from crosstide.service import control
from crosstide.service.setpoint import current_setpoint
from tests.support.desk import TODAY, TOMORROW, column, span
from tests.support.driven import SYNTHETIC
from tests.support.market_history import between, day, write_files
from tests.support.plans import audit, codes
from tests.support.web import hourly_config, serving

SITE = {"load": 1, "import_limit_mw": 3, "export_limit_mw": 3.5, "import_fee_eur_per_mwh": 4}
SUN = [{"value": 9, "hours": ["11:00-15:00"]}, 0]


def reload(desk, changes):
    desk.config = with_settings(desk.config, changes)
    desk.service.reconfigure(desk.config)
    desk.service.review()


@pytest.mark.parametrize("is_bidding", [False, True])
def test_a_site_lives_through_a_block_a_report_and_a_lower_limit(open_desk, is_bidding):
    desk = open_desk(site=SITE | {"generation": SUN}, bidding={"enabled": is_bidding})
    for when in ((TODAY, "09:00"), (TODAY, "14:00"), (TOMORROW, "02:20")):
        desk.tick(*when)
    control.report_charge(desk.service, 3, None, "test")
    block = EmergencyBlock(blocked=Blocked(floor_mwh=8), **span(TOMORROW, "08:00", "10:00"))
    control.declare(desk.service, block, "", "test")
    desk.tick(TOMORROW, "12:10")
    reload(desk, {"site.export_limit_mw": 1})
    plan = desk.plan()
    audit(plan)
    flow_mw = column(plan, "site_mw")
    is_after = np.array([step["end"] > f"{day(TOMORROW)}T11:10:00Z" for step in plan["steps"]])
    assert flow_mw.min() >= -3 - 1e-6
    assert [flow_mw.max(), flow_mw[is_after].max()] == pytest.approx([3.5, 1])
    assert plan["site"]["excess_mw"] == plan["shortfall_mwh"] == 0
    money = plan["money"]
    assert 2 * money["energy_eur"] - sum(money.values()) == pytest.approx(plan["revenue_eur"])
    if is_bidding:
        desk.tick(TOMORROW + 1, "09:00")
        settled_eur = desk.store.settlements.get(day(TOMORROW))["settled_revenue_eur"]
        assert settled_eur == pytest.approx(plan["revenue_eur"])


@pytest.mark.parametrize("stand_in", [{"source": "spread", "scale": 0.1}, 2])
def test_settlement_takes_the_rent_that_cleared_over_a_stand_in(open_desk, tmp_path, stand_in):
    def publish(after):
        is_out = between(at_s, 0, after)
        write_files(tmp_path, {"rent": (at_s[is_out], np.full(is_out.sum(), 40.0))})

    rent = [{"file": str(tmp_path / "rent.csv")}, stand_in]
    abroad = {"rent_eur_per_mwh": rent, "import_rent_eur_per_mwh": rent}
    desk = open_desk(gb=abroad, daemon={"freeze_at": "15:00"})
    at_s = desk.series["be"][0]
    desk.series["gb"] = at_s, desk.series["gb"][1] * 2
    publish(TOMORROW)
    desk.tick(TODAY, "09:00")
    desk.tick(TODAY, "14:00")
    publish(TOMORROW + 1)
    desk.tick(TOMORROW + 1, "09:00")
    plan, settlement = desk.plan(), desk.store.settlements.get(day(TOMORROW))
    abroad_mwh = abs(column(plan, "GB_mw")).sum()
    dearer_eur = plan["revenue_eur"] - settlement["settled_revenue_eur"]
    assert abroad_mwh > 1
    assert dearer_eur + plan["money"]["rent_eur"] == pytest.approx(40 * abroad_mwh, rel=0.03)


@pytest.mark.parametrize(
    "changes", [{"site.export_limit_mw": 9}, {"site": None}, {"battery.auxiliary_mw": 0.5}], ids=str
)
def test_a_change_to_the_site_in_the_afternoon_is_settled_as_it_was_delivered(open_desk, changes):
    desk = open_desk(site=SITE | {"generation": SUN})
    for when in ((TODAY, "09:00"), (TODAY, "14:00"), (TOMORROW, "16:10")):
        desk.tick(*when)
    reload(desk, changes)
    desk.tick(TOMORROW, "16:11")
    desk.tick(TOMORROW + 1, "00:10")
    settled_eur = desk.store.settlements.get(day(TOMORROW))["settled_revenue_eur"]
    assert settled_eur == pytest.approx(desk.plan()["revenue_eur"])


@pytest.mark.parametrize("is_bidding", [False, True])
def test_a_lower_limit_in_a_file_ends_the_running_step(open_desk, tmp_path, is_bidding):
    site = {"generation": SUN, "export_limit_mw": {"file": str(tmp_path / "limit.csv")}}
    desk = open_desk(site=site, bidding={"enabled": is_bidding}, daemon={"freeze_at": "15:00"})
    at_s = desk.series["be"][0]
    write_files(tmp_path, {"limit": (at_s, np.full(at_s.size, 3.5))})
    for when in ((TODAY, "09:00"), (TODAY, "14:00"), (TOMORROW, "12:09")):
        desk.tick(*when)
    assert current_setpoint(desk.store, desk.config, desk.clock())["site_mw"] == 3.5
    write_files(tmp_path, {"limit": (at_s, np.full(at_s.size, 0.25))})
    desk.tick(TOMORROW, "12:10")
    setpoint, revision = (
        current_setpoint(desk.store, desk.config, desk.clock()),
        desk.plan()["revision"],
    )
    assert setpoint["site_generation_mw"] + setpoint["power_mw"] == pytest.approx(0.25)
    desk.tick(TOMORROW, "12:11")
    assert desk.plan()["revision"] == revision


def test_a_fallback_says_how_much_generation_the_limit_allows(open_desk):
    desk = open_desk(site=SITE | {"generation": SUN}, bidding={"enabled": False})
    desk.tick(TODAY, "20:30", late=["be"])
    plan = desk.plan()
    assert (plan["status"], "money" in plan) == ("fallback", False)
    assert [plan["steps"][12][f"site_{key}mw"] for key in ("", "curtailed_")] == [3.5, 4.5]


def test_a_site_that_a_reload_adds_is_no_cause_for_a_fallback(open_desk, tmp_path):
    desk = open_desk(bidding={"enabled": False})
    desk.tick(TODAY, "14:00")
    file = {"file": str(tmp_path / "rate.csv")}
    reload(desk, {"site.load": file, "site.import_limit_mw": file | {"scale": 3}})
    assert desk.plan(TODAY)["status"] == "provisional"
    desk.tick(TODAY, "14:01")
    assert (desk.plan()["status"], "held" in codes(desk.plan(TODAY))) == ("final", False)
    assert column(desk.plan(), "site_mw").min() > -2.8


def test_a_bid_day_whose_load_never_comes_is_settled_all_the_same(open_desk, tmp_path):
    desk = open_desk(site={"load": {"file": str(tmp_path / "load.csv")}})
    at_s = desk.series["be"][0][: TOMORROW * 24]
    write_files(tmp_path, {"load": (at_s, np.ones(at_s.size))})
    for when in ((TODAY, "09:00"), (TODAY, "20:30"), (TOMORROW + 1, "00:10")):
        desk.tick(*when)
    assert desk.store.settlements.get(day(TOMORROW))["status"] == "provisional"


def test_a_rent_that_is_out_before_the_gate_is_bid_on(open_desk, tmp_path):
    rent = [{"file": str(tmp_path / "rent.csv")}, 0]
    desk = open_desk(gb={"rent_eur_per_mwh": rent, "import_rent_eur_per_mwh": rent})
    at_s = desk.series["be"][0]
    write_files(tmp_path, {"rent": (at_s, np.where(between(at_s, TOMORROW, 99), 900.0, 0))})
    desk.tick(TODAY, "09:00")
    assert {order["market"] for order in desk.sheet()["orders"]} == {"BE"}


def test_a_day_without_its_load_is_held_and_says_why(open_desk, tmp_path):
    site = {"load": {"file": str(tmp_path / "load.csv")}}
    desk = open_desk(site=site, bidding={"enabled": False})
    at_s = desk.series["be"][0][: TOMORROW * 24]
    write_files(tmp_path, {"load": (at_s, np.ones(at_s.size))})
    desk.tick(TODAY, "20:30")
    plan = desk.plan()
    assert "site_mw" not in plan["steps"][0]
    assert (plan["status"], "site" in plan, "money" in plan) == ("fallback", False, False)
    assert f"site.load for {day(TOMORROW)} is missing" in plan["warnings"][0]["message"]


def test_the_page_and_the_metrics_show_the_site_and_an_excess(tmp_path):
    load = [{"value": 9, "hours": [19]}, 1]
    config = hourly_config(site=SITE | {"generation": SYNTHETIC | {"scale": 0.002}, "load": load})
    with serving(tmp_path, config) as site:
        site.tick_at("2026-03-10 14:20")
        plan, page = site.get("/api/v1/plans/2026-03-11").json, site.get("/").text
        lines = (line.rpartition(" ") for line in site.get("/metrics").text.splitlines())
        metrics = {name: value for name, _, value in lines}
    assert "site_limit" in codes(plan)
    for words in ("passes the connection", 'class="chart site"', "Grid fees"):
        assert words in page
    assert float(metrics['crosstide_plan_site_excess_mw{day="tomorrow"}']) == pytest.approx(1)
    fee_eur = float(metrics['crosstide_plan_money_eur{day="tomorrow",item="fee"}'])
    assert fee_eur == pytest.approx(-plan["money"]["fee_eur"])
    assert float(metrics['crosstide_site_limit_mw{direction="export"}']) == 3.5


def test_a_plain_batterys_page_and_metrics_say_nothing_of_a_site(tmp_path):
    with serving(tmp_path) as site:
        site.tick_at("2026-03-10 14:20")
        page, metrics = site.get("/").text, site.get("/metrics").text
    assert "Connection" not in page
    assert "Money" not in page
    assert not [line for line in metrics.splitlines() if line.startswith("crosstide_site")]
