"""True ratings in a pandas table."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.diagnostics.realised import Totals
from cmc_spark.errors import InputError
from cmc_spark.local.evaluation.figures import Evaluation, ListSums, listed_bounds
from cmc_spark.local.evaluation.truth import WHAT, Listing
from cmc_spark.local.evaluation.unknown import unknown_id_advice
from cmc_spark.local.frames import checked_ratings, column, given_values, names_of
from cmc_spark.local.model import LocalModel
from cmc_spark.local.scoring import PairScorer
from cmc_spark.local.tables import IdTable
from cmc_spark.local.times import read_times
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.records import SIDES, Array
from cmc_spark.options.settings import Settings

logger = logging.getLogger("cmc_spark")


def _by_text(table: pa.Table, columns: dict[str, pa.Array]) -> pa.Table:
    """Return a table's first two columns as the ids' text, beside some others."""
    return pa.table({side: table[n].cast(pa.string()) for n, side in enumerate(SIDES)} | columns)


@dataclass(frozen=True)
class FrameTruth:
    model: LocalModel
    frame: pd.DataFrame
    cells: pa.Table  # of the same rows
    given_rows: tuple[int, int]

    @classmethod
    def of(cls, model: LocalModel, truth: pd.DataFrame, settings: Settings) -> "FrameTruth":
        fit, tables = model.fit, model.tables
        checked = checked_ratings(truth, settings, fit.spellings, fit.labels, WHAT)
        is_new = checked.is_rated & ~tables.holds(tables.rated, tables.located(checked.table))
        given_rows = len(is_new), int(np.sum(~checked.is_rated))
        return cls(model, checked.frame[is_new], checked.table.filter(is_new), given_rows)

    def count(self) -> int:
        return len(self.cells)

    def _times(self, name: str) -> Array:
        if name.lower() in map(str.lower, names_of(self.frame)):
            try:
                return read_times(column(self.frame, name), name)
            except InputError as error:
                logger.warning("The figures are not given by period. %s", error)
        return np.full(len(self.frame), np.nan)

    def sums(self, evaluation: Evaluation) -> tuple[Evaluation, Totals | None]:
        if not self.count():
            return evaluation, None
        time = self._times(evaluation.settings.timestamp_col)
        if len(finite := time[np.isfinite(time)]):
            evaluation = replace(evaluation, span=(finite.min(), finite.max()))
        given = given_values(self.frame, self.model.given, evaluation.settings)
        forecast = PairScorer(evaluation.predictor).of_table(self.model.tables, self.cells, given)
        user = whole(self.cells["user"]).dictionary_encode()
        checksum = IdTable(user.dictionary, {}).checksums[to_numpy(user.indices)]
        return evaluation, evaluation.sums(forecast, checksum, time)

    def unknown_id_advice(self) -> str | None:
        return unknown_id_advice({side: self.model.tables[side].ids for side in SIDES}, self.cells)

    def list_sums(self, own: Listing, popular: Listing, good: float) -> tuple[ListSums, dict]:
        cells = self.cells.filter(self.model.tables.users.positions(whole(self.cells["user"])) >= 0)
        means = (
            _by_text(cells, {"value": cells["value"]})
            .group_by(SIDES)
            .aggregate([("value", "mean")])
        )
        truth, users = means.rename_columns({"value_mean": "value"}), pc.unique(cells["user"])
        (lists, figures), (by_count, _) = (
            self.model.lists(*listing, users) for listing in (own, popular)
        )
        unbounded = pa.nulls(len(lists), pa.float64())
        bounds = {
            end: lists[name] if name else unbounded for end, name in listed_bounds(own[0]).items()
        }
        truth = truth.join(_by_text(lists, {"position": lists.columns[-1]} | bounds), list(SIDES))
        truth = truth.join(_by_text(by_count, {"popular": by_count.columns[-1]}), list(SIDES))
        return ListSums.of(truth, good, int(own[1].k)), figures
