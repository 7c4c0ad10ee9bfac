"""A trader's own book of one day: what was published and reported, and what was therefore sold.

It shares no code with the daemon. Volumes are at the market, and positive when sold.
"""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from statistics import fmean
from typing import NamedTuple

from tests.life.awards import Award
from tests.life.published import Published
from tests.life.world import (
    ABROAD,
    HOME,
    HOUR_S,
    ONE_DAY,
    QUARTER_S,
    Markets,
    Settings,
    at_hour_s,
    parse_s,
)

KINDS = ("bids", "offers")
_OWNERS = {"orders": "market", "groups": "market", "ladders": "reserve"}


@dataclass(frozen=True)
class SellingSettings(Settings):
    link_capacity: str | None = None

    def tables(self, markets):
        tables = super().tables(markets)
        if self.link_capacity:
            tables["markets"][ABROAD]["link_capacity"] = self.link_capacity
        return tables

    def gates_s(self, kind, day):
        """Return when each market or each reserve binds."""
        if kind == "bids":
            own_s = {name: self.market_gate_s(name, day) for name in (HOME, ABROAD)}
        else:
            own_s = {each.name: at_hour_s(day - ONE_DAY, each.gate_hour) for each in self.reserves}
        first_s = self.gate_s(day) if kind == "bids" else self.offer_gate_s(day)
        return own_s if self.has_separate_gates else dict.fromkeys(own_s, first_s)


class Seen(NamedTuple):
    """A revision, with when it was published and under which settings."""

    published: Published
    at_s: int
    settings: SellingSettings

    @property
    def number(self):
        return self.published.revision

    def entries(self, key, name):
        """Return one market's orders or groups, or one reserve's ladders."""
        return [e for e in self.published.document.get(key) or () if e[_OWNERS[key]] == name]


