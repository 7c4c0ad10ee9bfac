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
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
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
_SPAWN = multiprocessing.get_context("spawn")
# In a worker: the function, with what all its tasks share.
_KEPT: list[Callable[..., Any]] = []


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
        helpers = [
            threading.Thread(target=job.lend_a_worker, args=(self.start_s,), daemon=True)
            for _ in range(min(self.count, len(tasks)) - 1)
        ]
        others = set(multiprocessing.active_children())
        for helper in helpers:
            helper.start()
        try:
            return job.work()
        finally:
            with job.lock:  # a worker that is still starting, or busy in vain, is not waited for
                job.finished.set()
                for process in set(multiprocessing.active_children()) - others:
                    process.kill()
            for helper in helpers:
                helper.join()


class _Job:
    def __init__(
        self, function: Callable[..., Any], shared: Any, tasks: Sequence[Any], advance: Advance
    ) -> None:
        self.function, self.shared, self.tasks, self.advance = function, shared, tasks, advance
        self.results: dict[int, Any] = {}
        self.waiting = deque(range(len(tasks)))
        self.lock, self.finished = threading.Lock(), threading.Event()
        self.task_began_s, self.slowest_s = time.monotonic(), 0.0

    def work(self) -> list[Any]:
        while (index := self._take()) is not None:
            self._run(index)
        # What a worker still holds, died with or failed on is done here, and fails here.
        for index in range(len(self.tasks)):
            if index not in self.results:
                self.finished.wait(_STRAGGLER_FACTOR * self.slowest_s)
            if index not in self.results:
                self._run(index)
        return [self.results[index] for index in range(len(self.tasks))]

    def lend_a_worker(self, start_s: float) -> None:
        """Once the work that is left would outlast its start. Where none starts, we do it all."""
        while not self.finished.wait(start_s):
            if (
                max(self.slowest_s, time.monotonic() - self.task_began_s) * len(self.waiting)
                >= start_s
            ):
                with (
                    contextlib.suppress(Exception),
                    ProcessPoolExecutor(1, _SPAWN, _start_worker) as pool,
                ):
                    with self.lock:
                        ready = (
                            None
                            if self.finished.is_set()
                            else pool.submit(_keep, self.function, self.shared)
                        )
                    while ready and ready.result() and (index := self._take()) is not None:
                        self._record(index, pool.submit(_call, self.tasks[index]).result())
                return

    def _take(self) -> int | None:
        with self.lock:
            return self.waiting.popleft() if self.waiting and not self.finished.is_set() else None

    def _run(self, index: int) -> None:
        self.task_began_s = time.monotonic()
        result = self.function(self.shared, self.tasks[index])
        self.slowest_s = max(self.slowest_s, time.monotonic() - self.task_began_s)
        self._record(index, result)

    def _record(self, index: int, result: Any) -> None:
        with self.lock:
            if index not in self.results:
                self.results[index] = result
                self.advance(1)
            if len(self.results) == len(self.tasks):
                self.finished.set()


def _start_worker() -> None:
    """It ends with its parent, so it cannot outlive the study."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=lambda: parent.join() or os._exit(0), daemon=True).start()  # type: ignore[func-returns-value]


def _keep(function: Callable[..., Any], shared: Any) -> bool:
    _KEPT.append(partial(function, shared))
    return True


def _call(task: Any) -> Any:
    return _KEPT[0](task)
