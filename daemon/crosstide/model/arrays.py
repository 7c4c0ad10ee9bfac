"""Array types. Steps are always the last axis."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def ranges(starts: Ints, counts: Ints) -> Ints:
    """Join `range(start, start + count)` for each pair."""
    before = np.cumsum(counts) - counts
    return np.repeat(starts - before, counts) + np.arange(counts.sum())


def offsets_of(counts: Ints) -> Ints:
    """Where each run starts, followed by the total."""
    return np.concatenate(([0], np.cumsum(counts))).astype(np.int64)


def index_at(start_s: Ints, at_s: Ints) -> Ints:
    """The step that each instant lies in."""
    return np.searchsorted(start_s, at_s, side="right") - 1
