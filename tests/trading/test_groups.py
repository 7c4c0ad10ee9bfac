"""Sheets with exclusive groups, read as a trader would and judged by arithmetic of their own."""

import itertools
import random
from collections import Counter
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from crosstide.errors import PlanError
from crosstide.replay.summary import summarise
from crosstide.trading.groups import bidding
from crosstide.trading.groups.group import Group, price_range
from crosstide.trading.groups.placement import Room
from crosstide.trading.groups.proof import prove
from tests.support.groups import GROUPS, bid, blocks_of, seconds
from tests.support.market_history import between, file_config, synthetic_series
from tests.support.plans import codes

CLOSE = 1e-4
# The clocks go forward on day 55.
CLOCK_CHANGE = 55


def random_case(folder, seed):
    """Features in any mix, and the day to bid for."""
    rng = random.Random(seed)

    def some(share=0.3, **choices):
        return {key: rng.choice(each) for key, each in choices.items() if rng.random() < share}

    def market():
        groups = {
            "exclusive_groups": rng.choice([1, 3, 5]),
            "blocks_per_group": rng.choice([3, 24]),
        }
        return groups | some(0.45, lot_mw=[0.1, 0.1, 1.0], product_minutes=[30, 60])

    number = rng.choice([20, 22, CLOCK_CHANGE])
    series = synthetic_series(number + 1, rng.choice([60, 60, 15]), seed)
    series = {
        name: (at[keep := between(at, number - 20, 99)], v[keep])
        for name, (at, v) in series.items()
    }
    series["rent"] = series["wind"][0], series["wind"][1].clip(0) / 150
    series["load"] = series["wind"][0], series["wind"][1].clip(0) / 500
    blocks = [
        {"floor_mwh": 3, "discharge_mw": 1, "hours": ["17:00-20:00"]},
        {"headroom_mwh": 4, "charge_mw": 2.5, "hours": ["02:00-04:00", "13:00-14:00"]},
    ]
    tables = {
        "battery": some(
            max_cycles_per_day=[0.7, 1.2],
            wear_cost_eur_per_mwh=[8],
            self_discharge_per_day=[0.002, 0.03],
            initial_soc_mwh=[0, 1, 10],
            power_limits_at=["cells"],
        ),
        "be": market(),
        "gb": rng.choice([market(), market(), {}]) | some(rent_eur_per_mwh=["rent"]),
        "nemo": some(0.5, flow=[0]) | some(0.2, capacity_mw=[3]),
        "blocking": [each for each in blocks if rng.random() < 0.35],
        "planning": rng.choice([{}, {}, {"lookahead_hours": 12}, {"end_soc_mwh": 4}]),
    }
    if rng.random() < 0.2:
        load = {"file": str(folder / "load.csv")}
        tables["site"] = {
            "load": load,
            "import_limit_mw": rng.choice([2, 5]),
            "import_fee_eur_per_mwh": 9,
        }
    return file_config(folder, series, **tables), number


def powers_mw(config, sheet, accepted):
    """(markets, steps) At the meter."""
    start_s = np.array([seconds(step["start"]) for step in sheet["steps"]])
    periods = [(order, order) for order in sheet["orders"]]
    periods += [(group, period) for group, block in accepted for period in block["periods"]]
    power_mw = np.zeros((2, start_s.size))
    for order, period in periods:
        kept = 1 if order["market"] == "BE" else config.links["nemo"].efficiency
        inside = (seconds(period["start"]) <= start_s) & (start_s < seconds(period["end"]))
        power_mw[["BE", "GB"].index(order["market"]), inside] += period["volume_mw"] * (
            1 / kept if order["side"] == "sell" else -kept
        )
    return power_mw


