"""Synthetic tables in publishers' layouts, and the settings that describe any other."""

from datetime import UTC, date

import pytest

from crosstide.errors import InputError
from tests.sources.files.test_formats import workbook
from tests.support.files import by_day, elapsed, is_read_as, read, read_prices, step_values, steps

SEASONS = {"winter": "2025-01-13", "spring": "2025-03-29", "autumn": "2025-10-25"}
LONG_DAY = steps("2024-10-27", 1)
ROWS = steps(SEASONS["winter"], 2)


def hour_label(start):
    return f"3{'AB'[start.fold]}" if start.hour == 2 else f"{start.hour + 1}"


def across(rows, label, labels, blank=""):
    """A row a day, newest first, with a column for each label."""
    lines = ["# 12/01/2025 11:00:00 AM: Currency: EUR", f"Delivery day,{','.join(labels)},Baseload"]
    for day, group in reversed(by_day(rows).items()):
        values = {label(start): str(value) for start, _, value in group}
        lines.append(f"{day:%d/%m/%Y},{','.join(values.get(name, blank) for name in labels)},7")
    return lines


HOURS = ["1", "2", "3A", "3B", *map(str, range(4, 25))]
WIDE = {
    "3A and 3B": (60, lambda s: f"Hour {hour_label(s)}", [f"Hour {hour}" for hour in HOURS]),
    "quarters": (
        15,
        lambda s: f"Hour {hour_label(s)} Q{s.minute // 15 + 1}",
        [f"Hour {hour} Q{quarter}" for hour in HOURS for quarter in "1234"],
    ),
    "25 columns": (60, lambda s: f"H{elapsed(s, 60) + 1:02}", [f"H{n:02}" for n in range(1, 26)]),
    "50 columns": (30, lambda s: f"{elapsed(s, 30) + 1}", [f"{n}" for n in range(1, 51)]),
    "korean": (60, lambda s: f"{elapsed(s, 60) + 1}시", [f"{n}시" for n in range(1, 26)]),
    "clocks": (
        60,
        lambda s: f"{s.hour:02}{'b' * s.fold}:00",
        [f"{hour}:00" for hour in ("00", "01", "02", "02b", *(f"{n:02}" for n in range(3, 24)))],
    ),
}


@pytest.mark.parametrize("season", SEASONS)
@pytest.mark.parametrize("kind", WIDE)
def test_a_column_for_each_step(write, kind, season):
    minutes, label, labels = WIDE[kind]
    rows = steps(SEASONS[season], 3, minutes)
    series = read_prices(write(across(rows, label, labels)))
    assert is_read_as(series, rows)
    assert series.unit == "EUR/MWh"


def test_zeros_past_the_end_of_a_day_are_padding(write):
    rows = steps(SEASONS["spring"], 3)
    assert is_read_as(read(write(across(rows, *WIDE["25 columns"][1:], blank="0"))), rows)


def test_numbered_columns_beside_times_are_not_hours(write):
    header = "time," + ",".join(f"S{n}" for n in range(1, 25))
    lines = [f"{start:%F %H:%M},{value}" + ",1" * 23 for start, _, value in ROWS]
    assert is_read_as(read(write([header, *lines]), column="S1"), ROWS)


def test_hours_across_under_a_title_with_the_day(write, caplog):
    def line(name, shift):
        return ";".join([name, *(f"  {v + shift:.2f}".replace(".", ",") for *_, v in LONG_DAY), ""])

    path = write(
        [
            "Mercado;Emitido :26/10/2024 - 13:00;;27/10/2024;Precio (EUR/MWh);;",
            "",
            ";" + ";".join(map(str, range(1, 26))) + ";",
            line("Precio en el sistema español (EUR/MWh)", 0),
            line("Precio en el sistema portugués (EUR/MWh)", 1),
            line("Energía en el sistema español (MWh)", 2),
            ";" * 26,
        ]
    )
    assert is_read_as(read_prices(path, column="español"), LONG_DAY)
    assert "'27/10/2024' above them is their day" in caplog.text
    with pytest.raises(InputError, match=r"column = 'precio': set it to one of 'Precio en"):
        read_prices(path, column="precio")


