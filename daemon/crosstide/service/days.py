"""Reading a day's state from the store, under one configuration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import NamedTuple

from crosstide.config.root import Config
from crosstide.documents.revision import PlanRevision, SheetRevision, commitment_of
from crosstide.forecasting.history import History, known_in
from crosstide.inputs.required import role_of
from crosstide.inputs.series import Input, Inputs
from crosstide.live.charge import Measurement, carried_mwh, is_new_to
from crosstide.live.sheet import is_open
from crosstide.live.state import DayState, choose_inputs, series_fingerprints
from crosstide.live.stopgap import reserve_at_risk_mw
from crosstide.live.tolerance import endangers_block, with_running_blocks
from crosstide.model.calendar import ONE_DAY, day_of, day_span_s, days_between, midnight_s
from crosstide.model.reserves import HeldReserve
from crosstide.solvers.interface import SolverOptions
from crosstide.store.live import LiveStore
from crosstide.trading.reserves.awards import ReserveAward, clear, held


class OfferState(NamedTuple):
    """Whether a day's gate for reserves is open; its offer's awards, and those as blocks."""

    is_open: bool
    awards: Sequence[ReserveAward] = ()
    held: Sequence[HeldReserve] = ()


@dataclass(frozen=True)
class Days:
    config: Config
    options: SolverOptions
    store: LiveStore
    # From the last fetch under this configuration, if there has been one.
    fetched: Inputs | None = None
    history: History = field(default_factory=dict)
    # For days whose binding bids or offer need series that the configuration no longer fetches.
    promised: Mapping[date, Inputs] = field(default_factory=dict)

    def load_day(self, day: date, now_s: int, previous: PlanRevision | None) -> DayState:
        start_s, end_s = day_span_s(day, self.config.zone)
        current, sheet = self.store.documents.plan(day), self.store.documents.sheet(day)
        is_bidding = self._is_bidding(day, current, sheet)
        config, fetched, commitment = self.config, self.fetched, None
        if is_bidding and sheet and not is_open(config, day, sheet, now_s):
            commitment = commitment_of(config, sheet)
            config = commitment.config
            if config is not self.config and series_fingerprints(config) != series_fingerprints(
                self.config
            ):
                fetched = self._promised(day)
        inputs = choose_inputs(config, day, now_s, current, fetched)
        if commitment and commitment.groups:
            stated = current.document.awards if current else ()
            commitment = commitment.cleared(inputs, self.store.operations.results(day), stated)
        offer = self.offer_of(day, now_s)
        # Until it binds, tomorrow's offer follows today's plan, and not the other way round.
        following = self.offer_of(day + ONE_DAY, now_s)
        awarded = [*offer.held, *(() if following.is_open else following.held)]
        return DayState(
            config=config,
            options=self.options,
            now_s=now_s,
            inputs=inputs,
            has_fetched=fetched is not None,
            current=current,
            previous=previous,
            events=[*self.store.operations.events_after(start_s), *awarded],
            measurement=self._measurement(end_s, previous, current),
            history=self.history,
            is_bidding=is_bidding,
            takes_bids=is_bidding and is_open(self.config, day, sheet, now_s),
            commitment=commitment,
            takes_offers=offer.is_open,
            reserve_awards=offer.awards,
        )

    def offer_of(self, day: date, now_s: int) -> OfferState:
        offer = self.store.documents.offer(day)
        is_taking = is_open(self.config, day, offer, now_s, "offers")
        if is_taking and (sheet := self.store.documents.sheet(day)):
            # Bids that bind leave no room for a new offer, whatever the settings or clock do.
            is_taking = is_open(self.config, day, sheet, now_s)
        if offer is None:
            return OfferState(is_taking)
        ladders, earlier = offer.document.ladders, self.store.operations.reserve_awards(day)
        awards = clear(ladders, self._reserve_prices(day), now_s, earlier)
        return OfferState(is_taking, awards, held(self.config.battery, ladders, awards))

    def reserve_at_risk_mw(self, day: date, now_s: int) -> float:
        """By the day's latest plan, if it has one."""
        documents = self.store.documents
        if documents.offer(day) is None:
            return 0.0
        state = self.load_day(day, now_s, documents.last_before(day))
        return reserve_at_risk_mw(state, state.current.document if state.current else None)

    def endangers_block(self, report: Measurement, now_s: int) -> bool:
        """Whether a report within the tolerance must be taken, for a block's or an award's sake."""
        zone, documents = self.config.zone, self.store.documents
        first, today = day_of(report.at_s, zone), day_of(now_s, zone)
        if first < today - ONE_DAY:
            return False  # too old to say more of the charge than the plans do
        plans = [*filter(None, map(documents.document, days_between(first, today + ONE_DAY)))]
        state = self.load_day(today, now_s, None)
        plans = [with_running_blocks(each, state) if each.day == today else each for each in plans]
        taken = self.store.operations.measurement_before(now_s + 1)
        return endangers_block(self.config, report, plans, taken.at_s if taken else 0, now_s)

    def keep_awards(self, now_s: int) -> None:
        """So that a restart, or a source that fails, does not make a known result unknown."""
        today, operations = day_of(now_s, self.config.zone), self.store.operations
        for day in {today, today + ONE_DAY, *self.store.settlements.provisional_days()}:
            known = [a for a in self.offer_of(day, now_s).awards if a["origin"] != "assumed"]
            if known and not all(map(operations.reserve_awards(day).__contains__, known)):
                operations.add_reserve_awards(day, known)

    def load_day_with(self, fetched: Inputs, now_s: int, is_fresh: bool = False) -> DayState:
        """For the one day of these inputs. `is_fresh` ignores the plan that it already has.

        A day that is over, or is planned afresh, is planned whole, as if it had not begun.
        """
        day = fetched.days[0]
        days = replace(self, fetched=fetched, history=known_in(fetched), promised={day: fetched})
        state = days.load_day(day, now_s, self.store.documents.last_before(day))
        if is_fresh or state.is_over:
            inputs = choose_inputs(state.config, day, now_s, None, fetched)
            state = replace(state, inputs=inputs, is_whole_day=True)
            if state.awards and (sheet := self.store.documents.sheet(day)):
                reported = self.store.operations.results(day)
                commitment = commitment_of(self.config, sheet).cleared(
                    inputs, reported, state.awards
                )
                state = replace(state, commitment=commitment)
        if is_fresh:
            at_start = self._measurement(state.span_s[0] + 1, state.previous, None)
            state = replace(state, current=None, measurement=at_start)
        return state

    def config_of(self, day: date, now_s: int) -> Config:
        """With the terms of the day's bids, if those are binding."""
        return self.load_day(day, now_s, None).config

    def _reserve_prices(self, day: date) -> History:
        """Of a day that is over, only history has them."""
        prices = dict(self.history) if self.fetched and day < self.fetched.days[0] else {}
        for inputs in (self.promised.get(day), self.fetched):
            if inputs and day in inputs.days:
                paid = (key for key in inputs.by_name if role_of(key).table == "reserves")
                prices |= {key: inputs.by_name[key].real_values() for key in paid}
        return prices

    def _promised(self, day: date) -> Inputs | None:
        """The markets are those of the bids, but the site and the reserves are as they are now."""
        promised, fetched = self.promised.get(day), self.fetched
        if promised is None or fetched is None:
            return promised
        missing = Input.missing(*day_span_s(day, self.config.zone))
        return promised.with_inputs(
            {
                name: each if day in fetched.days else promised.by_name.get(name, missing)
                for name, each in fetched.by_name.items()
                if role_of(name).table in ("site", "reserves")
            }
        )

    def _is_bidding(
        self, day: date, plan: PlanRevision | None, sheet: SheetRevision | None
    ) -> bool:
        """A sheet may have been submitted, so no reload undoes it, or the day that it starts from.

        Nor does a reload take back a plan that was made on published prices.
        """
        if plan is not None and plan.document.bids is None:
            return False
        if self.config.bidding.enabled or sheet:
            return True
        return bool(plan and self.store.documents.revisions(day + ONE_DAY, "bids"))

    def _measurement(
        self, end_s: int, previous: PlanRevision | None, current: PlanRevision | None
    ) -> Measurement | None:
        """The last one, carried to the start of the previous plan if it is older than that."""
        documents, zone = self.store.documents, self.config.zone
        taken = self.store.operations.measurement_before(end_s)
        if not (taken and previous and any(is_new_to(p, taken) for p in (previous, current) if p)):
            return taken
        day = previous.document.day
        between = days_between(day_of(taken.at_s, zone), day - ONE_DAY)
        steps = [plan.document.steps for each in between if (plan := documents.plan(each))]
        soc_mwh = carried_mwh(self.config.battery, taken, *steps)
        return replace(taken, at_s=midnight_s(day, zone), soc_mwh=soc_mwh) if steps else taken
