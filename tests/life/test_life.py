"""Anything may happen, in any order, and the nine rules of the live daemon still hold."""

import pytest

from tests.life.sequences import SEEDS_PER_OPENING, Player, scratch_folder

OPENINGS, SEEDS_OF_EACH = range(10), 4


@pytest.mark.parametrize("opening", OPENINGS)
def test_no_sequence_breaks_a_rule(opening):
    with scratch_folder() as folder:
        player = Player(folder)
        for index in range(SEEDS_OF_EACH):
            player.play(opening * SEEDS_PER_OPENING + index)
    assert player.counts
