"""One day's next revision, if anything that decides it has changed. No I/O and no clock."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from crosstide.config.root import Config
from crosstide.model.calendar import day_span_s, iso_utc
from crosstide.model.events import Event, Outage
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.building import build_problem
from crosstide.planning.commitment import Commitment
from crosstide.planning.continuity import (
    Measurement,
    StartOrigin,
    carried_mwh,
    day_start,
    is_new_to,
    same_charge,
)
from crosstide.planning.delivering import against_bids, bid_notices
from crosstide.planning.document import (
    SCHEMA_VERSION,
    Document,
    Revision,
    plan_totals,
    shortfall_notices,
)
from crosstide.planning.elapsed import Elapsed
from crosstide.planning.holding import hold_config, hold_problem, unpriced
from crosstide.planning.inputs import Inputs
from crosstide.planning.knowledge import Known, known_in, merged
from crosstide.planning.lookahead import plan_looking_ahead
from crosstide.planning.needs import is_synthetic
from crosstide.planning.provenance import Notice, credits_of, describe_inputs, input_notices
from crosstide.planning.rolling import plan_days
from crosstide.planning.settlement import curtailed_mwh, curtailment_notices
from crosstide.planning.steps import DECIMALS, Row, envelope_rows, step_rows
from crosstide.solvers.interface import SolverOptions

# These tell of steps that have passed, so every later revision repeats them.
_LASTING_NOTICES = ("not_running", "held")
_AWAITED_STATES = ("missing", "partial", "stand_in")


@dataclass(frozen=True, eq=False)
class Situation:
    """All that decides a day's plan at one moment."""

    config: Config
    options: SolverOptions
    now_s: int
    # Of this one day.
    inputs: Inputs
    # The day's latest revision, and the plan that it follows.
    current: Revision | None = None
    previous: Revision | None = None
    events: Sequence[Event] = ()
    measurement: Measurement | None = None
    # If set, the plan is a hold, and this says why.
    hold_because: str = ""
    # Plan every step, though some or all have passed: a look back, and not a live plan.
    is_whole_day: bool = False
    # What forecasts are made from.
    history: Known = field(default_factory=dict)
    # Whether the day is traded by bids; and those, once the gate has closed on a sheet.
    is_bidding: bool = False
    commitment: Commitment | None = None

    @property
    def day(self) -> date:
        return self.inputs.days[0]