def test_days_across_with_no_year_and_volumes_between(write):
    one, two = by_day(steps("2024-12-31", 2)).values()
    hours = [
        row
        for n, (first, second) in enumerate(zip(one, two, strict=True), 1)
        for row in ([f"H{n}", "EUR/MWh", first[2], second[2]], [f"H{n}", "MWh", 900, 800])
    ]
    top = [["Synthetic"], ["2025-01-01"], [], ["Hours", "", "Tue 31/12", "Wed 01/01"]]
    path = write(workbook(base=[*top, ["Prices (EUR/MWh)", 1, 2]], hours=top + hours))
    assert is_read_as(read_prices(path), one + two)
    assert step_values(read(path, item="load")) == [900] * 24 + [800] * 24


def test_days_across_over_merged_cells(write):
    one, two = by_day(ROWS).values()
    lines = [f"{a[0]:%H} - {a[1]:%H};{a[2]};5;{b[2]};6" for a, b in zip(one, two, strict=True)]
    header = [";13.01.2025;;14.01.2025;", ";Price;Volume;Price;Volume"]
    assert is_read_as(read(write([*header, *lines, "Min;1;1;1;1"]), column="price"), ROWS)


def test_times_across(write):
    times, values = ([f"{s:%F %H:%M}" for s, *_ in ROWS], [str(v) for *_, v in ROWS])
    path = write([",".join(["zone", *times]), ",".join(["BE", *values]), "NL" + ",1" * 48])
    assert is_read_as(read(path, column="BE"), ROWS)


def test_each_date_on_a_row_above_its_hours(write):
    lines = [
        line
        for day, group in by_day(ROWS).items()
        for line in (f"{day:%d.%m.%Y}", "Ura;Cena", *(f"{s.hour + 1};{v}" for s, _, v in group))
    ]
    assert is_read_as(read(write(lines)), ROWS)


def test_a_date_only_on_the_first_of_its_numbered_hours(write):
    lines = [f"{f'{s:%F}' * (not s.hour)};{s.hour + 1};{value}" for s, _, value in ROWS]
    assert is_read_as(read(write(["Date;Hour;Price", *lines])), ROWS)


@pytest.mark.parametrize("title", ["Results", "Published;26.10.2024", "26.10.2024 or 27.10.2024"])
def test_a_day_that_is_not_stated_is_set(write, title):
    lines = [title, "Hodina;Cena", *(f"{n};{value}" for n, (*_, value) in enumerate(LONG_DAY, 1))]
    path = write(lines, "dam_20241027.csv")
    with pytest.raises(InputError, match='set day to it, as in 2025-01-31, or day = "name"'):
        read(path)
    for day in (date(2024, 10, 27), "name"):
        assert is_read_as(read(path, day=day), LONG_DAY)


def test_no_header_and_a_date_in_three_columns(write):
    lines = [f"2024;10;27;{n};1.5;{value};" for n, (*_, value) in enumerate(LONG_DAY, 1)]
    path = write(["MARGINAL;", *lines, "*"], "marginal.1")
    assert is_read_as(read(path, column=6), LONG_DAY)
    for column in (None, 4, 9):
        with pytest.raises(InputError, match=r"set column to one of the numbers 5, 6$"):
            read(path, column=column)


def extra_hour(start):
    """1, 2, 2A, 3 in autumn."""
    is_first_pass = start.replace(fold=1).utcoffset() < start.utcoffset()
    return "2A" if is_first_pass else start.hour + 1


LONG = {
    "italian": ("Data;Ora", lambda s, e: f"{s:%Y%m%d};{elapsed(s, 60) + 1}"),
    "whole numbers as floats": ("Data;Ora", lambda s, e: f"{s:%Y%m%d}.0;{elapsed(s, 60) + 1}.0"),
    "polish": ("Data;Godzina", lambda s, e: f"{s:%Y%m%d};{extra_hour(s)}"),
    "hours by their ends": (
        "Gün;Saat",
        lambda s, e: f"{s:%F};{e.hour if s.hour == 1 else s.hour + 1}",
    ),
    "norwegian": ("DatoTid", lambda s, e: f"{s:%F} Kl. {s:%H}-{e:%H}"),
    "counter first": (";Päivä;Tunti", lambda s, e: f"{s.hour};{s:%F};{elapsed(s, 60)}"),
    "spanish": ("Fecha", lambda s, e: f"{s:%d %b %Y %H:%M}".replace("Jan", "ene")),
    "written at": ("Doba;Od;Zapis", lambda s, e: f"{s:%F;%H:%M};2025-01-01 14:02:11"),
    "ends in two zones": (
        "Interval;GMTIntervalEnd",
        lambda s, e: f"{e:%F %T};{e.astimezone(UTC):%F %T}",
    ),
    "unix beside another zone": (
        "Aeg (UTC);Aeg",
        lambda s, e: f"{s.timestamp():.0f};{s.astimezone(UTC):%F %T}",
    ),
    "unix": ("x", lambda s, e: f"{s.timestamp():.0f}"),
}


