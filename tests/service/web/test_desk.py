"""Submissions and results by route and by command, and the export that follows them."""

import csv
import json
from dataclasses import replace

import pytest

from crosstide.cli.main import main
from crosstide.config.loader import with_settings
from crosstide.documents.export import nordpool
from crosstide.model.calendar import iso_utc
from crosstide.service.web.guard import OPERATOR_KEY_S
from tests.support.trader import at
from tests.support.web import BEARER, TODAY, TOKEN, TOMORROW, serving, trading_config

BIDS = "/api/v1/bids/tomorrow"


@pytest.fixture
def desk(tmp_path):
    with serving(tmp_path / "data", trading_config(tmp_path), f"{TODAY} 06:00") as site:
        site.tick_at(f"{TODAY} 06:00")
        yield site


@pytest.fixture
def run(desk, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("CROSSTIDE_API_TOKEN", TOKEN)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([*map(str, arguments), "--url", desk.url])
        return status, "".join(capsys.readouterr())

    return run


def revise(site, wear_eur_per_mwh):
    changes = {"battery.wear_cost_eur_per_mwh": wear_eur_per_mwh}
    site.service.reconfigure(with_settings(site.service.config, changes))
    site.service.review()


def test_the_commands_confirm_and_show_each_gate(desk, run):
    assert run("offers", "submitted", "tomorrow", "--revision", 1)[0] == 0
    status, said = run("bids", "submitted", "tomorrow", "--none", "--market", "GB")
    assert (status, f"Submitted for {TOMORROW}: nothing in GB" in said) == (0, True)
    rows = [line.split() for line in run("bids", "submitted", "tomorrow")[1].splitlines()]
    assert ["GB", "2026-03-10T09:50:00Z", "none", "submitted", "yes"] in rows
    assert ["BE", "2026-03-10T11:00:00Z", "none", "not", "confirmed"] in rows
    assert "revision 1 in FCR" in run("audit")[1]
    status, said = run("bids", "submitted", "tomorrow", "--market", "GB")
    assert (status, "goes with --revision or --none" in said) == (2, True)


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ({}, 422, "revision"),
        ({"revision": "1"}, 422, "revision"),
        ({"revision": 9}, 422, "has no revision 9"),
        ({"revision": 1, "markets": []}, 422, "markets"),
        ({"revision": 1, "reserves": ["FCR"]}, 422, "reserves"),
    ],
)
def test_a_bad_submission_is_refused_with_its_cause(desk, body, status, cause):
    found, detail = desk.post(f"{BIDS}/submission", body).failure
    assert (found, cause in detail) == (status, True)
    assert desk.get("/api/v1/audit").json["entries"] == []


def test_a_submission_for_all_leaves_a_closed_and_confirmed_market_alone(desk):
    def counts():
        return {g["name"]: g["revision"] for g in desk.get(f"{BIDS}/submission").json["gates"]}

    desk.post(f"{BIDS}/submission", {"revision": 1, "markets": ["GB"]})
    desk.tick_at(f"{TODAY} 12:05")
    reply = desk.post(f"{BIDS}/submission", {"revision": None}).json
    assert (reply["markets"], counts()) == (["BE"], {"BE": None, "GB": 1})
    reply = desk.post(f"{BIDS}/submission", {"revision": None}).json
    assert "this replaces revision 1 for GB, which has closed" in reply["warnings"]
    assert counts() == {"BE": None, "GB": None}


def test_volumes_beyond_the_rating_get_a_warning_and_can_be_withdrawn(desk, run):
    desk.post(f"{BIDS}/submission", {"revision": 1})
    desk.tick_at(f"{TODAY} 13:00")
    before = desk.get("/api/v1/plans/tomorrow").json
    reply = desk.post(f"{BIDS}/result", {"volumes": [RECORDS[1]] * 4}).json
    assert any("add up to 60 MW from" in each for each in reply["warnings"])
    assert desk.get("/api/v1/plans/tomorrow").json["sold"] != before["sold"]
    status, said = run("bids", "report", "tomorrow", "--withdraw")
    assert (status, "the volumes of BE" in said) == (0, True)
    after = desk.get("/api/v1/plans/tomorrow").json
    assert after["sold"] == before["sold"]
    assert after["revenue_eur"] == pytest.approx(before["revenue_eur"])


@pytest.mark.parametrize("day", ["0001-01-01", "9999-12-31"])
def test_the_ends_of_the_calendar_are_no_fault_of_the_daemons(desk, day):
    for path, body in (
        ("bids/{}/submission", {"revision": None}),
        ("bids/{}/result", {"volumes": RECORDS}),
        ("offers/{}/submission", {"revision": None}),
        ("offers/{}/awards", {"awarded_mw": {"FCR": [0]}}),
    ):
        url = f"/api/v1/{path.format(day)}"
        assert desk.get(url).status == 404
        assert desk.post(url, body).status in (404, 422)


