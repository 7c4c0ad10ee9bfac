"""The battery: its ratings, the plan's running step, and what operators have reported."""

import math
from collections.abc import Iterator

from crosstide.config.root import Config
from crosstide.documents.steps import Row
from crosstide.live.charge import charge_mwh
from crosstide.model.battery import Battery
from crosstide.model.calendar import iso_utc
from crosstide.model.events import Outage
from crosstide.service.metrics.catalogue import Metric, Reading
from crosstide.service.setpoint import running_plan
from crosstide.store.live import LiveStore

# Each direction of a link, and the battery's direction that uses it.
LINK_DIRECTIONS = {"import": "charge", "export": "discharge"}


def ratings(battery: Battery) -> Iterator[Reading]:
    yield Metric.BATTERY_CAPACITY_MWH, (), battery.capacity_mwh
    yield Metric.BATTERY_MIN_SOC_MWH, (), battery.min_soc_mwh
    yield Metric.BATTERY_CYCLE_LIFE, (), battery.cycle_life


def running_step(store: LiveStore, config: Config, now_s: float) -> Iterator[Reading]:
    (plan, measurement), now = running_plan(store, config, now_s), iso_utc(now_s)
    for step, envelope in zip(plan.get("steps", ()), plan.get("envelopes", ()), strict=True):
        if step["start"] <= now < step["end"]:
            yield Metric.SOC_MWH, (), charge_mwh(plan, measurement, now_s)
            yield Metric.SETPOINT_MW, (), step["power_mw"]
            yield Metric.SHORTFALL_MWH, (), step["shortfall_mwh"]
            yield from _markets(step, envelope)
            yield from _links(envelope)
            yield from _blocks(envelope)


def reported(store: LiveStore, now_s: float) -> Iterator[Reading]:
    if report := store.operations.report_before(math.inf):
        yield Metric.MEASURED_SOC_TIMESTAMP_SECONDS, (), report[0]
        yield Metric.MEASURED_SOC_MWH, (), report[1]
    active = [event for event in store.operations.events_after(now_s) if event.start_s <= now_s]
    outages = sum(isinstance(event, Outage) for event in active)
    yield Metric.ACTIVE_EVENTS, ("outage",), outages
    yield Metric.ACTIVE_EVENTS, ("block",), len(active) - outages


def _markets(step: Row, envelope: Row) -> Iterator[Reading]:
    for name, limits in envelope["markets"].items():
        yield Metric.MARKET_POWER_MW, (name,), step[f"{name}_mw"]
        yield Metric.PRICE_EUR_PER_MWH, (name,), step[f"{name}_price_eur_per_mwh"]
        for direction in ("buy", "sell"):
            yield Metric.ENVELOPE_MW, (name, direction), limits[f"{direction}_limit_mw"]


def _links(envelope: Row) -> Iterator[Reading]:
    for name, link in envelope["links"].items():
        yield Metric.LINK_FLOW_MW, (name,), link["flow_mw"]
        yield Metric.LINK_CAPACITY_MW, (name,), link["capacity_mw"]
        for direction, use in LINK_DIRECTIONS.items():
            room_mw, wanted_mw = link[f"{direction}_room_mw"], envelope[f"{use}_limit_mw"]
            yield Metric.LINK_ROOM_MW, (name, direction), room_mw
            # A link of unknown state is closed, which is not to say that it is full.
            if link["flow_mw"] is not None and link["capacity_mw"] is not None:
                congestion = 1 - room_mw / wanted_mw if room_mw < wanted_mw else 0.0
                yield Metric.LINK_CONGESTION_RATIO, (name, direction), congestion


def _blocks(envelope: Row) -> Iterator[Reading]:
    for side in ("floor", "headroom"):
        yield Metric.BLOCKED_MWH, (side,), envelope[f"blocked_{side}_mwh"]
    for direction in ("charge", "discharge"):
        yield Metric.BLOCKED_MW, (direction,), envelope[f"blocked_{direction}_mw"]
