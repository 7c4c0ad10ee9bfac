"""Backfills: history, day by day."""
