"""A plan's steps, their envelopes and their totals. A new column is one new field here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self, cast

import numpy as np
from pydantic import Field

from crosstide.documents.site import (
    COSTS,
    Money,
    SiteTotals,
    site_column,
    toll_column,
    without_battery,
)
from crosstide.documents.table import Axis, Table, all_rounded, column, columns_of, rounded
from crosstide.model.arrays import Floats, Ints, index_at
from crosstide.model.battery import Battery, count_cycles
from crosstide.model.calendar import HOUR_S
from crosstide.model.events import Event
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.positions import Positions
from crosstide.model.schedule import Schedule
from crosstide.model.settings import Record


class MarketTotals(Record):
    revenue_eur: float
    bought_mwh: float
    sold_mwh: float


class ReserveTotals(Record):
    revenue_eur: float
    held_mw_h: float
    """The reserve that is held, times the hours that it is held for."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Totals:
    end_soc_mwh: float
    revenue_eur: float
    wear_cost_eur: float
    charged_mwh: float
    discharged_mwh: float
    cycles: Annotated[float, Field(description="Weighted by depth.")]
    equivalent_full_cycles: float
    shortfall_mwh: float
    markets: Mapping[str, MarketTotals]
    money: Money | None = None
    """Only at a site, or with a rent or a levy that is more than one number."""
    site: SiteTotals | None = None
    reserve_revenue_eur: float | None = None
    """Only with paid reserves. It is a part of `revenue_eur`."""
    reserves: Mapping[str, ReserveTotals] | None = None


