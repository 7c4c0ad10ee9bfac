import gc
from datetime import date

import pytest

from crosstide.errors import InputError
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.inputs.report import describe_inputs, input_notices
from crosstide.inputs.required import required_series
from crosstide.model.series import Series
from crosstide.sources.provider import Query
from tests.support.driven import make_config
from tests.support.plans import write_series
from tests.support.tools import free_port

DAY = date(2026, 3, 10)
FLOW = "links.nemo.flow"


def gather(day=DAY, **tables):
    return patient_gatherer(make_config(**tables), NoArchive()).gather(day, day)


def with_flow(flow):
    return gather(links={"nemo": {"capacity_mw": 1000, "flow": flow}})


def with_rate(per_eur, day):
    return gather(day, markets={"GB": {"price": 1, "currency": "GBP", "per_eur": per_eur}})


def test_real_values_come_first_then_interpolation_then_a_stand_in(tmp_path):
    first = write_series(tmp_path / "a.csv", DAY, [1, None, 3, None, 5, 6] + [None] * 18)
    second = write_series(tmp_path / "b.csv", DAY, [90, 20] + [None] * 22)
    inputs = with_flow([first, second, 7])
    assert inputs.series(FLOW).values[::4].tolist() == [1, 20, 3, 4, 5, 6] + [7] * 18
    described = describe_inputs(inputs)[FLOW]
    assert described["state"] == "stand_in"
    assert described["minutes_by_source"] == {
        "file a.csv": 240,
        "file b.csv": 60,
        "interpolation": 60,
        "constant 7": 1080,
    }


def test_persistence_repeats_the_last_known_day_and_says_so(tmp_path):
    flow = write_series(tmp_path / "flow.csv", "2026-03-07", [5] * 24 + list(range(24)))
    inputs = with_flow([flow, {"source": "persistence"}])
    assert inputs.series(FLOW).values[::4].tolist() == list(range(24))
    assert [notice["message"] for notice in input_notices(inputs)] == [
        "links.nemo.flow is missing for 24 h; persistence stood in"
    ]


def test_persistence_gives_up_after_a_week(tmp_path):
    flow = write_series(tmp_path / "flow.csv", "2026-03-02", [5] * 24)
    assert with_flow([flow, {"source": "persistence"}]).series(FLOW).is_empty


def test_realised_flows_are_named_as_such(tmp_path):
    flow = {**write_series(tmp_path / "flow.csv", DAY, [5] * 24), "kind": "physical"}
    assert [notice["code"] for notice in input_notices(with_flow(flow))] == ["realised_flow"]


@pytest.mark.parametrize(
    ("delivery", "published"), [(6, 0.84), (7, 0.85), (8, 0.86), (9, 0.86), (10, 0.86), (11, 0.89)]
)
def test_a_daily_rate_is_used_only_once_it_was_known(tmp_path, delivery, published):
    """Each rate's last digit is the day of March that it was published on."""
    days = (2, 3, 4, 5, 6, 9)
    (tmp_path / "r.csv").write_text("Date,GBP\n" + "".join(f"2026-03-0{d},0.8{d}\n" for d in days))
    inputs = with_rate({"file": str(tmp_path / "r.csv")}, date(2026, 3, delivery))
    assert set(inputs.series("markets.GB.per_eur").values) == {published}


@pytest.mark.parametrize("days", [(2, 3, 4), (4, 5, 6, 7, 8, 9)])
def test_a_rate_for_every_day_is_used_on_its_own_day(tmp_path, days):
    (tmp_path / "r.csv").write_text("Date,GBP\n" + "".join(f"2026-03-0{d},0.8{d}\n" for d in days))
    inputs = with_rate({"file": str(tmp_path / "r.csv")}, date(2026, 3, 4))
    assert set(inputs.series("markets.GB.per_eur").values) == {0.84}


