"""Whether a provider's day-ahead schedule runs the way that power really flowed.

A schedule whose directions are meant the other way round looks as sound as any other, and would
offer room on a link just when it is full.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date, timedelta
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.config.series import FileSpec, ProviderSpec
from crosstide.inputs.required import RequiredSeries
from crosstide.inputs.series import Input, Origin
from crosstide.model.calendar import HOUR_S, ONE_DAY, SLOT_S, day_span_s, days_between
from crosstide.model.series import Series

# Longer than a link's planned outage, in which no day shows a direction.
COMPARED_DAYS = 10
LEAST_SLOTS = 12 * HOUR_S // SLOT_S
# Intraday trade moves a flow far from its schedule. So a day counts only where one reading of the
# schedule is this many times further from the flow than the other, by more than a meter's noise.
CLEAR_RATIO = 2.0
LEAST_GAP_MW = 10.0


@dataclass(frozen=True)
class Comparison:
    """The latest day that showed which way a schedule runs."""

    day: date
    is_reversed: bool
    # Where the realised flow came from.
    witness: str

    def sentence(self, source: str) -> str:
        flow = f"the realised flow from {self.witness} on {self.day}"
        if not self.is_reversed:
            return f"the schedule from {source} runs with {flow}"
        return (
            f"the schedule from {source} runs against {flow}, so it is not used; "
            "if its directions are the wrong way round, change the sign of its scale"
        )


def compared_days(last: date, today: date) -> list[date]:
    """Return the days on which to compare: the last ones up to `last` that have ended."""
    last = min(last, today - ONE_DAY)
    return days_between(last - timedelta(COMPARED_DAYS - 1), last)


def first_comparison(
    schedule: Callable[[], Series],
    realised_flows: Iterable[tuple[str, Series]],
    days: Sequence[date],
    zone: ZoneInfo,
) -> Comparison | None:
    """Return how the schedule compares with the first of these flows that shows its direction.

    Each flow comes with its source's label. The schedule is fetched only if a flow has values.
    """
    planned = None
    for witness, realised in realised_flows:
        if realised.is_empty:
            continue
        planned = planned or schedule()
        if comparison := compare(planned, realised, days, zone, witness):
            return comparison
    return None


def compare(
    schedule: Series, realised: Series, days: Sequence[date], zone: ZoneInfo, witness: str
) -> Comparison | None:
    for day in reversed(days):
        planned, flowed = (each.window(*day_span_s(day, zone)) for each in (schedule, realised))
        both = planned.known & flowed.known
        if both.sum() < LEAST_SLOTS:
            continue
        as_given_mw = np.abs(flowed.values - planned.values)[both].mean()
        reversed_mw = np.abs(flowed.values + planned.values)[both].mean()
        near_mw, far_mw = sorted((as_given_mw, reversed_mw))
        if far_mw > max(CLEAR_RATIO * near_mw, near_mw + LEAST_GAP_MW):
            return Comparison(day, bool(reversed_mw < as_given_mw), witness)
    return None


def witnesses(
    needs: Mapping[str, RequiredSeries], flow: RequiredSeries, schedule: ProviderSpec
) -> Iterator[tuple[RequiredSeries, FileSpec | ProviderSpec]]:
    """Yield the sources that may give the link's realised flow, best first, each with its series.

    Elia's labels of direction are unconfirmed, so its own physical flow is the last resort.
    """
    settled = needs.get(flow.name.removesuffix("flow") + "realised_flow")
    for need in filter(None, (settled, flow)):
        yield from ((need, s) for s in need.specs if isinstance(s, FileSpec | ProviderSpec))
    if schedule.source == "elia" and not (schedule.zone or schedule.from_zone or schedule.to_zone):
        yield flow, ProviderSpec(source="elia", kind="physical")


@dataclass(frozen=True, eq=False)
class Screened(Input):
    """An input made without some distrusted sources, whose older values must not come back."""

    distrusted: frozenset[str] = frozenset()

    @classmethod
    def without(cls, source: str, given: Input) -> Self:
        earlier = given.distrusted if isinstance(given, Screened) else frozenset()
        parts = {each.name: getattr(given, each.name) for each in fields(Input)}
        return cls(**parts, distrusted=earlier | {source})

    def or_better_from(self, older: Input) -> Self:
        keep = np.array([*map(self._is_trusted, older.origins), False])[older.origin_index]
        return super().or_better_from(older.only(keep))

    def _is_trusted(self, origin: Origin) -> bool:
        """Return whether values of this origin are real, and from a source that is trusted."""
        is_sound = origin.kind == "published" and origin.label not in self.distrusted
        return is_sound or origin.kind == "realised"
