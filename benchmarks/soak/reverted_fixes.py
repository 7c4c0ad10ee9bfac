"""Whether the stateful test (tests/life) finds known faults, once their fixes are taken out.

    python -m benchmarks.soak.reverted_fixes [--only WORD]
    python -m benchmarks.soak.reverted_fixes --search 2000    # new seeds for those that now miss

Each fix is taken out by patching one function while a sequence runs. A fault counts as
found if its seed then breaks a rule, and breaks none with the fix in place.
"""

import argparse
import sys
from dataclasses import replace
from itertools import count, islice
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.harness import print_table, verdict
from benchmarks.soak.sequences import failure_of, quieten
from crosstide.documents.revision import forecast_of
from crosstide.errors import PlanError
from crosstide.live import delivery, draft, revise, running_step, sheet
from crosstide.live.rest_of_day import Elapsed, RestOfDay
from crosstide.model.arrays import index_at
from crosstide.model.positions import dispatch_of
from crosstide.model.schedule import Schedule
from crosstide.model.site import Site
from crosstide.planning import build
from crosstide.service import control, core, desk, fetch
from crosstide.service.days import Days
from crosstide.service.metrics import battery
from crosstide.service.planner import Planner
from crosstide.service.settler import Settler
from crosstide.service.timekeeper import Timekeeper
from crosstide.solvers import nearest
from crosstide.store import live
from crosstide.store.operations import Operations
from crosstide.trading import commitment
from crosstide.trading.reserves import ladders
from tests.life.judge import BrokenRuleError
from tests.life.sequences import SEEDS_PER_OPENING, Player, features_of, scratch_folder


class Fault(NamedTuple):
    """A fault that was mended, and how to put it back."""

    name: str
    # A sequence that finds it.
    seed: int
    # The owner, the name and the stand-in of the function that keeps it away.
    target: tuple
    # The features without which no sequence can find it.
    needs: tuple[str, ...] = ()
    # Whether it does its harm in the opening, which is otherwise played with the fix in place.
    is_early: bool = False


def cut_only_at_a_limit(state, solve):
    kept = RestOfDay(state)
    return solve(kept if running_step.can_finish(kept) else replace(kept, cut="products"))


def solve_in_own_steps(rest):
    if rest.problem is None:
        return running_step.Outcome(rest, None)
    return revise._solve_as(rest, rest.problem)


def locked_by_products(rest):
    state, now_s = rest.state, rest.state.now_s
    elapsed = REAL_ELAPSED(rest)
    if elapsed is None or rest.cut != "nothing":
        return elapsed
    product_s = max(each.product_minutes or 0 for each in state.whole_day.markets) * 60 or 1
    return Elapsed.of(state.current.document, now_s + -now_s % product_s)


def in_full_if_checked(self, problem, start_soc_mwh):
    exact = dispatch_of(problem, start_soc_mwh, self.positions.on(problem), self.solver)
    try:
        return Schedule.checked(problem, start_soc_mwh, exact)
    except PlanError:
        return None


def own_forecast_for_ever(config, new, current, has_fresh_data):
    chosen, old = REAL_FORECAST(config, new, current, has_fresh_data), forecast_of(current)
    is_lost = "own" in old.methods.values() and "own" not in chosen.forecast.methods.values()
    is_kept = is_lost and old.methods.keys() == new.methods.keys()
    return chosen._replace(forecast=old) if is_kept else chosen


def sheet_only_after_a_fetch(auction, state, current):
    is_waiting = auction.kind == "bids" and not state.has_fetched
    return None if is_waiting else REAL_NEXT_SHEET(auction, state, current)


def settle_only_with_bidding(self, days, now_s):
    if days.config.bidding.enabled:
        REAL_SETTLE(self, days, now_s)


def settle_as_configured(self, *arguments):
    with patch.object(STANDING.Standing, "terms", None):
        return REAL_SETTLE_DAY(self, *arguments)


def charge_without_reports(plan, _, at_s):
    """Along the running step as it was planned."""
    steps, index = plan.steps, int(np.searchsorted(plan.steps.end_s, at_s, side="right"))
    first_mwh = [plan.start_soc_mwh, *steps.soc_mwh][index] + steps.corrections_mwh[index]
    span_s = steps.start_s[index], steps.end_s[index]
    return np.interp(at_s, span_s, (first_mwh, steps.soc_mwh[index]))


