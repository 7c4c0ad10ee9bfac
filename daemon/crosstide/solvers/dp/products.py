"""A product that spans several steps, as one step with a ladder of its own.

Either the long markets hold no position, and the steps are free. Or they hold one, and then every
step goes its way, so the cost is a convex function of the energy moved. This module builds that.

Cut the battery's power into layers, from the top down. Where the long markets take a layer, they
take it in every step, and in each it displaces the dearest of the free markets. Each layer decides
for itself: it first takes the steps that are cheap in the free markets, and then, for the price of
the difference, swaps them for the whole product.
"""

import numpy as np

from crosstide.solvers.dp.job import Job, Ladder, Ladders, compiled

# A thinner layer, as a share of the battery's power, is rounding.
_THINNEST = 1e-12


@compiled
def build_ladder(job: Job, ladders: Ladders, begin: int, end: int) -> int:
    """Build a product's ladder, and return its number of rungs: zero if no long position pays."""
    rungs = 0
    for sign in (1.0, -1.0):
        first, top = rungs, 0.0
        rungs = _add_layers(job, ladders, begin, end, sign, first)
        _, low_mwh, high_mwh = ladders.product
        for rung in range(first, rungs):
            bottom, top = top, top + sign * high_mwh[rung, 0]
            low_mwh[rung, 0], high_mwh[rung, 0] = min(bottom, top), max(bottom, top)
    return rungs


@compiled
def ladder(ladders: Ladders, rungs: int) -> Ladder:
    eur_per_mwh, low_mwh, high_mwh = ladders.product
    return Ladder(eur_per_mwh[:rungs], low_mwh[:rungs], high_mwh[:rungs])


@compiled
def spread(
    job: Job, ladders: Ladders, rungs: int, begin: int, end: int, soc_mwh: float, next_mwh: float
) -> None:
    """Share a product's move between its steps: the long part evenly, the rest cheapest first."""
    move_mwh, long_mwh, free = next_mwh - soc_mwh, 0.0, ladders.free
    sign = 1.0 if move_mwh > 0 else -1.0
    for rung in range(rungs):
        near_mwh, far_mwh = _ends(ladders.product, rung, 0, sign)
        traded_mwh = max(min(sign * move_mwh, far_mwh) - max(near_mwh, 0.0), 0.0)
        long_mwh += ladders.long_share[rung] * traded_mwh
    rate = long_mwh / _hours(job, begin, end)
    for step in range(begin, end):
        moved_mwh = rate * job.hours[step]
        for rung in range(*_side(free, sign)):
            left_mwh, cost = sign * move_mwh - long_mwh, sign * free.eur_per_mwh[rung, step]
            for other_step in range(begin, end):
                for other in range(*_side(free, sign)):
                    other_cost = sign * free.eur_per_mwh[other, other_step]
                    is_earlier = other_step < step or (other_step == step and other < rung)
                    if other_cost < cost or (other_cost == cost and is_earlier):
                        left_mwh -= _room_mwh(job, free, other, other_step, sign, rate)
            moved_mwh += max(min(left_mwh, _room_mwh(job, free, rung, step, sign, rate)), 0.0)
        job.change_mwh[step], job.long_mwh[step] = sign * moved_mwh, sign * rate * job.hours[step]
        job.soc_mwh[step] = soc_mwh = soc_mwh + sign * moved_mwh


@compiled
def _add_layers(job: Job, ladders: Ladders, begin: int, end: int, sign: float, first: int) -> int:
    """Add one direction's rungs in order of cost, with their widths in `high_mwh`.

    A level is a rate, in MWh an hour, that is counted down from the battery's limit.
    """
    hours, deepest = _hours(job, begin, end), 0.0
    for step in range(begin, end):
        deepest = max(deepest, _most_mwh(job, step, sign) / job.hours[step])
    rungs, level = first, 0.0
    while level < deepest * (1 - _THINNEST):
        below = _next_level(job, ladders, begin, end, sign, level + deepest * _THINNEST, deepest)
        middle, rate = (level + below) / 2, below - level
        whole = hours * _cost_at(ladders.long, begin, sign, middle * job.hours[begin])
        # The price of a swap rises as steps are taken before it, and so more are.
        swap, left_hours, taken, before = whole / hours, hours, 0, -1
        while before < taken < end - begin and swap < np.inf:
            before, taken, left_hours, left = taken, 0, 0.0, whole
            for step in range(begin, end):
                cost = _displaced_cost(job, ladders, step, sign, middle)
                if cost < swap:
                    taken, left = taken + 1, left - cost * job.hours[step]
                else:
                    left_hours += job.hours[step]
            if taken > before:
                swap = max(left / left_hours, swap) if taken < end - begin else np.inf
        if swap < np.inf:
            share = hours / left_hours
            rungs = _insert(ladders, first, rungs, sign, swap, rate * left_hours, share)
        elif level == 0:
            return first  # no later layer suits the long markets better
        for step in range(begin, end):
            cost = _displaced_cost(job, ladders, step, sign, middle)
            if cost < swap:
                rungs = _insert(ladders, first, rungs, sign, cost, rate * job.hours[step], 0.0)
        level = below
    return rungs


