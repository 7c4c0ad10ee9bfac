"""Whatever a trader reports and whenever, the battery delivers and books what was really sold."""

import pytest

from crosstide import auctions
from crosstide.service import control
from crosstide.store import restore
from crosstide.store.settlements import Settlements
from crosstide.trading.commitment import Commitment, with_room_for
from tests.life.judge import BrokenRuleError
from tests.life.selling import play

# Choose the seeds again when the happenings change.
QUICK_SEEDS = (1, 7, 12)
SLOW_SEEDS = (*range(32, 42), 64, 126)


def the_submission_is_ignored(patch):
    patch.setattr(control.sales, "with_submission", lambda standing, *_: standing.reports)


def one_gate_binds_every_market(patch):
    patch.setattr(auctions.EnergyAuction, "can_work_around", lambda _, __, bound: not bound)


def the_orders_of_a_bound_market_are_left_out(patch):
    def bound_in(auction, standing, bids):
        bound = auctions.Auction.bound_in(auction, standing, bids)
        return auctions.Bound(bound.sold, {"orders": [], "groups": []}, bids)

    patch.setattr(auctions.EnergyAuction, "bound_in", bound_in)


def the_latest_offer_is_awarded(patch):
    def ladders(_, standing):
        return standing.latest.document.ladders if standing.latest else []

    patch.setattr(auctions.ReserveAuction, "ladders", ladders)


def idle_rent_is_left_out(patch):
    patch.setattr(Commitment, "with_capacity", lambda _, problem: problem)


def spare_capacity_counts_as_bought(patch):
    patch.setattr(
        Commitment, "with_room", lambda _, problem, mw, __, e: with_room_for(problem, mw, e)
    )


def a_restore_forgets_reports(patch):
    patch.setattr(restore, "_reports_ahead_of", lambda _: ())


def a_late_report_leaves_the_settlement(patch):
    patch.setattr(Settlements, "reopen", lambda *_: None)


# Each fault, with a seed that finds it and the rule that it then breaks.
FAULTS = [
    (the_submission_is_ignored, 0, 11),
    (one_gate_binds_every_market, 24, 4),
    (the_orders_of_a_bound_market_are_left_out, 0, 5),
    (the_latest_offer_is_awarded, 3, 12),
    (idle_rent_is_left_out, 0, 12),
    (spare_capacity_counts_as_bought, 21, 1),
    (a_restore_forgets_reports, 1, 11),
    (a_late_report_leaves_the_settlement, 0, 11),
]


@pytest.mark.parametrize(
    "seed", [*QUICK_SEEDS, *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW_SEEDS)]
)
def test_no_trading_day_breaks_a_rule(seed):
    assert play(seed)


@pytest.mark.slow
@pytest.mark.parametrize(("put_back", "seed", "rule"), FAULTS)
def test_a_fault_that_is_put_back_is_found(monkeypatch, put_back, seed, rule):
    put_back(monkeypatch)
    with pytest.raises(BrokenRuleError, match=f"rule {rule}:"):
        play(seed)
