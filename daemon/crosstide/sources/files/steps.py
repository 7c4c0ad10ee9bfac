"""Place a table's rows on the UTC axis: choose the zone, then give each row a start and an end."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.calendar import DAY_S, HOUR_S, SLOT_S, wall_clock_s
from crosstide.sources.files.stamps import Stamps
from crosstide.sources.files.timeline import Timeline, period_stamps
from crosstide.sources.files.zones import (
    NEVER,
    ClockChangeError,
    both_instants_s,
    offset_of,
    to_utc_s,
)

# A wider spacing kept up for this long is a coarser step; for less, it is missing rows.
_STEADY_S = 6 * HOUR_S
_LEAST_LONG_STEPS = 6


class Intervals(NamedTuple):
    """Meaningless for rows with no value."""

    starts_s: Ints
    ends_s: Ints


def place(timeline: Timeline, values: Floats, given: str | None, default: str) -> Intervals:
    """`given` is the series' own `timezone` setting and `default` the configuration's."""
    local = ZoneInfo(given or ("Europe/London" if timeline.is_british else default))
    if not timeline.zone:
        return _place_in(timeline, values, local, local, bool(given) or timeline.is_british)
    offset_s = offset_of(timeline.zone)
    if offset_s is None:
        named = ZoneInfo(timeline.zone)
        # The setting may say that 'CET' means winter time all year.
        is_refined = given and _winter_offset(local) == _winter_offset(named)
        return _place_in(timeline, values, local if is_refined else named, local, True)
    if offset_s and _shows_offset(timeline.stamps, local, offset_s):
        # Charts head local times with the offset of their first or last day.
        try:
            return _place_in(timeline, values, local, local, False)
        except ClockChangeError:
            pass
    return _place_in(timeline, values, timezone(timedelta(seconds=offset_s)), local, True)


def _winter_offset(zone: tzinfo) -> timedelta | None:
    return datetime(2025, 1, 15, tzinfo=UTC).astimezone(zone).utcoffset()


def _shows_offset(stamps: Stamps, zone: tzinfo, offset_s: int) -> bool:
    wall_s = np.array([stamps.wall_s.min(), stamps.wall_s.max()])
    return offset_s in wall_s - both_instants_s(wall_s, zone)[0]


def _place_in(
    timeline: Timeline, values: Floats, zone: tzinfo, local: ZoneInfo, is_sure: bool
) -> Intervals:
    stamps = timeline.stamps
    if timeline.periods is not None:
        stamps = period_stamps(stamps, timeline.periods, timeline.counts_hours, zone)
    elif (midnights_s := _daily_dates_s(stamps, local)) is not None:
        starts_s, ends_s = (both_instants_s(midnights_s + s, local)[0] for s in (0, DAY_S))
        return Intervals(starts_s, ends_s)
    at_s = to_utc_s(stamps.wall_s, stamps.offset_s, values, zone, is_sure)
    is_real, has_value = at_s != NEVER, ~np.isnan(values)
    lengths_s = np.zeros_like(at_s)
    if timeline.marks_ends:
        lengths_s[is_real] = steps_s(-at_s[is_real])
        return Intervals(at_s - lengths_s, at_s)
    lengths_s[is_real] = steps_s(at_s[is_real])
    lengths_s = np.where(_has_sound_end(stamps, zone), _rounded_up_s(stamps.length_s), lengths_s)
    lengths_s[has_value] = widened_s(at_s[has_value], lengths_s[has_value])
    return Intervals(at_s, at_s + lengths_s)


def _daily_dates_s(stamps: Stamps, local: ZoneInfo) -> Ints | None:
    """Each row's date if the file has a row a day, whatever time of day it is stamped with."""
    if ((stamps.length_s > 0) & (stamps.length_s < DAY_S - HOUR_S)).any():
        return None
    if not stamps.clock_s.any():
        # A lone 00:00 may be the first hour of a file still being written.
        is_lone_time = (
            stamps.has_clock and not np.ptp(stamps.midnight_s) and not stamps.length_s.any()
        )
        return None if is_lone_time else stamps.midnight_s
    spaces_s = np.diff(np.sort(stamps.wall_s))
    spaces_s = spaces_s[spaces_s > 0]
    if spaces_s.size < 2 or spaces_s.min() < DAY_S - HOUR_S:
        return None
    if np.isnan(stamps.offset_s).any():
        return stamps.midnight_s
    return wall_clock_s(stamps.wall_s - stamps.offset_s.astype(np.int64), local) // DAY_S * DAY_S


def _has_sound_end(stamps: Stamps, zone: tzinfo) -> Bools:
    """Around a clock change publishers write ends in every way, so there the spacing decides."""
    is_sound = stamps.length_s > 0
    if is_sound.any():
        first_s, second_s = both_instants_s(stamps.wall_s, zone)
        first_end_s, second_end_s = both_instants_s(
            stamps.wall_s + stamps.length_s * is_sound, zone
        )
        is_sound &= (second_end_s - first_s == stamps.length_s) & (first_end_s == second_end_s)
        is_sound &= first_s == second_s
    return is_sound


def _rounded_up_s(lengths_s: Ints) -> Ints:
    """00:00 - 00:59 is a whole hour."""
    return np.where(lengths_s % 300 >= 240, -(-lengths_s // 300) * 300, lengths_s)


def steps_s(at_s: Ints) -> Ints:
    """The step at each instant. The instants may repeat and be in any order."""
    times_s, index = np.unique(at_s, return_inverse=True)
    spaces_s = np.diff(times_s)
    finest_s = int(np.gcd.reduce(spaces_s, initial=0))
    is_long_step = finest_s > HOUR_S and (spaces_s == finest_s).sum() >= _LEAST_LONG_STEPS
    if not is_long_step:
        finest_s = int(np.gcd(finest_s or times_s[0], HOUR_S))
    if finest_s % SLOT_S and ((spaces_s == finest_s).sum() + 1) * finest_s < SLOT_S:
        # A stray time is no step of its own: left as it is, it is refused as off the grid.
        finest_s = SLOT_S
    steps = np.full(times_s.size, finest_s)
    for step_s in (SLOT_S, 2 * SLOT_S, HOUR_S):
        if step_s > finest_s:
            steps[_keeps_step(times_s, step_s)] = step_s
    return steps[index]


def widened_s(starts_s: Ints, lengths_s: Ints) -> Ints:
    """Lengths for rows with values, where these fill only each hour's or half-hour's first row."""
    times_s, index = np.unique(starts_s, return_inverse=True)
    for step_s in (2 * SLOT_S, HOUR_S):
        is_coarse = _keeps_step(times_s, step_s) & (times_s % step_s == 0)
        lengths_s = np.where(is_coarse[index], np.maximum(lengths_s, step_s), lengths_s)
    return lengths_s


def _keeps_step(times_s: Ints, step_s: int) -> Bools:
    """Which sorted instants lie in a steady run of this step, gaps allowed, with room for it."""
    spaces_s = np.diff(times_s)
    run = np.concatenate(([0], np.cumsum(spaces_s % step_s != 0)))
    exact = np.bincount(run[1:][spaces_s == step_s], minlength=run[-1] + 1)
    is_steady = exact * step_s >= (_STEADY_S if run[-1] else step_s)
    has_room = np.append(spaces_s >= step_s, True)
    return np.asarray(is_steady[run] & has_room)
