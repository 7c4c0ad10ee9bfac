"""The auctions that the battery takes part in, and the order of a trading day.

An auction has a gate, a document that is sent to it, and a way of clearing. The daemon and a
backfill both go through `trade_day` and through these classes, so they trade by the same rules.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, time
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

from crosstide.config.root import Config
from crosstide.documents.bid_sheet import BidSheet, Sheet, bid_sheet
from crosstide.documents.offer import ReserveOffer, reserve_offer
from crosstide.documents.plan import Head, Kind, declared_events
from crosstide.documents.revision import GatedRevision, SheetMadeFrom
from crosstide.forecasting.forecaster import Forecast
from crosstide.forecasting.history import History
from crosstide.forecasting.scenarios import ErrorForecaster, Errors
from crosstide.inputs.series import Inputs
from crosstide.model.battery import Battery
from crosstide.model.calendar import parse_utc_s
from crosstide.model.events import Event
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.positions import Positions
from crosstide.model.problem import Problem
from crosstide.model.reserves import HeldReserve, without_awards
from crosstide.model.schedule import Schedule
from crosstide.solvers.options import SolverOptions
from crosstide.trading.bids import bidding_horizon
from crosstide.trading.commitment import Commitment
from crosstide.trading.groups.bidding import Bids, make_bids
from crosstide.trading.groups.clearing import Award, Reported
from crosstide.trading.groups.group import price_range
from crosstide.trading.reserves import awards
from crosstide.trading.reserves.awards import ReserveAward, assumption_notices
from crosstide.trading.reserves.ladders import Ladder, Offered, make_offer, offering_horizon

# What an auction's solve gives, before it is written as a document.
Choice = TypeVar("Choice")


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

    @property
    def day(self) -> date:
        return self.forecast.inputs.days[0]


class Auction(ABC, Generic[Choice]):
    """One kind of auction, held on the day before delivery."""

    # The kind of its document, and what messages call that document and making it.
    kind: ClassVar[Kind]
    noun: ClassVar[str]
    activity: ClassVar[str]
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
    def configured_gate_s(self, config: Config, day: date) -> int:
        """Return when the configuration has the whole document for this day become binding."""

    def gate_s(self, config: Config, day: date, published: GatedRevision | None = None) -> int:
        """Return when the day's document binds. New settings cannot delay a published gate."""
        gate_s = self.configured_gate_s(config, day)
        return min(gate_s, parse_utc_s(published.document.gate_closure)) if published else gate_s

    def is_open(
        self, config: Config, day: date, published: GatedRevision | None, now_s: float
    ) -> bool:
        """Return whether the day's document may still change.

        Once it is marked as binding, neither new settings nor a step of the clock open it again.
        """
        is_binding = published is not None and published.made_from.is_binding
        return now_s < self.gate_s(config, day, published) and not is_binding

    def limiting_events(self, events: Sequence[Event]) -> list[Event]:
        """Return those of the day's events that its document must work around."""
        return list(events)

    @abstractmethod
    def forecast(
        self, forecaster: ErrorForecaster, day: date
    ) -> tuple[Forecast, dict[str, Errors]]:
        """Return the day's forecast as it can be made before this gate, and its past errors."""

    @abstractmethod
    def horizon(
        self, config: Config, forecast: Forecast, events: Sequence[Event], is_bidding: bool
    ) -> Problem:
        """Return the problem in which its document is chosen."""

    @abstractmethod
    def choose(self, basis: Basis, options: SolverOptions) -> Choice:
        """Solve for what to send to the auction."""

    @abstractmethod
    def document(self, basis: Basis, choice: Choice, head: Head, credits: Sequence[str]) -> Sheet:
        """Return that choice as the document that is published."""

    @abstractmethod
    def deciding_settings(self, basis: Basis) -> tuple[object, ...]:
        """Return the settings that decide the document, beyond the battery and the markets."""

    def deciding_inputs(self, basis: Basis) -> list[object]:
        """Return the inputs that decide the document, beyond its horizon and the past errors."""
        return []

    def with_choice(self, made_from: SheetMadeFrom, choice: Choice) -> SheetMadeFrom:
        """Add to a revision's record whatever its delivery needs and its document does not hold."""
        return made_from

    def is_configured(self, config: Config, document: Sheet) -> bool:
        """Return whether the configuration still has all that this document trades in."""
        return document.markets.keys() <= config.markets.keys()


