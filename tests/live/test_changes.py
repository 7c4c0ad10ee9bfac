"""Reloads, a clock that steps back, and other changes under a live plan."""

from datetime import date

import pytest

from crosstide.errors import InputError, PlanError
from crosstide.model.events import Outage
from crosstide.planning import plan as planning
from crosstide.service.control import declare, report_charge
from crosstide.service.publish_day import preview, publish
from tests.support.driven import make_config
from tests.support.plans import DAY_PRICES, audit, codes, write_series

TODAY, TOMORROW = date(2026, 3, 10), date(2026, 3, 11)


@pytest.fixture
def prices(tmp_path):
    return lambda values, name="be", **how: write_series(
        tmp_path / f"{name}.csv", TODAY, values, **how
    )


@pytest.fixture
def home(prices):
    return {"BE": {"price": prices(DAY_PRICES * 2)}}


def corrections_mwh(plan):
    return sum(step["soc_correction_mwh"] for step in plan["steps"])


def test_a_measurement_outlives_a_clock_that_steps_back(start, clock, home):
    service = start(markets=home)
    service.tick()
    clock.set("2026-03-10 15:00:20")
    report_charge(service, 6, None, "test")
    clock.advance(-40)
    declare(service, Outage(start_s=clock() + 7200, available_mw=1), "", "test")
    plan = service.store.documents.get(TODAY)
    assert (plan["revision"], corrections_mwh(plan)) == (3, pytest.approx(-4))
    audit(plan)


def test_lower_ratings_stop_the_running_step(start, clock, home):
    service = start(markets=home)
    before, _ = service.tick()
    clock.set("2026-03-10 17:30")
    service.reconfigure(make_config({"discharge_mw": 2, "discharge_efficiency": 0.8}, markets=home))
    plan, _ = service.tick()
    cut, following = plan["steps"][17:19]
    assert (cut["end"], cut["power_mw"], following["power_mw"]) == ("2026-03-10T16:30:00Z", 5, 2)
    assert cut["soc_mwh"] == pytest.approx(before["steps"][16]["soc_mwh"] - 2.5 / 0.95)


def test_a_new_block_is_a_change_of_settings(start, home):
    service = start(markets=home)
    service.tick()
    service.reconfigure(make_config(markets=home, blocking=[{"floor_mwh": 2}]))
    assert service.tick()[0]["reason"] == "settings"


@pytest.mark.parametrize("at", ["2026-03-10 15:30", "2026-03-12 00:00", "2026-03-15 09:00"])
def test_a_battery_made_smaller_than_its_charge_is_taken_to_be_full(start, clock, prices, at):
    tables = {"markets": {"BE": {"price": prices(DAY_PRICES * 7)}}}
    start(planning={"end_soc_mwh": 10}, **tables).tick()
    clock.set(at)
    service = start(battery={"capacity_mwh": 5, "discharge_mw": 1}, **tables)
    plans = service.tick()
    assert (service.last_error, plans[-1]["status"], service.tick()) == (None, "final", [])
    assert (corrections_mwh(plans[0]), codes(plans[0]).count("over_capacity")) == (-5, 1)
    assert plans[1]["start_soc_mwh"] == plans[0]["end_soc_mwh"] <= 5
    audit(plans[0])


def test_a_fallback_is_restated_when_its_cause_changes(start, clock, prices, monkeypatch):
    solve, faults = planning.plan_days, ["no solution"]

    def fail_unless_holding(problem, *rest):
        if problem.steps.market_buy_eur_per_mwh[0].max() != 1:
            raise PlanError(faults[-1])
        return solve(problem, *rest)

    service = start(markets={"BE": {"price": prices(DAY_PRICES)}})
    clock.set("2026-03-10 20:00")
    assert "prices for 2026-03-11 are missing" in service.tick()[1]["warnings"][0]["message"]
    monkeypatch.setattr(planning, "plan_days", fail_unless_holding)
    prices(DAY_PRICES * 2)
    for fault in ("no solution", "the plan failed its check"):
        faults.append(fault)
        (plan,) = service.tick()
        assert (plan["status"], service.tick()) == ("fallback", [])
        assert fault in plan["warnings"][0]["message"]


def test_a_correction_counts_even_if_other_values_are_forgotten(start, home, prices):
    service = start(markets=home)
    service.tick()
    prices([*DAY_PRICES, 777, *DAY_PRICES[1:20]])
    (plan,) = service.tick()
    assert [step["BE_price_eur_per_mwh"] for step in plan["steps"]] == [777, *DAY_PRICES[1:]]
    assert (plan["status"], service.tick()) == ("final", [])


@pytest.mark.parametrize("is_operator_first", [False, True])
def test_a_frozen_plan_takes_up_series_that_are_configured_anew(
    start, clock, home, prices, is_operator_first
):
    frozen = {"daemon": {"freeze_at": "22:00"}, "links": {"nemo": {"capacity_mw": 3, "flow": 0}}}
    wrong = {"BE": {"price": {**home["BE"]["price"], "scale": 1000}}}
    service = start(markets=wrong, daemon=frozen["daemon"], links={})
    service.tick()
    clock.set("2026-03-10 12:00")
    gb = {"price": prices([200] * 48, "gb"), "route": ["nemo"]}
    service.reconfigure(make_config(markets={**home, "GB": gb}, **frozen))
    if is_operator_first:
        report_charge(service, 3, None, "test")
    service.tick()
    last = service.store.documents.get(TODAY)["steps"][-1]
    assert (last["BE_price_eur_per_mwh"], last["GB_price_eur_per_mwh"]) == (45, 200)
    prices([1] * 48)
    assert [plan["day"] for plan in service.tick()] == [str(TOMORROW)]


def test_publishing_a_past_day_leaves_the_live_chain_alone(start, clock, prices):
    markets = {"BE": {"price": prices(DAY_PRICES * 7)}}
    clock.set("2026-03-11 00:00")
    start(markets=markets).tick()
    clock.set("2026-03-14 15:30")
    service = start(markets=markets, planning={"end_soc_mwh": 4})
    service.tick()
    with pytest.raises(InputError, match="live plans have carried on from it"):
        publish(service, service.intake.gatherer, date(2026, 3, 13), None)
    report_charge(service, 8, None, "test")
    assert publish(service, service.intake.gatherer, TODAY, 2).start_soc_mwh == 2
    assert publish(service, service.intake.gatherer, TODAY, None).revision == 1
    with pytest.raises(InputError, match="live plans have carried on from it"):
        publish(service, service.intake.gatherer, TODAY, 3)
    assert service.tick() == []


def test_a_preview_of_today_starts_where_today_did(start, clock, home):
    service = start(markets=home)
    service.tick()
    for at, soc_mwh in (("2026-03-10 23:40", 8), ("2026-03-11 09:00", 3)):
        clock.set(at)
        report_charge(service, soc_mwh, None, "test")
    plan = preview(service.days, service.intake.gatherer, TOMORROW, None, "milp")
    assert (plan.start_soc_mwh, plan.start_soc_origin) == (8, "measured")
