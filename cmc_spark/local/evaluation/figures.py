"""Evaluating a model on true ratings. Batches give sums, which add up to the figures."""

from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.predictor import Predictor
from cmc_spark.diagnostics import metrics, realised
from cmc_spark.diagnostics.estimates import CURVE_LEVELS
from cmc_spark.diagnostics.realised import Totals
from cmc_spark.errors import InputError
from cmc_spark.local.scoring import PairForecast
from cmc_spark.local.times import DAY, LEAST_EPOCH
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.records import Array
from cmc_spark.options.settings import Settings

TRUTH_FROM = ("missing", "observed")
CLUSTERS, COUNTER_STEPS = 128, 1_000


class NothingNewError(InputError):
    """The fit has seen every one of the ratings."""


def cell_counts(n_rows: int, n_empty: int, n_used: int, what: str) -> dict:
    observed = n_rows - n_empty - n_used
    if not n_used:
        raise NothingNewError(
            f"{what} has no usable cell: of {n_rows:,} rows, {observed:,} were observed in "
            f"the fit and {n_empty:,} are empty. Give ratings that the fit did not see."
        )
    return {"cells": n_used, "observed_left_out": observed, "empty_left_out": n_empty}


@dataclass(frozen=True)
class Evaluation:
    predictor: Predictor
    settings: Settings
    labels: list
    truth_from: str
    span: tuple[float, float] = (0, 0)  # of the ratings' times

    def __post_init__(self) -> None:
        if self.truth_from not in TRUTH_FROM:
            raise InputError(f"--truth-from must be missing or observed; got {self.truth_from!r}.")

    @property
    def _levels(self) -> list[float]:
        return list(dict.fromkeys((*self.settings.confidence, *CURVE_LEVELS)))

    @property
    def _is_calendar(self) -> bool:
        return self.span[1] >= LEAST_EPOCH

    def _period(self, time: Array) -> Array:
        """Return each rating's day, or its step of a counter, and infinity without a time."""
        first, last = self.span
        step = (last - first) // COUNTER_STEPS + 1
        period = time // DAY if self._is_calendar else (time - first) // step * step + first
        return np.where(
            np.abs(time) <= 1e10 if self._is_calendar else np.isfinite(time), period, np.inf
        )

    def _squared_error(self, cells: PairForecast) -> Array:
        point = self.predictor.point(cells, self.settings)
        if not self.labels:
            return (point - cells.value) ** 2
        if isinstance(self.labels[0], str):
            return np.full(len(point), np.inf)
        known = np.append(self.labels, np.inf)
        return (known[point] - known[cells.value.astype(int)]) ** 2

    def sums(self, cells: PairForecast, checksum: Array, time: Array) -> Totals:
        """Add up some cells, given the checksums of their users' ids and their times."""
        weight = np.ones(len(time))
        if self.truth_from == "observed":
            # The odds turn observed cells into missing ones, and those have only known ids.
            weight = cells.odds * (cells.known_user & cells.known_item)
        regions = (self.predictor.region(cells, level, self.settings) for level in self._levels)
        by_level = [
            metrics.region_figures(region, cells.value, level)
            for region, level in zip(regions, self._levels, strict=True)
        ]
        figures = {
            name: np.stack([own[name] for own in by_level], 1) for name in realised.PER_LEVEL
        }
        figures |= {
            "cold_share": cells.cold.astype(float),
            "squared_error": self._squared_error(cells),
        }
        return Totals.of_cells(
            checksum % CLUSTERS, self._period(time), cells.known_user, weight, figures
        )

    def figures(self, sums: Totals) -> dict:
        if not sums.squared_weight.any():
            raise InputError(
                "Every cell of the truth has an id that the model does not know, so none stands "
                "for a missing cell. Check the ids, or use --truth-from missing."
            )
        levels, first = list(enumerate(self._levels)), self.settings.confidence[0]
        asked = [
            realised.at_level(sums, level, n)
            for n, level in levels[: len(self.settings.confidence)]
        ]
        curve = [realised.at_level(sums, level, n, ("coverage",)) for n, level in levels]
        return asked[0] | {
            "rmse": realised.rmse(sums),
            "cold_share": realised.mean(sums.cold_share),
            "truth_from": self.truth_from,
            "unweighted_cells": int(sums.weightless.sum()),
            "levels": asked,
            "by": {
                "user": realised.by_user(sums, first),
                "period": realised.by_period(sums, first, self._is_calendar),
            },
            "curve": sorted(curve, key=itemgetter("confidence")),
        }


def listed_bounds(settings: Settings) -> dict[str, str | None]:
    """Return the names of the lists' first bounds, which implicit feedback does not have."""
    suffix = next(iter(settings.level_suffixes.values()), None)
    return {end: None if suffix is None else end + suffix for end in ("lower", "upper")}


class ListSums(NamedTuple):
    """Sums over the users who have a possible hit, of our lists and of the most popular items."""

    users: int = 0
    figures: Array = np.zeros((2, 3))  # NDCG, precision and recall, for each of the two
    squared_difference: float = 0.0  # of the two NDCGs
    rated_cells: int = 0
    covered: int = 0

    @classmethod
    def of(cls, truth: pa.Table, good: float, k: int) -> "ListSums":
        """Add up some users' true ratings, with their `position`, `popular`, `lower` and `upper`.

        The first two are a cell's positions in the two lists, or null.
        """
        user = whole(truth["user"]).dictionary_encode()
        value, lower, upper = (
            to_numpy(truth[name].cast(pa.float64())) for name in ("value", "lower", "upper")
        )
        owner, is_hit, figures = to_numpy(user.indices), value >= good, []
        possible = np.bincount(owner[is_hit], minlength=len(user.dictionary))
        for name in ("position", "popular"):
            position = to_numpy(truth[name].fill_null(0))
            found = is_hit & (position > 0)
            hits = np.bincount(owner[found], minlength=len(possible))
            ndcg = metrics.ndcg(owner[found], position[found], possible, k)
            figures.append([ndcg, hits / k, hits / possible.clip(1)])
        by_user = np.array(figures)[:, :, possible > 0]
        return cls(
            by_user.shape[2],
            by_user.sum(axis=2),
            float(np.square(by_user[0, 0] - by_user[1, 0]).sum()),
            int(np.sum(~np.isnan(lower))),
            int(np.sum((lower <= value) & (value <= upper))),
        )

    def means(self) -> dict:
        names, size = ("ndcg", "precision", "recall"), self.users
        own, popular = (
            {
                name: float(total / size) if size else None
                for name, total in zip(names, totals, strict=True)
            }
            for totals in self.figures
        )
        difference = float(self.figures[0, 0] - self.figures[1, 0]) / max(size, 1)
        squares = max(self.squared_difference - size * difference**2, 0)
        spread = (squares / max(size - 1, 1)) ** 0.5
        return own | {
            "users": size,
            "rated_cells": self.rated_cells,
            "coverage": self.covered / self.rated_cells if self.rated_cells else None,
            "most_popular": popular,
            "ndcg_lead_interval": metrics.mean_interval(difference, spread, size),
        }
