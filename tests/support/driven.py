"""A clock that tests drive, and a small synthetic market to run the daemon on."""

from datetime import datetime
from zoneinfo import ZoneInfo

from crosstide.config.loader import parse_config

BRUSSELS = ZoneInfo("Europe/Brussels")
SYNTHETIC = {"source": "synthetic"}


def brussels_s(text):
    """Unix time of a Brussels wall-clock time such as "2026-03-10 13:30"."""
    return int(datetime.fromisoformat(text).replace(tzinfo=BRUSSELS).timestamp())


class DrivenClock:
    def __init__(self, text):
        self.set(text)

    def __call__(self):
        return self.now_s

    def set(self, text):
        self.now_s = brussels_s(text)

    def advance(self, seconds):
        self.now_s += seconds


def make_config(battery=(), **tables):
    """A 10 MWh, 5 MW battery in two synthetic markets; any table can be replaced."""
    return parse_config(
        {
            "timezone": "Europe/Brussels",
            "battery": {
                "capacity_mwh": 10,
                "min_soc_mwh": 1,
                "initial_soc_mwh": 5,
                "charge_mw": 5,
                "discharge_mw": 5,
                "charge_efficiency": 0.95,
                "discharge_efficiency": 0.95,
                "wear_cost_eur_per_mwh": 8,
                **dict(battery),
            },
            "markets": {
                "BE": {"price": SYNTHETIC},
                "GB": {
                    "price": SYNTHETIC,
                    "currency": "GBP",
                    "per_eur": 0.85,
                    "route": ["nemo"],
                    "rent_eur_per_mwh": 5,
                },
            },
            "links": {"nemo": {"capacity_mw": 1000, "efficiency": 0.975, "flow": SYNTHETIC}},
            **tables,
        }
    )