def _unavailable_mw(schedule: Schedule) -> Floats | None:
    """Return the awards that cannot be held, with NaN where all is held to omit the column."""
    reserves = schedule.problem.steps.reserves
    if reserves is None or reserves.unavailable_mw is None:
        return None
    return np.where(reserves.unavailable_mw > 0, reserves.unavailable_mw, np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class StepTable(Table):
    """Each market adds `<name>_mw`, `<name>_price_eur_per_mwh` and `<name>_revenue_eur`.

    The price is the market's own, in euros, before rent and link losses: the buying price where
    the step buys in that market, else the selling price, and null where none is known. The power
    is at the battery's meter, and the revenue is after rent and link losses.

    Each paid reserve adds `<name>_reserve_mw`, `<name>_reserve_price_eur_per_mw_h` and
    `<name>_reserve_revenue_eur`. While its price is null, it counts as earning nothing. A step
    that cannot hold all of its award has `<name>_reserve_unavailable_mw`, which is not paid.
    """

    ROW, TIMES = "Step", ("start", "end")

    end_s: Ints
    power_mw: Floats = column(lambda s: s.power_mw, "At the meter, positive when discharging.")
    soc_mwh: Floats = column(lambda s: s.dispatch.soc_mwh, "At the step's end.")
    revenue_eur: Floats = column(lambda s: s.dispatch.revenue_eur, is_sum=True)
    market_mw: Floats = column(lambda s: s.dispatch.market_mw, per="markets", key="mw")
    price_eur_per_mwh: Floats = column(
        lambda s: s.price_eur_per_mwh, per="markets", is_nullable=True
    )
    market_revenue_eur: Floats = column(
        lambda s: s.market_revenue_eur, per="markets", key="revenue_eur", is_sum=True
    )
    reserve_mw: Floats = column(lambda s: s.problem.held_mw, per="reserves")
    reserve_price_eur_per_mw_h: Floats = column(
        lambda s: r.price_eur_per_mw_h if (r := s.problem.steps.reserves) else None,
        per="reserves",
        is_nullable=True,
    )
    reserve_revenue_eur: Floats = column(
        lambda s: s.problem.reserve_revenue_eur, per="reserves", is_sum=True
    )
    reserve_unavailable_mw: Floats = column(_unavailable_mw, per="reserves")
    wear_cost_eur: Floats = column(lambda s: s.wear_cost_eur, is_sum=True)
    shortfall_mwh: Floats = column(
        lambda s: s.shortfall_mwh,
        "How far the charge is outside its minimum, a block or the end target.",
    )
    rent_eur: Floats = toll_column(lambda s: s.rent_eur, "Paid for capacity on links.")
    levy_eur: Floats = toll_column(lambda s: s.levy_eur, "Paid on imports over links.")
    fee_eur: Floats = site_column(
        lambda s, _, flows: (
            (flows.fee_eur_per_h - without_battery(s).fee_eur_per_h) * s.problem.hours
        ),
        "What the battery adds to the site's grid fees.",
        is_money=True,
    )
    auxiliary_eur: Floats = site_column(
        lambda s, site, flows: site.auxiliary_mw * flows.price_eur_per_mwh * s.problem.hours,
        "The auxiliaries' energy, at the home price.",
        is_money=True,
    )
    site_mw: Floats = site_column(
        lambda _, __, flows: flows.site_mw, "At the connection, positive when exporting."
    )
    site_generation_mw: Floats = site_column(
        lambda _, __, flows: flows.generation_mw, "Generation that is used."
    )
    site_curtailed_mw: Floats = site_column(
        lambda _, site, flows: site.generation_mw - flows.generation_mw, "Generation that is not."
    )
    site_load_mw: Floats = site_column(lambda _, site, __: site.load_mw, "Without the auxiliaries.")
    site_excess_mw: Floats = column(
        lambda s: s.excess_mw if s.problem.site else None,
        "How far the connection is beyond a limit.",
        is_optional=True,
    )
    site_cash_without_battery_eur: Floats = site_column(
        lambda s, *_: without_battery(s).cash_eur_per_h * s.problem.hours,
        "The site's best cash with no battery. With it, the site has `revenue_eur` more.",
        is_money=True,
    )
    # Of a live plan: a jump in the charge at the step's start, and delivered less bid.
    soc_correction_mwh: Floats = column()
    deviation_mw: Floats = column()
    # Of a bid sheet: the volume at each market, and the capacity needed on each link.
    volume_mw: Floats = column(per="markets")
    import_mw: Floats = column(per="links")
    export_mw: Floats = column(per="links")

    @property
    def hours(self) -> Floats:
        return (self.end_s - self.start_s) / HOUR_S

    @property
    def corrections_mwh(self) -> Floats:
        return np.nan_to_num(self.soc_correction_mwh)

    @property
    def money_eur(self) -> dict[str, Floats]:
        """Return each step's amounts by the keys of `Money`, or nothing if it has none."""
        if np.isnan(self.rent_eur).all():
            return {}
        costs_eur = {key: np.nan_to_num(getattr(self, key)) for key in COSTS}
        energy_eur = self.revenue_eur + sum(costs_eur.values()) - self.reserve_pay_eur
        pay_eur = {"reserve_eur": self.reserve_pay_eur} if self.reserves else {}
        return {"energy_eur": energy_eur, **pay_eur, **costs_eur}

    @property
    def reserve_held_mw(self) -> Floats:
        """Return the (r, n) awards, less what cannot be held."""
        return all_rounded(self.reserve_mw - np.nan_to_num(self.reserve_unavailable_mw))

    @property
    def reserve_pay_eur(self) -> Floats:
        """Return what all reserves together pay in each step."""
        pay_eur: Floats = np.nansum(self.reserve_revenue_eur, axis=0)
        return pay_eur

    @property
    def positions(self) -> Positions:
        by_market_mw = zip(self.markets, np.nan_to_num(self.market_mw), strict=True)
        return Positions(self.start_s, dict(by_market_mw))

    def ended_by(self, at_s: float) -> int:
        """Return how many steps have ended by this instant, which indexes the running step."""
        return int(np.searchsorted(self.end_s, at_s, side="right"))

    def starts_mwh(self, start_soc_mwh: float) -> Floats:
        """Return the charge at the start of each step, after any correction."""
        starts_mwh: Floats = np.append(start_soc_mwh, self.soc_mwh[:-1]) + self.corrections_mwh
        return starts_mwh

    def moved_mwh(self, start_soc_mwh: float) -> Floats:
        """Return each step's change of charge.

        It is read from the charges, since the efficiencies may have changed since.
        """
        before_mwh: Floats = np.append(start_soc_mwh, self.soc_mwh[:-1])
        return self.soc_mwh - self.corrections_mwh - before_mwh

    def cut_at(self, at_s: int, start_soc_mwh: float) -> Self:
        """Return the steps up to this instant. A cut step keeps its share of charge and money."""
        share = (at_s - self.start_s[-1]) / (self.end_s[-1] - self.start_s[-1])
        sums = (each.name for each in columns_of(type(self)) if each.is_sum)
        last = {name: getattr(self, name)[..., -1] * share for name in sums}
        last["soc_mwh"] = self.soc_mwh[-1] - self.moved_mwh(start_soc_mwh)[-1] * (1 - share)
        arrays = {name: getattr(self, name).copy() for name in last}
        for name, values in last.items():
            arrays[name][..., -1] = np.vectorize(rounded, otypes=[float])(values)
        return replace(self, **arrays, end_s=np.append(self.end_s[:-1], at_s))

    def split_at(self, at_s: Ints, start_soc_mwh: float) -> Self:
        """Return the table with steps split at these instants, and their sums shared out."""
        start_s = np.union1d(self.start_s, at_s[(at_s > self.start_s[0]) & (at_s < self.end_s[-1])])
        at, end_s = index_at(self.start_s, start_s), np.append(start_s[1:], self.end_s[-1])
        whole, length_s = self.take(at), (self.end_s - self.start_s)[at]
        sums = (each.name for each in columns_of(type(self)) if each.is_sum)
        parts = {name: getattr(whole, name) * (end_s - start_s) / length_s for name in sums}
        to_come_mwh = self.moved_mwh(start_soc_mwh)[at] * (whole.end_s - end_s) / length_s
        parts["soc_mwh"] = whole.soc_mwh - to_come_mwh
        parts["soc_correction_mwh"] = whole.soc_correction_mwh * (start_s == whole.start_s)
        rounded_parts: dict[str, Any] = {name: all_rounded(each) for name, each in parts.items()}
        return replace(whole, start_s=start_s, end_s=end_s, **rounded_parts)

    def unpriced(self) -> Self:
        """Return the table without a fallback's placeholder prices. Awards still pay."""
        return replace(
            self,
            price_eur_per_mwh=np.full_like(self.price_eur_per_mwh, np.nan),
            revenue_eur=self.reserve_pay_eur,
            market_revenue_eur=np.zeros_like(self.market_revenue_eur),
            rent_eur=np.full_like(self.rent_eur, np.nan),
            levy_eur=np.full_like(self.levy_eur, np.nan),
        )

    def differs_from(self, other: "StepTable | None", from_s: int, to_s: int) -> bool:
        """Return whether the two set different powers in this span. No step means no power."""
        at_s = np.concatenate([[from_s], self.start_s, other.start_s if other else []]).astype(
            np.int64
        )
        at_s = at_s[(at_s >= max(from_s, self.start_s[0])) & (at_s < min(to_s, self.end_s[-1]))]
        other_mw = other.power_mw[index_at(other.start_s, at_s)] if other else 0.0
        return not np.allclose(self.power_mw[index_at(self.start_s, at_s)], other_mw, 0, 1e-6)

    def totals(
        self, battery: Battery, start_soc_mwh: float, day_offsets: Ints | None = None
    ) -> Totals:
        """Return the totals: rounded like the steps for one day, and exact for a backfill."""
        number = rounded if day_offsets is None else float

        def total(values: Floats) -> float:
            return number(np.nansum(values))

        def energy_mwh(power_mw: Floats) -> float:
            return total(np.maximum(power_mw, 0) * self.hours)

        # A correction by measurement is no cycling.
        path_mwh = np.append(start_soc_mwh, self.soc_mwh - self.corrections_mwh.cumsum())
        offsets = np.array([0, len(self)]) if day_offsets is None else day_offsets
        discharged_mwh = energy_mwh(self.power_mw)
        is_at_site = not np.isnan(self.site_cash_without_battery_eur).all()
        return Totals(
            end_soc_mwh=float(self.soc_mwh[-1]),
            revenue_eur=total(self.revenue_eur),
            wear_cost_eur=total(self.wear_cost_eur),
            charged_mwh=energy_mwh(-self.power_mw),
            discharged_mwh=discharged_mwh,
            cycles=count_cycles(battery, path_mwh, offsets),
            equivalent_full_cycles=discharged_mwh / battery.cells_to_meter / battery.capacity_mwh,
            shortfall_mwh=float(self.shortfall_mwh.max()),
            markets={
                name: MarketTotals(
                    revenue_eur=total(eur), bought_mwh=energy_mwh(-mw), sold_mwh=energy_mwh(mw)
                )
                for name, eur, mw in zip(
                    self.markets, self.market_revenue_eur, self.market_mw, strict=True
                )
            },
            money=cast(Money, {key: total(eur) for key, eur in self.money_eur.items()}) or None,
            site=self._site_totals(total, energy_mwh) if is_at_site else None,
            reserve_revenue_eur=total(self.reserve_revenue_eur) if self.reserves else None,
            reserves={
                name: ReserveTotals(revenue_eur=total(eur), held_mw_h=energy_mwh(mw))
                for name, eur, mw in zip(
                    self.reserves, self.reserve_revenue_eur, self.reserve_held_mw, strict=True
                )
            }
            or None,
        )

    def site_effect_eur(self, home: str) -> Floats:
        """Return what the site adds to the worth of the home trades in each step."""
        at, is_at_site = self.markets.index(home), ~np.isnan(self.site_cash_without_battery_eur)
        traded_eur = self.market_mw[at] * self.price_eur_per_mwh[at] * self.hours
        return np.where(is_at_site, np.nan_to_num(self.market_revenue_eur[at] - traded_eur), 0.0)

    @property
    def has_site(self) -> bool:
        return not np.isnan(self.site_generation_mw).all()

    def _site_totals(
        self, total: Callable[[Floats], float], energy_mwh: Callable[[Floats], float]
    ) -> SiteTotals:
        return SiteTotals(
            cash_eur=total(self.site_cash_without_battery_eur + self.revenue_eur),
            cash_without_battery_eur=total(self.site_cash_without_battery_eur),
            generation_mwh=energy_mwh(self.site_generation_mw),
            curtailed_mwh=energy_mwh(self.site_curtailed_mw),
            load_mwh=total(self.site_load_mw * self.hours),
            imported_mwh=energy_mwh(-self.site_mw),
            exported_mwh=energy_mwh(self.site_mw),
            excess_mw=float(np.nanmax(self.site_excess_mw)),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class EnvelopeTable(Table):
    """The limits of the step with the same start."""

    ROW = "Envelope"
    NESTED: ClassVar[Mapping[Axis, str]] = {"markets": "MarketLimits", "links": "LinkRoom"}

    charge_limit_mw: Floats = column(lambda s: s.problem.steps.charge_limit_mw)
    discharge_limit_mw: Floats = column(lambda s: s.problem.steps.discharge_limit_mw)
    soc_floor_mwh: Floats = column(lambda s: s.problem.steps.soc_floor_mwh)
    soc_ceiling_mwh: Floats = column(lambda s: s.problem.steps.soc_ceiling_mwh)
    blocked_floor_mwh: Floats = column(lambda s: s.problem.steps.blocked_floor_mwh)
    blocked_headroom_mwh: Floats = column(lambda s: s.problem.steps.blocked_headroom_mwh)
    blocked_charge_mw: Floats = column(lambda s: s.problem.steps.blocked_charge_mw)
    blocked_discharge_mw: Floats = column(lambda s: s.problem.steps.blocked_discharge_mw)
    blocked_unavailable_mw: Floats = column(
        lambda s: blocked_unavailable_mw(s.problem, (), s.power_mw)
    )
    site_import_limit_mw: Floats = site_column(
        lambda _, site, __: site.import_limit_mw, "At the connection, if there is one."
    )
    site_export_limit_mw: Floats = site_column(
        lambda _, site, __: site.export_limit_mw, "At the connection, if there is one."
    )
    buy_limit_mw: Floats = column(lambda s: s.problem.buy_limit_mw, per="markets")
    sell_limit_mw: Floats = column(lambda s: s.problem.sell_limit_mw, per="markets")
    import_room_mw: Floats = column(lambda s: s.problem.steps.import_room_mw, per="links")
    export_room_mw: Floats = column(lambda s: s.problem.steps.export_room_mw, per="links")
    flow_mw: Floats = column(
        lambda s: s.problem.steps.link_flow_mw,
        "Expected, positive away from the battery.",
        per="links",
        is_nullable=True,
    )
    capacity_mw: Floats = column(
        lambda s: s.problem.steps.link_capacity_mw, per="links", is_nullable=True
    )

    @classmethod
    def under(cls, schedule: Schedule, events: Sequence[Event]) -> Self:
        """Return the envelopes with the blocked power that outages take away stated."""
        lacking_mw = all_rounded(
            blocked_unavailable_mw(schedule.problem, events, schedule.power_mw)
        )
        return replace(cls.of(schedule), blocked_unavailable_mw=lacking_mw)
