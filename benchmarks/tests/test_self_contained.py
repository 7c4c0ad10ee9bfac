"""Nothing that a stranger reads points to a folder or a case that a clone lacks."""

import re
from pathlib import Path

import pytest

from benchmarks.cases.configurations import EVERY_CASE
from benchmarks.cases.market_data import COLUMNS, TABLES

PROJECT = Path(__file__).parents[2]
FOLDERS = ("docs", "benchmarks", "config", "daemon", "deploy", ".ci", ".github")
OUTSIDE = re.compile(r"""\.\./shared|\bshared/|["']shared["']|`shared`\s+folder|--shared\b""")
# Such as grid_2024, trading/today_2026 or paper_c3.toml, but not a download such as be_2024.csv.
CASE = re.compile(
    r"\b(?:trading/)?(?:[a-z]+_)+(?:20\d\d|c\d(?:_blocked)?)\b(?!\.(?:csv|xlsx|zip))(?:\.toml)?"
)
# These are spelt like cases, and are figures or flags of the studies.
NO_CASES = {"gain_over_c1", "data_2019", "data_2020"}


def faults(text):
    names = set(CASE.findall(text)) - {*EVERY_CASE, *TABLES, *NO_CASES}
    # A case's file exists once benchmarks.cases.write has written it.
    written = {f"{name}.toml" for name in re.findall(r"cases\.write (\w+)", text)}
    return [*OUTSIDE.findall(text), *sorted(names - written)]


def test_no_page_benchmark_or_message_names_what_a_clone_lacks():
    paths = [*PROJECT.glob("*"), *(p for name in FOLDERS for p in (PROJECT / name).rglob("*"))]
    texts = {
        str(path.relative_to(PROJECT)): path.read_text(errors="replace")
        for path in paths
        if path.is_file() and path.suffix in ("", ".md", ".py", ".toml", ".yml", ".yaml", ".html")
        if path.name != ".git" and "__pycache__" not in path.parts
        if Path(__file__).parent not in path.parents
    }
    assert {"README.md", "benchmarks/harness.py", "docs/how-to/reproduce.md"} <= set(texts)
    assert {name: found for name, text in texts.items() if (found := faults(text))} == {}


@pytest.mark.parametrize(
    "text",
    [
        "the cases in `../shared`",
        "a `shared` folder beside the checkout",
        'ROOT.parent / "shared"',
        "see shared/containers.md",
        "on the case `grid_2031`",
        "the case `trading/today_2026`",
        "--config paper_c3.toml",
    ],
)
def test_what_counts_as_such_a_name(text):
    assert faults(text)
    assert not faults("grid_2024 has a shared link, and reads be_gb_2024.csv")


def test_every_case_table_and_column_is_described():
    page = (PROJECT / "docs/how-to/reproduce.md").read_text()
    assert {*EVERY_CASE, *TABLES, *COLUMNS} - set(re.findall(r"`(\w+)`", page)) == set()
