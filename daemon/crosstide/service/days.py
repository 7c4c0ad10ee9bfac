"""Reading a day's state from the store, and recording how its auctions stand."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial
from typing import Any, Self

from crosstide.auctions import ENERGY, RESERVES, Auction
from crosstide.config.root import Config
from crosstide.documents.revision import PlanRevision
from crosstide.documents.standing import Standing, commitment_of
from crosstide.errors import InputError
from crosstide.forecasting.history import History, known_in
from crosstide.inputs.required import is_synthetic, role_of
from crosstide.inputs.series import Input, Inputs
from crosstide.live.charge import Measurement, carried_mwh, is_new_to
from crosstide.live.inputs import choose_inputs, series_fingerprints
from crosstide.live.sheet import FOR_FORECASTS
from crosstide.live.state import Bidding, DayState, Offering, Preview
from crosstide.live.stopgap import reserve_at_risk_mw
from crosstide.live.tolerance import endangers_block, with_running_blocks
from crosstide.model.calendar import ONE_DAY, day_of, day_span_s, days_between, midnight_s
from crosstide.service.fetch import SETTLING_DAYS
from crosstide.solvers.options import SolverOptions
from crosstide.store.live import LiveStore
from crosstide.trading.commitment import Commitment
from crosstide.trading.terms import terms_of


@dataclass(frozen=True)
class Days:
    """Reads days under one configuration and one fetch. A reload or a fetch makes a new one."""

    config: Config
    options: SolverOptions
    store: LiveStore
    # Today's and tomorrow's series, if there has been a fetch under this configuration.
    fetched: Inputs | None = None
    history: History = field(default_factory=dict)
    # For each day whose binding bids or offer need series that the configuration no longer has:
    # those series, fetched as they were configured at the gate.
    for_binding: Mapping[date, Inputs] = field(default_factory=dict)

    @classmethod
    def of(
        cls, config: Config, store: LiveStore, is_superseded: Callable[[], bool] | None = None
    ) -> Self:
        """Return a reader with nothing fetched yet. Its solves stop once `is_superseded` is true.

        Raises InputError if the stored plans cannot be continued under this configuration.
        """
        _refuse_other_history(config, store)
        # Live plans stay on the MILP, whatever backfills use.
        options = replace(config.planning.solver_options, name="milp", is_superseded=is_superseded)
        return cls(config, options, store)

    def reloaded(self, config: Config) -> Self:
        """Return a reader for a new configuration, with the history of each unchanged series.

        It has no fetched inputs. Raises InputError if the stored plans cannot be continued under
        this configuration.
        """
        before, after = (series_fingerprints(each, FOR_FORECASTS) for each in (self.config, config))
        kept = {
            key: each for key, each in self.history.items() if after.get(key) == before.get(key, "")
        }
        return replace(self.of(config, self.store, self.options.is_superseded), history=kept)

    def load_day(self, day: date, now_s: int, previous: PlanRevision | None) -> DayState:
        """Return the day's state at this instant, for a plan that follows on from `previous`."""
        start_s, end_s = day_span_s(day, self.config.zone)
        current, bids = self.store.documents.plan(day), self.standing(ENERGY, day, now_s)
        is_bidding = self._is_bidding(day, current, bids)
        config, fetched = self.config, self.fetched
        sold = commitment_of(config, bids) if is_bidding else None
        if sold and not bids.is_open:
            config = sold.config
            if not _has_same_series(config, self.config):
                fetched = self._fetched_for_binding(day)
        inputs = choose_inputs(config, day, now_s, current, fetched)
        sold = sold and self.cleared(sold, inputs, current)
        is_open = is_bidding and bids.is_open
        offering, following = self.offer_of(day, now_s), self.offer_of(day + ONE_DAY, now_s)
        # Today's plan prepares for tomorrow's awards once they bind. Until then it is the offer
        # that follows the plan.
        awarded = [*offering.held, *(h for h in following.held if h.reserve in following.bound)]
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
            bidding=Bidding(is_bidding, is_open, None if is_open else sold, sold, bids),
            offering=offering,
        )

    def load_day_with(self, fetched: Inputs, now_s: int, is_fresh: bool = False) -> DayState:
        """Return the state of the one day that these inputs cover, for `crosstide plan`.

        With `is_fresh`, any plan that the day has is ignored. Such a day, and one that is over, is
        planned whole, as if it had not begun.
        """
        day, documents = fetched.days[0], self.store.documents
        days = replace(self, fetched=fetched, history=known_in(fetched), for_binding={day: fetched})
        state = days.load_day(day, now_s, documents.last_before(day))
        if is_fresh or state.is_over:
            inputs, bidding = choose_inputs(state.config, day, now_s, None, fetched), state.bidding
            if bidding.group_awards and (
                sold := commitment_of(self.config, state.standing("bids"))
            ):
                reported = self.store.operations.results(day)
                cleared = ENERGY.clear(sold, inputs, reported, bidding.group_awards)
                bidding = replace(bidding, commitment=cleared)
            state = replace(
                state, inputs=inputs, bidding=bidding, preview=Preview(is_whole_day=True)
            )
        if is_fresh:
            at_start = self._measurement(state.span_s[0] + 1, state.previous, None)
            state = replace(state, current=None, measurement=at_start)
        return state

    def as_before_gate(self, state: DayState, auction: Auction[Any], gate_s: int) -> DayState:
        """Return the state with this auction's gates at or after `gate_s` still open.

        Its time and its inputs stay as they are.
        """
        standing = state.standing(auction.kind)
        earlier = frozenset(name for name, at_s in standing.gates_s.items() if at_s < gate_s)
        standing = replace(standing, bound=earlier)
        if auction is RESERVES:
            return replace(state, offering=replace(state.offering, standing=standing))
        sold = commitment_of(self.config, standing)
        so_far = sold and self.cleared(sold, state.inputs, state.current)
        return replace(state, bidding=replace(state.bidding, so_far=so_far, standing=standing))

    def config_of(self, day: date, now_s: int) -> Config:
        """Return the configuration for a day: with its bids' own terms, if those are binding."""
        return self.load_day(day, now_s, None).config

    def standing(self, auction: Auction[Any], day: date, now_s: float) -> Standing:
        """Return which of the day's gates in this auction have closed, and whose orders count.

        Unless `bidding.separate_gates` is set, every gate of the reserves counts as closed once the
        day has a bid sheet whose gates have all closed.
        """
        read, config = partial(self.store.documents.gated, auction.kind, day), self.config
        standing = auction.standing(config, day, read, self.store.reports.get(day), now_s)
        if auction is RESERVES and standing.is_open and not config.bidding.separate_gates:
            # Bids that bind leave no room for a new offer, whatever the settings or clock do.
            bids = self.standing(ENERGY, day, now_s)
            if bids.latest and not bids.is_open:
                return auction.standing(config, day, read, standing.reports, math.inf)
        return standing

    def offer_of(self, day: date, now_s: int) -> Offering:
        """Return whether the day's offer of reserves may still change, and what it was awarded."""
        offers = self.standing(RESERVES, day, now_s)
        if offers.latest is None:
            return Offering(offers.is_open, standing=offers)
        ladders, earlier = RESERVES.ladders(offers), self.store.operations.reserve_awards(day)
        prices = self._reserve_prices(day)
        awarded = RESERVES.clear(self.config.battery, ladders, prices, now_s, earlier)
        return Offering(offers.is_open, *awarded, offers)

    def cleared(self, sold: Commitment, inputs: Inputs, plan: PlanRevision | None) -> Commitment:
        """Return what was sold, with the results of any exclusive groups."""
        if not sold.groups:
            return sold
        # What the plan inferred holds only for the groups of the revisions that it delivered.
        stated = (plan.document.sold or {}).get("markets", sold.sold) if plan else {}
        is_same = {name: each["revision"] for name, each in stated.items()} == {
            name: each["revision"] for name, each in sold.sold.items()
        }
        has_sheet = plan and plan.document.bids and plan.document.bids["revision"] == sold.revision
        earlier = plan.document.awards if plan and is_same and has_sheet else ()
        return ENERGY.clear(sold, inputs, self.store.operations.results(inputs.days[0]), earlier)

    def reserve_at_risk_mw(self, day: date, now_s: int) -> float:
        """Return the largest reserve award of the day's coming steps that cannot be met in full.

        The running step counts too. It is zero until one of the offer's gates has closed, and once
        the day is over.
        """
        documents = self.store.documents
        if documents.offer(day) is None:
            return 0.0
        state = self.load_day(day, now_s, documents.last_before(day))
        return reserve_at_risk_mw(state, state.current.document if state.current else None)

    def endangers_block(self, report: Measurement, now_s: int) -> bool:
        """Return whether this charge would leave a block short by more than the stored plans state.

        Only blocked energy counts, including that of reserve awards, in the steps of today and
        tomorrow that have not ended. A small shortfall is ignored soon after the last measurement.
        It is False for a report from before yesterday.
        """
        zone, documents = self.config.zone, self.store.documents
        first, today = day_of(report.at_s, zone), day_of(now_s, zone)
        if first < today - ONE_DAY:
            return False  # the report is too old to say more of the charge than the plans do
        plans = [*filter(None, map(documents.document, days_between(first, today + ONE_DAY)))]
        state = self.load_day(today, now_s, None)
        plans = [with_running_blocks(each, state) if each.day == today else each for each in plans]
        taken = self.store.operations.measurement_before(now_s + 1)
        return endangers_block(self.config, report, plans, taken.at_s if taken else 0, now_s)

    def record_closed_gates(self, now_s: int) -> None:
        """Store which gates of the bid sheets and offers have closed, so that they stay closed.

        It covers the sheets of unsettled days, and the offers of today and tomorrow.
        """
        today = day_of(now_s, self.config.zone)
        for day in unsettled_days(self.store, today):
            self.mark_bound(self.standing(ENERGY, day, now_s))
        for day in (today, today + ONE_DAY):
            self.mark_bound(self.standing(RESERVES, day, now_s))

    def mark_bound(self, standing: Standing) -> None:
        """Store with the latest revision, if there is one, which of its gates have closed.

        A revision that was stored without its terms, by an old release or a restore, gets those of
        the present configuration, provided that this still has all of its markets.
        """
        if (latest := standing.latest) is None:
            return
        config, made_from = self.config, latest.made_from
        if made_from.terms is None and latest.document.markets.keys() <= config.markets.keys():
            made_from = replace(made_from, terms=terms_of(config))
        if not (made_from.is_binding or standing.is_open):
            made_from = replace(made_from, is_binding=True)
        if standing.is_open and standing.bound != {*made_from.bound_since}:
            made_from = replace(made_from, bound_since=sorted(standing.bound))
        if made_from is not latest.made_from:
            self.store.documents.remake(latest.document, made_from)

    def record_awards(self, now_s: int) -> None:
        """Store the reserve awards that cleared prices show, so that they outlast a restart.

        They then outlast a failed source too. This covers today, tomorrow and each day whose
        settlement is provisional. Awards that are only assumed are not stored, and nor are the
        results of exclusive groups.
        """
        today, operations = day_of(now_s, self.config.zone), self.store.operations
        for day in {today, today + ONE_DAY, *self.store.settlements.provisional_days()}:
            known = [a for a in self.offer_of(day, now_s).awards if a["origin"] != "assumed"]
            stored = operations.reserve_awards(day) if known else []
            if any(award not in stored for award in known):
                operations.add_reserve_awards(day, known)

    def _reserve_prices(self, day: date) -> History:
        """Return published series that include the day's reserve prices, if those are at hand.

        They come from the fetch. For a day before the fetched ones, the whole history is returned
        too.
        """
        prices = dict(self.history) if self.fetched and day < self.fetched.days[0] else {}
        for inputs in (self.for_binding.get(day), self.fetched):
            if inputs and day in inputs.days:
                paid = (key for key in inputs.by_name if role_of(key).table == "reserves")
                prices |= {key: inputs.by_name[key].real_values() for key in paid}
        return prices

    def _fetched_for_binding(self, day: date) -> Inputs | None:
        """Return the series for a day whose binding bids were made under other settings.

        The markets and links are those of the bids. The site and the reserves are as they are now.
        Returns None until the bids' series have been fetched.
        """
        binding, fetched = self.for_binding.get(day), self.fetched
        if binding is None or fetched is None:
            return binding
        missing = Input.missing(*day_span_s(day, self.config.zone))
        return binding.with_inputs(
            {
                name: each if day in fetched.days else binding.by_name.get(name, missing)
                for name, each in fetched.by_name.items()
                if role_of(name).table in ("site", "reserves")
            }
        )

    def _is_bidding(self, day: date, plan: PlanRevision | None, bids: Standing) -> bool:
        """Return whether the day is traded by bids. One that has a plan without bids never is.

        Any other day is if bidding is on, if it has a sheet or reported volumes, or if it has a
        plan and the next day has a sheet. A sheet may have been submitted, so switching bidding off
        undoes neither its day nor the day that it starts from.
        """
        if plan is not None and plan.document.bids is None:
            return False
        if self.config.bidding.enabled or bids.latest or bids.reports.volumes:
            return True
        return bool(plan and self.store.documents.revisions(day + ONE_DAY, "bids"))

    def _measurement(
        self, end_s: int, previous: PlanRevision | None, current: PlanRevision | None
    ) -> Measurement | None:
        """Return the last measurement before `end_s`, or None if there is none.

        If it is older than the previous plan's day, and either of these plans has yet to take it
        in, it is carried along the plans between, to the start of that day.
        """
        documents, zone = self.store.documents, self.config.zone
        taken = self.store.operations.measurement_before(end_s)
        if not (taken and previous and any(is_new_to(p, taken) for p in (previous, current) if p)):
            return taken
        day = previous.document.day
        between = days_between(day_of(taken.at_s, zone), day - ONE_DAY)
        steps = [plan.document.steps for each in between if (plan := documents.plan(each))]
        soc_mwh = carried_mwh(self.config.battery, taken, *steps)
        return replace(taken, at_s=midnight_s(day, zone), soc_mwh=soc_mwh) if steps else taken


