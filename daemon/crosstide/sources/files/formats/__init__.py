"""From bytes to grids of cells. Start at `detection.py`."""
