"""The fitted interest: how likely a user is to rate an item at all, up to a factor."""

from dataclasses import asdict, dataclass

from cmc_spark.matrix.cells import Cells, Grid, Parameters
from cmc_spark.matrix.records import Array, Located
from cmc_spark.solvers.interest.neighbours import Neighbours, as_matrix
from cmc_spark.solvers.interest.trend import Trend


@dataclass(frozen=True)
class ItemItemCells(Located):
    """Cells whose item-item scores are already known."""

    item_item: Array


@dataclass(frozen=True)
class Interest:
    """The sum of three parts, none of which is negative.

    They are a share of the factors' dot product, the remaining share of the item-item
    score, and a weight times the item's number of ratings. A trend multiplies the sum.
    """

    count_weight: float
    has_factors: bool = False
    factor_share: float = 1.0
    power: float = 1.0  # of the interest, to which a user's picks are proportional
    is_prediction: bool = False  # as for implicit feedback, whose factors are the completion's
    neighbours: Neighbours | None = None
    trend: Trend | None = None

    def saved(self) -> tuple[dict, dict[str, Parameters]]:
        numbers = {name: value for name, value in vars(self).items() if name != "neighbours"}
        numbers["trend"] = self.trend and asdict(self.trend)
        if self.neighbours is None:
            return numbers, {}
        return numbers, {
            "neighbours": {"lenders": self.neighbours.indices, "weights": self.neighbours.weights}
        }

    @classmethod
    def restored(cls, numbers: dict, tables: dict[str, Parameters]) -> "Interest":
        table = tables.get("neighbours")
        numbers = numbers | {
            "trend": Trend.restored(saved) if (saved := numbers.get("trend")) else None
        }
        return cls(
            **numbers, neighbours=Neighbours(table["lenders"], table["weights"]) if table else None
        )

    @property
    def factors(self) -> str:
        """Return the name of the parameter that holds the factors."""
        return "factors" if self.is_prediction else "interest"

    def _item_item(self, neighbours: Neighbours, cells: Cells) -> Array:
        if isinstance(cells.given, ItemItemCells):
            return cells.given.item_item.astype(float)
        history, place = cells.users["history"], cells.items["place"]
        if not isinstance(cells, Grid):
            return neighbours.item_item(history, place)
        rated = as_matrix(history, neighbours.n_places)
        return neighbours.item_item_grid(rated, place).astype(float)

    def of(self, cells: Cells) -> Array:
        interest = self.count_weight * cells.item("count")
        if self.has_factors:
            interest = interest + self.factor_share * cells.dot(self.factors).clip(0)
        if self.neighbours:
            interest = interest + (1 - self.factor_share) * self._item_item(self.neighbours, cells)
        if self.trend:
            interest = interest * self.trend.of(cells.item)
        return interest
