"""A 100 MWh, 50 MW battery that bids on made-up hourly prices, which it forecasts exactly."""

from datetime import timedelta

from crosstide.auctions import ENERGY
from crosstide.config.loader import with_settings
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.model.calendar import iso_utc
from crosstide.model.events import Outage
from crosstide.replay.backfill import gather_history, replay
from crosstide.service import control
from crosstide.service.core import open_service
from crosstide.service.setpoint import current_setpoint
from tests.support.driven import DrivenClock, brussels_s, make_config
from tests.support.plans import audit, write_series
from tests.support.site import BATTERY, TODAY

YESTERDAY, TOMORROW = TODAY - timedelta(1), TODAY + timedelta(1)
# Dear at 08:00 and from 19:00 to 21:00, and cheapest at 03:00 and at 13:00.
PRICES = [50, 48, 46, 40, 42, 55, 90, 150, 200, 120, 80, 60, 32, 30, 34, 62, 79, 112, 160, 260]
PRICES += [250, 140, 100, 70]
DAYS = 5
FCR_EUR_PER_MW_H = 100
# What 8 MW need for 25 minutes, on top of the minimum of 5 MWh.
FCR_FLOOR_MWH = 5 + 8 * 25 / 60 / 0.95


def at(time, day=TODAY):
    return brussels_s(f"{day} {time}")


def write_days(path, *days):
    """An hourly series from yesterday on."""
    return write_series(path, YESTERDAY, [value for day in days for value in day])


class Trader:
    """It has bid for today, on the day before. With `fcr`, 8 MW are awarded in every block."""

    def __init__(
        self, folder, stack, fcr=False, battery=(), known_days=DAYS, until="13:00", **tables
    ):
        self.folder, self.stack, self.clock = folder, stack, DrivenClock(f"{YESTERDAY} 06:00")
        price = write_days(folder / "be.csv", *[PRICES] * known_days)
        forecast = write_days(folder / "forecast.csv", *[PRICES] * DAYS)
        given = {"markets": {"BE": {"price": price, "price_forecast": forecast}}, "links": {}}
        given["bidding"] = {"enabled": True}
        if fcr:
            pay = write_days(folder / "fcr.csv", *[[FCR_EUR_PER_MW_H] * 24] * DAYS)
            given["reserves"] = {"FCR": {"price": pay, "max_mw": 8, "lot_mw": 8}}
        self.config = make_config(BATTERY | dict(battery), **given | tables)
        self.restart()
        for time in sorted({"06:00", min("09:00", until), until}):
            self.tick(time, YESTERDAY)

    def restart(self):
        self.stack.close()
        opened = open_service(self.config, self.folder / "data", self.clock)
        self.service = self.stack.enter_context(opened)
        self.store = self.service.store

    def reload(self, changes):
        self.config = with_settings(self.config, changes)
        self.service.reconfigure(self.config)
        self.service.review()

    def tick(self, time, day=TODAY):
        self.clock.set(f"{day} {time}")
        self.service.tick()
        assert self.service.last_error is None

    def down_until(self, time, day=TODAY):
        self.clock.set(f"{day} {time}")
        self.restart()
        self.tick(time, day)

    def back_up(self):
        self.store.backup(self.folder / "backup.db")

    def restore(self, time, day=TODAY):
        self.stack.close()
        for path in (self.folder / "data").glob("crosstide.db*"):
            path.unlink()
        (self.folder / "backup.db").rename(self.folder / "data/crosstide.db")
        self.down_until(time, day)

    def declare(self, event):
        return control.declare(self.service, event, "", "test")

    def outage(self, start, end, day=TODAY, **terms):
        return self.declare(Outage(start_s=at(start, day), end_s=at(end, day), **terms))

    def report(self, soc_mwh):
        return control.report_charge(self.service, soc_mwh, None, "test")

    def submit(self, revision, *names, day=TODAY, auction=ENERGY):
        return control.report_submission(
            self.service, auction, day, revision, names or None, "test"
        )

    def sheet(self, day=TODAY, revision=None, kind="bids"):
        return self.store.documents.get(day, revision, kind)

    def plan(self, day=TODAY):
        plan = self.store.documents.get(day)
        audit(plan)
        return plan

    def step(self, time, day=TODAY):
        """The one that runs at this time."""
        return next(s for s in self.plan(day)["steps"] if s["end"] > iso_utc(at(time, day)))

    def setpoint(self):
        return current_setpoint(self.store, self.config, self.clock())

    def settlement(self, day=TODAY):
        return self.store.settlements.get(day)


def report_volumes(trader, *rows, day=TODAY, revision=None):
    volumes = [
        (market, {"start": iso_utc(at(a, day)), "end": iso_utc(at(b, day)), "volume_mw": mw})
        for market, a, b, mw in rows
    ]
    return control.report_result(trader.service, day, {}, revision, "test", volumes)


# Dearer than Belgium from 17:00 to 19:00, and cheaper from 01:00 to 03:00.
GB_PRICES = [60, 10, 12, 60, 60, 60, 90, 130, 150, 110, 80, 70, 60, 60, 60, 70, 90, 330, 320, 150]
GB_PRICES += [150, 120, 90, 70]
RENT_EUR_PER_MWH = 5


def abroad(folder, home=(), flow=0, prices=GB_PRICES, **market):
    """The tables for Belgium, and for Britain, which closes at 10:50, over a lossless link."""
    be, gb = (
        write_days(folder / f"{n}.csv", *[p] * DAYS) for n, p in (("b", PRICES), ("g", prices))
    )
    forecast = write_days(folder / "gb_forecast.csv", *[GB_PRICES] * DAYS)
    terms = {"route": ["nemo"], "rent_eur_per_mwh": RENT_EUR_PER_MWH, "gate_closure": "10:50"}
    return {
        "markets": {
            "BE": {"price": be, "price_forecast": be, **dict(home)},
            "GB": {"price": gb, "price_forecast": forecast, **terms, **market},
        },
        "links": {"nemo": {"capacity_mw": 30, "flow": flow}},
    }


def replayed(config, first, last, on_sheet=None):
    """A backfill on forecasts."""
    inputs = gather_history(patient_gatherer(config, NoArchive()), first, last, "forecast")
    return replay(config, inputs, prices="forecast", on_sheet=on_sheet).settlement
