"""Published rows, kept as columns.

A column is declared once, as a field. Its rows in JSON and CSV, its place in OpenAPI, and cutting
and joining all follow from that.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import groupby
from typing import Any, ClassVar, Literal, NamedTuple, Self, get_args

import numpy as np
from pydantic import Field, create_model

from crosstide.model.arrays import Bools, Floats, Ints
from crosstide.model.schedule import Schedule
from crosstide.model.settings import PUBLISHED, Time

# Enough for a battery of a few kWh, and it hides floating-point dust.
DECIMALS = 9

Axis = Literal["markets", "links", "reserves"]
Reader = Callable[[Schedule], Floats | None]
_ROW_MODELS: dict[type, Any] = {}


class Column(NamedTuple):
    # None for one that is filled in later. A row in which a column is NaN leaves it out.
    of: Reader | None
    meaning: str | None
    # With an axis it has a row for each market, link or reserve: NaN while that is not listed.
    per: Axis | None
    key: str
    is_nullable: bool
    # Money or energy that adds up over time, so that a step that is cut keeps its share.
    is_sum: bool
    # Only some schedules have it, and `of` gives None for the others.
    is_optional: bool
    name: str = ""


def column(
    of: Reader | None = None,
    meaning: str | None = None,
    *,
    per: Axis | None = None,
    key: str = "",
    is_nullable: bool = False,
    is_sum: bool = False,
    is_optional: bool = False,
) -> Any:
    """Declare a column. `key` is its published name, where that is not the field's."""
    declared = Column(of, meaning, per, key, is_nullable, is_sum, is_optional)
    return field(metadata={"column": declared})


