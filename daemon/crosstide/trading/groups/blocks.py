"""From a plan of fixed volumes to groups of blocks, any choice of which is feasible."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.problem import Problem
from crosstide.trading.groups.placement import Room
from crosstide.trading.groups.selection import select, trial_value
from crosstide.trading.groups.windows import Prospects, Window, windows_of

# A window may be cut into this many groups of one market.
_MOST_PARTS = 3


class Rules(NamedTuple):
    """A market's."""

    lot_mw: float
    blocks: int


@dataclass(eq=False)
class Slack:
    """(n,) How far the charge may yet be moved up and down, whatever the groups so far clear."""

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

    @cached_property
    def spread(self) -> Floats:
        """(products, n) One where the step lies in the product, from its first to its last."""
        products = self.prospects.products[self.market]
        first, last = products[self.owns][[0, -1]]
        return (np.arange(first, last + 1)[:, None] == products).astype(np.float64)

    @cached_property
    def firsts(self) -> Ints:
        return self.spread.argmax(axis=1)

    @cached_property
    def meter_per_mw(self) -> float:
        return self.sign / float(self.prospects.day.volume_per_mw(self.sign > 0)[self.market, 0])

    @property
    def unit_mw(self) -> float:
        return self.rules.lot_mw or 1.0

    @cached_property
    def planned(self) -> Floats:
        """(products,) In units."""
        own_mw = (self.market_mw[self.market] * self.owns)[self.firsts]
        units = np.maximum(own_mw / self.meter_per_mw / self.unit_mw, 0)
        return units.round() if self.rules.lot_mw else units

    @cached_property
    def most(self) -> Floats:
        """(products,) In units, beside the other markets' fixed volumes."""
        day, steps = self.prospects.day, self.prospects.day.steps
        others_mw = abs(self.market_mw)
        others_mw[self.market] = 0
        is_selling, users = self.sign > 0, day.link_users
        battery_mw = steps.discharge_limit_mw if is_selling else steps.charge_limit_mw
        links_mw = (steps.export_room_mw if is_selling else steps.import_room_mw) - users @ others_mw
        limits_mw = [
            self.prospects.limits_mw(self.sign)[self.market] * self.owns,
            battery_mw - others_mw.sum(axis=0),
            *links_mw[users[:, self.market]],
        ]
        most_mw = np.where(self.spread, np.min(limits_mw, axis=0), np.inf).min(axis=1)
        return np.maximum(self._whole(most_mw / abs(self.meter_per_mw) / self.unit_mw), self.planned)

    @cached_property
    def merit(self) -> Floats:
        """(scenarios, products) What a unit earns."""
        day, per_unit_mw = self.prospects.day, self.meter_per_mw * self.unit_mw
        without_mw, with_mw = self.market_mw.copy(), self.market_mw.copy()
        # At full volume, since a site's fees make the price depend on it.
        units = np.where(self.most > 0, self.most, 1.0)
        without_mw[self.market], with_mw[self.market] = 0, units @ self.spread * per_unit_mw
        forecast_eur = self.spread @ (day.revenue_eur(with_mw) - day.revenue_eur(without_mw)) / units
        unit_mwh = self.spread * day.hours * self.sign * self.unit_mw
        merit: Floats = forecast_eur + self.prospects.errors[self.market] @ unit_mwh.T
        return merit

    @cached_property
    def lifts_mwh(self) -> Floats:
        """(products, n) What a unit in each product adds to the charge at the end of each step."""
        day = self.prospects.day
        power_mw = self.spread * self.meter_per_mw * self.unit_mw
        kept = np.cumprod(keeps_of(day))
        lifts_mwh: Floats = (day.battery.stored_mwh(power_mw, day.hours) / kept).cumsum(1) * kept
        return lifts_mwh

    def gain_eur(self, slack: Slack) -> float:
        """Roughly, over the plan's own placement."""
        if not self.planned.any() or np.count_nonzero(self.most) < 2:
            return 0.0
        value_eur = trial_value(self.merit, self._placer(slack), self.rules.blocks)
        return max(value_eur - float(self.merit[:192].mean(axis=0) @ self.planned), 0.0)

    def blocks(self, slack: Slack) -> Floats:
        """(blocks, products) In units. What they may do to the charge is taken from the slack."""
        blocks = select(self.merit, self._placer(slack), self.rules.blocks)
        if len(blocks):
            moved_mwh = (blocks - self.planned) @ self.lifts_mwh
            slack.up_mwh = slack.up_mwh - moved_mwh.max(axis=0)
            slack.down_mwh = slack.down_mwh + moved_mwh.min(axis=0)
        return blocks

    def _placer(self, slack: Slack):
        room, dust_mwh = self._room(slack), 1e-3 * self.prospects.day.tolerance_mwh

        def place(merit: Floats) -> Floats:
            # The room knows nothing of self-discharge, nor of the charge within a product.
            blocks = room.place(merit)
            moved_mwh = (blocks - self.planned) @ self.lifts_mwh
            fits = (moved_mwh <= slack.up_mwh + dust_mwh) & (-moved_mwh <= slack.down_mwh + dust_mwh)
            return blocks[fits.all(axis=1)]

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


