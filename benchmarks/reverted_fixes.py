"""Whether the stateful test (tests/life) finds known faults, once their fixes are taken out.

    python benchmarks/reverted_fixes.py [--count 600] [--only WORD]

Each fix is taken out by patching one function while the sequences run. A seed counts only if it
passes with the fix back in.
"""

import argparse
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count, islice
from unittest.mock import patch

from crosstide.planning.commitment import Commitment
from crosstide.planning.elapsed import Elapsed
from crosstide.planning.outcome import Outcome
from crosstide.planning.remainder import Remainder
from harness import print_table, verdict
from sequences import failure_of, quieten

from crosstide.errors import PlanError
from crosstide.model.schedule import Schedule
from crosstide.planning import bid_sheet, positions, revising, running_step
from crosstide.service import bidder, control, core, settler, situations, timekeeper
from crosstide.service.metrics import battery
from crosstide.service.planner import Planner
from crosstide.store import live
from tests.life.judge import BrokenRuleError
from tests.life.sequences import SEEDS_PER_OPENING, Player, has_bidding, scratch_folder

# Other openings tell more than further seeds of the same one.
SEEDS_OF_EACH_OPENING = 6


def cut_only_at_a_limit(situation, solve):
    kept = Remainder(situation)
    return solve(kept if running_step.can_finish(kept) else replace(kept, cut="products"))


def solve_in_own_steps(remainder):
    if remainder.problem is None:
        return Outcome(remainder, None)
    return revising._solve_as(remainder, remainder.problem)


def locked_by_products(remainder):
    situation, now_s = remainder.situation, remainder.situation.now_s
    elapsed = REAL_ELAPSED(remainder)
    if elapsed is None or remainder.cut != "nothing":
        return elapsed
    product_s = max(each.product_minutes or 0 for each in situation.whole_day.markets) * 60 or 1
    return Elapsed.of(situation.current.document, now_s + -now_s % product_s)


def in_full_if_checked(self, problem, start_soc_mwh):
    exact = positions.dispatch_of(problem, start_soc_mwh, self.positions.on(problem), self.solved)
    try:
        return Schedule.checked(problem, start_soc_mwh, exact)
    except PlanError:
        return None


def own_forecast_for_ever(config, new, sheet, is_informed):
    forecast, series = bid_sheet.better_forecast(config, new, sheet, is_informed)
    old = bid_sheet.forecast_of(sheet)
    is_lost = "own" in old.methods.values() and "own" not in forecast.methods.values()
    return old if is_lost and old.methods.keys() == new.methods.keys() else forecast, series


def sheet_only_after_a_fetch(situation, current):
    return REAL_NEXT_SHEET(situation, current) if situation.has_fetched else None


def settle_only_with_bidding(self, situations, now_s):
    if situations.config.bidding.enabled:
        REAL_SETTLE(self, situations, now_s)


def settle_as_configured(self, situations, day, sheet, old, now_s):
    bare = replace(sheet, document={**sheet.document, "markets": {}})
    bare = replace(bare, basis={**sheet.basis, "terms": None})
    return REAL_SETTLE_DAY(self, situations, day, bare, old, now_s)


def charge_without_reports(plan, _, at_s):
    steps = [{**step, "soc_correction_mwh": 0.0} for step in plan["steps"]]
    return REAL_CHARGE({**plan, "steps": steps}, None, at_s)


REAL_ELAPSED, REAL_NEXT_SHEET = Remainder.elapsed.func, bidder.next_sheet
REAL_SETTLE, REAL_CHARGE = settler.Settler.review, battery.charge_mwh
REAL_SETTLE_DAY = settler.Settler._settle

# Each fault, and the owner, name and stand-in of the function that keeps it away.
FAULTS = {
    "A step runs on into a later shortfall": (revising, "least_cut", cut_only_at_a_limit),
    "One market's product locks the others": (Remainder, "elapsed", property(locked_by_products)),
    "A corrected report leaves its forced step": (running_step, "was_forced", lambda _: False),
    "Hourly steps miss a block": (revising, "_solve", solve_in_own_steps),
    "The metrics lag behind a report": (battery, "charge_mwh", charge_without_reports),
    "The tolerance is ignored": (control, "_is_within_tolerance", lambda *_: False),
    "A failed solve leaves the setpoint unsafe": (Planner, "safeguard", lambda _: None),
    "A reload orphans an outage": (core.Service, "_refuse_orphans", lambda *_: None),
    "A restore uses a revision number again": (core, "take_back_published", lambda _: []),
    "An empty store is taken for a new one": (live, "_refuse_if_lost", lambda _: None),
    "A step back is not followed": (core.Service, "_follow_clock_back", lambda *_: None),
    "A wrong clock records days": (timekeeper.Timekeeper, "why_wrong", lambda *_: ""),
}
# These are tried only on the openings that bid.
BIDDING_FAULTS = {
    "A cycle cap lets bids run through a block": (Commitment, "in_full", in_full_if_checked),
    "A price_forecast taken out still binds": (bidder, "better_forecast", own_forecast_for_ever),
    "A sheet waits for a slow fetch": (bidder, "next_sheet", sheet_only_after_a_fetch),
    "A reload changes a bid day's terms": (situations, "for_delivery", lambda config, _: config),
    "A reload changes a settlement": (settler.Settler, "_settle", settle_as_configured),
    "Bidding off leaves settlements open": (settler.Settler, "review", settle_only_with_bidding),
}


def first_failure(target: tuple, seeds: Iterable[int]) -> tuple[int, int, str] | None:
    """The seed, how many were tried, and what broke."""
    with scratch_folder() as faulty_folder, scratch_folder() as sound_folder:
        faulty, sound = Player(faulty_folder), Player(sound_folder)
        for tried, seed in enumerate(seeds, start=1):
            with patch.object(*target):
                error = failure_of(faulty, seed)
            if isinstance(error, BrokenRuleError) and failure_of(sound, seed) is None:
                return seed, tried, str(error)
    return None


def seeds_for(fault: str) -> Iterator[int]:
    for opening in count():
        if fault in FAULTS or has_bidding(opening):
            first = opening * SEEDS_PER_OPENING
            yield from range(first, first + SEEDS_OF_EACH_OPENING)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=600, help="the most sequences for a fault")
    parser.add_argument("--only", default="", metavar="WORD", help="the faults with this word")
    options = parser.parse_args()
    quieten()
    rows = []
    for fault, target in (FAULTS | BIDDING_FAULTS).items():
        if options.only in fault:
            found = first_failure(target, islice(seeds_for(fault), options.count))
            seed, tried, why = found or ("none", options.count, "")
            print(f"{fault}: seed {seed}, {why}"[:250], file=sys.stderr, flush=True)
            rows.append((fault, seed, tried, why.partition(":")[0]))
    print_table(rows, ("Fault put back", "First seed", "Sequences tried", "Broke"))
    return verdict({"every fault was caught": bool(rows) and all(r[1] != "none" for r in rows)})


if __name__ == "__main__":
    sys.exit(main())
