"""Reserves that are chosen together with trading, on published prices."""

from dataclasses import replace
from datetime import date, timedelta
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crosstide.errors import InputError, PlanError
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.model.blocking import Blocked
from crosstide.model.limits import holding
from crosstide.model.reserves import HeldReserve
from crosstide.model.schedule import Schedule
from crosstide.planning.build import build_problem
from crosstide.planning.plan import plan_days
from crosstide.replay.backfill import replay
from crosstide.solvers.interface import solve
from crosstide.solvers.options import SolverOptions
from crosstide.store.history import HistoryStore
from crosstide.trading.reserves.market import size_notices
from tests.support.driven import SYNTHETIC, make_config

DAY, OPTIONS = date(2026, 6, 9), SolverOptions()
# Hourly, since its currency is not the euro.
HOURLY = {"BE": {"price": SYNTHETIC, "currency": "GBP", "per_eur": 0.85}}
TARGET = {"end_soc_mwh": 5}
SITE = {
    "import_limit_mw": 4,
    "export_limit_mw": 5.5,
    "generation": {"source": "synthetic", "scale": 0.001},
    "load": 0.4,
    "import_fee_eur_per_mwh": 10,
}


def configured(battery=(), markets=HOURLY, planning=TARGET, reserves=None, **tables):
    fcr = {key: tables.pop(key) for key in [*tables] if key not in ("site", "blocking", "links")}
    reserves = {"FCR": {"price": 12, "max_mw": 3, **fcr}} if reserves is None else reserves
    tables = {"links": {}, **tables}
    return make_config(battery, markets=markets, planning=planning, reserves=reserves, **tables)


def gathered(config, day=DAY, days=1):
    return patient_gatherer(config, NoArchive()).gather(day, day + timedelta(days - 1))


def planned(config, day=DAY):
    return replay(config, gathered(config, day)).schedule


def profit_eur(schedule):
    return schedule.dispatch.revenue_eur.sum() - schedule.wear_cost_eur.sum()


def test_at_a_flat_price_the_energy_alone_limits_the_reserve():
    flat = {"BE": {"price": 50}}
    # 4 MWh above the minimum give 3.8 at the meter, which is 1.9 MW for two hours.
    for lot_mw, held_mw in ((0, 1.9), (0.5, 1.5), (1, 1)):
        settings = {"sustain_minutes": 120, "direction": "up", "block_hours": 24, "lot_mw": lot_mw}
        schedule = planned(configured(markets=flat, **settings))
        assert_allclose(schedule.problem.held_mw, held_mw)
        assert_allclose(schedule.dispatch.revenue_eur.sum(), 12 * 24 * held_mw)
    # 5 MWh of headroom take 5 / 0.95 at the meter.
    down = configured(markets=flat, sustain_minutes=120, direction="down", block_hours=24, lot_mw=0)
    assert_allclose(planned(down).problem.held_mw, 5 / 0.95 / 2)


