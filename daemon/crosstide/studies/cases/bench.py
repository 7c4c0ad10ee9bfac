"""What every study works with: a configuration, its inputs, and somewhere to run cases."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.inputs.series import Inputs
from crosstide.model.notices import Code, Notice
from crosstide.model.problem import Problem
from crosstide.replay.backfill import plannable_problem
from crosstide.replay.summary import hindsight_notices, provenance
from crosstide.studies.cases.indices import Row
from crosstide.studies.cases.variants import (
    Case,
    evaluate,
    size_notices_at,
    with_reserved,
    without_markets,
)
from crosstide.studies.cases.workers import Result, Shared, Task, Workers

log = logging.getLogger(__name__)

# With more days than this for the MILP, a study takes minutes, and says so first.
MANY_MILP_DAYS = 5000
# Given a label, a total and a unit.
Progress = Callable[[str, int, str], AbstractContextManager[Callable[[int], object]]]


@dataclass
class Bench:
    config: Config
    inputs: Inputs
    # Gathers these days for another configuration; given None, all that its files span.
    gather: Callable[[Config, Sequence[date] | None], Inputs]
    workers: Workers
    progress: Progress
    results: list[Row] = field(default_factory=list)
    notices: dict[str, Notice] = field(default_factory=dict)
    # Those of the cases that were planned.
    configs: list[Config] = field(default_factory=list)

    @cached_property
    def problem(self) -> Problem:
        return plannable_problem(self.config, self.inputs)

    @property
    def foreign_markets(self) -> list[str]:
        return self.config.market_names[1:]

    def require_foreign_market(self, subject: str) -> None:
        if not self.foreign_markets:
            raise InputError(
                f"{subject} needs a foreign market, but markets.{self.config.home} is the only "
                "one: add a market with a route"
            )

    def scenario(self, name: str, config: Config | None = None) -> Case:
        config = config or self.config
        if name == "C1":
            return without_markets(config, self.foreign_markets)
        if name == "C2":
            return with_reserved(config, config.link_names, math.inf, self.inputs)
        return Case(config, is_baseline=name == "K1")

    def evaluate(self, cases: Sequence[Case], inputs: Sequence[Inputs] = ()) -> list[Row]:
        self.configs += [case.config for case in cases]
        offering = sum(any(r.max_mw for r in case.config.reserves.values()) for case in cases)
        self.warn_if_slow(offering * len(self.inputs.days), "fewer values or a shorter period")
        outcomes = self.run(evaluate, tuple(inputs or [self.inputs]), cases, "cases")
        for row, notices in outcomes:
            self.note(row, notices)
        return [row for row, _ in outcomes]

    def warn_if_slow(self, reserve_days: int, remedy: str) -> None:
        if reserve_days > MANY_MILP_DAYS:
            log.warning(
                "choosing reserves may take the MILP for up to %s days, which is slow; for a "
                "quicker answer, give %s",
                f"{reserve_days:,}",
                remedy,
            )

    def note(self, row: Row, notices: Sequence[Notice] = ()) -> None:
        """Keep a result for the warnings. Cases warn alike, so one of each kind is enough."""
        self.results.append(row)
        self.notices |= {notice["code"]: notice for notice in notices}

    def evaluate_one(self, case: Case, inputs: Inputs | None = None) -> Row:
        """Evaluate one case in this process, for a search in which each depends on the last."""
        return evaluate((inputs or self.inputs,), case)[0]

    def run(
        self,
        function: Callable[[Shared, Task], Result],
        shared: Shared,
        tasks: Sequence[Task],
        unit: str,
    ) -> list[Result]:
        results = []
        with self.progress("Planning", len(tasks), unit) as advance:
            for result in self.workers(function, shared, tasks):
                results.append(result)
                advance(1)
        return results

    def provenance(self) -> Row:
        notices = (*hindsight_notices(self.config), *self._size_notices(), *self._plan_notices())
        return provenance(self.config, self.inputs, self.problem.days, notices)

    def _size_notices(self) -> Iterator[Notice]:
        """Yield each kind of warning for the smallest and the largest size that it concerns."""
        sizes: dict[str, dict[tuple[float, float], Config]] = {}
        for config in self.configs or [self.config]:
            for name, reserve in config.reserves.items():
                rated_mw = reserve.terms(name).rated_mw(config.battery)
                sizes.setdefault(name, {})[reserve.max_mw, rated_mw] = config
        for name, configs in sizes.items():
            are_several = len({max_mw for max_mw, _ in configs}) > 1
            messages: dict[Code, list[str]] = {}
            for (max_mw, _), config in sorted(configs.items()):
                at = f"at {max_mw:,.12g} MW, " * are_several
                for code, notice in size_notices_at(config, self.inputs, name, max_mw).items():
                    messages.setdefault(code, []).append(at + notice["message"])
            for code, said in messages.items():
                yield from (
                    Notice(code=code, message=m) for m in dict.fromkeys((said[0], said[-1]))
                )

    def _plan_notices(self) -> Iterator[Notice]:
        yield from self.notices.values()
        faults: dict[tuple[Code, str], str] = {
            ("shortfall", "shortfall_days"): "the charge fell short of a block or a target",
            ("site_limit", "site_limit_days"): "the connection was beyond its limit",
            ("time_limit", "unproven_days"): "the solver met its time limit",
        }
        for (code, key), fault in faults.items():
            if days := [row[key] for row in self.results if row.get(key)]:
                share = f"{len(days):,} of {len(self.results):,} cases"
                yield Notice(code=code, message=f"in {share} {fault}, on up to {max(days)} day(s)")
