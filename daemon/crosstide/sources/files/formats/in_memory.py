"""Values that a caller holds in memory, as the table that a file of them would give."""

import math

import numpy as np

from crosstide.model.arrays import Floats, Ints
from crosstide.model.calendar import DAY_S
from crosstide.sources.files.grid import Cell
from crosstide.sources.files.stamps import Stamps
from crosstide.sources.files.table import Table
from crosstide.sources.files.timeline import Timeline


def table_in_memory(
    name: str, header: str, utc_s: Ints, wall_s: Ints, values: Floats
) -> tuple[Table, Timeline]:
    """Return a table of one column under `header`, in which each time starts its step."""
    cells: list[Cell] = ["" if math.isnan(value) else value for value in values.tolist()]
    table = Table(
        name,
        titles=[],
        headers=[(header,) if header else ()],
        columns=[cells],
        row_numbers=np.arange(values.size),
        separator="",
        row_word="position",
        part="",
        is_in_memory=True,
    )
    offset_s, no_length_s = (wall_s - utc_s).astype(float), np.zeros_like(wall_s)
    stamps = Stamps(wall_s - wall_s % DAY_S, wall_s % DAY_S, offset_s, no_length_s, "", True)
    return table, Timeline(stamps, edge="start")
