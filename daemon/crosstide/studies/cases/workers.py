"""Running a study's tasks on this machine's cores.

This process starts on the tasks at once, and workers join only if the work lasts. A task is a
pure function of what it is sent, so who runs it never shows in the results.
"""

import contextlib
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, Protocol, TypeVar

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")
# Told how many more tasks are done.
Advance = Callable[[int], object]

# About what a worker takes to start and load a solver.
WORKER_START_S = 1.0
# A worker that takes this many times our slowest task is not waited for.
_STRAGGLER_FACTOR = 3


class Workers(Protocol):
    def map(
        self,
        function: Callable[[Shared, Task], Result],
        shared: Shared,
        tasks: Sequence[Task],
        advance: Advance,
    ) -> list[Result]:
        """The results, in the order of the tasks. `shared` goes to each worker once."""


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class LocalWorkers:
    """`count` includes this process."""

    count: int = 1
    start_s: float = WORKER_START_S

    def map(
        self,
        function: Callable[[Shared, Task], Result],
        shared: Shared,
        tasks: Sequence[Task],
        advance: Advance,
    ) -> list[Result]:
        job = _Job(function, shared, tasks, advance)
        feeders = [
            threading.Thread(target=job.feed_a_worker, args=(self.start_s,), daemon=True)
            for _ in range(min(self.count, len(tasks)) - 1)
        ]
        for feeder in feeders:
            feeder.start()
        try:
            job.work()
        finally:
            job.stop()
            for feeder in feeders:
                feeder.join()
        return [job.results[index] for index in range(len(tasks))]


class _Job:
    def __init__(
        self, function: Callable[..., Any], shared: Any, tasks: Sequence[Any], advance: Advance
    ) -> None:
        self.function, self.shared, self.tasks, self.advance = function, shared, tasks, advance
        self.results: dict[int, Any] = {}
        self.waiting = deque(range(len(tasks)))
        self.processes: list[BaseProcess] = []
        self.lock, self.finished = threading.Lock(), threading.Event()
        self.task_began_s = time.monotonic()
        self.durations_s: list[float] = []

    def work(self) -> None:
        while (index := self._take()) is not None:
            self._run(index)
        # What a worker still holds, died with or failed on is done here, and fails here.
        for index in range(len(self.tasks)):
            if index not in self.results:
                self.finished.wait(_STRAGGLER_FACTOR * max(self.durations_s, default=0))
            if index not in self.results:
                self._run(index)

    def stop(self) -> None:
        with self.lock:
            self.finished.set()
            for process in self.processes:
                process.kill()

    def feed_a_worker(self, start_s: float) -> None:
        while not self.finished.wait(start_s):
            if self._remaining_s() >= start_s:
                # Where no process can be started, this one does everything.
                with contextlib.suppress(EOFError, OSError):
                    self._feed()
                return

    def _feed(self) -> None:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs,), daemon=True)
        with ours:
            with theirs, self.lock:
                if self.finished.is_set():
                    return
                process.start()
                self.processes.append(process)
            try:
                ours.send((self.function, self.shared))
                ours.recv()
                while (index := self._take()) is not None:
                    ours.send(self.tasks[index])
                    self._record(index, ours.recv())
            finally:
                ours.close()
                process.join()

    def _remaining_s(self) -> float:
        """Going by the latest task, or by the one in hand if that has already taken longer."""
        each_s = max([*self.durations_s[-1:], time.monotonic() - self.task_began_s])
        return each_s * len(self.waiting)

    def _take(self) -> int | None:
        with self.lock:
            return self.waiting.popleft() if self.waiting and not self.finished.is_set() else None

    def _run(self, index: int) -> None:
        self.task_began_s = time.monotonic()
        result = self.function(self.shared, self.tasks[index])
        self.durations_s.append(time.monotonic() - self.task_began_s)
        self._record(index, result)

    def _record(self, index: int, result: Any) -> None:
        with self.lock:
            if index not in self.results:
                self.results[index] = result
                self.advance(1)
            if len(self.results) == len(self.tasks):
                self.finished.set()


def _serve(connection: Connection) -> None:
    """A worker's whole life. It ends with its pipe, so it cannot outlive the study."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # After a failure the parent runs the task again, and reports the error as its own.
    with connection, contextlib.suppress(Exception):
        function, shared = connection.recv()
        connection.send("ready")
        while True:
            connection.send(function(shared, connection.recv()))
