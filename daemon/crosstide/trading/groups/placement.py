"""Placing a window's energy in its best products, for many rows of prices at once.

Volumes are in lots, where there are any. Every limit is on one product or on a run of them, so
filling the products in order of merit is optimal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints

_DUST = 1e-9
# Where a product holds this many lots, one of them matters little.
SMALL_LOTS = 40
# How many standard deviations below the marginal price a product may be and still join the span.
_EASES = (0.01, 0.4)


@dataclass(frozen=True, eq=False)
class Room:
    """Where a group's volume may go."""

    # (products,) The most in each; and the least and the most by the end of each.
    most: Floats
    least_so_far: Floats
    most_so_far: Floats
    total: float
    # Whether a block needs a lot in every product from its first to its last.
    is_in_lots: bool

    @cached_property
    def _is_free(self) -> bool:
        """Whether the earliest and the latest placement both keep within the running limits."""
        soonest = np.minimum(self.most.cumsum(), self.total)
        latest = np.maximum(self.total - (self.most.sum() - self.most.cumsum()), 0)
        slack = _DUST * self.total
        is_over, is_under = soonest > self.most_so_far + slack, latest < self.least_so_far - slack
        return not (is_over | is_under).any()

    def place(self, merit: Floats) -> Floats:
        """Return the best feasible volumes by product for each row of prices; higher is better.

        A row may give several block orders, or none.
        """
        order = np.argsort(-merit, axis=1, kind="stable")
        volumes = self._filled(
            order, np.zeros(merit.shape), np.broadcast_to(self.most, merit.shape)
        )
        if self.is_in_lots:
            volumes = self._without_gaps(merit, order, volumes)
        so_far, slack = volumes.cumsum(axis=1), _DUST * self.total
        fits = (so_far <= self.most_so_far + slack) & (so_far >= self.least_so_far - slack)
        return volumes[fits.all(axis=1) & (abs(so_far[:, -1] - self.total) <= slack)]

    def _without_gaps(self, merit: Floats, order: Ints, volumes: Floats) -> Floats:
        """Return each row's volumes over its best span, with a lot or more in every product."""
        used = volumes > 0
        since, until = (np.maximum.accumulate(used[:, ::way], axis=1)[:, ::way] for way in (1, -1))
        spans = [since & until]
        # A shorter span may be better where a lot is large, and is needed where a product is shut.
        if self.most.max() < SMALL_LOTS or self.most.min() < 1:
            above = merit - np.where(used, merit, np.inf).min(axis=1, keepdims=True)
            spread = merit.std(axis=1, keepdims=True) + _DUST
            spans += [_best_span(self._gains(above + ease * spread)) for ease in _EASES]
        least = np.vstack(spans).astype(np.float64)
        placed = self._filled(np.vstack([order] * len(spans)), least, least * self.most)
        return placed[(placed <= self.most).all(axis=1)]

    def _gains(self, above: Floats) -> Floats:
        barrier = -(abs(above).max() + 1) * self.most.sum()
        return np.where(self.most < 1, barrier, np.where(above > 0, above * self.most, above))

    def _filled(self, order: Ints, least: Floats, most: Floats) -> Floats:
        rows = np.arange(len(order))[:, None]
        spare, volumes = np.maximum(most - least, 0)[rows, order], least.copy()
        left = self.total - least.sum(axis=1, keepdims=True)
        if self._is_free:
            volumes[rows, order] += (left - (spare.cumsum(axis=1) - spare)).clip(0, spare)
            return np.where(volumes > _DUST * self.total, volumes, 0.0)
        products = np.arange(self.most.size)
        for rank in products:
            so_far, product = volumes.cumsum(axis=1), order[:, rank : rank + 1]
            # No run of products may hold more than lies between the limits at its two ends.
            after = np.where(products >= product, self.most_so_far - so_far, np.inf).min(axis=1)
            before = np.where(products < product, so_far - self.least_so_far, 0.0).min(axis=1)
            added = (after + before).clip(0, spare[:, rank])[:, None]
            volumes[rows, product] += added
            if (left := left - added).max() <= _DUST * self.total:
                break
        return np.where(volumes > _DUST * self.total, volumes, 0.0)


def _best_span(gains: Floats) -> Bools:
    """Return, for each row, which products make the run with the highest sum."""
    sums = np.zeros((len(gains), gains.shape[1] + 1))
    gains.cumsum(axis=1, out=sums[:, 1:])
    after = (sums - np.minimum.accumulate(sums, axis=1)).argmax(axis=1)[:, None]
    edges = np.arange(sums.shape[1])
    first = np.where(edges <= after, sums, np.inf).argmin(axis=1)[:, None]
    span: Bools = ((edges >= first) & (edges < after))[:, :-1]
    return span
