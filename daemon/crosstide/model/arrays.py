"""Array types. Steps are always the last axis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Columns:
    """Arrays over the same steps. A field may also hold further columns, or None."""

    def take(self, index: slice | Ints) -> Self:
        def taken(value: Any) -> Any:
            return (
                value[..., index] if isinstance(value, np.ndarray) else value and value.take(index)
            )

        return type(self)(*(taken(getattr(self, field.name)) for field in fields(self)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        def joined(values: list[Any]) -> Any:
            if isinstance(values[0], np.ndarray):
                return np.concatenate(values, axis=-1)
            return values[0] and values[0].join(values)

        return cls(*(joined([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def arrays(self) -> Iterator[tuple[str, Any]]:
        """Yield each array with its name. Those of nested columns have dotted names."""
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), Columns):
                yield from ((f"{field.name}.{name}", each) for name, each in value.arrays())
            elif value is not None:
                yield field.name, value


def ranges(starts: Ints, counts: Ints) -> Ints:
    """Return `range(start, start + count)` for each pair, joined into one array."""
    before = np.cumsum(counts) - counts
    return np.repeat(starts - before, counts) + np.arange(counts.sum())


def offsets_of(counts: Ints) -> Ints:
    """Return where each run of these lengths starts, followed by the total."""
    return np.concatenate(([0], np.cumsum(counts))).astype(np.int64)


def index_at(start_s: Ints, at_s: Ints) -> Ints:
    """Return the index of the step that each instant lies in."""
    return np.searchsorted(start_s, at_s, side="right") - 1
