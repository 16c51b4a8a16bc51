"""Scoring given pairs: a join with each table that is long, and a lookup in a short one."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.core.conformal.forecast import RatedForecast
from cmc_spark.core.conformal.outputs import added_names, output_arrays, output_fields
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.listing.reasons import lending_places
from cmc_spark.core.matrix.cells import Cells, Parameters, select, with_unseen
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array, Given
from cmc_spark.core.settings import Settings
from cmc_spark.engine.columns import find, hidden, id_text, named
from cmc_spark.stages.state import State


@dataclass(frozen=True)
class PairForecast(RatedForecast):
    known_user: Array
    known_item: Array
    lender: Array  # the place of the rated item that lends most, where the interest is asked for
    leverage: Array  # where it is asked for


def with_found_ids(cells: DataFrame, settings: Settings, what: str) -> Settings:
    return replace(
        settings,
        user_col=find(cells, settings.user_col, "user_col", what),
        item_col=find(cells, settings.item_col, "item_col", what),
    )


def _joined_parameters(vectors: pd.Series, widths: dict[str, int | None]) -> Parameters:
    starts = [0, *accumulate(1 if width is None else width for width in widths.values())]
    matrix, is_seen = np.zeros((len(vectors), starts[-1])), vectors.notna().to_numpy()
    if is_seen.any():
        matrix[is_seen] = np.concatenate(vectors.to_numpy()[is_seen]).reshape(-1, starts[-1])
    return {
        name: matrix[:, start] if width is None else matrix[:, start : start + width]
        for (name, width), start in zip(widths.items(), starts, strict=False)
    }


def _with_parameters(
    cells: DataFrame, ids: Column, table: DataFrame, widths: dict, name: str
) -> DataFrame:
    """Join each cell to its id's parameters, as one vector that is null for an unknown id."""
    parts = [
        F.array(F.col(n).cast("double")) if width is None else F.col(n).cast("array<double>")
        for n, width in widths.items()
    ]
    vectors = table.select(F.col("id").cast("string"), F.concat(*parts)).toDF(hidden("id"), name)
    return cells.join(vectors, ids == F.col(hidden("id")), "left").drop(hidden("id"))


def _lenders(predictor: Predictor | None, cells: Cells, orientation: Orientation) -> Array:
    each = np.arange(len(cells.row("count")))
    if predictor is None:
        return np.zeros(len(each), np.int32)
    return lending_places(
        predictor, *orientation.from_matrix(cells.rows, cells.columns), each, each
    )


def map_forecasts(
    state: State,
    cells: DataFrame,
    settings: Settings,
    function: Callable[[PairForecast], list[pa.Array]],
    fields: list[pa.Field],
    value: Column | None = None,
    with_interest: bool = False,
    with_leverage: bool = False,
) -> tuple[DataFrame, Column]:
    """Return the joined cells, and a struct of what `function` makes of their forecasts."""
    tables, predictor, names = state.tables, state.predictor, state.sources.names
    row, column = (id_text(cells, name) for name in tables.id_names(settings))
    # What only lists are ranked by is wide, and is otherwise spared the join.
    with_interest |= bool(predictor.interest and predictor.interest.is_prediction)
    spared = () if with_interest else ("interest", "history")
    widths, column_widths = tables.widths(tables.rows.drop(*spared)), None
    joined = _with_parameters(
        state.sources.attach(cells, settings), row, tables.rows, widths, hidden("row")
    )
    if (long := tables.long_columns) is not None:
        column_widths = tables.widths(long.drop(*spared))
        joined = _with_parameters(joined, column, long, column_widths, hidden("column"))
        column = F.col(hidden("column"))
    columns = with_unseen({k: one for k, one in tables.columns.items() if k not in spared})
    column_texts = tables.column_ids.cast(pa.string())

    orientation = tables.orientation

    def apply(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        index = pd.Index(column_texts.to_pandas())
        for of_rows, of_columns, values, *given in batches:
            at = None if column_widths else index.get_indexer(of_columns)
            known = of_rows.notna(), of_columns.notna() if at is None else at >= 0
            user, item = map(np.asarray, orientation.from_matrix(*known))
            cells = Cells(
                _joined_parameters(of_rows, widths),
                _joined_parameters(of_columns, column_widths)
                if column_widths
                else select(columns, np.asarray(at)),
                Given.of({k: one.to_numpy(float) for k, one in zip(names, given, strict=True)}),
            )
            forecast = PairForecast(
                **vars(predictor.forecast(cells, with_interest).filled()),
                value=values.to_numpy(float),
                known_user=user,
                known_item=item,
                lender=_lenders(predictor if with_interest else None, cells, orientation),
                leverage=predictor.scale.leverage(cells) if with_leverage else np.array(0.0),
            )
            yield pa.table(function(forecast), schema=pa.schema(fields)).to_pandas()

    pandas_udf: Any = F.pandas_udf
    # Unless it is marked so, Spark may run the function once more for a filter on its result.
    scorer = pandas_udf(apply, from_arrow_schema(pa.schema(fields))).asNondeterministic()
    values = F.lit(0.0) if value is None else value
    return joined, scorer(F.col(hidden("row")), column, values, *map(hidden, names))


def score_pairs(
    state: State, pairs: DataFrame, settings: Settings, drops_unknown: bool = False
) -> DataFrame:
    """Return the pairs with the outputs, whose names get a prefix if the pairs have one of them."""
    settings = with_found_ids(pairs, settings, "The input")
    predictor, labels, names = state.predictor, state.labels, pairs.columns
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
    kept = {one: name for one, name in zip(own, names, strict=True) if name.lower() not in given}
    known = pa.field(hidden("known"), pa.bool_())
    joined, result = map_forecasts(
        state, pairs if own == names else pairs.toDF(*own), settings, outputs, [*fields, known]
    )
    scored, found = (
        joined.select(*map(named, kept), result.alias(hidden("result"))),
        F.col(hidden("result")),
    )
    scored = scored.where(found[known.name]) if drops_unknown else scored
    results = (found[one.name].alias(name) for one, name in zip(fields, added, strict=True))
    return scored.select(
        *(named(one) if one == name else named(one).alias(name) for one, name in kept.items()),
        *results,
    )