def as_tight_as_today(config, inputs, day_edges_s):
    room_mw = REAL_ROOM_AHEAD(config, replace(inputs, following={}), day_edges_s)
    return np.broadcast_to(room_mw.min(axis=-1, keepdims=True).clip(min=0), room_mw.shape)


def held_only_as_when_idle(site):
    return np.minimum(REAL_HELD(site), site.room_mw.clip(min=0))


def unbid_at_one_price(problem, committed_mw):
    """The second market takes the trades that nobody bid."""
    near = REAL_NEAREST(problem, committed_mw)
    buy, sell = near.steps.market_buy_eur_per_mwh.copy(), near.steps.market_sell_eur_per_mwh.copy()
    buy[1], sell[1] = np.nanmean(buy[1]), np.nanmean(sell[1])
    return near.with_steps(market_buy_eur_per_mwh=buy, market_sell_eur_per_mwh=sell)


def foresight_without_awards(self, config, choices, *rest):
    return REAL_PERFECT(self, config, choices[:1], *rest)


def site_as_planned(config, plan, cleared, _):
    steps = plan.document.steps
    at = index_at(steps.start_s, cleared.steps.start_s)
    return (steps.site_effect_eur(config.home) / steps.hours)[at] * cleared.hours


def binding_without_offer(config, bids, offers):
    return REAL_BINDING(config, bids, replace(offers, latest=None))


def nothing(*_, **__):
    return None


STANDING = sys.modules["crosstide.documents.standing"]
REAL_ELAPSED, REAL_NEXT_SHEET = RestOfDay.elapsed.func, desk.next_sheet
REAL_SETTLE, REAL_BINDING = Settler.review, fetch.binding_config
REAL_SETTLE_DAY, REAL_FORECAST = Settler._settle, sheet._better_forecast
REAL_ROOM_AHEAD, REAL_HELD = build.room_ahead_mw, Site.held_mw.func
REAL_NEAREST, REAL_PERFECT = nearest._nearest_problem, Settler._perfect_plan

