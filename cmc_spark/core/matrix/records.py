"""Records of parallel arrays: the cells that are asked about, and the entries that are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

Array = np.ndarray


@dataclass(frozen=True)
class Record:
    """Named arrays with one element per cell. A field without a dimension holds for every cell."""

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> Self:
        """Build a record from a table's columns, and pass over those that it has no field for."""
        return cls(**{one.name: arrays[one.name] for one in fields(cls) if one.name in arrays})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = parts[0].arrays()
        joined = {name: np.concatenate([getattr(one, name) for one in parts]) for name in names}
        return replace(parts[0], **joined)

    def arrays(self) -> dict[str, Array]:
        """Return the fields that have an element per cell, as a table's columns."""
        return {name: one for name, one in vars(self).items() if one is not None and one.ndim}

    def __getitem__(self, which: Array | slice) -> Self:
        return replace(self, **{name: one[which] for name, one in self.arrays().items()})


@dataclass(frozen=True, kw_only=True)
class Given(Record):
    """The caller's own values for cells: another model's output, and known probabilities."""

    prediction: Array | None = None
    scale: Array | None = None
    probability: Array | None = None


@dataclass(frozen=True)
class Pairs(Given):
    row: Array
    column: Array


@dataclass(frozen=True)
class Entries(Pairs):
    value: Array
    draw: Array | None = None  # decides the split; without one, every entry trains
    weight: Array | None = None
    time: Array | None = None
