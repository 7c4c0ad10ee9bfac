"""An exact dynamic programme on piecewise-linear value functions. Start at `recursion.py`."""
