"""The variants of a configuration that studies compare, and planning one of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crosstide.config.root import Config
from crosstide.inputs.required import link_key
from crosstide.inputs.series import Inputs
from crosstide.model.limits import holding
from crosstide.model.notices import Code, Notice
from crosstide.model.problem import MarketTerms, Problem
from crosstide.model.schedule import Schedule
from crosstide.planning.plan import plan_days
from crosstide.replay.backfill import plannable_problem, replay
from crosstide.studies.cases.indices import Row, indices
from crosstide.trading.reserves.market import size_notices

SCENARIOS = {
    "C1": "home market only",
    "C2": "links always free",
    "C3": "links as they flowed",
    "K1": "the paper's simpler planner",
}
_LINK_FIELDS = ("import_room_mw", "export_room_mw", "link_flow_mw", "link_capacity_mw")


@dataclass(frozen=True)
class Case:
    config: Config
    is_baseline: bool = False
    # Which of the study's sets of inputs it is planned on.
    inputs_index: int = 0


def evaluate(inputs: Sequence[Inputs], case: Case) -> tuple[Row, Sequence[Notice]]:
    config, own = case.config, inputs[case.inputs_index]
    if case.is_baseline:
        row = indices(config, _baseline(config, own))
        return {key: each for key, each in row.items() if key not in ("money", "site")}, ()
    result = replay(config, own)
    return indices(config, result.schedule), result.notices


def without_markets(config: Config, names: Sequence[str]) -> Case:
    others = {name: each for name, each in config.markets.items() if name not in names}
    return Case(config.model_copy(update={"markets": others, "island": None}))


def with_reserved(config: Config, names: Sequence[str], reserved_mw: float, inputs: Inputs) -> Case:
    """Return the case with capacity reserved on these links, up to each one's highest."""
    links = dict(config.links)
    for name in names:
        keys = (link_key(name, key) for key in ("capacity_mw", "import_capacity_mw"))
        known = [inputs.series(key).values for key in keys if key in inputs.by_name]
        highest_mw = float(np.nanmax(known, initial=links[name].reserved_mw))
        links[name] = links[name].model_copy(update={"reserved_mw": min(reserved_mw, highest_mw)})
    return Case(config.model_copy(update={"links": links}))


def with_market_settings(config: Config, names: Sequence[str], **changes: Any) -> Config:
    changed = {name: config.markets[name].model_copy(update=changes) for name in names}
    return config.model_copy(update={"markets": config.markets | changed})


def with_max_mw(config: Config, reserve: str, max_mw: float) -> Config:
    changed = config.reserves[reserve].model_copy(update={"max_mw": max_mw})
    return config.model_copy(update={"reserves": config.reserves | {reserve: changed}})


def size_notices_at(
    config: Config, inputs: Inputs, reserve: str, max_mw: float
) -> dict[Code, Notice]:
    """Return the warnings about this reserve alone at this size, by their codes."""
    alone = config.model_copy(update={"reserves": {reserve: config.reserves[reserve]}})
    notices = size_notices(with_max_mw(alone, reserve, max_mw), inputs, inputs.days)
    return {notice["code"]: notice for notice in notices}


def _baseline(config: Config, inputs: Inputs) -> Schedule:
    """Return the paper's K1: planned by a convex LP, then settled at each step's best prices.

    Where selling in one market earns more than buying in another costs, the cost of a step is not
    convex. The LP's epigraph then takes the worse of its two lines, and passes the chance by. It
    chooses any reserves with its trades, or their pay would pass for a better planner's gain.
    """
    problem, battery = plannable_problem(config, inputs), config.battery
    buy = np.where(problem.is_open, problem.buy_eur_per_mwh, np.inf).min(axis=0, keepdims=True)
    sell = np.where(problem.is_open, problem.sell_eur_per_mwh, -np.inf).max(axis=0, keepdims=True)
    no_links = dict.fromkeys(_LINK_FIELDS, problem.steps.link_flow_mw[:0])
    best = replace(problem, markets=(MarketTerms("best"),), link_names=())
    best = best.with_steps(**no_links).at_prices(buy, sell)
    wear = battery.wear_cost_eur_per_mwh
    lines = buy / battery.meter_to_cells, sell * battery.cells_to_meter - wear
    convex = best.with_steps(
        market_buy_eur_per_mwh=np.maximum(*lines) * battery.meter_to_cells,
        market_sell_eur_per_mwh=(np.minimum(*lines) + wear) / battery.cells_to_meter,
    )
    plan = plan_days(convex, battery.first_soc_mwh, config.planning.solver_options)
    revenue_eur = (plan.sold_mwh * sell - plan.bought_mwh * buy)[0]
    revenue_eur += plan.problem.reserve_revenue_eur.sum(axis=0)
    settled = Schedule.checked(
        best, plan.start_soc_mwh, replace(plan.dispatch, revenue_eur=revenue_eur)
    )
    return _at_site(problem, settled) if problem.site else settled


def _at_site(problem: Problem, settled: Schedule) -> Schedule:
    """Return the schedule valued at the site, with its fees, auxiliaries and curtailment."""
    if (held_mw := settled.problem.held_mw) is not None:
        problem = holding(problem, held_mw)  # the room that they take may curtail generation
    at_home_mw = np.zeros(problem.is_open.shape)
    at_home_mw[0] = settled.power_mw
    alone = problem.with_steps(site=None)
    effect_eur = problem.revenue_eur(at_home_mw) - alone.revenue_eur(at_home_mw)
    revenue_eur = settled.dispatch.revenue_eur + effect_eur
    return replace(settled, dispatch=replace(settled.dispatch, revenue_eur=revenue_eur))
