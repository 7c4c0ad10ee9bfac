from datetime import date

import numpy as np
import pytest

from crosstide.config.loader import with_settings
from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.fill import fixed_series
from crosstide.inputs.gather import patient_gatherer
from crosstide.inputs.report import describe_inputs, input_notices
from crosstide.model.calendar import day_span_s
from crosstide.model.series import Grid
from crosstide.planning.fingerprints import fingerprint
from tests.support.driven import BRUSSELS, make_config
from tests.support.plans import write_series

TUESDAY = date(2026, 3, 10)
FEE = "site.import_fee_eur_per_mwh"
PEAK = {"value": 20, "weekdays": ["mon", "tue"], "hours": ["07:00-22:00"]}


def configured(specs, key=FEE):
    return with_settings(make_config(markets={"BE": {"price": 50}}, links={}), {key: specs})


def gather(specs, day=TUESDAY, key=FEE):
    return patient_gatherer(configured(specs, key), NoArchive()).gather(day, day)


def hourly(inputs):
    return inputs.series(FEE).values[::4]


def test_the_first_entry_that_applies_wins_and_nothing_warns():
    inputs = gather([{"value": 30, "hours": [18]}, PEAK, 12])
    assert hourly(inputs).tolist() == [12] * 7 + [20] * 11 + [30] + [20] * 3 + [12] * 2
    assert describe_inputs(inputs)[FEE]["state"] == "complete"
    assert {origin.kind for origin in inputs.by_name[FEE].origins} == {"constant"}
    assert not list(input_notices(inputs))
    assert set(hourly(gather([PEAK, 12], date(2026, 3, 11)))) == {12}


def test_a_repeated_hour_is_in_its_window_twice():
    inputs = gather([{"value": 1, "hours": [2]}, 0], date(2025, 10, 26))
    assert hourly(inputs).tolist() == [0, 0, 1, 1] + [0] * 21


@pytest.mark.parametrize(("rest", "between"), [([12], 12), ([], np.nan)])
def test_no_line_is_drawn_between_windows(rest, between):
    inputs = gather([{"value": 20, "hours": [7, 9]}, *rest])
    np.testing.assert_equal(hourly(inputs)[7:10], [20, between, 20])


def test_a_window_is_neither_interpolated_nor_persisted_into_a_source(tmp_path):
    file = write_series(tmp_path / "a.csv", TUESDAY, [1, None, 3, 3, 3, 3] + [None] * 18)
    inputs = gather([PEAK, file, 12])
    assert hourly(inputs)[:8].tolist() == [1, 2, 3, 3, 3, 3, 12, 20]
    assert describe_inputs(inputs)[FEE]["state"] == "stand_in"
    later = gather([PEAK, file, {"source": "persistence"}], date(2026, 3, 11))
    assert np.isnan(hourly(later)[6:]).all()


def test_a_window_after_a_source_stands_in_for_it(tmp_path):
    inputs = gather(
        [write_series(tmp_path / "a.csv", TUESDAY, [1] * 22 + [None] * 2), {"value": 4}]
    )
    assert [notice["message"] for notice in input_notices(inputs)] == [
        f"{FEE} is missing for 2 h; constant 4 by window stood in"
    ]


@pytest.mark.parametrize(("hours", "steps"), [(17, 24), ("17:30-19:00", 48), ("23:45-01:00", 96)])
def test_a_price_by_window_has_the_steps_that_its_edges_need(hours, steps):
    price = gather([{"value": 90, "hours": hours}, 50], key="markets.BE.price")
    edges_s = np.array(day_span_s(TUESDAY, BRUSSELS))
    assert Grid.for_prices(edges_s, [price.series("markets.BE.price")]).offsets[-1] == steps


def test_the_fixed_series_passes_over_other_sources():
    specs = configured([{"source": "synthetic"}, PEAK]).site.import_fee_eur_per_mwh
    series = fixed_series(specs, *day_span_s(TUESDAY, BRUSSELS), BRUSSELS)
    np.testing.assert_equal(series.values[::4], [np.nan] * 7 + [20] * 15 + [np.nan] * 2)


@pytest.mark.parametrize("key", [FEE, "markets.GB.rent_eur_per_mwh"])
def test_settings_survive_json_and_other_changes(key):
    window = {"value": 3, "hours": [23, "22:15-06:00"], "dates": "2026-03-01..2026-03-09"}
    file = {"file": "a.csv", "offset": 2, "where": {"area": "BE"}}
    config = with_settings(make_config(), {key: [window, PEAK, file, 12]})
    again = Config.model_validate(config.model_dump(mode="json", exclude_unset=True))
    assert again == config == with_settings(config, {"battery.charge_mw": 5})
    specs = [(each.site.series, each.markets) for each in (config, again)]
    assert fingerprint(specs[0]) == fingerprint(specs[1])


@pytest.mark.parametrize(
    ("specs", "cause"),
    [
        ([{"value": -1, "months": 1}, 2], "import_fee_eur_per_mwh must not be negative"),
        ({"hours": [7]}, "import_fee_eur_per_mwh.value: this key is required"),
        ([2, {"value": 1, "hour": 7}], r"\[2\].hour: unknown key; did you mean hours"),
        ({"value": 1, "hours": [[7, 22]]}, "give an hour from 0 to 23"),
    ],
)
def test_a_bad_window_is_named(specs, cause):
    with pytest.raises(InputError, match=cause):
        configured(specs)


def test_an_exchange_rate_by_window_is_above_zero():
    config = with_settings(make_config(), {"markets.GB.per_eur": [{"value": 0, "months": 1}, 1]})
    with pytest.raises(InputError, match="per_eur must be above zero"):
        patient_gatherer(config, NoArchive())
