"""The best plan under a cycle cap that binds, with a proof that it is the best.

An extra price on each MWh drawn stands in for the cap. Whatever that price, the least cost at it,
less the price of the whole cap, is a bound under every plan that keeps to the cap. At the price
where the best plan passes from too much drawing to too little, two plans tie, and a blend of them
draws just the cap and meets the bound.

Two plans cannot be blended where they go opposite ways in one step or product. Then each way is
ruled out in turn, and the search goes on in both halves.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.solvers.answer import tidy_charges
from crosstide.solvers.dp.job import CAP_BINDS, Ladder
from crosstide.solvers.dp.recursion import SLACK_GRAINS
from crosstide.solvers.dp.run import Run

# After this many passes of the recursion, the MILP is likely to be quicker.
MOST_PASSES, MOST_PASSES_IN_PYTHON = 120, 20
# A plan this near its bound, as a share of a full battery at the highest price, meets it.
TOLERANCE = 1e-10
# At this many times the highest price, no MWh is drawn that need not be.
_PROHIBITIVE = 4


class _UnprovenError(Exception):
    pass


class _Plan(NamedTuple):
    # (3, steps) The change in charge, its long part, and the charge.
    moves_mwh: Floats
    cost_eur: float
    # Drawn beyond the cap; negative within it.
    excess_mwh: float

    def at(self, price: float) -> float:
        return self.cost_eur + price * self.excess_mwh


# Rungs to take out: of a ladder, in one direction (1 stores), over some steps.
_Ban = tuple[Ladder, float, slice]


def meet_cap(run: Run, horizon: int, soc_mwh: float, day: slice, cap_mwh: float) -> bool:
    """Replace the run's best plan by the best one within the cap. Return whether that worked."""
    search = _Search(run, horizon, soc_mwh, day, cap_mwh)
    try:
        search.explore(search.held())
    except _UnprovenError:
        return False
    search.hold(search.best.moves_mwh)
    return True


class _Search:
    def __init__(self, run: Run, horizon: int, soc_mwh: float, day: slice, cap_mwh: float) -> None:
        self.run, self.horizon, self.soc_mwh = run, horizon, soc_mwh
        self.day, self.cap_mwh, self.passes = day, cap_mwh, 0
        self.steps = slice(*run.job.offsets[horizon : horizon + 2].tolist())
        highest = max(float(abs(run.ladders.free.eur_per_mwh[:, self.steps]).max()), 1.0)
        self.top_price = _PROHIBITIVE * highest
        self.slack_eur = TOLERANCE * highest * float(run.job.ceiling_mwh[self.steps].max())
        self.slack_mwh = SLACK_GRAINS / run.grain
        self.best = _Plan(np.empty(0), np.inf, 0.0)

    def explore(self, over: _Plan) -> None:
        """Search one branch, given its best plan without the cap."""
        if over.excess_mwh <= self.slack_mwh or over.cost_eur >= self.best.cost_eur:
            return self._consider(over)
        under = self._consider_at(self.top_price)
        if under.excess_mwh > self.slack_mwh:
            raise _UnprovenError
        while True:
            price = (under.cost_eur - over.cost_eur) / (over.excess_mwh - under.excess_mwh)
            plan = self._consider_at(max(price, 0.0))
            bound_eur = plan.at(max(price, 0.0))
            if bound_eur >= self.best.cost_eur - self.slack_eur:
                return None
            if bound_eur >= over.at(price) - self.slack_eur / 2:
                break
            over, under = (plan, under) if plan.excess_mwh > self.slack_mwh else (over, plan)
        halves = self._halves(over, under)
        if not halves:
            share = max(-under.excess_mwh, 0.0) / (over.excess_mwh - under.excess_mwh)
            self.hold(under.moves_mwh + share * (over.moves_mwh - under.moves_mwh))
            self._consider(self.held())
            if self.best.cost_eur > bound_eur + self.slack_eur:
                raise _UnprovenError
        for bans in halves:
            with _without(bans):
                self.explore(self._consider_at(0.0))
        return None

    def held(self) -> _Plan:
        job, steps = self.run.job, self.steps
        return _Plan(
            np.array([job.change_mwh[steps], job.long_mwh[steps], job.soc_mwh[steps]]),
            self.run.cost_eur(steps),
            -float(np.minimum(job.change_mwh[self.day], 0).sum()) - self.cap_mwh,
        )

    def hold(self, moves_mwh: Floats) -> None:
        job, steps = self.run.job, self.steps
        job.change_mwh[steps], job.long_mwh[steps], soc_mwh = moves_mwh
        band_mwh = job.floor_mwh[steps], job.ceiling_mwh[steps]
        job.soc_mwh[steps] = tidy_charges(soc_mwh, *band_mwh, self.run.grain)

    def _consider(self, plan: _Plan) -> None:
        if plan.excess_mwh <= self.slack_mwh and plan.cost_eur < self.best.cost_eur:
            self.best = plan

    def _consider_at(self, price: float) -> _Plan:
        """Return the best plan at this extra price, and keep it if it is the best so far."""
        self.passes += 1
        drawing = [_side(each.eur_per_mwh, -1)[:, self.day] for each in self.run.ladders[:2]]
        before = [each.copy() for each in drawing]
        for each in drawing:
            each -= price
        _, fault = self.run.roll(self.horizon, self.horizon + 1, self.soc_mwh)
        for each, old in zip(drawing, before, strict=True):
            each[:] = old
        most = MOST_PASSES if self.run.is_compiled else MOST_PASSES_IN_PYTHON
        if fault not in (0, CAP_BINDS) or self.passes > most or self.run.should_stop():
            raise _UnprovenError
        self._consider(plan := self.held())
        return plan

    def _halves(self, one: _Plan, other: _Plan) -> list[list[_Ban]]:
        """Return two sets of bans that separate these plans and lose none; none if they blend."""
        (free, long, *_), job, first = self.run.ladders, self.run.job, self.steps.start
        moves_mwh = np.array([one.moves_mwh[:2], other.moves_mwh[:2]])
        ways = np.sign(moves_mwh) * (abs(moves_mwh) > self.slack_mwh)
        # A long position shows in every step of its product, so every clash shows in some step.
        for at in np.flatnonzero(ways[0][0] * ways[1][0] < 0)[:1].tolist():
            begin, end = first + at, first + at + 1
            while job.is_joined[begin]:
                begin -= 1
            while end < self.steps.stop and job.is_joined[end]:
                end += 1
            product, step = slice(begin, end), slice(first + at, first + at + 1)
            if sign := ways[0][1, at] or ways[1][1, at]:
                return [[(long, sign, product)], [(long, -sign, product), (free, -sign, product)]]
            return [[(free, sign, step), (long, sign, product)] for sign in (1, -1)]
        return []


def _side(rungs: Floats, sign: float) -> Floats:
    half = len(rungs) // 2
    return rungs[:half] if sign > 0 else rungs[half:]


@contextmanager
def _without(bans: list[_Ban]) -> Iterator[None]:
    ends = [_side(mwh, sign)[:, steps] for ladder, sign, steps in bans for mwh in ladder[1:]]
    before = [each.copy() for each in ends]
    for each in ends:
        each[:] = 0
    try:
        yield
    finally:
        for each, old in zip(ends, before, strict=True):
            each[:] = old
