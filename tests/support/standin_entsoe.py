"""ENTSO-E's Transparency API on loopback, with its documents' shape and its limits."""

from collections import deque
from datetime import UTC, datetime, time
from itertools import groupby

import numpy as np
from entsoe import Area

from crosstide.model.calendar import DAY_S, HOUR_S, day_of, day_span_s, days_between
from crosstide.model.series import Series
from tests.support.standin import BRUSSELS, Answer, StandIn

TOKEN = "5ecre7-made-up-70ken-0123456789abcdef"
ITEMS = {
    "A44": "price",
    "A09": "schedule",
    "A11": "physical",
    "A61": "capacity",
    "A69": "wind",
    "A65": "load",
    "A25": "rent",
}
_PROLOG = '<?xml version="1.0" encoding="UTF-8"?>\n'
_XML = {"Content-Type": "text/xml"}


def key(item, zone, to_zone=None):
    """What `put` and `withdraw` call one direction of a series."""
    return item, Area[zone].code, Area[to_zone or zone].code


class EntsoeStandIn(StandIn):
    """Setting a series again corrects it. `publish_at[item]` is Brussels time on the day before.

    Physical flows appear an hour after the fact. `copies = 2` sends every day twice.
    """

    base_path = "/api"

    def __init__(self, clock=None, token=TOKEN):
        super().__init__(clock)
        self.token = token
        self.publish_at = {
            "price": time(13),
            "schedule": time(15),
            "capacity": time(11),
            "wind": time(18),
            "load": time(10),
            "solar": time(18),
            "rent": time(10, 30),
        }
        self.copies = 1
        self.ignores_offset = False
        self._currencies = {}
        self._last_minute_s = deque()
        self._banned_until_s = 0

    def set_price(self, zone, series, currency="EUR"):
        self._currencies[Area[zone].code] = currency
        self.put(key("price", zone), series)

    def set_flow(self, zone, to_zone, net, item="schedule"):
        """A net flow, which is served as its two directions. `item` may be "physical"."""
        for ends, sign in (((zone, to_zone), 1), ((to_zone, zone), -1)):
            one_way = np.maximum(sign * net.values, 0) + 0.0
            self.put(key(item, *ends), Series(net.start_s, one_way, net.step_minutes))

    def set_capacity(self, zone, to_zone, series):
        self.put(key("capacity", zone, to_zone), series)

    def set_wind(self, zone, series):
        self.put(key("wind", zone), series)

    def set_solar(self, zone, series):
        self.put(key("solar", zone), series)

    def set_rent(self, zone, to_zone, series):
        self.put(key("rent", zone, to_zone), series)

    def set_load(self, zone, series):
        self.put(key("load", zone), series)

    def answer(self, seen):
        if seen.path != self.base_path:
            return Answer("404 page not found", 404)
        if self.token not in (seen.headers.get("SECURITY_TOKEN"), seen.params.get("securityToken")):
            return Answer("<html><body>Unauthorized. The token is not valid.</body></html>", 401)
        if self._is_banned(seen.at_s):
            return Answer("Too many requests", 429)
        try:
            return self._document(seen.params)
        except (KeyError, ValueError) as error:
            return acknowledgement(f"A parameter is missing or not valid: {error}", 400)

    def _is_banned(self, now_s):
        self._last_minute_s.append(now_s)
        while self._last_minute_s[0] <= now_s - 60:
            self._last_minute_s.popleft()
        if len(self._last_minute_s) > 400:
            self._banned_until_s = now_s + 600
        return now_s < self._banned_until_s

    def _document(self, params):
        item = "solar" if params.get("psrType") == "B16" else ITEMS[params["documentType"]]
        start, end = (_parsed(params[name]) for name in ("periodStart", "periodEnd"))
        if refusal := _range_refusal(item, start, end):
            return acknowledgement(refusal, 400)
        series_key = (item, *_domains(item, params))
        header = self._header(*series_key)
        tag = "price.amount" if item in ("price", "rent") else "quantity"
        days = self._days(series_key, int(start.timestamp()), int(end.timestamp()))
        found = [time_series(header, periods(steps, tag)) for steps in days] * self.copies
        if "offset" in params and not self.ignores_offset:
            found = found[int(params["offset"]) :][:100]
        if len(found) > 100:
            reason = f"The number of instances ({len(found)}) exceeds the allowed maximum (100)."
            return acknowledgement(reason, 400)
        if not found:
            return acknowledgement("No matching data found for this item and interval.")
        return Answer(document(params["documentType"], found), 200, _XML)

    def _days(self, series_key, start_s, end_s):
        """The published steps of each local day. Prices come as whole days."""
        item = series_key[0]
        if item == "physical":
            out_until_s = (self.clock() // HOUR_S - 1) * HOUR_S if self.clock else 2**33
        else:
            out_until_s = self.horizon_s(self.publish_at[item])
        for day in days_between(day_of(start_s, BRUSSELS), day_of(end_s - 1, BRUSSELS)):
            first_s, last_s = day_span_s(day, BRUSSELS)
            if item != "price":
                first_s, last_s = max(first_s, start_s), min(last_s, end_s)
            if steps := self.steps(series_key, first_s, min(last_s, out_until_s)):
                yield steps

    def _header(self, item, out_code, in_code):
        header = {"in_Domain.mRID": in_code, "out_Domain.mRID": out_code}
        if item in ("wind", "solar"):
            plant = f"<psrType>{'B18' if item == 'wind' else 'B16'}</psrType>"
            header = {"inBiddingZone_Domain.mRID": in_code, "MktPSRType": plant}
        if item == "load":
            header = {"outBiddingZone_Domain.mRID": out_code}
        if item in ("price", "schedule", "rent"):
            header["contract_MarketAgreement.type"] = "A01"
        if item in ("price", "rent"):
            currency = self._currencies.get(in_code, "EUR") if item == "price" else "EUR"
            header |= {"currency_Unit.name": currency, "price_Measure_Unit.name": "MWH"}
        else:
            header["quantity_Measure_Unit.name"] = "MAW"
        return header | {"curveType": "A03"}


def _parsed(text):
    return datetime.strptime(text, "%Y%m%d%H%M").replace(tzinfo=UTC)


def _range_refusal(item, start, end):
    if end <= start:
        return "periodEnd must be after periodStart."
    if item in ("price", "capacity"):
        is_too_long, limit = (end - start).total_seconds() > 366 * DAY_S, "P1Y"
    else:
        months = (end.year - start.year) * 12 + end.month - start.month
        is_too_long, limit = (months, end.day, end.time()) > (1, start.day, start.time()), "P1M"
    return f"The time interval is larger than the allowed period '{limit}'." if is_too_long else ""


def _domains(item, params):
    required = {
        "price": {"contract_MarketAgreement.type": "A01"},
        "schedule": {"contract_MarketAgreement.Type": "A01"},
        "capacity": {"contract_MarketAgreement.Type": "A01"},
        "wind": {"processType": "A01", "psrType": "B18"},
        "load": {"processType": "A01"},
        "solar": {"processType": "A01"},
        "rent": {"contract_MarketAgreement.Type": "A01", "businessType": "B05"},
    }
    for name, value in required.get(item, {}).items():
        if params[name] != value:
            raise ValueError(name)
    if item in ("wind", "solar", "load"):
        return (params["outBiddingZone_Domain" if item == "load" else "in_Domain"],) * 2
    return params["out_Domain"], params["in_Domain"]


def _minute(at_s):
    return datetime.fromtimestamp(at_s, UTC).strftime("%Y-%m-%dT%H:%MZ")


def period(start_s, end_s, minutes, points, tag="price.amount"):
    """`points` are pairs of position and value."""
    body = "".join(
        f"<Point><position>{position}</position><{tag}>{value}</{tag}></Point>"
        for position, value in points
    )
    interval = f"<start>{_minute(start_s)}</start><end>{_minute(end_s)}</end>"
    return (
        f"<Period><timeInterval>{interval}</timeInterval>"
        f"<resolution>PT{minutes}M</resolution>{body}</Period>"
    )


def periods(steps, tag):
    """An A03 period for each unbroken run of one resolution: repeated values are left out."""
    text = ""
    for _, run in groupby(enumerate(steps), lambda at: (at[1][0] - at[0] * at[1][1], at[1][1])):
        starts_s, lengths_s, values = zip(*(step for _, step in run), strict=True)
        points = [(n + 1, v) for n, v in enumerate(values) if n == 0 or v != values[n - 1]]
        text += period(starts_s[0], starts_s[-1] + lengths_s[0], lengths_s[0] // 60, points, tag)
    return text


def time_series(header, periods_xml):
    fields = "".join(f"<{tag}>{value}</{tag}>" for tag, value in header.items())
    return f"<TimeSeries><mRID>1</mRID>{fields}{periods_xml}</TimeSeries>"


def document(document_type, series_xml):
    root, schema = "Publication_MarketDocument", "451-3:publicationdocument:7:3"
    if document_type in ("A65", "A69"):
        root, schema = "GL_MarketDocument", "451-6:generationloaddocument:3:0"
    return (
        f'{_PROLOG}<{root} xmlns="urn:iec62325.351:tc57wg16:{schema}">'
        f"<mRID>synthetic</mRID><type>{document_type}</type>{''.join(series_xml)}</{root}>"
    )


def acknowledgement(reason, status=200):
    root, schema = "Acknowledgement_MarketDocument", "451-1:acknowledgementdocument:7:0"
    body = (
        f'{_PROLOG}<{root} xmlns="urn:iec62325.351:tc57wg16:{schema}">'
        f"<Reason><code>999</code><text>{reason}</text></Reason></{root}>"
    )
    return Answer(body, status, _XML)
