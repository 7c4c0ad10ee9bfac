"""Day-ahead prices from Fraunhofer ISE's Energy-Charts."""

import logging
import re
from dataclasses import replace
from typing import Any, ClassVar
from zoneinfo import ZoneInfo

from crosstide.clock import Clock
from crosstide.config.sources import SourceSettings
from crosstide.model.calendar import ONE_DAY, day_of
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import HttpProvider
from crosstide.sources.client import Policy, reason_in
from crosstide.sources.credits import CREDITS
from crosstide.sources.faults import BadReplyError, quoted
from crosstide.sources.provider import Item, Query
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
    credit = CREDITS["energy_charts"]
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
        # Dates are local to the zone, and reports differ on whether `end` is included.
        first = day_of(start_s, ZoneInfo("UTC"))
        after = day_of(end_s - 1, replies.AUCTION_ZONE) + ONE_DAY
        request = Request(self.url, {"bzn": zone, "start": str(first), "end": str(after)})
        reply = self.client.send(request, tolerate=(204, 404))
        if reply.status == 200:
            document = replies.json_of(replies.text_of(reply.body))
            series = read_prices(document)
            self._pass_on_notices(zone, document)
            return series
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
    stamps, prices = (
        replies.listed(replies.field(document, name)) for name in ("unix_seconds", "price")
    )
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


def _unix_s(stamp: Any) -> int:
    if type(stamp) not in (int, float) or not 0 <= stamp < 2**32 or stamp % 60:
        raise BadReplyError(f"{quoted(stamp)} is not a whole minute in Unix seconds")
    return int(stamp)
