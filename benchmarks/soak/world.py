"""What surrounds the soak's daemon: providers, receivers and an operator, all unreliable."""

import contextlib
import hashlib
import json
from collections import Counter

from crosstide.model.calendar import DAY_S, HOUR_S, iso_utc
from crosstide.model.series import Series
from crosstide.sources.provider import Query
from crosstide.sources.synthetic import Synthetic
from tests.support import standin_keyless as keyless
from tests.support.receivers import KEY, SECRET, Mosquitto, Subscriber, WebhookReceiver
from tests.support.standin_entsoe import TOKEN, EntsoeStandIn
from tests.support.standin_regelleistung import RegelleistungStandIn, made_up_fcr

API_TOKEN = "a-made-up-token-for-the-soak"
ENVIRONMENT = {
    "ENTSOE_API_KEY": TOKEN,
    "CROSSTIDE_API_TOKEN": API_TOKEN,
    "CROSSTIDE_WEBHOOK_STEADY_SECRET": SECRET,
    "CROSSTIDE_WEBHOOK_FLAKY_SECRET": SECRET,
}
BATTERY = {
    "capacity_mwh": 100,
    "min_soc_mwh": 5,
    "initial_soc_mwh": 50,
    "charge_mw": 50,
    "discharge_mw": 50,
    "charge_efficiency": 0.95,
    "discharge_efficiency": 0.94,
    "wear_cost_eur_per_mwh": 8,
}
# Each lot costs a solve for each block.
RESERVE = {"price": {"source": "regelleistung"}, "max_mw": 8, "lot_mw": 8, "sustain_minutes": 25}
_STANDINS = {
    "entsoe": EntsoeStandIn,
    "energy_charts": keyless.EnergyChartsStandIn,
    "neso": keyless.NesoStandIn,
    "ecb": keyless.EcbStandIn,
    "elia": keyless.EliaStandIn,
}
# What goes down together, and about how many times a year.
_OUTAGES = {
    **{(name,): 12 for name in (*_STANDINS, "broker")},
    ("flaky",): 24,
    ("entsoe", "energy_charts"): 6,
    (*_STANDINS, "flaky", "broker"): 4,
}
_RESERVE_OUTAGES = {("regelleistung",): 24}
_SOURCE_FAULTS = (503, 500, 404, 429, "html", "drop", "cut_off")
_RECEIVER_FAULTS = (503, 400, 429, 302, "drop", "hang")
_BE_PRICE = Query("price", "BE", currency="EUR")


def fingerprint(kind: str, document: dict) -> tuple:
    digest = hashlib.sha256(json.dumps(document).encode()).hexdigest()
    return kind, document["day"], document["revision"], digest


class Hook(WebhookReceiver):
    def take(self, post, is_accepted):
        if is_accepted and post.is_signed_by(KEY):
            event = json.loads(post.body)
            self.accepted.append(fingerprint(event["type"].split(".")[0], event["data"]))


class Listener(Subscriber):
    def __init__(self, broker):
        super().__init__(broker, "crosstide/+", session="soak")
        self.accepted, self.setpoints = [], []

    def take(self, message):
        name = message.topic.removeprefix("crosstide/")
        if message.retain or name == "status":  # retained copies come with each resubscription
            return
        document = json.loads(message.payload)
        if name == "setpoint":
            self.setpoints.append(document)
        else:
            self.accepted.append(fingerprint(name, document))


