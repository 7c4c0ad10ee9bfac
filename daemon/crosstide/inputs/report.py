"""Saying where each input came from, what was missing and what stood in."""

from collections.abc import Iterator
from typing import Literal

from crosstide.inputs.required import role_of
from crosstide.inputs.series import ISLAND_ORIGIN, Input, Inputs
from crosstide.model.notices import Notice
from crosstide.model.settings import Record

InputState = Literal["complete", "interpolated", "realised", "stand_in", "partial", "missing"]
INPUT_STATES: tuple[InputState, ...] = (
    "missing",
    "partial",
    "stand_in",
    "realised",
    "interpolated",
    "complete",
)


class InputReport(Record):
    source: str | None
    state: InputState
    minutes_by_source: dict[str, int]
    missing_minutes: int
    failures: list[str]


def describe_inputs(inputs: Inputs) -> dict[str, InputReport]:
    return {name: _describe(each) for name, each in inputs.by_name.items()}


def credits_of(inputs: Inputs) -> list[str]:
    origins = (origin for each in inputs.by_name.values() for origin in each.minutes_by_origin())
    return sorted({origin.credit for origin in origins if origin and origin.credit})


def input_notices(inputs: Inputs) -> Iterator[Notice]:
    for name, each in inputs.by_name.items():
        because = f" ({'; '.join(each.failures)})" if each.failures else ""
        for origin, minutes in each.minutes_by_origin().items():
            lasting = _duration(minutes)
            if origin is None:
                text = f"is missing for {lasting}{because}{_consequence(name)}"
                yield Notice(code="input_missing", message=f"{name} {text}")
            elif origin.kind == "stand_in":
                text = f"is missing for {lasting}{because}; {origin.label} stood in"
                yield Notice(code="stand_in", message=f"{name} {text}")
            elif origin.kind == "interpolated":
                yield Notice(code="interpolated", message=f"{name} is interpolated for {lasting}")
            elif origin == ISLAND_ORIGIN and role_of(name).table == "markets":
                text = f"is simulated by the island's model for {lasting}: it is no market's price"
                yield Notice(code="simulated_price", message=f"{name} {text}")
            elif origin.kind == "realised":
                text = (
                    f"uses realised flows from {origin.label} in place of forecasts for {lasting}"
                )
                yield Notice(code="realised_flow", message=f"{name} {text}")


def _describe(each: Input) -> InputReport:
    minutes = each.minutes_by_origin()
    used = {origin.label: count for origin, count in minutes.items() if origin}
    found = {origin.kind if origin else "partial" for origin in minutes} if used else {"missing"}
    return {
        "source": " + ".join(used) or None,
        "state": next(state for state in INPUT_STATES if state in found or state == "complete"),
        "minutes_by_source": used,
        "missing_minutes": minutes.get(None, 0),
        "failures": list(each.failures),
    }


def _consequence(name: str) -> str:
    match role_of(name):
        case "island", _:
            return "; the island's market is then not cleared"
        case "links", "realised_flow":
            return "; the expected flow then counts as realised"
        case "links", _:
            return "; the link then has only its reserved capacity"
    return "" if role_of(name).is_forecast else "; the market is then closed"


def _duration(minutes: int) -> str:
    return (
        f"{minutes} min" if minutes < 60 else f"{minutes / 60:,.2f}".rstrip("0").rstrip(".") + " h"
    )
