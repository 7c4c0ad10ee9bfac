import contextlib
import gc
import logging
import os
from pathlib import Path

import pytest
import structlog
from hypothesis import HealthCheck, settings

from crosstide.service.core import open_service
from tests.support.desk import TODAY, Desk
from tests.support.driven import DrivenClock, make_config
from tests.support.trader import Trader

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"
NO_DATA = "the real market data is absent; it may not be redistributed"


def pytest_collection_finish():
    """A full collection would walk every library and stop all threads for most of a second."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _fail_needless_skip((yield), needs_data="shared" in item.fixturenames)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_needless_skip((yield), needs_data=False)


def _fail_needless_skip(report, needs_data):
    """In CI a test may skip only because it needs the real data, and only where that is absent."""
    is_ci = os.environ.get("CI", "").lower() == "true"
    if is_ci and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[-1].removeprefix("Skipped: ")
        if not (needs_data and reason == NO_DATA and not SHARED.is_dir()):
            report.outcome, report.longrepr = "failed", f"with CI=true this may not skip: {reason}"
    return report


@pytest.fixture(scope="session")
def shared():
    """The folder of real market data and samples, which may not be redistributed."""
    if not SHARED.is_dir():
        pytest.skip(NO_DATA)
    return SHARED


@pytest.fixture(autouse=True)
def _isolated(monkeypatch):
    """No test sees the developer's own secrets or settings, or another test's log handler."""
    for name in list(os.environ):
        if name.startswith(
            ("CROSSTIDE_", "ENTSOE_", "JAO_", "NORDPOOL_", "CREDENTIALS_", "NOTIFY_")
        ):
            monkeypatch.delenv(name)
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    root.setLevel(logging.WARNING)  # a wider fixture may have run a command that changed it
    yield
    root.handlers[:] = handlers
    root.setLevel(level)
    logging.captureWarnings(False)
    structlog.reset_defaults()


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    """How busy the machine is must not decide whether a test sees a stopgap."""
    monkeypatch.setattr("crosstide.service.reviews.PATIENCE_S", 3600)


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


@pytest.fixture
def open_desk(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda **tables: Desk(tmp_path, stack, **tables)


@pytest.fixture
def open_trader(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda **tables: Trader(tmp_path, stack, **tables)


@pytest.fixture
def committed(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "09:00")
    desk.tick(TODAY, "13:00")
    return desk
