"""Time zones as files name them, and the way from a local clock to UTC through its changes."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, tzinfo
from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.calendar import DAY_S, HOUR_S
from crosstide.sources.files.grid import RowError

# Publishers write the winter name all year round, and mean the clock with its summer time.
_REGIONS = {
    "Europe/Brussels": ("CET", "CEST", 1),
    "Europe/Berlin": ("MEZ", "MESZ", 1),
    "Europe/Helsinki": ("EET", "EEST", 2),
    "Europe/Lisbon": ("WET", "WEST", 0),
    "Europe/London": ("GMT", "BST", 0),
}
# Elsewhere each name is one offset, in hours. CST alone may be China's.
_ABBREVIATIONS = {
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "JST": 9, "KST": 9},
    **dict.fromkeys(("Z", "UTC", "GMT"), 0),
}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?)(?::?([0-5]\d))?")
_IANA = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[A-Za-z_]{2,30}")
_NAMED_OFFSET = re.compile(r"(?:UTC|GMT) ?[+-]\d\d?(?::?[0-5]\d)?")
ZONE_HEADER = re.compile(r"(?i)time[ _]?zone|zeitzone|tijdzone|\btz\b")
_STATEMENT = re.compile(
    rf"{ZONE_HEADER.pattern}|\btimes\b|standard time|(\bin |\()(utc|gmt|bst|[cewm]es?[tz])\b"
)
_PERIOD = re.compile(r"\d:\d\d (-|\u2013|to|bis) \d")


NEVER = -1
# Copies in the skipped hour are no filler if they are likelier than this to be chance.
_MOST_CHANCE = 0.01
_LONG_DAY_S = 25 * HOUR_S
_LONGEST_SLIP_S = 6 * HOUR_S


def offset_of(label: str) -> int | None:
    """Return the seconds ahead of UTC for a label such as 'Z', '+01:00' or 'GMT+2'."""
    if label.upper() in _ABBREVIATIONS:
        return _ABBREVIATIONS[label.upper()] * HOUR_S
    match = _OFFSET.fullmatch(label.upper())
    if not match or int(match[2]) > 14:
        return None
    return (int(match[2]) * HOUR_S + int(match[3] or 0) * 60) * (-1 if match[1] == "-" else 1)


def is_zone_name(label: str) -> bool:
    names = {name for winter, summer, _ in _REGIONS.values() for name in (winter, summer)}
    return set(label.upper().split("/")) <= names or zone_in(label) == label


def offsets_of(labels: set[str]) -> dict[str, int | None]:
    """Return each label's offset. Where rows tell CEST from CET, those are exact offsets too."""
    hours = {"CST": -6} if "CDT" in labels else {}
    for winter, summer, winter_hours in _REGIONS.values():
        if summer in labels:
            hours |= {winter: winter_hours, summer: winter_hours + 1}
    return {name: hours[name] * HOUR_S if name in hours else offset_of(name) for name in labels}


def zone_in(text: str) -> str:
    """Return the zone that a header names: an IANA name, an offset such as 'GMT+1', or nothing."""
    if (match := _IANA.search(text)) and is_timezone(match[0]):
        return match[0]
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).upper()
    names = set(re.findall(r"[A-Z]+", spaced))
    for region, (winter, summer, _) in _REGIONS.items():
        # 'West' is more often a place than a zone, and GMT alone is UTC.
        if names & ({winter, summer} - {"GMT", "WEST"}):
            return region
    if (match := _NAMED_OFFSET.search(spaced)) and offset_of(match[0]):
        return match[0]
    if names & {"GMT", "Z"} or any(re.search("^(UTC|GMT)|UTC$", name) for name in names):
        return "UTC"
    return "Europe/London" if re.search(r"LONDON|(?<![A-Z])UK.(LOCAL|TIME)", spaced) else ""


def abbreviation_in(text: str) -> str:
    """Return a name such as EST in the text, which may mean one offset or the local clock."""
    names = re.findall(r"(?<![A-Za-z])[A-Z]{3,4}(?![A-Za-z])", text)
    return next((name for name in names if offset_of(name)), "")


