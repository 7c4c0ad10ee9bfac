"""Each channel's queue of documents that it has not yet taken."""

import sqlite3
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date

from crosstide.documents.plan import Kind
from crosstide.store.database import Database


@dataclass(frozen=True)
class Entry:
    id: int
    kind: Kind
    day: date
    revision: int


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database

    def channels(self) -> list[str]:
        """Return every channel that documents are queued for, parked ones included."""
        return [row[0] for row in self._database.execute("SELECT name FROM channels ORDER BY 1")]

    def enrol(self, names: Collection[str], today: date, now_s: float) -> None:
        """Enrol these channels and park the others. A new one gets today's and later documents."""
        execute = self._database.execute
        with self._database.transaction():
            parked_s = {row["name"]: row["parked_s"] for row in execute("SELECT * FROM channels")}
            for name, at_s in parked_s.items():
                if (name in names) != (at_s is None):
                    sql = "UPDATE channels SET parked_s = ? WHERE name = ?"
                    execute(sql, None if name in names else now_s, name)
            for name in set(names) - set(parked_s):
                execute("INSERT INTO channels VALUES (?, NULL)", name)
                execute(
                    "INSERT INTO outbox SELECT NULL, ?, kind, day, max(revision), ? FROM documents"
                    " WHERE day >= ? GROUP BY day, kind ORDER BY day, kind",
                    *(name, now_s, today.isoformat()),
                )

    def forget(self, channel: str) -> None:
        with self._database.transaction():
            self._database.execute("DELETE FROM outbox WHERE channel = ?", channel)
            self._database.execute("DELETE FROM channels WHERE name = ?", channel)

    def head(self, channel: str) -> Entry | None:
        """Return the channel's oldest entry, which is the only one that may be sent."""
        sql = "SELECT * FROM outbox WHERE channel = ? ORDER BY id LIMIT 1"
        row = self._database.one(sql, channel)
        if row is None:
            return None
        return Entry(row["id"], row["kind"], date.fromisoformat(row["day"]), row["revision"])

    def remove(self, entry: Entry) -> None:
        self._database.execute("DELETE FROM outbox WHERE id = ?", entry.id)

    def queues(self) -> list[sqlite3.Row]:
        """Return each channel's name, time of parking, queue length and oldest entry's time."""
        return self._database.execute(
            "SELECT name, parked_s, count(id), min(created_s)"
            " FROM channels LEFT JOIN outbox ON channel = name GROUP BY name ORDER BY name"
        )
