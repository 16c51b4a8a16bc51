"""The total of each group's missing cells."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from cmc_spark.conformal.decisions.totals import (
    PRODUCTS,
    UNIT_TERMS,
    Groups,
    OwnErrors,
    RatedGroups,
    RatedSums,
    Summands,
    Sums,
    TotalCalibration,
    bound_names,
)
from cmc_spark.conformal.evidence import CALIBRATION_SAMPLE
from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.errors import InputError, first_line
from cmc_spark.matrix.arrow import from_arrow
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import map_tables, to_table
from cmc_spark.spark.engine.columns import hidden, named
from cmc_spark.spark.lists.rules import OpenCells
from cmc_spark.spark.score.grid import Ids
from cmc_spark.spark.score.missing import map_missing
from cmc_spark.spark.state import State

Keys = str | Column | Sequence[str | Column]
_OBSERVED = hidden("observed")
_HASH = {side: hidden(f"{side}_hash") for side in SIDES}


def _terms(kind: type) -> list[str]:
    return [hidden(field.name) for field in fields(kind)]


def _term_fields(kind: type) -> list[pa.Field]:
    return [pa.field(name, pa.float64()) for name in _terms(kind)]


def _record(kind: Any, columns: Any) -> Any:
    return kind(**{field.name: np.asarray(columns[hidden(field.name)]) for field in fields(kind)})


class _Grouping:
    """The caller's keys, as columns of a table of cells."""

    def __init__(self, by: Keys, cells: DataFrame, settings: Settings) -> None:
        self.ids = settings.user_col, settings.item_col
        self.columns: list[Any] = [
            key if not isinstance(key, str) else named(key) if key in self.ids else F.expr(key)
            for key in (by if isinstance(by, list | tuple) else [by])
        ]
        try:
            self.names = cells.select(*self.columns).columns
        except AnalysisException as error:
            raise InputError(
                f"--by takes the columns {settings.user_col!r} and {settings.item_col!r}, or SQL "
                f"expressions of them. Spark says: {first_line(error):.300}"
            ) from error
        self.keys = [hidden(f"key_{number}") for number in range(len(self.names))]

    def keyed(self, cells: DataFrame, kind: type) -> DataFrame:
        hashes = (F.xxhash64(named(name)) for name in self.ids)
        selected = cells.select(*self.columns, *hashes, *_terms(kind))
        return selected.toDF(*self.keys, *_HASH.values(), *_terms(kind))

    def summed(self, keyed: DataFrame, kind: type) -> DataFrame:
        return keyed.groupBy(*self.keys).agg(
            *(F.sum(name).alias(name) for name in _terms(kind)),
            *(
                (F.min(name) == F.max(name)).alias(hidden(f"is_one_{side}"))
                for side, name in _HASH.items()
            ),
        )

    def own_errors(self, held: DataFrame, series: str | None) -> DataFrame:
        """Return each group's `OwnErrors`. Where whole runs are held out, a series is one unit."""
        units = held.withColumnsRenamed({hidden(term): name for name, term in UNIT_TERMS.items()})
        if series:
            units = units.groupBy(*self.keys, series).agg(
                *(F.sum(term).alias(term) for term in UNIT_TERMS)
            )
        sums: dict[str, Any] = {name: F.col(name) for name in UNIT_TERMS}
        sums |= {name: math.prod(map(F.col, name)) for name in PRODUCTS}
        return units.groupBy(*self.keys).agg(
            *(F.sum(term).alias(hidden(name)) for name, term in sums.items())
        )

    def observed(self, rated: DataFrame) -> DataFrame:
        """Return each group's sum of ratings, which is NaN where their values are not known."""
        keyed = (
            rated.toDF(*self.ids, _OBSERVED)
            .select(*self.columns, _OBSERVED)
            .toDF(*self.keys, _OBSERVED)
        )
        return keyed.groupBy(*self.keys).agg(F.sum(_OBSERVED).alias(_OBSERVED))

    def beside(self, groups: DataFrame, own: DataFrame) -> DataFrame:
        others = [f"{key}_other" for key in self.keys]
        own = own.withColumnsRenamed(dict(zip(self.keys, others, strict=True)))
        is_same = [F.col(a).eqNullSafe(F.col(b)) for a, b in zip(self.keys, others, strict=True)]
        return groups.join(own, is_same or F.lit(True), "left").drop(*others)


def _held_terms(held: DataFrame, summands: Summands, settings: Settings) -> DataFrame:
    ids = to_arrow_schema(held.select("user", "item").schema)
    schema = pa.schema([*ids, *_term_fields(RatedSums)])

    def terms(entries: pa.Table) -> pa.Table:
        sums = summands.of_entries(RatedForecast.of(from_arrow(entries, ids.names)))
        return pa.table([*entries.select(ids.names).columns, *vars(sums).values()], schema.names)

    names = settings.user_col, settings.item_col, *schema.names[2:]
    return map_tables(held, terms, schema).toDF(*names)


def _calibration(groups: DataFrame, keys: list[str], settings: Settings) -> TotalCalibration:
    drawn = groups.orderBy(F.xxhash64(F.lit(settings.seed), *keys)).limit(CALIBRATION_SAMPLE)
    return TotalCalibration.of(_record(RatedGroups, to_table(drawn.drop(*keys))), settings.bounds)


def totals(state: State, settings: Settings, by: Keys, exclude: Ids) -> DataFrame:
    state.fit.plan(settings).require(Operation.TOTALS)
    open_cells = OpenCells.without(state, settings, exclude)
    summands = Summands.of(state.fit.predictor, state.fit.evidence.sample, settings)
    cells = map_missing(
        state,
        settings,
        lambda forecast: [*map(pa.array, vars(summands.of_cells(forecast)).values())],
        _term_fields(Sums),
    )
    cells = open_cells.among(cells, named(settings.user_col), named(settings.item_col), "item")
    grouping = _Grouping(by, cells, settings)
    bounds = bound_names(grouping.names, settings)
    held = open_cells.among(state.tables.held_entries(), F.col("user"), F.col("item"), "item")
    held = grouping.keyed(_held_terms(held, summands, settings), RatedSums)
    calibration = _calibration(grouping.summed(held, RatedSums), grouping.keys, settings)
    runs = state.fit.sizes["runs"]

    def bounded(table: pd.DataFrame) -> pd.DataFrame:
        columns = calibration.columns(_record(Groups, table), _record(OwnErrors, table), summands)
        return pd.DataFrame(dict(zip(bounds, columns, strict=True)))

    pandas_udf: Any = F.pandas_udf
    bounder = pandas_udf(bounded, ", ".join(f"{name} double" for name in bounds))
    groups = grouping.beside(
        grouping.summed(grouping.keyed(cells, Sums), Sums),
        grouping.own_errors(held, _HASH[other_side(runs["side"])] if runs else None),
    )
    groups = grouping.beside(
        groups.fillna(0.0, _terms(OwnErrors)), grouping.observed(state.tables.rated_cells())
    )
    result = bounder(F.struct(*_terms(Groups), *_terms(OwnErrors)))
    sums = F.col(hidden("cells")).cast("long"), hidden("prediction")
    observed = F.nanvl(F.coalesce(_OBSERVED, F.lit(0.0)), F.lit(None).cast("double"))
    return (
        groups.withColumn(hidden("result"), result)
        .select(*grouping.keys, *sums, f"{hidden('result')}.*", observed)
        .toDF(*grouping.names, "cells", settings.prediction_col, *bounds, "observed")
    )
