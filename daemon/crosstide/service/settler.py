"""Keeping each bid day's settlement up to date, as prices and realised flows arrive."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from typing import Any, cast

import numpy as np
import structlog

from crosstide.auctions import ENERGY, RESERVES
from crosstide.config.root import Config
from crosstide.documents.plan import Plan
from crosstide.documents.revision import PlanRevision
from crosstide.documents.standing import Standing, commitment_of, plain_positions_of
from crosstide.documents.table import rounded
from crosstide.errors import PlanError
from crosstide.forecasting.history import History, known_in
from crosstide.inputs.fill import fixed_series, leading_rules
from crosstide.inputs.required import required_series, role_of
from crosstide.inputs.series import Input, Inputs, Origin
from crosstide.live.charge import storable_mwh
from crosstide.live.delivery import reserve_pay_eur, traded_eur
from crosstide.live.downtime import hours_within
from crosstide.model.calendar import DAY_S, SLOT_S, day_of, day_span_s
from crosstide.model.events import Event
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.model.series import Series
from crosstide.planning.build import build_problem, has_home_prices
from crosstide.planning.fingerprints import counted_arrays, fingerprint
from crosstide.planning.plan import plan_days
from crosstide.service.days import Days, unsettled_days
from crosstide.service.fetch import SETTLING_DAYS, binding_config
from crosstide.solvers.options import SolverOptions
from crosstide.store.live import LiveStore
from crosstide.store.settlements import Settlement
from crosstide.trading.commitment import Commitment
from crosstide.trading.reserves.availability import paid_as_held
from crosstide.trading.reserves.awards import held
from crosstide.trading.settlement import Trades, as_realised, groups_gain_eur, settle

_LATER = Origin("published later")
_FIXED = Origin("constant", "constant")

log = structlog.get_logger()


@dataclass
class Settler:
    """Works out and stores each bid day's settlement."""

    store: LiveStore
    # For each unsettled day: what its perfect-foresight plan was solved from, and that plan.
    _perfect: dict[date, tuple[object, Schedule]] = field(default_factory=dict)

    def review(self, days: Days, now_s: int) -> None:
        """Settle each of the `unsettled_days` again, and store the settlements that changed.

        A day whose solve fails is logged and skipped. One that gets a new report meanwhile is left
        to the next review.
        """
        unsettled = unsettled_days(self.store, day_of(now_s, days.config.zone))
        self._perfect = {day: kept for day, kept in self._perfect.items() if day in unsettled}
        for day in unsettled:
            old, reports = self.store.settlements.get(day), self.store.reports.get(day)
            try:
                new = self._settle(days, day, old, now_s)
            except PlanError as error:
                log.error("settlement failed", day=str(day), error=str(error))
                continue
            with self.store.transaction():
                # After a report that came meanwhile, the next review settles the day again.
                if new and self.store.reports.get(day).number == reports.number:
                    self._save(day, new, old, now_s)

    def _save(self, day: date, new: Settlement, old: Settlement | None, now_s: int) -> None:
        """Store the settlement if it differs from the stored one.

        If a reopened day becomes final with other figures, its revision rises and the audit trail
        lists the changes.
        """
        if old and "revision" in old:
            new["revision"] = old["revision"]
        if new["status"] == "final" and (before := self.store.settlements.final_before(day)):
            was, is_now = dict[str, Any](before), dict[str, Any](new)
            changes = {
                key: {"before": was.get(key), "after": is_now.get(key)}
                for key in was | is_now
                if _has_changed(was.get(key), is_now.get(key))
            }
            if changes:
                new["revision"] = before.get("revision", 1) + 1
                detail = {"day": str(day), "revision": new["revision"], "changes": changes}
                self.store.operations.record(now_s, "crosstide", "revise_settlement", detail)
            else:
                new = before
        if new != old:
            self.store.settlements.save(new)

    def _settle(
        self, days: Days, day: date, old: Settlement | None, now_s: int
    ) -> Settlement | None:
        """Return the day's settlement, on the terms that its bids were made with. It is not stored.

        Returns None while a gate is open, or if the day has no plan that delivers bids or no home
        prices yet. If the stored figures must stay, it returns None, or those figures marked final
        once nothing can improve them.
        """
        plan, bids = self.store.documents.plan(day), days.standing(ENERGY, day, now_s)
        if not (plan and plan.document.bids) or bids.is_open:
            return None
        offering = days.offer_of(day, now_s)
        config = binding_config(days.config, bids, days.standing(RESERVES, day, now_s))
        if (sold := commitment_of(config, bids)) is None:
            return None
        start_s, end_s = day_span_s(day, config.zone)
        last_wait_s = end_s + (SETTLING_DAYS - 1) * DAY_S
        if bids.base and not bids.base.document.markets.keys() <= config.markets.keys():
            # The sheet's terms were never stored and its markets are gone, so the figures stay.
            return {**old, "status": "final"} if old and now_s >= end_s else None
        if days.fetched is None and plan.document.status == "provisional":
            return None  # the real values may have replaced its stand-ins, and are not at hand yet
        binding = days.for_binding.get(day)
        known = known_in(binding) if binding else days.history
        inputs = _inputs(config, day, plan, known, now_s)
        is_whole = all(each.series.known.all() for each in inputs.by_name.values())
        if old and not is_whole and (days.fetched is None or now_s >= last_wait_s + 2 * DAY_S):
            # Values that came late are not at hand now, so the stored figures are the better ones.
            return {**old, "status": "final"} if days.fetched else None
        events = self.store.operations.events_as_planned(start_s)
        # A plan may use quarter-hours to get around an event, so foresight may too.
        has_more_steps = len(plan.document.steps) > sold.positions.start_s.size
        has_split = has_more_steps and any(each.start_s < end_s for each in events)
        minutes = 15 if has_split else 60
        # A site's series that never came must not keep the day from being settled.
        priced = sold.priced(inputs).by_name
        site = {key: each for key, each in priced.items() if role_of(key).table == "site"}
        as_it_was = as_realised(config, inputs.with_inputs(site))
        problem_of = partial(
            build_problem, config, as_it_was, step_minutes=minutes, is_for_bids=True
        )
        realised = problem_of(events, chooses_reserves=True)
        if not has_home_prices(realised).all():
            return None
        # A result may come too late for the plan's steps.
        awards = offering.awards
        ladders = RESERVES.ladders(offering.standing) if offering.standing else []
        awarded = held(config.battery, ladders, awards)
        choices = [realised]
        if any(each.power_mw for each in awarded):
            choices.append(problem_of([*events, *awarded]))
        perfect = self._perfect_plan(
            config, choices, [*events, *awarded], plan.document, days.options
        )
        commitment = days.cleared(sold, inputs, plan)
        cleared = build_problem(config, commitment.priced(inputs))
        if cleared.bought_links:
            cleared = commitment.with_capacity(cleared.split_at(commitment.positions.start_s))
        steps, pay_eur = plan.document.steps, reserve_pay_eur(plan.document, awarded)
        earned_eur = traded_eur(config, plan, cleared) + pay_eur
        delivered = Trades(
            steps.positions,
            cleared.split_at(steps.start_s),
            float(earned_eur.sum()),
            plan.document.wear_cost_eur,
        )
        figures = settle(_as_bid(config, bids, sold, commitment, inputs), delivered, perfect)
        if awards:
            figures["reserve_revenue_eur"] = float(pay_eur.sum())
        if plain := plain_positions_of(bids):
            figures["groups_gain_eur"] = groups_gain_eur(commitment, delivered, plain)
        if (hours := hours_within(steps, self.store.downtime.between(start_s, end_s))).any():
            figures["no_setpoint_minutes"] = rounded(hours.sum() * 60)
            figures["unconfirmed_revenue_eur"] = rounded((earned_eur * hours / steps.hours).sum())
        is_over = now_s >= (end_s if is_whole else last_wait_s)
        head = {"day": day.isoformat(), "status": "final" if is_over else "provisional"}
        return cast(Settlement, {**head, **figures})

    def _perfect_plan(
        self,
        config: Config,
        choices: Sequence[Problem],
        events: Sequence[Event],
        plan: Plan,
        options: SolverOptions,
    ) -> Schedule:
        """Return the best plan with foresight for any of these problems, from the real start.

        The first chooses its reserves freely. Any second holds the real awards, which an outage
        leaves paid in part, where a free choice could sell only whole periods.
        """
        choices = [_ending_like(config, each, plan) for each in choices]
        first, soc_mwh = choices[0], storable_mwh(config.battery, plan.start_soc_mwh)
        arrays = (array.tobytes() for each in choices for array in counted_arrays(each).values())
        key = fingerprint(first.battery, first.markets, first.reserves, soc_mwh, *events, *arrays)
        if plan.day not in self._perfect or self._perfect[plan.day][0] != key:
            free, *others = (plan_days(each, soc_mwh, options) for each in choices)
            best = max([free, *(paid_as_held(each, events) for each in others)], key=_profit_eur)
            self._perfect[plan.day] = key, best
        return self._perfect[plan.day][1]


