"""The files that a path or a glob stands for, and whether they have changed."""

import stat
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from crosstide.errors import InputError
from crosstide.sources.files import limits


class FileMissingError(InputError):
    """The file does not exist, or nothing matches the glob."""


class FileVersion(NamedTuple):
    """Differs whenever the file is written or replaced, even by a copy that keeps its date."""

    path: Path
    size_bytes: int
    marks: tuple[int, ...]


def find_files(pattern: Path) -> tuple[FileVersion, ...]:
    try:
        is_glob = bool(set("*?[") & set(str(pattern))) and not pattern.exists()
        versions = tuple(map(_version, _matches(pattern) if is_glob else [pattern]))
    except (FileNotFoundError, NotADirectoryError):
        raise FileMissingError(f"{pattern} does not exist") from None
    except (OSError, ValueError) as error:
        raise _unreadable(pattern, error) from None
    limits.check_bytes(str(pattern), sum(version.size_bytes for version in versions))
    return versions


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(path.stat().st_size + 1)
    except FileNotFoundError:
        raise FileMissingError(f"{path} does not exist") from None
    except OSError as error:
        raise _unreadable(path, error) from None
    limits.check_bytes(str(path), len(data))
    return data


def _matches(pattern: Path) -> list[Path]:
    # Starting from a folder that exists keeps brackets in its name from being a pattern.
    folder = next(parent for parent in pattern.parents if parent.is_dir())
    found = list(islice(folder.glob(str(pattern.relative_to(folder))), limits.MAX_FILES + 1))
    limits.check_files(str(pattern), len(found))
    # Editors and spreadsheets leave hidden copies and lock files beside the real ones.
    paths = sorted(p for p in found if p.is_file() and not p.name.startswith((".", "~$")))
    if not paths:
        raise FileMissingError(f"no file matches {pattern}")
    return paths


def _version(path: Path) -> FileVersion:
    about = path.stat()
    if stat.S_ISDIR(about.st_mode):
        raise InputError(f"{path} is a folder: name a file, or several as in {path / '*.csv'}")
    if not stat.S_ISREG(about.st_mode):
        raise InputError(f"{path} is not a regular file")
    return FileVersion(path, about.st_size, (about.st_mtime_ns, about.st_ctime_ns, about.st_ino))


def _unreadable(path: Path, error: Exception) -> InputError:
    return InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}")
