"""What operators have reported and declared, and the audit trail of it."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any, cast

from crosstide.documents.plan import DeclaredEvent
from crosstide.live.charge import Measurement
from crosstide.model.blocking import Blocked
from crosstide.model.calendar import SLOT_S, iso_utc, parse_utc_s
from crosstide.model.events import EmergencyBlock, Event, Outage, kind_of, terms_of
from crosstide.store.database import Database
from crosstide.trading.reserves.awards import ReserveAward

# Origins of a measurement, beside those that a plan can name.
_CONFIRMED, _CARRIED = "confirmed", "carried"
_AWARD_KEYS = tuple(ReserveAward.__annotations__)
_EVENT_HEAD = ("id", "kind", "start", "end")
# An event lasts until its end or its withdrawal, whichever is first.
_UNTIL = "min(coalesce(end_s, withdrawn_s), coalesce(withdrawn_s, end_s))"
_CURRENT = f"""
    SELECT *, {_UNTIL} AS until_s FROM events
    WHERE until_s IS NULL OR until_s > max(?, start_s) ORDER BY id
"""


class Operations:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add_measurement(self, at_s: int, soc_mwh: float, origin: str = "measured") -> None:
        sql = "INSERT INTO measurements VALUES (NULL, ?, ?, ?)"
        self._database.execute(sql, at_s, soc_mwh, origin)

    def add_confirmation(self, at_s: int, soc_mwh: float) -> None:
        """Store a report that agrees with the plan, in place of the last such report."""
        with self._database.transaction():
            last = "id = (SELECT max(id) FROM measurements)"
            self._database.execute(
                f"DELETE FROM measurements WHERE {last} AND origin = ?", _CONFIRMED
            )
            self.add_measurement(at_s, soc_mwh, _CONFIRMED)

    def add_carried_charge(self, at_s: int, soc_mwh: float) -> None:
        """Store a charge that the daemon worked out. Plans start from it as from a report."""
        self.add_measurement(at_s, soc_mwh, _CARRIED)

    def last_confirmation(self) -> Measurement | None:
        """Return the latest report, if it agreed with the plan and so changed nothing."""
        row = self._database.one("SELECT * FROM measurements ORDER BY id DESC LIMIT 1")
        if row is None or row["origin"] != _CONFIRMED:
            return None
        return Measurement(row["id"], row["at_s"], row["soc_mwh"])

    def measurement_before(self, end_s: float) -> Measurement | None:
        """Return the last measurement before this instant that plans must start from."""
        row = self._last_measurement(end_s, but=_CONFIRMED)
        if row is None:
            return None
        return Measurement(**{**row, "origin": "given"} if row["origin"] == _CARRIED else row)

    def report_before(self, end_s: float) -> tuple[int, float] | None:
        """Return the time and the charge of the last report before this instant."""
        row = self._last_measurement(end_s, but=_CARRIED)
        return None if row is None else (row["at_s"], row["soc_mwh"])

    def follow_clock_back(
        self, since_s: int, from_s: int, to_s: int, soc_mwh: float | None
    ) -> None:
        """Move the charge, and events that began or ended since `since_s`, to the new time."""
        with self._database.transaction():
            if soc_mwh is not None:
                self.add_carried_charge(to_s, soc_mwh)
            for sql in (
                "UPDATE events SET withdrawn_s = ?3 WHERE withdrawn_s BETWEEN ?1 AND ?2",
                "UPDATE events SET start_s = ?3 WHERE start_s BETWEEN ?1 AND ?2"
                " AND withdrawn_s IS NULL AND coalesce(end_s > ?2, TRUE)",
            ):
                self._database.execute(sql, since_s, from_s, to_s)

    def _last_measurement(self, end_s: float, but: str) -> sqlite3.Row | None:
        sql = "SELECT * FROM measurements WHERE at_s < ? AND origin != ? ORDER BY id DESC LIMIT 1"
        return self._database.one(sql, end_s, but)

    def add_event(
        self, event: Event, note: str, is_for_bids: bool = False, declared_s: int | None = None
    ) -> int:
        """Store an event and return its id.

        An outage `is_for_bids` if only binding bids still use its link. `declared_s` is when plans
        began to allow for it, unless they were corrected back to its start.
        """
        sql = "INSERT INTO events VALUES (NULL, ?, ?, ?, NULL, ?, ?, ?, ?) RETURNING id"
        values = kind_of(event), event.start_s, event.end_s, json.dumps(terms_of(event)), note
        return int(self._database.value(sql, *values, is_for_bids, declared_s))

    def take_back_event(self, event: DeclaredEvent, is_for_bids: bool) -> None:
        """Store an event that a published document lists. An earlier end there is a withdrawal."""
        terms = {key: each for key, each in event.items() if key not in _EVENT_HEAD}
        end_s = event["end"] and parse_utc_s(event["end"])
        self._database.execute(
            "INSERT INTO events VALUES (?, ?, ?, ?, NULL, ?, 'taken back after a restore', ?, NULL)"
            " ON CONFLICT DO UPDATE SET withdrawn_s = excluded.end_s"
            f" WHERE excluded.end_s < coalesce({_UNTIL}, 1e18)",
            *(event["id"], event["kind"], parse_utc_s(event["start"]), end_s, json.dumps(terms)),
            is_for_bids,
        )

    def withdraw_event(self, event_id: int, at_s: int) -> None:
        sql = "UPDATE events SET withdrawn_s = ? WHERE id = ? AND withdrawn_s IS NULL"
        self._database.execute(sql, at_s, event_id)

    def events_after(self, at_s: float) -> list[Event]:
        """Return the events that hold at any time after this instant."""
        return [_event(row) for row in self._database.execute(_CURRENT, at_s)]

    def events_as_planned(self, at_s: float) -> list[Event]:
        """Return the events after this instant, over the whole quarter-hours that plans allowed.

        Plans could not allow for an event before it was declared, nor after it was withdrawn.
        """
        events = []
        for row in self._database.execute(_CURRENT, at_s):
            start_s, end_s = row["start_s"], row["until_s"]
            if row["declared_s"] is not None and row["declared_s"] >= start_s:
                start_s = -(-row["declared_s"] // SLOT_S) * SLOT_S
            if end_s is not None and end_s == row["withdrawn_s"]:
                end_s -= end_s % SLOT_S
            if end_s is None or end_s > start_s:
                events.append(replace(_event(row), start_s=start_s, end_s=end_s))
        return events

    def open_link_outages(self, at_s: float) -> list[Outage]:
        """Return the outages of configured links that hold at any time after this instant."""
        rows = (row for row in self._database.execute(_CURRENT, at_s) if not row["is_for_bids"])
        return [each for each in map(_event, rows) if isinstance(each, Outage) and each.link]

    def describe_events_after(self, at_s: float) -> list[dict[str, Any]]:
        return [_description(row) for row in self._database.execute(_CURRENT, at_s)]

    def describe_event(self, event_id: int) -> dict[str, Any] | None:
        row = self._database.one("SELECT * FROM events WHERE id = ?", event_id)
        return None if row is None else _description(row)

    def add_results(self, day: date, reported: Mapping[str, str | None]) -> None:
        """Store the reported results of exclusive groups, replacing earlier reports."""
        sql = "INSERT OR REPLACE INTO group_results VALUES (?, ?, ?)"
        with self._database.transaction():
            for name, block in reported.items():
                self._database.execute(sql, day.isoformat(), name, block)

    def results(self, day: date) -> dict[str, str | None]:
        sql = "SELECT name, block FROM group_results WHERE day = ?"
        return {row["name"]: row["block"] for row in self._database.execute(sql, day.isoformat())}

    def add_reserve_awards(self, day: date, awards: Iterable[ReserveAward]) -> None:
        """Store awards, replacing what was known of their periods. Assumed ones are skipped."""
        sql = f"INSERT OR REPLACE INTO reserve_awards VALUES (?{', ?' * len(_AWARD_KEYS)})"
        with self._database.transaction():
            for award in awards:
                if award["origin"] != "assumed":
                    self._database.execute(sql, day.isoformat(), *map(award.get, _AWARD_KEYS))

    def reserve_awards(self, day: date) -> list[ReserveAward]:
        rows = self._database.execute("SELECT * FROM reserve_awards WHERE day = ?", day.isoformat())
        return [cast(ReserveAward, {key: row[key] for key in _AWARD_KEYS}) for row in rows]

    def record(self, at_s: float, actor: str, action: str, detail: Mapping[str, Any]) -> None:
        sql = "INSERT INTO audit VALUES (NULL, ?, ?, ?, ?)"
        self._database.execute(sql, at_s, actor, action, json.dumps(detail))

    def audit_trail(self, limit: int, before_id: int | None = None) -> list[dict[str, Any]]:
        """Return entries of the audit trail, newest first."""
        sql = "SELECT * FROM audit WHERE id < coalesce(?, 1e18) ORDER BY id DESC LIMIT ?"
        return [
            {
                "id": row["id"],
                "at": iso_utc(row["at_s"]),
                "actor": row["actor"],
                "action": row["action"],
                "detail": json.loads(row["detail"]),
            }
            for row in self._database.execute(sql, before_id, limit)
        ]


def _event(row: sqlite3.Row) -> Event:
    terms = json.loads(row["terms"])
    window = {"id": row["id"], "start_s": row["start_s"], "end_s": row["until_s"]}
    if row["kind"] == "outage":
        return Outage(**window, **terms)
    return EmergencyBlock(**window, blocked=Blocked(**terms))


def _description(row: sqlite3.Row) -> dict[str, Any]:
    times = {"start": row["start_s"], "end": row["end_s"], "withdrawn_at": row["withdrawn_s"]}
    return {
        "id": row["id"],
        "kind": row["kind"],
        **{key: None if at_s is None else iso_utc(at_s) for key, at_s in times.items()},
        **json.loads(row["terms"]),
        "note": row["note"],
    }
