"""Running a study's tasks on this machine's cores.

A task is a pure function of what it is sent, so who runs it never shows in the results.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from typing import Any, TypeVar

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")
# Gives `function(shared, task)` for each task, in order. `shared` goes to each worker once.
Workers = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], Iterator[Any]]

# A forked worker has the inputs and the solver already, which would take a second to load.
_CONTEXT = multiprocessing.get_context("fork" if sys.platform == "linux" else None)
# Tasks go out in batches, or a worker would wait longer for a short task than it takes.
_BATCHES_PER_WORKER = 50
# In a worker: the function, with what all its tasks share.
_KEPT: list[Callable[..., Any]] = []


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_cores(
    count: int, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task]
) -> Iterator[Result]:
    """Yield each task's result from worker processes. If they fail, finish in this one."""
    done, count, others = 0, min(count, len(tasks)), set(multiprocessing.active_children())
    if count > 1:
        batch = max(len(tasks) // count // _BATCHES_PER_WORKER, 1)
        with (
            contextlib.suppress(BrokenExecutor, OSError, NotImplementedError),
            ProcessPoolExecutor(count, _CONTEXT, _start, (partial(function, shared),)) as pool,
        ):
            try:
                # Not `map`, which cancels what is pending: a killed pool then trips over that.
                batches = (tasks[at : at + batch] for at in range(0, len(tasks), batch))
                for future in [pool.submit(_call, each) for each in batches]:
                    results = future.result()
                    done += len(results)
                    yield from results
            finally:  # after a failure or an interrupt, no task is waited for
                for process in set(multiprocessing.active_children()) - others:
                    process.kill()
    yield from (function(shared, task) for task in tasks[done:])


def _start(function: Callable[..., Any]) -> None:
    """Start a worker, which ends with its parent so that it cannot outlive the study."""
    _KEPT.append(function)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=lambda: parent.join() or os._exit(0), daemon=True).start()  # type: ignore[func-returns-value]


def _call(tasks: Sequence[Any]) -> list[Any]:
    return [_KEPT[0](task) for task in tasks]
