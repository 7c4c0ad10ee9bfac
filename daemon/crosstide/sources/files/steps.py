"""Place a table's rows on the UTC axis: choose the zone, then give each row a start and an end."""

from contextlib import suppress
from dataclasses import replace
from datetime import timedelta, timezone, tzinfo
from functools import partial
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.config.series import FileSpec
from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.calendar import DAY_S, HOUR_S, SLOT_S, wall_clock_s
from crosstide.sources.files.grid import RowError
from crosstide.sources.files.stamps import Stamps
from crosstide.sources.files.timeline import Periods, Timeline
from crosstide.sources.files.zones import (
    NEVER,
    ClockChangeError,
    Column,
    FileZone,
    abbreviation_in,
    are_filler,
    both_instants_s,
    changes,
    ends_to_utc_s,
    offset_of,
    standard_offset_s,
    to_utc_s,
)

# A wider spacing kept up for this long is a coarser step; for less, it is missing rows.
_STEADY_S = 6 * HOUR_S
LEAST_LONG_STEPS = 6
_LENGTHS_S = np.array([3600, 1800, 900, 300])
_WITHIN_LENGTHS_S = 60 * np.array([1, 2, 3, 5, 6, 10, 12, 15, 20, 30, 60])
# The clocks by whose days Europe's markets publish.
_DAY_ZONES = tuple(map(ZoneInfo, ("UTC", "Europe/London", "Europe/Brussels")))


class Intervals(NamedTuple):
    """Each row's start and end in UTC. A row with no value, or that starts NEVER, has none."""

    starts_s: Ints
    ends_s: Ints


def place(timeline: Timeline, column: Column, spec: FileSpec, default: str) -> Intervals:
    """Return each row's start and end in UTC. `default` is the configuration's zone."""
    given = spec.timezone
    if spec.stamps == "within":
        timeline = replace(timeline, stamps=_at_starts_of_steps(timeline.stamps))
    local = ZoneInfo(given or ("Europe/London" if timeline.is_british else default))
    place_in = partial(_place_in, timeline, column, spec, local)
    is_abbreviated = bool(timeline.zone) and timeline.zone == abbreviation_in(timeline.zone)
    if is_abbreviated and not given:
        _refuse_other_clock(timeline.stamps, timeline.zone, local)
    if not timeline.zone or is_abbreviated:
        if given and timeline.periods is None:
            _warn_of_filler(timeline.stamps, column, local, ZoneInfo(default))
        return place_in(
            FileZone(local, "set" if given else "stated" if timeline.is_british else "assumed")
        )
    offset_s = offset_of(timeline.zone)
    if offset_s is None:
        named = ZoneInfo(timeline.zone)
        # The setting may say that 'CET' means winter time all year.
        is_refined = given and standard_offset_s(local) == standard_offset_s(named)
        return place_in(FileZone(local, "set") if is_refined else FileZone(named, "stated"))
    if offset_s and _shows_offset(timeline.stamps, local, offset_s).any():
        # Charts head local times with the offset of their first or last day.
        with suppress(ClockChangeError):
            return place_in(FileZone(local, "tried"))
    return place_in(FileZone(timezone(timedelta(seconds=offset_s)), "stated"))


def reading_times_s(timeline: Timeline, column: Column, spec: FileSpec, default: str) -> Ints:
    """Return when each row's reading of a meter was taken: at its time, or at its span's end."""
    has_span = timeline.periods is not None or timeline.stamps.length_s.any()
    edge = spec.stamps or timeline.edge or "start"
    spans = place(timeline, column, spec.model_copy(update={"stamps": edge}), default)
    at_s = spans.ends_s if has_span or edge == "end" else spans.starts_s
    return np.where(spans.starts_s == NEVER, NEVER, at_s)


def _at_starts_of_steps(stamps: Stamps) -> Stamps:
    """Move each time back to the start of its step, whose length is the rows' usual distance."""
    spaces_s = np.diff(np.unique(stamps.wall_s))
    usual_s = np.median(spaces_s) if spaces_s.size else HOUR_S
    step_s = _WITHIN_LENGTHS_S[abs(np.log(_WITHIN_LENGTHS_S / usual_s)).argmin()]
    return replace(stamps, clock_s=stamps.clock_s - stamps.clock_s % step_s)


