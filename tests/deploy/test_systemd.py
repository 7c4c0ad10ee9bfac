import contextlib
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import pytest

from crosstide.cli.demo import DEMO_CONFIG
from crosstide.errors import InputError
from crosstide.secrets import read_secret
from crosstide.service import systemd
from tests.support.monitoring import DEPLOY, loopback_session, running, wait_until
from tests.support.tools import require_tool

UNIT = DEPLOY / "systemd/crosstide.service"
TOKEN = "a-token-from-a-systemd-credential"
WATCHDOG_S = 0.4
HASTY_CONFIG = """
timezone = "UTC"
battery = { capacity_mwh = 1, charge_mw = 1, discharge_mw = 1 }
markets.BE.price = { source = "synthetic" }
daemon.interval_s = 0.1
planning.time_limit_s = 0.1
"""


def settings():
    found = defaultdict(list)
    for key, value in re.findall(r"^(\w+)=(.*)$", UNIT.read_text(), re.MULTILINE):
        found[key].append(value)
    return found


def analyze(*arguments):
    command = [require_tool("systemd-analyze"), *arguments, UNIT]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    return done.stdout + done.stderr


class Manager:
    """systemd's end of the notify socket."""

    def __init__(self, channel):
        self.channel, self.heard = channel, []

    def expect(self, start):
        """The next message that starts so, as its lines."""
        deadline_s = time.monotonic() + 90
        while time.monotonic() < deadline_s:
            self.heard.append(self.channel.recv(4096).decode())
            if self.heard[-1].startswith(start):
                return self.heard[-1].split("\n")
        pytest.fail(f"no {start} among {set(self.heard)}")

    def is_silent_for(self, seconds):
        self.channel.settimeout(seconds)
        with contextlib.suppress(TimeoutError):
            return not self.channel.recv(4096)
        return True


@pytest.fixture
def manager():
    # pytest's own folders can be too long for a socket's address.
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel,
    ):
        channel.bind(f"{folder}/notify")
        channel.settimeout(90)
        yield Manager(channel)


@pytest.fixture
def start(tmp_path, manager):
    """Run the unit's own ExecStart, with the variables that systemd would set."""
    for name in ("credentials", "elsewhere"):
        (tmp_path / name).mkdir()
    (tmp_path / "crosstide.toml").write_text(
        DEMO_CONFIG.read_text() + "[bidding]\nenabled = true\n"
    )
    environment = {
        **dict(each.split("=", 1) for each in settings()["Environment"]),
        "PATH": str(Path(sys.executable).parent),
        "CROSSTIDE_CONFIG": str(tmp_path / "crosstide.toml"),
        "CROSSTIDE_DATA_DIR": str(tmp_path / "state"),
        "CREDENTIALS_DIRECTORY": str(tmp_path / "credentials"),
        "HOME": str(tmp_path / "elsewhere"),
        "NOTIFY_SOCKET": manager.channel.getsockname(),
        "WATCHDOG_USEC": f"{WATCHDOG_S * 1e6:.0f}",
        **{key: value for key, value in os.environ.items() if key.startswith("OPENBLAS_")},
    }
    command = [*shlex.split(settings()["ExecStart"][0]), "--listen", "127.0.0.1:0", "--json"]
    place = {"env": environment, "cwd": tmp_path / "elsewhere"}
    return lambda: running(command, stdout=subprocess.PIPE, **place)


def announced_url(process):
    return json.loads("".join([*iter(process.stdout.readline, "}\n"), "}"]))["url"]


def test_the_unit_verifies():
    assert analyze("verify") == ""


def test_the_exposure_is_at_most_two():
    report = analyze("security", "--offline=true")
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0


def test_no_credential_can_stop_a_start():
    """systemd passes over a missing credential only where the unit gives no path for it."""
    assert "entsoe_api_key" in settings()["LoadCredential"]
    assert not [each for each in settings()["LoadCredential"] if ":" in each]


