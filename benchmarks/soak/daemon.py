"""The soak's daemon: the real service, courier and HTTP server, ticking when it is told to."""

import contextlib
import multiprocessing
import os
import signal
from pathlib import Path

import crosstide.service.daemon  # noqa: F401 (unused here, but part of a real daemon's memory)
from crosstide.config.loader import parse_config
from crosstide.logs import configure_logging
from crosstide.service.core import open_service
from crosstide.service.web.server import HttpServer

# A daemon that is silent for this long hangs.
PATIENCE_S = 180
_PRELOADED = [
    __name__,
    "cvxpy",
    "crosstide.solvers.milp",
    "crosstide.sources.providers.entsoe_requests",
]


class DiedError(Exception):
    pass


class Child:
    """One daemon process after another, all on the same data directory."""

    def __init__(self, folder: Path, *, is_forked: bool) -> None:
        # Forking from a process that has done the imports spares each restart a few seconds.
        self._context = multiprocessing.get_context("forkserver" if is_forked else "spawn")
        self._context.set_forkserver_preload(_PRELOADED)
        self._folder, self.process, self.url = folder, None, ""
        # Shared with no locks, which a killed process could take to its grave.
        self.now_s, self.commits = self._context.RawValue("d"), self._context.RawValue("q")

    def launch(self, tables: dict, environment: dict) -> None:
        self._pipe, theirs = self._context.Pipe()
        arguments = tables, environment, self._folder, self.now_s, self.commits, theirs
        process = self._context.Process(target=_serve, args=arguments, daemon=True)
        process.start()
        theirs.close()
        self.process = process

    def await_start(self) -> None:
        self.url = self._answer()

    def ask(self, request: str):
        with contextlib.suppress(OSError):
            self._pipe.send(request)
        return self._answer()

    def reap(self) -> bool:
        """Wait for its end. Says whether that was a SIGKILL."""
        process, self.process = self.process, None
        process.join(PATIENCE_S)
        self._pipe.close()
        return process.exitcode == -signal.SIGKILL

    def usage(self) -> dict[str, float]:
        process = Path("/proc", str(self.process.pid))
        status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
        return {
            "rss_mb": int(status["VmRSS"].split()[0]) * 1024 / 1e6,
            "peak_mb": int(status["VmHWM"].split()[0]) * 1024 / 1e6,
            "threads": int(status["Threads"]),
            "open_files": len(list((process / "fd").iterdir())),
        }

    def _answer(self):
        if not self._pipe.poll(PATIENCE_S):
            raise TimeoutError("the daemon hangs")
        try:
            return self._pipe.recv()
        except (EOFError, OSError):
            raise DiedError from None


def _serve(tables, environment, folder, now_s, commits, pipe) -> None:
    os.environ.update(environment)
    os.dup2(os.open(folder / "daemon.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    configure_logging(style="json")
    with (
        open_service(parse_config(tables), folder / "data", lambda: now_s.value) as service,
        HttpServer(service, "127.0.0.1:0") as server,
    ):
        _count_calls(service.store.documents, "add", commits)
        service.courier.start()
        pipe.send(server.url)
        while (request := pipe.recv()) != "stop":
            # In real time its threads would have seen the clock move by themselves.
            service.courier.wake()
            if request == "tick":
                service.tick()
            pipe.send(service.last_error if request == "tick" else service.courier.backlog())
    pipe.send("stopped")


def _count_calls(owner, name, count) -> None:
    method = getattr(owner, name)

    def counted(*arguments, **options):
        count.value += 1
        return method(*arguments, **options)

    setattr(owner, name, counted)
