"""Sums, typical years, and entries of a list that would go unused. All values are synthetic."""

import numpy as np
import pytest

from crosstide.config.loader import parse_config, with_settings
from crosstide.errors import InputError
from crosstide.inputs.required import required_series
from crosstide.planning.fingerprints import fingerprint
from crosstide.trading.terms import terms_of
from tests.support.site_files import clock, gathered, gatherer_of

FIRST = "2024-11-19T23:00Z"
PEAK = {"value": 100, "hours": ["07:00-22:00"]}
FEE = "import_fee_eur_per_mwh"


@pytest.fixture
def file(tmp_path):
    def save(name, values, first="2024-11-20", form="{at}", **settings):
        times = clock(first, len(values), 60)
        rows = (f"{form.format(at=at)};{v}\n" for at, v in zip(times, values, strict=True))
        (tmp_path / f"{name}.csv").write_text("time;MW\n" + "".join(rows))
        return {"file": tmp_path / f"{name}.csv", **settings}

    return save


def hours(role, series, first=FIRST, count=24):
    return gathered(role, series, first, count).series.values[::4].tolist()


def warnings(role, series):
    return [(each["code"], each["message"]) for each in gathered(role, series, FIRST, 24).notices]


def test_a_sum_adds_its_terms_and_is_missing_where_one_is(file):
    east, west = file("east", [1] * 24), file("west", [2] * 12 + [""] * 12)
    found = hours("generation", {"sum": [east, west], "factor": 2, "offset": 1})
    np.testing.assert_array_equal(found, [7] * 12 + [np.nan] * 12)


def test_a_term_may_be_a_list_and_its_stand_in_is_stated(file):
    series = {"sum": [file("east", [1] * 24), [file("west", [2] * 12), 5]]}
    found = gathered("load", series, FIRST, 24)
    assert found.series.values[::4].tolist() == [3] * 12 + [6] * 12
    kinds = {origin.kind: minutes for origin, minutes in found.minutes_by_origin().items()}
    assert kinds == {"published": 720, "stand_in": 720}


def test_a_sum_with_an_absent_file_gives_way_to_the_next_entry(file):
    absent = {"sum": [file("east", [1] * 24), {"file": "absent.csv"}]}
    assert hours("load", [absent, 4]) == [4] * 24
    with pytest.raises(InputError, match=r"absent\.csv does not exist"):
        hours("load", absent)


def test_persistence_repeats_a_sum(file):
    series = [{"sum": [file("a", range(24)), 1]}, {"source": "persistence"}]
    assert hours("load", series, "2024-11-22T23:00Z") == [*range(1, 25)]


def test_a_sum_of_windows_and_numbers_is_no_stand_in():
    found = gathered(FEE, {"sum": [10, [PEAK, 0]]}, FIRST, 24)
    assert found.series.values[::4].tolist() == [10] * 7 + [110] * 15 + [10] * 2
    assert [origin.kind for origin in found.minutes_by_origin()] == ["constant"]


def test_a_providers_factor_comes_on_top_of_its_scale():
    plain = np.array(hours("price", {"source": "synthetic"}))
    found = hours("price", {"source": "synthetic", "scale": 2, "factor": 3, "offset": 1})
    np.testing.assert_allclose(found, 6 * plain + 1)


@pytest.mark.parametrize(
    ("role", "series", "cause"),
    [
        ("load", {"sum": []}, "sum: give at least 1 entry"),
        ("load", {"sum": [{"sum": [1, 2]}]}, "a sum cannot hold a sum"),
        ("load", {"sum": [1, {"file": "a", "colum": 1}]}, "did you mean column"),
        ("load", {"sum": [1, 2], "scale": 2}, "scale: unknown key"),
        (FEE, {"sum": [1, 2], "factor": -1}, "must not be negative"),
        ("import_limit_mw", {"sum": [1, {"source": "elia"}]}, "no source has it"),
        ("price", {"sum": [1, {"source": "persistence"}]}, "persistence cannot give prices"),
        ("price", {"sum": [1, {"source": "island"}]}, "a sum cannot hold"),
    ],
)
def test_the_rules_of_a_series_hold_inside_a_sum(role, series, cause):
    with pytest.raises(InputError, match=cause):
        gatherer_of(role, series)


def test_the_new_keys_survive_being_stored_with_a_bid_and_being_changed():
    file = {"file": "/a.csv", "where": {"a": ["b", "c*"]}, "table": 2, "cumulative": True}
    file |= {"start": "2025-01-01T00:00:00+01:00", "step_minutes": 60, "repeat": "yearly"}
    config = gatherer_of("load", {"sum": [file, [PEAK, 0]], "factor": 2}).config
    for copy in (parse_config(terms_of(config)), with_settings(config, {"site.load.1.factor": 2})):
        assert fingerprint(*required_series(copy)) == fingerprint(*required_series(config))


