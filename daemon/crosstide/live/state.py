"""All that decides a day's live plan at one moment."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Self

from crosstide.config.root import Config
from crosstide.documents.plan import Status
from crosstide.documents.revision import PlanMadeFrom, PlanRevision, prices_in
from crosstide.forecasting.history import History
from crosstide.inputs.fill import fixed_series, leading_rules
from crosstide.inputs.report import InputReport, describe_inputs
from crosstide.inputs.required import PLAN_ONLY, Purpose, home_keys, required_series, role_of
from crosstide.inputs.series import Input, Inputs, Origin
from crosstide.live.charge import Measurement, is_new_to
from crosstide.model.calendar import HOUR_S, ONE_DAY, SLOT_S, day_span_s, instant_s
from crosstide.model.events import Event, Outage
from crosstide.model.problem import Problem
from crosstide.model.series import Series
from crosstide.planning.build import build_problem, fallback_problem, without_end_target
from crosstide.planning.fingerprints import counted_fields, fingerprint
from crosstide.solvers.interface import SolverOptions
from crosstide.trading.commitment import Commitment
from crosstide.trading.groups.clearing import Award
from crosstide.trading.reserves.awards import ReserveAward, assumption_notices

_AWAITED_STATES = ("missing", "partial", "stand_in")
_UNTIL_FETCHED = Origin("the site as it was before the reload", "stand_in")
_NO_LIMIT_MW = 1e5


@dataclass(frozen=True, eq=False)
class DayState:
    # For a day with binding bids, with the markets and links that those were made with.
    config: Config
    options: SolverOptions
    now_s: int
    # Of this one day.
    inputs: Inputs
    # False from a start or a reload until the first fetch: the inputs are then the current plan's.
    has_fetched: bool
    # The day's latest revision, and the plan that it follows.
    current: PlanRevision | None = None
    previous: PlanRevision | None = None
    events: Sequence[Event] = ()
    measurement: Measurement | None = None
    # A starting charge for this plan alone.
    given_soc_mwh: float | None = None
    # If set, the plan is a fallback, and this says why.
    fallback_because: str = ""
    # Plan every step, though some or all have passed: a look back, and not a live plan.
    is_whole_day: bool = False
    # What forecasts are made from.
    history: History = field(default_factory=dict)
    # Whether the day is traded by bids, whether its gate is open, and the bids once it has closed.
    is_bidding: bool = False
    takes_bids: bool = False
    commitment: Commitment | None = None
    # Whether the gate for reserves is open, and the awards of the day's offer if it has one. Their
    # blocks are among the events, and so are the next day's once those bind.
    takes_offers: bool = False
    reserve_awards: Sequence[ReserveAward] = ()
    # Choose the reserves too, on their published prices: a preview, and not a live plan.
    chooses_reserves: bool = False
    # How far `now_s` lies ahead of the clock, to leave time for a slow solve.
    lead_s: int = 0

    def in_effect_after(self, lead_s: int) -> Self:
        lead_s = min(lead_s, self.span_s[1] - 1 - self.now_s)
        return replace(self, now_s=self.now_s + lead_s, lead_s=lead_s) if lead_s > 0 else self

    @property
    def day(self) -> date:
        return self.inputs.days[0]

    @property
    def span_s(self) -> tuple[int, int]:
        return day_span_s(self.day, self.config.zone)

    @property
    def has_begun(self) -> bool:
        return self.now_s > self.span_s[0] and not self.is_whole_day

    @property
    def is_over(self) -> bool:
        return self.now_s >= self.span_s[1]

    @property
    def idle_until_s(self) -> int | None:
        """Where the day has begun without a plan, the battery has stood idle."""
        was_idle = self.current is None and self.has_begun
        return min(self.now_s, self.span_s[1]) if was_idle else None

    @property
    def open_events(self) -> list[Event]:
        """One that is over says nothing of what is left of the step that it ended in."""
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
    def delivers(self) -> Commitment | None:
        """A fallback delivers nothing."""
        return None if self.fallback_because else self.commitment

    @cached_property
    def priced(self) -> Inputs:
        return self.delivers.priced(self.inputs) if self.delivers else self.inputs

    @cached_property
    def provenance(self) -> dict[str, InputReport]:
        return describe_inputs(self.priced)

    @property
    def status(self) -> Status:
        if self.fallback_because:
            return "fallback"
        is_awaiting = any(each["state"] in _AWAITED_STATES for each in self.provenance.values())
        is_awaiting |= any(assumption_notices(self.reserve_awards))
        return "provisional" if is_awaiting else "final"

    @cached_property
    def whole_day(self) -> Problem:
        return self._problem(self.config)

    @cached_property
    def in_quarters(self) -> Problem:
        return self._problem(self.config, step_minutes=15)

    @cached_property
    def blocks_in_quarters(self) -> Problem:
        """With no end target, so that its band is what the blocks and the minimum ask for."""
        if self.config.planning.least_end_soc_mwh is None and not self.config.reserves:
            return self.in_quarters
        return self._problem(without_end_target(self.config), step_minutes=15)

    def _problem(self, config: Config, step_minutes: int = 60) -> Problem:
        events = self.limiting_events
        if self.fallback_because:
            config = without_end_target(config)
            return fallback_problem(build_problem(config, self.priced, events, step_minutes))
        if self.commitment:
            return self.commitment.problem(self.priced, events, step_minutes)
        return build_problem(config, self.priced, events, step_minutes, self.chooses_reserves)

    @cached_property
    def site_ahead(self) -> dict[str, str]:
        """A fingerprint of each of the site's series that the look-ahead reads, as far as known."""
        config, end_s = self.config, self.span_s[1]
        is_frozen = self.current and _is_frozen(config, self.day, self.now_s, self.current)
        if self.commitment or self.fallback_because or is_frozen:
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
        """Whether the current revision only keeps the battery safe until a solved one follows."""
        return self.current is not None and self.current.made_from.is_stopgap

    @property
    def new_measurement(self) -> Measurement | None:
        taken = self.measurement
        return taken if taken and is_new_to(self.current, taken) else None

    @cached_property
    def events_fingerprint(self) -> str:
        """Of all that operators have declared or reported, but for the charge."""
        reported = (tuple(each.values()) for each in self.awards if each["origin"] == "reported")
        return fingerprint(*self.events, *reported)

    @property
    def awards(self) -> Sequence[Award]:
        return self.commitment.awards if self.commitment else ()

    @property
    def stated_awards(self) -> Sequence[Award]:
        """Those of the current revision."""
        return self.current.document.awards if self.current else ()

    @property
    def has_new_events(self) -> bool:
        return self.current is not None and self.current.made_from.events != self.events_fingerprint

    @cached_property
    def settings_fingerprint(self) -> str:
        config, planning = self.config, self.config.planning
        aims = counted_fields(planning, without={"solver", "time_limit_s", "mip_gap"})
        tables = config.battery, config.markets, config.links, config.blocking, aims
        later = config.site if config.site.series else None, config.reserves
        return fingerprint(*tables, *filter(None, later))

    @property
    def has_new_settings(self) -> bool:
        current = self.current
        return current is not None and current.made_from.settings != self.settings_fingerprint


