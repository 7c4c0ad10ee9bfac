"""The manual stays true to the code."""

import re
import shlex
import tomllib
from itertools import takewhile
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel

from crosstide.cli.main import build_parser
from crosstide.config.loader import parse_config
from crosstide.config.root import Config
from crosstide.config.sources import Sources, SourceSettings

PROJECT = Path(__file__).parents[1]
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").rglob("*.md"))]


# For each class of settings: the page of each of its tables, and the line that opens the table.
OWN_TABLES = {
    "Config": ("reference/configuration.md", "## The top level"),
    "Battery": ("reference/configuration.md", "## `[battery]`"),
    "Market": ("reference/configuration.md", "## `[markets.<name>]`"),
    "Link": ("reference/configuration.md", "## `[links.<name>]`"),
    "Site": ("reference/configuration.md", "## `[site]`"),
    "Block": ("reference/configuration.md", "## `[[blocking]]`"),
    "Reserve": ("reference/configuration.md", "## `[reserves.<name>]`"),
    "Planning": ("reference/configuration.md", "## `[planning]`"),
    "Bidding": ("reference/configuration.md", "## `[bidding]`"),
    "OrderSettings": ("reference/configuration.md", "## `[orders.<market>]`"),
    "Daemon": ("reference/configuration.md", "## `[daemon]`"),
    "WindowSpec": ("reference/series.md", "## A value by window"),
    "SumSpec": ("reference/series.md", "## Sums"),
    "ProviderSpec": ("reference/series.md", "## Providers"),
    "FileSpec": (
        *("reference/files.md", "## Settings"),
        *("reference/files.md", "## Describing a table"),
        *("reference/series.md", "## Files"),
    ),
    "Sources": ("reference/providers.md", "## What each gives"),
    "Mqtt": ("reference/delivery.md", "## MQTT"),
    "Webhook": ("reference/delivery.md", "## Webhooks"),
    "Economics": ("reference/studies.md", "| `[economics]` |"),
    "Island": ("explanation/island.md", "| `[island]` |"),
}


def settings_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        for field in annotation.model_fields.values():
            yield from settings_in(field.annotation)
    for argument in get_args(annotation):
        yield from settings_in(argument)


# Providers share one table, which has a test of its own.
SETTINGS = {
    each.__name__: each for each in settings_in(Config) if not issubclass(each, SourceSettings)
}


def rows_of(page, opening):
    """The cells of the first table from that line on, without its header."""
    text = (PROJECT / "docs" / page).read_text()
    section = text[text.index(f"\n{opening}") + 1 :].split("\n#")[0]
    lines = section[section.index("\n|---") + 1 :].splitlines()[1:]
    return [line.split("|")[1:] for line in takewhile(lambda line: line.startswith("|"), lines)]


def keys_in(cell):
    """`[markets.<name>]` and `[[blocking]]` name the keys markets and blocking."""
    return set(re.findall(r"`\[*(\w+)[^`]*`", cell))


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_tables_keys_are_those_in_its_own_table_of_the_manual(name):
    tables = zip(OWN_TABLES[name][::2], OWN_TABLES[name][1::2], strict=True)
    rows = [row for page, opening in tables for row in rows_of(page, opening)]
    assert {key for row in rows for key in keys_in(row[0])} == set(SETTINGS[name].model_fields)


@pytest.mark.parametrize("provider", Sources.model_fields)
def test_a_providers_keys_are_those_that_the_manual_gives_it(provider):
    rows = rows_of("reference/providers.md", "## Settings")
    own = [row for row in rows if row[1].strip() == "All" or provider in keys_in(row[1])]
    keys = Sources.model_fields[provider].annotation.model_fields
    assert {key for row in own for key in keys_in(row[0])} == set(keys)


def test_the_commands_in_the_how_to_pages_parse():
    pages = [PAGES[0], *PROJECT.glob("docs/how-to/*.md"), PROJECT / "docs/reference/commands.md"]
    text = "".join(block for page in pages for block in code_blocks(page, "sh"))
    commands = re.findall(r"^ *crosstide (.*)", re.sub(r"\\\n|\$\(.*?\)", "", text), re.MULTILINE)
    parser = build_parser()
    assert commands
    for command in commands:
        assert parser.parse_args(shlex.split(command, comments=True)).run


@pytest.mark.parametrize("name", ["prices", "second-market", "block-capacity", "operate", "bid"])
def test_the_settings_in_a_how_to_page_load(name):
    examples = code_blocks(PROJECT / f"docs/how-to/{name}.md", "toml")
    assert examples
    for tables in map(tomllib.loads, examples):
        markets = tables.pop("markets", {})
        home = next((key for key, market in markets.items() if "route" not in market), "BE")
        if not any(key.endswith("price") for key in markets.setdefault(home, {})):
            markets[home]["price"] = 50
        battery = {"capacity_mwh": 20, "charge_mw": 10, "discharge_mw": 10}
        parse_config({"timezone": "UTC", "battery": battery, "markets": markets, **tables})


def test_the_readme_lists_every_page():
    assert [
        page.name
        for page in PAGES[1:]
        if str(page.relative_to(PROJECT)) not in PAGES[0].read_text()
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_python_example_runs(capsys):
    (example,) = code_blocks(PROJECT / "docs/reference/python.md", "python")
    exec(example, {})
    assert "power_mw" in capsys.readouterr().out
