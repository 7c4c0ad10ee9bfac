"""JAO's auction API on loopback, with its replies' shape and its limits."""

from datetime import UTC, datetime, time

from crosstide.model.calendar import DAY_S, day_of, day_span_s, days_between, iso_utc
from tests.support.standin import BRUSSELS, Answer, StandIn

JAO_TOKEN = "5ecre7-made-up-ja0-70ken-fedcba9876543210"


class JaoStandIn(StandIn):
    """`publish_at` is Brussels time on the day before. Until then an auction has no results."""

    base_path = "/OWSMP/getauctions"

    def __init__(self, clock=None):
        super().__init__(clock)
        self.publish_at = time(10, 5)

    def set_rent(self, corridor, series):
        self.put(corridor, series)

    def answer(self, seen):
        if seen.path != self.base_path:
            return Answer("Not Found", 404)
        if seen.headers.get("AUTH_API_KEY") != JAO_TOKEN:
            return Answer.json({"status": 401, "message": "Unauthorized"}, 401)
        start_s, end_s = (_parsed_s(seen.params[name]) for name in ("fromdate", "todate"))
        if end_s - start_s > 31 * DAY_S or seen.params["horizon"] != "Daily":
            return Answer.json({"status": 400, "message": "Not a valid period"}, 400)
        corridor, out_until_s, found = seen.params["corridor"], self.horizon_s(self.publish_at), []
        for day in days_between(day_of(start_s, BRUSSELS), day_of(end_s, BRUSSELS)):
            span_s = day_span_s(day, BRUSSELS)
            if start_s <= span_s[0] <= end_s and (steps := self.steps(corridor, *span_s)):
                found.append(auction(corridor, span_s, steps if span_s[0] < out_until_s else []))
        if not found:
            return Answer.json({"status": 400, "message": "No Data found"}, 400)
        return Answer.json(found)


def auction(corridor, span_s, steps):
    """Its results come last hour first."""
    start, stop = (iso_utc(at_s).replace("Z", ".000+00:00") for at_s in span_s)
    return {
        "corridorCode": corridor,
        "horizonName": "Daily",
        "cancelled": False,
        "marketPeriodStart": start,
        "marketPeriodStop": stop,
        "results": [
            {"productHour": _label(at_s), "auctionPrice": price, "offeredCapacity": 700.0}
            for at_s, _, price in reversed(steps)
        ],
    }


def _label(at_s):
    local = datetime.fromtimestamp(at_s, BRUSSELS)
    return f"{local.hour:02}:00-{local.hour + 1:02}:00" + "*" * local.fold


def _parsed_s(text):
    return datetime.strptime(text, "%Y-%m-%d-%H:%M:%S").replace(tzinfo=UTC).timestamp()
