"""Bellman's recursion for one battery, with no grid.

The only state is the charge b. If `cost(x)` is what it costs to change it by x in one step, the
least cost of that step and all after it is

    to_go[step](b) = min over x of  cost(x) + to_go[step + 1](b + x).

`cost` is piecewise linear (see `ladder.py`), so every `to_go` is too, and is held exactly by its
knots. A backward pass builds them; a forward pass then picks each x from the starting charge.
"""

import numpy as np

from crosstide.model.arrays import Floats, Ints
from crosstide.solvers import answer, band
from crosstide.solvers.dp import curves
from crosstide.solvers.dp.curves import Curve, Pool, compiled
from crosstide.solvers.dp.job import Job
from crosstide.solvers.dp.ladder import Ladder

# Costs this close, as a share of a full battery at the highest price, differ only by rounding.
NOISE = 5e-14

narrow_to_reach = compiled(band.narrow_to_reach)
tidy_charge = compiled(answer.tidy_charge)


@compiled
def roll(job: Job, ladder: Ladder, pool: Pool, soc_mwh: float, grain: float) -> int:
    """Solve each horizon from where the last ended. Returns how many fitted in the pool."""
    for horizon in range(job.offsets.size - 1):
        first, after = job.offsets[horizon], job.offsets[horizon + 1]
        floor_mwh, ceiling_mwh = job.floor_mwh[first:after], job.ceiling_mwh[first:after]
        most_mwh = job.most_stored_mwh[first:after], job.most_drawn_mwh[first:after]
        narrow_to_reach(soc_mwh, most_mwh[0], most_mwh[1], floor_mwh, ceiling_mwh)
        noise_eur = _noise_eur(ladder, job.ceiling_mwh, first, after)
        if not backward_pass(job, ladder, pool, first, after, noise_eur):
            return horizon
        for step in range(first, after):
            to_go = _curve_after(job.knots, step)
            next_mwh = best_next_charge(job, ladder, pool, to_go, step, soc_mwh, noise_eur)
            job.change_mwh[step], soc_mwh = next_mwh - soc_mwh, next_mwh
            bounds = job.floor_mwh[step], job.ceiling_mwh[step]
            job.soc_mwh[step] = tidy_charge(soc_mwh, bounds[0], bounds[1], grain)
        # Going on from the published charge makes a resumed run equal an unbroken one.
        soc_mwh = job.soc_mwh[after - 1]
    return job.offsets.size - 1


@compiled
def backward_pass(
    job: Job, ladder: Ladder, pool: Pool, first: int, after: int, noise_eur: float
) -> bool:
    """Keep, for each step, the cost to go from its end. False if the pool is too small."""
    pool.used[0] = 0
    # Within its band, the charge that is left at the end has no value.
    curves.append(pool, job.floor_mwh[after - 1], 0.0)
    curves.append(pool, job.ceiling_mwh[after - 1], 0.0)
    to_go = Curve(0, pool.used[0] - 1)
    job.knots[0, after - 1], job.knots[1, after - 1] = to_go
    for step in range(after - 1, first, -1):
        before = step_back(ladder, pool, to_go, step)
        before = curves.restricted(pool, before, job.floor_mwh[step - 1], job.ceiling_mwh[step - 1])
        if curves.is_full(pool):
            return False
        to_go = curves.compacted(pool, before, to_go.last + 1, noise_eur)
        job.knots[0, step - 1], job.knots[1, step - 1] = to_go
    return True


@compiled
def step_back(ladder: Ladder, pool: Pool, to_go: Curve, step: int) -> Curve:
    """The cost to go from a step's start, given that from its end.

    Rungs may be offered one after another, in any order, because the best are taken first of
    their own accord. That would also let a step buy in one market and sell in another; where
    that pays, the two directions are worked out apart and the better is taken (equation 11).
    """
    apart = _pays_both_ways(ladder, step)
    storing = drawing = to_go
    for rung in range(ladder.low_mwh.shape[0]):
        price, low_mwh = ladder.eur_per_mwh[rung, step], ladder.low_mwh[rung, step]
        width_mwh = ladder.high_mwh[rung, step] - low_mwh
        if width_mwh > 0 and low_mwh >= 0:
            storing = curves.with_trade(pool, storing, price, 0.0, width_mwh)
            drawing = drawing if apart else storing
        elif width_mwh > 0:
            drawing = curves.with_trade(pool, drawing, price, -width_mwh, 0.0)
    return curves.lower_envelope(pool, storing, drawing) if apart else drawing


