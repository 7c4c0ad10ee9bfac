"""The auctions that the battery takes part in, and the order of a trading day.

An auction has a gate, a document that is sent to it, and a way of clearing. The daemon and a
backfill both go through `trade_day` and through these classes, so they trade by the same rules.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, time
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

from crosstide.config.root import Config
from crosstide.documents.bid_sheet import BidSheet, Sheet, Submitted, bid_sheet
from crosstide.documents.offer import ReserveOffer, reserve_offer
from crosstide.documents.plan import Head, Kind, declared_events
from crosstide.documents.revision import GatedRevision, SheetMadeFrom
from crosstide.documents.standing import Reports, Standing
from crosstide.forecasting.forecaster import Forecast
from crosstide.forecasting.history import History
from crosstide.forecasting.scenarios import ErrorForecaster, Errors
from crosstide.inputs.series import Inputs
from crosstide.model.battery import Battery
from crosstide.model.calendar import ONE_DAY, instant_s, iso_utc, parse_utc_s
from crosstide.model.events import Event
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.positions import Positions
from crosstide.model.problem import Problem
from crosstide.model.reserves import HeldReserve, without_awards
from crosstide.model.schedule import Schedule
from crosstide.solvers.options import SolverOptions
from crosstide.trading.bids import around, bidding_horizon, undelivered_notices
from crosstide.trading.commitment import Commitment, Sold
from crosstide.trading.groups.bidding import Bids, make_bids
from crosstide.trading.groups.clearing import Award, Reported
from crosstide.trading.groups.group import price_range
from crosstide.trading.reserves import awards
from crosstide.trading.reserves.awards import ReserveAward, assumption_notices
from crosstide.trading.reserves.ladders import Ladder, Offered, make_offer, offering_horizon

# What an auction's solve gives, before it is written as a document.
Choice = TypeVar("Choice")
# The orders and groups of a sheet, or the ladders of an offer, by the document's keys.
Entries = Mapping[str, Sequence[Any]]
# The keys of an entry that only inform the trader.
_NOT_SENT = ("forecast_eur_per_mwh", "forecast_eur_per_mw_h", "gate_closure")


@dataclass(frozen=True, eq=False)
class Bound:
    """What is already bound while other gates are open. Without separate gates there is nothing."""

    # Of this auction: whose orders count for each name that is bound, and those orders.
    sold: Mapping[str, Sold] = field(default_factory=dict)
    entries: Entries = field(default_factory=dict)
    # What was sold in the markets that are bound, which either auction must work around.
    bids: Commitment | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis:
    """What is known before a gate, from which a day's bids or offer are chosen."""

    config: Config
    forecast: Forecast
    # The day and its look-ahead, at the forecast prices.
    horizon: Problem
    start_soc_mwh: float
    # The series as far as they are published.
    inputs: Inputs
    events: Sequence[Event] = ()
    # By market, how far past forecasts were out. Only exclusive groups need it.
    errors: Mapping[str, Errors] = field(default_factory=dict)
    reserve_awards: Sequence[ReserveAward] = ()
    is_bidding: bool = True
    bound: Bound = Bound()
    # For each name that has a submission: the revision that was submitted, or None if none was.
    submitted: Mapping[str, Sheet | None] = field(default_factory=dict)

    @property
    def day(self) -> date:
        return self.forecast.inputs.days[0]

    @property
    def problem(self) -> Problem:
        """The horizon, with the positions of any markets that are bound."""
        if self.bound.bids is None:
            return self.horizon
        return around(self.horizon, self.bound.bids, self.forecast.inputs, self.events)


