"""Requests a day to each provider with config/be-gb.toml, counted at stand-ins on loopback.

The daemon's intake starts on an empty store at midnight, and fetches each minute for a day.
A row takes about a minute; name some kinds of day to run only those. The name "fcr" runs the
rows of regelleistung.net, which that configuration does not use.
"""

import itertools
import logging
import os
import sys
import tempfile
from datetime import date, time
from pathlib import Path

import structlog

from benchmarks.harness import print_table, verdict
from crosstide.model.calendar import instant_s
from crosstide.service.fetch import Intake
from crosstide.store.live import LiveStore
from tests.support.driven import BRUSSELS, DrivenClock, brussels_s, make_config
from tests.support.standin_be_gb import BE, GB, Providers
from tests.support.standin_entsoe import TOKEN
from tests.support.standin_regelleistung import RegelleistungStandIn, made_up_fcr
from tests.support.standin_setup import span

BUDGET = 150
MOST_LATE_S = 300
# Each a second after a minute, which is the worst case, and within the usual hours.
PUBLISH_AT = {"entsoe": time(12, 56, 1), "energy_charts": time(14, 21, 1), "neso": time(14, 47, 1)}


def late(providers):
    providers["entsoe"].publish_at |= {"price": time(21, 1), "schedule": time(22, 1)}
    providers["elia"].publish_at["schedule"] = time(22, 1)
    providers["energy_charts"].publish_at = providers["neso"].publish_at = time(21, 31)


def failing(fault, when=None):
    def arrange(providers):
        for server in providers.servers.values():
            server.fail(fault, when=when and when())

    return arrange


def down_from_the_afternoon(providers):
    late(providers)
    failing(503, lambda: lambda seen: seen.at_s >= brussels_s("2026-03-10 14:20"))(providers)


def every_other():
    turns = itertools.cycle((True, False))
    return lambda _: next(turns)


# How each kind of day is arranged, and the minutes between restarts.
DAYS = {
    "usual": (None, 7),
    "late": (late, None),
    "never": (lambda providers: providers.withdraw("2026-03-08", "2026-04-01"), 7),
    "503": (failing(503), 7),
    "503 from 14:20": (down_from_the_afternoon, 7),
    "404": (failing(404), None),
    "flapping": (failing("drop", every_other), None),
}


def measure(kind, has_key, is_bidding):
    """The requests, and how long after their publication the last prices were seen."""
    os.environ.pop("ENTSOE_API_KEY", None)
    os.environ.update({"ENTSOE_API_KEY": TOKEN} if has_key else {})
    clock, (arrange, restart_every) = DrivenClock("2026-03-10 00:00"), DAYS[kind]
    with (
        Providers(clock) as providers,
        tempfile.TemporaryDirectory() as folder,
        LiveStore(Path(folder)) as store,
    ):
        providers["entsoe"].publish_at["price"] = PUBLISH_AT["entsoe"]
        for name in ("energy_charts", "neso"):
            providers[name].publish_at = PUBLISH_AT[name]
        if arrange:
            arrange(providers)
        config = providers.config({"bidding.enabled": is_bidding})
        seen_s = providers.run(config, store, 1440, restart_every)
    home = (
        providers["entsoe"].publish_at["price"]
        if has_key
        else providers["energy_charts"].publish_at
    )
    late_s = [
        seen_s[name] - instant_s(date(2026, 3, 10), at, BRUSSELS)
        for name, at in ((BE, home), (GB, providers["neso"].publish_at))
        if name in seen_s
    ]
    return providers.counts(), max(late_s, default=None)


def measure_fcr(kind):
    """The requests to regelleistung.net, for a battery that also offers FCR."""
    clock = DrivenClock("2026-03-10 00:00")
    with (
        RegelleistungStandIn(clock) as server,
        tempfile.TemporaryDirectory() as folder,
        LiveStore(Path(folder)) as store,
    ):
        after = "2026-03-08" if kind == "never" else "2026-04-01"
        server.set_price("BELGIUM", made_up_fcr(*span("2026-02-01", after)))
        server.publish_at = time(21, 31) if kind == "late" else time(8, 15, 1)
        server.fail(int(kind) if kind.isdigit() else None)
        config = make_config(
            reserves={"FCR": {"price": {"source": "regelleistung"}, "max_mw": 2}},
            sources={"regelleistung": {"url": server.url}},
        )
        intake = Intake(config, store, clock)
        for _ in range(1440):
            intake.fetch()
            clock.advance(60)
    return len(server.requests)


def main():
    logging.disable()
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    names = ("entsoe", "energy_charts", "neso", "lccc", "ecb", "elia", "elexon")
    rows, most, latest_s = [], 0, 0
    kinds = sys.argv[1:] or [*DAYS, "fcr"]
    for kind in (kind for kind in kinds if kind != "fcr"):
        for has_key, is_bidding in ((False, False), (True, True)):
            counts, late_s = measure(kind, has_key, is_bidding)
            label = kind + ", key" * has_key + ", bidding" * is_bidding
            rows.append((label, *(counts[name] for name in names), late_s))
            most = max(most, *counts.values())
            latest_s = max(latest_s, late_s if kind == "usual" else 0)
    if rows:
        print_table(rows, ("Day", *names, "Prices seen after (s)"))
    if "fcr" in kinds:
        counts = {kind: measure_fcr(kind) for kind in ("usual", "late", "never", "503", "404")}
        print_table(list(counts.items()), ("Day", "regelleistung"))
        most = max(most, *counts.values())
    goals = {f"under {BUDGET} requests a day to each provider": most < BUDGET}
    if "usual" in kinds:
        goals[f"prices in their usual hours seen within {MOST_LATE_S} s"] = latest_s <= MOST_LATE_S
    return verdict(goals)


if __name__ == "__main__":
    sys.exit(main())
