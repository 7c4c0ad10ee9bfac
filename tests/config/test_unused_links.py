"""A link that lies on no route is warned of, wherever the configuration is loaded."""

import json
import signal
import subprocess
import sys

import pytest

from crosstide.config.loader import load_config
from tests.support.receivers import eventually

CONFIG = """
timezone = "UTC"
battery = { capacity_mwh = 1, charge_mw = 1, discharge_mw = 1 }
markets.BE.price = 40
markets.GB = { price = 60, route = ["nemo"] }
links.nemo = { capacity_mw = 10, flow = 0 }
"""
SPARE = "links.spare = { capacity_mw = 10, flow = 0 }\n"
WARNING = "links.spare lies on no route and is ignored; add it to a market's route, or remove it"
COMMAND = [sys.executable, "-m", "crosstide"]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "crosstide.toml"
    path.write_text(CONFIG + SPARE)
    return path


def test_only_the_unused_link_is_named(file, caplog):
    assert load_config(file).link_names == ["nemo"]
    assert caplog.messages == [WARNING]
    file.write_text(CONFIG)
    load_config(file)
    assert caplog.messages == [WARNING]


@pytest.mark.parametrize(
    ("level", "said"), [("info", [f"crosstide: warning: {WARNING}"]), ("error", [])]
)
def test_a_command_warns_once_and_keeps_its_json_clean(file, level, said):
    words = f"backfill --from 2026-03-10 --to 2026-03-10 --solver dp --json --log-level {level}"
    done = subprocess.run([*COMMAND, *words.split()], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0
    assert [line for line in done.stderr.splitlines() if "spare" in line] == said
    assert json.loads(done.stdout)


def test_the_daemon_warns_at_its_start_and_at_each_reload(file, tmp_path):
    log = tmp_path / "log"

    def logged(event):
        lines = log.read_text().split("\n")[:-1]
        return [entry["level"] for entry in map(json.loads, lines) if entry["event"] == event]

    serve = [*COMMAND, "serve", "--listen", "127.0.0.1:0"]
    with log.open("w") as stream, subprocess.Popen(serve, stderr=stream) as daemon:
        try:
            eventually(lambda: logged("started"), 120)
            assert logged(WARNING) == ["warning"]
            daemon.send_signal(signal.SIGHUP)
            eventually(lambda: logged("configuration reloaded"), 120)
            assert logged(WARNING) == ["warning", "warning"]
        finally:
            daemon.kill()
