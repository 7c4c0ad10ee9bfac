"""Every request goes to loopback; only its Host header differs."""

import socket

import pytest
import requests
import yaml
from fastapi import Request
from structlog.testing import capture_logs

from crosstide.cli.main import main
from crosstide.config.daemon import Daemon
from crosstide.config.loader import with_settings
from crosstide.errors import InputError
from crosstide.service.web.guard import Hosts
from tests.support.monitoring import DEPLOY
from tests.support.web import BEARER, TODAY, TOKEN, hourly_config, serving

FOREIGN = "elsewhere.example:{port}"


def get(site, host, path="/api/v1/audit", headers=()):
    port = site.address.rpartition(":")[2]
    return site.get(path, {"Host": host.format(port=port), **dict(headers)})


@pytest.mark.parametrize(
    "path", ["/", "/metrics", "/openapi.json", "/api/v1/plans/today.csv", "/api/v1/audit"]
)
def test_a_foreign_name_reads_nothing_and_is_told_which_key_allows_it(week, path):
    assert get(week, FOREIGN, path).failure == (
        421,
        "the daemon does not answer to the name 'elsewhere.example'; "
        "if it is yours, add it to daemon.allowed_hosts and reload",
    )


@pytest.mark.parametrize(
    "host",
    [
        "ELSEWHERE.Example:{port}",
        "elsewhere.example.:{port}",
        "elsewhere.example:0{port}",
        "localhost.elsewhere.example:{port}",
        "127.0.0.1.elsewhere.example:{port}",
        "elsewhere.notlocal:{port}",
        "odd_$name.example:{port}",
        f"{socket.gethostname()}.elsewhere.example:{{port}}",
    ],
)
def test_no_spelling_of_a_foreign_name_passes(week, host):
    assert get(week, host).status == 421


@pytest.mark.parametrize(
    "host",
    [
        "192.0.2.7:{port}",
        "0.0.0.0:{port}",
        "[::1]:{port}",
        "[::ffff:192.0.2.7]:{port}",
        "[::1]",
        "LocalHost.:{port}",
        "battery.localhost:{port}",
        "deploy-crosstide-1:{port}",
        "host.docker.internal:{port}",
        "crosstide.energy.svc:{port}",
        "crosstide.energy.svc.cluster.local:{port}",
        "battery.home.arpa:{port}",
        "behind-a-proxy.example",
        "behind-a-proxy.example:443",
        "mapped.example:1{port}",
        "",
    ],
)
def test_addresses_private_names_and_proxies_need_no_entry(week, host):
    assert get(week, host).status == 200


def test_the_shipped_prometheus_can_scrape(week):
    (job,) = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())["scrape_configs"]
    (target,) = job["static_configs"][0]["targets"]
    assert get(week, target.replace("9753", "{port}"), "/metrics").status == 200


def test_probes_and_the_token_work_under_any_name(week):
    assert get(week, FOREIGN, "/healthz").status == get(week, FOREIGN, "/readyz").status == 200
    assert get(week, FOREIGN, headers=BEARER).status == 200
    assert get(week, FOREIGN, headers={"Authorization": "Bearer wrong"}).status == 421


def test_with_protected_reads_a_browser_signs_in_under_any_name(tmp_path):
    with serving(tmp_path, hourly_config(daemon={"protect_reads": True})) as site:
        assert get(site, FOREIGN).status == get(site, FOREIGN, "/").status == 401
        cookie = site.post("/sign-in", None).headers["Set-Cookie"].partition(";")[0]
        assert get(site, FOREIGN, headers={"Cookie": cookie}).status == 200


def test_a_reload_changes_the_list_at_once(tmp_path):
    with serving(tmp_path, token=None) as site:
        plain, names = site.service.config, ["Elsewhere.Example.", "bücher.example"]
        assert get(site, FOREIGN, headers={"Authorization": "Bearer "}).status == 421
        site.service.reconfigure(with_settings(plain, {"daemon.allowed_hosts": names}))
        assert get(site, FOREIGN).status == 200
        assert get(site, "xn--bcher-kva.example:{port}").status == 200
        assert get(site, f"under.{FOREIGN}").status == 421
        site.service.reconfigure(plain)
        assert get(site, FOREIGN).status == 421


def test_its_own_names_hold_until_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "Machine.example")
    with serving(tmp_path, hourly_config(daemon={"listen": "bound.example:9753"})) as site:
        moved = with_settings(site.service.config, {"daemon.listen": "moved.example:1"})
        site.service.reconfigure(moved)
        names = ("machine", "bound", "moved")
        assert [get(site, f"{name}.example:{{port}}").status for name in names] == [200, 200, 421]


@pytest.mark.parametrize(
    ("host", "is_refused"),
    [("a.example", True), ("a.example:80", True), ("a.example:443", False), ("[::1]", False)],
)
def test_on_port_80_a_name_with_no_port_is_ours_to_judge(host, is_refused):
    """With no server, since that port needs privileges."""
    scope = {"type": "http", "server": ("127.0.0.1", 80), "headers": [(b"host", host.encode())]}
    assert bool(Hosts("0.0.0.0:80").refusal(Request(scope), Daemon())) == is_refused


def test_each_name_is_logged_once_and_a_flood_is_not(tmp_path):
    with serving(tmp_path) as site, capture_logs() as logs:
        for number in (0, *range(20)):
            get(site, f"n{number}.example:{{port}}")
    assert [each["host"] for each in logs] == [f"n{number}.example" for number in range(16)]
    assert "daemon.allowed_hosts" in logs[0]["event"]


@pytest.mark.parametrize(
    "entry", ["*", "*.example", "a.example:9753", "http://a.example", "", "a..b"]
)
def test_an_entry_that_could_never_match_is_refused(entry):
    with pytest.raises(InputError, match=r"daemon.allowed_hosts\[2\]: .*no scheme, port"):
        hourly_config(daemon={"allowed_hosts": ["::1", entry]})


def test_a_command_offers_its_token_or_says_what_to_do(week, monkeypatch, tmp_path, capsys):
    host = {"Host": week.address.replace("127.0.0.1", "elsewhere.example")}

    class Renamed(requests.Request):
        def __init__(self, method, url, headers, data):
            super().__init__(method, url, headers | host, data=data)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(requests, "Request", Renamed)
    words = ["setpoint", "--url", week.url]
    assert main(words) == 2
    assert "daemon.allowed_hosts" in capsys.readouterr().err
    monkeypatch.setenv("CROSSTIDE_API_TOKEN", TOKEN)
    assert main(words) == 0
    assert TODAY in capsys.readouterr().out