@pytest.mark.parametrize("season", SEASONS)
@pytest.mark.parametrize("kind", LONG)
def test_times_are_told_by_their_values(write, kind, season):
    (header, cells), rows = LONG[kind], steps(SEASONS[season], 3)
    lines = [f"{cells(start, end)};{value}".replace(".", ",") for start, end, value in rows]
    lines = [line.replace("Kl,", "Kl.") for line in lines]
    assert is_read_as(read(write([f"{header};RCE", *lines])), rows)


def test_columns_parted_by_spaces(write):
    lines = [f"  {start:%F  %H:%M}  {value:9.2f}" for start, _, value in ROWS]
    assert is_read_as(read(write(["date time price", *lines])), ROWS)


def test_prices_under_a_header_of_power(write):
    header = "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,LMP_TYPE,MW,GROUP"
    lines = [
        f"{s.isoformat()},{e.isoformat()},{s:%F},{s.hour + 1},{kind},{value / group},{group}"
        for group, kind in enumerate(("LMP", "MCC"), 1)
        for s, e, value in ROWS
    ]
    path, settings = write([header, *lines]), {"column": "MW", "from_zone": "LMP"}
    with pytest.raises(InputError, match=r'is in MW.*set unit = "USD/MWh" if this one holds'):
        read_prices(path, "USD", **settings)
    for cure in ({"unit": "USD/MWh"}, {"scale": 1}):
        assert is_read_as(read_prices(path, "USD", **settings, **cure), ROWS)


def test_another_encoding(write, caplog):
    rows = steps("2025-02-13", 1, 30, "Asia/Tokyo")
    lines = [f"2025/2/13,{n},900,{value / 1000},1" for n, (*_, value) in enumerate(rows, 1)]
    header = "受渡日,時刻コード,総量(kWh),システムプライス(円/kWh),東京(円/kWh)"
    path = write("\n".join([header, *lines]).encode("shift_jis"))
    settings = {"currency": "JPY", "default_timezone": "Asia/Tokyo"}
    with pytest.raises(InputError, match=r"looks garbled.*set encoding"):
        read_prices(path, column="システム", **settings)
    series = read_prices(path, column="システム", encoding="shift_jis", **settings)
    assert step_values(series) == pytest.approx([value for *_, value in rows])
    assert (series.start_s, series.unit) == (rows[0][0].timestamp(), "JPY/MWh")
    read_prices(path, column=5, **settings)
    assert "a name or a unit may be lost" in caplog.text


