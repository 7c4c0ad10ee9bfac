"""A store that is restored, or lost; and declarations that a new configuration would orphan."""

import json
import shutil

import pytest

from crosstide.config.loader import with_settings
from crosstide.errors import InputError, StoreError
from crosstide.model.events import Outage
from crosstide.service.control import declare, report_charge, withdraw
from crosstide.service.core import open_service
from crosstide.service.web.status import describe
from tests.support.plans import codes
from tests.support.site import HOURS, TODAY, TOMORROW, at, plan_of, site_config


@pytest.fixture
def config(tmp_path):
    return site_config(tmp_path, minutes=60)


@pytest.fixture
def restored(tmp_path, clock, config):
    """The data directory after a restore, and today's plan as it had last been published."""
    data = tmp_path / "data"
    with open_service(config, data, clock) as service:
        service.tick()
        service.store.backup(tmp_path / "backup.db")
        clock.set(f"{TODAY} 16:10")
        report_charge(service, 60, None, "test")
        declare(service, Outage(start_s=clock(), end_s=at("18:00"), available_mw=7), "", "test")
        published = plan_of(service)
    shutil.copy(tmp_path / "backup.db", data / "crosstide.db")
    clock.set(f"{TODAY} 17:20")
    return data, published


def test_revisions_carry_on_from_the_highest_that_was_published(restored, start, config):
    data, published = restored
    service = start(config)
    service.tick()
    plan = plan_of(service)
    assert (published["revision"], plan["revision"], codes(plan)) == (3, 4, ["restored"])
    assert plan["steps"][:18] == published["steps"][:18]
    assert json.loads((data / f"plans/{TODAY}.json").read_text()) == plan
    assert plan_of(service, TOMORROW)["start_soc_mwh"] == plan["end_soc_mwh"]
    assert (service.tick(), start(config).tick()) == ([], [])


def test_a_newer_file_that_is_damaged_is_named(restored, start, config):
    path = restored[0] / f"plans/{TODAY}.json"
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(StoreError, match=f"{TODAY}.json: this is newer than the store"):
        start(config)


@pytest.mark.parametrize("is_missing", [False, True])
def test_an_empty_store_beside_published_plans_is_refused(restored, start, config, is_missing):
    data, path = restored[0], restored[0] / "crosstide.db"
    path.unlink() if is_missing else path.write_bytes(b"")
    with pytest.raises(StoreError, match="missing or empty"):
        start(config)
    assert not path.exists() if is_missing else path.read_bytes() == b""
    (data / "plans").rename(data / "old plans")
    assert start(config).tick()[0]["revision"] == 1


def test_a_link_with_an_open_outage_cannot_be_taken_out(start, clock, config, tmp_path):
    both = site_config(tmp_path, minutes=60, gb=HOURS)
    service = start(both)
    outage = declare(service, Outage(start_s=at("20:00"), link="nemo"), "", "test")
    off_the_route = both.model_copy(update={"markets": config.markets})
    for refused in (service.reconfigure, start):
        with pytest.raises(InputError, match=r"links.nemo: outage 1 is declared"):
            refused(off_the_route)
    service = start(both)
    withdraw(service, "outage", outage["id"], "test")
    service.reconfigure(config)
    assert service.config is config


def test_a_plan_that_is_taken_back_keeps_its_prices_while_the_source_is_down(
    start, clock, config, tmp_path
):
    data = tmp_path / "data"
    with open_service(config, data, clock) as service:
        service.store.backup(tmp_path / "backup.db")
        published, _ = service.tick()
    shutil.copy(tmp_path / "backup.db", data / "crosstide.db")
    (tmp_path / "be.csv").unlink()
    service = start(config)
    service.review()
    service.tick()
    assert (plan_of(service)["status"], plan_of(service)["steps"]) == (
        "provisional",
        published["steps"],
    )


def test_the_status_tells_of_a_restore_that_lost_no_document(start, clock, config, tmp_path):
    with open_service(config, tmp_path / "data", clock) as service:
        service.tick()
        service.store.backup(tmp_path / "backup.db")
        assert describe(service)["restored_at"] is None
    shutil.copy(tmp_path / "backup.db", tmp_path / "data" / "crosstide.db")
    service = start(config)
    assert (describe(service)["restored_at"], service.tick()) == ("2026-03-09T23:00:00Z", [])
    clock.set(f"{TOMORROW} 00:01")
    assert describe(start(config))["restored_at"] is None


def test_home_prices_under_new_keys_do_not_lapse_before_the_fetch(start, clock, config):
    service = start(config)
    before, _ = service.tick()
    clock.set(f"{TODAY} 15:59:59")
    prices = dict.fromkeys(
        ("markets.BE.buy_price", "markets.BE.sell_price"), config.markets["BE"].price
    )
    service.reconfigure(with_settings(config, {"markets.BE.price": None, **prices}))
    assert {plan["status"] for plan in service.review()} == {"provisional"}
    clock.advance(3)
    service.tick()
    assert (plan_of(service)["status"], plan_of(service)["steps"]) == ("final", before["steps"])