class Auction(ABC, Generic[Choice]):
    """One kind of auction, held on the day before delivery, for several markets or reserves."""

    # The kind of its document, and what messages call that document and making it.
    kind: ClassVar[Kind]
    noun: ClassVar[str]
    activity: ClassVar[str]
    # The table of the configuration that names its markets or reserves.
    table: ClassVar[str]
    # The keys of its document that hold entries, and the key that names each entry's owner.
    entry_keys: ClassVar[tuple[str, ...]]
    owner_key: ClassVar[str]
    # What a message says when the configuration does not take part in it.
    why_disabled: ClassVar[str]
    # Whether plans and later auctions must leave room for its document before its gate has closed.
    is_held_while_open: ClassVar[bool]

    @abstractmethod
    def is_enabled(self, config: Config) -> bool:
        """Return whether the configuration takes part in this auction."""

    @abstractmethod
    def gate_times(self, config: Config) -> dict[str, time]:
        """Return the local time of the gate of each of its markets or reserves, by name."""

    @abstractmethod
    def first_gate_s(self, config: Config, day: date) -> int:
        """Return when the configuration has the first part of this day's document bind."""

    @abstractmethod
    def names_in(self, document: Sheet) -> list[str]:
        """Return the markets or the reserves that a document is for."""

    def gates_s(
        self, config: Config, day: date, published: GatedRevision | None = None
    ) -> dict[str, int]:
        """Return when each market or reserve binds. New settings cannot delay a published gate."""
        first_s, is_separate = self.first_gate_s(config, day), config.bidding.separate_gates
        gates_s = {
            name: instant_s(day - ONE_DAY, at, config.zone) if is_separate else first_s
            for name, at in self.gate_times(config).items()
        }
        if published is None:
            return gates_s
        document, last_s = published.document, max(gates_s.values(), default=first_s)
        stated = document.gates or {}
        return {
            name: min(
                gates_s.get(name, last_s), parse_utc_s(stated.get(name, document.gate_closure))
            )
            for name in (*gates_s, *self.names_in(document))
        }

    def gate_s(self, config: Config, day: date, published: GatedRevision | None = None) -> int:
        """Return when the last part of the day's document binds."""
        gates_s = self.gates_s(config, day, published).values()
        return max(gates_s, default=self.first_gate_s(config, day))

    def standing(
        self,
        config: Config,
        day: date,
        read: Callable[[int | None], GatedRevision | None],
        reports: Reports,
        now_s: float,
    ) -> Standing:
        """Return how the day stands. `read` gives one of its revisions, or for None the latest.

        What is marked as bound stays so, whatever new settings or a step of the clock say.
        """
        latest = read(None)
        # Anyone may ask for any date, but the calendar's first day has no day before it.
        gate_day = max(day, date(2, 1, 1))
        gates_s = self.gates_s(config, gate_day, latest)
        document = latest.document if latest else None
        bound = {name for name, gate_s in gates_s.items() if now_s >= gate_s}
        is_open = now_s < self.gate_s(config, gate_day, latest)
        if latest:
            bound |= {*(latest.document.bound or ()), *latest.made_from.bound_since}
            is_open &= not latest.made_from.is_binding and self.can_work_around(config, bound)
        submitted = reports.submitted.get(self.kind, {})
        volumes = reports.volumes if self.kind == "bids" else {}
        sold, sources = dict[str, Sold](), dict[str, GatedRevision]()
        for name in dict.fromkeys(
            [*(self.names_in(document) if document else ()), *submitted, *volumes]
        ):
            sold[name] = _sold(name, document, submitted, name in volumes)
            source = read(submitted[name]) if submitted.get(name) else latest
            # Room is kept for an offer that can still be confirmed.
            is_awaited = sold[name]["origin"] == "unconfirmed" and is_open and name not in bound
            if source and (sold[name]["revision"] or is_awaited):
                sources[name] = source
        bound |= {*volumes} if is_open else {*gates_s, *sold}
        made_in = {
            name: _made_in(name, sold[name], sources.get(name, latest), read)
            for name in sold
            if latest and (name in sources or name in volumes)
        }
        by_name = gates_s, sold, sources, made_in
        return Standing(self.kind, day, latest, reports, is_open, frozenset(bound), *by_name)

    def can_work_around(self, config: Config, bound: Collection[str]) -> bool:
        """Return whether a document can still be revised beside these names that are bound."""
        return True

    def entries(self, document: Sheet | None, names: Collection[str]) -> Entries:
        """Return a document's entries for these markets or reserves."""
        return {
            key: [
                each for each in getattr(document, key, None) or () if each[self.owner_key] in names
            ]
            for key in self.entry_keys
        }

    def bound_in(self, standing: Standing, bids: Commitment | None) -> Bound:
        """Return what the day's next revision must keep, and work around."""
        entries: dict[str, list[Any]] = {key: [] for key in self.entry_keys}
        for source, names in standing.by_source():
            for key, found in self.entries(source.document, standing.bound & {*names}).items():
                entries[key] += found
        nothing = Sold(revision=None, origin="assumed")
        sold = {name: standing.sold.get(name, nothing) for name in sorted(standing.bound)}
        return Bound(sold, entries, bids)

    def differs(self, one: Sheet | None, other: Sheet | None, name: str) -> bool:
        """Return whether two documents would send the exchange different orders for this name."""

        def sent(document: Sheet | None) -> list[object]:
            entries = (each for found in self.entries(document, [name]).values() for each in found)
            return [
                {key: value for key, value in each.items() if key not in _NOT_SENT}
                for each in entries
                if each.get("rungs", True)
            ]

        return sent(one) != sent(other)

    def differing(self, standing: Standing) -> list[str]:
        """Return the open names whose submitted orders differ from the latest revision's."""
        latest = standing.latest.document if standing.latest else None
        return [
            name
            for name, submitted in standing.submitted_documents.items()
            if name not in standing.bound and self.differs(latest, submitted, name)
        ]

    def limiting_events(self, events: Sequence[Event], bound: Collection[str]) -> list[Event]:
        """Return those of the day's events that its document must work around."""
        return list(events)

    @abstractmethod
    def forecast(
        self, forecaster: ErrorForecaster, day: date
    ) -> tuple[Forecast, dict[str, Errors]]:
        """Return the day's forecast as it can be made before this gate, and its past errors."""

    @abstractmethod
    def horizon(
        self,
        config: Config,
        forecast: Forecast,
        events: Sequence[Event],
        is_bidding: bool,
        bound: Collection[str],
    ) -> Problem:
        """Return the problem in which its document is chosen."""

    @abstractmethod
    def choose(self, basis: Basis, options: SolverOptions) -> Choice:
        """Solve for what to send to the auction."""

    @abstractmethod
    def draft(self, basis: Basis, choice: Choice, head: Head, credits: Sequence[str]) -> Sheet:
        """Return that choice as a document, with the entries of the names that are bound."""

    def document(self, basis: Basis, choice: Choice, head: Head, credits: Sequence[str]) -> Sheet:
        """Return the document that is published, with its gates and what was submitted."""
        config, sheet = basis.config, self.draft(basis, choice, head, credits)
        gates = {name: iso_utc(at_s) for name, at_s in self.gates_s(config, basis.day).items()}
        submitted = {
            name: Submitted(
                revision=each.revision if each else None, differs=self.differs(sheet, each, name)
            )
            for name, each in basis.submitted.items()
        }
        return replace(
            sheet,
            events=declared_events(basis.events),
            gate_closure=iso_utc(self.gate_s(config, basis.day)),
            gates=gates if config.bidding.separate_gates else None,
            bound=basis.bound.sold or None,
            submitted=submitted or None,
            requires_submission=config.bidding.require_submission or None,
        )

    def deciding_settings(self, basis: Basis) -> tuple[object, ...]:
        """Return the settings that decide the document, beyond the battery and the markets."""
        # These came after a release, and count only where they are set.
        bidding = basis.config.bidding
        gates_s = self.gates_s(basis.config, basis.day) if bidding.separate_gates else None
        return *self.own_settings(basis), *filter(None, (gates_s, bidding.require_submission))

    @abstractmethod
    def own_settings(self, basis: Basis) -> tuple[object, ...]:
        """Return those of the deciding settings that only this auction has."""

    def deciding_inputs(self, basis: Basis) -> list[object]:
        """Return the inputs that decide the document, beyond its horizon and the past errors."""
        return []

    def with_choice(self, made_from: SheetMadeFrom, choice: Choice) -> SheetMadeFrom:
        """Add to a revision's record whatever its delivery needs and its document does not hold."""
        return made_from

    def is_configured(self, config: Config, document: Sheet) -> bool:
        """Return whether the configuration still has all that this document trades in."""
        has_names = {*self.names_in(document)} <= self.gate_times(config).keys()
        return has_names and document.markets.keys() <= config.markets.keys()


