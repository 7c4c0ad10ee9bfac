"""From a plan of fixed volumes to groups of block orders, any choice of which is feasible."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import add, le
from typing import NamedTuple

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.trading.groups.placement import SMALL_LOTS, Room
from crosstide.trading.groups.selection import TRIAL_SCENARIOS, Place, select, trial_gain
from crosstide.trading.groups.windows import Prospects, Window, windows_of

# A window whose plan uses fewer products than this has too few placements to need two groups.
_LEAST_HALVED_PRODUCTS = 4
# Of the ways to share groups between markets, so many are kept from one window to the next.
_MOST_CHOICES = 64
# A spare group is worth using even where no trial scenario shows a gain.
_SPARE_EUR = 1e-6


class Rules(NamedTuple):
    """A market's lot size, and the most block orders that one of its groups may have."""

    lot_mw: float
    blocks: int


@dataclass(eq=False)
class Slack:
    """How far the charge may still rise and fall in each step, however the groups so far clear."""

    up_mwh: Floats
    down_mwh: Floats


@dataclass(frozen=True, eq=False)
class Part:
    """The products of one market within a window, whose volume one group would take over."""

    prospects: Prospects
    # (m, n) The plan.
    market_mw: Floats
    market: int
    sign: int
    rules: Rules
    # (n,) The steps that are its own to move volume between. They make whole products.
    owns: Bools
    # In lots, two parts that take turns in these steps each need a lot in the other's products.
    shares: Bools | None = None

    @cached_property
    def spread(self) -> Floats:
        """A (products, n) matrix with 1 where a step lies in the product, over the part's span."""
        products = self.prospects.products[self.market]
        first, last = products[self.owns if self.shares is None else self.shares][[0, -1]]
        return np.asarray(np.arange(first, last + 1)[:, None] == products, np.float64)

    @cached_property
    def firsts(self) -> Ints:
        return np.asarray(self.spread.argmax(axis=1))

    @cached_property
    def meter_per_mw(self) -> float:
        return self.sign / float(self.prospects.day.volume_per_mw(self.sign > 0)[self.market, 0])

    @property
    def unit_mw(self) -> float:
        return self.rules.lot_mw or 1.0

    @cached_property
    def planned(self) -> Floats:
        """The planned volume in each product, in units: lots, or MW where there are no lots."""
        own_mw = (self.market_mw[self.market] * self.owns)[self.firsts]
        units = np.maximum(own_mw / self.meter_per_mw / self.unit_mw, 0)
        return np.asarray(units.round() if self.rules.lot_mw else units)

    @cached_property
    def most(self) -> Floats:
        """The most units that each product can take, beside the other markets' fixed volumes."""
        day, steps = self.prospects.day, self.prospects.day.steps
        others_mw = abs(self.market_mw)
        others_mw[self.market] = 0
        is_selling, users = self.sign > 0, day.link_users
        battery_mw = steps.discharge_limit_mw if is_selling else steps.charge_limit_mw
        rooms_mw = steps.export_room_mw if is_selling else steps.import_room_mw
        limits_mw = [
            self.prospects.limits_mw(self.sign)[self.market],
            battery_mw - others_mw.sum(axis=0),
            *(rooms_mw - users @ others_mw)[users[:, self.market]],
        ]
        most_mw = np.where(self.spread, np.min(limits_mw, axis=0), np.inf).min(axis=1)
        most = self._whole(most_mw / abs(self.meter_per_mw) / self.unit_mw).clip(min=self.planned)
        if self.shares is None:
            return most * self.owns[self.firsts]
        return np.where(self.owns[self.firsts], most - 1, 1) * (most >= 2)

    def merit(self, scenarios: int | None = None) -> Floats:
        """Return the (scenarios, products) earnings of one unit."""
        unit_mwh = self.spread * self.prospects.day.hours * self.sign * self.unit_mw
        return self._forecast_eur + self.prospects.errors[self.market, :scenarios] @ unit_mwh.T

    @cached_property
    def _forecast_eur(self) -> Floats:
        day, per_unit_mw = self.prospects.day, self.meter_per_mw * self.unit_mw
        without_mw, with_mw = self.market_mw.copy(), self.market_mw.copy()
        # At full volume, since a site's fees make the price depend on it.
        units = np.where(self.most > 0, self.most, 1.0)
        without_mw[self.market], with_mw[self.market] = 0, units @ self.spread * per_unit_mw
        return self.spread @ (day.revenue_eur(with_mw) - day.revenue_eur(without_mw)) / units

    @cached_property
    def lifts_mwh(self) -> Floats:
        """What a unit in each product adds to the charge at each step's end, as (products, n)."""
        day = self.prospects.day
        power_mw = self.spread * self.meter_per_mw * self.unit_mw
        kept = np.cumprod(day.keeps)
        lifts_mwh: Floats = (day.battery.stored_mwh(power_mw, day.hours) / kept).cumsum(1) * kept
        return lifts_mwh

    def gain_eur(self, slack: Slack) -> float:
        """Return a rough estimate of what a group here would earn over the planned volumes."""
        if not self.planned.any() or np.count_nonzero(self.most) < 2:
            return -np.inf
        merit = self.merit(TRIAL_SCENARIOS)
        return trial_gain(merit, self._placer(slack), self.rules.blocks, self.planned)

    def blocks(self, slack: Slack) -> Floats:
        """Return the (block orders, products) volumes in units, and reduce `slack` by them."""
        blocks = select(self.merit(), self._placer(slack), self.rules.blocks)
        if len(blocks) and self.prospects.day.site and self._is_planned_a_block:
            # Merit takes no account of where a site's fees begin, and the plan does.
            others = blocks[(blocks != self.planned).any(axis=1)]
            blocks = np.vstack([self.planned, others[: self.rules.blocks - 1]])
        if len(blocks):
            moved_mwh = (blocks - self.planned) @ self.lifts_mwh
            slack.up_mwh = slack.up_mwh - moved_mwh.max(axis=0)
            slack.down_mwh = slack.down_mwh + moved_mwh.min(axis=0)
        return blocks

    @property
    def _is_planned_a_block(self) -> bool:
        has_gap = np.diff(np.flatnonzero(self.planned)).max(initial=1) > 1
        return not (self.rules.lot_mw and has_gap) and bool((self.planned <= self.most).all())

    def _placer(self, slack: Slack) -> Place:
        room, dust_mwh = self._room(slack), 1e-3 * self.prospects.day.tolerance_mwh

        def place(merit: Floats) -> Floats:
            # The room knows nothing of self-discharge, nor of the charge within a product.
            blocks = room.place(merit)
            moved_mwh = (blocks - self.planned) @ self.lifts_mwh
            over_mwh = np.maximum(moved_mwh - slack.up_mwh, -moved_mwh - slack.down_mwh)
            return np.asarray(blocks[over_mwh.max(axis=1) <= dust_mwh])

        return place

    def _room(self, slack: Slack) -> Room:
        lasts = self.firsts + self.spread.sum(axis=1).astype(np.int64) - 1
        unit_mwh = abs(self.lifts_mwh[0, lasts[0]])
        sooner, later = (slack.up_mwh, slack.down_mwh)[:: -self.sign]
        so_far, total = self.planned.cumsum(), float(self.planned.sum())
        most_so_far = np.minimum(so_far + self._whole(sooner[lasts].clip(0) / unit_mwh), total)
        least_so_far = np.maximum(so_far - self._whole(later[lasts].clip(0) / unit_mwh), 0)
        return Room(self.most, least_so_far, most_so_far, total, bool(self.rules.lot_mw))

    def _whole(self, units: Floats) -> Floats:
        return np.floor(units + 1e-9) if self.rules.lot_mw else units


