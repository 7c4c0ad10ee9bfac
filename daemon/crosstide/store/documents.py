"""Every revision of every published document, and the totals of each day's latest plan."""

import json
import zlib
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any, TypedDict, cast

from crosstide.documents.bid_sheet import BidSheet
from crosstide.documents.offer import ReserveOffer
from crosstide.documents.plan import DayTotals, Kind, Plan, Published, Status, Wire
from crosstide.documents.revision import (
    GatedRevision,
    MadeFrom,
    OfferRevision,
    PlanMadeFrom,
    PlanRevision,
    Revision,
    SheetMadeFrom,
    SheetRevision,
)
from crosstide.documents.steps import MarketTotals
from crosstide.errors import StoreError
from crosstide.model.calendar import iso_utc, parse_utc_s
from crosstide.model.settings import Record, Time
from crosstide.output import compact_json
from crosstide.store.database import Database

# Where each kind's latest revisions are published, within the data directory.
FOLDERS: dict[Kind, str] = {"plan": "plans", "bids": "bids", "offers": "offers"}
TYPES: dict[Kind, tuple[type[Published], type[MadeFrom]]] = {
    "plan": (Plan, PlanMadeFrom),
    "bids": (BidSheet, SheetMadeFrom),
    "offers": (ReserveOffer, SheetMadeFrom),
}
_DAY_COLUMNS = tuple(DayTotals.__annotations__)
_LATEST = "WHERE kind = ? AND day = ? AND revision = coalesce(?, revision) ORDER BY revision DESC"


class RevisionSummary(Record):
    revision: int
    status: Status
    reason: str
    revenue_eur: float
    created_at: Time


class Lifetime(TypedDict):
    wear_cost_eur: float
    cycles: float
    equivalent_full_cycles: float
    markets: dict[str, MarketTotals]
    reserves_eur: dict[str, float]


