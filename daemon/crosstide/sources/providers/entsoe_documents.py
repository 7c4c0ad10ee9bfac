"""A strict reader of ENTSO-E's market documents."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from crosstide.model.arrays import Floats, Ints
from crosstide.model.calendar import DAY_S, HOUR_S, iso_utc
from crosstide.model.series import IntervalError, Series
from crosstide.sources import replies
from crosstide.sources.provider import BadReplyError, Item, Query, RefusedError, quoted

log = logging.getLogger(__name__)

TYPES: dict[Item, str] = {
    "price": "A44",
    "schedule": "A09",
    "physical": "A11",
    "capacity": "A61",
    "wind": "A69",
    "load": "A65",
    "solar": "A69",
    "rent": "A25",
}
# Its wind is offshore wind.
PLANTS: dict[Item, str] = {"wind": "B18", "solar": "B16"}
ALLOCATED_WITH_PRICE = "B05"
_PRICED = ("price", "rent")
NO_DATA = "No matching data found"
TOO_MANY = r"(?i)number of (instances|documents|time ?series)|amount of requested data"
# A page of prices ends here without saying so.
MAX_PRICE_SERIES = 100
MAX_PERIODS = 3000
# A reply may also hold intraday or total contracts, other auctions and other kinds of plant.
_WANTED = {
    "contract_MarketAgreement.type": "A01",
    "classificationSequence_AttributeInstanceComponent.position": "1",
}


class TooManySeriesError(RefusedError):
    """The reply may have been cut off at the server's limit. A shorter span may succeed."""


def read_document(text: str, query: Query, start_s: int, end_s: int) -> Series:
    """Return exactly this span of one direction. The query's zones are EIC codes."""
    root = replies.xml_of(text)
    if root.tag == "Acknowledgement_MarketDocument":
        reason = " ".join(element.text or "" for element in root.iter("text"))
        if NO_DATA not in reason:
            raise RefusedError(f"refused the request ({quoted(reason)})")
        return Series.missing(start_s, end_s)
    _check_document(root, query.item)
    wanted = _wanted_series(root.findall("TimeSeries"), query)
    units = {_unit(header, query) for _, header in wanted}
    if len(units) > 1:
        raise BadReplyError("it mixes currencies")
    value_tag = "price.amount" if query.item in _PRICED else "quantity"
    periods = (
        read_period(period, header.get("curveType", "A01"), value_tag, start_s, end_s)
        for series, header in wanted
        for period in series.findall("Period")
    )
    return replace(_merged(periods, query, start_s, end_s), unit=next(iter(units), ""))


def _check_document(root: Element, item: Item) -> None:
    if not root.tag.endswith("_MarketDocument"):
        raise BadReplyError(f"it is {quoted(root.tag)}, not a market document")
    for tag, expected in (("type", TYPES[item]), ("process.processType", "A01")):
        if (found := root.findtext(tag, expected).strip()) != expected:
            raise BadReplyError(f"its {tag} is {quoted(found)}, not {expected}")
    if item == "price" and len(root.findall("TimeSeries")) >= MAX_PRICE_SERIES:
        raise TooManySeriesError(f"sent {MAX_PRICE_SERIES} or more series for one span")
    if sum(1 for _ in root.iter("Period")) > MAX_PERIODS:
        raise BadReplyError(f"it has more than {MAX_PERIODS} periods")


def _wanted_series(every: list[Element], query: Query) -> list[tuple[Element, dict[str, str]]]:
    zones = {
        "out_Domain.mRID": query.zone,
        "in_Domain.mRID": query.to_zone or query.zone,
        "inBiddingZone_Domain.mRID": query.zone,
        "outBiddingZone_Domain.mRID": query.zone,
    }
    headed = [(series, _header(series)) for series in every]
    ours = [(series, header) for series, header in headed if _agrees(header, zones)]
    if headed and not ours:
        found = ", ".join(f"{tag} {headed[0][1][tag]}" for tag in zones if tag in headed[0][1])
        raise BadReplyError(f"it is for other zones than those asked for: {quoted(found)}")
    wanted = _WANTED | ({"psrType": PLANTS[query.item]} if query.item in PLANTS else {})
    if query.item == "rent":
        wanted["businessType"] = ALLOCATED_WITH_PRICE
    return [(series, header) for series, header in ours if _agrees(header, wanted)]


def _header(series: Element) -> dict[str, str]:
    elements = [*series, *series.findall("MktPSRType/psrType")]
    return {element.tag: (element.text or "").strip() for element in elements}


