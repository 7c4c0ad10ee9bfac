"""Warnings for values that were given, and that a plan would leave unused or clip."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from crosstide.config.series import Spec, SumSpec, WindowSpec
from crosstide.inputs.required import RequiredSeries
from crosstide.model.arrays import Ints
from crosstide.model.calendar import DAY_S, SLOT_S
from crosstide.model.notices import Notice
from crosstide.model.series import Series

_FIRST_WINS = "in a list, the first entry that has a value wins"
# A year beyond any dated window, in which to compare the undated ones.
_FAR_DAY = date(2300, 1, 1)
# A meter at rest reads a little below zero, which is far less than this share of its energy.
_MOST_NEGATIVE_SHARE = 0.05


class ListedFile(NamedTuple):
    label: str
    series: Series


def unreachable_entries(name: str, specs: Sequence[Spec]) -> Iterator[Notice]:
    """Yield a warning for entries of a list that the numbers and windows before them hide."""
    windows: list[WindowSpec] = []
    for number, spec in enumerate(specs, 1):
        if isinstance(spec, SumSpec):
            for position, term in enumerate(spec.sum, 1):
                yield from unreachable_entries(f"{name}, term {position} of its sum", term)
        if isinstance(spec, WindowSpec):
            if windows and _is_hidden(spec, windows):
                problem = (
                    f"entry {number} never applies, since the windows before it cover its times"
                )
                yield _unused(f"{name}: {problem}; {_FIRST_WINS}, so put it first")
            windows.append(spec)
        is_always = isinstance(spec, float) or (isinstance(spec, WindowSpec) and spec.is_always)
        if is_always and (later := specs[number:]):
            advice = "put the number last, or to add the entries up, write { sum = [...] }"
            if len(later) > 1 and all(isinstance(each, float) for each in later):
                advice = (
                    'for a value in each hour, use a file, or windows with hours = ["07:00-08:00"]'
                )
            rest = "the entry after it is" if len(later) == 1 else f"the {len(later)} after it are"
            problem = f"entry {number} applies at all times, so {rest} never used"
            yield _unused(f"{name}: {problem}; {_FIRST_WINS}: {advice}")
            return


def hidden_files(name: str, files: Sequence[ListedFile]) -> Iterator[Notice]:
    """Yield a warning for a file that looks meant to be added to the files before it.

    They cover all its times, or have other values for most, and it fills no gap between theirs.
    """
    for position, (label, series) in enumerate(files[1:], 1):
        before = Series.missing(series.start_s, series.end_s)
        for earlier in files[:position]:
            before = before.filled_from(earlier.series)
        is_hidden = series.known & before.known
        spanned = before.trimmed()
        fills_gap = (series.window(spanned.start_s, spanned.end_s).known & ~spanned.known).any()
        differs = not np.allclose(series.values[is_hidden], before.values[is_hidden])
        is_unused = (is_hidden == series.known).all()  # two like roofs have the same values
        if (differs or is_unused) and not fills_gap and is_hidden.sum() > series.known.sum() / 2:
            share = is_hidden.sum() / series.known.sum()
            problem = f"{share:.0%} of {label} is not used, since {_FIRST_WINS}"
            yield _unused(f"{name}: {problem}; to add the files up, write {{ sum = [...] }}")


def wrong_sign(need: RequiredSeries, series: Series) -> Iterator[Notice]:
    """Yield a warning for generation that is clipped in bulk, or a load that only ever exports."""
    if need.name not in ("site.generation", "site.load"):
        return
    values = series.values[series.known]
    share = values.clip(max=0).sum() / -(abs(values).sum() or 1)
    if need.name == "site.generation" and share > _MOST_NEGATIVE_SHARE:
        problem = "is negative for much of its energy, and that part counts as zero"
        advice = "set factor = -1 if its sign is reversed, or give a net flow as site.load"
    elif need.name == "site.load" and share > 1 - _MOST_NEGATIVE_SHARE:
        problem = "is negative nearly throughout, so it counts as power that is fed in"
        advice = "set factor = -1 if its sign is reversed"
    else:
        return
    yield Notice(code="negative_values", message=f"{need.name} {problem}: {advice}")


def _unused(message: str) -> Notice:
    return Notice(code="unused_values", message=message)


def _is_hidden(window: WindowSpec, earlier: Sequence[WindowSpec]) -> bool:
    spans = [(first, (last - first).days + 1) for first, last in (window.dates or ())[:20]]
    clock_s = np.concatenate([_clock_s(*span) for span in spans or [(_FAR_DAY, 366)]])
    clock_s = clock_s[window.applies(clock_s)]
    return bool(clock_s.size and np.any([w.applies(clock_s) for w in earlier], axis=0).all())


def _clock_s(first: date, days: int) -> Ints:
    """Return the quarter-hours of these days, or of their first year."""
    first_s = (first - date(1970, 1, 1)).days * DAY_S
    return np.arange(first_s, first_s + min(days, 366) * DAY_S, SLOT_S, dtype=np.int64)
