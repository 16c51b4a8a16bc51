"""The tables `userFactors` and `itemFactors`."""

from collections.abc import Iterator

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.local.factors import Features
from cmc_spark.local.saving.tables import id_table
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import Batches
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import id_type


def factor_table(state: State, settings: Settings, side: str) -> DataFrame:
    features, table = Features.of(state.fit, settings, side), state.tables.side_frame(side)
    schema = pa.schema({"id": id_type(table), "features": pa.list_(pa.float32())})

    def convert(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in (batch for batch in batches if batch.num_rows):
            yield from features.table(id_table(batch)).to_batches()

    return table.mapInArrow(convert, from_arrow_schema(schema))
