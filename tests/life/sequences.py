"""A seed's sequence: a synthetic world, a daemon brought to a telling hour, and what happens then.

Twenty seeds in a row share their opening, which is played once and copied.
"""

import contextlib
import copy
import random
import shutil
import tempfile
from collections import Counter
from datetime import date
from pathlib import Path
from unittest import mock

from crosstide.service import reviews
from tests.life import happenings
from tests.life.life import Life
from tests.life.shortcuts import sharing_work
from tests.life.world import (
    ABROAD,
    HOME,
    HOUR_S,
    QUARTER_S,
    RESERVES,
    Feed,
    Markets,
    Settings,
    at_hour_s,
)
from tests.support.plans import DAY_PRICES

SEEDS_PER_OPENING = 20
# Each seed has this many after the opening's, or one fewer.
HAPPENINGS = 2
# The first two are just before the clocks change.
FIRST_DAYS = (date(2026, 3, 28), date(2026, 10, 24), date(2026, 6, 9), date(2026, 1, 13))
DAYS = 9
# Where the opening ends, in hours after the first midnight. Bids are first delivered on day two.
HOURS = (6.9, 7.3, 8.6, 11.2, 12.7, 15.9, 16.02, 16.02, 17.4, 18.1, 19.8, 22.9, 23.7)
BIDDING_HOURS = (
    10.5,
    11.8,
    11.9,
    11.99,
    12.6,
    23.8,
    25.2,
    31.3,
    33.1,
    35.9,
    40.02,
    41.4,
    42.1,
    47.7,
)
# Reserves are first offered at 06:00, and held on day two.
RESERVE_HOURS = (
    6.5,
    7.9,
    7.99,
    9.2,
    11.9,
    13.5,
    23.7,
    23.95,
    24.2,
    27.5,
    31.9,
    33.1,
    37.3,
    39.9,
    47.8,
)
# The chance of each feature. Every fifth opening has them all.
FEATURES = {
    "a site": 0.55,
    "a priced link": 0.3,
    "bids": 0.3,
    "exclusive groups": 0.12,
    "reserves": 0.4,
    "look-ahead": 0.2,
    "a tolerance": 0.5,
}
# A rare day in quarter-hours would take the whole of the default minute.
TIME_LIMIT_S = 8.0
ALL_FEATURES = "all of these together"
_OPENING_WEIGHTS = happenings.WEIGHTS | dict.fromkeys(
    (happenings.sleep, happenings.downtime, happenings.correct), 0
)
_MEMORY = Path("/dev/shm")


@contextlib.contextmanager
def scratch_folder():
    """In memory where that is offered, since the store syncs every commit."""
    with tempfile.TemporaryDirectory(dir=_MEMORY if _MEMORY.is_dir() else None) as folder:
        yield Path(folder)


def patience(seconds):
    """How long the daemon lets a solve run before it publishes a stopgap."""
    return mock.patch.object(reviews, "PATIENCE_S", seconds)


def features_of(opening):
    """The names, among `FEATURES`, of what this opening starts with."""
    if opening % 5 == 3:
        return {*FEATURES, ALL_FEATURES}
    rng = random.Random(f"features {opening}")
    features = {name for name, chance in FEATURES.items() if rng.random() < chance}
    return features | ({"bids"} if "exclusive groups" in features else set())


