import logging
import os
from pathlib import Path

import pytest
import structlog
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real market data and samples, which may not be redistributed."""
    if not SHARED.is_dir():
        pytest.skip("../shared is absent: its market data may not be redistributed")
    return SHARED


@pytest.fixture(autouse=True)
def _isolated(monkeypatch):
    """No test sees the developer's own secrets or settings, or another test's log handler."""
    for name in list(os.environ):
        if name.startswith(("CROSSTIDE_", "ENTSOE_", "NORDPOOL_", "CREDENTIALS_", "NOTIFY_")):
            monkeypatch.delenv(name)
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    yield
    root.handlers[:] = handlers
    root.setLevel(level)
    logging.captureWarnings(False)
    structlog.reset_defaults()


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    """How busy the machine is must not decide whether a test sees a stopgap."""
    monkeypatch.setattr("crosstide.service.reviews.PATIENCE_S", 3600)
