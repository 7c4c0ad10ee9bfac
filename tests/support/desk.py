"""A bidding daemon on a made-up market."""

import numpy as np

from crosstide.service.core import open_service
from tests.support.driven import DrivenClock, brussels_s
from tests.support.market_history import between, day, file_config, synthetic_series, write_files

TODAY, TOMORROW = 20, 21


class Desk:
    """A bidding daemon whose files hold only what has been published."""

    def __init__(self, folder, stack, **tables):
        self.folder, self.stack, self.series = folder, stack, synthetic_series(26)
        self.series["realised"] = self.series["flow"][0], np.full(26 * 24, 998.0)
        self.series |= {f"foretold_{name}": self.series[name] for name in ("be", "gb")}
        self.clock = DrivenClock(f"{day(TODAY)} 00:00")
        tables = {"bidding": {"enabled": True}, "gb": {"gate_closure": "10:50"}, **tables}
        self.config = file_config(folder, self.series, **tables)
        self.restart()

    def restart(self):
        self.stack.close()
        opened = open_service(self.config, self.folder / "data", self.clock)
        self.service = self.stack.enter_context(opened)
        self.store = self.service.store

    def tick(self, number, time, late=()):
        self.clock.set(f"{day(number)} {time}")
        published = {}
        for name, (at_s, values) in self.series.items():
            is_out = between(at_s, 0, number + 1 + (time >= "13:00" and name not in late))
            is_out &= name != "realised" or at_s + 3600 <= self.clock()
            is_out |= name.startswith("foretold")
            published[name] = at_s[is_out], values[is_out]
        write_files(self.folder, published)
        self.service.tick()
        assert self.service.last_error is None

    def sheet(self, number=TOMORROW):
        return self.store.documents.get(day(number), kind="bids")

    def plan(self, number=TOMORROW):
        return self.store.documents.get(day(number))


def column(document, key):
    return np.array([step[key] for step in document["steps"]])


def span(number, start, end):
    return {
        "start_s": brussels_s(f"{day(number)} {start}"),
        "end_s": brussels_s(f"{day(number)} {end}"),
    }
