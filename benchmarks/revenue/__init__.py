"""What bids, exclusive groups and offers of reserves earn on real prices."""
