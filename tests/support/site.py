"""A 100 MWh, 50 MW battery on made-up quarter-hour prices, and what its daemon shows."""

import re
from datetime import date

from crosstide.model.blocking import Blocked
from crosstide.model.calendar import iso_utc
from crosstide.model.events import EmergencyBlock
from crosstide.service.control import declare
from crosstide.service.metrics.exposition import render
from crosstide.service.setpoint import current_setpoint
from tests.support.driven import brussels_s, make_config
from tests.support.plans import audit, write_series

TODAY, TOMORROW = date(2026, 3, 10), date(2026, 3, 11)
BATTERY = {
    "capacity_mwh": 100,
    "min_soc_mwh": 5,
    "initial_soc_mwh": 50,
    "charge_mw": 50,
    "discharge_mw": 50,
}
# Cheap until the afternoon, and dearest from 16:00 to 18:00.
HOURS = [30, 28, 26, 25, 27, 35, 44, 46, 45, 40, 30, 20, 10, 12, 15, 60, 260, 240, 150, 90]
HOURS += [80, 70, 60, 50]


def quarters(hours):
    """Each hour falls a little, so that no two plans earn the same."""
    return [price - quarter / 10 for price in hours for quarter in range(4)]


def site_config(folder, gb=None, minutes=15, battery=(), be=(), **tables):
    """`gb` is a day of hourly prices there, traded in whole hours over a link of 20 MW."""
    prices = (quarters(HOURS) if minutes == 15 else HOURS) * 2
    markets = {"BE": {"price": write_series(folder / "be.csv", TODAY, prices, minutes), **dict(be)}}
    if gb:
        price = write_series(folder / "gb.csv", TODAY, gb * 2)
        markets["GB"] = {"price": price, "route": ["nemo"], "product_minutes": 60}
    links = {"nemo": {"capacity_mw": 20, "flow": 0}} if gb else {}
    return make_config(BATTERY | dict(battery), **{"markets": markets, "links": links, **tables})


def at(time, day=TODAY):
    return brussels_s(f"{day} {time}")


def call_block(service, start, end, **held):
    block = EmergencyBlock(start_s=at(start), end_s=at(end), blocked=Blocked(**held))
    return declare(service, block, "", "test")


def plan_of(service, day=TODAY):
    plan = service.store.documents.get(day)
    audit(plan)
    return plan


def step_ending(service, time):
    return next(step for step in plan_of(service)["steps"] if step["end"] == iso_utc(at(time)))


def setpoint(service):
    return current_setpoint(service.store, service.config, service.clock())


def metric(service, name, /, **labels):
    pairs = ",".join(f'{key}="{value}"' for key, value in sorted(labels.items()))
    name += re.escape(f"{{{pairs}}}") if labels else ""
    found = re.search(rf"^crosstide_{name} (\S+)$", render(service).decode(), re.MULTILINE)
    return found and float(found[1])
