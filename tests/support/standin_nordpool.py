"""Nord Pool's Market Data API and its sign-in, on loopback."""

from datetime import date, time

from crosstide.model.calendar import day_span_s, iso_utc
from tests.support.standin import BRUSSELS, Answer, StandIn

USERNAME, PASSWORD = "made-up-user@example.org", "made up/pass+word&1"


class NordpoolStandIn(StandIn):
    """Changing `token` makes the one that was handed out expire."""

    base_path = "/api/v2/Auction/Prices/ByAreas"
    publish_at = time(11)
    token = "made-up.bearer.token-1"

    def set_price(self, area, series):
        self.put(area, series)

    def answer(self, seen):
        if seen.path == "/connect/token":
            return self._sign_in(seen)
        if seen.path != self.base_path:
            return Answer("Not Found", 404)
        if seen.headers.get("Authorization") != f"Bearer {self.token}":
            return Answer("", 401)
        area, currency = seen.params["areas"], seen.params["currency"]
        if seen.params["market"] != ("N2EX_DayAhead" if area == "UK" else "DayAhead"):
            return Answer.json({"title": "The area is not in this market."}, 400)
        start_s, end_s = day_span_s(date.fromisoformat(seen.params["date"]), BRUSSELS)
        steps = self.steps(area, start_s, min(end_s, self.horizon_s(self.publish_at)))
        prices = [
            {"price": price, "deliveryStart": iso_utc(at_s), "deliveryEnd": iso_utc(at_s + step_s)}
            for at_s, step_s, price in steps
        ]
        auction = {"deliveryArea": area, "currency": currency, "status": "Final", "prices": prices}
        return Answer.json([auction]) if prices else Answer("", 204)

    def _sign_in(self, seen):
        form = {"grant_type": "password", "scope": "marketdata_api"}
        if seen.params != {**form, "username": USERNAME, "password": PASSWORD}:
            return Answer.json({"error": "invalid_grant"}, 400)
        return Answer.json({"access_token": self.token, "expires_in": 3600})