class Reviser:
    def __init__(self, situation: Situation) -> None:
        self.situation = situation
        self.config, self.battery = situation.config, situation.config.battery
        self.start_s, self.end_s = day_span_s(situation.day, self.config.zone)
        self.has_begun = situation.now_s > self.start_s and not situation.is_whole_day
        # With no plan until now, the battery has stood idle.
        self.was_idle = situation.current is None and self.has_begun
        # A hold delivers nothing.
        self.commitment = None if situation.hold_because else situation.commitment

    @cached_property
    def inputs(self) -> Inputs:
        inputs = self.situation.inputs
        return self.commitment.priced(self.config, inputs) if self.commitment else inputs

    @cached_property
    def problem(self) -> Problem:
        """The whole day."""
        situation, events = self.situation, list(self.situation.events)
        if self.was_idle:
            events.append(Outage(start_s=self.start_s, end_s=min(situation.now_s, self.end_s)))
        if situation.hold_because:
            return hold_problem(build_problem(hold_config(self.config), situation.inputs, events))
        if self.commitment:
            return self.commitment.problem(self.config, self.inputs, events)
        return build_problem(self.config, situation.inputs, events)

    @cached_property
    def elapsed(self) -> Elapsed | None:
        """A running step is cut short only if an operator's word means that it cannot finish."""
        current, now_s = self.situation.current, self.situation.now_s
        if current is None or not self.has_begun:
            return None
        elapsed = Elapsed.of(current.document, self.problem, now_s)
        is_running = now_s < elapsed.end_s
        if is_running and (self._new_measurement or self._events_changed):
            so_far = elapsed.cut_at(now_s, self.battery)
            if not elapsed.can_finish(self.problem, now_s, self._soc_after_mwh(so_far)):
                return so_far
        return elapsed

    @cached_property
    def rest(self) -> Problem | None:
        """What is still to plan, if anything."""
        if self.elapsed is None:
            return self.problem
        if self.elapsed.end_s >= self.end_s:
            return None
        rest = self.problem.between(self.elapsed.end_s, self.end_s)
        left_mwh = np.maximum(rest.max_drawn_mwh - self.elapsed.drawn_mwh(self.battery), 0)
        return replace(rest, max_drawn_mwh=left_mwh)

    @cached_property
    def day_start(self) -> tuple[float, StartOrigin]:
        situation = self.situation
        if self.elapsed and situation.current:
            plan = situation.current.document
            return plan["start_soc_mwh"], plan["start_soc_origin"]
        return day_start(self.battery, situation.previous, situation.measurement)

    @cached_property
    def rest_soc_mwh(self) -> float:
        return self._soc_after_mwh(self.elapsed) if self.elapsed else self.day_start[0]

    @property
    def lacks_home_prices(self) -> bool:
        return self.rest is not None and not self.rest.is_open[0].all()

    @property
    def is_still_feasible(self) -> bool:
        """Whether there is a plan, and only market data has changed since it was made."""
        return self.rest is not None and self._reason(self.rest) == "inputs"

    def revise(self) -> Revision | None:
        """None where the current revision is still the best."""
        if self.rest is None or not (reason := self._reason(self.rest)):
            return None
        schedule, notices = self._solve(self.rest)
        measurement = self.situation.measurement
        basis = {
            "settings": self._settings_digest,
            "events": self._events_digest,
            "steps": _step_digests(self.problem),
            "measurement_id": measurement.id if measurement else 0,
            "inputs": {
                name: each.to_json() for name, each in self.situation.inputs.by_name.items()
            },
        }
        return Revision(self._document(schedule, reason, notices), basis)

    def _solve(self, rest: Problem) -> tuple[Schedule, list[Notice]]:
        config, situation, soc_mwh = self.config, self.situation, self.rest_soc_mwh
        if self.commitment:
            schedule = self.commitment.deliver(rest, soc_mwh, situation.options)
            cut_mwh = curtailed_mwh(build_problem(config, self.inputs), self.commitment.positions)
            return schedule, list(curtailment_notices(cut_mwh))
        if situation.hold_because or not config.planning.lookahead_hours:
            return plan_days(rest, soc_mwh, situation.options), []
        known = merged(known_in(situation.inputs), situation.history)
        return plan_looking_ahead(config, known, rest, soc_mwh, situation.options, situation.events)

    def _reason(self, rest: Problem) -> str:
        if self.situation.current is None:
            return "first"
        plan, basis = self.situation.current.document, self.situation.current.basis
        elapsed = self.elapsed
        planned_mwh = elapsed.end_soc_mwh if elapsed else plan["start_soc_mwh"]
        if not same_charge(self.battery, planned_mwh, self.rest_soc_mwh):
            is_measured = elapsed or self.day_start[1] in ("measured", "given")
            return "measurement" if is_measured else "previous_day"
        if basis["settings"] != self._settings_digest:
            return "settings"
        was_cut = (
            elapsed and elapsed.steps[-1]["end"] != plan["steps"][len(elapsed.steps) - 1]["end"]
        )
        if was_cut or not _step_digests(rest).items() <= basis["steps"].items():
            return "event" if self._events_changed else "inputs"
        same_sources = _sources(plan["inputs"]) == _sources(self._inputs)
        return "" if same_sources and plan["status"] == self._status else "inputs"

    def _document(self, schedule: Schedule, reason: str, notices: list[Notice]) -> Document:
        situation, dispatch = self.situation, schedule.dispatch
        steps, envelopes = self._steps(schedule), self._envelopes(schedule)
        markets = list(dict.fromkeys(name for row in envelopes for name in row["markets"]))
        ratings = {"capacity_mwh", "min_soc_mwh", "charge_mw", "discharge_mw"}
        plan: Document = {
            "schema_version": SCHEMA_VERSION,
            "day": situation.day.isoformat(),
            "timezone": self.config.timezone,
            "revision": situation.current.document["revision"] + 1 if situation.current else 1,
            "status": self._status,
            "reason": reason,
            "created_at": iso_utc(situation.now_s),
            "synthetic": is_synthetic(self.config),
            "start_soc_mwh": self.day_start[0],
            "start_soc_origin": self.day_start[1],
            **plan_totals(self.battery, self.day_start[0], steps, markets),
            "battery": self.battery.model_dump(include=ratings),
            "solver": {
                "name": dispatch.solvers[0],
                "solve_s": float(dispatch.solve_s[0]),
                "gap": float(dispatch.gap[0]),
            },
            "warnings": [*self._notices(schedule), *notices, *shortfall_notices(steps, envelopes)],
            "inputs": self._inputs,
            "credits": credits_of(situation.inputs),
            "steps": steps,
            "envelopes": envelopes,
        }
        if situation.is_bidding:
            rating_mw = max(self.battery.charge_mw, self.battery.discharge_mw)
            plan |= against_bids(steps, markets, situation.commitment, rating_mw)
            plan["warnings"] += bid_notices(plan["bids"])
        return plan

    def _steps(self, schedule: Schedule) -> list[Row]:
        rows = [{**row, "soc_correction_mwh": 0.0} for row in step_rows(schedule)]
        if self.situation.hold_because:
            rows = [unpriced(row) for row in rows]
        if self.elapsed is None:
            return rows
        jump_mwh = schedule.start_soc_mwh - self.elapsed.steps[-1]["soc_mwh"]
        rows[0]["soc_correction_mwh"] = round(jump_mwh, DECIMALS) + 0.0
        return [*self.elapsed.steps, *rows]

    def _envelopes(self, schedule: Schedule) -> list[Row]:
        rows = envelope_rows(schedule, self.situation.events)
        return [*self.elapsed.envelopes, *rows] if self.elapsed else rows

    def _notices(self, schedule: Schedule) -> Iterator[Notice]:
        situation = self.situation
        if situation.hold_because:
            message = (
                f"fallback: {situation.hold_because}. This plan holds the charge and moves it only "
                "to honour blocking, at a cost that is not known"
            )
            yield Notice(code="fallback", message=message)
        if self.was_idle:
            until = iso_utc(min(situation.now_s, self.end_s))
            message = f"there was no plan until {until}, so the battery is taken to have stood idle"
            yield Notice(code="not_running", message=message)
        if self.elapsed and situation.current:
            plan = situation.current.document
            yield from (notice for notice in plan["warnings"] if notice["code"] in _LASTING_NOTICES)
            if plan["status"] == "fallback" and not situation.hold_because:
                message = f"a fallback plan held the charge until {iso_utc(self.elapsed.end_s)}"
                yield Notice(code="held", message=message)
        if (gap := schedule.dispatch.gap[0]) > max(situation.options.mip_gap, 1e-4):
            message = f"the solver met its time limit; a better plan may earn up to {gap:.2%} more"
            yield Notice(code="time_limit", message=message)
        if not (self.was_idle and situation.now_s >= self.end_s):  # missed: nothing was fetched
            yield from input_notices(self.inputs)

    def _soc_after_mwh(self, elapsed: Elapsed) -> float:
        if self._new_measurement is None:
            return elapsed.end_soc_mwh
        previous = self.situation.previous
        steps = [*(previous.document["steps"] if previous else ()), *elapsed.steps]
        return carried_mwh(self.battery, self._new_measurement, steps)

    @property
    def _new_measurement(self) -> Measurement | None:
        measurement = self.situation.measurement
        return (
            measurement if measurement and is_new_to(self.situation.current, measurement) else None
        )

    @property
    def _status(self) -> str:
        if self.situation.hold_because:
            return "fallback"
        is_awaiting = any(each["state"] in _AWAITED_STATES for each in self._inputs.values())
        return "provisional" if is_awaiting else "final"

    @cached_property
    def _inputs(self) -> dict[str, dict[str, Any]]:
        return describe_inputs(self.inputs)

    @property
    def _settings_digest(self) -> str:
        planning = self.config.planning.model_dump(include={"lookahead_hours"})
        return _digest(repr((self.battery.model_dump(), self.problem.markets, planning)).encode())

    @property
    def _events_digest(self) -> str:
        return _digest(repr(list(self.situation.events)).encode())

    @property
    def _events_changed(self) -> bool:
        current = self.situation.current
        return current is not None and current.basis["events"] != self._events_digest


def _step_digests(problem: Problem) -> dict[str, str]:
    """By each step's end, which stays the same when the step is cut short at its start."""
    names = [field.name for field in fields(problem.steps) if not field.name.endswith("_s")]
    table = np.vstack([getattr(problem.steps, name) for name in names])
    table = np.nan_to_num(table, nan=np.inf) + 0.0  # one spelling for unknown, and one for zero
    ends_s = problem.steps.end_s.tolist()
    return {str(end_s): _digest(row.tobytes()) for end_s, row in zip(ends_s, table.T, strict=True)}


def _sources(inputs: dict[str, dict[str, Any]]) -> dict[str, tuple[Any, ...]]:
    return {name: (each["source"], each["state"]) for name, each in inputs.items()}


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=8).hexdigest()
