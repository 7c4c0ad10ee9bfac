"""The providers that need no key, on loopback, each fed with Series in its own units."""

import re
from datetime import date, time
from zoneinfo import ZoneInfo

from crosstide.model.calendar import (
    DAY_S,
    HOUR_S,
    ONE_DAY,
    day_of,
    instant_s,
    iso_utc,
    midnight_s,
    parse_utc_s,
)
from tests.support.standin import BRUSSELS, Answer, StandIn

LONDON = ZoneInfo("Europe/London")
UTC = ZoneInfo("UTC")


def _midnight_s(text, zone):
    return midnight_s(date.fromisoformat(text), zone)


class EnergyChartsStandIn(StandIn):
    """As reported of the real one, a request with bare dates never reaches past today."""

    base_path = "/price"
    publish_at = time(13, 30)
    includes_end = True
    licence = "CC BY 4.0 (synthetic)"

    def set_price(self, zone, series):
        self.put(zone.replace("_", "-"), series)

    def answer(self, seen):
        if seen.path != self.base_path:
            return Answer.json({"detail": "Not Found"}, 404)
        start, end = seen.params["start"], seen.params["end"]
        if "T" in start and "T" in end:
            start_s, end_s = parse_utc_s(start), parse_utc_s(end) + 900 * self.includes_end
        else:
            tomorrow_s = midnight_s(day_of(self.now_s(), BRUSSELS) + ONE_DAY, BRUSSELS)
            start_s, end_s = _midnight_s(start, BRUSSELS), _midnight_s(end, BRUSSELS)
            end_s = min(end_s, tomorrow_s)
        steps = self.steps(seen.params["bzn"], start_s, min(end_s, self.horizon_s(self.publish_at)))
        if not steps:
            return Answer("no content available", 404)
        starts_s, _, prices = zip(*steps, strict=True)
        labels = {"license_info": self.licence, "unit": "EUR / MWh", "deprecated": False}
        return Answer.json({"unix_seconds": starts_s, "price": prices, **labels})


class _CkanStandIn(StandIn):
    """`most_rows` caps a page, and more than `requests_per_minute` to the datastore get a 429."""

    most_rows = 32_000
    requests_per_minute = 1000
    ignores = ()

    def set_price(self, series):
        """Hourly, in GBP/MWh."""
        self.put("GB", series)

    def answer(self, seen):
        if seen.path == "/api/3/action/package_show" and seen.params["id"] == self.dataset:
            resources = [{"id": self.resource, "datastore_active": True}]
            return Answer.json({"success": True, "result": {"resources": resources}})
        lately = [r for r in self.requests[-1001:] if 0 <= seen.at_s - r.at_s < 60]
        if sum("datastore" in request.path for request in lately) > self.requests_per_minute:
            return Answer("Too many requests", 429)
        if seen.path == f"/datastore/dump/{self.resource}":
            rows = [{"_id": n, **self.row(*step)} for n, step in enumerate(self._published(), 1)]
            lines = [["_id", *self.columns], *(map(str, row.values()) for row in rows)]
            return Answer("".join(",".join(line) + "\r\n" for line in lines))
        if seen.params.get("resource_id") == self.resource:
            return self._search({k: v for k, v in seen.params.items() if k not in self.ignores})
        return Answer.json({"success": False, "error": {"message": "Not found"}}, 404)

    def _published(self):
        return [(start_s, price) for start_s, _, price in self.steps("GB", 0, self.out_until_s())]

    def _search(self, params):
        steps = self._published()
        if "desc" in params.get("sort", ""):
            steps.reverse()
        limit = min(int(params.get("limit", 100)), self.most_rows)
        records = [self.row(*step) for step in steps[int(params.get("offset", 0)) :][:limit]]
        return Answer.json({"success": True, "result": {"records": records, "total": len(steps)}})


