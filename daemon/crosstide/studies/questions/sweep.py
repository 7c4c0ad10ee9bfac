"""`study sweep`: a grid over any numeric settings."""

import contextlib
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from crosstide.config.loader import with_settings
from crosstide.config.root import Config
from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.inputs.required import required_series
from crosstide.inputs.series import Inputs
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.curves import tidy
from crosstide.studies.cases.indices import Row
from crosstide.studies.cases.variants import Case
from crosstide.studies.reports import wording
from crosstide.studies.reports.findings import (
    Chart,
    Column,
    Findings,
    Headline,
    HeatMap,
    Lines,
    Table,
)
from crosstide.studies.reports.wording import Measure, eur

MAX_POINTS = 10_000
# Each is held in memory and sent to every worker.
MAX_INPUT_SETS = 100
_MOST_LINES = 6
_MOST_TICKS = 12
_DEFAULT_POWER_FACTORS = (0.5, 0.75, 1, 1.25, 1.5, 2)


@dataclass(frozen=True)
class Axis:
    """Settings that take each of these values together."""

    keys: tuple[str, ...]
    values: tuple[float, ...]

    @property
    def label(self) -> str:
        return " and ".join(self.keys)


def study_sweep(bench: Bench, axes: Sequence[Axis]) -> Findings:
    config, axes = bench.config, axes or [_power_axis(bench.config)]
    points = _points(axes)
    factors = [key for axis in axes for key in axis.keys if _means_factor(bench, key, axis.values)]
    configs = [with_settings(config, _with_factors(point, factors)) for point in points]
    cases, inputs = _cases(bench, configs)
    results = bench.evaluate(cases, inputs=inputs)
    rows: list[Row] = [point | result for point, result in zip(points, results, strict=True)]
    has_npv = all(row["npv_eur"] is not None for row in rows)
    key = "npv_eur" if has_npv else "yearly_net_revenue_eur"
    # To the cent, so that the first of equals wins. Batteries that lose money all have one NPV.
    ranks = [(round(row[key], 2), round(row["yearly_net_revenue_eur"], 2)) for row in rows]
    best = ranks.index(max(ranks))
    unchanged = "Only the swept settings change"
    if "battery.investment_eur" not in points[0]:
        unchanged += ": the investment does not follow the battery's size or power"
    return Findings(
        study="sweep",
        question="Which settings pay best?",
        answer=_answer(axes, rows, rows[best], has_npv),
        tables=[Table("Every point", _columns(axes, configs), rows)],
        results={"best": points[best], "best_by": key},
        headlines=[
            *(
                Headline(f"Best {axis.label}", f"{points[best][axis.keys[0]]:,.12g}")
                for axis in axes
            ),
            Headline("Revenue after wear", eur(rows[best]["yearly_net_revenue_eur"]), "a year"),
        ],
        charts=list(_charts(axes, rows, best)),
        assumptions=[
            f"{unchanged}. The assumptions below are those of the best point.",
            *(f"{key} multiplies the values after their unit is converted." for key in factors),
            *wording.common_assumptions(configs[best], rows[best]["days"]),
            *wording.value_assumptions(configs[best]),
        ],
        unanswered=wording.missing_settings(configs[best]),
    )


def _power_axis(config: Config) -> Axis:
    """Return powers around the present rating, without those too small for the blocked power."""
    keys, battery = ("battery.charge_mw", "battery.discharge_mw"), config.battery
    values = []
    for factor in _DEFAULT_POWER_FACTORS:
        power_mw = tidy(factor * (max(battery.charge_mw, battery.discharge_mw) or 1))
        with contextlib.suppress(InputError):
            with_settings(config, dict.fromkeys(keys, power_mw))
            values.append(power_mw)
    return Axis(keys, tuple(values))


def _points(axes: Sequence[Axis]) -> list[dict[str, float]]:
    keys = [key for axis in axes for key in axis.keys]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"--set: {repeated[0]} is given twice")
    if (count := math.prod(len(axis.values) for axis in axes)) > MAX_POINTS:
        raise InputError(f"--set: the grid has {count:,} points, and at most {MAX_POINTS:,} fit")
    return [
        {key: value for axis, value in zip(axes, values, strict=True) for key in axis.keys}
        for values in product(*(axis.values for axis in axes))
    ]


def _means_factor(bench: Bench, key: str, values: Sequence[float]) -> bool:
    """Return whether this is a file's `scale` whose values leave out the conversion of its unit.

    A scale replaces that conversion. So 0.8, 1 and 1.2 on prices in ct/kWh are meant as factors,
    and 8, 10 and 12 as scales: the reading that stays nearer the configured series is taken.
    """
    if not key.endswith(".scale"):
        return False
    middle = float(np.median(np.abs(values))) or 1.0
    as_factor = with_settings(bench.config, _with_factors({key: middle}, [key]))
    if _converting(as_factor) != _converting(bench.config):
        return False  # the configuration has a scale of its own, which the sweep replaces
    try:
        as_scale = with_settings(bench.config, {key: middle})
        if _converting(as_scale) == _converting(bench.config):
            return False  # a provider's scale is a factor already
        distance = _distance(bench, as_scale)
    except InputError:  # a scale cannot stand beside this file's unit or offset
        return True
    return _distance(bench, as_factor) < distance - 1e-9


