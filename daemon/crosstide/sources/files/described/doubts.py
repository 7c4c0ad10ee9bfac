"""Signs that a column was not read as its owner meant, each with the setting that settles it."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.config.series import FileSpec
from crosstide.model.arrays import Floats, Ints
from crosstide.model.calendar import HOUR_S, wall_clock_s
from crosstide.model.notices import Notice
from crosstide.sources.files.described.cumulative import SET_CUMULATIVE, looks_cumulative
from crosstide.sources.files.grid import RowError, quoted
from crosstide.sources.files.steps import Intervals
from crosstide.sources.files.table import Table
from crosstide.sources.files.timeline import Timeline
from crosstide.sources.files.values import Unit
from crosstide.sources.provider import Item
from crosstide.sources.publication import AUCTION_ZONE

SET_WITHIN = (
    ': if each time lies somewhere inside its step, as PVGIS\'s do, set stamps = "within", '
    'and timezone = "UTC" if the times are UTC, as PVGIS\'s are'
)
# Where the auction's day is the Central European one, and the clocks show another time.
_BESIDE_AUCTION_CLOCK = {
    *("Europe/Athens", "Europe/Bucharest", "Europe/Sofia", "Europe/Dublin", "Europe/Lisbon"),
    *("Europe/Helsinki", "Europe/Mariehamn", "Europe/Riga", "Europe/Tallinn", "Europe/Vilnius"),
    *("EET", "WET", "Eire", "Portugal"),
}
# A fee per MWh that never reaches this is more likely a fee per kWh.
_LEAST_FEE_EUR_PER_MWH = 0.5
# A yield for each square metre or each kW of a plant, which its size turns into the plant's own.
_PER_SIZE = re.compile(r"(?i)(?<![a-z])[kmg]?wh?(?: ?/ ?| per )(?:m\^?[2²]|㎡|[km]?wp|[km]w)(?!\w)")
# What meters and simulations give beside active power and energy. After a number it is a rating.
_OTHER_QUANTITY = re.compile(
    r"(?i:(?<![a-z\d])(?<!\d )[km]va(?:rh?|h)?(?![a-z]))"
    r"|(?<=[(\[])(?:VA|(?i:varh?)|[kMG]?J|%|°C)(?=[)\]])"
)


class Read(NamedTuple):
    """A column's values as they are written, with the times and the unit found for them."""

    table: Table
    column: int
    timeline: Timeline
    spans: Intervals
    values: Floats
    unit: Unit
    spec: FileSpec

    @property
    def place(self) -> str:
        return self.table.column_name(self.column)

    @property
    def lengths_s(self) -> Ints:
        """The length in seconds of each row that has a value."""
        return np.asarray((self.spans.ends_s - self.spans.starts_s)[~np.isnan(self.values)])

    @property
    def has_assumed_zone(self) -> bool:
        has_offsets = not np.isnan(self.timeline.stamps.offset_s).all()
        return not (self.spec.timezone or self.timeline.zone or has_offsets or self.spec.start)


def about(read: Read, item: Item | None, site_key: str, default_timezone: str) -> Iterator[Notice]:
    """Yield a warning for each doubt. Raises RowError for values that are plainly a total."""
    yield from _replaced_unit(read)
    is_fee = site_key.endswith("_eur_per_mwh")
    if read.unit.is_set_aside:
        yield _unit_set_aside(read)
    elif site_key and not is_fee and (notice := _other_quantity(read)):
        yield notice
    elif site_key:
        yield from _assumed_unit(read, is_fee)
    if site_key in ("generation", "load"):
        yield from _running_total(read)
        yield from _times_within_steps(read, default_timezone)
    if item in ("price", "rent", "reserve_price") and not site_key:
        yield from _auction_hours(read, default_timezone)


def _replaced_unit(read: Read) -> Iterator[Notice]:
    unit, spec = read.unit, read.spec
    divides_by_hours = unit.is_energy and (read.lengths_s != HOUR_S).any()
    if not spec.converts_unit and (unit.factor != 1 or divides_by_hours):
        message = (
            f"{read.place}: scale = {spec.scale:g} replaces the conversion of its unit to "
            f"{unit.name() or 'a price per MWh'}; to multiply the converted values, write factor "
            "in place of scale"
        )
        yield Notice(code="unit_replaced", message=message)


