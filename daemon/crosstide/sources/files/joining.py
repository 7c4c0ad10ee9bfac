"""Join the series of several files or sheets into one."""

from dataclasses import replace

import numpy as np

from crosstide.errors import InputError
from crosstide.model.calendar import SLOT_S, iso_utc
from crosstide.model.series import Series


def join(pieces: list[tuple[str, Series]]) -> Series:
    """Pieces, each with its file's name, may overlap only where they agree."""
    unit = _one_unit(pieces)
    filled = [(name, piece) for name, piece in pieces if not piece.is_empty]
    first_s = min((piece.start_s for _, piece in filled), default=0)
    last_s = max((piece.end_s for _, piece in filled), default=0)
    whole = replace(Series.missing(first_s, last_s), unit=unit)
    for name, piece in filled:
        slots = whole.slots(piece.start_s, piece.end_s)
        values, minutes = whole.values[slots], whole.step_minutes[slots]
        differs = (minutes > 0) & piece.known & ~np.isclose(values, piece.values, 1e-9, 1e-9)
        if differs.any():
            at_s = piece.start_s + int(differs.argmax()) * SLOT_S
            other = next(n for n, p in filled if not p.window(at_s, at_s + SLOT_S).is_empty)
            raise InputError(f"{other} and {name} give different values for {iso_utc(at_s)}")
        is_new = piece.known & (minutes == 0)
        values[is_new], minutes[is_new] = piece.values[is_new], piece.step_minutes[is_new]
    return whole


def _one_unit(pieces: list[tuple[str, Series]]) -> str:
    names = {piece.unit: name for name, piece in pieces if piece.unit}
    if len(names) > 1:
        raise InputError(" but ".join(f"{name} is in {unit}" for unit, name in names.items()))
    return next(iter(names), "")
