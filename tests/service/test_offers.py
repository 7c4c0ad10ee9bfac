"""A day of the daemon with a paid reserve: the offer, its gate, the award, and what follows."""

import contextlib
import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from crosstide.errors import InputError
from crosstide.model.events import Outage
from crosstide.service import control
from crosstide.service.metrics.exposition import render
from crosstide.service.setpoint import current_setpoint
from tests.service.test_reviews import Solves
from tests.support.desk import TODAY, TOMORROW, column, span
from tests.support.market_history import day
from tests.support.reserves import BLOCK_PRICES, MAX_MW, ReserveDesk, by_block, cleared_mw

WHOLE = [MAX_MW] * 6
# The charge that 2 MW need for 25 minutes, above the minimum of 1 MWh and below the 10 that fit.
FLOOR_MWH, CEILING_MWH = 1 + 2 * 25 / 60 / 0.95, 10 - 2 * 25 / 60 * 0.95
# For tests that need no ladder, since each block and lot costs a solve.
ONE_BLOCK = {"block_hours": 24, "lot_mw": MAX_MW}
NO_BIDS = {"bidding": {"enabled": False}}


@pytest.fixture
def open_desk(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda **tables: ReserveDesk(tmp_path, stack, **tables)


@pytest.fixture(scope="module")
def morning(tmp_path_factory):
    """An offer takes many solves, so it is made once. It is for files in this very folder."""
    folder = tmp_path_factory.mktemp("offers") / "desk"
    with contextlib.ExitStack() as stack:
        ReserveDesk(folder, stack, **NO_BIDS).tick(TODAY, "06:00")
    return folder, folder.rename(folder.with_name("saved"))


@pytest.fixture
def desk(morning):
    """It does not bid, and has just made its offer for tomorrow."""
    folder, saved = morning
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(saved, folder)
    with contextlib.ExitStack() as stack:
        desk = ReserveDesk(folder, stack, **NO_BIDS)
        desk.tick(TODAY, "06:00")
        yield desk


def metric(desk, series):
    found = re.search(
        rf"^crosstide_{re.escape(series)} (\S+)$", render(desk.service).decode(), re.M
    )
    return found and float(found[1])


def codes(document):
    return {warning["code"] for warning in document["warnings"]}


def report(desk, volumes_mw, number=TOMORROW, prices=(), revision=None):
    given = {"FCR": volumes_mw}, {"FCR": prices} if prices else {}
    return control.report_awards(desk.service, day(number), *given, revision, "test")


def reload(desk, **tables):
    desk.config = desk.config.model_copy(update=tables)
    desk.service.reconfigure(desk.config)


def restore(desk):
    desk.stack.close()
    for path in (desk.folder / "data").glob("crosstide.db*"):
        path.unlink()
    shutil.copyfile(desk.folder / "backup.db", desk.folder / "data/crosstide.db")
    desk.restart()


def test_a_day_is_offered_awarded_bid_around_delivered_and_settled(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "06:00")
    offer = desk.offer(TOMORROW)
    assert offer["gate_closure"] == f"{day(TODAY)}T07:00:00Z"
    assert [ladder["forecast_eur_per_mw_h"] for ladder in offer["ladders"]] == [*BLOCK_PRICES]
    assert by_block(desk.sheet()) == WHOLE
    assert "award_assumed" in codes(desk.sheet())
    assert json.loads((desk.folder / f"data/offers/{day(TOMORROW)}.json").read_text()) == offer
    header, first, *_ = (desk.folder / f"data/offers/{day(TOMORROW)}.csv").read_text().split()
    rung = dict(zip(header.split(","), first.split(","), strict=True))
    assert float(rung["price_eur_per_mw"]) == pytest.approx(4 * float(rung["price_eur_per_mw_h"]))

    desk.tick(TODAY, "09:00")
    awarded_mw = cleared_mw(offer)
    assert {0, MAX_MW} <= set(awarded_mw)
    assert desk.offer(TOMORROW) == offer
    assert by_block(desk.sheet()) == awarded_mw
    assert desk.sheet()["reason"] == "event"

    desk.tick(TODAY, "13:00")
    plan, pay_eur = (
        desk.plan(),
        sum(4 * mw * p for mw, p in zip(awarded_mw, BLOCK_PRICES, strict=True)),
    )
    assert by_block(plan) == awarded_mw
    assert (plan["bids"]["deviation_mwh"], plan["shortfall_mwh"]) == (0, 0)
    assert {award["origin"] for award in plan["reserve_awards"]} == {"inferred"}
    traded_eur = sum(market["revenue_eur"] for market in plan["markets"].values())
    assert plan["reserve_revenue_eur"] == pytest.approx(pay_eur)
    assert plan["revenue_eur"] == pytest.approx(traded_eur + pay_eur)
    assert (abs(column(plan, "power_mw")) + column(plan, "FCR_reserve_mw")).max() <= 5 + 1e-6
    # With no end target, the day ends where the most could be offered again.
    assert FLOOR_MWH - 1e-6 <= plan["end_soc_mwh"] <= CEILING_MWH + 1e-6

    desk.tick(TOMORROW + 1, "08:10", late=["fcr"])
    settled = desk.store.settlements.get(day(TOMORROW))
    assert settled["reserve_revenue_eur"] == pytest.approx(pay_eur)
    assert settled["settled_revenue_eur"] == pytest.approx(plan["revenue_eur"])
    assert 0.5 < settled["capture_rate"] <= 1
    assert metric(desk, 'reserve_revenue_eur{reserve="FCR"}') == pytest.approx(pay_eur)
    assert "no_offer" in codes(desk.plan(TOMORROW + 1))


def test_with_no_result_the_whole_offer_is_held_until_the_operator_reports(desk):
    with pytest.raises(InputError, match="can still change: its gate closes at"):
        report(desk, WHOLE)
    desk.tick(TODAY, "13:00", late=["fcr"])
    assert by_block(desk.plan()) == WHOLE
    assert (desk.plan()["status"], desk.plan()["reserve_revenue_eur"]) == ("provisional", 0)
    assert metric(desk, 'reserve_assumed_mw{day="tomorrow"}') == MAX_MW
    for volumes_mw, revision, fault in (
        ([1] * 5, None, "give 6 values for FCR"),
        ([6] * 6, None, "6 is above the battery's 5 MW"),
        ([None] * 6, None, "at least one block"),
        (WHOLE, 9, "is at revision 1"),
    ):
        with pytest.raises(InputError, match=fault):
            report(desk, volumes_mw, revision=revision)
    reply = report(desk, [1, 3, 0, None, 0, 0], prices=[10, None, None, None, None, None])
    assert "3 MW is held, though only 2 were offered" in reply["warnings"][0]
    assert by_block(desk.plan()) == [1, 3, 0, 2, 0, 0]
    assert desk.plan()["reserve_revenue_eur"] == 40
    # The prices then decide only the block that was not reported, and value the others.
    desk.tick(TODAY, "14:00")
    inferred_mw = cleared_mw(desk.offer(TOMORROW))[3]
    assert by_block(desk.plan()) == [1, 3, 0, inferred_mw, 0, 0]
    assert desk.plan()["reserve_revenue_eur"] == 40 + 4 * 30 * inferred_mw
    # Neither a restart nor a source that goes away takes a result back.
    before = desk.plan()
    desk.restart()
    desk.tick(TODAY, "15:00", late=["fcr"])
    assert desk.plan() == before


def test_an_award_reaches_the_running_step_and_outranks_the_end_target(open_desk):
    desk = open_desk(fcr={"lot_mw": MAX_MW}, planning={"end_soc_mwh": 1}, **NO_BIDS)
    desk.tick(TODAY, "06:00")
    assert desk.offer(TOMORROW)["ladders"][0]["rungs"] == []  # an empty battery cannot give
    desk.tick(TODAY, "13:00")
    report(desk, [2, None, None, None, None, None])
    assert desk.plan(TODAY)["end_soc_mwh"] == pytest.approx(FLOOR_MWH)
    assert "reserve_at_risk" not in codes(desk.plan())
    desk.tick(TOMORROW, "01:10")
    assert current_setpoint(desk.store, desk.config, desk.clock())["reserves_mw"] == {"FCR": 2}
    report(desk, [1, None, None, None, None, None])
    setpoint = current_setpoint(desk.store, desk.config, desk.clock())
    assert (setpoint["reserves_mw"], setpoint["valid_from"]) == (
        {"FCR": 1},
        f"{day(TOMORROW)}T00:10:00Z",
    )
    first_hours_eur = column(desk.plan(), "FCR_reserve_revenue_eur")[:5].sum()
    assert first_hours_eur == pytest.approx(60 * (2 * 70 / 60 + 1 * 170 / 60))


def test_an_outage_shrinks_an_open_offer_and_puts_an_award_at_risk(desk):
    derating = Outage(**span(TOMORROW, "21:00", "22:00"), available_mw=1)
    reply = control.declare(desk.service, derating, "", "test")
    assert [each["revision"] for each in reply["offer_revisions"]] == [2]
    assert cleared_mw(desk.offer(TOMORROW), [1e9] * 6) == [2, 2, 2, 2, 2, 1]
    desk.tick(TODAY, "09:00")
    assert metric(desk, 'reserve_at_risk_mw{day="tomorrow"}') == 0
    reply = control.declare(desk.service, Outage(**span(TOMORROW, "01:00", "02:00")), "", "test")
    assert desk.plan() is None
    assert reply["warnings"] == [
        f"2 MW of the reserves awarded for {day(TOMORROW)} cannot be delivered in full"
    ]
    assert metric(desk, 'reserve_at_risk_mw{day="tomorrow"}') == 2
    desk.tick(TODAY, "13:00")
    assert "reserve_at_risk" in codes(desk.plan())
    assert metric(desk, 'reserve_at_risk_mw{day="tomorrow"}') == 2
    desk.tick(TOMORROW, "08:01")
    assert metric(desk, 'reserve_at_risk_mw{day="today"}') == 0


def test_a_reload_empties_an_open_offer_but_not_a_binding_one(desk):
    reserves = desk.config.reserves
    reload(desk, reserves={})
    desk.service.review()
    assert (desk.offer(TOMORROW)["ladders"], desk.offer(TOMORROW)["reason"]) == ([], "settings")
    reload(desk, reserves=reserves)
    desk.tick(TODAY, "07:00")
    desk.tick(TODAY, "08:10")  # its result is still to come, from a source that is taken out
    offer = desk.offer(TOMORROW)
    reload(desk, reserves={})
    desk.tick(TODAY, "13:00")
    assert desk.offer(TOMORROW) == offer
    assert by_block(desk.plan()) == cleared_mw(offer)
    assert desk.plan()["reserve_revenue_eur"] > 0


def test_a_restore_takes_back_the_offer_and_the_awards(open_desk):
    desk = open_desk(fcr=ONE_BLOCK, **NO_BIDS)
    desk.store.backup(desk.folder / "backup.db")
    desk.tick(TODAY, "06:00")
    desk.tick(TODAY, "13:00")
    report(desk, [1])
    offer = desk.offer(TOMORROW)
    restore(desk)
    desk.tick(TODAY, "14:00")
    assert desk.offer(TOMORROW) == offer
    assert by_block(desk.plan()) == [1] * 6


def test_a_restore_keeps_the_source_of_a_reserve_that_was_taken_out(open_desk):
    desk = open_desk(fcr=ONE_BLOCK, **NO_BIDS)
    desk.tick(TODAY, "06:00")
    desk.store.backup(desk.folder / "backup.db")
    control.declare(
        desk.service, Outage(**span(TOMORROW, "21:00", "22:00"), available_mw=3), "", "test"
    )
    desk.tick(TODAY, "08:10")
    reload(desk, reserves={})
    restore(desk)
    desk.tick(TODAY, "13:00")
    assert desk.offer(TOMORROW)["revision"] == 2
    assert [award["origin"] for award in desk.plan()["reserve_awards"]] == ["inferred"]


def test_a_settlement_is_on_the_offers_terms_and_keeps_a_result_that_came_after_the_day(open_desk):
    desk = open_desk(fcr=ONE_BLOCK)
    desk.tick(TODAY, "06:00")
    desk.tick(TODAY, "08:10")
    reload(desk, reserves={})  # between the two gates
    desk.tick(TODAY, "10:00", late=["fcr"])
    desk.tick(TODAY, "13:00", late=["fcr"])
    assert desk.store.settlements.get(day(TOMORROW))["reserve_revenue_eur"] == 0
    desk.tick(TOMORROW + 1, "13:00")
    settled = desk.store.settlements.get(day(TOMORROW))
    assert settled["reserve_revenue_eur"] == pytest.approx(MAX_MW * 4 * sum(BLOCK_PRICES))
    assert 0.5 < settled["capture_rate"] <= 1
    (award,) = desk.service.days.offer_of(day(TOMORROW), desk.clock()).awards
    assert desk.store.operations.reserve_awards(day(TOMORROW)) == [award]


def test_no_offer_is_made_for_a_day_whose_bids_bind(open_desk):
    desk = open_desk(fcr=ONE_BLOCK)
    desk.tick(TODAY, "10:00")
    desk.tick(TODAY, "11:00")
    desk.tick(TODAY, "07:00")  # the clock steps back
    assert desk.sheet()
    assert desk.offer(TOMORROW) is None


def test_an_offer_that_is_revised_for_its_forecast_says_so(open_desk):
    desk = open_desk(fcr=ONE_BLOCK, be={"price_forecast": "foretold_be"}, **NO_BIDS)
    desk.tick(TODAY, "06:00")
    at_s, prices = desk.series["foretold_be"]
    desk.series["foretold_be"] = at_s, prices + 10
    desk.tick(TODAY, "07:00")
    assert (desk.offer(TOMORROW)["revision"], desk.offer(TOMORROW)["reason"]) == (2, "inputs")


def test_an_award_reaches_the_setpoint_during_a_solve_though_the_power_stays(desk, monkeypatch):
    desk.tick(TODAY, "13:00")
    report(desk, [1] * 6)
    steps = desk.plan()["steps"]
    hour = next(h for h in range(8, 24) if not steps[h]["power_mw"])
    desk.tick(TOMORROW, f"{hour:02}:10")
    solves = Solves(monkeypatch, day(TOMORROW))
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(report, desk, [0] * 6)
        assert solves.is_held.wait(60)
        desk.service.planner.safeguard()
        setpoint = current_setpoint(desk.store, desk.config, desk.clock())
        solves.is_free.set()
        assert reply.result()["replan_error"] is None
    assert (setpoint["power_mw"], setpoint["reserves_mw"]) == (0, {"FCR": 0})


@pytest.mark.parametrize("start", ["09:40", "21:00"], ids=["in the running step", "later"])
def test_an_outage_that_changes_no_power_still_puts_an_award_at_risk(desk, start):
    desk.tick(TODAY, "13:00")
    report(desk, [5] * 6)  # all of the battery's power
    desk.tick(TOMORROW, "09:10")
    outage = Outage(**span(TOMORROW, start, f"{start[:2]}:50"))
    reply = control.declare(desk.service, outage, "", "test")
    assert "5 MW of the reserves awarded" in reply["warnings"][0]
    assert "reserve_at_risk" in codes(desk.plan())
    assert metric(desk, 'reserve_at_risk_mw{day="today"}') == 5
    desk.clock.advance(60)
    assert not control.withdraw(desk.service, "outage", reply["id"], "test")["warnings"]
    assert metric(desk, 'reserve_at_risk_mw{day="today"}') == 0


def test_a_sheet_states_an_outage_that_changes_no_power(open_desk):
    desk = open_desk(fcr=ONE_BLOCK)
    desk.tick(TODAY, "06:00")
    desk.clock.set(f"{day(TODAY)} 09:00")
    report(desk, [5])
    assert "power_shortfall" not in codes(desk.sheet())
    control.declare(desk.service, Outage(**span(TOMORROW, "21:00", "22:00")), "", "test")
    assert "power_shortfall" in codes(desk.sheet())
