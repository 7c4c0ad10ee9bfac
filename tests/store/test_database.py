import contextlib
import json
import sqlite3
from dataclasses import replace

import pytest

from crosstide.errors import StoreError
from crosstide.store.database import Database
from crosstide.store.live import LIVE_FILE, LiveStore, exclusive
from crosstide.store.schema import LIVE


@pytest.fixture
def path(tmp_path):
    with LiveStore(tmp_path) as store, store.transaction():
        for number in range(2000):
            store.operations.add_measurement(number, 1.5)
    return tmp_path / LIVE_FILE


def measurements(path, schema=LIVE):
    with Database(path, schema, read_only=True) as database:
        return database.value("SELECT count(*) FROM measurements")


def next_schema(script):
    return replace(LIVE, migrations=[*LIVE.migrations, script])


def test_a_migration_backs_up_first_and_keeps_the_data(path):
    newer = next_schema("ALTER TABLE measurements ADD COLUMN meter TEXT;\nCREATE TABLE more (x)")
    with Database(path, newer) as database:
        assert database.value("SELECT count(*) FROM measurements WHERE meter IS NULL") == 2000
    assert measurements(path.with_name(f"{LIVE_FILE}.v{len(LIVE.migrations)}.backup")) == 2000


def test_an_outage_that_only_bids_need_is_still_known_as_one_after_version_3(tmp_path):
    with Database(tmp_path / LIVE_FILE, replace(LIVE, migrations=LIVE.migrations[:3])) as old:
        for link in ("nemo", "removed"):
            terms = json.dumps({"link": link, "available_mw": 0})
            old.execute("INSERT INTO events VALUES (NULL, 'outage', 0, NULL, NULL, ?, '')", terms)
        old.execute("""INSERT INTO counters VALUES ('outages of bids', '{"id": "2"}', 1)""")
    with LiveStore(tmp_path) as store:
        assert [each.link for each in store.operations.events_after(1)] == ["nemo", "removed"]
        assert [each.link for each in store.operations.open_link_outages(1)] == ["nemo"]


def test_a_failed_migration_changes_nothing(path):
    with pytest.raises(StoreError, match="no such table"):
        Database(path, next_schema("DELETE FROM measurements;\nDROP TABLE absent"))
    assert measurements(path) == 2000


def test_a_store_from_a_newer_version_is_refused_untouched(path):
    Database(path, next_schema("CREATE TABLE more (x)")).close()
    before = path.read_bytes()
    with pytest.raises(StoreError, match="from a newer crosstide"):
        LiveStore(path.parent)
    assert path.read_bytes() == before


@pytest.mark.parametrize("damage_from", [0, 4096 * 20])
def test_a_corrupt_store_is_refused_untouched(path, damage_from):
    whole = path.read_bytes()
    damaged = whole[:damage_from].ljust(len(whole), b"\x5a")
    path.write_bytes(damaged)
    with pytest.raises(StoreError, match="corrupt and was left"), LiveStore(path.parent) as store:
        store.verify()
    assert path.read_bytes() == damaged


def test_a_damaged_backup_is_refused_untouched_once_restored(path, tmp_path):
    restored = tmp_path / "restored" / LIVE_FILE
    restored.parent.mkdir()
    with LiveStore(path.parent) as store:
        store.backup(restored)
    damaged = restored.read_bytes()[:-4096] + b"\x5a" * 4096
    restored.write_bytes(damaged)
    with pytest.raises(StoreError, match="corrupt and was left"):
        LiveStore(restored.parent)
    assert restored.read_bytes() == damaged


def test_another_programs_database_is_left_alone(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / LIVE_FILE)) as other:
        other.execute("CREATE TABLE theirs (x)")
    with pytest.raises(StoreError, match="not crosstide's store"):
        LiveStore(tmp_path)


def test_a_full_disk_is_explained_and_loses_nothing(path):
    def write_much(store):
        with store.transaction():
            store.operations.add_measurement(0, 1)
            store.operations.record(0, "test", "fill", {"text": "x" * 1_000_000})

    with LiveStore(path.parent) as store:
        store.execute(f"PRAGMA max_page_count = {store.value('PRAGMA page_count')}")
        with pytest.raises(StoreError, match="the disk is full"):
            write_much(store)
        assert measurements(path) == 2000
        store.execute("PRAGMA max_page_count = 100000")
        write_much(store)
    assert measurements(path) == 2001


def test_a_backup_taken_during_a_write_holds_what_was_committed(path, tmp_path):
    with LiveStore(path.parent) as writer, writer.transaction():
        writer.operations.add_measurement(0, 1)
        with LiveStore(path.parent, read_only=True) as reader:
            reader.backup(tmp_path / "copy.db")
    assert measurements(tmp_path / "copy.db") == 2000


def test_the_lock_admits_one_holder_at_a_time(tmp_path):
    with exclusive(tmp_path), pytest.raises(StoreError, match=r"process \d+"), exclusive(tmp_path):
        pass
    with exclusive(tmp_path):
        assert (tmp_path / "daemon.lock").exists()
