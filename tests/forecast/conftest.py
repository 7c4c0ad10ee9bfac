import contextlib

import pytest

from tests.support.desk import TODAY, Desk


@pytest.fixture
def open_desk(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda **tables: Desk(tmp_path, stack, **tables)


@pytest.fixture
def committed(open_desk):
    desk = open_desk()
    desk.tick(TODAY, "09:00")
    desk.tick(TODAY, "13:00")
    return desk
