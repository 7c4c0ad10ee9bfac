"""A day's bids as exclusive groups, around the fixed volumes that are left."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crosstide.config.root import Config
from crosstide.errors import PlanError
from crosstide.forecasting.forecaster import Forecast
from crosstide.forecasting.prices import one_thread
from crosstide.forecasting.scenarios import Errors, scenarios
from crosstide.inputs.required import market_key
from crosstide.model.arrays import Floats
from crosstide.model.notices import Notice
from crosstide.model.positions import Positions, dispatch_of, solver_of
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.model.settings import Record
from crosstide.solvers.options import SolverOptions
from crosstide.trading.bids import plan_bids
from crosstide.trading.groups.blocks import Rules, Slack, choose_parts
from crosstide.trading.groups.group import Group, price_range, uses_groups, with_blocks
from crosstide.trading.groups.pricing import added_eur, group_of
from crosstide.trading.groups.proof import prove
from crosstide.trading.groups.windows import Prospects, with_option_prices

# With self-discharge, the band leaves room for this many hours' loss of a full battery.
_MARGIN_HOURS = 8
# Scenarios have their spikes damped, so real days stray this much further from the mean.
_SHARES, _STRAYING = (0.1, 0.9), 1.5


class Outlook(Record):
    """Over the price scenarios, with the auction accepting each group's best block order."""

    mean_revenue_eur: float
    low_revenue_eur: float
    """About one day in ten earns less."""
    high_revenue_eur: float
    """About one day in ten earns more."""
    mean_gain_eur: float
    """Over fixed volumes alone, after wear."""
    idle_rent_eur: float
    """On link capacity that only other block orders need. It is in no revenue."""


@dataclass(frozen=True, eq=False)
class Bids:
    # At the forecast prices, with each group's first block.
    expected: Schedule
    groups: Sequence[Group] = ()
    # Only where groups are allowed: the bids without any, and what to expect of these.
    without_groups: Schedule | None = None
    outlook: Outlook | None = None
    notices: Sequence[Notice] = ()

    @cached_property
    def fixed_mw(self) -> Floats:
        """The (m, n) volumes that are bid at any price, outside the groups."""
        fixed = with_blocks(Positions.of(self.expected), self.groups, [None] * len(self.groups))
        return fixed.on(self.expected.problem)

    @property
    def most_mw(self) -> Floats:
        """The (m, n) largest position that any choice of block orders gives each market."""
        day, most_mw = self.expected.problem, self.fixed_mw.copy()
        for group in self.groups:
            largest_mw = group.volumes_at(day.steps.start_s).max(axis=0) * group.meter_per_mw
            most_mw[day.market_names.index(group.market)] += largest_mw
        return most_mw

    @property
    def idle_rent_eur(self) -> float:
        """The rent on capacity that other block orders need and the expected ones leave idle."""
        expected = self.expected
        covered = replace(expected, dispatch=replace(expected.dispatch, market_mw=self.most_mw))
        return float(covered.rent_eur.sum() - expected.rent_eur.sum())


def make_bids(
    config: Config,
    horizon: Problem,
    forecast: Forecast,
    errors: Mapping[str, Errors],
    start_soc_mwh: float,
    options: SolverOptions,
) -> Bids:
    """Return the day's bids: exclusive groups where allowed and better, else fixed volumes."""
    plain = plan_bids(config, horizon, start_soc_mwh, options)
    if not uses_groups(config):
        return Bids(plain)
    own = [name for name, method in forecast.methods.items() if method == "own"]
    markets = [config.markets[name] for name in config.market_names]
    prospects = Prospects(
        plain.problem,
        scenarios(plain.problem, errors, config.zone, own),
        [market.exclusive_groups for market in markets],
    )
    bidder = _Bidder(config, forecast, prospects, plain, options)
    try:
        with one_thread():
            best = bidder.with_groups(bidder.plan())
    except PlanError as error:  # the gate will not wait, and fixed volumes are at hand
        message = f"the bids for {plain.problem.days[0]} are fixed volumes, since {error}"
        best = Bids(plain, notices=[Notice(code="no_groups", message=message)])
    best_eur, plain_eur = bidder.outcomes(best), bidder.outcomes(Bids(plain))
    if (gain_eur := _profit_eur(best, best_eur) - _profit_eur(Bids(plain), plain_eur)) < 0:
        best, best_eur, gain_eur = Bids(plain), plain_eur, 0.0
    mean_eur = float(best_eur.mean())
    range_eur = mean_eur + _STRAYING * (np.quantile(best_eur, _SHARES) - mean_eur)
    low_eur, high_eur = range_eur.round(2).tolist()
    outlook = Outlook(
        mean_revenue_eur=round(mean_eur, 2),
        low_revenue_eur=low_eur,
        high_revenue_eur=high_eur,
        mean_gain_eur=round(gain_eur, 2),
        idle_rent_eur=round(best.idle_rent_eur, 2) + 0.0,
    )
    return replace(best, without_groups=plain, outlook=outlook)


