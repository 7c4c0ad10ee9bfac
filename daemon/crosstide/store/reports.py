"""What operators have said of each day's orders: submissions, and volumes that cleared."""

import json
from dataclasses import asdict, replace
from datetime import date
from functools import cached_property

from crosstide.documents.standing import Reports
from crosstide.store.database import Database

# Where each day's reports are copied to, within the data directory.
REPORTS_FOLDER = "reports"


class DayReports:
    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, day: date) -> Reports:
        sql = "SELECT body FROM reports WHERE day = ?"
        body = self._database.value(sql, day.isoformat()) if self._has_table else None
        return Reports(**json.loads(body)) if body else Reports()

    def add(self, day: date, reports: Reports) -> None:
        """Store these as the day's reports after one more has come."""
        self.put(day, replace(reports, number=self.get(day).number + 1))

    def put(self, day: date, reports: Reports) -> None:
        """Store the day's reports as they are. They have yet to be copied to their file."""
        self._database.execute(
            "INSERT OR REPLACE INTO reports VALUES (?, ?, ?, 0)",
            *(day.isoformat(), json.dumps(asdict(reports)), bool(reports.volumes)),
        )

    def days_with_volumes(self, first: date) -> list[date]:
        return self._days("has_volumes AND day >= ?", first.isoformat())

    def uncopied_days(self) -> list[date]:
        return self._days("NOT is_copied")

    def mark_copied(self, day: date) -> None:
        self._database.execute("UPDATE reports SET is_copied = 1 WHERE day = ?", day.isoformat())

    def _days(self, condition: str, *values: str) -> list[date]:
        rows = self._database.execute(f"SELECT day FROM reports WHERE {condition}", *values)
        return [date.fromisoformat(row["day"]) for row in rows]

    @cached_property
    def _has_table(self) -> bool:
        """False for a preview on an older store, which is read without being migrated."""
        return bool(self._database.value("SELECT 1 FROM sqlite_master WHERE name = 'reports'"))
