"""Gathering the inputs of a past period, for a backfill or a study."""

from datetime import date

from crosstide.errors import CrosstideError, InputError
from crosstide.model.calendar import day_of, midnight_s
from crosstide.model.series import MAX_SPAN_YEARS
from crosstide.planning.gathering import Gatherer
from crosstide.planning.inputs import Inputs
from crosstide.planning.knowledge import Prices, gathering_for
from crosstide.planning.needs import home_keys


def gather_history(
    gatherer: Gatherer,
    first: date | None,
    last: date | None,
    prices: Prices = "published",
) -> Inputs:
    """Stops if a failed source cost home prices: those days were not fetched, and are no gap."""
    first, last = _period(gatherer, first, last)
    inputs = gatherer.gather(first, last, **gathering_for(gatherer.config, prices))
    start_s = midnight_s(first, gatherer.config.zone)
    for key in home_keys(gatherer.config):
        series = inputs.series(key)
        causes = [str(f) for f in gatherer.failures[key] if f.kind != "no_credentials"]
        if causes and not series.window(start_s, series.end_s).known.all():
            causes.append("What was fetched is kept: run it again to carry on.")
            raise CrosstideError(f"{key}: " + "\n".join(causes))
    return inputs


def _period(gatherer: Gatherer, first: date | None, last: date | None) -> tuple[date, date]:
    if first is None or last is None:
        span = gatherer.file_span()
        if span is None and first is None:
            raise InputError("give --from: the home prices do not come from files with a span")
        span = span or (day_of(gatherer.fetcher.clock(), gatherer.config.zone),) * 2
        first, last = first or span[0], last or span[1]
    if first > last:
        raise InputError(
            f"the first day, {first}, is after the last, {last}; check --from and --to"
        )
    if (last - first).days > MAX_SPAN_YEARS * 366:
        raise InputError(f"--from and --to may be at most {MAX_SPAN_YEARS} years apart")
    return first, last
