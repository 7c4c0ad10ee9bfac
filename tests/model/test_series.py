import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crosstide.model.series import IntervalError, Series

NAN = np.nan


def stepped(values, minutes=60, start_s=0):
    starts_s = start_s + np.arange(len(values)) * minutes * 60
    return Series.from_intervals(starts_s, starts_s + minutes * 60, values)


def test_a_coarse_series_repeats_and_keeps_its_resolution():
    series = stepped([1, 2])
    assert series.values.tolist() == [1] * 4 + [2] * 4
    assert set(series.step_minutes) == {60}


def test_a_fine_series_is_averaged_and_a_part_filled_quarter_is_unknown():
    series = stepped([3, 6, 9, 1, NAN, 1, 2, 2, 2], minutes=5)
    assert series.values == pytest.approx([6, NAN, 2], nan_ok=True)


def test_identical_copies_collapse_and_copies_that_differ_are_refused():
    assert Series.from_intervals([0, 0], [900, 900], [5, 5]).values.tolist() == [5]
    with pytest.raises(IntervalError, match="1970-01-01T00:00:00Z overlaps") as refusal:
        Series.from_intervals([900, 0, 0], [1800, 900, 900], [1, 5, 6])
    assert refusal.value.index == 2


@pytest.mark.parametrize(
    ("start_s", "end_s", "value", "fault"),
    [(60, 3660, 1, "line up"), (900, 900, 1, "ends before"), (0, 900, np.inf, "infinite")],
)
def test_unsound_intervals_are_refused(start_s, end_s, value, fault):
    with pytest.raises(IntervalError, match=fault):
        Series.from_intervals([start_s], [end_s], [value])


def test_a_missing_hour_takes_the_mean_of_its_neighbours():
    assert stepped([10, NAN, 30]).interpolated().values[4:8].tolist() == [20] * 4


def test_missing_quarter_hours_lie_on_a_line():
    series = stepped([0, NAN, NAN, NAN, NAN, 50], minutes=15).interpolated()
    assert series.values == pytest.approx([0, 10, 20, 30, 40, 50])


def test_longer_gaps_and_open_ends_stay_unknown():
    for series in (stepped([1, NAN, NAN, 4]), stepped([1, 2]).window(-3600, 3 * 3600)):
        assert series.interpolated().known.tolist() == series.known.tolist()


@given(st.lists(st.none() | st.integers(-500, 500), min_size=1, max_size=30), st.randoms())
def test_order_does_not_matter_and_interpolation_changes_no_known_value(cells, random):
    values = np.array([NAN if cell is None else cell for cell in cells], float)
    order = np.array(random.sample(range(len(cells)), len(cells)))
    series = Series.from_intervals(order * 1800, order * 1800 + 1800, values[order])
    series = series.window(0, len(cells) * 1800)
    assert np.array_equal(series.values[::2], values, equal_nan=True)
    assert np.array_equal(series.interpolated().values[series.known], series.values[series.known])
