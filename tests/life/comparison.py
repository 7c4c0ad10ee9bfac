"""The rest of a published day, set beside a fresh solve from the battery's true state."""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from tests.life.awards import amounts_of
from tests.life.limits import Amounts, Cell, touches
from tests.life.oracle import (
    ANY_FLAWS,
    IN_ORDER,
    SLACK_MWH,
    Flaws,
    Quote,
    Start,
    Trading,
    least_flaws,
)
from tests.life.world import ABROAD, DAY_S, HOME, HOUR_S, QUARTER_S, WEAR_EUR_PER_MWH

# How far past the last plan a block is looked for. With no site, any charge is reached by then.
REACH_S = 6 * HOUR_S


def link_room_mw(moment, terms, at_s, available_mw):
    """To import and to export. A link whose flow is not known is closed, unless it is bought."""
    flow_mw = 0.0 if terms.buys_capacity else moment.markets.at("flow", at_s)
    if flow_mw is None:
        return 0.0, 0.0
    flow_mw = min(max(flow_mw, -available_mw), available_mw)
    capacity_mw = min(terms.link_mw, available_mw)
    return max(capacity_mw + flow_mw, 0), max(capacity_mw - flow_mw, 0)


class RestOfDay:
    """A plan or a sheet from now on."""

    def __init__(self, moment, published, other=None):
        """`other` is an earlier revision, whose running step may be asked about."""
        self.moment, self.published, self.settings = moment, published, moment.settings
        self.terms, self.conditions = (
            moment.terms_of(published.day),
            moment.conditions_of(published),
        )
        self.from_s = max(moment.now_s, published.start_s)
        self.start = moment.start_of(published.day)
        splits_s = [each.at(self.from_s).end_s for each in (published, other) if each]
        cells = self.conditions.cells(self.from_s, published.end_s, self.step_s, splits_s)
        self.cells = [*cells[:-1], self._with_end_target(self._ready_for_later(cells[-1]))]

    @property
    def step_s(self):
        return self.moment.markets.step_s

    @property
    def markets(self):
        return self.settings.markets

    @property
    def products(self):
        return self.settings.hourly_products

    @property
    def flat_markets(self):
        """Only the home market takes part in a split of an hourly step."""
        return {*self.products, *[ABROAD] * (self.step_s == HOUR_S)}

    @cached_property
    def quotes(self):
        return {m: [self._quote(m, cell) for cell in self.cells] for m in self.markets}

    @cached_property
    def profit_eur(self):
        """What the published steps earn after wear, with the site's own cash."""
        total_eur = 0.0
        for index, cell, step, hours in self._pieces():
            drawn_mwh = max(-self.settings.stored_mwh(step.power_mw, hours * HOUR_S), 0)
            total_eur -= WEAR_EUR_PER_MWH * drawn_mwh
            for market, quotes in self.quotes.items():
                total_eur += quotes[index].earned_eur(step.market_mw(market), hours)
            if site := cell.limits.connection:
                price, flow_mw = (
                    self.quotes[HOME][index].sell_eur_per_mwh,
                    self._flow_mw(index, step),
                )
                total_eur += site.cash_eur_per_h(step.power_mw, flow_mw, price) * hours
        return total_eur

    @property
    def keeps_charge_for_later(self):
        """Whether only what comes after midnight narrows the band there."""
        last, settings = self.cells[-1], self.settings
        (plain,) = self.conditions.cells(last.start_s, last.end_s, self.step_s)
        return plain != last and not (settings.lookahead_hours or settings.reserves)

    def allowance_eur(self, best_eur):
        """How much less than the best is still as good."""
        return 0.5 + 2 * self.settings.mip_gap * abs(best_eur)

    def most_earned_eur(self, keeping=None):
        """With the running step and products of `keeping`, or else cutting them now."""
        return None if self._has_clashing_blocks() else self._trading(keeping).most_earned_eur()

    def could_keep(self, old):
        """Whether a plan that is as safe as this one could have kept the old running step."""
        return self.most_earned_eur(keeping=old) is not None

    def _trading(self, keeping):
        kept_mw = self._running_mw(keeping) if keeping and self.from_s > keeping.start_s else {}
        rules = self.quotes, self.flat_markets, kept_mw, self._flow_ranges_mw
        return Trading(self.settings, self.cells, self.start, *rules)

    @cached_property
    def _flow_ranges_mw(self):
        """By cell. Where the published plan lacks room at the connection, ours may lack as much."""
        flows_mw = {}
        for index, cell, step, _ in self._pieces():
            if cell.limits.connection:
                flows_mw.setdefault(index, []).append(self._flow_mw(index, step))
        free_mw = {index: self.cells[index].limits.free_range_mw for index in flows_mw}
        return {
            index: (min(least_mw, max(flows_mw[index])), max(most_mw, min(flows_mw[index])))
            for index, (least_mw, most_mw) in free_mw.items()
        }

    def _flow_mw(self, index, step):
        """With the best generation for the step's power. What it states is checked apart."""
        limits, price = self.cells[index].limits, self.quotes[HOME][index].sell_eur_per_mwh
        return limits.connection.best_flow_mw(step.power_mw, price, limits.free_range_mw)

    def _has_clashing_blocks(self):
        """A floor that meets too much headroom. A plan may then give up profit to miss less."""
        most_mwh = [self.settings.capacity_mwh - c.limits.held.headroom_mwh for c in self.cells]
        pairs = zip(self.cells, pairwise([*most_mwh, most_mwh[-1]]), strict=True)
        return any(cell.floor_mwh > min(around) + SLACK_MWH for cell, around in pairs)

    def _running_mw(self, plan):
        step = plan.at(self.from_s)
        step_end_s = step.end_s if step.start_s < self.from_s else self.from_s
        product_end_s = self.from_s + -self.from_s % HOUR_S
        return {
            (market, index): plan.at(cell.start_s).market_mw(market)
            for market in self.markets
            for index, cell in enumerate(self.cells)
            if cell.start_s < max(step_end_s, product_end_s if market in self.products else 0)
        }

    def _quote(self, market, cell):
        # That these are the right prices is checked apart, once the daemon has fetched.
        price = self.published.at(cell.end_s - 1).row.get(f"{market}_price_eur_per_mwh")
        rents = self._rents_eur_per_mwh(cell)
        if price is None or (market != HOME and None in rents):
            return Quote()
        at_meter = self.terms.at_meter_eur_per_mwh(market, price, rents)
        return Quote(*at_meter, *(self._link_room_mw(cell) if market != HOME else [math.inf] * 2))

    def _rents_eur_per_mwh(self, cell):
        return self.terms.rents_eur_per_mwh(self.moment.markets, cell.start_s)

    def _link_room_mw(self, cell):
        return link_room_mw(self.moment, self.settings, cell.start_s, cell.limits.link_mw)

    def _pieces(self):
        """Each part of a published step that lies in one cell, with its length in hours."""
        for index, cell in enumerate(self.cells):
            for step in self.published.within(cell.start_s, cell.end_s):
                yield index, cell, step, step.seconds_in(cell.start_s, cell.end_s) / HOUR_S

    def _with_end_target(self, cell):
        """End where the most reserve could be offered again, or as near to that as the plan does.

        What a look-ahead leaves at midnight rests on the daemon's forecast, so ours leaves as much.
        """
        settings, end_mwh = self.settings, self.published.document["end_soc_mwh"]
        if settings.lookahead_hours:
            return _narrowed(cell, math.inf, -math.inf, end_mwh)
        most = [amounts_of(settings, each, each.max_mw) for each in settings.reserves]
        if not most:
            return cell
        # The reserves come on top of whatever else is blocked in their first hours.
        unpaid = self.moment.without_awards()
        hours_s = range(cell.end_s, cell.end_s + DAY_S, HOUR_S)[
            : max(r.block_hours for r in settings.reserves)
        ]
        early = (unpaid.limits_of_hour(at_s).held for at_s in hours_s)
        most.append(Amounts(*map(max, zip(*early, strict=True))))
        floor_mwh = settings.min_soc_mwh + sum(each.floor_mwh for each in most)
        ceiling_mwh = settings.capacity_mwh - sum(each.headroom_mwh for each in most)
        return _narrowed(cell, floor_mwh, ceiling_mwh, end_mwh)

    def _ready_for_later(self, cell):
        """Keep what later blocks and limits need. Whether the plan keeps enough is for rule 3."""
        for band_mwh in self.moment.ready_bands_mwh(self.published):
            cell = _narrowed(cell, *band_mwh, self.published.document["end_soc_mwh"])
        return cell


