"""A courier over a real store, fed with small made-up documents."""

from dataclasses import replace
from datetime import date

import numpy as np

from crosstide.documents.bid_sheet import BidSheet
from crosstide.documents.plan import Head, Plan, ratings_of
from crosstide.documents.revision import PlanMadeFrom, Revision, SheetMadeFrom
from crosstide.documents.steps import EnvelopeTable, StepTable
from crosstide.model.calendar import HOUR_S, day_span_s
from crosstide.model.positions import solver_of
from crosstide.model.problem import MarketTerms
from crosstide.planning.plan import plan_days
from crosstide.service.outbox.courier import Courier
from crosstide.solvers.options import SolverOptions
from crosstide.store.live import LiveStore
from tests.support.driven import BRUSSELS, DrivenClock, make_config
from tests.support.problems import make_problem

TODAY, TOMORROW = "2026-03-10", "2026-03-11"


def labels(documents):
    return [(each["day"], each["revision"]) for each in documents]


class Site:
    def __init__(self, data_dir):
        self.data_dir, self.clock = data_dir, DrivenClock(f"{TODAY} 14:10")
        self.store, self.courier = LiveStore(data_dir), None

    def open(self, **tables):
        """As a start or a restart does."""
        if self.courier:
            self.courier.close()
        self.courier = Courier(make_config(**tables), self.store, self.data_dir, self.clock)
        return self.courier

    def close(self):
        if self.courier:
            self.courier.close()
        self.store.close()

    def add(self, day=TODAY, kind="plan"):
        """The day's next revision. Hour `h` of revision `r` has a power of `r + h / 100`."""
        number = len(self.store.documents.revisions(date.fromisoformat(day), kind)) + 1
        starts_s = range(*day_span_s(date.fromisoformat(day), BRUSSELS), HOUR_S)
        powers_mw = [(100 * number + hour) / 100 for hour in range(len(starts_s))]
        problem = make_problem([0] * len(starts_s), markets=[MarketTerms("BE")])
        idle = plan_days(problem, 1.0, SolverOptions("dp"))
        times = {"start_s": np.array(starts_s), "end_s": np.array(starts_s) + HOUR_S}
        steps = replace(StepTable.of(idle), **times, power_mw=np.array(powers_mw))
        steps = replace(steps, market_mw=np.array([powers_mw]), soc_mwh=np.full(len(steps), 5.0))
        head = Head.following(
            None,
            make_config(),
            date.fromisoformat(day),
            self.clock(),
            "final",
            "first",
            (5.0, "given"),
        )
        common = {
            **vars(replace(head, revision=number)),
            **vars(steps.totals(problem.battery, 5.0)),
            **{"solver": solver_of(idle.dispatch), "warnings": [], "inputs": {}, "credits": []},
        }
        if kind == "plan":
            limits = replace(EnvelopeTable.of(idle), start_s=steps.start_s)
            ratings = ratings_of(make_config().battery)
            revision = Revision(
                Plan(**common, steps=steps, envelopes=limits, battery=ratings), PlanMadeFrom()
            )
        else:
            orders = {"kind": kind, "gate_closure": head.created_at, "links": {}, "orders": []}
            revision = Revision(BidSheet(**common, **orders, steps=steps), SheetMadeFrom())
        self.store.documents.add(revision, self.store.outbox.channels())
        document = revision.document.to_json()
        self.courier.wake()
        return document

    def advance(self, seconds):
        self.clock.advance(seconds)
        self.courier.wake()

    def queue(self, name):
        return next(each for each in self.courier.backlog() if each["channel"] == name)

    def count(self, name, channel):
        return sum(n for tags, n in self.store.health.counts(name) if tags["channel"] == channel)