def as_events(problem, reserve_mw):
    for index, terms in enumerate(problem.reserves):
        firsts = problem.reserve_blocks(index)
        ends_s = np.append(problem.steps.start_s[firsts[1:]], problem.steps.end_s[-1])
        for first, end_s in zip(firsts, ends_s, strict=True):
            amounts = (terms.blocked_per_mw(problem.battery) * reserve_mw[index, first]).tolist()
            yield HeldReserve(
                start_s=problem.steps.start_s[first],
                end_s=end_s,
                blocked=Blocked(**dict(zip(Blocked.model_fields, amounts, strict=True))),
                reserve=terms.name,
                power_mw=reserve_mw[index, first],
                price_eur_per_mw_h=problem.steps.reserves.price_eur_per_mw_h[index, first],
            )


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"site": SITE, "battery": {"auxiliary_mw": 0.05, "self_discharge_per_day": 0.01}},
        {"battery": {"power_limits_at": "cells", "max_cycles_per_day": 0.8}},
        {"blocking": [{"floor_mwh": 2, "discharge_mw": 1.5, "hours": [17, 18]}]},
    ],
    ids=["plain", "site", "cells and a cap", "a block"],
)
def test_the_choice_is_the_best_of_all_awards_as_the_daemon_would_plan_them(settings):
    up = {"price": 7, "max_mw": 2, "lot_mw": 1, "direction": "up", "block_hours": 24}
    both = {"price": 13, "max_mw": 3, "lot_mw": 1.5, "block_hours": 12, "sustain_minutes": 40}
    config = configured(reserves={"FCR": both, "aFRR": up}, **settings)
    inputs = gathered(config)
    problem = build_problem(config, inputs, chooses_reserves=True)
    profits_eur = []
    for morning_mw, evening_mw, up_mw in product((0, 1.5, 3), (0, 1.5, 3), (0, 1, 2)):
        held_mw = np.array([np.repeat([morning_mw, evening_mw], 12), np.full(24, up_mw)], float)
        awarded = build_problem(config, inputs, list(as_events(problem, held_mw)))
        schedule, steps = plan_days(awarded, 5, OPTIONS), awarded.steps
        is_powered = (steps.blocked_discharge_mw <= 5).all()
        if is_powered and not schedule.shortfall_mwh.any():
            profits_eur.append(profit_eur(schedule))
            for name, values in holding(problem, held_mw).steps.arrays():
                assert_allclose(values, dict(steps.arrays())[name], atol=1e-12, err_msg=name)
    chosen = plan_days(problem, 5, OPTIONS)
    assert len(profits_eur) > 15
    assert chosen.problem.held_mw.any()
    assert profit_eur(chosen) == pytest.approx(max(profits_eur), abs=1e-3)


def test_a_price_of_zero_changes_nothing_and_more_pay_or_room_never_earns_less():
    plain = planned(configured(reserves={}))
    unpaid = planned(configured(price=0))
    assert unpaid.dispatch.solvers == ("dp",)
    assert np.array_equal(unpaid.dispatch.market_mw, plain.dispatch.market_mw)
    assert np.array_equal(unpaid.dispatch.revenue_eur, plain.dispatch.revenue_eur)
    by_price = [profit_eur(planned(configured(price=price))) for price in (0, 2, 6, 15, 60)]
    by_most = [profit_eur(planned(configured(max_mw=mw))) for mw in (0, 1, 3, 5, 500)]
    for profits_eur in (by_price, by_most):
        assert profits_eur[0] == pytest.approx(profit_eur(plain))
        assert (np.diff(profits_eur) >= -1e-6).all()
        assert profits_eur[-1] > profits_eur[0] + 100


@pytest.mark.parametrize("seed", range(8))
def test_a_full_activation_from_any_step_stays_within_every_limit(seed):
    rng = np.random.default_rng(seed)
    direction, minutes = ("both", "up", "down")[seed % 3], int(rng.choice([15, 25, 60]))
    site = {"site": SITE | {"curtailable": bool(seed % 4)}} if seed % 2 == 0 else {}
    config = configured(
        battery={"power_limits_at": str(rng.choice(["grid", "cells"]))},
        planning={},
        price=float(rng.uniform(8, 40)),
        max_mw=4,
        lot_mw=float(rng.choice([0, 0.5])),
        direction=direction,
        sustain_minutes=minutes,
        **site,
    )
    schedule, battery = planned(config, DAY + timedelta(seed)), config.battery
    held_mw, kept = schedule.problem.held_mw[0], 0.95
    assert held_mw.max() > 1
    most_in_mw, most_out_mw = (5 / kept, 5 * kept) if battery.power_limits_at == "cells" else (5, 5)
    for sign in {"both": (1, -1), "up": (1,), "down": (-1,)}[direction]:
        power_mw = schedule.power_mw + sign * held_mw
        assert (-most_in_mw - 1e-6 <= power_mw).all()
        assert (power_mw <= most_out_mw + 1e-6).all()
        if site:
            flow_mw = (schedule.flows.site_mw + sign * held_mw)[held_mw > 0]
            assert (flow_mw.min() >= -4 - 1e-6, flow_mw.max() <= 5.5 + 1e-6) == (True, True)
        # Minute by minute, on top of the step's own power.
        cells_mw = np.where(power_mw > 0, -power_mw / kept, -power_mw * kept)
        soc_mwh = schedule.soc_path_mwh[:-1] + np.arange(minutes + 1)[:, None] / 60 * cells_mw
        assert (soc_mwh.min() >= 1 - 1e-6, soc_mwh.max() <= 10 + 1e-6) == (True, True)


