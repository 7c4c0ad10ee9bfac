"""Delimited text, in whatever encoding and with whatever separator it was saved."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from crosstide.errors import InputError
from crosstide.sources.files import limits
from crosstide.sources.files.grid import Grid
from crosstide.sources.files.stamps import is_stamp, starts_with_date

# In order of preference: a comma may well be a decimal mark, and a bar part of a zone's name.
_SEPARATORS = "\t;,|"
_SAMPLE_CHARACTERS = 65_536
_SAMPLE_ROWS = 80
_SPACED_ROW = re.compile(r"\d[^\s;,|]*(?: +[^\s;,|]+)* +-?[\d.]+")
_AS_WINDOWS_WRITES = {"shift_jis": "cp932", "gb2312": "gb18030", "euc_kr": "cp949"}
_GARBLED = (
    "its text looks garbled, so a name or a unit may be lost: "
    'set encoding to the file\'s own, such as "shift_jis", "gbk" or "cp1251"'
)
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(name: str, data: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text, and a doubt if it looks garbled. What the bytes show outranks `encoding`.

    Code pages agree on digits, so a wrong guess between them can only garble words.
    """
    known = _wide_encoding(data) or ("utf-8" if _is_utf8(data) else encoding)
    if known or data.isascii():
        text, doubt = _strictly(name, data, known or "utf-8"), ""
    else:
        text, doubt = _guessed(data)
    if "\0" in text:
        raise InputError(f"{name} is damaged, or is in no known format: it holds NULs")
    # Files joined end to end have a byte-order mark at each seam.
    return text.replace("\ufeff", "").rstrip("\x1a"), doubt


def _is_utf8(data: bytes) -> bool:
    """Return whether the bytes are UTF-8, which non-ASCII text in a code page hardly ever is."""
    try:
        return len(data.decode()) < len(data)
    except UnicodeDecodeError:
        return False


def _strictly(name: str, data: bytes, encoding: str) -> str:
    try:
        return data.decode(_AS_WINDOWS_WRITES.get(codecs.lookup(encoding).name, encoding))
    except UnicodeError:
        raise InputError(
            f"{name} is cut off, damaged or in another encoding: it is not valid {encoding}"
        ) from None


def _guessed(data: bytes) -> tuple[str, str]:
    sample = data[:_SAMPLE_CHARACTERS].removeprefix(codecs.BOM_UTF8)
    # Excel for Mac saves the hard spaces of Nord Pool's '00 - 01' as this byte.
    code_page = "mac_roman" if re.search(rb"\d\xca", sample) else "cp1252"
    # Western European words do not have three accented letters in a row.
    is_garbled = re.search(rb"[\x81-\x9f\xa1-\xc9\xcb-\xff]{3}", sample)
    text = data.removeprefix(codecs.BOM_UTF8).decode(code_page, errors="replace")
    return text, _GARBLED if is_garbled else ""


def read_delimited(name: str, text: str) -> Grid:
    limits.check_shape(name, max(text.count("\n"), text.count("\r")), 1)
    sample = text[:_SAMPLE_CHARACTERS]
    present = [separator for separator in _SEPARATORS if separator in sample] or [","]
    if _is_spaced(sample):
        limits.check_cells(
            name, sum(1 for _ in islice(re.finditer(r"\S+", text), limits.MAX_CELLS + 1))
        )
        text, present = _with_tabs(text), ["\t"]
    separator = max(present, key=lambda separator: _fit(sample, separator))
    limits.check_cells(name, text.count(separator))
    return Grid.from_rows(name, _whole_rows(name, text, separator), separator)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKED_ENCODINGS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2], data[1:200:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return encoding
    return None


def _is_spaced(sample: str) -> bool:
    """Return whether only spaces part the cells, as in a report printed in columns."""
    lines = [line for line in sample.splitlines()[:_SAMPLE_ROWS] if line.strip()]
    is_spaced = [bool(_SPACED_ROW.fullmatch(line[:1000].strip())) for line in lines]
    return sum(is_spaced) > len(lines) / 2


def _with_tabs(text: str) -> str:
    """Return spaced text with tabs. Words that do not match the cells in number stay one cell."""
    rows = [line.split() for line in text.splitlines()]
    ((width, _),) = Counter(map(len, filter(None, rows))).most_common(1)
    return "".join(("\t" if len(row) == width else " ").join(row) + "\n" for row in rows)


def _lines(text: str) -> Iterator[str]:
    # StringIO would hold four bytes a character.
    return io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="")


def _fit(sample: str, separator: str) -> tuple[int, int]:
    """Return how many rows this separator splits with a date apart, and how many alike."""
    reader = csv.reader(_lines(sample), delimiter=separator, skipinitialspace=True)
    rows = [row for row in islice(reader, _SAMPLE_ROWS) if len(row) > 1]
    dated = sum(any(is_stamp(cell.strip()) for cell in row) for row in rows)
    return dated, 0 if dated else max(Counter(map(len, rows)).values(), default=0)


def _whole_rows(name: str, text: str, separator: str) -> Iterator[list[str]]:
    """Yield the rows. Refuse any that an open quote swallowed or a broken download cut."""
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    line, width = 0, 0
    row: list[str] = []
    try:
        for next_row in reader:
            width, row = len(row), next_row
            if reader.line_num > line + 1 and any(map(_holds_rows, row)):
                raise InputError(f"{name}, row {line + 1}: a quote is opened and not closed")
            line = reader.line_num
            yield row
    except csv.Error as error:
        raise InputError(f"{name}, row {line + 1}: not readable as CSV ({error})") from None
    last_line = text[max(text.rfind("\n"), text.rfind("\r")) + 1 :]
    is_partial = len(row) < width or (last_line.count('"') % 2 and reader.line_num == line)
    if last_line and is_partial and any(is_stamp(cell.strip()) for cell in row):
        raise InputError(f"{name}, row {line}: the file is cut off in the middle of this row")


def _holds_rows(cell: str) -> bool:
    later_cells = re.split(r"[\r\n,;|\t]+[ \"]*", cell)[1:]
    return ("\n" in cell or "\r" in cell) and any(map(starts_with_date, later_cells))
