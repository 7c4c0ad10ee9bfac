"""How today's and tomorrow's plans stand, and what they were made from."""

from collections.abc import Iterator
from datetime import date

from crosstide.config.root import Config
from crosstide.documents.bid_sheet import BIDS
from crosstide.documents.plan import Document
from crosstide.documents.steps import DECIMALS, Row
from crosstide.inputs.report import INPUT_STATES
from crosstide.model.calendar import ONE_DAY, instant_s, iso_utc, parse_utc_s
from crosstide.service.metrics.catalogue import Metric, Reading
from crosstide.store.live import LiveStore

_STATUSES = ("final", "provisional", "fallback")
_COUNTS = {
    Metric.PLAN_FAILURES_TOTAL: "plan_failures",
    Metric.SOLVES_TOTAL: "solves",
    Metric.SOLVE_SECONDS_TOTAL: "solve_seconds",
}


def of_day(
    config: Config, label: str, day: date, plan: Document | None, now_s: float
) -> Iterator[Reading]:
    deadline_s = instant_s(day - ONE_DAY, config.daemon.hold_at, config.zone)
    yield Metric.PLAN_DEADLINE_TIMESTAMP_SECONDS, (label,), deadline_s
    yield Metric.PLAN_AVAILABLE, (label,), plan is not None
    for status in _STATUSES:
        yield Metric.PLAN_STATUS, (label, status), plan is not None and plan["status"] == status
    if plan is not None:
        yield from _totals(label, plan)
        yield from _block_shortfalls(label, plan, iso_utc(now_s))
        yield from _inputs(label, plan)


def bids(config: Config, store: LiveStore, label: str, day: date) -> Iterator[Reading]:
    if config.bidding.enabled:
        yield Metric.BIDS_AVAILABLE, (label,), bool(store.documents.revisions(day, BIDS))
        yield Metric.BIDS_DEADLINE_TIMESTAMP_SECONDS, (label,), config.gate_closure_s(day)


def counts(store: LiveStore) -> Iterator[Reading]:
    revisions = {labels["status"]: total for labels, total in store.health.counts("revisions")}
    for status in _STATUSES:
        yield Metric.PLAN_REVISIONS_TOTAL, (status,), revisions.get(status, 0)
    for metric, name in _COUNTS.items():
        yield metric, (), sum(total for _, total in store.health.counts(name))


def _totals(label: str, plan: Document) -> Iterator[Reading]:
    yield Metric.PLAN_REVISION, (label,), plan["revision"]
    yield Metric.PLAN_REVISED_TIMESTAMP_SECONDS, (label,), parse_utc_s(plan["created_at"])
    yield Metric.PLAN_WEAR_COST_EUR, (label,), plan["wear_cost_eur"]
    yield Metric.PLAN_CYCLES, (label,), plan["cycles"]
    yield Metric.PLAN_SOLVE_SECONDS, (label,), plan["solver"]["solve_s"]
    yield Metric.PLAN_GAP_RATIO, (label,), plan["solver"]["gap"]
    if plan["status"] != "fallback":  # whose cost is not known
        for name, market in plan["markets"].items():
            yield Metric.PLAN_REVENUE_EUR, (label, name), market["revenue_eur"]


def _block_shortfalls(label: str, plan: Document, now: str) -> Iterator[Reading]:
    """Only steps yet to end count, so that an alert clears once the block is met."""
    lacking_mwh, lacking_mw, before_mwh = [0.0], [0.0], plan["start_soc_mwh"]
    for step, envelope in zip(plan["steps"], plan["envelopes"], strict=True):
        if step["end"] > now:
            lacking_mw.append(envelope["blocked_unavailable_mw"])
            if step["shortfall_mwh"]:
                ends_mwh = before_mwh + step["soc_correction_mwh"], step["soc_mwh"]
                lacking_mwh.append(_lacking_mwh(plan["battery"], envelope, ends_mwh))
        before_mwh = step["soc_mwh"]
    yield Metric.PLAN_BLOCK_SHORTFALL_MWH, (label,), max(lacking_mwh)
    yield Metric.PLAN_BLOCK_SHORTFALL_MW, (label,), max(lacking_mw)


def _lacking_mwh(battery: Row, envelope: Row, ends_mwh: tuple[float, float]) -> float:
    """The block's part of a step's shortfall, which may also be of the minimum or the target."""
    floor_mwh, headroom_mwh = envelope["blocked_floor_mwh"], envelope["blocked_headroom_mwh"]
    stored_mwh = max(min(ends_mwh) - battery["min_soc_mwh"], 0)
    free_mwh = max(battery["capacity_mwh"] - max(ends_mwh), 0)
    # One digit fewer than the steps have, or their rounding would pass for a shortfall.
    return round(float(max(floor_mwh - stored_mwh, headroom_mwh - free_mwh)), DECIMALS - 1)


def _inputs(label: str, plan: Document) -> Iterator[Reading]:
    for name, each in plan["inputs"].items():
        for state in INPUT_STATES:
            yield Metric.INPUT_STATE, (label, name, state), each["state"] == state
        yield Metric.INPUT_MISSING_SECONDS, (label, name), each["missing_minutes"] * 60
        for source, minutes in each["minutes_by_source"].items():
            yield Metric.INPUT_SUPPLIED_SECONDS, (label, name, source), minutes * 60
