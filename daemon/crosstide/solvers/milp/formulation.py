"""The MILP in cvxpy, with one builder for each family of constraints.

Equation numbers are those of Hashmi, Hardy, Van Hertem and Nagarajan, "Multi-market Optimal
Energy Storage Arbitrage with Capacity Blocking for Emergency Services". The paper's x, the change
in charge due to one market, is `store - draw` here. Keeping the two apart makes negative prices
exact, which the paper's epigraph form (equations 14 to 18) is not.

All data are parameters, so one compiled problem serves every day of the same shape. `scaling.py`
fills them in, scaled to the battery.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

Constraints = list[Any]


@dataclass(frozen=True)
class ReserveShape:
    # The first step of each delivery period, and then the step after the last.
    edges: tuple[int, ...]
    has_lots: bool

    def spread(self, steps: int) -> Any:
        """Return a (steps, periods) matrix with 1 where a step lies in a delivery period."""
        step, edges = np.arange(steps)[:, None], np.array(self.edges)
        return ((edges[:-1] <= step) & (step < edges[1:])).astype(np.float64)


@dataclass(frozen=True)
class Shape:
    """All that must be equal for two problems to share one compiled MILP."""

    markets: int
    steps: int
    # For each shared link, the markets that use it.
    link_users: tuple[tuple[int, ...], ...] = ()
    # The markets whose products are longer than a step.
    product_markets: tuple[int, ...] = ()
    # Whether a product is under way at the start.
    running: bool = False
    # The first step of each day, if there is a cycle cap.
    capped_days: tuple[int, ...] = ()
    # Whether the cells lose charge by themselves.
    leaks: bool = False
    # Whether there is a site, and whether it may ever sell at home for more than it buys.
    site: bool = False
    dear_sales: bool = False
    # Whether blocked power has room at the connection only if the battery goes the other way.
    makes_room: bool = False
    # The reserves that are still to be chosen.
    reserves: tuple[ReserveShape, ...] = ()
    # Whether the charge may leave its band.
    soft: bool = False


class Formulation:
    """Variables and constraints. Each builder declares the parameters that it needs."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.store = cp.Variable((shape.markets, shape.steps), nonneg=True)
        self.draw = cp.Variable((shape.markets, shape.steps), nonneg=True)
        self.stored, self.drawn = cp.sum(self.store, axis=0), cp.sum(self.draw, axis=0)
        # The paper's b - b0: the charge at the end of each step, counted from the start.
        self.charge = cp.Variable(shape.steps)
        # The paper's z: 1 if the step may charge, 0 if it may discharge.
        self.charging = cp.Variable(shape.steps, boolean=True)
        self.shortfall = cp.Variable(shape.steps, nonneg=True) if shape.soft else 0
        if shape.site:
            amounts = [cp.Variable(shape.steps, nonneg=True) for _ in range(6)]
            # At the meter: through the connection, and in the home market after netting.
            self.exported, self.imported, self.sold, self.bought = amounts[:4]
            self.generated, self.excess = amounts[4:]
            self.lacking_room = cp.Variable(shape.steps, nonneg=True) if shape.makes_room else 0
        # For each reserve, the lots that are held in each of its delivery periods.
        self.lots = [cp.Variable(len(r.edges) - 1, integer=r.has_lots) for r in shape.reserves]
        self.parameters: dict[str, Any] = {}
        self.problem = cp.Problem(cp.Minimize(self.cost()), self.constraints())

    def constraints(self) -> Constraints:
        return [
            *self.charge_balance(),
            *self.charge_band(),
            *self.operating_envelopes(),
            *self.power_limits(),
            *self.shared_link_room(),
            *self.flat_products(),
            *self.running_products(),
            *self.cycle_cap(),
            *self.paid_reserves(),
            *self.connection(),
            *self.room_for_blocked_power(),
            *self.connection_by_direction(),
            *self.netting_at_home(),
            *self.physical_charge_limits(),
            *self.shortfall_budget(),
        ]

    def cost(self) -> Any:
        """Equations 8, 9 and 13: purchases less sales. The prices include wear."""
        paid = cp.sum(cp.multiply(self._per_market("store_price"), self.store))
        earned = cp.sum(cp.multiply(self._per_market("draw_price"), self.draw))
        if self.shape.site:
            paid += self._per_step("buy_price") @ self.bought
            paid += self._per_step("import_fee") @ self.imported
            paid += self._per_step("export_fee") @ self.exported
            paid += self._parameter("excess_price") * cp.sum(self.excess)
            earned += self._per_step("sell_price") @ self.sold
        if self.shape.makes_room:
            paid += self._parameter("lacking_room_price") * cp.sum(self.lacking_room)
        for index, lots in enumerate(self.lots):
            earned += self._parameter(f"pay_{index}", lots.size) @ lots
        if self.shape.soft:
            return paid - earned + self._parameter("shortfall_price") * cp.sum(self.shortfall)
        return paid - earned

    def charge_balance(self) -> Constraints:
        """Equation 1: each step adds what it stores and loses what it draws."""
        before = self._before
        if self.shape.leaks:
            before = cp.multiply(self._per_step("keeps"), before) - self._per_step("lost_of_start")
        return [self.charge == before + self.stored - self.drawn]

    def charge_band(self) -> Constraints:
        """Equations 22 and 23, narrowed by capacity blocking (33) and by end targets."""
        return [
            self.charge >= self._per_step("floor") - self.shortfall,
            self.charge <= self._per_step("ceiling") + self.shortfall,
        ]

    def operating_envelopes(self) -> Constraints:
        """Equations 12 and 27: each market keeps to its envelope, and all go the same way."""
        charging = cp.vstack([self.charging] * self.shape.markets)
        return [
            self.store <= cp.multiply(self._per_market("store_limit"), charging),
            self.draw <= cp.multiply(self._per_market("draw_limit"), 1 - charging),
        ]

    def power_limits(self) -> Constraints:
        """Equation 10: the markets together keep to the battery's rating."""
        return [
            self.stored <= cp.multiply(self._per_step("most_stored"), self.charging),
            self.drawn <= cp.multiply(self._per_step("most_drawn"), 1 - self.charging),
        ]

    def shared_link_room(self) -> Constraints:
        """Markets that share a link share its room."""
        constraints = []
        for link, users in enumerate(self.shape.link_users):
            constraints += [
                sum(self.store[user] for user in users) <= self._per_step(f"import_room_{link}"),
                sum(self.draw[user] for user in users) <= self._per_step(f"export_room_{link}"),
            ]
        return constraints

    def flat_products(self) -> Constraints:
        """Within a product the power is flat, so energy is in proportion to a step's length.

        `this` and `before` hold 1 / hours for a step and for the one before it, or both are zero
        where a new product begins.
        """
        constraints = []
        for market in self.shape.product_markets:
            this = self._parameter(f"product_this_{market}", self.shape.steps - 1)
            before = self._parameter(f"product_before_{market}", self.shape.steps - 1)
            for energy in (self.store[market], self.draw[market]):
                constraints += [cp.multiply(this, energy[1:]) == cp.multiply(before, energy[:-1])]
        return constraints

    def running_products(self) -> Constraints:
        """Keep the position of a product under way, by bounds that meet its narrowed envelope."""
        if not self.shape.running:
            return []
        return [
            self.store >= self._per_market("least_stored"),
            self.draw >= self._per_market("least_drawn"),
        ]

    def cycle_cap(self) -> Constraints:
        """Keep what each day draws from the cells within its cap."""
        firsts = self.shape.capped_days
        days = zip(firsts, (*firsts[1:], self.shape.steps), strict=False)
        return [
            cp.sum(self.drawn[first:after]) <= self._parameter(f"cap_{day}")
            for day, (first, after) in enumerate(days)
        ]

    def paid_reserves(self) -> Constraints:
        """Narrow the band and the power limits by the reserves chosen, as blocking does (33).

        The three power rules are the convex hull of charging or discharging beside a reserve, so
        the relaxation cannot use the free power twice.
        """
        if not self.lots:
            return []
        constraints = []
        for index, lots in enumerate(self.lots):
            constraints += [lots >= 0, lots <= self._parameter(f"most_lots_{index}", lots.size)]
        if self.shape.site:  # the connection's own rules give way where it is beyond a limit
            constraints += [self._held("down") + self._held("up") <= self._per_step("width")]
        for charge in (self._before, self.charge):
            constraints += [
                charge - self._held("floor") >= self._per_step("blocked_floor"),
                charge + self._held("headroom") <= self._per_step("blocked_ceiling"),
            ]
        # At the meter. Each limit has one value for a step that charges, and one for the others.
        taken, given = self._at_meter(self.stored, self.drawn)
        return [
            *constraints,
            taken + self._held("down") <= self._by_direction("charge_room", "most_down"),
            given + self._held("up") <= self._by_direction("most_up", "discharge_room"),
            taken + given + self._held("both")
            <= self._by_direction("charge_room", "discharge_room"),
        ]

    def connection(self) -> Constraints:
        """Keep the site within its connection's limits, but for what the battery cannot prevent."""
        if not self.shape.site:
            return []
        flow = self._with_own_energy(self.stored, self.drawn)
        beyond = self.excess + self.lacking_room
        return [
            self.generated >= self._per_step("must_run"),
            self.generated <= self._per_step("generation"),
            flow == self.exported - self.imported,
            flow + self._held("up") <= self._per_step("export_limit") + beyond,
            self._held("down") - flow <= self._per_step("import_limit") + beyond,
            self.excess <= self._per_step("idle_excess"),
            cp.sum(self.excess) <= self._parameter("most_excess"),
        ]

    def room_for_blocked_power(self) -> Constraints:
        """Keep room at the connection for blocked power, but for room that cannot be made."""
        if not self.shape.makes_room:
            return []
        return [
            self.lacking_room <= self._per_step("idle_lacking_room"),
            cp.sum(self.lacking_room) <= self._parameter("most_lacking_room"),
        ]

    def connection_by_direction(self) -> Constraints:
        """Bound the connection in each direction, which excludes no plan but shortens the search.

        Without them the relaxation charges and discharges in one step, and nets the two to escape
        the import fee and the export limit.
        """
        if not self.shape.site:
            return []
        taken, given = self._at_meter(self.stored, self.drawn)
        demand, generation = self._per_step("demand"), self._per_step("generation")
        if_charging = generation + (self._per_step("most_up") if self.lots else 0)
        most_out = cp.multiply(if_charging, self.charging)
        most_out += cp.multiply(self._per_step("export_limit") + demand, 1 - self.charging)
        return [
            self.imported >= taken + cp.multiply(demand - generation, self.charging),
            self.generated + given + self._held("up") <= most_out + self.excess + self.lacking_room,
        ]

    def netting_at_home(self) -> Constraints:
        """Net the battery's trade at home with the site's own, before a price applies."""
        if not self.shape.site:
            return []
        net = self._with_own_energy(self.store[0], self.draw[0])
        constraints = [net == self.sold - self.bought]
        if self.shape.dear_sales:
            selling, most = cp.Variable(self.shape.steps, boolean=True), self._per_step("most_net")
            constraints += [
                self.sold <= cp.multiply(most, selling),
                self.bought <= cp.multiply(most, 1 - selling),
            ]
        return constraints

    def physical_charge_limits(self) -> Constraints:
        """Outside its band the battery still cannot overfill, or be drawn below its minimum.

        A start that lies `deficit` below the minimum may stay there only while it does not draw.
        """
        if not self.shape.soft:
            return []
        return [
            self.charge <= self._parameter("full"),
            self.charge >= self._parameter("empty") - self._parameter("deficit") * self.charging,
        ]

    def shortfall_budget(self) -> Constraints:
        """Profit is sought only among the plans that miss the band by the least."""
        if not self.shape.soft:
            return []
        return [cp.sum(self.shortfall) <= self._parameter("most_shortfall")]

    @property
    def _before(self) -> Any:
        """Return the charge at the start of each step."""
        return cp.hstack([0, self.charge[:-1]])

    def _held(self, what: str) -> Any:
        """Return how much of this amount the chosen reserves hold back in each step."""
        return sum(
            cp.multiply(
                self._per_step(f"{what}_per_lot_{index}"), r.spread(self.shape.steps) @ lots
            )
            for index, (r, lots) in enumerate(zip(self.shape.reserves, self.lots, strict=True))
        )

    def _by_direction(self, if_charging: str, if_not: str) -> Any:
        limit = cp.multiply(self._per_step(if_charging), self.charging)
        return limit + cp.multiply(self._per_step(if_not), 1 - self.charging)

    def _with_own_energy(self, stored: Any, drawn: Any) -> Any:
        """Return the battery's energy at the meter plus the generation, less the demand."""
        taken, given = self._at_meter(stored, drawn)
        return given - taken + self.generated - self._per_step("demand")

    def _at_meter(self, stored: Any, drawn: Any) -> tuple[Any, Any]:
        return self._parameter("per_stored") * stored, self._parameter("cells_to_meter") * drawn

    def _per_market(self, name: str) -> Any:
        return self._parameter(name, self.shape.markets, self.shape.steps)

    def _per_step(self, name: str) -> Any:
        return self._parameter(name, self.shape.steps)

    def _parameter(self, name: str, *shape: int) -> Any:
        return self.parameters.setdefault(name, cp.Parameter(shape, name=name))
