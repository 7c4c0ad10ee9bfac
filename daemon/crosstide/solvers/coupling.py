"""Rules that tie one market's trade to another step or another market."""

import numpy as np

from crosstide.model.arrays import Bools
from crosstide.model.problem import Problem


def shared_links(problem: Problem) -> list[int]:
    """The links that lie on the route of more than one market."""
    return [link for link, users in enumerate(problem.link_users) if users.sum() > 1]


def held_by_product(problem: Problem) -> Bools:
    """(n,) Whether some market's position must equal that of the step before."""
    held: Bools = problem.holds_previous.any(axis=0)
    return held


def contested_link(problem: Problem) -> Bools:
    """(n,) Whether the markets on a shared link could, together, ask for more than its room."""
    steps = problem.steps
    contested = np.zeros(problem.hours.size, dtype=bool)
    for link in shared_links(problem):
        users = problem.link_users[link]
        import_mw = np.minimum(problem.buy_limit_mw[users].sum(axis=0), steps.charge_limit_mw)
        export_mw = np.minimum(problem.sell_limit_mw[users].sum(axis=0), steps.discharge_limit_mw)
        contested |= import_mw > steps.import_room_mw[link]
        contested |= export_mw > steps.export_room_mw[link]
    return contested
