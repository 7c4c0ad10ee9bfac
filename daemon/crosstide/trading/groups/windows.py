"""Cutting a day into windows, in each of which the charge moves only one way.

A group finds its window's best hours, so a cycle is worth more than the forecast alone says. The
day is therefore planned again on the prices that its groups can expect to get.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from crosstide.model.arrays import Floats, Ints
from crosstide.model.problem import Problem
from crosstide.solvers.interface import solve
from crosstide.solvers.options import SolverOptions

# Scenarios enough to tell windows apart.
_SAMPLE = 96
# Each proposal plans on the mean prices, smoothed over so many hours and stretched by this factor.
_PROPOSALS = ((0.0, 1.0), (0.6, 1.3))
# Of the gain from a free choice of products, the share that a group's few blocks are taken to get.
_REACH = 0.8
# How strongly a cut between two windows is drawn to the middle of the idle steps.
_CENTRING = 0.3
# A proposal is only a guess, so it need not be proved the best.
_ROUGH_GAP = 5e-3


class Window(NamedTuple):
    first: int
    after: int
    # 1 to sell and -1 to buy.
    sign: int

    @property
    def steps(self) -> slice:
        return slice(self.first, self.after)


@dataclass(frozen=True, eq=False)
class Prospects:
    """A day at its forecast prices, with scenarios of how far those may be out."""

    day: Problem
    # (m, scenarios, n) What each scenario adds to the price at the market.
    errors: Floats
    # By market, the most groups.
    groups: Sequence[int]

    @cached_property
    def mean(self) -> Problem:
        return shifted(self.day, self.errors.mean(axis=1))

    @cached_property
    def products(self) -> Ints:
        """(m, n) The product that each step is in."""
        return np.cumsum(~self.day.holds_previous, axis=1) - 1

    @cached_property
    def trickle_mw(self) -> Floats:
        """The power below which a trade only offsets self-discharge, and so starts no window."""
        battery, day = self.day.battery, self.day
        lost_mw = battery.capacity_mwh * (1 - day.keeps) / day.hours / battery.meter_to_cells
        trickle_mw: Floats = 1e-6 * battery.capacity_mwh + 1.5 * lost_mw
        return trickle_mw

    def limits_mw(self, sign: int) -> Floats:
        return self.day.sell_limit_mw if sign > 0 else self.day.buy_limit_mw

    def merit(self, sign: int) -> Floats:
        """Return what a MWh at the meter earns, as (m, scenarios, n), averaged by product."""
        return self._merits[sign]

    @cached_property
    def mean_merits(self) -> dict[int, Floats]:
        """The (m, n) mean of `merit` over the scenarios, for selling (1) and for buying (-1)."""
        return {sign: merit.mean(axis=1) for sign, merit in self._merits.items()}

    @cached_property
    def _merits(self) -> dict[int, Floats]:
        day, errors = self.day, self.errors[:, :_SAMPLE]
        merits = {
            sign: sign * (prices[:, None] + errors * day.volume_per_mw(sign > 0)[:, :1, None])
            for sign, prices in ((1, day.sell_eur_per_mwh), (-1, day.buy_eur_per_mwh))
        }
        for market in np.flatnonzero(day.holds_previous.any(axis=1)):
            same = self.products[market][:, None] == self.products[market]
            for merit in merits.values():
                merit[market] = merit[market] @ (same / same.sum(axis=0))
        return merits


def shifted(day: Problem, eur_per_mwh: Floats) -> Problem:
    return day.with_steps(
        market_buy_eur_per_mwh=day.steps.market_buy_eur_per_mwh + eur_per_mwh,
        market_sell_eur_per_mwh=day.steps.market_sell_eur_per_mwh + eur_per_mwh,
    )


def with_option_prices(
    prospects: Prospects, start_soc_mwh: float, options: SolverOptions
) -> Problem:
    """Return the day cut into its most promising windows, at the prices their groups expect."""
    options = replace(options, mip_gap=max(options.mip_gap, _ROUGH_GAP))
    plans = [solve(each, start_soc_mwh, options).market_mw for each in _proposals(prospects.mean)]
    by_windows = {windows_of(prospects, market_mw): market_mw for market_mw in reversed(plans)}
    days = [_priced(prospects, *each) for each in by_windows.items()]
    if len(days) == 1:
        return days[0]
    return max(days, key=lambda day: day.profit_eur(solve(day, start_soc_mwh, options).market_mw))


def windows_of(prospects: Prospects, market_mw: Floats) -> tuple[Window, ...]:
    """Return a window for each run of charging or discharging, with the idle steps it gains by."""
    power_mw = market_mw.sum(axis=0)
    active = np.flatnonzero(abs(power_mw) > prospects.trickle_mw)
    if not active.size:
        return ()
    signs = np.sign(power_mw[active]).astype(np.int64)
    turns = np.flatnonzero(np.diff(signs))
    # Each run, with all the idle steps on either side of it.
    firsts, afters = (
        [0, *(active[turns] + 1).tolist()],
        [*active[turns + 1].tolist(), power_mw.size],
    )
    widest = list(map(Window, firsts, afters, signs[np.append(turns, -1)].tolist()))
    use_eur = cache(lambda window: _use_eur(prospects, window, market_mw))
    is_edge = prospects.day.holds_previous.sum(axis=0) == 0
    cuts = [0]
    for left, right in pairwise(widest):
        if left.after == right.first:
            cuts.append(left.after)
            continue
        gains_eur = np.append(
            0, (use_eur(left) - use_eur(right))[right.first : left.after].cumsum()
        )
        # Scenarios miss some peaks that come early or late, so each side keeps some of the gap.
        from_middle = np.linspace(-1, 1, gains_eur.size)
        gains_eur -= _CENTRING * np.ptp(gains_eur) * from_middle**2
        allowed = is_edge[right.first : left.after + 1]
        gains_eur = np.where(allowed | ~allowed.any(), gains_eur, -np.inf)
        ties = np.flatnonzero(gains_eur == gains_eur.max())
        cuts.append(right.first + int(ties[ties.size // 2]))
    edges = pairwise([*cuts, power_mw.size])
    return tuple(Window(*edge, each.sign) for edge, each in zip(edges, widest, strict=True))


def _use_eur(prospects: Prospects, window: Window, market_mw: Floats) -> Floats:
    """Return by how much each step is expected to beat the window's marginal price."""
    volumes_mw, steps = abs(market_mw[:, window.steps]).sum(axis=1), window.steps
    market = int((volumes_mw * (np.array(prospects.groups) > 0)).argmax())
    limit_mw = prospects.limits_mw(window.sign)[market, steps]
    use_eur = np.zeros(market_mw.shape[1])
    if (is_open := limit_mw > 0).any():
        merit = prospects.merit(window.sign)[market, :, steps]
        count = int(np.clip(np.ceil(volumes_mw[market] / limit_mw.max() - 1e-6), 1, is_open.sum()))
        marginal = np.sort(merit[:, is_open], axis=1)[:, -count, None]
        use_eur[steps] = np.maximum(merit - marginal, 0).mean(axis=0) * limit_mw
    return use_eur


