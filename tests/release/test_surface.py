"""Everything public in any release is still there."""

import pytest

from tests.release.sites import RECORDS
from tests.release.surface import KINDS, broken_promises, surface


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("release", sorted(RECORDS.iterdir()), ids=lambda folder: folder.name)
def test_nothing_is_lost_and_nothing_more_is_required(today, release, kind):
    released = set((release / "surface" / f"{kind}.txt").read_text().splitlines())
    assert released
    broken = broken_promises(released, today[kind])
    assert not broken, "\n".join(["lost, or newly required:", *broken])


def test_what_counts_as_a_broken_promise():
    released = {"plan: --day", "plan: --csv", "soc: MWH", "soc: MWH is required"}
    today = {"plan: --day", "plan: --day is required", "plan: --new", "soc: MWH"}
    assert broken_promises(released, today | {"new: FILE is required"}) == [
        "plan: --csv",
        "plan: --day is required",
    ]
