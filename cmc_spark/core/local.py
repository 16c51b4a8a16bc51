"""The whole method on a matrix that fits in one task."""

from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.core.algorithm import conformalize
from cmc_spark.core.conformal.calibration import Evidence
from cmc_spark.core.conformal.groups import Ungrouped
from cmc_spark.core.conformal.predictor import Predictor, forecast_entries
from cmc_spark.core.conformal.problem import Problem
from cmc_spark.core.matrix.block import pack
from cmc_spark.core.matrix.cells import Array, Grid, Terms, select
from cmc_spark.core.matrix.census import local_census
from cmc_spark.core.matrix.collection import LocalBlocks
from cmc_spark.core.matrix.columns import whole_terms
from cmc_spark.core.matrix.split import hashed_draws
from cmc_spark.core.propensity.models import odds_against
from cmc_spark.core.settings import Settings
from cmc_spark.core.stopwatch import Stopwatch


@dataclass(frozen=True)
class LocalModel:
    predictor: Predictor
    users: Terms
    items: Terms
    evidence: Evidence
    users_are_rows: bool
    settings: Settings

    def forecast(self, user: Array, item: Array, given: Terms | None = None) -> Terms:
        sides = [(self.users, user), (self.items, item)][:: 1 if self.users_are_rows else -1]
        (rows, row), (columns, column) = sides
        entries = {"row": row, "column": column} | (given or {})
        return forecast_entries(self.predictor, rows, columns, entries)

    def forecast_all(self, probability: Array | None = None) -> Terms:
        """Every cell, as users x items arrays or ones that broadcast to it."""
        groups = self.predictor.groups
        if not self.users_are_rows and not isinstance(groups, Ungrouped):
            groups = replace(groups, on_rows=not groups.on_rows)
        given = {} if probability is None else {"probability": probability}
        return replace(self.predictor, groups=groups).forecast(Grid(self.users, self.items, given))


def fit_local(
    user: Array,
    item: Array,
    value: Array,
    shape: tuple[int, int],
    settings: Settings,
    probability: Array | None = None,
    is_listed: bool = True,
) -> LocalModel:
    """Fit on cells given by position. `probability` is users x items, for known propensities.

    Unless `is_listed`, an id is in the matrix only because it has a rating.
    """
    users_are_rows = shape[0] >= shape[1]
    row, column = (user, item) if users_are_rows else (item, user)
    draw = hashed_draws(user, item, settings.seed)
    training = draw < settings.training_share
    entries = {"row": row, "column": column, "value": value, "training": training, "draw": draw}
    largest = np.inf
    if probability is not None:
        entries["probability"] = probability[user, item]
        largest = float(odds_against(probability.min()))
    labels = []
    if settings.score == "categorical":
        labels = np.unique(value[training]).tolist()
        entries["value"] = np.where(np.isin(value, labels), np.searchsorted(labels, value), -1.0)
    block = pack(
        entries, {"id": np.arange(max(shape)), "listed": np.full(max(shape), is_listed)}, min(shape)
    )
    census = local_census(block, is_listed)
    problem = Problem(
        LocalBlocks([block]), census, users_are_rows, labels, largest_known_odds=largest
    )
    with conformalize(problem, settings, Stopwatch()) as fit:
        rows = fit.rows.gather(lambda scored: select(scored.rows, np.argsort(scored.rows["id"])))[0]
    columns = fit.fitted.kept(whole_terms(fit.fitted.columns))
    users, items = (rows, columns) if users_are_rows else (columns, rows)
    return LocalModel(fit.predictor, users, items, fit.evidence, users_are_rows, fit.settings)