@pytest.mark.slow
def test_a_life_under_systemd(start, manager, tmp_path):
    assert "crosstide_api_token" in settings()["LoadCredential"]
    (tmp_path / "credentials/crosstide_api_token").write_text(f"{TOKEN}\n")
    with start() as process, loopback_session() as session:
        manager.expect("READY=1")
        assert len(manager.heard) == 1
        url = announced_url(process)
        assert re.match(r"STATUS=\d{4}-\d\d-\d\d: ", manager.expect("STATUS=")[0])
        for _ in range(3):
            manager.expect("WATCHDOG=1")
        bearer = {"Authorization": f"Bearer {TOKEN}"}
        assert session.post(f"{url}/api/v1/soc", json={"soc_mwh": 40}, headers=bearer).ok

        (tmp_path / "crosstide.toml").write_text("not = [toml")
        (reload,) = settings()["ExecReload"]
        reload = shlex.split(reload.replace("${MAINPID}", str(process.pid)))
        assert reload[0] == "/bin/sh"  # with no PATH, so that no package has to bring a kill
        subprocess.run(reload, env={"PATH": str(tmp_path / "elsewhere")}, check=True)
        assert manager.expect("RELOADING=1")[1].startswith("MONOTONIC_USEC=")
        manager.expect("READY=1")
        assert "\ncrosstide_reload_refused 1.0\n" in session.get(f"{url}/metrics").text

        # MemoryDenyWriteExecute would refuse code that no file backs.
        maps = [line.split() for line in Path(f"/proc/{process.pid}/maps").read_text().splitlines()]
        assert [each for each in maps if "x" in each[1] and len(each) < 6] == []

        process.send_signal(signal.SIGTERM)
        manager.expect("STOPPING=1")
        assert process.wait(30) == 0
    # ProtectSystem leaves only the state directory writable.
    assert list((tmp_path / "elsewhere").iterdir()) == []
    assert list((tmp_path / "state/plans").glob("*.json"))


def test_a_bad_configuration_ends_in_the_status_that_prevents_restarts(start, manager, tmp_path):
    (tmp_path / "crosstide.toml").write_text("not = [toml")
    with start() as process:
        assert [str(process.wait(60))] == settings()["RestartPreventExitStatus"]
    assert manager.is_silent_for(0.01)


@pytest.mark.parametrize(
    "folder", ["x" * 300, "loop", "crosstide.toml"], ids=["long", "loop", "file"]
)
def test_unreadable_credentials_are_bad_input(folder, tmp_path, monkeypatch):
    """These fail for root too. `make test-deploy` tries a folder that the user may not read."""
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "crosstide.toml").touch()
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / folder))
    with pytest.raises(InputError, match=f"{folder}: cannot read systemd's credentials") as refusal:
        read_secret("CROSSTIDE_API_TOKEN")
    assert [str(refusal.value.exit_status)] == settings()["RestartPreventExitStatus"]


def test_a_credential_that_was_not_handed_over_is_no_secret(tmp_path, monkeypatch):
    for folder in (tmp_path, tmp_path / "absent"):
        monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(folder))
        assert read_secret("CROSSTIDE_API_TOKEN") is None


def test_an_abstract_socket_is_reached_and_a_status_cannot_forge_a_field(monkeypatch):
    name = f"crosstide-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(f"\0{name}")
        channel.settimeout(5)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
        systemd.notify("STATUS=failed\nREADY=1")
        assert channel.recv(4096) == b"STATUS=failed READY=1"


@pytest.mark.slow
def test_the_watchdog_starves_when_a_review_hangs(manager, tmp_path):
    hang = (
        "import sys, time\n"
        "from crosstide.cli.main import main\n"
        "from crosstide.service import core, fetch\n"
        "core.FETCH_ALLOWANCE_S = 3\n"
        "fetch.Intake.fetch = lambda self: time.sleep(600)\n"
        "main(sys.argv[1:])"
    )
    config = tmp_path / "crosstide.toml"
    config.write_text(HASTY_CONFIG)
    flags = ["--config", config, "--data-dir", tmp_path, "--listen", "127.0.0.1:0", "--json"]
    watched = {
        "NOTIFY_SOCKET": manager.channel.getsockname(),
        "WATCHDOG_USEC": f"{WATCHDOG_S * 1e6:.0f}",
    }
    command = [sys.executable, "-c", hang, "serve", *flags]
    with (
        running(command, stdout=subprocess.PIPE, env=os.environ | watched) as process,
        loopback_session() as session,
    ):
        manager.expect("READY=1")
        url = announced_url(process)
        assert any(manager.is_silent_for(3 * WATCHDOG_S) for _ in range(100))
        wait_until(lambda: session.get(f"{url}/healthz").status_code == 503, "the stall")
        assert "\ncrosstide_review_stalled 1.0\n" in session.get(f"{url}/metrics").text
