"""When the daemon asks a provider: often while a day is due, and seldom at other times.

All that this goes by is in the store, so a reload or a restart adds no round of requests.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from crosstide.config.root import Config
from crosstide.inputs.cache import Archived, Cached, Fetcher, Span, is_settled
from crosstide.inputs.required import required_series
from crosstide.model.calendar import DAY_S, EARLIEST_CLOCK_S, HOUR_S, day_of
from crosstide.sources.provider import FailureKind, Notes, SourceError, back_off_s
from crosstide.sources.publication import AUCTION_ZONE, UsualHours, usual_hours

# The waits below are sized for a review this often, or less often.
USUAL_INTERVAL_S = 60.0
REALISED_WAIT_S = 2 * HOUR_S
RATE_WAIT_S = HOUR_S / 2
PAST_WAITS_S = (2 * HOUR_S, 8 * HOUR_S)
# The first failures are tried again at once, and later ones after a wait that doubles.
PROMPT_RETRIES = 2
FIRST_RETRY_WAIT_S = 240.0
# So that a provider that has recovered does not go on being shown as failing.
LONGEST_RETRY_WAIT_S = HOUR_S
# Counting failures across successes keeps a flapping provider from earning prompt retries.
FAILURES_FORGOTTEN_AFTER_S = 6 * HOUR_S


@dataclass(frozen=True)
class Waits:
    """How long to wait before asking again for a day, outside its usual hours of publication."""

    # For a day that is complete, or cannot be published yet.
    idle_s: float
    # For a day that is overdue: before it begins, and after.
    late_s: float
    begun_s: float

    def times(self, factor: float) -> "Waits":
        return Waits(self.idle_s * factor, self.late_s * factor, self.begun_s * factor)


PRICE_WAITS = Waits(idle_s=HOUR_S, late_s=HOUR_S / 4, begun_s=HOUR_S / 2)
OTHER_WAITS = Waits(idle_s=4 * HOUR_S, late_s=HOUR_S / 2, begun_s=HOUR_S)
# ENTSO-E serves several series out of one budget, and takes two requests for a flow.
ENTSOE_PRICE_WAITS = replace(PRICE_WAITS, late_s=HOUR_S / 3)
ENTSOE_OTHER_WAITS = replace(OTHER_WAITS, late_s=HOUR_S * 3 / 4, begun_s=2 * HOUR_S)
# On a bad day, prices and flows leave little of a provider's budget. So outside their usual hours
# these series wait so many times as long,
EXTRA_STRETCHES = {("entsoe", "rent"): 4.0, ("entsoe", "solar"): 4.0, ("elia", "solar"): 2.0}
# and ENTSO-E's other series make room for them.
ENTSOE_SHARED_STRETCH = 2.0


@dataclass(frozen=True)
class Setback:
    """The last failure to fetch a series' current days, or its past ones."""

    at_s: float
    count: int
    kind: FailureKind
    message: str
    # How long the server asked to be left alone.
    pause_s: float
    # The provider's settings at the time: with others, it may well work.
    settings: str
    is_over: bool = False

    def wait_s(self, usual_wait_s: float) -> float:
        retry_s = back_off_s(self.count - PROMPT_RETRIES, FIRST_RETRY_WAIT_S, usual_wait_s)
        return max(retry_s, self.pause_s)

    def repeated(self) -> SourceError:
        return SourceError(self.message, self.kind, is_repeat=True)


def is_on_timetable(config: Config, source: str) -> bool:
    """Return whether requests to this source follow the timetable.

    A user's own server is asked at every review, if they have set reviews to be frequent.
    """
    settings = getattr(config.sources, source, None)
    is_hurried = config.daemon.interval_s < USUAL_INTERVAL_S
    return settings is not None and not (settings.url and is_hurried)