@pytest.mark.parametrize(
    ("role", "series", "said"),
    [
        ("price", [*range(24)], "the 23 after it are never used"),
        (FEE, [10, PEAK], "put the number last"),
        (FEE, {"sum": [[10, PEAK], 1]}, "term 1 of its sum"),
        (FEE, [PEAK, {"value": 200, "hours": ["17:00-19:00"]}, 1], "entry 2 never applies"),
    ],
)
def test_an_entry_that_can_never_apply_is_warned_of(role, series, said):
    ((code, message),) = warnings(role, series)
    assert code == "unused_values"
    assert said in message


def test_windows_that_each_apply_somewhere_are_not_warned_of():
    holiday = {"value": 1, "dates": ["2024-01-01..2026-12-31"]}
    assert warnings(FEE, [{"value": 200, "hours": ["17:00-19:00"]}, holiday, PEAK, 1]) == []


def test_a_second_file_that_the_first_hides_is_warned_of_and_a_stand_in_is_not(file):
    east, west = file("east", [1] * 24), file("west", [2] * 24)
    ((code, message),) = warnings("generation", [east, west])
    assert code == "unused_values"
    assert "100% of file west.csv is not used" in message
    assert "sum" in message
    assert warnings("generation", [east, file("twin", [1] * 24)])[0][0] == "unused_values"
    assert warnings("generation", [east, file("longer", [1] * 30)]) == []
    assert warnings("generation", [file("holed", [1] * 8 + [""] * 8 + [1] * 8), west]) == []
    assert warnings("generation", [east, file("later", [2] * 24, "2024-11-21")]) == []
    assert warnings("generation", [east, west | {"repeat": "yearly"}]) == []


def test_generation_of_the_wrong_sign_is_warned_of_and_a_resting_inverter_is_not(file):
    assert warnings("generation", file("a", [-3] * 24))[0][0] == "negative_values"
    assert warnings("load", file("b", [-3] * 24))[0][0] == "negative_values"
    assert warnings("generation", file("c", [-0.01] * 12 + [3] * 12)) == []


def numbered_year(file, year, **settings):
    """Each hour's value spells its month, day and hour."""
    times = clock(f"{year}-01-01", 8784 if year % 4 == 0 else 8760, 60)
    values = [int(f"{at:%m%d%H}") for at in times]
    return file("year", values, f"{year}-01-01", repeat="yearly", timezone="Etc/GMT-1", **settings)


@pytest.mark.parametrize(
    ("year", "first", "days"),
    [
        (2019, "2024-02-27T23:00Z", [228, 228, 301]),
        (2020, "2024-02-27T23:00Z", [228, 229, 301]),
        (2020, "2025-02-27T23:00Z", [228, 301, 302]),
        (2019, "2030-12-30T23:00Z", [1231, 101, 102]),
    ],
)
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d.%m. %H:%M"])
def test_a_typical_year_is_used_by_its_calendar_date(file, year, first, days, form):
    series = numbered_year(file, year, form=f"{{at:{form}}}", time_format=form)
    assert hours("generation", series, first, 72) == [d * 100 + h for d in days for h in range(24)]


def test_a_repeated_load_follows_the_clock_and_the_sun_does_not(file):
    # The clocks went forward on 31 March in 2019, and on 29 March in 2026.
    utc = clock("2019-03-24 23:00", 24 * 10 - 1, 60)
    local_hours = [(at.hour + 1 + (str(at) >= "2019-03-31 01")) % 24 for at in utc]
    series = file("a", local_hours, "2019-03-24 23:00", form="{at}Z", repeat="yearly")
    assert hours("load", series, "2026-03-29T22:00Z", 48) == [*range(24)] * 2
    assert hours("generation", series, "2026-03-29T23:00Z") == [*range(24)]


def test_several_years_are_no_typical_year(file):
    series = file("a", [1] * 24 * 400, "2019-01-01", timezone="UTC", repeat="yearly")
    with pytest.raises(InputError, match="needs one year"):
        hours("load", series)


def test_a_file_of_another_year_is_named_as_the_cause_of_a_gap(file):
    (cause,) = gathered("generation", file("old", [1] * 24, "2019-06-01"), FIRST, 24).failures
    assert 'covers 2019-06-01 to 2019-06-01; to use it for other years, set repeat = "year' in cause