def _refuse_other_clock(stamps: Stamps, name: str, local: ZoneInfo) -> None:
    """Refuse a zone's name such as EST where it may mean one offset or the local clock."""
    offset_s = offset_of(name) or 0
    is_own = offset_s - HOUR_S * name.endswith("DT") == standard_offset_s(local)
    shown = _shows_offset(stamps, local, offset_s)
    if np.isnan(stamps.offset_s).any() and not (shown.any() if is_own else shown.all()):
        raise RowError(
            f"the file says {name}, which is not the time in {local} then: set timezone = "
            f'"Etc/GMT{-offset_s // HOUR_S:+}" if it keeps {name} all year, or else to its zone',
            0,
        )


def _warn_of_filler(stamps: Stamps, column: Column, given: ZoneInfo, default: ZoneInfo) -> None:
    """Warn of rows that fill the skipped spring hour, as they may be in UTC instead."""
    if given is default or not np.isnan(stamps.offset_s).all():
        return
    here, there = (changes(stamps.wall_s, z) > 0 for z in (default, given))
    is_skipped = here & ~np.isnan(column.values)
    if is_skipped.any() and not there.any() and are_filler(stamps.wall_s, is_skipped, column):
        column.warn(
            f"this looks like filler for the hour that {default} skips: if the times are local, "
            f'timezone = "{given}" moves every value',
            int(is_skipped.argmax()),
        )


def _shows_offset(stamps: Stamps, zone: tzinfo, offset_s: int) -> Bools:
    """Return whether the zone has this offset at the first time, and at the last."""
    wall_s = np.array([stamps.wall_s.min(), stamps.wall_s.max()])
    return np.asarray(wall_s - both_instants_s(wall_s, zone)[0] == offset_s)


def _place_in(
    timeline: Timeline, column: Column, spec: FileSpec, local: ZoneInfo, taken: FileZone
) -> Intervals:
    stamps = timeline.stamps
    if timeline.periods is not None:
        stamps = _period_stamps(stamps, timeline.periods, column, spec.period_minutes, taken.zone)
    elif (midnights_s := _daily_dates_s(stamps, local)) is not None:
        ends_days = spec.stamps == "end" and stamps.has_clock and not stamps.clock_s.any()
        midnights_s = midnights_s - DAY_S * (ends_days and not stamps.length_s.any())
        starts_s, ends_s = (both_instants_s(midnights_s + s, local)[0] for s in (0, DAY_S))
        return Intervals(starts_s, ends_s)
    edge = "start" if stamps.length_s.any() else spec.stamps or timeline.edge
    if edge == "end":
        return _before_ends(stamps, column, taken)
    at_s = to_utc_s(stamps.wall_s, stamps.offset_s, column, taken)
    if timeline.periods is not None:
        at_s[stamps.length_s <= 0] = NEVER
    lengths_s, has_value = _spacing_s(at_s, column)
    if not has_value.any():
        return Intervals(at_s, at_s)
    if edge is None:
        is_exact = not np.isnan(stamps.offset_s).all() or isinstance(taken.zone, timezone)
        _refuse_likely_ends(
            stamps.wall_s, Intervals(at_s, at_s + lengths_s), local, is_exact, column
        )
    lengths_s = _written_lengths_s(stamps, at_s, lengths_s, column, taken.zone)
    lengths_s[has_value] = widened_s(at_s[has_value], lengths_s[has_value])
    return Intervals(at_s, at_s + lengths_s)


def _spacing_s(at_s: Ints, column: Column, direction: int = 1) -> tuple[Ints, Bools]:
    """Return the step after or before each instant, and which rows have a time and a value."""
    is_real, lengths_s = at_s != NEVER, np.zeros_like(at_s)
    if is_real.any():
        lengths_s[is_real] = steps_s(direction * at_s[is_real])
    return lengths_s, is_real & ~np.isnan(column.values)


def _before_ends(stamps: Stamps, column: Column, taken: FileZone) -> Intervals:
    wall_s = stamps.wall_s
    # 00:59 ends the hour.
    wall_s = _rounded_up_s(wall_s) if (wall_s % 300 >= 240).all() else wall_s
    ends_s = ends_to_utc_s(wall_s, stamps.offset_s, column, taken)
    lengths_s, has_value = _spacing_s(ends_s, column, -1)
    if not has_value.any():
        return Intervals(ends_s, ends_s)
    # An hour's value may stand in its last row or in its first.
    lengths_s[has_value] = widened_s(-ends_s[has_value], lengths_s[has_value])
    starts_s = ends_s - lengths_s
    lengths_s[has_value] = widened_s(starts_s[has_value], lengths_s[has_value])
    return Intervals(starts_s, starts_s + lengths_s)


