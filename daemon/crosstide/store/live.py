"""The daemon's store, and the lock that keeps a second daemon out of it."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from crosstide.documents.plan import Kind
from crosstide.errors import StoreError
from crosstide.store.archive import InputArchive
from crosstide.store.database import Database
from crosstide.store.documents import FOLDERS, Documents
from crosstide.store.downtime import Downtime
from crosstide.store.health import Health
from crosstide.store.operations import Operations
from crosstide.store.outbox import Outbox
from crosstide.store.schema import LIVE
from crosstide.store.settlements import Settlements

LIVE_FILE = "crosstide.db"


class LiveStore(Database):
    def __init__(self, data_dir: Path, *, read_only: bool = False) -> None:
        _refuse_if_lost(data_dir)
        super().__init__(data_dir / LIVE_FILE, LIVE, read_only=read_only)
        self.archive = InputArchive(self)
        self.documents = Documents(self)
        self.operations = Operations(self)
        self.outbox = Outbox(self)
        self.downtime = Downtime(self)
        self.health = Health(self)
        self.settlements = Settlements(self)

    def backup(self, target: Path, marking: str = "") -> None:
        """Write a copy that is marked, so that a daemon started on it knows it was restored."""
        super().backup(
            target, marking or "INSERT OR REPLACE INTO counters VALUES ('restored', '{}', 0)"
        )


def published_files(data_dir: Path, kind: Kind) -> list[Path]:
    return sorted((data_dir / FOLDERS[kind]).glob("????-??-??.json"))


def _refuse_if_lost(data_dir: Path) -> None:
    """Raise StoreError if the store is missing or empty, yet documents were published.

    SQLite would take it for a new store, and every open outage would be forgotten.
    """
    path = data_dir / LIVE_FILE
    is_empty = not (path.is_file() and path.stat().st_size)
    if is_empty and any(published_files(data_dir, kind) for kind in FOLDERS):
        raise StoreError(
            f"{path}: the store is missing or empty, though documents have been published beside "
            "it, so outages and blocks may be lost. Restore a backup; or, to start afresh, move "
            "the folders plans, bids and offers away"
        )


LOCK_FILE = "daemon.lock"


@contextlib.contextmanager
def exclusive(data_dir: Path) -> Iterator[None]:
    """Lock the data directory. The kernel drops the lock with the process, even in a crash."""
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
        with contextlib.suppress(OSError):  # only a courtesy, and the disk may be full
            lock.truncate(0)
            lock.write(b"%d\n" % os.getpid())
        yield
