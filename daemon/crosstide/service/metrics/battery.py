"""The battery: its ratings, the plan's running step, and what operators have reported."""

import math
from collections.abc import Iterator

import numpy as np

from crosstide.config.root import Config
from crosstide.documents.site import COSTS
from crosstide.documents.steps import EnvelopeTable, StepTable
from crosstide.live.charge import charge_mwh
from crosstide.model.arrays import Floats
from crosstide.model.battery import Battery
from crosstide.model.events import Outage
from crosstide.service.metrics.catalogue import Metric, Reading
from crosstide.service.setpoint import running_plan
from crosstide.store.live import LiveStore

# A metric, its label values, and a value for each step or each day.
Column = tuple[Metric, tuple[str, ...], Floats]


def ratings(battery: Battery) -> Iterator[Reading]:
    """Yield the battery's configured capacity, minimum charge and cycle life."""
    yield Metric.BATTERY_CAPACITY_MWH, (), battery.capacity_mwh
    yield Metric.BATTERY_MIN_SOC_MWH, (), battery.min_soc_mwh
    yield Metric.BATTERY_CYCLE_LIFE, (), battery.cycle_life


def running_step(store: LiveStore, config: Config, now_s: float) -> Iterator[Reading]:
    """Yield the present charge, and the powers, prices and limits of the running step.

    It yields nothing if today has no plan, or if the clock is plainly behind. A value that is
    unknown is None.
    """
    plan, measurement = running_plan(store, config, now_s)
    if plan:
        yield Metric.SOC_MWH, (), charge_mwh(plan, measurement, now_s)
        running = plan.steps.ended_by(now_s)
        for metric, labels, values in step_columns(plan.steps, plan.envelopes):
            yield metric, labels, None if np.isnan(values[running]) else float(values[running])


def reported(store: LiveStore, now_s: float) -> Iterator[Reading]:
    """Yield the last reported charge, and how many outages and blocks are in force."""
    if report := store.operations.report_before(math.inf):
        yield Metric.MEASURED_SOC_TIMESTAMP_SECONDS, (), report[0]
        yield Metric.MEASURED_SOC_MWH, (), report[1]
    active = [event for event in store.operations.events_after(now_s) if event.start_s <= now_s]
    outages = sum(isinstance(event, Outage) for event in active)
    yield Metric.ACTIVE_EVENTS, ("outage",), outages
    yield Metric.ACTIVE_EVENTS, ("block",), len(active) - outages


def money_item(key: str) -> tuple[str, int]:
    """Return the label for a key of a plan's `money`, and its sign in the revenue."""
    return key.removesuffix("_eur"), -1 if key in COSTS else 1


def step_columns(steps: StepTable, limits: EnvelopeTable) -> Iterator[Column]:
    """Yield each metric that has a value in every step, with those values. NaN is unknown.

    Both a scrape and a backfill's history use it.
    """
    yield Metric.SETPOINT_MW, (), steps.power_mw
    yield Metric.SHORTFALL_MWH, (), steps.shortfall_mwh
    yield Metric.BLOCKED_MWH, ("floor",), limits.blocked_floor_mwh
    yield Metric.BLOCKED_MWH, ("headroom",), limits.blocked_headroom_mwh
    yield Metric.BLOCKED_MW, ("charge",), limits.blocked_charge_mw
    yield Metric.BLOCKED_MW, ("discharge",), limits.blocked_discharge_mw
    if steps.has_site:
        yield Metric.SITE_FLOW_MW, (), steps.site_mw
        yield Metric.SITE_LIMIT_MW, ("import",), limits.site_import_limit_mw
        yield Metric.SITE_LIMIT_MW, ("export",), limits.site_export_limit_mw
        yield Metric.SITE_GENERATION_MW, ("used",), steps.site_generation_mw
        yield Metric.SITE_GENERATION_MW, ("curtailed",), steps.site_curtailed_mw
        yield Metric.SITE_LOAD_MW, (), steps.site_load_mw
    hours = np.where(np.isnan(steps.rent_eur), np.nan, steps.hours)
    for key, eur in steps.money_eur.items():
        item, sign = money_item(key)
        yield Metric.MONEY_EUR_PER_HOUR, (item,), sign * eur / hours + 0.0
    for index, name in enumerate(steps.markets):
        yield Metric.MARKET_POWER_MW, (name,), steps.market_mw[index]
        yield Metric.PRICE_EUR_PER_MWH, (name,), steps.price_eur_per_mwh[index]
        yield Metric.ENVELOPE_MW, (name, "buy"), limits.buy_limit_mw[index]
        yield Metric.ENVELOPE_MW, (name, "sell"), limits.sell_limit_mw[index]
    for index, name in enumerate(steps.reserves):
        yield Metric.RESERVE_MW, (name,), steps.reserve_held_mw[index]
        yield Metric.RESERVE_PRICE_EUR_PER_MW_HOUR, (name,), steps.reserve_price_eur_per_mw_h[index]
    for index, name in enumerate(limits.links):
        flow_mw, capacity_mw = limits.flow_mw[index], limits.capacity_mw[index]
        yield Metric.LINK_FLOW_MW, (name,), flow_mw
        yield Metric.LINK_CAPACITY_MW, (name,), capacity_mw
        for direction, room_mw, wanted_mw in (
            ("import", limits.import_room_mw[index], limits.charge_limit_mw),
            ("export", limits.export_room_mw[index], limits.discharge_limit_mw),
        ):
            share = np.divide(room_mw, wanted_mw, np.ones_like(room_mw), where=room_mw < wanted_mw)
            # A link of unknown state is closed, which is not to say that it is full.
            congestion = np.where(np.isnan(flow_mw + capacity_mw), np.nan, 1 - share)
            yield Metric.LINK_ROOM_MW, (name, direction), room_mw
            yield Metric.LINK_CONGESTION_RATIO, (name, direction), congestion
