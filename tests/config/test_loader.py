from datetime import time
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from crosstide.config.loader import load_config, with_settings
from crosstide.errors import InputError
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from tests.support.plans import HOME_TOML

EXAMPLES = sorted((Path(__file__).parents[2] / "config").glob("*.toml"))
GB = '[markets.GB]\nprice = 1\nroute = ["nemo"]\n'
NEMO = "[links.nemo]\ncapacity_mw = 1\nflow = 0\n"


def load(folder, text):
    path = folder / "c.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_config(path)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_examples_load_and_ask_each_provider_only_what_it_has(path):
    assert patient_gatherer(load_config(path), NoArchive()).needs


def test_relative_paths_start_at_the_file(tmp_path):
    assert load(tmp_path, HOME_TOML).markets["BE"].price[0].file == tmp_path / "be.csv"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "capacity_mwh",
            "capacity_mw",
            "battery.capacity_mw: unknown key; did you mean capacity_mwh",
        ),
        ("[battery]", "[batery]", "batery: unknown key; did you mean battery"),
        (
            "{ file",
            '{ colum = "x", file',
            "markets.BE.price.colum: unknown key; did you mean column",
        ),
        ("min_soc_mwh", "end_soc_mwh", r"battery.end_soc_mwh: .*belongs under \[planning\]"),
        ("min_soc_mwh", "efficiency", "did you mean charge_efficiency or discharge_efficiency"),
        ("= 0.95", "= 95", "write 95% as 0.95"),
        ("price =", "prise =", "markets.BE.prise: unknown key; did you mean price"),
        ("= 10", '= "10"', "battery.capacity_mwh: give a number, without quotes"),
        ("= 10", "= nan", "battery.capacity_mwh: must be a finite number"),
        ("= 10", "= true", "battery.capacity_mwh: give a number"),
        ("= 10", "= 10,5", r"not valid TOML: .*line 5"),
        ("= 0.95", "= 95", "battery.charge_efficiency: must be less than or equal to 1"),
        ("initial_soc_mwh = 5", "initial_soc_mwh = 11", "initial_soc_mwh must not exceed"),
        ("Europe/Brussels", "Brussels", "timezone: 'Brussels' is not an IANA time zone"),
        ('{ file = "be.csv" }', '"be.csv"', "markets.BE.price: give a number, { file"),
        ('{ file = "be.csv" }', "[]", "markets.BE.price: .*at least 1"),
        ('file = "be.csv"', 'source = "entso"', "markets.BE.price.source: must be 'entsoe'"),
        ('file = "be.csv"', 'source = "persistence"', "persistence cannot give prices"),
        ("markets.BE", "markets.power", "clash with the power_mw column"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"c\.toml: .*{message}"):
        load(tmp_path, HOME_TOML.replace(old, new))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (GB, "markets.GB.route: there is no link 'nemo'"),
        ("[markets.GB]\nprice = 1\n", "exactly one, the home market.*BE and GB have none"),
        (GB + 'currency = "GBP"\n' + NEMO, "markets.GB: give per_eur"),
        (GB + "rent = 5\n" + NEMO, "did you mean rent_eur_per_mwh"),
        (GB.replace("GB", "deviation") + NEMO + "[bidding]\nenabled = true", "deviation_mw column"),
        (GB + 'currency = "gbp"\n' + NEMO, "give three capitals"),
        (GB + NEMO.replace("flow = 0", ""), "links.nemo.flow: .*write flow = 0"),
        (GB + "buy_price = 2\n" + NEMO, "either price, or both"),
        (GB + NEMO + "wind = 5\n", "links.nemo: wind and wind_share go together"),
        ("[[blocking]]\nfloor_mwh = 5\n[[blocking]]\nheadroom_mwh = 5\n", "adds up to 10, of 9"),
        ("[[blocking]]\nfloor_mwh = 1\nhours = [24]\n", r"blocking\[1\].hours\[1\]: give an hour"),
        ("[[blocking]]\nfloor_mwh = 1\nweekdays = [0]\n", "weekdays.*must be 'mon'"),
        ('[[blocking]]\nfloor_mwh = 1\ndates = ["2027-01-15.."]\n', "dates.*give a date"),
        ('[[blocking]]\nfloor_mwh = 1\ndates = ["2027-W02"]\n', "dates.*give a date"),
        ("[[blocking]]\nflor_mwh = 1\n", r"blocking\[1\].flor_mwh: .*did you mean floor_mwh"),
        ("[blocking]\nfloor_mwh = 1\n", "double brackets"),
        ("[planning]\nend_soc_mwh = 11\n", "planning.end_soc_mwh: must lie between"),
        ('solver = "dp"\n', r"it belongs under \[planning\]"),
        ('[daemon]\nlisten = "9753"\n', "is not HOST:PORT"),
        ('[daemon]\nhold_at = "8pm"\n', "daemon.hold_at: give a local time"),
    ],
)
def test_tables_must_agree(tmp_path, extra, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, HOME_TOML + extra)


@pytest.mark.parametrize(
    "window",
    ["months = [1]", 'weekdays = ["mon"]', 'hours = ["17:00-20:00"]', "dates = [2027-01-15]"],
)
def test_one_value_stands_for_a_list_of_one(tmp_path, window):
    tables = HOME_TOML + GB + NEMO + "[[blocking]]\nfloor_mwh = 1\n"
    bare = tables.replace('["nemo"]', '"nemo"') + window.replace("[", "").replace("]", "")
    assert load(tmp_path, bare) == load(tmp_path, tables + window)


