"""What `check` says of whole series: how large the site's are, and whether they overlap."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import date, timedelta
from typing import TypedDict

from crosstide.config.series import FileSpec
from crosstide.errors import CrosstideError
from crosstide.inputs.gather import Gatherer, is_fetched
from crosstide.inputs.report import RECENT_DAYS
from crosstide.inputs.required import RequiredSeries
from crosstide.model.calendar import day_of

_HOURS_A_YEAR = 8760


class SiteSize(TypedDict):
    """The size of one of a site's series.

    `yearly_mwh` is the mean power of `days` days, scaled to a year. It is None for a limit.
    """

    series: str
    peak_mw: float
    yearly_mwh: float | None
    days: float


def site_overview(
    gatherer: Gatherer, today: date, failed: Collection[str]
) -> tuple[list[SiteSize], list[str]]:
    """Return the size of each of the site's powers as a plan would use it, and any warnings.

    The sources of a series that has `failed` are not tried again.
    """
    sizes, warnings = [], []
    for need in gatherer.needs.values():
        warnings += [notice["message"] for notice in gatherer.unused_entries(need)]
        if not need.role.is_site_power or need.name in failed:
            continue
        with suppress(CrosstideError):  # the finding for that source says what is wrong
            result = gatherer.resolve(need, *_own_days(gatherer, need, today))
            warnings += [notice["message"] for notice in result.notices]
            series = result.real_values()
            if series.is_empty:
                continue
            values_mw = series.values[series.known]
            values_mw = values_mw.clip(min=0) if need.role.key == "generation" else values_mw
            yearly_mwh = None if need.role.is_site_limit else values_mw.mean() * _HOURS_A_YEAR
            peak_mw, days = float(values_mw[abs(values_mw).argmax()]), values_mw.size / 96
            sizes.append(
                SiteSize(series=need.name, peak_mw=peak_mw, yearly_mwh=yearly_mwh, days=days)
            )
    return sizes, warnings


def overlap_warnings(gatherer: Gatherer, today: date) -> Iterator[str]:
    """Yield a warning for each series whose files share no day with the home prices.

    Prices from a provider are for the days to come, so only a site's files that are over count.
    """
    try:
        span = gatherer.file_span()
    except CrosstideError:
        return
    prices = f"the home prices, which cover {span[0]} to {span[1]}" if span else "the coming days"
    for need in gatherer.needs.values():
        if span or need.role.table == "site":
            days = span or (today - timedelta(RECENT_DAYS), date.max)
            causes = list(gatherer.other_years(need, *days))
            files = [spec for spec in need.sources if isinstance(spec, FileSpec)]
            # In a list, one file may well take over from another. In a sum, each is needed.
            if len(causes) == len(files) or len(need.sources) > len(need.specs):
                yield from (f"{need.name} does not overlap {prices}: {cause}" for cause in causes)


def _own_days(gatherer: Gatherer, need: RequiredSeries, today: date) -> tuple[date, date]:
    """Return the days that its files cover; with none, recent days, or a year of fixed values."""
    files = [spec for spec in need.sources if isinstance(spec, FileSpec)]
    spans_s = []
    for spec in (each for each in files if not each.repeat):
        with suppress(CrosstideError):
            series = gatherer.read_file(need, spec).trimmed()
            spans_s += [] if series.is_empty else [series.start_s, series.end_s - 1]
    if any(map(is_fetched, need.sources)):
        return today - timedelta(RECENT_DAYS), today
    if spans_s:
        return day_of(min(spans_s), gatherer.config.zone), day_of(
            max(spans_s), gatherer.config.zone
        )
    return today - timedelta(364), today
