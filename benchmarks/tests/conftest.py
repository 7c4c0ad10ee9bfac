"""The benchmarks' own tests are isolated, and may skip, as those in tests/ are."""

from tests.conftest import (  # noqa: F401 (pytest finds them by name)
    _isolated,
    _patient,
    pytest_runtest_makereport,
    shared,
)
