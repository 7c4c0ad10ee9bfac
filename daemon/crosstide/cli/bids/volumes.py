"""Reading a trader's file of the volumes that cleared."""

import math
from collections.abc import Callable, Mapping
from datetime import tzinfo
from pathlib import Path

import numpy as np

from crosstide.config.loader import read_bounded
from crosstide.errors import InputError
from crosstide.model.calendar import iso_utc
from crosstide.sources.files.formats.detection import read_grids
from crosstide.sources.files.grid import Cell, RowError
from crosstide.sources.files.stamps import is_stamp, parse_stamps
from crosstide.sources.files.zones import both_instants_s

_COLUMNS = ("market", "start", "end", "volume_mw")
_SIDES = ("buy", "sell")
_MOST_BYTES = 1 << 20

# A file's rows by their numbers, each with its cells by column.
Rows = Mapping[int, Mapping[str, Cell]]


def read_volumes(path: Path, zone: Callable[[], tzinfo]) -> dict[int, dict[str, object]]:
    """Return a file's volumes as the API takes them, by row number.

    `zone` is called only if a time has no offset. Raises InputError for the first bad row.
    """
    rows = _rows(path)
    _require_one_block_each(path, rows)
    first = next(iter(rows.values()))
    named = (name for name, cell in first.items() if name == "side" or str(cell).lower() in _SIDES)
    side = next(named, None)
    volumes = {}
    for number, cells in rows.items():
        place = f"{path}, row {number}"
        volumes[number] = {
            "market": str(cells["market"]),
            **{key: _time(f"{place}: {key}", cells[key], zone) for key in ("start", "end")},
            "volume_mw": _sold_mw(place, cells, side),
        }
    return volumes


def _rows(path: Path) -> Rows:
    """Return the rows that are not blank. Raise InputError for no rows or a missing column."""
    data = read_bounded(path, _MOST_BYTES, "file", f"the file is over {_MOST_BYTES >> 20} MiB")
    grid = next(read_grids(str(path), data, None), None)
    header, *lines = zip(*grid.columns, strict=True) if grid and grid.columns else [()]
    names = [str(each).lower().rpartition(".")[2] for each in header]
    if lacking := [name for name in _COLUMNS if name not in names]:
        raise InputError(f"{path}: the first row must name the columns {', '.join(lacking)} too")
    rows = {
        number: dict(zip(names, line, strict=True))
        for number, line in enumerate(lines, start=2)
        if any(cell != "" for cell in line)
    }
    if not rows:
        raise InputError(f"{path}: it has no rows. If nothing cleared, give one with a volume of 0")
    return rows


def _require_one_block_each(path: Path, rows: Rows) -> None:
    """Raise InputError if a group has several block orders, as in an export that is handed back."""
    blocks: dict[object, Cell] = {}
    for number, cells in rows.items():
        group, block = cells.get("group"), cells.get("block")
        if group and block and blocks.setdefault((cells["market"], group), block) != block:
            raise InputError(
                f"{path}, row {number}: this is a second block order of group {group}, but only "
                "one can clear; keep the rows of the one that did"
            )


def _time(place: str, cell: Cell, zone: Callable[[], tzinfo]) -> str:
    """Return a cell's time in UTC. One without an offset is read on the battery's clock."""
    text = str(cell)
    try:
        stamp = parse_stamps([text], None) if is_stamp(text) else None
    except RowError as error:
        raise InputError(f"{place}: {error}") from None
    if stamp is None or (stamp.zone not in ("", "UTC") and math.isnan(stamp.offset_s[0])):
        raise InputError(f"{place}: give a time such as 2027-01-15T17:00+01:00, not {text[:40]!r}")
    if stamp.zone == "UTC" or not math.isnan(stamp.offset_s[0]):
        return iso_utc(int(stamp.wall_s[0] - np.nan_to_num(stamp.offset_s[0])))
    (before_s,), (after_s,) = both_instants_s(stamp.wall_s, zone())
    if before_s != after_s:
        raise InputError(f"{place}: the clocks change at {text}, so give its offset from UTC too")
    return iso_utc(int(before_s))


def _sold_mw(place: str, cells: Mapping[str, Cell], side_column: str | None) -> float:
    """Return a row's volume, positive when sold. Any column of buy and sell gives the sign."""
    text = str(cells["volume_mw"])
    try:
        volume_mw = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        volume_mw = math.nan
    if not math.isfinite(volume_mw):
        raise InputError(f"{place}: volume_mw must be a number, but is {text[:40]!r}")
    if side_column is None:
        return volume_mw
    side = str(cells[side_column]).lower()
    if side not in _SIDES or volume_mw < 0:
        raise InputError(
            f"{place}: with a column {side_column}, give buy or sell, and no negative volume"
        )
    return -volume_mw if side == "buy" else volume_mw
