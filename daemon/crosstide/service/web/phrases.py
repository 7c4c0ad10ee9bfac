"""Words that the page and the commands share. It imports nothing, so commands start quickly."""

from collections.abc import Mapping
from typing import Any

_HELD = {
    "floor_mwh": "MWh above the minimum",
    "headroom_mwh": "MWh of headroom",
    "charge_mw": "MW of charging",
    "discharge_mw": "MW of discharging",
}
# Less than a watt is a solver's rounding.
_IDLE_MW = 1e-6


def event_phrase(event: Mapping[str, Any]) -> str:
    """Return a short description of an outage or a block, such as "Battery derated to 5 MW"."""
    if event["kind"] == "block":
        held = (f"{event[key]:g} {words}" for key, words in _HELD.items() if event[key])
        return "Holds " + ", ".join(held)
    what = "Battery" if event["link"] is None else f"Link {event['link']}"
    left_mw = event["available_mw"]
    return f"{what} derated to {left_mw:g} MW" if left_mw else f"{what} out of service"


def direction(power_mw: float) -> str:
    if abs(power_mw) < _IDLE_MW:
        return "idle"
    return "discharging" if power_mw > 0 else "charging"
