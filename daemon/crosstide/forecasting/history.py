"""How much history the forecaster uses, and what it can make of less."""

from typing import Literal

# Poorest first.
Method = Literal["none", "profile", "model", "own"]

WINDOW_DAYS = 180
LEAST_MODEL_DAYS = 14
# With no prices for this long there is nothing to go on.
STALE_DAYS = 14
