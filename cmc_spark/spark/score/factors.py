"""The tables `userFactors` and `itemFactors`."""

import pyarrow as pa
from pyspark.sql import DataFrame

from cmc_spark.local.factors import Features
from cmc_spark.local.saving.tables import id_table
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import map_tables
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import id_type


def factor_table(state: State, settings: Settings, side: str) -> DataFrame:
    features, table = Features.of(state.fit, settings, side), state.tables.side_frame(side)
    schema = pa.schema({"id": id_type(table), "features": pa.list_(pa.float32())})
    return map_tables(table, lambda ids: features.table(id_table(ids)), schema)
