from datetime import date

from crosstide.service.core import open_service
from tests.support.driven import DrivenClock, make_config
from tests.support.standin_entsoe import TOKEN, EntsoeStandIn
from tests.support.standin_setup import made_up, span

TOMORROW = date(2026, 3, 11)


def test_history_is_fetched_once_its_source_answers_and_then_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("ENTSOE_API_KEY", TOKEN)
    clock = DrivenClock("2026-03-10 06:00")
    with EntsoeStandIn(clock) as entsoe:
        entsoe.set_price("BE", made_up(*span("2025-09-01", "2026-03-13")))
        config = make_config(
            markets={"BE": {"price": {"source": "entsoe"}}},
            links={},
            sources={"entsoe": {"url": entsoe.url}},
            bidding={"enabled": True},
        )
        with open_service(config, tmp_path, clock) as service:
            documents = service.store.documents
            entsoe.fail(503)
            service.tick()
            assert documents.get(TOMORROW, kind="bids") is None
            entsoe.recover()
            clock.set("2026-03-10 09:00")
            service.tick()
            sheet = documents.get(TOMORROW, kind="bids")
            assert (sheet["status"], sheet["markets"]["BE"]["forecast"]) == ("final", "model")

        asked = len(entsoe.requests)
        with open_service(config, tmp_path, clock) as service:
            clock.set("2026-03-10 13:05")
            service.tick()
            assert service.store.documents.get(TOMORROW)["bids"]["revision"] == 1
        assert len(entsoe.requests) - asked <= 2
