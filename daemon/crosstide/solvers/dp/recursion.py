"""Bellman's recursion for one battery, with no grid.

The only state is the charge b. If `cost(x)` is what it costs to change it by x in one step, the
least cost of that step and all after it is

    to_go[step](b) = min over x of  cost(x) + to_go[step + 1](keeps * b + x).

`cost` is piecewise linear (see `ladder.py`), so every `to_go` is too, and is held exactly by its
knots. A backward pass builds them; a forward pass then picks each x from the starting charge.
Over a product that is longer than a step, the better of two cases is taken (see `products.py`).
"""

import numpy as np

from crosstide.solvers import answer, band
from crosstide.solvers.dp import curves, products
from crosstide.solvers.dp.curves import Curve
from crosstide.solvers.dp.job import (
    CAP_BINDS,
    LEAVES_BAND,
    TOO_MANY_KNOTS,
    Job,
    Ladder,
    Ladders,
    Pool,
    compiled,
)

# Costs this close, as a share of a full battery at the highest price, differ only by rounding.
NOISE = 5e-14
# A charge this many grains beyond a limit is at it.
SLACK_GRAINS = 1e3

narrow_to_reach = compiled(band.narrow_to_reach)
tidy_charge = compiled(answer.tidy_charge)


@compiled
def roll(
    job: Job, ladders: Ladders, pool: Pool, horizon: int, until: int, soc_mwh: float, grain: float
) -> int:
    """Solve each horizon from where the last ended. Returns the first with a fault, if any has."""
    while horizon < until:
        first, after = job.offsets[horizon], job.offsets[horizon + 1]
        floor_mwh, ceiling_mwh = job.floor_mwh[first:after], job.ceiling_mwh[first:after]
        most_mwh = job.most_stored_mwh[first:after], job.most_drawn_mwh[first:after]
        keeps = job.keeps[first:after]
        narrow_to_reach(soc_mwh, keeps, most_mwh[0], most_mwh[1], floor_mwh, ceiling_mwh)
        noise_eur = _noise_eur(job, ladders, first, after)
        job.fault[0] = TOO_MANY_KNOTS
        if not backward_pass(job, ladders, pool, first, after, soc_mwh, noise_eur):
            break
        job.fault[0] = LEAVES_BAND
        drawn_mwh = forward_pass(job, ladders, pool, first, after, soc_mwh, noise_eur, grain)
        if drawn_mwh < 0:
            break
        job.fault[0] = CAP_BINDS
        if drawn_mwh > job.max_drawn_mwh[horizon] + SLACK_GRAINS / grain:
            break
        # Going on from the published charge makes a resumed run equal an unbroken one.
        horizon, soc_mwh = horizon + 1, job.soc_mwh[after - 1]
    return horizon