def _with_factors(point: Mapping[str, float], factors: Sequence[str]) -> dict[str, float | None]:
    changes: dict[str, float | None] = dict(point)
    for key in factors:
        changes |= {key: None, key.removesuffix("scale") + "factor": point[key]}
    return changes


def _converting(config: Config) -> tuple[bool, ...]:
    """Return for each file whether its unit is converted. `scale = 1` equals no scale otherwise."""
    sources = (spec for need in required_series(config) for spec in need.sources)
    return tuple(spec.converts_unit for spec in sources if isinstance(spec, FileSpec))


def _distance(bench: Bench, config: Config) -> float:
    """Return by how many orders of magnitude its series differ from the configured ones."""
    logging.disable(logging.WARNING)  # a trial's warnings are about settings that nobody gave
    try:
        tried = bench.gather(config, bench.inputs.days)
    finally:
        logging.disable(logging.NOTSET)
    sizes = [
        [np.nansum(abs(inputs.series(name).values)) + 1e-30 for name in bench.inputs.by_name]
        for inputs in (bench.inputs, tried)
    ]
    return float(abs(np.diff(np.log10(sizes), axis=0)).sum())


def _cases(bench: Bench, configs: Sequence[Config]) -> tuple[list[Case], list[Inputs]]:
    """Return the cases and their inputs, which are gathered anew if a setting shapes a series."""

    def sources(config: Config) -> object:
        needs = tuple(required_series(config))
        # An estimated rent is the spread that is left after the links' losses.
        is_estimated = any(need.uses("spread") for need in needs)
        losses = tuple(link.efficiency for link in config.links.values() if is_estimated)
        return needs, _converting(config), losses, config.island, config.planning.lookahead_days

    distinct = {sources(bench.config): bench.config} | {sources(each): each for each in configs}
    if len(distinct) > MAX_INPUT_SETS + 1:
        raise InputError(f"--set: settings that change a series may have {MAX_INPUT_SETS} points")
    position = {key: n for n, key in enumerate(distinct)}
    _, *others = distinct.values()
    inputs = [bench.inputs, *(bench.gather(each, bench.inputs.days) for each in others)]
    return [Case(each, inputs_index=position[sources(each)]) for each in configs], inputs


def _answer(axes: Sequence[Axis], rows: Sequence[Row], best: Row, has_npv: bool) -> str:
    setting = wording.listed([f"{axis.label} at {best[axis.keys[0]]:,.12g}" for axis in axes])
    yearly_eur = [row["yearly_net_revenue_eur"] for row in rows]
    by = "net present value" if has_npv else "revenue after wear"
    value = f", for an NPV of {eur(best['npv_eur'])}" if has_npv else ""
    return (
        f"Of {wording.counted(len(rows), 'point')}, the best by {by} has {setting}. There the "
        f"battery {wording.earns(best['yearly_net_revenue_eur'])} a year after wear{value}. Over "
        f"all points, that revenue ranges from {min(yearly_eur):,.0f} to {eur(max(yearly_eur))}."
    )


def _columns(axes: Sequence[Axis], configs: Sequence[Config]) -> list[Column]:
    swept = (Column(a.keys[0], a.keys[0] + (" etc." if a.keys[1:] else ""), ",.12g") for a in axes)
    life = wording.CYCLES_COLUMN, wording.PAYBACK_COLUMN
    return [*swept, *wording.revenue_columns(*configs), *life, *wording.VALUE_COLUMNS]


def _charts(axes: Sequence[Axis], rows: Sequence[Row], best: int) -> Iterator[Chart]:
    """Yield charts over the first two axes, with any others at their best."""
    shape = [len(axis.values) for axis in axes]
    others = math.prod(shape[2:])
    caption = "The other settings are at their best values." if axes[2:] else ""
    earnings = Measure("yearly_net_revenue_eur", "Revenue after wear", "EUR a year")
    npv = Measure("npv_eur", "Net present value", "EUR")
    for key, title, unit, _ in (earnings, wording.CYCLES, wording.PAYBACK, npv):
        values = [row[key] for row in rows[best % others :: others]]
        plane = np.array(values, dtype=float).reshape(shape[0], -1).T
        if np.isnan(plane).all():
            continue
        named: Row = {"title": title, "caption": caption, "x_label": axes[0].label}
        if len(plane) <= _MOST_LINES:
            labels = [f"{axis.label} = {v:,.12g}" for axis in axes[1:2] for v in axis.values]
            series = dict(zip(labels or [title], plane, strict=True))
            yield Lines(**named, y_label=unit, x=axes[0].values, series=series)
        else:
            x, y = map(_ticks, axes[:2])
            yield HeatMap(
                **named, y_label=axes[1].label, values=plane, x_ticks=x, y_ticks=y, unit=unit
            )


def _ticks(axis: Axis) -> dict[float, str]:
    ticks = [(n + 0.5, f"{value:,.12g}") for n, value in enumerate(axis.values)]
    return dict(ticks[:: math.ceil(len(ticks) / _MOST_TICKS)])
