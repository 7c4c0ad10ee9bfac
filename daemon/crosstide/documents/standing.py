"""How a day stands in one auction: which gates have closed, and whose orders count.

A sheet is only advice. What was sold follows from it and from what operators have reported.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

import numpy as np

from crosstide.config.root import Config
from crosstide.documents.bid_sheet import BidSheet, Sheet
from crosstide.documents.groups import read_groups
from crosstide.documents.plan import Kind
from crosstide.documents.revision import GatedRevision, forecast_of
from crosstide.inputs.series import Inputs
from crosstide.model.calendar import HOUR_S, SLOT_S, day_span_s, parse_utc_s
from crosstide.model.positions import Positions, Solver
from crosstide.model.settings import Record, Time
from crosstide.trading.commitment import Commitment, Sold, commit
from crosstide.trading.terms import Terms, for_delivery, with_terms_of


class Volume(Record):
    start: Time
    end: Time
    volume_mw: float
    """At the market, and positive when sold."""


@dataclass(frozen=True, eq=False)
class Reports:
    """What operators have said of one day's orders. The fields are the stored keys."""

    # Counts the day's reports of any kind, so that a restore can tell which copy is newer.
    number: int = 0
    # By the kind of document, and then by market or reserve: the revision submitted, or None.
    submitted: Mapping[Kind, Mapping[str, int | None]] = field(default_factory=dict)
    # By market, all that cleared there.
    volumes: Mapping[str, Sequence[Volume]] = field(default_factory=dict)
    # The terms when volumes were first reported, for a day that has no sheet.
    terms: Terms | None = None


@dataclass(frozen=True, eq=False)
class Standing:
    """One day in one auction, by the names of its markets or reserves."""

    kind: Kind
    day: date
    latest: GatedRevision | None
    reports: Reports
    # Whether any of the document may still change, and the names that no longer may.
    is_open: bool
    bound: frozenset[str]
    gates_s: Mapping[str, int]
    # Whose orders count for each name; for an open one, if its gate closed now.
    sold: Mapping[str, Sold]
    # The revision that holds each name's orders. A name without orders has none.
    sources: Mapping[str, GatedRevision]
    # The revision whose terms count, for each name that has orders or reported volumes.
    made_in: Mapping[str, GatedRevision]

    @property
    def submitted(self) -> Mapping[str, int | None]:
        return self.reports.submitted.get(self.kind, {})

    @property
    def submitted_documents(self) -> dict[str, Sheet | None]:
        """For each name that has a submission: the revision submitted, or None if none was."""
        sources = self.sources
        return {
            name: sources[name].document if name in sources else None for name in self.submitted
        }

    @property
    def binding(self) -> dict[str, Sold]:
        """Whose orders count for each name whose gate has closed."""
        return {name: each for name, each in self.sold.items() if name in self.bound}

    @cached_property
    def base(self) -> GatedRevision | None:
        """The newest revision whose orders count, or else the latest one."""
        return max(self.sources.values(), key=_number, default=self.latest)

    @property
    def whole_sheet(self) -> GatedRevision | None:
        """The one revision that holds all the orders that count, if there is one."""
        is_whole = self.sources.keys() == self.sold.keys() and not self.reports.volumes
        return self.base if is_whole and len([*self.by_source()]) == 1 else None

    @property
    def terms(self) -> Terms | None:
        """The terms of the base revision, but each name's as they were in its own revision."""
        terms = self.base.made_from.terms if self.base else self.reports.terms
        return self.with_terms(terms, self.made_in)

    def with_terms(self, terms: Terms | None, names: Mapping[str, object]) -> Terms | None:
        """Return these terms with each of these names' as they were in its own revision."""
        table = "markets" if self.kind == "bids" else "reserves"
        for name in names:
            if source := self.made_in.get(name):
                terms = with_terms_of(terms, source.made_from.terms, table, name)
        return terms

    def by_source(self) -> Iterator[tuple[GatedRevision, list[str]]]:
        """Yield each revision whose orders count, newest first, with the names that it serves."""
        by_number = {_number(each): each for each in self.sources.values()}
        for number, source in sorted(by_number.items(), reverse=True):
            yield source, [name for name, each in self.sources.items() if _number(each) == number]


