"""Saying what was understood of each source, where each input came from, and what stood in."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, Literal

import numpy as np

from crosstide.config.series import FileSpec, ProviderSpec, Source, SumSpec, WindowSpec
from crosstide.errors import CrosstideError, InputError
from crosstide.inputs.fill import adjusted, is_daily
from crosstide.inputs.gather import Gatherer, file_label
from crosstide.inputs.required import RequiredSeries, role_of
from crosstide.inputs.series import ISLAND_ORIGIN, Input, Inputs
from crosstide.inputs.validity import refuse_negative_values
from crosstide.model.calendar import ONE_DAY, SLOT_S, day_span_s, days_between, iso_utc
from crosstide.model.notices import Notice
from crosstide.model.series import Series
from crosstide.model.settings import Record
from crosstide.sources.files.reader import FileMissingError
from crosstide.sources.provider import SourceError

InputState = Literal[
    "complete", "interpolated", "realised", "estimate", "stand_in", "partial", "missing"
]
INPUT_STATES: tuple[InputState, ...] = (
    "missing",
    "partial",
    "stand_in",
    "estimate",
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
            elif origin.kind == "estimate":
                text = f"is estimated from earlier price spreads for {lasting}{because}"
                yield Notice(code="stand_in", message=f"{name} {text}: it is no auction's result")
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


def reading_notices(inputs: Inputs) -> list[Notice]:
    """Return the doubts about how the series were read. They make no plan provisional."""
    notices = (notice for each in inputs.by_name.values() for notice in each.notices)
    return list({notice["message"]: notice for notice in notices}.values())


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
        case "site", "generation":
            return "; it then counts as no generation"
        case "site", _:
            return "; the day then cannot be planned"
        case "reserves", _:
            return "; what that reserve pays is then not known"
        case "links", "realised_flow":
            return "; the expected flow then counts as realised"
        case "links", _:
            return "; the link then has only its reserved capacity"
    return "" if role_of(name).is_forecast else "; the market is then closed"


def _duration(minutes: int) -> str:
    return (
        f"{minutes} min" if minutes < 60 else f"{minutes / 60:,.2f}".rstrip("0").rstrip(".") + " h"
    )


# Long enough to find values at a source that publishes days after delivery.
RECENT_DAYS = 10
# Daily rates are not published at weekends, nor over the four days of Easter.
_LONGEST_HOLIDAY_SLOTS = 4 * 96 + 4


def inspect_sources(gatherer: Gatherer, today: date) -> Iterator[dict[str, Any]]:
    """Yield what `check` reports of each source.

    Its `state` is ok, empty, estimate, stand_in, skipped, bad_input or failed.
    """
    days = days_between(today - timedelta(RECENT_DAYS), today + ONE_DAY)
    for need in gatherer.needs.values():
        for listed, spec in _with_own_lists(need):
            try:
                finding = _inspect(gatherer, listed, spec, days)
            except CrosstideError as error:
                state = _failed_state(error, gatherer.has_alternatives(listed))
                finding = {"state": state, "message": str(error)}
            in_sum = {} if listed is need else {"in_sum": True}
            yield {"series": need.name, "source": _label(spec), **in_sum, **finding}


def _with_own_lists(need: RequiredSeries) -> Iterator[tuple[RequiredSeries, Source]]:
    """Yield each source with the list that it stands in, which for a sum is its own term."""
    for spec in need.specs:
        if isinstance(spec, SumSpec):
            yield from ((replace(need, specs=term), each) for term in spec.sum for each in term)
        else:
            yield need, spec


def describe_series(series: Series) -> dict[str, Any]:
    series = series.trimmed()
    values, gaps = series.values[series.known], series.gaps()
    if is_daily(series):
        gaps = [(first, after) for first, after in gaps if after - first > _LONGEST_HOLIDAY_SLOTS]
    return {
        "start": iso_utc(series.start_s),
        "end": iso_utc(series.end_s),
        "step_minutes": np.unique(series.step_minutes[series.known]).tolist(),
        "unit": series.unit or None,
        "gaps": len(gaps),
        "missing_hours": sum(after - first for first, after in gaps) / 4,
        "first_gap": iso_utc(series.start_s + gaps[0][0] * SLOT_S) if gaps else None,
        "mean": float(values.mean()),
        "min": float(values.min()),
        "max": float(values.max()),
    }


def _inspect(
    gatherer: Gatherer, need: RequiredSeries, spec: Source, days: list[date]
) -> dict[str, Any]:
    if isinstance(spec, float):
        return {"state": "ok", "mean": spec}
    if isinstance(spec, WindowSpec):
        windows = spec.model_dump(mode="json", exclude={"value"}, exclude_none=True)
        return {"state": "ok", "mean": spec.value, "windows": windows}
    if isinstance(spec, FileSpec):
        series = gatherer.read_file(need, spec)
        if spec.repeat:
            gatherer.repeated(need, spec, series, 0, 0)  # refuses a file of several years
        if series.is_empty and len(need.specs) == 1:
            raise InputError(f"{need.name}: {spec.file} holds no values")
        return _found(series, "it holds no values")
    if spec.source == "persistence":
        return {"state": "stand_in", "message": "repeats earlier days of the sources before it"}
    if spec.source == "island":
        series = gatherer.resolve(replace(need, specs=(spec,)), days[0], days[-1]).series
        return _found(series, f"its inputs have nothing for the last {RECENT_DAYS} days")
    if spec.source == "spread":
        return _inspect_spread(gatherer, replace(need, specs=(spec,)), days)
    query, zone = gatherer.query(need, spec), gatherer.config.zone
    series, failure = gatherer.fetcher.get(spec.source, query, days)
    if failure:
        raise failure
    span_s = day_span_s(days[0], zone)[0], day_span_s(days[-1], zone)[1]
    reason = gatherer.fetcher.provider(spec.source).why_unknown(query, *span_s)
    series = adjusted(series, spec)
    refuse_negative_values(need, spec.source, series)
    return _found(series, reason or f"nothing in the last {RECENT_DAYS} days")


def _inspect_spread(gatherer: Gatherer, need: RequiredSeries, days: list[date]) -> dict[str, Any]:
    """Return the report on an estimated rent, over the price files' days or recent ones."""
    series = gatherer.resolve(need, *(gatherer.file_span() or (days[0], days[-1]))).series
    if series.is_empty:
        return {"state": "empty", "message": "no earlier day has prices for both markets"}
    message = "the mean positive spread of earlier days, and no auction's result"
    return {"state": "estimate", "message": message, **describe_series(series)}


def _found(series: Series, why_empty: str) -> dict[str, Any]:
    if series.is_empty:
        return {"state": "empty", "message": why_empty}
    return {"state": "ok", **describe_series(series)}


def _failed_state(error: CrosstideError, has_alternatives: bool) -> str:
    lacks_key = isinstance(error, SourceError) and error.kind == "no_credentials"
    if (lacks_key or isinstance(error, FileMissingError)) and has_alternatives:
        return "skipped"
    return "bad_input" if lacks_key or isinstance(error, InputError) else "failed"


def _label(spec: Source) -> str:
    if isinstance(spec, ProviderSpec):
        return spec.source
    return file_label(spec) if isinstance(spec, FileSpec) else "constant"
