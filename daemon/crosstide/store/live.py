"""The daemon's store."""

from pathlib import Path

from crosstide.store.archive import InputArchive
from crosstide.store.database import Database
from crosstide.store.documents import Documents
from crosstide.store.health import Health
from crosstide.store.operations import Operations
from crosstide.store.outbox import Outbox
from crosstide.store.schema import LIVE
from crosstide.store.settlements import Settlements

LIVE_FILE = "crosstide.db"


class LiveStore(Database):
    def __init__(self, data_dir: Path, *, read_only: bool = False) -> None:
        super().__init__(data_dir / LIVE_FILE, LIVE, read_only=read_only)
        self.archive = InputArchive(self)
        self.documents = Documents(self)
        self.operations = Operations(self)
        self.outbox = Outbox(self)
        self.health = Health(self)
        self.settlements = Settlements(self)
