"""What offers of FCR capture beside two simple rules, and how fast reserves are chosen.

    python -m benchmarks.revenue.reserves [--data DIR] [capture] [speed]

A capture rate is settled revenue over that of perfect foresight, which chooses reserves and trades
together. Both are after wear, and come from the backfill's own replay.
"""

import sys
import time
from datetime import date
from unittest import mock

from benchmarks.cases.configurations import case_config
from benchmarks.cases.market_data import MarketData
from benchmarks.harness import print_table, run_parts
from benchmarks.revenue.forecasts import gathered
from crosstide.config.loader import with_settings
from crosstide.replay import bidding
from crosstide.replay.backfill import replay
from crosstide.trading.reserves import ladders

TARGET = 0.95
BIDDERS = {"fixed volumes": {}, "groups": {"markets.BE.exclusive_groups": 5}}
# By year and max_mw. The last is the 80% of the rating that prequalification allows.
ROWS = {(2024, 20): BIDDERS, (2025, 20): BIDDERS, (2025, 40): ["fixed volumes"]}


def at_any_price(trading, likely_mw, at, levels_mw):
    return ladders._at_any_price(levels_mw[-1])


def captured(config, inputs, perfect, rungs=ladders._Trading.rungs) -> float:
    with mock.patch.object(ladders._Trading, "rungs", rungs):
        figures = bidding.trade(config, inputs, perfect, lambda days: None).figures
    assert figures["deviation_mwh"] == 0
    return figures["capture_rate"]


def capture(data: MarketData) -> dict[str, bool]:
    """From 29 January, so that the first forecast has four weeks of history."""
    rows, met = [], {}
    for (year, most_mw), bidders in ROWS.items():
        config = with_settings(case_config(f"fcr_{year}", data), {"reserves.FCR.max_mw": most_mw})
        assert not list(config.prequalification_notices())
        inputs = gathered(config, date(year, 1, 29), None, "forecast")
        perfect = replay(config, inputs).schedule
        for name in bidders:
            bids = with_settings(config, BIDDERS[name])
            never, always, laddered = (
                captured(bids.model_copy(update={"reserves": {}}), inputs, perfect),
                captured(bids, inputs, perfect, at_any_price),
                captured(bids, inputs, perfect),
            )
            rates = (f"{each:.1%}" for each in (never, always, laddered))
            rows.append((year, most_mw, name, *rates))
            print(*rows[-1], sep=" | ", file=sys.stderr)
            met[f"{TARGET:.0%} in {year} with {most_mw} MW and {name}"] = laddered >= TARGET
    print_table(rows, ("Year", "`max_mw`", "Bids", "Never offering", "Always offering", "Ladders"))
    return met


def speed(data: MarketData) -> dict[str, bool]:
    rows, met = [], {}
    for case in ("fcr_2025", "everything_2025"):
        config = case_config(case, data)
        inputs = gathered(config, None, None, "published")
        began_s = time.process_time()
        schedule = replay(config, inputs).schedule
        took_s = time.process_time() - began_s
        plain = replay(config.model_copy(update={"reserves": {}}), inputs).schedule
        profits_eur = ((s.dispatch.revenue_eur - s.wear_cost_eur).sum() for s in (plain, schedule))
        rows.append((case, *(f"{each:,.2f}" for each in profits_eur), f"{took_s:.0f} s"))
        met[f"{case} in under a minute"] = took_s < 60
    print_table(rows, ("Case", "EUR after wear, without FCR", "With FCR", "Time with FCR"))
    return met


PARTS = {"capture": capture, "speed": speed}


if __name__ == "__main__":
    run_parts(PARTS, __doc__)