def keeps_of(day: Problem) -> Floats:
    return getattr(day, "keeps", np.ones(day.hours.size))


class _Layout(NamedTuple):
    """One way to give a window groups."""

    parts: tuple[Part, ...] = ()
    gain_eur: float = 0.0


def choose_parts(
    prospects: Prospects, market_mw: Floats, rules: Sequence[Rules], slack: Slack
) -> list[Part]:
    """Those that gain most from a group, in order of time."""
    # By the number of groups used in each market, the best layouts of the windows so far.
    best = {(0,) * len(rules): _Layout()}
    for window in windows_of(prospects, market_mw):
        layouts = [_Layout(), *_layouts(prospects, market_mw, rules, slack, window)]
        before, best = best, {}
        for so_far in before.values():
            for layout in layouts:
                parts, gain_eur = so_far.parts + layout.parts, so_far.gain_eur + layout.gain_eur
                used = tuple(sum(each.market == m for each in parts) for m in range(len(rules)))
                is_allowed = all(map(int.__le__, used, prospects.groups))
                if is_allowed and (used not in best or gain_eur > best[used].gain_eur):
                    best[used] = _Layout(parts, gain_eur)
        best = dict(sorted(best.items(), key=lambda each: -each[1].gain_eur)[:64])
    return list(max(best.values(), key=lambda each: each.gain_eur).parts)


def _layouts(
    prospects: Prospects, market_mw: Floats, rules: Sequence[Rules], slack: Slack, window: Window
) -> Iterator[_Layout]:
    inside = np.zeros(market_mw.shape[1], bool)
    inside[window.steps] = True
    is_used = inside & (abs(market_mw) > 1e-6 * prospects.day.battery.capacity_mwh)
    volumes = (abs(market_mw) * is_used).sum(axis=1) * (np.array(prospects.groups) > 0)
    markets = [int(each) for each in np.argsort(-volumes, kind="stable")[:2] if volumes[each]]

    def layout(*shares: tuple[int, Bools]) -> _Layout:
        owned = ((market, _whole_products(prospects, market, owns)) for market, owns in shares)
        parts = [
            Part(prospects, market_mw, market, window.sign, rules[market], owns)
            for market, owns in owned
            if owns.any()
        ]
        gains = [(part, gain) for part in parts if (gain := part.gain_eur(slack)) > 1e-9]
        return _Layout(tuple(part for part, _ in gains), sum(gain for _, gain in gains))

    for market in markets:
        yield layout((market, inside))
    for market in markets[:1]:
        for count in range(2, min(_MOST_PARTS, prospects.groups[market]) + 1):
            if is_used[market].sum() >= 2 * count:
                yield layout(*((market, each) for each in _cut(prospects, market, inside, is_used[market], count)))
        if INTERLEAVE and not rules[market].lot_mw and is_used[market].sum() >= 4:
            for count in INTERLEAVE:
                yield layout(*((market, inside & (prospects.products[market] % count == k)) for k in range(count)))
    if len(markets) == 2:
        first, second = markets
        means = prospects.merit(window.sign).mean(axis=1)
        is_second = ~is_used[first] & (is_used[second] | (means[second] > means[first]))
        yield layout((first, inside & ~is_second), (second, inside & is_second))

INTERLEAVE = ()

def _cut(
    prospects: Prospects, market: int, inside: Bools, is_used: Bools, count: int
) -> Iterator[Bools]:
    """The window in spans that each hold an equal number of the steps that the plan uses."""
    products = prospects.products[market]
    shares = np.array_split(products[is_used], count)
    cuts = [(before[-1] + after[0] + 1) // 2 for before, after in pairwise(shares)]
    span = np.searchsorted(cuts, products, side="right")
    return (inside & (span == index) for index in range(count))


def _whole_products(prospects: Prospects, market: int, owns: Bools) -> Bools:
    """Without any product that it has only in part, or that is cut short."""
    products = prospects.products[market]
    lengths = np.bincount(products)
    whole: Bools = (np.bincount(products, owns) == lengths.max())[products]
    return whole