def _proposals(mean: Problem) -> Iterator[Problem]:
    prices = np.nan_to_num(mean.steps.market_sell_eur_per_mwh)
    is_open, hour = mean.is_open.astype(np.float64), mean.hours.cumsum()
    level = prices.sum(axis=1, keepdims=True) / np.maximum(is_open.sum(axis=1, keepdims=True), 1)
    for width_hours, stretch in _PROPOSALS:
        near = np.exp(-0.5 * ((hour[:, None] - hour) / (width_hours + 1e-6)) ** 2)
        smooth = prices @ near / np.maximum(is_open @ near, 1e-9)
        yield shifted(mean, level + stretch * (smooth - level) - prices)


def _priced(prospects: Prospects, windows: Sequence[Window], market_mw: Floats) -> Problem:
    """Return the day with each window held to its direction, the best at their groups' prices."""
    day, left = prospects.day, list(prospects.groups)
    offers = [
        (*_premium(prospects, window, market, market_mw), window, market)
        for window in windows
        for market in np.flatnonzero(left).tolist()
    ]
    shift, served = np.zeros(market_mw.shape), set()
    for _, premium, window, market in sorted(offers, key=lambda each: -each[0]):
        if left[market] and window not in served:
            per_mw = day.volume_per_mw(window.sign > 0)[market, 0]
            shift[market, window.steps] = window.sign * premium / per_mw
            served.add(window)
            left[market] -= 1
    signs = np.zeros(day.hours.size)
    for window in windows:
        signs[window.steps] = window.sign
    return shifted(prospects.mean, shift).with_steps(
        charge_limit_mw=day.steps.charge_limit_mw * (signs <= 0),
        discharge_limit_mw=day.steps.discharge_limit_mw * (signs >= 0),
    )


def _premium(
    prospects: Prospects, window: Window, market: int, market_mw: Floats
) -> tuple[float, Floats]:
    """Return what a group in this market adds to the window, and to the price of each of its steps.

    The step that is k-th best on the forecast stands for whichever turns out k-th best.
    """
    limits_mw = prospects.limits_mw(window.sign)[:, window.steps]
    premium = np.zeros(window.after - window.first)
    if (usable := limits_mw[market].nonzero()[0]).size < 2:
        return 0.0, premium
    merit = prospects.merit(window.sign)[:, :, window.steps]
    means = prospects.mean_merits[window.sign][:, window.steps].copy()
    ranked = usable[np.argsort(means[market, usable], kind="stable")]
    expected = np.sort(merit[market][:, usable], axis=1).mean(axis=0)
    premium[ranked] = _REACH * (expected - means[market, ranked])
    volume_mw = float(abs(market_mw[:, window.steps]).sum())
    plain = _best_value(means, limits_mw, volume_mw)
    means[market] += premium
    return _best_value(means, limits_mw, volume_mw) - plain, premium


def _best_value(merit: Floats, limits_mw: Floats, volume_mw: float) -> float:
    """Return what this volume earns when it goes to its best steps, each in its best market."""
    steps = np.arange(merit.shape[1])
    markets = np.where(limits_mw > 0, merit, -np.inf).argmax(axis=0)
    order = np.argsort(-merit[markets, steps])
    most_mw = limits_mw[markets, steps][order]
    taken_mw = (volume_mw - most_mw.cumsum() + most_mw).clip(0, most_mw)
    return float(taken_mw @ merit[markets, steps][order])