def zone_in_titles(titles: list[str]) -> str:
    """Return a zone that titles state for the rows, ignoring that of the time of export."""
    for title in titles:
        times = len(re.findall(r"(?<![+\d:-])\d\d?:\d\d", title))
        is_statement = times == 2 and _PERIOD.search(title) if times else _STATEMENT.search(title)
        if is_statement and (zone := zone_in(title) or abbreviation_in(title)):
            return zone
    return ""


def is_timezone(name: str) -> bool:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return False
    return True


class ClockChangeError(RowError):
    """Rows that do not follow the zone's clock changes, and so may be in another zone."""


class Column(NamedTuple):
    """The values to place in time. `row_codes` gives equal numbers for equal rows."""

    values: Floats
    row_codes: Callable[[], Floats]
    warn: Callable[[str, int], None]


class FileZone(NamedTuple):
    """The zone of a file's times, and why it is taken to be that.

    It is `tried` if another will be where it does not fit, `assumed` from the configuration,
    `stated` by the file, or `set` for the series.
    """

    zone: tzinfo
    basis: Literal["tried", "assumed", "stated", "set"]


def both_instants_s(wall_s: Ints, zone: tzinfo) -> tuple[Ints, Ints]:
    """Return each clock reading in UTC by the offset before a change, and by the one after.

    The first is earlier for a reading that comes twice, and later for one that is skipped.
    """

    def instants_s(walls_s: Ints, fold: int) -> Ints:
        clocks = (datetime.fromtimestamp(wall, UTC) for wall in walls_s.tolist())
        return np.array([c.replace(tzinfo=zone, fold=fold).timestamp() for c in clocks], np.int64)

    midnights_s, day = np.unique(wall_s // DAY_S * DAY_S, return_inverse=True)
    opens_s, closes_s = instants_s(midnights_s, 0), instants_s(midnights_s + DAY_S, 1)
    first_s = wall_s + (opens_s - midnights_s)[day]
    second_s = first_s.copy()
    is_changing = (closes_s - opens_s != DAY_S)[day]
    first_s[is_changing] = instants_s(wall_s[is_changing], 0)
    second_s[is_changing] = instants_s(wall_s[is_changing], 1)
    return first_s, second_s


def changes(wall_s: Ints, zone: tzinfo) -> Ints:
    """Return 1 for each clock reading that is skipped, -1 for one that comes twice, else 0."""
    return np.asarray(np.sign(np.subtract(*both_instants_s(wall_s, zone))))


def to_utc_s(wall_s: Ints, offset_s: Floats, column: Column, taken: FileZone) -> Ints:
    """Return the rows' times in UTC, with NEVER for an empty or filler row in the skipped hour."""
    values, zone = column.values, taken.zone
    is_local = np.isnan(offset_s)
    exact_s = wall_s - np.nan_to_num(offset_s).astype(np.int64)
    if not is_local.any():
        return exact_s
    first_s, second_s = both_instants_s(wall_s, zone)
    is_skipped = is_local & (first_s > second_s)
    repeated = np.flatnonzero(is_local & (first_s < second_s))
    _check_skipped(wall_s, is_skipped & ~np.isnan(values), repeated, column, taken)
    at_s = np.where(is_local, np.where(is_skipped, NEVER, first_s), exact_s)
    for day in np.unique(wall_s[repeated] // DAY_S):
        rows = repeated[wall_s[repeated] // DAY_S == day]
        if (counted := _counted_from_midnight(day, wall_s)) is not None:
            at_s[counted] = np.linspace(
                first_s[counted[0]], first_s[counted[0]] + _LONG_DAY_S, counted.size, endpoint=False
            ).round()
            continue
        late = _second_pass(rows, wall_s, values)
        if not late and taken.basis in ("tried", "assumed"):
            _refuse_single_pass(rows, wall_s, first_s, zone)
        at_s[late] = second_s[late]
    return at_s


def _check_skipped(
    wall_s: Ints, is_skipped: Bools, repeated: Ints, column: Column, taken: FileZone
) -> None:
    """Refuse values in the skipped hour, unless something shows them to be local filler."""
    if not is_skipped.any():
        return
    row = int(is_skipped.argmax())
    problem = (
        f"{_shown(wall_s[row])} does not exist in {taken.zone}, where the clocks skip that hour"
    )
    rows_each = [rows.size / max(np.unique(rows).size, 1) for rows in (wall_s[repeated], wall_s)]
    repeats_autumn = rows_each[0] > 1.5 * rows_each[1]
    is_local = repeats_autumn or taken.basis == "set" or are_filler(wall_s, is_skipped, column)
    if not is_local or taken.basis == "tried":
        raise ClockChangeError(f"{problem}. {_which_zone(taken, 'such rows are filler')}", row)
    column.warn(f"{problem}: left out as filler ({is_skipped.sum()} in all)", row)


def are_filler(wall_s: Ints, is_skipped: Bools, column: Column) -> bool:
    """Return whether only the skipped hours hold zeros or copies of their neighbours."""
    are_copies = partial(_are_copies, wall_s, is_skipped)
    return are_copies(column.values) or are_copies(column.row_codes())


def _are_copies(wall_s: Ints, is_skipped: Bools, values: Floats) -> bool:
    days = np.unique(wall_s[is_skipped] // DAY_S)
    is_near = np.isin(wall_s // DAY_S, days[:, None] + np.arange(-30, 31)) & ~np.isnan(values)
    real: dict[int, set[float]] = defaultdict(set)
    skipped: dict[int, set[float]] = defaultdict(set)
    for row in np.flatnonzero(is_near).tolist():
        (skipped if is_skipped[row] else real)[int(wall_s[row]) // HOUR_S].add(values[row])

    def copies(hours: Mapping[int, set[float]]) -> list[bool]:
        return [
            value == 0 or value in real.get(hour - 1, ()) or value in real.get(hour + 1, ())
            for hour, found in hours.items()
            for value in found
        ]

    ours, others = copies(skipped), copies(real)
    chance = float(np.mean(others)) ** len(ours) if len(others) >= 10 else 1
    return all(ours) and chance <= _MOST_CHANCE


def standard_offset_s(zone: tzinfo) -> float:
    """Return the zone's offset without summer time, in either hemisphere."""
    clocks = (datetime(2025, month, 15, tzinfo=zone) for month in (1, 7))
    return min(clock.replace(tzinfo=UTC).timestamp() - clock.timestamp() for clock in clocks)


def _which_zone(taken: FileZone, if_local: str) -> str:
    """Return advice on the zone to set, with the condition under which each choice is right."""
    hours = standard_offset_s(taken.zone) / HOUR_S
    choices = [f'timezone = "{taken.zone}" if they are local and {if_local}']
    if taken.basis != "stated":
        choices.append('timezone = "UTC" if they are UTC')
    if hours.is_integer() and (hours or taken.basis == "stated"):
        choices.append(f'timezone = "Etc/GMT{-hours:+.0f}" if they keep winter time all year')
    return f"Find out from its publisher how its times are kept, and set {', or '.join(choices)}"


def without_slips(wall_s: Ints, offset_s: Floats) -> Floats:
    """Return the offsets with stray ones put right, which would make rows collide.

    A slip is an offset that changes and changes back within hours while the clock ticks evenly.
    Rows with no offset (NaN) neither slip nor show that others do.
    """
    offset_s = offset_s.copy()
    changes = np.flatnonzero(abs(np.diff(offset_s)) > 0).tolist()
    for before, last in pairwise(changes):
        is_brief = abs(wall_s[last] - wall_s[before]) <= _LONGEST_SLIP_S
        strays = offset_s[before + 1 : last + 1]
        if is_brief and offset_s[before] == offset_s[last + 1] and not np.isnan(strays).any():
            ticks_s = np.diff(wall_s[before : last + 2])
            if 0 < abs(ticks_s[0]) <= HOUR_S and (ticks_s == ticks_s[0]).all():
                strays[:] = offset_s[before]
    return offset_s


def ends_to_utc_s(wall_s: Ints, offset_s: Floats, column: Column, taken: FileZone) -> Ints:
    """Return the rows' ends in UTC. One at a clock change may be written by either clock."""
    now, just_before = (changes(wall_s - s, taken.zone) * np.isnan(offset_s) for s in (0, 1))
    opens, closes = (now != 0) & (just_before == 0), (now == 0) & (just_before != 0)
    is_by_old_clock = np.zeros(wall_s.size, np.bool_)
    for day in np.unique(wall_s[opens | closes] // DAY_S):
        on_day = wall_s // DAY_S == day
        ends_as_skip_opens = (on_day & opens & (now > 0) & ~np.isnan(column.values)).any()
        repeats_last = (on_day & closes & (just_before < 0)).sum() > (on_day & opens).sum()
        if ends_as_skip_opens or repeats_last:
            is_by_old_clock |= on_day & ((now != 0) | (just_before != 0))
    at_s = to_utc_s(wall_s - is_by_old_clock, offset_s, column, taken)
    return np.where(at_s == NEVER, NEVER, at_s + is_by_old_clock)


def _counted_from_midnight(day: int, wall_s: Ints) -> Ints | None:
    """Return a 25-hour day's rows in time order, if they end 23:00, 0:00 as Elexys has it."""
    rows = np.flatnonzero(wall_s // DAY_S == day)
    if rows.size % 25:
        return None
    clock_s = np.arange(rows.size) * _LONG_DAY_S // rows.size % DAY_S
    return next((r for r in (rows, rows[::-1]) if (wall_s[r] % DAY_S == clock_s).all()), None)


def _second_pass(rows: Ints, wall_s: Ints, values: Floats) -> list[int]:
    """Return which rows of a repeated hour belong to its second pass, going by their order."""
    around = wall_s[max(rows[0] - 8, 0) : rows[-1] + 9]
    moves = np.sign(np.diff(around))
    if moves.sum() < 0:
        rows = rows[::-1]
    is_twice = np.unique(wall_s[rows]).size < rows.size
    if is_twice and not _is_ordered(wall_s) and np.unique(values[rows]).size > 1:
        raise RowError(
            f"{_shown(wall_s[rows[0]])} comes twice as the clocks go back, and the rows are in "
            "no order that tells which is first: use the file in its own order, or in UTC",
            rows[0],
        )
    (turns,) = np.nonzero(np.diff(wall_s[rows]) < 0)
    if turns.size == 1:
        return list(rows[turns[0] + 1 :].tolist())
    alike = defaultdict(list)
    for row in rows.tolist():
        alike[wall_s[row]].append(row)
    # A further copy of the first value is a copy, unless both passes have that value.
    return [
        row
        for first, *others in alike.values()
        for row in [other for other in others if values[other] != values[first]] or others
    ]


def _is_ordered(wall_s: Ints) -> bool:
    moves = np.sign(np.diff(wall_s))
    return bool(moves.size < 20 or abs(moves.sum()) >= 0.5 * np.count_nonzero(moves))


def _refuse_single_pass(rows: Ints, wall_s: Ints, first_s: Ints, zone: tzinfo) -> None:
    """Refuse rows that run straight through the autumn change, as those of a UTC file do."""
    after_s = wall_s - wall_s[rows].max()
    runs_on = ((after_s > 0) & (after_s <= HOUR_S)).any()
    offsets_s = (wall_s - first_s)[np.argsort(wall_s)]
    shows_spring = (np.diff(offsets_s) > 0).any()
    if runs_on and not shows_spring:
        raise ClockChangeError(
            f"{_shown(wall_s[rows[0]])} comes twice in {zone}, but once in the file. "
            + _which_zone(FileZone(zone, "assumed"), "an hour is missing"),
            rows[0],
        )


def _shown(wall_s: int) -> str:
    return datetime.fromtimestamp(round(int(wall_s) / 60) * 60, UTC).strftime("%Y-%m-%d %H:%M")