@compiled
def backward_pass(
    job: Job, ladders: Ladders, pool: Pool, first: int, after: int, soc_mwh: float, noise_eur: float
) -> bool:
    """Keep, for each step, the cost to go from its end. False if the pool is too small.

    Within a product that is the cost with no long position, and the band is widened to take in
    the bands at the product's ends. Every plan with a long position keeps to that by itself.
    """
    pool.used[0] = 0
    # Within its band, the charge that is left at the end has no value.
    curves.append(pool, job.floor_mwh[after - 1], 0.0)
    curves.append(pool, job.ceiling_mwh[after - 1], 0.0)
    to_go, end = Curve(0, pool.used[0] - 1), after
    job.first_knot[after - 1], job.last_knot[after - 1] = to_go
    for step in range(after - 1, first, -1):
        before = step_back(ladders.free, pool, to_go, step)
        floor_mwh, ceiling_mwh = job.floor_mwh[step - 1], job.ceiling_mwh[step - 1]
        if job.is_joined[step]:
            begin = step
            while job.is_joined[begin]:
                begin -= 1
            lowest_mwh = job.floor_mwh[begin - 1] if begin > first else soc_mwh
            highest_mwh = job.ceiling_mwh[begin - 1] if begin > first else soc_mwh
            floor_mwh = min(floor_mwh, lowest_mwh, job.floor_mwh[end - 1])
            ceiling_mwh = max(ceiling_mwh, highest_mwh, job.ceiling_mwh[end - 1])
        else:
            rungs = products.build_ladder(job, ladders, step, end) if end > step + 1 else 0
            if rungs:
                product, at_end = products.ladder(ladders, rungs), _curve_after(job, end - 1)
                before = curves.lower_envelope(pool, before, step_back(product, pool, at_end, 0))
            end = step
        keeps = job.keeps[step]
        before = curves.restricted(pool, before, floor_mwh * keeps, ceiling_mwh * keeps)
        if keeps < 1:
            for knot in range(before.first, before.last + 1):
                pool.mwh[knot] /= keeps
        if curves.is_full(pool):
            return False
        # Within a product, costs stay comparable with those from its end.
        base_eur = 0.0 if job.is_joined[step] else pool.eur[before.first]
        to_go = curves.compacted(pool, before, to_go.last + 1, base_eur, noise_eur)
        job.first_knot[step - 1], job.last_knot[step - 1] = to_go
    return True


@compiled
def forward_pass(
    job: Job,
    ladders: Ladders,
    pool: Pool,
    first: int,
    after: int,
    soc_mwh: float,
    noise_eur: float,
    grain: float,
) -> float:
    """Pick each move. Returns the energy drawn, or -1 if the best moves leave the band."""
    begin, drawn_mwh, slack_mwh = first, 0.0, SLACK_GRAINS / grain
    while begin < after:
        end = begin + 1
        while end < after and job.is_joined[end]:
            end += 1
        next_mwh, free_eur = soc_mwh, 0.0
        for step in range(begin, end):
            mwh, to_go = next_mwh * job.keeps[step], _curve_after(job, step)
            next_mwh, eur = best_move(ladders.free, pool, to_go, step, mwh, noise_eur, slack_mwh)
            job.change_mwh[step], job.long_mwh[step] = next_mwh - mwh, 0.0
            job.soc_mwh[step] = next_mwh
            free_eur += eur - (curves.value_at(pool, to_go, next_mwh) if step < end - 1 else 0.0)
        rungs = products.build_ladder(job, ladders, begin, end) if end > begin + 1 else 0
        if rungs:
            product, to_go = products.ladder(ladders, rungs), _curve_after(job, end - 1)
            next_mwh, eur = best_move(product, pool, to_go, 0, soc_mwh, noise_eur, slack_mwh)
            if eur < free_eur - noise_eur:
                products.spread(job, ladders, rungs, begin, end, soc_mwh, next_mwh)
                free_eur = eur
        for step in range(begin, end):
            soc_mwh, bounds = job.soc_mwh[step], (job.floor_mwh[step], job.ceiling_mwh[step])
            if free_eur == np.inf or not bounds[0] - slack_mwh <= soc_mwh <= bounds[1] + slack_mwh:
                return -1.0
            job.soc_mwh[step] = tidy_charge(soc_mwh, bounds[0], bounds[1], grain)
            drawn_mwh -= min(job.change_mwh[step], 0.0)
        begin = end
    return drawn_mwh


