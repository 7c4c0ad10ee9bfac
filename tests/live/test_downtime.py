"""Time in which no setpoint was published is marked, and can be declared an outage afterwards."""

from datetime import timedelta

import pytest

from crosstide.errors import InputError
from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock, Outage
from tests.support.desk import column
from tests.support.plans import codes
from tests.support.site import TODAY, metric
from tests.support.trader import FCR_EUR_PER_MW_H, PRICES, TOMORROW, at
from tests.support.web import serving


def warning(plan):
    (found,) = (each["message"] for each in plan["warnings"] if each["code"] == "no_setpoint")
    return found


def down_in_the_morning(open_trader, **tables):
    trader = open_trader(**tables)
    trader.tick("06:59")
    planned = trader.plan()
    trader.down_until("12:00")
    return trader, planned


def test_downtime_is_marked_in_the_plan_and_the_settlement(open_trader):
    trader, planned = down_in_the_morning(open_trader)
    sold_eur = column(planned, "revenue_eur")[7:12].sum()
    assert sold_eur > 10_000
    assert trader.plan()["steps"] == planned["steps"]
    assert "5 h between 2026-03-10T06:00:00Z and 2026-03-10T11:00:00Z" in warning(trader.plan())
    assert f"{sold_eur:,.2f} EUR" in warning(trader.plan())
    settlement = trader.settlement()
    assert settlement["no_setpoint_minutes"] == 300
    assert settlement["unconfirmed_revenue_eur"] == pytest.approx(sold_eur)
    trader.report(50)
    assert "no_setpoint" in codes(trader.plan())


def test_a_restart_within_a_step_is_no_downtime(open_trader):
    trader = open_trader()
    trader.tick("06:10")
    planned = trader.plan()
    trader.down_until("06:59")
    assert trader.plan() == planned
    assert "no_setpoint_minutes" not in trader.settlement()


@pytest.mark.parametrize("tables", [{}, {"fcr": True}, {"site": {"load": 3}}], ids=str)
def test_an_outage_declared_for_the_downtime_takes_back_its_money(open_trader, tables):
    trader, planned = down_in_the_morning(open_trader, **tables)
    full_mwh = planned["steps"][6]["soc_mwh"]
    reply = trader.outage("07:00", "12:00")
    assert reply["revisions"][0]["day"] == str(TODAY)
    assert metric(trader.service, "soc_mwh") == pytest.approx(full_mwh)
    # It is still full, so it cannot take the purchases of midday.
    assert trader.step("13:00")["power_mw"] == 0
    trader.tick("00:10", TOMORROW)
    plan, settlement = trader.plan(), trader.settlement()
    power_mw = column(planned, "power_mw")
    power_mw[7:15] = 0
    pay_eur = 8 * 19 * FCR_EUR_PER_MW_H * ("fcr" in tables)
    assert settlement["settled_revenue_eur"] == pytest.approx(power_mw @ PRICES + pay_eur)
    assert plan["revenue_eur"] == pytest.approx(settlement["settled_revenue_eur"])
    assert (settlement["no_setpoint_minutes"], settlement["unconfirmed_revenue_eur"]) == (300, 0)
    assert settlement["deviation_mwh"] == pytest.approx(
        abs(column(planned, "power_mw")[7:15]).sum()
    )
    assert "at rest" in warning(plan)


def test_a_charge_reported_since_the_downtime_stands(open_trader):
    trader, _ = down_in_the_morning(open_trader)
    trader.report(97)
    trader.outage("07:00", "12:00")
    assert metric(trader.service, "soc_mwh") == pytest.approx(97)


def test_an_outage_that_starts_and_ends_within_steps_splits_them(open_trader):
    trader, planned = down_in_the_morning(open_trader)
    trader.outage("08:20", "08:50")
    powers_mw = [trader.step(time)["power_mw"] for time in ("08:10", "08:30", "08:55")]
    assert powers_mw == [50, 0, 50]
    more_mwh = metric(trader.service, "soc_mwh") - planned["steps"][11]["soc_mwh"]
    assert more_mwh == pytest.approx(25 / 0.95)


@pytest.mark.parametrize("until", ["00:00", "05:00"])
def test_a_final_settlement_follows_an_outage_across_midnight(open_trader, until):
    trader = open_trader()
    trader.tick("18:30")
    planned = trader.plan()
    trader.down_until(until, TOMORROW)
    trader.tick("05:01", TOMORROW)
    assert trader.settlement()["status"] == "final"
    assert "no_setpoint" in codes(trader.plan())
    trader.declare(Outage(start_s=at("19:00"), end_s=at(until, TOMORROW)))
    settlement = trader.settlement()
    assert settlement["status"] == "final"
    earned_eur = column(planned, "revenue_eur")[:19].sum()
    assert settlement["settled_revenue_eur"] == pytest.approx(earned_eur)
    assert trader.plan(TOMORROW)["start_soc_mwh"] == trader.plan()["end_soc_mwh"] == 100
    assert metric(trader.service, "soc_mwh") == pytest.approx(100)


