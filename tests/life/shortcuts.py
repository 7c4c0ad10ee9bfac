"""Work that the daemons of one process may share, since its result depends only on its input.

Each sequence starts a daemon anew, which would parse the same files and solve the same problems
as the sequence before it.
"""

import contextlib
from unittest import mock

import numpy as np

from crosstide.solvers.milp import highs
from crosstide.sources.files.reader import FileReader

MOST_KEPT = 2000
_kept = {}


@contextlib.contextmanager
def sharing_work():
    real_read, real_run = FileReader.read, highs.run

    def read(reader, spec, **wanted):
        key = spec, *wanted.items(), spec.file.read_bytes()
        return _once(key, lambda: real_read(reader, spec, **wanted))

    def run(shape, values, options, charging=None):
        if options.time_limit_s < 1:  # this solve is meant to fail
            return real_run(shape, values, options, charging)
        arrays = (np.asarray(each, float).tobytes() for each in (*values.values(), charging))
        key = shape, *values, *arrays, options.mip_gap, options.most_nodes
        return _once(key, lambda: real_run(shape, values, options, charging))

    with mock.patch.object(FileReader, "read", read), mock.patch.object(highs, "run", run):
        yield


def _once(key, work):
    if (result := _kept.get(key)) is None:
        if len(_kept) >= MOST_KEPT:
            _kept.clear()
        result = _kept[key] = work()
    return result
