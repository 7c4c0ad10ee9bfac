"""A month of real prices through the daemon, with events, under its rules (tests/life).

    python -m benchmarks.soak.month [--data DIR] [--first 2025-06-01] [--days 30] [--seed 1]

The configuration is config/trader.toml with a site, and with files in place of its sources. Each
day's values come out on the day before, at the hours in `FEEDS`. The data has only realised flows,
so they stand in for the schedule. The site's sun is Belgium's; its load and the events are made up.
The trader submits every new revision of a sheet or an offer at once.
"""

import argparse
import random
import time
import tomllib
from datetime import date, timedelta
from datetime import time as clock_time
from pathlib import Path

import pandas as pd

from benchmarks.cases.market_data import QUARTER_HOURS_FROM_S, MarketData
from benchmarks.harness import ROOT, print_table, run, verdict
from benchmarks.soak.sequences import quieten
from crosstide.config.loader import parse_config
from crosstide.errors import InputError
from tests.life import happenings
from tests.life.connection import Site
from tests.life.judge import BrokenRuleError
from tests.life.life import Life
from tests.life.sequences import patience, scratch_folder
from tests.life.world import (
    ABROAD,
    DAY_S,
    HOME,
    HOUR_S,
    LINK,
    ONE_DAY,
    QUARTER_S,
    Feed,
    Markets,
    Reserve,
    Settings,
    at_hour_s,
    local,
)

# Each series' table and column, and the hour at which the next day's values come out.
FEEDS = {
    HOME: ("be_gb_2026", "be_price", 13),
    ABROAD: ("be_gb_2026", "gb_price", 11),
    "per_eur": ("be_gb_2026", "gbp_per_eur", 11),
    "flow": ("be_gb_2026", "nemo_flow", 15),
    "realised_flow": ("be_gb_2026", "nemo_flow", 24),
    "FCR": ("be_extras", "fcr_eur_per_mw_h", 9),
    "export_rent": ("be_extras", "export_rent", 9),
    "import_rent": ("be_extras", "import_rent", 9),
    "generation": ("be_extras", "solar_mw", 0),
}
# Belgium's solar power is scaled down by this, to a peak of about 40 MW.
SOLAR_SHARE = 0.005
SITE = Site(
    import_mw=40.0,
    export_mw=55.0,
    tight_hours=(18,),
    tight_import_mw=12.0,
    tight_export_mw=55.0,
    import_fee_eur_per_mwh=6.0,
    export_fee_eur_per_mwh=1.0,
)
# What the judge is told of the configuration. `require_trader_toml` holds it to the file.
TRADER = Settings(
    rent_eur_per_mwh=None,
    is_bidding=True,
    exclusive_groups=5,
    blocks_per_group=24,
    markets_with_groups=(HOME,),
    lot_mw=0.1,
    gate_abroad=clock_time(10, 50),
    site=SITE,
    reserves=(Reserve("FCR", max_mw=8.0, block_hours=4, sustain_minutes=25.0, lot_mw=1.0),),
    tolerance_mwh=2.0,
    buys_capacity=True,
    requires_submission=True,
    has_separate_gates=True,
)
# Enough for the price model, which wants 14.
HISTORY_DAYS = 21
# One of them lies between the gate abroad and the gate at home.
TICK_HOURS = (0, 9, 11, 15)
HAPPENINGS_PER_DAY = 2
# Once in this many days, one more comes when only Great Britain's gate has closed.
DAYS_PER_LATE_CHANGE = 3


def read_markets(data: MarketData, folder: Path, first: date, last: date) -> Markets:
    start_s, end_s = at_hour_s(first - timedelta(HISTORY_DAYS)), at_hour_s(last + 3 * ONE_DAY)
    if start_s < QUARTER_HOURS_FROM_S < end_s:
        raise InputError("Belgium's steps change in or around these days; give another --first")
    series = {}
    for name, (table, column, due_hour) in FEEDS.items():
        step_s = QUARTER_S if name == HOME and start_s >= QUARTER_HOURS_FROM_S else HOUR_S
        times = pd.to_datetime(range(start_s, end_s, step_s), unit="s", utc=True)
        values = data.column(table, column).reindex(times)
        if values.hasnans:
            raise InputError(f"{column} has gaps in or around these days; give another --first")
        values = (values * SOLAR_SHARE).round(3) if name == "generation" else values
        series[name] = Feed(start_s, step_s, values.tolist(), due_hour)
    loads_mw = [16.0 if 7 <= local(s).hour < 20 else 5.0 for s in range(start_s, end_s, HOUR_S)]
    return Markets(folder, series | {"load": Feed(start_s, HOUR_S, loads_mw, due_hour=9)})


def require_trader_toml(markets: Markets) -> None:
    """Raise InputError unless `TRADER` gives just what the file does, with our files and site."""
    tables = tomllib.loads((ROOT / "config/trader.toml").read_text())
    spec = markets.spec
    del tables["orders"]  # only the export reads the exchange's ids
    tables["site"] = SITE.table(markets)
    tables["reserves"]["FCR"]["price"] = spec("FCR")
    tables["markets"][HOME]["price"] = spec(HOME)
    tables["markets"][ABROAD] |= {
        "price": spec(ABROAD),
        "per_eur": spec("per_eur"),
        "rent_eur_per_mwh": spec("export_rent"),
        "import_rent_eur_per_mwh": spec("import_rent"),
    }
    tables["links"][LINK] |= {"flow": spec("flow"), "realised_flow": spec("realised_flow")}
    wanted, found = dict(parse_config(tables)), dict(TRADER.config(markets))
    if others := [name for name in wanted if wanted[name] != found[name]]:
        raise InputError(f"config/trader.toml has changed in {others}; bring TRADER into line")


