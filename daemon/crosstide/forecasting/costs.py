"""Rents, levies and the site's series, as far as they can be known before a day's auction."""

from collections.abc import Iterator, Sequence
from datetime import date

from crosstide.config.root import Config
from crosstide.config.series import ProviderSpec
from crosstide.forecasting.history import History
from crosstide.inputs.fill import adjusted, fixed_series, leading_rules
from crosstide.inputs.required import RequiredSeries
from crosstide.inputs.series import Input, Origin
from crosstide.inputs.spread import SPREAD_MAX_AGE_DAYS, spread_keys, spread_rent
from crosstide.model.calendar import DAY_S, midnight_s
from crosstide.model.series import Series


def foreseen(
    config: Config,
    need: RequiredSeries,
    known: History,
    typical: Series,
    days: Sequence[date],
    is_given: bool,
) -> Input:
    """Return a cost or a site's series as it can be known before the auction.

    The result has the span of `typical`, which repeats the last week's median day. If the series
    `is_given`, its values for these days are used wherever they are known already.
    """
    span_s = typical.start_s, typical.end_s

    def candidates() -> Iterator[tuple[Series, str]]:
        yield fixed_series(leading_rules(need.specs), *span_s, config.zone), "constant"
        if is_given:
            yield known.get(need.name, Series.missing()), "as published"
        for spec in need.specs:
            if isinstance(spec, ProviderSpec) and spec.source == "spread":
                yield adjusted(_spread(config, need, known, days), spec), "spread"
        yield typical, "median of the last week"
        yield fixed_series(need.specs, *span_s, config.zone), "stand-in"

    result = Input.missing(*span_s)
    for series, label in candidates():
        origin = Origin(label, "estimate" if label == "spread" else "forecast")
        result = result.filled_from(series.window(*span_s), origin)
        if result.series.known.all():
            break
    return result


def _spread(config: Config, need: RequiredSeries, known: History, days: Sequence[date]) -> Series:
    until_s = midnight_s(days[0], config.zone)
    span_s = until_s - (SPREAD_MAX_AGE_DAYS + 1) * DAY_S, until_s
    prices = {
        key: known.get(key, Series.missing()).window(*span_s)
        for key in spread_keys(config, need.owner)
    }
    return spread_rent(config, need, prices, days)
