"""How the plans stand, what they have earned, and how bids have settled."""

from collections import Counter
from collections.abc import Iterator
from datetime import date, timedelta
from typing import get_args

import numpy as np

from crosstide.auctions import AUCTIONS
from crosstide.config.root import Config
from crosstide.documents.plan import Plan, Status
from crosstide.documents.table import rounded
from crosstide.inputs.report import INPUT_STATES
from crosstide.live.reports import gates_of
from crosstide.model.calendar import ONE_DAY, instant_s, parse_utc_s
from crosstide.service.days import Days
from crosstide.service.metrics.battery import money_item
from crosstide.service.metrics.catalogue import WINDOW_DAYS, Metric, Reading
from crosstide.store.live import LiveStore

_COUNTS = {
    Metric.PLAN_FAILURES_TOTAL: "plan_failures",
    Metric.SOLVES_TOTAL: "solves",
    Metric.SOLVE_SECONDS_TOTAL: "solve_seconds",
}


def of_day(
    config: Config, label: str, day: date, plan: Plan | None, now_s: float
) -> Iterator[Reading]:
    """Yield the metrics of today's or tomorrow's plan: status, totals, shortfalls and inputs.

    If `plan` is None, it yields only the deadline, and zeros for availability and status.
    """
    deadline_s = instant_s(day - ONE_DAY, config.daemon.hold_at, config.zone)
    yield Metric.PLAN_DEADLINE_TIMESTAMP_SECONDS, (label,), deadline_s
    yield Metric.PLAN_AVAILABLE, (label,), plan is not None
    for status in get_args(Status):
        yield Metric.PLAN_STATUS, (label, status), plan is not None and plan.status == status
    if plan is not None:
        yield from _totals(label, plan)
        yield from _shortfalls(label, plan, now_s)
        yield from _inputs(label, plan)


def bids(config: Config, store: LiveStore, label: str, day: date) -> Iterator[Reading]:
    """Yield whether the day has a bid sheet, and its gate, if bidding is on."""
    if config.bidding.enabled:
        yield Metric.BIDS_AVAILABLE, (label,), bool(store.documents.revisions(day, "bids"))
        yield Metric.BIDS_DEADLINE_TIMESTAMP_SECONDS, (label,), config.gate_closure_s(day)


def reserves(days: Days, label: str, day: date, now_s: int) -> Iterator[Reading]:
    """Yield whether the day has an offer, its gate, and the most power assumed or at risk.

    The first two need a configured reserve. The powers need an offer, and cover only time that has
    not passed. They are shown even after their reserve has left the configuration, since its awards
    still bind.
    """
    config, documents = days.config, days.store.documents
    has_offer = bool(documents.revisions(day, "offers"))
    if config.reserves:
        yield Metric.OFFER_AVAILABLE, (label,), has_offer
        yield Metric.OFFER_DEADLINE_TIMESTAMP_SECONDS, (label,), config.offer_gate_s(day)
    if has_offer:
        offer = days.offer_of(day, now_s)
        awards = (each for each in offer.awards if each["reserve"] in offer.bound)
        coming = (each for each in awards if parse_utc_s(each["end"]) > now_s)
        assumed_mw = [each["awarded_mw"] for each in coming if each["origin"] == "assumed"]
        yield Metric.RESERVE_ASSUMED_MW, (label,), max(assumed_mw, default=0.0)
        yield Metric.RESERVE_AT_RISK_MW, (label,), days.reserve_at_risk_mw(day, now_s)


def gates(days: Days, label: str, day: date, now_s: int) -> Iterator[Reading]:
    """Yield each gate of the day's sheet and offer, and what is known of its submission."""
    for auction in AUCTIONS.values():
        for gate in gates_of(auction, days.standing(auction, day, now_s)):
            labels, origin = (label, auction.kind, gate["name"]), gate["origin"]
            yield Metric.GATE_TIMESTAMP_SECONDS, labels, parse_utc_s(gate["gate_closure"])
            yield Metric.SUBMISSION_REPORTED, labels, origin in ("submitted", "reported")
            yield Metric.SUBMISSION_MISSING, labels, origin == "unconfirmed" and gate["has_orders"]
            yield Metric.SUBMISSION_DIFFERS, labels, gate["differs"] and bool(gate["revision"])


def counts(store: LiveStore) -> Iterator[Reading]:
    """Yield the running counts of revisions, solves and failures."""
    revisions = {labels["status"]: total for labels, total in store.health.counts("revisions")}
    for status in get_args(Status):
        yield Metric.PLAN_REVISIONS_TOTAL, (status,), revisions.get(status, 0)
    for metric, name in _COUNTS.items():
        yield metric, (), sum(total for _, total in store.health.counts(name))


def _totals(label: str, plan: Plan) -> Iterator[Reading]:
    yield Metric.PLAN_REVISION, (label,), plan.revision
    yield Metric.PLAN_REVISED_TIMESTAMP_SECONDS, (label,), parse_utc_s(plan.created_at)
    yield Metric.PLAN_WEAR_COST_EUR, (label,), plan.wear_cost_eur
    yield Metric.PLAN_CYCLES, (label,), plan.cycles
    yield Metric.PLAN_SOLVE_SECONDS, (label,), plan.solver["solve_s"]
    yield Metric.PLAN_GAP_RATIO, (label,), plan.solver["gap"]
    for name, reserve in (plan.reserves or {}).items():
        yield Metric.PLAN_RESERVE_REVENUE_EUR, (label, name), reserve["revenue_eur"]
    if plan.status != "fallback":  # whose cost is not known
        for name, market in plan.markets.items():
            yield Metric.PLAN_REVENUE_EUR, (label, name), market["revenue_eur"]
        for key, eur in plan.steps.money_eur.items():
            item, sign = money_item(key)
            yield Metric.PLAN_MONEY_EUR, (label, item), rounded(sign * eur.sum())


