import pytest

from crosstide.service.web import guard
from crosstide.service.web.guard import MAX_BODY_BYTES
from tests.support.web import BEARER, TODAY, TOKEN, hourly_config, serving

WRITES = [
    ("POST", "/api/v1/soc"),
    ("POST", "/api/v1/outages"),
    ("POST", "/api/v1/blocks"),
    ("DELETE", "/api/v1/outages/1"),
    ("DELETE", "/api/v1/blocks/1"),
    ("POST", "/sign-in"),
]


@pytest.fixture(scope="module")
def protected(tmp_path_factory):
    config = hourly_config(daemon={"protect_reads": True})
    with serving(tmp_path_factory.mktemp("protected"), config) as site:
        site.tick_at(f"{TODAY} 14:20")
        yield site


def head_only(site, headers):
    """The answer to a POST whose body is never sent."""
    with site.connect() as connection:
        connection.putrequest("POST", "/api/v1/soc")
        for name, value in headers.items():
            connection.putheader(name, value)
        connection.endheaders()
        with connection.getresponse() as reply:
            return reply.status, reply.read().decode()


@pytest.mark.parametrize(
    "given",
    [
        None,
        "",
        "Bearer",
        f"Bearer {TOKEN}x",
        f"Bearer {TOKEN[:-1]}",
        f"Basic {TOKEN}",
        b"Bearer \xff",
    ],
)
def test_every_write_needs_the_token(week, given):
    for method, path in WRITES:
        answer = week.call(method, path, {}, {} if given is None else {"Authorization": given})
        assert answer.status == 401, path
        assert answer.headers["WWW-Authenticate"].startswith("Bearer")
    assert len(week.service.store.operations.audit_trail(10)) == 1


def test_without_a_token_writes_are_off(tmp_path):
    with serving(tmp_path, token=None) as site:
        for method, path in WRITES:
            status, detail = site.call(method, path, {}, {"Authorization": "Bearer "}).failure
            assert status == 403
            assert "CROSSTIDE_API_TOKEN" in detail


@pytest.mark.parametrize(("token", "encoding"), [("clé-电池", "utf-8"), ("clé", "latin-1")])
def test_a_token_may_be_any_text(tmp_path, token, encoding):
    with serving(tmp_path, token=token) as site:
        headers = {"Authorization": f"bearer {token}".encode(encoding)}
        assert site.call("POST", "/api/v1/soc", {"soc_mwh": 3}, headers).status == 200
        assert site.post("/api/v1/soc", {"soc_mwh": 3}).status == 401


def test_a_reload_changes_the_token_and_protects_reads_at_once(site):
    config = site.service.config
    config.daemon.token_file.write_text("a-second-token")
    daemon = config.daemon.model_copy(update={"protect_reads": True})
    site.service.reconfigure(config.model_copy(update={"daemon": daemon}))
    assert site.get("/api/v1/status", BEARER).status == 401
    assert site.get("/api/v1/status", {"Authorization": "Bearer a-second-token"}).status == 200


def test_the_token_and_the_size_are_checked_before_the_body_is_read(week):
    assert head_only(week, {"Content-Length": "20"})[0] == 401
    assert head_only(week, {**BEARER, "Content-Length": str(10**12)})[0] == 413


def test_a_body_that_never_comes_is_given_up_on(week, monkeypatch):
    monkeypatch.setattr(guard, "BODY_TIMEOUT_S", 0.05)
    assert head_only(week, {**BEARER, "Content-Length": "20"})[0] == 408


@pytest.mark.parametrize("is_chunked", [False, True])
def test_the_size_limit_is_exact(site, is_chunked):
    def send(size):
        body = b'{"soc_mwh": 3}'.ljust(size)
        chunks = (body[n : n + 4096] for n in range(0, size, 4096))
        return site.post("/api/v1/soc", chunks if is_chunked else body)

    assert send(MAX_BODY_BYTES).status == 200
    assert send(MAX_BODY_BYTES + 1).failure == (413, "a body may hold at most 16,384 bytes")
    assert send(2_000_000).status == 413


@pytest.mark.parametrize(
    "path", ["/", "/metrics", "/openapi.json", "/api/v1/plans/today.csv", "/api/v1/audit"]
)
def test_protected_reads_need_the_token(protected, path):
    refused = protected.get(path)
    assert refused.status == 401
    assert TODAY not in refused.text
    assert protected.get(path, BEARER).status == 200


def test_probes_and_assets_stay_open(protected):
    for path in ("/healthz", "/readyz", "/static/page.js"):
        assert protected.get(path).status == 200
    assert protected.get("/static/../api/v1/status").status == 404


def test_the_cookie_reads_but_cannot_write(protected):
    header = protected.post("/sign-in", None).headers["Set-Cookie"]
    assert "HttpOnly" in header
    assert TOKEN not in header
    cookie = {"Cookie": header.partition(";")[0]}
    assert protected.get("/api/v1/status", cookie).status == 200
    assert protected.get("/api/v1/status", {"Cookie": cookie["Cookie"] + "0"}).status == 401
    assert protected.call("POST", "/api/v1/soc", {"soc_mwh": 3}, cookie).status == 401
