"""Late, missing and corrected data, and downtime."""

import json
from datetime import date
from itertools import pairwise

import pytest

from crosstide.errors import InputError, PlanError
from crosstide.planning import plan as planning
from tests.support.driven import make_config
from tests.support.plans import DAY_PRICES, audit, codes, write_series

TODAY, TOMORROW = date(2026, 3, 10), date(2026, 3, 11)


@pytest.fixture
def publish(tmp_path):
    return lambda name, values, **how: write_series(tmp_path / f"{name}.csv", TODAY, values, **how)


@pytest.fixture
def home(publish):
    return {"BE": {"price": publish("be", DAY_PRICES)}}


@pytest.fixture
def both(publish, home):
    gb = {"price": publish("gb", [200] * 24), "route": ["nemo"]}
    flow = [publish("flow", [0] * 24), {"source": "persistence"}]
    return {"markets": {**home, "GB": gb}, "links": {"nemo": {"capacity_mw": 3, "flow": flow}}}


def outline(plans):
    return [(plan["day"][-2:], plan["revision"], plan["status"]) for plan in plans]


def test_running_again_changes_nothing_even_after_a_restart(start, clock, tmp_path):
    service = start()
    today, tomorrow = service.tick()
    assert (today["start_soc_mwh"], today["start_soc_origin"]) == (5, "initial")
    assert tomorrow["start_soc_mwh"] == today["end_soc_mwh"]
    assert tomorrow["solver"]["name"] == "milp"
    assert json.loads((tmp_path / "data/plans/2026-03-11.json").read_text()) == tomorrow
    for _ in range(6):
        clock.advance(3 * 3600 + 421)
        assert service.tick() == []
    service = start()
    assert (service.tick(), service.last_error) == ([], None)


def test_a_plan_is_provisional_until_every_input_has_arrived(start, clock, both, publish):
    service = start(**both)
    assert outline(service.tick()) == [("10", 1, "final")]
    clock.set("2026-03-10 13:00")
    publish("be", DAY_PRICES * 2)
    (first,) = service.tick()
    assert first["status"] == "provisional"
    assert first["inputs"]["markets.GB.price"]["state"] == "missing"
    assert first["inputs"]["links.nemo.flow"]["source"] == "persistence"
    assert sorted(codes(first)) == ["input_missing", "stand_in"]
    assert first["markets"]["GB"]["sold_mwh"] == 0
    publish("gb", [200] * 48)
    assert outline(service.tick()) == [("11", 2, "provisional")]
    publish("flow", [0] * 24 + [1] * 24)
    (last,) = service.tick()
    assert (last["status"], last["warnings"]) == ("final", [])
    assert max(step["GB_mw"] for step in last["steps"]) == pytest.approx(2)
    assert service.store.documents.get(TOMORROW, 1) == first


def test_a_correction_keeps_past_steps_and_moves_tomorrows_start(start, clock, home, publish):
    publish("be", DAY_PRICES * 2)
    service = start(markets=home)
    before, _ = service.tick()
    clock.set("2026-03-10 12:20")
    publish("be", [999] * 13 + [50] * 9 + [-80, -80] + DAY_PRICES)
    today, tomorrow = service.tick()
    assert today["steps"][:13] == before["steps"][:13]
    assert today["steps"][13]["BE_price_eur_per_mwh"] == 50
    assert (today["reason"], tomorrow["reason"]) == ("inputs", "previous_day")
    assert tomorrow["start_soc_mwh"] == today["end_soc_mwh"] == 10
    audit(today)


def test_a_correction_of_the_past_alone_changes_nothing(start, clock, home, publish):
    service = start(markets=home)
    service.tick()
    clock.set("2026-03-10 12:20")
    publish("be", [999, *DAY_PRICES[1:]])
    assert service.tick() == []


def test_a_begun_product_is_finished_and_the_cycle_cap_counts_the_whole_day(start, clock, publish):
    quarters = [price for price in DAY_PRICES for _ in range(4)]
    market = {"price": publish("be", quarters, minutes=15), "product_minutes": 60}
    service = start(markets={"BE": market}, battery={"max_cycles_per_day": 1.5})
    (before,) = service.tick()
    clock.set("2026-03-10 07:20")
    publish("be", ([0] * 8 + [900] * 8) * 6, minutes=15)
    (after,) = service.tick()
    assert after["steps"][:32] == before["steps"][:32]
    assert after["equivalent_full_cycles"] == pytest.approx(1.5)


