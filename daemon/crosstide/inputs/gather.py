"""Gathering each series that a plan needs from its list of sources, in their order."""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import TypeGuard, cast
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.clock import Clock, system_clock
from crosstide.config.root import Config
from crosstide.config.series import (
    FileSpec,
    ProviderName,
    ProviderSpec,
    Spec,
    SumSpec,
    WindowSpec,
    is_fixed,
)
from crosstide.errors import InputError
from crosstide.inputs import fill, flow_direction, spread, unused, validity
from crosstide.inputs.cache import Archive, Fetcher
from crosstide.inputs.demand import stated_demand_mw
from crosstide.inputs.island import IslandRun, island_input_names
from crosstide.inputs.required import (
    PLAN_ONLY,
    Purpose,
    RequiredSeries,
    price_keys,
    required_series,
)
from crosstide.inputs.series import Input, Inputs, Origin, OriginKind
from crosstide.inputs.timetable import is_on_timetable
from crosstide.inputs.yearly import TypicalYear
from crosstide.model.arrays import Bools
from crosstide.model.calendar import (
    ONE_DAY,
    SLOT_S,
    day_edges_s,
    day_of,
    days_between,
    midnight_s,
)
from crosstide.model.notices import Notice
from crosstide.model.series import Series
from crosstide.sources.files.reader import FileMissingError, FileReader, Reading, WrongUnitError
from crosstide.sources.provider import FailureKind, Notes, Provider, Query, SourceError
from crosstide.sources.synthetic import Synthetic

log = logging.getLogger(__name__)

GIVEN_PREFIX = "<pandas series"
# 2025 in UTC, in which typical years are compared with each other.
_A_COMMON_YEAR_S = 1_735_689_600, 1_767_225_600


