"""Workbooks, Parquet, archives and globs, and the limits on their size."""

import gzip
import io
import struct
import zipfile

import openpyxl
import pandas as pd
import pytest

from crosstide.errors import InputError
from crosstide.sources.files import limits
from tests.support.files import is_read_as, read, steps

ROWS = steps("2025-10-25", 3)


def csv_of(rows, header="time,price"):
    return "".join(
        [f"{header}\n", *(f"{s.isoformat()},{value}\n" for s, _, value in rows)]
    ).encode()


def naive(time):
    return time.replace(tzinfo=None)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book)


def saved(book):
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def zipped(members, compression=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def old_workbook(rows, last_cell=None):
    """One sheet in BIFF8, as the only stream of a compound file with 512-byte sectors."""

    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def opening(kind):
        return record(0x809, struct.pack("<HH12x", 0x600, kind))

    def cell(row, column, value):
        place = struct.pack("<HHH", row, column, 0)
        if isinstance(value, str):
            return record(
                0x204, place + struct.pack("<HB", len(value), 1) + value.encode("utf-16-le")
            )
        return record(0x203, place + struct.pack("<d", value))

    def entry(name, kind, child, start, size):
        fields = name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, -1, -1, child, start, size
        return struct.pack("<64sHBBiii36xiQ", *fields)

    cells = [cell(r, c, value) for r, row in enumerate(rows) for c, value in enumerate(row)]
    cells += [cell(*last_cell, 1)] if last_cell else []
    book = opening(5) + record(0x85, struct.pack("<IHBB4s", 40, 0, 4, 0, b"data")) + record(10)
    stream = (book + opening(16) + b"".join(cells) + record(10)).ljust(20 * 512, b"\0")
    chain = struct.pack("<128i", -3, -2, *range(3, 22), -2, *[-1] * 106)
    folder = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, len(stream))
    fields = 62, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0, *[-1] * 108
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x118i", *fields)
    return header + chain + folder.ljust(512, b"\0") + stream


def open_workbook(rows):
    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    body = "".join(
        f"<table:table-row>{''.join(map(text.format, r))}</table:table-row>" for r in rows
    )
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f'<office><table:table table:name="data">{body}</table:table></office>',
        }
    )


def texts(rows):
    return [["time", "price"], *([f"{start:%F %H:%M}", value] for start, _, value in rows)]


def sheet(rows):
    return [["time", "price"], *([naive(start), value] for start, _, value in rows)]


def frame(zone="Europe/Brussels"):
    times = pd.to_datetime([start.timestamp() for start, *_ in ROWS], unit="s", utc=True)
    return pd.DataFrame({"price": [value for *_, value in ROWS]}, times.tz_convert(zone))


FILES = {
    "xlsx": lambda: workbook(data=sheet(ROWS)),
    "xlsx, titles": lambda: workbook(data=[["Synthetic"], [], *sheet(ROWS), ["Total", 5]]),
    "xlsx, notes first": lambda: workbook(notes=[["Made", naive(ROWS[0][0])]], data=sheet(ROWS)),
    "xlsx, a sheet a day": lambda: workbook(one=sheet(ROWS[:24]), two=sheet(ROWS[24:])),
    "xlsx, other sheet": lambda: workbook(a=[["time", "load"], *sheet(ROWS)[1:]], b=sheet(ROWS)),
    "xlsx, date and time": lambda: workbook(
        data=[["Date", "Time", "price"], *([s.date(), s.time(), value] for s, _, value in ROWS)]
    ),
    "xlsx, hours": lambda: workbook(
        data=[["Date", "Hour", "price"], *([s.date(), s.hour, value] for s, _, value in ROWS)]
    ),
    "xlsx, text among numbers": lambda: workbook(
        data=[["time", "price"], [naive(ROWS[0][0]), "-80,5"], *sheet(ROWS)[2:]]
    ),
    "xlsx, lines in cells": lambda: workbook(data=[[s] for s in csv_of(ROWS).decode().split()]),
    "xls": lambda: old_workbook(texts(ROWS)),
    "ods": lambda: open_workbook(texts(ROWS)),
    "zip with a description": lambda: zipped({"a.csv": csv_of(ROWS), "about.json": "{cut"}),
    "parquet": lambda: frame().to_parquet(),
    "parquet, local": lambda: frame().tz_localize(None).to_parquet(),
    "parquet, float32": lambda: frame("UTC").astype("float32").reset_index().to_parquet(),
    "parquet, text": lambda: frame().reset_index().astype(str).to_parquet(),
    "gzip": lambda: gzip.compress(csv_of(ROWS)),
    "zip": lambda: zipped(
        {"README.txt": "Synthetic", "__MACOSX/._a.csv": "\0", "a.csv": csv_of(ROWS)}
    ),
    "zip of several": lambda: zipped({"b.CSV": csv_of(ROWS[20:]), "a.csv": csv_of(ROWS[:30])}),
    "zip of xlsx": lambda: zipped({"a.xlsx": workbook(data=sheet(ROWS))}),
}


