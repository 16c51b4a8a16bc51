"""Records of parallel arrays: the cells that are asked about, and the entries that are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

Array = np.ndarray
SIDES = ("user", "item")


@dataclass(frozen=True)
class Record:
    """Named arrays with one element per cell. A field without a dimension holds for every cell."""

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> Self:
        """Build a record from a table's columns, and pass over those that it has no field for."""
        return cls(
            **{field.name: arrays[field.name] for field in fields(cls) if field.name in arrays}
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = parts[0].arrays()
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **joined)

    def arrays(self) -> dict[str, Array]:
        """Return the fields that have an element per cell, as a table's columns."""
        return {
            name: array for name, array in vars(self).items() if array is not None and array.ndim
        }

    def __getitem__(self, which: Array | slice) -> Self:
        return replace(self, **{name: array[which] for name, array in self.arrays().items()})


@dataclass(frozen=True, kw_only=True)
class Given(Record):
    """The caller's own values for cells: another model's output, and known probabilities."""

    prediction: Array | None = None
    scale: Array | None = None
    probability: Array | None = None


@dataclass(frozen=True)
class Located(Given):
    """Cells by the positions of their user and their item in two tables of ids."""

    user: Array
    item: Array

    def of_side(self, side: str) -> Array:
        return self.user if side == "user" else self.item

    @property
    def keys(self) -> Array:
        """Return one number for each cell."""
        return (self.user.astype(np.int64) << 32) + self.item


@dataclass(frozen=True)
class Ratings(Located):
    value: Array
    weight: Array | None = None
    time: Array | None = None


@dataclass(frozen=True)
class Pairs(Given):
    """Cells as a solver sees them."""

    row: Array
    column: Array


@dataclass(frozen=True)
class Entries(Pairs):
    value: Array
    draw: Array | None = None  # decides the split; without one, every entry trains
    weight: Array | None = None
    time: Array | None = None
