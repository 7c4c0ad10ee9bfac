"""What a revision is made from, and whether any of that has changed since the last one."""

from typing import Any

import numpy as np

from crosstide.model.problem import Problem
from crosstide.planning.choosing import series_digests
from crosstide.planning.continuity import same_charge
from crosstide.planning.fingerprints import counted_arrays, fingerprint
from crosstide.planning.holding import hold_notice
from crosstide.planning.remainder import Remainder


def basis_of(remainder: Remainder) -> dict[str, Any]:
    situation = remainder.situation
    series = series_digests(situation.config)
    if situation.current and not situation.has_fetched:
        series = situation.current.basis.get("series", {})
    return {
        "settings": situation.settings_digest,
        "events": situation.events_digest,
        "steps": _step_digests(remainder.whole_day),
        "measurement_id": situation.measurement.id if situation.measurement else 0,
        "series": series,
        "inputs": {name: each.to_json() for name, each in situation.inputs.by_name.items()},
    }


def reason_to_revise(remainder: Remainder) -> str:
    """A plan's `reason`; empty where the current revision is still the best."""
    situation, elapsed = remainder.situation, remainder.elapsed
    if remainder.problem is None:
        return ""
    if situation.current is None:
        return "first"
    plan, basis = situation.current.document, situation.current.basis
    planned_mwh = elapsed.end_soc_mwh if elapsed else plan["start_soc_mwh"]
    if not same_charge(situation.config.battery, planned_mwh, remainder.carried_soc_mwh):
        is_measured = elapsed or remainder.day_start[1] in ("measured", "given")
        return "measurement" if is_measured else "previous_day"
    if situation.has_new_settings:
        return "settings"
    was_cut = elapsed and elapsed.steps[-1]["end"] != plan["steps"][len(elapsed.steps) - 1]["end"]
    if was_cut or not _step_digests(remainder.problem).items() <= basis["steps"].items():
        return "event" if situation.has_new_events else "inputs"
    if situation.hold_because and hold_notice(situation.hold_because) not in plan["warnings"]:
        return "inputs"
    same_sources = _sources(plan["inputs"]) == _sources(remainder.provenance)
    return "" if same_sources and plan["status"] == remainder.status else "inputs"


def _step_digests(problem: Problem) -> dict[str, str]:
    """By each step's end, which stays the same when the step is cut short at its start."""
    arrays = counted_arrays(problem)
    rows = np.vstack([array for name, array in arrays.items() if not name.endswith("_s")])
    table = np.nan_to_num(rows, nan=np.inf) + 0.0  # one spelling for unknown, and one for zero
    ends_s = problem.steps.end_s.tolist()
    return {
        str(end_s): fingerprint(row.tobytes()) for end_s, row in zip(ends_s, table.T, strict=True)
    }


def _sources(inputs: dict[str, dict[str, Any]]) -> dict[str, tuple[Any, ...]]:
    return {name: (each["source"], each["state"]) for name, each in inputs.items()}
