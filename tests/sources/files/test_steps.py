"""Missing rows are gaps, and a coarser step is not."""

import pytest

from crosstide.errors import InputError
from tests.support.files import at, is_read_as, read, spans, steps


def lines(rows):
    return ["time,price", *(f"{start.isoformat()},{value}" for start, _, value in rows)]


def hours_and_minutes(series):
    return [(start[11:16], end[11:16], minutes) for start, end, minutes in spans(series)]


def utc_day(minutes, day="2025-01-06"):
    return steps(day, 1, minutes, "UTC")


@pytest.mark.parametrize("blank", ["", "-", "n/e"])
@pytest.mark.parametrize("first_day", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize("has_ends", [True, False])
def test_hourly_values_in_a_quarter_hour_table(write, blank, first_day, has_ends):
    hours = steps(first_day, 3)
    values = iter(value for *_, value in hours)
    content = [
        f"{start:%F %H:%M}{f' - {end:%F %H:%M}' * has_ends},"
        f"{blank if start.minute else next(values)}"
        for start, end, _ in steps(first_day, 3, 15)
    ]
    assert is_read_as(read(write(["time,price", *content])), hours)


def test_an_hourly_value_missing_from_a_quarter_hour_table_is_a_gap(write):
    rows = [(s, e, "" if s.minute or s.hour == 2 else v) for s, e, v in utc_day(15)]
    assert hours_and_minutes(read(write(lines(rows)))) == [
        ("00:00", "02:00", 60),
        ("03:00", "00:00", 60),
    ]


@pytest.mark.parametrize("is_left_out", [True, False])
def test_three_missing_quarters_are_a_gap(write, is_left_out):
    rows = [(s, e, "" if s.hour == 5 and s.minute else v) for s, e, v in utc_day(15)]
    series = read(write(lines([row for row in rows if row[2] != "" or not is_left_out])))
    assert hours_and_minutes(series) == [("00:00", "05:15", 15), ("06:00", "00:00", 15)]


def test_missing_hours_do_not_stretch_their_neighbours(write):
    series = read(write(lines([row for row in utc_day(60) if row[0].hour not in (1, 3, 22)])))
    assert hours_and_minutes(series) == [
        ("00:00", "01:00", 60),
        ("02:00", "03:00", 60),
        ("04:00", "22:00", 60),
        ("23:00", "00:00", 60),
    ]


def test_every_other_hour_blank_is_not_a_two_hour_step(write):
    rows = [(s, e, "" if s.hour % 2 else v) for s, e, v in utc_day(60)]
    assert [minutes for *_, minutes in spans(read(write(lines(rows))))] == [60] * 12


@pytest.mark.parametrize("order", [(60, 15), (15, 60), (60, 30, 15), (15, 30, 60), (60, 15, 60)])
def test_the_step_may_change(write, order):
    rows = [row for n, minutes in enumerate(order) for row in utc_day(minutes, f"2025-01-0{n + 1}")]
    assert hours_and_minutes(read(write(lines(rows)))) == [("00:00", "00:00", m) for m in order]


def test_five_minute_values_are_averaged(write):
    rows = utc_day(5)
    assert at(read(write(lines(rows))), "2025-01-06T00:15Z") == pytest.approx(rows[4][2])


@pytest.mark.parametrize(("count", "minutes"), [(1, 60), (2, 60), (2, 15), (3, 30)])
def test_very_few_rows(write, count, minutes):
    rows = utc_day(minutes)[:count]
    assert is_read_as(read(write(lines(rows))), rows)


@pytest.mark.parametrize("time", ["", " 00:00:00", "T00:00:00Z", " 16:00"])
def test_a_row_a_day_gives_local_days(write, time):
    content = [f"2025-03-{day}{time},0.{day}" for day in (31, 30, 28)]
    series = read(write(["Date,GBP", *content]))
    assert spans(series) == [
        ("2025-03-27T23:00:00Z", "2025-03-28T23:00:00Z", 1440),
        ("2025-03-29T23:00:00Z", "2025-03-31T22:00:00Z", 1440),
    ]
    assert (at(series, "2025-03-30T21:45Z"), at(series, "2025-03-30T22:00Z")) == (0.30, 0.31)


def test_two_values_for_one_time_name_both_rows(write):
    rows = utc_day(60)
    with pytest.raises(InputError, match=r"row 26: .*2025-01-06T03:00:00Z.*row 5"):
        read(write(lines([*rows, (*rows[3][:2], 1.5)])))


def test_times_off_the_grid_are_refused(write):
    with pytest.raises(InputError, match=r"row 2.*quarter-hours"):
        read(write(["time,price", *(f"2025-01-06 0{hour}:07,{hour}" for hour in range(8))]))


def test_one_time_off_the_grid_is_refused(write):
    content = lines(utc_day(60))
    content[5] = content[5].replace(":00:00+", ":07:00+")
    with pytest.raises(InputError, match=r"row 6.*quarter-hours"):
        read(write(content))