def _narrowed(cell, floor_mwh, ceiling_mwh, planned_mwh):
    """The cell with this band too, as far as the planned charge keeps to it."""
    return cell._replace(
        floor_mwh=max(cell.floor_mwh, min(floor_mwh, planned_mwh)),
        ceiling_mwh=min(cell.ceiling_mwh, max(ceiling_mwh, planned_mwh)),
    )


class RestOfDelivery(RestOfDay):
    """A plan under a binding sheet, with the energy that it trades unbid and that it drops."""

    products = flat_markets = ()

    def __init__(self, moment, published, other=None):
        super().__init__(moment, published, other)
        self.sheet = moment.awarded(published.day)
        self.unbid_mwh = self.dropped_mwh = 0.0
        for _, cell, step, hours in self._pieces():
            for market in self.markets:
                bid_mw = self.sheet.at(cell.start_s).market_mw(market)
                power_mw = step.market_mw(market)
                delivered_mw = min(abs(bid_mw), abs(power_mw)) if bid_mw * power_mw > 0 else 0.0
                self.unbid_mwh += (abs(power_mw) - delivered_mw) * hours
                self.dropped_mwh += (abs(bid_mw) - delivered_mw) * hours

    @property
    def markets(self):
        return self.sheet.document["markets"]

    @property
    def deviation_mwh(self):
        return self.unbid_mwh + self.dropped_mwh

    def least_unbid_mwh(self, keeping):
        return None if self._has_clashing_blocks() else self._delivery(keeping).least_unbid_mwh()

    def least_deviation_mwh(self, keeping):
        """Among the plans that trade no more unbid than this one."""
        if self._has_clashing_blocks():
            return None
        return self._delivery(keeping, self.unbid_mwh).least_deviation_mwh()

    def most_earned_eur(self, keeping=None):
        """Among the plans that trade no more unbid, and drop no more, than this one."""
        if self._has_clashing_blocks() or any(Quote() in each for each in self.quotes.values()):
            return None
        return self._delivery(keeping, self.unbid_mwh, self.dropped_mwh).most_earned_eur()

    def could_keep(self, old):
        least_mwh = self.least_deviation_mwh(keeping=old)
        return least_mwh is not None and least_mwh < self.deviation_mwh + 1e-4

    def _delivery(self, keeping, *most_mwh):
        bids_mw = {
            (market, index): self.sheet.at(cell.start_s).market_mw(market)
            for market in self.markets
            for index, cell in enumerate(self.cells)
        }
        return self._trading(keeping).deliver(bids_mw, *most_mwh)

    def _with_end_target(self, cell):
        return cell

    def _rents_eur_per_mwh(self, cell):
        """The rent on bought capacity is the same for every plan, so no choice can save it."""
        return (0.0, 0.0) if self.terms.buys_capacity else super()._rents_eur_per_mwh(cell)

    def _link_room_mw(self, cell):
        """Bids hold their capacity on the link, and only an outage takes it."""
        return cell.limits.link_mw, cell.limits.link_mw


