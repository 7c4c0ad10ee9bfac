"""Ridge regression in two layers: all hours pooled, then a correction for each time of day."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from crosstide.forecasting.tables import HOURS
from crosstide.model.arrays import Floats

POOLED_PENALTY, LOCAL_PENALTY = 35.0, 100.0
# A battery earns nothing from the day's level, so errors in it count for less than the shape's.
LEVEL_WEIGHT = 0.6
# Residuals beyond this many swings count in proportion, not squared.
OUTLIER_SWINGS = 1.5

# (times of day, 24) Overlapping bells that add up to one in every hour.
_BELLS = np.exp(-0.5 * ((np.arange(HOURS) - np.arange(1.5, HOURS, 4)[:, None]) / 2.5) ** 2)
_BELLS /= _BELLS.sum(axis=0)


def ridge(gram: Floats, moments: Floats, penalty: float) -> Floats:
    """The coefficients, from the normal equations."""
    factor = cho_factor(gram + penalty * np.eye(moments.size), check_finite=False)
    coefficients: Floats = cho_solve(factor, moments, check_finite=False)
    return coefficients


def predict_last_day(columns: Sequence[Floats], target: Floats, day_weights: Floats) -> Floats:
    """Fit on the earlier days, and give the last one's. Columns broadcast to (days, 24)."""
    # One (24, columns + 1, days) array, changed in place: copies of it cost more than the fit.
    table = np.empty((HOURS, len(columns) + 1, len(target)))
    for index, column in enumerate((*columns, target)):
        table[:, index] = column.T
    last_day = table[:, :-1, -1].copy()
    table -= (1 - LEVEL_WEIGHT) * table.mean(axis=0)
    past, mostly_shape = table[..., :-1], table[:, :-1, -1]
    past *= np.sqrt(day_weights[:-1] / np.hypot(1, past[:, -1:] / OUTLIER_SWINGS))
    products = past @ past.transpose(0, 2, 1)
    grams, moments = products[:, :-1, :-1], products[:, :-1, -1]
    pooled = ridge(grams.sum(axis=0), moments.sum(axis=0), POOLED_PENALTY)
    local = [
        ridge(gram, moment - gram @ pooled, LOCAL_PENALTY)
        for gram, moment in zip(np.tensordot(_BELLS, grams, 1), _BELLS @ moments, strict=True)
    ]
    predicted: Floats = last_day @ pooled + (_BELLS.T @ local * mostly_shape).sum(axis=1)
    return predicted
