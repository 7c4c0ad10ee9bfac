import pytest

from tests.support.web import TODAY, serving


@pytest.fixture
def site(tmp_path):
    """Today and tomorrow are planned, and it is 14:20."""
    with serving(tmp_path) as site:
        site.tick_at(f"{TODAY} 00:00", f"{TODAY} 14:20")
        yield site


@pytest.fixture(scope="session")
def week(tmp_path_factory):
    """Plans from 5 to 11 March, of which tomorrow's has two revisions. Tests must not change it."""
    with serving(tmp_path_factory.mktemp("week")) as site:
        site.tick_at(*(f"2026-03-{day:02d} 00:00" for day in range(5, 11)), f"{TODAY} 14:20")
        outage = {"start": "2026-03-11T16:00+01:00", "available_mw": 1, "note": "planned works"}
        assert site.post("/api/v1/outages", outage).status == 201
        yield site