class Player:
    """Plays sequences one after another, in one folder."""

    def __init__(self, folder, length=HAPPENINGS):
        self.length = length
        self._folder, self._saved = folder / "life", folder / "opening"
        self._opening = self._number = None
        self.counts, self.log = Counter(), []

    def play(self, seed, leaving_out=()):
        """A failure's notes hold the seed and all that happened."""
        try:
            life = self._opened(seed)
            rng, self.log = random.Random(f"sequence {seed}"), life.log
            is_hasty = rng.random() < 0.05
            life.note(f"seed {seed}" + ", with a stopgap before every solve" * is_hasty)
            with self._running(life), patience(0 if is_hasty else 3600):
                if rng.random() < 0.45:
                    life.tick()
                for index in range(self.length - (rng.random() < 0.45)):
                    if index not in leaving_out:
                        happenings.happen(life, random.Random(f"happening {seed} {index}"))
        except Exception as error:
            replay = f"Replay it with: python -m benchmarks.soak.sequences --replay {seed}"
            replay += f" --length {self.length}" * (self.length != HAPPENINGS)
            error.add_note("\n".join([*self.log, replay]))
            raise

    def open(self, seed):
        """Play the seed's opening and keep a copy of it, unless that is the one already kept."""
        number = seed // SEEDS_PER_OPENING
        if number == self._number:
            return
        self._number, rng = None, random.Random(f"opening {number}")
        for folder in (self._folder, self._saved):
            shutil.rmtree(folder, ignore_errors=True)
        self._folder.mkdir()
        life, until_s = _new_life(self._folder, rng, features_of(number))
        self.log = life.log
        with self._running(life), patience(3600):
            _open(life, rng, until_s)
        shutil.copytree(self._folder, self._saved)
        self._opening, self._number = life, number

    def forget_opening(self):
        self._number = None

    def _opened(self, seed):
        self.open(seed)
        shutil.rmtree(self._folder)
        shutil.copytree(self._saved, self._folder)
        return copy.deepcopy(self._opening)

    @contextlib.contextmanager
    def _running(self, life):
        life.judge.counts.clear()
        life.start()
        try:
            with sharing_work():
                yield
        finally:
            life.stop()
            self.counts += life.judge.counts


def _new_life(folder, rng, features):
    """Draw a world with these features. Returns its life, and the time when its opening ends."""
    first_day, is_bidding, sells_reserves = (
        rng.choice(FIRST_DAYS),
        "bids" in features,
        "reserves" in features,
    )
    # Quarter-hours cost several times as much, so they come with few other features.
    has_quarters = rng.random() < (0.3 if len(features) < 3 else 0.04)
    settings = _some_settings(rng, features, has_quarters)
    step_s = QUARTER_S if has_quarters else HOUR_S
    markets = _synthetic_markets(folder, rng, first_day, step_s, is_bidding or sells_reserves)
    markets.series |= _other_series(rng, at_hour_s(first_day), features)
    hours = rng.choice(RESERVE_HOURS if sells_reserves else BIDDING_HOURS if is_bidding else HOURS)
    until_s = at_hour_s(first_day) + int(hours * HOUR_S)
    start_s = until_s - 5 * HOUR_S
    if is_bidding or sells_reserves:
        start_s = at_hour_s(first_day, 6 if sells_reserves else 10)
    markets.publish(start_s)
    life = Life(folder, markets, settings, start_s)
    life.note(f"{settings}, in steps of {markets.step_s // 60} minutes")
    return life, until_s


def _some_settings(rng, features, has_quarters):
    is_priced = "a priced link" in features
    has_abroad, has_forecast = (
        is_priced or rng.random() < 0.4,
        bool({"bids", "reserves"} & features),
    )
    products = [(ABROAD,), (), *([(ABROAD,), (HOME, ABROAD), (HOME,)] if has_quarters else [])]
    return Settings(
        max_cycles=rng.choice([None, None, None, None, 1.0, 1.5, 50.0]),
        markets=(HOME, ABROAD) if has_abroad else (HOME,),
        hourly_products=rng.choice(products),
        rent_eur_per_mwh=None if is_priced else 5.0,
        levy_eur_per_mwh=rng.choice([0.0, 15.0]) if is_priced else 0.0,
        link_mw=rng.choice([30.0, 1000.0]),
        standing_floor_mwh=rng.choice([0.0, 0.0, 0.0, 50.0]),
        is_bidding="bids" in features,
        forecast=rng.choice(["good", "good", "good", "wrong"]) if has_forecast else None,
        exclusive_groups=rng.choice([2, 2, 5]) if "exclusive groups" in features else 0,
        markets_with_groups=rng.choice([(HOME,), (HOME, ABROAD)]),
        site=happenings.some_site(rng) if "a site" in features else None,
        lookahead_hours=rng.choice([4, 4, 4, 24]) if "look-ahead" in features else 0,
        reserves=happenings.some_reserves(rng) if "reserves" in features else (),
        tolerance_mwh=rng.choice([0.5, 2.0, 2.0]) if "a tolerance" in features else 0.0,
        time_limit_s=TIME_LIMIT_S,
    )


