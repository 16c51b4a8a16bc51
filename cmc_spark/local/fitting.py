"""The whole method on a matrix that fits in one task."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.evidence import Evidence
from cmc_spark.conformal.forecast import Forecast
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.fitting.algorithm import conformalize
from cmc_spark.fitting.problem import Problem
from cmc_spark.local.calendar.matrix import DatedMatrix
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import Held, IdTable, Tables
from cmc_spark.matrix.block import pack
from cmc_spark.matrix.cells import Grid, select
from cmc_spark.matrix.collection import LocalBlocks
from cmc_spark.matrix.columns import whole_parameters
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import SIDES, Array, Entries, Given, Ratings
from cmc_spark.matrix.split import hashed_draws
from cmc_spark.matrix.statistics import local_statistics
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import odds_against
from cmc_spark.stopwatch import Stopwatch


@dataclass(frozen=True)
class LocalFit:
    fit: Fit
    users: IdTable  # whose ids are their positions, like the items'
    items: IdTable
    settings: Settings  # with what was left unset filled in

    @property
    def predictor(self) -> Predictor:
        return self.fit.predictor

    @property
    def evidence(self) -> Evidence:
        return self.fit.evidence

    def forecast_all(self, probability: Array | None = None) -> Forecast:
        """Forecast every cell, as users x items arrays or ones that broadcast to that."""
        grid = Grid(self.users.parameters, self.items.parameters, Given(probability=probability))
        return self.fit.under(self.settings).predictor.forecast(grid, with_interest=False)


def fit_local(
    user: Array,
    item: Array,
    value: Array,
    shape: tuple[int, int],
    settings: Settings,
    probability: Array | None = None,
    is_listed: bool = True,
    dated: tuple[str, pa.Array] | None = None,
) -> LocalFit:
    """Fit on cells given by position. `probability` is users x items, for known propensities.

    Unless `is_listed`, an id is in the matrix only because it has a rating. `dated` is a side
    with the labels of its positions, which may be dates.
    """
    orientation, draw = Orientation(shape[0] >= shape[1]), hashed_draws(user, item, settings.seed)
    series = dated and settings.plan.reads_calendar and DatedMatrix.of(*dated, user, item)
    runs = series.runs(settings) if series else None
    if series and runs:
        draw = series.draws(runs, settings.seed)
        settings = replace(settings, train_fraction=settings.training_share)
    known, largest, labels = None, np.inf, []
    if probability is not None:
        known, largest = probability[user, item], float(odds_against(probability.min()))
    if settings.plan.has_labels:
        labels = np.unique(value[draw < settings.training_share]).tolist()
        value = np.where(np.isin(value, labels), np.searchsorted(labels, value), -1.0)
    entries = Entries(*orientation.to_matrix(user, item), value, draw, probability=known)
    ids = {"id": np.arange(max(shape)), "listed": np.full(max(shape), is_listed)}
    block = pack(entries, ids, min(shape), settings.training_share)
    stats = local_statistics(block, is_listed)
    problem = Problem(LocalBlocks([block]), stats, orientation, labels, largest_known_odds=largest)
    if series:
        column_ids = pa.array(np.arange(min(shape)))
        problem = replace(
            problem,
            is_split_by_runs=bool(runs),
            openness=series.calendar.openness(orientation, column_ids),
        )
    with conformalize(problem, settings, Stopwatch()) as fit:
        (scored,) = fit.rows.gather(lambda block: block)
    rows = select(scored.rows, np.argsort(scored.rows["id"]))
    columns = fit.fitted.kept(whole_parameters(fit.fitted.columns))
    users, items = (
        IdTable(pa.array(np.arange(size)), parameters)
        for size, parameters in zip(shape, orientation.from_matrix(rows, columns), strict=True)
    )
    whole = Fit(fit.predictor, fit.evidence, fit.fitted.fold_in)
    if not series:
        return LocalFit(whole, users, items, fit.settings)
    whole.sizes["runs"], points = runs, scored.points
    at = dict(
        zip(
            SIDES,
            orientation.from_matrix(scored.rows["id"][points.row], points.column),
            strict=True,
        )
    )
    tables = Tables(users, items, Ratings(user, item, value), Held.of(vars(points) | at))
    whole, tables = series.applied(whole, tables, fit.settings, probability is None)
    return LocalFit(whole, tables.users, tables.items, fit.settings)
