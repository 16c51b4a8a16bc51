"""How alike two items are, by their factors' directions and by the neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.predictor import Predictor
from cmc_spark.errors import InputError
from cmc_spark.local.lists.ranking import leading, positions
from cmc_spark.local.lists.screening import TILE_CELLS, Ranked
from cmc_spark.local.tables import IdTable
from cmc_spark.matrix.cells import Parameters, select
from cmc_spark.matrix.records import Array
from cmc_spark.options.declarations import Option, between
from cmc_spark.solvers.interest.factors import directions, fading
from cmc_spark.solvers.interest.neighbours import Neighbours

SIMILAR_COLUMNS = ("similar_item", "similarity", "position")


@dataclass(frozen=True)
class Likeness:
    """The cosine of two items' vectors, faded where the second has few ratings.

    For an item with neighbours, it is averaged with their partial correlation over its largest.
    """

    names: list[str]  # of the parameters that make up a vector
    neighbours: Neighbours | None

    @classmethod
    def of(cls, predictor: Predictor, widths: dict[str, int]) -> "Likeness":
        """Use the interest if the items have one, and otherwise what predicts their ratings."""
        of_ratings = [name for name in widths if name.split("_")[0] == "factors" and widths[name]]
        names = ["interest"] if "interest" in widths else of_ratings
        neighbours = predictor.interest.neighbours if predictor.interest else None
        if not names and not neighbours:
            raise InputError(
                "This model has neither factors nor neighbours, so it knows no two items to be "
                "alike. Fit the default model on more ratings, or give a --rank."
            )
        return cls(names, neighbours)

    def _directions(self, items: Parameters) -> Array:
        vectors = np.hstack(
            [np.zeros((len(items["count"]), 0)), *(items[name] for name in self.names)]
        )
        return directions({"interest": vectors}) * (items["count"] > 0)[:, None]

    def _between(self, queries: Parameters, candidates: Parameters) -> Iterator[tuple[int, Array]]:
        faded = (fading(candidates) * self._directions(candidates)).T
        step = max(TILE_CELLS // faded.shape[1], 1)
        for start in range(0, len(queries["count"]), step):
            part = select(queries, slice(start, start + step))
            tile = self._directions(part) @ faded
            if self.neighbours and len(placed := np.flatnonzero(part["place"])):
                mutual = self.neighbours.mutual(part["place"][placed].astype(int))
                tile[placed] = (tile[placed] + mutual[:, candidates["place"].astype(int)]) / 2
            # Rounded, a similarity is the same in whichever tile it is worked out.
            yield start, tile.round(9)

    def most_alike(self, queries: Parameters, candidates: Parameters, own: Array, k: int) -> Ranked:
        """Return each query's k likest candidates but its `own`. Ties go to the most rated one."""
        by_count, found = np.argsort(-candidates["count"], kind="stable"), []
        own = np.where(own < 0, -1, np.argsort(by_count)[own])
        for start, tile in self._between(queries, select(candidates, by_count)):
            itself = own[start : start + len(tile)]
            tile[itself >= 0, itself[itself >= 0]] = -np.inf
            size = min(k, tile.shape[1])
            floor = np.partition(tile, -size, axis=1)[:, [-size]]
            is_tied = tile == floor
            is_kept = (tile > floor) | (is_tied & (np.cumsum(is_tied, axis=1) <= size))
            query, candidate = np.nonzero(is_kept & np.isfinite(tile))
            found.append(leading(Ranked(query + start, candidate, tile[query, candidate]), k))
        lists = Ranked.joined([Ranked(own[:0], own[:0], np.zeros(0)), *found])
        return replace(lists, candidate=by_count[lists.candidate])


def check_length(k: Any) -> int:
    return Option(int, "", **between(1, 2**31 - 1)).convert("top_k", k)


def similar_lists(likeness: Likeness, queries: IdTable, items: IdTable, k: int) -> pa.Table:
    """Return each query's k most similar of these items, with those items' counts."""
    items = items.among(None)[0]
    found = likeness.most_alike(
        queries.parameters, items.parameters, items.positions(queries.ids), k
    )
    return pa.table(
        {
            "query": queries.ids.take(found.query),
            "id": items.ids.take(found.candidate),
            "similarity": found.relevance,
            "count": items.parameters["count"][found.candidate].astype(np.int64),
            "position": positions(found).astype(np.int32),
        }
    )
