"""What holds for every provider."""

import subprocess
import sys
from typing import get_args

import pytest

from crosstide.config.series import ProviderName
from crosstide.errors import InputError
from crosstide.model.series import Series
from crosstide.sources.provider import Query
from tests.support.standin_setup import connect, serving, span

DAYS = span("2025-10-14", "2025-10-16")


@pytest.mark.parametrize("name", get_args(ProviderName))
def test_a_url_may_be_a_bare_origin_or_what_was_requested(name, clock):
    with serving(name, Series.constant(2, *DAYS), clock) as (server, query):
        provider = connect(name, server, clock, url=server.origin + "/")
        found = provider.fetch(query, *DAYS)
        assert (found.start_s, found.end_s, found.values[50]) == (*DAYS, 2)
        asked = server.requests[-1]
        provider = connect(name, server, clock, url=server.origin + asked.target)
        assert provider.fetch(query, *DAYS).values[50] == 2
        assert server.requests[-1].target == asked.target
    assert provider.credit
    assert query.item in provider.items


@pytest.mark.parametrize(
    ("name", "query", "cause"),
    [
        ("entsoe", Query("exchange_rate", currency="GBP"), "no exchange rates"),
        ("entsoe", Query("price", "GB", currency="EUR"), "in GBP"),
        ("entsoe", Query("schedule", "BE", "be"), "to itself"),
        ("entsoe", Query("capacity", "BE", "Atlantis"), "Atlantis"),
        ("energy_charts", Query("price", "GB"), "no zone 'GB'"),
        ("energy_charts", Query("price", "PL", currency="PLN"), "in EUR"),
        ("neso", Query("price", "BE"), "no zone 'BE'"),
        ("neso", Query("price", "GB", currency="EUR"), "in GBP"),
        ("lccc", Query("wind", "GB"), "only prices"),
        ("ecb", Query("exchange_rate", currency="../X"), "no rate"),
        ("elia", Query("wind", "NL"), "no zone 'NL'"),
        ("elia", Query("schedule", "NL", "GB"), "only between BE"),
        ("elia", Query("schedule", "BE", "BE"), "only between BE"),
        ("elexon", Query("schedule", "BE", "GB"), "only physical flows"),
        ("elexon", Query("price", "GB"), "no prices"),
        ("elia", Query("solar", "NL"), "no zone 'NL'"),
        ("jao", Query("price", "BE"), "only prices of link capacity"),
        ("jao", Query("rent", "FR", "GB"), "set cable"),
        ("jao", Query("rent", "BE", "be"), "no corridor"),
        ("regelleistung", Query("reserve_price", "DK2"), "no zone 'DK2'"),
        ("regelleistung", Query("price", "BE"), "only prices of reserves"),
        ("nordpool", Query("price", "ES"), "no zone 'ES'"),
    ],
)
def test_what_can_never_be_served_is_refused_with_no_request(server, clock, name, query, cause):
    with pytest.raises(InputError, match=cause):
        connect(name, server, clock).fetch(query, *DAYS)
    assert server.requests == []


_DAEMON = """
import os, sys, pathlib
from crosstide.sources.registry import Sources, make_provider
print("loaded:", *{"requests"} & set(sys.modules))

import crosstide.service.daemon
from crosstide.config.loader import load_config
from crosstide.service.fetch import Intake
from crosstide.store.live import LiveStore

for name in Sources.model_fields:
    make_provider(name, Sources())
folder, now_s = pathlib.Path(sys.argv[1]), int(sys.argv[2])
config, key = load_config(folder / "crosstide.toml"), os.environ.pop("ENTSOE_API_KEY")
for name in ("keyless", "keyed"):
    (folder / name).mkdir()
    with LiveStore(folder / name) as store:
        price = Intake(config, store, lambda: now_s).fetch().by_name["markets.BE.price"]
    unused = {"entsoe", "pandas", "matplotlib", "numba"} & set(sys.modules)
    print("loaded:", price.origins[0].label, *sorted(unused))
    os.environ["ENTSOE_API_KEY"] = key
"""
_TOML = """
timezone = "Europe/Brussels"
battery = {{ capacity_mwh = 2, charge_mw = 1, discharge_mw = 1 }}
markets.BE.price = [{{ source = "entsoe" }}, {{ source = "energy_charts" }}]
sources = {{ entsoe.url = "{}", energy_charts.url = "{}" }}
"""


def test_a_daemon_loads_entsoe_py_only_once_it_has_a_key(clock, tmp_path):
    clock.set("2025-10-14T18:00Z")
    prices = Series.constant(2, *DAYS)
    with (
        serving("entsoe", prices, clock) as (keyed, _),
        serving("energy_charts", prices, clock) as (keyless, _),
    ):
        (tmp_path / "crosstide.toml").write_text(_TOML.format(keyed.url, keyless.url))
        command = [sys.executable, "-c", _DAEMON, tmp_path, str(clock())]
        lines = subprocess.check_output(command, text=True).splitlines()
    told = [line for line in lines if line.startswith("loaded:")]
    assert told == ["loaded:", "loaded: energy_charts", "loaded: entsoe entsoe pandas"]
