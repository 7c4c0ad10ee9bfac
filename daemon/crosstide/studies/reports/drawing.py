"""Drawing charts as SVG that can stand inside a page. Labels stay text, and are never parsed."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from crosstide.studies.reports.findings import Bars, Chart, HeatMap, Histogram, Lines, Scatter

INK, MUTED, GRID = "#17242e", "#566572", "#e4e9ed"
# Told apart with any common colour blindness.
BLUE, ORANGE, GREEN, PURPLE, GOLD, GREY = (
    "#14629c",
    "#d9662b",
    "#2a9d7c",
    "#8c6bb1",
    "#c9a227",
    "#7b8794",
)
_PALETTE = (BLUE, ORANGE, GREEN, PURPLE, GOLD, GREY)
_SCENARIO_COLOURS = {"C1": GREY, "C2": GREEN, "C3": BLUE, "K1": ORANGE}
_SIGNED = LinearSegmentedColormap.from_list("signed", [BLUE, "#ffffff", ORANGE])
_UNSIGNED = LinearSegmentedColormap.from_list("unsigned", ["#eaf2f8", BLUE, "#0a2740"])
_MOST_CATEGORY_LABELS = 24
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "crosstide",
    "text.parse_math": False,
    "font.size": 9.5,
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": "#b9c3cb",
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": GRID,
    **{f"axes.spines.{side}": False for side in ("top", "right", "left")},
    **{f"{axis}tick.color": MUTED for axis in "xy"},
    "ytick.major.size": 0,
    "legend.frameon": False,
}


def svg(chart: Chart, prefix: str) -> str:
    """Return the chart as SVG. `prefix` keeps the ids of a page's charts apart."""
    stream = io.StringIO()
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        # The browser sets the text, in a font that has the glyph; a crowded layout is still drawn.
        warnings.filterwarnings("ignore", r"Glyph \d+|.*constrained_layout|Matplotlib currently")
        figure = Figure(figsize=(10.6, 3.2) if chart.is_wide else (5.1, 3.5), layout="constrained")
        _draw(figure.subplots(), chart)
        no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(stream, format="svg", dpi=150, metadata=no_metadata)
    text = stream.getvalue()
    # Only tags are touched: the same characters in a label are the user's text.
    return re.sub(r"<[^>]+>", lambda tag: _inline(tag[0], prefix), text[text.index("<svg") :])


def _inline(tag: str, prefix: str) -> str:
    tag = re.sub(r' xmlns(:\w+)?="[^"]*"', "", tag)
    return re.sub(r'( id="|href="#|url\(#)', rf"\g<1>{prefix}-", tag)


def _draw(axes: Axes, chart: Chart) -> None:
    axes.set(xlabel=_short(chart.x_label, 70), ylabel=_short(chart.y_label, 48))
    axes.xaxis.set_major_formatter(FuncFormatter(_tick))
    axes.yaxis.set_major_formatter(FuncFormatter(_tick))
    painters: dict[type, Any] = {
        Lines: _lines,
        Bars: _bars,
        Histogram: _histogram,
        Scatter: _scatter,
        HeatMap: _heat_map,
    }
    levels = {
        label: axes.axhline(level, color=INK, linewidth=1, linestyle=(0, (4, 3)), zorder=3)
        for label, level in chart.levels.items()
        if level is not None
    }
    named = painters[type(chart)](axes, chart)
    _legend(axes, (named if len(named) > 1 or isinstance(chart, Histogram) else {}) | levels)


