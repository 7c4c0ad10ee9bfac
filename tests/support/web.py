"""A service behind its real HTTP server, and a plain client for it."""

import contextlib
import http.client
import json
from dataclasses import dataclass

from crosstide.service.core import Service, open_service
from crosstide.service.web.server import HttpServer
from tests.support.driven import SYNTHETIC, DrivenClock, make_config
from tests.support.site import BATTERY
from tests.support.trader import DAYS, abroad, write_days

TOKEN = "s3cret-for-tests"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
TODAY, TOMORROW = "2026-03-10", "2026-03-11"


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def json(self):
        return json.loads(self.text)

    @property
    def failure(self):
        return self.status, self.json["detail"]


@dataclass
class Site:
    service: Service
    clock: DrivenClock
    url: str

    @property
    def address(self):
        return self.url.removeprefix("http://")

    def connect(self):
        return contextlib.closing(http.client.HTTPConnection(self.address, timeout=20))

    def call(self, method, path, body=None, headers=()):
        with self.connect() as connection:
            body = json.dumps(body) if isinstance(body, dict) else body
            connection.request(method, path, body, dict(headers))
            reply = connection.getresponse()
            return Answer(reply.status, reply.headers, reply.read().decode())

    def get(self, path, headers=()):
        return self.call("GET", path, headers=headers)

    def post(self, path, body):
        return self.call("POST", path, body, BEARER)

    def delete(self, path):
        return self.call("DELETE", path, headers=BEARER)

    def tick_at(self, *times):
        for time in times:
            self.clock.set(time)
            self.service.tick()
            assert self.service.last_error is None


def hourly_config(**tables):
    """Two markets in hourly steps, which solve in a moment."""
    market = {"price": SYNTHETIC, "currency": "GBP", "per_eur": 0.85}
    return make_config(**{"markets": {"BE": market, "GB": {**market, "route": ["nemo"]}}, **tables})


@contextlib.contextmanager
def serving(data_dir, config=None, at=f"{TODAY} 14:20", token=TOKEN):
    """No review has run yet."""
    data_dir.mkdir(exist_ok=True)
    config, clock = config or hourly_config(), DrivenClock(at)
    token_file = data_dir / "token"
    token_file.write_text(token or "", encoding="utf-8")
    daemon = config.daemon.model_copy(update={"token_file": token_file})
    with (
        open_service(config.model_copy(update={"daemon": daemon}), data_dir, clock) as service,
        HttpServer(service, "127.0.0.1:0") as server,
    ):
        yield Site(service, clock, server.url)


def trading_config(folder):
    """FCR, groups at home and Britain, each with its own gate. Tomorrow's prices are known."""
    tables = abroad(folder, {"exclusive_groups": 4, "lot_mw": 0.1}, link_capacity="bought")
    price = write_days(folder / "fcr.csv", *[[100] * 24] * DAYS)
    ids = {"portfolio": "P", "auction_id": "A-{day}", "contract_id": "C-{number2}"}
    return make_config(
        BATTERY,
        bidding={"enabled": True, "separate_gates": True, "require_submission": True},
        reserves={"FCR": {"price": price, "max_mw": 8}},
        orders={"BE": ids | {"contract_minutes": 60}},
        **tables,
    )
