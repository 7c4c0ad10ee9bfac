"""What each block of an offer must hold, from the published ladders, the prices and the reports.

It shares no code with the daemon's own clearing.
"""

from dataclasses import dataclass, field
from itertools import compress
from statistics import fmean
from typing import NamedTuple

from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock
from tests.life.limits import Amounts
from tests.life.world import HOME, HOUR_S, ONE_DAY, RESERVES, at_hour_s, parse_s


class Award(NamedTuple):
    reserve: str
    start_s: int
    end_s: int
    direction: str
    sustain_minutes: float
    power_mw: float
    price_eur_per_mw_h: float | None = None
    origin: str = "assumed"

    @classmethod
    def of(cls, ladder, price=None):
        """With no price, the whole offer."""
        rungs = [r for r in ladder["rungs"] if price is None or r["price_eur_per_mw_h"] <= price]
        span_s = parse_s(ladder["start"]), parse_s(ladder["end"])
        terms = ladder["direction"], ladder["sustain_minutes"]
        result = (
            sum(r["volume_mw"] for r in rungs),
            price,
            "assumed" if price is None else "inferred",
        )
        return cls(ladder["reserve"], *span_s, *terms, *result)

    def as_block(self, settings):
        blocked = Blocked(**amounts_of(settings, self, self.power_mw)._asdict())
        return EmergencyBlock(start_s=self.start_s, end_s=self.end_s, blocked=blocked)


def amounts_of(settings, terms, power_mw):
    """What this much of a reserve holds back."""
    up_mw, down_mw = (power_mw * (terms.direction != other) for other in ("down", "up"))
    hours = terms.sustain_minutes / 60
    return Amounts(
        floor_mwh=up_mw * hours / settings.efficiency,
        headroom_mwh=down_mw * hours * settings.efficiency,
        charge_mw=down_mw,
        discharge_mw=up_mw,
    )


def pro_rata_mw(settings, awards, spare):
    """By reserve, how much of its award fits into what is spare, which they share pro rata."""
    wanted = {each.reserve: amounts_of(settings, each, each.power_mw) for each in awards}
    totals = map(sum, zip(*wanted.values(), strict=True))
    shares = [
        max(left, 0) / total if total else 1 for left, total in zip(spare, totals, strict=False)
    ]
    return {
        each.reserve: each.power_mw * min([1, *compress(shares, wanted[each.reserve])])
        for each in awards
    }


@dataclass
class Ledger:
    # By day, reserve and start: all that was inferred or reported.
    known: dict = field(default_factory=dict)
    at_backup: dict = field(default_factory=dict)
    # The reported ones, as they stood at their day's last report. No restore loses these.
    reported: dict = field(default_factory=dict)
    # By reserve and hour, as of the last fetch. A start or a reload forgets them.
    prices: dict = field(default_factory=dict)
    # By day, the reserves of the offer in the backup; and those whose source a restore has lost.
    offered_at_backup: dict = field(default_factory=dict)
    lost: set = field(default_factory=set)

    def fetch(self, markets, today):
        hours_s = range(markets.series[HOME].start_s, at_hour_s(today + 2 * ONE_DAY), HOUR_S)
        names = [name for name in RESERVES if name in markets.series]
        self.prices = {(name, at_s): markets.at(name, at_s) for name in names for at_s in hours_s}

    def awards(self, offer):
        whole = map(Award.of, offer.document["ladders"])
        return [self.known.get((offer.day, each.reserve, each.start_s), each) for each in whole]

    def infer(self, offer, now_s, settings):
        """A price decides a block until that begins. It only values a block that was reported."""
        configured = {each.name for each in settings.reserves}
        for ladder, old in zip(offer.document["ladders"], self.awards(offer), strict=True):
            hours_s = range(old.start_s, old.end_s, HOUR_S)
            prices = [self.prices.get((old.reserve, at_s)) for at_s in hours_s]
            is_lost = (offer.day, old.reserve) in self.lost and old.reserve not in configured
            if is_lost or None in prices or now_s < parse_s(ladder["gate_closure"]):
                continue
            key, price = (offer.day, old.reserve, old.start_s), round(fmean(prices), 9)
            if old.origin == "reported":
                if old.price_eur_per_mw_h is None:
                    self.known[key] = old._replace(price_eur_per_mw_h=price)
            elif old.origin == "assumed" or now_s < old.start_s:
                self.known[key] = Award.of(ladder, price)

    def report(self, offer, name, volumes_mw, prices):
        awards = [each for each in self.awards(offer) if each.reserve == name]
        for old, power_mw, price in zip(awards, volumes_mw, prices, strict=True):
            if power_mw is not None:
                price = old.price_eur_per_mw_h if price is None else price
                new = old._replace(power_mw=power_mw, price_eur_per_mw_h=price, origin="reported")
                self.known[offer.day, name, old.start_s] = new
        self.keep_reports(offer.day)

    def keep_reports(self, day):
        """Any report for a day puts all of that day's reports beyond the reach of a restore."""
        awards = self.known.items()
        self.reported |= {
            k: each for k, each in awards if k[0] == day and each.origin == "reported"
        }

    def back_up(self, offers):
        self.at_backup = dict(self.known)
        self.offered_at_backup = {day: _names(offer) for day, offer in offers.items()}

    def restore(self, offers, newer_plans, settings):
        """Every report outlives a restore, and so does a result that a plan has stated.

        An offer's file names no source.
        """
        self.known, configured = dict(self.at_backup), {each.name for each in settings.reserves}
        self.lost |= {
            (day, name)
            for day, offer in offers.items()
            for name in _names(offer) - configured - self.offered_at_backup.get(day, set())
        }
        for plan in (each for each in newer_plans if each.document.get("reserve_awards")):
            for award in stated_awards(offers[plan.day], plan):
                if award.origin != "assumed":
                    self.known[plan.day, award.reserve, award.start_s] = award
        for key, award in self.reported.items():
            price = award.price_eur_per_mw_h
            if price is None:
                price = self.known.get(key, award).price_eur_per_mw_h
            self.known[key] = award._replace(price_eur_per_mw_h=price)


def _names(offer):
    return {ladder["reserve"] for ladder in offer.document["ladders"]}


def stated_awards(offer, plan):
    return [
        Award.of(ladder)._replace(
            power_mw=each["awarded_mw"],
            price_eur_per_mw_h=each["price_eur_per_mw_h"],
            origin=each["origin"],
        )
        for ladder, each in zip(
            offer.document["ladders"], plan.document.get("reserve_awards", ()), strict=False
        )
    ]
