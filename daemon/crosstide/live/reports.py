"""What an operator says was submitted or has cleared: checking it, and showing how it stands."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

from crosstide.auctions import Auction
from crosstide.config.root import Config
from crosstide.documents.bid_sheet import BidSheet, Sheet
from crosstide.documents.standing import Reports, Standing, Volume
from crosstide.errors import InputError
from crosstide.model.calendar import SLOT_S, day_of, day_span_s, iso_utc, parse_utc_s
from crosstide.model.settings import Time
from crosstide.trading.commitment import Sold
from crosstide.trading.groups.clearing import Reported, reported_as
from crosstide.trading.groups.group import Group

# For how long after a delivery day its reports are taken.
REPORTING_DAYS = 13
# More than the battery can deliver may really have been sold, but not this many times as much.
_MOST_TIMES_RATING = 10


class Gate(Sold):
    """One market or reserve on one day. While it is open, `revision` is what would count."""

    name: str
    gate_closure: Time
    is_binding: bool
    has_orders: bool
    """Whether the latest revision has any for it."""
    differs: bool
    """Whether it is open, and the latest revision's orders differ from the submitted ones."""


def gates_of(auction: Auction[Any], standing: Standing) -> list[Gate]:
    """Return how each market or reserve of the day's latest document stands."""
    latest, differing = (
        standing.latest.document if standing.latest else None,
        auction.differing(standing),
    )
    return [
        Gate(
            name=name,
            gate_closure=iso_utc(standing.gates_s[name]),
            is_binding=name in standing.bound,
            **sold,
            has_orders=auction.differs(latest, None, name),
            differs=name in differing,
        )
        for name, sold in standing.sold.items()
        if name in standing.gates_s
    ]


def require_recent(config: Config, day: date, now_s: int) -> None:
    """Raise InputError if the day is too long past for any report."""
    if (day_of(now_s, config.zone) - day).days > REPORTING_DAYS:
        raise InputError(f"{day} is over, and reports are taken for only {REPORTING_DAYS} days")


def require_bound(auction: Auction[Any], standing: Standing, names: Collection[str]) -> None:
    """Raise InputError if the gate of any of these markets or reserves is still open."""
    if still_open := [name for name in names if name not in standing.bound]:
        name, gates_s = still_open[0], standing.gates_s
        whose = f"the gate of {name}" if len({*gates_s.values()}) > 1 else "its gate"
        raise InputError(
            f"the {auction.noun} for {standing.day} can still change: {whose} closes at "
            f"{iso_utc(gates_s.get(name, max(gates_s.values())))}"
        )


def names_submitted(
    auction: Auction[Any], standing: Standing, document: Sheet | None, names: Sequence[str] | None
) -> list[str]:
    """Return the markets or reserves that a submission of this revision, or of none, is for.

    By default they are all whose gate was still open when the revision was made, or all of the
    day's if `document` is None. Raises InputError if a given name is unknown, or if its gate had
    closed before the revision was made.
    """
    key, known = auction.table, auction.names_in(document) if document else [*standing.sold]
    too_late = (document.bound if document else None) or {}
    for name in names or ():
        if name not in known:
            raise InputError(f"{key}: there is no {name!r} ({key}: {', '.join(known) or 'none'})")
        if document and name in too_late:
            raise InputError(
                f"revision: {document.revision} was made after the gate of {name} had closed"
            )
    return [*(names or (name for name in known if name not in too_late))]


def without_confirmed(standing: Standing, names: Sequence[str]) -> list[str]:
    """Return these names without any that is closed and has a submission, unless all are such.

    A submission that names no market must not undo, by accident, one that has already cleared.
    """
    others = [name for name in names if not (name in standing.bound and name in standing.submitted)]
    return others or [*names]


def replacement_warnings(
    standing: Standing, revision: int | None, names: Sequence[str]
) -> Iterator[str]:
    """Yield a warning for each closed name whose submitted revision this one replaces."""
    for name in names:
        if name in standing.bound and standing.submitted.get(name) not in (None, revision):
            yield f"this replaces revision {standing.submitted[name]} for {name}, which has closed"


