"""Faults that the random sequences of tests/life found, each in its plainest form."""

NO_BIDS = {"bidding": {"enabled": False}}


def test_a_step_just_before_an_award_ends_counts_only_that_award(open_trader):
    trader = open_trader(fcr=True)
    trader.tick("07:54")
    trader.report(100)
    assert trader.setpoint()["reserves_mw"] == {"FCR": 0}