def test_a_whole_day_of_volumes_in_two_markets_fits_one_request(desk):
    desk.tick_at(f"{TODAY} 13:00")
    starts_s = range(at("00:00", TOMORROW), at("23:59", TOMORROW), 900)
    volumes = [
        {"market": market, "start": iso_utc(s), "end": iso_utc(s + 900), "volume_mw": 0.5}
        for market in ("BE", "GB")
        for s in starts_s
    ]
    assert len(json.dumps(volumes)) > 16_384
    assert desk.post(f"{BIDS}/result", {"volumes": volumes}).status == 200
    assert len(desk.get(f"{BIDS}/result").json["volumes"]["GB"]) == 96
    steps = desk.get("/api/v1/plans/tomorrow").json["steps"]
    assert [step["power_mw"] for step in steps] == pytest.approx([1] * 96)
    too_large = BEARER | {"Content-Length": str(2**20 + 1)}
    assert desk.call("POST", f"{BIDS}/result", b"", too_large).status == 413


ROWS = [("BE", "03:00", "04:00", "-20,5"), ("BE", "19:00", "20:00", "15")]
CSV = "Market;Start;End;Volume_MW\n" + "".join(
    f"{market};{TOMORROW}T{a}+01:00;{TOMORROW}T{b}+01:00;{mw}\n" for market, a, b, mw in ROWS
)
RECORDS = [
    {"market": m, "start": f"{TOMORROW}T{a}+01:00", "end": f"{TOMORROW}T{b}+01:00", "volume_mw": v}
    for m, a, b, v in (("BE", "03:00", "04:00", -20.5), ("BE", "19:00", "20:00", 15))
]
SIDES = CSV.replace("MW\n", "MW;side\n").replace("-20,5", "20,5;buy").replace(";15\n", ";15;Sell\n")


@pytest.mark.parametrize(
    "data",
    [
        CSV.encode("utf-8-sig"),
        CSV.replace("\n", "\r\n").encode("utf-16"),
        SIDES.encode(),
        SIDES.replace("side", "Direction").encode(),
        CSV.replace("+01:00", "").replace(f"{TOMORROW}T", "11.03.2026 ").encode(),
        json.dumps(RECORDS).encode(),
        json.dumps({"volumes": RECORDS}).encode(),
    ],
    ids=[
        "a spreadsheet's",
        "UTF-16",
        "with sides",
        "directions",
        "local times",
        "a list",
        "the API's body",
    ],
)
def test_volumes_are_read_from_a_file(desk, run, tmp_path, data):
    desk.tick_at(f"{TODAY} 13:00")
    (tmp_path / "cleared").write_bytes(data)
    status, said = run("bids", "report", "tomorrow", "--volumes", "cleared")
    assert (status, "20.5 MWh bought and 15.0 MWh sold in BE" in said) == (0, True)
    steps = desk.get("/api/v1/plans/tomorrow").json["steps"]
    assert (steps[3]["BE_mw"], steps[19]["BE_mw"]) == (-20.5, 15)
    assert "-20.5" in run("bids", "result", "tomorrow")[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "cleared"),
        ("market,start,end\nBE,1,2\n", "must name the columns volume_mw"),
        (CSV.splitlines()[0] + "\n", "it has no rows"),
        (CSV.replace("15", "lots"), "row 3: volume_mw must be a number"),
        (CSV.replace(f"{TOMORROW}T04:00+01:00", "soon"), "row 2: end: give a time"),
        (CSV.replace(f"{TOMORROW}T19:00+01:00", "2026-10-25 02:30"), "row 3: start: the clocks"),
        (CSV.replace("\nBE;", "\n\nNL;"), "row 3: market: there is no 'NL'"),
        (
            CSV.replace("MW\n", "MW;group;block\n")
            .replace(",5\n", ",5;G1;G1-01\n")
            .replace(";15\n", ";15;G1;G1-02\n"),
            "row 3: this is a second block order of group G1",
        ),
        (SIDES.replace("buy", "long"), "row 2: with a column side"),
    ],
)
def test_a_bad_file_of_volumes_is_refused_with_its_place(desk, run, tmp_path, text, cause):
    desk.tick_at(f"{TODAY} 13:00")
    (tmp_path / "cleared").write_text(text)
    status, said = run("bids", "report", "tomorrow", "--volumes", "cleared")
    assert (status, cause in said) == (2, True), said


def test_after_a_submission_the_export_changes_orders_and_places_none_twice(desk):
    first = desk.get(f"{BIDS}/nordpool?market=BE").json
    assert "changes" not in first
    desk.post(f"{BIDS}/submission", {"revision": 1, "markets": ["BE"]})
    same = desk.get(f"{BIDS}/nordpool?market=BE").json
    assert (same["requests"], same["changes"]) == ([], [])
    revise(desk, 150)
    export = desk.get(f"{BIDS}/nordpool?market=BE").json
    assert {each["action"] for each in export["changes"]} == {"change", "cancel"}
    # An exchange that is sent all of this ends with just the new revision's orders.
    book = {each["name"]: each["body"] for each in first["requests"]}
    for each in export["changes"]:
        assert each["path"].endswith("orders/{orderId}")
        book[each["name"]] = book[each["name"]] | each["body"]
    assert not book.keys() & {each["name"] for each in export["requests"]}
    book |= {each["name"]: each["body"] for each in export["requests"]}
    desk.post(f"{BIDS}/submission", {"revision": None, "markets": ["BE"]})
    fresh = desk.get(f"{BIDS}/nordpool?market=BE").json["requests"]
    held = {name: body.get("curves") or body.get("blocks") for name, body in book.items()}
    wanted = {each["name"]: each["body"].get("curves") or each["body"]["blocks"] for each in fresh}
    assert {name: orders for name, orders in held.items() if orders} == wanted


