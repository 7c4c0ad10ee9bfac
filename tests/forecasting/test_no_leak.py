"""Every value that was not published at decision time is changed, and nothing decided moves."""

import numpy as np
import pytest

from crosstide.model.calendar import HOUR_S, midnight_s
from crosstide.model.positions import Positions
from tests.support.driven import BRUSSELS
from tests.support.market_history import day, file_config, replayed, synthetic_series

DAY = 30
# When the day's auctions start to deliver, and the morning before, when they close.
AUCTION_DAY_S = midnight_s(day(DAY), BRUSSELS)
GATE_S = AUCTION_DAY_S - 14 * HOUR_S
UNPUBLISHED_FROM_S = {
    "be": AUCTION_DAY_S,
    "gb": AUCTION_DAY_S,
    "rate": AUCTION_DAY_S,
    "flow": GATE_S,
    "capacity": AUCTION_DAY_S,
    "wind": AUCTION_DAY_S + 24 * HOUR_S,
}


def history():
    """The last published hour is missing, so that interpolation would tell of the next."""
    series = synthetic_series(DAY + 4)
    series["capacity"] = series["flow"][0], np.full(series["flow"][0].size, 1000.0)
    for name in ("gb", "rate"):
        at_s, values = series[name]
        values[at_s == AUCTION_DAY_S - HOUR_S] = np.nan
    return series


def scrambled(series, from_s):
    """Other values; and other steps too, for the home prices."""
    rng, changed = np.random.default_rng(1), {}
    for name, (at_s, values) in series.items():
        kept = at_s < from_s[name]
        later_s = np.arange(from_s[name], at_s[-1] + HOUR_S, 900 if name == "be" else HOUR_S)
        later = rng.uniform(0.1, 3, later_s.size) * np.nanmean(abs(values))
        changed[name] = np.append(at_s[kept], later_s), np.append(values[kept], later.round(4))
    return changed


def configured(folder, series, timezone="Europe/Brussels", lookahead_hours=24):
    return file_config(
        folder,
        series,
        battery={"capacity_mwh": 40},
        be={"wind_forecast": "wind"},
        nemo={"capacity_mw": "capacity"},
        timezone=timezone,
        planning={"lookahead_hours": lookahead_hours},
    )


def bids(config, last=DAY):
    """Up to the day's end: each step's start, powers, forecast prices and expected room."""
    expected = replayed(config, DAY - 1, last).settlement.expected
    steps = expected.problem.steps
    rows = [
        steps.start_s,
        expected.dispatch.market_mw,
        steps.market_buy_eur_per_mwh,
        steps.export_room_mw,
    ]
    assert abs(expected.dispatch.market_mw).sum(axis=1).all()
    return np.vstack(rows)[:, : expected.problem.offsets[2]].tolist()


@pytest.mark.parametrize("timezone", ["Europe/Brussels", "Europe/London", "UTC"])
def test_bids_do_not_depend_on_what_was_unpublished(tmp_path, timezone):
    other = scrambled(history(), UNPUBLISHED_FROM_S)
    real, changed = (
        configured(tmp_path / n, s, timezone) for n, s in (("a", history()), ("b", other))
    )
    assert bids(real) == bids(changed)


@pytest.mark.parametrize("name", UNPUBLISHED_FROM_S)
def test_bids_do_depend_on_what_was_published(tmp_path, name):
    earlier_s = UNPUBLISHED_FROM_S | {name: UNPUBLISHED_FROM_S[name] - 72 * HOUR_S}
    other = scrambled(history(), earlier_s)
    assert bids(configured(tmp_path / "a", history())) != bids(configured(tmp_path / "b", other))


def test_bids_do_not_depend_on_where_the_replay_ends(tmp_path):
    config = configured(tmp_path, history())
    assert bids(config) == bids(config, last=DAY + 3)


def test_look_ahead_on_published_prices_knows_nothing_after_its_day(tmp_path):
    other = scrambled(history(), dict.fromkeys(UNPUBLISHED_FROM_S, AUCTION_DAY_S + 24 * HOUR_S))

    def powers(folder, series, hours=24):
        config = configured(tmp_path / folder, series, lookahead_hours=hours)
        schedule = replayed(config, DAY - 3, DAY + 1, "published").schedule
        return Positions.of(schedule).on(schedule.problem.slice_days(0, 4)).tolist()

    assert powers("a", history()) == powers("b", other)
    assert powers("a", history()) != powers("a", history(), hours=0)