@pytest.mark.parametrize(
    "event",
    [
        Outage(start_s=at("03:00"), end_s=at("05:00")),
        Outage(start_s=at("05:30"), end_s=at("12:00")),
        Outage(start_s=at("07:00"), end_s=at("09:00"), available_mw=5),
        EmergencyBlock(start_s=at("07:00"), end_s=at("09:00"), blocked=Blocked(floor_mwh=5)),
        Outage(start_s=at("07:00", TODAY - timedelta(14)), end_s=at("09:00")),
    ],
)
def test_no_other_event_may_lie_in_the_past(open_trader, event):
    trader, _ = down_in_the_morning(open_trader)
    before = trader.plan()
    with pytest.raises(InputError, match="past"):
        trader.declare(event)
    assert (trader.plan(), trader.store.operations.events_after(0)) == (before, [])


def test_a_pause_is_downtime_unless_the_clock_takes_it_back(open_trader):
    trader = open_trader()
    trader.tick("06:59")
    trader.service.timekeeper.is_watched = True
    trader.tick("12:00")
    assert "no_setpoint" in codes(trader.plan())
    trader.tick("06:59")
    assert "no_setpoint" not in codes(trader.plan())


def test_the_route_takes_a_past_outage_and_the_page_shows_the_downtime(tmp_path):
    with serving(tmp_path) as site:
        site.tick_at("2026-03-10 06:59")
    with serving(tmp_path) as site:
        site.tick_at("2026-03-10 13:00")
        assert "The daemon was down" in site.get("/").text
        span = {"start": "2026-03-10T07:00+01:00", "end": "2026-03-10T13:00+01:00"}
        assert site.post("/api/v1/outages", span).status == 201
        page = site.get("/").text
        assert ("at rest for that time" in page, "The daemon was down" in page) == (True, False)


@pytest.mark.parametrize("order", [1, -1])
def test_two_outages_for_one_downtime_come_to_the_same_as_one(open_trader, order):
    trader, planned = down_in_the_morning(open_trader)
    for span in [("07:00", "08:00"), ("08:00", "12:00")][::order]:
        trader.outage(*span)
    assert metric(trader.service, "soc_mwh") == pytest.approx(100)
    assert not column(trader.plan(), "soc_correction_mwh").any()
    earned_eur = column(trader.plan(), "revenue_eur")[:12].sum()
    assert earned_eur == pytest.approx(column(planned, "revenue_eur")[:7].sum())


@pytest.mark.parametrize("fcr", [False, True])
def test_a_late_declaration_takes_back_sales_from_an_empty_battery(open_trader, fcr):
    trader = open_trader(fcr=fcr)
    trader.tick("11:59")
    planned = trader.plan()
    trader.down_until("18:00")
    trader.tick("22:00")
    trader.outage("12:00", "18:00")
    plan, left_mwh = trader.plan(), planned["steps"][11]["soc_mwh"] - 5
    sold_mwh = column(plan, "power_mw")[12:22].sum()
    assert sold_mwh == pytest.approx(left_mwh * 0.95, abs=1e-6)
    assert metric(trader.service, "soc_mwh") == pytest.approx(5)
    assert trader.settlement()["settled_revenue_eur"] == pytest.approx(plan["revenue_eur"])
    if fcr:  # with nothing left above the minimum, none of the award could be held
        assert trader.step("21:00")["FCR_reserve_revenue_eur"] == 0


def test_an_open_outage_from_long_ago_rests_only_the_downtime(open_trader):
    trader, planned = down_in_the_morning(open_trader)
    trader.declare(Outage(start_s=at("00:00")))
    power_mw = column(trader.plan(), "power_mw")
    assert [*power_mw[:7]] == [*column(planned, "power_mw")[:7]]
    assert not power_mw[7:].any()


def test_downtime_that_ends_in_a_restore_can_be_declared(open_trader):
    trader = open_trader()
    trader.tick("06:00")
    trader.back_up()
    trader.restore("12:00")
    trader.outage("07:00", "12:00")
    assert metric(trader.service, "soc_mwh") == pytest.approx(100)


def test_a_restore_keeps_stated_downtime_and_settles_its_correction(open_trader):
    trader = open_trader()
    trader.tick("18:30")
    trader.down_until("00:10", TOMORROW)
    trader.back_up()
    trader.declare(Outage(start_s=at("19:00"), end_s=at("00:00", TOMORROW)))
    corrected = trader.settlement()
    trader.restore("00:20", TOMORROW)
    keys = "status", "settled_revenue_eur", "no_setpoint_minutes", "unconfirmed_revenue_eur"
    assert [trader.settlement()[key] for key in keys] == [corrected[key] for key in keys]
