"""From bytes to grids. The first bytes tell the format, since downloads are often misnamed.

Libraries for typed formats are imported on use, to keep plain CSV quick to start.
"""

import gzip
import io
import pickle
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import PurePosixPath
from typing import Any

from crosstide.errors import InputError
from crosstide.sources.files import limits
from crosstide.sources.files.formats.delimited import decode, read_delimited
from crosstide.sources.files.grid import Cell, Grid, NoTableError, as_text

# A visible sheet's name, whether there are others, and its rows.
_Sheet = tuple[str, bool, list[list[Any]]]

# The library ends its process when it cannot get the memory that a damaged file asks for.
_LOAD_SHEETS = """
import io, pickle, resource, sys
from contextlib import suppress
from python_calamine import CalamineWorkbook, SheetVisibleEnum
most_bytes, most_cells = map(int, sys.argv[1:])
with suppress(OSError, ValueError):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_AS, (most_bytes, most_bytes))
book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
sheets = [book.get_sheet_by_name(name) for name in names]
cells = sum((s.end[0] + 1) * (s.end[1] + 1) for s in sheets if s.end)
rows = [(s.name, s.to_python(skip_empty_area=False)) for s in sheets if cells <= most_cells]
pickle.dump((cells, rows), sys.stdout.buffer)
"""
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet"}
_DAMAGED = "is cut off or damaged"

# Up to column T and row 999,999, a sheet is within the limits and need not be measured.
_FAR_CELL = re.compile(rb"""r=["'](?:[U-Zu-z]\d|[A-Za-z]{2,7}\d|[A-Za-z]?\d{7})""")
_CELL_COLUMN = re.compile(rb"""\sr=["']([A-Za-z]{1,7})\d""")
_CELL_ROW = re.compile(rb"""\sr=["'][A-Za-z]{0,7}(\d{1,12})""")


def read_grids(
    name: str, data: bytes, encoding: str | None, *, is_member: bool = False
) -> Iterator[Grid]:
    """Yield every sheet in the file, or in the files that it packs."""
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield from _zipped(name, data, encoding, is_member)
    elif data.startswith(b"\x1f\x8b") and not is_member:
        yield from read_grids(name, _gunzipped(name, data), encoding, is_member=True)
    elif data.startswith(b"PAR1"):
        yield _read_parquet(name, data)
    elif data.startswith(_OLD_WORKBOOK):
        yield from _sheet_grids(name, _sheets_read_apart(name, data))
    elif data.startswith(b"%PDF"):
        raise InputError(f"{name} is a PDF, not a table: download it as CSV or xlsx")
    else:
        text, doubt = decode(name, data, encoding)
        yield from (replace(grid, doubt=doubt) for grid in _text_grids(name, text))


def _text_grids(name: str, text: str) -> list[Grid]:
    opening = text[:1000].lstrip()
    is_json = re.match(r"\{|\[\s*[\[{\]]", opening)
    if not is_json and not re.match(r"<[?!\w]", opening):
        return [_split_again(read_delimited(name, text))]
    from crosstide.sources.files.formats.records import read_json, read_markup

    try:
        return (read_json if is_json else read_markup)(name, text.lstrip())
    except RecursionError:
        raise InputError(f"{name} is nested too deeply to be a table") from None


def _split_again(grid: Grid) -> Grid:
    """Split cells that each hold a whole line, as a spreadsheet with another separator saves."""
    if len(grid.columns) != 1:
        return grid
    return read_delimited(grid.name, "".join(f"{as_text(cell)}\n" for cell in grid.columns[0]))


def _zipped(name: str, data: bytes, encoding: str | None, is_member: bool) -> Iterator[Grid]:
    with _opened_zip(name, data) as archive:
        names = set(archive.namelist())
        if "xl/workbook.xml" in names:
            _check_sheet_sizes(name, archive)
            yield from _sheet_grids(name, _sheets(name, data))
        elif {"content.xml", "mimetype"} <= names:
            yield from _sheet_grids(name, _sheets_read_apart(name, data))
        elif is_member:
            raise InputError(f"{name} is an archive within an archive: unpack it first")
        else:
            yield from _member_grids(name, archive, encoding)


