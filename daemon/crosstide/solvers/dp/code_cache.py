"""Keeps compiled code between runs. Failing to keep it costs time and nothing else.

The code is run as it is found, so it is kept only where no other user can replace it.
"""

import contextlib
import hashlib
import logging
import os
import stat
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

log = logging.getLogger(__name__)

DIGEST_BYTES = hashlib.sha256().digest_size
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH


def read(name: str) -> bytes | None:
    """Return the first copy that is safe and whole. A damaged one would crash the process."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            if path := _safely_resolved(folder / name, folder):
                stored = path.read_bytes()
                digest, code = stored[:DIGEST_BYTES], stored[DIGEST_BYTES:]
                if hashlib.sha256(code).digest() == digest:
                    return code
    return None


def write(name: str, code: bytes) -> None:
    """Save the code in the first folder that is safe and takes it, if any does."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            if made := _safely_made(folder):
                _replace(made / name, hashlib.sha256(code).digest() + code)
                return


def _safely_made(folder: Path) -> Path | None:
    """Make the folder and its parents. Return its real path, or None if it is not safe."""
    for each in (*reversed(folder.parents), folder):
        if not os.path.lexists(each):
            each.mkdir(mode=0o755, exist_ok=True)
        if (real := _safely_resolved(each, folder)) is None:
            return None
    return real


def _replace(path: Path, content: bytes) -> None:
    """Write the file atomically, since several processes may compile at once."""
    partial = path.with_suffix(f".{os.getpid()}.part")
    try:
        partial.touch(mode=0o644)  # whatever the umask would allow
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _folders() -> Iterator[Path]:
    """Yield the folders that may hold the code, in order of preference."""
    if chosen := _chosen_folder():
        yield chosen
    yield Path(__file__).absolute().parent / "__pycache__"
    with contextlib.suppress(RuntimeError):  # There is no home.
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        yield home.absolute() / "crosstide"
    if hasattr(os, "geteuid"):
        with contextlib.suppress(OSError):  # There is no temporary directory.
            yield Path(tempfile.gettempdir()) / f"crosstide-{os.geteuid()}"


def _chosen_folder() -> Path | None:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen).absolute() / "crosstide" if chosen else None


def _safely_resolved(path: Path, folder: Path) -> Path | None:
    """Return the real path, or None if anyone but this user and root can change what is there.

    The path leads to or into `folder`, a cache. Whoever can write to a folder can replace all that
    is below it, so every parent counts, both as the path is spelt and where its links lead.
    Raises OSError if the path does not exist.
    """
    if not hasattr(os, "geteuid"):  # Windows has no such owners and modes.
        return path
    real, real_folder = Path(os.path.realpath(path)), Path(os.path.realpath(folder))
    for each in (*reversed(path.parents), path, *reversed(real.parents), real):
        found = each.lstat()
        # In a sticky folder such as /tmp, others can add entries but cannot replace ours.
        is_sticky = stat.S_ISDIR(found.st_mode) and found.st_mode & stat.S_ISVTX
        is_shared_parent = is_sticky and each not in (folder, real_folder)
        is_open = found.st_mode & _WRITABLE_BY_OTHERS and not stat.S_ISLNK(found.st_mode)
        if found.st_uid not in (0, os.geteuid()) or (is_open and not is_shared_parent):
            if folder == _chosen_folder():
                _warn_once(each)
            return None
    return real


@cache
def _warn_once(unsafe: Path) -> None:
    log.warning(
        "compiled code is not kept in NUMBA_CACHE_DIR or loaded from it, since another user can "
        "write to %s; choose a folder that only you can change",
        unsafe,
    )
