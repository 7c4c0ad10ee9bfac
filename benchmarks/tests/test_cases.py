"""The benchmarks' cases, and their data from stand-ins on loopback or from a folder."""

import argparse
import contextlib
import re
import tomllib
from datetime import date
from typing import get_args

import numpy as np
import pytest
from scipy.io import savemat

from benchmarks import harness
from benchmarks.cases import market_data
from benchmarks.cases.configurations import (
    CASES,
    EVERY_CASE,
    case_config,
    case_path,
    case_toml,
)
from benchmarks.cases.market_data import COLUMNS, PAPER, TABLES, MarketData, Period
from crosstide.config.loader import parse_config
from crosstide.config.series import ProviderName
from crosstide.errors import CrosstideError
from crosstide.model.series import Series
from tests.support import standin_keyless as keyless
from tests.support.cases import case_problem
from tests.support.standin_setup import ManualClock, made_up, span
from tests.support.tools import free_port

# The last hourly day in Belgium and the first in quarter-hours, which stand for every table.
DAYS = Period(date(2025, 9, 30), date(2025, 10, 1))
HOURS, QUARTERS = span("2025-09-10", "2025-10-01"), span("2025-10-01", "2025-10-04")
AROUND = HOURS[0], QUARTERS[1]
BRITISH, FLOW = made_up(*AROUND, seed=2), made_up(*AROUND, minutes=30, seed=3)


def prices(seed):
    return made_up(*HOURS, seed=seed).window(*AROUND).filled_from(made_up(*QUARTERS, 15, seed))


@pytest.fixture
def servers(monkeypatch):
    monkeypatch.setattr(market_data, "TABLES", dict.fromkeys(TABLES, DAYS))
    monkeypatch.setattr("crosstide.sources.client.time", ManualClock())
    kinds = {
        "energy_charts": keyless.EnergyChartsStandIn,
        "lccc": keyless.LcccStandIn,
        "ecb": keyless.EcbStandIn,
        "elia": keyless.EliaStandIn,
        "elexon": keyless.ElexonStandIn,
    }
    with contextlib.ExitStack() as stack:
        servers = {name: stack.enter_context(kind()) for name, kind in kinds.items()}
        for seed, zone in enumerate(("BE", "NL", "FR"), 10):
            servers["energy_charts"].set_price(zone, prices(seed))
        servers["lccc"].set_price(BRITISH)
        servers["ecb"].set_rate("GBP", Series.constant(0.8, *AROUND))
        servers["elexon"].set_flow("BE", FLOW)
        servers["elia"].set_wind(Series.constant(700, *AROUND))
        servers["elia"].set_solar(Series.constant(900, *AROUND))
        yield servers


@pytest.fixture
def fetching(servers, tmp_path):
    """Makes the default `MarketData`, with every provider on loopback."""
    nowhere = dict.fromkeys(get_args(ProviderName), f"http://127.0.0.1:{free_port()}")
    urls = nowhere | {name: server.url for name, server in servers.items()}
    return lambda: MarketData([], tmp_path, {name: {"url": url} for name, url in urls.items()})


def in_rows(series, is_hourly=True):
    """The values of the two days' rows: 24 hours, and then 96 quarter-hours."""
    values = series.window(*span("2025-09-30", "2025-10-02")).values
    hourly = values.reshape(-1, 4).mean(axis=1)
    return [*hourly[:24], *(hourly[24:].repeat(4) if is_hourly else values[96:])]


