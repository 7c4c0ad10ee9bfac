"""Driving the soak's daemon through its year, and killing it."""

import contextlib
import http.client
import json
import random
import statistics
import threading
import time
from collections import Counter
from datetime import time as clock_time
from datetime import timedelta
from itertools import pairwise

from benchmarks.soak import checks
from benchmarks.soak.daemon import Child, DiedError
from benchmarks.soak.reserves import Awards
from benchmarks.soak.world import API_TOKEN, BATTERY, ENVIRONMENT, RESERVE, World
from crosstide.model.calendar import HOUR_S, day_of, days_between, instant_s
from crosstide.store.live import LiveStore
from tests.support.driven import BRUSSELS
from tests.support.receivers import eventually

# Each is put off by up to an hour: morning, prices out, flows out, and after the hold's deadline.
TICK_HOURS = (9, 13, 15, 20)
# With reserves, one more comes before their gate.
OFFER_HOUR = 6
OPERATOR_CHANCE, AWARDS_CHANCE = 0.1, 0.1
MOST_RSS_MB, MOST_GROWTH_MB = 300, 5


class Killer(threading.Thread):
    """Half the kills fall at any moment, and half in the milliseconds after a commit begins."""

    def __init__(self, child: Child, seed: float) -> None:
        super().__init__(daemon=True)
        self._child, self._chance = child, random.Random(seed)
        self.is_hurried = False

    def run(self) -> None:
        child, commits = self._child, self._child.commits.value
        if self._chance.random() < 0.5:
            time.sleep(self._chance.uniform(0, 0.5))
        else:
            while child.commits.value == commits and not self.is_hurried:
                time.sleep(0.0005)
            time.sleep(self._chance.uniform(0, 0.03))
        eventually(lambda: child.process).kill()


