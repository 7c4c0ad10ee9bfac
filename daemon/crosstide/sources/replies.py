"""Strict reading of replies: each function gives its value or raises `BadReplyError`."""

import csv
import io
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from typing import Any
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

from crosstide.http_client import Reply
from crosstide.model.calendar import DAY_S, HOUR_S, SLOT_S, day_of
from crosstide.model.series import IntervalError, Series
from crosstide.model.settings import LARGEST
from crosstide.sources.client import reason_in
from crosstide.sources.provider import BadReplyError, GarbledReplyError, quoted
from crosstide.sources.publication import AUCTION_ZONE

Row = dict[str, Any]
# Start, end and value.
Interval = tuple[int, int, float]

LONDON = ZoneInfo("Europe/London")

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_FIRST_YEAR, _LAST_YEAR = 1990, 2089
_EPOCH = date(1970, 1, 1)


def text_of(body: bytes) -> str:
    try:
        return body.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise GarbledReplyError("it is not UTF-8 text") from None


def json_of(text: str) -> Any:
    refuse_web_page(text)
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise GarbledReplyError("it is not JSON, or was cut off") from None


def xml_of(text: str) -> ElementTree.Element:
    """Return the document's root, without namespaces, whose versions vary."""
    refuse_web_page(text)
    if "<!DOCTYPE" in text or "\0" in text:  # the only way to entities, which can expand hugely
        raise BadReplyError("its XML declares a document type, or is not text")
    try:
        root = ElementTree.fromstring(text.lstrip("\ufeff \t\r\n"))
    except (ElementTree.ParseError, ValueError):
        raise GarbledReplyError("it is not XML, or was cut off") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def csv_rows(reply: Reply, columns: Iterable[str]) -> list[Row]:
    """Return the rows of a comma-separated table that has at least these columns."""
    text = text_of(reply.body)
    refuse_web_page(text)
    if not (text.endswith("\n") or reply.is_known_whole):
        raise GarbledReplyError("its last line may have been cut off")
    try:
        header, *lines = [cells for cells in csv.reader(io.StringIO(text), strict=True) if cells]
        rows = [dict(zip(header, cells, strict=True)) for cells in lines]
    except (csv.Error, ValueError):
        raise GarbledReplyError("it is not a CSV table, or was cut off") from None
    for column in columns:
        if column not in header:
            raise BadReplyError(f"it has no column {column}, only {quoted(', '.join(header))}")
    return rows


def refuse_web_page(text: str) -> None:
    if re.match(r"(?i)\s*(<\?xml[^<>]*>\s*)?<(!doctype html|html|head|body|h1)", text[:1000]):
        words = reason_in(text.encode(errors="replace"))
        raise GarbledReplyError(f"it is a web page, not data: {quoted(words)}")


def field(record: Any, name: str) -> Any:
    if not isinstance(record, dict):
        raise BadReplyError(f"it has {quoted(record)} in place of a record with {name}")
    if name not in record:
        raise BadReplyError(f"a record has no field {name}, only {quoted(', '.join(record))}")
    return record[name]


def listed(value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise BadReplyError(f"it has {quoted(value)} in place of a list")
    return value


def number(value: Any) -> float:
    """Parse a JSON number or its plain spelling. Null and an empty cell are unknown."""
    if value is None or value == "":
        return math.nan
    is_spelt = isinstance(value, str) and _NUMBER.fullmatch(value.strip())
    amount = float(value) if is_spelt else value
    if type(amount) not in (int, float) or not abs(amount) <= LARGEST:
        raise BadReplyError(f"{quoted(value)} is not a usable number")
    return float(amount)


def whole_number(value: Any, least: int, most: int, what: str) -> int:
    amount = number(value)
    if not (least <= amount <= most and amount.is_integer()):
        raise BadReplyError(f"{what} {quoted(value)} is not one of {least} to {most}")
    return int(amount)


def instant_s(value: Any) -> int:
    """Parse an ISO 8601 time that states its offset from UTC."""
    try:
        moment = datetime.fromisoformat(value.strip())
    except (AttributeError, ValueError):
        moment = None
    if moment is None or moment.tzinfo is None or not _FIRST_YEAR <= moment.year <= _LAST_YEAR:
        raise BadReplyError(f"{quoted(value)} is not a time with a zone")
    return int(moment.timestamp())


def day(value: Any) -> date:
    """Parse a date, whatever time of day is written after it."""
    try:
        found = date.fromisoformat(value[:10]) if isinstance(value, str) else None
    except ValueError:
        found = None
    if found is None or not _FIRST_YEAR <= found.year <= _LAST_YEAR:
        raise BadReplyError(f"{quoted(value)} is not a date")
    return found


def utc_midnight_s(value: Any) -> int:
    return (day(value) - _EPOCH).days * DAY_S


def duration_s(value: Any) -> int:
    """Parse an ISO 8601 resolution of at most a day, such as PT15M."""
    match = re.fullmatch(r"PT([1-9][0-9]{0,3})([MH])|P1D", str(value).strip())
    if match:
        seconds = int(match[1]) * (60 if match[2] == "M" else 3600) if match[1] else DAY_S
        if seconds <= DAY_S:
            return seconds
    raise BadReplyError(f"{quoted(value)} is not a known resolution")


def ends_s(starts_s: Sequence[int]) -> list[int]:
    """Return the ends of prices that come with only their starts.

    The step is found for each auction day as a whole, so that a missing price stays a gap.
    """
    days = [day_of(start_s, AUCTION_ZONE) for start_s in starts_s]
    by_day: defaultdict[date, set[int]] = defaultdict(set)
    for auction_day, start_s in zip(days, starts_s, strict=True):
        by_day[auction_day].add(start_s)
    finest_s = math.gcd(HOUR_S, *starts_s) if len(starts_s) > 1 else SLOT_S
    step_s = {
        auction_day: math.gcd(HOUR_S, *found) if len(found) > 1 else finest_s
        for auction_day, found in by_day.items()
    }
    return [start_s + step_s[found] for found, start_s in zip(days, starts_s, strict=True)]


def check_currency(found: str, wanted: str) -> None:
    if wanted and found.upper() != wanted.upper():
        raise BadReplyError(
            f"its prices are in {quoted(found)}, but the market's currency is {wanted.upper()}"
        )


def series_of(intervals: Iterable[Interval], unit: str) -> Series:
    columns = tuple(zip(*intervals, strict=True)) or ((), (), ())
    try:
        return Series.from_intervals(columns[0], columns[1], columns[2], unit)
    except IntervalError as error:
        raise BadReplyError(str(error)) from None
