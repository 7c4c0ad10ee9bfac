"""What exclusive groups capture beside fixed volumes, and how long they take.

    python -m benchmarks.revenue.groups [--data DIR] [small] [grid] [held-out] [link] [live]

Every figure is settled over perfect revenue, after wear, from the backfill's own replay.
"""

import sys
import tempfile
import time
from datetime import date, datetime
from pathlib import Path

from benchmarks.cases.configurations import case_config
from benchmarks.cases.market_data import MarketData
from benchmarks.harness import print_table, run_parts
from benchmarks.revenue.forecasts import gathered, on_bought_capacity, year_case, years_at_hand
from crosstide.config.loader import with_settings
from crosstide.config.root import Config
from crosstide.inputs.series import Inputs
from crosstide.replay.backfill import replay
from crosstide.service.core import open_service

# By name: the case, the table of prices, the first day, and the target for 5 groups of 24.
PERIODS = {
    "BE, 2024": ("small_home_2024", "be_gb_2024", date(2024, 1, 29), 0.975),
    "BE, quarter-hours": ("small_home_2024", "be_gb_2026", date(2025, 11, 1), 0.89),
    "BE and GB, 2024": ("small_both_2024", "be_gb_2024", date(2024, 1, 29), 0.825),
}
LIMITS = {"Fixed": (0, 24), "3 of 15": (3, 15), "5 of 24": (5, 24)}
HELD_OUT_YEARS = (2023,)
GRID_BATTERY = {
    "capacity_mwh": 100,
    "min_soc_mwh": 10,
    "initial_soc_mwh": 50,
    "charge_mw": 50,
    "discharge_mw": 50,
    "wear_cost_eur_per_mwh": 10,
}


def configured(case: str, data: MarketData, table: str, is_grid: bool = False) -> Config:
    config = on_bought_capacity(case_config(case, data, table))
    if not is_grid:
        return config
    changes = {f"battery.{key}": value for key, value in GRID_BATTERY.items()}
    changes |= {f"markets.{name}.lot_mw": 0.1 for name in config.markets}
    changes |= {"markets.GB.product_minutes": 60} if "GB" in config.markets else {}
    return with_settings(config, changes)


def with_groups(config: Config, groups: int, blocks: int) -> Config:
    limits = {"exclusive_groups": groups, "blocks_per_group": blocks}
    changes = {f"markets.{name}.{key}": n for name in config.markets for key, n in limits.items()}
    return with_settings(config, changes)


def measured(config: Config, inputs: Inputs) -> tuple[float, float, float]:
    """The capture rate, the share of days within the sheet's range, and processor seconds."""
    began_s = time.process_time()
    traded = replay(config, inputs, prices="forecast").settlement
    took_s = time.process_time() - began_s
    assert traded.figures["deviation_mwh"] == 0
    assert "no_groups" not in {notice["code"] for notice in traded.notices}
    earned_eur = traded.settled.problem.sum_by_day(traded.settled.dispatch.revenue_eur)
    within = [
        each["low_revenue_eur"] <= eur <= each["high_revenue_eur"]
        for each, eur in zip(traded.outlooks, earned_eur, strict=False)
    ]
    return traded.figures["capture_rate"], sum(within) / len(earned_eur), took_s


def capture_rates(data: MarketData, is_grid: bool) -> dict[str, bool]:
    rows, met = [], {}
    for name, (case, table, first, target) in PERIODS.items():
        config = configured(case, data, table, is_grid)
        inputs = gathered(config, first, None, "forecast")
        results = [measured(with_groups(config, *limits), inputs) for limits in LIMITS.values()]
        (*_, fixed_s), (rate, within, took_s) = results[0], results[-1]
        rates = (f"{each[0]:.1%}" for each in results)
        rows.append((name, *rates, f"{within:.0%}", f"{fixed_s:.0f} s", f"{took_s:.0f} s"))
        print(*rows[-1], sep=" | ", file=sys.stderr)
        if not is_grid:
            met[f"{target:.1%} in {name}"] = rate >= target
            met[f"{name} replays in under 30 s"] = took_s < 30
    print_table(rows, ("Prices", *LIMITS, "Within range", "Replay, fixed", "Replay, 5 of 24"))
    return met


