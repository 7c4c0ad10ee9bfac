"""A step's cost as a function of its change in charge: the best market is filled first.

A rung is one market in one direction. Markets whose products are longer than the steps are "long",
and have a ladder apart, which is the same in each step of a product.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.problem import Problem
from crosstide.solvers.dp.job import Ladder, Ladders
from crosstide.solvers.dp.site import KINKS, site_obstacles
from crosstide.solvers.quotes import Quotes, drawn_mwh_per_mw, stored_mwh_per_mw

# A running product is offered at this many times the highest price, so that it is kept.
_KEPT_WEIGHT = 1e3


class Markets:
    """How a problem's markets are tied together, by products and by shared links."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.quotes = problem, Quotes.of(problem)
        is_open = problem.is_open
        self._is_held = problem.holds_previous & (is_open | np.roll(is_open, 1, axis=1))
        # (n,) Whether the step is in the same product as the one before.
        self.is_joined: Bools = np.logical_or.reduce(self._is_held)

    def ladders(self) -> Ladders:
        sides = self._sides()
        if not self.is_joined.any():
            free = _ladder(*(self._stack(*side) for side in sides))
            return Ladders(free, _empty(0, free.low_mwh.shape[1]), _empty(0, 1), np.zeros(0))
        free = _ladder(*(self._stack(c, mwh * ~self._is_long, *rest) for c, mwh, *rest in sides))
        long = _ladder(*(self._stack(*self._flat(*side)) for side in sides))
        # Each edge of a market or of the site makes a layer, with at most a rung for each step.
        steps, edges = int(self._lengths.max()), len(self.problem.markets) + 1 + KINKS
        rungs = 2 * steps * (steps + 1) * edges
        return Ladders(free, long, _empty(rungs, 1), np.zeros(rungs))

    def obstacles(self) -> Iterator[tuple[str, Bools]]:
        """Yield each reason why the ladders are not exact, with the steps that it affects."""
        problem, has_products = self.problem, self.is_joined.any()
        if reserves := problem.steps.reserves:
            yield "it has a reserve to choose", reserves.open_mw.sum(axis=0) > 0
        yield from site_obstacles(problem, self.is_joined)
        if has_products:
            changes = self._is_long & ~problem.holds_previous & self.is_joined
            yield "products of different lengths overlap", np.logical_or.reduce(changes)
        for link, is_contested in self._contested.items():
            users, name = problem.link_users[link], problem.link_names[link]
            if has_products:
                is_mixed = self._is_long[users].any(axis=0) & ~self._is_long[users].all(axis=0)
                yield f"products of different lengths share link {name}", is_contested & is_mixed
            for other, is_also in self._contested.items():
                theirs = problem.link_users[other]
                if (users & theirs).any() and (users > theirs).any() and (users < theirs).any():
                    yield f"the routes over link {name} cross", is_contested & is_also

    @cached_property
    def _contested(self) -> dict[int, Bools]:
        """Return, by link, the products in which its markets could together exceed its room."""
        problem, steps = self.problem, self.problem.steps
        found: dict[int, Bools] = {}
        for link in problem.shared_links:
            users = problem.link_users[link]
            in_mw = np.minimum(problem.buy_limit_mw[users].sum(axis=0), steps.charge_limit_mw)
            out_mw = np.minimum(problem.sell_limit_mw[users].sum(axis=0), steps.discharge_limit_mw)
            over = (in_mw > steps.import_room_mw[link]) | (out_mw > steps.export_room_mw[link])
            # A long market has the least room of its product's steps.
            found |= {link: self._over_products(np.logical_or, over) > 0} if over.any() else {}
        return found

    @cached_property
    def _firsts(self) -> Ints:
        return np.flatnonzero(~self.is_joined)

    @cached_property
    def _lengths(self) -> Ints:
        return np.diff(self._firsts, append=self.is_joined.size)

    @cached_property
    def _is_long(self) -> Bools:
        return self._over_products(np.logical_or, self._is_held) > 0

    def _over_products(self, operation: np.ufunc, values: Floats | Bools) -> Floats:
        return np.repeat(operation.reduceat(values, self._firsts, axis=-1), self._lengths, axis=-1)

    def _sides(self) -> list[tuple[Floats, Floats, Floats, Floats]]:
        """Return costs and limits for storing and for drawing: of markets, battery and links."""
        problem, quotes, links = self.problem, self.quotes, [*self._contested]
        stored, drawn = stored_mwh_per_mw(problem), drawn_mwh_per_mw(problem)
        costs = [quotes.store_eur_per_mwh, -quotes.draw_eur_per_mwh]
        limits_mwh = [quotes.store_mwh, quotes.draw_mwh]
        if problem.has_running_products:
            bonus = _KEPT_WEIGHT * quotes.highest_eur_per_mwh
            for side, kept_mwh in enumerate((-problem.kept_mw * stored, problem.kept_mw * drawn)):
                limits_mwh[side] = np.fmin(limits_mwh[side], np.maximum(kept_mwh, 0))
                costs[side] = costs[side] - bonus * (kept_mwh > 0)
        steps = problem.steps
        rooms_mwh = steps.import_room_mw[links] * stored, steps.export_room_mw[links] * drawn
        most_mwh = quotes.most_stored_mwh, quotes.most_drawn_mwh
        return list(zip(costs, limits_mwh, most_mwh, rooms_mwh, strict=True))

    def _flat(self, cost: Floats, *limits_mwh: Floats) -> list[Floats]:
        """Return the markets' costs and limits, with a long market's flat over each product."""
        hours = self.problem.hours
        mean = self._over_products(np.add, cost * hours) / self._over_products(np.add, hours)
        own, *others = (self._over_products(np.minimum, mwh / hours) * hours for mwh in limits_mwh)
        return [mean, own * self._is_long, *others]

    def _stack(
        self, cost: Floats, limit_mwh: Floats, most_mwh: Floats, room_mwh: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return each market's cost and the span of its rung, by cost and then as listed."""
        if room_mwh.size:
            users = self.problem.link_users[[*self._contested]]
            limit_mwh = _share_links(cost, limit_mwh, room_mwh, users)
        ahead_mwh = np.zeros_like(limit_mwh)
        for market in range(len(cost)):
            ahead_mwh[:market] += limit_mwh[market] * (cost[market] < cost[:market])
            ahead_mwh[market + 1 :] += limit_mwh[market] * (cost[market] <= cost[market + 1 :])
        return cost, np.minimum(ahead_mwh, most_mwh), np.minimum(ahead_mwh + limit_mwh, most_mwh)


def traded_mwh(ladder: Ladder, change_mwh: Floats, steps: slice) -> Floats:
    """Return each rung's part of these changes in charge, as (rungs, steps)."""
    low_mwh, high_mwh = ladder.low_mwh[:, steps], ladder.high_mwh[:, steps]
    parts_mwh: Floats = np.maximum(change_mwh, low_mwh)
    np.minimum(parts_mwh, high_mwh, out=parts_mwh)
    half = len(parts_mwh) // 2
    parts_mwh[:half] -= low_mwh[:half]
    parts_mwh[half:] -= high_mwh[half:]
    return parts_mwh


def _share_links(cost: Floats, limit_mwh: Floats, room_mwh: Floats, users: Bools) -> Floats:
    """Return the limits with each link's room given to the better market first.

    That is best as long as no two routes cross.
    """
    steps, limit_mwh = np.arange(cost.shape[1]), limit_mwh.copy()
    for market in np.argsort(cost, axis=0, kind="stable"):
        route_mwh = np.where(users[:, market], room_mwh, np.inf).min(axis=0)
        limit_mwh[market, steps] = taken_mwh = np.minimum(limit_mwh[market, steps], route_mwh)
        room_mwh = room_mwh - users[:, market] * taken_mwh
    return limit_mwh


def _ladder(store: tuple[Floats, Floats, Floats], draw: tuple[Floats, Floats, Floats]) -> Ladder:
    """Return the two sides as a ladder, in the memory layout that the compiled code reads."""
    halves = (store[0], -draw[0]), (store[1], -draw[2]), (store[2], -draw[1])
    return Ladder(*(np.ascontiguousarray(np.concatenate(pair), np.float64) for pair in halves))


def _empty(rungs: int, steps: int) -> Ladder:
    return Ladder(*np.zeros((3, rungs, steps)))
