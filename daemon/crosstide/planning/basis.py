"""What a revision is made from, and whether any of that has changed since the last one."""

from dataclasses import replace
from typing import Any

import numpy as np

from crosstide.model.problem import Problem
from crosstide.planning.choosing import series_digests
from crosstide.planning.continuity import same_charge, span_s
from crosstide.planning.document import Document
from crosstide.planning.fingerprints import counted_arrays, fingerprint
from crosstide.planning.holding import hold_notice
from crosstide.planning.positions import Positions
from crosstide.planning.remainder import Remainder
from crosstide.planning.situation import Situation

# The reasons that come from the battery's own state, and not from the markets.
OWN_REASONS = ("measurement", "event", "settings", "previous_day")


def basis_of(situation: Situation, plan: Document) -> dict[str, Any]:
    series = series_digests(situation.config)
    if situation.current and not situation.has_fetched:
        series = situation.current.basis.get("series", {})
    # The idle time before a first plan is no limit that later reviews will see.
    day = (replace(situation, is_whole_day=True) if situation.idle_until_s else situation).whole_day
    return {
        "settings": situation.settings_digest,
        "events": situation.events_digest,
        "steps": _step_digests(day),
        "measurement_id": situation.measurement.id if situation.measurement else 0,
        "series": series,
        "inputs": {name: each.to_json() for name, each in situation.inputs.by_name.items()},
        "forced": _forced_spans_s(situation, plan),
    }


def reason_to_revise(remainder: Remainder) -> str:
    """A plan's `reason`; empty where the current revision is still the best."""
    situation, elapsed = remainder.situation, remainder.elapsed
    if remainder.problem is None:
        return ""
    if situation.current is None:
        return "first"
    plan = situation.current.document
    if has_new_charge(remainder):
        is_measured = elapsed or remainder.day_start[1] in ("measured", "given")
        return "measurement" if is_measured else "previous_day"
    if situation.has_new_settings:
        return "settings"
    was_cut = elapsed and elapsed.steps[-1]["end"] != plan["steps"][len(elapsed.steps) - 1]["end"]
    has_changed = was_cut or has_new_steps(situation, int(remainder.problem.steps.start_s[0]))
    if has_changed and situation.has_new_events:
        return "event"
    if situation.is_stopgap:
        return str(plan["reason"])
    if has_changed:
        return "measurement" if was_cut and situation.new_measurement else "inputs"
    if situation.hold_because and hold_notice(situation.hold_because) not in plan["warnings"]:
        return "inputs"
    same_sources = _sources(plan["inputs"]) == _sources(situation.provenance)
    return "" if same_sources and plan["status"] == situation.status else "inputs"


def has_new_charge(remainder: Remainder) -> bool:
    planned_mwh, battery = remainder.planned_soc_mwh, remainder.situation.config.battery
    return planned_mwh is not None and not same_charge(
        battery, planned_mwh, remainder.carried_soc_mwh
    )


def has_new_steps(situation: Situation, from_s: int) -> bool:
    """Whether a price or a limit has changed in any step that ends after this instant."""
    stored = situation.current.basis["steps"] if situation.current else {}
    rest = situation.whole_day.between(from_s, situation.span_s[1])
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


def _forced_spans_s(situation: Situation, plan: Document) -> list[list[int]]:
    """The steps still to end that the battery's own state has changed, now or before."""
    if situation.current is None:
        return []
    before, markets = situation.current, list(plan["markets"])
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
    forced: list[list[int]] = spans_s[is_forced & (end_s > situation.now_s)].tolist()
    return forced


def _sources(inputs: dict[str, dict[str, Any]]) -> dict[str, tuple[Any, ...]]:
    return {name: (each["source"], each["state"]) for name, each in inputs.items()}
