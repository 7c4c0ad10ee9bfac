"""How sources have fared, and running counts, kept so that they survive a restart."""

import json
from typing import Literal

from crosstide.model.calendar import iso_utc
from crosstide.model.settings import Record, Time
from crosstide.store.database import Database

# Instants: the last reading of the wall clock that was believed, the making of a final plan that
# counts as no proof against it, and when the store was found to be restored (0 in a backup).
Noted = Literal["clock", "clock excused", "restored"]


class Source(Record):
    source: str
    series: str
    last_success_at: Time | None
    last_failure_at: Time | None
    failure_kind: str | None
    failure: str | None
    """Null unless it is failing now."""


class Health:
    def __init__(self, database: Database) -> None:
        self._database = database

    def source_succeeded(self, source: str, series: str, at_s: float) -> None:
        self._database.execute(
            "INSERT INTO source_health VALUES (?, ?, ?, NULL, NULL, NULL) ON CONFLICT DO UPDATE"
            " SET last_success_s = excluded.last_success_s, failure_kind = NULL, failure = NULL",
            *(source, series, at_s),
        )

    def source_failed(self, source: str, series: str, at_s: float, kind: str, why: str) -> None:
        with self._database.transaction():
            self._database.execute(
                "INSERT INTO source_health VALUES (?, ?, NULL, ?, ?, ?) ON CONFLICT DO UPDATE"
                " SET (last_failure_s, failure_kind, failure)"
                " = (excluded.last_failure_s, excluded.failure_kind, excluded.failure)",
                *(source, series, at_s, kind, why),
            )
            self.count("fetch_failures", source=source, kind=kind)

    def source_not_needed(self, source: str, series: str) -> None:
        """Clear the failure of a source that is no longer asked."""
        self._database.execute(
            "UPDATE source_health SET failure_kind = NULL, failure = NULL"
            " WHERE source = ? AND series = ?",
            *(source, series),
        )

    def sources(self) -> list[Source]:
        rows = self._database.execute("SELECT * FROM source_health ORDER BY source, series")
        return [
            Source(
                source=source,
                series=series,
                last_success_at=success_s and iso_utc(success_s),
                last_failure_at=failure_s and iso_utc(failure_s),
                failure_kind=kind,
                failure=why,
            )
            for source, series, success_s, failure_s, kind, why in rows
        ]

    def count(self, name: str, amount: float = 1, **labels: str) -> None:
        self._database.execute(
            "INSERT INTO counters VALUES (?, ?, ?)"
            " ON CONFLICT DO UPDATE SET total = total + excluded.total",
            *(name, json.dumps(labels, sort_keys=True), amount),
        )

    def note(self, name: Noted, value: float) -> None:
        self._database.execute("INSERT OR REPLACE INTO counters VALUES (?, '{}', ?)", name, value)

    def noted(self, name: Noted) -> float | None:
        return next((value for _, value in self.counts(name)), None)

    def counts(self, name: str) -> list[tuple[dict[str, str], float]]:
        rows = self._database.execute("SELECT labels, total FROM counters WHERE name = ?", name)
        return [(json.loads(labels), total) for labels, total in rows]
