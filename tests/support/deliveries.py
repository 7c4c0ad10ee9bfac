"""A courier over a real store, fed with small made-up documents."""

from datetime import date

from crosstide.documents.plan import Revision
from crosstide.model.calendar import HOUR_S, day_span_s, iso_utc
from crosstide.service.outbox.courier import Courier
from crosstide.store.documents import DAY_TOTALS
from crosstide.store.live import LiveStore
from tests.support.driven import BRUSSELS, DrivenClock, make_config

TODAY, TOMORROW = "2026-03-10", "2026-03-11"


def labels(documents):
    return [(each["day"], each["revision"]) for each in documents]


class Site:
    def __init__(self, data_dir):
        self.data_dir, self.clock = data_dir, DrivenClock(f"{TODAY} 14:10")
        self.store, self.courier = LiveStore(data_dir), None

    def open(self, **tables):
        """As a start or a restart does."""
        if self.courier:
            self.courier.close()
        self.courier = Courier(make_config(**tables), self.store, self.data_dir, self.clock)
        return self.courier

    def close(self):
        if self.courier:
            self.courier.close()
        self.store.close()

    def add(self, day=TODAY, kind="plan"):
        """The day's next revision. Hour `h` of revision `r` has a power of `r + h / 100`."""
        number = len(self.store.documents.revisions(date.fromisoformat(day), kind)) + 1
        starts_s = range(*day_span_s(date.fromisoformat(day), BRUSSELS), HOUR_S)
        steps = [
            {"start": iso_utc(at_s), "end": iso_utc(at_s + HOUR_S), "soc_mwh": 5.0}
            | dict.fromkeys(("power_mw", "BE_mw"), (100 * number + hour) / 100)
            for hour, at_s in enumerate(starts_s)
        ]
        document = {
            **{"day": day, "revision": number, "status": "final", "reason": kind},
            **{"created_at": iso_utc(self.clock()), "synthetic": True, "steps": steps},
            **dict.fromkeys(("start_soc_mwh", "end_soc_mwh", *DAY_TOTALS), 5.0),
            "markets": {"BE": dict.fromkeys(("revenue_eur", "bought_mwh", "sold_mwh"), 0.0)},
        }
        self.store.documents.add(Revision(document, {}), self.courier.channels(), kind)
        self.courier.wake()
        return document

    def advance(self, seconds):
        self.clock.advance(seconds)
        self.courier.wake()

    def queue(self, name):
        return next(each for each in self.courier.backlog() if each["name"] == name)

    def count(self, name, channel):
        return sum(n for tags, n in self.store.health.counts(name) if tags["channel"] == channel)