class NesoStandIn(_CkanStandIn):
    dataset = "day-ahead-power-exchange-prices-nordpool"
    resource = "4f27eea5-7038-4f73-9740-e3e4ad47c26a"
    columns = ("Date", "Delivery Period", "Price")
    requests_per_minute = 2
    publish_at = time(12, 30)

    def out_until_s(self):
        return self.horizon_s(self.publish_at)

    def row(self, start_s, price):
        hour = start_s % DAY_S // HOUR_S
        cells = iso_utc(start_s)[:10], f"{hour:02}:00 - {(hour + 1) % 24:02}:00", price
        return dict(zip(self.columns, cells, strict=True))


class LcccStandIn(_CkanStandIn):
    dataset = "imrp-actuals"
    resource = "made-anew"
    columns = ("IMRP_Date", "Settlement_Period", "IMRP_Amount")
    delay_days = 3

    def out_until_s(self):
        return midnight_s(day_of(self.now_s() - self.delay_days * DAY_S, LONDON), LONDON)

    def row(self, start_s, price):
        day = day_of(start_s, LONDON)
        period = (start_s - midnight_s(day, LONDON)) // HOUR_S + 1
        return dict(zip(self.columns, (f"{day}T00:00:00", str(period), str(price)), strict=True))


class EcbStandIn(StandIn):
    base_path = "/service/data/EXR"
    publish_at = time(16)

    def set_rate(self, currency, series):
        """Units per euro. A working day's rate is the series' value at noon UTC."""
        self.put(currency, series)

    def answer(self, seen):
        match = re.fullmatch(rf"{self.base_path}/D\.(...)\.EUR\.SP00\.A", seen.path)
        if not match or seen.params.get("format") != "csvdata":
            return Answer("Not Found", 404)
        currency, first_s = match[1], _midnight_s(seen.params["startPeriod"], UTC)
        lines = [
            f"EXR.D.{currency}.EUR.SP00.A,{currency},{day},{rate},A\r\n"
            for day, rate in self._published(currency, first_s)
        ]
        if not lines:
            return Answer("No results found.", 404)
        return Answer("KEY,CURRENCY,TIME_PERIOD,OBS_VALUE,OBS_STATUS\r\n" + "".join(lines))

    def _published(self, currency, first_s):
        if series := self.series.get(currency):
            times_s = series.times_s
            at_noon = series.known & (times_s % DAY_S == DAY_S // 2) & (times_s >= first_s)
            for at_s, rate in zip(times_s[at_noon].tolist(), series.values[at_noon], strict=True):
                day = day_of(at_s, UTC)
                if day.weekday() < 5 and instant_s(day, self.publish_at, BRUSSELS) <= self.now_s():
                    yield day, rate


class EliaStandIn(StandIn):
    """`publish_at[item]` is Brussels time on the day before. Rows come newest first."""

    base_path = "/api/explore/v2.1/catalog/datasets"
    countries = (("GB", "United Kingdom"), ("NL", "Netherlands"), ("FR", "France"))

    new_solar_s = midnight_s(date(2026, 10, 26), BRUSSELS)

    def __init__(self, clock=None):
        super().__init__(clock)
        self.publish_at = {"wind": time(11), "solar": time(11), "schedule": time(15)}
        self.datasets = {
            "ods086": self._recent_wind,
            "ods031": self._past_wind,
            "ods210": self._recent_solar,
            "ods209": self._past_solar,
            "ods032": self._archived_solar,
            "ods015": self._schedules,
            "ods026": self._physical,
        }

    def set_wind(self, series):
        self.put("wind", series)

    def set_solar(self, series):
        self.put("solar", series)

    def set_flow(self, neighbour, net, item="schedule"):
        """Positive from Belgium. `item` may be "physical"."""
        self.put((item, neighbour), net)

    def answer(self, seen):
        match = re.fullmatch(rf"{self.base_path}/(\w+)/exports/json", seen.path)
        if not match or match[1] not in self.datasets:
            return Answer.json({"message": "The dataset does not exist."}, 404)
        dates = re.findall(r"date'([-0-9]+)'", seen.params["where"])
        rows = self.datasets[match[1]](*(_midnight_s(text, UTC) for text in dates))
        return Answer.json(list(rows)[::-1])

    def _rows(self, key, start_s, end_s):
        for at_s, length_s, value in self.steps(key, start_s, end_s):
            stamp = iso_utc(at_s).replace("Z", "+00:00")
            yield {"datetime": stamp, "resolutioncode": f"PT{length_s // 60}M"}, value

    def _wind(self, start_s, end_s):
        for row, value in self._rows("wind", start_s, end_s):
            runs = {"dayahead11hforecast": value, "dayaheadforecast": None}
            yield {**row, "offshoreonshore": "Offshore", "region": "Federal", **runs}

    def _today_s(self):
        return midnight_s(day_of(self.now_s(), BRUSSELS), BRUSSELS)

    def _recent_wind(self, start_s, end_s):
        out_until_s = self.horizon_s(self.publish_at["wind"])
        return self._wind(max(start_s, self._today_s()), min(end_s, out_until_s))

    def _past_wind(self, start_s, end_s):
        return self._wind(start_s, min(end_s, self._today_s()))

    def _solar(self, start_s, end_s, grids=(("TSO", 0.1), ("DSO", 0.9), ("Total", 1))):
        for row, value in self._rows("solar", start_s, end_s):
            for region, part in (("Belgium", 1), ("Limburg", 0.2)):
                for grid, share in grids:
                    place = {"region": region} | ({"gridconnectiontype": grid} if grid else {})
                    yield {**row, **place, "dayahead11hforecast": value * part * share}

    def _recent_solar(self, start_s, end_s):
        out_until_s = self.horizon_s(self.publish_at["solar"])
        return self._solar(max(start_s, self._today_s()), min(end_s, out_until_s))

    def _past_solar(self, start_s, end_s):
        return self._solar(max(start_s, self.new_solar_s), min(end_s, self._today_s()))

    def _archived_solar(self, start_s, end_s):
        return self._solar(start_s, min(end_s, self.new_solar_s, self._today_s()), ((None, 1),))

    def _schedules(self, start_s, end_s):
        end_s = min(end_s, self.horizon_s(self.publish_at["schedule"]))
        for zone, country in self.countries:
            for row, net in self._rows(("schedule", zone), start_s, end_s):
                for direction, value in (("Export", max(net, 0)), ("Import", max(-net, 0))):
                    way = {"country": country, "direction": direction}
                    yield {**row, **way, "commercialschedule": value}

    def _physical(self, start_s, end_s):
        for zone, country in self.countries:
            area = country.replace(" ", "")
            for row, net in self._rows(("physical", zone), start_s, min(end_s, self._today_s())):
                yield {**row, "controlarea": area, "physicalflowatborder": net}


class ElexonStandIn(StandIn):
    base_path = "/bmrs/api/v1"
    cables = (("BE", "Belgium (Nemolink)"), ("NL", "Netherlands(BritNed)"))

    def set_flow(self, zone, into_gb):
        self.put(zone, into_gb)

    def answer(self, seen):
        if seen.path != f"{self.base_path}/generation/outturn/interconnectors":
            return Answer("Not Found", 404)
        first, last = (
            date.fromisoformat(seen.params[f"settlementDate{x}"]) for x in ("From", "To")
        )
        if (last - first).days >= 7:
            return Answer.json({"title": "The range must not exceed 7 days."}, 400)
        start_s = midnight_s(first, LONDON)
        end_s = min(midnight_s(last + ONE_DAY, LONDON), self.now_s() - HOUR_S)
        rows = [
            {"startTime": iso_utc(half_s), "interconnectorName": name, "generation": value}
            for zone, name in self.cables
            for at_s, length_s, value in self.steps(zone, start_s, end_s)
            for half_s in range(at_s, at_s + length_s, 1800)
            if half_s % 1800 == 0
        ]
        return Answer.json({"data": rows})
