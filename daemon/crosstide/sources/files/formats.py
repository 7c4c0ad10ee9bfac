"""Tell a file's format from its first bytes, since downloads are often misnamed.

Readers of packed and typed formats are imported on use, to keep plain CSV quick to start.
"""

from collections.abc import Iterator

from crosstide.errors import InputError
from crosstide.sources.files.delimited import decode, read_delimited
from crosstide.sources.files.grid import Grid, as_text

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_NOT_TABLES = {
    "<": "a web page or XML",
    "{": "JSON",
    "[{": "JSON",
    "%PDF": "a PDF",
}


def read_grids(name: str, data: bytes, *, is_member: bool = False) -> Iterator[Grid]:
    """Every sheet in the file, or in the files that it packs."""
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield from _zipped(name, data, is_member)
    elif data.startswith(b"\x1f\x8b") and not is_member:
        from crosstide.sources.files.archives import gunzipped

        yield from read_grids(name, gunzipped(name, data), is_member=True)
    elif data.startswith(b"PAR1"):
        from crosstide.sources.files.typed import read_parquet

        yield read_parquet(name, data)
    elif data.startswith(_OLD_WORKBOOK):
        raise InputError(f"{name} is an old .xls or a locked workbook: save it as xlsx or CSV")
    else:
        yield _text(name, decode(name, data))


def _text(name: str, text: str) -> Grid:
    opening = text[:1000].lstrip()
    for start, kind in _NOT_TABLES.items():
        if opening.startswith(start):
            raise InputError(f"{name} is {kind}, not a table: save it as CSV or xlsx")
    return _split_again(read_delimited(name, text))


def _split_again(grid: Grid) -> Grid:
    """A spreadsheet that expects another separator keeps each whole line in one cell."""
    if len(grid.columns) != 1:
        return grid
    return read_delimited(grid.name, "".join(f"{as_text(cell)}\n" for cell in grid.columns[0]))


def _zipped(name: str, data: bytes, is_member: bool) -> Iterator[Grid]:
    from crosstide.sources.files import archives, typed

    with archives.opened_zip(name, data) as archive:
        if "xl/workbook.xml" in archive.namelist():
            typed.check_sheet_sizes(name, archive)
            yield from map(_split_again, typed.read_workbook(name, data))
        elif is_member:
            raise InputError(f"{name} is an archive within an archive: unpack it first")
        else:
            for member in archives.table_members(name, archive):
                content = archives.unpacked(archive, member)
                yield from read_grids(f"{name}, {member.filename!r}", content, is_member=True)