def _ending_like(config: Config, problem: Problem, plan: Plan) -> Problem:
    """Return the problem with a charge at midnight that is comparable to the plan's.

    It saves as much for the next day as a plan with look-ahead did. And where the plan had to leave
    its bids, it may miss the end target as the plan does.
    """
    floor_mwh, ceiling_mwh = (
        problem.steps.soc_floor_mwh.copy(),
        problem.steps.soc_ceiling_mwh.copy(),
    )
    end_mwh = np.clip(plan.end_soc_mwh, config.battery.min_soc_mwh, config.battery.capacity_mwh)
    if plan.bids and plan.bids["deviation_mwh"]:
        floor_mwh[-1], ceiling_mwh[-1] = min(floor_mwh[-1], end_mwh), max(ceiling_mwh[-1], end_mwh)
    if config.planning.lookahead_hours:
        floor_mwh[-1] = np.clip(plan.end_soc_mwh, floor_mwh[-1], ceiling_mwh[-1])
    return problem.with_steps(soc_floor_mwh=floor_mwh, soc_ceiling_mwh=ceiling_mwh)


def _profit_eur(schedule: Schedule) -> float:
    """Return a schedule's revenue less wear, to the cent, so that rounding cannot break a tie."""
    return round(float(schedule.dispatch.revenue_eur.sum() - schedule.wear_cost_eur.sum()), 2)