def choose_inputs(
    config: Config, day: date, now_s: int, current: PlanRevision | None, fetched: Inputs | None
) -> Inputs:
    """The newest of each value, unless the plan is frozen or was made on a better one.

    Neither holds for a series that has since been configured otherwise: the old may be wrong.
    But bids that have been delivered keep the prices that they were delivered at.
    """
    span_s = day_span_s(day, config.zone)
    made_from = current.made_from if current else PlanMadeFrom()
    stored, stored_for = made_from.inputs, made_from.series or {}
    if current and not fetched and not stored.keys() >= {*home_keys(config)}:
        # A reload has given the home prices other keys, and they must not lapse until the fetch.
        stored = {**prices_in(current.document, config, stored), **stored}
    is_frozen = current is not None and _is_frozen(config, day, now_s, current)
    delivered_s = _delivered_until_s(current, now_s)
    by_name = {}
    for name, wanted in series_fingerprints(config).items():
        new, role, is_same = Input.missing(*span_s), role_of(name), stored_for.get(name) == wanted
        if fetched and day in fetched.days:
            new = fetched.by_name[name].window(*span_s)
        elif role.table == "site" and not is_same:
            # A limit that a reload has set holds at once, and does not wait for a fetch.
            fixed = fixed_series(leading_rules(config.site.series[role.key]), *span_s, config.zone)
            new = Input.of(fixed, Origin("constant", "constant"))
            if current and not fetched and name not in stored:
                # Else the plan on prices would give way to a fallback for the length of a fetch.
                as_before = _NO_LIMIT_MW if role.is_site_limit else 0.0
                new = new.filled_from(Series.constant(as_before, *span_s), _UNTIL_FETCHED)
        if name not in stored:
            by_name[name] = new
            continue
        old = stored[name]
        if not fetched:
            new = new.or_else(old) if new.origins else old
        elif is_same:
            new = old if is_frozen and not role.is_site_limit else new.or_better_from(old)
        # News of the connection's flow cannot wait for the running step's end.
        until_s = min(delivered_s, now_s - now_s % SLOT_S) if role.is_site_power else delivered_s
        is_earned = delivered_s and role.table in ("markets", "site")
        by_name[name] = new.as_it_was_until(until_s, old) if is_earned else new
    demand_mw = fetched.reserve_demand_mw if fetched else {}
    return Inputs((day,), by_name, _following(config, day, made_from, fetched), demand_mw)


def _following(
    config: Config, day: date, made_from: PlanMadeFrom, fetched: Inputs | None
) -> dict[str, Input]:
    """The site's load, generation and limits on the next day: as fetched, else as last known."""
    span_s, following = day_span_s(day + ONE_DAY, config.zone), {}
    for name, wanted in series_fingerprints(config).items():
        if not role_of(name).is_site_power:
            continue
        known = Input.missing(*span_s)
        if fetched:
            known = known.filled_from(fetched.series(name), Origin("as fetched"))
        if name in made_from.following and (made_from.series or {}).get(name) == wanted:
            known = known.or_else(made_from.following[name])
        following[name] = known
    return following


def series_fingerprints(
    config: Config, purposes: Collection[Purpose] = PLAN_ONLY
) -> dict[str, str]:
    """How each series is configured."""
    return {
        need.name: fingerprint(need) for need in required_series(config) if need.purpose in purposes
    }


def _delivered_until_s(plan: PlanRevision | None, now_s: int) -> int:
    """The end of the running step of a plan that delivers bids; else zero."""
    if not (plan and plan.document.bids and plan.document.bids["revision"]):
        return 0
    steps = plan.document.steps
    return int(steps.end_s[steps.start_s < now_s].max(initial=0))


def _is_frozen(config: Config, day: date, now_s: int, plan: PlanRevision) -> bool:
    """A fallback never is: real prices are welcome however late."""
    freeze_at = config.daemon.freeze_at
    if freeze_at is None or plan.document.status == "fallback":
        return False
    return now_s >= instant_s(day - ONE_DAY, freeze_at, config.zone)