class Soak:
    def __init__(self, folder, options) -> None:
        self.folder, self.options = folder, options
        self.chance = random.Random(options.seed)
        # Its own, so that the moment at which a kill lands cannot change the rest of the year.
        self._fate = random.Random(f"kills {options.seed}")
        self.days = days_between(options.start, options.start + timedelta(options.days - 1))
        self._hours = (OFFER_HOUR,) * bool(options.reserves) + TICK_HOURS
        self.moments_s = [
            instant_s(day, clock_time(hour), BRUSSELS) + self.chance.randrange(HOUR_S)
            for day in self.days
            for hour in self._hours
        ]
        self.child = Child(folder, is_forked=not options.memory)
        self.child.now_s.value = self.moments_s[0]
        span_s = self.moments_s[0], self.moments_s[-1]
        self.world = World(
            folder, lambda: self.child.now_s.value, span_s, self.chance, options.reserves
        )
        self.files = checks.FileWatch(folder / "data")
        self.counts, self.faults = Counter(), []
        self.ticks_s, self.acknowledged, self.usage = [], [], []
        # When each report of awards was first sent, its day, and its MW by block.
        self.reports = []
        self._killer, self._kills_owed, self._down_until_s = None, 0, 0

    def live(self) -> None:
        kills = 0 if self.options.memory else self.options.kills
        kills_at = Counter(self.chance.choices(self.moments_s, k=kills))
        for count, at_s in enumerate(self.moments_s):
            self.child.now_s.value = at_s
            self.world.advance()
            self._kills_owed += kills_at[at_s]
            request = self.world.operator_request()
            is_operated = self.chance.random() < OPERATOR_CHANCE
            self._while_up(self._tick)
            if is_operated:
                self._while_up(self._operate, *request)
            if self.options.reserves and self.chance.random() < AWARDS_CHANCE:
                # Tomorrow's offer binds from the day's second review on.
                days_ahead = self.chance.choice((0, 1)) if count % len(self._hours) else 0
                earlier_mw = self.chance.choices(
                    (None, 0, 3, 8, 12), k=24 // self.options.reserves - 1
                )
                day = day_of(at_s, BRUSSELS) + timedelta(days_ahead)
                self._while_up(self._report_awards, str(day), [*earlier_mw, 5])
            if count % len(self._hours) == len(self._hours) - 1:
                self._while_up(self._end_day)

    def wind_down(self) -> None:
        """Deal the kills still owed, then let everything come back and the queues drain."""
        self.world.recover()
        while self._killer or self._kills_owed:
            self._down_until_s = 0
            if self._killer:
                self._killer.is_hurried = True
            self._while_up(self._tick, may_stay_down=False)
        self._down_until_s = 0
        self._while_up(self._tick)
        eventually(self._is_drained, within_s=120)
        self.child.ask("stop")
        self.child.reap()
        self.files.look()

    def _is_drained(self) -> bool:
        self.child.now_s.value += 1
        return not any(queue["pending"] for queue in self.child.ask("backlog"))

    def _while_up(self, action, *arguments, may_stay_down=True) -> None:
        """Restart and try again until it is done, unless the daemon is to stay down for a time."""
        while self.child.now_s.value >= self._down_until_s:
            if self._kills_owed and not self._killer:
                self._killer = Killer(self.child, self._fate.random())
                self._killer.start()
                self._kills_owed -= 1
            try:
                if self.child.process is None:
                    tables = self.world.tables(is_bidding=self.options.bidding)
                    self.child.launch(tables, ENVIRONMENT)
                    self.child.await_start()
                return action(*arguments)
            except (DiedError, ConnectionError, http.client.HTTPException):
                self._bury(may_stay_down)
        return None

    def _bury(self, may_stay_down: bool) -> None:
        if not (self.child.reap() and self._killer):
            log = (self.folder / "daemon.log").read_text()
            raise RuntimeError(f"the daemon ended by itself:\n{log[-3000:]}")
        self._killer.join()
        self._killer = None
        self.counts["kills"] += 1
        self.counts["kills_amid_a_file_write"] += self.files.look()
        if may_stay_down and self.ticks_s and self._fate.random() < 0.05:
            self._down_until_s = self.child.now_s.value + self._fate.uniform(2, 72) * HOUR_S
            self.counts["long_downtimes"] += 1

    def _tick(self) -> None:
        if error := self.child.ask("tick"):
            self.faults.append(f"a review failed: {error}")
        self.ticks_s.append(self.child.now_s.value)

    def _operate(self, path: str, body: dict) -> None:
        reply = json.loads(self._http("POST", f"/api/v1/{path}", body))
        self.acknowledged.append((self.child.now_s.value, path.rpartition("/")[2]))
        if reply.get("replan_error"):
            self.faults.append(f"a replan failed: {reply['replan_error']}")
        if path != "soc" and "id" in reply and self._fate.random() < 0.3:
            self.child.now_s.value += 600
            self._http("DELETE", f"/api/v1/{path}/{reply['id']}")

    def _report_awards(self, day: str, volumes_mw: list) -> None:
        """After a kill it is sent again in the same second, since it may not have been stored."""
        if (self.folder / f"data/offers/{day}.json").exists():
            if (report := (self.child.now_s.value, day, volumes_mw)) not in self.reports:
                self.reports.append(report)
            self._operate(f"offers/{day}/awards", {"awarded_mw": {"FCR": volumes_mw}})

    def _end_day(self) -> None:
        for path in ("/metrics", "/", "/api/v1/status"):
            self._http("GET", path)
        if self.options.memory:
            self.usage.append(self.child.usage())

    def _http(self, method: str, path: str, body: dict | None = None) -> bytes:
        connection = http.client.HTTPConnection(self.child.url.removeprefix("http://"), timeout=120)
        headers = {"Authorization": f"Bearer {API_TOKEN}", "Content-Type": "application/json"}
        try:
            connection.request(method, path, body and json.dumps(body), headers)
            reply = connection.getresponse()
            text = reply.read()
        finally:
            connection.close()
        if not text:  # killed within the headers
            raise DiedError
        if reply.status >= 300:
            self.faults.append(f"{method} {path} gave {reply.status}: {text[:200]}")
        return text


