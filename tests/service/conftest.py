import contextlib

import pytest

from crosstide.service.core import open_service
from tests.support.driven import DrivenClock, make_config


@pytest.fixture
def clock():
    return DrivenClock("2026-03-10 00:00")


@pytest.fixture
def start(tmp_path, clock):
    """Starts the service on the one data directory, stopping the one that ran before."""
    with contextlib.ExitStack() as running:

        def start(config=None, **tables):
            running.close()
            config = config or make_config(**tables)
            return running.enter_context(open_service(config, tmp_path / "data", clock))

        yield start