def _legend(axes: Axes, named: Mapping[str, Any]) -> None:
    if named:
        labels = [_short(label, 60) for label in named]
        columns = max(1, min(len(named), 3, 76 // (max(map(len, labels)) + 6)))
        axes.figure.legend(
            list(named.values()), labels, loc="outside lower center", ncols=columns, fontsize=9
        )


def _lines(axes: Axes, chart: Lines) -> dict[str, Any]:
    named: dict[str, Any] = {}
    x = np.array(chart.x, dtype=float)
    curves = np.array(list(chart.series.values()), dtype=float)
    for n, label in enumerate(chart.series):
        covers_another = any(np.allclose(curves[n], other, rtol=2e-3) for other in curves[:n])
        (named[label],) = axes.plot(
            x,
            curves[n],
            color=_SCENARIO_COLOURS.get(label.partition(":")[0], _PALETTE[n % len(_PALETTE)]),
            linestyle=(0, (2, 2)) if covers_another else "-",
            linewidth=1.8,
            marker="o" if x.size <= 30 else "",
            markersize=3,
        )
    shapes = dict(zip(dict.fromkeys(mark.label for mark in chart.marks), "oDs^", strict=False))
    for mark in chart.marks:
        (named[mark.label],) = axes.plot(
            mark.x, mark.y, shapes[mark.label], color=INK, markerfacecolor="white", markersize=6.5
        )
    bottom, top = axes.get_ylim()
    if chart.from_zero and axes.dataLim.y0 >= 0:
        bottom, top = 0, max(top, 1.06 * axes.dataLim.y1)
    elif bottom < 0 < top:
        axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.set_ylim(bottom, min(top, chart.y_top or top))
    return named


def _bars(axes: Axes, chart: Bars) -> dict[str, Any]:
    named: dict[str, Any] = {}
    count, width = len(chart.categories), 0.72 / len(chart.series)
    for n, (label, values) in enumerate(chart.series.items()):
        own = _SCENARIO_COLOURS if len(chart.series) == 1 else {}
        colours = [own.get(category, _PALETTE[n]) for category in chart.categories]
        x, heights = np.arange(count) - 0.36 + (n + 0.5) * width, np.array(values, dtype=float)
        named[label] = axes.bar(x, np.nan_to_num(heights), width * 0.94, color=colours)
        if chart.value_spec and count * len(chart.series) <= 8:
            texts = ["never" if np.isnan(h) else format(h, chart.value_spec) for h in heights]
            backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
            axes.bar_label(named[label], texts, padding=3, fontsize=9, bbox=backing, zorder=4)
    every = math.ceil(count / _MOST_CATEGORY_LABELS)
    labels = [_short(category, 18) for category in chart.categories[::every]]
    tilt: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(0, count, every), labels, **(tilt if len("  ".join(labels)) > 56 else {}))
    axes.set_xlim(-0.6 - (count < 2) * 0.6, count - 0.4 + (count < 2) * 0.6)
    axes.margins(y=0.1)
    return named


def _histogram(axes: Axes, chart: Histogram) -> dict[str, Any]:
    values, middle = chart.values, float(chart.values.mean())
    # Runs that are all alike, bar rounding, leave no range to divide.
    least = max(abs(middle), 1) * 1e-3
    span = (middle - least, middle + least) if np.ptp(values) < least else None
    bins = int(np.clip(math.sqrt(values.size), 5, 40))
    axes.hist(values, bins, range=span, color=BLUE, edgecolor="white", linewidth=0.5)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    dashes = ((0, (4, 3)), "-", (0, (1, 1.5)))
    return {
        f"{label}: {at:,.{0 if abs(at) >= 100 else 2}f}": axes.axvline(at, color=ORANGE, ls=dash)
        for (label, at), dash in zip(chart.marks.items(), dashes, strict=False)
    }


def _scatter(axes: Axes, chart: Scatter) -> dict[str, Any]:
    dots: Any = {"color": BLUE, "alpha": 0.2, "markersize": 2.5, "markeredgewidth": 0}
    axes.plot(chart.x, chart.y, "o", rasterized=True, **dots)
    middle = float(np.nanmean(chart.x))
    axes.axline((middle, middle), slope=1, color=ORANGE, linewidth=1.2)
    return {}


def _heat_map(axes: Axes, chart: HeatMap) -> dict[str, Any]:
    rows, columns = chart.values.shape
    reach = float(np.nanmax(abs(chart.values))) or 1.0
    image = axes.imshow(
        chart.values,
        cmap=(_SIGNED if chart.is_signed else _UNSIGNED).with_extremes(bad="#c3cad0"),
        norm=CenteredNorm(halfrange=reach) if chart.is_signed else None,
        vmin=0 if chart.from_zero else None,
        aspect="auto",
        origin="lower",
        interpolation="nearest",
        extent=(0, columns, 0, rows),
    )
    axes.grid(visible=False)
    axes.set_xticks(list(chart.x_ticks), list(chart.x_ticks.values()))
    axes.set_yticks(list(chart.y_ticks), list(chart.y_ticks.values()))
    bar = axes.figure.colorbar(image, label=chart.unit, format=FuncFormatter(_tick), pad=0.015)
    bar.outline.set_visible(False)
    return {}


def _tick(value: float, position: Any = None) -> str:
    return f"{round(value, 9) + 0.0:,.12g}"


def _short(label: str, most: int) -> str:
    return label if len(label) <= most else textwrap.wrap(label, most - 1)[0] + "…"
