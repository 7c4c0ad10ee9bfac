import csv
import json
import os
import subprocess
import sys

import pytest

from crosstide.cli.main import main
from crosstide.replay import backfill
from crosstide.store.live import LiveStore
from tests.support.plans import DAY_PRICES, audit, run_json, write_home, write_series
from tests.support.tools import free_port


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    write_home(tmp_path)
    monkeypatch.chdir(tmp_path)


def refusal(capsys, *arguments):
    try:
        status = main(list(arguments))
    except SystemExit as stop:
        status = stop.code
    captured = capsys.readouterr()
    assert "Traceback" not in captured.err
    return status, captured.err


def run_with_packages(folder, *arguments):
    path = os.pathsep.join([str(folder), *sys.path])
    command = [sys.executable, "-m", "crosstide", *arguments]
    environment = os.environ | {"PYTHONPATH": path}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def test_plan_prints_a_day_and_stores_nothing(capsys, tmp_path):
    plan = run_json(capsys, "plan", "--day", "2026-03-11", "--soc", "0.5")
    audit(plan)
    assert (plan["start_soc_mwh"], plan["start_soc_origin"]) == (0.5, "given")
    assert plan["inputs"]["markets.BE.price"]["source"] == "file be.csv"
    assert not (tmp_path / "crosstide-data").exists()
    assert main(["plan", "--day", "2026-03-11"]) == 0
    assert "the configured initial charge" in capsys.readouterr().out