@compiled
def best_next_charge(
    job: Job, ladder: Ladder, pool: Pool, to_go: Curve, step: int, soc_mwh: float, noise_eur: float
) -> float:
    """A sum of two piecewise-linear functions is least at a knot of one of them.

    So try idling, the end of each rung, and each knot of `to_go`, brought within reach. Of two
    equally good moves the smaller wins.
    """
    lowest_mwh = soc_mwh - job.most_drawn_mwh[step]
    highest_mwh = soc_mwh + job.most_stored_mwh[step]
    mwh = curves.clamp(pool, to_go, soc_mwh)
    best = mwh, _cost(ladder, step, mwh - soc_mwh) + curves.value_at(pool, to_go, mwh)
    for rung in range(ladder.low_mwh.shape[0]):
        low_mwh, high_mwh = ladder.low_mwh[rung, step], ladder.high_mwh[rung, step]
        if high_mwh > low_mwh:
            mwh = curves.clamp(pool, to_go, soc_mwh + (high_mwh if low_mwh >= 0 else low_mwh))
            eur = _cost(ladder, step, mwh - soc_mwh) + curves.value_at(pool, to_go, mwh)
            best = _better(best, (mwh, eur), soc_mwh, noise_eur)
    for knot in range(to_go.first, to_go.last + 1):
        if lowest_mwh < pool.mwh[knot] < highest_mwh:
            eur = _cost(ladder, step, pool.mwh[knot] - soc_mwh) + pool.eur[knot]
            best = _better(best, (pool.mwh[knot], eur), soc_mwh, noise_eur)
    return best[0]


@compiled
def _better(
    old: tuple[float, float], new: tuple[float, float], soc_mwh: float, noise_eur: float
) -> tuple[float, float]:
    """Each is a next charge and its total cost."""
    is_smaller_move = abs(new[0] - soc_mwh) < abs(old[0] - soc_mwh)
    return new if new[1] < old[1] + (noise_eur if is_smaller_move else -noise_eur) else old


@compiled
def _cost(ladder: Ladder, step: int, change_mwh: float) -> float:
    """Equations 8 and 9, summed over the markets."""
    eur = 0.0
    for rung in range(ladder.low_mwh.shape[0]):
        low_mwh, high_mwh = ladder.low_mwh[rung, step], ladder.high_mwh[rung, step]
        traded_mwh = min(max(change_mwh, low_mwh), high_mwh) - min(max(0.0, low_mwh), high_mwh)
        eur += ladder.eur_per_mwh[rung, step] * traded_mwh
    return eur


@compiled
def _pays_both_ways(ladder: Ladder, step: int) -> bool:
    """Whether some market pays more for a MWh in the cells than another asks for it."""
    cheapest, dearest = np.inf, -np.inf
    for rung in range(ladder.low_mwh.shape[0]):
        price, low_mwh = ladder.eur_per_mwh[rung, step], ladder.low_mwh[rung, step]
        if ladder.high_mwh[rung, step] > low_mwh >= 0:
            cheapest = min(cheapest, price)
        elif ladder.high_mwh[rung, step] > low_mwh:
            dearest = max(dearest, price)
    return dearest > cheapest


@compiled
def _noise_eur(ladder: Ladder, ceiling_mwh: Floats, first: int, after: int) -> float:
    fullest_mwh = highest_price = 0.0
    for step in range(first, after):
        fullest_mwh = max(fullest_mwh, ceiling_mwh[step])
        for rung in range(ladder.low_mwh.shape[0]):
            highest_price = max(highest_price, abs(ladder.eur_per_mwh[rung, step]))
    return NOISE * fullest_mwh * highest_price


@compiled
def _curve_after(knots: Ints, step: int) -> Curve:
    return Curve(knots[0, step], knots[1, step])
