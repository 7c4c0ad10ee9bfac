"""Every spelling of time gives the same steps, on ordinary days and across both clock changes."""

import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from crosstide.errors import InputError
from tests.support.files import at, elapsed, is_read_as, read, spans, steps

DAYS = {"winter": "2025-01-04", "spring": "2025-03-29", "autumn": "2025-10-25"}


def utc(time):
    return time.astimezone(UTC)


def clock_end(start, minutes):
    total = start.hour * 60 + start.minute + minutes
    return f"{total // 60:02}:{total % 60:02}"


def serial(time):
    return (time.replace(tzinfo=None) - datetime.fromisoformat("1899-12-30")) / timedelta(days=1)


# The header, and the cells for a step's start, end and minutes.
SPELLINGS = {
    "iso utc": ("time", lambda s, e, m: f"{utc(s):%FT%TZ}"),
    "iso offset": ("time", lambda s, e, m: s.isoformat()),
    "iso west": ("time", lambda s, e, m: f"{utc(s) - timedelta(hours=5):%F %H:%M}-05:00"),
    "iso basic": ("time", lambda s, e, m: f"{utc(s):%Y%m%dT%H%M%SZ}"),
    "iso interval": ("time", lambda s, e, m: f"{utc(s):%FT%H:%MZ}/{utc(e):%FT%H:%MZ}"),
    "milliseconds": ("time", lambda s, e, m: f"{utc(s):%F %T}.000 UTC"),
    "local": ("time", lambda s, e, m: f"{s:%F %T}"),
    "bare midnight": ("time", lambda s, e, m: f"{s:%F %T}".removesuffix(" 00:00:00")),
    "utc header": ("HourUTC", lambda s, e, m: f"{utc(s):%F %H:%M}"),
    "utc in a word": ("utctime", lambda s, e, m: f"{utc(s):%F %H:%M}"),
    "zone column": ("Datum;von;Zeitzone von", lambda s, e, m: f"{utc(s):%d.%m.%Y;%H:%M};UTC"),
    "uk header": ("Time (UK local)", lambda s, e, m: f"{s.astimezone(LONDON):%F %H:%M}"),
    "updated in utc": ("time;Updated (UTC)", lambda s, e, m: f"{s:%F %H:%M};2025-11-01 09:00"),
    "london header": ("time (GMT/BST)", lambda s, e, m: f"{s.astimezone(LONDON):%F %H:%M}"),
    "fixed header": ("Date (UTC+1)", lambda s, e, m: f"{utc(s) + timedelta(hours=1):%F %H:%M}"),
    "chart header": ("Date (GMT+1)", lambda s, e, m: f"{s:%F %H:%M}"),
    "local and utc": ("local;utc", lambda s, e, m: f"{s:%F %H:%M};{utc(s):%F %H:%M}"),
    "published": ("publishTime;startTime", lambda s, e, m: f"{utc(e):%FT%TZ};{s.isoformat()}"),
    "dots": ("Zeit", lambda s, e, m: f"{s:%d.%m.%Y %H:%M}"),
    "dot after the day": ("Idő", lambda s, e, m: f"{s:%Y.%m.%d. %H:%M}"),
    "date, fraction": ("Date;Time", lambda s, e, m: f"{s:%F};{serial(s) % 1:.5f}"),
    "date, hhmm": ("Date;Time", lambda s, e, m: f"{s:%F;%H%M}"),
    "date, minutes": ("Date;Minute", lambda s, e, m: f"{s:%F};{s.hour * 60 + s.minute}"),
    "date, decimal hours": ("Date;Hour", lambda s, e, m: f"{s:%F};{s.hour + s.minute / 60}"),
    "dotted clock": ("Aika", lambda s, e, m: f"{s.day}.{s.month}.{s:%Y %H.%M.%S}"),
    "day first": ("time", lambda s, e, m: f"{s:%d/%m/%Y %H:%M}"),
    "month first": ("time", lambda s, e, m: f"{s.month}/{s.day}/{s:%Y %I:%M:%S %p}"),
    "short year": ("time", lambda s, e, m: f"{s:%d/%m/%y %H:%M}"),
    "short year first": ("time", lambda s, e, m: f"{s:%y-%m-%d %H:%M}"),
    "stata": ("time", lambda s, e, m: f"{s:%d%b%Y %T}".lower()),
    "sas": ("time", lambda s, e, m: f"{s:%d%b%Y:%T}".upper()),
    "month name": ("time", lambda s, e, m: f"{s:%b} {s.day}, {s:%Y %I:%M %p}"),
    "weekday": ("time", lambda s, e, m: f"{s:%a, %d %B %Y %T %z}"),
    "serial": ("Date", lambda s, e, m: f"{serial(s):.5f}"),
    "unix": ("timestamp", lambda s, e, m: f"{s.timestamp():.0f}"),
    "unix ms": ("timestamp", lambda s, e, m: f"{s.timestamp():.0f}000"),
    "digits": ("datetime", lambda s, e, m: f"{s:%Y%m%d%H%M}"),
    "label": ("MTU (CET)", lambda s, e, m: f"{s:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M}"),
    "label, seasons": ("MTU", lambda s, e, m: f"{s:%d/%m/%Y %T (%Z)} - {e:%d/%m/%Y %T (%Z)}"),
    "label, cet": ("MTU", lambda s, e, m: f"{s:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M} (CET)"),
    "label, utc": ("MTU", lambda s, e, m: f"{utc(s):%F %H:%M} - {utc(e):%F %H:%M} (UTC)"),
    "short label": ("time", lambda s, e, m: f"{s:%F %H:%M}-{clock_end(s, m)}"),
    "last minute": ("time", lambda s, e, m: f"{s:%F %H:%M} - {clock_end(s, m - 1)}"),
    "two stamps": ("end;start", lambda s, e, m: f"{e:%F %H:%M};{s:%F %H:%M}"),
    "end only": ("period_end", lambda s, e, m: f"{utc(e):%FT%TZ}"),
    "date, clock": ("Datum;Time", lambda s, e, m: f"{s:%d/%m/%Y};{s.hour}u{s:%M}"),
    "date, utc clock": ("Date;Time (UTC)", lambda s, e, m: f"{utc(s):%F;%H:%M}"),
    "date, am pm": ("Date;Time of day", lambda s, e, m: f"{s:%b %d, %Y;%I:%M %p}"),
    "date, range": ("Date;Hours", lambda s, e, m: f"{s:%d-%m-%Y;%H:%M}\xa0\u2013\xa0{e:%H:%M}"),
    "date, two clocks": ("Datum;Anfang;Ende", lambda s, e, m: f"{s:%d.%m.%Y;%H:%M};{e:%H:%M}"),
    "date, to 24:00": ("Date;Time", lambda s, e, m: f"{s:%F};{clock_end(s, m)}"),
    "date, to 00:00": (
        "Date;Time",
        lambda s, e, m: f"{s:%F};{clock_end(s, m)}".replace("24:", "00:"),
    ),
    "date once a day": (
        "Date;Time",
        lambda s, e, m: f"{s:%F}" * (not elapsed(s, m)) + f";{s:%H:%M}",
    ),
    "periods": ("Date;Period", lambda s, e, m: f"{s:%d-%b-%Y};{elapsed(s, m) + 1}"),
    "periods from 0": ("Date;Period", lambda s, e, m: f"{s:%Y%m%d};{elapsed(s, m)}"),
    "clock periods": ("Date;PTU", lambda s, e, m: f"{s:%F};{(s.hour * 60 + s.minute) // m + 1}"),
    "hour, minute": ("Date;Hour;Minute", lambda s, e, m: f"{s:%F};{s.hour};{s.minute}"),
    "hour, quarter": (
        "Date;Hour;Quarter",
        lambda s, e, m: f"{s:%F};{s.hour + 1};{s.minute // m + 1}",
    ),
    "parts": ("Year;Month;Day;Period", lambda s, e, m: f"{s:%Y;%m;%d};{elapsed(s, m) + 1}"),
    "elapsed clock": ("Date", lambda s, e, m: f"{s:%F} {elapsed_clock(s)}"),
}
LONDON = ZoneInfo("Europe/London")