def _sold(
    name: str, latest: Sheet | None, submitted: Mapping[str, int | None], has_volumes: bool
) -> Sold:
    """Return whose orders count for one name: as an operator said, or else by the latest sheet."""
    if has_volumes or name in submitted or latest is None:
        return Sold(revision=submitted.get(name), origin="reported" if has_volumes else "submitted")
    if latest.bound and name in latest.bound:
        return latest.bound[name]
    if latest.requires_submission:
        return Sold(revision=None, origin="unconfirmed")
    return Sold(revision=latest.revision, origin="assumed")


def _made_in(
    name: str, sold: Sold, holder: GatedRevision, read: Callable[[int | None], GatedRevision | None]
) -> GatedRevision:
    """Return the revision whose terms count for a name: its own, or the last before its gate.

    The `holder` may only carry the name's orders. It stands in if a restore has lost that revision.
    """
    if name not in (holder.document.bound or ()):
        return holder
    numbers = [sold["revision"]] if sold["revision"] else range(holder.document.revision - 1, 0, -1)
    stored = (each for each in map(read, numbers) if each and each.made_from.terms)
    return next((each for each in stored if name not in (each.document.bound or ())), holder)


class Awarded(NamedTuple):
    """The result of a day's offer: an award for each ladder, and the capacity that each holds."""

    awards: Sequence[ReserveAward] = ()
    held: Sequence[HeldReserve] = ()


