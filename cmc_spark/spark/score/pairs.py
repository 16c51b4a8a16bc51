"""Scoring given pairs: a join with each table that is long, and a lookup in a short one."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.conformal.outputs import added_names, output_arrays, output_fields
from cmc_spark.local.scoring import PairForecast, PairScorer
from cmc_spark.local.tables import IdTable
from cmc_spark.matrix.cells import Cells, Parameters
from cmc_spark.matrix.records import SIDES, Array, Given
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.columns import find, hidden, named
from cmc_spark.spark.prepare.ids import id_text, with_ids
from cmc_spark.spark.state import State

RESULT = hidden("result")
Layout = dict[str, int | None]  # of an id's parameters in one vector


def _unpacked(vectors: pd.Series, layout: Layout) -> tuple[Parameters, Array]:
    starts = [0, *accumulate(1 if width is None else width for width in layout.values())]
    matrix, is_known = np.zeros((len(vectors), starts[-1])), vectors.notna().to_numpy()
    if is_known.any():
        matrix[is_known] = np.concatenate(vectors.to_numpy()[is_known]).reshape(-1, starts[-1])
    parameters = {
        name: matrix[:, start] if width is None else matrix[:, start : start + width]
        for (name, width), start in zip(layout.items(), starts, strict=False)
    }
    return parameters, is_known


def _with_vectors(cells: DataFrame, side: str, table: DataFrame, layout: Layout) -> DataFrame:
    """Join each cell to its id's parameters, as one vector that is null for an unknown id."""
    parts = [
        F.array(F.col(name).cast("double")) if width is None else F.col(name).cast("array<double>")
        for name, width in layout.items()
    ]
    key = hidden("id")
    vector = F.concat(*parts).alias(hidden(f"{side}_vector"))
    vectors = table.select(F.col("id").cast("string").alias(key), vector)
    return cells.join(vectors, id_text(side) == F.col(key), "left").drop(key)


@dataclass(frozen=True)
class Forecaster:
    """What a task makes of the columns that `joined` gives: the cells' forecasts."""

    scorer: PairScorer
    sides: list[IdTable | Layout]
    given: tuple[str, ...]

    def __call__(self, columns: Sequence[pd.Series]) -> tuple[PairForecast, list[Array]]:
        """Return the forecasts, and the columns that follow those which they need."""
        parameters, known = [], []
        for source, ids in zip(self.sides, columns, strict=False):
            if isinstance(source, IdTable):
                at = source.positions(pa.array(ids, pa.string(), from_pandas=True))
                found = source.at(at), at >= 0
            else:
                found = _unpacked(ids, source)
            parameters.append(found[0])
            known.append(found[1])
        value, *rest = (column.to_numpy(float) for column in columns[2:])
        cells = Cells(
            parameters[0], parameters[1], Given.of(dict(zip(self.given, rest, strict=False)))
        )
        return self.scorer.forecast(cells, value, (known[0], known[1])), rest[len(self.given) :]


def joined(
    state: State, cells: DataFrame, settings: Settings, scorer: PairScorer, value: Column | None
) -> tuple[DataFrame, list[Column], Forecaster]:
    """Return cells that have their ids with what their forecasts need, and its columns."""
    tables, cells = state.tables, state.sources.attach(cells, settings)
    sides: list[IdTable | Layout] = []
    columns, whole = [], state.tables_to_send(settings)
    for side in SIDES:
        if whole or (side == tables.short.side and tables.spread is None):
            sides.append((whole[side] if whole else tables.short.table).without(*scorer.unread))
            columns.append(id_text(side))
            continue
        table = tables.side_frame(side).drop(*scorer.unread)
        sides.append(layout := tables.parameter_widths(table))
        cells = _with_vectors(cells, side, table, layout)
        columns.append(F.col(hidden(f"{side}_vector")))
    columns += [
        F.lit(0.0) if value is None else value,
        *(F.col(hidden(name)) for name in state.sources.names),
    ]
    return cells, columns, Forecaster(scorer, sides, state.sources.names)


def map_forecasts(
    state: State,
    cells: DataFrame,
    settings: Settings,
    function: Callable[..., list[pa.Array]],
    fields: list[pa.Field],
    scorer: PairScorer | None = None,
    inputs: Sequence[Column] = (),
) -> DataFrame:
    """Add a struct RESULT of what the function makes of the cells' forecasts.

    The first of `inputs` is the cells' value. The function is given the others after the forecast.
    """
    scorer = scorer or PairScorer(state.fit.predictor)
    cells, columns, forecaster = joined(state, cells, settings, scorer, next(iter(inputs), None))

    def apply(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        for forecast, rest in map(forecaster, batches):
            yield pa.table(function(forecast, *rest), schema=pa.schema(fields)).to_pandas()

    pandas_udf: Any = F.pandas_udf
    # Unless it is marked so, Spark may run the function once more for a filter on its result.
    udf = pandas_udf(apply, from_arrow_schema(pa.schema(fields))).asNondeterministic()
    return cells.withColumn(RESULT, udf(*columns, *inputs[1:]))


def results(scored: DataFrame, settings: Settings) -> DataFrame:
    """Return the two ids of `map_forecasts`' cells, and the fields of its result."""
    return scored.select(named(settings.user_col), named(settings.item_col), f"{RESULT}.*")


def score_pairs(
    state: State, pairs: DataFrame, settings: Settings, drops_unknown: bool = False
) -> DataFrame:
    """Return the pairs with the outputs, whose names get a prefix if the pairs have one of them."""
    predictor, labels, names = state.fit.predictor, state.fit.labels, pairs.columns
    for side in SIDES:
        find(pairs, settings.id_name(side), f"{side}_col")
    fields = output_fields(settings, labels)
    given = [settings.prediction_col.lower()] if state.sources.from_cells else []
    added = added_names(fields, [name for name in names if name.lower() not in given])

    def outputs(forecast: PairForecast) -> list[pa.Array]:
        is_known = pa.array(forecast.known_user & forecast.known_item)
        return [*output_arrays(predictor.outputs(forecast, settings), labels), is_known]

    # Columns that share a name cannot be selected by it.
    counts = Counter(name.lower() for name in names)
    own = [
        name if counts[name.lower()] == 1 else hidden(f"twin_{n}") for n, name in enumerate(names)
    ]
    kept = {
        unique: name for unique, name in zip(own, names, strict=True) if name.lower() not in given
    }
    cells = with_ids(pairs if own == names else pairs.toDF(*own), settings, state.fit.spellings)
    known, found = pa.field(hidden("known"), pa.bool_()), F.col(RESULT)
    scored = map_forecasts(state, cells, settings, outputs, [*fields, known])
    scored = scored.where(found[known.name]) if drops_unknown else scored
    return scored.select(
        *(
            named(unique) if unique == name else named(unique).alias(name)
            for unique, name in kept.items()
        ),
        *(found[field.name].alias(name) for field, name in zip(fields, added, strict=True)),
    )
