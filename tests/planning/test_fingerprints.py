"""Stored fingerprints keep their released values, whatever becomes of the classes."""

import dataclasses

import pytest

from crosstide.config.series import FileSpec
from crosstide.inputs.required import required_series
from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock, Outage
from crosstide.model.problem import MarketTerms
from crosstide.planning import fingerprints
from crosstide.planning.fingerprints import fingerprint
from tests.support.driven import make_config

WINDOWS = {"hours": ["17:00-20:00"], "dates": ["2026-03-10"], "months": [3], "weekdays": "mon"}
CONFIG = make_config(
    blocking=[{"floor_mwh": 1, **WINDOWS}],
    markets={
        "BE": {"price": [{"file": "be.csv", "column": "it's"}, {"source": "entsoe"}, 4]},
        "GB": {"price": 9, "route": "nemo", "gate_closure": "10:50", "product_minutes": 60},
    },
)
EVENTS = [Outage(start_s=1), EmergencyBlock(start_s=1, end_s=2, blocked=Blocked(floor_mwh=3))]
# As version 0.1.0 stored them.
RELEASED = {
    "196351bc1e1bcf54": CONFIG.battery,
    "bcc3fffe68610fcf": CONFIG.markets,
    "253bb0f39ecf7357": CONFIG.links,
    "5082fb7524c6909d": CONFIG.blocking,
    "45e9371adbba0743": required_series(CONFIG),
    "8e17b72ee03d1e1f": EVENTS,
    "5e7a11ea384434ff": (MarketTerms("GB", (0,), 0.975, 0.0, 60),),
    "b399ea20fce7d997": CONFIG.planning.solver_options,
}


@pytest.mark.parametrize("stored", RELEASED)
def test_fingerprints_are_the_released_ones(stored):
    assert fingerprint(RELEASED[stored]) == stored


def test_a_later_field_counts_only_away_from_its_default(monkeypatch):
    class RenamedSpec(FileSpec):
        sheet: str = "first"

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class RenamedOutage(Outage):
        is_planned: bool = False

    rows = fingerprints._RELEASED
    monkeypatch.setitem(rows, RenamedSpec, rows[FileSpec])
    monkeypatch.setitem(rows, RenamedOutage, rows[Outage])
    before = fingerprint(FileSpec(file="a.csv"), Outage(start_s=1))
    spec, outage = RenamedSpec(file="a.csv"), RenamedOutage(start_s=1)
    assert fingerprint(spec, outage) == before
    assert fingerprint(RenamedSpec(file="a.csv", sheet="last"), outage) != before
    assert fingerprint(spec, RenamedOutage(start_s=1, is_planned=True)) != before
