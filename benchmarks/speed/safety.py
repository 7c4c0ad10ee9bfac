"""How soon an operator's word reaches the setpoint, while a hard MILP runs and 50 writes wait.

The real daemon runs in its own process, on a clock that is set back to June 2024 and runs at its
normal rate. 2 June 2024, written as quarter-hours beside hourly GB, is the hardest day we know.
HiGHS is left to search it alone, as it must on a day that the dynamic programme does not cover.
"""

import argparse
import contextlib
import math
import multiprocessing
import os
import shutil
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import requests

from benchmarks.harness import print_table, run, verdict

TOKEN, WAITING_WRITES, LIMIT_S = "benchmark", 50, 1.0
HARD_DAY = pd.Timestamp("2024-06-02", tz="Europe/Brussels")
DAY = pd.Timedelta(days=1)
READS = ("/api/v1/status", "/metrics", "/")
# What is said, and the setpoint that answers it. The battery is discharging at 50 MW.
WORDS = {
    "Full outage": ("outages", {}, lambda mw: mw == 0),
    "Derating to 20 MW": ("outages", {"available_mw": 20}, lambda mw: abs(mw) <= 20),
    "Block of 95 MWh": ("blocks", {"floor_mwh": 95}, lambda mw: mw <= 0),
    "Charge of 5 MWh": ("soc", {"soc_mwh": 5}, lambda mw: mw <= 0),
}


def write_prices(folder, year, until):
    table = year.loc[HARD_DAY - DAY : until - pd.Timedelta(minutes=1)]
    quarters = pd.date_range(table.index[0], periods=4 * len(table), freq="15min", name="time")
    table[["be_price"]].reindex(quarters, method="ffill").to_csv(folder / "be.partial")
    table.to_csv(folder / "gb.csv")
    (folder / "be.partial").replace(folder / "be.csv")


def tables(folder):
    def column(name):
        return {"file": str(folder / "gb.csv"), "column": name}

    battery = {"capacity_mwh": 100, "min_soc_mwh": 5, "initial_soc_mwh": 100}
    losses = {"charge_efficiency": 0.96, "discharge_efficiency": 0.96, "inverter_efficiency": 0.98}
    gb = {"price": column("gb_price"), "currency": "GBP", "per_eur": column("gbp_per_eur")}
    return {
        "timezone": "Europe/Brussels",
        "battery": {**battery, **losses, "charge_mw": 50, "discharge_mw": 50},
        "markets": {
            "BE": {"price": {"file": str(folder / "be.csv")}},
            "GB": {**gb, "route": ["nemo"], "product_minutes": 60, "rent_eur_per_mwh": 5},
        },
        "links": {"nemo": {"capacity_mw": 1000, "efficiency": 0.975, "flow": column("nemo_flow")}},
        "daemon": {"listen": "127.0.0.1:0", "interval_s": 0.5, "hold_at": "23:59"},
    }


def serve(folder, behind_s, pipe):
    from crosstide.config.loader import parse_config
    from crosstide.logs import configure_logging
    from crosstide.service.core import open_service
    from crosstide.service.daemon import Daemon
    from crosstide.solvers.milp import solver as milp

    milp.EASY_EFFORT = math.inf
    os.environ["CROSSTIDE_API_TOKEN"] = TOKEN
    configure_logging("error")
    config = parse_config(tables(folder))
    with open_service(config, folder / "data", lambda: time.time() - behind_s) as service:
        Daemon(service, lambda: config).run(pipe.send)


def get(url):
    return requests.get(url, timeout=600)


def post(url, route, body):
    headers = {"Authorization": f"Bearer {TOKEN}"}
    return requests.post(f"{url}/api/v1/{route}", json=body, headers=headers, timeout=600)


def wait_for(condition):
    deadline_s = time.monotonic() + 200
    while not (found := condition()):
        if time.monotonic() > deadline_s:
            sys.exit("the daemon does not answer as it should")
        time.sleep(0.01)
    return found


