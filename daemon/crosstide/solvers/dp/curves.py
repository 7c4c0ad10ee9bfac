"""Continuous piecewise-linear functions from MWh to euros.

Knots live in one `Pool`, and each operation appends its result to it. Nothing here allocates or
raises, so the machine code runs without numba (see `native.py`).
"""

from typing import NamedTuple

import numpy as np

from crosstide.solvers.dp.job import Pool, compiled


class Curve(NamedTuple):
    """Knots `first` to `last` of the pool, in rising order of MWh. Undefined outside them."""

    first: int
    last: int


@compiled
def append(pool: Pool, mwh: float, eur: float) -> None:
    """Add a knot to the pool. A full pool overwrites its last one, so check `is_full`."""
    knot = pool.used[0]
    pool.mwh[knot], pool.eur[knot] = mwh, eur
    pool.used[0] = min(knot + 1, len(pool.mwh) - 1)


@compiled
def is_full(pool: Pool) -> bool:
    return bool(pool.used[0] == len(pool.mwh) - 1)


@compiled
def value_at(pool: Pool, curve: Curve, mwh: float) -> float:
    knot = curve.first
    while knot < curve.last and pool.mwh[knot] < mwh:
        knot += 1
    return _value_before(pool, curve, knot, mwh)


@compiled
def _value_before(pool: Pool, curve: Curve, knot: int, mwh: float) -> float:
    """Return the value at `mwh`, given the first knot at or after it; infinite outside."""
    if knot > curve.last:
        return np.inf
    if pool.mwh[knot] == mwh:
        return float(pool.eur[knot])
    if knot == curve.first:
        return np.inf
    share = (pool.mwh[knot] - mwh) / (pool.mwh[knot] - pool.mwh[knot - 1])
    return float(pool.eur[knot] + share * (pool.eur[knot - 1] - pool.eur[knot]))


@compiled
def lower_envelope(pool: Pool, a: Curve, b: Curve) -> Curve:
    """Return the lesser of two overlapping curves: the lower one's knots, and the crossings."""
    first, next_a, next_b = pool.used[0], a.first, b.first
    last_mwh = last_eur = last_lead = np.nan
    while next_a <= a.last or next_b <= b.last:
        on_a = next_b > b.last or (next_a <= a.last and pool.mwh[next_a] <= pool.mwh[next_b])
        mwh = pool.mwh[next_a if on_a else next_b]
        on_b = not on_a or (next_b <= b.last and pool.mwh[next_b] == mwh)
        eur_a, eur_b = _value_before(pool, a, next_a, mwh), _value_before(pool, b, next_b, mwh)
        lead = eur_a - eur_b
        if -np.inf < lead * last_lead < 0:
            share = last_lead / (last_lead - lead)
            append(pool, last_mwh + share * (mwh - last_mwh), last_eur + share * (eur_a - last_eur))
        if (on_a and lead <= 0) or (on_b and lead >= 0):
            append(pool, mwh, min(eur_a, eur_b))
        last_mwh, last_eur, last_lead = mwh, eur_a, lead
        next_a, next_b = next_a + on_a, next_b + on_b
    return Curve(first, pool.used[0] - 1)


@compiled
def with_trade(pool: Pool, curve: Curve, price: float, least_mwh: float, most_mwh: float) -> Curve:
    """Return, at each charge b, the least `price * x + curve(b + x)` for x in the range.

    Add the price to the curve's slope, and it falls into one valley or several. On the way down a
    valley it pays to trade the most, and on the way up the least: so the two sides move apart, and
    a line of the trade's price joins them. The result is the lower envelope of the valleys.
    """
    result, knot = curve, curve.first
    while True:
        is_first_valley, first = knot == curve.first, pool.used[0]
        append(pool, pool.mwh[knot] - most_mwh, pool.eur[knot] + price * most_mwh)
        while knot < curve.last and not _rise(pool, knot, price) > 0:
            knot += 1
            append(pool, pool.mwh[knot] - most_mwh, pool.eur[knot] + price * most_mwh)
        append(pool, pool.mwh[knot] - least_mwh, pool.eur[knot] + price * least_mwh)
        while knot < curve.last and _rise(pool, knot, price) >= 0:
            knot += 1
            append(pool, pool.mwh[knot] - least_mwh, pool.eur[knot] + price * least_mwh)
        valley = Curve(first, pool.used[0] - 1)
        result = valley if is_first_valley else lower_envelope(pool, result, valley)
        if knot >= curve.last or is_full(pool):
            return result


@compiled
def _rise(pool: Pool, knot: int, price: float) -> float:
    width_mwh = pool.mwh[knot + 1] - pool.mwh[knot]
    return float(pool.eur[knot + 1] - pool.eur[knot] + price * width_mwh)


@compiled
def clamp(pool: Pool, curve: Curve, mwh: float) -> float:
    """Return the nearest point at which the curve is defined."""
    return float(min(max(mwh, pool.mwh[curve.first]), pool.mwh[curve.last]))


@compiled
def restricted(pool: Pool, curve: Curve, floor_mwh: float, ceiling_mwh: float) -> Curve:
    """Return the part of the curve between floor and ceiling."""
    first = pool.used[0]
    left_mwh, right_mwh = clamp(pool, curve, floor_mwh), clamp(pool, curve, ceiling_mwh)
    append(pool, left_mwh, value_at(pool, curve, left_mwh))
    for knot in range(curve.first, curve.last):
        if left_mwh < pool.mwh[knot] < right_mwh:
            append(pool, pool.mwh[knot], pool.eur[knot])
    if right_mwh > left_mwh:
        append(pool, right_mwh, value_at(pool, curve, right_mwh))
    return Curve(first, pool.used[0] - 1)


@compiled
def compacted(pool: Pool, curve: Curve, first: int, base_eur: float, noise_eur: float) -> Curve:
    """Move the curve down to knot `first`, freeing all after it, and drop its collinear knots.

    It is also lowered by `base_eur`, which changes no decision and keeps rounding small.
    """
    pool.used[0] = first
    for knot in range(curve.first, curve.last + 1):
        mwh, eur = pool.mwh[knot], pool.eur[knot] - base_eur
        if pool.used[0] >= first + 2 and _is_in_line(pool, pool.used[0] - 1, mwh, eur, noise_eur):
            pool.used[0] -= 1
        append(pool, mwh, eur)
    return Curve(first, pool.used[0] - 1)


@compiled
def _is_in_line(pool: Pool, knot: int, next_mwh: float, next_eur: float, noise_eur: float) -> bool:
    """Return whether the knot lies on the line from the knot before it to the next point."""
    span_mwh, span_eur = next_mwh - pool.mwh[knot - 1], next_eur - pool.eur[knot - 1]
    part_mwh, part_eur = pool.mwh[knot] - pool.mwh[knot - 1], pool.eur[knot] - pool.eur[knot - 1]
    return bool(abs(part_eur * span_mwh - span_eur * part_mwh) <= noise_eur * span_mwh)