def rounded(value: float) -> float:
    return round(float(value), DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0


def all_rounded(values: Floats) -> Floats:
    return values.round(DECIMALS) + 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    # A row's name in OpenAPI; and, where each market and link has an object in the row, theirs.
    ROW: ClassVar[str]
    NESTED: ClassVar[Mapping[Axis, str]] = {}
    TIMES: ClassVar[tuple[str, ...]] = ("start",)

    start_s: Ints
    markets: tuple[str, ...]
    links: tuple[str, ...]
    reserves: tuple[str, ...]

    def __len__(self) -> int:
        return self.start_s.size

    @classmethod
    def of(cls, schedule: Schedule, is_exact: bool = False) -> Self:
        problem = schedule.problem
        names: dict[str, Any] = {"markets": problem.market_names, "links": problem.link_names}
        names["reserves"] = tuple(each.name for each in problem.reserves)
        arrays: dict[str, Any] = {
            f"{key}_s": getattr(problem.steps, f"{key}_s") for key in cls.TIMES
        }
        for each in columns_of(cls):
            shape = (*([len(names[each.per])] if each.per else []), problem.hours.size)
            if (values := each.of(schedule) if each.of else None) is None:
                values = np.broadcast_to(np.nan, shape)
            arrays[each.name] = values if is_exact else all_rounded(values)
        return cls(**arrays, **names)

    def take(self, steps: slice | Ints) -> Self:
        arrays: dict[str, Any] = {name: getattr(self, name)[..., steps] for name in self._arrays()}
        return replace(self, **arrays)

    def with_values(self, where: Bools, values: Mapping[str, Floats | float]) -> Self:
        """Return the table with these columns' values replaced in the chosen steps."""
        arrays: dict[str, Any] = {
            name: np.where(where, each, getattr(self, name)) for name, each in values.items()
        }
        return replace(self, **arrays)

    def followed_by(self, other: Self) -> Self:
        """Return the two tables joined. A market, link or reserve may be in only one."""
        joined: dict[str, Any] = {
            axis: tuple(dict.fromkeys(getattr(self, axis) + getattr(other, axis)))
            for axis in get_args(Axis)
        }
        for name, per in self._arrays().items():
            parts = (
                each.rows_for(name, per, joined[per]) if per else getattr(each, name)
                for each in (self, other)
            )
            joined[name] = np.concatenate([*parts], axis=-1)
        return replace(self, **joined)

    def rows_for(self, name: str, per: Axis, wanted: Sequence[str]) -> Floats:
        """Return a column's rows for these markets or links, with NaN for one it lacks."""
        own = dict(zip(getattr(self, per), getattr(self, name), strict=True))
        rows = [own.get(each, np.full(len(self), np.nan)) for each in wanted]
        return np.reshape(rows, (len(wanted), len(self)))

    def to_columns(self) -> dict[str, list[object]]:
        """Return flat columns, as for CSV. Every market and link must be in every row."""
        published = ((path[0], cells) for path, cells, shown in self._cells() if shown.any())
        return dict(published)

    def to_json(self) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [{} for _ in range(len(self))]
        for (*groups, key), cells, shown in self._cells():
            for index in np.flatnonzero(shown).tolist():
                row = rows[index]
                for group in groups:
                    row = row.setdefault(group, {})
                row[key] = cells[index]
        return [row | {axis: row.get(axis, {}) for axis in self.NESTED} for row in rows]

    @classmethod
    def from_json(cls, rows: Sequence[Mapping[str, Any]]) -> Self:
        names: dict[str, Any] = {axis: cls._names_in(rows, axis) for axis in get_args(Axis)}
        arrays: dict[str, Any] = {
            f"{key}_s": np.array([row[key][:-1] for row in rows], "datetime64[s]").astype(np.int64)
            for key in cls.TIMES
        }
        for each in columns_of(cls):
            paths = [cls._path(each, name) for name in (names[each.per] if each.per else [""])]
            cells = np.array([[_cell(row, path) for row in rows] for path in paths], float)
            arrays[each.name] = cells.reshape(-1, len(rows)) if each.per else cells[0]
        return cls(**arrays, **names)

    @classmethod
    def __get_pydantic_core_schema__(cls, _: object, handler: Any) -> Any:
        """Describe the table to OpenAPI as a list of its rows."""
        if cls not in _ROW_MODELS:  # one class, or OpenAPI would have two components of its name
            _ROW_MODELS[cls] = _row_model(cls)
        return handler.generate_schema(list[_ROW_MODELS[cls]])  # type: ignore[valid-type]

    def _arrays(self) -> dict[str, Axis | None]:
        times = dict.fromkeys(f"{key}_s" for key in self.TIMES)
        return times | {each.name: each.per for each in columns_of(type(self))}

    def _cells(self) -> Iterator[tuple[tuple[str, ...], list[object], Any]]:
        """Yield each key's path, its cells and the rows that have it, in published order."""
        for key in self.TIMES:
            texts = getattr(self, f"{key}_s").astype("datetime64[s]").astype(str).tolist()
            yield (key,), [f"{text}Z" for text in texts], np.ones(len(self), bool)
        for per, group in groupby(columns_of(type(self)), lambda each: each.per):
            columns = list(group)
            for index, name in enumerate(getattr(self, per) if per else [""]):
                rows = [getattr(self, each.name)[index if per else ...] for each in columns]
                for each, values in zip(columns, rows, strict=True):
                    shown = ~np.isnan(rows[0] if each.is_nullable else values)
                    cells = values.tolist() if shown.any() else []
                    if np.isnan(values).any():
                        cells = [cell if cell == cell else None for cell in cells]
                    yield self._path(each, name), cells, shown

    @classmethod
    def _path(cls, each: Column, name: str) -> tuple[str, ...]:
        if each.per is None:
            return (each.key,)
        return (each.per, name, each.key) if cls.NESTED else (f"{name}_{each.key}",)

    @classmethod
    def _names_in(cls, rows: Sequence[Mapping[str, Any]], axis: str) -> tuple[str, ...]:
        if cls.NESTED:
            return tuple(dict.fromkeys(name for row in rows for name in row.get(axis, ())))
        keys = dict.fromkeys(key for row in rows for key in row)
        # Every release writes an axis's first two columns. One alone could end some other key.
        first, second, *_ = (f"_{each.key}" for each in columns_of(cls) if each.per == axis)
        names = (key.removesuffix(second) for key in keys if key.endswith(second))
        return tuple(name for name in names if name + first in keys)


def columns_of(table: type[Table]) -> list[Column]:
    declared = ((each.name, each.metadata.get("column")) for each in fields(table))
    return [each._replace(name=name, key=each.key or name) for name, each in declared if each]


def _cell(row: Mapping[str, Any], path: Sequence[str]) -> float | None:
    for group in path[:-1]:
        row = row.get(group, {})
    return row.get(path[-1])


def _row_model(table: type[Table]) -> Any:
    def keys(per: Axis | None) -> dict[str, Any]:
        return {
            each.key: (
                float | None if each.is_nullable else float,
                Field(default_factory=float, description=each.meaning)
                if each.is_optional
                else Field(description=each.meaning),
            )
            for each in columns_of(table)
            if each.per == per and each.of
        }

    groups: dict[str, Any] = {
        axis: dict[str, create_model(name, __config__=PUBLISHED, **keys(axis))]  # type: ignore[misc]
        for axis, name in table.NESTED.items()
    }
    config, own = PUBLISHED.copy(), dict.fromkeys(table.TIMES, Time) | keys(None) | groups
    if not groups:
        config["json_schema_extra"] = {"additionalProperties": {"type": ["number", "null"]}}
    return create_model(table.ROW, __config__=config, __doc__=table.__doc__, **own)
