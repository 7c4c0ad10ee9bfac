"""The daemon's store."""

from pathlib import Path

from crosstide.documents.plan import (
    Kind,
)
from crosstide.errors import StoreError
from crosstide.store.archive import InputArchive
from crosstide.store.database import Database
from crosstide.store.documents import FOLDERS, Documents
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
        self.health = Health(self)
        self.settlements = Settlements(self)

    def backup(self, target: Path, marking: str = "") -> None:
        """A daemon that starts on the copy can tell that it has been restored."""
        super().backup(
            target, marking or "INSERT OR REPLACE INTO counters VALUES ('restored', '{}', 0)"
        )


def published_files(data_dir: Path, kind: Kind) -> list[Path]:
    return sorted((data_dir / FOLDERS[kind]).glob("????-??-??.json"))


def _refuse_if_lost(data_dir: Path) -> None:
    """SQLite takes an empty file for a new store, and every open outage would be forgotten."""
    path = data_dir / LIVE_FILE
    is_empty = not (path.is_file() and path.stat().st_size)
    if is_empty and any(published_files(data_dir, kind) for kind in FOLDERS):
        raise StoreError(
            f"{path}: the store is missing or empty, though documents have been published beside "
            "it, so outages and blocks may be lost. Restore a backup; or, to start afresh, move "
            "the folders plans and bids away"
        )