def _member_grids(name: str, archive: zipfile.ZipFile, encoding: str | None) -> Iterator[Grid]:
    fault: NoTableError | None = NoTableError(f"{name} holds no file of a known format")
    for member in _table_members(archive):
        label, content = f"{name}, {member.filename!r}", _unpacked(archive, member)
        try:
            for grid in read_grids(label, content, encoding, is_member=True):
                fault = None
                yield replace(grid, part=grid.part or member.filename)
        except NoTableError as error:
            fault = fault and error
    if fault:
        raise fault


@contextmanager
def _opened_zip(name: str, data: bytes) -> Iterator[zipfile.ZipFile]:
    with _refusing(name, _DAMAGED), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        limits.check_files(name, len(members))
        limits.check_bytes(name, sum(member.file_size for member in members), "unpacks to")
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{name} is protected by a password: unpack it first")
        # Only these two can be unpacked a bounded piece at a time.
        if {m.compress_type for m in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise InputError(f"{name} uses a compression other than deflate: unpack it first")
        yield archive


def _unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Return a member's bytes up to its declared size, so that one that lies fails its checksum."""
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def _table_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """Return the members that hold tables. XML and JSON beside CSV files only describe them."""
    paths = {member: PurePosixPath(member.filename.lower()) for member in archive.infolist()}
    suffixes = {
        m: path.suffix for m, path in paths.items() if not path.name.startswith((".", "~$"))
    }
    others = r"\.txt" if _TABLE_SUFFIXES & set(suffixes.values()) else r"\.(txt|xml|jsonl?|\d+)"
    return [m for m, end in suffixes.items() if end in _TABLE_SUFFIXES or re.fullmatch(others, end)]


def _gunzipped(name: str, data: bytes) -> bytes:
    with _refusing(name, _DAMAGED), gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        content = stream.read(limits.MAX_BYTES + 1)
    limits.check_bytes(name, len(content), "unpacks to")
    return content


def _sheet_grids(name: str, sheets: Iterable[_Sheet]) -> Iterator[Grid]:
    for sheet, is_one_of_several, rows in sheets:
        label = f"{name}, sheet {sheet!r}" if is_one_of_several else name
        columns = [list(map(_cell, column)) for column in Grid.from_rows(label, rows).columns]
        yield replace(_split_again(Grid(label, columns)), part=sheet)


def _sheets(name: str, data: bytes) -> Iterator[_Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with _refusing(name, "cannot be read as a workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        for sheet in sheets:
            rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            yield sheet, len(sheets) > 1, rows


def _sheets_read_apart(name: str, data: bytes) -> list[_Sheet]:
    """Return a workbook's sheets, read in a separate process that has a memory limit.

    How much memory they need is not known until they are read.
    """
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError(f"{name} is protected by a password: save it without one")
    most = limits.MAX_WORKBOOK_BYTES, limits.MAX_CELLS
    command = [sys.executable, "-P", "-c", _LOAD_SHEETS, *map(str, most)]
    try:
        done = subprocess.run(
            command,
            input=data,
            capture_output=True,
            timeout=limits.MAX_WORKBOOK_SECONDS,
            check=True,
        )
    except (subprocess.SubprocessError, OSError):
        raise InputError(
            f"{name} cannot be read as a workbook: it is damaged, locked or too large; "
            "save it as xlsx or CSV"
        ) from None
    cells, sheets = pickle.loads(done.stdout)
    limits.check_cells(name, cells)
    return [(sheet, len(sheets) > 1, rows) for sheet, rows in sheets]


def _check_sheet_sizes(name: str, archive: zipfile.ZipFile) -> None:
    """Refuse sheets that are too large. One far-off cell could otherwise take all memory."""
    for member in archive.infolist():
        xml = _unpacked(archive, member)
        if b"sheetData" in xml and _FAR_CELL.search(xml):
            rows = max(map(int, _CELL_ROW.findall(xml)), default=0)
            columns = max(map(_column_number, set(_CELL_COLUMN.findall(xml))), default=0)
            limits.check_shape(name, rows, columns)


def _read_parquet(name: str, data: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with _refusing(name, "cannot be read as Parquet"):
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
def _refusing(name: str, problem: str) -> Iterator[None]:
    """Turn any failure of a library, even a Rust panic, into an InputError about this file."""
    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{name} {problem}: {str(error)[:200]!r}") from None
