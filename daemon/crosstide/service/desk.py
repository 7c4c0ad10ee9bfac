"""What a review does: the stages of the trading day, each only if something is new."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import structlog

from crosstide.auctions import AUCTIONS, Auction, trade_day
from crosstide.clock import Clock
from crosstide.documents.plan import Kind, Plan
from crosstide.documents.revision import GatedRevision
from crosstide.errors import PlanError, SupersededError
from crosstide.inputs.series import Inputs
from crosstide.live.charge import day_start, storable_mwh
from crosstide.live.sheet import NoForecastError, next_sheet
from crosstide.live.state import DayState
from crosstide.live.stopgap import reserve_at_risk_mw, shortfall_beside_awards_mwh
from crosstide.model.calendar import day_of
from crosstide.service.commits import Commits
from crosstide.service.days import Days
from crosstide.service.planner import Attempt, Planner
from crosstide.service.settler import Settler
from crosstide.store.live import LiveStore
from crosstide.trading.settlement import deviation_mwh

log = structlog.get_logger()


@dataclass
class Findings:
    """What a review could not do, and what else the operator who caused it should know."""

    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class LiveDesk:
    """Carries out `trade_day` in the daemon. It runs one review at a time."""

    def __init__(
        self,
        store: LiveStore,
        clock: Clock,
        commits: Commits,
        planner: Planner,
        days: Callable[[], Days],
    ) -> None:
        """Keep the parts. `days` returns the `Days` of the latest configuration and fetch."""
        self._store, self._clock, self._days = store, clock, days
        self._commits, self._planner, self._settler = commits, planner, Settler(store)
        # Of the running review: when it was asked for, its plans while those are up to date, and
        # why any bid sheet or offer could not be revised.
        self._asked_s = 0.0
        self._plans: Attempt | None = None
        self._failures: list[str] = []
        # Each auction's last failure, so that it is logged once and not at every review.
        self._logged: dict[Kind, tuple[date, str]] = {}

    def review(self, asked_s: float) -> Findings:
        """Bring the plans, tomorrow's offer and bids, and the settlements up to date.

        A plan or a sheet that cannot be made is listed in the findings, not raised. Raises
        SupersededError if a request stops one of its solves, and ClockError if the clock is wrong.
        """
        self._asked_s, self._plans, self._failures = asked_s, None, []
        self._plan_days()
        trade_day(self)
        plans, self._plans = self._current_plans(), None
        findings = Findings([*plans.failures, *self._failures])
        for state, revision in plans.reviewed:
            latest = revision or state.current
            plan = latest.document if latest else None
            findings.warnings += [*_bid_warnings(state, plan), *_award_warnings(state, plan)]
        if plans.last:
            findings.warnings += self._open_warnings(plans.last.day, plans.now_s)
        return findings

    def rounds(self) -> Iterable[object]:
        """Yield once, since every gate has a review of its own."""
        return [None]

    def take_part(self, auction: Auction[Any]) -> None:
        """Publish a revision of tomorrow's sheet for this auction, if it is open and one is due.

        It does nothing while today has no plan. A revision that cannot be made is noted as a
        failure and not raised, as is one whose gate closed after the review was asked for.
        """
        plans = self._current_plans()
        # The document starts from the charge that today's plan ends with, so today needs a plan.
        state, config = plans.last, self._days().config
        if state is None or state.day <= day_of(plans.now_s, config.zone):
            return
        current = self._store.documents.gated(auction.kind, state.day)
        if not state.is_gate_open(auction.kind):
            gate_s = auction.gate_s(config, state.day, current)
            if not (current and self._asked_s < gate_s <= state.now_s):
                return
            # The gate closed after the review was asked for. If a revision was due, publishing it
            # fails, which tells the operator that the request came too late for it.
            state = replace(
                self._days().as_before_gate(state, auction, gate_s),
                config=config,
                inputs=Inputs((state.day,), {}),
                has_fetched=False,
            )
        try:
            if revision := next_sheet(auction, state, current):
                self._publish(auction, revision)
                self._plans = None if auction.is_held_while_open else plans
        except PlanError as error:
            self._note_failure(auction, state.day, error)

    def deliver(self) -> None:
        """Make sure that the plans deliver what is sold by now."""
        self._current_plans()

    def settle(self) -> None:
        """Bring the settlement of each recent day with bids up to date."""
        self._settler.review(self._days(), self._current_plans().now_s)

    def _current_plans(self) -> Attempt:
        """Return this review's plans, first solving and storing them if that is due.

        It is due at the review's start, after a new offer, and after a reported charge has become a
        measurement.
        """
        if self._plans is None:
            self._plans = self._planner.plan_days()
        return self._plans

    def _plan_days(self) -> None:
        """Plan the days, then store the last reported charge as a measurement if a block needs it.

        The next call of `_current_plans` then plans from it. A report within the tolerance was left
        aside when it came. Only the plans can tell whether a block that was called since would be
        short by it.
        """
        now_s, operations = self._current_plans().now_s, self._store.operations
        with self._commits.lock:
            report = operations.last_confirmation()
            if report and self._days().endangers_block(report, now_s):
                operations.add_measurement(report.at_s, report.soc_mwh)
                self._commits.note_request(supersedes=False)
                self._plans = None

    def _publish(self, auction: Auction[Any], revision: GatedRevision) -> None:
        """Store the revision and queue it for every channel, or raise if it comes too late.

        Raises PlanError if the last gate has closed. Raises SupersededError if an earlier gate
        closed during the solve, or if a request has superseded it.
        """
        with self._commits.lock:
            if self._commits.is_superseded:
                raise SupersededError(f"a request came while the {auction.noun} was solved")
            standing = self._days().standing(auction, revision.document.day, self._clock())
            if not standing.is_open:
                raise PlanError("the gate closed before it could be revised")
            if standing.bound - {*(revision.document.bound or ())}:
                raise SupersededError(f"a gate closed while the {auction.noun} was solved")
            self._commits.add([revision])

    def _open_warnings(self, day: date, now_s: int) -> Iterator[str]:
        """Yield what the day's open documents warn of: orders to change, and positions at risk."""
        for auction in AUCTIONS.values():
            standing = self._days().standing(auction, day, now_s)
            if not (standing.is_open and standing.latest):
                continue
            latest = standing.latest.document
            if names := [name for name in auction.differing(standing) if standing.submitted[name]]:
                yield (
                    f"revision {latest.revision} of the {auction.noun} for {day} differs from what "
                    f"was submitted for {', '.join(names)}; change those orders before their gate"
                )
            if any(each["code"] == "deviation" for each in latest.warnings):
                yield f"some bids for {day} are binding, and can no longer be delivered in full"

    def _note_failure(self, auction: Auction[Any], day: date, error: PlanError) -> None:
        """Log a sheet that could not be made, unless that repeats the auction's last failure.

        Unless it only lacks a forecast, it is also counted in the store and added to the review's
        failures.
        """
        if self._logged.get(auction.kind) != (day, str(error)):
            log.error(f"{auction.activity} failed", day=str(day), error=str(error))
        self._logged[auction.kind] = day, str(error)
        if not isinstance(error, NoForecastError):
            self._store.health.count("plan_failures")
            self._failures.append(f"the {auction.noun} for {day} is not up to date: {error}")


