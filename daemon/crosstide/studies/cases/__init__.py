"""Variants of a configuration, and running them on cores or a cluster."""