class ReserveAuction(Auction[Offered]):
    """The auctions of paid reserves, which are sent an offer of ladders."""

    kind, noun, activity = "offers", "offer of reserves", "offering"
    table, entry_keys, owner_key = "reserves", ("ladders",), "reserve"
    why_disabled = "no reserves are configured"
    is_held_while_open = True

    def is_enabled(self, config: Config) -> bool:
        return bool(config.reserves)

    def gate_times(self, config: Config) -> dict[str, time]:
        return {name: each.gate_closure for name, each in config.reserves.items()}

    def first_gate_s(self, config: Config, day: date) -> int:
        return config.offer_gate_s(day)

    def names_in(self, document: Sheet) -> list[str]:
        assert isinstance(document, ReserveOffer)
        return [*dict.fromkeys(each["reserve"] for each in document.ladders)]

    def limiting_events(self, events: Sequence[Event], bound: Collection[str]) -> list[Event]:
        """Leave out the open reserves' awards, which would make the offer revise itself."""
        return without_awards(events, except_of=bound)

    def forecast(
        self, forecaster: ErrorForecaster, day: date
    ) -> tuple[Forecast, dict[str, Errors]]:
        return forecaster.before_reserve_gate(day), {}

    def horizon(
        self,
        config: Config,
        forecast: Forecast,
        events: Sequence[Event],
        is_bidding: bool,
        bound: Collection[str],
    ) -> Problem:
        return offering_horizon(config, forecast.inputs, events, is_bidding, bound)

    def choose(self, basis: Basis, options: SolverOptions) -> Offered:
        config, bound = basis.config, basis.bound
        offered = make_offer(
            config, basis.problem, basis.start_soc_mwh, options, basis.is_bidding, bound.sold
        )
        return replace(offered, ladders=[*bound.entries.get("ladders", ()), *offered.ladders])

    def draft(
        self, basis: Basis, choice: Offered, head: Head, credits: Sequence[str]
    ) -> ReserveOffer:
        return reserve_offer(basis.config, head, basis.forecast, choice, credits, basis.inputs)

    def own_settings(self, basis: Basis) -> tuple[object, ...]:
        return basis.config.reserves, basis.config.offer_gate_s(basis.day), basis.is_bidding

    def bound_in(self, standing: Standing, bids: Commitment | None) -> Bound:
        ladders = [each for each in self.ladders(standing) if each["reserve"] in standing.bound]
        return replace(super().bound_in(standing, bids), entries={"ladders": ladders})

    def ladders(self, standing: Standing) -> list[Ladder]:
        """Return the ladders that count. A reserve that was not submitted has no rungs in them."""
        ladders = []
        for name in standing.sold:
            source = standing.sources.get(name)
            shown = source or standing.latest
            for each in self.entries(shown.document if shown else None, [name])["ladders"]:
                ladders.append(each if source else each | {"rungs": []})
        return ladders

    def clear(
        self,
        battery: Battery,
        ladders: Sequence[Ladder],
        prices: History,
        now_s: float,
        earlier: Iterable[ReserveAward] = (),
    ) -> Awarded:
        """Return what these ladders were awarded, as far as prices and earlier results tell."""
        cleared = awards.clear(ladders, prices, now_s, earlier)
        return Awarded(cleared, awards.held(battery, ladders, cleared))