def _refuse_likely_ends(
    wall_s: Ints, spans: Intervals, local: ZoneInfo, is_exact: bool, column: Column
) -> None:
    """Refuse times that make whole days only as ends, and warn of those that hint at it."""
    real = np.flatnonzero(spans.starts_s != NEVER)
    rows = real[[spans.starts_s[real].argmin(), spans.starts_s[real].argmax()]]
    at_s, (step_s, last_step_s) = spans.starts_s[rows], (spans.ends_s - spans.starts_s)[rows]

    def midnights(*shifts_s: int) -> Bools:
        """Return whether the span starts and ends at midnight, by the file's and local clock."""
        clocks_s = [wall_s[rows] + shifts_s, wall_clock_s(at_s + shifts_s, local)]
        return np.asarray(np.array(clocks_s) % DAY_S == 0)

    as_starts, as_ends = midnights(0, last_step_s), midnights(-step_s, 0)
    if step_s > HOUR_S or as_starts.all(axis=1).any():
        return
    is_whole, opens_late = as_ends.all(axis=1).any(), as_ends[:, 0].any()
    # Of half-hours, every second one is on the hour.
    stops_on_hour = step_s <= SLOT_S and wall_s[rows[1]] % HOUR_S == 0
    spans_days = step_s < HOUR_S and not (
        wall_s[rows[1]] % HOUR_S or (np.ptp(at_s) + step_s) % DAY_S
    )
    closes_late = (as_ends.any() or spans_days) and not as_starts.any()
    if not is_whole and (as_starts[:, 0].any() or not (opens_late or closes_late)):
        return
    # Whole days of another market's clock look the same, an hour to the east of it.
    elsewhere_s = (wall_clock_s(at_s + np.array([0, last_step_s]), zone) for zone in _DAY_ZONES)
    is_explained = is_exact and any(not (edges_s % DAY_S).any() for edges_s in elsewhere_s)
    shape = (
        "begin one step after midnight" if opens_late else "stop at midnight or after whole days"
    )
    problem = (
        f"the times {shape}, so they may mark the end of each step: "
        'set stamps = "end" if they do, or stamps = "start" if not'
    )
    if not is_explained and (is_whole or (opens_late and stops_on_hour)):
        raise RowError(problem, rows[0])
    column.warn(f"{problem}; they are read as starts", rows[0])


def _written_lengths_s(
    stamps: Stamps, at_s: Ints, spacing_s: Ints, column: Column, zone: tzinfo
) -> Ints:
    """Return the lengths that the rows' own ends give, except an odd one among regular rows."""
    if not stamps.length_s.any():
        return spacing_s
    lengths_s = np.where(_has_sound_end(stamps, zone), _rounded_up_s(stamps.length_s), spacing_s)
    is_odd = np.zeros(at_s.size, np.bool_)
    if (is_backward := stamps.length_s < 0).any():
        is_odd = is_backward & (changes(stamps.wall_s, zone) == 0)
    rows = np.flatnonzero(at_s != NEVER)
    rows = rows[np.argsort(at_s[rows], kind="stable")]
    fits, spaces_s = lengths_s[rows] == spacing_s[rows], np.diff(at_s[rows])
    # Nothing follows the last row to show its length, which may be that of a coarser step.
    may_be_last = fits[:-1].all() and lengths_s[rows[-1]] not in (SLOT_S, 2 * SLOT_S, HOUR_S)
    after_regular = np.append(True, fits[:-1] & (spaces_s == spacing_s[rows[1:]]))
    before_regular = np.append(fits[1:] & (spaces_s == spacing_s[rows[:-1]]), may_be_last)
    is_odd[rows] |= ~fits & after_regular & before_regular & (rows.size > 2)
    if (is_told := is_odd & ~np.isnan(column.values)).any():
        column.warn(
            "its end does not fit the regular starts around it, so the starts decide "
            f"({is_told.sum()} in all)",
            int(is_told.argmax()),
        )
    return np.where(is_odd, spacing_s, lengths_s)


