"""Solar forecasts, on synthetic values."""

from crosstide.sources.provider import Query
from tests.support.standin_keyless import EliaStandIn
from tests.support.standin_setup import connect, made_up, same, span

SOLAR = Query("solar", "BE")


def test_elia_gives_the_national_total_from_each_dataset_that_holds_a_day(clock):
    clock.set("2026-10-27T11:00Z")
    days = span("2026-10-25", "2026-10-29")
    with EliaStandIn(clock) as server:
        server.set_solar(made_up(*days, minutes=15))
        provider = connect("elia", server, clock)
        assert same(provider.fetch(SOLAR, *days), made_up(*days, minutes=15))
        provider.fetch(SOLAR, *span("2026-10-28", "2026-10-29"))
    asked = [seen.path.split("/")[-3] for seen in server.requests]
    assert asked == ["ods210", "ods032", "ods209", "ods210"]


def test_entsoe_keeps_solar_and_wind_apart(entsoe, clock):
    days = span("2025-10-14", "2025-10-15")
    entsoe.set_solar("BE", made_up(*days, seed=1))
    entsoe.set_wind("BE", made_up(*days, seed=2))
    provider = connect("entsoe", entsoe, clock)
    assert same(provider.fetch(SOLAR, *days), made_up(*days, seed=1))
    assert same(provider.fetch(Query("wind", "BE"), *days), made_up(*days, seed=2))
