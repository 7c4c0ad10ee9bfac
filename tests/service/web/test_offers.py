"""The trader's example for a day, with its providers on loopback, a broker and a webhook."""

import contextlib
import json
import tomllib

import pytest

from crosstide.cli.main import main
from crosstide.config.loader import parse_config, with_settings
from crosstide.service.web.server import HttpServer
from tests.support.receivers import SECRET, Mosquitto, Subscriber, WebhookReceiver, eventually
from tests.support.standin_be_gb import BE_GB, SEASON, Providers
from tests.support.standin_regelleistung import RegelleistungStandIn, made_up_fcr
from tests.support.web import TODAY, TOKEN, TOMORROW, Site

OFFER, AWARDS = "/api/v1/offers/tomorrow", "/api/v1/offers/tomorrow/awards"


@pytest.fixture
def trader(tmp_path, clock, start, monkeypatch):
    monkeypatch.setenv("CROSSTIDE_API_TOKEN", TOKEN)
    monkeypatch.setenv("CROSSTIDE_WEBHOOK_DESK_SECRET", SECRET)
    with contextlib.ExitStack() as stack:
        providers = stack.enter_context(Providers(clock))
        providers.servers["regelleistung"] = fcr = stack.enter_context(RegelleistungStandIn(clock))
        fcr.set_price("BELGIUM", made_up_fcr(*SEASON))
        broker, hook = (
            stack.enter_context(each) for each in (Mosquitto(tmp_path), WebhookReceiver())
        )
        tables = tomllib.loads(providers.toml(BE_GB.with_name("trader.toml")))
        tables["sources"]["jao"] = {"url": "http://127.0.0.1:1"}  # it has no key, so is never asked
        tables |= {"mqtt": {"url": broker.url}, "webhooks": [{"name": "desk", "url": hook.url}]}
        # One rung a block keeps the test short.
        service = start(with_settings(parse_config(tables), {"reserves.FCR.lot_mw": 8}))
        site = Site(service, clock, stack.enter_context(HttpServer(service, "127.0.0.1:0")).url)
        yield site, broker, hook
        service.close()


def test_the_traders_day(trader, capsys):
    site, broker, hook = trader

    def command(*words):
        status = main([*words, "--url", site.url])
        captured = capsys.readouterr()
        return status, " ".join((captured.out + captured.err).split())

    assert "needs recent prices" not in site.get(OFFER).failure[1]
    site.tick_at(f"{TODAY} 06:00")
    offer = site.get(OFFER).json
    assert [len(ladder["rungs"]) for ladder in offer["ladders"]] == [1] * 6
    assert len(site.get(f"{OFFER}.csv").text.splitlines()) == 7
    assert site.service.courier.deliver()
    with Subscriber(broker) as late:
        assert late.retained()["crosstide/offers"] == offer
    events = eventually(lambda: [json.loads(post.body) for post in hook.accepted])
    assert [each["data"] for each in events if each["type"] == "offers.published"] == [offer]
    price = offer["ladders"][0]["rungs"][0]["price_eur_per_mw_h"]
    assert f"8 at {price:,.2f}" in command("offers", "show", "tomorrow")[1]
    assert "no result yet" in site.get("/").text
    report = ["offers", "report", "tomorrow", "--reserve", "FCR", "--awarded-mw"]
    status, said = command(*report, *"888888")
    assert (status, "can still change" in said) == (2, True)

    assert command("offers", "submitted", "tomorrow", "--revision", str(offer["revision"]))[0] == 0
    site.tick_at(f"{TODAY} 09:00")
    revision = site.get("/api/v1/bids/tomorrow").json["revision"]
    assert site.get("/api/v1/bids/tomorrow/nordpool?market=BE").json["requests"]
    assert command("bids", "submitted", "tomorrow", "--revision", str(revision))[0] == 0
    site.tick_at(f"{TODAY} 14:30")
    cleared = site.get(AWARDS).json
    assert {award["origin"] for award in cleared["awards"]} == {"inferred"}
    plan, sheet = (site.get(f"/api/v1/{kind}/tomorrow").json for kind in ("plans", "bids"))
    assert plan["reserve_awards"] == cleared["awards"]
    assert sheet["groups"]
    assert plan["bids"]["deviation_mwh"] == 0
    assert plan["money"]["reserve_eur"] == plan["reserve_revenue_eur"] > 0

    body = {"awarded_mw": {"FCR": [0] * 6}}
    assert site.call("POST", AWARDS, body).status == 401
    assert "no reserve '<b>'" in site.post(AWARDS, {"awarded_mw": {"<b>": [0]}}).failure[1]
    status, said = command(*report, "8", *"-----", "--price-eur-per-mw-h", "33", *"-----")
    assert (status, f"Awarded for {TOMORROW}: 8 MW of FCR from" in said) == (0, True)
    assert "FCR 00:00 - 04:00 8 8 33.00 reported" in command("offers", "awards", "tomorrow")[1]
    assert "report_awards" in command("audit")[1]
    site.post("/api/v1/outages", {"start": f"{TOMORROW}T01:00+01:00", "available_mw": 5})
    assert site.get(AWARDS).json["at_risk_mw"] == 8
    page = site.get("/").text
    assert f"Reserves awarded for {TOMORROW} are at risk" in page
    assert "as reported" in page
