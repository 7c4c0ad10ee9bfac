"""Anything may happen, in any order: the plans stay true to a battery that follows them."""

import pytest

from tests.support.life import Life


@pytest.mark.parametrize("seed", [18, 22, 25])
def test_plans_stay_feasible_and_chained_through_a_random_life(tmp_path, seed):
    with Life(tmp_path, seed) as life:
        life.live(turns=12)
        assert any(plan["revision"] > 1 for plan in life.plans.values())
