"""Today's code takes over the data directories that each release left behind."""

import json
from pathlib import Path

import pytest

from crosstide.cli.main import main
from tests.release import contents
from tests.release.sites import CONFIG, DATA, RECORDS, neighbours, restore, running
from tests.release.stories import TODAY, TOMORROW
from tests.support.receivers import KEY

SITES = sorted(RECORDS.glob("*/sites/*"))
RESERVE = "\n[reserves.FCR]\nprice = 50\nmax_mw = 1\nblock_hours = 12\n"


def on(pattern):
    records = [record for record in SITES if record.match(pattern)]
    assert records, "the records are missing"
    return pytest.mark.parametrize("record", records, ids=lambda r: f"{r.parts[-3]}-{r.name}")


@pytest.fixture
def folder(record, tmp_path):
    return restore(record, tmp_path / "site")


@pytest.fixture
def expected(record):
    return json.loads((record / "expected.json").read_text())


@pytest.fixture
def site(folder, expected):
    with running(folder, expected["quiet_at"][0]) as site:
        yield site


def prices(document):
    return [{k: v for k, v in step.items() if "_price_" in k} for step in document["steps"]]


@on("*")
def test_it_can_be_backed_up_before_it_is_migrated(folder):
    store = folder / DATA / "crosstide.db"
    before = store.read_bytes()
    assert main(["backup", str(folder / "copy.db"), "--data-dir", str(folder / DATA)]) == 0
    assert store.read_bytes() == before
    assert (folder / "copy.db").stat().st_size


@on("0.1.0/sites/*")
def test_a_plan_with_a_reserve_can_be_previewed_before_it_is_migrated(folder, record, capsys):
    store = folder / DATA / "crosstide.db"
    before = store.read_bytes()
    with neighbours(folder) as (_, _, text):
        Path(CONFIG).write_text(text + RESERVE)
        assert main(f"plan --config {CONFIG} --data-dir {DATA} --day {TODAY} --json".split()) == 0
    plan = json.loads(capsys.readouterr().out)
    assert plan["start_soc_origin"] == ("previous_plan" if record.name == "bidding" else "initial")
    # Bids that bind were made with no reserve, and leave no room for one.
    assert (plan["reserve_revenue_eur"] > 0) == (record.name == "frozen")
    assert store.read_bytes() == before


@on("0.1.0/sites/*")
def test_once_migrated_it_takes_an_offer_and_its_awards(folder, expected):
    (folder / CONFIG).write_text((folder / CONFIG).read_text() + RESERVE)
    with running(folder, expected["quiet_at"][0]) as site:
        assert contents.documents(site) == expected["documents"]
        site.tick_at(f"{TOMORROW} 07:00", f"{TOMORROW} 08:30")
        site.write("/api/v1/offers/tomorrow/awards", {"awarded_mw": {"FCR": [0.5, None]}})
        site.tick_at(f"{TOMORROW} 20:30", "2026-03-12 13:00")
        plan = site.read("/api/v1/plans/today").json
        assert [(each["origin"], each["awarded_mw"]) for each in plan["reserve_awards"]] == [
            ("reported", 0.5),
            ("inferred", 1),
        ]
        assert plan["reserve_revenue_eur"] == pytest.approx(50 * 12 * 1.5)
        earned_eur = contents.state(site)["crosstide_reserve_revenue_eur reserve=FCR"]
        assert earned_eur == pytest.approx(50 * (12 * 0.5 + 1))
        released = {k: v for k, v in expected["documents"].items() if "/revisions/" in k}
        assert released.items() <= contents.documents(site).items()


@on("*")
def test_it_is_whole_and_stays_unrevised_and_its_waiting_messages_go_out(site, expected):
    def assert_whole():
        found = contents.state(site)
        assert contents.documents(site) == expected["documents"]
        found = {name: found.get(name, "absent") for name in expected["state"]}
        assert found == pytest.approx(expected["state"])

    assert_whole()
    site.tick_at(expected["quiet_at"][0])
    assert_whole()
    for time in expected["quiet_at"][1:]:
        site.tick_at(time)
        assert contents.documents(site) == expected["documents"], time

    assert expected["messages"]
    assert contents.messages(site) == expected["messages"]
    assert all(post.is_signed_by(KEY) for post in site.receiver.accepted)
    assert not any(queue["pending"] for queue in site.read("/api/v1/status").json["deliveries"])


@on("*")
def test_a_stored_outage_can_be_withdrawn_and_the_revisions_carry_on(site, expected, record):
    path = f"/api/v1/{'plans' if record.name == 'frozen' else 'bids'}/tomorrow"
    site.tick_at(expected["quiet_at"][0])
    before = site.read(path).json
    (outage,) = site.read("/api/v1/outages").json["outages"]
    site.write(f"/api/v1/outages/{outage['id']}")
    site.tick_at(expected["quiet_at"][0])
    after = site.read(path).json
    assert (after["revision"], after["reason"]) == (before["revision"] + 1, "event")
    assert after["revenue_eur"] > before["revenue_eur"]
    assert prices(after) == prices(before)


@on("frozen")
def test_only_the_freeze_keeps_the_corrected_inputs_out(folder, expected):
    """Or else a lost fingerprint would revise nothing, and go unnoticed."""
    config = folder / CONFIG
    config.write_text(config.read_text().replace("freeze_at", "# freeze_at"))
    with running(folder, expected["quiet_at"][0]) as site:
        before = prices(site.read("/api/v1/plans/tomorrow").json)
        site.tick_at(expected["quiet_at"][0])
        after = prices(site.read("/api/v1/plans/tomorrow").json)
    assert len(before[0]) == 2
    assert all(after[0][column] != price for column, price in before[0].items())


@on("frozen")
def test_a_backfill_finds_its_history_and_asks_no_provider(folder, expected):
    assert expected["backfill"]["requests"] > 0
    assert contents.backfill(folder) == pytest.approx(expected["backfill"] | {"requests": 0})
