"""One writer of live plans to a data directory."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from crosstide.errors import StoreError

LOCK_FILE = "daemon.lock"


@contextlib.contextmanager
def exclusive(data_dir: Path) -> Iterator[None]:
    """The kernel drops the lock with the process, so a crash leaves none behind."""
    with contextlib.ExitStack() as stack:
        try:
            data_dir.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((data_dir / LOCK_FILE).open("ab+", buffering=0))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            holder = lock.read(16).decode("ascii", "ignore").strip() or "unknown"
            raise StoreError(
                f"{data_dir}: another crosstide (process {holder}) is already running on this "
                "data directory; stop it, or give another --data-dir"
            ) from None
        except OSError as error:
            raise StoreError(
                f"{data_dir}: cannot use the data directory: {error.strerror}"
            ) from None
        with contextlib.suppress(
            OSError
        ):  # the number is only a courtesy, and the disk may be full
            lock.truncate(0)
            lock.write(b"%d\n" % os.getpid())
        yield
