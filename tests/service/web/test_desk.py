"""Submissions and results by route and by command, and the export that follows them."""

import json

import pytest

from crosstide.cli.main import main
from crosstide.config.loader import with_settings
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
        json.dumps(RECORDS).encode(),
        json.dumps({"volumes": RECORDS}).encode(),
    ],
    ids=["a spreadsheet's", "UTF-16", "with sides", "a list", "the API's body"],
)
def test_volumes_are_read_from_a_file(desk, run, tmp_path, data):
    desk.tick_at(f"{TODAY} 13:00")
    (tmp_path / "cleared").write_bytes(data)
    status, said = run("bids", "report", "tomorrow", "--volumes", "cleared")
    assert (status, "2 volume(s) in BE" in said) == (0, True)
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
        (CSV.replace("04:00+01:00", "04:00"), "offset from UTC"),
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
    assert main([*export, "--format", "csv"]) == 0
    assert (
        "revision 1 was submitted in BE, so do not place these again: cancel the fixed volumes, "
        "G4; change G1, G2, G3" in capsys.readouterr().err
    )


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
