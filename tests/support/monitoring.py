"""Reading metrics, and a real Prometheus to ask."""

import contextlib
import json
import subprocess
import time
from pathlib import Path

import requests
from prometheus_client.parser import text_string_to_metric_families

from crosstide.service.metrics.exposition import render
from tests.support.tools import free_port, require_tool

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"


class Scrape:
    """The samples of one scrape, by name without the prefix."""

    def __init__(self, service):
        self.text = render(service).decode()
        self.samples = [
            sample
            for family in text_string_to_metric_families(self.text)
            for sample in family.samples
            if sample.name.startswith("crosstide_")
        ]

    def all(self, name, **labels):
        return [
            sample
            for sample in self.samples
            if sample.name == f"crosstide_{name}" and labels.items() <= sample.labels.items()
        ]

    def __call__(self, name, **labels):
        """The one matching value, or None where it is absent."""
        (value,) = [sample.value for sample in self.all(name, **labels)] or [None]
        return value


def promtool(*arguments, text=None):
    command = [require_tool("promtool"), *map(str, arguments)]
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def wait_until(is_done, what, timeout_s=90):
    deadline_s = time.monotonic() + timeout_s
    while not (outcome := is_done()):
        assert time.monotonic() < deadline_s, f"waited in vain for {what}"
        time.sleep(0.1)
    return outcome


@contextlib.contextmanager
def running(command, **options):
    with subprocess.Popen(list(map(str, command)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def loopback_session():
    session = requests.Session()
    session.trust_env = False  # no proxy
    return session


class Prometheus:
    def __init__(self, url, session):
        self._url, self._session = url, session

    def get(self, route, **parameters):
        reply = self._session.get(f"{self._url}/api/v1/{route}", params=parameters, timeout=30)
        assert reply.ok, (parameters, reply.text)
        return reply.json()["data"]

    def query(self, query, **parameters):
        return self.get("query", query=query, **parameters)["result"]

    def query_range(self, query, start, end, step):
        return self.get("query_range", query=query, start=start, end=end, step=step)["result"]

    def is_ready(self):
        with contextlib.suppress(requests.ConnectionError):
            return self._session.get(f"{self._url}/-/ready", timeout=5).ok


@contextlib.contextmanager
def running_prometheus(folder, config, *flags):
    """On the blocks in `folder`/tsdb, if there are any."""
    address = f"127.0.0.1:{free_port()}"
    (folder / "prometheus.yml").write_text(json.dumps(config))
    command = [
        require_tool("prometheus"),
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder / 'tsdb'}",
        f"--web.listen-address={address}",
        "--log.level=warn",
        *flags,
    ]
    with running(command), loopback_session() as session:
        server = Prometheus(f"http://{address}", session)
        wait_until(server.is_ready, "Prometheus to start")
        yield server