class EnergyAuction(Auction[Bids]):
    """The day-ahead auctions of energy, which are sent a sheet of bids."""

    kind, noun, activity = "bids", "bid sheet", "bidding"
    table, entry_keys, owner_key = "markets", ("orders", "groups"), "market"
    why_disabled = "bidding is off"
    is_held_while_open = False

    def is_enabled(self, config: Config) -> bool:
        return config.bidding.enabled

    def gate_times(self, config: Config) -> dict[str, time]:
        return {name: each.gate_closure for name, each in config.markets.items()}

    def first_gate_s(self, config: Config, day: date) -> int:
        return config.gate_closure_s(day)

    def names_in(self, document: Sheet) -> list[str]:
        return [*document.markets]

    def can_work_around(self, config: Config, bound: Collection[str]) -> bool:
        """Return whether all bound markets are still configured, so a problem can hold them."""
        return {*bound} <= config.markets.keys()

    def forecast(
        self, forecaster: ErrorForecaster, day: date
    ) -> tuple[Forecast, dict[str, Errors]]:
        return forecaster.with_errors(day)

    def horizon(
        self,
        config: Config,
        forecast: Forecast,
        events: Sequence[Event],
        is_bidding: bool,
        bound: Collection[str],
    ) -> Problem:
        return bidding_horizon(config, forecast.inputs, events)

    def choose(self, basis: Basis, options: SolverOptions) -> Bids:
        taken = [each["name"] for each in basis.bound.entries.get("groups", ())]
        known = basis.forecast, basis.errors, basis.start_soc_mwh
        return make_bids(basis.config, basis.problem, *known, options, taken)

    def draft(self, basis: Basis, choice: Bids, head: Head, credits: Sequence[str]) -> BidSheet:
        doubts, bound = [*assumption_notices(basis.reserve_awards)], basis.bound
        sheet = bid_sheet(basis.config, head, basis.forecast, choice, basis.events, credits, doubts)
        if not bound.sold:
            return sheet
        # The steps have what can be delivered of the bound markets, and the orders what was bid.
        own = self.entries(sheet, sheet.markets.keys() - bound.sold.keys())
        groups = [*own["groups"], *bound.entries["groups"]]
        return replace(
            sheet,
            orders=[*own["orders"], *bound.entries["orders"]],
            groups=groups or sheet.groups,
            warnings=[*sheet.warnings, *undelivered_notices(choice.expected)],
        )

    def own_settings(self, basis: Basis) -> tuple[object, ...]:
        config, day = basis.config, basis.day
        groups = (
            (name, each.exclusive_groups, each.blocks_per_group, price_range(config, name, day))
            for name, each in config.markets.items()
            if each.exclusive_groups
        )
        lots_mw = [market.lot_mw for market in config.markets.values()]
        capacities = {
            name: m.link_capacity for name, m in config.markets.items() if m.link_capacity
        }
        return lots_mw, config.gate_closure_s(day), *groups, *filter(None, [capacities])

    def deciding_inputs(self, basis: Basis) -> list[object]:
        """Return what changes the sheet's warnings without changing its horizon.

        That is an award that is only assumed, and an outage while all the power is blocked.
        """
        lacking_mw = blocked_unavailable_mw(basis.horizon, basis.events).tolist()
        return [*assumption_notices(basis.reserve_awards), *filter(None, lacking_mw)]

    def with_choice(self, made_from: SheetMadeFrom, choice: Bids) -> SheetMadeFrom:
        """Add the unrounded positions, and those that would have been bid without groups."""
        plain_mw = _positions_mw(choice.without_groups) if choice.without_groups else {}
        return replace(made_from, market_mw=_positions_mw(choice.expected), plain_mw=plain_mw)

    def clear(
        self,
        commitment: Commitment,
        prices: Inputs,
        reported: Reported,
        earlier: Sequence[Award] = (),
    ) -> Commitment:
        """Return the binding bids with the block order that each exclusive group cleared."""
        return commitment.cleared(prices, reported, earlier)


def _positions_mw(schedule: Schedule) -> dict[str, list[float]]:
    return {name: mw.tolist() for name, mw in Positions.of(schedule).by_market_mw.items()}


RESERVES, ENERGY = ReserveAuction(), EnergyAuction()
# By the kind of their documents, in the order of their gates.
AUCTIONS: dict[Kind, Auction[Any]] = {each.kind: each for each in (RESERVES, ENERGY)}


class Desk(Protocol):
    """Whatever carries out the stages of a trading day: the daemon, or a backfill."""

    def rounds(self) -> Iterable[object]:
        """Yield once for each time at which the documents are looked at."""

    def take_part(self, auction: Auction[Any]) -> None:
        """Make the auction's document, around the results of the auctions before it."""

    def deliver(self) -> None:
        """Plan the delivery of what was sold."""

    def settle(self) -> None:
        """Measure what was delivered."""


def trade_day(desk: Desk) -> None:
    """Go through a trading day in its order: offer, bid, deliver, settle."""
    for _ in desk.rounds():
        for auction in AUCTIONS.values():
            desk.take_part(auction)
    desk.deliver()
    desk.settle()
