"""Real replies against the document that describes them."""

import jsonschema
import pytest

from crosstide.config.loader import with_settings
from tests.support.web import BEARER, TODAY, TOMORROW, hourly_config, serving

BODIES = {"soc": {"soc_mwh": 3}, "outages": {"available_mw": 4}, "blocks": {"floor_mwh": 1}}
BODIES["bids"] = {"accepted": {"G1": "G1-01"}}
BODIES["offers"] = {"awarded_mw": {"FCR": [1]}}
BODIES["submission"] = {"revision": 1}
RESERVES = {"FCR": {"price": 9, "max_mw": 1, "block_hours": 24, "gate_closure": "11:00"}}
ORDERS = {"portfolio": "P", "auction_id": "A", "contract_id": "C{number}", "contract_minutes": 60}
IDS = {"outages": 1, "blocks": 2}


@pytest.fixture(scope="module")
def bidding(tmp_path_factory):
    config = hourly_config(
        bidding={"enabled": True}, reserves=RESERVES, orders={"BE": ORDERS, "GB": ORDERS}
    )
    config = with_settings(config, {"markets.BE.exclusive_groups": 2})
    with serving(tmp_path_factory.mktemp("bidding"), config) as site:
        site.tick_at(f"{TODAY} 10:00", f"{TODAY} 14:00", f"{TOMORROW} 10:00")
        for name in IDS:
            site.post(f"/api/v1/{name}", BODIES[name])
        yield site


def test_every_route_answers_as_documented(bidding):
    """With no room for further keys, except in a step, whose columns are named after markets."""
    document = bidding.get("/openapi.json").json
    paths, components = document["paths"], document["components"]
    for schema in components["schemas"].values():
        if schema.get("additionalProperties") is True:
            schema["additionalProperties"] = False
    assert len(paths) == 34
    for template, methods in paths.items():
        folder = template.removeprefix("/api/v1/").partition("/")[0]
        path = template.format(day="today", revision=1, id=IDS.get(folder))
        for method, operation in methods.items():
            kind = "submission" if template.endswith("submission") else folder
            body = BODIES[kind] if method == "post" else None
            answer = bidding.call(method.upper(), path, body, BEARER)
            assert answer.status < 300, (path, answer.text)
            content = operation["responses"][str(answer.status)]["content"]
            assert list(content) == [answer.headers.get_content_type()], path
            if "application/json" in content:
                schema = content["application/json"]["schema"]
                jsonschema.validate(answer.json, {**schema, "components": components})


def test_it_says_who_needs_the_token_and_how_failures_look(week):
    document = week.get("/openapi.json").json
    paths = document["paths"]
    assert paths["/api/v1/soc"]["post"]["security"] == [{"token": []}]
    assert paths["/metrics"]["get"]["security"] == [{}, {"token": []}]
    assert "security" not in paths["/healthz"]["get"]
    assert "HTTPValidationError" not in document["components"]["schemas"]
    # Two models of one name would each be renamed after their module, in generated clients too.
    assert [name for name in document["components"]["schemas"] if "__" in name] == []
    assert week.get("/docs").status == week.get("/redoc").status == 404


def test_the_page_shows_bids_and_their_settlement(bidding):
    settlement = bidding.get(f"/api/v1/settlements?to={TOMORROW}").json["settlements"][0]
    page = bidding.get("/").text
    assert f"Capture rate</dt><dd><b>{settlement['capture_rate']:.0%}" in page
    assert f"<td>{settlement['forecast_mae_eur_per_mwh']['BE']:.1f}</td>" in page
    assert f"api/v1/bids/{TOMORROW}.csv" in page
    assert "Bids only, no plan yet" in page
    assert 'class="line forecast m0"' in page
