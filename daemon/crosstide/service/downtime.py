"""Bringing stored plans into line with the daemon's downtime, and with outages declared for it.

The caller holds the lock of `Commits`.
"""

from datetime import date

from crosstide.documents.revision import PlanRevision
from crosstide.errors import InputError
from crosstide.live.downtime import Span, rested, with_downtime
from crosstide.model.calendar import DAY_S, day_of, day_span_s, days_between, parse_utc_s
from crosstide.model.events import Event, Outage
from crosstide.service.commits import Commits
from crosstide.service.days import Days
from crosstide.service.fetch import SETTLING_DAYS
from crosstide.store.live import LiveStore

# After that, the prices that would settle the day again are no longer fetched.
MOST_DAYS_BACK = SETTLING_DAYS - 1


def state_downtime(days: Days, commits: Commits, now_s: int) -> None:
    """Publish a warning in each plan that has downtime which it does not state yet."""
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
    commits.note_word(supersedes=True)


def span_at_rest(store: LiveStore, event: Event, now_s: int) -> Span | None:
    """The past span in which this event says that the battery rested, if it does.

    Only a full outage of the battery that overlaps downtime changes the past. Raises InputError for
    any other event that is already over.
    """
    end_s = min(event.end_s or now_s, now_s)
    is_full = isinstance(event, Outage) and event.link is None and not event.available_mw
    if is_full and store.downtime.between(event.start_s, end_s):
        if event.start_s >= now_s - MOST_DAYS_BACK * DAY_S:
            return event.start_s, end_s
        if event.end_s == end_s:
            raise InputError(f"start: a past outage may start at most {MOST_DAYS_BACK} days ago")
    if event.end_s == end_s:
        raise InputError(
            "end: must be after the start, and in the future. Only a full outage of the battery "
            "may lie in the past, and it must overlap a time in which no setpoint was published"
        )
    return None


def record_rest(days: Days, commits: Commits, span_s: Span, now_s: int) -> list[PlanRevision]:
    """Rewrite this past span's steps as idle, and have the charge and money worked out again."""
    store, zone = days.store, days.config.zone
    revisions, start_mwh = list[PlanRevision](), None
    # A span that ends at midnight changes the charge that the next day starts from.
    for day in days_between(day_of(span_s[0], zone), day_of(span_s[1], zone)):
        state = days.load_day(day, now_s, None)
        if state.current is None or not state.has_begun:
            continue
        revision = rested(state, span_s, start_mwh, _downtime_of_plan(days, day))
        revisions.append(revision)
        ends_at_rest = span_s[1] >= day_span_s(day, zone)[1]
        start_mwh = revision.document.end_soc_mwh if ends_at_rest else None
        store.settlements.reopen(day)
    if revisions:
        _restart_charge(store, revisions[0], span_s, now_s)
    commits.add(revisions)
    return revisions


def _restart_charge(store: LiveStore, first: PlanRevision, span_s: Span, now_s: int) -> None:
    """Have the next review carry the charge on from the span, along the steps as they are now."""
    report = store.operations.report_before(now_s + 1)
    if report is None or report[0] < span_s[0]:
        steps = first.document.steps
        at = min(steps.ended_by(span_s[0]), len(steps) - 1)
        report = int(steps.start_s[at]), float(steps.starts_mwh(first.document.start_soc_mwh)[at])
    if report[0] < span_s[1]:
        store.operations.add_carried_charge(*report)


def _downtime_of_plan(days: Days, day: date) -> list[Span]:
    """The day's downtime, less any before its first plan, which takes the battery as idle then."""
    first_s = parse_utc_s(days.store.documents.revisions(day)[0]["created_at"])
    start_s, end_s = day_span_s(day, days.config.zone)
    return days.store.downtime.between(max(start_s, first_s), end_s)