@compiled
def _next_level(
    job: Job, ladders: Ladders, begin: int, end: int, sign: float, level: float, deepest: float
) -> float:
    """Return the first level beyond this one at which some price changes."""
    for rung in range(*_side(ladders.long, sign)):
        edge = _ends(ladders.long, rung, begin, sign)[1] / job.hours[begin]
        deepest = edge if level < edge < deepest else deepest
    for step in range(begin, end):
        for rung in range(*_side(ladders.free, sign)):
            for mwh in _ends(ladders.free, rung, step, sign):
                edge = (_most_mwh(job, step, sign) - mwh) / job.hours[step]
                deepest = edge if level < edge < deepest else deepest
    return deepest


@compiled
def _insert(
    ladders: Ladders, first: int, rungs: int, sign: float, cost: float, mwh: float, share: float
) -> int:
    (eur_per_mwh, _, width_mwh), shares = ladders.product, ladders.long_share
    for rung in range(first, rungs):
        if share == shares[rung] == 0 and eur_per_mwh[rung, 0] == sign * cost:
            width_mwh[rung, 0] += mwh
            return rungs
    at = rungs
    while at > first and sign * eur_per_mwh[at - 1, 0] > cost:
        eur_per_mwh[at, 0], width_mwh[at, 0] = eur_per_mwh[at - 1, 0], width_mwh[at - 1, 0]
        shares[at] = shares[at - 1]
        at -= 1
    eur_per_mwh[at, 0], width_mwh[at, 0], shares[at] = sign * cost, mwh, share
    return rungs + 1


@compiled
def _displaced_cost(job: Job, ladders: Ladders, step: int, sign: float, level: float) -> float:
    return _cost_at(ladders.free, step, sign, _most_mwh(job, step, sign) - level * job.hours[step])


@compiled
def _cost_at(ladder: Ladder, step: int, sign: float, mwh: float) -> float:
    """Return the cost of a MWh this far up one side of the ladder; infinite past its rungs."""
    for rung in range(*_side(ladder, sign)):
        near_mwh, far_mwh = _ends(ladder, rung, step, sign)
        if near_mwh <= mwh < far_mwh:
            return float(sign * ladder.eur_per_mwh[rung, step])
    return np.inf


@compiled
def _room_mwh(job: Job, free: Ladder, rung: int, step: int, sign: float, rate: float) -> float:
    """Return what a long position of this rate leaves of a free rung."""
    near_mwh, far_mwh = _ends(free, rung, step, sign)
    far_mwh = min(far_mwh, _most_mwh(job, step, sign) - rate * job.hours[step])
    return float(max(far_mwh - near_mwh, 0.0))


@compiled
def _side(ladder: Ladder, sign: float) -> tuple[int, int]:
    """Return the range of the rungs that go this way."""
    half = ladder.low_mwh.shape[0] // 2
    return (0, half) if sign > 0 else (half, 2 * half)


@compiled
def _ends(ladder: Ladder, rung: int, step: int, sign: float) -> tuple[float, float]:
    """Return the nearer and the farther end of a rung, as distances in this direction."""
    low_mwh, high_mwh = ladder.low_mwh[rung, step], ladder.high_mwh[rung, step]
    return (low_mwh, high_mwh) if sign > 0 else (-high_mwh, -low_mwh)


@compiled
def _most_mwh(job: Job, step: int, sign: float) -> float:
    return float(job.most_stored_mwh[step] if sign > 0 else job.most_drawn_mwh[step])


@compiled
def _hours(job: Job, begin: int, end: int) -> float:
    hours = 0.0
    for step in range(begin, end):
        hours += job.hours[step]
    return hours
