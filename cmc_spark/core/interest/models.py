"""The fitted interest: how likely a user is to rate an item at all, up to a factor."""

from dataclasses import asdict, dataclass

from cmc_spark.core.interest.neighbours import Neighbours, as_matrix
from cmc_spark.core.interest.trend import Trend
from cmc_spark.core.matrix.cells import Cells, Grid, Parameters
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array, Pairs


@dataclass(frozen=True)
class LentPairs(Pairs):
    """Cells whose loans from their neighbours are already added up."""

    lent: Array


@dataclass(frozen=True)
class Interest:
    """The sum of three parts, none of which is negative.

    They are a share of the factors' dot product, the remaining share of what the item's neighbours
    lend it, and a weight times the item's number of ratings. A trend multiplies the sum.
    """

    count_weight: float
    items_are_rows: bool
    has_factors: bool = False
    factor_share: float = 1.0
    power: float = 1.0  # of the interest, to which a user's picks are proportional
    is_prediction: bool = False  # as for implicit feedback, whose factors are the completion's
    neighbours: Neighbours | None = None
    trend: Trend | None = None

    def saved(self) -> tuple[dict, dict[str, Parameters]]:
        numbers = {name: one for name, one in vars(self).items() if name != "neighbours"}
        numbers["trend"] = self.trend and asdict(self.trend)
        if self.neighbours is None:
            return numbers, {}
        return numbers, {
            "neighbours": {"lenders": self.neighbours.lenders, "weights": self.neighbours.weights}
        }

    @classmethod
    def restored(cls, numbers: dict, tables: dict[str, Parameters]) -> "Interest":
        table = tables.get("neighbours")
        numbers = numbers | {
            "trend": Trend.restored(saved) if (saved := numbers.get("trend")) else None
        }
        return cls(**numbers, neighbours=Neighbours(**table) if table else None)

    @property
    def factors(self) -> str:
        """Return the name of the parameter that holds the factors."""
        return "factors" if self.is_prediction else "interest"

    def of_counts(self, row_count: Array, column_count: Array) -> Array:
        return self.count_weight * (row_count if self.items_are_rows else column_count)

    def _lent(self, neighbours: Neighbours, cells: Cells) -> Array:
        if isinstance(cells.given, LentPairs):
            return cells.given.lent.astype(float)
        users, items = Orientation(not self.items_are_rows).from_matrix(cells.rows, cells.columns)
        if not isinstance(cells, Grid):
            return neighbours.lent(users["history"], items["place"])
        lent = neighbours.lent_to_all(
            as_matrix(users["history"], neighbours.n_places), items["place"]
        )
        return (lent.T if self.items_are_rows else lent).astype(float)

    def of(self, cells: Cells) -> Array:
        interest = self.of_counts(cells.row("count"), cells.column("count"))
        if self.has_factors:
            interest = interest + self.factor_share * cells.dot(self.factors).clip(0)
        if self.neighbours:
            interest = interest + (1 - self.factor_share) * self._lent(self.neighbours, cells)
        if self.trend:
            interest = interest * self.trend.of(cells.row if self.items_are_rows else cells.column)
        return interest