def assert_feasible(config, day, sheet, power_mw):
    battery, steps, soc_mwh, drawn_mwh = config.battery, day.steps, sheet["start_soc_mwh"], 0
    stated_mwh = sheet["shortfall_mwh"] + CLOSE
    hair_mwh = battery.capacity_mwh * battery.self_discharge_per_day + CLOSE
    for at, (home_mw, abroad_mw) in enumerate(power_mw.T):
        net_mw, hours = home_mw + abroad_mw, day.hours[at]
        assert home_mw * abroad_mw >= -CLOSE
        assert -steps.charge_limit_mw[at] - CLOSE <= net_mw <= steps.discharge_limit_mw[at] + CLOSE
        assert (
            -steps.import_room_mw[0, at] - CLOSE <= abroad_mw <= steps.export_room_mw[0, at] + CLOSE
        )
        listed = sheet["steps"][at]
        assert -listed["nemo_import_mw"] - CLOSE <= abroad_mw <= listed["nemo_export_mw"] + CLOSE
        soc_mwh *= (1 - battery.self_discharge_per_day) ** (hours / 24)
        soc_mwh -= net_mw * hours * (1 / 0.95 if net_mw > 0 else 0.95)
        drawn_mwh += max(net_mw, 0) * hours / 0.95
        assert soc_mwh <= battery.capacity_mwh + CLOSE
        assert net_mw <= CLOSE or soc_mwh >= battery.min_soc_mwh - CLOSE
        slack_mwh = stated_mwh + hair_mwh * (at == len(day.hours) - 1)
        assert (
            steps.soc_floor_mwh[at] - slack_mwh <= soc_mwh <= steps.soc_ceiling_mwh[at] + slack_mwh
        )
    assert soc_mwh == pytest.approx(sheet["end_soc_mwh"], abs=hair_mwh)
    assert drawn_mwh <= (battery.max_cycles_per_day or 99) * battery.capacity_mwh + CLOSE


def assert_is_a_block(market, group, block):
    periods = block["periods"]
    spans_s = [(seconds(each["start"]), seconds(each["end"])) for each in periods]
    volumes_mw = np.array([each["volume_mw"] for each in periods])
    assert all(one[1] == following[0] for one, following in itertools.pairwise(spans_s))
    assert not (np.array(spans_s) % (60 * (market.product_minutes or 15))).any()
    assert volumes_mw @ np.diff(spans_s).ravel() / 3600 == pytest.approx(group["volume_mwh"])
    assert volumes_mw.min() >= market.lot_mw
    if market.lot_mw:
        assert volumes_mw / market.lot_mw == pytest.approx((volumes_mw / market.lot_mw).round())


def check_case(folder, seed):
    """Gives how many groups the sheet has."""
    config, number = random_case(folder, seed)
    result, (sheet,) = bid(config, number)
    assert "no_groups" not in codes(sheet), sheet["warnings"]
    for name, count in Counter(group["market"] for group in sheet["groups"]).items():
        assert count <= config.markets[name].exclusive_groups
    for group, block in blocks_of(sheet):
        assert len(group["blocks"]) <= config.markets[group["market"]].blocks_per_group
        assert_is_a_block(config.markets[group["market"]], group, block)
    firsts = powers_mw(config, sheet, [(group, group["blocks"][0]) for group in sheet["groups"]])
    assert firsts.sum(axis=0) == pytest.approx([s["power_mw"] for s in sheet["steps"]], abs=1e-6)
    rng, day = random.Random(seed), result.settlement.expected.problem
    for _ in range(12):
        accepted = [(group, rng.choice(group["blocks"])) for group in sheet["groups"]]
        assert_feasible(config, day, sheet, powers_mw(config, sheet, accepted))
    if not (sheet["shortfall_mwh"] or sheet.get("site")):
        assert result.settlement.figures["deviation_mwh"] == 0
    return len(sheet["groups"])


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(6), range(11, 17), range(24, 28)], ids=str)
def test_any_choice_of_blocks_is_feasible(tmp_path, seeds):
    assert sum(check_case(tmp_path, seed) for seed in seeds) >= len(seeds)


def test_groups_earn_more_than_fixed_volumes_and_say_how_much(tmp_path):
    series = synthetic_series(28)
    at_s, prices = series["be"]
    series["be"] = at_s, prices + np.random.default_rng(0).normal(0, 12, prices.size).round(2)
    fixed, (plain, *_) = bid(file_config(tmp_path, series), 20, 27)
    grouped, sheets = bid(file_config(tmp_path, series, be=GROUPS, gb=GROUPS), 20, 27)
    before, after = summarise(fixed), summarise(grouped)
    assert after["groups_gain_eur"] > 0.01 * before["revenue_eur"]
    assert after["groups_gain_eur"] == pytest.approx(after["revenue_eur"] - before["revenue_eur"])
    assert not {"groups", "outlook"} & plain.keys()
    assert "groups_gain_eur" not in before
    for outlook in (sheet["outlook"] for sheet in sheets):
        assert (
            outlook["low_revenue_eur"] < outlook["mean_revenue_eur"] < outlook["high_revenue_eur"]
        )


