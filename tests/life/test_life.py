"""Anything may happen, in any order, and the rules of the live daemon still hold."""

import pytest

from tests.life.sequences import (
    ALL_FEATURES,
    SEEDS_PER_OPENING,
    Player,
    features_of,
    scratch_folder,
)

# Seeds in one row share their opening. Choose them again when the happenings change.
QUICK_SEEDS = [
    # Among those at which benchmarks/soak/reverted_fixes.py finds its faults.
    (620, 630),
    (780, 782, 783, 786, 788, 789, 791),
    (920, 929),
    (940,),
    (1142, 1148),
    (1284,),
    (1545,),
    (2044, 2046, 2047),
    # With every feature at once.
    (60, 61, 62, 63),
    # These found faults in the daemon.
    (345,),
    (426,),
    (594,),
    (1100,),
    (1400,),
    (1620, 1622),
    (1700,),
    (4107,),
]
SLOW_OPENINGS = range(12)


def play(seeds):
    with scratch_folder() as folder:
        player = Player(folder)
        for seed in seeds:
            player.play(seed)
    return player.counts


@pytest.mark.parametrize("seeds", QUICK_SEEDS, ids=str)
def test_no_sequence_breaks_a_rule(seeds):
    assert play(seeds)


def test_the_quick_seeds_include_every_feature_at_once():
    assert any(ALL_FEATURES in features_of(seeds[0] // SEEDS_PER_OPENING) for seeds in QUICK_SEEDS)


@pytest.mark.slow
@pytest.mark.parametrize("opening", SLOW_OPENINGS)
def test_no_sequence_of_an_opening_breaks_a_rule(opening):
    assert play(range(opening * SEEDS_PER_OPENING, (opening + 1) * SEEDS_PER_OPENING))
