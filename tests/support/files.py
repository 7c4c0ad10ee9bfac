"""Ways to look at a series that was read from a file."""

from itertools import groupby

from crosstide.model.calendar import SLOT_S, iso_utc, parse_utc_s


def at(series, when):
    """The value at an ISO time; NaN outside the series."""
    start_s = parse_utc_s(when)
    return series.window(start_s, start_s + SLOT_S).values[0]


def spans(series):
    """The start, end and step in minutes of each run of known values."""
    found, start_s = [], series.start_s
    for minutes, slots in groupby(series.step_minutes.tolist()):
        end_s = start_s + len(list(slots)) * SLOT_S
        if minutes:
            found.append((iso_utc(start_s), iso_utc(end_s), minutes))
        start_s = end_s
    return found