def misprint(life: Life, rng: random.Random) -> None:
    """Wrong prices are published, and put right before any of them is delivered."""
    name = rng.choice(life.settings.markets)
    feed = life.markets.series[name]
    real = list(feed.values)
    happenings.move_prices(life, rng, name)
    life.tick()
    life.note(f"{name} is put right")
    feed.values = real
    life.markets.write()
    life.tick()


def delay(life: Life, rng: random.Random) -> None:
    name = rng.choice([HOME, ABROAD, "flow", "FCR", "load"])
    life.note(f"the next values of {name} will be late")
    life.markets.series[name].is_late = True


WEIGHTS = {
    **happenings.WEIGHTS,
    # These would replace real prices by made-up ones.
    happenings.correct: 0,
    happenings.correct_results: 0,
    happenings.reload_reserves: 0,
    misprint: 2,
    delay: 2,
}


def late_change(life: Life, rng: random.Random) -> None:
    """The sheet must change, and work around the orders that are already bound."""
    rng.choice([happenings.report, happenings.block_tomorrow, happenings.outage])(life, rng)


def put_right(life: Life) -> None:
    """Each morning, so that no outage or odd setting empties the rest of the month."""
    for feed in life.markets.feeds.values():
        feed.is_late = False
    now = vars(life.settings)
    if changes := {key: value for key, value in vars(TRADER).items() if value != now[key]}:
        life.reload(changes)
    life.tick()
    for key, event in life.open_events.items():
        if event.start_s < life.now_s and not event.end_s:
            life.withdraw(key)
    life.back_up()


def live_day(life: Life, day: date, rng: random.Random) -> None:
    ticks = [(at_hour_s(day, hour) + 30, life.tick) for hour in TICK_HOURS]
    morning = at_hour_s(day, 6), lambda: put_right(life)
    events = [
        (
            at_hour_s(day) + rng.randrange(DAY_S - HOUR_S),
            lambda: happenings.happen(life, rng, WEIGHTS),
        )
        for _ in range(HAPPENINGS_PER_DAY)
    ]
    if day.toordinal() % DAYS_PER_LATE_CHANGE == 0:
        at_s = TRADER.market_gate_s(ABROAD, day + ONE_DAY) + 300
        events.append((at_s, lambda: late_change(life, rng)))
    for at_s, act in sorted([*ticks, morning, *events], key=lambda each: each[0]):
        if at_s >= life.now_s:
            life.wait(at_s - life.now_s)
            act()


def live_month(life: Life, days: list[date], rng: random.Random) -> None:
    """The first day's offer and bids are due on the morning before it."""
    life.tick()
    for hour in TICK_HOURS[1:]:
        life.wait(at_hour_s(life.today, hour) - life.now_s)
        life.tick()
    for day in days:
        live_day(life, day, rng)
    life.wait(max(at_hour_s(days[-1] + ONE_DAY) - life.now_s, 0))
    put_right(life)


def main(data: MarketData, options: argparse.Namespace) -> int:
    quieten()
    days = [options.first + timedelta(count) for count in range(options.days)]
    began_s, broken = time.process_time(), None
    with scratch_folder() as folder, patience(3600):
        markets = read_markets(data, folder, days[0], days[-1])
        require_trader_toml(markets)
        life = Life(folder, markets, TRADER, at_hour_s(days[0] - ONE_DAY, 6))
        life.start()
        try:
            live_month(life, days, random.Random(options.seed))
        except BrokenRuleError as error:
            print(*life.log[-25:], error, "", sep="\n")
            broken = f"rule {error.rule}, on {life.today}"
        finally:
            life.stop()
    rows = [(f"{rule}. {case}", n) for (rule, case), n in sorted(life.judge.counts.items())]
    print_table(rows, ("Rule, and the case that was checked", "Times"))
    plans = [plan for day, plan in life.judge.published["plan"].items() if day in days]
    settlements = [row for day, row in life.judge.settlements.items() if day in days]
    # A day has no bids, and so no settlement, if a happening switched bidding off over its gate.
    bid_days = [day for day in days if day in life.judge.published["bids"]]
    settled = sum(row["status"] == "final" for row in settlements)
    figures = {
        "Days planned": len(plans),
        "Days without bids": ", ".join(str(day) for day in days if day not in bid_days) or "none",
        "Calls judged": life.judge.looks,
        "Revisions": sum(plan.revision for plan in plans),
        "Revenue, EUR": f"{sum(plan.document['revenue_eur'] for plan in plans):,.0f}",
        "Days settled": settled,
        "Broken": broken or "none",
        "CPU s": f"{time.process_time() - began_s:.0f}",
    }
    print_table(list(figures.items()), ("", f"From {days[0]}"))
    is_settled = settled == len(bid_days)
    return verdict(
        {"no rule was broken": not broken, "every day with bids was settled": is_settled}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=date.fromisoformat, default=date(2025, 6, 1))
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1, help="of the events")
    run(main, parser)