def test_the_export_warns_when_an_earlier_revision_may_be_at_the_exchange(desk):
    revise(desk, 150)
    (warning,) = desk.get(f"{BIDS}/nordpool?market=BE").json["warnings"]
    assert "they would be placed beside it" in warning


def test_the_command_knows_of_the_submission_with_no_daemon(desk, tmp_path, capsys, monkeypatch):
    desk.post(f"{BIDS}/submission", {"revision": 1})
    revise(desk, 150)
    monkeypatch.setattr("crosstide.cli.bids.export.configured", lambda _: desk.service.config)
    export = ["bids", "export", TOMORROW, "--data-dir", str(tmp_path / "data"), "--market", "BE"]
    assert main([*export, "--out", str(tmp_path / "orders")]) == 0
    endings = {path.stem.rpartition("-")[2] for path in (tmp_path / "orders").iterdir()}
    assert endings >= {"change", "cancel"}
    assert "earlier export" not in capsys.readouterr().err
    # The daemon's own sheet is known for what it is, even by its path.
    by_path = [*export[:2], "--sheet", str(tmp_path / f"data/bids/{TOMORROW}.json"), *export[3:]]
    assert main([*by_path, "--format", "csv"]) == 0
    assert capsys.readouterr().out == desk.get(f"{BIDS}/blocks.csv?market=BE").text


def test_after_a_submission_the_table_has_only_what_to_change_or_cancel(desk):
    def rows():
        return [*csv.DictReader(desk.get(f"{BIDS}/blocks.csv?market=BE").text.splitlines())]

    assert "action" not in rows()[0]
    desk.post(f"{BIDS}/submission", {"revision": 1})
    assert rows() == []
    revise(desk, 150)
    changed = dict.fromkeys(("G1", "G2", "G3"), "change")
    assert {r["group"]: r["action"] for r in rows()} == {"": "cancel", "G4": "cancel", **changed}
    assert {float(r["volume_mw"]) for r in rows() if r["action"] == "cancel"} == {0}


def test_the_command_names_files_that_an_earlier_export_left(desk, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("crosstide.cli.bids.export.configured", lambda _: desk.service.config)
    out = tmp_path / "orders"
    export = ["bids", "export", TOMORROW, "--data-dir", str(tmp_path / "data"), "--out", str(out)]
    revise(desk, 150)
    assert main([*export, "--market", "BE"]) == 0
    desk.post(f"{BIDS}/submission", {"revision": 1})
    assert main([*export, "--market", "BE"]) == 0
    assert f"also has {TOMORROW}-r2-BE-blockorders-G1.json" in capsys.readouterr().err
    for market in ("BE", "GB"):
        assert main([*export, "--format", "csv", "--market", market]) == 0
    assert len([*out.glob("*.csv")]) == 2
    assert "earlier export" not in capsys.readouterr().err


def test_the_export_warns_of_a_gate_that_has_closed_since_the_last_revision(desk):
    desk.clock.set(f"{TODAY} 12:05")
    (warning,) = desk.get(f"{BIDS}/nordpool?market=BE").json["warnings"]
    assert "the gate of BE closed at" in warning


def test_a_limit_that_the_submitted_orders_break_does_not_stop_their_change(desk, monkeypatch):
    desk.post(f"{BIDS}/submission", {"revision": 1})
    desk.post("/api/v1/outages", {"available_mw": 20})
    found = nordpool.auction_for
    monkeypatch.setattr(
        nordpool, "auction_for", lambda *given: replace(found(*given), volume_limits_mw=(-30, 30))
    )
    assert desk.get(f"{BIDS}/nordpool?market=BE").json["changes"]
    desk.post(f"{BIDS}/submission", {"revision": None})
    assert "may trade -30 to 30" in desk.get(f"{BIDS}/nordpool?market=BE&revision=1").failure[1]


def test_an_operators_key_writes_for_one_shift_and_makes_no_other(desk):
    key = desk.post("/operator", {}).json["key"]
    assert TOKEN not in key

    def status(key, path=f"{BIDS}/submission"):
        return desk.call("POST", path, {"revision": 1}, {"Authorization": f"Bearer {key}"}).status

    issued_s, digest = key.split(".")
    assert [status(key), status(key, "/operator"), status(f"{int(issued_s) - 1}.{digest}")] == [
        200,
        401,
        401,
    ]
    desk.clock.advance(OPERATOR_KEY_S)
    assert status(key) == 401
