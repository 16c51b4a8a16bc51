"""Parameters as the columns of an Arrow table, and back."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import Array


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


def hashed(ids: pa.Array) -> Array:
    keys = np.empty(len(ids), np.uint64)
    for start in range(0, len(ids), 100_000):
        texts = to_numpy(ids[start : start + 100_000].cast(pa.string()))
        keys[start : start + len(texts)] = pd.util.hash_array(texts, categorize=False)
    return keys
