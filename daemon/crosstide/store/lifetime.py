"""Sums over many days, without opening a document."""

from datetime import date
from typing import Any

from crosstide.store.database import Database

_OF_BATTERY = ("wear_cost_eur", "cycles", "equivalent_full_cycles")
_OF_MARKET = ("revenue_eur", "bought_mwh", "sold_mwh")


def totals_before(database: Database, day: date) -> dict[str, Any]:
    """Over the latest plan of every earlier day, under the keys that a plan has."""
    (battery,) = database.execute(
        f"SELECT {_sums(_OF_BATTERY)} FROM days WHERE day < ?", day.isoformat()
    )
    markets = database.execute(
        f"SELECT market, {_sums(_OF_MARKET)} FROM day_markets WHERE day < ? GROUP BY market",
        day.isoformat(),
    )
    by_market = {row["market"]: {key: row[key] for key in _OF_MARKET} for row in markets}
    return {**dict(battery), "markets": by_market}


def curtailed_mwh(database: Database, first: date, last: date) -> float | None:
    """None while no settled day in the span has a realised flow."""
    sql = "SELECT sum(curtailed_mwh) FROM settlements WHERE day BETWEEN ? AND ?"
    total_mwh: float | None = database.value(sql, first.isoformat(), last.isoformat())
    return total_mwh


def _sums(columns: tuple[str, ...]) -> str:
    return ", ".join(f"total({column}) AS {column}" for column in columns)
