"""Exclusive groups in the daemon, from the sheet to the reported result and its settlement."""

import contextlib
import json
import shutil

import numpy as np
import pytest

from crosstide.cli.main import main
from crosstide.service.web.server import HttpServer
from tests.support.desk import TODAY, TOMORROW, Desk, column
from tests.support.groups import GROUPS
from tests.support.market_history import day
from tests.support.plans import codes
from tests.support.web import TOKEN, Site

RESULT = f"/api/v1/bids/{day(TOMORROW)}/result"
IDS = {"portfolio": "P", "auction_id": "A-{auction_day}", "contract_id": "C-{day}-{number}"}
IDS["contract_minutes"] = 60


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """The sheet for tomorrow is out, and its gate is open. Only the home market can be reached."""
    monkeypatch.setenv("CROSSTIDE_API_TOKEN", TOKEN)
    with contextlib.ExitStack() as stack:
        closed = {"capacity_mw": 0, "flow": 0}
        desk = Desk(tmp_path, stack, be={**GROUPS, "lot_mw": 0.1}, nemo=closed, orders={"BE": IDS})
        desk.tick(TODAY, "09:00")
        yield desk


@contextlib.contextmanager
def served(desk):
    with HttpServer(desk.service, "127.0.0.1:0") as server:
        yield Site(desk.service, desk.clock, server.url)


def awards(desk):
    return {
        each["group"]: (each["block"], each["origin"]) for each in desk.plan()["bids"]["groups"]
    }


def volumes_mw(plan, group):
    steps = (each for each in plan["steps"] if group["start"] <= each["start"] < group["end"])
    return {each["start"]: abs(each["BE_mw"]) for each in steps if each["BE_mw"]}


def test_a_reported_result_replaces_what_was_inferred(desk, capsys):
    group = desk.sheet()["groups"][0]
    with served(desk) as site:
        assert site.get(RESULT).status == 404
        assert "gate closes at" in site.post(RESULT, {"accepted": {"G1": None}}).failure[1]
        assert "not cleared yet" in site.get("/").text
        assert len(site.get(RESULT.replace("result", "nordpool")).json["requests"]) >= 2
        assert "G1-01" in site.get(RESULT.replace("result", "blocks.csv")).text
        desk.tick(TODAY, "13:00")
        assert {origin for _, origin in awards(desk).values()} == {"inferred"}
        assert desk.plan()["bids"]["deviation_mwh"] == 0
        inferred = desk.store.settlements.get(day(TOMORROW))
        other = next(
            each for each in group["blocks"][::-1] if each["name"] != awards(desk)["G1"][0]
        )
        assert site.call("POST", RESULT, {"accepted": {"G1": None}}).status == 401
        assert (
            main(["bids", "report", "tomorrow", "--accepted", other["name"], "--url", site.url])
            == 0
        )
        assert f"Accepted for {day(TOMORROW)}: {other['name']}" in capsys.readouterr().out
        assert awards(desk)["G1"] == (other["name"], "reported")
        assert site.get(RESULT).json["groups"] == desk.plan()["bids"]["groups"]
        assert f"{other['name']} accepted, as reported" in site.get("/").text
        assert site.get("/api/v1/audit").json["entries"][0]["detail"]["accepted"] == {
            "G1": other["name"]
        }
        wanted_mw = {each["start"]: each["volume_mw"] for each in other["periods"]}
        assert volumes_mw(desk.plan(), group) == pytest.approx(wanted_mw)
        assert (desk.plan()["reason"], desk.plan()["bids"]["deviation_mwh"]) == ("event", 0)
        desk.tick(TOMORROW + 1, "01:00")
        final = desk.store.settlements.get(day(TOMORROW))
        lost_eur = inferred["settled_revenue_eur"] - final["settled_revenue_eur"]
        assert lost_eur > 0
        assert inferred["groups_gain_eur"] - final["groups_gain_eur"] == pytest.approx(lost_eur)
        metric = 'crosstide_groups_gain_eur{window="1d"} '
        shown = site.get("/metrics").text.partition(metric)[2].split()[0]
        assert float(shown) == pytest.approx(final["groups_gain_eur"])
        assert site.post(RESULT, {"accepted": {"G1": None}}).status == 200
        assert desk.store.settlements.get(day(TOMORROW))["revision"] == 2