def _other_series(rng, start_s, features):
    """Made up, by the hour: the prices of reserves and of the link, and the site's series."""
    hours, series = range(DAYS * 24), {}

    def feed(values, due_hour):
        return Feed(start_s, HOUR_S, [round(value, 2) for value in values], due_hour)

    for name in RESERVES if "reserves" in features else ():
        # A price that is out at 07:00 is no result until the gate.
        series[name] = feed(happenings.reserve_prices(rng, len(hours)), rng.choice([7, 8, 9, 9]))
    due_hour = rng.choice([0, 0, 10])
    for name in ("import_rent", "export_rent") if "a priced link" in features else ():
        series[name] = feed((max(rng.uniform(-8, 16), 0) for _ in hours), due_hour)
    if "a site" in features:
        base_mw, peak_mw, sun_mw = (
            rng.choice([0, 2, 8]),
            rng.choice([0, 10, 24]),
            rng.choice([0, 20, 45]),
        )
        loads_mw = (
            base_mw * rng.uniform(0.8, 1.2) + peak_mw * (h % 24 in (8, 19, 20)) for h in hours
        )
        series["load"] = feed(loads_mw, rng.choice([0, 0, 9, 15]))
        shares = (max(1 - abs(h % 24 - 13) / 5, 0) * rng.uniform(0.6, 1) for h in hours)
        series["generation"] = feed((sun_mw * share for share in shares), 0)
    return series


def _synthetic_markets(folder, rng, first_day, home_step_s, has_forecasts):
    """Made up: two peaks a day, noise, and now and then a negative midday.

    The file is read at every start, so it holds no more than is needed.
    """
    start_s, series = at_hour_s(first_day), {"flow": 0, "per_eur": 0.85}
    dips_eur = [rng.choice([0, 0, 0, 30]) for _ in range(DAYS)]
    for market, step_s, scale, due_hour in ((HOME, home_step_s, 1, 13), (ABROAD, HOUR_S, 0.9, 11)):
        usual = [price - dip * (price < 25) for dip in dips_eur for price in DAY_PRICES]
        hourly = [scale * price + rng.uniform(-12, 12) for price in usual]
        prices = [price + rng.uniform(-4, 4) for price in hourly for _ in range(HOUR_S // step_s)]
        feeds = {market: (prices, due_hour)}
        if has_forecasts:
            feeds[f"{market}_good"] = [price + rng.uniform(-6, 6) for price in prices], 0
            feeds[f"{market}_wrong"] = [170 - price for price in prices], 0
        for name, (values, hour) in feeds.items():
            series[name] = Feed(start_s, step_s, [round(value, 2) for value in values], hour)
    return Markets(folder, series)


def _pass_the_gates(life, rng, until_s):
    """Results may be late. A tick follows each auction, and comes before the next day's gate."""
    for name in RESERVES:
        if rng.random() < 0.3:
            life.note(f"the next results of {name} will be late")
            life.markets.series[name].is_late = True
    for at_s in [life.now_s + hours * HOUR_S for hours in (4, 8, 24)]:
        if at_s < until_s - HOUR_S:
            life.wait(at_s - life.now_s)
            life.tick()


def _open(life, rng, until_s):
    """Tick now and then until that time, with a backup and a happening or two on the way."""
    life.tick()
    life.back_up()
    # A day may be delivered before its load, or even its home prices, are known.
    for name, chance in (("load", 0.25), (HOME, 0.15 * life.settings.is_bidding)):
        if name in life.markets.series and rng.random() < chance:
            life.note(f"the next values of {name} will be late")
            life.markets.series[name].is_late = True
    if life.markets.has_reserves:
        _pass_the_gates(life, rng, until_s)
    elif until_s - life.now_s > 20 * HOUR_S:
        life.wait(4 * HOUR_S)
        life.tick()
    # With no plan for tomorrow, each revision costs half as much.
    if late := rng.choice([None, HOME, HOME, HOME, ABROAD]):
        life.note(f"the next prices of {late} will be late")
        life.markets.series[late].is_late = True
    for before_s in rng.choice([(), (600,), (HOUR_S,), (HOUR_S, 600)]):
        life.wait(max(until_s - before_s - life.now_s, 0))
        happenings.choose(rng, _OPENING_WEIGHTS)(life, rng)
    life.wait(max(until_s - life.now_s, 0))
    life.tick()
