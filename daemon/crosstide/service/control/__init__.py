"""What an operator can tell the daemon. Each request is stored and audited, and then replans."""

from crosstide.service.control.battery import (
    MOST_CLOCK_LEAD_S,
    MOST_MEASUREMENT_AGE_S,
    declare,
    report_charge,
    withdraw,
)
from crosstide.service.control.requests import UnknownEventError
from crosstide.service.control.sales import (
    report_awards,
    report_result,
    report_submission,
    withdraw_result,
)

__all__ = [
    "MOST_CLOCK_LEAD_S",
    "MOST_MEASUREMENT_AGE_S",
    "UnknownEventError",
    "declare",
    "report_awards",
    "report_charge",
    "report_result",
    "report_submission",
    "withdraw",
    "withdraw_result",
]
