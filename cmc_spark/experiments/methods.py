"""The paper's methods in its own configuration, on one world."""

from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.conformal.curve import Curve
from cmc_spark.conformal.forecast import Forecast, Region
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.experiments.worlds import TRUE_RANK, World
from cmc_spark.local.fitting import fit_local
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.split import hashed_draws
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import Known, odds_against

LEVEL = 0.9


def paper_settings(base: str, rank: int, seed: int, working_rank: int | None = None) -> Settings:
    """Return the paper's setup: plain or convex fits, its scale and its one-shot quantile."""
    return Settings(
        method="paper",
        solver="native" if base == "als" else "nuclear",
        rank=rank,
        # Below the true rank ALS converges slowly; above it, further sweeps only fit noise.
        max_iter=(100 if rank < TRUE_RANK else 30) if base == "als" else 15,
        propensity="one-bit" if working_rank else "uniform",
        propensity_rank=working_rank or 1,
        confidence=(LEVEL,),
        seed=seed,
    ).for_fit()


@dataclass(frozen=True)
class Fit:
    world: World
    settings: Settings
    predictor: Predictor
    forecast: Forecast  # of every cell
    is_calibration: Array

    @classmethod
    def of(cls, world: World, settings: Settings) -> "Fit":
        user, item = np.nonzero(world.is_observed)
        model = fit_local(user, item, world.matrix[user, item], world.matrix.shape, settings)
        is_calibration = world.is_observed.copy()
        is_calibration[user, item] = (
            hashed_draws(user, item, settings.seed) >= settings.training_share
        )
        return cls(world, settings, model.predictor, model.forecast_all(), is_calibration)

    @property
    def odds(self) -> Array:
        return np.broadcast_to(self.forecast.odds, self.world.matrix.shape)

    def reweighted(self, odds: Array) -> "Fit":
        """Return the same completion under other odds, which saves fitting it again."""
        scores, held = self.predictor.scores(self.forecast, self.world.matrix), self.is_calibration
        predictor = replace(
            self.predictor,
            propensity=Known(float(odds[~self.world.is_observed].max())),
            curves={0: Curve.from_scores(scores[held], odds[held])},
        )
        return replace(self, predictor=predictor, forecast=replace(self.forecast, odds=odds))

    def with_true_odds(self) -> "Fit":
        return self.reweighted(odds_against(self.world.probability))

    def region(self) -> Region:
        return self.predictor.region(self.forecast, LEVEL, self.settings)

    def figures(self) -> dict[str, float]:
        region, is_missing = self.region(), ~self.world.is_observed
        return {
            "coverage": float(region.covers(self.world.matrix)[is_missing].mean()),
            "length": float(region.size[is_missing].mean()),
        }

    def gap(self) -> float:
        """Return the paper's Delta, averaged over up to 100 missing cells as the test point."""
        true, is_missing = odds_against(self.world.probability), ~self.world.is_observed
        step = int(is_missing.sum()) // 100 + 1

        def weights(odds: Array) -> Array:
            tests, held = odds[is_missing][::step], odds[self.is_calibration]
            stacked = np.column_stack([np.tile(held, (len(tests), 1)), tests])
            return stacked / stacked.sum(axis=1, keepdims=True)

        return float(np.abs(weights(self.odds) - weights(true)).sum(axis=1).mean() / 2)