@dataclass
class Book:
    day: date
    markets: Markets
    # By kind, and then by market or reserve.
    gates_s: dict
    # By kind and number.
    revisions: dict = field(default_factory=lambda: {kind: {} for kind in KINDS})
    # By market or reserve, the number of the revision that was submitted, or None.
    submitted: dict = field(default_factory=dict)
    # By market and group, the block that was reported as accepted, or None.
    results: dict = field(default_factory=dict)
    # By market, the periods that were reported as cleared.
    volumes: dict = field(default_factory=dict)
    # By reserve and start, the power that was reported as awarded.
    awarded_mw: dict = field(default_factory=dict)
    # By group, the block that the plan assumes. Until the prices are out, it may be any.
    assumed: dict = field(default_factory=dict)

    def see(self, published, now_s, settings):
        seen = Seen(published, now_s, settings)
        self.revisions[published.kind].setdefault(published.revision, seen)

    def bound(self, kind, now_s):
        return [name for name, gate_s in self.gates_s[kind].items() if gate_s <= now_s]

    def in_time(self, kind, number):
        """Return the names whose gate was open when this revision was published."""
        at_s = self.revisions[kind][number].at_s
        return [name for name, gate_s in self.gates_s[kind].items() if at_s < gate_s]

    def submit(self, number, names):
        """Note a submission. The results of the groups that it replaces no longer count."""
        for name in names:
            if name in self.gates_s["bids"] and self.sold("bids", name)["revision"] != number:
                self.results = {key: each for key, each in self.results.items() if key[0] != name}
            self.submitted[name] = number

    def submit_with_result(self, kind, number, named, now_s):
        """Note what a result implies for its own names, and for bound ones with no submission."""
        unsaid = {*self.bound(kind, now_s)} - self.submitted.keys()
        self.submit(number, unsaid.union(named).intersection(self.in_time(kind, number)))

    def last_before_gate(self, kind, name):
        earlier = (e for e in self.revisions[kind].values() if e.at_s < self.gates_s[kind][name])
        return max(earlier, key=lambda each: each.number, default=None)

    def sold(self, kind, name):
        """Return whose orders count and how that is known, as a plan must state it."""
        if name in self.volumes:
            return {"revision": self.submitted.get(name), "origin": "reported"}
        if name in self.submitted:
            return {"revision": self.submitted[name], "origin": "submitted"}
        last = self.last_before_gate(kind, name)
        if last and last.settings.requires_submission:
            return {"revision": None, "origin": "unconfirmed"}
        return {"revision": last and last.number, "origin": "assumed"}

    def source(self, kind, name):
        """Return the revision whose orders count, or None."""
        return self.revisions[kind].get(self.sold(kind, name)["revision"])

    @property
    def terms(self):
        """The settings that give the link its rent, levy, losses and kind of capacity."""
        return (self.source("bids", ABROAD) or self.last_before_gate("bids", ABROAD)).settings

    def groups(self, market):
        source = self.source("bids", market)
        return source.entries("groups", market) if source and market not in self.volumes else []

    def cleared_mw(self, market):
        """Return what the market's auction cleared, by quarter-hour."""
        if market in self.volumes:
            return _by_quarter(self.volumes[market])
        source, total_mw = self.source("bids", market), Counter()
        for order in source.entries("orders", market) if source else ():
            total_mw.update(_by_quarter([order], order["side"]))
        for group in self.groups(market):
            if block := self._accepted(group):
                total_mw.update(_by_quarter(block["periods"], group["side"]))
        return total_mw

    def position_mw(self, market):
        """Return the market's position at the meter, by quarter-hour."""
        kept = 1.0 if market == HOME else self.terms.link_efficiency
        cleared_mw = self.cleared_mw(market).items()
        return Counter({at_s: mw / kept if mw > 0 else mw * kept for at_s, mw in cleared_mw})

    def bought_mw(self):
        """Return the link capacity that was bought, by quarter-hour and whether it is to export."""
        if self.terms.link_capacity != "bought":
            return Counter()
        needs_mw = [self.cleared_mw(ABROAD)]
        if source := self.source("bids", ABROAD):
            needs_mw += (_by_quarter([e], e["side"]) for e in source.entries("orders", ABROAD))
            for group in source.entries("groups", ABROAD):
                needs_mw += (_by_quarter(e["periods"], group["side"]) for e in group["blocks"])
        bought_mw = Counter()
        for need_mw in needs_mw:
            bought_mw |= Counter({(at_s, mw > 0): abs(mw) for at_s, mw in need_mw.items()})
        return bought_mw

    def awards(self, now_s):
        """Return the award of each block of each reserve whose gate has closed."""
        awards = []
        for name in self.bound("offers", now_s):
            source = self.source("offers", name)
            offer = source or self.last_before_gate("offers", name)
            for ladder in offer.entries("ladders", name) if offer else ():
                hours_s = range(parse_s(ladder["start"]), parse_s(ladder["end"]), HOUR_S)
                prices = [self.markets.at(name, at_s) for at_s in hours_s]
                # A price is no result until the reserve's own auction has closed.
                is_known = None not in prices and parse_s(ladder["gate_closure"]) <= now_s
                award = Award.of(ladder, round(fmean(prices), 9) if is_known else None)
                power_mw = self.awarded_mw.get((name, award.start_s), award.power_mw * bool(source))
                awards.append(award._replace(power_mw=power_mw))
        return awards

    def _accepted(self, group):
        """Return the block as reported, or else the best at the prices, or else as assumed."""
        market, blocks = group["market"], group["blocks"]
        if (key := (market, group["name"])) in self.results:
            return next((each for each in blocks if each["name"] == self.results[key]), None)
        if self.markets.at(market, parse_s(group["start"])) is None:
            name = self.assumed.get(":".join(key)) or self.assumed.get(group["name"])
            return next((each for each in blocks if each["name"] == name), blocks[0])

        def surplus(block):
            volumes_mw = _by_quarter(block["periods"], group["side"])
            gain = sum(
                mw * (self.markets.at(market, at_s) - block["limit_price"])
                for at_s, mw in volumes_mw.items()
            )
            return round(gain / abs(volumes_mw.total()), 6)

        return max(blocks, key=surplus)


def _by_quarter(periods, side="sell"):
    volumes_mw = Counter()
    for each in periods:
        for at_s in range(parse_s(each["start"]), parse_s(each["end"]), QUARTER_S):
            volumes_mw[at_s] += each["volume_mw"] * (1 if side == "sell" else -1)
    return volumes_mw
