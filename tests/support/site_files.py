"""Synthetic exports of solar, load and reserves, in the layouts that real tools write."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from crosstide.config.loader import parse_config
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.model.calendar import day_of, parse_utc_s

KEYS = {
    "generation": "site.generation",
    "load": "site.load",
    "reserve": "reserves.R.price",
    "price": "markets.A.price",
}


class Export(NamedTuple):
    """A file, its settings, and the values from `first` on that it must give."""

    lines: list[str]
    role: str
    settings: dict
    first: str
    minutes: int
    values: np.ndarray
    timezone: str = "Europe/Brussels"


def gatherer_of(role, series, timezone="Europe/Brussels"):
    tables = {"markets": {"A": {"price": series if role == "price" else 50}}}
    if role == "reserve":
        tables["reserves"] = {"R": {"price": series, "max_mw": 1}}
    elif role != "price":
        tables["site"] = {role: series}
    battery = {"capacity_mwh": 2, "charge_mw": 1, "discharge_mw": 1}
    config = parse_config({"timezone": timezone, "battery": battery, **tables})
    return patient_gatherer(config, NoArchive())


def gathered(role, series, first, hours, timezone="Europe/Brussels"):
    """The input for these hours, as a plan would get it."""
    gatherer, start_s = gatherer_of(role, series, timezone), parse_utc_s(first)
    end_s = start_s + round(hours * 3600)
    days = (day_of(at_s, gatherer.config.zone) for at_s in (start_s, end_s - 1))
    return gatherer.gather(*days).by_name[KEYS.get(role, f"site.{role}")].window(start_s, end_s)


def wavy(count):
    """Whole numbers from 100 to 499 that rise and fall."""
    return 100 + np.arange(count) ** 2 * 37 % 400


def clock(first, count, minutes):
    return [datetime.fromisoformat(first) + timedelta(minutes=n * minutes) for n in range(count)]


def _rows(form, first, minutes, values):
    times = clock(first, len(values), minutes)
    return [form.format(at=at, v=value) for at, value in zip(times, values, strict=True)]


def _pvgis(minute):
    rows = _rows("{at:%Y%m%d:%H%M},{v}.5,12.5,3.0", f"2022-05-03 00:{minute}", 60, wavy(48))
    head = ["Synthetic site, elevation (m):\t7", "", "Nominal power (kWp):\t9.0", "time,P,G(i),T2m"]
    foot = ["", "P: PV system power (W)", "G(i): Global irradiance (W/m2)", "T2m: Air (degree C)"]
    settings = {"column": "P", "time_column": "time", "time_format": "%Y%m%d:%H%M"}
    settings |= {"timezone": "UTC", "stamps": "within", "unit": "W"}
    values = (wavy(48) + 0.5) / 1e6
    return Export([*head, *rows, *foot], "generation", settings, "2022-05-03T00:00Z", 60, values)


def _quarters(head, form, role, settings, factor, timezone="Europe/Brussels"):
    lines = [*head, *_rows(form, "2024-11-20", 15, wavy(192))]
    return Export(lines, role, settings, "2024-11-19T23:00Z", 15, wavy(192) * factor, timezone)


def _registers():
    lines = ["Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);Register;Volume;Eenheid"]
    for at, value in zip(clock("2024-11-20", 192, 15), wavy(192), strict=True):
        span = f"{at:%d-%m-%Y;%H:%M:%S};{at + timedelta(minutes=15):%d-%m-%Y;%H:%M:%S}"
        rate = "Dag" if 7 <= at.hour < 22 else "Nacht"
        lines += [f"{span};Afname {rate};0,{value};kWh", f"{span};Injectie {rate};0,000;kWh"]
    settings = {"where": {"Register": "Afname*"}}
    return Export(lines, "load", settings, "2024-11-19T23:00Z", 15, wavy(192) * 4e-6)


def _labelled():
    form = "X,0.{v},Active Import Interval (kWh),{at:%d-%m-%Y %H:%M}"
    form += "\nX,0.0,Active Export Interval (kWh),{at:%d-%m-%Y %H:%M}"
    rows = _rows(form, "2024-11-20 00:30", 30, wavy(96))[::-1]
    lines = ["MPRN,Read Value,Read Type,Read Date and End Time", *rows]
    settings = {"where": {"Read Type": "Active Import Interval (kWh)"}}
    return Export(
        lines, "load", settings, "2024-11-20T00:00Z", 30, wavy(96) * 2e-6, "Europe/Dublin"
    )


def _blocks():
    lines = ["DATE_FROM,DATE_TO,PRODUCT,GERMANY_AVERAGE_PRICE_[(EUR/MW)/h],GERMANY_VOLUME_[MW]"]
    for number, value in enumerate(wavy(12)):
        day, hour = f"2024-11-{20 + number // 6}", number % 6 * 4
        for way, price in (("POS", value), ("NEG", value + 1)):
            lines.append(f"{day},{day},{way}_{hour:02}_{hour + 4:02},{price},1800")
    settings = {"column": "GERMANY_AVERAGE", "where": {"PRODUCT": "POS_*"}}
    return Export(lines, "reserve", settings, "2024-11-19T23:00Z", 240, wavy(12))


def _two_tables():
    header = "Delivery Date,Base," + ",".join(f"{hour:02} - {hour + 1:02}" for hour in range(24))
    lines = []
    for title, values in (("Prices (EUR/MWh)", wavy(72)), ("Volumes (MWh)", wavy(72) + 3000)):
        days = enumerate(values.reshape(3, 24), 20)
        rows = [f"2024-11-{day},1,{','.join(map(str, row))}" for day, row in days]
        lines += [f",{title}", header, *rows, "", ""]
    return Export(lines, "price", {"table": "Prices"}, "2024-11-19T23:00Z", 60, wavy(72))


_NINJA = zip(clock("2018-07-01", 48, 60), wavy(48), strict=True)
_YEAR = "2024-12-31T23:00Z", 60
# Each stands for the file of the same name among the shared material, whose values it has not.
EXPORTS = {
    "pvgis_hourly_10_past": _pvgis(10),
    "pvgis_hourly_half_past": _pvgis(30),
    "ninja_scaled_up": Export(
        [
            "# Synthetic. Units: time in UTC, local_time in Europe/Brussels, electricity in kW",
            "time,local_time,electricity",
            *(f"{at},{at + timedelta(hours=2)},{v}" for at, v in _NINJA),
        ],
        *("generation", {"factor": 20}, "2018-07-01T00:00Z", 60, wavy(48) * 0.02),
    ),
    "pvwatts_no_year": Export(
        [
            *("Synthetic hourly data", "DC System Size (kW),7", ",Jan,0", ""),
            "Month,Day,Hour,DC Array Output (W),AC System Output (W)",
            *_rows("{at.month},{at.day},{at.hour},999,{v}", "2001-01-01", 60, wavy(8760)),
        ],
        "generation",
        {"column": "AC System", "timezone": "Etc/GMT-1", "repeat": "yearly"},
        *(*_YEAR, wavy(8760) / 1e6),
    ),
    "sam_numbered_steps": Export(
        ["Time stamp,System power | (kW)", *(f"{n},{v}" for n, v in enumerate(wavy(8760), 1))],
        "generation",
        {"timezone": "Etc/GMT-1", "start": "2025-01-01T00:00:00", "step_minutes": 60},
        *(*_YEAR, wavy(8760) / 1e3),
    ),
    "enedis_watts_in_title": Export(
        [
            "Identifiant;Date de debut;Grandeur physique;Unite;Pas en minutes",
            "1;20/11/2024;Energie active;W;",
            "Horodate;Valeur",
            *_rows("{at:%Y-%m-%dT%H:%M:%S}+01:00;{v}", "2024-11-20 00:30", 30, wavy(96)),
        ],
        *("load", {"stamps": "end", "unit": "W"}, "2024-11-19T23:00Z", 30, wavy(96) / 1e6),
    ),
    "esb_unit_in_row_label": _labelled(),
    "meter_kwh_no_unit": _quarters(
        ["Datum;Nummer;Verbrauch"],
        "{at:%d.%m.%Y %H:%M};1,5;0,{v}",
        *("load", {"column": "Verbrauch", "unit": "kWh"}, 4e-6),
    ),
    "header_in_watts": _quarters(
        ["Zeit;Erzeugung [W]"], "{at:%d.%m.%Y %H:%M:%S};{v}", "generation", {}, 1e-6
    ),
    "header_in_watt_hours": _quarters(
        ["Date/Time,Energy Used (Wh)"], "{at:%m/%d/%Y %H:%M},{v}", "load", {}, 4e-6
    ),
    "fluvius_day_and_night": _registers(),
    "regelleistung_afrr_blocks": _blocks(),
    "opcom_cet_intervals": Export(
        [
            "Zone,Interval,Clearing Price (MCP) [Euro/MWh],Volume [MWh]",
            *(f"Romania,{n},{v},900" for n, v in enumerate(wavy(24), 1)),
        ],
        "price",
        {"column": "MCP", "day": "2024-11-20", "timezone": "Europe/Brussels"},
        *("2024-11-19T23:00Z", 60, wavy(24), "Europe/Bucharest"),
    ),
    "bsp_prices_above_volumes": _two_tables(),
}
