"""What a study gives back: an answer, a table and charts as data, for any kind of output."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.studies.cases.indices import Row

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

    @property
    def is_empty(self) -> bool:
        return False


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

    @property
    def is_empty(self) -> bool:
        """Whether no line has a point, as in the payback chart of a battery that never pays."""
        return bool(np.isnan(np.array(list(self.series.values()), dtype=float)).all())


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
    """A scatter chart, drawn with the line on which both values are equal."""

    x: Floats
    y: Floats


@dataclass(frozen=True, kw_only=True)
class HeatMap(Chart):
    """A heat map with row 0 at the bottom. For ticks, cell `i` spans `i` to `i + 1`."""

    values: Floats
    x_ticks: Mapping[float, str]
    y_ticks: Mapping[float, str]
    unit: str
    is_signed: bool = False
    from_zero: bool = False


SCHEMA_VERSION = 1


@dataclass(frozen=True)
class Column:
    key: str
    label: str
    # As for `format`; empty for text.
    spec: str = ",.0f"


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[Column]
    rows: Sequence[Row]

    @property
    def shown_columns(self) -> list[Column]:
        """The columns that have something in them."""
        return [c for c in self.columns if any(row.get(c.key) is not None for row in self.rows)]

    @property
    def cells(self) -> list[list[str]]:
        columns = self.shown_columns
        return [[cell(row.get(c.key), c.spec) for c in columns] for row in self.rows]


@dataclass(frozen=True)
class Headline:
    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Findings:
    study: str
    question: str
    answer: str
    tables: Sequence[Table]
    results: Row = field(default_factory=dict)
    headlines: Sequence[Headline] = ()
    charts: Sequence[Chart] = ()
    assumptions: Sequence[str] = ()
    unanswered: Sequence[str] = ()
    # The rows of the JSON and the CSV, where they are not the first table's.
    all_rows: Sequence[Row] | None = None
    # The rows of the CSV, where it holds more than those.
    csv_rows: Sequence[Row] | None = None

    @property
    def rows(self) -> Sequence[Row]:
        return self.all_rows or self.tables[0].rows

    def document(self, provenance: Row) -> Row:
        return {
            "schema_version": SCHEMA_VERSION,
            "study": self.study,
            "answer": self.answer,
            **self.results,
            "rows": list(self.rows),
            "unanswered": list(self.unanswered),
            "assumptions": list(self.assumptions),
            **provenance,
        }

    def flat_rows(self, provenance: Row) -> list[Row]:
        label = {"synthetic": True} if provenance["synthetic"] else {}
        return [dict(flattened(row)) | label for row in self.csv_rows or self.rows]


def flattened(row: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a row's nested values under dotted keys."""
    for key, value in row.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def cell(value: Any, spec: str) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    text = format(value, spec)
    return text.removeprefix("-") if not text.strip("-0.,%") else text
