"""Day-ahead prices from Fraunhofer ISE's Energy-Charts."""

import logging
import re
from dataclasses import replace
from typing import Any, ClassVar

from crosstide.clock import Clock
from crosstide.config.sources import SourceSettings
from crosstide.model.calendar import iso_utc
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import HttpProvider, near
from crosstide.sources.client import Policy, reason_in
from crosstide.sources.provider import BadReplyError, Item, Query, quoted
from crosstide.sources.publication import auction_day_s
from crosstide.sources.transport import Request

log = logging.getLogger(__name__)

_SPELT_ALIKE = (
    "AT BE BG CH CZ DE_AT_LU DE_LU DK1 DK2 EE ES FI FR GR HR HU LT LV ME NL "
    "NO1 NO2 NO3 NO4 NO5 PL PT RO RS SE1 SE2 SE3 SE4 SI SK"
)
ZONES = {name: name.replace("_", "-") for name in _SPELT_ALIKE.split()}
ZONES |= {"DE": "DE-LU", "IT_NORD": "IT-North", "IT_NORTH": "IT-North"}
# The API documents EUR/MWh, and has at times labelled it "No Unit".
_UNITS = ("eur/mwh", "eur/megawatt_hour", "nounit")
# The public service's limit goes with its host; a mirror says its own with a 429.
MIRROR_REQUESTS_PER_MINUTE = 60


class EnergyCharts(HttpProvider):
    credit = "Energy-Charts.info (Fraunhofer ISE) and Bundesnetzagentur | SMARD.de, CC BY 4.0"
    chunk_days = 366
    items: ClassVar[frozenset[Item]] = frozenset({"price"})
    policy = Policy("Energy-Charts", requests_per_minute=2)
    default_url = "https://api.energy-charts.info/price"

    def __init__(self, settings: SourceSettings, clock: Clock, patient: bool) -> None:
        is_mirror = settings.url and "energy-charts.info" not in settings.url.lower()
        if is_mirror and not settings.requests_per_minute:
            settings = settings.model_copy(
                update={"requests_per_minute": MIRROR_REQUESTS_PER_MINUTE}
            )
        super().__init__(settings, clock, patient)
        self._warned: set[str] = set()

    def _validate(self, query: Query) -> None:
        self._require_zone(query.zone, ZONES)
        self._require_currency(query, "EUR")

    def _fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        zone = ZONES[self._require_zone(query.zone, ZONES)]
        # Whole auction days, since a day's step is found from its times. A bare date as `end` has
        # lost the last day. A time there is included, which only adds a price that is cut off.
        first_s, after_s = auction_day_s(start_s)[0], auction_day_s(end_s - 1)[1]
        params = {"bzn": zone, "start": _iso_minute(first_s), "end": _iso_minute(after_s)}
        reply = self.client.send(Request(self.url, params), tolerate=(204, 404))
        if reply.status == 200:
            document = replies.json_of(replies.text_of(reply.body))
            series = near(read_prices(document), start_s, end_s)
            self._pass_on_notices(zone, document)
            # Null for a time to come means "not yet".
            rows = sum(_unix_s(stamp) < self.clock() for stamp in document["unix_seconds"] or ())
            why = "each price is null, or for another day"
            return self._watched(query, (start_s, end_s), series, rows, why)
        # A 404 means both "no data" and "no such service". The latter must not pass for the former.
        says_no_data = re.search(r"(?i)no (content|data)", reason_in(reply.body))
        if reply.status == 404 and start_s <= self.clock() and not says_no_data:
            raise self.client.fault_of(reply)
        return replace(Series.missing(), unit="EUR/MWh")

    def _pass_on_notices(self, zone: str, document: dict[str, Any]) -> None:
        licence = str(document.get("license_info") or "CC BY")
        notices = {
            f"Energy-Charts' prices for {zone} are not openly licensed: {quoted(licence)}": (
                "CC BY" not in licence
            ),
            "Energy-Charts marks its price endpoint as deprecated": document.get("deprecated"),
        }
        for notice, applies in notices.items():
            if applies and notice not in self._warned:
                self._warned.add(notice)
                log.warning("%s", notice)


def read_prices(document: Any) -> Series:
    """Return the prices. A null in their place means "not yet", with or without their times."""
    stamps, prices = (replies.field(document, name) for name in ("unix_seconds", "price"))
    stamps = [] if stamps is None else replies.listed(stamps)
    prices = [None] * len(stamps) if prices is None else replies.listed(prices)
    if len(stamps) != len(prices):
        raise BadReplyError(f"it has {len(stamps)} times for {len(prices)} prices")
    unit = str(document.get("unit") or "EUR/MWh")
    if unit.replace(" ", "").lower() not in _UNITS:
        raise BadReplyError(f"its unit is {quoted(unit)}, not EUR/MWh")
    starts_s = [_unix_s(stamp) for stamp in stamps]
    values = map(replies.number, prices)
    return replies.series_of(
        zip(starts_s, replies.ends_s(starts_s), values, strict=True), "EUR/MWh"
    )


def _iso_minute(at_s: int) -> str:
    """Return a time in the form that the API documents, such as 2025-01-01T17:00Z."""
    return f"{iso_utc(at_s)[:16]}Z"


def _unix_s(stamp: Any) -> int:
    if type(stamp) not in (int, float) or not 0 <= stamp < 2**32 or stamp % 60:
        raise BadReplyError(f"{quoted(stamp)} is not a whole minute in Unix seconds")
    return int(stamp)
