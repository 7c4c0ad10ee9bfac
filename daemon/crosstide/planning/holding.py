"""The fallback when there are no home prices: hold the charge, and honour blocking."""

import numpy as np

from crosstide.config.root import Config
from crosstide.model.problem import Problem
from crosstide.planning.provenance import Notice
from crosstide.planning.steps import Row


def hold_config(config: Config) -> Config:
    """An end target is a preference, and not worth trading blind for."""
    planning = config.planning.model_copy(update={"end_soc_mwh": None, "min_end_soc_mwh": None})
    return config.model_copy(update={"planning": planning})


def hold_problem(problem: Problem) -> Problem:
    """Only the home market is open and every trade loses, so the optimum moves the least."""
    ask = np.full_like(problem.steps.ask_eur_per_mwh, np.nan)
    ask[0] = 1.0
    return problem.with_steps(ask_eur_per_mwh=ask, bid_eur_per_mwh=-ask)


def unpriced(step: Row) -> Row:
    """Take the placeholder prices out again."""
    prices = {key: None for key in step if key.endswith("_price_eur_per_mwh")}
    revenues = {key: 0.0 for key in step if key.endswith("revenue_eur")}
    return {**step, **prices, **revenues}


def hold_notice(because: str) -> Notice:
    message = (
        f"fallback: {because}. This plan holds the charge and moves it only to honour blocking, "
        "at a cost that is not known"
    )
    return Notice(code="fallback", message=message)