@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 29), 3), (date(2026, 10, 25), 5)])
def test_blocks_follow_the_local_clock(day, hours):
    first_block = {"value": 500, "hours": "00:00-04:00"}
    schedule = planned(configured(price=[first_block, 0]), day)
    assert schedule.problem.held_mw[0].tolist() == [3] * hours + [0] * 20
    assert schedule.problem.reserve_revenue_eur.sum() == pytest.approx(500 * 3 * hours)


def test_with_no_end_target_a_day_ends_ready_for_the_most_on_top_of_its_blocks():
    config = configured(planning={}, price=0, blocking=[{"floor_mwh": 1}])
    assert planned(config).end_soc_mwh == pytest.approx(1 + 1 + 3 * 25 / 60 / 0.95)
    # More than the battery could ever hold leaves the one charge that suits the most.
    schedule = planned(configured(planning={}, price=0, max_mw=500, sustain_minutes=600, lot_mw=0))
    assert schedule.end_soc_mwh == pytest.approx(1 + 9 / (1 + 0.95**2))


@pytest.mark.parametrize(
    ("settings", "ready_mw"),
    [
        ({"site": {"export_limit_mw": 2.5}}, 2),
        ({"blocking": [{"discharge_mw": 4, "hours": 3}]}, 1),
        ({"blocking": [{"headroom_mwh": 8}]}, 1),
        ({"sustain_minutes": 600}, 0),
    ],
)
def test_a_day_is_not_made_ready_for_more_than_could_be_offered(settings, ready_mw):
    schedule = planned(configured(planning={}, price=0, **settings))
    assert schedule.end_soc_mwh == pytest.approx(1 + ready_mw * 25 / 60 / 0.95)


@pytest.mark.parametrize("hours", ["00:30-03:00", "02:00-03:00"])
def test_a_day_is_made_ready_beside_a_block_that_opens_within_the_first(hours):
    config = configured(planning={}, price=500, blocking=[{"floor_mwh": 5, "hours": hours}])
    schedule = replay(config, gathered(config, days=2)).schedule
    assert_allclose(schedule.problem.held_mw[0, 24:28], 3)
    # Two hours at the 2 MW that the reserve leaves bring 3.8 of the block's 5 MWh.
    later_mwh = 3.8 * hours.startswith("02")
    assert schedule.problem.steps.soc_floor_mwh[23] == pytest.approx(6 + 1.25 / 0.95 - later_mwh)


@pytest.mark.parametrize(
    "settings", [{"max_mw": 0.5}, {"sustain_minutes": 600}, {"max_mw": 8, "lot_mw": 6}]
)
def test_a_lot_that_never_fits_is_pointed_out(settings):
    def codes(config):
        inputs = gathered(config)
        return [each["code"] for each in size_notices(config, inputs, inputs.days)]

    is_beyond_rating = settings.get("max_mw") == 8
    assert codes(configured(**settings)) == ["no_offer", *["prequalification"] * is_beyond_rating]
    assert not codes(configured())


