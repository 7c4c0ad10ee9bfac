"""A revision as it is stored: the document, and what it was made from, which is never published."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import date
from typing import Any, Generic, Self, TypeVar

import numpy as np

from crosstide.config.root import Config
from crosstide.documents.bid_sheet import BidSheet, Sheet
from crosstide.documents.groups import read_groups
from crosstide.documents.offer import ReserveOffer
from crosstide.documents.plan import Plan, Published
from crosstide.forecasting.forecaster import Forecast
from crosstide.inputs.required import market_key, valuing_keys
from crosstide.inputs.series import Input, Inputs, Origin
from crosstide.model.arrays import index_at
from crosstide.model.calendar import SLOT_S
from crosstide.model.positions import Positions, Solver
from crosstide.model.series import Series
from crosstide.trading.commitment import Commitment, commit
from crosstide.trading.terms import Terms, for_delivery

_PUBLISHED = Origin("the prices that were published", "stand_in")


@dataclass(frozen=True, eq=False, kw_only=True)
class MadeFrom:
    """What a revision was made from, to tell later whether it is out of date.

    The fields are the stored keys. An absent one matches nothing, and so causes a revision.
    """

    # Fingerprints: of the settings, and of how each series is configured.
    settings: str = ""
    series: Mapping[str, str] | None = None

    def to_json(self) -> dict[str, object]:
        return {
            key: {name: each.to_json() for name, each in value.items()}
            if key in self._SERIES
            else value
            for key, value in vars(self).items()
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        values = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        for key in values.keys() & cls._SERIES:
            values[key] = {name: Input.from_json(each) for name, each in values[key].items()}
        return cls(**values)

    _SERIES = frozenset[str]()


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanMadeFrom(MadeFrom):
    _SERIES = frozenset({"inputs", "following"})

    inputs: Mapping[str, Input] = field(default_factory=dict)
    following: Mapping[str, Input] = field(default_factory=dict)
    # Fingerprints: of the events, and of each step's prices and limits, by its end.
    events: str = ""
    steps: Mapping[str, str] = field(default_factory=dict)
    measurement_id: int = 0
    # The spans of the steps that the battery's own state has changed.
    forced: Sequence[Sequence[int]] = ()
    is_stopgap: bool = False
    is_restored: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class SheetMadeFrom(MadeFrom):
    _SERIES = frozenset({"forecast"})

    # The day and its look-ahead.
    days: Sequence[str] = ()
    forecast: Mapping[str, Input] = field(default_factory=dict)
    # Fingerprints: of the horizon's prices and limits, and of the events.
    inputs: str = ""
    event: str = ""
    # Unrounded, unlike the published steps.
    market_mw: Mapping[str, Sequence[float]] = field(default_factory=dict)
    terms: Terms | None = None
    is_binding: bool = False
    # Only with exclusive groups: each market's past errors, and the bids without any groups.
    errors: Mapping[str, Mapping[str, str | float]] = field(default_factory=dict)
    plain_mw: Mapping[str, Sequence[float]] = field(default_factory=dict)


Body = TypeVar("Body", bound=Published, covariant=True)
Made = TypeVar("Made", bound=MadeFrom, covariant=True)


@dataclass(frozen=True, eq=False)
class Revision(Generic[Body, Made]):
    document: Body
    made_from: Made

    def numbered(self, revision: int) -> Self:
        return replace(self, document=replace(self.document, revision=revision))


PlanRevision = Revision[Plan, PlanMadeFrom]
SheetRevision = Revision[BidSheet, SheetMadeFrom]
OfferRevision = Revision[ReserveOffer, SheetMadeFrom]
GatedRevision = Revision[Sheet, SheetMadeFrom]


def forecast_of(sheet: GatedRevision) -> Forecast:
    days = tuple(map(date.fromisoformat, sheet.made_from.days))
    methods = {name: market["forecast"] for name, market in sheet.document.markets.items()}
    return Forecast(Inputs(days, sheet.made_from.forecast), methods)


def commitment_of(config: Config, sheet: SheetRevision) -> Commitment:
    bids, made_from = sheet.document, sheet.made_from
    by_market_mw = {name: np.array(mw) for name, mw in made_from.market_mw.items()}
    solver = Solver(name=bids.solver["name"], solve_s=0.0, gap=bids.solver["gap"])
    positions, forecast = Positions(bids.steps.start_s, by_market_mw), forecast_of(sheet).inputs
    groups = read_groups(for_delivery(config, made_from.terms), bids.groups) if bids.groups else ()
    return commit(config, positions, forecast, solver, made_from.terms, bids.revision, groups)


def plain_positions_of(sheet: SheetRevision) -> Positions | None:
    """Return what the sheet would have bid without exclusive groups, if that is known."""
    by_market_mw = {name: np.array(mw) for name, mw in sheet.made_from.plain_mw.items()}
    return Positions(sheet.document.steps.start_s, by_market_mw) if by_market_mw else None


def prices_in(document: Published, config: Config, rates: Mapping[str, Input]) -> dict[str, Input]:
    """Return the prices in a document's steps, to stand in for series that are not at hand.

    Steps give euros, so a market in another currency needs some rate among `rates`.
    """
    steps, found = document.steps, {}
    start_s, minutes = int(steps.start_s[0]), round(steps.hours.max() * 60)
    at = index_at(steps.start_s, np.arange(start_s, steps.end_s[-1], SLOT_S))
    for name, prices in zip(steps.markets, steps.price_eur_per_mwh[:, at], strict=True):
        rate_key, rate = market_key(name, "per_eur"), 1.0
        if name in config.markets and config.markets[name].per_eur:
            known = rates[rate_key].series.trimmed().values if rate_key in rates else np.empty(0)
            rate = float(known[-1]) if known.size else np.nan
        for key in valuing_keys(config, name) if name in config.markets else ():
            values = np.full(at.size, rate) if key == rate_key else prices * rate
            found[key] = Input.of(Series(start_s, values, minutes * ~np.isnan(values)), _PUBLISHED)
    return found
