"""Giving a review's working memory back to the system. Without glibc, this does nothing."""

import ctypes
import mmap
import platform
from pathlib import Path

# A release walks the whole heap, so it waits until there is this much to gain.
SLACK_BYTES = 3_000_000
_M_ARENA_MAX = -8
_STATM = Path("/proc/self/statm")
_glibc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" and _STATM.exists() else None


class Heap:
    """The process's heap, as glibc manages it."""

    def __init__(self) -> None:
        self._released_to_bytes = 0
        if _glibc:
            # Without this, each thread keeps a heap as large as its hardest solve needed.
            _glibc.mallopt(_M_ARENA_MAX, 1)
            self._released_to_bytes = _resident_bytes()

    def release(self) -> None:
        """Return free memory to the system, if the process has grown enough since the last time."""
        if _glibc and _resident_bytes() > self._released_to_bytes + SLACK_BYTES:
            _glibc.malloc_trim(0)
            self._released_to_bytes = _resident_bytes()


def _resident_bytes() -> int:
    return int(_STATM.read_text().split()[1]) * mmap.PAGESIZE
