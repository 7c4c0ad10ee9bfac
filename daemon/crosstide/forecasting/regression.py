"""Ridge regression in two layers: all hours pooled, then a correction for each time of day."""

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


def predict_last_day(features: Floats, target: Floats, day_weights: Floats) -> Floats:
    """Fit on the earlier days of (24, days, features) and (24, days), and give the last one's."""
    x, y = _mostly_shape(features), _mostly_shape(target)
    weighted = x * (day_weights / np.hypot(1, y / OUTLIER_SWINGS))[..., None]
    transposed = weighted[:, :-1].transpose(0, 2, 1)
    grams, moments = transposed @ x[:, :-1], (transposed @ y[:, :-1, None])[..., 0]
    pooled = ridge(grams.sum(axis=0), moments.sum(axis=0), POOLED_PENALTY)
    local = [
        ridge(gram, moment - gram @ pooled, LOCAL_PENALTY)
        for gram, moment in zip(np.tensordot(_BELLS, grams, 1), _BELLS @ moments, strict=True)
    ]
    predicted: Floats = features[:, -1] @ pooled + (_BELLS.T @ local * x[:, -1]).sum(axis=1)
    return predicted


def _mostly_shape(by_hour: Floats) -> Floats:
    result: Floats = by_hour - (1 - LEVEL_WEIGHT) * by_hour.mean(axis=0)
    return result
