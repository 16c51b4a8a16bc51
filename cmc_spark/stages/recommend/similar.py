"""Each given item's most similar ones. Tasks rank their own items, and a sort merges those."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.core.listing.similarity import SIMILAR_COLUMNS, Likeness, check_length
from cmc_spark.core.matrix.arrow import NOT_PARAMETERS, from_arrow, whole
from cmc_spark.core.memory.tables import Side
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import Batches, to_table
from cmc_spark.errors import InputError
from cmc_spark.stages.recommend.top_k import POSITION, numbered
from cmc_spark.stages.score.grid import Ids, chosen, id_type, wanted_ids
from cmc_spark.stages.state import State

# The asked items travel with every task.
MAX_ASKED = 200_000


def similar_items(state: State, settings: Settings, items: Ids, k: int) -> DataFrame:
    tables, k = state.tables, check_length(k)
    known = tables.side_frame("item")
    likeness = Likeness.of(state.predictor, tables.widths(known))
    known = known.select("id", "count", *likeness.names, *["place"] * bool(likeness.neighbours))
    wanted = wanted_ids(known.sparkSession, items, "item", settings)
    asked = to_table(
        (known if wanted is None else chosen(tables, known, wanted)).limit(MAX_ASKED + 1)
    )
    if asked.num_rows > MAX_ASKED:
        raise InputError(
            f"Similar items are found for at most {MAX_ASKED:,} at once. Ask in parts."
        )
    ids, queries = whole(asked["id"]), from_arrow(asked, NOT_PARAMETERS)
    kinds = {
        "query": ids.type,
        "id": id_type(known),
        "similarity": pa.float64(),
        "count": pa.int64(),
    }

    def rank(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in (batch for batch in batches if batch.num_rows and len(ids)):
            side = Side.of(pa.Table.from_batches([batch]))[0]
            found = likeness.most_alike(queries, side.parameters, side.positions(ids), k)
            counts = side.parameters["count"][found.candidate].astype(np.int64)
            arrays = [
                ids.take(found.query),
                side.ids.take(found.candidate),
                found.relevance,
                counts,
            ]
            yield pa.record_batch(arrays, schema=pa.schema(kinds))

    scored = known.mapInArrow(rank, from_arrow_schema(pa.schema(kinds)))
    lists = numbered(
        scored, "query", F.col("similarity").desc(), F.col("count").desc(), F.col("id")
    )
    return lists.where(F.col(POSITION) <= k).drop("count").toDF(settings.item_col, *SIMILAR_COLUMNS)