def elapsed_clock(time):
    return f"{max(elapsed(time, 60), time.hour) % 24}:{time:%M}"


def lines(spelling, rows, minutes):
    header, cells = SPELLINGS[spelling]
    return [f"{header};price", *(f"{cells(s, e, minutes)};{value}" for s, e, value in rows)]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_agree(write, spelling):
    for season, first_day in DAYS.items():
        for minutes in (60, 15):
            rows = steps(first_day, 3, minutes)
            assert is_read_as(read(write(lines(spelling, rows, minutes))), rows), (season, minutes)


@pytest.mark.parametrize("spelling", ["local", "label", "date, clock", "periods", "elapsed clock"])
@pytest.mark.parametrize("minutes", [60, 30, 15])
def test_newest_first(write, spelling, minutes):
    rows = steps(DAYS["autumn"], 3, minutes)
    assert is_read_as(read(write(lines(spelling, rows[::-1], minutes))), rows)


@pytest.mark.parametrize("first_day", ["2025-03-30", "2025-10-26", "2025-02-02", "2025-06-13"])
@pytest.mark.parametrize("spelling", ["local", "day first", "label", "periods", "date, range"])
def test_a_single_day(write, spelling, first_day):
    rows = steps(first_day, 1)
    assert is_read_as(read(write(lines(spelling, rows, 60))), rows)


