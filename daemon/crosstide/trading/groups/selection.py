"""Choosing the few blocks that together do best over all scenarios."""

from collections.abc import Callable

import numpy as np

from crosstide.model.arrays import Floats, Ints

# Scenarios whose own best blocks are candidates, and others that judge them.
_CANDIDATES, _JUDGES = 128, 256
_TRIAL_CANDIDATES, TRIAL_SCENARIOS = 40, 136
# The best blocks are less extreme than single scenarios, so a trial draws these to their mean.
_TAME = 0.7
_ROUNDS = 3

# From rows of prices to feasible blocks.
Place = Callable[[Floats], Floats]


def trial_gain(merit: Floats, place: Place, count: int, planned: Floats) -> float:
    """Return a rough estimate of what `count` block orders would earn over the planned volumes."""
    mean, judges = merit.mean(axis=0), merit[:-_TRIAL_CANDIDATES]
    blocks = _distinct(place(np.vstack([mean, mean + _TAME * (merit[-_TRIAL_CANDIDATES:] - mean)])))
    if not len(blocks):
        return -np.inf
    return float(((blocks[:count] - planned) @ judges.T).max(axis=0).mean())


def select(merit: Floats, place: Place, count: int) -> Floats:
    """Return at most `count` block orders that together earn most over these price scenarios.

    They are picked greedily. Then, as in k-means, each gives way to the best block for the mean of
    the scenarios that it wins.
    """
    mean = merit.mean(axis=0)
    blocks = _distinct(place(np.vstack([mean, merit[-_CANDIDATES:]])))
    if len(blocks) <= count:
        # There is room for days that no scenario foresees: a block costs nothing to offer.
        wilder = [mean + stretch * (merit[:_CANDIDATES] - mean) for stretch in (1.5, 3)]
        blocks = _distinct(np.vstack([blocks, place(np.vstack(wilder))]))
        if len(blocks) <= count:
            return blocks
        return blocks[_greedy(blocks @ np.vstack([merit, *wilder]).T, count)]
    blocks = blocks[_greedy(blocks @ merit[:_JUDGES].T, count)]
    for _ in range(_ROUNDS):
        wins = np.eye(len(blocks))[:, (merit @ blocks.T).argmax(axis=1)]
        sums = wins @ merit
        rivals = np.vstack([blocks, place(sums / np.maximum(wins.sum(axis=1, keepdims=True), 1))])
        gains = sums @ rivals.T
        better = np.where(gains.max(axis=1) > gains.diagonal(), gains.argmax(1), range(len(blocks)))
        is_settled, blocks = better.max() < len(blocks), _distinct(rivals[better])
        if is_settled:
            break
    return blocks


def _greedy(values: Floats, count: int) -> Ints:
    """Return the indices of `count` block orders, picked one at a time.

    `values` has each block order's worth in each scenario. Each pick adds the most to the best
    worth that the earlier picks offer.
    """
    gains = (values - values.min(axis=0)).astype(np.float32)
    ones, chosen = np.ones(gains.shape[1], np.float32), np.zeros(count, np.int64)
    for turn in range(count):
        totals = gains @ ones
        totals[chosen[:turn]] = -1
        chosen[turn] = totals.argmax()
        gains -= gains[chosen[turn]].copy()
        np.maximum(gains, 0, out=gains)
    return chosen


def _distinct(blocks: Floats) -> Floats:
    """Return the distinct rows in order of first appearance, told apart by irrational weights."""
    keys = blocks @ np.sqrt(np.arange(blocks.shape[1]) + np.pi) / (blocks.max(initial=0) or 1.0)
    return blocks[np.sort(np.unique(keys.round(9), return_index=True)[1])]