@pytest.mark.parametrize("minutes", [60, 15])
def test_no_price_of_the_day_or_later_changes_its_sheet(tmp_path, minutes):
    series = synthetic_series(23, minutes)

    def sheet_with_other_prices_from(number):
        changed = {
            name: (at_s, np.where(between(at_s, number, 99), values[::-1] * 1.5, values))
            for name, (at_s, values) in series.items()
        }
        config = file_config(
            tmp_path, changed, be=GROUPS, gb=GROUPS, planning={"lookahead_hours": 6}
        )
        return bid(config, 20, 21)[1][0]

    sheet = sheet_with_other_prices_from(99)
    assert sheet["groups"]
    assert sheet_with_other_prices_from(20) == sheet
    assert sheet_with_other_prices_from(19)["groups"] != sheet["groups"]


def test_limit_prices_tell_the_auction_of_a_rent_that_varies(tmp_path):
    series = synthetic_series(21)
    rent = [{"value": 2, "hours": ["09:00-10:00", "21:00-22:00"]}, 0]
    abroad = {**GROUPS, "rent_eur_per_mwh": rent, "per_eur": 0.8}
    _, (sheet,) = bid(file_config(tmp_path, series, gb=abroad, nemo={"flow": 0}), 20)
    dear = ("T08:00:00Z", "T20:00:00Z")
    limits = set()
    for group in (each for each in sheet["groups"] if each["side"] == "sell"):
        rents_gbp = np.array(
            [
                sum(
                    1.6 * each["volume_mw"]
                    for each in block["periods"]
                    if each["start"].endswith(dear)
                )
                for block in group["blocks"]
            ]
        )
        wanted = -500 + (rents_gbp - rents_gbp.min()) / group["volume_mwh"]
        assert [block["limit_price"] for block in group["blocks"]] == pytest.approx(
            wanted, abs=0.006
        )
        limits |= set(wanted)
    assert len(limits) > 1


def test_a_group_with_no_block_in_the_money_is_rejected(tmp_path):
    config = file_config(
        tmp_path,
        synthetic_series(21),
        be=GROUPS,
        nemo={"capacity_mw": 0, "flow": 0},
        orders={"BE": {"max_price": 1}},
    )
    summary = summarise(bid(config, 20)[0])
    assert {"group_rejected", "deviation"} <= set(codes(summary))
    assert summary["markets"]["BE"]["bought_mwh"] == 0
    # The charge that it began with can still be sold.
    assert summary["markets"]["BE"]["sold_mwh"] == pytest.approx(4 * 0.95)


def test_groups_that_fail_their_proof_give_way_to_fixed_volumes(tmp_path, monkeypatch):
    series, group_of = synthetic_series(21), bidding.group_of

    def too_large(*arguments):
        group = group_of(*arguments)
        return replace(group, volume_mw=group.volume_mw * 1.5)

    monkeypatch.setattr(bidding, "group_of", too_large)
    _, (sheet,) = bid(file_config(tmp_path, series, be=GROUPS), 20)
    assert (sheet["groups"], codes(sheet)) == ([], ["no_groups"])
    assert sheet["orders"] == bid(file_config(tmp_path, series), 20)[1][0]["orders"]


@pytest.fixture(scope="module")
def plain_day(tmp_path_factory):
    """Hourly, for a battery of 1 to 10 MWh and 5 MW, behind a link of 3 MW."""
    config = file_config(
        tmp_path_factory.mktemp("day"),
        synthetic_series(21),
        battery={"max_cycles_per_day": 0.7},
        nemo={"flow": 0, "capacity_mw": 3},
        blocking=[{"floor_mwh": 2, "hours": ["20:00-21:00"]}],
    )
    return bid(config, 20)[0].settlement.expected.problem