def test_a_narrow_connection_limits_only_the_side_that_it_must():
    site = {"import_limit_mw": 3, "export_limit_mw": 0.5}
    beyond = [{"discharge_mw": 1, "hours": "17:00-20:00"}]
    down = configured(site=site, blocking=beyond, direction="down", price=500)
    assert planned(down).problem.held_mw.min() >= 2
    # The load needs the battery, and leaves only the connection's width for a reserve.
    load = [{"value": 2, "hours": "16:00-20:00"}, 1.5]
    site = {"import_limit_mw": 1, "export_limit_mw": 0, "load": load}
    up = configured(site=site, direction="up", price=500, block_hours=1, lot_mw=0)
    assert planned(up).problem.held_mw.max() <= 1 + 1e-9


def test_no_reserve_is_sold_beside_a_block_that_falls_short():
    config = configured(
        {"initial_soc_mwh": 1}, planning={}, price=500, blocking=[{"floor_mwh": 6}], max_mw=1
    )
    held_mw = planned(config).problem.held_mw[0]
    assert held_mw.tolist() == [0] * 4 + [1] * 20


def test_reserves_are_still_sold_where_a_product_keeps_a_target_out_of_reach():
    quarters = {"BE": {"price": SYNTHETIC, "product_minutes": 60}}
    # Only the last quarter-hour may charge, and an hourly product cannot use it.
    blocked = [{"charge_mw": 5, "hours": "00:00-23:45"}]
    settings = {"markets": quarters, "planning": {"end_soc_mwh": 6}, "blocking": blocked}
    schedule = planned(configured(price=500, direction="up", **settings))
    assert schedule.end_soc_mwh == pytest.approx(5)
    assert_allclose(schedule.problem.held_mw, 3)


@pytest.mark.parametrize(
    ("settings", "steps", "held_mw", "fault"),
    [
        ({}, slice(0, 4), 4, "more or less of reserve FCR than it may"),
        ({}, slice(0, 2), 1, "FCR changes within a block"),
        ({}, slice(0, 4), 1.5, "FCR is not in whole lots"),
        ({"max_mw": 9}, slice(0, 4), 6, "lacks the power for its reserves"),
        ({"site": {"export_limit_mw": 1, "import_limit_mw": 9}}, slice(0, 4), 2, "lacks the power"),
        ({"sustain_minutes": 240, "direction": "up"}, slice(0, 4), 1, "lacks the charge"),
        ({"sustain_minutes": 360, "direction": "down"}, slice(0, 4), 1, "lacks the headroom"),
        ({}, slice(0, 4), 1, "revenue is misstated"),
    ],
)
def test_the_check_refuses(settings, steps, held_mw, fault):
    config = configured(markets={"BE": {"price": 50}}, **settings)
    problem = build_problem(config, gathered(config), chooses_reserves=True)
    idle = solve(holding(problem, np.zeros((1, 24))), 5, OPTIONS)
    reserve_mw = np.zeros((1, 24))
    Schedule.checked(problem, 5, idle)
    reserve_mw[0, steps] = held_mw
    with pytest.raises(PlanError, match=fault):
        Schedule.checked(problem, 5, replace(idle, reserve_mw=reserve_mw))


def test_a_backfill_resumes_with_its_reserves(tmp_path):
    config = configured(price=SYNTHETIC)
    with HistoryStore(tmp_path) as store:
        first, again = (replay(config, gathered(config, days=2), store.checkpoints) for _ in "12")
        other = configured(price=SYNTHETIC, sustain_minutes=90)
        assert replay(other, gathered(other, days=2), store.checkpoints).resumed_days == 0
    assert again.resumed_days == 2
    assert first.schedule.problem.held_mw.any()
    assert np.array_equal(again.schedule.problem.held_mw, first.schedule.problem.held_mw)


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ({"price": -1}, "price must not be negative"),
        ({"block_hours": 5}, "reserves.FCR.block_hours"),
        ({"markets": {"FCR_reserve": {"price": 1}}}, "would clash with the FCR_reserve_mw column"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, fault):
    with pytest.raises(InputError, match=fault):
        configured(**settings)