@compiled
def step_back(ladder: Ladder, pool: Pool, to_go: Curve, step: int) -> Curve:
    """Return the cost to go from a step's start, given that from its end.

    Rungs may be offered one after another, in any order, because the best are taken first of their
    own accord. That would also let a step buy in one market and sell in another; where that pays,
    the two directions are worked out apart and the better is taken (equation 11).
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
def best_move(
    ladder: Ladder,
    pool: Pool,
    to_go: Curve,
    step: int,
    soc_mwh: float,
    noise_eur: float,
    slack_mwh: float,
) -> tuple[float, float]:
    """Return the best next charge and its total cost; infinite if the band is out of reach.

    A sum of two piecewise-linear functions is least at a knot of one of them. So try idling, the
    end of each rung, and each knot of `to_go`. Of two equally good moves the smaller wins.
    """
    lowest_mwh = highest_mwh = soc_mwh
    mwh = curves.clamp(pool, to_go, soc_mwh)
    best = mwh, _cost(ladder, step, mwh - soc_mwh) + curves.value_at(pool, to_go, mwh)
    for rung in range(ladder.low_mwh.shape[0]):
        low_mwh, high_mwh = ladder.low_mwh[rung, step], ladder.high_mwh[rung, step]
        if high_mwh > low_mwh:
            mwh = soc_mwh + (high_mwh if low_mwh >= 0 else low_mwh)
            lowest_mwh, highest_mwh = min(lowest_mwh, mwh), max(highest_mwh, mwh)
            # Beyond the curve, its nearer end is tried as a knot.
            if pool.mwh[to_go.first] <= mwh <= pool.mwh[to_go.last]:
                eur = _cost(ladder, step, mwh - soc_mwh) + curves.value_at(pool, to_go, mwh)
                best = _better(best, (mwh, eur), soc_mwh, noise_eur)
    for knot in range(to_go.first, to_go.last + 1):
        if lowest_mwh < pool.mwh[knot] < highest_mwh and pool.mwh[knot] != best[0]:
            eur = _cost(ladder, step, pool.mwh[knot] - soc_mwh) + pool.eur[knot]
            best = _better(best, (pool.mwh[knot], eur), soc_mwh, noise_eur)
    is_in_reach = lowest_mwh - slack_mwh <= best[0] <= highest_mwh + slack_mwh
    return best[0], best[1] if is_in_reach else np.inf


@compiled
def _better(
    old: tuple[float, float], new: tuple[float, float], soc_mwh: float, noise_eur: float
) -> tuple[float, float]:
    """Return the better of two moves, each of which is a next charge and its total cost."""
    is_smaller_move = abs(new[0] - soc_mwh) < abs(old[0] - soc_mwh)
    return new if new[1] < old[1] + (noise_eur if is_smaller_move else -noise_eur) else old


@compiled
def _cost(ladder: Ladder, step: int, change_mwh: float) -> float:
    """Return the cost of a change in charge: equations 8 and 9, summed over the markets."""
    eur = 0.0
    for rung in range(ladder.low_mwh.shape[0] if change_mwh else 0):
        low_mwh, high_mwh = ladder.low_mwh[rung, step], ladder.high_mwh[rung, step]
        traded_mwh = min(max(change_mwh, low_mwh), high_mwh) - min(max(0.0, low_mwh), high_mwh)
        eur += ladder.eur_per_mwh[rung, step] * traded_mwh
    return eur


@compiled
def _pays_both_ways(ladder: Ladder, step: int) -> bool:
    """Return whether some market pays more for a MWh in the cells than another asks for it."""
    cheapest, dearest = np.inf, -np.inf
    for rung in range(ladder.low_mwh.shape[0]):
        price, low_mwh = ladder.eur_per_mwh[rung, step], ladder.low_mwh[rung, step]
        if ladder.high_mwh[rung, step] > low_mwh >= 0:
            cheapest = min(cheapest, price)
        elif ladder.high_mwh[rung, step] > low_mwh:
            dearest = max(dearest, price)
    return dearest > cheapest


@compiled
def _noise_eur(job: Job, ladders: Ladders, first: int, after: int) -> float:
    fullest_mwh = highest_price = 0.0
    for step in range(first, after):
        fullest_mwh = max(fullest_mwh, job.ceiling_mwh[step])
        for rung in range(ladders.free.low_mwh.shape[0]):
            highest_price = max(highest_price, abs(ladders.free.eur_per_mwh[rung, step]))
    return NOISE * fullest_mwh * highest_price


@compiled
def _curve_after(job: Job, step: int) -> Curve:
    return Curve(job.first_knot[step], job.last_knot[step])
