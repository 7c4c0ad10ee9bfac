import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from structlog.testing import capture_logs

from crosstide.cli.main import main
from crosstide.errors import PlanError
from tests.support.tools import free_port
from tests.support.web import TODAY, TOKEN, TOMORROW, hourly_config, serving

CONFIG = """
timezone = "UTC"
battery = {{ capacity_mwh = 1, charge_mw = 1, discharge_mw = 1 }}
markets.BE.price = 1
daemon = {{ listen = "{listen}", token_file = "token" }}
"""


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a command in a folder of its own, with the token set."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CROSSTIDE_API_TOKEN", TOKEN)
    monkeypatch.delenv("CROSSTIDE_CONFIG", raising=False)

    def run(words, site=None):
        capsys.readouterr()
        with capture_logs():  # the daemon shares this process, and would log into the output
            status = main([*words.split(), *(["--url", site.url] if site else [])])
        out, err = capsys.readouterr()
        return status, out.strip(), err

    return run


def test_an_outage_from_declaration_to_audit(run, site, monkeypatch):
    monkeypatch.setenv("SUDO_USER", "night shift")
    status, out, _ = run("outage declare --available-mw 2 --note inverter", site)
    assert status == 0
    assert "Outage 1: Battery derated to 2 MW" in out
    assert f"Replanned {TOMORROW}: revision 2" in out
    assert "(inverter)" in run("outage list", site)[1]
    assert "Battery derated" in run("status", site)[1]
    assert "ended at" in run("outage withdraw 1", site)[1]
    assert run("outage list", site)[1] == "There are none."
    audit = run("audit --limit 1", site)[1]
    assert "night shift@127.0.0.1" in audit
    assert "add --before 2" in audit
    assert "declare_outage" in run("audit --before 2", site)[1]


def test_blocks_and_charges_reach_the_daemon(run, site):
    block = json.loads(run(f"block call --floor-mwh 2 --end {TOMORROW}T12:00Z --json", site)[1])
    assert (block["floor_mwh"], block["end"]) == (2, f"{TOMORROW}T12:00:00Z")
    assert "Holds 2 MWh above the minimum" in run("block list", site)[1]
    assert run("block release 1", site)[0] == 0
    assert "Charge of 3.5 MWh" in run(f"soc 3.5 --at {TODAY}T13:15Z", site)[1]
    assert site.service.store.operations.measurement_before(site.clock()).soc_mwh == 3.5


@pytest.mark.parametrize("name", ["status", "setpoint", "audit"])
def test_json_is_the_daemons_reply(run, week, name):
    assert json.loads(run(f"{name} --json", week)[1]) == week.get(f"/api/v1/{name}").json


def test_the_setpoint_in_words(run, week):
    assert f"until {TODAY}T14:00:00Z (synthetic data)" in run("setpoint", week)[1]


def test_address_and_token_come_from_the_configuration(run, tmp_path, monkeypatch):
    monkeypatch.delenv("CROSSTIDE_API_TOKEN")
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    config = hourly_config(daemon={"protect_reads": True})
    with serving(tmp_path, config, token="clé-电池") as site:
        listen = site.address.replace("127.0.0.1", "0.0.0.0")
        (tmp_path / "crosstide.toml").write_text(CONFIG.format(listen=listen))
        assert run("soc 3")[0] == 0
        assert "is not ready" in run("status")[1]
        assert "There is no setpoint" in run("setpoint")[1]


def test_a_broken_configuration_does_not_bar_the_way(run, week, tmp_path):
    (tmp_path / "crosstide.toml").write_text("timezone =")
    status, _, err = run("status")
    assert status == 2
    assert "give --url" in err
    assert run("status", week)[0] == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("soc 99", "outside the battery's"),
        (f"outage declare --start {TOMORROW}T10:00", "offset from UTC"),
        ("block release 7", "there is no block 7"),
        ("audit --limit 0", "limit:"),
    ],
)
def test_what_the_daemon_refuses_is_bad_input(run, week, words, message):
    status, out, err = run(words, week)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("token", "message"), [("", "needs a token"), ("oops", "refused the token")]
)
def test_a_missing_or_wrong_token_says_where_it_goes(run, week, monkeypatch, token, message):
    monkeypatch.setenv("CROSSTIDE_API_TOKEN", token)
    status, _, err = run("soc 3", week)
    assert status == 2
    assert f"{message}; set CROSSTIDE_API_TOKEN" in err


@pytest.mark.parametrize("url", ["127.0.0.1:1", "file:///x", "http://me:hunter2@x", "http://x:y"])
def test_a_bad_url_is_refused_unquoted(run, url):
    status, _, err = run(f"status --url {url}")
    assert status == 2
    assert "hunter2" not in err


def test_no_daemon_is_said_plainly(run):
    status, _, err = run(f"status --url http://127.0.0.1:{free_port()}")
    assert status == 1
    assert "(Connection refused); is it running?" in err


class Stranger(BaseHTTPRequestHandler):
    """Another service on the port, or a proxy that gives up on a write."""

    def do_GET(self, status=200):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send_response(status)
        self.end_headers()
        self.wfile.write(b'{"up": true}')

    def do_DELETE(self):
        self.do_GET()

    def do_POST(self):
        self.do_GET(504)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("status", "does not answer as crosstide does"),
        ("block release 1", "does not answer as crosstide does"),
        ("block call --floor-mwh 1", "(HTTP 504); see `crosstide audit` before trying again"),
    ],
)
def test_a_strangers_reply_is_said_plainly(run, words, message):
    with HTTPServer(("127.0.0.1", 0), Stranger) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        status, _, err = run(f"{words} --url http://127.0.0.1:{server.server_port}")
    assert status == 1
    assert message in err
    assert "Traceback" not in err


def test_a_failed_replan_fails_the_command_but_warns_against_repeating(run, site, monkeypatch):
    def fail(_):
        raise PlanError("no plan was found")

    monkeypatch.setattr(site.service.desk, "review", fail)
    status, _, err = run("block call --floor-mwh 1", site)
    assert status == 1
    assert "it is stored, so do not repeat it" in err