def test_published_days_chain_and_publishing_twice_changes_nothing(capsys, tmp_path):
    first = run_json(capsys, "plan", "--day", "2026-03-10", "--publish", "--soc", "9")
    assert run_json(capsys, "plan", "--day", "2026-03-10", "--publish", "--soc", "9") == first
    for flags in ([], ["--publish"]):
        second = run_json(capsys, "plan", "--day", "2026-03-11", *flags)
        assert second["start_soc_mwh"] == first["end_soc_mwh"]
        assert second["start_soc_origin"] == "previous_plan"
    with (tmp_path / "crosstide-data/plans/2026-03-11.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert [float(row["power_mw"]) for row in rows] == [s["power_mw"] for s in second["steps"]]
    write_series(tmp_path / "be.csv", "2026-03-11", DAY_PRICES[::-1])
    assert run_json(capsys, "plan", "--day", "2026-03-11", "--publish")["revision"] == 2


def test_publishing_a_coming_day_brings_the_next_into_line(capsys, tmp_path):
    write_home(tmp_path, "2100-01-01")
    run_json(capsys, "plan", "--day", "2100-01-02", "--publish")
    first = run_json(capsys, "plan", "--day", "2100-01-01", "--publish")
    second = json.loads((tmp_path / "crosstide-data/plans/2100-01-02.json").read_text())
    assert (second["revision"], second["start_soc_mwh"]) == (2, first["end_soc_mwh"])


def test_backfill_writes_its_steps_and_leaves_live_plans_alone(capsys, tmp_path):
    run_json(capsys, "plan", "--day", "2026-03-10", "--publish", "--soc", "9")
    live = [
        tmp_path / "crosstide-data" / name for name in ("crosstide.db", "plans/2026-03-10.json")
    ]
    before = [path.read_bytes() for path in live]
    summary = run_json(capsys, "backfill", "--to", "2026-03-11", "--csv", "steps.csv")
    with (tmp_path / "steps.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert (summary["days"], len(rows), rows[0]["start"]) == (2, 48, "2026-03-09T23:00:00Z")
    assert sum(float(row["revenue_eur"]) for row in rows) == pytest.approx(summary["revenue_eur"])
    assert summary["payback_years"] == pytest.approx(2e6 / (summary["revenue_eur"] * 365 / 2))
    assert [path.read_bytes() for path in live] == before


def test_common_options_may_come_before_the_command(capsys, tmp_path):
    (tmp_path / "crosstide.toml").rename("other.toml")
    common = ["--config", "other.toml", "--json", "--data-dir=here", "--log-level", "error"]
    assert main([*common, "backfill", "--to", "2026-03-11"]) == 0
    assert json.loads(capsys.readouterr().out)["days"] == 2
    assert (tmp_path / "here").is_dir()


def test_a_backfill_runs_while_the_live_store_is_being_written(capsys, tmp_path):
    with LiveStore(tmp_path / "crosstide-data") as store, store.transaction():
        assert run_json(capsys, "backfill")["days"] == 3


def test_an_interrupted_backfill_resumes_but_never_from_other_inputs(capsys, tmp_path, monkeypatch):
    write_home(tmp_path, "2026-01-25", days=10)
    solve = backfill.plan_days

    def interrupt_february(problem, *rest):
        if problem.days[0].month == 2:
            raise KeyboardInterrupt
        return solve(problem, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(backfill, "plan_days", interrupt_february)
        assert refusal(capsys, "backfill")[0] == 130
    resumed = run_json(capsys, "backfill")
    assert (resumed["days"], resumed["resumed_days"]) == (10, 7)
    assert (
        resumed["revenue_eur"] == run_json(capsys, "backfill", "--data-dir", "new")["revenue_eur"]
    )
    write_series(tmp_path / "be.csv", "2026-01-25", DAY_PRICES[::-1] * 10)
    assert run_json(capsys, "backfill")["resumed_days"] == 0


def test_a_markets_name_stays_text_in_csv(capsys, tmp_path):
    config = tmp_path / "crosstide.toml"
    config.write_text(config.read_text().replace("markets.BE", "markets.'=1+1,\"x\"'"))
    run_json(capsys, "backfill", "--csv", "steps.csv")
    with (tmp_path / "steps.csv").open() as stream:
        assert '\'=1+1,"x"_mw' in next(csv.reader(stream))


def test_check_shows_what_it_understood(capsys, tmp_path):
    write_series(tmp_path / "be.csv", "2026-03-10", [10] * 10 + [None] * 2 + [30] * 10)
    (found,) = run_json(capsys, "check")["series"]
    assert (found["start"], found["end"]) == ("2026-03-09T23:00:00Z", "2026-03-10T21:00:00Z")
    assert (found["step_minutes"], found["mean"]) == ([60], 20)
    assert (found["gaps"], found["missing_hours"]) == (1, 2)
    assert main(["check"]) == 0
    assert "1, 2 h in all, from 2026-03-10T09:00:00Z" in capsys.readouterr().out


def test_check_fails_if_cvxpy_has_lost_its_files(capsys, tmp_path):
    assert run_json(capsys, "check")["solver"] == {"ok": True, "detail": None}
    # Removing cvxpy-base leaves cvxpy's folder behind, with nothing in it.
    (tmp_path / "broken/cvxpy").mkdir(parents=True)
    (tmp_path / "broken/cvxpy/__init__.py").touch()
    done = run_with_packages(tmp_path / "broken", "check", "--json")
    assert done.returncode == 1
    assert not json.loads(done.stdout)["solver"]["ok"]
    assert "the solver cannot run" in done.stderr
    assert "pip install cvxpy" in done.stderr
    assert "Traceback" not in done.stderr


def test_check_warns_of_cvxpy_base_beside_cvxpy(capsys, tmp_path, monkeypatch):
    (record := tmp_path / "packages/cvxpy_base-1.7.0.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: cvxpy-base\nVersion: 1.7.0\n")
    monkeypatch.syspath_prepend(record.parent)
    report = run_json(capsys, "check")
    assert report["ok"]
    assert any("cvxpy-base is installed" in text for text in report["warnings"])


def test_a_backup_restores_by_copying_it_back(capsys, tmp_path):
    plan = run_json(capsys, "plan", "--day", "2026-03-10", "--publish")
    (tmp_path / "restored").mkdir()
    assert run_json(capsys, "backup", "restored/crosstide.db")["days"] == 1
    restored = run_json(
        capsys, "plan", "--day", "2026-03-10", "--publish", "--data-dir", "restored"
    )
    assert restored == plan
    assert refusal(capsys, "backup", "restored/crosstide.db")[0] == 2


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("plan --day 2026-04-01", 2, "the files cover 2026-03-10 to 2026-03-12"),
        ("plan --day 2026-02-30", 2, "is not a day as YYYY-MM-DD"),
        ("plan --day 2026-03-10 --soc 11", 2, "above battery.capacity_mwh"),
        ("plan --day 2026-03-10 --soc nan", 2, "not a number of zero or more"),
        ("backfill --from 2026-03-12 --to 2026-03-10", 2, "is after the last"),
        ("backfill --from 2027-01-01 --to 2027-01-02", 2, "no day from 2027-01-01"),
        ("backfill --from 1971-01-01 --to 2199-01-01", 2, "at most 100 years"),
        ("backfill --csv absent/steps.csv", 2, "absent/steps.csv: its folder does not exist"),
        ("backfill --data-dir be.csv", 2, "is a file, not a folder"),
        ("--config crosstide.toml", 2, "required: COMMAND"),
        ("check --config absent.toml", 2, "absent.toml: cannot read"),
        ("serve --listen nowhere", 2, "is not HOST:PORT"),
        ("backup copy.db", 2, "there is no store here"),
    ],
)
def test_bad_input_gets_a_sentence_and_its_exit_status(
    capsys, monkeypatch, arguments, status, message
):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    found, said = refusal(capsys, *arguments.split())
    assert found == status
    assert message in said


def test_check_fails_on_a_broker_that_is_down(capsys, tmp_path):
    write_home(tmp_path, extra=f'[mqtt]\nurl = "mqtt://127.0.0.1:{free_port()}"\n')
    status, said = refusal(capsys, "check")
    assert (status, said[:17]) == (1, "crosstide: mqtt: ")


def test_check_fails_on_a_file_with_no_values(capsys, tmp_path):
    write_series(tmp_path / "be.csv", "2026-03-10", ["n/e"] * 24)
    status, said = refusal(capsys, "check")
    assert status == 2
    assert "be.csv holds no values" in said


def test_a_path_that_cannot_be_looked_at_is_named_without_a_traceback(capsys, tmp_path):
    too_long = tmp_path / ("x" * 300)
    assert main(["backup", str(tmp_path / "copy.db"), "--data-dir", str(too_long)]) == 2
    assert capsys.readouterr().err == f"crosstide: '{too_long}/crosstide.db': File name too long\n"