def test_a_rate_of_zero_is_refused(tmp_path):
    rate = write_series(tmp_path / "rate.csv", DAY, [0.8, 0] + [0.8] * 22)
    with pytest.raises(InputError, match=r"rate\.csv: the value 0 for 2026-03-10T00:00:00Z"):
        with_rate(rate, DAY)


def test_a_file_in_another_currency_is_refused(tmp_path):
    (tmp_path / "p.csv").write_text(
        "time,Price [GBP/MWh]\n2026-03-10T00:00Z,1\n2026-03-10T01:00Z,2\n"
    )
    with pytest.raises(InputError, match="is in GBP/MWh, but this market's prices are in EUR/MWh"):
        gather(markets={"BE": {"price": {"file": str(tmp_path / "p.csv")}}})


def test_an_absent_file_is_an_error_unless_another_source_is_listed(tmp_path):
    absent = {"file": str(tmp_path / "absent.csv")}
    assert "absent.csv" in describe_inputs(with_flow([absent, 0]))[FLOW]["failures"][0]
    with pytest.raises(InputError, match=r"absent\.csv"):
        with_flow(absent)


def test_the_span_of_home_prices_passes_over_an_absent_file(tmp_path):
    def span(*price):
        config = make_config(markets={"BE": {"price": list(price)}})
        return patient_gatherer(config, NoArchive()).file_span()

    absent = {"file": str(tmp_path / "absent.csv")}
    assert span(absent, write_series(tmp_path / "be.csv", DAY, [5] * 24)) == (DAY, DAY)
    with pytest.raises(InputError, match=r"absent\.csv does not exist"):
        span(absent)


def test_a_provider_that_can_never_answer_is_refused_before_any_request():
    with pytest.raises(InputError, match=r"markets\.BE\.price: "):
        gather(markets={"BE": {"price": {"source": "ecb"}}})


def test_zones_follow_from_the_markets_along_a_route():
    entsoe = {"source": "entsoe"}
    markets = {
        "home": {"price": 1, "zone": "BE"},
        "NL": {"price": 1, "route": ["a"]},
        "GB": {"price": 1, "route": ["a", "b"]},
    }
    links = {"a": {"capacity_mw": entsoe, "flow": entsoe}, "b": {"capacity_mw": 1, "flow": entsoe}}
    queries = {
        need.name: need.query for need in required_series(make_config(markets=markets, links=links))
    }
    assert queries["links.a.flow"] == Query("schedule", "BE", "NL")
    assert queries["links.b.flow"] == Query("schedule", "NL", "GB")
    assert queries["links.a.import_capacity_mw"] == Query("capacity", "NL", "BE")


def test_a_capacity_file_by_direction_is_not_netted(tmp_path):
    rows = (f"2026-03-10T{hour:02}:00Z,1000,800\n" for hour in range(23))
    (tmp_path / "ntc.csv").write_text("time,BE > GB [MW],GB > BE [MW]\n" + "".join(rows))
    ntc = {"file": str(tmp_path / "ntc.csv")}
    inputs = gather(links={"nemo": {"capacity_mw": ntc, "import_capacity_mw": ntc, "flow": 0}})
    assert inputs.series("links.nemo.capacity_mw").values[-1] == 1000
    assert inputs.series("links.nemo.import_capacity_mw").values[-1] == 800


def test_a_failed_fetch_leaves_no_series_in_a_cycle(start, clock):
    """The daemon forces no collection, so a cycle would keep each review's arrays."""
    price = [{"source": "energy_charts"}, {"source": "synthetic"}]
    sources = {"energy_charts": {"url": f"http://127.0.0.1:{free_port()}"}}
    service = start(markets={"BE": {"price": price}}, links={}, sources=sources)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        service.intake.fetch()
        gc.collect()
        kept = [each for each in gc.garbage if isinstance(each, Series)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert (kept, service.store.health.sources()[0]["failure_kind"]) == ([], "unreachable")