def test_after_a_rejection_the_plan_delivers_what_it_can(desk):
    desk.tick(TODAY, "13:00")
    group = max(
        (g for g in desk.sheet()["groups"] if g["side"] == "buy"), key=lambda g: g["volume_mwh"]
    )
    before, name = desk.plan(), group["name"]
    gain_eur = desk.store.settlements.get(day(TOMORROW))["groups_gain_eur"]
    with served(desk) as site:
        for body, said in (
            ({"accepted": {"G99": None}}, "no group 'G99'"),
            ({"accepted": {"G1": "G2-01"}}, "G1 has no block 'G2-01'"),
            ({"accepted": {"G1": None}, "revision": 9}, "is at revision 1"),
            ({"accepted": {}}, "accepted: "),
        ):
            status, detail = site.post(RESULT, body).failure
            assert (status, said in detail) == (422, True), detail
        reply = site.post(RESULT, {"accepted": {name: None}}).json
        assert "can no longer be delivered in full" in reply["warnings"][0]
        assert "A group was rejected" in site.get("/").text
    plan = desk.plan()
    # Only that purchase is lost, and its energy counts at the day's mean price.
    prices, bought_mw = column(before, "BE_price_eur_per_mwh"), volumes_mw(before, group)
    paid_eur = sum(
        bought_mw.get(s["start"], 0) * s["BE_price_eur_per_mwh"] for s in before["steps"]
    )
    lost_eur = 0.95 * group["volume_mwh"] * prices.mean() - paid_eur
    assert gain_eur - desk.store.settlements.get(day(TOMORROW))["groups_gain_eur"] == pytest.approx(
        lost_eur, abs=0.01
    )
    assert {"group_rejected", "deviation"} <= set(codes(plan))
    assert volumes_mw(plan, group) == {}
    # What was not bought cannot be sold, and nothing else is given up.
    assert plan["bids"]["deviation_mwh"] == pytest.approx(group["volume_mwh"] * 0.95**2, abs=0.1)
    assert (abs(column(plan, "BE_mw")) <= abs(column(before, "BE_mw")) + 1e-6).all()


def test_groups_and_their_result_outlive_restarts_reloads_and_a_restore(desk):
    sheet, data = desk.sheet(), desk.folder / "data"
    desk.store.backup(desk.folder / "backup.db")
    desk.restart()
    desk.service.review()
    desk.tick(TODAY, "09:10")
    assert desk.sheet() == sheet
    home = desk.config.markets["BE"].model_copy(update={"exclusive_groups": 1})
    fewer = desk.config.model_copy(update={"markets": {**desk.config.markets, "BE": home}})
    desk.restart()
    desk.service.reconfigure(fewer)
    desk.service.review()
    # With no history at hand, it is the best of the groups that the history had given.
    (kept,) = desk.sheet()["groups"]
    assert kept["blocks"][0]["periods"] in [g["blocks"][0]["periods"] for g in sheet["groups"]]
    desk.tick(TODAY, "10:00")
    assert desk.sheet()["revision"] == 2
    desk.tick(TODAY, "13:00")
    with served(desk) as site:
        assert site.post(RESULT, {"accepted": {"G1": "G1-03"}}).status == 200
    powers_mw = column(desk.plan(), "power_mw")
    desk.stack.close()
    assert json.loads((data / "plans" / f"{day(TOMORROW)}.json").read_text())["bids"]["groups"]
    shutil.copyfile(desk.folder / "backup.db", data / "crosstide.db")
    desk.restart()
    desk.tick(TODAY, "14:00")
    assert awards(desk) == {"G1": ("G1-03", "reported")}
    assert np.allclose(column(desk.plan(), "power_mw"), powers_mw)
    assert desk.plan()["bids"]["deviation_mwh"] == 0


def test_an_inferred_block_stands_when_a_restore_loses_its_prices(desk):
    desk.store.backup(desk.folder / "backup.db")
    desk.tick(TODAY, "13:00")
    inferred = awards(desk)
    assert any(not block.endswith("-01") for block, _ in inferred.values())
    desk.stack.close()
    shutil.copyfile(desk.folder / "backup.db", desk.folder / "data" / "crosstide.db")
    desk.restart()
    desk.tick(TODAY, "13:10", late=["be"])
    assert "restored" in codes(desk.plan())
    assert awards(desk) == inferred


def test_without_prices_the_expected_block_is_assumed_until_they_come(desk):
    desk.tick(TODAY, "23:30", late=["be"])
    assert set(awards(desk).values()) == {(f"{name}-01", "assumed") for name in awards(desk)}
    assert "group_assumed" in codes(desk.plan())
    desk.tick(TODAY, "23:40")
    assert {origin for _, origin in awards(desk).values()} == {"inferred"}
    assert "group_assumed" not in codes(desk.plan())
