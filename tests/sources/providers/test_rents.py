"""Prices of link capacity from JAO and ENTSO-E. The stand-ins' values are synthetic."""

import json
from datetime import date

import numpy as np
import pytest

from crosstide.config.series import FileSpec
from crosstide.inputs.cache import Archived, Fetcher
from crosstide.model.calendar import HOUR_S, iso_utc
from crosstide.model.series import Series
from crosstide.sources.files.reader import FileReader
from crosstide.sources.provider import Query, SourceError
from crosstide.sources.providers.jao import corridor_of
from crosstide.store.history import HistoryStore
from tests.support.standin import BRUSSELS, Answer
from tests.support.standin_entsoe import period, time_series
from tests.support.standin_jao import JAO_TOKEN, JaoStandIn, auction
from tests.support.standin_setup import connect, same, span

OUT, BACK = Query("rent", "BE", "GB", "EUR"), Query("rent", "GB", "BE", "EUR")
DAY = span("2025-10-14", "2025-10-15")


def rising(start_s, end_s):
    starts_s = np.arange(start_s, end_s, HOUR_S)
    return Series.from_intervals(starts_s, starts_s + HOUR_S, np.arange(starts_s.size) / 4)


def one_auction(**changes):
    steps = [(at_s, HOUR_S, 7.5) for at_s in range(*DAY, HOUR_S)]
    return auction("NLL-BE-GB", DAY, steps) | changes


@pytest.mark.parametrize("days", [("2025-03-29", "2025-04-01"), ("2025-09-20", "2025-10-28")])
def test_jao_places_each_hour_across_clock_changes_and_long_spans(clock, days):
    rents = rising(*span(*days))
    with JaoStandIn(clock) as server:
        server.set_rent("NLL-BE-GB", rents)
        found = connect("jao", server, clock).fetch(OUT, *span(*days))
    assert same(found, rents)
    assert found.unit == "EUR/MWh"


def test_a_coming_auction_and_no_data_are_unknown_and_no_failure(clock):
    clock.set("2025-10-13T07:00Z")
    with JaoStandIn(clock) as server:
        server.set_rent("NLL-BE-GB", rising(*DAY))
        provider = connect("jao", server, clock)
        for query in (OUT, BACK):
            assert provider.fetch(query, *DAY).is_empty
            assert provider.why_unknown(query, *DAY) == ""
        clock.set("2025-10-13T08:05Z")
        assert provider.fetch(OUT, *DAY).known.all()


def test_a_cancelled_auction_gives_nothing_and_its_rerun_counts(server, clock):
    provider, rerun = connect("jao", server, clock), one_auction()
    server.fail(Answer.json([one_auction(cancelled=True)]))
    assert provider.fetch(OUT, *DAY).is_empty
    assert "cancelled" in provider.why_unknown(OUT, *DAY)
    rerun["results"][0] |= {"offeredCapacity": 0, "auctionPrice": 0}
    rerun["results"][1] |= {"auctionPrice": 9}
    server.fail(Answer.json([one_auction(cancelled=True), rerun]))
    np.testing.assert_equal(provider.fetch(OUT, *DAY).values[::4], [7.5] * 22 + [9, np.nan])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"corridorCode": "NLL-GB-BE"}, "not NLL-BE-GB"),
        ({"horizonName": "Intraday"}, "not Daily"),
        ({"results": [{"productHour": "02:00-03:00*", "auctionPrice": 1}]}, "not an hour of"),
        ({"results": [{"productHour": "02:00-03:00"}]}, "no field auctionPrice"),
    ],
)
def test_an_auction_that_is_not_what_was_asked_is_refused(server, clock, changes, cause):
    server.fail(Answer.json([one_auction(**changes)]))
    with pytest.raises(SourceError, match=cause):
        connect("jao", server, clock).fetch(OUT, *DAY)


def test_corridors_follow_from_the_zones_and_the_cable():
    asked = [BACK, Query("rent", "dk1", "UK"), Query("rent", "CH", "DE_LU")]
    asked.append(Query("rent", "GB", "FR", cable="IF2"))
    assert list(map(corridor_of, asked)) == ["NLL-GB-BE", "VKL-D1-GB", "CH-DE", "IF2-GB-FR"]


def test_jao_takes_its_token_from_a_file_and_asks_nothing_without_one(clock, monkeypatch, tmp_path):
    with JaoStandIn(clock) as server:
        server.set_rent("NLL-BE-GB", rising(*DAY))
        (tmp_path / "jao").write_text(f"{JAO_TOKEN}\n")
        monkeypatch.delenv("JAO_API_KEY")
        with pytest.raises(SourceError, match="JAO_API_KEY"):
            connect("jao", server, clock).fetch(OUT, *DAY)
        assert server.requests == []
        provider = connect("jao", server, clock, token_file=tmp_path / "jao")
        assert provider.fetch(OUT, *DAY).known.all()


@pytest.mark.parametrize(
    ("name", "days"),
    [
        ("dst-long-if1-fr-gb", ("2025-10-26", "2025-10-27")),
        ("dst-short-if1-fr-gb", ("2026-03-29", "2026-04-01")),
        ("if1-fr-gb", ("2026-07-28", "2026-07-30")),
    ],
)
def test_recorded_auctions_are_read_in_the_order_of_their_products(
    shared, server, clock, name, days
):
    text = (shared / f"samples/api/jao/{name}.json").read_text()
    server.fail(Answer(text))
    query = Query("rent", "FR", "GB", "EUR", "IF1")
    found = connect("jao", server, clock).fetch(query, *span(*days))
    in_order = (
        sorted(each["results"], key=lambda result: result["productIdentification"])
        for each in json.loads(text)
    )
    assert found.values[::4].tolist() == [r["auctionPrice"] for day in in_order for r in day]


