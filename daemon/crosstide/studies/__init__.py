"""Sweeps, blocking, market clearing and their reports."""
