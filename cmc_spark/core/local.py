"""The whole method on a matrix that fits in one task."""

from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.core.algorithm import conformalize
from cmc_spark.core.completion.units import OwnUnits
from cmc_spark.core.conformal.forecast import Forecast
from cmc_spark.core.conformal.groups import CountGroups
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.matrix.block import pack
from cmc_spark.core.matrix.cells import Grid, Parameters, select
from cmc_spark.core.matrix.census import local_census
from cmc_spark.core.matrix.collection import LocalBlocks
from cmc_spark.core.matrix.columns import whole_parameters
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array, Entries, Given
from cmc_spark.core.matrix.split import hashed_draws
from cmc_spark.core.propensity.models import odds_against
from cmc_spark.core.settings import Settings
from cmc_spark.core.stopwatch import Stopwatch
from cmc_spark.core.training.calibration import Evidence
from cmc_spark.core.training.newcomers import Newcomers
from cmc_spark.core.training.problem import Problem


@dataclass(frozen=True)
class LocalModel:
    predictor: Predictor
    users: Parameters
    items: Parameters
    evidence: Evidence
    orientation: Orientation
    settings: Settings
    newcomers: Newcomers | None

    def forecast_all(self, probability: Array | None = None) -> Forecast:
        """Forecast every cell, as users x items arrays or ones that broadcast to that."""
        groups = self.predictor.groups
        if isinstance(groups, CountGroups):
            groups = replace(groups, on_rows=groups.on_rows == self.orientation.is_rows("user"))
        units = self.predictor.units
        if isinstance(units, OwnUnits):
            units = replace(units, on_rows=units.on_rows == self.orientation.is_rows("user"))
        grid = Grid(self.users, self.items, Given(probability=probability))
        return replace(self.predictor, groups=groups, units=units).forecast(grid, False)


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
    orientation, draw = Orientation(shape[0] >= shape[1]), hashed_draws(user, item, settings.seed)
    known, largest, labels = None, np.inf, []
    if probability is not None:
        known, largest = probability[user, item], float(odds_against(probability.min()))
    if settings.plan.has_labels:
        labels = np.unique(value[draw < settings.training_share]).tolist()
        value = np.where(np.isin(value, labels), np.searchsorted(labels, value), -1.0)
    entries = Entries(*orientation.to_matrix(user, item), value, draw, probability=known)
    ids = {"id": np.arange(max(shape)), "listed": np.full(max(shape), is_listed)}
    block = pack(entries, ids, min(shape), settings.training_share)
    census = local_census(block, is_listed)
    problem = Problem(LocalBlocks([block]), census, orientation, labels, largest_known_odds=largest)
    with conformalize(problem, settings, Stopwatch()) as fit:
        rows = fit.rows.gather(lambda scored: select(scored.rows, np.argsort(scored.rows["id"])))[0]
    columns = fit.fitted.kept(whole_parameters(fit.fitted.columns))
    users, items = orientation.from_matrix(rows, columns)
    return LocalModel(
        fit.predictor, users, items, fit.evidence, orientation, fit.settings, fit.fitted.newcomers
    )
