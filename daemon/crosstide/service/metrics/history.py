"""A backfill as OpenMetrics, under the live names, for `promtool tsdb create-blocks-from`.

Each step has one sample, at its start, holding what a scrape of the daemon would then have read.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crosstide.documents.steps import EnvelopeTable, StepTable
from crosstide.documents.table import all_rounded
from crosstide.inputs.required import is_synthetic
from crosstide.model.arrays import Floats, Ints
from crosstide.model.battery import count_cycles
from crosstide.model.calendar import HOUR_S
from crosstide.model.schedule import Schedule
from crosstide.output import atomic_file
from crosstide.replay.backfill import Replay
from crosstide.replay.bidding import BidReplay
from crosstide.service.metrics.battery import Column, ratings, step_columns
from crosstide.service.metrics.catalogue import WINDOW_DAYS, Metric
from crosstide.trading.settlement import forecast_errors

JOB = "crosstide-backfill"
# Prometheus holds this much in memory, and would drop live samples that a new block overlaps.
HEAD_S = 3 * HOUR_S


class Track(NamedTuple):
    """The samples of one time series. A value that is NaN is unknown, and is left out."""

    metric: Metric
    labels: tuple[str, ...]
    at_s: Ints
    values: Floats


def write_openmetrics(path: Path, replay: Replay, now_s: float) -> None:
    """Write a backfill to this file as OpenMetrics, without any sample of the last three hours.

    Prometheus would drop live samples that those overlap. The file is replaced atomically. Its
    name, less the suffix, goes into the `instance` label, which keeps one backfill apart from
    another.
    """
    target = {"job": JOB, "instance": f"backfill {_printable(path.stem)}"}
    families = defaultdict(list)
    for track in _tracks(replay):
        families[track.metric].append(track)
    with atomic_file(path) as stream:
        for metric, tracks in families.items():
            name = metric.public_name
            stream.write(f"# TYPE {name} {metric.kind}\n# HELP {name} {metric.meaning}\n")
            for track in tracks:
                stream.write(_lines(track, target, now_s - HEAD_S))
        stream.write("# EOF\n")


def _lines(track: Track, target: Mapping[str, str], until_s: float) -> str:
    """Return one track's samples up to this instant as OpenMetrics lines, without unknowns."""
    labels = {**target, **dict(zip(track.metric.labels, track.labels, strict=True))}
    pairs = ",".join(f'{key}="{_escaped(value)}"' for key, value in labels.items())
    series = f"{track.metric.public_name}{{{pairs}}}"
    kept = np.isfinite(track.values) & (track.at_s <= until_s)
    values = all_rounded(track.values[kept])
    samples = zip(values.tolist(), track.at_s[kept].tolist(), strict=True)
    return "".join([f"{series} {value} {at_s}\n" for value, at_s in samples])


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace('"', r"\"")


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in text)


def _tracks(replay: Replay) -> Iterator[Track]:
    """Yield every time series of a backfill."""
    schedule = replay.schedule
    steps = schedule.problem.steps
    # Totals are also sampled where the last step ends, and the last before a skipped day.
    edges_s = np.union1d(steps.start_s, steps.end_s)
    ended = np.searchsorted(steps.end_s, edges_s, side="right")
    for metric, labels, per_step in _gains(schedule):
        yield Track(metric, labels, edges_s, np.append(0, per_step.cumsum())[ended])
    yield Track(Metric.SOC_MWH, (), edges_s, schedule.soc_path_mwh[ended])
    tables = StepTable.of(schedule, is_exact=True), EnvelopeTable.of(schedule, is_exact=True)
    for metric, labels, per_step in step_columns(*tables):
        yield Track(metric, labels, steps.start_s, per_step)
    if replay.settlement:
        day_ends_s = steps.end_s[schedule.problem.offsets[1:] - 1]
        days_ended = np.searchsorted(day_ends_s, edges_s, side="right")
        for metric, labels, per_day in _settlements(schedule, replay.settlement):
            yield Track(metric, labels, edges_s, np.append(np.nan, per_day)[days_ended])
    synthetic = Metric.SYNTHETIC, (), is_synthetic(replay.config)
    for metric, labels, value in (*ratings(schedule.problem.battery), synthetic):
        if value is not None:
            yield Track(metric, labels, edges_s, np.full(edges_s.size, float(value)))