def run(folder, options) -> tuple[dict, list[str]]:
    started_s, soak = time.monotonic(), Soak(folder, options)
    with soak.world as world:
        soak.live()
        soak.wind_down()
        with LiveStore(folder / "data") as store:
            figures, faults = _judge(soak, store)
    figures = {"days": options.days, **soak.counts, **world.counts, **figures}
    if options.memory:
        memory, memory_faults = judge_memory(soak.usage)
        figures, faults = figures | memory, faults + memory_faults
    return {**figures, "wall_s": round(time.monotonic() - started_s)}, soak.faults + faults


def _judge(soak: Soak, store: LiveStore) -> tuple[dict, list[str]]:
    store.verify()
    world, has_reserves = soak.world, soak.options.reserves
    awards = Awards(BATTERY, RESERVE, world.fcr_prices, soak.reports) if has_reserves else None
    history = checks.History(store, awards)
    inboxes = {f"webhook:{name}": hook.accepted for name, hook in world.hooks.items()}
    inboxes["mqtt"] = world.listener.accepted
    with contextlib.suppress(TimeoutError):  # the broker may still be passing messages on
        eventually(lambda: history.fingerprints[-1] in inboxes["mqtt"])
    days = [*soak.days, soak.days[-1] + timedelta(1)]
    plans = [history.latest[key] for day in days if (key := ("plan", str(day))) in history.latest]
    measurements = store.execute("SELECT at_s, soc_mwh FROM measurements ORDER BY id")
    faults = [
        *checks.missing_plans(plans, days),
        *checks.chain_breaks(plans, BATTERY, list(map(tuple, measurements)), soak.ticks_s),
        *history.rewritten,
        *history.wrong_awards,
        *checks.missing_offers(history, days if has_reserves else (), soak.ticks_s),
        *checks.forgotten_requests(store, soak.acknowledged),
        *soak.files.faults(history),
        *checks.wrong_setpoints(world.listener.setpoints, history),
        *checks.log_faults((soak.folder / "daemon.log").read_text(), ENVIRONMENT.values()),
    ]
    for name, inbox in inboxes.items():
        faults += checks.delivery_faults(name, inbox, history.fingerprints)
    figures = {
        "operator_requests": len(soak.acknowledged),
        "plans": dict(Counter(plan["status"] for plan in plans)),
        "documents": dict(Counter(kind for kind, *_ in history.fingerprints)),
        "measurements": len(measurements),
        "file_versions_checked": len(soak.files.seen),
        "setpoints_checked": len(world.listener.setpoints),
        "delivered": {name: len(set(inbox)) for name, inbox in inboxes.items()},
        "delivered_again": {name: len(inbox) - len(set(inbox)) for name, inbox in inboxes.items()},
        "store_mb": round(store.path.stat().st_size / 1e6, 1),
    }
    if has_reserves:
        stated = [award for plan in plans for award in plan.get("reserve_awards", ())]
        figures["awards"] = dict(Counter(each["origin"] for each in stated if each["awarded_mw"]))
        codes = (warning["code"] for plan in plans for warning in plan["warnings"])
        figures["days_with_an_award_at_risk"] = Counter(codes)["reserve_at_risk"]
    return figures, faults


def judge_memory(usage: list[dict]) -> tuple[dict, list[str]]:
    """Growth is from the second twelfth of the run, when caches have filled, to the last."""
    edges = [round(len(usage) * n / 12) for n in range(13)]
    parts = [usage[a:b] for a, b in pairwise(edges) if a < b]
    medians = {
        key: [round(statistics.median(day[key] for day in part), 1) for part in parts]
        for key in ("rss_mb", "threads", "open_files")
    }
    growth = {key: round(each[-1] - each[:2][-1], 1) for key, each in medians.items()}
    peak_mb = round(usage[-1]["peak_mb"], 1)
    allowed = {"rss_mb": MOST_GROWTH_MB, "threads": 2, "open_files": 2}
    faults = [f"{key} grew by {grown}" for key, grown in growth.items() if grown > allowed[key]]
    if peak_mb >= MOST_RSS_MB:
        faults.append(f"memory peaked at {peak_mb} MB")
    return {**medians, "growth": growth, "peak_mb": peak_mb}, faults
