"""How much FCR a country buys, as the workbooks that give its price state it."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

from crosstide.config.series import FileSpec, ProviderSpec
from crosstide.errors import InputError
from crosstide.inputs.cache import Archive, Archived, Fetcher, Span
from crosstide.inputs.required import RequiredSeries
from crosstide.model.calendar import ONE_DAY, midnight_s
from crosstide.model.series import Series
from crosstide.sources.files.reader import FileReader


def stated_demand_mw(
    need: RequiredSeries, days: Sequence[date], files: FileReader, fetcher: Fetcher
) -> Series:
    """Return the demand that a reserve's sources of prices state for these days, where any does.

    It serves only a warning, so it costs no request, and a file that lacks it is no fault.
    """
    zone = fetcher.zone
    demand_mw = Series.missing(midnight_s(days[0], zone), midnight_s(days[-1] + ONE_DAY, zone))
    for spec in need.specs:
        if isinstance(spec, FileSpec):
            with contextlib.suppress(InputError):
                plain = spec.model_copy(update={"offset": 0.0})  # an offset is for the price
                stated_mw = files.read(plain, zone=need.query.zone, item="reserve_demand")
                demand_mw = demand_mw.filled_from(stated_mw)
        elif isinstance(spec, ProviderSpec) and spec.source == "regelleistung":
            query = replace(need.query_for(spec), item="reserve_demand")
            archive = _KnownDaysOnly(fetcher.archive)
            quiet = replace(fetcher, archive=archive, observe=lambda *_: None)
            # Prices are fetched and archived from the day before, so the demand is too.
            stated_mw, _ = quiet.get(spec.source, query, [days[0] - ONE_DAY, *days])
            demand_mw = demand_mw.filled_from(stated_mw)
    return demand_mw


@dataclass(frozen=True)
class _KnownDaysOnly:
    """An archive that saves no empty day, which would stay empty once its prices have come."""

    archive: Archive

    def load(self, key: str, start_s: int, end_s: int) -> Mapping[Span, Archived]:
        return self.archive.load(key, start_s, end_s)

    def save(self, key: str, days: Sequence[Archived]) -> None:
        if known := [day for day in days if not day.series.is_empty]:
            self.archive.save(key, known)