def _period_stamps(
    dates: Stamps, periods: Periods, column: Column, minutes: int | None, zone: tzinfo
) -> Stamps:
    """Return stamps for numbered periods, which count from midnight or follow the clock.

    Padding past the end of a day gets no length.
    """
    midnights_s, day = np.unique(dates.midnight_s, return_inverse=True)
    index = periods.numbers - min(int(periods.numbers.min()), 1)
    counts = np.zeros(midnights_s.size, np.int64)
    np.maximum.at(counts, day, index + 1)
    lengths_s = (
        np.full(counts.size, 60 * (minutes or 0))
        if minutes
        else _period_lengths_s(counts, periods, day)
    )
    opens_s = both_instants_s(midnights_s, zone)[0]
    days_s = both_instants_s(midnights_s + DAY_S, zone)[0] - opens_s
    clock_s, by_clock = index * lengths_s[day], np.zeros(counts.size, np.bool_)
    for changing in np.flatnonzero(days_s != DAY_S):
        rows, midnight_s = np.flatnonzero(day == changing), midnights_s[changing]
        if days_s[changing] > DAY_S:
            moved_s = _autumn_clock_s(midnight_s, clock_s[rows], periods.is_extra[rows], zone)
        else:
            moved_s = _spring_clock_s(midnight_s, clock_s[rows], column.values[rows], zone)
        reaches_24 = counts[changing] * lengths_s[changing] >= DAY_S
        if moved_s is not None and (reaches_24 or periods.is_extra[rows].any()):
            by_clock[changing], clock_s[rows] = True, moved_s
        elif moved_s is not None and _skips_with_clock(midnight_s + clock_s[rows], zone):
            column.warn(
                "this day's periods skip the hour that the clocks do, yet stop short of 24: they "
                "are read as counting from midnight, with a gap",
                rows[0],
            )
    is_late = clock_s >= np.where(by_clock, DAY_S, days_s)[day]
    if (is_wrong := is_late & (np.nan_to_num(column.values) != 0)).any():
        row = int(is_wrong.argmax())
        raise RowError(
            f"that day has no period {periods.numbers[row]} in {zone}: if the periods count the "
            "days of another zone, set timezone to that zone",
            row,
        )
    offset_s = np.where(by_clock, np.nan, midnights_s - opens_s)[day]
    return replace(dates, clock_s=clock_s, offset_s=offset_s, length_s=lengths_s[day] * ~is_late)


def _autumn_clock_s(midnight_s: int, clock_s: Ints, is_extra: Bools, zone: tzinfo) -> Ints | None:
    """Return each period's time of day, or None if they run to 25 and so count from midnight."""
    if clock_s.max() >= DAY_S:
        return None
    now, next_hour = (changes(midnight_s + clock_s + s, zone) for s in (0, HOUR_S))
    # '2A' after '2' is the first pass through the next hour.
    return np.asarray(clock_s + HOUR_S * (is_extra & (now == 0) & (next_hour < 0)))


def _spring_clock_s(midnight_s: int, clock_s: Ints, values: Floats, zone: tzinfo) -> Ints | None:
    """Return each period's time of day, or None if it is the last hour that is left empty."""
    now, next_hour = (changes(midnight_s + clock_s + s, zone) for s in (0, HOUR_S))
    has_value = ~np.isnan(values)
    skipped, last = values[has_value & (now > 0)], values[has_value & (clock_s >= DAY_S - HOUR_S)]
    if not skipped.size:
        return clock_s
    if not last.size or (skipped.any() and not last.any()):
        return None
    # Hours named by their ends may go 1, 3, 4, as the clock does.
    lacks_hour_before = not has_value[(now == 0) & (next_hour > 0)].any()
    return np.asarray(clock_s - HOUR_S * ((now > 0) & lacks_hour_before))


def _skips_with_clock(wall_s: Ints, zone: tzinfo) -> bool:
    before, now, after = ((changes(wall_s + s, zone) > 0).any() for s in (HOUR_S, 0, -HOUR_S))
    return bool(before and after and not now)


