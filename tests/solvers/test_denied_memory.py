"""Commands in a process that the kernel denies executable memory. The prices are synthetic."""

import json
import subprocess
import sys

import pytest

CONFIG = """
timezone = "UTC"
battery = { capacity_mwh = 2, charge_mw = 1, discharge_mw = 1 }
markets.BE.price = [{ value = 100, hours = "18:00-20:00" }, 40]
"""
PERIOD = "--from 2026-03-10 --to 2026-03-12 --json"
UNSUPPORTED = 77
# PR_SET_MDWE with PR_MDWE_REFUSE_EXEC_GAIN, which is how systemd's MemoryDenyWriteExecute works.
DENIED = f"""
import ctypes, os, sys
if sys.platform != "linux" or ctypes.CDLL(None).prctl(65, *map(ctypes.c_ulong, (1, 0, 0, 0))):
    sys.exit({UNSUPPORTED})
os.execv(sys.executable, [sys.executable, "-m", "crosstide", *sys.argv[1:]])
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "crosstide.toml").write_text(CONFIG)

    def run(words, start=("-c", DENIED)):
        command = [sys.executable, *start, *words.split(), *PERIOD.split()]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
        if done.returncode == UNSUPPORTED:
            pytest.skip("denying executable memory takes Linux 6.3 or later")
        return done

    return run


def test_a_backfill_earns_the_same_with_the_milp_and_says_so_once(run):
    done = run("backfill")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("executable memory") == done.stderr.count("MILP") == 1
    summary = json.loads(done.stdout)
    usual = json.loads(run("backfill --data-dir usual", ("-m", "crosstide")).stdout)
    assert (summary["days_by_solver"], usual["days_by_solver"]) == ({"milp": 3}, {"dp": 3})
    assert summary["revenue_eur"] == pytest.approx(usual["revenue_eur"])
    assert summary["revenue_eur"] > 0


def test_a_study_says_so_once_for_all_its_workers(run):
    done = run("study sweep --set battery.capacity_mwh=1,2,3 --workers 2")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("executable memory") == 1
    assert [row["revenue_eur"] > 0 for row in json.loads(done.stdout)["rows"]] == [True] * 3


@pytest.mark.parametrize("command", ["backfill", "study indices"])
def test_choosing_the_dynamic_programme_is_refused(run, command):
    done = run(f"{command} --solver dp")
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert line.startswith('crosstide: solver "dp" cannot run: ')
    assert "executable memory" in line
