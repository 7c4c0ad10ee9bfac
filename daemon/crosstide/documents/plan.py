"""A plan as it is published, and what it shares with a bid sheet."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import date
from typing import Annotated, Any, ClassVar, Literal, NotRequired, Self, cast

import numpy as np
from pydantic import Field, WithJsonSchema

from crosstide.config.root import Config
from crosstide.documents.steps import EnvelopeTable, StepTable, Totals
from crosstide.documents.table import DECIMALS, Table
from crosstide.inputs.report import InputReport
from crosstide.inputs.required import is_synthetic
from crosstide.model.arrays import Floats
from crosstide.model.battery import Battery
from crosstide.model.calendar import iso_utc
from crosstide.model.events import Event, kind_of, terms_of
from crosstide.model.notices import Notice
from crosstide.model.positions import Solver
from crosstide.model.problem import RELATIVE_TOLERANCE
from crosstide.model.settings import PUBLISHED, Day, Record, Time
from crosstide.trading.groups.clearing import Award
from crosstide.trading.reserves.awards import ReserveAward

SCHEMA_VERSION = 1
Kind = Literal["plan", "bids", "offers"]
Status = Literal["final", "provisional", "fallback"]
Reason = Literal["first", "inputs", "previous_day", "measurement", "event", "settings"]
StartOrigin = Literal["initial", "previous_plan", "measured", "given"]


class RevisionName(Record):
    day: Day
    revision: int
    status: Status


class DayTotals(RevisionName):
    start_soc_mwh: float
    end_soc_mwh: float
    revenue_eur: float
    wear_cost_eur: float
    cycles: float
    """Weighted by depth."""
    equivalent_full_cycles: float
    charged_mwh: float
    discharged_mwh: float


class Wire(RevisionName):
    """A document as it is stored and sent. These are the keys that a sender reads."""

    created_at: Time
    synthetic: bool
    steps: list[dict[str, str | float | None]]


class Input(InputReport):
    pass


class Ratings(Record):
    capacity_mwh: float
    min_soc_mwh: float
    charge_mw: float
    discharge_mw: float


class AgainstBids(Record):
    revision: int | None
    """Of the committed bid sheet."""
    deviation_mwh: Annotated[
        float, WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "null"}]})
    ]
    groups: NotRequired[list[Award]]
    """Only where the sheet has exclusive groups: the block that each cleared."""


class TimeSpan(Record):
    start: Time
    end: Time


class DeclaredEvent(Record):
    """An outage has `link` and `available_mw`, and a block the four amounts."""

    id: int
    kind: Literal["outage", "block"]
    start: Time
    end: Time | None
    """Or the time of its withdrawal, if that came first."""
    link: NotRequired[str | None]
    available_mw: NotRequired[float]
    floor_mwh: NotRequired[float]
    headroom_mwh: NotRequired[float]
    charge_mw: NotRequired[float]
    discharge_mw: NotRequired[float]


def declared_events(events: Sequence[Event]) -> list[DeclaredEvent] | None:
    """Return the events that operators declared, as a document lists them, or None."""
    listed = [
        {
            "id": each.id,
            "kind": kind_of(each),
            "start": iso_utc(each.start_s),
            "end": None if each.end_s is None else iso_utc(each.end_s),
            **terms_of(each),
        }
        for each in events
        if each.id is not None
    ]
    return cast(list[DeclaredEvent], listed) or None


def after(key: str, **options: Any) -> Any:
    """Return a marker that puts a subclass's key after this one.

    Webhook ids hash the body, so the order of its keys must not change.
    """
    return field(metadata={"after": key}, **options)


@dataclass(frozen=True, eq=False, kw_only=True)
class Head:
    schema_version: int
    day: date
    timezone: str
    revision: int
    status: Status
    reason: Annotated[
        Reason, WithJsonSchema({"type": "string"}), Field(description="Why this revision was made.")
    ]
    created_at: Time
    synthetic: Annotated[bool, Field(description="Whether it was made on made-up data.")]
    start_soc_mwh: float
    start_soc_origin: StartOrigin

    @staticmethod
    def following(
        current: "Head | None",
        config: Config,
        day: date,
        now_s: int,
        status: Status,
        reason: Reason,
        start: tuple[float, StartOrigin],
    ) -> "Head":
        return Head(
            schema_version=SCHEMA_VERSION,
            day=day,
            timezone=config.timezone,
            revision=current.revision + 1 if current else 1,
            status=status,
            reason=reason,
            created_at=iso_utc(now_s),
            synthetic=is_synthetic(config),
            start_soc_mwh=start[0],
            start_soc_origin=start[1],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Published(Totals, Head):
    __pydantic_config__ = PUBLISHED
    KIND: ClassVar[Kind]

    solver: Solver
    warnings: Sequence[Notice]
    inputs: Annotated[
        Mapping[str, Input],
        Field(description="By the configuration's key, such as `markets.BE.price`."),
    ]
    credits: Sequence[str]
    steps: StepTable
    events: Sequence[DeclaredEvent] | None = None
    """The outages and blocks that operators had declared for this day or later, if any."""

    @property
    def name(self) -> RevisionName:
        return RevisionName(day=self.day.isoformat(), revision=self.revision, status=self.status)

    def to_json(self) -> Wire:
        keys = [each.name for each in fields(Published)]
        for each in fields(self)[len(keys) :]:
            keys.insert(keys.index(each.metadata["after"]) + 1, each.name)
        values = ((key, getattr(self, key)) for key in keys)
        wire: Any = {
            key: v.to_json() if isinstance(v, Table) else v for key, v in values if v is not None
        }
        wire["day"] = self.day.isoformat()
        return wire  # type: ignore[no-any-return]

    @classmethod
    def from_json(cls, wire: Mapping[str, Any]) -> Self:
        values = {each.name: wire[each.name] for each in fields(cls) if each.name in wire}
        for each in fields(cls):
            if isinstance(each.type, type) and issubclass(each.type, Table):
                values[each.name] = each.type.from_json(wire[each.name])
        return cls(**values | {"day": date.fromisoformat(wire["day"])})


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(Published):
    KIND = "plan"

    battery: Ratings = after("markets")
    envelopes: EnvelopeTable = after("steps")
    bids: AgainstBids | None = after("envelopes", default=None)
    """Only with bidding on."""
    reserve_awards: Sequence[ReserveAward] | None = after("bids", default=None)
    """Only for a day that has an offer of reserves."""
    no_setpoint: Sequence[TimeSpan] | None = after("reserve_awards", default=None)
    """Only after downtime: when no setpoint was published while the plan was live."""

    @property
    def block_shortfall_mwh(self) -> Floats:
        both_mwh = block_shortfall_mwh(self.steps, self.envelopes, self.battery, self.start_soc_mwh)
        worst_mwh: Floats = both_mwh.max(axis=0)
        return worst_mwh

    def reserve_at_risk_mw(self, sides: Mapping[str, Floats]) -> Floats:
        start_mwh = self.start_soc_mwh
        return reserve_at_risk_mw(self.steps, self.envelopes, self.battery, start_mwh, sides)

    @property
    def awards(self) -> Sequence[Award]:
        return self.bids.get("groups", ()) if self.bids else ()


def ratings_of(battery: Battery) -> Ratings:
    return Ratings(
        capacity_mwh=battery.capacity_mwh,
        min_soc_mwh=battery.min_soc_mwh,
        charge_mw=battery.charge_mw,
        discharge_mw=battery.discharge_mw,
    )


def block_shortfall_mwh(
    steps: StepTable, limits: EnvelopeTable, battery: Ratings, start_soc_mwh: float
) -> Floats:
    """Return the (2, n) parts of each step's shortfall that blocked floors and headroom make.

    The rest of a shortfall is of the minimum charge or of the end target.
    """
    ends_mwh = np.array([steps.starts_mwh(start_soc_mwh), steps.soc_mwh])
    free_mwh = ends_mwh.min(0) - battery["min_soc_mwh"], battery["capacity_mwh"] - ends_mwh.max(0)
    lacking_mwh = [limits.blocked_floor_mwh, limits.blocked_headroom_mwh] - np.maximum(free_mwh, 0)
    # One digit fewer than the steps have, or their rounding would pass for a shortfall.
    return np.where(steps.shortfall_mwh > 0, lacking_mwh.clip(min=0).round(DECIMALS - 1), 0.0)


def reserve_at_risk_mw(
    steps: StepTable,
    limits: EnvelopeTable,
    battery: Ratings,
    start_soc_mwh: float,
    sides: Mapping[str, Floats],
) -> Floats:
    """Return the awards of each step that lacks blocked power or energy on a side they serve.

    `sides` has each reserve's sides, as in `ReserveTerms.sides`.
    """
    lacking_mwh = block_shortfall_mwh(steps, limits, battery, start_soc_mwh)[::-1]
    is_weak = limits.blocked_unavailable_mw > RELATIVE_TOLERANCE * battery["discharge_mw"]
    # The side that lacks power has none left to trade. If both have some, a site is too narrow.
    is_spent = np.array([limits.charge_limit_mw, limits.discharge_limit_mw]) == 0
    is_lacking = is_weak & (is_spent | ~is_spent.any(axis=0))
    is_lacking |= lacking_mwh > RELATIVE_TOLERANCE * battery["capacity_mwh"]
    at_risk_mw = np.zeros(len(steps))
    for name, held_mw in zip(steps.reserves, np.nan_to_num(steps.reserve_mw), strict=True):
        at_risk_mw += held_mw * (sides.get(name, np.ones(2)) @ is_lacking > 0)
    return at_risk_mw


def risk_notices(steps: StepTable, at_risk_mw: Floats) -> Iterator[Notice]:
    if (at := np.flatnonzero(at_risk_mw)).size:
        message = (
            f"up to {at_risk_mw.max():.4g} MW of awarded reserves cannot be delivered in full, for "
            f"{steps.hours[at].sum():.4g} h between {iso_utc(steps.start_s[at[0]])} and "
            f"{iso_utc(steps.end_s[at[-1]])}. The revenue leaves out the pay for what cannot be "
            "held, and counts no penalty"
        )
        yield Notice(code="reserve_at_risk", message=message)


def shortfall_notices(steps: StepTable, envelopes: EnvelopeTable) -> Iterator[Notice]:
    if (short := np.flatnonzero(steps.shortfall_mwh)).size:
        message = (
            f"shortfall: the charge is up to {steps.shortfall_mwh.max():.4g} MWh outside its "
            f"minimum, a block or the end target between {iso_utc(steps.start_s[short[0]])} and "
            f"{iso_utc(steps.end_s[short[-1]])}"
        )
        yield Notice(code="shortfall", message=message)
    if (weak := np.flatnonzero(envelopes.blocked_unavailable_mw)).size:
        message = (
            f"shortfall: up to {envelopes.blocked_unavailable_mw.max():.4g} MW of the blocked "
            f"power is not available, first in the step from {iso_utc(envelopes.start_s[weak[0]])}"
        )
        yield Notice(code="power_shortfall", message=message)
    if (over := np.flatnonzero(steps.site_excess_mw > 0)).size:
        message = (
            f"the connection is up to {steps.site_excess_mw[over].max():.4g} MW beyond its limit "
            f"between {iso_utc(steps.start_s[over[0]])} and {iso_utc(steps.end_s[over[-1]])}, "
            "when the battery has no more power or charge for it"
        )
        yield Notice(code="site_limit", message=message)