@pytest.mark.parametrize(
    ("groups", "fault"),
    [
        ([("BE", "buy", 0, [[4, 0], [0, 4]]), ("BE", "sell", 2, [[4, 0], [2, 2]])], None),
        ([("BE", "buy", 0, [[4, 0], [0, 4]]), ("BE", "sell", 1, [[0, 1], [1, 0]])], "both charge"),
        (
            [("BE", "buy", 0, [[3, 0], [0, 3]]), ("GB", "buy", 1, [[0, 2.5], [2.5, 0]])],
            "charge too fast",
        ),
        ([("GB", "sell", 0, [[2, 1], [3, 0]])], "link nemo"),
        ([("BE", "buy", 0, [[3, 3], [4, 2]])], "overfill"),
        ([("BE", "sell", 0, [[2, 2], [4, 0]])], "below the minimum"),
        ([("BE", "sell", 20, [[0, 3], [3, 0]])], "under the floor"),
        ([("BE", "buy", 0, [[4, 0], [0, 3]])], "differ in energy"),
        ([("BE", "buy", 0, [[2, 0], [0.5, 1.5]])], "whole lots"),
        ([("BE", "buy", 0, [[2, 0, 0], [1, 0, 1]])], "has a gap"),
        ([("BE", "buy", 0, [[1, 1], [3, -1]])], "negative"),
        (
            [("BE", "buy", 0, [[5]]), ("BE", "sell", 1, [[4, 3]]), ("BE", "buy", 3, [[3]])],
            "cycle cap",
        ),
    ],
)
def test_the_proof_finds_the_one_choice_that_fails(plain_day, groups, fault):
    def group(market, side, hour, volume_mw):
        edges_s = plain_day.steps.start_s[hour : hour + len(volume_mw[0]) + 1]
        return Group("G", market, side, edges_s, np.array(volume_mw, float), np.zeros(2), 1.0)

    arguments = plain_day, 5.0, np.zeros((2, 24)), [group(*each) for each in groups], [1.0, 0.0]
    if fault is None:
        prove(*arguments)
    else:
        with pytest.raises(PlanError, match=fault):
            prove(*arguments)


def test_placement_is_the_best_within_running_limits():
    rng = np.random.default_rng(0)
    for _ in range(40):
        most = rng.integers(0, 4, 5).astype(float)
        planned = np.floor(rng.random(5) * (most + 1))
        so_far, total = planned.cumsum(), planned.sum()
        least, highest = so_far - rng.integers(0, 3, 5), so_far + rng.integers(0, 3, 5)
        room = Room(most, least.clip(0), highest.clip(max=total), total, is_in_lots=False)
        every = np.array([*itertools.product(*(range(int(each) + 1) for each in most))])
        sums = every.cumsum(axis=1)
        allowed = every[((least <= sums) & (sums <= highest)).all(axis=1) & (sums[:, -1] == total)]
        merit = rng.normal(size=(6, 5))
        assert (room.place(merit) * merit).sum(axis=1) == pytest.approx(
            (allowed @ merit.T).max(axis=0)
        )


def test_the_rent_on_capacity_that_other_blocks_need_is_stated(tmp_path):
    abroad, link = {**GROUPS, "rent_eur_per_mwh": 1, "per_eur": 0.8}, {"flow": 0, "efficiency": 1}
    config = file_config(tmp_path, synthetic_series(21), gb=abroad, nemo=link)
    result, (sheet,) = bid(config, 20)
    idle_mwh = sum(
        step["nemo_import_mw"] + step["nemo_export_mw"] - abs(step["GB_mw"])
        for step in sheet["steps"]
    )
    assert sheet["outlook"]["idle_rent_eur"] == pytest.approx(idle_mwh, abs=0.006)
    assert idle_mwh > 1
    assert "idle_capacity" in {each["code"] for each in sheet["warnings"]} & {
        each["code"] for each in result.settlement.notices
    }
    assert min(len(group["blocks"]) for group in sheet["groups"]) > 1


def test_the_auctions_floor_is_that_of_the_day(tmp_path):
    config, days = (
        file_config(tmp_path, synthetic_series(1)),
        (date(2026, 5, 28), date(2026, 5, 29)),
    )
    floors = [price_range(config, name, each)[0] for name in ("BE", "GB") for each in days]
    assert floors == [-500, -600, -500, -500]