@pytest.mark.parametrize("kind", FILES)
def test_formats_are_told_by_content(write, kind):
    assert is_read_as(read(write(FILES[kind](), "download"), column="price"), ROWS)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "gzip", "zip"])
def test_a_cut_off_download_is_refused(write, kind):
    with pytest.raises(InputError, match=r"download (is cut off|cannot be read)"):
        read(write(FILES[kind]()[:-30], "download"))


def test_a_fault_in_a_workbook_names_its_sheet_and_row(write):
    rows = [[], ["Synthetic"], *sheet(ROWS[:3]), [naive(ROWS[3][0]), "high"]]
    with pytest.raises(InputError, match=r"a\.xlsx, sheet 'data', row 7.*'high'"):
        read(write(workbook(notes=[["None"]], data=rows), "a.xlsx"))


def test_archives_are_not_opened_within_archives(write):
    with pytest.raises(InputError, match="archive within an archive"):
        read(write(zipped({"a.csv": zipped({"b.csv": csv_of(ROWS)})})))


def test_a_glob_joins_files_in_a_folder_with_brackets(write):
    write(csv_of(ROWS[:30]), "data [old]/p_1.csv")
    write(b"\0", "data [old]/~$p_1.csv")
    folder = write(csv_of(ROWS[24:]), "data [old]/p_2.csv").parent
    assert is_read_as(read(folder / "*p_*.csv"), ROWS)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (
            csv_of([(*ROWS[1][:2], 7)]),
            r"1\.csv and .*2\.csv give different values for 2025-10-24T23",
        ),
        (csv_of(ROWS[30:], "time,GBP/MWh"), r"1\.csv is in EUR/MWh but .*2\.csv is in GBP/MWh"),
    ],
    ids=["values", "units"],
)
def test_files_of_a_glob_must_agree(write, second, message):
    write(csv_of(ROWS[:30], "time,EUR/MWh"), "1.csv")
    with pytest.raises(InputError, match=message):
        read(write(second, "2.csv").with_name("*.csv"))


def test_a_huge_file_is_refused_unread(write):
    path = write(csv_of(ROWS))
    with path.open("r+b") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="more than the limit of 200 MB"):
        read(path)


@pytest.mark.parametrize(
    "pack",
    [
        lambda data: zipped({"a.csv": data}),
        lambda data: zipped({"xl/workbook.xml": data}),
        gzip.compress,
        lambda data: pd.DataFrame({"text": [data.decode()]}).to_parquet(compression="zstd"),
    ],
    ids=["zip", "xlsx", "gzip", "parquet"],
)
def test_what_unpacks_past_the_limit_is_refused(write, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_BYTES", 1_000_000)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read(write(pack(b"0" * 1_000_001)))


def test_a_member_that_understates_its_size_is_refused(write):
    data = zipped({"a.csv": b"0" * 1_000_000})
    with pytest.raises(InputError, match="damaged"):
        read(write(data.replace((1_000_000).to_bytes(4, "little"), (10).to_bytes(4, "little"))))


def test_a_far_off_cell_is_refused_before_the_sheet_is_loaded(write):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ1000000"] = 1
    with pytest.raises(InputError, match="limit of 20,000,000 cells"):
        read(write(saved(book)))


@pytest.mark.parametrize(("text", "what"), [("\n", "2,000,000 rows"), (",", "1,000 columns")])
def test_too_many_rows_or_columns(write, text, what):
    with pytest.raises(InputError, match=f"limit of {what}"):
        read(write(text * 2_000_001))


def test_too_many_files(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILES", 2)
    paths = [write(csv_of(ROWS), f"{n}.csv") for n in range(3)]
    with pytest.raises(InputError, match="limit of 2 files"):
        read(paths[0].with_name("*.csv"))


def test_an_old_workbook_that_is_damaged_or_huge_is_refused(write):
    for data in (FILES["xls"]()[:900], old_workbook(texts(ROWS), last_cell=(65535, 65535))):
        with pytest.raises(InputError, match="damaged, locked or too large"):
            read(write(data))


def test_an_old_workbook_has_the_limit_on_cells(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    with pytest.raises(InputError, match="limit of 1,000 cells"):
        read(write(old_workbook(texts(ROWS), last_cell=(100, 100))))


def test_sheets_that_disagree_are_chosen_by_name(write):
    path = write(workbook(BE=sheet(ROWS), NL=sheet([(s, e, 1) for s, e, _ in ROWS])))
    with pytest.raises(InputError, match=r"set where = \{ sheet = ... \} to one of 'BE', 'NL'"):
        read(path)
    assert is_read_as(read(path, where={"sheet": "be"}), ROWS)
