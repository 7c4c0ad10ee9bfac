"""Inputs in; a checked schedule out."""
