"""Time and memory of reading synthetic quarter-hours, at two lengths and in several formats.

Run `python -m benchmarks.speed.reading`. Each read has a fresh process, so its imports count.
It fails if ten years take over 5 s, or if cost grows much faster than length.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

SHORT_YEARS, LONG_YEARS = 2, 10
MOST_SECONDS = 5
MOST_GROWTH = 1.5 * LONG_YEARS / SHORT_YEARS

READ = """
import json, re, sys, time
from pathlib import Path
from crosstide.config.series import FileSpec
def peak_kb():
    return int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
spec = FileSpec(file=sys.argv[1])
before_kb, before_s = peak_kb(), time.process_time()
from crosstide.sources.files.reader import FileReader
series = FileReader("Europe/Brussels").read(spec)
cost = [time.process_time() - before_s, (peak_kb() - before_kb) / 1000]
print(json.dumps([*cost, series.values.sum()]))
"""


def prices(years: int) -> pd.Series:
    times = pd.date_range("2015", str(2015 + years), freq="15min", tz="Europe/Brussels")[:-1]
    return pd.Series(
        np.random.default_rng(1).normal(80, 60, times.size).round(2), times, name="price"
    )


def write_iso(series: pd.Series, path: Path) -> None:
    series.tz_convert("UTC").to_csv(path, index_label="time")


def write_labels(series: pd.Series, path: Path) -> None:
    starts = series.index.tz_localize(None)
    ends = starts + pd.Timedelta(minutes=15)
    labels = starts.strftime("%d.%m.%Y %H:%M - ") + ends.strftime("%d.%m.%Y %H:%M")
    table = pd.DataFrame({"MTU (CET/CEST)": labels, "Area": "BZN|BE", "Price": series.to_numpy()})
    table.to_csv(path, sep=";", decimal=",", index=False)


def write_periods(series: pd.Series, path: Path) -> None:
    dates = series.index.tz_localize(None).normalize()
    table = pd.DataFrame({"Date": dates, "Price": series.to_numpy()})
    table.assign(Period=table.groupby("Date").cumcount() + 1).to_csv(path, index=False)


def write_parquet(series: pd.Series, path: Path) -> None:
    series.to_frame().to_parquet(path)


def write_workbook(series: pd.Series, path: Path) -> None:
    series.tz_localize(None).to_excel(path, index_label="time")


def write_quarters_across(series: pd.Series, path: Path) -> None:
    dates = series.index.tz_localize(None).normalize()
    table = pd.DataFrame({"Date": dates, "Price": series.to_numpy()})
    table["Period"] = table.groupby("Date").cumcount() + 1
    table.pivot(index="Date", columns="Period", values="Price").to_csv(path)


def write_json(series: pd.Series, path: Path) -> None:
    series.rename_axis("time").reset_index().to_json(path, orient="records", date_format="iso")


def write_xml(series: pd.Series, path: Path) -> None:
    table = series.tz_convert("UTC").rename_axis("time").reset_index()
    table.to_xml(path, index=False, parser="etree", pretty_print=False)


FORMATS = {
    "CSV, ISO times": (write_iso, "iso.csv"),
    "CSV, local interval labels": (write_labels, "labels.csv"),
    "CSV, date and period": (write_periods, "periods.csv"),
    "CSV, a column for each quarter-hour": (write_quarters_across, "across.csv"),
    "JSON records": (write_json, "prices.json"),
    "XML records": (write_xml, "prices.xml"),
    "Parquet": (write_parquet, "prices.parquet"),
    "xlsx": (write_workbook, "prices.xlsx"),
}


def measure(kind: str, years: int, folder: Path) -> tuple[float, float]:
    """CPU seconds and added peak megabytes, the least of three reads."""
    (write, name), series = FORMATS[kind], prices(years)
    write(series, folder / name)
    command = [sys.executable, "-c", READ, str(folder / name)]
    runs = np.array([json.loads(subprocess.check_output(command)) for _ in range(3)])
    np.testing.assert_allclose(runs[:, 2], series.sum())
    return runs[:, 0].min(), runs[:, 1].min()


def main() -> int:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for kind in FORMATS:
            short, long = (measure(kind, n, Path(folder)) for n in (SHORT_YEARS, LONG_YEARS))
            rows.append((kind, *long, long[0] / short[0], long[1] / short[1]))
    headers = (
        f"{LONG_YEARS} years",
        "CPU s",
        "MB",
        f"time / {SHORT_YEARS} years'",
        "memory / same",
    )
    print(tabulate(rows, headers, floatfmt=".1f"))
    return int(any(s > MOST_SECONDS or max(growth) > MOST_GROWTH for _, s, _, *growth in rows))


if __name__ == "__main__":
    sys.exit(main())
