"""How long /metrics takes over HTTP, with two days stored and with ten years.

Run `python -m benchmarks.speed.metrics`. The data is synthetic: two markets in quarter-hours, and
for each earlier day a copy of today's plan and a settlement. It fails if ten years take over 50 ms.
"""

import statistics
import sys
import tempfile
import time
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import requests
from tabulate import tabulate

from crosstide.cli.demo import DEMO_CONFIG
from crosstide.config.loader import load_config, with_settings
from crosstide.logs import configure_logging
from crosstide.model.calendar import instant_s
from crosstide.service.core import Service, open_service
from crosstide.service.web.server import HttpServer

TODAY = date(2026, 3, 10)
EARLIER_DAYS = 3653
SCRAPES = 200
MOST_MS = 50


def store_earlier_days(service: Service) -> None:
    store = service.store
    plan = store.documents.plan(TODAY)
    revenue_eur = plan.document.revenue_eur
    settlement = {
        "status": "final",
        "expected_revenue_eur": revenue_eur,
        "settled_revenue_eur": 0.8 * revenue_eur,
        "perfect_revenue_eur": revenue_eur,
        **dict.fromkeys(("wear_cost_eur", "perfect_wear_cost_eur", "curtailed_margin_eur"), 0.0),
        "deviation_mwh": 0.0,
        "curtailed_mwh": 1.0,
        "forecast_mae_eur_per_mwh": dict.fromkeys(service.config.markets, 12.0),
    }
    with store.transaction():
        for days_ago in range(1, EARLIER_DAYS + 1):
            day = TODAY - timedelta(days_ago)
            store.documents.add(replace(plan, document=replace(plan.document, day=day)), ())
            store.settlements.save(settlement | {"day": day.isoformat()})


def scrape_ms(url: str) -> list[float]:
    times_ms = []
    with requests.Session() as session:
        session.trust_env = False  # no proxy
        for _ in range(SCRAPES):
            start_s = time.perf_counter()
            session.get(f"{url}/metrics", timeout=30).raise_for_status()
            times_ms.append((time.perf_counter() - start_s) * 1000)
    return times_ms


def measure(service: Service, url: str) -> tuple[int, float, float, float]:
    cpu_before_s = time.process_time()
    times_ms = scrape_ms(url)
    cpu_ms = (time.process_time() - cpu_before_s) * 1000 / SCRAPES
    slow_ms = statistics.quantiles(times_ms, n=100)[-1]
    return len(service.store.documents.days()), statistics.median(times_ms), slow_ms, cpu_ms


def main() -> int:
    configure_logging("error")
    # Without bids to wait for, the first review plans both days.
    config = with_settings(load_config(DEMO_CONFIG), {"bidding.enabled": False})
    # Late in the day, when the most steps have ended and are added up.
    now_s = instant_s(TODAY, config.daemon.hold_at, config.zone)
    with (
        tempfile.TemporaryDirectory() as folder,
        open_service(config, Path(folder), lambda: now_s) as service,
        HttpServer(service, "127.0.0.1:0") as server,
    ):
        service.tick()
        new = measure(service, server.url)
        store_earlier_days(service)
        old = measure(service, server.url)
    headers = ("Days stored", "Median ms", "99th percentile ms", "CPU ms, both ends")
    print(tabulate([new, old], headers, floatfmt=".1f"))
    print(f"\nTen years take {old[1] / new[1]:.1f} times as long as two days.")
    return int(old[1] > MOST_MS)


if __name__ == "__main__":
    sys.exit(main())
