"""All that decides a day's live plan at one moment."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Self

from crosstide.config.root import Config
from crosstide.documents.plan import Kind, Status, WhatWasSold
from crosstide.documents.revision import PlanRevision
from crosstide.documents.standing import Standing
from crosstide.forecasting.history import History
from crosstide.inputs.fill import leading_rules
from crosstide.inputs.report import InputReport, describe_inputs
from crosstide.inputs.series import Inputs
from crosstide.live.charge import Measurement, is_new_to
from crosstide.live.inputs import is_frozen
from crosstide.model.calendar import HOUR_S, day_span_s
from crosstide.model.events import Event, Outage
from crosstide.model.problem import Problem
from crosstide.model.reserves import HeldReserve
from crosstide.model.series import Series
from crosstide.planning.build import build_problem, fallback_problem, without_end_target
from crosstide.planning.fingerprints import counted_fields, fingerprint
from crosstide.solvers.options import SolverOptions
from crosstide.trading.commitment import Commitment
from crosstide.trading.groups.clearing import Award
from crosstide.trading.reserves.awards import ReserveAward, assumption_notices

_AWAITED_STATES = ("missing", "partial", "stand_in")


@dataclass(frozen=True, eq=False)
class Bidding:
    """How a day stands in the auctions of energy."""

    # Whether the day is traded by bids, and not on published prices.
    is_on: bool = False
    # Whether its sheet may still change.
    is_open: bool = False
    # The binding bids, once the gate has closed on a sheet.
    commitment: Commitment | None = None
    # What the markets whose gate has closed have sold, even while others are open.
    so_far: Commitment | None = None
    standing: Standing | None = None

    @property
    def group_awards(self) -> Sequence[Award]:
        """The block order that each exclusive group has cleared."""
        return self.commitment.awards if self.commitment else ()


@dataclass(frozen=True, eq=False)
class Offering:
    """How a day stands in the auctions of reserves."""

    # Whether its offer may still change.
    is_open: bool = False
    # An award for each ladder of its offer, and the capacity that each award holds.
    awards: Sequence[ReserveAward] = ()
    held: Sequence[HeldReserve] = ()
    standing: Standing | None = None

    @property
    def bound(self) -> frozenset[str]:
        """The reserves whose gate has closed."""
        return self.standing.bound if self.standing else frozenset()


@dataclass(frozen=True)
class Preview:
    """How a plan that `crosstide plan` asks for differs from one that the daemon makes."""

    # Plan every step, even if some or all have passed.
    is_whole_day: bool = False
    # A starting charge for this plan alone.
    start_soc_mwh: float | None = None
    # Choose the reserves too, on their published prices.
    chooses_reserves: bool = False


@dataclass(frozen=True, eq=False)
class DayState:
    """One day as the daemon knows it now. `service/days.py` reads it from the store."""

    # For a day with binding bids, this has the markets and links that those were made with.
    config: Config
    options: SolverOptions
    now_s: int
    # The series of this one day.
    inputs: Inputs
    # False from a start or a reload until the first fetch. The inputs are then the current plan's.
    has_fetched: bool
    # The day's latest revision, and that of the last day before it that has a plan.
    current: PlanRevision | None = None
    previous: PlanRevision | None = None
    # Declared outages and blocks, this day's awards, and the next day's once those bind.
    events: Sequence[Event] = ()
    # The last charge that plans must start from.
    measurement: Measurement | None = None
    # What forecasts are made from.
    history: History = field(default_factory=dict)
    bidding: Bidding = Bidding()
    offering: Offering = Offering()
    preview: Preview = Preview()
    # If set, the plan is a fallback, and this says why.
    fallback_because: str = ""
    # How far `now_s` lies ahead of the clock, to leave time for a slow solve.
    lead_s: int = 0

    def in_effect_after(self, lead_s: int) -> Self:
        """Return this state with `now_s` moved on by `lead_s`, for a plan that takes effect then.

        It is moved no further than the day's last second.
        """
        lead_s = min(lead_s, self.span_s[1] - 1 - self.now_s)
        return replace(self, now_s=self.now_s + lead_s, lead_s=lead_s) if lead_s > 0 else self

    def as_fallback(self, because: str) -> Self:
        """Return this state for a fallback plan, which holds the charge and states this cause."""
        return replace(self, fallback_because=because)

    def standing(self, kind: Kind) -> Standing:
        """Return how the day stands in the auction whose documents are of this kind."""
        standing = {"bids": self.bidding.standing, "offers": self.offering.standing}[kind]
        assert standing is not None
        return standing

    def is_gate_open(self, kind: Kind) -> bool:
        """Return whether the day's bid sheet, or its offer of reserves, may still change."""
        return {"bids": self.bidding.is_open, "offers": self.offering.is_open}[kind]

    @property
    def day(self) -> date:
        return self.inputs.days[0]

    @property
    def span_s(self) -> tuple[int, int]:
        """The midnights at which the day begins and ends."""
        return day_span_s(self.day, self.config.zone)

    @property
    def has_begun(self) -> bool:
        """Whether part of the day has passed; always False for a preview of the whole day."""
        return self.now_s > self.span_s[0] and not self.preview.is_whole_day

    @property
    def is_over(self) -> bool:
        return self.now_s >= self.span_s[1]

    @property
    def idle_until_s(self) -> int | None:
        """Until when the battery is taken to have stood idle, if the day began without a plan.

        It is now, or the day's end if that has passed. It is None if the day has a plan or has not
        begun.
        """
        was_idle = self.current is None and self.has_begun
        return min(self.now_s, self.span_s[1]) if was_idle else None

    @property
    def open_events(self) -> list[Event]:
        """The events that have not ended, or all events if the day has no plan or has not begun.

        An event that has ended must not limit the rest of the step that it ended in.
        """
        if self.current is None or not self.has_begun:
            return list(self.events)
        return [each for each in self.events if each.end_s is None or each.end_s > self.now_s]

    @property
    def limiting_events(self) -> list[Event]:
        """The open events, and an outage for any time before the day's first plan."""
        if not self.idle_until_s:
            return self.open_events
        return [*self.open_events, Outage(start_s=self.span_s[0], end_s=self.idle_until_s)]

    @property
    def bids_to_deliver(self) -> Commitment | None:
        """The day's binding bids; None if it has none, or if the plan is a fallback."""
        return None if self.fallback_because else self.bidding.commitment

    @cached_property
    def priced_inputs(self) -> Inputs:
        """The inputs, with the bids' forecast standing in for prices that have not arrived."""
        return self.bids_to_deliver.priced(self.inputs) if self.bids_to_deliver else self.inputs

    @cached_property
    def provenance(self) -> dict[str, InputReport]:
        """Each input's source and how complete it is, as the plan publishes them."""
        return describe_inputs(self.priced_inputs)

    @property
    def status(self) -> Status:
        """The status of a plan made now: fallback, provisional or final.

        A plan on prices is provisional while an input is missing, partial or a stand-in, or while
        an award of reserve is only assumed.
        """
        if self.fallback_because:
            return "fallback"
        is_awaiting = any(each["state"] in _AWAITED_STATES for each in self.provenance.values())
        is_awaiting |= any(assumption_notices(self.offering.awards))
        return "provisional" if is_awaiting else "final"

    @cached_property
    def whole_day(self) -> Problem:
        """The problem for all of the day, in its usual steps."""
        return self._problem(self.config)

    @cached_property
    def in_quarters(self) -> Problem:
        """The problem for all of the day, in quarter-hours."""
        return self._problem(self.config, step_minutes=15)

    @cached_property
    def blocks_in_quarters(self) -> Problem:
        """The day in quarter-hours with no end target, so that its band shows only the blocks."""
        if self.config.planning.least_end_soc_mwh is None and not self.config.reserves:
            return self.in_quarters
        return self._problem(without_end_target(self.config), step_minutes=15)

    def _problem(self, config: Config, step_minutes: int = 60) -> Problem:
        """Build the day's problem: to hold the charge, to deliver the bids, or to trade freely."""
        inputs, events = self.priced_inputs, self.limiting_events
        if self.fallback_because:
            config = without_end_target(config)
            return fallback_problem(build_problem(config, inputs, events, step_minutes))
        if self.bidding.commitment:
            return self.bidding.commitment.problem(inputs, events, step_minutes)
        return build_problem(config, inputs, events, step_minutes, self.preview.chooses_reserves)

    @cached_property
    def lookahead_fingerprints(self) -> dict[str, str]:
        """A fingerprint of the known values of each site series that the look-ahead reads.

        A series that is given only by numbers and windows has none. There are none at all where
        such values must not revise the plan: it is frozen, is a fallback or delivers bids.
        """
        config, end_s = self.config, self.span_s[1]
        is_fixed = self.current and is_frozen(config, self.current, self.now_s)
        if self.bidding.commitment or self.fallback_because or is_fixed:
            return {}
        span_s = end_s, end_s + config.planning.lookahead_hours * HOUR_S
        ahead = {
            f"site.{key}": self.history.get(f"site.{key}", Series.missing()).window(*span_s)
            for key, specs in config.site.series.items()
            if len(leading_rules(specs)) < len(specs)
        }
        return {
            key: fingerprint(each.values.tolist())
            for key, each in ahead.items()
            if not each.is_empty
        }

    @property
    def is_stopgap(self) -> bool:
        """Whether the current revision is a stopgap, which a solved one must still replace."""
        return self.current is not None and self.current.made_from.is_stopgap

    @property
    def new_measurement(self) -> Measurement | None:
        """The last measurement, if the current revision was made without it."""
        taken = self.measurement
        return taken if taken and is_new_to(self.current, taken) else None

    @cached_property
    def events_fingerprint(self) -> str:
        """A fingerprint of the events, the groups' reported results and `sale_fingerprint`."""
        awards = self.bidding.group_awards
        reported = (tuple(each.values()) for each in awards if each["origin"] == "reported")
        return fingerprint(*self.events, *reported, *filter(None, [self.sale_fingerprint]))

    @cached_property
    def sale_fingerprint(self) -> str:
        """A fingerprint of which revisions' orders count, and of any reported volumes.

        It is empty if the day has no binding bids, or if all that was sold is the latest sheet's
        orders.
        """
        commitment, standing = self.bidding.commitment, self.bidding.standing
        if commitment is None or standing is None:
            return ""
        whole, latest = standing.whole_sheet, standing.latest
        if whole and latest and whole.document.revision == latest.document.revision:
            return ""
        numbers = {name: each.document.revision for name, each in standing.sources.items()}
        return fingerprint(sorted(numbers.items()), sorted(standing.reports.volumes.items()))

    @property
    def sold(self) -> WhatWasSold | None:
        """Whose orders count in each market and for each bound reserve; None if nothing binds.

        The markets are listed only once the whole bid sheet binds.
        """
        commitment, offers, sold = self.bidding.commitment, self.offering.standing, WhatWasSold()
        if commitment:
            sold["markets"] = {**commitment.sold}
        if offers and offers.binding:
            sold["reserves"] = offers.binding
        return sold or None

    @property
    def stated_group_awards(self) -> Sequence[Award]:
        """The groups' results as the current revision states them."""
        return self.current.document.awards if self.current else ()

    @property
    def has_new_events(self) -> bool:
        """Whether the events, reported results or orders sold differ from the current revision's.

        It is False if the day has no plan.
        """
        return self.current is not None and self.current.made_from.events != self.events_fingerprint

    @cached_property
    def settings_fingerprint(self) -> str:
        """A fingerprint of the settings that decide a plan. The solver's options are left out."""
        config, planning = self.config, self.config.planning
        aims = counted_fields(planning, without={"solver", "time_limit_s", "mip_gap"})
        tables = config.battery, config.markets, config.links, config.blocking, aims
        # These came after the first release, and count only where they are set.
        later = config.site if config.site.series else None, config.reserves
        return fingerprint(*tables, *filter(None, later))

    @property
    def has_new_settings(self) -> bool:
        """Whether the settings differ from those that the current revision was made with."""
        current = self.current
        return current is not None and current.made_from.settings != self.settings_fingerprint