def _shortfalls(label: str, plan: Plan, now_s: float) -> Iterator[Reading]:
    """Yield the largest shortfalls of the steps that have not ended, so that alerts clear."""
    steps, limits, is_coming = plan.steps, plan.envelopes, plan.steps.end_s > now_s
    worst_mwh = float(plan.block_shortfall_mwh[is_coming].max(initial=0))
    yield Metric.PLAN_BLOCK_SHORTFALL_MWH, (label,), worst_mwh
    worst_mw = float(limits.blocked_unavailable_mw[is_coming].max(initial=0))
    yield Metric.PLAN_BLOCK_SHORTFALL_MW, (label,), worst_mw
    if not np.isnan(steps.site_excess_mw).all():
        excess_mw = np.nan_to_num(steps.site_excess_mw)[is_coming]
        yield Metric.PLAN_SITE_EXCESS_MW, (label,), float(excess_mw.max(initial=0))


def _inputs(label: str, plan: Plan) -> Iterator[Reading]:
    """Yield each input's state, its missing time, and the time that each source supplied."""
    for name, each in plan.inputs.items():
        for state in INPUT_STATES:
            yield Metric.INPUT_STATE, (label, name, state), each["state"] == state
        yield Metric.INPUT_MISSING_SECONDS, (label, name), each["missing_minutes"] * 60
        for source, minutes in each["minutes_by_source"].items():
            yield Metric.INPUT_SUPPLIED_SECONDS, (label, name, source), minutes * 60


def earned(
    config: Config, store: LiveStore, today: date, plan: Plan | None, now_s: float
) -> Iterator[Reading]:
    """Yield the revenue, energy, wear and cycles of all earlier days and of today's ended steps."""
    past = store.documents.totals_before(today)
    ended = plan.steps.take(slice(plan.steps.ended_by(now_s))) if plan else None
    so_far = [ended.totals(config.battery, plan.start_soc_mwh)] if plan and ended else []
    wear_eur = _sum(past["wear_cost_eur"], *(each.wear_cost_eur for each in so_far))
    yield Metric.WEAR_COST_EUR, (), wear_eur
    yield Metric.CYCLES, (), _sum(past["cycles"], *(each.cycles for each in so_far))
    full_cycles = past["equivalent_full_cycles"], *(each.equivalent_full_cycles for each in so_far)
    yield Metric.EQUIVALENT_FULL_CYCLES, (), _sum(*full_cycles)
    # A market that is no longer configured keeps what it earned.
    parts = [past["markets"], *(each.markets for each in so_far)]
    for name in dict.fromkeys([*config.market_names, *(name for part in parts for name in part)]):
        shares = [part[name] for part in parts if name in part]
        yield Metric.REVENUE_EUR, (name,), _sum(*(share["revenue_eur"] for share in shares))
        yield Metric.BOUGHT_MWH, (name,), _sum(*(share["bought_mwh"] for share in shares))
        yield Metric.SOLD_MWH, (name,), _sum(*(share["sold_mwh"] for share in shares))
    pay_eur = Counter(dict.fromkeys(config.reserves, 0.0) | past["reserves_eur"])
    for each in so_far:
        pay_eur.update({name: r["revenue_eur"] for name, r in (each.reserves or {}).items()})
    for name, eur in pay_eur.items():
        yield Metric.RESERVE_REVENUE_EUR, (name,), rounded(eur)


def _sum(*amounts: float) -> float:
    return rounded(sum(amounts))


def settled(store: LiveStore, today: date) -> Iterator[Reading]:
    """Yield the settlements' totals over each window of days that ends yesterday.

    A window with no settled day is left out.
    """
    for window, days in WINDOW_DAYS.items():
        first, last = today - timedelta(days) if days else date.min, today - ONE_DAY
        totals = store.settlements.totals(first, last)
        if not totals["days"]:
            continue
        yield Metric.SETTLEMENT_REVENUE_EUR, (window, "expected"), totals["expected_revenue_eur"]
        yield Metric.SETTLEMENT_REVENUE_EUR, (window, "settled"), totals["settled_revenue_eur"]
        yield Metric.SETTLEMENT_REVENUE_EUR, (window, "perfect"), totals["perfect_revenue_eur"]
        unconfirmed_eur = totals.get("unconfirmed_revenue_eur")
        yield Metric.SETTLEMENT_REVENUE_EUR, (window, "unconfirmed"), unconfirmed_eur
        for market, error in totals["forecast_mae_eur_per_mwh"].items():
            yield Metric.FORECAST_ERROR_EUR_PER_MWH, (window, market), error
        yield Metric.CAPTURE_RATE, (window,), totals["capture_rate"]
        yield Metric.GROUPS_GAIN_EUR, (window,), totals.get("groups_gain_eur")
        yield Metric.DEVIATION_MWH, (window,), totals["deviation_mwh"]
        yield Metric.CURTAILED_MWH, (window,), totals["curtailed_mwh"]
