"""Cases of the chain of charge that take several days to show."""

from datetime import date

import pytest

from benchmarks.soak.checks import chain_breaks
from benchmarks.soak.world import BATTERY
from crosstide.service.core import open_service
from tests.support.driven import DrivenClock, make_config


@pytest.mark.parametrize(
    "ticks",
    [
        pytest.param(["10 16:06", "11 14:00", "12 14:00"], id="absorbed within its own day"),
        pytest.param(["12 00:00"], id="down until two days later"),
    ],
)
def test_a_measurement_counts_once_however_many_days_lie_between(tmp_path, ticks):
    clock, ticks_s = DrivenClock("2026-03-10 14:00"), []
    # The floor keeps a wrong charge clear of the minimum, where it would right itself.
    config = make_config(battery=BATTERY, blocking=[{"floor_mwh": 10}])
    with open_service(config, tmp_path, clock) as service:
        service.tick()
        clock.set("2026-03-10 16:05")
        measurement = clock(), 12.0
        service.store.operations.add_measurement(*measurement)
        for tick in ticks:
            clock.set(f"2026-03-{tick}")
            service.tick()
            ticks_s.append(clock())
        plans = [service.store.documents.get(date(2026, 3, day)) for day in range(10, 14)]
    assert not list(chain_breaks(plans, BATTERY, [measurement], ticks_s))
