"""Providers and files, all read into the same kind of series."""
