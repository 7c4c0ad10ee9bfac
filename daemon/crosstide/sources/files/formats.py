"""From bytes to grids. The first bytes tell the format, since downloads are often misnamed.

Libraries for typed formats are imported on use, to keep plain CSV quick to start.
"""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import PurePosixPath
from typing import Any

from crosstide.errors import InputError
from crosstide.sources.files import limits
from crosstide.sources.files.delimited import decode, read_delimited
from crosstide.sources.files.grid import Cell, Grid, as_text

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_NOT_TABLES = {
    "<": "a web page or XML",
    "{": "JSON",
    "[{": "JSON",
    "%PDF": "a PDF",
}


_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xls", ".parquet"}
_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    ValueError,
    OverflowError,
    RuntimeError,
)


# Up to column T and row 999,999, a sheet is within the limits and need not be measured.
_FAR_CELL = re.compile(rb"""r=["'](?:[U-Zu-z]\d|[A-Za-z]{2,7}\d|[A-Za-z]?\d{7})""")
_CELL_COLUMN = re.compile(rb"""\sr=["']([A-Za-z]{1,7})\d""")
_CELL_ROW = re.compile(rb"""\sr=["'][A-Za-z]{0,7}(\d{1,12})""")


def read_grids(name: str, data: bytes, *, is_member: bool = False) -> Iterator[Grid]:
    """Every sheet in the file, or in the files that it packs."""
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield from _zipped(name, data, is_member)
    elif data.startswith(b"\x1f\x8b") and not is_member:
        yield from read_grids(name, gunzipped(name, data), is_member=True)
    elif data.startswith(b"PAR1"):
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

    with opened_zip(name, data) as archive:
        if "xl/workbook.xml" in archive.namelist():
            check_sheet_sizes(name, archive)
            yield from map(_split_again, read_workbook(name, data))
        elif is_member:
            raise InputError(f"{name} is an archive within an archive: unpack it first")
        else:
            for member in table_members(name, archive):
                content = unpacked(archive, member)
                yield from read_grids(f"{name}, {member.filename!r}", content, is_member=True)


@contextmanager
def opened_zip(name: str, data: bytes) -> Iterator[zipfile.ZipFile]:
    with _refusing_damage(name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        limits.check_files(name, len(members))
        limits.check_bytes(name, sum(member.file_size for member in members), "unpacks to")
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{name} is protected by a password: unpack it first")
        # Only these two can be unpacked a bounded piece at a time.
        if {m.compress_type for m in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise InputError(f"{name} uses a compression other than deflate: unpack it first")
        yield archive


def unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Reads no more than the declared size, so a member that lies fails its checksum."""
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def table_members(name: str, archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    members = [member for member in archive.infolist() if _is_table(member.filename)]
    if not members:
        raise InputError(f"{name} holds no CSV, xlsx or Parquet file")
    return members


def gunzipped(name: str, data: bytes) -> bytes:
    with _refusing_damage(name), gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        content = stream.read(limits.MAX_BYTES + 1)
    limits.check_bytes(name, len(content), "unpacks to")
    return content


def _is_table(member_name: str) -> bool:
    path = PurePosixPath(member_name)
    return path.suffix.lower() in _TABLE_SUFFIXES and not path.name.startswith((".", "~$"))


@contextmanager
def _refusing_damage(name: str) -> Iterator[None]:
    try:
        yield
    except _FAULTS as error:
        raise InputError(f"{name} is cut off or damaged: {str(error)[:200]!r}") from None


def read_workbook(name: str, data: bytes) -> Iterator[Grid]:
    """One grid for each visible sheet."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with _refusing(name, "a workbook"), CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
        sheets = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        for sheet in sheets:
            label = f"{name}, sheet {sheet!r}" if len(sheets) > 1 else name
            rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            columns = Grid.from_rows(label, rows).columns
            yield Grid(label, [list(map(_cell, column)) for column in columns])


def check_sheet_sizes(name: str, archive: zipfile.ZipFile) -> None:
    """Sheets are loaded as full rectangles, so one far-off cell could take all memory."""
    for member in archive.infolist():
        xml = unpacked(archive, member)
        if b"sheetData" in xml and _FAR_CELL.search(xml):
            rows = max(map(int, _CELL_ROW.findall(xml)), default=0)
            columns = max(map(_column_number, set(_CELL_COLUMN.findall(xml))), default=0)
            limits.check_shape(name, rows, columns)


def read_parquet(name: str, data: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with _refusing(name, "Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.check_shape(name, about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        limits.check_bytes(name, sum(group.total_byte_size for group in groups), "unpacks to")
        flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=flat)
        table = file.read(flat, use_threads=False)
        pairs = zip(table.column_names, table.columns, strict=True)
        return Grid(name, [[header, *_arrow_cells(column)] for header, column in pairs])


def _arrow_cells(column: Any) -> list[Cell]:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        # Repeated text stays shared: written out, a small file could fill the memory.
        cells: list[Cell] = []
        for chunk in column.chunks:
            texts = _arrow_cells(chunk.dictionary)
            cells += ["" if at is None else texts[at] for at in chunk.indices.to_pylist()]
        return cells
    if pa.types.is_timestamp(column.type):
        # Dropping the zone leaves UTC.
        suffix = "Z" if column.type.tz else ""
        texts = column.cast(pa.timestamp(column.type.unit)).cast(pa.string()).to_pylist()
        return [f"{text}{suffix}" if text else "" for text in texts]
    if pa.types.is_float32(column.type):
        # By way of its shortest decimal, 45.12 stays 45.12.
        column = column.cast(pa.string()).cast(pa.float64())
    return list(map(_cell, column.to_pylist()))


def _cell(value: object) -> Cell:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, (float, int, Decimal)) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, timedelta):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60:02}:{minutes % 60:02}"
    return "" if value is None else str(value).strip()


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


@contextmanager
def _refusing(name: str, kind: str) -> Iterator[None]:
    """The native readers fail in many ways, and a Rust panic is not even an Exception."""
    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{name} cannot be read as {kind}: {str(error)[:200]!r}") from None
