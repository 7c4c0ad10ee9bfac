"""What a forecast may be made from: published values, over the days that it needs."""

from collections.abc import Mapping
from datetime import date
from typing import Literal, TypedDict
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.config.root import Config
from crosstide.inputs.fill import without
from crosstide.inputs.required import PLAN_ONLY, Purpose, role_of
from crosstide.inputs.series import Input, Inputs
from crosstide.model.calendar import HOUR_S, midnight_s
from crosstide.model.series import Series

# Poorest first.
Method = Literal["none", "profile", "model", "own"]

WINDOW_DAYS = 180
LEAST_MODEL_DAYS = 14
# With no prices for this long there is nothing to go on.
STALE_DAYS = 14


Prices = Literal["published", "forecast"]
# Series by dotted key, with nothing made up in them.
History = Mapping[str, Series]

# An auction day may begin before the local one does.
HISTORY_DAYS = WINDOW_DAYS + 2
_CENTRAL_EUROPE = "Europe/Brussels"


class Gathering(TypedDict):
    purposes: tuple[Purpose, ...]
    history_days: int


def gathering_for(config: Config, prices: Prices = "published") -> Gathering:
    """Return which series a backfill must gather, and how many days of history."""
    if prices == "forecast":
        return Gathering(purposes=("plan", "forecast", "settlement"), history_days=HISTORY_DAYS)
    if config.planning.lookahead_hours:
        return Gathering(purposes=("plan", "forecast"), history_days=HISTORY_DAYS)
    return Gathering(purposes=PLAN_ONLY, history_days=0)


def known_in(inputs: Inputs) -> dict[str, Series]:
    """Return each series' real values. An interpolated one would reveal the value after it."""
    return {name: _published(name, each) for name, each in inputs.by_name.items()}


def merged(newer: History, older: History) -> dict[str, Series]:
    both = {**older, **newer}
    for name in newer.keys() & older.keys():
        new, old = newer[name], older[name]
        span_s = min(new.start_s, old.start_s), max(new.end_s, old.end_s)
        both[name] = new.window(*span_s).filled_from(old)
    return both


def auction_zone(zone: ZoneInfo, day: date) -> ZoneInfo:
    """Return the time zone in which whole days of prices become known.

    Europe's auctions, Great Britain's too, cover Central European days. So a day in London or in
    UTC learns its last hours only with the next day's auction.
    """
    central = ZoneInfo(_CENTRAL_EUROPE)
    return central if 0 < midnight_s(day, zone) - midnight_s(day, central) <= 3 * HOUR_S else zone


def _published(name: str, each: Input) -> Series:
    # The last known exchange rate is a stand-in, and still the best there is.
    made_up = ("interpolated",) if role_of(name).key == "per_eur" else ("interpolated", "stand_in")
    is_real = np.array(
        [origin.kind not in (*made_up, "estimate") for origin in each.origins] + [False]
    )
    return without(each.series, ~is_real[each.origin_index])