def idle_rent_notices(outlooks: Sequence[Outlook]) -> Iterator[Notice]:
    if rent_eur := sum(each["idle_rent_eur"] for each in outlooks):
        message = (
            "groups abroad need link capacity for blocks that will not clear; if unused capacity "
            f"is paid for, about {rent_eur:,.2f} EUR come off the revenue and the groups' gain"
        )
        yield Notice(code="idle_capacity", message=message)


def _profit_eur(bids: Bids, revenues_eur: Floats) -> float:
    return float(revenues_eur.mean() - bids.expected.wear_cost_eur.sum())


@dataclass(frozen=True, eq=False)
class _Bidder:
    """Turns one day's best fixed volumes into exclusive groups."""

    config: Config
    forecast: Forecast
    prospects: Prospects
    # The best fixed volumes.
    plain: Schedule
    options: SolverOptions

    @property
    def day(self) -> Problem:
        return self.plain.problem

    def plan(self) -> Floats:
        """Return the (m, n) volumes, in whole lots, that the groups will move in their windows."""
        day, plain, soc_mwh = self.day, self.plain, self.plain.start_soc_mwh
        floor_mwh, ceiling_mwh = day.steps.soc_floor_mwh.copy(), day.steps.soc_ceiling_mwh
        if self.config.planning.lookahead_hours:  # the charge that is worth carrying over
            floor_mwh[-1] = np.clip(plain.end_soc_mwh, floor_mwh[-1], ceiling_mwh[-1])
        margin_mwh = np.clip((ceiling_mwh - floor_mwh) / 2, 0, self._margin_mwh)
        narrower = day.with_steps(
            soc_floor_mwh=floor_mwh + margin_mwh, soc_ceiling_mwh=ceiling_mwh - margin_mwh
        )
        priced = with_option_prices(replace(self.prospects, day=narrower), soc_mwh, self.options)
        planned = plan_bids(self.config, priced, soc_mwh, self.options).dispatch
        # Lots and windows may make this plan miss blocked capacity. The plain one then wins.
        worse_mwh = day.outside_band_mwh(planned.soc_mwh) - plain.outside_band_mwh
        low_mwh, high_mwh = self._last_band_mwh
        if self._has_end_target and low_mwh <= planned.soc_mwh[-1] <= high_mwh:
            # Whole lots miss an end target anyway, and by which part of a lot is chance.
            lot_mw = max(market.lot_mw for market in self.config.markets.values())
            worse_mwh[-1] -= lot_mw * day.hours[-1]
        lacking_mw = day.lacking_room_mw(planned.market_mw.sum(axis=0)) - plain.lacking_room_mw
        is_worse = worse_mwh.max() > day.tolerance_mwh or lacking_mw.max() > day.tolerance_mw
        return plain.dispatch.market_mw if is_worse else planned.market_mw

    def with_groups(self, market_mw: Floats) -> Bids:
        """Return bids in which groups take over some of these volumes, feasible in any result."""
        day, soc_mwh = self.day, self.plain.start_soc_mwh
        path_mwh = day.soc_after_mwh(soc_mwh, market_mw)
        allowed = self._allowed(path_mwh)
        steps, markets = allowed.steps, [self.config.markets[name] for name in day.market_names]
        slack = Slack(steps.soc_ceiling_mwh - path_mwh, path_mwh - steps.soc_floor_mwh)
        rules = [Rules(market.lot_mw, market.blocks_per_group) for market in markets]
        groups, lone = list[Group](), list[Group]()
        expected_mw = market_mw.copy()
        for parts in choose_parts(self.prospects, market_mw, rules, slack):
            left = replace(slack)
            if all(map(len, chosen := [part.blocks(left) for part in parts])):
                slack = left
                for part, blocks in zip(parts, chosen, strict=True):
                    market = day.market_names[part.market]
                    rate = self._rate(market)
                    prices = price_range(self.config, market, day.days[0], rate)
                    group = group_of(f"G{len(groups) + 1}", part, blocks, prices, rate)
                    # One block is no choice, and as a fixed volume it cannot be rejected.
                    (groups if len(blocks) > 1 else lone).append(group)
                    expected_mw[part.market] *= ~part.owns
        for group in lone:
            expected_mw[day.market_names.index(group.market)] += group.powers_at(steps.start_s)[0]
        fixed_mw = expected_mw.copy()
        for group in groups:
            expected_mw[day.market_names.index(group.market)] += group.powers_at(steps.start_s)[0]
        prove(allowed, soc_mwh, fixed_mw, groups, [market.lot_mw for market in markets])
        dispatch = dispatch_of(day, soc_mwh, expected_mw + 0.0, solver_of(self.plain.dispatch))
        return Bids(replace(Schedule.checked(allowed, soc_mwh, dispatch), problem=day), groups)

    def outcomes(self, bids: Bids) -> Floats:
        """Return the revenue in each price scenario, if each group clears its best block order."""
        day, errors, fixed_mw = self.day, self.prospects.errors, bids.fixed_mw
        volume_mwh = fixed_mw * day.volume_per_mw(fixed_mw > 0) * day.hours
        revenues_eur: Floats = (errors @ volume_mwh[..., None]).sum(axis=(0, 2))
        revenues_eur += day.revenue_eur(fixed_mw).sum()
        for group in bids.groups:
            market, start_s = day.market_names.index(group.market), day.steps.start_s
            gains_eur = added_eur(day, fixed_mw, market, group.powers_at(start_s))
            volume_mwh = group.sign * group.volumes_at(start_s) * day.hours
            revenues_eur += (gains_eur + errors[market] @ volume_mwh.T).max(axis=1)
        return revenues_eur

    @property
    def _margin_mwh(self) -> float:
        battery = self.day.battery
        kept = (1 - battery.self_discharge_per_day) ** (_MARGIN_HOURS / 24)
        return float(battery.capacity_mwh * (1 - kept))

    @property
    def _has_end_target(self) -> bool:
        return self.config.planning.least_end_soc_mwh is not None

    @property
    def _last_band_mwh(self) -> tuple[float, float]:
        """The range of charge at midnight that blocked capacity asks for, with no end target."""
        battery, steps, planning = self.day.battery, self.day.steps, self.config.planning
        low_mwh, high_mwh = steps.soc_floor_mwh[-1], steps.soc_ceiling_mwh[-1]
        if low_mwh == planning.least_end_soc_mwh:
            low_mwh = battery.min_soc_mwh + steps.blocked_floor_mwh[-1]
        if high_mwh == planning.end_soc_mwh:
            high_mwh = battery.capacity_mwh - steps.blocked_headroom_mwh[-1]
        return low_mwh, high_mwh

    def _allowed(self, path_mwh: Floats) -> Problem:
        """Return the day with its band widened to this path, which no result may pass."""
        steps = self.day.steps
        floor_mwh, ceiling_mwh = steps.soc_floor_mwh.copy(), steps.soc_ceiling_mwh.copy()
        if self._has_end_target:  # self-discharge keeps blocks from all ending on it exactly
            low_mwh, high_mwh = self._last_band_mwh
            floor_mwh[-1] = min(floor_mwh[-1], max(path_mwh[-1] - self._margin_mwh, low_mwh))
            ceiling_mwh[-1] = max(ceiling_mwh[-1], min(path_mwh[-1] + self._margin_mwh, high_mwh))
        return self.day.with_steps(
            soc_floor_mwh=np.minimum(floor_mwh, path_mwh),
            soc_ceiling_mwh=np.maximum(ceiling_mwh, path_mwh),
        )

    def _rate(self, market: str) -> float:
        """Return the market's exchange rate, in its currency for each euro."""
        given = self.forecast.inputs.by_name.get(market_key(market, "per_eur"))
        return float(given.series.values[given.series.known][0]) if given else 1.0
