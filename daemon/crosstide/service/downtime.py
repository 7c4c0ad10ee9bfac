"""Bringing stored plans into line with the daemon's downtime, and with outages declared for it.

The caller holds the lock of `Commits`.
"""

from collections.abc import Sequence
from datetime import date

from crosstide.documents.revision import PlanRevision
from crosstide.errors import InputError
from crosstide.live.charge import is_new_to
from crosstide.live.downtime import Span, rested, with_downtime
from crosstide.model.calendar import (
    DAY_S,
    HOUR_S,
    day_of,
    day_span_s,
    days_between,
    iso_utc,
    parse_utc_s,
)
from crosstide.model.events import Event, Outage
from crosstide.service.commits import Commits
from crosstide.service.days import Days
from crosstide.service.fetch import SETTLING_DAYS
from crosstide.store.live import LiveStore

# After that, the prices that would settle the day again are no longer fetched.
MOST_DAYS_BACK = SETTLING_DAYS - 1
# An operator may round the times of the downtime. A span that has more live time than this is
# probably a slip, and correcting the past cannot be undone.
MOST_LIVE_S = HOUR_S
_MOST_SPANS_NAMED = 3


def state_downtime(days: Days, commits: Commits, now_s: int) -> None:
    """Publish a revision of each plan whose downtime has changed since it was last stated.

    If any downtime was unstated, this marks it as stated and stops the running solve.
    """
    store, zone = days.store, days.config.zone
    if not (spans_s := store.downtime.unstated()):
        return
    first_s, end_s = min(start for start, _ in spans_s), max(end for _, end in spans_s)
    revisions = []
    for row in reversed(store.documents.days(day_of(first_s, zone), day_of(end_s - 1, zone))):
        day = date.fromisoformat(row["day"])
        state = days.load_day(day, now_s, None)
        revisions.append(with_downtime(state, _downtime_of_plan(days, day)))
    with store.transaction():
        commits.add([each for each in revisions if each])
        store.downtime.mark_stated()
    commits.note_request(supersedes=True)


def spans_at_rest(store: LiveStore, event: Event, now_s: int) -> list[Span]:
    """Return the past spans in which a newly declared event says that the battery rested.

    Only a full outage of the battery has any, and only if it covers possible downtime of the last
    `MOST_DAYS_BACK` days. Its whole past counts if at most `MOST_LIVE_S` of that lies outside the
    downtime, and otherwise only the downtime does. Raises InputError for an event that is already
    over, unless it counts whole.
    """
    start_s, end_s = event.start_s, min(event.end_s or now_s, now_s)
    earliest_s = now_s - MOST_DAYS_BACK * DAY_S
    is_full = isinstance(event, Outage) and event.link is None and not event.available_mw
    down_s = store.downtime.possible(max(start_s, earliest_s), end_s) if is_full else []
    live_s = end_s - start_s - sum(last - first for first, last in down_s)
    if down_s and live_s <= MOST_LIVE_S:
        return [(start_s, end_s)]
    if event.end_s != end_s:
        return down_s
    known = store.downtime.possible(earliest_s, now_s)[-_MOST_SPANS_NAMED:]
    named = ", ".join(f"{iso_utc(first)} to {iso_utc(last)}" for first, last in known) or "none"
    raise InputError(
        "end: must be after the start, and in the future. Only a full outage of the battery may "
        f"lie in the past, for the daemon's downtime of the last {MOST_DAYS_BACK} days and at most "
        f"an hour beyond it (downtime: {named})"
    )


def record_rest(
    days: Days, commits: Commits, spans_s: Sequence[Span], now_s: int
) -> list[PlanRevision]:
    """Publish plans in which the battery rested in these past spans, and return those revisions.

    The spans must be in order, and there must be at least one. Their days' settlements are
    reopened. The charge that the plans now reach is stored for the next review to start from,
    unless a measurement says more.
    """
    store, zone = days.store, days.config.zone
    revisions, start_mwh, is_measured = list[PlanRevision](), None, False
    for day in days_between(day_of(spans_s[0][0], zone), day_of(now_s - 1, zone)):
        state = days.load_day(day, now_s, None)
        if state.current is None:
            continue
        revision = rested(state, spans_s, start_mwh, _downtime_of_plan(days, day))
        start_mwh = revision.document.end_soc_mwh if revision else None
        if revision:
            revisions.append(revision)
            store.settlements.reopen(day)
        # A correction in a step still to come is a measurement, which says more than the replay.
        steps = state.current.document.steps
        is_measured = bool(steps.corrections_mwh[steps.start_s >= now_s].any())
    if start_mwh is not None and not is_measured:
        _plan_on_from(store, revisions[-1], now_s)
    commits.add(revisions)
    return revisions


def _plan_on_from(store: LiveStore, revision: PlanRevision, now_s: int) -> None:
    """Store the charge that this plan reaches by now, for the next review to start from.

    A measurement that the plan has yet to take in says more, so it is left to do that instead.
    """
    steps, taken = revision.document.steps, store.operations.measurement_before(now_s + 1)
    last = steps.ended_by(now_s) - 1
    if not (taken and is_new_to(revision, taken)):
        store.operations.add_carried_charge(int(steps.end_s[last]), float(steps.soc_mwh[last]))


def _downtime_of_plan(days: Days, day: date) -> list[Span]:
    """Return the spans of downtime that overlap the day after its first plan was made.

    They are not clipped to the day. The day must have a plan.
    """
    first_s = parse_utc_s(days.store.documents.revisions(day)[0]["created_at"])
    start_s, end_s = day_span_s(day, days.config.zone)
    return days.store.downtime.between(max(start_s, first_s), end_s)