class _Choice(NamedTuple):
    # For each window that gets any, its parts.
    windows: tuple[tuple[Part, ...], ...] = ()
    gain_eur: float = 0.0


def choose_parts(
    prospects: Prospects, market_mw: Floats, rules: Sequence[Rules], slack: Slack
) -> tuple[tuple[Part, ...], ...]:
    """Return by window the parts that gain most from a group, within each market's count."""
    # By the number of groups used in each market, the best choice for the windows so far.
    best = {(0,) * len(rules): _Choice()}
    for window in (
        each for each in windows_of(prospects, market_mw) if each.after > each.first + 1
    ):
        before, best = best, dict(best)
        for parts in _layouts(prospects, market_mw, rules, window):
            gain_eur = sum(part.gain_eur(slack) for part in parts)
            counts = [sum(part.market == market for part in parts) for market in range(len(rules))]
            for used, so_far in before.items() if gain_eur > -_SPARE_EUR else ():
                used = tuple(map(add, used, counts))
                choice = _Choice((*so_far.windows, parts), so_far.gain_eur + gain_eur + _SPARE_EUR)
                is_better = choice.gain_eur > best.get(used, _Choice()).gain_eur
                if is_better and all(map(le, used, prospects.groups)):
                    best[used] = choice
        best = dict(sorted(best.items(), key=lambda each: -each[1].gain_eur)[:_MOST_CHOICES])
    return max(best.values(), key=lambda each: each.gain_eur).windows


