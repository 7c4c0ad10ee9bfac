"""What each day's bids were expected to earn, what they did earn, and what foresight would have."""

import json
from collections.abc import Mapping
from datetime import date
from typing import Any, Literal, NotRequired, cast

from crosstide.model.settings import Day, Record
from crosstide.store.database import Database
from crosstide.trading.settlement import Figures, capture_rate_of

_ERRORS = "forecast_mae_eur_per_mwh"
# Left out where no day has them.
_OPTIONAL = (
    "groups_gain_eur",
    "reserve_revenue_eur",
    "no_setpoint_minutes",
    "unconfirmed_revenue_eur",
)
# The capture rate follows from these.
_SUMS = [key for key in Figures.__annotations__ if key not in (_ERRORS, "capture_rate")]


class _OfDay(Record):
    day: Day
    status: Literal["provisional", "final"]


class Settlement(_OfDay, Figures):
    revision: NotRequired[int]
    """Only once a report has changed a final settlement. The first such revision is 2."""


class SettledDays(Figures):
    days: int


class Settlements:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save(self, settlement: Settlement) -> None:
        """Store a day's settlement. Until it is final, any figures that were final are kept too."""
        columns, day = ("day", "status", "revision", *_SUMS), settlement["day"]
        before = self._was_final(day) if settlement["status"] != "final" else None
        self._database.execute(
            f"INSERT OR REPLACE INTO settlements ({', '.join(columns)}, {_ERRORS}, was_final)"
            f" VALUES (?, ?{', ?' * len(columns)})",
            *(settlement.get(column) for column in columns),
            *(json.dumps(settlement["forecast_mae_eur_per_mwh"], allow_nan=False), before),
        )

    def reopen(self, day: date) -> None:
        """Have the day settled again, even if its settlement was final."""
        if (old := self.get(day)) and old["status"] == "final":
            sql = "UPDATE settlements SET status = 'provisional', was_final = ? WHERE day = ?"
            self._database.execute(sql, json.dumps(old), day.isoformat())

    def final_before(self, day: date) -> Settlement | None:
        """Return the settlement that was final before the day was reopened, if it was."""
        stored = self._was_final(day.isoformat())
        return cast(Settlement, json.loads(stored)) if stored else None

    def last_final(self, day: date) -> Settlement | None:
        """Return the day's last final settlement, whether or not the day has been reopened."""
        stored = self.get(day)
        return stored if stored and stored["status"] == "final" else self.final_before(day)

    def _was_final(self, day: str) -> str | None:
        stored: str | None = self._database.value(
            "SELECT was_final FROM settlements WHERE day = ?", day
        )
        return stored

    def get(self, day: date) -> Settlement | None:
        return next(iter(self.days(day, day)), None)

    def days(
        self, first: date = date.min, last: date = date.max, limit: int = -1
    ) -> list[Settlement]:
        """Return the settlements of these days, newest first."""
        rows = self._database.execute(
            "SELECT * FROM settlements WHERE day BETWEEN ? AND ? ORDER BY day DESC LIMIT ?",
            *(first.isoformat(), last.isoformat(), limit),
        )
        return [cast(Settlement, _figures(dict(row), json.loads(row[_ERRORS]))) for row in rows]

    def provisional_days(self) -> list[date]:
        rows = self._database.execute("SELECT day FROM settlements WHERE status != 'final'")
        return [date.fromisoformat(row["day"]) for row in rows]

    def totals(self, first: date = date.min, last: date = date.max) -> SettledDays:
        """Return the sums over the settled days, and each market's mean daily forecast error.

        The curtailed energy is unknown while no day in the span has a realised flow.
        """
        span = first.isoformat(), last.isoformat()
        sums = ", ".join(
            f"{'sum' if key in ('curtailed_mwh', *_OPTIONAL) else 'total'}({key}) AS {key}"
            for key in _SUMS
        )
        (row,) = self._database.execute(
            f"SELECT count(*) AS days, {sums} FROM settlements WHERE day BETWEEN ? AND ?", *span
        )
        errors = self._database.execute(
            f"SELECT key, avg(value) FROM settlements, json_each({_ERRORS})"
            " WHERE day BETWEEN ? AND ? AND value IS NOT NULL GROUP BY key",
            *span,
        )
        return cast(SettledDays, _figures(dict(row), {row[0]: row[1] for row in errors}))


def _figures(row: Mapping[str, Any], errors: dict[str, float | None]) -> Figures:
    absent = {key for key in (*_OPTIONAL, "revision") if row.get(key) is None} | {"was_final"}
    given = {key: each for key, each in row.items() if key not in absent}
    figures = cast(Figures, {**given, _ERRORS: errors})
    figures["capture_rate"] = capture_rate_of(figures)
    return figures
