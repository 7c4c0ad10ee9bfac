import csv
import io
from datetime import date

import pytest

from tests.support.web import TODAY, TOMORROW, serving


@pytest.mark.parametrize(
    ("name", "day"), [("today", TODAY), ("tomorrow", TOMORROW), ("2026-03-06", "2026-03-06")]
)
def test_a_plan_is_the_stored_document(week, name, day):
    stored = week.service.store.documents.get(date.fromisoformat(day))
    assert week.get(f"/api/v1/plans/{name}").json == stored


def test_replies_are_the_published_files_byte_for_byte(week):
    folder = week.service.data_dir / "plans"
    assert week.get("/api/v1/plans/today").text == (folder / f"{TODAY}.json").read_text()
    assert week.get("/api/v1/plans/today.csv").text == (folder / f"{TODAY}.csv").read_text()


def test_today_is_the_local_day(site):
    site.clock.set(f"{TOMORROW} 00:30")  # still the day before in UTC
    assert site.get("/api/v1/plans/today").json["day"] == TOMORROW


def test_every_revision_stays_readable(week):
    listed = week.get("/api/v1/plans/tomorrow/revisions").json["revisions"]
    assert [(row["revision"], row["reason"]) for row in listed] == [(1, "first"), (2, "event")]
    first = week.get("/api/v1/plans/tomorrow/revisions/1").json
    assert first["revenue_eur"] == listed[0]["revenue_eur"] > listed[1]["revenue_eur"]
    table = week.get("/api/v1/plans/tomorrow/revisions/1.csv")
    assert table.headers["Content-Type"] == "text/csv; charset=utf-8"
    assert f"plan-{TOMORROW}-r1-synthetic.csv" in table.headers["Content-Disposition"]
    rows = csv.DictReader(io.StringIO(table.text))
    assert [float(row["power_mw"]) for row in rows] == [s["power_mw"] for s in first["steps"]]


def test_paging_visits_each_day_once(week):
    path, pages = "/api/v1/plans?from=2026-03-06&limit=4", []
    while path:
        reply = week.get(path).json
        pages.append([int(row["day"][-2:]) for row in reply["plans"]])
        path = reply["next"]
    assert pages == [[11, 10, 9, 8], [7, 6]]


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("plans/2026-03-01", 404, "no plan for 2026-03-01: none was made"),
        ("plans/0001-01-01.csv", 404, "none was made"),
        ("plans/9999-12-31/revisions", 404, "only today and tomorrow are planned"),
        ("plans/tomorrow/revisions/3", 404, "revisions 1 to 2 only"),
        ("bids/tomorrow", 404, "bidding is off"),
        ("plans/2026-02-30", 422, "day: give a day of the calendar"),
        ("plans/20260310", 422, "YYYY-MM-DD"),
        ("plans/%00%FF", 422, "YYYY-MM-DD"),
        ("plans/today/revisions/0", 422, "revision:"),
        (f"plans/today/revisions/{10**30}", 422, "revision:"),
        ("plans?limit=1001", 422, "limit:"),
        ("plans?limit=-1", 422, "limit:"),
        ("plans?from=0", 422, "from: give a day"),
        ("plans?from=2026-03-09&to=2026-03-08", 422, "from: must not be after to"),
        (f"audit?before={10**30}", 422, "before:"),
        ("nothing", 404, "Not Found"),
    ],
)
def test_what_cannot_be_read_says_why(week, path, status, words):
    answer = week.get(f"/api/v1/{path}")
    assert answer.status == status
    assert words in answer.json["detail"]


def test_the_setpoint_is_the_running_step(week):
    step = week.get("/api/v1/plans/today").json["steps"][14]
    setpoint = week.get("/api/v1/setpoint").json
    assert (setpoint["valid_from"], setpoint["power_mw"]) == (step["start"], step["power_mw"])


def test_before_the_first_review_nothing_is_made_up(tmp_path):
    with serving(tmp_path) as site:
        assert "first review has not finished" in site.get("/api/v1/plans/today").json["detail"]
        assert site.get("/api/v1/setpoint").json["power_mw"] is None
        status = site.get("/api/v1/status").json
        assert (status["ready"], status["today"], status["last_review_at"]) == (False, None, None)


def test_the_status_tells_of_plans_events_and_failures(site):
    site.post("/api/v1/blocks", {"floor_mwh": 1})
    site.service.store.health.source_failed("entsoe", "price GB", site.clock(), "outage", "down")
    site.service.reload_error = "bad key"
    status = site.get("/api/v1/status").json
    assert (status["ready"], status["tomorrow"]["day"]) == (True, TOMORROW)
    assert [each["source"] for each in status["sources"] if each["failure"]] == ["entsoe"]
    assert (status["blocks"][0]["floor_mwh"], status["outages"]) == (1, [])
    assert (status["reload_error"], status["deliveries"][0]["channel"]) == ("bad key", "files")
