"""The fitted interest: how likely a user is to rate an item at all, up to a factor."""

from dataclasses import dataclass

from cmc_spark.core.matrix.cells import Cells
from cmc_spark.core.matrix.records import Array


@dataclass(frozen=True)
class Interest:
    """interest = max(the factors' dot product, 0) + a weight x the item's number of ratings"""

    count_weight: float
    items_are_rows: bool
    has_factors: bool = False

    def of_counts(self, row_count: Array, column_count: Array) -> Array:
        return self.count_weight * (row_count if self.items_are_rows else column_count)

    def of(self, cells: Cells) -> Array:
        popularity = self.of_counts(cells.row("count"), cells.column("count"))
        return popularity + cells.dot("interest").clip(0) if self.has_factors else popularity
