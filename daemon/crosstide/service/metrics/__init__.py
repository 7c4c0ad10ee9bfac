"""Prometheus metrics: their names, the live readings, and a backfill's history."""