def _has_changed(before: object, after: object) -> bool:
    """Return whether a figure differs by more than a solver's rounding."""
    if isinstance(before, float) and isinstance(after, float):
        return not np.isclose(before, after, rtol=1e-9, atol=1e-6)
    return before != after


def _as_bid(
    config: Config, bids: Standing, sold: Commitment, cleared: Commitment, inputs: Inputs
) -> Trades:
    """Return the cleared positions, with the forecast and the revenue that they were bid on.

    Unless one sheet has all the orders, they are valued anew, at the cleared prices where nothing
    was forecast.
    """
    # A sheet that was taken back after a restore may have no forecast.
    unknown = dict.fromkeys(inputs.by_name, Input.missing(*day_span_s(inputs.days[0], config.zone)))
    known = inputs.with_inputs({**unknown, **sold.forecast.by_name})
    forecast = build_problem(config, known)
    if (sheet := bids.whole_sheet) and not sheet.document.bound:
        expected = sheet.document.revenue_eur, sheet.document.wear_cost_eur
        return Trades(cleared.positions, forecast, *expected)
    filled = {
        key: known.by_name[key].over(*day_span_s(inputs.days[0], config.zone)).or_else(each)
        for key, each in inputs.by_name.items()
    }
    priced = build_problem(config, inputs.with_inputs(filled)).split_at(sold.positions.start_s)
    priced, market_mw = sold.with_capacity(priced), sold.positions.on(priced)
    traded = float(priced.revenue_eur(market_mw).sum())
    pay_eur = (bids.base.document.reserve_revenue_eur if bids.base else None) or 0.0
    return Trades(
        cleared.positions, forecast, traded + pay_eur, traded - priced.profit_eur(market_mw)
    )


def _inputs(config: Config, day: date, plan: PlanRevision, known: History, now_s: int) -> Inputs:
    """Return the series to settle on: the plan's, any that came later, and realised flows."""
    span_s, stored = day_span_s(day, config.zone), plan.made_from.inputs
    by_name = {}
    for need in required_series(config):
        if need.purpose == "forecast":
            continue
        later = known.get(need.name, Series.missing()).window(*span_s).interpolated()
        if need.purpose == "settlement":
            later = later.window(span_s[0], int(np.clip(now_s - now_s % SLOT_S, *span_s)))
        had = stored.get(need.name) or Input.missing(*span_s)
        # A fixed toll is a term of the revision that counts, which the plan may not have known.
        if need.role.is_toll and (rules := leading_rules(need.specs)):
            had = Input.of(fixed_series(rules, *span_s, config.zone), _FIXED).or_else(had)
        # What has really cleared replaces whatever stood in for it.
        by_name[need.name] = had.only_real().filled_from(later, _LATER).or_else(had)
    return Inputs((day,), by_name, plan.made_from.following)
