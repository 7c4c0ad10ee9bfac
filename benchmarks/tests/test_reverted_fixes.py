import subprocess
import sys

import pytest

from benchmarks.harness import ROOT


@pytest.mark.slow
def test_every_known_fault_is_found_once_its_fix_is_taken_out():
    command = [sys.executable, "-m", "benchmarks.soak.reverted_fixes"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
