"""Sure picks and odd ratings: each cell's p-value, and the limit below which cells are marked."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.curve import guarded_level
from cmc_spark.conformal.decisions.left_out import Noise, compared_quantile, left_out
from cmc_spark.conformal.decisions.outliers import Tails
from cmc_spark.conformal.decisions.picks import Shortfalls
from cmc_spark.conformal.decisions.reference import like_missing, like_observed, odds_of
from cmc_spark.conformal.forecast import Forecast, RatedForecast
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.errors import InputError
from cmc_spark.local.fit import Fit
from cmc_spark.local.scoring import PairForecast
from cmc_spark.local.tables import IdTable, Tables
from cmc_spark.matrix.block import contains
from cmc_spark.matrix.discoveries import discovery_limit
from cmc_spark.matrix.records import SIDES, Array, Located
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings

P_VALUE, OUTLIER = "p_value", "outlier"
# What a rating was to the fit.
NEW, HELD, TRAINED = range(3)


class Parts:
    """Tells which of NEW, HELD and TRAINED a cell's rating is."""

    def __init__(self, tables: Tables) -> None:
        self.ids = [IdTable(tables[side].ids, {}) for side in SIDES]
        self.held, self.rated = np.sort(tables.held.keys), np.sort(tables.rated.keys)

    def of(self, users: pa.Array, items: pa.Array) -> Array:
        cells = Located(self.ids[0].positions(users), self.ids[1].positions(items))
        is_new = (cells.user < 0) | (cells.item < 0) | ~contains(self.rated, cells.keys)
        return np.select([is_new, contains(self.held, cells.keys)], [NEW, HELD], TRAINED)


@dataclass(frozen=True)
class Picker:
    predictor: Predictor
    shortfalls: list[Shortfalls]  # by the paper's weights, and by the tilted ones
    bar: float
    sensitivity: float

    @classmethod
    def of(cls, fit: Fit, settings: Settings) -> "Picker":
        fit.plan(settings).require(Operation.SELECTION)
        if (bar := settings.at_least) is None:
            raise InputError(
                "Cells are picked for reaching a good rating. Name it with --at-least."
            )
        predictor, entries = fit.predictor, like_missing(fit.predictor, fit.evidence)
        weights = [
            entries.odds,
            *([predictor.tilted(entries).odds] if predictor.tilt and predictor.tilt.curves else []),
        ]
        z_score = predictor.z_score(entries, bar)
        shortfalls = [Shortfalls.of(z_score, entries.value < bar, odds) for odds in weights]
        return cls(predictor, shortfalls, bar, settings.odds_factor)

    def p_values(self, cells: Forecast) -> Array:
        z_score = self.predictor.z_score(cells, self.bar)
        odds = odds_of(self.predictor, cells)
        return np.max([own.p_values(z_score, odds) for own in self.shortfalls], axis=0)

    def limit(self, p_values: Array, counts: Array, false_share: float) -> float:
        return discovery_limit(
            p_values, counts, 1 - guarded_level(1 - false_share, self.sensitivity)
        )


def _scores(predictor: Predictor, cells: RatedForecast) -> Array:
    """Return the two-sided scores, whichever bounds are asked for."""
    return predictor.score.of(cells.estimate, cells.scale, cells.value)


@dataclass(frozen=True)
class OutlierTest:
    """Compares each rating with the calibration entries of its own kind."""

    predictor: Predictor
    of_missing: Tails
    of_observed: Tails
    noise: Noise | None
    left_out_factor: float  # makes up for what `left_out` misses
    sensitivity: float

    @classmethod
    def of(cls, fit: Fit, settings: Settings, columns: list[str]) -> "OutlierTest":
        fit.plan(settings).require(Operation.P_VALUES)
        for name in (name for name in columns if name.lower() in (P_VALUE, OUTLIER)):
            raise InputError(f"The input already has a column {name!r}. Rename it.")
        predictor = fit.predictor
        references = [like(predictor, fit.evidence) for like in (like_missing, like_observed)]
        missing, observed = (
            Tails.of(_scores(predictor, entries), entries.odds, entries.group)
            for entries in references
        )
        wanted = compared_quantile(_scores(predictor, references[1]))
        found = fit.evidence.facts["left_out_quantile"]
        factor = wanted / found if wanted and found else 1.0
        noise = fit.fold_in.noise if fit.fold_in else None
        return cls(predictor, missing, observed, noise, factor, settings.odds_factor)

    def p_values(self, cells: PairForecast, part: Array, on_new_date: Array) -> Array:
        """Return the p-values, given which of NEW, HELD and TRAINED each rating is.

        `on_new_date` has the scores of `NewDates`, and NaN for other ratings.
        """
        is_scored = ~np.isnan(on_new_date)
        scores = np.where(is_scored, on_new_date, _scores(self.predictor, cells))
        is_new = (part == NEW) & ~is_scored
        if self.noise:
            unseen = self.left_out_factor * left_out(self.noise, scores, cells.leverage, cells)
            # A rating of an id without training ratings was held out, though it may have no weight.
            scores = np.where((part == TRAINED) & ~cells.cold, unseen, scores)
        p_values, odds = np.empty(len(scores)), odds_of(self.predictor, cells)
        p_values[is_new] = self.of_missing.p_values(
            scores[is_new], odds[is_new], cells.group[is_new], self.sensitivity
        )
        seen = scores[~is_new]
        p_values[~is_new] = self.of_observed.p_values(
            seen, np.ones(len(seen)), cells.group[~is_new]
        )
        return np.where(np.isnan(cells.value), np.nan, p_values)
