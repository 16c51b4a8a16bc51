"""Full conformal sets for requested cells, with the refits spread over tasks."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.matrix.arrow import from_arrow, lists, to_numpy, whole
from cmc_spark.core.matrix.duplicates import resolve_duplicates
from cmc_spark.core.matrix.records import Array, Entries, Pairs
from cmc_spark.core.plan import Operation
from cmc_spark.core.settings import Settings
from cmc_spark.core.training.full import conforms
from cmc_spark.engine import runtime
from cmc_spark.engine.arrow import Batches, to_frame, to_table
from cmc_spark.engine.checks import id_checks, run_checks
from cmc_spark.engine.columns import id_value
from cmc_spark.errors import InputError, counted, either
from cmc_spark.stages.prepare.entries import count_skipped, profile, select_entries, usable_ratings
from cmc_spark.stages.score.pairs import with_found_ids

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


def _indexed(
    entries: pa.Table, cells: pa.Table, rule: str
) -> tuple[Entries, Pairs, tuple[int, int]]:
    observed, wanted, shape = from_arrow(entries, skip=("user", "item", "draw")), {}, []
    for side, name in (("user", "row"), ("item", "column")):
        texts = [whole(table[side]).cast(pa.string()) for table in (entries, cells)]
        ids = pc.unique(pa.concat_arrays(texts)).sort()
        observed[name], wanted[name] = (to_numpy(pc.index_in(one, ids)) for one in texts)
        shape.append(len(ids))
    resolved = resolve_duplicates(Entries.of(observed), shape[1], rule)
    if rule == "error" and (extra := entries.num_rows - len(resolved.row)):
        raise InputError(
            f"The input has {counted(extra, 'duplicate rating')}. Use --duplicates mean or latest."
        )
    asked, rated = (
        one.row * np.int64(shape[1]) + one.column for one in (Pairs.of(wanted), resolved)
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
    values, spark = _grid(grid, settings), ratings.sparkSession
    count_skipped(ratings, settings)
    ratings = usable_ratings(ratings, settings)
    found, asked = profile(ratings, settings), with_found_ids(cells, settings, "The list of cells")
    names = [asked.user_col, asked.item_col]
    n_cells = run_checks(cells, "The list of cells", id_checks(cells, *names), names)["rows"]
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
    entries = select_entries(ratings, found.settings, []).where(F.col("value").isNotNull())
    listed = to_table(cells.select(*(id_value(cells, name) for name in names)).toDF("user", "item"))
    observed, wanted, shape = _indexed(to_table(entries), listed, settings.duplicates)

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
