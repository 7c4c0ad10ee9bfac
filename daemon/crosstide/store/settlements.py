"""What each day's bids were expected to earn, what they did earn, and what foresight would have."""

import json
from collections.abc import Mapping
from datetime import date
from typing import Any

from crosstide.store.database import Database
from crosstide.trading.settlement import capture_rate

_REVENUES = ("expected_revenue_eur", "settled_revenue_eur", "perfect_revenue_eur")
_ENERGIES = ("deviation_mwh", "curtailed_mwh")
_COSTS = ("wear_cost_eur", "perfect_wear_cost_eur", "curtailed_margin_eur")
_ERRORS = "forecast_mae_eur_per_mwh"
_COLUMNS = ("day", "status", *_REVENUES, *_ENERGIES)


class Settlements:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save(self, settlement: Mapping[str, Any]) -> None:
        self._database.execute(
            "INSERT OR REPLACE INTO settlements VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(settlement[column] for column in _COLUMNS),
            *(settlement.get(column, 0.0) for column in _COSTS),
            json.dumps(settlement[_ERRORS], allow_nan=False),
        )

    def get(self, day: date) -> dict[str, Any] | None:
        return next(iter(self.days(day, day)), None)

    def days(
        self, first: date = date.min, last: date = date.max, limit: int = -1
    ) -> list[dict[str, Any]]:
        """Newest first."""
        rows = self._database.execute(
            "SELECT * FROM settlements WHERE day BETWEEN ? AND ? ORDER BY day DESC LIMIT ?",
            *(first.isoformat(), last.isoformat(), limit),
        )
        return [_with_rate({**dict(row), _ERRORS: json.loads(row[_ERRORS])}) for row in rows]

    def provisional_days(self) -> list[date]:
        rows = self._database.execute("SELECT day FROM settlements WHERE status != 'final'")
        return [date.fromisoformat(row["day"]) for row in rows]

    def totals(self, first: date = date.min, last: date = date.max) -> dict[str, Any]:
        """Sums over the settled days, and each market's mean daily forecast error."""
        span = first.isoformat(), last.isoformat()
        sums = ", ".join(f"total({key}) AS {key}" for key in (*_REVENUES, *_ENERGIES, *_COSTS))
        (row,) = self._database.execute(
            f"SELECT count(*) AS days, {sums} FROM settlements WHERE day BETWEEN ? AND ?", *span
        )
        errors = self._database.execute(
            f"SELECT key, avg(value) FROM settlements, json_each({_ERRORS})"
            " WHERE day BETWEEN ? AND ? AND value IS NOT NULL GROUP BY key",
            *span,
        )
        return _with_rate({**dict(row), _ERRORS: {row[0]: row[1] for row in errors}})


def _with_rate(row: dict[str, Any]) -> dict[str, Any]:
    captured_eur = row["settled_revenue_eur"] - row["wear_cost_eur"] - row["curtailed_margin_eur"]
    rate = capture_rate(captured_eur, row["perfect_revenue_eur"] - row["perfect_wear_cost_eur"])
    return {**row, "capture_rate": rate}
