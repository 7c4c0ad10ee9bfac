"""A real Dask cluster on loopback: a scheduler and two workers, each a process of its own."""

import contextlib
import csv
import subprocess
import sys
import time

import pytest

from tests.support.studies import TWO_MARKETS, write_market
from tests.support.tools import free_port

distributed = pytest.importorskip("distributed")
RUNS = 200


@pytest.fixture
def launch(tmp_path):
    with contextlib.ExitStack() as stack:

        def launch(module, *arguments, folder=tmp_path):
            log = stack.enter_context((tmp_path / f"{module}.log").open("a"))
            command = [sys.executable, "-m", module, *map(str, arguments)]
            process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        yield launch


def years(path):
    return [row | {"solve_s": ""} for row in csv.DictReader(path.read_text().splitlines())]


def wait_for(condition):
    deadline_s = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.02)
    return found


@pytest.mark.slow
def test_a_worker_killed_midway_changes_no_result(desk, launch, tmp_path):
    # Days that differ, so that a year in the wrong place would show.
    market = tmp_path / "market.csv"
    write_market(tmp_path, days=30)
    lines = market.read_text().splitlines()
    market.write_text("\n".join(x.replace(",90,", f",{60 + n % 97},") for n, x in enumerate(lines)))
    study = ("montecarlo", "--runs", RUNS, "--csv")
    desk.study(*study, tmp_path / "local.csv", "--workers", 1, toml=TWO_MARKETS)

    port, loopback = (
        free_port(),
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    address = f"tcp://127.0.0.1:{port}"
    launch("distributed.cli.dask_scheduler", "--port", port, *loopback)
    worker = ("distributed.cli.dask_worker", address, "--no-nanny", "--nthreads", 1, *loopback)
    workers = {name: launch(*worker, "--name", name, "--local-directory", name) for name in "ab"}
    with distributed.Client(address, timeout=120, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        command = launch("crosstide", "study", *study, "dask.csv", "--scheduler", address)
        wait_for(lambda: any(client.processing().values()))
        market.unlink()  # the workers must need no file

        def busy_worker():
            held, names = client.has_what(), client.scheduler_info()["workers"]
            busy = (at for at, tasks in client.processing().items() if tasks and len(held[at]) > 5)
            return next((names[at]["name"] for at in busy), None)

        workers[wait_for(busy_worker)].kill()
        assert command.poll() is None
        assert command.wait(timeout=120) == 0, (tmp_path / "crosstide.log").read_text()
        assert len(client.scheduler_info()["workers"]) == 1
    write_market(tmp_path)
    rents = ("rent", "--rents", "10,30")
    assert desk.study(*rents, "--scheduler", address) == desk.study(*rents)
    expected = years(tmp_path / "local.csv")
    assert years(tmp_path / "dask.csv") == expected
    assert len({row["revenue_eur"] for row in expected}) > RUNS / 2


def test_a_scheduler_that_is_not_there(desk, monkeypatch):
    monkeypatch.setattr("crosstide.studies.cases.cluster.CONNECT_TIMEOUT_S", 0.2)
    status, _, err = desk.command("study", "scenarios", "--scheduler", f"127.0.0.1:{free_port()}")
    assert status == 1
    assert "cannot reach the Dask scheduler" in err


@pytest.mark.parametrize("address", ["", "127.0.0.1", "127.0.0.1:x", "127.0.0.1:99999", "a://b:1"])
def test_an_address_that_is_none(desk, address):
    assert "tcp://HOST:8786" in desk.refusal("scenarios", "--scheduler", address)


def test_without_the_extra(desk, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "crosstide[dask]" in desk.refusal("scenarios", "--scheduler", "127.0.0.1:1")
