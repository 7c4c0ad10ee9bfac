"""Every revision of every published document, and the totals of each day's latest plan."""

import json
import zlib
from collections.abc import Iterable, Mapping
from datetime import date
from functools import lru_cache
from typing import Any

from crosstide.documents.bid_sheet import BIDS
from crosstide.documents.plan import Document, Revision
from crosstide.errors import StoreError
from crosstide.model.calendar import parse_utc_s
from crosstide.store.database import Database

PLAN = "plan"
# Where each kind's latest revisions are published, within the data directory.
FOLDERS = {PLAN: "plans", BIDS: BIDS}
DAY_TOTALS = (
    "revenue_eur",
    "wear_cost_eur",
    "cycles",
    "equivalent_full_cycles",
    "charged_mwh",
    "discharged_mwh",
)
_DAY_COLUMNS = ("day", "revision", "status", "start_soc_mwh", "end_soc_mwh", *DAY_TOTALS)
_LATEST = "WHERE kind = ? AND day = ? AND revision = coalesce(?, revision) ORDER BY revision DESC"


class Documents:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, revision: Revision, channels: Iterable[str], kind: str = PLAN) -> None:
        """Store it and queue it for each channel, in one transaction."""
        document, execute = revision.document, self._database.execute
        key = (kind, document["day"], document["revision"])
        created_s = parse_utc_s(document["created_at"])
        with self._database.transaction():
            execute(
                "INSERT INTO documents VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                *(*key, created_s, document["status"], document["reason"]),
                *(document.get("revenue_eur", 0.0), _pack(document), _pack(revision.basis)),
            )
            for channel in channels:
                execute("INSERT INTO outbox VALUES (NULL, ?, ?, ?, ?, ?)", channel, *key, created_s)
            if kind == PLAN:
                self._add_totals(document)

    def next_revision(self, day: date, kind: str = PLAN) -> int:
        sql = "SELECT coalesce(max(revision), 0) + 1 FROM documents WHERE kind = ? AND day = ?"
        return int(self._database.value(sql, kind, day.isoformat()))

    def add_to_basis(self, revision: Revision, kind: str, **facts: Any) -> Revision:
        """What was published stays as it is."""
        document, basis = revision.document, revision.basis | facts
        self._database.execute(
            "UPDATE documents SET basis = ? WHERE kind = ? AND day = ? AND revision = ?",
            *(_pack(basis), kind, document["day"], document["revision"]),
        )
        return Revision(document, basis)

    def days_with(self, kind: str, first: date) -> list[date]:
        sql = "SELECT DISTINCT day FROM documents WHERE kind = ? AND day >= ? ORDER BY day"
        return [
            date.fromisoformat(row[0])
            for row in self._database.execute(sql, kind, first.isoformat())
        ]

    def last_created_s(self, status: str | None = None) -> float | None:
        """When the latest day's plan was made, of any status or of this one."""
        created_s: float | None = self._database.value(
            "SELECT created_s FROM documents WHERE kind = ? AND status = coalesce(?, status)"
            " ORDER BY day DESC, revision DESC LIMIT 1",
            *(PLAN, status),
        )
        return created_s

    def get(self, day: date, revision: int | None = None, kind: str = PLAN) -> Document | None:
        """By default the latest revision."""
        sql = f"SELECT body FROM documents {_LATEST} LIMIT 1"
        body = self._database.value(sql, kind, day.isoformat(), revision)
        return None if body is None else self._unpack(body)

    def latest(self, day: date, kind: str = PLAN) -> Revision | None:
        """The latest revision, with what it was made from."""
        sql = f"SELECT body, basis FROM documents {_LATEST} LIMIT 1"
        row = self._database.one(sql, kind, day.isoformat(), None)
        return None if row is None else Revision(*map(self._unpack, row))

    def last_before(self, day: date) -> Revision | None:
        """The plan of the latest earlier day that has one."""
        earlier = self._database.value("SELECT max(day) FROM days WHERE day < ?", day.isoformat())
        return None if earlier is None else self.latest(date.fromisoformat(earlier))

    def revisions(self, day: date, kind: str = PLAN) -> list[dict[str, Any]]:
        """Oldest first."""
        rows = self._database.execute(
            "SELECT revision, created_s, status, reason, revenue_eur FROM documents"
            " WHERE kind = ? AND day = ? ORDER BY revision",
            *(kind, day.isoformat()),
        )
        return [dict(row) for row in rows]

    def days(
        self, first: date = date.min, last: date = date.max, limit: int = -1
    ) -> list[dict[str, Any]]:
        """The totals of each day's latest plan, newest first."""
        rows = self._database.execute(
            "SELECT * FROM days WHERE day BETWEEN ? AND ? ORDER BY day DESC LIMIT ?",
            *(first.isoformat(), last.isoformat(), limit),
        )
        return [dict(row) for row in rows]

    def _add_totals(self, plan: Document) -> None:
        execute = self._database.execute
        marks = ", ".join("?" * len(_DAY_COLUMNS))
        execute(f"INSERT OR REPLACE INTO days VALUES ({marks})", *map(plan.get, _DAY_COLUMNS))
        execute("DELETE FROM day_markets WHERE day = ?", plan["day"])
        for name, market in plan["markets"].items():
            totals = market["revenue_eur"], market["bought_mwh"], market["sold_mwh"]
            execute("INSERT INTO day_markets VALUES (?, ?, ?, ?, ?)", plan["day"], name, *totals)

    def _unpack(self, blob: bytes) -> Document:
        try:
            document = _parsed(blob)
        except (zlib.error, TypeError, ValueError):
            raise StoreError(
                f"{self._database.path}: a stored plan is corrupt; restore the store from a backup"
            ) from None
        return document


# A review reads the same few days many times over. Nobody changes a document that was read.
@lru_cache(maxsize=10)
def _parsed(blob: bytes) -> Document:
    document: Document = json.loads(zlib.decompress(blob))
    return document


def _pack(document: Mapping[str, Any]) -> bytes:
    return zlib.compress(json.dumps(document, separators=(",", ":"), allow_nan=False).encode())
