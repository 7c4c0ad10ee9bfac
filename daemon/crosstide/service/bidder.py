"""Keeping tomorrow's bid sheet the best that is known, until the gate closes."""

from dataclasses import dataclass, replace
from datetime import date

import structlog

from crosstide.clock import Clock
from crosstide.config.root import Config
from crosstide.documents.plan import Plan
from crosstide.documents.revision import SheetRevision
from crosstide.errors import PlanError, SupersededError
from crosstide.inputs.series import Inputs
from crosstide.live.charge import day_start, storable_mwh
from crosstide.live.sheet import NoForecastError, gate_s, is_open, next_sheet
from crosstide.live.state import DayState
from crosstide.model.calendar import day_of
from crosstide.service.commits import Commits
from crosstide.service.settler import unsettled_sheets
from crosstide.store.live import LiveStore
from crosstide.trading.settlement import deviation_mwh
from crosstide.trading.terms import terms_of

log = structlog.get_logger()


@dataclass
class Bidder:
    store: LiveStore
    clock: Clock
    commits: Commits
    _last_complaint: tuple[date, str] | None = None

    def seal(self, config: Config, now_s: int) -> None:
        """Mark the sheets whose gate has closed, and give its terms to any that has none."""
        for day, sheet in unsettled_sheets(self.store, day_of(now_s, config.zone)).items():
            made_from = sheet.made_from
            if made_from.terms is None and sheet.document.markets.keys() <= config.markets.keys():
                made_from = replace(made_from, terms=terms_of(config))
            if not (made_from.is_binding or is_open(config, day, sheet, now_s)):
                made_from = replace(made_from, is_binding=True)
            if made_from is not sheet.made_from:
                self.store.documents.remake(sheet.document, made_from)

    def review(self, config: Config, state: DayState, asked_s: float) -> list[str]:
        """Publish a sheet for the state's day, if a new one is due. Gives any failure."""
        day = state.day
        current = self.store.documents.sheet(day) if state.is_bidding else None
        if not state.takes_bids:
            if not (current and asked_s < gate_s(config, day, current) <= state.now_s):
                return []
            # It has closed since the review was asked for, and the caller may need to know.
            state = replace(state, config=config, inputs=Inputs((day,), {}), has_fetched=False)
        try:
            if sheet := next_sheet(state, current):
                self._publish(config, day, sheet, current)
        except PlanError as error:
            if self._last_complaint != (day, str(error)):
                log.error("bidding failed", day=str(day), error=str(error))
            self._last_complaint = day, str(error)
            if not isinstance(error, NoForecastError):
                self.store.health.count("plan_failures")
                return [f"the bid sheet for {day} is not up to date: {error}"]
        return []

    def _publish(
        self, config: Config, day: date, sheet: SheetRevision, current: SheetRevision | None
    ) -> None:
        with self.commits.lock:
            if self.commits.is_superseded:
                raise SupersededError("the sheet was solved before the latest word")
            if not is_open(config, day, current, self.clock()):
                raise PlanError("the gate closed before it could be revised")
            self.commits.add([sheet])


def undeliverable(state: DayState, plan: Plan | None) -> list[str]:
    """By the day's plan; or, between the gate and the first plan, by the bids themselves."""
    if state.commitment is None or state.is_over:
        return []
    battery, committed = state.config.battery, state.commitment.positions
    if plan:
        coming = plan.steps.take(slice(plan.steps.ended_by(state.now_s), None))
        is_met = not deviation_mwh(battery, coming.positions, coming.end_s, committed)[0]
    else:
        soc_mwh = storable_mwh(battery, day_start(battery, state.previous, state.measurement)[0])
        is_met = state.commitment.in_full(state.whole_day, soc_mwh) is not None
    warning = f"the bids for {state.day} are binding, and can no longer be delivered in full"
    return [] if is_met else [warning]