def test_rows_sorted_by_the_clock_keep_the_repeated_hour_apart(write):
    rows = steps(DAYS["autumn"], 3, 15)
    by_clock = sorted(rows, key=lambda row: row[0].replace(tzinfo=None))
    assert is_read_as(read(write(lines("local", by_clock, 15))), rows)


def test_rows_given_twice_collapse(write):
    rows = steps(DAYS["autumn"], 3, 15)
    assert is_read_as(read(write(lines("local", rows + rows, 15))), rows)
    assert is_read_as(read(write(lines("local", [r for r in rows for _ in "ab"], 15))), rows)


def test_shuffled_rows_are_read_unless_an_hour_repeats(write):
    def shuffled(rows):
        return sorted(rows, key=lambda row: row[2] * 1000 % 97)

    rows = steps(DAYS["spring"], 3)
    assert is_read_as(read(write(lines("local", shuffled(rows), 60))), rows)
    with pytest.raises(InputError, match=r"comes twice.*no order"):
        read(write(lines("local", shuffled(steps(DAYS["autumn"], 3)), 60)))


def test_the_header_outranks_the_setting_which_outranks_the_default(write):
    rows = steps(DAYS["spring"], 3)
    assert is_read_as(read(write(lines("label", rows, 60)), timezone="Europe/Helsinki"), rows)
    local = write(lines("local", rows, 60))
    assert is_read_as(read(local, timezone="Europe/Paris", default_timezone="UTC"), rows)


def test_cet_can_be_set_to_mean_winter_time(write):
    path = write(["time (CET),price", "2025-07-01 00:00,1", "2025-07-01 01:00,2"])
    assert at(read(path), "2025-06-30T23:00Z") == 2
    assert at(read(path, timezone="Etc/GMT-1"), "2025-06-30T23:00Z") == 1


@pytest.mark.parametrize(
    ("title", "first_value"),
    [
        ("Time zone,UTC", 1),
        ("Prices by hour in UTC", 1),
        ("01/07/2025 00:00 - 02/07/2025 00:00 (UTC)", 1),
        ("Exported 2025-07-02 10:00 (UTC)", 3),
        ("Made 10:00 UTC and sent 11:00 UTC", 3),
        ("London prices (GBP/MWh)", 3),
        ("Exported 2025-07-02 10:00:00 (UTC)", 3),
    ],
)
def test_only_a_title_about_the_rows_gives_their_zone(write, title, first_value):
    rows = [f"2025-07-01 0{hour}:00,{hour + 1}" for hour in range(4)]
    assert at(read(write([title, "", "time,price", *rows])), "2025-07-01T00:00Z") == first_value


@pytest.mark.parametrize(("season", "row"), [("spring", 28), ("autumn", 28)])
def test_utc_times_taken_for_local_ones_are_noticed(write, season, row):
    rows = steps(DAYS[season], 3, zone="UTC")
    path = write(lines("local", rows, 60))
    with pytest.raises(InputError, match=rf'prices.csv, row {row}: .*timezone.*"UTC"'):
        read(path)
    assert is_read_as(read(path, timezone="UTC"), rows)


def test_a_repeated_hour_given_once_is_a_gap_when_the_zone_is_sure(write):
    rows = [row for row in steps(DAYS["autumn"], 3) if not row[0].fold]
    for spelling, settings in (("label", {}), ("local", {"timezone": "Europe/Brussels"})):
        assert spans(read(write(lines(spelling, rows, 60)), **settings)) == [
            ("2025-10-24T22:00:00Z", "2025-10-26T01:00:00Z", 60),
            ("2025-10-26T02:00:00Z", "2025-10-27T23:00:00Z", 60),
        ]


def test_a_stray_offset_is_read_by_its_clock_with_a_warning(write, caplog):
    rows = steps(DAYS["winter"], 1)
    text = "\n".join(lines("iso offset", rows, 60)).replace("03:00:00+01", "03:00:00+00")
    assert is_read_as(read(write(text)), rows)
    assert "prices.csv, row 5: a stray UTC offset" in caplog.text


def test_a_lone_offset_among_local_times_is_no_slip(write, caplog):
    rows = steps(DAYS["winter"], 1)
    text = "\n".join(lines("iso offset", rows, 60))
    text = re.sub(r"(?<!03:00:00)\+01:00", "", text)
    assert is_read_as(read(write(text)), rows)
    assert not caplog.text


