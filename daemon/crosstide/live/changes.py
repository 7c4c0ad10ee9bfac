"""What a revision is made from, and whether any of that has changed since the last one."""

from dataclasses import replace
from typing import Any

import numpy as np

from crosstide.documents.plan import Document
from crosstide.live.charge import same_charge, span_s
from crosstide.live.rest_of_day import RestOfDay
from crosstide.live.state import DayState, series_digests
from crosstide.model.positions import Positions
from crosstide.model.problem import Problem
from crosstide.planning.build import fallback_notice
from crosstide.planning.fingerprints import counted_arrays, fingerprint

# The reasons that come from the battery's own state, and not from the markets.
OWN_REASONS = ("measurement", "event", "settings", "previous_day")


def basis_of(state: DayState, plan: Document) -> dict[str, Any]:
    series = series_digests(state.config)
    if state.current and not state.has_fetched:
        series = state.current.basis.get("series", {})
    # The idle time before a first plan is no limit that later reviews will see.
    day = (replace(state, is_whole_day=True) if state.idle_until_s else state).whole_day
    return {
        "settings": state.settings_digest,
        "events": state.events_digest,
        "steps": _step_digests(day),
        "measurement_id": state.measurement.id if state.measurement else 0,
        "series": series,
        "inputs": {name: each.to_json() for name, each in state.inputs.by_name.items()},
        "forced": _forced_spans_s(state, plan),
    }


def reason_to_revise(rest_of_day: RestOfDay) -> str:
    """A plan's `reason`; empty where the current revision is still the best."""
    state, elapsed = rest_of_day.state, rest_of_day.elapsed
    if rest_of_day.problem is None:
        return ""
    if state.current is None:
        return "first"
    plan = state.current.document
    if has_new_charge(rest_of_day):
        is_measured = elapsed or rest_of_day.day_start[1] in ("measured", "given")
        return "measurement" if is_measured else "previous_day"
    if state.has_new_settings:
        return "settings"
    was_cut = elapsed and elapsed.steps[-1]["end"] != plan["steps"][len(elapsed.steps) - 1]["end"]
    has_changed = was_cut or has_new_steps(state, int(rest_of_day.problem.steps.start_s[0]))
    if has_changed and state.has_new_events:
        return "event"
    if state.is_stopgap:
        return str(plan["reason"])
    if has_changed:
        return "measurement" if was_cut and state.new_measurement else "inputs"
    if state.fallback_because and fallback_notice(state.fallback_because) not in plan["warnings"]:
        return "inputs"
    same_sources = _sources(plan["inputs"]) == _sources(state.provenance)
    return "" if same_sources and plan["status"] == state.status else "inputs"


def has_new_charge(rest_of_day: RestOfDay) -> bool:
    planned_mwh, battery = rest_of_day.planned_soc_mwh, rest_of_day.state.config.battery
    return planned_mwh is not None and not same_charge(
        battery, planned_mwh, rest_of_day.carried_soc_mwh
    )


def has_new_steps(state: DayState, from_s: int) -> bool:
    """Whether a price or a limit has changed in any step that ends after this instant."""
    stored = state.current.basis["steps"] if state.current else {}
    rest = state.whole_day.between(from_s, state.span_s[1])
    return not _step_digests(rest).items() <= stored.items()


def _step_digests(problem: Problem) -> dict[str, str]:
    """By each step's end, which stays the same when the step is cut short at its start."""
    arrays = counted_arrays(problem)
    rows = np.vstack([array for name, array in arrays.items() if not name.endswith("_s")])
    table = np.nan_to_num(rows, nan=np.inf) + 0.0  # one spelling for unknown, and one for zero
    ends_s = problem.steps.end_s.tolist()
    return {
        str(end_s): fingerprint(row.tobytes()) for end_s, row in zip(ends_s, table.T, strict=True)
    }


def _forced_spans_s(state: DayState, plan: Document) -> list[list[int]]:
    """The steps still to end that the battery's own state has changed, now or before."""
    if state.current is None:
        return []
    before, markets = state.current, list(plan["markets"])
    spans_s = np.array([span_s(step) for step in plan["steps"]])
    start_s, end_s = spans_s.T
    is_forced = np.zeros(start_s.size, bool)
    for first_s, last_s in before.basis.get("forced", ()):
        is_forced |= (start_s < last_s) & (end_s > first_s)
    if plan["reason"] in OWN_REASONS:
        new_mw, old_mw = (
            Positions.in_rows(each["steps"], markets).at(start_s, markets)
            for each in (plan, before.document)
        )
        is_forced |= ~np.isclose(new_mw, old_mw, atol=1e-6).all(axis=0)
    forced: list[list[int]] = spans_s[is_forced & (end_s > state.now_s)].tolist()
    return forced


def _sources(inputs: dict[str, dict[str, Any]]) -> dict[str, tuple[Any, ...]]:
    return {name: (each["source"], each["state"]) for name, each in inputs.items()}
