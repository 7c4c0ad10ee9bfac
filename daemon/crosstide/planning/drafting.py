"""Writing a revision's document: the steps that were kept, the new ones, and the warnings."""

from collections.abc import Iterator

from crosstide.model.calendar import iso_utc
from crosstide.model.schedule import Schedule
from crosstide.planning.delivering import against_bids, bid_notices
from crosstide.planning.document import SCHEMA_VERSION, Document, plan_totals, shortfall_notices
from crosstide.planning.holding import hold_notice, unpriced
from crosstide.planning.needs import is_synthetic
from crosstide.planning.provenance import Notice, credits_of, input_notices
from crosstide.planning.remainder import Remainder
from crosstide.planning.steps import DECIMALS, Row, envelope_rows, step_rows

RESTORED = Notice(
    code="restored",
    message="the store was restored from a backup, which lacks the outages, blocks and charges "
    "reported since; declare again any that still hold",
)
_RATINGS = {"capacity_mwh", "min_soc_mwh", "charge_mw", "discharge_mw"}
# These tell of steps that have passed, so every later revision repeats them.
_LASTING_NOTICES = ("not_running", "held", "over_capacity")


def draft(remainder: Remainder, schedule: Schedule, reason: str, notices: list[Notice]) -> Document:
    situation, dispatch = remainder.situation, schedule.dispatch
    battery, (start_soc_mwh, origin) = situation.config.battery, remainder.day_start
    steps, envelopes = _steps(remainder, schedule), _envelopes(remainder, schedule)
    markets = list(dict.fromkeys(name for row in envelopes for name in row["markets"]))
    notices = [*_notices(remainder, schedule), *notices, *shortfall_notices(steps, envelopes)]
    plan: Document = {
        "schema_version": SCHEMA_VERSION,
        "day": situation.day.isoformat(),
        "timezone": situation.config.timezone,
        "revision": situation.current.document["revision"] + 1 if situation.current else 1,
        "status": situation.status,
        "reason": reason,
        "created_at": iso_utc(situation.now_s - situation.lead_s),
        "synthetic": is_synthetic(situation.config),
        "start_soc_mwh": start_soc_mwh,
        "start_soc_origin": origin,
        **plan_totals(battery, start_soc_mwh, steps, markets),
        "battery": battery.model_dump(include=_RATINGS),
        "solver": {
            "name": dispatch.solvers[0],
            "solve_s": float(dispatch.solve_s[0]),
            "gap": float(dispatch.gap[0]),
        },
        "warnings": notices,
        "inputs": situation.provenance,
        "credits": credits_of(situation.inputs),
        "steps": steps,
        "envelopes": envelopes,
    }
    if situation.is_bidding:
        rating_mw = max(battery.charge_mw, battery.discharge_mw)
        plan |= against_bids(steps, markets, situation.commitment, rating_mw)
        plan["warnings"] += bid_notices(plan["bids"])
    return plan


def _steps(remainder: Remainder, schedule: Schedule) -> list[Row]:
    rows = [{**row, "soc_correction_mwh": 0.0} for row in step_rows(schedule)]
    if remainder.situation.hold_because:
        rows = [unpriced(row) for row in rows]
    kept = remainder.elapsed.steps if remainder.elapsed else []
    jump_mwh = schedule.start_soc_mwh - (kept[-1]["soc_mwh"] if kept else remainder.day_start[0])
    rows[0]["soc_correction_mwh"] = round(jump_mwh, DECIMALS) + 0.0
    return [*kept, *rows]


def _envelopes(remainder: Remainder, schedule: Schedule) -> list[Row]:
    rows = envelope_rows(schedule, remainder.situation.open_events)
    return [*remainder.elapsed.envelopes, *rows] if remainder.elapsed else rows


def _notices(remainder: Remainder, schedule: Schedule) -> Iterator[Notice]:
    situation = remainder.situation
    if situation.hold_because:
        yield hold_notice(situation.hold_because)
    yield from _notices_of_the_past(remainder)
    if remainder.start_soc_mwh < remainder.carried_soc_mwh:
        message = (
            f"the charge of {remainder.carried_soc_mwh:.4g} MWh is above battery.capacity_mwh, so "
            "the battery is taken to be full; report a measured charge"
        )
        yield Notice(code="over_capacity", message=message)
    if (gap := schedule.dispatch.gap[0]) > max(situation.options.mip_gap, 1e-4):
        message = f"the solver met its time limit; a better plan may earn up to {gap:.2%} more"
        yield Notice(code="time_limit", message=message)
    if not (situation.idle_until_s and situation.is_over):  # missed: nothing was fetched
        yield from input_notices(situation.priced)


def _notices_of_the_past(remainder: Remainder) -> Iterator[Notice]:
    situation = remainder.situation
    if situation.idle_until_s:
        until = iso_utc(situation.idle_until_s)
        message = f"there was no plan until {until}, so the battery is taken to have stood idle"
        yield Notice(code="not_running", message=message)
    if situation.current and situation.current.basis.get("is_restored"):
        yield RESTORED
    if remainder.elapsed and situation.current:
        plan = situation.current.document
        yield from (notice for notice in plan["warnings"] if notice["code"] in _LASTING_NOTICES)
        if plan["status"] == "fallback" and not situation.hold_because:
            message = f"a fallback plan held the charge until {iso_utc(remainder.elapsed.end_s)}"
            yield Notice(code="held", message=message)
