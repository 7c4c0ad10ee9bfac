import json
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from crosstide.config.loader import load_config, with_settings
from crosstide.errors import InputError
from crosstide.model.island import IslandMarket, clear
from crosstide.model.series import Series
from crosstide.service.core import open_service
from tests.support import standin_keyless as keyless
from tests.support.driven import SYNTHETIC, DrivenClock
from tests.support.standin_setup import span
from tests.support.studies import BATTERY

EXAMPLE = Path(__file__).parents[2] / "config" / "offshore-hub.toml"
HUB = (
    BATTERY
    + """
[markets.A]
price = { source = "island" }
[markets.B]
price = { source = "island" }
currency = "GBP"
per_eur = 0.5
route = ["near", "far"]
[links.near]
capacity_mw = 3500
flow = { source = "island" }
[links.far]
capacity_mw = 1400
flow = { source = "island" }
[island]
market = "B"
wind = 500
home_load = 9000
foreign_load = 30000
home_price = { file = "market.csv", column = "home" }
foreign_price = { file = "market.csv", column = "away" }
"""
)


def market(home, foreign, wind_mw, lines_mw=(3500, 1400, 1000), load_mw=(9000, 30000)):
    """The paper's island, for one step or several."""
    prices = np.array([np.atleast_1d(home), np.atleast_1d(foreign)], dtype=float)
    ones = np.ones(prices.shape[1])
    lines = np.outer(lines_mw, ones)
    return IslandMarket(prices, np.outer(load_mw, ones), wind_mw * ones, lines, lines, 1000, 0.95)


@pytest.mark.parametrize(
    ("given", "prices", "flows_mw", "curtailed_mw"),
    [
        # 2.4 GW go abroad, which pushes out its dearer block. Home makes up what the wind lacks.
        pytest.param(market(40, 60, 500), (40, 40, 57), (900, 1400, 1000), 0, id="exporting"),
        # The wind leaves 1.1 GW for home, more than its block, so the cheaper source is marginal.
        pytest.param(market(40, 60, 3500), (38, 38, 57), (-2100, 1400, 1000), 0, id="windy"),
        pytest.param(market(60, 40, 0), (57, 57, 40), (-1400, -1400, -1000), 0, id="importing"),
        # Home at 40 displaces the block at 41, but not the source at 38.95: no line fills.
        pytest.param(
            market(40, 41, 0, (3500, 1400, 1500)), (40, 40, 40), (0, 0, 1000), 0, id="coupled"
        ),
        # Hemmed in, the wind is curtailed and sets the island's price at its own bid.
        pytest.param(
            market(40, 60, 3000, (500, 1400, 0)), (40, 38, 57), (-500, 1400, 0), 1100, id="hemmed"
        ),
        # With its only way in full, the island takes the foreign price.
        pytest.param(
            market(40, 60, 100, (500, 1400, 0)), (40, 60, 60), (500, 600, 0), 0, id="starved"
        ),
        # Below zero, 95% of the price is the dearer offer, and the wind stays idle.
        pytest.param(market(-20, 60, 800), (-20, -20, 57), (1400, 1400, 1000), 800, id="negative"),
        # Exactly one block comes in: one MW more of load would call on the dearer source.
        pytest.param(market(40, 60, 0, (0, 0, 1000)), (40, None, 60), (0, 0, 1000), 0, id="tied"),
    ],
)
def test_cases_solved_by_hand(given, prices, flows_mw, curtailed_mw):
    result = clear(given)
    nodes = [node for node, price in enumerate(prices) if price is not None]
    assert result.price_eur_per_mwh[nodes, 0] == pytest.approx(
        [prices[node] for node in nodes], abs=1e-12
    )
    assert result.flow_mw[:, 0].tolist() == list(flows_mw)
    assert result.curtailed_mw[0] == curtailed_mw


def random_market(steps=300):
    random = np.random.default_rng(5)
    home, foreign = random.uniform(30, 50, (2, steps)).round()
    return market(home, foreign, random.uniform(0, 3500, steps).round())


def test_a_price_is_the_cost_of_one_mw_more():
    """Costs are worked out again from the flows, with no dual."""

    def cost_eur(given, extra_mw):
        # The cheaper source is sized from the load, so a larger block keeps it as it was.
        load_mw = given.load_mw + extra_mw
        result = clear(replace(given, load_mw=load_mw, block_mw=1000 + np.array(extra_mw)))
        near, far, direct = result.flow_mw
        made_mw = load_mw + np.array([near + direct, -far - direct])
        cheap_mw = np.minimum(made_mw, given.load_mw - 1000)
        shores_eur = (given.price_eur_per_mwh * (made_mw - 0.05 * cheap_mw)).sum(axis=0)
        return shores_eur + 0.95 * given.price_eur_per_mwh[0] * (far - near)

    given = random_market()
    prices = clear(given).price_eur_per_mwh
    for node, extra_mw in ((0, [[0.5], [0]]), (2, [[0], [0.5]])):
        marginal = (cost_eur(given, extra_mw) - cost_eur(given, [[0], [0]])) / 0.5
        assert marginal == pytest.approx(prices[node], abs=1e-6)


def test_a_step_clears_alike_alone_and_among_others():
    given = random_market(40)
    whole = clear(given)
    for n, wind_mw in enumerate(given.wind_mw):
        alone = clear(market(*given.price_eur_per_mwh[:, n], wind_mw))
        assert (alone.flow_mw[:, 0] == whole.flow_mw[:, n]).all()
        assert (alone.price_eur_per_mwh[:, 0] == whole.price_eur_per_mwh[:, n]).all()