class Documents:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, revision: Revision[Published, MadeFrom], channels: Iterable[str]) -> None:
        """Store a revision and queue it for each channel, in one transaction."""
        document, execute = revision.document, self._database.execute
        key = (document.KIND, document.day.isoformat(), document.revision)
        created_s = parse_utc_s(document.created_at)
        with self._database.transaction():
            execute(
                "INSERT INTO documents VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                *(*key, created_s, document.status, document.reason, document.revenue_eur),
                *(_pack(document.to_json()), _pack(revision.made_from.to_json())),
            )
            for channel in channels:
                execute("INSERT INTO outbox VALUES (NULL, ?, ?, ?, ?, ?)", channel, *key, created_s)
            if isinstance(document, Plan):
                self._add_totals(document)

    def remake(self, document: Published, made_from: MadeFrom) -> None:
        """Change what a revision counts as made from, leaving the published document as it is."""
        self._database.execute(
            "UPDATE documents SET basis = ? WHERE kind = ? AND day = ? AND revision = ?",
            *(_pack(made_from.to_json()), document.KIND, str(document.day), document.revision),
        )

    def get(self, day: date, revision: int | None = None, kind: Kind = "plan") -> Wire | None:
        """Return a document exactly as it was stored; by default its latest revision."""
        sql = f"SELECT body FROM documents {_LATEST} LIMIT 1"
        body = self._database.value(sql, kind, day.isoformat(), revision)
        return None if body is None else cast(Wire, _unpack(body, self._database.path))

    def plan(self, day: date, revision: int | None = None) -> PlanRevision | None:
        return cast(PlanRevision | None, self._read("plan", day, revision))

    def document(self, day: date, revision: int | None = None) -> Plan | None:
        return found.document if (found := self.plan(day, revision)) else None

    def sheet(self, day: date) -> SheetRevision | None:
        return cast(SheetRevision | None, self.gated("bids", day))

    def offer(self, day: date) -> OfferRevision | None:
        return cast(OfferRevision | None, self.gated("offers", day))

    def gated(self, kind: Kind, day: date) -> GatedRevision | None:
        return cast(GatedRevision | None, self._read(kind, day, None))

    def last_before(self, day: date) -> PlanRevision | None:
        """Return the plan of the latest earlier day that has one."""
        earlier, _ = self.neighbours(day)
        return self.plan(date.fromisoformat(earlier)) if earlier else None

    def neighbours(self, day: date) -> tuple[str | None, str | None]:
        """Return the nearest days before and after this one that have a plan."""
        earlier = self._database.value("SELECT max(day) FROM days WHERE day < ?", str(day))
        return earlier, self._database.value("SELECT min(day) FROM days WHERE day > ?", str(day))

    def next_revision(self, day: date, kind: Kind = "plan") -> int:
        sql = "SELECT coalesce(max(revision), 0) + 1 FROM documents WHERE kind = ? AND day = ?"
        return int(self._database.value(sql, kind, day.isoformat()))

    def days_with_bids(self, first: date) -> list[date]:
        sql = "SELECT DISTINCT day FROM documents WHERE kind = 'bids' AND day >= ?"
        return [date.fromisoformat(row[0]) for row in self._database.execute(sql, str(first))]

    def last_created_s(self, status: Status | None = None) -> float | None:
        """Return when the latest day's plan was made, of any status or of this one."""
        created_s: float | None = self._database.value(
            "SELECT created_s FROM documents WHERE kind = 'plan' AND status = coalesce(?, status)"
            " ORDER BY day DESC, revision DESC LIMIT 1",
            status,
        )
        return created_s

    def revisions(self, day: date, kind: Kind = "plan") -> list[RevisionSummary]:
        """Return a summary of each of the day's revisions, oldest first."""
        rows = self._database.execute(
            "SELECT revision, status, reason, revenue_eur, created_s FROM documents"
            " WHERE kind = ? AND day = ? ORDER BY revision",
            *(kind, day.isoformat()),
        )
        return [
            RevisionSummary(
                revision=n, status=status, reason=why, revenue_eur=eur, created_at=iso_utc(at_s)
            )
            for n, status, why, eur, at_s in rows
        ]

    def days(
        self, first: date = date.min, last: date = date.max, limit: int = -1
    ) -> list[DayTotals]:
        """Return the totals of each day's latest plan, newest first."""
        rows = self._database.execute(
            "SELECT * FROM days WHERE day BETWEEN ? AND ? ORDER BY day DESC LIMIT ?",
            *(first.isoformat(), last.isoformat(), limit),
        )
        return [cast(DayTotals, dict(row)) for row in rows]

    def totals_before(self, day: date) -> Lifetime:
        """Return the totals over the latest plan of every earlier day, opening no document."""
        execute, before = self._database.execute, day.isoformat()
        sql = "SELECT total(wear_cost_eur), total(cycles), total(equivalent_full_cycles) FROM days"
        wear_eur, cycles, full_cycles = execute(f"{sql} WHERE day < ?", before)[0]
        sql = (
            "SELECT market, total(revenue_eur), total(bought_mwh), total(sold_mwh) FROM day_markets"
        )
        markets = {
            name: MarketTotals(revenue_eur=eur, bought_mwh=bought, sold_mwh=sold)
            for name, eur, bought, sold in execute(f"{sql} WHERE day < ? GROUP BY market", before)
        }
        sql = "SELECT reserve, total(revenue_eur) FROM day_reserves WHERE day < ? GROUP BY reserve"
        return Lifetime(
            wear_cost_eur=wear_eur,
            cycles=cycles,
            equivalent_full_cycles=full_cycles,
            markets=markets,
            reserves_eur={row[0]: row[1] for row in execute(sql, before)},
        )

    def _read(self, kind: Kind, day: date, revision: int | None) -> object:
        sql = f"SELECT body, basis FROM documents {_LATEST} LIMIT 1"
        row = self._database.one(sql, kind, day.isoformat(), revision)
        return (
            None if row is None else _revision(kind, row["body"], row["basis"], self._database.path)
        )

    def _add_totals(self, plan: Plan) -> None:
        execute, day = self._database.execute, plan.day.isoformat()
        totals = [getattr(plan, name) for name in _DAY_COLUMNS[1:]]
        execute(f"INSERT OR REPLACE INTO days VALUES (?{', ?' * len(totals)})", day, *totals)
        execute("DELETE FROM day_markets WHERE day = ?", day)
        for name, market in plan.markets.items():
            totals = [market["revenue_eur"], market["bought_mwh"], market["sold_mwh"]]
            execute("INSERT INTO day_markets VALUES (?, ?, ?, ?, ?)", day, name, *totals)
        execute("DELETE FROM day_reserves WHERE day = ?", day)
        for name, reserve in (plan.reserves or {}).items():
            execute("INSERT INTO day_reserves VALUES (?, ?, ?)", day, name, reserve["revenue_eur"])


# A review reads the same few days many times over.
@lru_cache(maxsize=10)
def _revision(kind: Kind, body: bytes, basis: bytes, path: Path) -> Revision[Published, MadeFrom]:
    document, made_from = TYPES[kind]
    return Revision(
        document.from_json(_unpack(body, path)), made_from.from_json(_unpack(basis, path))
    )


def _unpack(blob: bytes, path: Path) -> Any:
    try:
        return json.loads(zlib.decompress(blob))
    except (zlib.error, TypeError, ValueError):
        raise StoreError(
            f"{path}: a stored plan is corrupt; restore the store from a backup"
        ) from None


def _pack(stored: object) -> bytes:
    return zlib.compress(compact_json(stored))