STEMS = "tammi helmi maalis huhti touko kesä heinä elo syys loka marras joulu"
MONTHS = [f"{stem}kuuta" for stem in STEMS.split()]
# The header, a step's cells, the setting that the refusal names, and the settings that read it.
DESCRIBED = {
    "own format": (
        "日時",
        lambda s: f"{s:%Y年%m月%d日 %H時}",
        "time_format",
        {"time_format": "%Y年%m月%d日 %H時"},
    ),
    "format and a period": (
        "Dzień;Nr",
        lambda s: f"{s:%Y/%j};{s.hour + 1}",
        "time_format",
        {"time_column": ["dzien", "Nr"], "time_format": "%Y/%j"},
    ),
    "format over columns": (
        "m;d;r;t",
        lambda s: f"{s.month};{s.day};{s:%y};{s.hour * 100}",
        "time_column",
        {"time_column": [1, 2, 3, 4], "time_format": "%m %d %y %H%M"},
    ),
    "format with a tail": (
        "when",
        lambda s: f"{s:%F %H:%M} (provisional)",
        "time_format",
        {"time_format": "%Y-%m-%d %H:%M*"},
    ),
    "format to 24": (
        "when",
        lambda s: f"{s:%F} godzina {s.hour + 1}",
        "time_format",
        {"time_format": "%Y-%m-%d godzina %H"},
    ),
    "format with a zone": (
        "when",
        lambda s: f"{s.astimezone(UTC):%H%MZ %d/%m/%Y}",
        "time_format",
        {"time_format": "%H%MZ %d/%m/%Y"},
    ),
    "day, month, year": (
        "den;měsíc;rok;hodina",
        lambda s: f"{s.day};{s.month};{s.year};{s.hour}",
        "time_column",
        {"time_column": ["den", "měsíc", "rok", "hodina"], "time_format": "%d %m %Y"},
    ),
    "months in Finnish": (
        "aika",
        lambda s: f"{s.day}. {MONTHS[s.month - 1]} {s:%Y %H:%M}",
        "month_names",
        {"month_names": MONTHS},
    ),
    "months in a format": (
        "aika",
        lambda s: f"{s:%H} / {MONTHS[s.month - 1].title()} / {s:%d / %Y}",
        "month_names",
        {"month_names": MONTHS, "time_format": "%H / %B / %d / %Y"},
    ),
    "serial days": (
        "aika",
        lambda s: f"{s.toordinal() - 693594 + s.hour / 24:.6f}",
        "time_column",
        {"time_column": "aika"},
    ),
}


@pytest.mark.parametrize("kind", DESCRIBED)
def test_a_refusal_names_the_setting_that_describes_the_times(write, kind):
    header, cells, advised, settings = DESCRIBED[kind]
    path = write([f"{header};cena", *(f"{cells(start)};{value}" for start, _, value in ROWS)])
    with pytest.raises(InputError, match=advised):
        read(path)
    assert is_read_as(read(path, **settings), ROWS)


def test_a_date_that_does_not_fit_the_format_is_read_in_no_other_way(write):
    lines = [f"{start:%d/%m/%Y %H:%M};{value}" for start, _, value in ROWS]
    lines[30] = lines[30].replace("14/01", "01/14")
    with pytest.raises(InputError, match=r"row 32: '01/14/2025 06:00' does not fit time_format"):
        read(write(["time;price", *lines]), time_format="%d/%m/%Y %H:%M")


def test_a_number_beside_hours_may_be_a_quarter_or_a_series(write):
    rows = steps(SEASONS["winter"], 1, 15)
    lines = [f"{s:%F};{s.hour + 1};{s.minute // 15 + 1};{value}" for s, _, value in rows]
    path = write(["Doba;Godzina;Kwadrans;Cena", *lines])
    with pytest.raises(InputError, match="if 'Kwadrans' counts steps, set time_column"):
        read(path, column="Cena")
    assert is_read_as(read(path, time_column=["Doba", "Godzina", "Kwadrans"]), rows)


def test_periods_of_part_of_a_day(write):
    rows = steps(SEASONS["winter"], 1, 30)[:10]
    path = write(["Date;Period;Price", *(f"{s:%F};{elapsed(s, 30) + 1};{v}" for s, _, v in rows)])
    with pytest.raises(InputError, match="set period_minutes"):
        read(path)
    assert is_read_as(read(path, period_minutes=30), rows)


def test_a_total_in_any_language_is_passed_over_once_the_times_are_named(write, caplog):
    path = write(["Čas;Cena", *(f"{s:%F %H:%M};{value}" for s, _, value in ROWS), "Celkem;12"])
    with pytest.raises(InputError, match=r"row 50: .*set time_column, as in 1"):
        read(path)
    assert is_read_as(read(path, time_column=1), ROWS)
    assert "row 50: a row with no date is passed over" in caplog.text


def test_a_header_far_down_keeps_its_row_of_units(write):
    lines = [f"{start:%F %H:%M};1;{value * 1000:.0f}" for start, _, value in ROWS]
    path = write([*["note;1"] * 150, "time;a;b", ";MW;kW", *lines])
    with pytest.raises(InputError, match="header_row if the table starts after row 120"):
        read(path, column="b")
    series = read(path, column="b", header_row=151)
    assert step_values(series) == pytest.approx([value for *_, value in ROWS])


