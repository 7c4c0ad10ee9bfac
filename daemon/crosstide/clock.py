"""The clock is passed in, so that a test can run a month in seconds."""

import time
from collections.abc import Callable

Clock = Callable[[], float]
"""Returns Unix time in seconds."""

system_clock: Clock = time.time
