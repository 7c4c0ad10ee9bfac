"""What each day's bids were expected to earn, what they did earn, and what foresight would have."""

import json
from collections.abc import Mapping
from datetime import date
from typing import Any, Literal, cast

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
    pass


class SettledDays(Figures):
    days: int


class Settlements:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save(self, settlement: Settlement) -> None:
        columns = "day", "status", *_SUMS
        self._database.execute(
            f"INSERT OR REPLACE INTO settlements ({', '.join(columns)}, {_ERRORS})"
            f" VALUES (?{', ?' * len(columns)})",
            *(settlement.get(column) for column in columns),
            json.dumps(settlement["forecast_mae_eur_per_mwh"], allow_nan=False),
        )

    def reopen(self, day: date) -> None:
        """Have the day settled again, even if its settlement was final."""
        sql = "UPDATE settlements SET status = 'provisional' WHERE day = ?"
        self._database.execute(sql, day.isoformat())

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
    given = {key: each for key, each in row.items() if each is not None or key not in _OPTIONAL}
    figures = cast(Figures, {**given, _ERRORS: errors})
    figures["capture_rate"] = capture_rate_of(figures)
    return figures