def commitment_of(config: Config, bids: Standing) -> Commitment | None:
    """Return what was sold in the markets whose gate has closed, before any group is cleared.

    Returns None if none has closed, or if the day has neither a sheet nor reported volumes.
    """
    base, volumes, sold = bids.base, bids.reports.volumes, bids.binding
    if not (bids.bound and (base or volumes)):
        return None
    terms, start_s = bids.terms, _grid_s(config, bids.day, ())
    forecast, solver = Inputs((bids.day,), {}), Solver(name="none", solve_s=0.0, gap=0.0)
    if base:
        forecast, start_s = forecast_of(base).inputs, base.document.steps.start_s
        solver = base.document.solver | {"solve_s": 0.0}
    then = for_delivery(config, terms)
    whole = commit(then, Positions(start_s, {}), forecast, solver)
    for source, names in bids.by_source():
        own = _own_commitment(whole, source)
        whole = whole.with_markets_of(own, [name for name in names if name in sold])
    for name in (name for name in volumes if name in then.markets):
        positions = _at_meter(then, bids.day, name, volumes[name])
        # Capacity that was bought for a submitted sheet is paid for, whatever else cleared.
        needs = [positions, *(whole.needs if name in bids.sources else ())]
        cleared = replace(whole, positions=positions, groups=(), needs=needs)
        whole = whole.with_markets_of(cleared, [name])
    revision = max((each["revision"] or 0 for each in sold.values()), default=0)
    return replace(whole, revision=revision, sold=sold)


def plain_positions_of(bids: Standing) -> Positions | None:
    """Return what would have been bid without exclusive groups, if one sheet says that."""
    if (sheet := bids.whole_sheet) is None:
        return None
    by_market_mw = {name: np.array(mw) for name, mw in sheet.made_from.plain_mw.items()}
    return Positions(sheet.document.steps.start_s, by_market_mw) if by_market_mw else None


def _own_commitment(like: Commitment, sheet: GatedRevision) -> Commitment:
    """Return all the orders of one sheet, on the configuration of this commitment."""
    document, config = sheet.document, like.config
    assert isinstance(document, BidSheet)
    by_market_mw = {name: np.array(mw) for name, mw in sheet.made_from.market_mw.items()}
    positions = Positions(document.steps.start_s, by_market_mw)
    # For a market that was already bound, the steps have only as much as could be delivered.
    for name in (name for name in document.bound or () if name in config.markets):
        carried = _at_meter(config, document.day, name, [*_first_volumes(document, name)])
        positions = positions.with_markets_of(carried, [name])
    groups = read_groups(config, document.groups or ())
    return commit(config, positions, like.forecast, like.solver, groups=groups)


def _first_volumes(sheet: BidSheet, market: str) -> Iterator[Volume]:
    """Yield a market's fixed volumes, and those of each of its groups' first block order."""
    sides = [(each["side"], each) for each in sheet.orders if each["market"] == market]
    groups = (each for each in sheet.groups or () if each["market"] == market)
    periods = [(each["side"], period) for each in groups for period in each["blocks"][0]["periods"]]
    for side, each in (*sides, *periods):
        volume_mw = each["volume_mw"] if side == "sell" else -each["volume_mw"]
        yield Volume(start=each["start"], end=each["end"], volume_mw=volume_mw)


def _at_meter(config: Config, day: date, market: str, volumes: Sequence[Volume]) -> Positions:
    """Return volumes at a market as its position at the meter. Those that overlap add up."""
    spans_s = [(parse_utc_s(each["start"]), parse_utc_s(each["end"])) for each in volumes]
    start_s = _grid_s(config, day, [at_s for span_s in spans_s for at_s in span_s])
    volume_mw = np.zeros(start_s.size)
    for (first_s, last_s), each in zip(spans_s, volumes, strict=True):
        volume_mw[(start_s >= first_s) & (start_s < last_s)] += each["volume_mw"]
    kept = config.route_efficiency(market)
    return Positions(
        start_s, {market: volume_mw.round(9) * np.where(volume_mw > 0, 1 / kept, kept)}
    )


def _grid_s(config: Config, day: date, edges_s: Sequence[int]) -> np.ndarray:
    """Return the starts of the day's longest steps, up to an hour, that have all these edges."""
    first_s, last_s = day_span_s(day, config.zone)
    fitting = (s for s in (HOUR_S, 2 * SLOT_S) if all((at - first_s) % s == 0 for at in edges_s))
    return np.arange(first_s, last_s, next(fitting, SLOT_S))


def _number(revision: GatedRevision) -> int:
    return revision.document.revision
