"""True ratings in a DataFrame."""

import logging
from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.diagnostics.realised import Totals
from cmc_spark.errors import InputError
from cmc_spark.local.evaluation.figures import Evaluation, ListSums, listed_bounds
from cmc_spark.local.evaluation.truth import Listing
from cmc_spark.local.scoring import PairScorer
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.columns import find, is_infinite, named, number
from cmc_spark.spark.engine.transport import total
from cmc_spark.spark.evaluation.unknown import unknown_id_advice
from cmc_spark.spark.lists.recommending import recommend
from cmc_spark.spark.prepare.entries import value_of
from cmc_spark.spark.prepare.ids import id_text
from cmc_spark.spark.prepare.times import seconds_of
from cmc_spark.spark.score.pairs import joined
from cmc_spark.spark.state import State

logger = logging.getLogger("cmc_spark")


def _times(truth: DataFrame, settings: Settings) -> tuple[Column, tuple[float, float]]:
    """Return the ratings' times, or null, and their span."""
    nothing = F.lit(None).cast("double"), (0, 0)
    if settings.timestamp_col.lower() not in map(str.lower, truth.columns):
        return nothing
    try:
        time = seconds_of(truth, find(truth, settings.timestamp_col))
    except InputError as error:
        logger.warning("The figures are not given by period. %s", error)
        return nothing
    finite = F.when(~is_infinite(time), time)
    first, last = truth.agg(F.min(finite), F.max(finite)).head(1)[0]
    return nothing if last is None else (time, (first, last))


def _listed(lists: DataFrame, settings: Settings, **columns: Column) -> DataFrame:
    ids = (named(settings.id_name(side)).cast("string") for side in SIDES)
    return lists.select(*ids, *columns.values()).toDF(*SIDES, *columns)


@dataclass(frozen=True)
class SparkTruth:
    state: State
    cells: DataFrame
    settings: Settings
    given_rows: tuple[int, int]

    def count(self) -> int:
        return self.cells.count()

    def sums(self, evaluation: Evaluation) -> tuple[Evaluation, Totals | None]:
        time, span = _times(self.cells, self.settings)
        evaluation, scorer = replace(evaluation, span=span), PairScorer(evaluation.predictor)
        value = value_of(self.cells, self.settings.rating_col, evaluation.labels)
        cells, columns, forecaster = joined(self.state, self.cells, self.settings, scorer, value)

        def add_up(table: pa.Table) -> Totals:
            forecast, (checksum, seconds) = forecaster(
                [column.to_pandas() for column in table.columns]
            )
            return evaluation.sums(forecast, checksum.astype(int), seconds)

        columns += [F.crc32(id_text("user").cast("binary")), time]
        numbered = (column.alias(f"_{n}") for n, column in enumerate(columns))
        return evaluation, total(cells.select(*numbered), add_up)

    def unknown_id_advice(self) -> str | None:
        return unknown_id_advice(self.state, self.cells, self.settings)

    def list_sums(self, own: Listing, popular: Listing, good: float) -> tuple[ListSums, dict]:
        settings, k = self.settings, int(own[1].k)
        truth = self.cells.groupBy(*(id_text(side).alias(side) for side in SIDES)).agg(
            F.avg(number(self.cells, settings.rating_col)).alias("value")
        )
        truth = truth.join(self.state.tables.known_ids("user").toDF("user"), "user", "left_semi")
        (lists, figures), (by_count, _) = (
            recommend(self.state, *listing, truth.select("user")) for listing in (own, popular)
        )
        position, unbounded = F.col(lists.columns[-1]), F.lit(None).cast("double")
        bounds = {
            end: F.col(name) if name else unbounded for end, name in listed_bounds(settings).items()
        }
        truth = truth.join(
            _listed(lists, settings, position=position, **bounds), list(SIDES), "left"
        )
        truth = truth.join(_listed(by_count, settings, popular=position), list(SIDES), "left")
        sums = total(
            truth.repartition("user"), lambda part: ListSums.of(part, good, k), by_batch=False
        )
        return sums or ListSums(), figures
