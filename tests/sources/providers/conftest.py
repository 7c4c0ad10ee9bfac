import pytest

from tests.support.standin import StandIn
from tests.support.standin_entsoe import TOKEN, EntsoeStandIn
from tests.support.standin_jao import JAO_TOKEN
from tests.support.standin_nordpool import PASSWORD, USERNAME
from tests.support.standin_setup import ManualClock


@pytest.fixture(autouse=True)
def credentials(monkeypatch):
    secrets = {
        "ENTSOE_API_KEY": TOKEN,
        "JAO_API_KEY": JAO_TOKEN,
        "NORDPOOL_USERNAME": USERNAME,
        "NORDPOOL_PASSWORD": PASSWORD,
    }
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    for variable, secret in secrets.items():
        monkeypatch.setenv(variable, secret)
        monkeypatch.delenv(f"{variable}_FILE", raising=False)


@pytest.fixture
def clock(monkeypatch):
    clock = ManualClock()
    monkeypatch.setattr("crosstide.sources.client.time", clock)
    return clock


@pytest.fixture
def entsoe(clock):
    with EntsoeStandIn(clock) as server:
        yield server


@pytest.fixture
def server():
    """Gives whatever answer it is told to."""
    with StandIn() as server:
        yield server
