"""What a plan's steps really earned: at the cleared prices, and for the reserves that were held."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crosstide.config.root import Config
from crosstide.documents.plan import Plan
from crosstide.documents.revision import PlanRevision
from crosstide.inputs.required import role_of
from crosstide.live.inputs import series_fingerprints
from crosstide.model.arrays import Bools, Floats, index_at
from crosstide.model.problem import Problem
from crosstide.model.reserves import HeldReserve
from crosstide.model.site import Site

# The site's series that a late value may replace, with their fields in `Site`.
_FIELDS = {
    "site.load": "load_mw",
    "site.generation": "generation_mw",
    "site.import_fee_eur_per_mwh": "import_fee_eur_per_mwh",
    "site.export_fee_eur_per_mwh": "export_fee_eur_per_mwh",
}


def traded_eur(config: Config, plan: PlanRevision, cleared: Problem) -> Floats:
    """Return what each of the plan's steps earned in the energy markets and added at the site.

    `config` has the terms of the day's bids, and `cleared` the day's final prices and series.
    """
    steps = plan.document.steps
    cleared = cleared.split_at(steps.start_s)
    market_mw = steps.positions.on(cleared)
    earned_eur = cleared.with_steps(site=None).revenue_eur(market_mw)
    earned_eur += _site_effect_eur(config, plan, cleared, market_mw)
    return np.add.reduceat(earned_eur, np.searchsorted(cleared.steps.start_s, steps.start_s))


def reserve_pay_eur(plan: Plan, awards: Sequence[HeldReserve]) -> Floats:
    """Return what each of the plan's steps earned from these awards.

    A result may come after its steps have passed, so a step is paid for what it held, and beyond
    that as far as it had energy and power to spare. Only steps wholly within an award's delivery
    period are paid. An award of unknown price earns nothing.
    """
    steps, pay_eur = plan.steps, np.zeros(len(plan.steps))
    held_mw = dict(zip(steps.reserves, np.nan_to_num(steps.reserve_held_mw), strict=True))
    spare = _spare(plan)
    for award in awards:
        if not (award.power_mw and award.price_eur_per_mw_h):
            continue
        per_mw = award.blocked.amounts[:, None] / award.power_mw
        per_mw[2:] = np.sign(per_mw[2:])  # the spare power is at the meter already
        is_needed = per_mw[:, 0] > 0
        spare_mw = (spare[is_needed] / per_mw[is_needed]).min(axis=0)
        stated_mw = held_mw.get(award.reserve, 0.0)
        paid_mw = np.minimum(award.power_mw, stated_mw + spare_mw)
        paid_mw *= (steps.start_s >= award.start_s) & (steps.end_s <= (award.end_s or np.inf))
        spare = spare - per_mw * (paid_mw - stated_mw).clip(min=0)
        pay_eur += paid_mw * award.price_eur_per_mw_h * steps.hours
    return pay_eur


def _spare(plan: Plan) -> Floats:
    """Return the (4, n) energy, headroom, charging and discharging power left free per step."""
    steps, limits, battery = plan.steps, plan.envelopes, plan.battery
    ends_mwh = np.array([steps.starts_mwh(plan.start_soc_mwh), steps.soc_mwh])
    # The envelopes count on any generation. What is left at the connection depends on its flow.
    in_mw = limits.site_import_limit_mw + steps.site_mw - limits.blocked_charge_mw
    out_mw = limits.site_export_limit_mw - steps.site_mw - limits.blocked_discharge_mw
    spare = [
        ends_mwh.min(axis=0) - battery["min_soc_mwh"] - limits.blocked_floor_mwh,
        battery["capacity_mwh"] - limits.blocked_headroom_mwh - ends_mwh.max(axis=0),
        np.fmin(limits.charge_limit_mw + steps.power_mw.clip(max=0), in_mw),
        np.fmin(limits.discharge_limit_mw - steps.power_mw.clip(min=0), out_mw),
    ]
    return np.array(spare).clip(min=0)


def _site_effect_eur(
    config: Config, plan: PlanRevision, cleared: Problem, market_mw: Floats
) -> Floats:
    """Return what the site adds in each step to the worth of the battery's trades at home.

    Each step keeps the amount that it states, unless that was worked out on a price, a load, a
    generation or a fee that has since been replaced.
    """
    steps = plan.document.steps
    at = index_at(steps.start_s, cleared.steps.start_s)
    stated_eur = (steps.site_effect_eur(config.home) / steps.hours)[at] * cleared.hours
    if not steps.has_site:
        return stated_eur
    buy, sell, home_mw = cleared.buy_eur_per_mwh[0], cleared.sell_eur_per_mwh[0], market_mw[0]
    price, site = np.where(home_mw < 0, buy, sell), _site_as_stated(config, plan, cleared)
    is_stale = ~np.isclose(steps.price_eur_per_mwh[steps.markets.index(config.home), at], price)
    if cleared.site:
        site, has_changed = _with_final_series(config, plan, site, cleared.site)
        is_stale |= has_changed
    # Generation that the plan did not hold back is used as it came.
    asked_mw = np.where(steps.site_curtailed_mw[at] > 0, steps.site_generation_mw[at], np.inf)
    used_mw = asked_mw.clip(site.must_run_mw, site.generation_mw)
    delivered = replace(site, generation_mw=used_mw, must_run_mw=used_mw)
    cash_eur_per_h = delivered.flows(market_mw.sum(axis=0), home_mw, buy, sell).cash_eur_per_h
    added_eur_per_h = cash_eur_per_h - site.without_battery(buy, sell).cash_eur_per_h
    is_known = ~np.isnan(steps.site_mw[at]) & site.is_known
    return np.where(
        is_stale & is_known, (added_eur_per_h - home_mw * price) * cleared.hours, stated_eur
    )


def _with_final_series(
    config: Config, plan: PlanRevision, stated: Site, final: Site
) -> tuple[Site, Bools]:
    """Return the site with its final load, generation and fees, and the steps where they changed.

    A series that was configured otherwise after the gate stays as the plan had it, and so does a
    step whose final values are not known.
    """
    at_gate, made_from = series_fingerprints(config), plan.made_from
    changes, has_changed = {}, np.zeros_like(stated.is_known)
    for name, field in _FIELDS.items():
        if at_gate.get(name) == (made_from.series or {}).get(name):
            changes[field] = np.where(final.is_known, getattr(final, field), getattr(stated, field))
            # A plan that was read back after a restore does not say what its fees were.
            if name in made_from.inputs or role_of(name).is_site_power:
                has_changed |= ~np.isclose(changes[field], getattr(stated, field))
    site = replace(stated, **changes)
    is_curtailable = config.site.curtailable | (stated.must_run_mw < stated.generation_mw)
    return replace(site, must_run_mw=site.generation_mw * ~is_curtailable), has_changed


def _site_as_stated(config: Config, plan: PlanRevision, cleared: Problem) -> Site:
    """Return the site in each step of `cleared`, as the plan's own steps and inputs give it."""
    start_s, document = cleared.steps.start_s, plan.document
    steps, limits = document.steps, document.envelopes
    at = index_at(steps.start_s, start_s)

    def fee_eur_per_mwh(way: str) -> Floats:
        if (stored := plan.made_from.inputs.get(f"site.{way}_fee_eur_per_mwh")) is None:
            return np.zeros(at.size)
        return np.nan_to_num(stored.series.values[index_at(stored.series.times_s, start_s)])

    generation_mw = np.nan_to_num(steps.site_generation_mw + steps.site_curtailed_mw)[at]
    demand_mw = steps.power_mw + steps.site_generation_mw - steps.site_mw
    is_curtailable = config.site.curtailable | (steps.site_curtailed_mw[at] > 0)
    return Site(
        is_known=np.ones(at.size, bool),
        generation_mw=generation_mw,
        must_run_mw=generation_mw * ~is_curtailable,
        load_mw=np.nan_to_num(steps.site_load_mw[at]),
        auxiliary_mw=np.nan_to_num(demand_mw - steps.site_load_mw)[at],
        import_limit_mw=np.nan_to_num(limits.site_import_limit_mw[at], nan=np.inf),
        export_limit_mw=np.nan_to_num(limits.site_export_limit_mw[at], nan=np.inf),
        import_fee_eur_per_mwh=fee_eur_per_mwh("import"),
        export_fee_eur_per_mwh=fee_eur_per_mwh("export"),
    )
