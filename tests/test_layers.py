import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import crosstide

PACKAGE = Path(crosstide.__file__).parent
# A package may import only those in later rows.
LAYERS = [
    {"cli", "api"},
    {"studies"},
    {"service"},
    {"store"},
    {"replay", "live"},
    {"auctions"},
    {"documents"},
    {"trading"},
    {"planning"},
    {"forecasting"},
    {"inputs"},
    {"sources"},
    {"config"},
    {"solvers"},
    {"model"},
    {"http_client", "logs", "output"},
    {"secrets"},
    {"clock", "errors"},
]
MOST_FILES = 16


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            names = (
                [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
            )
            yield from (name.split(".")[1] for name in names if name.startswith("crosstide."))


def test_every_package_has_a_row():
    found = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", "py.typed"))}
    assert found == set().union(*LAYERS)


@pytest.mark.parametrize("row", range(len(LAYERS)))
def test_imports_point_toward_the_model(row):
    for name in LAYERS[row]:
        paths = [*PACKAGE.glob(f"{name}.py"), *PACKAGE.glob(f"{name}/**/*.py")]
        allowed = {name}.union(*LAYERS[row + 1 :])
        assert paths
        assert {str(p): found for p in paths if (found := set(imported_by(p)) - allowed)} == {}


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those only for types, count too."""

    def name_of(path):
        return ".".join(("crosstide", *path.relative_to(PACKAGE).with_suffix("").parts))

    paths = {name_of(path): path for path in PACKAGE.rglob("*.py")}
    imports = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                named = {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
                imports[name] |= named & paths.keys()
    assert any(imports.values())
    TopologicalSorter(imports).prepare()


def test_the_tests_import_no_benchmark():
    """Benchmarks import from the tests, so this would be a circle."""
    imports = {
        getattr(node, "module", None) or node.names[0].name
        for path in Path(__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert {name.split(".")[0] for name in imports} & {"tests", "benchmarks"} == {"tests"}


def test_no_folder_is_crowded():
    files = Counter(path.parent for path in PACKAGE.rglob("*.py") if not path.name.startswith("__"))
    assert {folder.name: count for folder, count in files.items() if count > MOST_FILES} == {}


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "crosstide", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {
        line.rpartition("|")[2].strip().split(".")[0] for line in result.stderr.splitlines()
    }
    assert "backfill" in result.stdout
    assert "argparse" in imported
    assert not imported & {"cvxpy", "highspy", "numba", "llvmlite", "numpy", "pandas", "pydantic"}
