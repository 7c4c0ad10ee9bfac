"""Workbooks and Parquet: formats whose cells have types."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from crosstide.errors import InputError
from crosstide.sources.files import limits
from crosstide.sources.files.archives import unpacked
from crosstide.sources.files.grid import Cell, Grid

# Up to column T and row 999,999, a sheet is within the limits and need not be measured.
_FAR_CELL = re.compile(rb"""r=["'](?:[U-Zu-z]\d|[A-Za-z]{2,7}\d|[A-Za-z]?\d{7})""")
_CELL_COLUMN = re.compile(rb"""\sr=["']([A-Za-z]{1,7})\d""")
_CELL_ROW = re.compile(rb"""\sr=["'][A-Za-z]{0,7}(\d{1,12})""")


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