def unsettled_days(store: LiveStore, today: date) -> list[date]:
    """Return the days with bids whose settlement is not final yet, oldest first.

    A day with a bid sheet or reported volumes counts from `SETTLING_DAYS` before today onwards,
    tomorrow included. An older day counts only while it has a provisional settlement.
    """
    first = today - timedelta(SETTLING_DAYS)
    final = {row["day"] for row in store.settlements.days(first) if row["status"] == "final"}
    sold = {*store.documents.days_with_bids(first), *store.reports.days_with_volumes(first)}
    recent = sorted({*sold, *store.settlements.provisional_days()})
    return [day for day in recent if str(day) not in final]


def _has_same_series(one: Config, other: Config) -> bool:
    return one is other or series_fingerprints(one) == series_fingerprints(other)


def _refuse_other_history(config: Config, store: LiveStore) -> None:
    """Raise InputError if new plans would mix with stored ones of another zone or kind.

    The kinds are real and synthetic.
    """
    last = store.documents.last_before(date.max)
    if last is None:
        return
    plan, advice = last.document, "give another --data-dir"
    if plan.timezone != config.timezone:
        zone = plan.timezone
        raise InputError(f"timezone: the plans in {store.path} have days in {zone}; {advice}")
    if plan.synthetic != is_synthetic(config):
        held = "synthetic" if plan.synthetic else "real"
        raise InputError(f"{store.path} holds {held} plans, and the two must not mix; {advice}")
