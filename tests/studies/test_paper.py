"""The paper's figures, on its own data."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from crosstide.cli.main import main
from crosstide.studies.paper.comparison import Claim
from tests.support.studies import BATTERY, FOREIGN, HOME

PAGE = Path(__file__).parents[2] / "docs/explanation/paper.md"
# As the authors' script loads them.
FILE, VARIABLE = "BE_UK_interconFlow_2019.mat", "UKBE19"


@pytest.fixture
def study_paper(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder with no configuration."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main(["study", "paper", *map(str, words)]), *capsys.readouterr())


def synthetic_days():
    """Two days: Belgium asks 10 at 03:00, and Britain pays 105 at 18:00 over a full link."""
    days = np.tile([20.0, 20.0, 0.0], (2, 24, 1))
    days[:, 3, 0], days[:, 18, 1:] = 10, (105, 1000)
    return days.reshape(-1, 3)


@pytest.mark.slow
def test_one_command_reproduces_the_figures_and_the_page(study_paper, tmp_path, shared):
    columns = np.loadtxt(
        shared / "data/paper_2019.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3)
    )
    savemat(tmp_path / FILE, {VARIABLE: columns}, do_compression=True)
    page = tmp_path / "paper.md"
    years = [f"--data-{year}={shared}/data/be_gb_{year}.csv" for year in (2019, 2020)]
    status, out, err = study_paper(FILE, "--markdown", page, "--json", *years)
    assert status == 0, err
    found = json.loads(out)
    ours = found["runs"]["2019"]
    assert ours["utilisation"] == pytest.approx(0.6855, abs=5e-5)
    assert (ours["c2_blocked_payback"], ours["c3_blocked_payback"]) == pytest.approx(
        (11.26, 13.64), abs=5e-3
    )
    assert (ours["c2_blocked_cycles"], ours["c3_blocked_cycles"]) == pytest.approx(
        (6295, 6780), rel=0.01
    )
    assert (ours["c2_life_block"], ours["c3_life_block"]) == pytest.approx((0.27, 0.04), abs=0.01)
    assert ours["congestion"] > 0.20
    assert ours["reservation_gain"] > 0.88
    assert ours["k1_revenue_eur"] == pytest.approx(9735.60, rel=2e-4)
    for year in (2019, 2020):
        assert found["runs"][f"island {year}"]["saturated"] > 0.5
    assert page.read_text() == PAGE.read_text(), (
        "docs/explanation/paper.md is stale: its command makes it anew"
    )


def test_the_authors_file_needs_no_configuration(study_paper, tmp_path):
    savemat(tmp_path / FILE, {"other": 1, VARIABLE: synthetic_days()})
    status, out, err = study_paper(FILE, "--json", "--workers", 1)
    assert status == 0, err
    ours = json.loads(out)["runs"]["2019"]
    assert (ours["days"], ours["home_mean"], ours["foreign_mean"], ours["utilisation"]) == (
        pytest.approx((2, 470 / 24, 565 / 24, 1 / 24))
    )
    # Each day C2 sends 0.5 MWh from the cells over the link, which C3 sells at home or keeps.
    abroad_eur = 2 * 0.5 * 0.95**2 * 0.975 * (105 - 5)
    assert abroad_eur - 2 * 0.5 * 20 < ours["c2_revenue_eur"] - ours["c3_revenue_eur"] < abroad_eur
    assert ours["c3_revenue_eur"] == pytest.approx(ours["c1_revenue_eur"])
    assert "say which with kind" not in out


def test_a_years_file_beside_the_authors_is_found(study_paper, tmp_path, monkeypatch):
    savemat(tmp_path / FILE, {VARIABLE: synthetic_days()})
    (tmp_path / "be_gb_2020.csv").write_text("time,other\n2020-01-01T00:00Z,1\n")
    monkeypatch.setattr("crosstide.studies.paper.comparison.nemo_run", lambda bench: None)
    status, _, err = study_paper(FILE)
    assert status == 2
    assert re.search(r"be_gb_2020\.csv.*no column 'be_price'", err)


def with_a_hole():
    days = synthetic_days()
    days[29, 1] = np.nan
    return days


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "there is no such file; the paper's authors publish"),
        (b"", "not a whole MATLAB file"),
        (b"<!DOCTYPE html>" + b"<p>A page that shows the file</p>" * 9, "download the raw file"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "save -v7"),
        ({"prices": synthetic_days()}, "no matrix of numbers UKBE19"),
        ({VARIABLE: "text"}, "no matrix of numbers UKBE19"),
        ({VARIABLE: synthetic_days()[1:]}, "47 rows and 3 columns"),
        ({VARIABLE: synthetic_days()[:, :2]}, "48 rows and 2 columns"),
        ({VARIABLE: with_a_hole()}, "no number in row 30, column 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_not_the_authors_is_refused(study_paper, tmp_path, content, cause):
    if isinstance(content, dict):
        savemat(tmp_path / FILE, content)
    elif content is not None:
        (tmp_path / FILE).write_bytes(content)
    status, out, err = study_paper(FILE)
    assert (status, out) == (2, "")
    assert err.startswith(f"crosstide: {FILE}: ")
    assert cause in err


def test_with_neither_file_nor_configuration_it_says_where_the_file_is(study_paper):
    status, _, err = study_paper()
    assert status == 2
    assert f"publish {FILE} at https://github.com/umar-hashmi/" in err


def test_other_data_are_not_made_to_agree(desk):
    found = desk.study("paper", "--markdown", desk.folder / "paper.md", "--to", "2030-01-02")
    assert sum(row["agrees"] for row in found["rows"]) < 5
    assert [sentence[-17:] for sentence in found["unanswered"]] == [
        "--data-2019 FILE.",
        "--data-2020 FILE.",
    ]
    assert "## 2020" not in (desk.folder / "paper.md").read_text()


def test_another_kind_of_case_is_refused(desk):
    assert "investment_eur" in desk.refusal("paper", toml=BATTERY + HOME + FOREIGN)


def test_verdicts():
    claim = Claim("payback", "Payback", 10.0, ".2f", tolerance=0.05)
    verdicts = [claim.verdict(ours) for ours in (10.004, 10.04, 11, None)]
    assert verdicts == ["same", "within 0.05", "differs by +10.0%", "no result"]
