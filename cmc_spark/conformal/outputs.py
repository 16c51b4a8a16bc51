"""The output columns' types, and their values as Arrow arrays."""

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.predictor import Outputs
from cmc_spark.errors import InputError, either
from cmc_spark.matrix.arrow import lists
from cmc_spark.matrix.records import Array
from cmc_spark.options.settings import Settings


def output_fields(settings: Settings, labels: list) -> list[pa.Field]:
    kind = pa.array(labels).type if labels else pa.float64()
    regions = {"labels": pa.list_(kind)} if labels else {"lower": kind, "upper": kind}
    bounds = [
        pa.field(name + suffix, region)
        for suffix in settings.level_suffixes.values()
        for name, region in regions.items()
    ]
    chance = [] if settings.at_least is None else [pa.field("chance", pa.float64())]
    return [pa.field(settings.prediction_col, kind), *bounds, pa.field("cold", pa.bool_()), *chance]


def output_arrays(outputs: Outputs, labels: list, kept: Array | None = None) -> list[pa.Array]:
    """Return the output columns of listed cells, or of those that a mask keeps of a grid."""
    bounds = [bound for region in outputs.regions for bound in vars(region).values()]
    columns = [outputs.prediction, *bounds, outputs.cold]
    columns += [] if outputs.chance is None else [outputs.chance]
    if kept is not None:
        columns = [column.reshape(kept.size, *column.shape[2:])[kept.ravel()] for column in columns]
    if not labels:
        return [pa.array(values) for values in columns]
    known, (prediction, *masks, cold) = pa.array(labels), columns
    sets = [lists(mask.sum(axis=1), known.take(np.nonzero(mask)[1])) for mask in masks]
    return [known.take(prediction), *sets, pa.array(cold)]


def check_id_names(settings: Settings, labels: list, *further: str) -> None:
    outputs = [*(field.name.lower() for field in output_fields(settings, labels)), *further]
    for name in (settings.user_col, settings.item_col):
        if name.lower() in outputs:
            raise InputError(f"The ids' column {name!r} has an output column's name. Rename it.")


def refuse_too_many(n_cells: int, settings: Settings) -> None:
    if n_cells > settings.max_cells:
        best = either("--top-k", "recommendForAllUsers")
        raise InputError(
            f"There are {n_cells:,} missing cells to score, more than --max-cells allows "
            f"({settings.max_cells:,}). Score given cells (--pairs), the best few per user "
            f"({best}), or raise --max-cells."
        )


def position_name(columns: list[str]) -> str:
    return "list_position" if "position" in map(str.lower, columns) else "position"


def added_names(fields: list[pa.Field], columns: list[str]) -> list[str]:
    """Return the outputs' names, which get a prefix if the given columns have one of them."""
    taken, added = {name.lower() for name in columns}, [field.name for field in fields]
    if taken & {name.lower() for name in added[1:]}:
        added[1:] = [f"{added[0]}_{name}" for name in added[1:]]
    for name in (name for name in added if name.lower() in taken):
        raise InputError(
            f"The input already has a column {name!r}. Rename it, or choose another "
            "--prediction-col."
        )
    return added
