"""Chosen users against chosen items, which tasks see as small local tables."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.conformal.outputs import check_id_names
from cmc_spark.local.lists.ranker import EXCLUDED
from cmc_spark.local.saving.tables import ShortSide
from cmc_spark.local.tables import Tables
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.orientation import first, other_side
from cmc_spark.matrix.records import SIDES, Ratings
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.arrow import Batches, batches_of, tables_in, to_table
from cmc_spark.spark.engine.transport import CHUNKS, Addresses, encode, inboxes
from cmc_spark.spark.prepare import layout
from cmc_spark.spark.prepare.catalogues import with_common_id_type
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import SparkTables, id_type, is_sampled

Ids = DataFrame | Iterable | None
CELLS_PER_TASK = 50_000_000
# Where both sides are long, a task scores so many users against so many items.
TILE_SIDE = 200_000
Scorer = Callable[[Tables], Iterable[pa.RecordBatch]]


def _local(short: ShortSide, batch: pa.RecordBatch, is_ordered: bool) -> Tables:
    """Return a batch of the long side beside the short one. Excluded cells count as rated."""
    batch = batch.sort_by("id") if is_ordered else batch
    tables = short.beside(batch)
    if "excluded" not in batch.schema.names:
        return tables
    listed = batch.column("excluded")
    at = to_numpy(pc.index_in(listed.flatten(), short.table.ids.cast(pa.string())).fill_null(-1))
    cells = first(short.side, at, to_numpy(pc.list_parent_indices(listed)))
    return replace(tables, rated=tables.with_rated(Ratings(*cells, np.full(len(at), EXCLUDED))))


def _posted(frame: DataFrame, parts: int, sender: int, tiles_of: Callable) -> DataFrame:
    def post(batches: Batches) -> Iterator[pa.RecordBatch]:
        for found in tables_in(batches, by_batch=False):
            table = found.drop_columns("part").combine_chunks()
            for tile in tiles_of(found["part"][0].as_py()):
                yield from encode(tile, table, sender)

    numbered = frame.repartition(parts, "id").withColumn("part", F.spark_partition_id())
    return numbered.mapInArrow(post, CHUNKS)


@dataclass(frozen=True)
class Subgrid:
    long_side: str
    long: DataFrame
    short: ShortSide | DataFrame
    n_long: int
    n_short: int
    id_fields: list[pa.Field]  # user, item
    even_tasks: int  # as in SparkTables

    @property
    def n_cells(self) -> int:
        return self.n_long * self.n_short

    def has_whole_lists(self, side: str) -> bool:
        """Tell whether each id of this side meets all the other ids in one task."""
        return side == self.long_side and isinstance(self.short, ShortSide)

    def among(self, short: ShortSide) -> "Subgrid":
        return replace(self, short=short, n_short=len(short.index))

    def sampled(self, side: str, share: float) -> "Subgrid":
        """Return the grid of a sample of its users, or of its items."""
        if share >= 1:
            return self
        if side == self.long_side:
            size = int(share * self.n_long) + 1
            return replace(self, long=self.long.where(is_sampled("id", share)), n_long=size)
        if isinstance(short := self.short, ShortSide):
            return self.among(short.take(np.flatnonzero(short.table.is_sampled(share))))
        size = int(share * self.n_short) + 1
        return replace(self, short=short.where(is_sampled("id", share)), n_short=size)

    def without(self, cells: DataFrame) -> "Subgrid":
        """Return the grid with some cells, given as the text of `user` and `item`, as if rated."""
        others = F.collect_set(other_side(self.long_side)).alias("excluded")
        by_id = cells.groupBy(F.col(self.long_side).alias("owner")).agg(others)
        long = self.long.join(by_id, F.col("id").cast("string") == F.col("owner"), "left").drop(
            "owner"
        )
        listed = F.coalesce("excluded", F.array().cast("array<string>"))
        return replace(self, long=long.withColumn("excluded", listed), even_tasks=0)

    def map(
        self, score: Scorer, schema: pa.Schema, is_pruned: bool = False, ordered: str | None = None
    ) -> DataFrame:
        """Score all parts of the grid. In each, the `ordered` side is in the order of its ids."""
        short, cores = self.short, runtime.parallelism(self.long.sparkSession)
        is_ordered = ordered == self.long_side

        def stream(piece: ShortSide, batches: Batches) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                if batch.num_rows and len(piece.index):
                    yield from score(_local(piece, batch, is_ordered))

        if not isinstance(short, ShortSide):
            return self._tiled(short, stream, schema, cores)
        size = min(self.n_cells // (CELLS_PER_TASK * 20**is_pruned * cores) + 1, self.n_long)
        tasks = min(size * cores, self.n_cells // 1_000_000 + 1, 100_000)
        if 0 < tasks <= self.even_tasks:
            long = self.long.coalesce(self.even_tasks)
        else:
            long = self.long.repartition(max(tasks, 1), "id")
        return long.mapInArrow(partial(stream, short), from_arrow_schema(schema))

    def _tiled(
        self, short: DataFrame, stream: Callable, schema: pa.Schema, cores: int
    ) -> DataFrame:
        down, side = self.n_long // TILE_SIDE + 1, other_side(self.long_side)
        across = max(
            self.n_short // TILE_SIDE + 1, -(-min(cores, self.n_cells // CELLS_PER_TASK) // down)
        )

        def of_tiles(batches: Batches) -> Iterator[pa.RecordBatch]:
            for _, inbox in inboxes(batches):
                if len(inbox) == 2:
                    long = batches_of(inbox[0], 0, inbox[0].num_rows, 10_000)
                    yield from stream(ShortSide.of(side, inbox[1]), long)

        tiles = Addresses.of(short.sparkSession, down * across).deliver(
            _posted(self.long, down, 0, lambda part: range(part * across, (part + 1) * across)),
            _posted(short, across, 1, lambda part: range(part, down * across, across)),
        )
        return tiles.mapInArrow(of_tiles, from_arrow_schema(schema))


def chosen(tables: SparkTables, known: DataFrame, wanted: DataFrame) -> DataFrame:
    """Return the wanted ids' rows of a table, with an unknown id's zeros where it has none."""
    known, wanted = with_common_id_type(known, "id", wanted)
    zeros = {
        name: F.lit(0) if width is None else F.array_repeat(F.lit(0.0), width)
        for name, width in tables.parameter_widths(known).items()
    } | {
        "rated": F.array().cast("array<int>"),
        "values": F.array().cast("array<float>"),
        "index": F.lit(-1),
    }
    filled = [F.coalesce(name, zeros[name]).alias(name) for name in known.columns if name in zeros]
    # Spark can broadcast a short list for this join, but not for the outer one.
    return wanted.join(known.join(wanted, "id", "left_semi"), "id", "left").select("id", *filled)


def _short(
    tables: SparkTables, wanted: DataFrame | None, size: int
) -> tuple[ShortSide | DataFrame, int]:
    if wanted is None:
        return tables.short if tables.spread is None else tables.spread, size
    frame, size = chosen(tables, tables.short_frame(), wanted), wanted.count()
    if size > layout.WHOLE_COLUMNS:
        return frame, size
    return ShortSide.of(tables.short.side, to_table(frame), tables.widths), size


def select_grid(
    state: State, settings: Settings, users: Ids, items: Ids, with_values: bool = False
) -> Subgrid:
    tables, side = state.tables, state.tables.long_side
    check_id_names(settings, state.fit.labels)
    wanted = state.wanted(users, "user", settings), state.wanted(items, "item", settings)
    wanted_long, wanted_short = first(side, *wanted)
    long, n_long = tables.long.drop("held", *["values"] * (not with_values)), state.fit.n_ids(side)
    short, n_short = _short(tables, wanted_short, state.fit.n_ids(tables.short.side))
    if wanted_long is not None:
        long, n_long = chosen(tables, long, wanted_long), wanted_long.count()
    short_type = short.table.ids.type if isinstance(short, ShortSide) else id_type(short)
    types = zip(SIDES, first(side, id_type(long), short_type), strict=True)
    fields = [pa.field(settings.id_name(own), kind) for own, kind in types]
    even_tasks = tables.even_tasks if wanted_long is None else 0
    return Subgrid(side, long, short, n_long, n_short, fields, even_tasks)