def with_submission(standing: Standing, revision: int | None, names: Sequence[str]) -> Reports:
    """Return the day's reports with this revision, or none, as submitted for these names."""
    reports, submitted = standing.reports, {**standing.submitted, **dict.fromkeys(names, revision)}
    return replace(reports, submitted={**reports.submitted, standing.kind: submitted})


def with_full_names(sheet: BidSheet, accepted: Reported) -> Reported:
    """Return a result for this revision with each group's market before its name."""
    full = {each["name"]: f"{each['market']}:{each['name']}" for each in sheet.groups or ()}
    return {full.get(name, name): block for name, block in accepted.items()}


def results_of(groups: Sequence[Group], reported: Reported) -> Reported:
    """Return the results of these groups by their full names, which no submission changes."""
    names = ((each.full_name, reported_as(each, reported)) for each in groups)
    return {full_name: reported[name] for full_name, name in names if name is not None}


def require_blocks(day: date, groups: Sequence[Group], accepted: Reported) -> None:
    """Raise InputError unless a result names only these groups, and their own block orders.

    A group may be left out, or have None to say that none of its block orders was accepted.
    """
    by_name = {name: each for each in groups for name in (each.name, each.full_name)}
    if accepted and not by_name:
        raise InputError(f"the orders that count for {day} have no exclusive groups")
    for name, block in accepted.items():
        if name not in by_name:
            known = ", ".join(each.name for each in groups)
            raise InputError(f"accepted: there is no group {name!r} (groups: {known})")
        group = by_name[name]
        if block is not None and block not in group.block_names:
            blocks = f"{group.block_names[0]} to {group.block_names[-1]}"
            raise InputError(f"accepted: {group.name} has no block {block!r} (blocks: {blocks})")


def volumes_by_market(
    config: Config, day: date, rows: Sequence[tuple[str, Volume]]
) -> Mapping[str, list[Volume]]:
    """Return reported volumes by market. Raise InputError for the first row that is wrong.

    A row must name a configured market, lie on quarter-hours within the day, and not be far beyond
    the battery's rating. Rows are not checked against each other.
    """
    first_s, last_s = day_span_s(day, config.zone)
    rated_mw = max(config.battery.charge_mw, config.battery.discharge_mw)
    by_market: dict[str, list[Volume]] = {}
    for number, (market, volume) in enumerate(rows, start=1):
        place = f"volumes[{number}]"
        start_s, end_s = parse_utc_s(volume["start"]), parse_utc_s(volume["end"])
        if market not in config.markets:
            known = ", ".join(config.markets)
            raise InputError(f"{place}.market: there is no {market!r} (markets: {known})")
        if not first_s <= start_s < end_s <= last_s:
            span = f"{iso_utc(first_s)} to {iso_utc(last_s)}"
            raise InputError(f"{place}: give a start before the end, both within {day} ({span})")
        if start_s % SLOT_S or end_s % SLOT_S:
            raise InputError(f"{place}: the start and the end must lie on quarter-hours")
        if abs(volume["volume_mw"]) > _MOST_TIMES_RATING * rated_mw:
            raise InputError(
                f"{place}.volume_mw: {volume['volume_mw']:g} is far beyond the battery's "
                f"{rated_mw:g} MW; is it in kW?"
            )
        by_market.setdefault(market, []).append(volume)
    return by_market


def excess_warnings(config: Config, by_market: Mapping[str, Sequence[Volume]]) -> Iterator[str]:
    """Yield a warning for each market whose volumes add up to more than the battery's rating."""
    battery = config.battery
    for market, volumes in by_market.items():
        sold_mw: dict[int, float] = defaultdict(float)
        for each in volumes:
            for at_s in range(parse_utc_s(each["start"]), parse_utc_s(each["end"]), SLOT_S):
                sold_mw[at_s] += each["volume_mw"]
        # A purchase abroad is larger at the market than at the meter.
        kept = config.route_efficiency(market)
        least_mw, most_mw = -battery.charge_mw / kept - 1e-3, battery.discharge_mw + 1e-3
        if beyond_s := [at_s for at_s, mw in sold_mw.items() if not least_mw <= mw <= most_mw]:
            yield (
                f"the volumes in {market} add up to {sold_mw[min(beyond_s)]:g} MW from "
                f"{iso_utc(min(beyond_s))}, which is beyond the battery's rating"
            )