def _gains(schedule: Schedule) -> Iterator[Column]:
    """Yield each metric that is a running total, with what each step adds to it."""
    problem = schedule.problem
    of_market = {
        Metric.REVENUE_EUR: schedule.market_revenue_eur,
        Metric.BOUGHT_MWH: schedule.bought_mwh,
        Metric.SOLD_MWH: schedule.sold_mwh,
    }
    for metric, rows in of_market.items():
        for market, row in zip(problem.markets, rows, strict=True):
            yield metric, (market.name,), row
    for reserve, row in zip(problem.reserves, problem.reserve_revenue_eur, strict=True):
        yield Metric.RESERVE_REVENUE_EUR, (reserve.name,), row
    yield Metric.WEAR_COST_EUR, (), schedule.wear_cost_eur
    yield Metric.EQUIVALENT_FULL_CYCLES, (), schedule.drawn_mwh / problem.battery.capacity_mwh
    yield Metric.CYCLES, (), _cycles_at_midnight(schedule)


def _cycles_at_midnight(schedule: Schedule) -> Floats:
    """Return each day's count of cycles on its last step, and zero on the others."""
    problem, cycles = schedule.problem, np.zeros_like(schedule.power_mw)
    for first, after in pairwise(problem.offsets.tolist()):
        path_mwh = schedule.soc_path_mwh[first : after + 1]
        cycles[after - 1] = count_cycles(problem.battery, path_mwh, np.array([0, after - first]))
    return cycles


def _settlements(settled: Schedule, settlement: BidReplay) -> Iterator[Column]:
    """Yield the settlement's metrics for each window of days, as they stood at each day's end."""
    schedules = {"expected": settlement.expected, "settled": settled, "perfect": settlement.perfect}
    daily_eur = {
        basis: each.problem.sum_by_day(each.dispatch.revenue_eur)
        for basis, each in schedules.items()
    }
    days = np.array([day.toordinal() for day in settled.problem.days])
    errors, profits_eur = _daily_errors(settlement), settlement.profits_eur()
    for window, length in WINDOW_DAYS.items():
        firsts = np.searchsorted(days, days - length + 1) if length else np.zeros_like(days)
        total_eur = {basis: _sums_since(firsts, each) for basis, each in daily_eur.items()}
        for basis, each in total_eur.items():
            yield Metric.SETTLEMENT_REVENUE_EUR, (window, basis), each
        yield Metric.CAPTURE_RATE, (window,), _ratio(*(_sums_since(firsts, p) for p in profits_eur))
        if gains_eur := settlement.groups_gains_eur:
            yield Metric.GROUPS_GAIN_EUR, (window,), _sums_since(firsts, np.array(gains_eur))
        for market, error in errors.items():
            known = _sums_since(firsts, np.isfinite(error).astype(float))
            mean = _ratio(_sums_since(firsts, np.nan_to_num(error)), known)
            yield Metric.FORECAST_ERROR_EUR_PER_MWH, (window, market), mean


def _daily_errors(settlement: BidReplay) -> dict[str, Floats]:
    """Return each market's mean absolute forecast error on each day."""
    forecast, cleared = settlement.expected.problem, settlement.perfect.problem
    by_day = [
        forecast_errors(forecast.slice_days(day, day + 1), cleared.slice_days(day, day + 1))
        for day in range(len(cleared.days))
    ]
    return {market: np.array([day[market] for day in by_day], float) for market in by_day[0]}


def _sums_since(firsts: Ints, per_day: Floats) -> Floats:
    """Return, for each day, the sum of the values from its entry in `firsts` up to that day."""
    running = np.append(0.0, per_day.cumsum())
    sums: Floats = running[1:] - running[firsts]
    return sums


def _ratio(part: Floats, whole: Floats) -> Floats:
    """Return the part over the whole, or NaN where the whole is not above zero."""
    ratio: Floats = np.divide(part, whole, np.full_like(part, np.nan), where=whole > 0)
    return ratio
