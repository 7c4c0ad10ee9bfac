"""Nord Pool's subscription API, over real HTTP."""

import os

import pytest

from crosstide.sources.provider import SourceError
from tests.support.standin import Answer
from tests.support.standin_nordpool import NordpoolStandIn
from tests.support.standin_setup import EVERY_PROVIDER, connect, made_up, same, serving, span

DAYS = span("2025-10-25", "2025-10-29")
PRICES = made_up(*DAYS)
GB = EVERY_PROVIDER["nordpool"][2]


@pytest.fixture
def nordpool(clock):
    with serving("nordpool", PRICES, clock) as (server, _):
        yield server


def sign_ins(server):
    return sum(seen.path == "/connect/token" for seen in server.requests)


def is_for_prices(seen):
    return "areas" in seen.params


def test_one_sign_in_serves_until_its_token_expires(nordpool, clock):
    provider = connect("nordpool", nordpool, clock)
    found = provider.fetch(GB, *DAYS)
    assert (same(found, PRICES), found.unit, sign_ins(nordpool)) == (True, "GBP/MWh", 1)
    nordpool.token = "made-up.bearer.token-2"
    assert (same(provider.fetch(GB, *DAYS), PRICES), sign_ins(nordpool)) == (True, 2)


@pytest.mark.parametrize(
    "answer",
    [
        Answer("", 204),
        Answer(""),
        Answer("[]"),
        Answer.json([{"status": "Missing", "prices": None, "currency": None}]),
        Answer.json([{"prices": [{"deliveryStart": "2025-10-27T23:00:00Z", "price": None}]}]),
    ],
)
def test_not_yet_is_an_ordinary_state(nordpool, clock, answer):
    nordpool.fail(answer, when=is_for_prices)
    assert connect("nordpool", nordpool, clock).fetch(GB, *DAYS).is_empty


@pytest.mark.parametrize("label", [{"currency": "EUR"}, {"deliveryArea": "BE"}, {"unit": "p/kWh"}])
def test_prices_of_another_kind_are_refused(nordpool, clock, label):
    rows = [{"deliveryStart": "2025-10-27T23:00:00Z", "price": 1}]
    nordpool.fail(Answer.json([{"prices": rows, **label}]), when=is_for_prices)
    with pytest.raises(SourceError, match=next(iter(label.values()))):
        connect("nordpool", nordpool, clock).fetch(GB, *DAYS)


def test_a_wrong_password_is_tried_once(nordpool, clock, monkeypatch):
    monkeypatch.setenv("NORDPOOL_PASSWORD", "a-wrong-password")
    with pytest.raises(SourceError, match=r"invalid_grant.*NORDPOOL_PASSWORD") as caught:
        connect("nordpool", nordpool, clock, patient=True).fetch(GB, *DAYS)
    assert (caught.value.kind, len(nordpool.requests)) == ("denied", 1)


def test_a_sign_in_of_another_shape_is_not_quoted(nordpool, clock):
    nordpool.fail(Answer.json(["an-unannounced-token"]))
    with pytest.raises(SourceError, match=r"gave no token$"):
        connect("nordpool", nordpool, clock).fetch(GB, *DAYS)


def test_credentials_come_from_files_and_go_to_the_token_url(
    nordpool, clock, tmp_path, monkeypatch
):
    files = {}
    for name in ("username", "password"):
        files[f"{name}_file"] = tmp_path / name
        files[f"{name}_file"].write_text(os.environ[f"NORDPOOL_{name.upper()}"])
        monkeypatch.delenv(f"NORDPOOL_{name.upper()}")
    with pytest.raises(SourceError, match="NORDPOOL_USERNAME") as caught:
        connect("nordpool", nordpool, clock).fetch(GB, *DAYS)
    assert (caught.value.kind, nordpool.requests) == ("no_credentials", [])
    with NordpoolStandIn() as other:
        provider = connect("nordpool", nordpool, clock, token_url=other.origin, **files)
        assert same(provider.fetch(GB, *DAYS), PRICES)
    assert (sign_ins(other), sign_ins(nordpool)) == (1, 0)
