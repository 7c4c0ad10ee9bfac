"""The bases of settings and of published records, and the kinds of value they hold."""

import re
from datetime import time
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, with_config
from typing_extensions import TypedDict

# Far beyond any battery or market, and small enough to keep the solvers' tolerances meaningful.
LARGEST = 1e9

Number = Annotated[float, Field(strict=True, ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(strict=True, ge=0, le=LARGEST)]
Positive = Annotated[float, Field(strict=True, gt=0, le=LARGEST)]
Efficiency = Annotated[float, Field(strict=True, ge=0.01, le=1)]
Time = Annotated[str, Field(json_schema_extra={"format": "date-time"})]
Day = Annotated[str, Field(json_schema_extra={"format": "date"})]
# How OpenAPI describes whatever is published: a later release may add keys.
PUBLISHED = ConfigDict(extra="allow", use_attribute_docstrings=True)


@with_config(PUBLISHED)
class Record(TypedDict):
    pass


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


# Lets one value stand for a list of one.
LISTED = BeforeValidator(_listed)


class Settings(BaseModel):
    # A deferred schema is built only for the tables that a command validates.
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _clock_time(value: Any) -> Any:
    if isinstance(value, time):
        return value
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", str(value))
    if not match:
        raise ValueError('give a local time such as "13:30"')
    return time(int(match[1]), int(match[2]), int(match[3] or 0))


ClockTime = Annotated[time, BeforeValidator(_clock_time)]