@pytest.mark.parametrize("line", ['token = "hunter2"', 'url = "https://me:hunter2@example.org"'])
def test_a_secret_in_the_file_is_refused_without_being_shown(tmp_path, line):
    with pytest.raises(InputError, match="secrets come from the environment") as refusal:
        load(tmp_path, f"{HOME_TOML}[sources.entsoe]\n{line}\n")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_it_reads_what_editors_save(tmp_path, encoding, newline):
    saved = ("# Liège\n" + HOME_TOML).replace("\n", newline).encode(encoding)
    assert load(tmp_path, saved) == load(tmp_path, HOME_TOML)


def test_unreadable_files_are_explained(tmp_path):
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        load(tmp_path, "\n# Liège".encode("cp1252"))
    with pytest.raises(InputError, match="at most 1,000,000 bytes"):
        load(tmp_path, "#" * 1_000_001)
    with pytest.raises(InputError, match=r"absent\.toml: cannot read"):
        load_config(tmp_path / "absent.toml")


def test_changing_a_setting_keeps_all_others(tmp_path):
    block = '[[blocking]]\nfloor_mwh = 1\nhours = ["22:00-06:00"]\ndates = [2026-01-05]\n'
    config = load(tmp_path, HOME_TOML + block + "[daemon]\nhold_at = 19:00:00\n")
    changed = with_settings(config, {"blocking.1.floor_mwh": 2, "planning.solver": "milp"})
    assert (changed.blocking[0].floor_mwh, changed.planning.solver) == (2, "milp")
    assert changed.daemon.hold_at == time(19)
    assert with_settings(changed, {"blocking.1.floor_mwh": 1, "planning": None}) == config
    with pytest.raises(InputError, match="no such setting"):
        with_settings(config, {"blocking.2.floor_mwh": 1})


@given(st.integers(0, len(HOME_TOML)), st.integers(0, 12), st.text('[]{}=."\n019-eé\\', max_size=5))
def test_any_edit_gives_a_configuration_or_our_own_error(tmp_path_factory, at, cut, typed):
    try:
        outcome = load(
            tmp_path_factory.getbasetemp(), HOME_TOML[:at] + typed + HOME_TOML[at + cut :]
        )
    except InputError as error:
        outcome = str(error)
    assert "c.toml" in outcome if isinstance(outcome, str) else outcome.battery.capacity_mwh > 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HOME_TOML.replace("= 10", "=\u00a010"), r"line 5.*non-breaking space \(U\+00A0\)"),
        (HOME_TOML.replace("[battery]", "\u200b[battery]"), "zero width space"),
        (HOME_TOML.replace('"be.csv"', "\u201cbe.csv\u201d"), "curly quotes"),
        (HOME_TOML.replace('Brussels"', "Brussels\u201d"), "curly quotes"),
        (HOME_TOML.replace("= 10", "= \u201310"), "typographic dash"),
        (f"```toml\n{HOME_TOML}```\n", "line 1.*code fence"),
        (f"{HOME_TOML}```", "code fence"),
        ("", "the file is empty"),
        ("\ufeff \n\n", "the file is empty"),
        ("# later\n", "holds only comments"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_pasting_leaves_behind_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


def test_typography_in_comments_and_texts_is_neither_refused_nor_blamed(tmp_path):
    text = HOME_TOML.replace("be.csv", "be\u00a0\u201c1\u201d.csv")
    assert load(tmp_path, text).markets["BE"].price[0].file.name == "be\u00a0\u201c1\u201d.csv"
    with pytest.raises(InputError, match=r"column \d+\)$"):
        load(tmp_path, HOME_TOML.replace("= 10", "= 10,5  # it\u2019s\u00a0big"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("column = 0", "column: give a header in quotes, or a column's number counted from 1"),
        ("column = true", "column: give a header"),
        ("time_column = [1, 2.5]", r"time_column\[2\]: give a header"),
        ('encoding = "base64"', "encoding: give an encoding"),
        ('encoding = "unicode_escape"', "encoding: give an encoding"),
        ('time_format = "%H:%M"', "time_format: give the year, the month and the day"),
        ('time_format = "%Y%m%d %Z"', "time_format: use only"),
        ('time_format = "%Y%m%d %I:%M"', "time_format: %I counts to 12"),
        ('unit = "furlongs"', "unit: give a unit such as"),
        ('unit = "EUR/kWh", scale = 1000', "leave out scale"),
        ('where = "BE"', "where: give columns"),
        ('day = "today"', "day: give a date"),
        ("header_row = -1", "header_row: must be greater"),
    ],
)
def test_a_bad_description_of_a_file_is_named(tmp_path, setting, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, HOME_TOML.replace('"be.csv"', f'"be.csv", {setting}'))


def test_a_description_of_a_file_outlives_a_changed_setting(tmp_path):
    settings = 'column = 6, time_column = ["a", 2], where = { id = 7 }, day = 2025-01-31'
    config = load(tmp_path, HOME_TOML.replace('"be.csv"', f'"be.csv", {settings}'))
    (spec,) = with_settings(config, {"planning.solver": "dp"}).markets["BE"].price
    assert (spec.column, spec.time_column, spec.where) == (6, ("a", 2), (("id", "7"),))
    assert spec.day.isoformat() == "2025-01-31"