def test_a_lone_date_with_slashes_needs_its_order(write):
    rows = steps("2025-02-01", 1)
    path = write(lines("day first", rows, 60))
    with pytest.raises(InputError, match=r"row 2.*'01/02/2025' is ambiguous.*date_order"):
        read(path)
    assert is_read_as(read(path, date_order="dmy"), rows)
    assert is_read_as(read(path, date_order="mdy"), steps("2025-01-02", 1))


def test_one_impossible_date_does_not_turn_the_others_round(write):
    content = lines("day first", steps(DAYS["winter"], 3), 60)
    content[30] = content[30].replace("05/01", "05/13")
    with pytest.raises(InputError, match=r"row 31.*'05/13/2025' is not a real date"):
        read(write(content))


def test_a_first_day_without_its_first_value_is_kept(write):
    rows = steps(DAYS["winter"], 3)
    content = lines("date once a day", [(*rows[0][:2], ""), *rows[1:]], 60)
    assert is_read_as(read(write(content)), rows[1:])


def test_dates_half_swapped_by_a_spreadsheet_are_refused(write):
    content = [
        f"{s:%Y-%d-%m %H:%M};{value}" if s.day <= 12 else f"{s:%d/%m/%Y %H:%M};{value}"
        for s, _, value in steps("2025-01-01", 20)
    ]
    with pytest.raises(InputError, match=r"row 26.*day and month swapped"):
        read(write(["time;price", *content]))


def test_periods_in_the_wrong_zone_or_of_unknown_length_are_refused(write):
    with pytest.raises(InputError, match=r"no period 49 in UTC.*timezone"):
        read(write(lines("periods", steps(DAYS["autumn"], 3, 30), 30)), timezone="UTC")
    with pytest.raises(InputError, match="no whole day"):
        read(write(lines("periods", steps(DAYS["winter"], 1, 30)[:20], 30)))


def test_periods_may_shorten_and_the_last_day_may_be_partial(write):
    hours, quarters = steps("2025-09-29", 2), steps("2025-10-01", 2, 15)[:120]
    path = write(lines("periods", hours, 60) + lines("periods", quarters, 15)[1:])
    assert spans(read(path)) == [
        ("2025-09-28T22:00:00Z", "2025-09-30T22:00:00Z", 60),
        ("2025-09-30T22:00:00Z", "2025-10-02T04:00:00Z", 15),
    ]


@pytest.mark.parametrize(
    "bad", ["2025-02-30 05:00", "2025-01-04 25:00", "2025-01-04 05:00 XYZ", "soon", "", "2025-01"]
)
@pytest.mark.parametrize("row", [2, 3, 7, 25])
def test_a_bad_time_names_its_row(write, bad, row):
    content = lines("local", steps(DAYS["winter"], 1), 60)
    content[row - 1] = f"{bad};12.5"
    with pytest.raises(InputError, match=rf"prices.csv, row {row}\b"):
        read(write(content))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("first", [0, 20])
@pytest.mark.parametrize(("opens", "shift", "side"), [(23, 1, "before"), (6, -6, "after")])
def test_a_date_that_names_a_trading_day(write, caplog, opens, shift, side, first, order):
    rows = steps(DAYS["winter"], 4)[opens + first : opens + 72]
    content = [f"{s + timedelta(hours=shift):%F};{s:%H} - {e:%H};{v}" for s, e, v in rows[::order]]
    assert is_read_as(read(write(["Date;Hours;price", *content])), rows)
    assert f"is put on the day {side} its date" in caplog.text


@pytest.mark.parametrize("top", [["time (EST),price"], ["All times are EST", "time,price"]])
def test_a_zone_of_one_offset_is_never_taken_for_another_clock(write, top):
    def written(rows):
        return write([*top, *(f"{start:%F %H:%M},{value}" for start, _, value in rows)])

    summer = steps("2025-07-14", 1, zone="Etc/GMT+5")
    with pytest.raises(InputError, match=r'says EST.*set timezone = "Etc/GMT\+5" if it keeps'):
        read(written(summer), default_timezone="America/New_York")
    assert is_read_as(read(written(summer), timezone="Etc/GMT+5"), summer)
    assert is_read_as(read(written(summer), default_timezone="America/Chicago"), summer)
    local = steps("2025-03-08", 3, zone="America/New_York")
    assert is_read_as(read(written(local), default_timezone="America/New_York"), local)
    with pytest.raises(InputError, match="says EST"):
        read(written(local), default_timezone="America/Chicago")
