"""Encodings, separators and what surrounds the table do not change what is read."""

import re

import pytest

from crosstide.errors import InputError
from tests.support.files import is_read_as, read, steps

ROWS = steps("2025-01-06", 2)
HEADER = "time,België price,gb_price\n"
CLEAN = HEADER + "".join(
    f"{start:%F %H:%M},{value},{n}\n" for n, (start, _, value) in enumerate(ROWS)
)
BODY = CLEAN.removeprefix(HEADER)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change, text=CLEAN):
    return "".join(f"{change(line)}\n" for line in text.splitlines())


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "mac, hard spaces": CLEAN.replace(" ", "\xa0").encode("mac_roman"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons, decimal commas": SEMICOLONS,
    "tabs, decimal commas": SEMICOLONS.replace(";", "\t"),
    "quoted decimal commas": each_line(lambda s: '"' + s.replace(";", '","') + '"', SEMICOLONS),
    "padded": CLEAN.replace(",", " ,  "),
    "separator line": "sep=;\n" + SEMICOLONS,
    "lines in one cell": each_line(lambda line: f'"{line}"'),
    "trailing separator": each_line(lambda line: f"{line},"),
    "offset": ",,,\n" + each_line(lambda line: f",{line}"),
    "row counter": "," + HEADER + each_line(lambda line: f"7,{line}", BODY),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "title": "Prices, by hour; synthetic\n\n" + CLEAN,
    "title with a date": "2025-01-08\n" + CLEAN,
    "details": "Rows:,48\nFrom:,2025-01-06\nExported,2025-01-08 10:00 UTC\n" + CLEAN,
    "dated details": "2025-01-08,48\n2025-01-09,48\n\n" + CLEAN,
    "comments": "# synthetic\n# exported 2025-01-08\n" + CLEAN + "# end\n",
    "units row": HEADER + ",EUR/MWh,GBP/MWh\n" + BODY,
    "group row": ",Continent,Isles\n" + CLEAN,
    "gap under header": HEADER + ",,\n\n" + BODY,
    "empty rows": CLEAN.replace("2025-01-07 00", "\n,,\n  \n2025-01-07 00"),
    "repeated header": CLEAN.replace("2025-01-07 00", f"\ufeff{HEADER}2025-01-07 00"),
    "totals": CLEAN + "Total,12.5,3\nAverage,1,2\n\nSource: synthetic",
    "footer": CLEAN + "Generated 2025-01-08 by hand\nSource: synthetic, 2025\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "header over two lines": CLEAN.replace("België price", '"België\nprice"'),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_result(write, variant):
    assert is_read_as(read(write(VARIANTS[variant]), column="belgie"), ROWS)


def test_a_single_column_needs_no_name_and_no_header(write):
    text = each_line(lambda line: line.rpartition(",")[0])
    assert is_read_as(read(write(text)), ROWS)
    assert is_read_as(read(write(text.partition("\n")[2])), ROWS)


FAULTS = {
    "is empty": "",
    "no rows of data": HEADER,
    "web page": "<!DOCTYPE html><title>Log in</title>",
    "is JSON": '{"error": "limit"}',
    "NULs": CLEAN + "\0" * 50,
    "not valid utf-16": CLEAN.encode("utf-16")[:-1],
    "no column of dates.*row 2": "hour,België\n1,5\n2,6\n",
    "row 2: it has more cells": CLEAN.replace(".", ","),
    "row 3: a quote is opened": CLEAN.replace(",1\n", ',"1\n'),
    "row 49: the file is cut off": CLEAN[:-7],
    "row 50: a second table": CLEAN + "time,gb_price,België price\n2025-01-08 00:00,1,2\n",
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(write, message):
    with pytest.raises(InputError, match=rf"prices\.csv.*{message}"):
        read(write(FAULTS[message]), column="belgie")


@pytest.mark.parametrize(
    ("column", "expected"),
    [("ND", 1), ("nd", 1), ("demand", 2), ("IFA_flow", 3), ("ifa2", 4), ("Wind Offshore - Act", 5)],
)
def test_a_whole_name_outranks_a_part(write, column, expected):
    header = "time,ND,ENGLAND_DEMAND,IFA_FLOW,IFA2_FLOW,Wind Offshore  - Actual [MW]"
    assert read(write([header, "2025-01-06T00:00Z,1,2,3,4,5"]), column=column).values[0] == expected


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (None, "several columns; set column to one of 'België price', 'gb_price'"),
        ("price", "column = 'price' fits several"),
        ("gb_prise", "no column 'gb_prise' (did you mean 'gb_price'?)"),
    ],
)
def test_an_unclear_column_lists_the_choices(write, column, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(write(CLEAN), column=column)


def test_a_column_that_is_still_blank_gives_an_empty_series(write):
    assert read(write(re.sub(r",\d+\n", ",\n", CLEAN)), column="gb").is_empty


def test_control_characters_stay_out_of_messages(write):
    with pytest.raises(InputError) as caught:
        read(write(CLEAN.replace("-80.5", "\x1b[2J")), column="belgie")
    assert "\x1b" not in str(caught.value)
