import numpy as np
import pytest

from crosstide.model.positions import dispatch_of, solver_of
from crosstide.model.schedule import Schedule
from crosstide.replay.summary import summarise
from crosstide.solvers.interface import solve
from crosstide.solvers.lots import in_whole_lots
from crosstide.solvers.options import SolverOptions
from tests.support.market_history import file_config, replayed, synthetic_series
from tests.support.plans import codes
from tests.support.problems import random_problem


def lots_in(schedule, lots_mw):
    market_mw = schedule.dispatch.market_mw
    return market_mw * schedule.problem.volume_per_mw(market_mw > 0) / np.array(lots_mw)[:, None]


@pytest.mark.parametrize("seed", range(25))
def test_any_day_can_be_rounded_and_stays_feasible(seed):
    problem, start_mwh = random_problem(seed, coupled=bool(seed % 2))
    problem, battery = problem.slice_days(0, 1), problem.battery
    best = solve(problem, start_mwh, SolverOptions())
    rating_mw = max(battery.charge_mw, battery.discharge_mw)
    lots_mw = np.random.default_rng(seed).choice([0.02, 0.13, 0.4, 3], len(problem.markets))
    lots_mw = lots_mw * (rating_mw or 1)
    market_mw = in_whole_lots(problem, start_mwh, best.market_mw, lots_mw)
    anywhere = problem.with_steps(
        soc_floor_mwh=np.zeros(problem.hours.size),
        soc_ceiling_mwh=np.full(problem.hours.size, battery.capacity_mwh),
    )
    dispatch = dispatch_of(problem, start_mwh, market_mw, solver_of(best))
    lots = lots_in(Schedule.checked(anywhere, start_mwh, dispatch), lots_mw)
    assert lots == pytest.approx(lots.round(), abs=1e-9)


def test_small_lots_cost_little_and_honour_blocks_and_products(tmp_path):
    def traded(lot_mw):
        config = file_config(
            tmp_path,
            synthetic_series(23, minutes=30),
            be={"lot_mw": lot_mw},
            gb={"lot_mw": lot_mw, "product_minutes": 60},
            blocking=[{"floor_mwh": 3.33, "hours": ["17:00-20:00"]}],
        )
        return replayed(config, 20, 22)

    rounded, exact = traded(0.1), traded(0)
    bids = rounded.settlement.expected
    lots = lots_in(bids, [0.1, 0.1])
    assert lots == pytest.approx(lots.round(), abs=1e-9)
    assert lots[1].any()
    assert lots[1, ::2].tolist() == lots[1, 1::2].tolist()
    assert not bids.shortfall_mwh.any()
    assert rounded.settlement.figures["deviation_mwh"] == 0
    assert (
        bids.dispatch.revenue_eur.sum()
        > 0.97 * exact.settlement.expected.dispatch.revenue_eur.sum()
    )


def test_an_end_target_between_lots_is_missed_and_said_to_be(tmp_path):
    config = file_config(
        tmp_path,
        synthetic_series(21),
        battery={"charge_efficiency": 1, "discharge_efficiency": 1},
        be={"lot_mw": 1},
        gb={"lot_mw": 50},
        planning={"end_soc_mwh": 5.3},
    )
    result = replayed(config, 20, 20)
    assert result.schedule.end_soc_mwh == pytest.approx(5)
    assert result.settlement.expected.shortfall_mwh.max() == pytest.approx(0.3)
    assert "shortfall" in codes(summarise(result))
