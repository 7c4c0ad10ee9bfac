"""A made-up market for the demo. Every value is synthetic, and a fixed function of its time."""

import zlib
from typing import ClassVar, get_args

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.model.calendar import DAY_S, HOUR_S, SLOT_S
from crosstide.model.series import Series
from crosstide.sources.provider import Item, Query

_RATE_PER_EUR = 0.85
_LINK_MW = 1000.0
# About that of Belgium, so that one scale suits this and the real forecast.
_SOLAR_PEAK_MW = 8000.0


class Synthetic:
    credit: ClassVar[str] = "Synthetic data, made up by crosstide: not market prices"
    chunk_days: ClassVar[int] = 366
    items: ClassVar[frozenset[Item]] = frozenset(get_args(Item))

    def validate(self, query: Query) -> None:
        """Accept every query, since any series can be made up."""

    def why_unknown(self, query: Query, start_s: int, end_s: int) -> str:
        return ""

    def fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        # As in Europe today: euro prices by the quarter-hour, and the rest by the hour.
        step_s = SLOT_S if (query.item, query.currency) == ("price", "EUR") else HOUR_S
        starts_s = np.arange(start_s // step_s * step_s, end_s, step_s)
        values = _values(query, (starts_s + step_s / 2) / DAY_S).round(2)
        units = {"price": f"{query.currency}/MWh", "rent": "EUR/MWh", "exchange_rate": ""}
        unit = (units | {"reserve_price": "EUR/MW/h"}).get(query.item, "MW")
        return Series.from_intervals(starts_s, starts_s + step_s, values, unit)


def _values(query: Query, days: Floats) -> Floats:
    if query.item == "price":
        return _price_eur(query.zone, days) * (1 if query.currency == "EUR" else _RATE_PER_EUR)
    if query.item in ("schedule", "physical"):
        # Power flows towards the dearer market, and the realised flow strays from the schedule.
        spread = _price_eur(query.to_zone, days) - _price_eur(query.zone, days)
        stray = 150 * _noise("intraday", days * 8) if query.item == "physical" else 0
        return np.clip(28 * spread + 350 * _noise("flow", days * 3) + stray, -_LINK_MW, _LINK_MW)
    if query.item == "rent":
        # Bidders pay most of the spread that they expect, which is not quite the one that comes.
        spread = _price_eur(query.to_zone, days) - _price_eur(query.zone, days)
        return 0.8 * np.maximum(spread + 6 * _noise(f"rent {query.zone}", days * 6), 0)
    if query.item == "reserve_price":
        # Dearest at midday, when the sun has pushed other providers out of the market.
        return 11 + 18 * _sun(days) + 9 * _noise("reserve", days * 3)
    if query.item == "solar":
        return _SOLAR_PEAK_MW * np.maximum(_sun(days) - 0.05, 0)
    if query.item == "wind":
        return 2200 * _wind_share(query.zone, days)
    if query.item == "load":
        return 8000 + 2500 * _demand(query.zone, days)
    return np.full(days.size, _LINK_MW if query.item == "capacity" else _RATE_PER_EUR)


def _price_eur(zone: str, days: Floats) -> Floats:
    is_island = zone.upper() == "GB"
    price: Floats = (
        (92 if is_island else 84)
        + 85 * _demand(zone, days)
        - (25 if is_island else 75) * _sun(days)
        - 60 * _wind_share(zone, days)
        + 7 * _noise(f"price {zone}", days * 20)
    )
    return price


def _sun(days: Floats) -> Floats:
    return _bump(days, 11.5, 2.6) * (0.6 + 0.4 * _noise("cloud", days / 1.5))


def _demand(zone: str, days: Floats) -> Floats:
    lag_h = 0.75 if zone.upper() == "GB" else 0.0
    is_weekend = (days.astype(int) + 3) % 7 >= 5
    peaks = 0.55 * _bump(days, 6.5 + lag_h, 1.5) + _bump(days, 17 + lag_h, 1.8)
    return peaks * np.where(is_weekend, 0.65, 1.0) - 0.2 * _bump(days, 2, 2.5)


def _wind_share(zone: str, days: Floats) -> Floats:
    return 0.5 + 0.35 * _noise("wind", days / 1.3) + 0.15 * _noise(f"wind {zone}", days * 2)


def _bump(days: Floats, hour_utc: float, width_h: float) -> Floats:
    distance_h = (days * 24 - hour_utc + 12) % 24 - 12
    return np.exp(-0.5 * (distance_h / width_h) ** 2)


def _noise(name: str, position: Floats) -> Floats:
    """Return noise from -1 to 1, gliding between pseudo-random values at whole positions."""

    def at(knot: Floats) -> Floats:
        return np.sin(knot * 12.9898 + zlib.crc32(name.encode()) % 1000) * 43758.5453 % 1 * 2 - 1

    knot = np.floor(position)
    share = (1 - np.cos(np.pi * (position - knot))) / 2
    glide: Floats = at(knot) * (1 - share) + at(knot + 1) * share
    return glide
