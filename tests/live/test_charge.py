"""One charge wherever it is shown, and a meter that reports all day."""

import random
import tomllib
from pathlib import Path

import pytest

from crosstide.service.control import report_charge
from crosstide.service.setpoint import current_charge_mwh
from crosstide.service.web.page.view import overview
from tests.support.site import TODAY, metric, plan_of, setpoint, site_config

EXAMPLES = sorted((Path(__file__).parents[2] / "config").glob("*.toml"))


@pytest.fixture
def metered(start, tmp_path):
    service = start(site_config(tmp_path, minutes=60, daemon={"soc_tolerance_mwh": 1}))
    service.tick()
    return service


def shown_mwh(service):
    return overview(service, None, None)["now"]["soc_mwh"], metric(service, "soc_mwh")


@pytest.mark.parametrize("time", ["15:30", "23:30"])
def test_a_report_shows_everywhere_at_once(metered, clock, time):
    clock.set(f"{TODAY} {time}")
    assert setpoint(metered)["power_mw"] == 0
    report_charge(metered, 55.5, None, "test")
    assert (*shown_mwh(metered), setpoint(metered)["end_soc_mwh"]) == (55.5, 55.5, 55.5)


def test_the_charge_moves_on_from_a_report_with_the_running_step(metered, clock):
    clock.set(f"{TODAY} 16:12")
    report_charge(metered, 80, None, "test")
    clock.advance(18 * 60)
    assert shown_mwh(metered) == pytest.approx([80 - 0.3 * 50 / 0.95] * 2)
    assert setpoint(metered)["end_soc_mwh"] == pytest.approx(80 - 0.8 * 50 / 0.95)


def test_a_noisy_meter_revises_nothing_and_adds_under_5_mb_a_day(metered, clock):
    store, rng, reports = metered.store, random.Random(0), 360
    clock.set(f"{TODAY} 16:00")
    pages = store.value("PRAGMA page_count")
    for _ in range(reports):
        clock.advance(10)
        soc_mwh = current_charge_mwh(store, metered.config, clock()) - rng.uniform(0, 0.9)
        assert report_charge(metered, soc_mwh, None, "meter@192.0.2.1")["revisions"] == []
    grown_bytes = (store.value("PRAGMA page_count") - pages) * store.value("PRAGMA page_size")
    assert 0 < grown_bytes * 8640 / reports < 5e6
    assert (metered.tick(), len(store.operations.audit_trail(1000))) == ([], reports)
    assert metric(metered, "measured_soc_mwh") == pytest.approx(soc_mwh)


def test_a_slow_drift_counts_once_it_has_added_up(metered, clock):
    clock.set(f"{TODAY} 15:10")
    revised = [
        bool(report_charge(metered, 100 - 0.4 * n, None, "test")["revisions"]) for n in range(6)
    ]
    assert revised == [False, False, False, True, False, False]
    assert sum(step["soc_correction_mwh"] for step in plan_of(metered)["steps"]) == pytest.approx(
        -1.2
    )


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_examples_set_a_tolerance_of_about_a_hundredth(path):
    tables = tomllib.loads(path.read_text())
    share = tables["daemon"]["soc_tolerance_mwh"] / tables["battery"]["capacity_mwh"]
    assert 0.005 <= share <= 0.02
