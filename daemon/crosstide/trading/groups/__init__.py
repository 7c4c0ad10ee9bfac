"""Exclusive groups of block orders, of which the auction accepts the best at its own prices."""
