"""A time of day on the configured time zone's clock."""

import re
from datetime import time
from typing import Annotated, Any

from pydantic import BeforeValidator


def _clock_time(value: Any) -> Any:
    if isinstance(value, time):
        return value
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", str(value))
    if not match:
        raise ValueError('give a local time such as "13:30"')
    return time(int(match[1]), int(match[2]), int(match[3] or 0))


ClockTime = Annotated[time, BeforeValidator(_clock_time)]
