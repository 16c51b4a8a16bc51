"""The total of each group's missing cells."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from cmc_spark.core.conformal.forecast import RatedForecast
from cmc_spark.core.decisions.totals import RatedSums, Sums, TotalCalibration, error_cut
from cmc_spark.core.diagnostics.metrics import effective_size
from cmc_spark.core.listing.selection import MIN_SELECTED_SIZE
from cmc_spark.core.matrix.arrow import from_arrow, to_numpy
from cmc_spark.core.plan import Operation
from cmc_spark.core.settings import Settings
from cmc_spark.core.training.calibration import CALIBRATION_SAMPLE
from cmc_spark.engine.arrow import Batches, to_table
from cmc_spark.engine.columns import hidden, named
from cmc_spark.errors import InputError, first_line
from cmc_spark.stages.score.missing import map_missing
from cmc_spark.stages.state import State

logger = logging.getLogger("cmc_spark")
Keys = str | Column | Sequence[str | Column]


def _terms(kind: type[Sums]) -> list[pa.Field]:
    return [pa.field(hidden(one.name), pa.float64()) for one in fields(kind)]


def _summed(cells: DataFrame, by: list, settings: Settings, kind: type[Sums]) -> DataFrame:
    """Return each group's keys, and then its sums under hidden names."""
    ids = settings.user_col, settings.item_col
    keys = [
        one if not isinstance(one, str) else named(one) if one in ids else F.expr(one) for one in by
    ]
    terms = [one.name for one in _terms(kind)]
    keyed = cells.select(*keys, *terms)
    names = keyed.columns[: -len(terms)]
    return keyed.groupBy(*map(named, names)).agg(*(F.sum(one).alias(one) for one in terms))


def _held_terms(state: State, settings: Settings) -> DataFrame:
    predictor, held = state.predictor, state.tables.held_entries()
    cut = error_cut(predictor, state.evidence.sample, settings)
    ids = to_arrow_schema(held.select("user", "item").schema)
    schema = pa.schema([*ids, *_terms(RatedSums)])

    def terms(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            entries = RatedForecast.of(from_arrow(batch, ids.names))
            sums = RatedSums.of_entries(predictor, entries, settings, cut)
            yield pa.record_batch([*batch.select(ids.names), *vars(sums).values()], schema=schema)

    names = settings.user_col, settings.item_col, *schema.names[2:]
    return held.mapInArrow(terms, from_arrow_schema(schema)).toDF(*names)


def _calibration(state: State, settings: Settings, by: list) -> TotalCalibration:
    groups, terms = (
        _summed(_held_terms(state, settings), by, settings, RatedSums),
        _terms(RatedSums),
    )
    draw = F.xxhash64(F.lit(settings.seed), *map(named, groups.columns[: -len(terms)]))
    table = to_table(
        groups.orderBy(draw).limit(CALIBRATION_SAMPLE).select([one.name for one in terms])
    )
    sums = RatedSums(*map(to_numpy, table.columns))
    if (size := effective_size(sums.weight)) < MIN_SELECTED_SIZE:
        logger.warning(
            "The groups' calibration totals count as only %.0f equally weighted ones, so coverage "
            "may be far off, and bounds infinite. Make more and smaller groups.",
            size,
        )
    return TotalCalibration.of(sums, settings.bounds)


def totals(state: State, settings: Settings, by: Keys) -> DataFrame:
    state.plan(settings).require(Operation.TOTALS)
    predictor, keys = state.predictor, list(by) if isinstance(by, list | tuple) else [by]
    cells = map_missing(
        state,
        settings,
        lambda forecast: [
            *map(pa.array, vars(Sums.of_cells(predictor, forecast, settings)).values())
        ],
        _terms(Sums),
    )
    try:
        groups = _summed(cells, keys, settings, Sums)
        names = groups.columns[: -len(fields(Sums))]
    except AnalysisException as error:
        raise InputError(
            f"--by takes the columns {settings.user_col!r} and {settings.item_col!r}, or SQL "
            f"expressions of them. Spark says: {first_line(error):.300}"
        ) from error
    bounds = [
        end + suffix for suffix in settings.level_suffixes.values() for end in ("lower", "upper")
    ]
    for name in names:
        if name.lower() in ("cells", settings.prediction_col.lower(), *bounds):
            raise InputError(f"The key {name!r} has an output column's name. Rename it with AS.")
    calibration = _calibration(state, settings, keys)
    ends = settings.declared_range or predictor.default_range(settings)

    def bounded(table: pd.DataFrame) -> pd.DataFrame:
        sums = Sums(*table.to_numpy(float).T)
        found = (
            calibration.interval(sums, one, settings.sensitivity, ends)
            for one in settings.confidence
        )
        columns = [end for one in found for end in (one.lower, one.upper)]
        return pd.DataFrame(dict(zip(bounds, columns, strict=True)))

    pandas_udf: Any = F.pandas_udf
    bounder = pandas_udf(bounded, ", ".join(f"{name} double" for name in bounds))
    result = bounder(F.struct(*groups.columns[len(names) :]))
    return groups.select(
        *map(named, names),
        F.col(hidden("cells")).cast("long").alias("cells"),
        F.col(hidden("prediction")).alias(settings.prediction_col),
        result.alias(hidden("result")),
    ).select(*map(named, names), "cells", named(settings.prediction_col), f"{hidden('result')}.*")
