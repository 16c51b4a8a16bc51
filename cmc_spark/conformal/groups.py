"""Groups of users or items, defined without the calibration ratings."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cmc_spark.matrix.cells import Cells
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import CountHistogram
from cmc_spark.parts import Part

COUNT_GROUPS = {"user-activity": "user", "item-popularity": "item"}


class Groups(Part, ABC):
    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def of(self, cells: Cells) -> Array: ...


@dataclass(frozen=True)
class Ungrouped(Groups, kind="none"):
    @property
    def names(self) -> list[str]:
        return ["all"]

    def of(self, cells: Cells) -> Array:
        return np.array(0)


@dataclass(frozen=True)
class CountGroups(Groups, kind="counts"):
    """Quartiles of ids by their number of training ratings; ties can merge quartiles."""

    side: str
    starts: list[int]  # the lowest count of every group but the first

    @classmethod
    def quartiles(cls, side: str, ids: CountHistogram) -> "CountGroups":
        ids_up_to = np.cumsum(ids.sizes)
        ends = np.searchsorted(ids_up_to, ids_up_to[-1] * np.array([0.25, 0.5, 0.75]))
        return cls(
            side, [int(ids.counts[n]) + 1 for n in np.unique(ends) if n + 1 < len(ids_up_to)]
        )

    @property
    def names(self) -> list[str]:
        lows = [0, *self.starts]
        closed = [
            f"{low:,} to {following - 1:,}" if low < following - 1 else f"{low:,}"
            for low, following in zip(lows, self.starts, strict=False)
        ]
        return [f"{span} training ratings" for span in (*closed, f"{lows[-1]:,} or more")]

    def of_counts(self, counts: Array) -> Array:
        return np.searchsorted(self.starts, counts, side="right")

    def of(self, cells: Cells) -> Array:
        return self.of_counts(cells.of(self.side, "count"))


@dataclass(frozen=True)
class CatalogueGroups(Groups, kind="catalogue"):
    """The values of a catalogue's column. Group 0 holds the ids that have none."""

    side: str
    values: list[str]

    @property
    def names(self) -> list[str]:
        return ["(no value)", *self.values]

    def of(self, cells: Cells) -> Array:
        return cells.of(self.side, "group")