def test_load_above_what_the_lines_can_bring_in_changes_nothing():
    given = random_market()
    usual, small = clear(given), clear(replace(given, load_mw=np.full_like(given.load_mw, 4600)))
    assert (usual.flow_mw == small.flow_mw).all()
    assert (usual.price_eur_per_mwh == small.price_eur_per_mwh).all()


def test_an_unknown_input_leaves_its_step_unknown():
    result = clear(market([40, 40, 40], [60, 60, 60], np.array([500, np.nan, 500])))
    assert np.isnan(result.flow_mw).all(axis=0).tolist() == [False, True, False]


def test_the_study_and_its_series_as_a_file(desk):
    found = desk.study("island", "--csv", desk.folder / "hub.csv", toml=HUB)
    assert found["rows"][1]["full_outward_share"] == 1
    assert found["nodes"][2]["mean_price_eur_per_mwh"] == pytest.approx(
        0.95 * 2 * (22 * 20 + 100) / 24
    )
    assert "simulated_price" in {warning["code"] for warning in found["warnings"]}

    from_file = BATTERY + "\n".join(
        (
            '[markets.A]\nprice = { file = "hub.csv", column = "A_price_eur_per_mwh" }',
            '[markets.B]\nprice = { file = "hub.csv", column = "B_price_eur_per_mwh" }',
            'route = ["far"]\n[links.far]\ncapacity_mw = 1400\nreserved_mw = 1',
            'flow = { file = "hub.csv", column = "far_flow_mw" }',
        )
    )
    _, out, err = desk.command("backfill", "--json", toml=from_file)
    assert out, err
    assert json.loads(out)["revenue_eur"] == pytest.approx(found["reservation"][-1]["revenue_eur"])


def test_a_sweep_clears_the_island_anew(desk):
    toml = HUB.replace("capacity_mw = 1400", "capacity_mw = 1400\nreserved_mw = 1")
    rows = desk.study("sweep", "--set", "island.bid_share=0.8,1", "--to", "2030-01-01", toml=toml)[
        "rows"
    ]
    assert rows[0]["revenue_eur"] < rows[1]["revenue_eur"]


def test_the_daemon_builds_tomorrows_envelopes_from_forecast_load_and_wind(tmp_path):
    series = ("markets.BE.price", "markets.GB.price", "markets.GB.per_eur")
    series += ("island.wind", "island.home_load", "island.foreign_load")
    config = with_settings(load_config(EXAMPLE), dict.fromkeys(series, SYNTHETIC))
    with open_service(config, tmp_path, DrivenClock("2026-03-10 14:00")) as service:
        service.tick()
        plan = service.store.documents.get(date(2026, 3, 11))
    assert plan["inputs"]["links.hub_gb.flow"]["source"] == "the island's simulated market"
    assert plan["inputs"]["island.wind"]["state"] == "complete"
    dearer = [
        step["GB_mw"]
        for step in plan["steps"]
        if step["GB_price_eur_per_mwh"] > 1.1 * step["BE_price_eur_per_mwh"] > 0
    ]
    # Where Britain is dearer the link is full, and the battery has only its reserved 20 MW.
    assert max(dearer) == pytest.approx(20)


def test_the_shipped_example_runs_on_keyless_providers(desk, monkeypatch):
    monkeypatch.delenv("ENTSOE_API_KEY", raising=False)
    may = span("2024-04-01", "2024-06-01")
    with (
        keyless.EnergyChartsStandIn() as belgium,
        keyless.NesoStandIn() as britain,
        keyless.LcccStandIn() as unused,
        keyless.EcbStandIn() as bank,
        keyless.EliaStandIn() as elia,
    ):
        belgium.set_price("BE", Series.constant(40, *may))
        britain.set_price(Series.constant(60, *may))
        bank.set_rate("GBP", Series.constant(0.85, *may))
        elia.set_wind(Series.constant(1000, *may))
        servers = {
            "energy_charts": belgium,
            "neso": britain,
            "lccc": unused,
            "ecb": bank,
            "elia": elia,
        }
        urls = "".join(f'[sources.{name}]\nurl = "{each.url}"\n' for name, each in servers.items())
        period = ("--from", "2024-05-10", "--to", "2024-05-11")
        found = desk.study("island", *period, toml=EXAMPLE.read_text() + urls)
    assert [row["mean_flow_mw"] for row in found["rows"]] == [1400 - 1550, 1400, 1000]
    assert found["warnings"] == []
    assert any("Elia" in credit for credit in found["credits"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"island": None}, "needs an [island] table"),
        ({"island.market": "BE"}, "route is two links"),
        ({"island.wind": {"source": "island"}}, "island.wind: the island gives only"),
        ({"links.be_hub.capacity_mw": {"source": "island"}}, "the island gives only"),
        ({"markets.BE.price": {"source": "island"}}, "island.home_price: give the price of BE"),
        ({"links.be_hub.wind": 5, "links.be_hub.wind_share": 1}, "already carries its wind"),
        ({"island.home_price": {"source": "persistence"}}, "persistence cannot give prices"),
        ({"island.blok_mw": 5}, "did you mean block_mw"),
    ],
)
def test_faults_in_the_table(changes, words):
    with pytest.raises(InputError) as refusal:
        with_settings(load_config(EXAMPLE), changes)
    assert words in str(refusal.value)
