"""The spans of time in which the daemon published no setpoint."""

from crosstide.live.downtime import Span
from crosstide.store.database import Database


class Downtime:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, start_s: int, end_s: int) -> None:
        self._database.execute("INSERT INTO downtime VALUES (?1, ?2, ?2)", start_s, end_s)

    def between(self, start_s: int, end_s: int) -> list[Span]:
        """Those that overlap this span, oldest first."""
        sql = "SELECT start_s, end_s FROM downtime WHERE min(end_s, ?) > max(start_s, ?) ORDER BY 1"
        return [(row[0], row[1]) for row in self._database.execute(sql, end_s, start_s)]

    def end_at(self, at_s: int) -> None:
        """Drop what lies after this instant, to which the clock has stepped back."""
        self._database.execute(
            "UPDATE downtime SET unstated_until_s = max(end_s, coalesce(unstated_until_s, 0)),"
            " end_s = max(start_s, ?1) WHERE end_s > max(start_s, ?1)",
            at_s,
        )

    def unstated(self) -> list[Span]:
        """The spans whose plans have yet to be revised for a change here."""
        sql = "SELECT start_s, unstated_until_s FROM downtime WHERE unstated_until_s IS NOT NULL"
        return [(row[0], row[1]) for row in self._database.execute(sql)]

    def mark_stated(self) -> None:
        self._database.execute("UPDATE downtime SET unstated_until_s = NULL")