@dataclass
class Gatherer:
    config: Config
    fetcher: Fetcher
    # Called with the outcome of reading each file. Without it, a bad file raises its InputError.
    observe_file: Callable[[str, SourceError | None], None] | None = None
    # Series that a caller holds in memory, each standing where a file of that name would.
    given: Mapping[str, Series] = field(default_factory=dict)
    # By series, how its providers failed when it was last resolved.
    failures: dict[str, list[SourceError]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.files = FileReader(self.config.timezone)
        self.needs = {need.name: need for need in required_series(self.config)}
        # By market and days, within one `gather`: both directions come from the same prices.
        self._spread_prices: dict[tuple[str, date, date], dict[str, Input]] = {}
        for need in self.needs.values():
            for spec in need.sources:
                validity.refuse_misplaced_spec(need, spec)
        self._unreachable = {
            name: list(unused.unreachable_entries(name, need.specs))
            for name, need in self.needs.items()
        }

    def validate(self) -> None:
        """Raise InputError for a provider that can never give the series asked of it."""
        for need in self.needs.values():
            for spec in need.sources:
                if is_fetched(spec):
                    try:
                        self.fetcher.provider(spec.source).validate(self.query(need, spec))
                    except InputError as error:
                        raise InputError(f"{need.name}: {error}") from None

    def gather(
        self,
        first: date,
        last: date,
        purposes: Collection[Purpose] = PLAN_ONLY,
        history_days: int = 0,
    ) -> Inputs:
        """Return the series for these days, each starting `history_days` before them."""
        since = first - timedelta(history_days)
        self._spread_prices.clear()
        wanted = [need for need in self.needs.values() if need.purpose in purposes]
        derived = [need for need in wanted if need.uses("island")]
        by_name = {
            n.name: self.resolve(n, since, self._until(n, last)) for n in wanted if n not in derived
        }
        if derived:
            island = IslandRun.of(self.config, by_name)
            by_name |= {need.name: self.resolve(need, since, last, island) for need in derived}
        reserves = (need for need in wanted if need.role.table == "reserves")
        span = days_between(since, last)
        demand_mw = {n.name: stated_demand_mw(n, span, self.files, self.fetcher) for n in reserves}
        return Inputs(tuple(days_between(first, last)), by_name, reserve_demand_mw=demand_mw)

    def file_span(self) -> tuple[date, date] | None:
        """Return the first and last day of the home prices, if files alone supply them."""
        need = self.needs[price_keys(self.config, self.config.home)[0]]
        if need.uses("island"):
            need = self.needs["island.home_price"]
        files = [spec for spec in need.sources if isinstance(spec, FileSpec)]
        if not files or any(isinstance(spec, ProviderSpec) for spec in need.sources):
            return None
        spans, fault = [], InputError(f"{need.name}: {files[0].file} holds no values")
        for spec in files:
            try:
                spans.append(self.read_file(need, spec).trimmed())
            except FileMissingError as error:
                fault = error
        spans = [series for series in spans if not series.is_empty]
        if not spans:
            raise fault
        first_s, end_s = min(s.start_s for s in spans), max(s.end_s for s in spans)
        return day_of(first_s, self.config.zone), day_of(end_s - 1, self.config.zone)

    def resolve(
        self, need: RequiredSeries, first: date, last: date, island: IslandRun | None = None
    ) -> Input:
        """Return the series for these days, with any doubts about how it was put together."""
        self.failures[need.name] = []
        result = self._from_list(need, first, last, island)
        if need.role.table == "site" and result.series.is_empty:
            for cause in self.other_years(need, first, last):
                result = result.failed(cause)
        return result.doubted([*self.unused_entries(need), *unused.wrong_sign(need, result.series)])

    def unused_entries(self, need: RequiredSeries) -> Iterator[Notice]:
        """Yield a warning for each entry of the series' list that the ones before it hide."""
        yield from self._unreachable.get(need.name, ())
        specs = [spec for spec in need.specs if isinstance(spec, FileSpec)]
        if need.role.table != "site" or need.role.is_site_limit or len(specs) < 2:
            return
        files = []
        # A typical year behind a year's own values is a stand-in for them, and no second source.
        for spec in (each for each in specs if each.repeat == specs[0].repeat):
            with suppress(InputError):  # reported if the file is ever needed
                series = self.read_file(need, spec)
                if spec.repeat:
                    series = self.repeated(need, spec, series, *_A_COMMON_YEAR_S)
                files.append(unused.ListedFile(file_label(spec), series))
        yield from unused.hidden_files(need.name, files)

    def other_years(self, need: RequiredSeries, first: date, last: date) -> Iterator[str]:
        """Yield a sentence for each of the series' files that has values, but for other days."""
        zone = self.config.zone
        for spec in need.sources:
            if isinstance(spec, FileSpec) and not spec.repeat:
                with suppress(InputError):
                    series = self.read_file(need, spec).trimmed()
                    own = day_of(series.start_s, zone), day_of(series.end_s - 1, zone)
                    if not series.is_empty and (own[1] < first or own[0] > last):
                        yield (
                            f"{file_label(spec)} covers {own[0]} to {own[1]}; to use it for other "
                            'years, set repeat = "yearly"'
                        )

    def _from_list(
        self, need: RequiredSeries, first: date, last: date, island: IslandRun | None = None
    ) -> Input:
        """Return the series from its real sources, then by interpolation, then from stand-ins."""
        zone = self.config.zone
        # The days around are there for the values on both sides of a gap, and to persist from.
        margin = timedelta(fill.PERSISTENCE_DAYS if need.uses("persistence") else 1)
        days = days_between(first - margin, last + ONE_DAY)
        result = Input.missing(midnight_s(days[0], zone), midnight_s(days[-1] + ONE_DAY, zone))
        span = midnight_s(first, zone), midnight_s(last + ONE_DAY, zone)
        # A window's value says nothing of the times around it, nor of other days.
        in_window = np.zeros(result.series.values.size, dtype=bool)
        for position, spec in enumerate(need.specs):
            if _stands_in(spec):
                result = result.interpolated(in_window)
            if result.series.known[result.series.slots(*span)].all():
                break
            if isinstance(spec, ProviderSpec) and spec.source == "island":
                if island is None or need.uses("persistence"):
                    island = self._island(days[0] if need.uses("persistence") else first, last)
                result = island.fill(result, need.name, spec)
            elif isinstance(spec, ProviderSpec) and spec.source == "spread":
                result = self._fill_from_spread(result, need, spec, days_between(first, last))
            elif isinstance(spec, SumSpec) and not is_fixed(spec):
                result = self._fill_from_sum(result, need, spec, first, last)
            elif isinstance(spec, float | WindowSpec | SumSpec):
                was_known = result.series.known
                result = self._fill_fixed(result, spec, need.specs[:position])
                in_window |= result.series.known & ~was_known
            else:
                result = self._fill(result, need, spec, days, in_window)
        return result.interpolated(in_window).window(*span)

    def query(self, need: RequiredSeries, spec: ProviderSpec) -> Query:
        """Return what to ask a provider. One without schedules is asked for the realised flow."""
        query = replace(need.query_for(spec), cable=spec.cable or "")
        if spec.kind == "wind":
            return replace(query, item="wind")
        items = self.fetcher.provider(spec.source).items
        is_implied = query.item == "schedule" and spec.kind is None
        if is_implied and "schedule" not in items and "physical" in items:
            return replace(query, item="physical")
        return query

    def item_of(self, need: RequiredSeries, spec: Spec) -> str | None:
        """Return the kind of data that a file or provider gives; None for a derived source."""
        if isinstance(spec, FileSpec):
            return spec.kind or need.query.item
        if not isinstance(spec, ProviderSpec) or _is_derived(spec) or spec.source == "synthetic":
            return None
        return self.query(need, spec).item

    def alone(
        self, need: RequiredSeries, spec: FileSpec | ProviderSpec, days: Sequence[date]
    ) -> tuple[str, Series]:
        """Return one source's label and values, with nothing standing in for its gaps."""
        if isinstance(spec, FileSpec):
            return file_label(spec), self.read_file(need, spec)
        series, _ = self.fetcher.get(spec.source, self.query(need, spec), days)
        return spec.source, fill.adjusted(series, spec)

    def has_direction(self, need: RequiredSeries, spec: ProviderSpec) -> bool:
        """Return whether this source gives a link's schedule, which may be the wrong way round."""
        return need.query.item == "schedule" and self.item_of(need, spec) == "schedule"

    def direction(
        self, need: RequiredSeries, spec: ProviderSpec, last: date
    ) -> flow_direction.Comparison | None:
        """Return whether the schedule runs with a realised flow, on whole days up to `last`."""
        zone = self.config.zone
        days = flow_direction.compared_days(last, day_of(self.fetcher.clock(), zone))

        def realised_flows() -> Iterator[tuple[str, Series]]:
            for flow, source in flow_direction.witnesses(self.needs, need, spec):
                if self.item_of(flow, source) == "physical":
                    # A bad file is reported where its own series is gathered.
                    with suppress(InputError) if isinstance(source, FileSpec) else nullcontext():
                        yield self.alone(flow, source, days)

        return flow_direction.first_comparison(
            lambda: self.alone(need, spec, days)[1], realised_flows(), days, zone
        )

    def read_file(self, need: RequiredSeries, spec: FileSpec) -> Series:
        """Return the file's series over its own span. A typical year is not yet repeated."""
        return self._reading(need, spec).series

    def _reading(self, need: RequiredSeries, spec: FileSpec) -> Reading:
        query, given = need.query, self.given.get(spec.file.name)
        zones = (query.zone, query.to_zone) if query.to_zone else None
        try:
            reading = (
                Reading(given)
                if given
                else self.files.reading(
                    spec,
                    zones=zones,
                    zone=query.zone,
                    item=query.item,
                    currency=query.currency,
                    is_charge=validity.is_charge(need.role),
                    site_key=need.role.key if need.role.table == "site" else "",
                )
            )
        except WrongUnitError as error:
            raise InputError(f"{need.name}: {error}") from None
        validity.refuse_absurd_values(need, str(spec.file), reading.series)
        validity.refuse_negative_values(need, str(spec.file), reading.series)
        return reading

    def repeated(
        self, need: RequiredSeries, spec: FileSpec, series: Series, start_s: int, end_s: int
    ) -> Series:
        """Return the file's series as a typical year, over any span."""
        zone = ZoneInfo(spec.timezone or self.config.timezone)
        follows_clock = need.query.item not in ("solar", "wind")
        year = TypicalYear.of(series, zone, follows_clock, f"{need.name}: {file_label(spec)}")
        return year.over(start_s, end_s)

    def _island(self, first: date, last: date) -> IslandRun:
        needs = (self.needs[name] for name in island_input_names(self.config))
        return IslandRun(self.config, {n.name: self.resolve(n, first, last) for n in needs})

    def _until(self, need: RequiredSeries, last: date) -> date:
        """Return the last day to gather: own price forecasts and site files serve the look-ahead.

        No provider is asked for a site's later days, which it may not have published yet.
        """
        has_files = any(isinstance(spec, FileSpec) for spec in need.sources)
        is_own = need.role.table == "site" and has_files and not any(map(is_fetched, need.sources))
        looks_ahead = is_own or need.role.key == "price_forecast"
        return last + timedelta(self.config.planning.lookahead_days if looks_ahead else 0)

    def _fill_from_sum(
        self, result: Input, need: RequiredSeries, spec: SumSpec, first: date, last: date
    ) -> Input:
        # Persistence after the sum needs the sum of the days before.
        since = first - timedelta(fill.PERSISTENCE_DAYS if need.uses("persistence") else 0)
        terms = [self._from_list(replace(need, specs=term), since, last) for term in spec.sum]
        series = fill.total([term.series for term in terms], spec)
        validity.refuse_absurd_values(need, "the sum", series)
        for term in terms:
            result = result.doubted(term.notices)
            for failure in term.failures:
                result = result.failed(failure)
        result, series = self._screened(result, need, "sum", need.query, series)
        span = result.series.start_s, result.series.end_s
        return result.or_else(Input.derived(series, [t.over(*span) for t in terms], "sum"))

    def _fill_fixed(
        self, result: Input, spec: float | WindowSpec | SumSpec, before: Sequence[Spec]
    ) -> Input:
        """Fill gaps with a number or a window. It counts as a stand-in only after a source."""
        span = result.series.start_s, result.series.end_s
        is_ordinary = all(map(is_fixed, before))
        origin = Origin(_fixed_label(spec), "constant" if is_ordinary else "stand_in")
        return result.filled_from(fill.fixed_series([spec], *span, self.config.zone), origin)

    def _fill_from_spread(
        self, result: Input, need: RequiredSeries, spec: ProviderSpec, days: Sequence[date]
    ) -> Input:
        if (asked := (need.owner, days[0], days[-1])) not in self._spread_prices:
            needs = [self.needs[key] for key in spread.spread_keys(self.config, need.owner)]
            self._spread_prices[asked] = spread.price_history(needs, days, self.quiet().resolve)
        rent, why = spread.estimated_rent(self.config, need, self._spread_prices[asked], days)
        result = result.failed(why) if why else result
        result, rent = self._screened(result, need, "spread", need.query, fill.adjusted(rent, spec))
        return result.filled_from(rent, Origin("spread", "estimate"))

    def quiet(self, config: Config | None = None) -> "Gatherer":
        """Return a gatherer, for these or other settings, that reports nothing of sources' health.

        It is for history, since a gap in old values says nothing of how a source is doing today.
        """
        fetcher = replace(self.fetcher, observe=lambda *_: None)
        observe_file = self.observe_file and (lambda *_: None)
        quiet = Gatherer(config or self.config, fetcher, observe_file, self.given)
        quiet.files = self.files
        return quiet

    def _screened(
        self, result: Input, need: RequiredSeries, source: str, query: Query, series: Series
    ) -> tuple[Input, Series]:
        """Refuse negative values where none may be. The daemon drops them and carries on."""
        offered = series.window(result.series.start_s, result.series.end_s)
        try:
            wanted = fill.without(offered, result.series.known)
            validity.refuse_negative_values(need, source, wanted)
        except validity.NegativeValueError as error:
            if self.observe_file is None:
                raise
            failure = SourceError(str(error), "bad_reply", is_repeat=True)
            self.fetcher.observe(source, query, failure)
            return result.failed(str(error)), error.rest
        return result, offered

    def _fill(
        self,
        result: Input,
        need: RequiredSeries,
        spec: FileSpec | ProviderSpec,
        days: Sequence[date],
        in_window: Bools,
    ) -> Input:
        if isinstance(spec, FileSpec):
            return self._fill_from_file(result, need, spec, days)
        if spec.source == "persistence":
            series = fill.adjusted(fill.persistence(fill.without(result.series, in_window)), spec)
            result, series = self._screened(result, need, spec.source, need.query, series)
            return result.filled_from(series, Origin("persistence", "stand_in"))
        return self._fill_from_provider(result, need, spec, days[:-1])

    def _fill_from_file(
        self, result: Input, need: RequiredSeries, spec: FileSpec, days: Sequence[date]
    ) -> Input:
        try:
            series, notices = self._reading(need, spec)
            if spec.repeat:
                span = result.series.start_s, result.series.end_s
                series = self.repeated(need, spec, series, *span)
        except InputError as error:
            is_absent = isinstance(error, FileMissingError)
            is_absent_alternative = is_absent and self.has_alternatives(need)
            if self.observe_file and not is_absent_alternative:
                kind: FailureKind = "unreachable" if is_absent else "bad_reply"
                self.observe_file(need.name, SourceError(str(error), kind))
            elif not is_absent_alternative:
                raise
            if isinstance(error, validity.NegativeValueError):
                result = result.filled_from(error.rest, Origin(file_label(spec)))
            return result.failed(str(error))
        if self.observe_file:
            self.observe_file(need.name, None)
        is_daily_rate = need.query.item == "exchange_rate" and fill.is_daily(series)
        if is_daily_rate and fill.skips_weekends(series, self.config.zone):
            series = fill.rates_as_known(series, days, self.config.zone)
        origin = Origin(file_label(spec), _kind(need, is_physical=spec.kind == "physical"))
        return result.filled_from(series, origin).doubted(notices)

    def has_alternatives(self, need: RequiredSeries) -> bool:
        """Return whether the list has other entries, or is a term of a sum in a list that has."""
        return max(len(need.specs), len(self.needs.get(need.name, need).specs)) > 1

    def _fill_from_provider(
        self, result: Input, need: RequiredSeries, spec: ProviderSpec, days: Sequence[date]
    ) -> Input:
        edges = (day_edges_s(days, self.config.zone) - result.series.start_s) // SLOT_S
        is_whole = np.logical_and.reduceat(result.series.known[: edges[-1]], edges[:-1])
        lacking = [day for day, whole in zip(days, is_whole, strict=True) if not whole]
        query = self.query(need, spec)
        if query.item == "exchange_rate":
            asked = fill.rate_publication_days(lacking)
            published, failure = self.fetcher.get(spec.source, query, asked)
            series = fill.rates_as_known(published, days, self.config.zone)
        else:
            series, failure = self.fetcher.get(spec.source, query, lacking)
        # A list may well start with a provider whose key is optional.
        has_others = need.uses("spread") or sum(not _stands_in(s) for s in need.specs) > 1
        if failure and not (failure.kind == "no_credentials" and has_others):
            self.failures[need.name].append(failure)
            result = result.failed(str(failure))
        provider = self.fetcher.provider(spec.source)
        if reason := provider.why_unknown(query, result.series.start_s, result.series.end_s):
            result = result.failed(reason)
        if self.has_direction(need, spec) and not series.is_empty:
            comparison = self.direction(need, spec, days[-1])
            if comparison and comparison.is_reversed:
                return self._distrust(result, spec.source, query, comparison.sentence(spec.source))
        origin = Origin(spec.source, _kind(need, query.item == "physical"), provider.credit)
        if failure and query.item == "exchange_rate":
            origin = Origin(f"the last known rate from {spec.source}", "stand_in", provider.credit)
        result, series = self._screened(
            result, need, spec.source, query, fill.adjusted(series, spec)
        )
        return result.filled_from(series, origin)

    def _distrust(self, result: Input, source: str, query: Query, why: str) -> Input:
        # The daemon shows the source as failing, and logs that once.
        self.fetcher.observe(source, query, SourceError(why, "bad_reply", is_repeat=True))
        if self.observe_file is None:
            log.warning("%s", why)
        return flow_direction.Screened.without(source, result.failed(why))


def file_label(spec: FileSpec) -> str:
    if spec.file.name.startswith(GIVEN_PREFIX):
        return "pandas"
    return f"file {spec.file.name}" + (f", column {spec.column}" if spec.column else "")


def _fixed_label(spec: float | WindowSpec | SumSpec) -> str:
    if isinstance(spec, SumSpec):
        return "sum of constants"
    return f"constant {spec:g}" if isinstance(spec, float) else f"constant {spec.value:g} by window"


def is_fetched(spec: Spec) -> TypeGuard[ProviderSpec]:
    return isinstance(spec, ProviderSpec) and not _is_derived(spec)


def _is_derived(spec: ProviderSpec) -> bool:
    return spec.source in ("persistence", "island", "spread")


def _stands_in(spec: Spec) -> bool:
    return is_fixed(spec) or (
        isinstance(spec, ProviderSpec) and spec.source in ("persistence", "spread")
    )


def _kind(need: RequiredSeries, is_physical: bool) -> OriginKind:
    return "realised" if is_physical and need.query.item == "schedule" else "published"


def provider_factory(
    config: Config, clock: Clock, patient: bool, notes: Notes | None = None
) -> Callable[[str], Provider]:
    """Return a function that makes a provider by name.

    A `patient` provider waits and retries. The daemon's providers fail at once, and are asked again
    at a later review.
    """

    def make(name: str) -> Provider:
        if name == "synthetic":
            return Synthetic()
        from crosstide.sources.registry import make_provider  # slow, and files need none of it

        kept = notes if is_on_timetable(config, name) else None
        return make_provider(cast(ProviderName, name), config.sources, clock, patient, kept)

    return make


def patient_gatherer(config: Config, archive: Archive) -> Gatherer:
    """Return a gatherer that waits and retries, for every command but the daemon."""
    make = provider_factory(config, system_clock, patient=True)
    gatherer = Gatherer(config, Fetcher(make, archive, config.zone, system_clock))
    gatherer.validate()
    return gatherer
