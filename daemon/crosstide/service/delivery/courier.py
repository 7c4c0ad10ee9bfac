"""Taking documents from the outbox to their channels."""

from datetime import date
from pathlib import Path

from crosstide.clock import Clock
from crosstide.config.root import Config
from crosstide.output import csv_text, json_text, write_atomically
from crosstide.store.live import LiveStore


class Courier:
    def __init__(self, config: Config, store: LiveStore, data_dir: Path, clock: Clock) -> None:
        self._store, self._data_dir = store, data_dir

    def configure(self, config: Config) -> None:
        """Take on new channels. If it raises InputError, the old ones stay."""

    def channels(self) -> list[str]:
        return ["files"]

    def deliver(self) -> bool:
        """Deliver what can be now, on this thread. Says whether the outbox is then empty."""
        for row in self._store.execute("SELECT * FROM outbox ORDER BY id"):
            day = date.fromisoformat(row["day"])
            document = self._store.documents.get(day, row["revision"], row["kind"]) or {}
            folder = self._data_dir / ("plans" if row["kind"] == "plan" else row["kind"])
            folder.mkdir(exist_ok=True)
            write_atomically(folder / f"{day}.json", json_text(document))
            write_atomically(folder / f"{day}.csv", csv_text(document["steps"]))
            self._store.execute("DELETE FROM outbox WHERE id = ?", row["id"])
        return True

    def start(self) -> None:
        """Deliver in the background from now on."""

    def wake(self) -> None:
        """There is something new in the outbox."""
        self.deliver()

    def close(self) -> None:
        """Stop promptly. What is undelivered stays in the outbox."""
