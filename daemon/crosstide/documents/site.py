"""What a plan says of its site, and of where its money came from and went."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crosstide.documents.table import column
from crosstide.model.arrays import Floats
from crosstide.model.schedule import Schedule
from crosstide.model.settings import Record
from crosstide.model.site import Flows, Site

# Each is taken off what the energy earned.
COSTS = ("rent_eur", "levy_eur", "fee_eur", "auxiliary_eur")


class Money(Record):
    """`revenue_eur` is `energy_eur` less the four costs."""

    energy_eur: float
    """At the markets' own prices, after link losses."""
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


def site_column(of: Callable[[Schedule, Site, Flows], Floats], meaning: str, **options: Any) -> Any:
    """Of a schedule at a site. A fallback knows the site only as a limit, and shows none."""

    def read(schedule: Schedule) -> Floats | None:
        site, flows = schedule.problem.site, schedule.flows
        if site is None or flows is None:
            return None
        values = of(schedule, site, flows)
        return np.where(site.is_whole & np.isfinite(values), values, np.nan)

    return column(read, meaning, is_optional=True, **options)


def toll_column(of: Callable[[Schedule], Floats], meaning: str) -> Any:
    """A plain battery with a flat rent keeps its short table."""

    def read(schedule: Schedule) -> Floats | None:
        steps = schedule.problem.steps
        return of(schedule).sum(axis=0) if steps.tolls or steps.site else None

    return column(read, meaning, is_sum=True, is_optional=True)


def without_battery(schedule: Schedule) -> Flows:
    flows = schedule.problem.flows_without_battery
    assert flows is not None
    return flows
