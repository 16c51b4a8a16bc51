"""Drawing from a block what shows the pull, and gathering the blocks' draws."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from cmc_spark.conformal.decisions.left_out import MAX_OWN_SHARE
from cmc_spark.conformal.scores import Absolute, Logarithmic, OrderedScore
from cmc_spark.fitting.training import TrainingFit
from cmc_spark.matrix.block import CELL_BASE, Block, contains, generator
from cmc_spark.matrix.cells import Cells, Grid, Parameters, select
from cmc_spark.matrix.records import Pairs
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.options.plan import Kind
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.pull import ItemRates, Slope, Swaps, pull_of

SAMPLED_SWAPS, SAMPLED_ITEMS = 50_000, 10_000


def learns_pull(fitted: TrainingFit, settings: Settings) -> bool:
    is_plain = settings.plan.is_calibrated and not settings.plan.is_any(Kind.TRACKED)
    is_ordered = isinstance(fitted.predictor.score, Absolute | Logarithmic)
    is_own = fitted.record["chosen"] is not None and is_ordered
    return settings.propensity == "logistic" and is_plain and is_own and not fitted.has_closed_cells


@dataclass(frozen=True)
class PullSample:
    swaps: Swaps
    items: ItemRates
    scales: np.ndarray  # of the swaps' cells

    @classmethod
    def of(
        cls,
        fitted: TrainingFit,
        stats: Statistics,
        settings: Settings,
        block: Block,
        sides: tuple[Parameters, Parameters],
        probed: Parameters,
    ) -> "PullSample":
        """Sample a block, given its rows' and columns' parameters and some of all columns'."""
        rng, size = generator(settings.seed, "pull", block.number), len(block.value)
        n_swaps = min(size * SAMPLED_SWAPS // stats.n_training, size // 2)
        first, second = rng.choice(size, (2, n_swaps), replace=False)
        row, column, orientation = block.row(), block.column, fitted.orientation
        trained = row.astype(np.int64) * CELL_BASE + column
        swapped = [
            row[own].astype(np.int64) * CELL_BASE + column[far]
            for own, far in ((first, second), (second, first))
        ]
        is_free = ~contains(trained, swapped[0]) & ~contains(trained, swapped[1])
        first, second = first[is_free], second[is_free]
        cells = Pairs(
            row[np.r_[first, second, first, second]], column[np.r_[first, second, second, first]]
        )
        predictor, value = fitted.predictor, block.value[np.r_[first, second]]
        listed = Cells.at(*orientation.from_matrix(*sides), orientation.located(cells))
        forecast = predictor.forecast(listed, with_interest=False).filled()
        # A training rating has drawn its own prediction towards it, which would blur the slope.
        own = forecast[: len(value)]
        share = np.minimum(predictor.scale.leverage(listed), MAX_OWN_SHARE)
        error = (
            cast(OrderedScore, predictor.score).signed(own.estimate, own.scale, value) * own.scale
        )
        unseen = forecast.estimate - np.append(error, 0 * error) * share / (1 - share)
        dilution = forecast.odds / (forecast.odds + 1 - settings.training_share)
        swaps = Swaps([1, 1, -1, -1] @ unseen.reshape(4, -1), dilution.reshape(4, -1).mean(axis=0))

        users, items = (
            select(ids, ids["count"] > 0)
            for ids in orientation.from_matrix(sides[0], fitted.kept(probed))
        )
        if orientation.is_rows("item"):
            items = select(
                items, rng.random(len(items["count"])) < SAMPLED_ITEMS / stats.rows_by_count.n_rated
            )
        if not len(users["count"]):
            return cls(swaps, ItemRates(*np.zeros((3, 0))), forecast.scale)
        average = {
            name: values.mean(axis=0, keepdims=True)
            for name, values in users.items()
            if name != "id"
        }
        prediction = fitted.predictor.forecast(Grid(average, items), False).estimate[0]
        return cls(swaps, ItemRates(prediction, items["logit"], items["count"]), forecast.scale)


def learned_pull(samples: list[PullSample], fitted: TrainingFit) -> float:
    if not samples:
        return 0.0
    parts = [sample.items for sample in samples if len(sample.items.count)]
    scales = np.concatenate([sample.scales for sample in samples])
    if not parts or not len(scales):
        return 0.0
    if fitted.orientation.is_rows("item"):
        items = ItemRates.joined(parts)
    else:
        items = ItemRates(
            np.mean([part.prediction for part in parts], axis=0), parts[0].logit, parts[0].count
        )
    noise = float(np.median(scales)) * getattr(fitted.predictor.rating_scale, "unit", 1.0)
    within = (
        Swaps.joined([sample.swaps for sample in samples]).slope()
        if fitted.record["chosen"]["rank"]
        else Slope()
    )
    return pull_of(within, items.slope(noise))
