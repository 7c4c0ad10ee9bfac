"""What providers have given, a day to a row."""

from collections.abc import Sequence

import numpy as np

from crosstide.model.series import Series
from crosstide.planning.fetching import Archived, Span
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
