"""Bids, the commitment that they become, and its settlement."""
