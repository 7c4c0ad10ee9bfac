"""Rules that tie one market's trade to another step or market, which only the MILP can state."""

from collections.abc import Iterator

import numpy as np

from crosstide.model.arrays import Bools
from crosstide.model.problem import Problem


def shared_links(problem: Problem) -> list[int]:
    """The links that lie on the route of more than one market."""
    return [link for link, users in enumerate(problem.link_users) if users.sum() > 1]


def reasons_by_day(problem: Problem) -> dict[int, str]:
    """For each day that has such a rule, by its index, the first one."""
    reasons: dict[int, str] = {}
    for reason, at_steps in (*_products(problem), *_contested_links(problem)):
        for day in np.flatnonzero(problem.sum_by_day(at_steps)).tolist():
            reasons.setdefault(day, reason)
    return reasons


def _products(problem: Problem) -> Iterator[tuple[str, Bools]]:
    """Steps in which a market's position must equal that of the step before."""
    for index, market in enumerate(problem.markets):
        if market.product_minutes:
            is_open = problem.is_open[index]
            held = problem.holds_previous[index] & (is_open | np.roll(is_open, 1))
            held |= problem.steps.start_s < market.kept_until_s
            yield f"the products of {market.name} are longer than its steps", held


def _contested_links(problem: Problem) -> Iterator[tuple[str, Bools]]:
    """Steps in which the markets on a link could, together, ask for more than its room."""
    steps = problem.steps
    for link in shared_links(problem):
        users = problem.link_users[link]
        import_mw = np.minimum(problem.buy_limit_mw[users].sum(axis=0), steps.charge_limit_mw)
        export_mw = np.minimum(problem.sell_limit_mw[users].sum(axis=0), steps.discharge_limit_mw)
        over = (import_mw > steps.import_room_mw[link]) | (export_mw > steps.export_room_mw[link])
        yield f"several markets compete for the room on link {problem.link_names[link]}", over