def _layouts(
    prospects: Prospects, market_mw: Floats, rules: Sequence[Rules], window: Window
) -> Iterator[tuple[Part, ...]]:
    """Yield each way to give a window groups: one, two in one market, or one in each of two."""
    inside = np.zeros(market_mw.shape[1], bool)
    # Volumes stay fixed where the connection needs them, and where a trickle goes the other way.
    inside[window.steps] = ~prospects.day.is_forced[window.steps]
    inside &= window.sign * market_mw.sum(axis=0) > -1e-3 * prospects.day.tolerance_mwh
    is_used = inside & (abs(market_mw) > prospects.trickle_mw)
    volumes = (abs(market_mw) * is_used).sum(axis=1) * (np.array(prospects.groups) > 0)
    wholes = [
        Part(prospects, market_mw, market, window.sign, rules[market], owns)
        for market in np.argsort(-volumes, kind="stable")[:2].tolist()
        if volumes[market] and (owns := _whole_products(prospects, market, inside)).any()
    ]
    yield from ((whole,) for whole in wholes)
    if wholes:
        yield from _halves(wholes[0])
    if len(wholes) == 2:
        first, second = (whole.market for whole in wholes)
        means = prospects.mean_merits[window.sign]
        is_wanted = ~is_used[first] & (is_used[second] | (means[second] > means[first]))
        seconds = _whole_products(prospects, second, inside & is_wanted)
        firsts = _whole_products(prospects, first, inside & ~seconds)
        if firsts.any() and seconds.any():
            yield replace(wholes[0], owns=firsts), replace(wholes[1], owns=seconds)


def _halves(whole: Part) -> Iterator[tuple[Part, ...]]:
    """Yield the part as two groups on alternate products, whose block orders can be paired."""
    products, used = whole.prospects.products[whole.market], np.flatnonzero(whole.planned)
    if used.size < _LEAST_HALVED_PRODUCTS or whole.prospects.groups[whole.market] < 2:
        return
    # Taking turns suits any peak. Where a lot is too large for that, they part at the middle.
    is_first, shares = products % 2 == 0, whole.owns if whole.rules.lot_mw else None
    if whole.rules.lot_mw and whole.most.max() < SMALL_LOTS:
        is_first, shares = products < products[whole.firsts[used[used.size // 2]]], None
    halves = whole.owns & is_first, whole.owns & ~is_first
    if all(half.any() for half in halves):
        yield tuple(replace(whole, owns=half, shares=shares) for half in halves)


def _whole_products(prospects: Prospects, market: int, owns: Bools) -> Bools:
    """Return those of these steps that make up whole products of the market."""
    products = prospects.products[market]
    lengths = np.bincount(products)
    whole: Bools = (np.bincount(products, owns) == lengths.max())[products]
    return whole
