"""Where compiled code is kept between runs. Failing to keep it costs time and nothing else."""

import contextlib
import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

DIGEST_BYTES = hashlib.sha256().digest_size


def read(name: str) -> bytes | None:
    """The first copy that is whole. Loading a damaged one would crash the process."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            digest, code = stored[:DIGEST_BYTES], stored[DIGEST_BYTES:]
            if hashlib.sha256(code).digest() == digest:
                return code
    return None


def write(name: str, code: bytes) -> None:
    """Into the first folder that takes it, if any does."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            _replace(folder / name, hashlib.sha256(code).digest() + code)
            return


def _replace(path: Path, content: bytes) -> None:
    """Atomically, since several processes may compile at once."""
    partial = path.with_suffix(f".{os.getpid()}.part")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "crosstide"
    yield Path(__file__).parent / "__pycache__"
    with contextlib.suppress(RuntimeError):  # There is no home.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "crosstide"
    if private := _private_temporary_folder():
        yield private


def _private_temporary_folder() -> Path | None:
    """Anyone could have made this name first, and what it holds is run: it must be ours alone."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir()) / f"crosstide-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    is_ours = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid()
    return folder if is_ours and not found.st_mode & 0o077 else None
