"""Each given item's most similar ones. Tasks rank their own items, and a sort merges those."""

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.errors import InputError
from cmc_spark.local.lists.similarity import SIMILAR_COLUMNS, Likeness, check_length, similar_lists
from cmc_spark.local.saving.tables import id_table
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import map_tables, to_table
from cmc_spark.spark.lists.top_k import POSITION, numbered
from cmc_spark.spark.score.grid import Ids, chosen
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import id_type

# The asked items travel with every task.
MAX_ASKED = 200_000


def similar_items(state: State, settings: Settings, items: Ids, k: int) -> DataFrame:
    tables, k = state.tables, check_length(k)
    known = tables.side_frame("item")
    likeness = Likeness.of(state.fit.predictor, tables.widths)
    known = known.select("id", "count", *likeness.names, *["place"] * bool(likeness.neighbours))
    wanted = state.wanted(items, "item", settings)
    asked = to_table(
        (known if wanted is None else chosen(tables, known, wanted)).limit(MAX_ASKED + 1)
    )
    if asked.num_rows > MAX_ASKED:
        raise InputError(
            f"Similar items are found for at most {MAX_ASKED:,} at once. Ask in parts."
        )
    queries = id_table(asked, tables.widths)
    kinds = {
        "query": queries.ids.type,
        "id": id_type(known),
        "similarity": pa.float64(),
        "count": pa.int64(),
    }

    scored = map_tables(
        known, lambda part: similar_lists(likeness, queries, id_table(part), k), pa.schema(kinds)
    )
    lists = numbered(
        scored, "query", F.col("similarity").desc(), F.col("count").desc(), F.col("id")
    )
    return lists.where(F.col(POSITION) <= k).drop("count").toDF(settings.item_col, *SIMILAR_COLUMNS)
