"""What a plan says of its site, and of where its money came from and went."""

from collections.abc import Callable, Mapping
from typing import Any, NotRequired

import numpy as np

from crosstide.documents.table import column
from crosstide.model.arrays import Floats
from crosstide.model.schedule import Schedule
from crosstide.model.settings import Record
from crosstide.model.site import Flows, Site

# Each is taken off what the energy earned.
COSTS = {
    "rent_eur": "Rent",
    "levy_eur": "Levy",
    "fee_eur": "Grid fees",
    "auxiliary_eur": "Auxiliaries",
}


class Money(Record):
    """`revenue_eur` is `energy_eur` and any `reserve_eur`, less the four costs."""

    energy_eur: float
    """At the markets' own prices, after link losses."""
    reserve_eur: NotRequired[float]
    """Only with paid reserves."""
    rent_eur: float
    levy_eur: float
    fee_eur: float
    """What the battery adds to the site's grid fees. It is negative where it saves some."""
    auxiliary_eur: float


class SiteTotals(Record):
    cash_eur: float
    """Of the whole site, the battery's trades abroad included."""
    cash_without_battery_eur: float
    generation_mwh: float
    """That was used."""
    curtailed_mwh: float
    load_mwh: float
    imported_mwh: float
    exported_mwh: float
    excess_mw: float
    """The most by which the connection is beyond a limit."""


def money_items_eur(money: Mapping[str, Any]) -> dict[str, float]:
    """Return the amounts by label. Costs are negative, and unused ones are left out."""
    costs_eur = {label: -money[key] for key, label in COSTS.items() if money[key]}
    pay_eur = {"Reserves": money["reserve_eur"]} if "reserve_eur" in money else {}
    return {"Energy": money["energy_eur"], **pay_eur, **costs_eur}


def money_text(money: Money, site: SiteTotals | None) -> str:
    items = (f"{label.lower()} {eur:,.2f}" for label, eur in money_items_eur(money).items())
    text = f"The revenue is made of, in EUR: {', '.join(items)}."
    if site is None:
        return text
    return (
        f"{text} It is what the battery adds: the site has {site['cash_eur']:,.2f} EUR with it and "
        f"{site['cash_without_battery_eur']:,.2f} without. It uses {site['generation_mwh']:,.1f} "
        f"MWh of its generation, and curtails {site['curtailed_mwh']:,.1f}."
    )


def site_column(
    of: Callable[[Schedule, Site, Flows], Floats], meaning: str, is_money: bool = False
) -> Any:
    """Declare a column that only a schedule at a site has.

    A fallback has no money, and has flows only if their series are known.
    """

    def read(schedule: Schedule) -> Floats | None:
        site, flows = schedule.problem.site, schedule.flows
        if unpriced := schedule.problem.steps.unpriced_site:
            site, flows = unpriced, None if is_money else unpriced.unpriced_flows(schedule.power_mw)
        if site is None or flows is None:
            return None
        values = of(schedule, site, flows)
        return np.where(site.is_known & np.isfinite(values), values, np.nan)

    return column(read, meaning, is_sum=is_money, is_optional=True)


def toll_column(of: Callable[[Schedule], Floats], meaning: str) -> Any:
    """Declare a column that only a schedule with levies, fees or changing rents has."""

    def read(schedule: Schedule) -> Floats | None:
        steps = schedule.problem.steps
        return of(schedule).sum(axis=0) if steps.tolls or steps.site else None

    return column(read, meaning, is_sum=True, is_optional=True)


def without_battery(schedule: Schedule) -> Flows:
    flows = schedule.problem.flows_without_battery
    assert flows is not None
    return flows
