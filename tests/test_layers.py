import ast
import subprocess
import sys
from pathlib import Path

import pytest

import crosstide

PACKAGE = Path(crosstide.__file__).parent
# What each layer must not import.
ABOVE = {
    "model": {"config", "solvers", "sources", "planning", "store", "service", "studies", "cli"},
    "solvers": {"config", "sources", "planning", "store", "service", "studies", "cli"},
    "sources": {"solvers", "planning", "store", "service", "studies", "cli"},
    "planning": {"store", "service", "studies", "cli"},
    "store": {"service", "studies", "cli"},
    "service": {"studies", "cli"},
}


def layers_imported_by(path):
    imports = (
        node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
    )
    return {node.module.split(".")[1] for node in imports if node.module.startswith("crosstide.")}


@pytest.mark.parametrize("layer", ABOVE)
def test_imports_point_toward_the_model(layer):
    paths = list((PACKAGE / layer).rglob("*.py"))
    assert paths
    assert {str(p): found for p in paths if (found := layers_imported_by(p) & ABOVE[layer])} == {}


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "crosstide", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {
        line.rpartition("|")[2].strip().split(".")[0] for line in result.stderr.splitlines()
    }
    assert "backfill" in result.stdout
    assert "argparse" in imported
    assert not imported & {"cvxpy", "highspy", "numba", "llvmlite", "numpy", "pandas", "pydantic"}