class Miss(NamedTuple):
    """How far the charge is outside its band at the end of a quarter-hour."""

    cell: Cell
    planned_mwh: float
    least_mwh: float
    # Whether the plan must be as near there as any.
    is_judged: bool


class Outlook:
    """The obeying battery's flaws by quarter-hour, to the end of its plans and a while after."""

    def __init__(self, moment):
        self.moment, self.settings, self.conditions = moment, moment.settings, moment.conditions
        end_s = moment.live_plans[-1].end_s
        self.cells = self.conditions.cells(moment.now_s, end_s, QUARTER_S)
        self.soc_mwh, self.flaws = map(list, zip(*self._followed(), strict=True))
        end_mwh, ready_mwh = self.soc_mwh[-1], self.conditions.ready_band_mwh(end_s)
        if not ready_mwh[0] - SLACK_MWH <= end_mwh <= ready_mwh[1] + SLACK_MWH:
            # Those hours have no plan yet, and are granted the best.
            until_s = end_s + (DAY_S if self.settings.site else REACH_S)
            later = self.conditions.cells(
                end_s, moment.site_known_until_s(end_s, until_s), QUARTER_S
            )
            self.flaws += later and least_flaws(self.settings, later, Start(end_mwh), IN_ORDER)
            self.cells += later
            self.soc_mwh += [end_mwh] * len(later)

    @property
    def has_blocks(self):
        return any(any(cell.limits.held_mwh) for cell in self.cells)

    def total_mwh(self, kind, start_s=0, end_s=math.inf):
        pairs = zip(self.cells, self.flaws, strict=True)
        return sum(getattr(flaws, kind) for cell, flaws in pairs if start_s <= cell.start_s < end_s)

    def least_excess_mwh(self, plan):
        """Over the rest of that plan's day, in hourly steps, whatever it costs the blocks."""
        from_s = max(self.moment.now_s, plan.start_s)
        cells = self.conditions.cells(from_s, plan.end_s, HOUR_S)
        least = least_flaws(self.settings, cells, self.moment.start_of(plan.day), Flaws(excess=1))
        return sum(each.excess for each in least)

    def least_total_mwh(self, kind):
        """The least of one kind of flaw, among hourly plans that are nowhere worse in any kind."""
        edges_s = [cell.end_s for cell in self.cells]
        cells = self.conditions.cells(self.moment.now_s, edges_s[-1], HOUR_S, edges_s)
        start, weights = self.moment.start_of(self.moment.today), Flaws(**{kind: 1})
        least = least_flaws(self.settings, cells, start, weights, self.flaws, is_hourly=True)
        return sum(getattr(each, kind) for each in least or self.flaws)

    def misses(self):
        """Beside the plan with the least shortfall, of those that are nowhere worse.

        Room for blocked power ranks below blocked energy, so ours may lack any amount of it.
        """
        start = self.moment.start_of(self.moment.today)
        at_most = [each._replace(lacking_room=ANY_FLAWS.lacking_room) for each in self.flaws]
        least = least_flaws(self.settings, self.cells, start, Flaws(shortfall=1), at_most)
        following = [*self.cells[1:], None]
        # There is none where the plan gains by the rounding of a window.
        rows = self.cells, following, self.soc_mwh, self.flaws, least or self.flaws
        for cell, after, soc_mwh, planned, best in zip(*rows, strict=True):
            if cell.floor_mwh > self.settings.min_soc_mwh or soc_mwh > cell.ceiling_mwh:
                # On the way to a block that is out of reach, the power may be flat.
                is_edge = after is not None and cell.limits.held_mwh != after.limits.held_mwh
                is_judged = is_edge or best.shortfall <= SLACK_MWH
            else:
                is_judged = self._is_after_free_hours(cell.end_s)
            yield Miss(cell, planned.shortfall, best.shortfall, is_judged)

    def _is_after_free_hours(self, at_s):
        """The minimum alone is regained in the market's own steps, which an event fills whole."""
        hour_s = self.moment.now_s - self.moment.now_s % HOUR_S
        return at_s % HOUR_S == 0 and not any(touches(e, hour_s, at_s) for e in self.moment.events)

    def _followed(self):
        """The charge at the end of each cell, and the flaws in it."""
        soc_mwh, plans = self.moment.life.battery.soc_mwh, self.moment.live_plans
        for cell in self.cells:
            plan = plans[0] if cell.start_s < plans[0].end_s else plans[1]
            excess_mwh = lacking_mwh = 0.0
            for step in plan.within(cell.start_s, cell.end_s):
                seconds = step.seconds_in(cell.start_s, cell.end_s)
                soc_mwh += self.settings.stored_mwh(step.power_mw, seconds)
                excess_mwh += lacking_mw(cell.limits.forced_mw, step.power_mw) * seconds / HOUR_S
                lacking_mwh += lacking_mw(cell.limits.for_room_mw, step.power_mw) * seconds / HOUR_S
            yield soc_mwh, Flaws(excess_mwh, cell.shortfall_mwh(soc_mwh), lacking_mwh)


def lacking_mw(needed_mw, power_mw):
    """How far the power falls short of what the connection needs."""
    return max(abs(needed_mw) - power_mw * math.copysign(1, needed_mw), 0.0) if needed_mw else 0.0
