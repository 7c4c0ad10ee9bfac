import contextlib

import pytest

from tests.support.deliveries import Site
from tests.support.receivers import SECRET, Mosquitto, WebhookReceiver, make_certificates


@pytest.fixture
def site(tmp_path, monkeypatch):
    for name in ("EMS", "DESK"):
        monkeypatch.setenv(f"CROSSTIDE_WEBHOOK_{name}_SECRET", SECRET)
    monkeypatch.delenv("CROSSTIDE_MQTT_PASSWORD", raising=False)
    with contextlib.closing(Site(tmp_path / "data")) as site:
        yield site


@pytest.fixture
def receiver():
    with WebhookReceiver() as receiver:
        yield receiver


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))
