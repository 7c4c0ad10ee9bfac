"""The real services are reached over TLS, and sometimes through a proxy."""

import gc
import select
import shutil
import socket
import socketserver
import ssl
import subprocess
import threading
import time
from contextlib import suppress

import pytest

from crosstide.http_client import Exchange
from crosstide.sources.provider import Query, SourceError
from tests.support.receivers import eventually
from tests.support.standin import Answer
from tests.support.standin_entsoe import EntsoeStandIn, acknowledgement
from tests.support.standin_setup import HANG_S, connect, made_up, same, span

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
    for variable in ("CURL_CA_BUNDLE", "SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(variable, raising=False)
    server = EntsoeStandIn(clock)
    server.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.tls.load_cert_chain(certificate, certificate.with_name("key.pem"))
    server.set_price("BE", made_up(*DAYS))
    with server:
        yield server


def test_prices_arrive_over_tls(secure, clock):
    assert same(connect("entsoe", secure, clock).fetch(BE, *DAYS), made_up(*DAYS))


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["hang", "drip"])
def test_the_deadline_holds_over_tls(secure, clock, fault):
    secure.fail(fault)
    with pytest.raises(SourceError, match="no whole reply"):
        connect("entsoe", secure, clock, timeout_s=HANG_S).fetch(BE, *DAYS)


@pytest.mark.parametrize("fault", [None, "drip"])
def test_an_exchange_that_has_ended_leaves_memory(secure, clock, fault):
    """Each holds its request, which for a webhook is a whole plan."""

    def ours():
        gc.collect()
        exchanges = (each for each in gc.get_objects() if type(each) is Exchange)
        return sum(each._request.url.startswith(secure.url) for each in exchanges)

    if fault:
        secure.fail(fault)
    with suppress(SourceError):
        connect("entsoe", secure, clock, timeout_s=HANG_S).fetch(BE, *DAYS)
    assert secure.requests
    assert eventually(lambda: ours() == 0, within_s=5)


def test_an_untrusted_server_never_sees_the_token(secure, clock, monkeypatch):
    monkeypatch.delenv("REQUESTS_CA_BUNDLE")
    with pytest.raises(SourceError, match="certificate verify failed"):
        connect("entsoe", secure, clock).fetch(BE, *DAYS)
    assert secure.requests == []


@pytest.fixture
def untrusted(secure, monkeypatch):
    monkeypatch.delenv("REQUESTS_CA_BUNDLE")
    return secure


def test_ssl_cert_file_is_trusted(untrusted, certificate, clock, monkeypatch, tmp_path):
    (tmp_path / "ca.pem").write_bytes("# Autorité\n".encode() + certificate.read_bytes())
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    assert same(connect("entsoe", untrusted, clock).fetch(BE, *DAYS), made_up(*DAYS))


def test_ssl_cert_dir_is_trusted(untrusted, certificate, clock, monkeypatch, tmp_path):
    shutil.copy(certificate, tmp_path)
    subprocess.run(["openssl", "rehash", tmp_path], check=True)
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path))
    assert same(connect("entsoe", untrusted, clock).fetch(BE, *DAYS), made_up(*DAYS))


@pytest.mark.parametrize(
    ("text", "cause"), [(None, "cannot read"), ("", "no PEM"), ("words", "no PEM")]
)
def test_a_bad_ssl_cert_file_is_named_and_takes_no_trust_away(
    secure, clock, monkeypatch, tmp_path, caplog, text, cause
):
    if text is not None:
        (tmp_path / "ca.pem").write_text(text)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    assert same(connect("entsoe", secure, clock).fetch(BE, *DAYS), made_up(*DAYS))
    assert "SSL_CERT_FILE is ignored" in caplog.text
    assert cause in caplog.text


@pytest.fixture
def slow_proxy(secure, monkeypatch):
    """Opens a tunnel to the secure stand-in later than the first try at an address allows."""

    class Tunnel(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.recv(2**16)
            time.sleep(0.3)
            port = int(secure.origin.rpartition(":")[2])
            with socket.create_connection(("127.0.0.1", port)) as far, suppress(OSError):
                self.request.sendall(b"HTTP/1.0 200 -\r\n\r\n")
                other = {far: self.request, self.request: far}
                while data := (ready := select.select([*other], [], [])[0][0]).recv(2**16):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{proxy.server_address[1]}")
        for variable in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(variable, raising=False)
        monkeypatch.setattr("crosstide.http_client.is_loopback", lambda host: False)
        monkeypatch.setattr("crosstide.http_client.FIRST_TRY_S", 0.05)
        yield
        proxy.shutdown()


@pytest.mark.usefixtures("slow_proxy")
def test_a_slow_proxy_has_the_whole_connect_limit_which_timeout_s_lifts(secure, clock, monkeypatch):
    assert same(connect("entsoe", secure, clock).fetch(BE, *DAYS), made_up(*DAYS))
    monkeypatch.setattr("crosstide.sources.transport.CONNECT_DEADLINE_S", 0.1)
    with pytest.raises(SourceError, match=r"timed out after 0\.1 s; timeout_s can allow more"):
        connect("entsoe", secure, clock).fetch(BE, *DAYS)
    assert same(connect("entsoe", secure, clock, timeout_s=30).fetch(BE, *DAYS), made_up(*DAYS))


def test_an_address_that_misses_its_first_try_gets_all_of_timeout_s(entsoe, clock, monkeypatch):
    def slow_connection(address, timeout_s, **options):
        allowed_s.append(timeout_s)
        if timeout_s < 10:
            raise TimeoutError
        return socket.create_connection(address)

    allowed_s = []
    monkeypatch.setattr("urllib3.util.connection.create_connection", slow_connection)
    assert connect("entsoe", entsoe, clock, timeout_s=20).fetch(BE, *DAYS).is_empty
    assert allowed_s == [3.1, 20]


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
    monkeypatch.setattr("crosstide.http_client.is_loopback", lambda host: False)
    provider.fetch(BE, *DAYS)
    assert (len(entsoe.requests), len(server.requests)) == (1, 1)
