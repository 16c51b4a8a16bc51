"""Full conformal sets for requested cells, with the refits spread over tasks."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.errors import InputError, counted, either
from cmc_spark.fitting.full import conforms
from cmc_spark.matrix.arrow import from_arrow, lists, to_numpy, whole
from cmc_spark.matrix.duplicates import one_per_cell
from cmc_spark.matrix.records import SIDES, Array, Entries, Pairs
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.arrow import Batches, to_frame, to_table
from cmc_spark.spark.engine.columns import find
from cmc_spark.spark.prepare.entries import profile, select_entries, usable_ratings
from cmc_spark.spark.prepare.ids import checked_pairs

logger = logging.getLogger("cmc_spark")

MAX_RATINGS = 250_000
MAX_REFITS = 100_000
DEFAULT_GRID_SIZE = 50


def _grid(grid: Sequence[float] | None, settings: Settings) -> Array:
    if grid is None:
        if settings.declared_range is None:
            raise InputError("Give the values to try: --grid, or --rating-range.")
        (low, high), step = settings.declared_range, settings.rating_step
        return np.linspace(low, high, round((high - low) / step) + 1 if step else DEFAULT_GRID_SIZE)
    values = np.unique(np.asarray(grid, float))
    if not len(values) or not np.isfinite(values).all():
        raise InputError("The grid must hold one or more finite numbers.")
    return values


def _indexed(entries: pa.Table, cells: pa.Table) -> tuple[Entries, Pairs, tuple[int, int]]:
    observed, wanted, shape = from_arrow(entries, skip=("user", "item", "draw")), {}, []
    for side, name in (("user", "row"), ("item", "column")):
        texts = [whole(table[side]).cast(pa.string()) for table in (entries, cells)]
        ids = pc.unique(pa.concat_arrays(texts)).sort()
        observed[name], wanted[name] = (to_numpy(pc.index_in(text, ids)) for text in texts)
        shape.append(len(ids))
    resolved = Entries.of(observed)
    asked, rated = (
        cells.row * np.int64(shape[1]) + cells.column for cells in (Pairs.of(wanted), resolved)
    )
    if len(seen := np.flatnonzero(np.isin(asked, rated))):
        raise InputError(
            f"Of the requested cells, {len(seen):,} are already rated, for example "
            f"{cells.slice(seen[0], 1).to_pylist()[0]}. Ask only for missing cells."
        )
    return resolved, Pairs.of(wanted), (shape[0], shape[1])


def _sets(accepted: Array, values: Array, suffix: str) -> dict[str, pa.Array]:
    empty, grid = ~accepted.any(axis=1), np.broadcast_to(values, accepted.shape)
    return {
        f"lower{suffix}": pa.array(grid.min(axis=1, where=accepted, initial=np.inf), mask=empty),
        f"upper{suffix}": pa.array(grid.max(axis=1, where=accepted, initial=-np.inf), mask=empty),
        f"values{suffix}": lists(accepted.sum(axis=1), grid[accepted]),
    }


def full_conformal(
    ratings: DataFrame, cells: DataFrame, grid: Sequence[float] | None, settings: Settings
) -> DataFrame:
    settings.plan.require(Operation.FULL_CONFORMAL)
    values = _grid(grid, settings)
    ratings, _ = usable_ratings(ratings, settings)
    found, what = profile(ratings, settings), "The list of cells"
    names = [find(cells, settings.id_name(side), f"{side}_col", what) for side in SIDES]
    pairs = checked_pairs(cells, settings, found.spellings, what)
    spark, n_cells = ratings.sparkSession, pairs.count()
    refits = n_cells * len(values)
    work = (
        f"{refits:,} refits ({n_cells:,} cells x {len(values):,} values) "
        f"of {found.n_ratings:,} ratings"
    )
    if found.n_ratings > MAX_RATINGS or not 1 <= refits <= MAX_REFITS:
        raise InputError(
            f"Full conformal would need {work}. It takes 1 to {MAX_REFITS:,} refits of at most "
            f"{MAX_RATINGS:,} ratings. Ask for fewer cells or values, or use "
            f"{either('`run`', 'fit')}: it fits once."
        )
    logger.info("full conformal: %s", work)
    entries = select_entries(ratings, found, []).where(F.col("value").isNotNull())
    listed = to_table(pairs)
    observed, wanted, shape = _indexed(one_per_cell(to_table(entries), found.settings)[0], listed)

    def refit_all(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for number in batch.column(0).to_pylist():
                cell, value = divmod(number, len(values))
                row, column = wanted.row[cell], wanted.column[cell]
                verdicts = conforms(observed, shape, row, column, values[value], settings)
                yield pa.RecordBatch.from_pydict({"number": [number], "verdicts": [verdicts]})

    numbers = spark.range(0, refits, 1, min(refits, 4 * runtime.parallelism(spark)))
    done = to_table(numbers.mapInArrow(refit_all, "number long, verdicts array<boolean>"))
    verdicts = from_arrow(done.sort_by("number"))["verdicts"]
    accepted = verdicts.reshape(n_cells, len(values), -1)
    if settings.declared_range is None and (cut := accepted[:, [0, -1]].any(axis=(1, 2)).sum()):
        logger.warning("The sets of %s reach the grid's end. Widen it.", counted(cut, "cell"))
    result = dict(zip(names, listed.columns, strict=True))
    for level, suffix in enumerate(settings.level_suffixes.values()):
        result |= _sets(accepted[:, :, level], values, suffix)
    return to_frame(spark, pa.table(result))