def _unit_set_aside(read: Read) -> Notice:
    message = (
        f"{read.place}: the unit in the Series' name is not applied, since pandas keeps a name "
        'when its values are converted. To convert from that unit, give {"file": series}; if the '
        "values are converted already, rename the Series"
    )
    return Notice(code="unit_assumed", message=message)


def _other_quantity(read: Read) -> Notice | None:
    """Return a warning if the header's unit is not one of a whole site's active power or energy."""
    spec, unit, header = read.spec, read.unit, read.table.header(read.column)
    if spec.unit or not spec.converts_unit:
        return None
    if found := _PER_SIZE.search(header):
        if unit.is_stated and "factor" in spec.model_fields_set:
            return None
        advice = "set unit to what stands before the slash, and factor to the plant's size"
    elif found := _OTHER_QUANTITY.search(header):
        advice = 'set unit, as in "kW" or "kWh", and factor to what turns the values into that'
    else:
        return None
    prefix = {1e-6: "", 1e-3: "k", 1.0: "M", 1e3: "G"}.get(unit.factor, "M")
    message = (
        f"{read.place} is in {found[0]}, but is read as the site's {prefix}W{'h' * unit.is_energy}"
        f": choose another column, or {advice}"
    )
    return Notice(code="unit_assumed", message=message)


def _assumed_unit(read: Read, is_fee: bool) -> Iterator[Notice]:
    unit = read.unit
    if not read.spec.converts_unit or (unit.is_stated and not unit.guessed_from):
        return
    if is_fee and not 0 < np.nanmax(read.values, initial=0) < _LEAST_FEE_EUR_PER_MWH:
        return
    if is_fee:
        reading = 'is read as EUR/MWh, though it looks like a fee per kWh: set unit = "EUR/kWh" or'
        reading += ' "EUR/MWh"'
    elif unit.guessed_from:
        reading = f"is read in that of {quoted(unit.guessed_from)}: set unit to the right one"
    else:
        assumed = "MWh" if unit.is_energy else "MW"
        reading = f'is read as {assumed}: set unit to "{assumed}", or to another such as "kWh"'
    yield Notice(code="unit_assumed", message=f"{read.place} names no unit, so it {reading}")


def _running_total(read: Read) -> Iterator[Notice]:
    unit = read.unit
    if read.spec.cumulative is not None or (unit.is_stated and not unit.is_energy):
        return
    likelihood = looks_cumulative(read.spans.starts_s, read.values)
    if likelihood == "surely" and unit.is_energy:
        header = quoted(read.table.header(read.column))
        problem = f"{header} never falls, like a meter's running total"
        raise RowError(f"{problem}: {SET_CUMULATIVE}", int(np.nanargmax(read.values)))
    if likelihood:
        message = f"{read.place} hardly ever falls, like a meter's running total: {SET_CUMULATIVE}"
        yield Notice(code="running_total", message=message)


def _times_within_steps(read: Read, default_timezone: str) -> Iterator[Notice]:
    """Yield a warning for hours stamped at half past, and for a model's times with no zone."""
    stamps = read.spec.stamps
    if stamps == "within" and read.has_assumed_zone and default_timezone != "UTC":
        message = (
            f"{read.place}: its times name no zone, so they are read as {default_timezone}: set "
            'timezone to that, or to "UTC" if they are UTC, as PVGIS\'s are'
        )
        yield Notice(code="zone_assumed", message=message)
    if stamps or read.timeline.edge or read.spec.start or read.spec.cumulative:
        return
    starts_s = read.spans.starts_s[~np.isnan(read.values)]
    clocks_s = starts_s, wall_clock_s(starts_s, ZoneInfo(default_timezone))
    is_off_hour = all((at_s % HOUR_S > 0).all() for at_s in clocks_s)
    if starts_s.size > 2 and is_off_hour and (read.lengths_s == HOUR_S).all():
        problem = "its hours do not start on the hour"
        raise RowError(f'{problem}{SET_WITHIN}; if they are starts, set stamps = "start"', 0)


def _auction_hours(read: Read, default_timezone: str) -> Iterator[Notice]:
    is_numbered = read.timeline.periods is not None and not read.timeline.is_british
    if is_numbered and read.has_assumed_zone and default_timezone in _BESIDE_AUCTION_CLOCK:
        message = (
            f"{read.place}: its steps are only numbered, and are counted from midnight in "
            f"{default_timezone}, but auctions there number the Central European day: set "
            f'timezone = "{AUCTION_ZONE.key}" if this file does, or "{default_timezone}" if not'
        )
        yield Notice(code="zone_assumed", message=message)
