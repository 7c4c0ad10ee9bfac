"""Months of a made-up market with the habits of a real one, as files and a configuration."""

from datetime import date, timedelta

import numpy as np

from crosstide.config.loader import parse_config
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.model.calendar import iso_utc, midnight_s
from crosstide.replay.backfill import gather_history, replay
from tests.support.driven import BRUSSELS

FIRST_DAY = date(2026, 2, 2)
BATTERY = {
    "capacity_mwh": 10,
    "min_soc_mwh": 1,
    "initial_soc_mwh": 5,
    "charge_mw": 5,
    "discharge_mw": 5,
    "charge_efficiency": 0.95,
    "discharge_efficiency": 0.95,
}


def day(number):
    return FIRST_DAY + timedelta(number)


def synthetic_series(days, minutes=60, seed=0):
    """By name, the start of each step and its value. Wind lowers prices, and flows follow them."""
    rng = np.random.default_rng(seed)
    at_s = np.arange(midnight_s(FIRST_DAY, BRUSSELS), midnight_s(day(days), BRUSSELS), minutes * 60)
    hours = (at_s - at_s[0]) / 3600

    def drifting(every_hours):
        knots = np.arange(0, hours[-1] + every_hours, every_hours)
        return np.interp(hours, knots, rng.normal(size=knots.size))

    peaks = np.sin((hours - 4) * np.pi / 6) * np.where(hours // 24 % 7 < 5, 30, 10)
    wind = drifting(9)
    be = 80 + peaks - 15 * wind + 5 * drifting(2)
    gb = 72 + 0.6 * np.roll(peaks, 60 // minutes) + 10 * drifting(30) + 5 * drifting(2)
    values = {
        "be": be,
        "gb": gb,
        "rate": 0.85 + 0.01 * drifting(48),
        "flow": np.clip(60 * (gb / 0.85 - be), -1000, 1000),
        "wind": 1000 + 300 * wind,
    }
    return {name: (at_s, each.round(4)) for name, each in values.items()}


def write_files(folder, series):
    folder.mkdir(exist_ok=True)
    for name, (at_s, values) in series.items():
        cells = ("" if np.isnan(value) else value for value in values.tolist())
        rows = (f"{iso_utc(at)},{cell}\n" for at, cell in zip(at_s.tolist(), cells, strict=True))
        (folder / f"{name}.csv").write_text("time,value\n" + "".join(rows))


def file_config(folder, series, battery=(), be=(), gb=(), nemo=(), **tables):
    """A value that is the name of a series stands for its file."""
    write_files(folder, series)

    def table(settings):
        return {
            key: {"file": str(folder / f"{value}.csv")} if str(value) in series else value
            for key, value in settings.items()
        }

    abroad = {"currency": "GBP", "per_eur": "rate", "route": ["nemo"], "rent_eur_per_mwh": 5}
    link = {"capacity_mw": 1000, "efficiency": 0.975, "flow": "flow"}
    return parse_config(
        {
            "timezone": "Europe/Brussels",
            "battery": BATTERY | dict(battery),
            "markets": {
                "BE": table(dict(be) if "buy_price" in be else {"price": "be", **dict(be)}),
                "GB": table({"price": "gb", **abroad, **dict(gb)}),
            },
            "links": {"nemo": table(link | dict(nemo))},
            **tables,
        }
    )


def replayed(config, first, last, prices="forecast"):
    inputs = gather_history(patient_gatherer(config, NoArchive()), day(first), day(last), prices)
    return replay(config, inputs, prices=prices)


def between(at_s, first, after):
    """Which steps lie in these Brussels days."""
    return (at_s >= midnight_s(day(first), BRUSSELS)) & (at_s < midnight_s(day(after), BRUSSELS))