@dataclass(kw_only=True)
class TimetabledFetcher(Fetcher):
    config: Config
    notes: Notes

    @cached_property
    def _is_entsoe_shared(self) -> bool:
        items = {need.query.item for need in required_series(self.config) if need.uses("entsoe")}
        return any(("entsoe", item) in EXTRA_STRETCHES for item in items)

    def _stretch(self, cached: Cached) -> float:
        is_shared = cached.source == "entsoe" and self._is_entsoe_shared
        usual = ENTSOE_SHARED_STRETCH if is_shared else 1.0
        return EXTRA_STRETCHES.get((cached.source, cached.query.item), usual)

    def _longest_retry_s(self, cached: Cached) -> float:
        return LONGEST_RETRY_WAIT_S * self._stretch(cached)

    def _update(self, cached: Cached, spans: Sequence[Span]) -> SourceError | None:
        now_s = self.clock()
        if now_s < EARLIEST_CLOCK_S:
            return None
        if not is_on_timetable(self.config, cached.source):
            return super()._update(cached, spans)
        # Past days are fetched apart, so that a faulty old document cannot cost today's prices.
        current = [span for span in spans if span[1] > now_s]
        past = [span for span in spans if span[1] <= now_s]
        return self._update_current(cached, current) or self._update_past(cached, past)

    def _update_current(self, cached: Cached, spans: list[Span]) -> SourceError | None:
        setback = self._setback(cached, "current") if spans else None
        due = self._due(cached, spans, setback.at_s if setback else 0.0)
        if not due:
            return None
        # Later days come with the same request. So do empty ones, to spare them their own.
        empty = [
            span for span in spans if span in cached.days and cached.days[span].series.is_empty
        ]
        wanted = [span for span in spans if span >= min([*due, *empty])]
        wait_s = min(*due.values(), self._longest_retry_s(cached))
        return self._ask(cached, "current", wanted, wait_s)

    def _update_past(self, cached: Cached, spans: list[Span]) -> SourceError | None:
        unsettled = [s for s in spans if not is_settled(cached.query, s, cached.days.get(s))]
        due = self._due(cached, unsettled)
        if not due:
            return None
        # While the current days fail, past ones are not asked for.
        setback = self._setback(cached, "current")
        recent_s = 2 * self._longest_retry_s(cached)
        if setback and not setback.is_over and self._age_s(setback) < recent_s:
            return setback.repeated()
        return self._ask(cached, "past", unsettled, min(due.values()))

    def _due(self, cached: Cached, spans: list[Span], failed_s: float = 0.0) -> dict[Span, float]:
        """Return each day whose wait is over, with the length of that wait."""
        now_s, due = self.clock(), {}
        for span in spans:
            day = cached.days.get(span)
            wait_s = self._wait_s(cached, span, day, failed_s)
            if day is None or abs(now_s - day.fetched_s) >= wait_s:
                due[span] = wait_s
        return due

    def _wait_s(self, cached: Cached, span: Span, day: Archived | None, failed_s: float) -> float:
        now_s, daemon = self.clock(), self.config.daemon
        stretch = self._stretch(cached)
        waits = _waits(cached).times(stretch)
        if span[1] <= now_s:
            if cached.query.item == "exchange_rate":
                return RATE_WAIT_S
            return stretch * min(max(now_s - span[1], PAST_WAITS_S[0]), PAST_WAITS_S[1])
        hours = usual_hours(cached.source, cached.query)
        is_set = "refetch_s" in daemon.model_fields_set
        if day and day.series.known.all():
            is_fresh_price = cached.query.item == "price" and _is_within(hours, span[0], now_s)
            return daemon.refetch_s if is_set or is_fresh_price else waits.idle_s
        # On another clock, a day's first and last hours come with different auctions.
        lacking_s = (
            day.series.times_s[~day.series.known][[0, -1]] if day else (span[0], span[1] - 1)
        )
        # Judge at the time of the last request too, so that one more follows the usual hours.
        moments_s = now_s, max(day.fetched_s if day else 0.0, failed_s)
        wait_s = min(
            _lacking_wait_s(waits, hours, int(delivery_s), at_s)
            for delivery_s in lacking_s
            for at_s in moments_s
        )
        return min(wait_s, daemon.refetch_s) if is_set else wait_s

    def _ask(
        self, cached: Cached, part: str, spans: list[Span], wait_s: float
    ) -> SourceError | None:
        """Fetch the days and return any error. Soon after a failure, return that error again."""
        setback = self._setback(cached, part)
        if setback and not setback.is_over and self._age_s(setback) < setback.wait_s(wait_s):
            repeat = setback.repeated()
            self.observe(cached.source, cached.query, repeat)
            return repeat
        failure = self._fetch_all(cached, _windows(spans, self.provider(cached.source).chunk_days))
        if failure is None and setback and not setback.is_over:
            self.notes.put(f"{cached.key}:{part}", asdict(replace(setback, is_over=True)))
        elif failure and not (failure.is_repeat or failure.kind in ("no_credentials", "waiting")):
            is_recent = setback and self._age_s(setback) < FAILURES_FORGOTTEN_AFTER_S + wait_s
            count = setback.count + 1 if setback and is_recent else 1
            pause_s = failure.retry_after_s if failure.is_pause_asked else 0.0
            new = Setback(
                self.clock(), count, failure.kind, str(failure), pause_s, self._settings(cached)
            )
            self.notes.put(f"{cached.key}:{part}", asdict(new))
        return failure

    def _setback(self, cached: Cached, part: str) -> Setback | None:
        noted: Any = self.notes.get(f"{cached.key}:{part}")
        setback = Setback(**noted) if noted else None
        is_ours = setback and setback.settings == self._settings(cached)
        # A failure dated in the future is ignored, since the clock has been set back.
        return setback if setback and is_ours and self._age_s(setback) >= 0 else None

    def _age_s(self, setback: Setback) -> float:
        return self.clock() - setback.at_s

    def _settings(self, cached: Cached) -> str:
        settings = getattr(self.config.sources, cached.source).model_dump_json()
        return hashlib.blake2b(settings.encode(), digest_size=8).hexdigest()  # a URL may be private


def _waits(cached: Cached) -> Waits:
    is_price = cached.query.item == "price"
    if cached.source == "entsoe":
        return ENTSOE_PRICE_WAITS if is_price else ENTSOE_OTHER_WAITS
    return PRICE_WAITS if is_price else OTHER_WAITS


def _is_within(hours: UsualHours | None, delivery_s: int, at_s: float) -> bool:
    opens_s, closes_s = hours.span_s(delivery_s) if hours else (0, 0)
    return opens_s <= at_s < closes_s


def _lacking_wait_s(waits: Waits, hours: UsualHours | None, delivery_s: int, at_s: float) -> float:
    if hours is None:
        return REALISED_WAIT_S
    opens_s, closes_s = hours.span_s(delivery_s)
    if at_s < closes_s:
        return waits.idle_s if at_s < opens_s else hours.every_s
    has_begun = day_of(at_s, AUCTION_ZONE) >= day_of(delivery_s, AUCTION_ZONE)
    return waits.begun_s if has_begun else waits.late_s


def _windows(spans: Sequence[Span], most_days: int) -> list[list[Span]]:
    """Return the days in groups that one request can span, with or without gaps between."""
    windows: list[list[Span]] = []
    for span in spans:
        if not windows or round((span[1] - windows[-1][0][0]) / DAY_S) > most_days:
            windows.append([])
        windows[-1].append(span)
    return windows
