"""Forecasts of given pairs and of missing cells, from tables in one process."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.forecast import Forecast, RatedForecast
from cmc_spark.conformal.outputs import output_arrays
from cmc_spark.conformal.predictor import Predictor, is_closed
from cmc_spark.local.tables import Tables
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.cells import CHUNK, Cells, Grid, select
from cmc_spark.matrix.records import SIDES, Array, Given, Ratings
from cmc_spark.options.settings import Settings

# Numbers per matrix product: enough to repay reading all items, few enough to stay in the cache.
TILE_SIZE = 200_000
# Listed cells that are put in their users' order at once.
SLICE_SIZE = 250_000
# From a grid's cells and the mask of its missing ones to those cells' output columns.
GridScorer = Callable[[Grid, Array], list[pa.Array]]


@dataclass(frozen=True)
class PairForecast(RatedForecast):
    known_user: Array
    known_item: Array
    leverage: Array


@dataclass(frozen=True)
class PairScorer:
    """Forecasts listed cells. What only lists or p-values need is worked out on request."""

    predictor: Predictor
    with_interest: bool = False
    with_leverage: bool = False

    @property
    def unread(self) -> tuple[str, ...]:
        """Return the wide parameters that need not be fetched."""
        interest = self.predictor.interest
        is_needed = self.with_interest or (interest and interest.is_prediction)
        return () if is_needed else ("interest", "history")

    def forecast(self, cells: Cells, value: Array, known: tuple[Array, Array]) -> PairForecast:
        predictor, nothing = self.predictor, np.array(0)
        return PairForecast(
            **vars(predictor.forecast(cells, self.with_interest).filled()),
            value=value,
            known_user=known[0],
            known_item=known[1],
            leverage=predictor.scale.leverage(cells) if self.with_leverage else nothing,
        )

    def of_table(self, tables: Tables, pairs: pa.Table, given: Given) -> PairForecast:
        """Forecast a table's users and items, known or not. It may have their `value`."""
        return PairForecast.joined(list(self.in_slices(tables, pairs, given)))

    def in_slices(self, tables: Tables, pairs: pa.Table, given: Given) -> Iterator[PairForecast]:
        user, item = (whole(pairs[side]).dictionary_encode("encode") for side in SIDES)
        at = tables.users.positions(user.dictionary), tables.items.positions(item.dictionary)
        users, items = (
            tables[side].without(*self.unread).at(own) for side, own in zip(SIDES, at, strict=True)
        )
        value = to_numpy(pairs["value"]) if "value" in pairs.column_names else np.zeros(len(user))
        cells = Ratings(to_numpy(user.indices), to_numpy(item.indices), value, **vars(given))

        def of_chunk(chunk: Ratings) -> PairForecast:
            known = at[0][chunk.user] >= 0, at[1][chunk.item] >= 0
            return self.forecast(Cells.at(users, items, chunk), chunk.value, known)

        for start in range(0, max(len(user), 1), SLICE_SIZE):
            part = cells[start : start + SLICE_SIZE]
            # Taken user by user, the cells find their parameters in the processor's cache.
            order = np.argsort(part.user)
            place = np.empty_like(order)
            place[order] = np.arange(len(order))
            chunks = np.split(order, range(CHUNK, len(order), CHUNK))
            yield PairForecast.joined([of_chunk(part[chunk]) for chunk in chunks])[place]


def outputs_of_grid(predictor: Predictor, settings: Settings, labels: list) -> GridScorer:
    def score(cells: Grid, is_missing: Array) -> list[pa.Array]:
        outputs = predictor.outputs(predictor.forecast(cells, with_interest=False), settings)
        return output_arrays(outputs, labels, is_missing)

    return score


def from_forecasts(
    predictor: Predictor, function: Callable[[Forecast], list[pa.Array]]
) -> GridScorer:
    def score(cells: Grid, is_missing: Array) -> list[pa.Array]:
        arrays = vars(predictor.forecast(cells, with_interest=False)).items()
        listed = {
            name: np.broadcast_to(array, is_missing.shape)[is_missing] for name, array in arrays
        }
        return function(Forecast.of(listed))

    return score


def score_missing(tables: Tables, score: GridScorer, n_labels: int = 0) -> Iterator[list[pa.Array]]:
    """Yield the missing cells a tile at a time: their users, their items and their outputs."""
    users, items = tables.users, tables.items
    if not (width := len(items)):
        return
    step = max(TILE_SIZE // max(n_labels, 1) // width, 1)
    item_ids = items.ids.take(np.tile(np.arange(width), min(step, len(users))))
    for start in range(0, len(users), step):
        own = np.arange(start, min(start + step, len(users)))
        seen = tables.cells_of(tables.rated, "user", own)
        is_missing = np.ones((len(own), width), bool)
        seen = seen[seen.item >= 0]
        is_missing[seen.user, seen.item] = False
        grid = Grid(select(users.parameters, slice(start, start + step)), items.parameters)
        if "slots" in items.parameters:
            is_missing &= ~is_closed(grid)
        yield [
            users.ids.take(np.repeat(own, np.count_nonzero(is_missing, axis=1))),
            item_ids[: is_missing.size].filter(is_missing.ravel()),
            *score(grid, is_missing),
        ]
