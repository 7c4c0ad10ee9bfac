"""The real daemon, as a process."""

import contextlib
import json
import signal
import subprocess
import sys
import time
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import pytest
import requests

from tests.support.driven import BRUSSELS
from tests.support.plans import HOME_TOML, SHORT_DEMO, audit, write_home
from tests.support.standin_entsoe import TOKEN, EntsoeStandIn

CROSSTIDE = [sys.executable, "-m", "crosstide"]
PROJECT = Path(__file__).parents[2]


@contextlib.contextmanager
def serving(folder):
    command = [*CROSSTIDE, "serve", "--listen", "127.0.0.1:0", "--json"]
    with (
        (folder / "log").open("a") as log,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=log) as daemon,
    ):
        try:
            yield daemon, json.loads(b"".join(daemon.stdout.readline() for _ in range(3)))["url"]
        finally:
            daemon.kill()


def eventually(find):
    deadline_s = time.monotonic() + 60
    while not (found := find()):
        assert time.monotonic() < deadline_s
        time.sleep(0.05)
    return found


def tomorrows_plan(url, revision=1):
    reply = requests.get(f"{url}/api/v1/plans/tomorrow", timeout=10)
    return reply.ok and reply.json()["revision"] >= revision and reply.json()


def test_it_serves_reloads_refuses_a_twin_and_stops_cleanly(tmp_path):
    config = write_home(tmp_path, datetime.now(BRUSSELS).date() - timedelta(1), days=5)
    with serving(tmp_path) as (daemon, url):
        audit(eventually(lambda: tomorrows_plan(url)))
        twin = subprocess.run([*CROSSTIDE, "serve"], cwd=tmp_path, capture_output=True, text=True)
        assert twin.returncode == 1
        assert f"(process {daemon.pid}) is already running" in twin.stderr

        config.write_text(HOME_TOML + "[planning]\nend_soc = 3\n")
        daemon.send_signal(signal.SIGHUP)
        eventually(lambda: "did you mean end_soc_mwh" in (tmp_path / "log").read_text())
        assert tomorrows_plan(url)["end_soc_mwh"] == 1
        config.write_text(HOME_TOML + "[planning]\nend_soc_mwh = 3\n")
        daemon.send_signal(signal.SIGHUP)
        assert eventually(lambda: tomorrows_plan(url, revision=2))["end_soc_mwh"] == 3

        daemon.terminate()
        assert daemon.wait(30) == 0
    events = [json.loads(line)["event"] for line in (tmp_path / "log").read_text().splitlines()]
    assert (events[0], events[-1]) == ("started", "stopped")


@pytest.mark.slow
def test_a_source_that_hangs_holds_up_neither_http_nor_a_stop(tmp_path, monkeypatch):
    monkeypatch.setenv("ENTSOE_API_KEY", TOKEN)
    with EntsoeStandIn() as entsoe:
        entsoe.fail("hang")
        text = HOME_TOML.replace('file = "be.csv"', 'source = "entsoe"')
        settings = f'[sources.entsoe]\nurl = "{entsoe.url}"\ntimeout_s = 600\n'
        (tmp_path / "crosstide.toml").write_text(text + settings)
        with serving(tmp_path) as (daemon, url):
            eventually(lambda: entsoe.requests)
            assert requests.get(f"{url}/healthz", timeout=10).ok
            daemon.terminate()
            assert daemon.wait(30) == 0


@pytest.mark.slow
def test_the_wheel_runs_the_demo_away_from_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, PROJECT], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    # The working folder comes first on the path, ahead of the editable install.
    site = {"cwd": tmp_path / "site", "check": True, "capture_output": True}
    found = subprocess.run([sys.executable, "-c", "import crosstide; print(crosstide)"], **site)
    assert str(tmp_path) in found.stdout.decode()
    # The dashboard's test runs the demo's whole month.
    command = [*SHORT_DEMO, "--once", "--json"]
    demo = json.loads(subprocess.run(command, **site).stdout)
    assert (demo["synthetic"], demo["history"]["days"]) == (True, 3)
    assert demo["plan"]["revenue_eur"] > 0
    assert demo["plan"]["day"] >= str(datetime.now(BRUSSELS).date())
    sources = {path.relative_to(PROJECT / "daemon") for path in (PROJECT / "daemon").rglob("*.*")}
    assert not {
        p for p in sources if "__pycache__" not in p.parts and not (site["cwd"] / p).exists()
    }
