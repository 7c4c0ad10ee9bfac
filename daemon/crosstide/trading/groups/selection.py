"""Choosing the few blocks that together do best over all scenarios."""

from collections.abc import Callable

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints

# Scenarios whose own best blocks are candidates; and those, apart from them, that judge a trial.
_CANDIDATES, _TRIAL_CANDIDATES, _TRIAL_SCENARIOS = 160, 64, 192
_ROUNDS = 3

# From rows of prices to feasible blocks.
Place = Callable[[Floats], Floats]


def trial_value(merit: Floats, place: Place, count: int) -> float:
    """Roughly what `count` blocks would earn. It is cheap, and serves to compare windows."""
    blocks = _distinct(place(np.vstack([merit.mean(axis=0), merit[-_TRIAL_CANDIDATES:]])))
    if not len(blocks):
        return -np.inf
    values = blocks @ merit[:_TRIAL_SCENARIOS].T
    return float(values[_greedy(values, count)].max(axis=0).mean())


def select(merit: Floats, place: Place, count: int) -> Floats:
    """(blocks, products) At most `count`, from (scenarios, products) prices.

    They are picked greedily. Then, as in k-means, each gives way to the best block for the mean
    of the scenarios that it wins.
    """
    blocks = _distinct(place(np.vstack([merit.mean(axis=0), merit[-_CANDIDATES:]])))
    if not len(blocks):
        return blocks
    single = merit.T.astype(np.float32)
    blocks = blocks[_greedy(blocks.astype(np.float32) @ single, count)]
    for _ in range(_ROUNDS):
        wins = _wins(blocks @ merit.T)
        sums = wins @ merit
        rivals = np.vstack([blocks, place(sums / np.maximum(wins.sum(axis=1, keepdims=True), 1))])
        blocks = _distinct(rivals[(sums @ rivals.T).argmax(axis=1)])
    return blocks


def _wins(values: Floats) -> Bools:
    wins: Bools = values.argmax(axis=0) == np.arange(len(values))[:, None]
    return wins


def _greedy(values: Floats, count: int) -> Ints:
    """Rows of (blocks, scenarios), each the one that adds most to those before it."""
    if len(values) <= count:
        return np.arange(len(values))
    gains = (values - values.min(axis=0)).astype(np.float32)
    ones, chosen = np.ones(gains.shape[1], np.float32), []
    for _ in range(count):
        totals = gains @ ones
        if chosen and totals.max() <= 0:
            break
        chosen.append(int(totals.argmax()))
        gains -= gains[chosen[-1]].copy()
        np.maximum(gains, 0, out=gains)
    return np.array(chosen)


def _distinct(blocks: Floats) -> Floats:
    firsts = {row.tobytes(): index for index, row in reversed([*enumerate(blocks.round(9))])}
    return blocks[sorted(firsts.values())]
