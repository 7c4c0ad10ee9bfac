"""Rents, levies, fees and a site's other series, from synthetic files and providers."""

import json
from datetime import date

import numpy as np
import pytest

from crosstide.cli.main import main
from crosstide.config.loader import with_settings
from crosstide.errors import InputError
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.inputs.report import input_notices
from crosstide.model.series import Series
from crosstide.service.fetch import Intake
from crosstide.store.live import LiveStore
from tests.support.driven import SYNTHETIC, DrivenClock, make_config
from tests.support.plans import write_home, write_series
from tests.support.standin_keyless import EnergyChartsStandIn
from tests.support.standin_setup import span

DAY = date(2026, 3, 10)
RENT, BACK = "markets.GB.rent_eur_per_mwh", "markets.GB.import_rent_eur_per_mwh"
FEE, PRICE = "site.import_fee_eur_per_mwh", "markets.BE.price"
CHARGES = [RENT, "markets.GB.import_levy_eur_per_mwh", FEE]
SMALL = [hour / 100 for hour in range(24)]


def gather(changes):
    return patient_gatherer(with_settings(make_config(), changes), NoArchive()).gather(DAY, DAY)


def hourly(key, specs):
    return gather({key: specs}).series(key).values[::4]


def file_of(folder, values, header="value", **settings):
    path = folder / "a.csv"
    spec = write_series(path, DAY, values)
    path.write_text(path.read_text().replace("value", header))
    return spec | settings


def test_an_offset_is_added_after_the_scale_or_the_conversion(tmp_path):
    taxed = hourly(PRICE, SYNTHETIC | {"scale": 1.21, "offset": 140})
    np.testing.assert_allclose(taxed, 1.21 * hourly(PRICE, SYNTHETIC) + 140)
    for header, settings, expected in [
        ("price (EUR/kWh)", {}, 240),
        ("price (EUR/kWh)", {"scale": 1210}, 261),
        ("price (EUR/MWh)", {"scale": 1.21}, 140.121),
    ]:
        spec = file_of(tmp_path, [0.1] * 24, header, offset=140, **settings)
        np.testing.assert_allclose(hourly(PRICE, spec), expected)


@pytest.mark.parametrize("header", ["price (EUR/kWh)", "price"])
def test_a_scale_that_forgets_the_conversion_is_refused_beside_an_offset(tmp_path, header):
    with pytest.raises(InputError, match=r"markets\.BE\.price: .* set scale = 1210"):
        hourly(PRICE, file_of(tmp_path, SMALL, header, scale=1.21, offset=140))


@pytest.mark.parametrize("key", CHARGES)
def test_a_charge_is_in_euros_and_may_be_small(tmp_path, key):
    for header in ("value", "cost (EUR/MWh)"):
        assert hourly(key, file_of(tmp_path, SMALL, header)).tolist() == SMALL
    assert hourly(key, file_of(tmp_path, SMALL, "cost (ct/kWh)"))[10] == pytest.approx(1)
    for header, settings in (("cost (GBP/MWh)", {"scale": 2}), ("cost (GBP/MWh)", {}), ("MW", {})):
        with pytest.raises(InputError, match=f"{key}: .* fees are in EUR/MWh"):
            hourly(key, file_of(tmp_path, SMALL, header, **settings))


def test_rents_by_direction_are_not_netted(tmp_path):
    rows = (
        f"2026-03-10 {hour:02}:00,{way}\n" for hour in range(24) for way in ("BE,GB,9", "GB,BE,2")
    )
    (tmp_path / "a.csv").write_text("time,Out Area,In Area,Price [EUR/MWh]\n" + "".join(rows))
    inputs = gather({key: {"file": str(tmp_path / "a.csv")} for key in (RENT, BACK)})
    assert (set(inputs.series(RENT).values), set(inputs.series(BACK).values)) == ({9}, {2})


@pytest.mark.parametrize("key", [*CHARGES, "site.export_limit_mw"])
def test_a_negative_value_is_refused_with_its_key_time_and_source(tmp_path, key):
    cause = f"{key} must not be negative, but .*a.csv gives -2 for 2026-03-10T00:00"
    with pytest.raises(InputError, match=cause):
        hourly(key, file_of(tmp_path, [1, -2] + [1] * 22))
    cause = "no source has it" if "limit" in key else f"{key} must not be negative, but synthetic"
    with pytest.raises(InputError, match=cause):
        hourly(key, SYNTHETIC | {"offset": -1e6})


@pytest.mark.parametrize("key", ["site.generation", "site.load"])
def test_a_meter_may_read_a_little_under_zero(tmp_path, key):
    assert hourly(key, file_of(tmp_path, [-0.01] + [1] * 23))[0] == -0.01


@pytest.mark.parametrize("source", ["file", "energy_charts"])
def test_in_the_daemon_negative_values_are_missing_and_their_source_fails(tmp_path, source):
    values, clock = [3, -1, -1] + [3] * 21, DrivenClock("2026-03-10 09:00")
    start_s, _ = span("2026-03-10", "2026-03-11")
    with EnergyChartsStandIn(clock) as server, LiveStore(tmp_path) as store:
        server.set_price("BE", Series(start_s, np.repeat(values, 4) * 1.0, np.full(96, 60)))
        spec = file_of(tmp_path, values) if source == "file" else {"source": source}
        changes = {FEE: spec, "sources.energy_charts.url": server.url}
        intake = Intake(with_settings(make_config(), changes), store, clock)
        for _ in range(2):
            np.testing.assert_equal(
                intake.fetch().series(FEE).values[:16:4], [3, np.nan, np.nan, 3]
            )
            failing = [row["source"] for row in store.health.sources() if row["failure_kind"]]
            assert failing == [source]


@pytest.mark.parametrize(
    ("key", "consequence"),
    [
        (RENT, "the market is then closed"),
        ("site.generation", "it then counts as no generation"),
        ("site.load", "the day then cannot be planned"),
        (FEE, "the day then cannot be planned"),
    ],
)
def test_a_gap_says_what_follows_from_it(key, consequence):
    notices = input_notices(gather({key: {"value": 1, "hours": "00:00-12:00"}}))
    assert [each["message"] for each in notices] == [f"{key} is missing for 12 h; {consequence}"]


def test_generation_is_solar_unless_it_says_wind():
    solar, wind = (hourly("site.generation", SYNTHETIC | kind) for kind in ({}, {"kind": "wind"}))
    assert solar[0] == 0 < wind[0]
    assert solar.argmax() in range(11, 15)
    with pytest.raises(InputError, match=r"only for site\.generation"):
        hourly("links.nemo.flow", SYNTHETIC | {"kind": "wind"})


def test_check_shows_a_window_and_names_a_negative_fee(tmp_path, capsys):
    site = '[site]\nimport_fee_eur_per_mwh = [{ value = 20, weekdays = "mon", hours = 7 }, 12]\n'
    assert not main(["check", "--config", str(write_home(tmp_path, extra=site))])
    assert "constant 20 in weekdays mon; hours 07:00-08:00" in capsys.readouterr().out
    site += 'export_fee_eur_per_mwh = { source = "synthetic", offset = -500 }\n'
    assert main(["check", "--json", "--config", str(write_home(tmp_path, extra=site))])
    finding = json.loads(capsys.readouterr().out)["series"][-1]
    assert (finding["state"], "must not be negative" in finding["message"]) == ("bad_input", True)