def slowest_read_s(url, is_over):
    slowest_s = 0.0
    while not is_over.wait(0.05):
        for path in READS:
            began_s = time.monotonic()
            get(url + path).raise_for_status()
            slowest_s = max(slowest_s, time.monotonic() - began_s)
    return slowest_s


def measure(daemon, folder, year, word, hard):
    """Gives the writes that were waiting, the seconds to the setpoint, and the slowest read."""
    (route, body, is_answered), url = word, daemon.url
    if hard == "tomorrow":
        write_prices(folder, year, HARD_DAY + DAY)
        time.sleep(1.5)
    is_over, soc_mwh = threading.Event(), daemon.step["soc_mwh"] + 5
    with ThreadPoolExecutor(WAITING_WRITES + 2) as pool:
        reads = pool.submit(slowest_read_s, url, is_over)
        reports = [{"soc_mwh": soc_mwh - n / 100} for n in range(WAITING_WRITES)]
        writes = [pool.submit(post, url, "soc", report) for report in reports]
        try:
            wait_for(lambda: len(get(f"{url}/api/v1/audit").json()["entries"]) == WAITING_WRITES)
            if is_answered(get(f"{url}/api/v1/setpoint").json()["power_mw"]):
                sys.exit("the setpoint is already what the word asks for, so nothing is measured")
            waiting, began_s = sum(not write.done() for write in writes), time.monotonic()
            pool.submit(post, url, route, body)
            wait_for(lambda: is_answered(get(f"{url}/api/v1/setpoint").json()["power_mw"]))
            taken_s = time.monotonic() - began_s
            is_over.set()
            return waiting, taken_s, reads.result()
        finally:
            is_over.set()
            daemon.process.kill()  # or the pool would wait for the hard solve


@contextlib.contextmanager
def running(folder, at_s, step=None):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=serve, args=(folder, time.time() - at_s, theirs), daemon=True)
    process.start()
    try:
        yield SimpleNamespace(process=process, url=ours.recv(), step=step)
    finally:
        process.kill()
        process.join()


def say_each_word(folder, year, hard):
    """Each word meets a daemon that has just started, from the same stored plan."""
    today = HARD_DAY - DAY if hard == "tomorrow" else HARD_DAY
    write_prices(folder, year, today + DAY)
    with running(folder, today.timestamp()) as daemon:
        plan = wait_for(lambda: (got := get(f"{daemon.url}/api/v1/plans/today")).ok and got.json())
    step = next(each for each in plan["steps"] if each["power_mw"] > 49 and each["soc_mwh"] > 20)
    (folder / "data").rename(folder / "planned")
    for name, word in WORDS.items():
        shutil.copytree(folder / "planned", folder / "data")
        write_prices(folder, year, today + DAY)
        with running(folder, datetime.fromisoformat(step["start"]).timestamp(), step) as daemon:
            wait_for(lambda: get(f"{daemon.url}/readyz").ok)
            yield name, hard, *measure(daemon, folder, year, word, hard)
        shutil.rmtree(folder / "data")


def main(data, options):
    columns = ("be_price", "gb_price", "gbp_per_eur", "nemo_flow")
    year = pd.DataFrame({name: data.column("be_gb_2024", name) for name in columns})
    results = []
    for hard in ("tomorrow", "today"):
        with tempfile.TemporaryDirectory() as folder:
            results += say_each_word(Path(folder), year, hard)
    rows = [(*row[:3], f"{row[3]:.2f}", f"{row[4]:.2f}") for row in results]
    print_table(
        rows, ("Request", "Hard day", "Writes waiting", "To setpoint, s", "Slowest read, s")
    )
    _, _, waiting, taken_s, read_s = zip(*results, strict=True)
    return verdict(
        {
            f"all {WAITING_WRITES} writes were still waiting": min(waiting) == WAITING_WRITES,
            f"every word reached the setpoint within {LIMIT_S:g} s": max(taken_s) < LIMIT_S,
            f"every read was answered within {LIMIT_S:g} s": max(read_s) < LIMIT_S,
        }
    )


if __name__ == "__main__":
    run(main, argparse.ArgumentParser(description=__doc__))