def test_each_column_comes_from_its_provider(fetching):
    expected = {
        "be_price": in_rows(prices(10), is_hourly=False),
        "nl_price": in_rows(prices(11), is_hourly=False),
        "fr_price": in_rows(prices(12), is_hourly=False),
        "gb_price": in_rows(BRITISH),
        "gb_price_eur": in_rows(BRITISH.scaled(1.16)),
        "gbp_per_eur": [0.8] * 120,
        "nemo_flow": in_rows(FLOW),
        "be_offshore_wind": [700] * 120,
        "solar_mw": [900] * 120,
    }
    data = fetching()
    for name, values in expected.items():
        assert data.column("be_gb_2025", name).tolist() == pytest.approx(values), name
    # The first hour of 30 September, from the same hour of the 14 days before it.
    home, abroad = (
        each.values[6 * 96 : 20 * 96 : 96] for each in (prices(10), BRITISH.scaled(1.25))
    )
    spreads = {"export_rent": abroad - home / 0.975, "import_rent": home * 0.975 - abroad}
    for name, spread in spreads.items():
        assert data.column("be_extras", name).iloc[0] == pytest.approx(spread.clip(0).mean())


def test_cases_run_on_fetched_data_which_is_fetched_once(fetching, servers):
    data = fetching()
    # Between them, these use every column but the reserve's price.
    for name in (
        "island_2020",
        "paper_c3",
        "three_markets_2024",
        "priced_link_2024",
        "solar_site_2024",
    ):
        problem = case_problem(case_path(name, data))
        assert date(2025, 9, 30) in problem.days, name
        assert problem.sell_limit_mw.any(axis=1).all(), name
    asked = [len(server.requests) for server in servers.values()]
    assert all(asked)
    assert case_config("grid_2024", fetching()) == case_config("grid_2024", data)
    assert [len(server.requests) for server in servers.values()] == asked


def test_a_failed_provider_is_an_error_and_an_unpublished_hour_is_told(fetching, servers, capsys):
    servers["elexon"].fail(403)
    with pytest.raises(CrosstideError, match=r"(?s)links.nemo.flow could not be fetched.*403"):
        case_config("grid_2025", fetching())
    noon_s = QUARTERS[0] + 12 * 3600
    servers["energy_charts"].withdraw("NL", noon_s, noon_s + 3600)
    assert fetching().column("be_gb_2025", "nl_price").isna().sum() == 4
    assert "1 of its hours" in capsys.readouterr().err


def test_a_folder_may_hold_the_authors_file_and_what_it_lacks_is_not_fetched(tmp_path):
    columns = np.arange(72.0).reshape(24, 3)
    savemat(tmp_path / "BE_UK_interconFlow_2019.mat", {"UKBE19": columns})
    data = MarketData([tmp_path], tmp_path / "cache")
    assert data.column(PAPER, "gb_price_eur").tolist() == columns[:, 1].tolist()
    assert len(case_problem(case_path("paper_c3", data)).days) == 1
    assert (data.has(PAPER), data.has("be_gb_2024")) == (True, False)


def test_a_benchmark_that_lacks_its_data_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["benchmark", "--data", str(tmp_path)])
    with pytest.raises(SystemExit, match="2"):
        harness.run(lambda data, _: case_config("grid_2024", data), argparse.ArgumentParser())
    assert f"be_gb_2024.csv is not in {tmp_path}" in capsys.readouterr().err


def test_a_case_is_written_as_it_is_and_every_column_can_be_fetched(tmp_path):
    (folder := tmp_path / 'my "données" \\ 1').mkdir()
    for table in TABLES:
        (folder / f"{table}.csv").touch()
    data, used = MarketData([folder]), set()
    for name in EVERY_CASE:
        text = case_toml(name, data)
        assert parse_config(tomllib.loads(text)) == case_config(name, data)
        used |= set(re.findall(r'column = "(\w+)"', text))
    assert used <= set(COLUMNS)


def test_the_cases_are_those_whose_results_are_known(shared):
    """tests/replay/test_cases.py holds those to their revenues."""
    known = {path.stem: path for path in (shared / "cases").rglob("*.toml")}
    assert len(known) >= len(CASES)
    for name, path in known.items():
        text = re.sub(r'"(\.\./)+data/', f'"{shared}/data/', path.read_text())
        ours = case_config(name, MarketData([shared / "data"]))
        assert ours.model_dump() == parse_config(tomllib.loads(text)).model_dump(), name