class Awarded(NamedTuple):
    """The result of a day's offer: an award for each ladder, and the capacity that each holds."""

    awards: Sequence[ReserveAward] = ()
    held: Sequence[HeldReserve] = ()


class ReserveAuction(Auction[Offered]):
    """The auctions of paid reserves, which are sent an offer of ladders."""

    kind, noun, activity = "offers", "offer of reserves", "offering"
    why_disabled = "no reserves are configured"
    is_held_while_open = True

    def is_enabled(self, config: Config) -> bool:
        return bool(config.reserves)

    def gate_times(self, config: Config) -> dict[str, time]:
        return {name: each.gate_closure for name, each in config.reserves.items()}

    def configured_gate_s(self, config: Config, day: date) -> int:
        return config.offer_gate_s(day)

    def limiting_events(self, events: Sequence[Event]) -> list[Event]:
        """Leave out the offer's own awards, which would otherwise make it revise itself."""
        return without_awards(events)

    def forecast(
        self, forecaster: ErrorForecaster, day: date
    ) -> tuple[Forecast, dict[str, Errors]]:
        return forecaster.before_reserve_gate(day), {}

    def horizon(
        self, config: Config, forecast: Forecast, events: Sequence[Event], is_bidding: bool
    ) -> Problem:
        return offering_horizon(config, forecast.inputs, events, is_bidding)

    def choose(self, basis: Basis, options: SolverOptions) -> Offered:
        return make_offer(
            basis.config, basis.horizon, basis.start_soc_mwh, options, basis.is_bidding
        )

    def document(
        self, basis: Basis, choice: Offered, head: Head, credits: Sequence[str]
    ) -> ReserveOffer:
        offer = reserve_offer(basis.config, head, basis.forecast, choice, credits, basis.inputs)
        return replace(offer, events=declared_events(basis.events))

    def deciding_settings(self, basis: Basis) -> tuple[object, ...]:
        return basis.config.reserves, basis.config.offer_gate_s(basis.day), basis.is_bidding

    def is_configured(self, config: Config, document: Sheet) -> bool:
        assert isinstance(document, ReserveOffer)
        has_reserves = all(each["reserve"] in config.reserves for each in document.ladders)
        return has_reserves and super().is_configured(config, document)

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
    why_disabled = "bidding is off"
    is_held_while_open = False

    def is_enabled(self, config: Config) -> bool:
        return config.bidding.enabled

    def gate_times(self, config: Config) -> dict[str, time]:
        return {name: each.gate_closure for name, each in config.markets.items()}

    def configured_gate_s(self, config: Config, day: date) -> int:
        return config.gate_closure_s(day)

    def forecast(
        self, forecaster: ErrorForecaster, day: date
    ) -> tuple[Forecast, dict[str, Errors]]:
        return forecaster.with_errors(day)

    def horizon(
        self, config: Config, forecast: Forecast, events: Sequence[Event], is_bidding: bool
    ) -> Problem:
        return bidding_horizon(config, forecast.inputs, events)

    def choose(self, basis: Basis, options: SolverOptions) -> Bids:
        return make_bids(
            basis.config, basis.horizon, basis.forecast, basis.errors, basis.start_soc_mwh, options
        )

    def document(self, basis: Basis, choice: Bids, head: Head, credits: Sequence[str]) -> BidSheet:
        doubts = [*assumption_notices(basis.reserve_awards)]
        sheet = bid_sheet(basis.config, head, basis.forecast, choice, basis.events, credits, doubts)
        return replace(sheet, events=declared_events(basis.events))

    def deciding_settings(self, basis: Basis) -> tuple[object, ...]:
        config, day = basis.config, basis.day
        groups = (
            (name, each.exclusive_groups, each.blocks_per_group, price_range(config, name, day))
            for name, each in config.markets.items()
            if each.exclusive_groups
        )
        lots_mw = [market.lot_mw for market in config.markets.values()]
        return lots_mw, config.gate_closure_s(day), *groups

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

    def take_part(self, auction: Auction[Any]) -> None:
        """Make the auction's document, around the results of the auctions before it."""

    def deliver(self) -> None:
        """Plan the delivery of what was sold."""

    def settle(self) -> None:
        """Measure what was delivered."""


def trade_day(desk: Desk) -> None:
    """Go through a trading day in its order: offer, bid, deliver, settle."""
    for auction in AUCTIONS.values():
        desk.take_part(auction)
    desk.deliver()
    desk.settle()