class World(contextlib.ExitStack):
    def __init__(self, folder, clock, span_s, chance, block_hours):
        super().__init__()
        self._folder, self._clock, self._span_s, self._chance = folder, clock, span_s, chance
        self._standins, outages = dict(_STANDINS), dict(_OUTAGES)
        self._reserves = {"FCR": RESERVE | {"block_hours": block_hours}} if block_hours else {}
        self.fcr_prices = made_up_fcr(*self._fed_span_s)
        if self._reserves:
            self._standins["regelleistung"] = RegelleistungStandIn
            outages |= _RESERVE_OUTAGES
        self._outages = [
            (names, *self._some_span_s())
            for names, a_year in outages.items()
            for _ in range(round(a_year * (span_s[1] - span_s[0]) / (365 * DAY_S) + 0.25))
        ]
        self._down = set()
        self.counts = Counter()

    def __enter__(self):
        enter = self.enter_context
        self.sources = {
            name: enter(standin(self._clock)) for name, standin in self._standins.items()
        }
        self.hooks = {name: enter(Hook()) for name in ("steady", "flaky")}
        self.broker = enter(Mosquitto(self._folder))
        self.listener = enter(Listener(self.broker))
        self._feed()
        return self

    def tables(self, *, is_bidding: bool) -> dict:
        def tried(*names):
            return [{"source": name} for name in names]

        gb = {"price": tried("neso"), "currency": "GBP", "per_eur": tried("ecb"), "route": ["nemo"]}
        flow = tried("entsoe", "elia", "persistence")
        return {
            "timezone": "Europe/Brussels",
            "battery": BATTERY,
            "markets": {
                "BE": {"price": tried("entsoe", "energy_charts")},
                "GB": {**gb, "rent_eur_per_mwh": 5},
            },
            "links": {"nemo": {"capacity_mw": 1000, "efficiency": 0.975, "flow": flow}},
            "blocking": [{"floor_mwh": 10}],
            "bidding": {"enabled": is_bidding},
            "reserves": self._reserves,
            "sources": {name: {"url": each.url} for name, each in self.sources.items()},
            "mqtt": {"url": self.broker.url},
            "webhooks": [
                {"name": "steady", "url": self.hooks["steady"].url},
                {"name": "flaky", "url": self.hooks["flaky"].url, "timeout_s": 1},
            ],
        }

    def advance(self) -> None:
        """Start and end outages, and now and then correct today's prices."""
        now_s = self._clock()
        spans = self._outages
        self._set_down({name for names, *s in spans if s[0] <= now_s < s[1] for name in names})
        if self._chance.random() < 0.02:
            hour_s = int(now_s // HOUR_S + 3) * HOUR_S
            old = Synthetic().fetch(_BE_PRICE, hour_s, hour_s + HOUR_S)
            self.sources["entsoe"].set_price(
                "BE", Series(hour_s, old.values + 90, old.step_minutes)
            )
            self.counts["price_corrections"] += 1

    def recover(self) -> None:
        self._set_down(set())

    def operator_request(self) -> tuple[str, dict]:
        """A path to post to, and the body."""
        chance, start_s = self._chance, self._clock() + self._chance.choice((0, 0, 5 * HOUR_S))
        span = {"start": iso_utc(start_s), "end": iso_utc(start_s + chance.uniform(1, 30) * HOUR_S)}
        charge = "soc", {"soc_mwh": round(chance.uniform(2, 100), 3)}
        return chance.choice(
            [
                *[charge] * 3,
                ("outages", {"available_mw": chance.choice((0, 20)), **span}),
                ("outages", {"link": "nemo", **span}),
                ("blocks", {"floor_mwh": 30, "discharge_mw": 10, **span}),
            ]
        )

    @property
    def _fed_span_s(self) -> tuple[int, int]:
        first_s, last_s = (int(at_s) // DAY_S * DAY_S for at_s in self._span_s)
        return first_s - 120 * DAY_S, last_s + 5 * DAY_S

    def _some_span_s(self) -> tuple[float, float]:
        start_s = self._chance.uniform(*self._span_s)
        return start_s, start_s + self._chance.uniform(6, 72) * HOUR_S

    def _set_down(self, names: set) -> None:
        for name in sorted(names ^ self._down):
            is_down = name in names
            if name == "broker":
                (self.broker.stop if is_down else self.broker.start)()
            elif name == "flaky":
                self.hooks[name].answer = self._chance.choice(_RECEIVER_FAULTS) if is_down else 204
            else:
                self.sources[name].fail(self._chance.choice(_SOURCE_FAULTS) if is_down else None)
            self.counts["source_outages" if name in self.sources else "receiver_outages"] += is_down
        self._down = names

    def _feed(self) -> None:
        def made_up(query):
            return Synthetic().fetch(query, *self._fed_span_s)

        sources, flow = self.sources, made_up(Query("schedule", "BE", "GB"))
        sources["entsoe"].set_price("BE", made_up(_BE_PRICE))
        sources["entsoe"].set_flow("BE", "GB", flow)
        sources["energy_charts"].set_price("BE", made_up(_BE_PRICE))
        sources["neso"].set_price(made_up(Query("price", "GB", currency="GBP")))
        sources["ecb"].set_rate("GBP", made_up(Query("exchange_rate", currency="GBP")))
        sources["elia"].set_flow("GB", flow)
        if self._reserves:
            sources["regelleistung"].set_price("BELGIUM", self.fcr_prices)