def _agrees(header: dict[str, str], wanted: dict[str, str]) -> bool:
    return all(header.get(tag, value) == value for tag, value in wanted.items())


def _unit(header: dict[str, str], query: Query) -> str:
    is_price = query.item in _PRICED
    tag, expected = ("price", "MWH") if is_price else ("quantity", "MAW")
    if (found := header.get(f"{tag}_Measure_Unit.name", expected)).upper() != expected:
        raise BadReplyError(f"its unit is {quoted(found)}, not {expected}")
    if not is_price:
        return "MW"
    currency = header.get("currency_Unit.name", query.currency or "EUR")
    if query.item == "rent" and currency.upper() != "EUR":
        raise BadReplyError(f"its prices of capacity are in {quoted(currency)}, not EUR")
    replies.check_currency(currency, query.currency)
    return f"{currency.upper()}/MWh"


def read_period(period: Element, curve: str, value_tag: str, start_s: int, end_s: int) -> Series:
    """Return the steps of a period that touch the span."""
    if curve not in ("A01", "A03"):
        raise BadReplyError(f"its curve type {quoted(curve)} is neither A01 nor A03")
    first_s, step_s, count = period_grid(period)
    positions, values = _points(period, value_tag, count)
    steps = np.arange(
        max((start_s - first_s) // step_s, 0), min(-((first_s - end_s) // step_s), count)
    )
    # A03 leaves out a point that repeats the one before it; in A01 that is a gap.
    latest = np.searchsorted(positions, steps + 1, side="right") - 1
    is_given = (positions[latest] == steps + 1) | (curve == "A03")
    starts_s = first_s + steps * step_s
    try:
        return Series.from_intervals(
            starts_s, starts_s + step_s, np.where(is_given, values[latest], np.nan)
        )
    except IntervalError as error:
        raise BadReplyError(str(error)) from None


def period_grid(period: Element) -> tuple[int, int, int]:
    """Return a period's start, the length of its steps, and their number."""
    first_s = replies.instant_s(period.findtext("timeInterval/start"))
    length_s = replies.instant_s(period.findtext("timeInterval/end")) - first_s
    step_s = replies.duration_s(period.findtext("resolution"))
    if step_s == DAY_S and abs(length_s - DAY_S) == HOUR_S:
        step_s = length_s  # the day of a clock change
    if length_s <= 0 or length_s % step_s:
        raise BadReplyError(f"the period from {iso_utc(first_s)} is not a whole number of steps")
    return first_s, step_s, length_s // step_s


def _points(period: Element, value_tag: str, count: int) -> tuple[Ints, Floats]:
    """Return the positions in order and their values, after an unknown one at position 0."""
    points, unsold = {0: np.nan}, list[int]()
    for point in period.findall("Point"):
        position = replies.whole_number(point.findtext("position"), 1, count, "position")
        value = replies.number(point.findtext(value_tag))
        if np.isnan(value):
            raise BadReplyError(f"the point at position {position} has no {value_tag}")
        if points.setdefault(position, value) != value:
            raise BadReplyError(f"position {position} has two different values")
        # An auction that allocated 0 MW at a price of 0 may have offered none: it is no free link.
        is_free = value_tag == "price.amount" and value == 0
        if is_free and replies.number(point.findtext("quantity")) == 0:
            unsold.append(position)
    points |= dict.fromkeys(unsold, np.nan)
    positions = sorted(points)
    return np.array(positions, np.int64), np.array([points[at] for at in positions], np.float64)


def _merged(periods: Iterable[Series], query: Query, start_s: int, end_s: int) -> Series:
    """Return the periods as one series. Where two copies differ, neither is believed."""
    merged = Series.missing(start_s, end_s)
    disputed = np.zeros(merged.values.size, dtype=bool)
    for period in periods:
        other = period.window(start_s, end_s)
        overlap = merged.known & other.known
        if (merged.values != other.values)[overlap].any():
            disputed |= overlap
        merged = merged.filled_from(other)
    if disputed.any():
        when = iso_utc(merged.times_s[disputed.argmax()])
        problem = f"it has two series that disagree from {when}"
        merged.values[disputed], merged.step_minutes[disputed] = np.nan, 0
        if merged.is_empty:
            raise BadReplyError(problem)
        log.warning("Part of ENTSO-E's %s for %s is left out: %s", query.item, query.zone, problem)
    return merged
