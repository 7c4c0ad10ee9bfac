"""The grid connection that the battery shares with generation and load."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from crosstide.model.arrays import Bools, Columns, Floats

_DUST_MW = 1e-9
_AMOUNTS = (
    *("generation_mw", "must_run_mw", "load_mw", "auxiliary_mw"),
    *("import_fee_eur_per_mwh", "export_fee_eur_per_mwh"),
)


def connection_room_mw(
    import_limit_mw: Floats,
    export_limit_mw: Floats,
    generation_mw: Floats,
    must_run_mw: Floats,
    demand_mw: Floats,
) -> Floats:
    """Return the (2, ...) room to charge and to discharge at the connection.

    Below zero, the battery must go the other way by that much.
    """
    return np.array(
        [import_limit_mw + generation_mw - demand_mw, export_limit_mw + demand_mw - must_run_mw]
    )


class Flows(NamedTuple):
    """(n,) The site in each step, once its generation has been put to the best use."""

    generation_mw: Floats
    # At the connection, positive when exporting.
    site_mw: Floats
    # The price at which the site's last MWh is bought or sold at home.
    price_eur_per_mwh: Floats
    # In EUR an hour: what the home market pays for the net energy, and the fees on the flow.
    energy_eur_per_h: Floats
    fee_eur_per_h: Floats

    @property
    def cash_eur_per_h(self) -> Floats:
        return self.energy_eur_per_h - self.fee_eur_per_h


@dataclass(frozen=True, eq=False)
class Site(Columns):
    """The site's series, each as (n,). A limit is infinite where there is none."""

    # False where a series that the site needs is missing. Such a step cannot be planned on prices.
    is_known: Bools
    # What could be generated, and how much of that cannot be curtailed.
    generation_mw: Floats
    must_run_mw: Floats
    load_mw: Floats
    auxiliary_mw: Floats
    import_limit_mw: Floats
    export_limit_mw: Floats
    import_fee_eur_per_mwh: Floats
    export_fee_eur_per_mwh: Floats
    # (2, n) The battery's blocked power, to charge and to discharge, if it has any.
    blocked_mw: Floats | None = None

    @cached_property
    def demand_mw(self) -> Floats:
        return self.load_mw + self.auxiliary_mw

    @cached_property
    def room_mw(self) -> Floats:
        """(2, n) The room to charge and to discharge, as in `connection_room_mw`."""
        limits_mw = self.import_limit_mw, self.export_limit_mw
        return connection_room_mw(*limits_mw, self.generation_mw, self.must_run_mw, self.demand_mw)

    @cached_property
    def held_mw(self) -> Floats:
        """(2, n) The blocked power, as far as it fits between the connection's two limits."""
        if self.blocked_mw is None:
            return np.zeros_like(self.room_mw)
        down_mw, up_mw = np.broadcast_to(self.blocked_mw, self.room_mw.shape)
        width_mw = (self.import_limit_mw + self.export_limit_mw).clip(min=0)
        up_mw = np.minimum(up_mw, width_mw)
        return np.array([np.minimum(down_mw, width_mw - up_mw), up_mw])

    @cached_property
    def free_limits_mw(self) -> Floats:
        """(2, n) What the blocked power leaves of the import and the export limit."""
        free_mw: Floats = np.array([self.import_limit_mw, self.export_limit_mw]) - self.held_mw
        return free_mw

    def excess_mw(self, power_mw: Floats) -> Floats:
        """Return how far the connection is beyond a limit, with the battery at this power."""
        excess_mw: Floats = (np.array([-power_mw, power_mw]) - self.room_mw).max(axis=0, initial=0)
        return excess_mw

    def lacking_room_mw(self, power_mw: Floats) -> Floats:
        """Return the (2, n) part of `held_mw` without room, with the battery at this power.

        The battery makes room by going the other way: it discharges to leave room for charging.
        """
        left_mw = self.room_mw + np.array([power_mw, -power_mw])
        lacking_mw = self.held_mw - left_mw.clip(min=0)
        return np.where(lacking_mw > _DUST_MW, lacking_mw, 0.0)

    def flows(self, power_mw: Floats, home_mw: Floats, buy: Floats, sell: Floats) -> Flows:
        """Return the site's flows with its generation put to the best use.

        They follow from the battery's power, its trade at home and the home prices. The cash is
        piecewise linear in the generation, so the best lies at a bound or at a kink. Of equally
        good amounts the largest wins.
        """
        rest_mw = self.demand_mw - power_mw
        least_mw, most_mw = (
            (rest_mw + limit_mw).clip(self.must_run_mw, self.generation_mw)
            for limit_mw in (-self.free_limits_mw[0], self.free_limits_mw[1])
        )
        kinks_mw = np.array([rest_mw, self.demand_mw - home_mw]).clip(least_mw, most_mw)
        tried_mw = np.array([most_mw, kinks_mw.max(axis=0), kinks_mw.min(axis=0), least_mw])
        site_mw, traded_mw = tried_mw - rest_mw, tried_mw + home_mw - self.demand_mw
        prices = np.where(traded_mw > 0, sell, buy)
        energy = traded_mw * prices
        fees = site_mw * np.where(
            site_mw > 0, self.export_fee_eur_per_mwh, -self.import_fee_eur_per_mwh
        )
        best = (energy - fees).argmax(axis=0), np.arange(rest_mw.size)
        return Flows(*(each[best] for each in (tried_mw, site_mw, prices, energy, fees)))

    def without_battery(self, buy: Floats, sell: Floats) -> Flows:
        idle_mw = np.zeros_like(buy)
        alone = replace(self, auxiliary_mw=idle_mw, blocked_mw=None)
        return alone.flows(idle_mw, idle_mw, buy, sell)

    def unpriced_flows(self, power_mw: Floats) -> Flows:
        """Return the flows without prices, using all the generation that the limits allow."""
        zero = np.zeros_like(power_mw)
        free = replace(self, import_fee_eur_per_mwh=zero, export_fee_eur_per_mwh=zero)
        return free.flows(power_mw, power_mw, zero, zero)

    def limits_only(self) -> Self:
        """Return a site with the same room for the battery, and nothing to earn or to pay."""
        nothing = np.zeros_like(self.load_mw)
        return replace(
            self,
            is_known=nothing == 0,
            import_limit_mw=self.room_mw[0],
            export_limit_mw=self.room_mw[1],
            blocked_mw=None,
            **dict.fromkeys(_AMOUNTS, nothing),
        )
