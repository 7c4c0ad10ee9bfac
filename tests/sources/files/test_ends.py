"""Times that mark ends, ends that are wrong, and rows that fill the skipped hour."""

from datetime import timedelta, timezone

import pytest

from crosstide.errors import InputError
from tests.support.files import is_read_as, read, steps

BRISBANE, PARIS = "Australia/Brisbane", "Europe/Paris"


def ends(rows, header="SETTLEMENTDATE"):
    return [f"REGION,{header},RRP", *(f"X1,{end:%Y/%m/%d %T},{value}" for _, end, value in rows)]


@pytest.mark.parametrize(("minutes", "count"), [(15, 16), (30, 48), (60, 48)])
def test_days_that_open_one_step_late_ask_which_edge_is_marked(write, minutes, count):
    rows = steps("2025-02-13", 2, minutes, BRISBANE)[:count]
    path = write(ends(rows))
    with pytest.raises(InputError, match=r'row 2: .*set stamps = "end" if they do'):
        read(path, default_timezone=BRISBANE)
    assert is_read_as(read(path, default_timezone=BRISBANE, stamps="end"), rows)
    later = [(end, end + (end - start), value) for start, end, value in rows]
    assert is_read_as(read(path, default_timezone=BRISBANE, stamps="start"), later)


def test_five_minute_ends_are_averaged_into_their_own_quarter(write):
    rows = steps("2025-02-13", 1, 5, BRISBANE)[:48]
    series = read(write(ends(rows)), default_timezone=BRISBANE, stamps="end")
    assert series.start_s == rows[0][0].timestamp()
    assert series.values.tolist() == pytest.approx([value for *_, value in rows[1::3]])


@pytest.mark.parametrize("header", ["Interval Ending", "INTERVALENDTIME", "Date (HE)"])
def test_a_header_that_says_end_needs_no_setting(write, header):
    rows = steps("2025-10-25", 3, 15)
    assert is_read_as(read(write(ends(rows, header))), rows)


def test_an_end_in_the_last_second_of_its_step(write):
    rows = steps("2025-02-13", 1)
    early = [(start, end - timedelta(seconds=1), value) for start, end, value in rows]
    assert is_read_as(read(write(ends(early)), stamps="end"), rows)


def test_a_last_midnight_that_keeps_its_date_is_an_end(write):
    rows = steps("2025-02-13", 2)
    for order in (rows, rows[::-1]):
        lines = [f"{start:%F} {end:%H:%M},{value}" for start, end, value in order]
        assert is_read_as(read(write(["time,price", *lines])), rows)


def test_starts_that_only_might_be_ends_are_read_with_a_warning(write, caplog):
    utc_days, winter = steps("2025-02-13", 2, zone="UTC"), timezone(timedelta(hours=1))
    lines = [f"{start.astimezone(winter).isoformat()},{value}" for start, _, value in utc_days]
    assert is_read_as(read(write(["start,price", *lines])), utc_days)
    assert not caplog.text
    assert is_read_as(read(write(["time,price", *lines])), utc_days)
    assert 'set stamps = "end" if they do' in caplog.text


@pytest.mark.parametrize("row", [0, 7, 23])
@pytest.mark.parametrize("form", ["{:%H:%M}", "{:%d.%m.%Y %H:%M}"])
def test_one_wrong_end_among_regular_starts(write, caplog, row, form):
    rows = steps("2024-04-03", 1, 15)[:24]
    lines = [
        f"{'' if '%d' in form else f'{s:%d.%m.%Y};'}{form.format(s)};"
        f"{form.format(e - timedelta(hours=n == row))};{value}"
        for n, (s, e, value) in enumerate(rows)
    ]
    header = "von;bis;Preis" if "%d" in form else "Datum;von;bis;Preis"
    assert is_read_as(read(write([header, *lines])), rows)
    assert f"row {row + 2}: its end does not fit the regular starts" in caplog.text


def test_rows_that_truly_overlap_are_both_named(write):
    lines = [f"2025-01-06 {span},{n}" for n, span in enumerate(["00 - 02", "01 - 03", "02 - 04"])]
    with pytest.raises(InputError, match=r"row 3: .*overlaps.*\(row 2\)"):
        read(write(["time,price", *lines]))


def test_an_end_in_its_own_zone(write, caplog):
    rows, winter = steps("2024-04-01", 1, 15), timezone(timedelta(hours=1), "CET")
    lines = [
        f"{s:%d.%m.%Y;%H:%M;%Z};{e.astimezone(winter) if n == 7 else e:%H:%M;%Z};{value}"
        for n, (s, e, value) in enumerate(rows)
    ]
    assert is_read_as(read(write(["Datum;von;Zeitzone;bis;Zeitzone;€/MWh", *lines])), rows)
    assert not caplog.text


def test_a_column_of_zones_tells_the_repeated_hour_in_any_order(write):
    rows = steps("2025-11-01", 3, zone="America/New_York")
    shuffled = sorted(rows, key=lambda row: row[2] * 1000 % 97)
    lines = [f"{start:%m/%d/%Y %H:%M,%Z},{value}" for start, _, value in shuffled]
    assert is_read_as(read(write(["Time Stamp,Time Zone,Load", *lines]), date_order="mdy"), rows)


