"""Parameters as the columns of an Arrow table, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.records import Array

NOT_PARAMETERS = ("id", "index", "rated", "held", "excluded")
# A row's calibration entries, from which top-k intervals are calibrated.
HELD = pa.struct(
    {"column": pa.int32(), "group": pa.int32(), "row_count": pa.int32(), "column_count": pa.int32()}
    | dict.fromkeys(("estimate", "scale", "odds", "value", "interest"), pa.float64())
)


def whole(column: Any) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def to_numpy(column: Any) -> Array:
    return whole(column).to_numpy(zero_copy_only=False)


def lists(lengths: Array, values: Any) -> pa.Array:
    return pa.ListArray.from_arrays(np.append(0, np.cumsum(lengths)).astype(np.int32), values)


def to_arrow(parameters: Parameters) -> dict[str, pa.Array]:
    return {
        name: lists(np.full(len(values), values.shape[1]), values.ravel())
        if values.ndim == 2
        else pa.array(values)
        for name, values in parameters.items()
    }


def from_arrow(table: Any, skip: tuple[str, ...] = ()) -> Parameters:
    parameters = {}
    for name in table.schema.names:
        if name in skip:
            continue
        column = whole(table.column(name))
        if pa.types.is_list(column.type):
            width = len(column[0]) if len(column) else 1
            parameters[name] = to_numpy(column.flatten()).reshape(len(column), width)
        else:
            parameters[name] = to_numpy(column)
    return parameters


def held_lists(points: Mapping[str, Array], row: Array, n_rows: int) -> pa.Array:
    """Return each row's list of HELD, from calibration entries that are sorted by their row."""
    fields = [points[one.name].astype(one.type.to_pandas_dtype()) for one in HELD]
    entries = pa.StructArray.from_arrays(fields, fields=list(HELD))
    return lists(np.bincount(row, minlength=n_rows), entries)


def hashed(ids: pa.Array) -> Array:
    keys = np.empty(len(ids), np.uint64)
    for start in range(0, len(ids), 100_000):
        texts = to_numpy(ids[start : start + 100_000].cast(pa.string()))
        keys[start : start + len(texts)] = pd.util.hash_array(texts, categorize=False)
    return keys