def test_entsoe_gives_each_direction_by_itself(entsoe, clock):
    entsoe.set_rent("BE", "GB", rising(*DAY))
    entsoe.set_rent("GB", "BE", Series.constant(2, *DAY))
    provider = connect("entsoe", entsoe, clock)
    assert same(provider.fetch(OUT, *DAY), rising(*DAY))
    back = provider.fetch(BACK, *DAY)
    assert (set(back.values), back.unit, len(entsoe.requests)) == ({2}, "EUR/MWh", 2)


def test_recorded_intraday_allocations_count_only_if_relabelled_day_ahead(shared, server, clock):
    text = (shared / "samples/api/entsoe_capacity/A25_GB_BE_intraday.xml").read_text()
    provider, day = connect("entsoe", server, clock), span("2023-08-16", "2023-08-17")
    server.fail(Answer(text))
    assert provider.fetch(BACK, *day).is_empty
    server.fail(Answer(text.replace(">A07<", ">A01<")))
    first_price = float(text.partition("<price.amount>")[2].partition("<")[0])
    found = provider.fetch(BACK, *day)
    assert found.values[0] == first_price
    # Two hours have 0 MW at a price of 0, and the first of them is the day's fourth.
    unknown_hours = np.flatnonzero(~found.known[::4]).tolist()
    assert (len(unknown_hours), unknown_hours[0]) == (2, 3)


def allocations(points):
    """A day's synthetic A25 document, from each listed position's MW and price."""
    body = period(*DAY, 60, [(position, eur) for position, (_, eur) in points.items()])
    for position, (mw, _) in points.items():
        mark = f"<position>{position}</position>"
        body = body.replace(mark, f"{mark}<quantity>{mw}</quantity>")
    header = {"currency_Unit.name": "EUR", "price_Measure_Unit.name": "MWH", "curveType": "A03"}
    series = time_series(header, body)
    return f"<Publication_MarketDocument><type>A25</type>{series}</Publication_MarketDocument>"


# Position 3 is left out, so it repeats the one before.
POINTS = {1: (400, 2.5), 2: (0, 0), 4: (300, 0), 5: (0, 1.5), 6: (200, 4)}
POINTS_EUR = [2.5, np.nan, np.nan, 0, 1.5, *[4] * 19]


def read_rents(path, **settings):
    spec = FileSpec(file=path, **settings)
    found = FileReader("UTC").read(spec, zones=("BE", "GB"), item="rent", is_charge=True)
    return found.window(*DAY).values[::4]


def test_nothing_allocated_at_no_price_is_a_gap_in_a_reply_and_in_its_file(server, clock, tmp_path):
    server.fail(Answer(allocations(POINTS)))
    found = connect("entsoe", server, clock).fetch(OUT, *DAY)
    np.testing.assert_equal(found.values[::4], POINTS_EUR)
    (tmp_path / "saved.xml").write_text(allocations(POINTS))
    np.testing.assert_equal(read_rents(tmp_path / "saved.xml"), POINTS_EUR)


def test_a_refetch_clears_a_zero_that_an_earlier_release_stored(server, clock, tmp_path):
    clock.set("2025-11-01T00:00Z")
    with HistoryStore(tmp_path) as store:
        stored = Archived(Series.constant(0, *DAY), fetched_s=DAY[1])
        store.archive.save("entsoe:rent:BE:GB:EUR", [stored])
        provider, days = connect("entsoe", server, clock), [date(2025, 10, 14)]
        fetcher = Fetcher(lambda _: provider, store.archive, BRUSSELS, clock)
        assert set(fetcher.get("entsoe", OUT, days)[0].values) == {0}
        server.fail(Answer(allocations(POINTS)))
        fetcher.distrust_before_s = clock()
        np.testing.assert_equal(fetcher.get("entsoe", OUT, days)[0].values[::4], POINTS_EUR)


def test_a_day_with_nothing_allocated_does_not_pass_for_one_that_is_not_out_yet(server, clock):
    server.fail(Answer(allocations({1: (0, 0)})))
    provider = connect("entsoe", server, clock)
    assert provider.fetch(OUT, *DAY).is_empty
    assert "allocated no capacity" in provider.why_unknown(OUT, *DAY)


@pytest.mark.parametrize(
    ("header", "rows", "expected_eur"),
    [
        ("Capacity allocated [MW],price", ["9,2", "0,0", "9,0", "0.0,3"], [2, np.nan, 0, 3]),
        ("quantity,price", ["9,2", "0.00,0", ",0", "n/e,0"], [2, np.nan, 0, 0]),
        # Capacity that was offered and that nobody wanted was free.
        ("offeredCapacity,allocatedCapacity,price", ["9,9,2", "0,0,0", "9,0,0"], [2, np.nan, 0]),
        (
            "allocated_gb_be,allocated_be_gb,price_be_gb",
            ["9,9,2", "9,0,0", "0,9,0"],
            [2, np.nan, 0],
        ),
        ("flow,price", ["9,2", "0,0", "9,0"], [2, 0, 0]),
    ],
)
def test_a_table_of_results_has_the_same_gaps(tmp_path, header, rows, expected_eur):
    lines = [f"{iso_utc(DAY[0] + at * HOUR_S)},{row}" for at, row in enumerate(rows)]
    (tmp_path / "results.csv").write_text("\n".join([f"time,{header}", *lines]))
    found = read_rents(tmp_path / "results.csv", column="price")
    np.testing.assert_equal(found[: len(rows)], expected_eur)
