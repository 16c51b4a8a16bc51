"""The output columns' types, and their values as Arrow arrays."""

import numpy as np
import pyarrow as pa

from cmc_spark.core.matrix.cells import Terms
from cmc_spark.core.settings import Settings
from cmc_spark.stages.arrow import lists


def output_fields(settings: Settings, labels: list) -> list[pa.Field]:
    kind = pa.array(labels).type if labels else pa.float64()
    regions = {"labels": pa.list_(kind)} if labels else {"lower": kind, "upper": kind}
    bounds = [
        pa.field(name + suffix, region)
        for suffix in settings.level_suffixes.values()
        for name, region in regions.items()
    ]
    return [pa.field(settings.prediction_col, kind), *bounds, pa.field("cold", pa.bool_())]


def output_arrays(outputs: Terms, labels: list) -> list[pa.Array]:
    """`Predictor.outputs` of listed cells, with labels in place of their positions."""
    if not labels:
        return [pa.array(values) for values in outputs.values()]
    known = pa.array(labels)
    prediction, *masks, cold = outputs.values()
    sets = [lists(mask.sum(axis=1), known.take(np.nonzero(mask)[1])) for mask in masks]
    return [known.take(prediction), *sets, pa.array(cold)]