@pytest.mark.parametrize("label", ["{1}. hod", "{1} ora", "{0:%I %p}"])
def test_hours_across_in_any_words(write, label):
    def named(start):
        return label.format(start, start.hour + 1)

    assert is_read_as(read(write(across(ROWS, named, [named(s) for s, *_ in ROWS[:24]]))), ROWS)


@pytest.mark.parametrize("label", ["{0:%H%M}", "H{0.hour}-H{1}"])
def test_steps_across_under_labels_that_are_not_understood(write, label):
    labels = [label.format(start, start.hour + 1) for start, *_ in ROWS[:24]]
    lines = [f"{d},{','.join(str(v) for *_, v in rows)}" for d, rows in by_day(ROWS).items()]
    path = write([",".join(["Date", *labels]), *lines])
    with pytest.raises(InputError, match="set period_minutes"):
        read(path)
    assert is_read_as(read(path, period_minutes=60), ROWS)


def test_steps_across_with_no_header(write):
    path = write([f"{d},{','.join(str(v) for *_, v in rows)}" for d, rows in by_day(ROWS).items()])
    with pytest.raises(InputError, match="steps of a day in order, set period_minutes"):
        read(path)
    assert is_read_as(read(path, period_minutes=60), ROWS)


def test_spaces_never_shift_a_column(write):
    lines = [f"{start:%F %H:%M} {value} 900" for start, _, value in ROWS]
    path = write(["timestamp price load", *lines])
    with pytest.raises(InputError, match="set column to one of the numbers 3, 4"):
        read(path, column="load")
    assert is_read_as(read(path, column=3), ROWS)
    lines[5] = f"{ROWS[5][0]:%F %H:%M}        900"
    with pytest.raises(InputError, match="row 7"):
        read(write(["date time price load", *lines]), column="price")


def test_units_under_hours_across(write):
    title, header, *lines = across(ROWS, *WIDE["25 columns"][1:])
    series = read_prices(write([title, header, ",ct/kWh" * 26, *lines]))
    assert step_values(series) == pytest.approx([10 * value for *_, value in ROWS])


def test_one_day_across_outranks_the_title(write):
    lines = [f"H{start.hour + 1};{value}" for start, _, value in ROWS[:24]]
    assert is_read_as(read(write(["2025-01-14", "Hours;Mon 13/01", *lines])), ROWS[:24])


def test_periods_that_begin_after_the_repeated_hour(write):
    rows = steps("2025-10-26", 2, 15)[28:]
    lines = [f"{start:%F};{elapsed(start, 15) + 1};{value}" for start, _, value in rows]
    assert is_read_as(read(write(["Date;Period;Price", *lines])), rows)


def test_part_of_a_spring_day_that_may_be_numbered_by_the_clock_warns(write, caplog):
    rows = steps(SEASONS["spring"], 2)[:34]
    read(write(["Date;Hour;Price", *(f"{s:%F};{s.hour + 1};{value}" for s, _, value in rows)]))
    assert "row 26: this day's periods skip the hour that the clocks do" in caplog.text


def test_times_above_the_first_date_take_none_from_a_title(write, caplog):
    lines = [f"{f'{s:%F}' * (not s.hour)};{s:%H:%M};{value}" for s, _, value in ROWS[5:]]
    with pytest.raises(InputError, match="row 3"):
        read(write(["Week of 2025-01-06", "Date;Time;Price", *lines]))
    lines[18] = ";23:00;"
    assert is_read_as(read(write(["Week of 2025-01-06", "Date;Time;Price", *lines])), ROWS[24:])
    assert "row 3: a row with no date is passed over (18 in all)" in caplog.text


def test_fractions_of_part_of_a_day_are_times_once_they_are_named(write):
    rows = ROWS[6:12]
    path = write(["Date;Time;Price", *(f"{s:%F};{s.hour / 24:.4f};{v}" for s, _, v in rows)])
    with pytest.raises(InputError, match="set time_column"):
        read(path, column="Price")
    assert is_read_as(read(path, time_column=["Date", "Time"]), rows)


@pytest.mark.parametrize("names", [MONTHS[1:], [*MONTHS[1:], MONTHS[1]], ["", *MONTHS[1:]]])
def test_month_names_are_twelve_different_ones(write, names):
    with pytest.raises(ValueError, match="twelve different names"):
        read(write(""), month_names=names)
