"""Running a study's tasks on a Dask cluster. Everything a task needs travels with it."""

import contextlib
import pickle
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from importlib import import_module
from typing import Any

from crosstide import __version__
from crosstide.errors import CrosstideError, InputError
from crosstide.studies.cases.workers import Workers

CONNECT_TIMEOUT_S = 10
FIRST_WORKER_TIMEOUT_S = 60


@contextlib.contextmanager
def connected(address: str) -> Iterator[Workers]:
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'crosstide[dask]'") from None
    try:
        # Checked first: a client made with a bad address hangs when it is cleaned up.
        _, port = distributed.comm.get_address_host_port(address, strict=False)
    except (ValueError, NotImplementedError):
        port = 0
    if not 0 < port < 2**16:
        raise InputError("--scheduler: give an address such as tcp://HOST:8786")
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise CrosstideError(f"cannot reach the Dask scheduler: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=FIRST_WORKER_TIMEOUT_S)
        except TimeoutError:
            message = f"the Dask cluster had no worker within {FIRST_WORKER_TIMEOUT_S} s"
            raise CrosstideError(message) from None
        yield partial(_on_cluster, client)


def _on_cluster(
    client: Any, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
) -> Iterator[Any]:
    from distributed import KilledWorker

    # A task and not `scatter`: the scheduler can then make it again when a worker dies.
    packed = zlib.compress(pickle.dumps(shared), level=1)
    common = client.submit(_unpack, packed, __version__, pure=False)
    # Pickled, so that Dask does not search inside each task for keys of its own.
    calls = [pickle.dumps((function, task)) for task in tasks]
    try:
        for future in client.map(_call, calls, shared=common, pure=False):
            yield future.result()
    except (KilledWorker, CancelledError, OSError, ImportError) as error:
        raise CrosstideError(f"the Dask cluster could not finish the study: {error}") from None


def _unpack(packed: bytes, version: str) -> Any:
    if version != __version__:
        raise CrosstideError(f"a Dask worker has crosstide {__version__}, not {version}")
    return pickle.loads(zlib.decompress(packed))


def _call(packed: bytes, shared: Any) -> Any:
    function, task = pickle.loads(packed)
    return function(shared, task)
