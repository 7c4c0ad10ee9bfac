"""The spans of time in which the daemon published no setpoint."""

from crosstide.live.downtime import Span
from crosstide.store.database import Database

_OVERLAPS = "min(end_s, ?2) > max(start_s, ?1)"


class Downtime:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, start_s: int, end_s: int) -> None:
        """Record downtime, which the plans of that time have yet to state."""
        self._database.execute("INSERT INTO downtime VALUES (?1, ?2, TRUE, ?2)", start_s, end_s)

    def add_possible(self, start_s: int, end_s: int) -> None:
        """Record a span in which the daemon may have been down, such as that before a restore."""
        self._database.execute("INSERT INTO downtime VALUES (?, ?, FALSE, NULL)", start_s, end_s)

    def take_back(self, start_s: int, end_s: int) -> None:
        """Record downtime that a published plan states, unless it is known already."""
        if not self.between(start_s, end_s):
            self._database.execute("INSERT INTO downtime VALUES (?, ?, TRUE, NULL)", start_s, end_s)

    def between(self, start_s: int, end_s: int) -> list[Span]:
        """Return the spans of certain downtime that overlap this one, oldest first."""
        sql = f"SELECT start_s, end_s FROM downtime WHERE is_certain AND {_OVERLAPS} ORDER BY 1"
        return [(row[0], row[1]) for row in self._database.execute(sql, start_s, end_s)]

    def possible(self, start_s: int, end_s: int) -> list[Span]:
        """Return the parts of this span in which the daemon was down or may have been, in order."""
        sql = f"SELECT max(start_s, ?1), min(end_s, ?2) FROM downtime WHERE {_OVERLAPS} ORDER BY 1"
        spans: list[Span] = []
        for first_s, last_s in self._database.execute(sql, start_s, end_s):
            if spans and first_s <= spans[-1][1]:
                spans[-1] = spans[-1][0], max(spans[-1][1], last_s)
            else:
                spans.append((first_s, last_s))
        return spans

    def end_at(self, at_s: int) -> None:
        """Drop what lies after this instant, to which the clock has stepped back."""
        self._database.execute(
            "UPDATE downtime SET unstated_until_s = max(end_s, coalesce(unstated_until_s, 0)),"
            " end_s = max(start_s, ?1) WHERE end_s > max(start_s, ?1)",
            at_s,
        )

    def unstated(self) -> list[Span]:
        """Return the spans whose plans have yet to be revised for a change here."""
        sql = "SELECT start_s, unstated_until_s FROM downtime WHERE unstated_until_s IS NOT NULL"
        return [(row[0], row[1]) for row in self._database.execute(sql)]

    def mark_stated(self) -> None:
        self._database.execute("UPDATE downtime SET unstated_until_s = NULL")
