"""Day-ahead scheduling of a grid battery across interconnected electricity markets."""

__version__ = "0.1.0"