def held_out(data: MarketData) -> dict[str, bool]:
    """A year that no setting was chosen on, and a pairing of markets that none was."""
    years, rows = years_at_hand(data, HELD_OUT_YEARS), []
    both = configured("small_both_2024", data, "be_gb_2026")
    periods = {f"BE, {year}": year_case("small_home_2024", data, year) for year in years}
    winter = gathered(both, date(2026, 1, 1), None, "forecast")
    periods["BE and GB, quarter-hours of 2026"] = both, winter
    for name, (config, inputs) in periods.items():
        rates = [measured(with_groups(config, groups, 24), inputs)[0] for groups in (0, 5)]
        rows.append((name, *rates))
    print_table(
        [(name, f"{a:.1%}", f"{b:.1%}") for name, a, b in rows], ("Prices", "Fixed", "5 of 24")
    )
    return {"groups gain on every held-out period": all(b > a for _, a, b in rows)}


def link(data: MarketData) -> dict[str, bool]:
    """The grid battery over Nemo Link's real flows, on bought and on spare capacity."""
    case, rows, rates = case_config("grid_2024", data), [], {}
    inputs = gathered(case, date(2024, 1, 29), None, "forecast")
    for capacity in ("bought", "spare"):
        for name, markets in {"Fixed volumes": (), "Groups at home": ("BE",)}.items():
            changes = {f"markets.{market}.exclusive_groups": 5 for market in markets}
            config = with_settings(case, {"markets.GB.link_capacity": capacity, **changes})
            figures = replay(config, inputs, prices="forecast").settlement.figures
            keys = "settled_revenue_eur", "perfect_revenue_eur", "deviation_mwh"
            rates[capacity, name] = rate = figures["capture_rate"]
            rows.append((capacity, name, *(f"{figures[key]:,.0f}" for key in keys), f"{rate:.1%}"))
    heads = "Capacity", "Orders", "Settled, EUR", "Perfect, EUR", "Deviation, MWh", "Capture rate"
    print_table(rows, heads)
    return {"no bids capture more than foresight": max(rates.values()) <= 1}


def live(data: MarketData) -> dict[str, bool]:
    """The daemon's first review after midnight: quarter-hours, both markets, lots and products."""
    config = with_groups(configured("small_both_2024", data, "be_gb_2026", is_grid=True), 5, 24)
    config, took_s = with_settings(config, {"bidding.enabled": True}), []
    for day in (date(2025, 11, 19), date(2026, 1, 14), date(2026, 2, 11), date(2026, 3, 28)):
        now_s = datetime(day.year, day.month, day.day, 9, tzinfo=config.zone).timestamp()
        with (
            tempfile.TemporaryDirectory() as folder,
            open_service(config, Path(folder), lambda now_s=now_s: now_s) as service,
        ):
            service.tick()
            first = service.store.documents.days_with_bids(day)
            service.reconfigure(with_settings(config, {"battery.wear_cost_eur_per_mwh": 11}))
            began_s = time.process_time()
            service.review()
            took_s.append(time.process_time() - began_s)
            sheet = service.store.documents.sheet(first[-1]).document
            assert sheet.revision == 2
            assert sheet.groups
    print("A review that revises the sheet:", ", ".join(f"{each:.1f} s" for each in took_s))
    return {"a live sheet in under 5 s": max(took_s) < 5}


PARTS = {
    "small": lambda data: capture_rates(data, is_grid=False),
    "grid": lambda data: capture_rates(data, is_grid=True),
    "held-out": held_out,
    "link": link,
    "live": live,
}


if __name__ == "__main__":
    run_parts(PARTS, __doc__)
