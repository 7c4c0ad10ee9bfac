"""All that decides a day's live plan at one moment."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date

from crosstide.config.root import Config
from crosstide.model.calendar import day_span_s
from crosstide.model.events import Event
from crosstide.planning.commitment import Commitment
from crosstide.planning.continuity import Measurement, is_new_to
from crosstide.planning.document import Revision
from crosstide.planning.fingerprints import counted_fields, fingerprint
from crosstide.planning.inputs import Inputs
from crosstide.planning.knowledge import Known
from crosstide.solvers.interface import SolverOptions


@dataclass(frozen=True, eq=False)
class Situation:
    config: Config
    options: SolverOptions
    now_s: int
    # Of this one day.
    inputs: Inputs
    # False from a start or a reload until the first fetch: the inputs are then the current plan's.
    has_fetched: bool
    # The day's latest revision, and the plan that it follows.
    current: Revision | None = None
    previous: Revision | None = None
    events: Sequence[Event] = ()
    measurement: Measurement | None = None
    # A starting charge for this plan alone.
    given_soc_mwh: float | None = None
    # If set, the plan is a hold, and this says why.
    hold_because: str = ""
    # Plan every step, though some or all have passed: a look back, and not a live plan.
    is_whole_day: bool = False
    # What forecasts are made from.
    history: Known = field(default_factory=dict)
    # Whether the day is traded by bids; and those, once the gate has closed on a sheet.
    is_bidding: bool = False
    commitment: Commitment | None = None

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
    def new_measurement(self) -> Measurement | None:
        taken = self.measurement
        return taken if taken and is_new_to(self.current, taken) else None

    @property
    def events_digest(self) -> str:
        return fingerprint(*self.events)

    @property
    def has_new_events(self) -> bool:
        return self.current is not None and self.current.basis["events"] != self.events_digest

    @property
    def settings_digest(self) -> str:
        config, planning = self.config, self.config.planning
        aims = counted_fields(planning, without={"solver", "time_limit_s", "mip_gap"})
        return fingerprint(config.battery, config.markets, config.links, config.blocking, aims)

    @property
    def has_new_settings(self) -> bool:
        return self.current is not None and self.current.basis["settings"] != self.settings_digest
