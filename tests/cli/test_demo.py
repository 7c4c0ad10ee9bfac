import json

import pytest

import crosstide
from crosstide.cli.demo import DEMO_CONFIG
from crosstide.cli.main import main


def test_the_demo_trades_britain_in_whole_hours_beside_belgian_quarter_hours():
    steps = crosstide.backfill(DEMO_CONFIG, "2026-03-23", "2026-03-29").steps
    by_hour = steps[["BE_mw", "GB_mw"]].resample("h")
    swing_mw = (by_hour.max() - by_hour.min()).max()
    assert steps["GB_mw"].abs().max() > 10
    assert swing_mw["GB_mw"] < 1e-6
    assert swing_mw["BE_mw"] > 10


@pytest.mark.slow
def test_the_demos_bids_are_delivered_within_the_envelope(tmp_path):
    assert main(["demo", "--once", "--data-dir", str(tmp_path)]) == 0
    plans = [json.loads(path.read_text()) for path in (tmp_path / "plans").glob("*.json")]
    delivered = [plan for plan in plans if "bids" in plan]
    assert delivered
    for plan in delivered:
        for step, most in zip(plan["steps"], plan["envelopes"], strict=True):
            limits = most["markets"]["GB"]
            assert -limits["buy_limit_mw"] - 1e-6 <= step["GB_mw"] <= limits["sell_limit_mw"] + 1e-6
