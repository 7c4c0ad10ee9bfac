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
from crosstide.solvers.interface import roll
from crosstide.solvers.options import SolverOptions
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
    folder.parent.mkdir(mode=0o755, exist_ok=True)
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


@pytest.mark.parametrize("mode", [0o777, 0o775, 0o757, 0o1777], ids=oct)
@pytest.mark.parametrize("place", range(4))
def test_a_folder_that_others_can_write_is_neither_read_nor_written(folders, place, mode):
    for folder in folders[:place]:
        block(folder)
    code_cache.write("code.bin", b"code")
    folders[place].chmod(mode)
    assert code_cache.read("code.bin") is None
    code_cache.write("other.bin", b"other")
    assert [path.name for path in folders[place].iterdir()] == ["code.bin"]
    assert code_cache.read("other.bin") == (b"other" if place < 3 else None)


@pytest.mark.parametrize("part", ["chosen", "chosen/crosstide", "chosen/crosstide/code.bin"])
@pytest.mark.parametrize("fault", ["mode", "owner"])
def test_whoever_could_replace_the_code_is_named_once(
    folders, tmp_path, monkeypatch, caplog, part, fault
):
    code_cache.write("code.bin", b"code")
    unsafe, lstat = tmp_path / part, Path.lstat

    def as_anothers(path):
        """Only root could really give a file away."""
        found = lstat(path)
        owner = os.geteuid() + 1 if path == unsafe else found.st_uid
        return SimpleNamespace(st_mode=found.st_mode, st_uid=owner)

    if fault == "mode":
        unsafe.chmod(0o777)
    else:
        monkeypatch.setattr(Path, "lstat", as_anothers)
    assert [code_cache.read("code.bin") for _ in range(2)] == [None, None]
    (said,) = caplog.messages
    assert "NUMBA_CACHE_DIR" in said
    assert f"another user can write to {unsafe};" in said


def test_nothing_is_made_in_a_chosen_folder_that_others_can_write(folders):
    folders[0].parent.mkdir()
    folders[0].parent.chmod(0o777)
    code_cache.write("code.bin", b"code")
    assert list(folders[0].parent.iterdir()) == []
    assert (folders[1] / "code.bin").exists()


def test_a_sticky_parent_is_safe(folders, caplog):
    folders[0].parent.mkdir()
    folders[0].parent.chmod(0o1777)
    code_cache.write("code.bin", b"code")
    assert (folders[0] / "code.bin").exists()
    assert (code_cache.read("code.bin"), caplog.messages) == (b"code", [])


def test_a_link_is_as_safe_as_where_it_leads(folders, tmp_path):
    (tmp_path / "far").mkdir(mode=0o755)
    (tmp_path / "far" / "real").mkdir(mode=0o755)
    folders[0].parent.symlink_to(tmp_path / "far" / "real")
    code_cache.write("code.bin", b"code")
    assert code_cache.read("code.bin") == b"code"
    (tmp_path / "far").chmod(0o777)
    assert code_cache.read("code.bin") is None


def test_a_generous_umask_does_not_open_the_cache(folders):
    before = os.umask(0)
    try:
        code_cache.write("code.bin", b"code")
    finally:
        os.umask(before)
    assert (folders[0] / "code.bin").exists()
    assert code_cache.read("code.bin") == b"code"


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
