"""The `cumulative` setting: a meter's running total, and the energy between its readings."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from crosstide.model.arrays import Floats, Ints
from crosstide.model.calendar import DAY_S, HOUR_S, SLOT_S
from crosstide.sources.files.grid import RowError
from crosstide.sources.files.steps import Intervals

SET_CUMULATIVE = "set cumulative = true if it is, or cumulative = false if it is not"
_LEAST_RISES = 6
# The first step of a total that starts again is far below the reading before it.
_MOST_SHARE_AFTER_RESET = 0.2


def between_readings(
    at_s: Ints, totals: Floats, warn: Callable[[str, int], None]
) -> tuple[Intervals, Floats]:
    """Return steps on the grid of quarter-hours, and by how much the total rises in each.

    The rise between two readings is spread evenly. It is unknown where the total falls, and where
    readings are missing for longer than an hour.
    """
    rows = _readings_in_order(at_s, totals)
    at_s, totals = at_s[rows], totals[rows]
    spaces_s, falls = np.diff(at_s), np.diff(totals) < 0
    if falls.any():
        row = int(rows[falls.argmax() + 1])
        if falls.sum() > max(1, falls.size / 5):
            raise RowError(
                f"the value falls here and {falls.sum() - 1} more times, so it is no running "
                "total: leave out cumulative, or choose another column",
                row,
            )
        text = "the running total falls, as when a meter is reset, so that step is a gap"
        warn(f"{text} ({falls.sum()} in all)", row)
    is_unknown = falls | (spaces_s > max(HOUR_S, 1.5 * np.median(spaces_s)) + 60)
    edges_s = _edges_s(at_s)
    rises = np.diff(np.interp(edges_s, at_s, totals))
    unknown_s = np.diff(np.interp(edges_s, at_s, np.append(0, np.cumsum(spaces_s * is_unknown))))
    return Intervals(edges_s[:-1], edges_s[1:]), np.where(unknown_s > 0, np.nan, rises)


def _readings_in_order(at_s: Ints, totals: Floats) -> Ints:
    """Return the rows that hold a reading, in order of time and without copies."""
    rows = np.flatnonzero(~np.isnan(totals))
    rows = rows[np.argsort(at_s[rows], kind="stable")]
    is_repeat = np.diff(at_s[rows]) == 0
    if (differs := is_repeat & (np.diff(totals[rows]) != 0)).any():
        raise RowError(
            "another row has a different reading for this time: set where to choose one meter",
            rows[differs.argmax() + 1],
        )
    rows = rows[np.append(True, ~is_repeat)] if rows.size else rows
    if rows.size < 2:
        raise RowError("a running total needs readings at two times or more", 0)
    return rows


def _edges_s(at_s: Ints) -> Ints:
    """Return the readings' own times if they lie on quarter-hours, and else those between them."""
    if not (at_s % SLOT_S).any():
        return at_s
    # A logger that reads a few seconds late has not missed its first quarter-hour.
    return np.arange(-(-(at_s[0] - 60) // SLOT_S), (at_s[-1] + 60) // SLOT_S + 1) * SLOT_S


def looks_cumulative(at_s: Ints, values: Floats) -> Literal["surely", "perhaps", ""]:
    """Return how much the values look like a running total.

    "surely" is for values that never fall, and "perhaps" for those that fall only as a meter does
    that is reset or replaced. A morning's sun only rises too, so a few hours prove nothing.
    """
    is_known = ~np.isnan(values)
    order = np.argsort(at_s[is_known], kind="stable")
    at_s, values = at_s[is_known][order], values[is_known][order]
    moves = np.diff(values)
    rises, falls = (moves > 0).sum(), np.flatnonzero(moves < 0)
    if rises < _LEAST_RISES or values.min() < 0:
        return ""
    if np.ptp(at_s) < DAY_S - 2 * HOUR_S and values.min() < 20 * np.ptp(values):
        return ""
    if not falls.size:
        return "surely"
    are_resets = (values[falls + 1] <= _MOST_SHARE_AFTER_RESET * values[falls]).all()
    is_rare = falls.size * (_LEAST_RISES if are_resets else 50) <= rises
    return "perhaps" if is_rare else ""