def _award_warnings(state: DayState, plan: Plan | None) -> list[str]:
    """Return a warning if the day's awards cannot be delivered in full, or leave a block short.

    Once the day has a plan, that states what its blocks lack.
    """
    day = state.day
    if power_mw := reserve_at_risk_mw(state, plan):
        return [f"{power_mw:g} MW of the reserves awarded for {day} cannot be delivered in full"]
    if plan is None and (energy_mwh := shortfall_beside_awards_mwh(state)):
        return [f"a block on {day} will be {energy_mwh:.4g} MWh short, beside that day's awards"]
    return []


def _bid_warnings(state: DayState, plan: Plan | None) -> list[str]:
    """Return a warning if the day's binding bids can no longer be delivered in full.

    Between the gate and the day's first plan, the bids themselves are checked against the limits.
    """
    commitment, battery = state.bidding.commitment, state.config.battery
    if commitment is None or state.is_over:
        return []
    if plan:
        coming = plan.steps.take(slice(plan.steps.ended_by(state.now_s), None))
        is_met = not deviation_mwh(battery, coming.positions, coming.end_s, commitment.positions)[0]
    else:
        soc_mwh = storable_mwh(battery, day_start(battery, state.previous, state.measurement)[0])
        is_met = commitment.in_full(state.whole_day, soc_mwh) is not None
    warning = f"the bids for {state.day} are binding, and can no longer be delivered in full"
    return [] if is_met else [warning]