def _period_lengths_s(counts: Ints, periods: Periods, day: Ints) -> Ints:
    """Return each day's period length. Markets move to shorter periods, and never back."""
    if periods.minutes:
        return np.full(counts.size, 60 * periods.minutes)
    fits = np.maximum.accumulate(counts)[:, None] * _LENGTHS_S <= DAY_S + HOUR_S
    lengths_s = _LENGTHS_S[fits.argmax(axis=1)] * fits.any(axis=1)
    is_whole = counts * lengths_s >= DAY_S - HOUR_S
    is_whole |= periods.is_named_hours & (lengths_s[-1] == HOUR_S)
    if not is_whole[lengths_s == lengths_s[-1]].any():
        raise RowError(
            f"periods run to {counts.max()}, which is no whole day of 24, 48 or 96, so their "
            'length is unknown: set period_minutes, and stamps = "start" if they are hours '
            "counted from 0",
            int((day == counts.argmax()).argmax()),
        )
    # Days cut short before the first whole one have that one's periods.
    for length_s in _LENGTHS_S[::-1]:
        group = lengths_s == length_s
        if group.any() and not is_whole[group].any():
            lengths_s[group] = lengths_s[np.flatnonzero(group)[-1] + 1]
    return np.asarray(lengths_s, np.int64)


def _daily_dates_s(stamps: Stamps, local: ZoneInfo) -> Ints | None:
    """Return each row's date if the file has one row a day, whatever its time; else None."""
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
    """Return which rows' written ends can be trusted: not those around a clock change."""
    has_end = stamps.length_s > 0
    first_s, second_s = both_instants_s(stamps.wall_s, zone)
    first_end_s, second_end_s = both_instants_s(stamps.wall_s + stamps.length_s * has_end, zone)
    is_even = (second_end_s - first_s == stamps.length_s) & (first_end_s == second_end_s)
    return np.asarray(has_end & is_even & (first_s == second_s))


def _rounded_up_s(lengths_s: Ints) -> Ints:
    """Return the lengths rounded up, so that 00:00 - 00:59 is a whole hour."""
    return np.where(lengths_s % 300 >= 240, -(-lengths_s // 300) * 300, lengths_s)


def steps_s(at_s: Ints) -> Ints:
    """Return the step at each instant. The instants may repeat and be in any order."""
    times_s, index = np.unique(at_s, return_inverse=True)
    spaces_s = np.diff(times_s)
    finest_s = int(np.gcd.reduce(spaces_s, initial=0))
    is_long_step = finest_s > HOUR_S and (spaces_s == finest_s).sum() >= LEAST_LONG_STEPS
    if not is_long_step:
        finest_s = int(np.gcd(finest_s or times_s[0], HOUR_S))
    count = (spaces_s == finest_s).sum()
    is_rare = SLOT_S % finest_s and count < min(LEAST_LONG_STEPS, spaces_s.size / 2)
    if finest_s % SLOT_S and (is_rare or (count + 1) * finest_s < SLOT_S):
        # A stray time is no step of its own: left as it is, it is refused as off the grid.
        finest_s = SLOT_S
    steps = np.full(times_s.size, finest_s)
    for step_s in (SLOT_S, 2 * SLOT_S, HOUR_S):
        if step_s > finest_s:
            steps[_keeps_step(times_s, step_s)] = step_s
    return steps[index]


def widened_s(starts_s: Ints, lengths_s: Ints) -> Ints:
    """Return longer lengths where values fill only the first row of each hour or half-hour."""
    times_s, index = np.unique(starts_s, return_inverse=True)
    for step_s in (2 * SLOT_S, HOUR_S):
        is_coarse = _keeps_step(times_s, step_s) & (times_s % step_s == 0)
        lengths_s = np.where(is_coarse[index], np.maximum(lengths_s, step_s), lengths_s)
    return lengths_s


def _keeps_step(times_s: Ints, step_s: int) -> Bools:
    """Return which sorted instants lie in a steady run of this step, which may have gaps."""
    spaces_s = np.diff(times_s)
    run = np.concatenate(([0], np.cumsum(spaces_s % step_s != 0)))
    exact = np.bincount(run[1:][spaces_s == step_s], minlength=run[-1] + 1)
    is_steady = exact * step_s >= (_STEADY_S if run[-1] else step_s)
    has_room = np.append(spaces_s >= step_s, True)
    return np.asarray(is_steady[run] & has_room)
