"""The total of each group's missing cells."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from cmc_spark.core.conformal.forecast import RatedForecast
from cmc_spark.core.decisions.totals import (
    Groups,
    OwnErrors,
    RatedGroups,
    RatedSums,
    Summands,
    Sums,
    TotalCalibration,
)
from cmc_spark.core.listing.selection import MIN_SELECTED_SIZE
from cmc_spark.core.matrix.arrow import from_arrow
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
_ROW, _COLUMN = hidden("row"), hidden("column")


def _terms(kind: type) -> list[str]:
    return [hidden(one.name) for one in fields(kind)]


def _term_fields(kind: type) -> list[pa.Field]:
    return [pa.field(name, pa.float64()) for name in _terms(kind)]


def _record(kind: Any, columns: Any) -> Any:
    return kind(**{one.name: np.asarray(columns[hidden(one.name)]) for one in fields(kind)})


class _Grouping:
    """The caller's keys, as columns of a table of cells."""

    def __init__(self, by: Keys, cells: DataFrame, state: State, settings: Settings) -> None:
        self.ids = state.tables.id_names(settings)
        self.columns: list[Any] = [
            one if not isinstance(one, str) else named(one) if one in self.ids else F.expr(one)
            for one in (by if isinstance(by, list | tuple) else [by])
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
        return selected.toDF(*self.keys, _ROW, _COLUMN, *_terms(kind))

    def summed(self, keyed: DataFrame, kind: type) -> DataFrame:
        return keyed.groupBy(*self.keys).agg(
            *(F.sum(name).alias(name) for name in _terms(kind)),
            (F.min(_ROW) == F.max(_ROW)).alias(hidden("is_one_row")),
            (F.min(_COLUMN) == F.max(_COLUMN)).alias(hidden("is_one_column")),
        )

    def own_errors(self, held: DataFrame, series: str | None) -> DataFrame:
        """Return each group's `OwnErrors`. Where whole runs are held out, a series is one unit."""
        parts = {"m": "weighted_miss", "s": "weighted_scale", "w": "odds", "entries": "cells"}
        units = held.withColumnsRenamed({hidden(term): name for name, term in parts.items()})
        if series:
            units = units.groupBy(*self.keys, series).agg(*(F.sum(one).alias(one) for one in parts))
        sums: dict[str, Any] = {name: F.col(name) for name in parts}
        sums |= {name: math.prod(map(F.col, name)) for name in ("mm", "ms", "ss", "ww", "mmm")}
        return units.groupBy(*self.keys).agg(
            *(F.sum(term).alias(hidden(name)) for name, term in sums.items())
        )

    def beside(self, groups: DataFrame, own: DataFrame) -> DataFrame:
        others = [f"{key}_other" for key in self.keys]
        own = own.withColumnsRenamed(dict(zip(self.keys, others, strict=True)))
        is_same = [F.col(a).eqNullSafe(F.col(b)) for a, b in zip(self.keys, others, strict=True)]
        return groups.join(own, is_same or F.lit(True), "left").fillna(0.0, _terms(OwnErrors))


def _held_terms(state: State, summands: Summands, settings: Settings) -> DataFrame:
    held = state.tables.held_entries()
    ids = to_arrow_schema(held.select("user", "item").schema)
    schema = pa.schema([*ids, *_term_fields(RatedSums)])

    def terms(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            sums = summands.of_entries(RatedForecast.of(from_arrow(batch, ids.names)))
            yield pa.record_batch([*batch.select(ids.names), *vars(sums).values()], schema=schema)

    names = settings.user_col, settings.item_col, *schema.names[2:]
    return held.mapInArrow(terms, from_arrow_schema(schema)).toDF(*names)


def _series(state: State) -> str | None:
    """Return the working column of the series, where the split holds out runs of them."""
    if not (runs := state.evidence.facts["data"].get("runs")):
        return None
    return _COLUMN if state.orientation.is_rows(runs["side"]) else _ROW


def _calibration(
    state: State, groups: DataFrame, keys: list[str], settings: Settings
) -> TotalCalibration:
    draw = F.xxhash64(F.lit(settings.seed), *keys)
    rated = _record(
        RatedGroups, to_table(groups.orderBy(draw).limit(CALIBRATION_SAMPLE).drop(*keys))
    )
    calibration = TotalCalibration.of(rated, settings.bounds)
    size = max(calibration.effective_groups, rated.cells.mean() if len(rated.cells) else 0)
    if size < MIN_SELECTED_SIZE:
        logger.warning(
            "The groups are few, and so are each one's calibration ratings: they count as only "
            "%.0f. Coverage may be far off. Make smaller groups, or larger ones.",
            size,
        )
    return calibration


def totals(state: State, settings: Settings, by: Keys) -> DataFrame:
    state.plan(settings).require(Operation.TOTALS)
    summands = Summands.of(state.predictor, state.evidence.sample, settings)
    cells = map_missing(
        state,
        settings,
        lambda forecast: [*map(pa.array, vars(summands.of_cells(forecast)).values())],
        _term_fields(Sums),
    )
    grouping = _Grouping(by, cells, state, settings)
    bounds = [
        end + suffix for suffix in settings.level_suffixes.values() for end in ("lower", "upper")
    ]
    for name in grouping.names:
        if name.lower() in ("cells", settings.prediction_col.lower(), *bounds):
            raise InputError(f"The key {name!r} has an output column's name. Rename it with AS.")
    held = grouping.keyed(_held_terms(state, summands, settings), RatedSums)
    calibration = _calibration(state, grouping.summed(held, RatedSums), grouping.keys, settings)
    ends = settings.declared_range or state.predictor.default_range(settings)

    def bounded(table: pd.DataFrame) -> pd.DataFrame:
        sums, own = _record(Groups, table), _record(OwnErrors, table)
        found = (
            calibration.interval(sums, own, level, settings.sensitivity, ends)
            for level in settings.confidence
        )
        columns = [end for one in found for end in (one.lower, one.upper)]
        return pd.DataFrame(dict(zip(bounds, columns, strict=True)))

    pandas_udf: Any = F.pandas_udf
    bounder = pandas_udf(bounded, ", ".join(f"{name} double" for name in bounds))
    groups = grouping.beside(
        grouping.summed(grouping.keyed(cells, Sums), Sums),
        grouping.own_errors(held, _series(state)),
    )
    result = bounder(F.struct(*_terms(Groups), *_terms(OwnErrors))).alias(hidden("result"))
    sums = F.col(hidden("cells")).cast("long"), hidden("prediction")
    return (
        groups.select(*grouping.keys, hidden("cells"), hidden("prediction"), result)
        .select(*grouping.keys, *sums, f"{hidden('result')}.*")
        .toDF(*grouping.names, "cells", settings.prediction_col, *bounds)
    )
