"""The compiled code's cache, wherever it can and cannot be written."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest

import crosstide
from crosstide.solvers.dp import code_cache, native

SOLVE = """
import sys
from crosstide.solvers.interface import SolverOptions, roll
from tests.support.problems import make_problem
print(roll(make_problem([10, 30]), 0.0, SolverOptions("dp")).revenue_eur.sum())
print("numba" in sys.modules)
"""


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Each place that the cache may use, in order of preference."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setattr(code_cache, "__file__", str(tmp_path / "package" / "code_cache.py"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    names = ["chosen/crosstide", "package/__pycache__", "home/crosstide"]
    return [*(tmp_path / name for name in names), tmp_path / f"crosstide-{os.getuid()}"]


def block(folder):
    """A file in a folder's place stops even root, which permissions do not."""
    folder.parent.mkdir(exist_ok=True)
    folder.touch()


@pytest.mark.parametrize("blocked", range(4))
def test_code_is_kept_in_the_first_folder_that_takes_it(folders, blocked):
    for folder in folders[:blocked]:
        block(folder)
    code_cache.write("code.bin", b"code")
    assert [path.name for path in folders[blocked].iterdir()] == ["code.bin"]
    assert code_cache.read("code.bin") == b"code"


def test_having_nowhere_to_write_is_no_error(folders):
    for folder in folders:
        block(folder)
    code_cache.write("code.bin", b"code")
    assert code_cache.read("code.bin") is None


def test_a_damaged_copy_is_ignored_and_replaced(folders):
    code_cache.write("code.bin", b"code")
    path = folders[0] / "code.bin"
    path.write_bytes(path.read_bytes()[:-1])
    assert code_cache.read("code.bin") is None
    code_cache.write("code.bin", b"code")
    assert code_cache.read("code.bin") == b"code"


def test_a_temporary_folder_that_others_can_write_is_not_trusted(folders):
    for folder in folders[:3]:
        block(folder)
    code_cache.write("code.bin", b"code")
    folders[3].chmod(0o777)
    assert code_cache.read("code.bin") is None


def test_a_change_in_any_compiled_source_changes_the_name(tmp_path, monkeypatch):
    solvers = shutil.copytree(Path(native.__file__).parents[1], tmp_path / "solvers")
    monkeypatch.setattr(native, "__file__", str(solvers / "dp" / "native.py"))
    names = {native._fingerprint()}
    for source in ("dp/curves.py", "band.py", "answer.py"):
        (solvers / source).write_text("")
        names.add(native._fingerprint())
    assert len(names) == 4


def test_code_that_calls_outside_itself_is_not_cached():
    native.compiled_roll()
    code = "declare void @runtime()\ndefine void @f() {\n call void @runtime()\n ret void\n}"
    assert native._object_code(SimpleNamespace(inspect_llvm=lambda: code, native_name="f")) is None


def test_a_read_only_installation_with_no_home_loads_the_code_without_numba(tmp_path, request):
    native.compiled_roll()
    name, kept = f"recursion-{native._fingerprint()}.bin", tmp_path / f"crosstide-{os.getuid()}"
    code = code_cache.read(name)
    with patch.dict(os.environ, NUMBA_CACHE_DIR=str(tmp_path)):
        code_cache.write(name, code)
    (tmp_path / "crosstide").rename(kept).chmod(0o700)
    package = tmp_path / "site" / "crosstide"
    shutil.copytree(Path(crosstide.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    block(package / "solvers" / "dp" / "__pycache__")
    block(tmp_path / "home")
    environment = {
        "PYTHONPATH": os.pathsep.join([str(package.parent), str(request.config.rootpath)]),
        "HOME": str(tmp_path / "home"),
        "TMPDIR": str(tmp_path),
    }
    output = subprocess.check_output([sys.executable, "-c", SOLVE], env=environment, text=True)
    assert output.split() == ["20.0", "False"]
