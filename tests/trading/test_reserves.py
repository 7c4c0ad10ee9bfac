"""Ladders, and a replay that offers them."""

import json

import numpy as np
import pytest

from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.planning.build import build_problem
from crosstide.planning.plan import plan_days
from crosstide.replay.backfill import gather_history, replay
from crosstide.replay.summary import summarise
from crosstide.solvers.options import SolverOptions
from crosstide.trading.reserves.awards import clear, held
from crosstide.trading.reserves.ladders import make_offer, offering_horizon
from tests.solvers.test_reserves import SITE, configured, gathered
from tests.support.market_history import between, day, file_config, synthetic_series
from tests.support.reserves import (
    BLOCK_PRICES,
    by_block,
    cleared_mw,
    reserve_tables,
    with_reserve_prices,
)

OPTIONS = SolverOptions()


def offer_on(config):
    inputs = gathered(config)
    start_mwh = config.battery.first_soc_mwh
    return inputs, make_offer(
        config, offering_horizon(config, inputs), start_mwh, OPTIONS, True
    ).ladders


def test_a_rung_costs_the_trading_that_it_gives_up():
    # One dear hour. The first 2 MW are spare; each further one gives up 1 MWh, bought at 10.
    price = [{"value": 110, "hours": 17}, 10]
    battery = {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_cost_eur_per_mwh": 0}
    config = configured(
        battery,
        {"BE": {"price": price}},
        max_mw=5,
        sustain_minutes=0,
        direction="up",
        blocking=[{"floor_mwh": 1, "headroom_mwh": 5}],
    )
    _, ladders = offer_on(config)
    assert [ladder["rungs"] for ladder in ladders[3:5]] == [
        [{"volume_mw": 5, "price_eur_per_mw_h": 0.01}],
        [{"volume_mw": 2, "price_eur_per_mw_h": 0.01}, {"volume_mw": 3, "price_eur_per_mw_h": 25}],
    ]


def test_any_mix_of_awards_can_be_delivered():
    reserves = {
        "FCR": {"price": 15, "max_mw": 4, "sustain_minutes": 45, "block_hours": 8},
        "up": {
            "price": 9,
            "max_mw": 5,
            "direction": "up",
            "sustain_minutes": 90,
            "block_hours": 12,
        },
    }
    config = configured({"initial_soc_mwh": 3}, reserves=reserves, site=SITE)
    inputs, ladders = offer_on(config)
    whole, rng = clear(ladders, {}, 0), np.random.default_rng(0)
    assert sum(award["offered_mw"] for award in whole) >= 8
    for ladder in ladders:
        prices = [rung["price_eur_per_mw_h"] for rung in ladder["rungs"]]
        assert prices == sorted(set(prices))
    for shares in [np.ones(5), *rng.choice([0, 0.5, 1], (12, 5))]:
        awards = [
            a | {"awarded_mw": a["offered_mw"] * s} for a, s in zip(whole, shares, strict=True)
        ]
        problem = build_problem(config, inputs, held(config.battery, ladders, awards))
        assert not plan_days(problem, 3, OPTIONS).shortfall_mwh.any()
        assert problem.steps.blocked_discharge_mw.max() <= 5
        assert (
            problem.site.blocked_mw is None
            or (problem.site.held_mw == problem.site.blocked_mw).all()
        )


def test_room_to_charge_that_rests_on_forecast_sun_is_not_offered():
    site = {"import_limit_mw": 1.5, "generation": {"source": "synthetic", "scale": 0.01}}
    _, ladders = offer_on(configured(site=site))
    assert [award["offered_mw"] for award in clear(ladders, {}, 0)] == [1] * 6


def test_a_solve_that_finds_nothing_in_its_share_of_the_time_gets_all_of_it(monkeypatch):
    config = configured(block_hours=24, max_mw=1)
    usual = offer_on(config)[1]
    monkeypatch.setattr("crosstide.trading.reserves.ladders._TIME_SHARE", 0)
    monkeypatch.setattr("crosstide.trading.reserves.ladders._LEAST_TIME_S", 0)
    assert offer_on(config)[1] == usual


def lived(folder, series, first=20, last=21, fcr=(), **tables):
    config = file_config(folder, series, **reserve_tables(folder, **dict(fcr)), **tables)
    inputs = gather_history(
        patient_gatherer(config, NoArchive()), day(first), day(last), "forecast"
    )
    sheets = []
    result = replay(config, inputs, prices="forecast", on_sheet=sheets.append)
    return result, [json.loads(json.dumps(sheet.to_json())) for sheet in sheets]


@pytest.fixture(scope="module")
def series():
    return with_reserve_prices(synthetic_series(24))


def test_a_replay_offers_then_bids_around_the_award_on_the_fast_solver(tmp_path, series):
    result, sheets = lived(tmp_path, series, be={"exclusive_groups": 3, "lot_mw": 0.1})
    assert [sheet["kind"] for sheet in sheets] == ["offers", "bids"] * 2
    pay_eur = 0
    for offer, bids in zip(sheets[::2], sheets[1::2], strict=True):
        assert by_block(bids) == cleared_mw(offer)
        assert bids["solver"]["name"] == "dp"
        pay_eur += 4 * np.dot(cleared_mw(offer), BLOCK_PRICES)
    summary = summarise(result)
    assert any(sheet.get("groups") for sheet in sheets)
    assert summary["reserve_revenue_eur"] == pytest.approx(pay_eur)
    assert summary["deviation_mwh"] == 0
    assert 0.7 < summary["capture_rate"] < 1
    assert "reserve_at_risk" not in {warning["code"] for warning in summary["warnings"]}


def test_of_a_reserve_that_clears_after_the_bids_only_the_likely_award_is_offered(tmp_path, series):
    result, (offer, bids) = lived(tmp_path, series, last=20, fcr={"gate_closure": "15:00"})
    assert offer["gate_closure"] == bids["gate_closure"]
    assert by_block(bids) == cleared_mw(offer, [0.01] * 6) == cleared_mw(offer, [1e9] * 6)
    assert by_block(bids)[:2] == [2, 0]
    assert result.schedule.problem.held_mw[0, ::4].tolist() == cleared_mw(offer)


@pytest.mark.parametrize("direction", ["down", "up"])
def test_a_floor_that_falls_short_puts_no_award_at_risk(tmp_path, series, direction):
    tables = {"battery": {"initial_soc_mwh": 1}, "blocking": [{"floor_mwh": 3}]}
    result, _ = lived(tmp_path, series, last=20, fcr={"direction": direction}, **tables)
    codes = {warning["code"] for warning in summarise(result)["warnings"]}
    assert result.schedule.problem.held_mw[0, 0] == (direction == "down")
    assert codes & {"shortfall", "reserve_at_risk"} == {"shortfall"}


def test_no_offer_depends_on_what_is_published_after_its_gate(tmp_path, series):
    def offer(changed, first):
        moved = {
            name: (
                at_s,
                np.where(between(at_s, first, 24) & (name in changed), 3 * each[::-1], each),
            )
            for name, (at_s, each) in series.items()
        }
        site = {
            "generation": {"file": str(tmp_path / "wind.csv"), "scale": 0.002},
            "export_limit_mw": 5,
        }
        tables = {"be": {"wind_forecast": "wind"}, "site": site}
        return lived(tmp_path, moved, last=20, **tables)[1][0]

    usual = offer((), 20)
    assert offer(series, 20) == usual
    assert offer(["flow", "wind"], 19) == usual  # still under way at the gate
    assert offer(["be"], 19)["ladders"] != usual["ladders"]
