"""A problem as the MILP's parameters: scaled to the battery, and padded to a common length."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.model.problem import RELATIVE_TOLERANCE, Problem
from crosstide.model.reserves import ReserveTerms
from crosstide.solvers.answer import DUST, size_mwh
from crosstide.solvers.milp.formulation import ReserveShape, Shape
from crosstide.solvers.quotes import Quotes, drawn_mwh_per_mw, stored_mwh_per_mw

# Horizons are padded with idle steps to a multiple of this, so that four shapes serve every day,
# and every rest of a day, up to the 100 quarter-hours of the longest.
STEP_BLOCK = 25
# HiGHS's tolerances are absolute. At this size for the highest price they stay below the tie-break.
HIGHEST_PRICE = 1e4

Values = dict[str, Floats | float]


class ScaledProblem:
    """A problem with energy counted in `unit_mwh`, and the charge from where it starts."""

    def __init__(self, problem: Problem, start_soc_mwh: float) -> None:
        self.problem, self.start_soc_mwh = problem, start_soc_mwh
        self.quotes = Quotes.of(problem)
        self.unit_mwh = size_mwh(problem.battery)
        self.steps = problem.hours.size
        self.padding = -self.steps % STEP_BLOCK
        # No plan leaves this range, wherever it starts.
        self.lowest_mwh = min(problem.battery.min_soc_mwh, start_soc_mwh) * problem.keeps.prod()
        self.highest_mwh = max(problem.battery.capacity_mwh, start_soc_mwh)
        self.range = (self.highest_mwh - self.lowest_mwh) / self.unit_mwh

    @cached_property
    def shape(self) -> Shape:
        problem = self.problem
        users = problem.link_users[problem.shared_links]
        capped = np.isfinite(problem.max_drawn_mwh).any()
        buy, sell = problem.buy_eur_per_mwh[0], problem.sell_eur_per_mwh[0]
        return Shape(
            markets=len(problem.markets),
            steps=self.steps + self.padding,
            link_users=tuple(tuple(np.flatnonzero(link).tolist()) for link in users),
            product_markets=tuple(np.flatnonzero(problem.holds_previous.any(axis=1)).tolist()),
            running=problem.has_running_products,
            capped_days=tuple(problem.offsets[:-1].tolist()) if capped else (),
            leaks=problem.battery.self_discharge_per_day > 0,
            site=problem.site is not None,
            dear_sales=problem.site is not None and bool((sell > buy).any()),
            makes_room=bool(problem.lacking_room_mw(0 * problem.hours).any()),
            reserves=tuple(
                ReserveShape(
                    (*problem.reserve_blocks(index).tolist(), self.steps), self.is_whole(r)
                )
                for index, r in enumerate(problem.reserves if problem.has_open_reserves else ())
            ),
        )

    @property
    def soft_shape(self) -> Shape:
        """The shape in which the charge may leave its band, and no reserve is chosen."""
        return replace(self.shape, soft=True, reserves=())

    def is_whole(self, reserve: ReserveTerms) -> bool:
        """Return whether a reserve needs whole lots. Lots finer than the tolerance do not count."""
        return reserve.lot_mw > RELATIVE_TOLERANCE * self.unit_mwh

    def prices(self) -> Values:
        problem, site = self.problem, self.problem.site
        store, draw = self.quotes.store_eur_per_mwh.copy(), self.quotes.draw_eur_per_mwh.copy()
        prices = {"store_price": store, "draw_price": draw}
        if site:
            # The home market's own prices apply only once the site's energy has been netted.
            buy, sell = problem.buy_eur_per_mwh[0], problem.sell_eur_per_mwh[0]
            store[0] -= buy / problem.battery.meter_to_cells
            draw[0] -= sell * problem.battery.cells_to_meter
            prices |= {"buy_price": buy, "import_fee": site.import_fee_eur_per_mwh}
            prices |= {"sell_price": sell, "export_fee": site.export_fee_eur_per_mwh}
        return {name: self.pad(each * self.price_scale) for name, each in prices.items()}

    def cost_of(self, market_mw: Floats) -> float:
        """Return the cost of these powers as the MILP would count it."""
        problem, prices = self.problem, self.prices()
        store = self.pad(np.maximum(-market_mw, 0) * stored_mwh_per_mw(problem) / self.unit_mwh)
        draw = self.pad(np.maximum(market_mw, 0) * drawn_mwh_per_mw(problem) / self.unit_mwh)
        flows = problem.site_flows(market_mw)
        cash = (
            flows.cash_eur_per_h @ problem.hours * self.price_scale / self.unit_mwh if flows else 0
        )
        return float((store * prices["store_price"] - draw * prices["draw_price"]).sum() - cash)

    @cached_property
    def price_scale(self) -> float:
        site = self.problem.site
        fees = (
            [site.import_fee_eur_per_mwh.max(), site.export_fee_eur_per_mwh.max()] if site else []
        )
        return float(HIGHEST_PRICE / max(self.quotes.highest_eur_per_mwh, *fees, 100.0))

    def limits(self) -> Values:
        quotes = self.quotes
        return {
            "store_limit": self._energy(quotes.store_mwh),
            "draw_limit": self._energy(quotes.draw_mwh),
            "most_stored": self._energy(quotes.most_stored_mwh),
            "most_drawn": self._energy(quotes.most_drawn_mwh),
            "cells_to_meter": self.problem.battery.cells_to_meter,
            "per_stored": 1 / self.problem.battery.meter_to_cells,
            **self._link_rooms(),
            **self._products(),
            **self._running_products(),
            **self._cycle_caps(),
            **self._leaks(),
            **self._site(),
        }

    def band(self, floor_mwh: Floats, ceiling_mwh: Floats) -> Values:
        """Return the least and the most charge of each step, in the solver's units.

        The steps that pad the horizon may have any charge, so they add no shortfall.
        """
        ends = (0, self.padding)
        return {
            "floor": self.charge(np.pad(floor_mwh, ends, constant_values=self.lowest_mwh)),
            "ceiling": self.charge(np.pad(ceiling_mwh, ends, constant_values=self.highest_mwh)),
        }

    def physics(self) -> Values:
        battery = self.problem.battery
        empty = (battery.min_soc_mwh - self.start_soc_mwh) / self.unit_mwh
        full = (battery.capacity_mwh - self.start_soc_mwh) / self.unit_mwh
        deficit = (battery.min_soc_mwh - self.lowest_mwh) / self.unit_mwh
        return {"full": full, "empty": empty, "deficit": deficit}

    def _link_rooms(self) -> Values:
        problem, steps = self.problem, self.problem.steps
        rooms: Values = {}
        for index, link in enumerate(problem.shared_links):
            import_mwh = steps.import_room_mw[link] * stored_mwh_per_mw(problem)
            export_mwh = steps.export_room_mw[link] * drawn_mwh_per_mw(problem)
            rooms[f"import_room_{index}"] = self._energy(import_mwh)
            rooms[f"export_room_{index}"] = self._energy(export_mwh)
        return rooms

    def _products(self) -> Values:
        hours = self.problem.hours
        products: Values = {}
        for market in self.shape.product_markets:
            holds = self.problem.holds_previous[market, 1:]
            products[f"product_this_{market}"] = self.pad(holds / hours[1:])
            products[f"product_before_{market}"] = self.pad(holds / hours[:-1])
        return products

    def _running_products(self) -> Values:
        if not self.shape.running:
            return {}
        problem, quotes = self.problem, self.quotes
        stored_mwh = np.maximum(-problem.kept_mw, 0) * stored_mwh_per_mw(problem)
        drawn_mwh = np.maximum(problem.kept_mw, 0) * drawn_mwh_per_mw(problem)
        # A published position is rounded, and may lie a hair beyond the limit that it was at.
        hair_mwh = DUST * self.unit_mwh
        return {
            "store_limit": self._energy(np.fmin(quotes.store_mwh, stored_mwh)),
            "draw_limit": self._energy(np.fmin(quotes.draw_mwh, drawn_mwh)),
            "least_stored": self._energy(np.fmax(stored_mwh - hair_mwh, 0)),
            "least_drawn": self._energy(np.fmax(drawn_mwh - hair_mwh, 0)),
        }

    def _cycle_caps(self) -> Values:
        most_mwh = self.problem.sum_by_day(self.quotes.most_drawn_mwh)
        caps = np.minimum(self.problem.max_drawn_mwh, most_mwh) / self.unit_mwh
        return {f"cap_{day}": caps[day] for day in range(len(self.shape.capped_days))}

    def _leaks(self) -> Values:
        lost = self.pad(1 - self.problem.keeps)
        return {"keeps": 1 - lost, "lost_of_start": lost * self.start_soc_mwh / self.unit_mwh}

    def _site(self) -> Values:
        problem, site = self.problem, self.problem.site
        if site is None:
            return {}
        battery_mw = np.maximum(problem.steps.charge_limit_mw, problem.steps.discharge_limit_mw)
        most_mw = battery_mw + site.generation_mw + abs(site.demand_mw)
        powers_mw = {
            "generation": site.generation_mw,
            "must_run": site.must_run_mw,
            "demand": site.demand_mw,
            "import_limit": np.minimum(site.free_limits_mw[0], most_mw),
            "export_limit": np.minimum(site.free_limits_mw[1], most_mw),
            "width": site.free_limits_mw.sum(axis=0).clip(0, 2 * battery_mw),
            "idle_excess": site.excess_mw(0 * most_mw),
            "idle_lacking_room": problem.lacking_room_mw(0 * most_mw),
            "most_net": most_mw,
        }
        values = {
            key: self.pad(mw * problem.hours / self.unit_mwh) for key, mw in powers_mw.items()
        }
        return {
            **values,
            "most_excess": float(values["idle_excess"].sum()),
            "excess_price": 0.0,
            "most_lacking_room": float(values["idle_lacking_room"].sum()),
            "lacking_room_price": 0.0,
        }

    def charge(self, soc_mwh: Floats) -> Floats:
        return (soc_mwh - self.start_soc_mwh) / self.unit_mwh

    def _energy(self, limit_mwh: Floats) -> Floats:
        """Return a limit in scaled units, capped at the capacity to tighten the relaxation."""
        return self.pad(np.minimum(limit_mwh / self.unit_mwh, self.range))

    def pad(self, per_step: Floats) -> Floats:
        return np.concatenate((per_step, np.zeros((*per_step.shape[:-1], self.padding))), axis=-1)
