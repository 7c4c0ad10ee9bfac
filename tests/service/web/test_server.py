import socket

import pytest

from crosstide.errors import CrosstideError, InputError
from crosstide.service.core import Service
from crosstide.service.web.server import HttpServer
from tests.support.web import TODAY, TOKEN, serving


def test_a_taken_port_is_named_with_advice(week):
    with pytest.raises(CrosstideError, match=f"{week.address}: Address already in use; .*--listen"):
        HttpServer(week.service, week.address).__enter__()


@pytest.mark.parametrize("listen", ["nonsense", "a..b:0", "127.0.0.1:99999"])
def test_a_bad_address_is_bad_input(week, listen):
    with pytest.raises(InputError, match="cannot listen on"):
        HttpServer(week.service, listen).__enter__()


def test_a_stop_cuts_open_connections_and_frees_the_port(week):
    head = f"POST /api/v1/soc HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n"
    with socket.socket() as idle, socket.socket() as slow:
        with HttpServer(week.service, "127.0.0.1:0") as server:
            port = int(server.url.rpartition(":")[2])
            for each in (idle, slow):
                each.settimeout(5)
                each.connect(("127.0.0.1", port))
            slow.sendall(f"{head}Content-Length: 50\r\nExpect: 100-continue\r\n\r\n".encode())
            assert slow.recv(100).startswith(b"HTTP/1.1 100")
        assert idle.recv(100) == b""
        assert slow.recv(100).startswith(b"HTTP/1.1 503")
    with HttpServer(week.service, f"127.0.0.1:{port}") as again:
        assert again.url == server.url


def test_alive_at_once_but_ready_only_with_a_plan_for_today(tmp_path):
    with serving(tmp_path) as site:
        assert site.get("/healthz").status == 200
        assert site.get("/readyz").failure == (503, "no review has finished yet")
        site.tick_at(f"{TODAY} 14:20")
        assert site.get("/readyz").status == 200
        site.clock.set("2026-03-12 00:00")
        assert site.get("/readyz").failure == (503, "there is no plan for today, 2026-03-12")


def test_a_stalled_planner_fails_the_health_check(week, monkeypatch):
    monkeypatch.setattr(Service, "is_stalled", True)
    assert week.get("/healthz").status == 503
    assert "stalled" in week.get("/").text


def test_a_broken_store_gives_503_with_its_message(site):
    store = site.service.store
    store.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    store.execute("PRAGMA shrink_memory")
    store.path.write_bytes(b"\xff" * store.path.stat().st_size)
    for path in ("/readyz", "/metrics", "/api/v1/status", "/api/v1/plans/today", "/"):
        answer = site.get(path)
        assert answer.status == 503, path
        assert "crosstide.db: the store is corrupt" in answer.text
    assert site.post("/api/v1/soc", {"soc_mwh": 3}).status == 503
    assert site.get("/healthz").status == 200


def test_metrics_are_prometheus_text(week):
    answer = week.get("/metrics")
    assert answer.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    assert "# TYPE crosstide_" in answer.text


def test_head_is_get_without_the_body(week):
    head = week.call("HEAD", "/api/v1/plans/today")
    assert (head.status, head.text) == (200, "")
    assert int(head.headers["Content-Length"]) == len(week.get("/api/v1/plans/today").text)