def with_filler(rows, filler):
    """Local times, and four rows for the skipped hour after the row for 01:45."""
    lines = [f"{start:%F\t%H:%M}\t{value}" for start, _, value in rows]
    after = next(n for n, (start, end, _) in enumerate(rows) if end.hour - start.hour == 2)
    skipped = [f"{rows[after][0]:%F}\t02:{n * 15:02}\t{value}" for n, value in enumerate(filler)]
    return ["Date\tHeures\tEchanges", *lines[: after + 1], *skipped, *lines[after + 1 :]]


SPRING = steps("2025-03-30", 1, 15, PARIS)[:44]


@pytest.mark.parametrize("filler", [[SPRING[6][2], SPRING[7][2]] * 2, [SPRING[8][2]] * 4, [0] * 4])
def test_copies_and_zeros_in_the_skipped_hour_are_left_out(write, caplog, filler):
    path = write(with_filler(SPRING, filler), "flows.xls")
    assert is_read_as(read(path, default_timezone=PARIS), SPRING)
    assert "row 10: 2025-03-30 02:00 does not exist in Europe/Paris" in caplog.text
    read(path, default_timezone=PARIS, timezone="UTC")
    assert 'timezone = "UTC" moves every value' in caplog.text


def test_a_repeated_autumn_hour_shows_the_spring_rows_to_be_filler(write):
    rows = steps("2025-03-30", 212, 15, PARIS)
    assert is_read_as(read(write(with_filler(rows, [1, 2, 3, 4]))), rows)


def test_filler_that_nothing_shows_is_left_to_the_user(write):
    path = write(with_filler(SPRING, [1, 2, 3, 4]))
    with pytest.raises(InputError, match=r'"Europe/Paris" if they are local.*"UTC" if they are'):
        read(path, default_timezone=PARIS)
    assert is_read_as(read(path, timezone=PARIS), SPRING)


def test_utc_values_that_often_repeat_are_not_taken_for_filler(write):
    rows = steps("2025-03-29", 3, zone="UTC")
    lines = [f"{start:%F %H:%M},{n // 3}" for n, (start, *_) in enumerate(rows)]
    with pytest.raises(InputError, match="does not exist in Europe/Brussels"):
        read(write(["time,price", *lines]))


def test_a_stated_zone_is_not_advised_a_setting_that_it_outranks(write):
    rows = steps("2025-03-29", 3, zone="Etc/GMT-1")
    path = write(["time (CET),price", *(f"{start:%F %H:%M},{value}" for start, _, value in rows)])
    with pytest.raises(InputError, match='timezone = "Etc/GMT-1" if they keep winter') as caught:
        read(path)
    assert "UTC" not in str(caught.value)
    assert is_read_as(read(path, timezone="Etc/GMT-1"), rows)


@pytest.mark.parametrize(
    ("minutes", "first", "last"), [(60, 0, 14), (60, 9, 48), (15, 37, 96), (30, 8, 56)]
)
def test_ends_over_part_of_a_day_are_not_read_as_starts_in_silence(
    write, caplog, minutes, first, last
):
    rows = steps("2025-02-13", 2, minutes)[first:last]
    starts = [f"{start:%F %H:%M},{value}" for start, _, value in rows]
    assert is_read_as(read(write(["time,price", *starts])), rows)
    assert is_read_as(read(write(ends(rows)), stamps="end"), rows)
    assert not caplog.text
    read(write(ends(rows)))
    assert 'set stamps = "end" if they do' in caplog.text


def test_a_title_says_that_times_are_ends_but_another_column_does_not(write):
    rows = steps("2025-02-13", 1)[5:14]
    assert is_read_as(read(write(["Prices by hour ending", *ends(rows)])), rows)
    lines = [f"{start:%F %H:%M},{end.hour},{value}" for start, end, value in rows]
    for title in ("Synthetic", "Up to the hour ending 14:00"):
        assert is_read_as(read(write([title, "time,Hour ending,price", *lines])), rows)


@pytest.mark.parametrize(
    ("header", "cells", "settings"),
    [
        ("Hour ending", "{1:%F},{1.hour}", {}),
        ("Hour", "{1:%F},{1.hour}", {"stamps": "end"}),
        ("Hour", "{0:%F},{1.hour}", {}),
    ],
)
def test_numbered_hours_that_end_at_0(write, header, cells, settings):
    rows = steps("2025-02-13", 2)
    lines = [f"{cells.format(start, end)},{value}" for start, end, value in rows]
    assert is_read_as(read(write([f"Date,{header},Price", *lines]), **settings), rows)


def test_hours_counted_from_0_over_part_of_a_day(write):
    rows = steps("2025-02-13", 1)[6:20]
    lines = [f"{start:%F},{start.hour},{value}" for start, _, value in rows]
    assert is_read_as(read(write(["Date,Hour beginning,Price", *lines])), rows)
    path = write(["Date,Hour,Price", *lines])
    with pytest.raises(InputError, match='period_minutes, and stamps = "start" if they are hours'):
        read(path)
    assert is_read_as(read(path, period_minutes=60, stamps="start"), rows)


def test_a_last_midnight_after_part_of_a_day_stays_with_it(write):
    rows = steps("2025-02-13", 1)[21:]
    lines = [f"{start:%F} {end:%H:%M},{value}" for start, end, value in rows]
    assert is_read_as(read(write(["time,price", *lines])), rows)
