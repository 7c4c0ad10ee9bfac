"""Zip and gzip, unpacked in memory and only within the size limit."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath

from crosstide.errors import InputError
from crosstide.sources.files import limits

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


@contextmanager
def opened_zip(name: str, data: bytes) -> Iterator[zipfile.ZipFile]:
    with _refusing(name), zipfile.ZipFile(io.BytesIO(data)) as archive:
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
    with _refusing(name), gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        content = stream.read(limits.MAX_BYTES + 1)
    limits.check_bytes(name, len(content), "unpacks to")
    return content


def _is_table(member_name: str) -> bool:
    path = PurePosixPath(member_name)
    return path.suffix.lower() in _TABLE_SUFFIXES and not path.name.startswith((".", "~$"))


@contextmanager
def _refusing(name: str) -> Iterator[None]:
    try:
        yield
    except _FAULTS as error:
        raise InputError(f"{name} is cut off or damaged: {str(error)[:200]!r}") from None
