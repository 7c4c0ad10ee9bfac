"""A random life for the daemon, beside a battery that obeys it and shares none of its code."""

import contextlib
import random
from datetime import date, datetime, timedelta
from itertools import pairwise

import pytest

from crosstide.model.blocking import Held
from crosstide.model.events import EmergencyBlock, Outage
from crosstide.service.control import declare, report_charge, withdraw
from crosstide.service.core import open_service
from tests.support.driven import BRUSSELS, DrivenClock, make_config
from tests.support.plans import audit, write_series

EFFICIENCY = 0.95
CLOSE_MWH = 1e-4
# Each is just before a clock change, or none.
FIRST_DAYS = (date(2026, 3, 28), date(2026, 10, 24), date(2026, 6, 9))
WAITS_S = (0, 1, 47, 600, 900, 3600, 5000, 20_000)


def span_s(step):
    return [datetime.fromisoformat(step[key]).timestamp() for key in ("start", "end")]


def stored_mwh(step, from_s, to_s):
    start_s, end_s = span_s(step)
    hours, power_mw = max(min(end_s, to_s) - max(start_s, from_s), 0) / 3600, step["power_mw"]
    return -power_mw * hours * (1 / EFFICIENCY if power_mw > 0 else EFFICIENCY)


class Life(contextlib.ExitStack):
    def __init__(self, folder, seed):
        super().__init__()
        self.folder, self.rng = folder, random.Random(seed)
        self.first_day = self.rng.choice(FIRST_DAYS)
        self.clock = DrivenClock(f"{self.first_day} 00:00")
        self.soc_mwh, self.events, self.plans = 5.0, {}, {}
        self.is_bidding = self.rng.random() < 0.35
        self.freeze = self.rng.choice([{}, {"freeze_at": "22:00"}])
        self.publish()
        self.choose_settings()
        self.restart()
        self.settle()

    @property
    def today(self):
        return datetime.fromtimestamp(self.clock(), BRUSSELS).date()

    def live(self, turns):
        happenings = [self.measure] * 3 + [self.declare] * 3 + [self.publish] * 3
        happenings += [self.withdraw, self.reload, self.restart, self.go_down]
        for _ in range(turns):
            to_midnight_s = self._midnight_s(1) - self.clock()
            self.wait(min(self.rng.choice(WAITS_S), to_midnight_s + self.rng.choice([0, 1, 30])))
            # An operator may come before the first tick of a day, a start or a reload.
            if self.rng.random() < 0.6:
                self.settle()
            for happen in self.rng.choices(happenings, k=self.rng.choice([1, 1, 2])):
                happen()
                self._read_plans()
            self.settle()

    def wait(self, seconds):
        """The battery follows what was last published, and stands idle where nothing was."""
        from_s = self.clock()
        self.clock.advance(seconds)
        for step in self._steps():
            self.soc_mwh += stored_mwh(step, from_s, self.clock())
            assert -CLOSE_MWH <= self.soc_mwh <= self.battery["capacity_mwh"] + CLOSE_MWH

    def publish(self):
        days = (self.today - self.first_day).days + self.rng.choice([0, 1, 2, 2, 2])
        for name in ("be", "gb"):
            minutes = self.rng.choice([15, 60, 60])
            prices = [self.rng.randint(-30, 200) for _ in range((days * 24 + 1) * 60 // minutes)]
            write_series(self.folder / f"{name}.csv", self.first_day, [*prices, 50], minutes)

    def choose_settings(self):
        rng = self.rng
        self.battery = {"capacity_mwh": rng.choice([10, 10, 6]), "discharge_mw": rng.choice([5, 2])}
        self.soc_mwh = min(self.soc_mwh, self.battery["capacity_mwh"])
        cap = rng.choice([{}, {"max_cycles_per_day": 1.5}])
        product = rng.choice([{}, {}, {"product_minutes": 60}])
        markets = {"BE": {"price": {"file": str(self.folder / "be.csv")}, **product}}
        links = {}
        if rng.random() < 0.6:
            markets["GB"] = {"price": {"file": str(self.folder / "gb.csv")}, "route": ["nemo"]}
            links["nemo"] = {"capacity_mw": 3, "flow": 0}
        self.config = make_config(
            {**self.battery, **cap},
            markets=markets,
            links=links,
            blocking=rng.choice([[], [{"floor_mwh": 3, "hours": [0, 17]}]]),
            planning={
                "mip_gap": 0.05,
                **rng.choice([{}, {"end_soc_mwh": 4}, {"lookahead_hours": 4}]),
            },
            daemon=self.freeze,
            bidding={"enabled": self.is_bidding},
        )

    def reload(self):
        self.choose_settings()
        self.service.reconfigure(self.config)

    def restart(self):
        self.close()
        self.service = self.enter_context(open_service(self.config, self.folder, self.clock))

    def go_down(self):
        self.settle()
        self.wait(self.rng.choice([3000, 40_000, 200_000]))
        self.restart()

    def measure(self):
        self.soc_mwh = self.rng.choice([self.soc_mwh, self.rng.uniform(0, 12)])
        self.soc_mwh = min(max(self.soc_mwh, 0), self.battery["capacity_mwh"])
        assert report_charge(self.service, self.soc_mwh, None, "test")["replan_error"] is None

    def declare(self):
        start_s = self.clock() + self.rng.choice([0, 0, 700, 30_000])
        window = {"start_s": start_s, "end_s": start_s + self.rng.choice([500, 7000, 90_000])}
        link = self.rng.choice([None, *self.config.link_names])
        outage = Outage(**window, link=link, available_mw=self.rng.choice([0, 1.5]))
        held = Held(**{self.rng.choice(["floor_mwh", "headroom_mwh", "discharge_mw"]): 4})
        event = self.rng.choice([outage, EmergencyBlock(**window, held=held)])
        answer = declare(self.service, event, "", "test")
        assert answer["replan_error"] is None
        self.events[answer["kind"], answer["id"]] = event

    def withdraw(self):
        if self.events:
            key = self.rng.choice(list(self.events))
            del self.events[key]
            assert withdraw(self.service, *key, "test")["replan_error"] is None

    def settle(self):
        service = self.service
        service.tick()
        assert (service.last_error, service.tick()) == (None, [])
        assert service.store.health.counts("plan_failures") == []
        self._read_plans()
        days = list(self.plans)
        assert days == [self.first_day + timedelta(count) for count in range(len(days))]
        for earlier, later in pairwise(self.plans.values()):
            if later["start_soc_origin"] == "previous_plan":
                assert later["start_soc_mwh"] == pytest.approx(earlier["end_soc_mwh"], abs=1e-5)
        audit(self.plans[self.today])
        self._check_what_is_to_come()

    def _read_plans(self):
        documents = self.service.store.documents
        past = [step for step in self._steps() if span_s(step)[1] <= self.clock()]
        days = [date.fromisoformat(row["day"]) for row in documents.days()[::-1]]
        self.plans = {day: documents.get(day) for day in days}
        assert self._steps()[: len(past)] == past

    def _check_what_is_to_come(self):
        now_s, soc_mwh = self.clock(), self.soc_mwh
        for step in self._steps():
            start_s, end_s = span_s(step)
            if end_s <= now_s:
                continue
            soc_mwh += stored_mwh(step, now_s, end_s)
            assert -CLOSE_MWH <= soc_mwh <= self.battery["capacity_mwh"] + CLOSE_MWH
            assert step["power_mw"] <= self.battery["discharge_mw"] + CLOSE_MWH
            # Before that, a begun product may still show the charge from before a measurement.
            if start_s >= now_s + 3600:
                assert step["soc_mwh"] == pytest.approx(soc_mwh, abs=CLOSE_MWH)
            for event in self.events.values():
                overlaps = max(start_s, now_s, event.start_s) < min(end_s, event.end_s)
                if isinstance(event, Outage) and overlaps:
                    power_mw = step.get("GB_mw" if event.link else "power_mw", 0)
                    assert abs(power_mw) <= event.available_mw + CLOSE_MWH

    def _steps(self):
        return [step for plan in self.plans.values() for step in plan["steps"]]

    def _midnight_s(self, days_on):
        day = self.today + timedelta(days_on)
        return int(datetime(day.year, day.month, day.day, tzinfo=BRUSSELS).timestamp())
