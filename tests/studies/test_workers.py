import multiprocessing
import os

import pytest

from crosstide.studies.cases.workers import LocalWorkers
from tests.support.studies import once_a_worker_has_joined

SQUARES = [n * n for n in range(20)]


@pytest.mark.parametrize("fate", ["works", "dies", "raises"])
def test_results_are_whole_and_in_order_whatever_becomes_of_a_worker(tmp_path, fate):
    shared, done = (os.getpid(), tmp_path / "joined", fate), []
    results = LocalWorkers(2, start_s=0).map(
        once_a_worker_has_joined, shared, range(20), done.append
    )
    assert [square for square, _ in results] == SQUARES
    assert sum(done) == 20
    assert (tmp_path / "joined").exists()
    assert len({pid for _, pid in results}) == (2 if fate == "works" else 1)
    assert not multiprocessing.active_children()


def test_a_slow_task_after_a_quick_one_brings_in_workers(tmp_path):
    shared = os.getpid(), tmp_path / "joined", "works"
    LocalWorkers(2, start_s=0.2).map(once_a_worker_has_joined, shared, [-1, 2, 3], print)
    assert (tmp_path / "joined").exists()


def test_a_short_study_starts_no_worker():
    def children(shared, task):
        return len(multiprocessing.active_children())

    assert LocalWorkers(8, start_s=30).map(children, None, range(20), print) == [0] * 20


def test_a_failure_is_raised_and_stops_the_workers(tmp_path):
    shared = os.getpid(), tmp_path / "joined", "works"
    with pytest.raises(TypeError, match="can't multiply"):
        LocalWorkers(2, start_s=0).map(once_a_worker_has_joined, shared, [1, 2, "x", 4], print)
    assert (tmp_path / "joined").exists()
    assert not multiprocessing.active_children()
