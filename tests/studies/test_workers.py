import multiprocessing
import os

import pytest

from crosstide.studies.cases.workers import on_cores
from tests.support.studies import square_in_a_worker


@pytest.mark.parametrize("fate", ["works", "dies"])
def test_results_are_whole_and_in_order_whatever_becomes_of_a_worker(fate):
    results = list(on_cores(2, square_in_a_worker, (os.getpid(), fate), range(300)))
    assert [square for square, _ in results] == [n * n for n in range(300)]
    assert (os.getpid() in {pid for _, pid in results}) == (fate == "dies")
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(("count", "tasks"), [(1, [2, 3]), (8, [2])])
def test_one_worker_or_one_task_needs_no_other_process(count, tasks):
    results = on_cores(count, square_in_a_worker, (0, "works"), tasks)
    assert {pid for _, pid in results} == {os.getpid()}


def test_a_failure_is_raised_and_stops_the_workers():
    with pytest.raises(TypeError, match="can't multiply"):
        list(on_cores(2, square_in_a_worker, (0, "works"), [1, 2, "x", 4]))
    assert not multiprocessing.active_children()