def test_after_the_freeze_market_data_no_longer_revises(start, clock, home, publish):
    publish("be", DAY_PRICES * 2)
    service = start(markets=home, daemon={"freeze_at": "22:00"})
    service.tick()
    clock.set("2026-03-10 21:59")
    publish("be", DAY_PRICES + DAY_PRICES[::-1])
    assert outline(service.tick()) == [("11", 2, "final")]
    clock.set("2026-03-10 22:00")
    publish("be", DAY_PRICES * 2)
    assert (service.tick(), service.last_error) == ([], None)


def test_with_no_prices_by_the_deadline_a_hold_honours_blocking(start, clock, home, publish):
    blocking = [{"floor_mwh": 4, "hours": [17], "dates": [TOMORROW]}]
    service = start(markets=home, blocking=blocking, daemon={"freeze_at": "22:00"})
    service.tick()
    clock.set("2026-03-10 19:59")
    assert (service.tick(), service.last_error) == ([], None)
    clock.set("2026-03-10 20:00")
    (hold,) = service.tick()
    assert (hold["status"], codes(hold)) == ("fallback", ["fallback", "input_missing"])
    assert hold["steps"][16]["soc_mwh"] == pytest.approx(5)
    assert (hold["charged_mwh"], hold["discharged_mwh"]) == pytest.approx((4 / 0.95, 0))
    assert {step["BE_price_eur_per_mwh"] for step in hold["steps"]} == {None}
    assert service.tick() == []

    clock.set("2026-03-11 09:10")
    publish("be", DAY_PRICES * 2)
    (late,) = service.tick()
    assert (late["status"], codes(late)) == ("final", ["held"])
    assert late["steps"][:10] == hold["steps"][:10]
    assert late["discharged_mwh"] > 0
    audit(late)


@pytest.mark.parametrize("damage", ["", "time,value\n2026-03-10T00:00Z,oops\n", None])
def test_a_file_that_breaks_does_not_undo_a_plan(start, home, tmp_path, damage):
    service = start(markets=home)
    service.tick()
    path = tmp_path / "be.csv"
    path.unlink() if damage is None else path.write_text(damage)
    assert (service.tick(), service.last_error) == ([], None)
    assert "be.csv" in service.store.health.sources()[0]["failure"]


def test_a_first_start_during_the_day_claims_nothing_for_the_hours_gone(start, clock, home):
    clock.set("2026-03-10 14:20")
    (plan,) = start(markets=home).tick()
    assert {step["power_mw"] for step in plan["steps"][:15]} == {0}
    assert plan["revenue_eur"] > 0
    assert codes(plan) == ["not_running"]


def test_downtime_leaves_idle_days_and_an_unbroken_chain(start, clock):
    start(planning={"end_soc_mwh": 7}).tick()
    clock.set("2026-03-14 09:00")
    service = start(planning={"end_soc_mwh": 7})
    statuses = [plan["status"] for plan in service.tick()]
    assert statuses == ["fallback", "fallback", "final", "final"]
    days = service.store.documents.days()[::-1]
    assert [row["revenue_eur"] for row in days[2:4]] == [0, 0]
    assert all(one["end_soc_mwh"] == after["start_soc_mwh"] == 7 for one, after in pairwise(days))


def test_a_plan_that_fails_its_check_is_never_published(start, clock, monkeypatch):
    solve = planning.plan_days

    def fail_unless_holding(problem, *rest):
        if problem.steps.market_buy_eur_per_mwh[0].max() != 1:
            raise PlanError("the plan failed its check")
        return solve(problem, *rest)

    monkeypatch.setattr(planning, "plan_days", fail_unless_holding)
    service = start()
    (hold,) = service.tick()
    assert hold["status"] == "fallback"
    assert "failed its check" in hold["warnings"][0]["message"]
    assert service.tick() == []
    monkeypatch.undo()
    assert outline(service.tick()) == [("10", 2, "final"), ("11", 1, "final")]


def test_new_settings_replan_and_refused_ones_change_nothing(start):
    service = start()
    service.tick()
    with pytest.raises(InputError, match="have days in Europe/Brussels"):
        service.reconfigure(make_config(timezone="UTC"))
    with pytest.raises(InputError, match="holds synthetic plans"):
        service.reconfigure(make_config(markets={"BE": {"price": 1}}))
    assert service.tick() == []
    service.reconfigure(make_config(battery={"discharge_mw": 2}))
    today, _ = service.tick()
    assert today["reason"] == "settings"
    assert max(step["power_mw"] for step in today["steps"]) == pytest.approx(2)
