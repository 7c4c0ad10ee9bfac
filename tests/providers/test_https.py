"""The real services are reached over TLS, and sometimes through a proxy."""

import shutil
import ssl
import subprocess

import pytest

from crosstide.sources.provider import Query, SourceError
from tests.support.standin import Answer
from tests.support.standin_entsoe import EntsoeStandIn, acknowledgement
from tests.support.standin_setup import connect, made_up, same, span

DAYS = span("2025-10-14", "2025-10-16")
BE = Query("price", "BE")


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("openssl is needed to make a certificate")
    folder = tmp_path_factory.mktemp("tls")
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 "
        "-subj /CN=stand-in -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    )
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder / "cert.pem"


@pytest.fixture
def secure(certificate, clock, monkeypatch):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
    server = EntsoeStandIn(clock)
    server.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.tls.load_cert_chain(certificate, certificate.with_name("key.pem"))
    server.set_price("BE", made_up(*DAYS))
    with server:
        yield server


def test_prices_arrive_over_tls(secure, clock):
    assert same(connect("entsoe", secure, clock).fetch(BE, *DAYS), made_up(*DAYS))


@pytest.mark.parametrize("fault", ["hang", "drip"])
def test_the_deadline_holds_over_tls(secure, clock, fault):
    secure.fail(fault)
    with pytest.raises(SourceError, match="no whole reply"):
        connect("entsoe", secure, clock, timeout_s=0.5).fetch(BE, *DAYS)


def test_an_untrusted_server_never_sees_the_token(secure, clock, monkeypatch):
    monkeypatch.delenv("REQUESTS_CA_BUNDLE")
    with pytest.raises(SourceError, match="certificate verify failed"):
        connect("entsoe", secure, clock).fetch(BE, *DAYS)
    assert secure.requests == []


def test_a_redirect_cannot_drop_tls(secure, server, clock):
    secure.fail(Answer("", 302, {"Location": server.url}))
    with pytest.raises(SourceError, match="away from HTTPS"):
        connect("entsoe", secure, clock).fetch(BE, *DAYS)


def test_the_environments_proxy_is_used_except_for_this_machine(entsoe, server, clock, monkeypatch):
    monkeypatch.setenv("http_proxy", server.url)
    for variable in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(variable, raising=False)
    server.fail(acknowledgement("No matching data found"))
    provider = connect("entsoe", entsoe, clock)
    provider.fetch(BE, *DAYS)
    assert (len(entsoe.requests), len(server.requests)) == (1, 0)
    monkeypatch.setattr("crosstide.sources.transport._LOOPBACK", ())
    provider.fetch(BE, *DAYS)
    assert (len(entsoe.requests), len(server.requests)) == (1, 1)
