"""What providers have given, a day to a row, and notes on asking them."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from crosstide.inputs.cache import Archived, Span
from crosstide.model.series import Series
from crosstide.store.database import Database


class InputArchive:
    def __init__(self, database: Database) -> None:
        self._database = database

    def load(self, key: str, start_s: int, end_s: int) -> dict[Span, Archived]:
        rows = self._database.execute(
            "SELECT * FROM inputs WHERE key = ? AND start_s BETWEEN ? AND ? AND end_s <= ?",
            *(key, start_s, end_s, end_s),
        )
        return {
            (row["start_s"], row["end_s"]): Archived(
                Series(
                    row["start_s"],
                    np.frombuffer(row["slot_values"], "<f8"),
                    np.frombuffer(row["step_minutes"], "<i4").astype(np.int64),
                    row["unit"],
                ),
                row["fetched_s"],
            )
            for row in rows
        }

    def save(self, key: str, days: Sequence[Archived]) -> None:
        with self._database.transaction():
            for day in days:
                series = day.series
                self._database.execute(
                    "INSERT OR REPLACE INTO inputs VALUES (?, ?, ?, ?, ?, ?, ?)",
                    *(key, series.start_s, series.end_s, day.fetched_s, series.unit),
                    series.values.astype("<f8").tobytes(),
                    series.step_minutes.astype("<i4").tobytes(),
                )

    def forget_fetches_after(self, at_s: float) -> None:
        """Undo the fetches of a clock that ran ahead: drop empty days, and fetch the rest again."""
        with self._database.transaction():
            self._database.execute(
                "DELETE FROM inputs"
                " WHERE fetched_s > ? AND step_minutes = zeroblob(length(step_minutes))",
                at_s,
            )
            self._database.execute("UPDATE inputs SET fetched_s = 0 WHERE fetched_s > ?", at_s)


class FetchNotes:
    """Notes on requests to providers, kept as counters in the live store that no metric reads."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, name: str) -> dict[str, Any] | None:
        text = self._database.value("SELECT labels FROM counters WHERE name = ?", f"note:{name}")
        return json.loads(text) if text else None

    def put(self, name: str, note: dict[str, Any]) -> None:
        with self._database.transaction():
            self._database.execute("DELETE FROM counters WHERE name = ?", f"note:{name}")
            self._database.execute(
                "INSERT INTO counters VALUES (?, ?, 0)", f"note:{name}", json.dumps(note)
            )