FAULTS = [
    Fault(
        "The running step goes on although it causes a later shortfall",
        920,
        (revise, "least_cut", cut_only_at_a_limit),
    ),
    Fault(
        "A running product in one market also fixes the other markets",
        643,
        (RestOfDay, "elapsed", property(locked_by_products)),
    ),
    Fault(
        "A step that a wrong report forced stays after the report is corrected",
        1284,
        (running_step, "was_forced", nothing),
    ),
    Fault(
        "Hourly steps miss a block that shorter steps would meet",
        789,
        (revise, "_solve", solve_in_own_steps),
    ),
    Fault(
        "The metrics do not show a reported charge",
        780,
        (battery, "charge_mwh", charge_without_reports),
    ),
    Fault(
        "The tolerance for a reported charge is ignored",
        920,
        (control.battery, "_is_within_tolerance", nothing),
        ("a tolerance",),
    ),
    Fault("A failed solve leaves the setpoint unsafe", 1523, (Planner, "safeguard", nothing)),
    Fault(
        "A reload drops a link that has an open outage",
        1142,
        (core.Service, "_refuse_orphans", nothing),
    ),
    Fault("A restore uses a revision number again", 783, (core, "take_back_published", nothing)),
    Fault("An empty store is taken for a new one", 791, (live, "_refuse_if_lost", nothing)),
    Fault(
        "The daemon does not follow a clock that is set back",
        780,
        (Operations, "follow_clock_back", nothing),
    ),
    Fault(
        "Days are recorded while the clock is wrong", 782, (Timekeeper, "why_wrong", lambda *_: "")
    ),
    Fault(
        "A cycle cap lets bids run through a block",
        1181,
        (commitment.Commitment, "in_full", in_full_if_checked),
        ("bids",),
    ),
    Fault(
        "A `price_forecast` is still used after it was taken out",
        786,
        (sheet, "_better_forecast", own_forecast_for_ever),
        ("bids",),
    ),
    Fault(
        "A sheet waits for a slow fetch",
        788,
        (desk, "next_sheet", sheet_only_after_a_fetch),
        ("bids",),
    ),
    Fault(
        "A reload changes the terms of a day whose gate has closed",
        2046,
        (STANDING, "for_delivery", lambda config, _: config),
        ("bids",),
    ),
    Fault(
        "A reload changes a settlement", 2046, (Settler, "_settle", settle_as_configured), ("bids",)
    ),
    Fault(
        "Switching bidding off leaves settlements open",
        1148,
        (Settler, "review", settle_only_with_bidding),
        ("bids",),
    ),
    Fault(
        "A reload stops an offer's result from being fetched",
        1384,
        (fetch, "binding_config", binding_without_offer),
        ("reserves",),
    ),
    Fault(
        "A new award waits for the next step",
        620,
        (running_step, "_has_other_reserves", nothing),
        ("reserves",),
    ),
    Fault(
        "A restart forgets an award",
        522,
        (Days, "record_awards", nothing),
        ("reserves",),
        is_early=True,
    ),
    Fault(
        "An offer is more than can be delivered",
        1381,
        (
            ladders._Trading,
            "most_deliverable_mw",
            lambda self, _: self.horizon.steps.reserves.open_mw,
        ),
        ("reserves",),
    ),
    Fault(
        "Today's tightest step is taken to hold for the next two days",
        630,
        (build, "room_ahead_mw", as_tight_as_today),
        ("a site",),
    ),
    Fault(
        "The battery makes no room at the connection for an award",
        940,
        (Site, "held_mw", property(held_only_as_when_idle)),
        ("a site", "reserves"),
    ),
    Fault(
        "A report within the tolerance leaves a block or an award short",
        920,
        (Days, "endangers_block", nothing),
        ("a tolerance",),
    ),
    Fault(
        "Unbid trades are made whatever the hour's price",
        1642,
        (nearest, "_nearest_problem", unbid_at_one_price),
        ("bids",),
    ),
    Fault(
        "A reserve is paid for time in which it cannot be held",
        2044,
        (draft, "paid_as_held", lambda schedule, _: schedule),
        ("reserves",),
    ),
    Fault(
        "An outage pushes the capture rate above 1",
        2047,
        (Settler, "_perfect_plan", foresight_without_awards),
        ("bids", "reserves"),
    ),
    Fault(
        "A site is settled at the forecast when its prices come late",
        1545,
        (delivery, "_site_effect_eur", site_as_planned),
        ("a site", "bids"),
    ),
    Fault(
        "Nothing marks the time in which the daemon was down",
        929,
        (Timekeeper, "_was_down", nothing),
    ),
    Fault(
        "An outage for past downtime leaves its money booked",
        800,
        (control.battery, "record_rest", lambda *_: []),
    ),
    Fault(
        "A restore loses an event that a published plan lists",
        783,
        (Operations, "take_back_event", nothing),
    ),
]


def broken_rule(player: Player, fault: Fault, seed: int) -> BrokenRuleError | None:
    """What the seed breaks with the fault put back, if it breaks nothing without it."""
    if fault.is_early:
        player.forget_opening()
    else:
        player.open(seed)
    with patch.object(*fault.target):
        error = failure_of(player, seed)
    if fault.is_early:
        player.forget_opening()
    is_found = isinstance(error, BrokenRuleError) and failure_of(player, seed) is None
    return error if is_found else None


def seeds_for(fault: Fault, most: int) -> list[int]:
    """Its own seed, and then this many others that have the features it needs."""
    others = (seed for seed in count() if {*fault.needs} <= features_of(seed // SEEDS_PER_OPENING))
    return [fault.seed, *islice(others, most)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", metavar="WORD", help="the faults with this word")
    parser.add_argument("--search", type=int, default=0, metavar="N", help="other seeds to try")
    options = parser.parse_args()
    quieten()
    faults, found = [each for each in FAULTS if options.only in each.name], {}
    with scratch_folder() as folder:
        player = Player(folder)
        # In the order of their seeds, so that neighbours share an opening.
        for fault in sorted(faults, key=lambda each: each.seed):
            for seed in seeds_for(fault, options.search):
                if error := broken_rule(player, fault, seed):
                    print(f"{fault.name}: seed {seed}, {error}"[:250], file=sys.stderr, flush=True)
                    found[fault.name] = seed, error.rule
                    break
    rows = [(each.name, *found.get(each.name, ("none", ""))) for each in faults]
    print_table(rows, ("Fault", "Seed", "Rule broken"))
    return verdict({"every fault was found": len(found) == len(faults) > 0})


if __name__ == "__main__":
    sys.exit(main())
