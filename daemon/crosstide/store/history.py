"""The store of backfills and studies. It is a file apart, so they never hold up the daemon."""

import json
from pathlib import Path

import numpy as np

from crosstide.clock import Clock, system_clock
from crosstide.model.calendar import DAY_S
from crosstide.model.problem import Dispatch
from crosstide.store.archive import InputArchive
from crosstide.store.database import Database
from crosstide.store.schema import HISTORY

HISTORY_FILE = "history.db"
# Solved months are cheap to redo, and every change of setting leaves another set behind.
KEEP_CHECKPOINTS_S = 30 * DAY_S


class HistoryStore(Database):
    def __init__(self, data_dir: Path, clock: Clock = system_clock) -> None:
        super().__init__(data_dir / HISTORY_FILE, HISTORY)
        self.archive = InputArchive(self)
        self.checkpoints = Checkpoints(self, clock)


class Checkpoints:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database, self._clock = database, clock

    def load(self, key: str) -> Dispatch | None:
        row = self._database.one("SELECT * FROM checkpoints WHERE key = ?", key)
        if row is None:
            return None
        solvers, solve_s, gap = json.loads(row["by_day"])
        by_step = np.frombuffer(row["by_step"], "<f8").reshape(-1, row["steps"])
        soc_mwh, revenue_eur, market_mw = by_step[0], by_step[1], by_step[2:]
        return Dispatch(
            market_mw, soc_mwh, revenue_eur, tuple(solvers), np.array(solve_s), np.array(gap)
        )

    def save(self, key: str, dispatch: Dispatch) -> None:
        by_day = json.dumps([dispatch.solvers, dispatch.solve_s.tolist(), dispatch.gap.tolist()])
        by_step = np.vstack([dispatch.soc_mwh, dispatch.revenue_eur, dispatch.market_mw])
        now_s = self._clock()
        with self._database.transaction():
            self._database.execute(
                "DELETE FROM checkpoints WHERE saved_s < ?", now_s - KEEP_CHECKPOINTS_S
            )
            self._database.execute(
                "INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?)",
                *(key, now_s, dispatch.soc_mwh.size, by_day, by_step.astype("<f8").tobytes()),
            )
