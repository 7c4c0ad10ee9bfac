"""What bids on forecasts capture, beside simple forecasts, and what look-ahead adds.

    python -m benchmarks.revenue.forecasts

Every forecast goes through the same replay. The simple ones are plugged in as `price_forecast`.
"""

import argparse
import sys
import time
from dataclasses import replace
from datetime import date

import numpy as np

from benchmarks.cases.configurations import case_config
from benchmarks.cases.market_data import TABLES, MarketData
from benchmarks.harness import print_table, run, verdict
from crosstide.config.loader import with_settings
from crosstide.config.root import Config
from crosstide.forecasting.history import Prices
from crosstide.forecasting.tables import Layout, ratio
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.inputs.series import Input, Inputs, Origin
from crosstide.model.calendar import days_between
from crosstide.replay.backfill import Replay, gather_history, replay

# The defaults were chosen on these years, and never on the held-out ones.
YEARS, HELD_OUT = (2019, 2020, 2024, 2025), (2022, 2023)
# The held-out years are converted at one rate.
HELD_OUT_GBP_PER_EUR = 0.86
BASELINE_DAYS = {"Yesterday": 1, "14-day mean": 14}
BATTERIES = {"small_home_2024": "BE", "small_both_2024": "BE and GB"}


def gathered(config: Config, first: date | None, last: date | None, prices: Prices) -> Inputs:
    return gather_history(patient_gatherer(config, NoArchive()), first, last, prices)


def years_at_hand(data: MarketData, years: tuple[int, ...]) -> list[int]:
    """A folder need not hold the held-out years."""
    absent = [year for year in years if year in HELD_OUT and not data.has(f"be_gb_{year}")]
    for year in absent:
        print(f"{year} is left out: --data holds no be_gb_{year}.csv", file=sys.stderr)
    return sorted(set(years) - set(absent))


def on_bought_capacity(config: Config) -> Config:
    """Rent is then due on all the capacity that the orders abroad need, used or idle."""
    abroad = (name for name, each in config.markets.items() if each.route)
    return with_settings(config, {f"markets.{name}.link_capacity": "bought" for name in abroad})


def year_case(case: str, data: MarketData, year: int) -> tuple[Config, Inputs]:
    """The case on a year's prices, from 29 January, with that January as history."""
    config = on_bought_capacity(case_config(case, data, f"be_gb_{year}"))
    if year in HELD_OUT and "GB" in config.markets:
        config = with_settings(config, {"markets.GB.per_eur": HELD_OUT_GBP_PER_EUR})
    return config, gathered(config, date(year, 1, 29), TABLES[f"be_gb_{year}"].last, "forecast")


def with_mean_of_days(config: Config, inputs: Inputs, days: int) -> Inputs:
    layout = Layout(days_between(date(inputs.days[0].year, 1, 1), inputs.days[-1]), config.zone)
    forecasts = {}
    for name in config.market_names:
        series = inputs.series(f"markets.{name}.price")
        table, minutes = layout.table(series), layout.step_minutes(series)
        earlier = np.array([np.roll(table, back, axis=0) for back in range(1, days + 1)])
        means = ratio(np.nansum(earlier, axis=0), (~np.isnan(earlier)).sum(axis=0))
        forecast = layout.series(means, 60)
        # In the steps of the day before.
        per_slot = layout.series(np.roll(minutes, 1)[:, None] * np.ones(96), 60).values
        forecast = replace(forecast, step_minutes=per_slot.astype(np.int64) * forecast.known)
        forecasts[f"markets.{name}.price_forecast"] = Input.of(forecast, Origin("baseline"))
    return inputs.with_inputs(forecasts)


def revenue_eur(result: Replay) -> float:
    return float(result.schedule.dispatch.revenue_eur.sum())


def capture(config: Config, inputs: Inputs) -> tuple[float, float]:
    """The capture rate, and the seconds of processor time that the replay took."""
    began_s = time.process_time()
    result = replay(config, inputs, prices="forecast")
    figures = result.settlement.figures
    return figures["capture_rate"], time.process_time() - began_s


def capture_rates(data: MarketData) -> dict[str, bool]:
    rows, rates, slowest_s, beats_baselines = [], {}, 0.0, True
    years = years_at_hand(data, YEARS + HELD_OUT)
    for case, markets in BATTERIES.items():
        for year in years:
            config, inputs = year_case(case, data, year)
            simple = [with_mean_of_days(config, inputs, days) for days in BASELINE_DAYS.values()]
            baselines = [capture(config, each)[0] for each in simple]
            rates[case, year], took_s = capture(config, inputs)
            slowest_s = max(slowest_s, took_s)
            beats_baselines &= rates[case, year] > max(baselines)
            shares = (f"{rate:.1%}" for rate in (*baselines, rates[case, year]))
            label = f"{year}, held out" if year in HELD_OUT else str(year)
            rows.append((markets, label, *shares, f"{took_s:.1f} s"))
    print_table(rows, ("Markets", "Year", *BASELINE_DAYS, "crosstide", "Replay"))
    return {
        "89% at home in 2024": rates["small_home_2024", 2024] >= 0.89,
        "78% in both markets in 2024": rates["small_both_2024", 2024] >= 0.78,
        "above both baselines in every year": beats_baselines,
        "a year in under 30 s": slowest_s < 30,
    }


def looking_ahead_eur(config: Config, hours: int, is_known: bool = False) -> float:
    config = with_settings(config, {"planning.lookahead_hours": hours})
    inputs = gathered(config, None, None, "published")
    if is_known:
        prices = {key: each for key, each in inputs.by_name.items() if key.endswith(".price")}
        inputs = inputs.with_inputs({f"{key}_forecast": each for key, each in prices.items()})
    return revenue_eur(replay(config, inputs))


def lookahead_gains(data: MarketData) -> dict[str, bool]:
    horizons = {"None": (0,), "24 h": (24,), "48 h": (48,), "24 h, prices known": (24, True)}
    earned = {
        case: [
            looking_ahead_eur(case_config(case, data), *horizon) for horizon in horizons.values()
        ]
        for case in ("small_both_2024", "long_2024")
    }
    rows = [
        (case, f"{none:,.0f}", *(f"{eur:,.0f} ({eur / none - 1:+.2%})" for eur in others))
        for case, (none, *others) in earned.items()
    ]
    print_table(rows, ("Revenue in EUR", *horizons))
    short, long = earned.values()
    return {
        "look-ahead earns the eight-hour battery 75,200 EUR": long[1] >= 75_200,
        "and costs the two-hour battery at most 0.3%": short[1] >= 0.997 * short[0],
    }


def main(data: MarketData, options: argparse.Namespace) -> int:
    return verdict(capture_rates(data) | lookahead_gains(data))


if __name__ == "__main__":
    run(main, argparse.ArgumentParser(description=__doc__))
