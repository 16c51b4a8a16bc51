"""A model's tables on a cluster, in the form in which they are saved."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema, to_arrow_type

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.errors import InputError
from cmc_spark.local.decisions import HELD, NEW, TRAINED
from cmc_spark.local.memo import Memo
from cmc_spark.local.saving.tables import CELL_LISTS, NOT_PARAMETERS, ShortSide, Widths, id_table
from cmc_spark.local.tables import SAMPLING_RANGE, Tables
from cmc_spark.local.updating.trending import LEADING_ITEMS, prominence
from cmc_spark.matrix.arrow import from_arrow, whole
from cmc_spark.matrix.orientation import first, other_side
from cmc_spark.spark.engine import caching, runtime
from cmc_spark.spark.engine.arrow import map_tables, to_frame, to_table
from cmc_spark.spark.engine.columns import hidden
from cmc_spark.spark.engine.transport import total
from cmc_spark.spark.prepare.ids import id_text
from cmc_spark.spark.prepare.indexing import MAX_WHOLE_COLUMNS

PART = hidden("part")
BYTES_PER_HELD = 56
# A task carries its lineage back to the last shuffle, and too long a one overflows the stack.
# The number is odd, as `long` and `spread` take turns.
CHANGES_PER_SHUFFLE = 11


def id_type(table: DataFrame) -> pa.DataType:
    return to_arrow_type(table.schema["id"].dataType)


def is_sampled(ids: str, share: float) -> Column:
    return F.crc32(F.col(ids).cast("string").cast("binary")) < share * SAMPLING_RANGE


def _among(frame: DataFrame, ids: pa.Array, how: str = "left_semi") -> DataFrame:
    asked = F.broadcast(to_frame(frame.sparkSession, pa.table({"asked": ids.cast(pa.string())})))
    return frame.join(asked, F.col("id").cast("string") == F.col("asked"), how)


def _joined_ids(*parts: pa.Array) -> pa.Array:
    return pa.concat_arrays([whole(ids).cast(pa.string()) for ids in parts])


def _merged(frame: DataFrame, changed: pa.Table) -> DataFrame:
    """Return the frame with these rows in place of its own."""
    if changed["id"].type != id_type(frame):
        frame = frame.withColumn("id", F.col("id").cast("string"))
    others = _among(frame, whole(changed["id"]), "left_anti")
    return others.unionByName(to_frame(frame.sparkSession, changed))


@dataclass(frozen=True)
class SparkTables:
    long: DataFrame  # the long side's ids, with their parameters and their cells
    short: ShortSide  # on the driver, and empty where it is `spread`
    widths: Widths
    spread: DataFrame | None = None  # the items, where both sides are long
    local: pa.Table | None = None  # the same as `long`, where the driver holds that too
    folder: str | None = None  # the saved model that the frames read from
    even_tasks: int = 0  # that can share `long` as it lies; 0 where that is not known
    n_changes: int = 0  # since the fit or the loading, each of which lengthens the lineage
    leases: dict[str, caching.Lease] = field(default_factory=dict)  # on the changed tables' caches
    memo: Memo = field(default_factory=Memo, init=False, compare=False)

    @property
    def long_side(self) -> str:
        return other_side(self.short.side)

    def parameter_widths(self, table: DataFrame) -> dict[str, int | None]:
        """Return the length of each of a table's parameters, or None for a single number."""
        return {name: self.widths.get(name) for name in table.columns if name not in NOT_PARAMETERS}

    def short_frame(self) -> DataFrame:
        if self.spread is not None:
            return self.spread
        return to_frame(self.long.sparkSession, self.short.saved())

    def indexes(self) -> DataFrame:
        """Return the short side's `id` and `index`."""
        if self.spread is not None:
            return self.spread.select("id", "index")
        table = pa.table({"id": self.short.table.ids, "index": self.short.index.astype(np.int32)})
        return F.broadcast(to_frame(self.long.sparkSession, table))

    def side_frame(self, side: str) -> DataFrame:
        """Return the users' or the items' ids and parameters."""
        if side == self.long_side:
            return self.long.drop(*CELL_LISTS)
        return self.short_frame().drop("index")

    def known_ids(self, side: str) -> DataFrame:
        """Return a side's ids, as text in a column `id`."""
        table = self.long if side == self.long_side else self.indexes()
        return table.select(F.col("id").cast("string"))

    def holding(self, local: pa.Table) -> "SparkTables":
        long = to_frame(self.long.sparkSession, local)
        return replace(self, long=long, local=local, folder=None, even_tasks=0)

    def on_driver(self) -> "SparkTables":
        is_done = self.local is not None or self.spread is not None
        return self if is_done else self.holding(to_table(self.long))

    def in_memory(self) -> Tables:
        """Return the tables on the driver, which is for the caller to afford."""

        def fetch() -> Tables:
            short = (
                self.short if self.spread is None else ShortSide.of("item", to_table(self.spread))
            )
            return short.beside(to_table(self.long) if self.local is None else self.local)

        return self.memo.get("in memory", fetch)

    def held_entries(self, sampled_side: str = "user", share: float = 1.0) -> DataFrame:
        """Return a sample of ids' calibration entries, with both ids as `user` and `item`."""
        entries = self.long.select(F.col("id").alias(self.long_side), F.inline("held"))
        joined = entries.join(self.indexes().toDF(self.short.side, "column"), "column")
        return joined if share >= 1 else joined.where(is_sampled(sampled_side, share))

    def rated_cells(self) -> DataFrame:
        """Return each rated cell's `user`, `item` and `value`, which is NaN if it is not known."""
        cells = self.long.select(
            F.col("id").alias(self.long_side), F.inline(F.arrays_zip("rated", "values"))
        )
        joined = cells.join(self.indexes().toDF(self.short.side, "rated"), "rated")
        # By way of its text, a value of single precision is the number that was given.
        return joined.select(
            "user", "item", F.col("values").cast("string").cast("double").alias("value")
        )

    def without_users(self, ids: pa.Array) -> "SparkTables":
        if self.local is not None:
            long, short = self.short.without_users(self.local, ids, self.widths)
            return replace(self, short=short).holding(long)
        if self.long_side == "user":
            return replace(self, long=_among(self.long, ids, "left_anti"), even_tasks=0)
        short, widths = self.short, self.widths
        schema = to_arrow_schema(self.long.schema)
        long = map_tables(self.long, lambda part: short.without_users(part, ids, widths)[0], schema)
        return replace(self, long=long, short=short.without_user_ids(ids))

    def _beside_observed(self, cells: DataFrame, how: str) -> DataFrame:
        """Join cells that have their ids to the fit's ratings, which bring their PART."""
        owner, key, at, seen = map(hidden, ("owner", "key", "at", "seen"))
        text = F.col("id").cast("string")
        indexes = self.indexes().select(text.alias(key), F.col("index").alias(at))
        located = cells.join(indexes, id_text(self.short.side) == F.col(key), "left")
        # Each id's ratings meet its cells as two lists, so that Spark never sorts all ratings.
        by_owner = located.groupBy(id_text(self.long_side).alias(owner))
        asked = by_owner.agg(F.collect_list(at).alias("asked"))
        stored = self.long.select(text.alias(owner), "rated", F.col("held.column").alias("held"))
        met = stored.join(asked, owner)
        rated = met.withColumn(seen, F.explode(F.array_intersect("rated", "asked")))
        part = F.when(F.array_contains("held", F.col(seen)), HELD).otherwise(TRAINED)
        matches = (id_text(self.long_side) == F.col(owner)) & (F.col(at) == F.col(seen))
        # Spark underestimates an exploded table, and would broadcast every rating.
        joined = located.join(
            rated.select(owner, seen, part.alias(PART)).hint("merge"), matches, how
        )
        return joined.drop(owner, key, at, seen)

    def without_observed(self, cells: DataFrame) -> DataFrame:
        return self._beside_observed(cells, "left_anti")

    def with_parts(self, cells: DataFrame) -> DataFrame:
        """Add PART, which says what each cell's rating was to the fit."""
        return self._beside_observed(cells, "left").withColumn(PART, F.coalesce(PART, F.lit(NEW)))

    def without(self, *names: str) -> "SparkTables":
        spread = None if self.spread is None else self.spread.drop(*names)
        short = replace(self.short, table=self.short.table.without(*names))
        tables = replace(self, long=self.long.drop(*names), short=short, spread=spread)
        if self.local is None:
            return tables
        return tables.holding(self.local.select(tables.long.columns))

    def _leading_items(self, timeline: Timeline) -> pa.Array:
        def leading(items: pa.Table) -> list[pa.Table]:
            promise = prominence(timeline, from_arrow(items, ("id",)).__getitem__)
            return [items.take(np.argsort(-promise, kind="stable")[:LEADING_ITEMS])]

        items = self.side_frame("item").drop(*self.widths)
        parts = total(items, leading, by_batch=False) or []
        return whole(leading(pa.concat_tables(parts).sort_by("id"))[0]["id"])

    def checked_out(
        self,
        users: pa.Array,
        items: pa.Array,
        *,
        trending: Timeline | None = None,
        with_rated_items: bool = False,
    ) -> tuple[Tables, Callable[[Tables], "SparkTables"]]:
        """Fetch these ids, as `Store` says, beside whatever the driver holds anyway."""
        are_items_long = self.long_side == "item" and self.local is None
        if trending and (are_items_long or self.spread is not None):
            items = _joined_ids(items, self._leading_items(trending))
        if with_rated_items and are_items_long:
            at = self.short.table.positions(users)
            indexes = ", ".join(map(str, [-1, *self.short.index[at[at >= 0]]]))
            rated = self.long.where(f"exists(rated, index -> index IN ({indexes}))").select("id")
            items = _joined_ids(items, to_table(rated)["id"])
        long, short = self.local, self.short
        if long is None:
            long = to_table(_among(self.long, first(self.long_side, users, items)[0]))
        next_index = short.index.max(initial=-1) + 1
        if self.spread is not None:
            short = ShortSide.of("item", to_table(_among(self.spread, items)), self.widths)
            next_index = self.spread.agg(F.max("index")).head(1)[0][0] + 1

        def put_back(part: Tables) -> SparkTables:
            return self._with(*short.split(part, next_index))

        return short.beside(long, self.widths), put_back

    def _keeping(self, name: str, frame: DataFrame) -> "SparkTables":
        """Return the tables with a changed `long` or `spread`, cached for as long as it is used."""
        caching.require(frame.sparkSession)
        n_tasks, n_changes = max(2 * runtime.parallelism(frame.sparkSession), 2), self.n_changes + 1
        if n_changes % CHANGES_PER_SHUFFLE:
            kept = caching.keep(frame.coalesce(n_tasks), True)
        else:
            kept = caching.keep(frame.repartition(n_tasks, "id"), True)
        leases = self.leases | {name: caching.SharedTables([kept]).lease()}
        tables = replace(self, n_changes=n_changes, leases=leases)
        if name == "spread":
            return replace(tables, spread=kept)
        return replace(tables, long=kept, even_tasks=0)

    def bytes_of(self, ratings: DataFrame) -> int:
        """Return about how much the driver must fetch to learn these ratings."""
        if self.local is not None:
            return 0
        asked = ratings.select(F.col(self.long_side).cast("string").alias("asked"))
        touched = self.long.join(asked, F.col("id").cast("string") == F.col("asked"), "left_semi")
        per_id = 8 * sum(width or 1 for width in self.parameter_widths(self.long).values())
        # An id of the other side has as many parameters, and a rating can bring one of its own.
        n_others = 0 if self.spread is None else ratings.count()
        size = per_id + 8 * F.size("rated") + BYTES_PER_HELD * F.size("held")
        return (touched.agg(F.sum(size)).head(1)[0][0] or 0) + per_id * n_others

    def _with(self, long: pa.Table, short: ShortSide) -> "SparkTables":
        if self.spread is not None:
            tables = self._keeping("spread", _merged(self.spread, short.saved()))
        elif len(short.index) > MAX_WHOLE_COLUMNS:
            raise InputError(
                f"This model holds at most {MAX_WHOLE_COLUMNS:,} {short.side}s. Fit it again."
            )
        else:
            tables = replace(self, short=ShortSide.of(short.side, short.saved()))
        if self.local is not None:
            return tables.holding(long)
        return tables._keeping("long", _merged(self.long, long))

    def with_values(self, side: str, values: DataFrame) -> "SparkTables":
        """Add numbers to a side's ids, from a table with their text as `id`. Others get zeros."""

        def joined(items: DataFrame) -> DataFrame:
            other = values.withColumnRenamed("id", "item")
            both = items.join(other, F.col("id").cast("string") == F.col("item"), "left")
            return both.drop("item").fillna(0.0, values.columns[1:])

        def looked_up(items: pa.Table) -> pa.Table:
            found = id_table(to_table(values))
            for name, array in found.at(found.positions(whole(items["id"]))).items():
                items = items.append_column(name, pa.array(array))
            return items

        if self.spread is not None and side == "item":
            return self._keeping("spread", joined(self.spread))
        if self.short.side == side:
            return replace(self, short=ShortSide.of(side, looked_up(self.short.saved())))
        if self.local is None:
            return self._keeping("long", joined(self.long))
        return self.holding(looked_up(self.local))
