"""Charts as data. Only a report draws them, so no other output waits for matplotlib."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from crosstide.model.arrays import Floats

# None leaves a gap.
Values = Sequence[float | None] | Floats


@dataclass(frozen=True, kw_only=True)
class Chart:
    title: str
    caption: str = ""
    x_label: str = ""
    y_label: str = ""
    # Horizontal reference lines, by label. None is left out.
    levels: Mapping[str, float | None] = field(default_factory=dict)
    is_wide: bool = False


@dataclass(frozen=True)
class Mark:
    label: str
    x: float
    y: float


@dataclass(frozen=True, kw_only=True)
class Lines(Chart):
    x: Values
    series: Mapping[str, Values]
    marks: Sequence[Mark] = ()
    y_top: float | None = None
    from_zero: bool = True


@dataclass(frozen=True, kw_only=True)
class Bars(Chart):
    categories: Sequence[str]
    series: Mapping[str, Values]
    # Writes each bar's value on it, in this format.
    value_spec: str = ""


@dataclass(frozen=True, kw_only=True)
class Histogram(Chart):
    values: Floats
    # Vertical lines, by label.
    marks: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Scatter(Chart):
    """Drawn with the line on which both are equal."""

    x: Floats
    y: Floats


@dataclass(frozen=True, kw_only=True)
class HeatMap(Chart):
    """Row 0 is at the bottom. Ticks are by position, where cell `i` spans `i` to `i + 1`."""

    values: Floats
    x_ticks: Mapping[float, str]
    y_ticks: Mapping[float, str]
    unit: str
    is_signed: bool = False
