"""A foreign price is shown before rent and link losses, and its revenue after both."""

import pytest

from tests.support.driven import make_config
from tests.support.monitoring import Scrape
from tests.support.web import TODAY, serving

RENT_EUR_PER_MWH, EFFICIENCY = 5, 0.9


@pytest.mark.parametrize(
    ("home_eur", "foreign_gbp", "price_eur", "at_meter_eur"),
    [
        pytest.param(20, 80, 100, (100 - RENT_EUR_PER_MWH) * EFFICIENCY, id="selling"),
        pytest.param(100, 16, 20, (20 + RENT_EUR_PER_MWH) / EFFICIENCY, id="buying"),
    ],
)
def test_every_outlet_gives_the_markets_own_price(
    tmp_path, home_eur, foreign_gbp, price_eur, at_meter_eur
):
    foreign = {"price": foreign_gbp, "currency": "GBP", "per_eur": 0.8, "route": ["nemo"]}
    config = make_config(
        markets={"BE": {"price": home_eur}, "GB": foreign | {"rent_eur_per_mwh": RENT_EUR_PER_MWH}},
        links={"nemo": {"capacity_mw": 100, "flow": 0, "efficiency": EFFICIENCY}},
        # One trade a day keeps flat prices quick to solve.
        battery={"max_cycles_per_day": 0.5},
    )
    with serving(tmp_path, config) as site:
        site.tick_at(f"{TODAY} 00:00")
        steps = site.get("/api/v1/plans/today").json["steps"]
        assert {step["GB_price_eur_per_mwh"] for step in steps} == {price_eur}
        assert Scrape(site.service)("price_eur_per_mwh", market="GB") == price_eur
        assert f"<td>{price_eur:.2f}</td></tr>" in site.get("/").text
    sold_mwh = sum(step["GB_mw"] for step in steps) * 24 / len(steps)
    assert abs(sold_mwh) > 0.5
    assert sum(step["GB_revenue_eur"] for step in steps) == pytest.approx(sold_mwh * at_meter_eur)


def test_the_descriptions_say_so(week):
    schemas = week.get("/openapi.json").json["components"]["schemas"]
    assert "in euros, before rent and link losses" in schemas["Step"]["description"]
    assert "before rent and losses" in week.get("/").text
