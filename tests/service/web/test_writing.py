import pytest

from crosstide.errors import PlanError
from tests.support.web import BEARER, TODAY, TOMORROW, serving


def powers(site, day, key="power_mw"):
    return [step[key] for step in site.get(f"/api/v1/plans/{day}").json["steps"]]


def test_a_measured_charge_replans_the_rest_of_today(site):
    before = site.get("/api/v1/plans/today").json
    reply = site.post("/api/v1/soc", {"soc_mwh": 3.25, "measured_at": f"{TODAY}T14:19+01:00"}).json
    assert reply["measured_at"] == f"{TODAY}T13:19:00Z"
    assert reply["revisions"][0] == {"day": TODAY, "revision": 2, "status": "final"}
    after = site.get("/api/v1/plans/today").json
    assert after["reason"] == "measurement"
    assert after["steps"][:14] == before["steps"][:14]


def test_an_outage_stops_the_battery_until_it_is_withdrawn(site):
    declared = site.post("/api/v1/outages", {"note": "fire alarm"})
    assert declared.status == 201
    assert not any(powers(site, TOMORROW))
    assert site.get("/api/v1/setpoint").json["power_mw"] == 0
    path = f"/api/v1/outages/{declared.json['id']}"
    assert site.delete(path).json["withdrawn_at"] == f"{TODAY}T13:20:00Z"
    assert any(powers(site, TOMORROW))
    assert site.get("/api/v1/outages").json == {"outages": []}
    assert site.delete(path).json["revisions"] == []


def test_a_derating_of_a_link_holds_only_in_its_window(site):
    window = {"start": f"{TOMORROW}T06:00+01:00", "end": f"{TOMORROW}T11:00Z"}
    site.post("/api/v1/outages", {"link": "nemo", "available_mw": 0, **window})
    envelopes = site.get("/api/v1/plans/tomorrow").json["envelopes"]
    shut = [n for n, row in enumerate(envelopes) if not any(row["markets"]["GB"].values())]
    assert shut == list(range(6, 12))


def test_a_block_is_kept_until_it_is_released(site):
    block = site.post("/api/v1/blocks", {"floor_mwh": 4, "discharge_mw": 2}).json
    assert min(powers(site, TOMORROW, "soc_mwh")) == pytest.approx(5)
    assert max(powers(site, TOMORROW)) == pytest.approx(3)
    assert site.delete(f"/api/v1/outages/{block['id']}").failure == (404, "there is no outage 1")
    site.delete(f"/api/v1/blocks/{block['id']}")
    assert min(powers(site, TOMORROW, "soc_mwh")) == pytest.approx(1)


def test_events_and_their_audit_trail_survive_a_restart(tmp_path):
    with serving(tmp_path) as site:
        named = {**BEARER, "Crosstide-Actor": "Zo%C3%AB", "X-Forwarded-For": "somewhere"}
        site.call("POST", "/api/v1/blocks", {"floor_mwh": 2}, named)
        site.post("/api/v1/outages", {})
        site.delete("/api/v1/outages/2")
    with serving(tmp_path) as site:
        assert [block["id"] for block in site.get("/api/v1/blocks").json["blocks"]] == [1]
        newest = site.get("/api/v1/audit?limit=2").json
        oldest = site.get(newest["next"]).json
    assert [each["action"] for each in newest["entries"]] == ["withdraw_outage", "declare_outage"]
    assert [(e["action"], e["actor"]) for e in oldest["entries"]] == [
        ("call_block", "Zoë@127.0.0.1")
    ]
    assert oldest["next"] is None


def test_a_write_stands_when_replanning_fails(site, monkeypatch):
    def fail(_):
        raise PlanError("no plan was found")

    monkeypatch.setattr(site.service.desk, "review", fail)
    reply = site.post("/api/v1/outages", {})
    assert (reply.status, reply.json["replan_error"]) == (201, "no plan was found")
    assert len(site.get("/api/v1/outages").json["outages"]) == 1


@pytest.mark.parametrize(
    ("path", "body", "words"),
    [
        ("soc", "", "body: this is required"),
        ("soc", "soc_mwh=3", "body: not JSON"),
        ("soc", "[3]", "body: give a JSON object"),
        ("soc", b'{"soc_mwh": "\xff"}', "body"),
        ("soc", "[" * 16_000, "body"),
        ("soc", {}, "soc_mwh: this is required"),
        ("soc", '{"soc_mwh": NaN}', "soc_mwh: must be a finite number"),
        ("soc", '{"soc_mwh": 1e999}', "soc_mwh: must be a finite number"),
        ("soc", '{"soc_mwh": ' + "9" * 400 + "}", "soc_mwh:"),
        ("soc", '{"soc_mwh": ' + "9" * 9000 + "}", "body"),
        ("soc", {"soc_mwh": "3"}, "soc_mwh: give a number"),
        ("soc", {"soc_mwh": True}, "soc_mwh: give a number"),
        ("soc", {"soc_mwh": -1}, "soc_mwh: must be greater than or equal to 0"),
        ("soc", {"soc_mwh": 11}, "outside the battery's 0 to 10 MWh"),
        ("soc", {"soc_mwh": 3, "soc": 3}, "soc: unknown field"),
        ("soc", {"soc_mwh": 3, "\ud800": 3}, "unicode"),
        ("soc", {"soc_mwh": 3, "measured_at": f"{TODAY}T14:00"}, "offset from UTC"),
        ("soc", {"soc_mwh": 3, "measured_at": f"{TODAY}T20:00Z"}, "within the last 6 hours"),
        ("outages", {"start": 1773150000}, "start: give a time in ISO 8601"),
        ("outages", {"start": "0001-01-01T00:00+14:00"}, "start: give a year"),
        ("outages", {"end": "9999-12-31T23:59-12:00"}, "end: give a year"),
        ("outages", {"end": f"{TODAY}T13:00Z"}, "end: must be after the start"),
        ("outages", {"link": "britned"}, "there is no link 'britned' (links: nemo)"),
        ("outages", {"link": "\ud800"}, "link:"),
        ("outages", {"available_mw": 2500}, "2500 is more than the battery's 5 MW"),
        ("outages", {"link": "nemo", "available_mw": 1e300}, "available_mw: must be less"),
        ("outages", {"note": "x" * 501}, "note:"),
        ("outages", {"note": "\x1b[2J"}, "note: give one line"),
        ("blocks", {}, "give floor_mwh"),
        ("blocks", {"floor_mwh": 4000}, "more than the battery's 10 MWh"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_bad_body_is_refused_and_leaves_no_trace(week, path, body, words):
    status, detail = week.post(f"/api/v1/{path}", body).failure
    assert status in (400, 422)
    assert words in detail
    assert len(week.service.store.operations.audit_trail(10)) == 1


def test_a_note_may_hold_the_spaces_and_joiners_of_ordinary_writing(site):
    note = "arrêt\u202f: 5\u2009MW, Auf\u200clage, \U0001f469\u200d\U0001f527"
    assert site.post("/api/v1/blocks", {"floor_mwh": 1, "note": note}).json["note"] == note
    for hidden in "\n\x1b\u2028\u202e":
        assert site.post("/api/v1/blocks", {"floor_mwh": 1, "note": f"a{hidden}b"}).status == 422


def test_a_bad_key_is_placed_by_its_field(week):
    answer = week.post("/api/v1/bids/today/result", {"accepted": {"G\n1": None}})
    assert answer.failure == (422, "accepted: give one line of printable text")
