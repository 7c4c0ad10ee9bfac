import copy
import json
import subprocess
import sys
from datetime import date

import pytest

from benchmarks.harness import ROOT
from benchmarks.soak import checks
from benchmarks.soak.reserves import Awards
from benchmarks.soak.run import judge_memory
from benchmarks.soak.world import BATTERY, RESERVE
from crosstide.model.calendar import parse_utc_s
from crosstide.model.series import Series
from crosstide.service.control import report_charge
from crosstide.service.core import open_service
from crosstide.service.setpoint import current_setpoint
from tests.support.driven import DrivenClock, make_config
from tests.support.tools import require_tool

DAYS = [date(2026, 3, 10), date(2026, 3, 11)]


def soak(arguments):
    require_tool("mosquitto")
    command = [sys.executable, "-m", "benchmarks.soak.year", "--json", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_a_short_soak_with_kills_across_a_clock_change():
    figures = soak("--start 2026-10-22 --days 6 --kills 3 --reserves 24")
    assert (figures["kills"], sum(figures["plans"].values())) == (3, 7)
    assert figures["awards"].keys() >= {"inferred", "reported"}
    assert figures["source_outages"] > 0
    assert list(figures["delivered"].values()) == [sum(figures["documents"].values())] * 3


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")
def test_the_daemon_fits_in_its_memory():
    assert soak("--days 1 --memory")["peak_mb"] < 300


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """Two sound days with a measurement, for the soak's checks to find planted faults in."""
    clock, folder = DrivenClock("2026-03-10 10:05"), tmp_path_factory.mktemp("sound")
    with open_service(make_config(battery=BATTERY), folder, clock) as service:
        service.tick()
        clock.advance(3600)
        report_charge(service, 33.0, None, "test")
        setpoint = current_setpoint(service.store, service.config, clock())
        return checks.History(service.store), folder, clock(), setpoint


def test_the_checks_find_a_broken_chain(sound):
    history, _, at_s, _ = sound
    plans = [history.latest["plan", str(day)] for day in DAYS]

    def breaks(plans, *measurements):
        return list(checks.chain_breaks(plans, BATTERY, measurements, [at_s + 1]))

    assert not breaks(plans, (at_s, 33.0))
    assert breaks(plans), "a jump with no measurement"
    assert breaks(plans, (at_s, 33.0), (at_s + 7200, 41.0)), "a measurement that was ignored"
    detached = {**plans[1], "start_soc_mwh": plans[1]["start_soc_mwh"] + 0.01}
    assert breaks([plans[0], detached], (at_s, 33.0))
    altered = copy.deepcopy(plans)
    altered[0]["steps"][3]["power_mw"] += 0.01
    assert breaks(altered, (at_s, 33.0))
    assert list(checks.rewritten_past({**altered[0], "revision": 1}, plans[0]))
    assert not history.rewritten
    assert not list(checks.missing_plans(plans, DAYS))
    assert list(checks.missing_plans(plans[:1], DAYS))


def test_the_checks_find_a_torn_file_even_once_it_is_repaired(sound):
    history, folder, *_ = sound
    watch, path = checks.FileWatch(folder), folder / "plans/2026-03-10.csv"
    whole = path.read_bytes()
    for content, fault_count in ((whole, 0), (whole[:-200], 2), (whole, 1)):
        path.write_bytes(content)
        watch.look()
        assert len(list(watch.faults(history))) == fault_count


def test_the_checks_find_lost_and_disordered_deliveries(sound):
    history, *_, setpoint = sound
    a, b, *rest = sent = history.fingerprints
    for name in ("mqtt", "webhook"):
        assert not list(checks.delivery_faults(name, [a, a, b, *rest], sent))
        assert list(checks.delivery_faults(name, [a, *rest], sent))
        assert list(checks.delivery_faults(name, [b, a, *rest], sent))
    assert not list(checks.wrong_setpoints([setpoint], history))
    assert list(checks.wrong_setpoints([{**setpoint, "power_mw": 1.234}], history))
    assert list(checks.wrong_setpoints([{**setpoint, "reserves_mw": {"FCR": 1}}], history))


def test_the_checks_find_a_wrong_award():
    made, gate = "2026-03-10T12:00:00Z", "2026-03-10T07:00:00Z"
    block = {"start": "2026-03-11T00:00:00Z", "end": "2026-03-11T04:00:00Z"}
    rungs = [{"volume_mw": 4, "price_eur_per_mw_h": price} for price in (5, 15)]
    offer = {"day": "2026-03-11", "revision": 1, "gate_closure": gate}
    offer["ladders"] = [block | {"rungs": rungs}]
    prices = Series.constant(10.0, *map(parse_utc_s, block.values()))

    def faults(origin="inferred", awarded_mw=4, held_mw=4, price=10, reports=(), **others):
        award = {"origin": origin, "awarded_mw": awarded_mw, "price_eur_per_mw_h": price}
        step = {"FCR_reserve_mw": held_mw, "FCR_reserve_price_eur_per_mw_h": price}
        plan = offer | {"created_at": made, "warnings": [], "reserve_awards": [block | award]}
        plan |= {"steps": [block | step | {"power_mw": 0, "soc_mwh": 50}], "start_soc_mwh": 50}
        plan |= {"reserve_revenue_eur": 4 * held_mw * price, **others}
        return list(Awards(BATTERY, RESERVE, prices, reports).faults("plan", plan, offer))

    report = parse_utc_s(made) - 1, offer["day"], [3]
    assert not faults()
    assert not faults("reported", 3, 3, reports=[report])
    assert faults(reports=[report]), "a report that was ignored"
    assert faults("reported", 3, 3), "a report that nobody made"
    assert faults(awarded_mw=8, held_mw=8), "a rung above the price"
    assert faults(held_mw=0)
    assert faults(price=11)
    assert faults(reserve_revenue_eur=0)
    assert faults(start_soc_mwh=6), "too little charge"
    assert not faults(start_soc_mwh=6, warnings=[{"code": "reserve_at_risk"}])
    awards = Awards(BATTERY, RESERVE, prices, ())
    assert list(awards.faults("offers", offer | {"created_at": gate}, None))


@pytest.mark.parametrize(
    ("start_mb", "daily_mb", "count"), [(200, 0, 0), (200, 0.03, 1), (301, 0, 1)]
)
def test_the_checks_find_a_leak(start_mb, daily_mb, count):
    sizes_mb = [start_mb + day * daily_mb for day in range(365)]
    usage = [{"rss_mb": mb, "peak_mb": mb, "threads": 9, "open_files": 20} for mb in sizes_mb]
    assert len(judge_memory(usage)[1]) == count
