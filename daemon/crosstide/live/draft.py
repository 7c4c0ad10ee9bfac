"""Writing a revision's document: the steps that were kept, the new ones, and the warnings."""

from collections.abc import Iterator, Sequence

import numpy as np

from crosstide.documents.plan import SCHEMA_VERSION, Document, plan_totals, shortfall_notices
from crosstide.documents.steps import DECIMALS, Row, envelope_rows, step_rows
from crosstide.inputs.report import Notice, credits_of, input_notices
from crosstide.inputs.required import is_synthetic
from crosstide.live.charge import span_s
from crosstide.live.rest_of_day import RestOfDay
from crosstide.model.calendar import HOUR_S, iso_utc
from crosstide.model.check import RELATIVE_TOLERANCE
from crosstide.model.positions import Positions
from crosstide.model.schedule import Schedule
from crosstide.planning.build import fallback_notice, unpriced
from crosstide.trading.commitment import Commitment
from crosstide.trading.settlement import deviation_notices

_NO_BIDS = "no bid sheet was made before the gate closed, so there are no positions to deliver"


def against_bids(
    steps: Sequence[Row], markets: Sequence[str], commitment: Commitment | None, rating_mw: float
) -> Document:
    """The plan's `bids`, and its `steps` with how far each departs from them."""
    start_s, end_s = np.array([span_s(step) for step in steps]).T
    committed = commitment.positions if commitment else Positions(start_s, {})
    names = list({*markets, *committed.by_market_mw})
    # A fallback's steps may be longer than the bids' own.
    at_s = np.union1d(start_s, committed.start_s)
    off_mw = Positions.in_rows(steps, names).at(at_s, names) - committed.at(at_s, names)
    off_mw[abs(off_mw) <= max(RELATIVE_TOLERANCE * rating_mw, 10.0**-DECIMALS)] = 0.0
    off_mwh = off_mw * np.diff(at_s, append=end_s[-1]) / HOUR_S
    net_mwh = np.add.reduceat(off_mwh.sum(axis=0), np.searchsorted(at_s, start_s))
    net_mw = (net_mwh * HOUR_S / (end_s - start_s)).round(DECIMALS) + 0.0
    return {
        "bids": {
            "revision": commitment.revision if commitment else None,
            "deviation_mwh": round(float(abs(off_mwh).sum()), DECIMALS),
        },
        "steps": [
            {**row, "deviation_mw": mw} for row, mw in zip(steps, net_mw.tolist(), strict=True)
        ],
    }


def bid_notices(bids: Document) -> Iterator[Notice]:
    if bids["revision"] is None:
        yield Notice(code="no_bids", message=_NO_BIDS)
    yield from deviation_notices(bids["deviation_mwh"])


RESTORED = Notice(
    code="restored",
    message="the store was restored from a backup, which lacks the outages, blocks and charges "
    "reported since; declare again any that still hold",
)
_RATINGS = {"capacity_mwh", "min_soc_mwh", "charge_mw", "discharge_mw"}
# These tell of steps that have passed, so every later revision repeats them.
_LASTING_NOTICES = ("not_running", "held", "over_capacity")


def draft(
    rest_of_day: RestOfDay, schedule: Schedule, reason: str, notices: list[Notice]
) -> Document:
    state, dispatch = rest_of_day.state, schedule.dispatch
    battery, (start_soc_mwh, origin) = state.config.battery, rest_of_day.day_start
    steps, envelopes = _steps(rest_of_day, schedule), _envelopes(rest_of_day, schedule)
    markets = list(dict.fromkeys(name for row in envelopes for name in row["markets"]))
    notices = [*_notices(rest_of_day, schedule), *notices, *shortfall_notices(steps, envelopes)]
    plan: Document = {
        "schema_version": SCHEMA_VERSION,
        "day": state.day.isoformat(),
        "timezone": state.config.timezone,
        "revision": state.current.document["revision"] + 1 if state.current else 1,
        "status": state.status,
        "reason": reason,
        "created_at": iso_utc(state.now_s - state.lead_s),
        "synthetic": is_synthetic(state.config),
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
        "inputs": state.provenance,
        "credits": credits_of(state.inputs),
        "steps": steps,
        "envelopes": envelopes,
    }
    if state.is_bidding:
        rating_mw = max(battery.charge_mw, battery.discharge_mw)
        plan |= against_bids(steps, markets, state.commitment, rating_mw)
        plan["warnings"] += bid_notices(plan["bids"])
    return plan


def _steps(rest_of_day: RestOfDay, schedule: Schedule) -> list[Row]:
    rows = [{**row, "soc_correction_mwh": 0.0} for row in step_rows(schedule)]
    if rest_of_day.state.fallback_because:
        rows = [unpriced(row) for row in rows]
    kept = rest_of_day.elapsed.steps if rest_of_day.elapsed else []
    jump_mwh = schedule.start_soc_mwh - (kept[-1]["soc_mwh"] if kept else rest_of_day.day_start[0])
    rows[0]["soc_correction_mwh"] = round(jump_mwh, DECIMALS) + 0.0
    return [*kept, *rows]


def _envelopes(rest_of_day: RestOfDay, schedule: Schedule) -> list[Row]:
    rows = envelope_rows(schedule, rest_of_day.state.open_events)
    return [*rest_of_day.elapsed.envelopes, *rows] if rest_of_day.elapsed else rows


def _notices(rest_of_day: RestOfDay, schedule: Schedule) -> Iterator[Notice]:
    state = rest_of_day.state
    if state.fallback_because:
        yield fallback_notice(state.fallback_because)
    yield from _notices_of_the_past(rest_of_day)
    if rest_of_day.start_soc_mwh < rest_of_day.carried_soc_mwh:
        message = (
            f"the charge of {rest_of_day.carried_soc_mwh:.4g} MWh is above battery.capacity_mwh, "
            "so the battery is taken to be full; report a measured charge"
        )
        yield Notice(code="over_capacity", message=message)
    if (gap := schedule.dispatch.gap[0]) > max(state.options.mip_gap, 1e-4):
        message = f"the solver met its time limit; a better plan may earn up to {gap:.2%} more"
        yield Notice(code="time_limit", message=message)
    if not (state.idle_until_s and state.is_over):  # missed: nothing was fetched
        yield from input_notices(state.priced)


def _notices_of_the_past(rest_of_day: RestOfDay) -> Iterator[Notice]:
    state = rest_of_day.state
    if state.idle_until_s:
        until = iso_utc(state.idle_until_s)
        message = f"there was no plan until {until}, so the battery is taken to have stood idle"
        yield Notice(code="not_running", message=message)
    if state.current and state.current.basis.get("is_restored"):
        yield RESTORED
    if rest_of_day.elapsed and state.current:
        plan = state.current.document
        yield from (notice for notice in plan["warnings"] if notice["code"] in _LASTING_NOTICES)
        if plan["status"] == "fallback" and not state.fallback_because:
            message = f"a fallback plan held the charge until {iso_utc(rest_of_day.elapsed.end_s)}"
            yield Notice(code="held", message=message)
