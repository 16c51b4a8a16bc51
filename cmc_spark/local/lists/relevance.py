"""What lists are ordered by, and how it is worked out for queries against candidates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from cmc_spark.conformal.chance import RatingScale
from cmc_spark.conformal.forecast import Forecast
from cmc_spark.conformal.predictor import Predictor, forecast_pairs
from cmc_spark.local.lists.linear import Linear
from cmc_spark.local.lists.screening import Scaled, Screen
from cmc_spark.matrix.cells import Gathered, Grid, Parameters, products_at, select
from cmc_spark.matrix.orientation import first
from cmc_spark.matrix.records import Array, Located
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import Uniform
from cmc_spark.solvers.interest.models import Interest, ItemItemCells
from cmc_spark.solvers.interest.neighbours import Neighbours, as_matrix

LARGEST = np.finfo(float).max / 4
# Relevances that differ by less than this share are one number, worked out in two ways.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Criterion:
    predictor: Predictor
    settings: Settings
    rank_by: str
    side: str  # who gets the lists: the queries

    @property
    def has_ceiling(self) -> bool:
        """Tell whether a dot product bounds the relevance, so that candidates can be skipped."""
        return self.rank_by not in ("lower", "upper")

    def of(self, forecast: Forecast) -> Array:
        """Return the cells' relevance, before a rating range ties the best ones."""
        if self.rank_by == "prediction":
            return forecast.estimate
        if self.is_by_interest:
            interest, known = cast(Interest, self.predictor.interest), forecast.interest
            if interest.is_prediction:
                known = forecast.estimate
            elif not (interest.has_factors or interest.neighbours or interest.trend):
                # Stored forecasts have the model's own interest, which popularity is evaluated
                # beside.
                known = interest.count_weight * forecast.item_count
            if self.rank_by == "interest":
                return known * np.ones(forecast.estimate.shape)
            return known * self.liking(forecast)
        threshold = self.predictor.threshold(forecast, self.settings.confidence[0], self.settings)
        region = self.predictor.region_within(forecast, threshold)
        return getattr(region, self.rank_by).clip(-LARGEST, LARGEST)

    def linear(self, parameters: Parameters, is_users: bool) -> Linear:
        """Return one side of the dot product that bounds the relevance, or orders the search."""
        if self.is_by_interest:
            return Linear.of_interest(cast(Interest, self.predictor.interest), parameters, is_users)
        return Linear.of(self.predictor, parameters, is_users)

    @property
    def is_by_interest(self) -> bool:
        return self.rank_by in ("liked", "interest")

    @property
    def neighbours(self) -> Neighbours | None:
        return cast(Interest, self.predictor.interest).neighbours if self.is_by_interest else None

    @cached_property
    def forecaster(self) -> Predictor:
        """Return a predictor that spares itself the odds, unless they set the bounds that rank."""
        return (
            replace(self.predictor, propensity=Uniform(1.0)) if self.has_ceiling else self.predictor
        )

    def liking(self, forecast: Forecast) -> Array:
        """Return P(rating >= threshold) under the uncalibrated Gaussian, to the power 1 / `power`.

        Times the interest, it orders cells as P(good rating) x P(pick) does.
        """
        scale, at_least = cast(RatingScale, self.predictor.rating_scale), self.settings.at_least
        z_score = self.predictor.z_score(forecast, scale.median if at_least is None else at_least)
        return ndtr(z_score / scale.unit) ** (1 / cast(Interest, self.predictor.interest).power)


@dataclass(frozen=True)
class Contest:
    """Some queries against some candidates."""

    criterion: Criterion
    queries: Parameters
    candidates: Parameters

    @cached_property
    def of_queries(self) -> Linear:
        return self.criterion.linear(self.queries, self.criterion.side == "user")

    @cached_property
    def of_candidates(self) -> Linear:
        return self.criterion.linear(self.candidates, self.criterion.side == "item")

    def of(self, queries: Parameters) -> "Contest":
        """Return the contest of other queries, which shares what is known of the candidates."""
        contest = replace(self, queries=queries)
        vars(contest)["of_candidates"] = self.of_candidates
        return contest

    @cached_property
    def _histories(self) -> sparse.csr_array:
        users = self.queries if "history" in self.queries else self.candidates
        return as_matrix(users["history"], cast(Neighbours, self.criterion.neighbours).n_places)

    @cached_property
    def has_item_item(self) -> list[Array]:
        """Tell which queries, and which candidates, the neighbours may lift above the product."""
        sides = self.queries, self.candidates
        if self.criterion.neighbours is None:
            return [np.zeros(len(side["count"]), bool) for side in sides]
        return [side["place"] > 0 if "place" in side else side["count"] > 0 for side in sides]

    def item_item(self, queries: Array, candidates: Array) -> Array | None:
        """Return these cells' item-item scores, unless all are zero."""
        neighbours = self.criterion.neighbours
        if neighbours is None or not self.has_item_item[1][candidates].any():
            return None
        if "history" in self.queries:
            return neighbours.item_item_grid(
                self._histories[queries], self.candidates["place"][candidates]
            )
        return neighbours.item_item_grid(
            self._histories[candidates], self.queries["place"][queries]
        ).T

    def _item_item_weight(self, queries: Array, candidates: Array) -> Array:
        interest = cast(Interest, self.criterion.predictor.interest)
        weight = np.array(1 - interest.factor_share)
        if interest.trend and "history" in self.queries:
            return weight * interest.trend.of(Gathered(self.candidates, candidates).__getitem__)
        if interest.trend:
            return weight * interest.trend.of(Gathered(self.queries, queries).__getitem__)[:, None]
        return weight

    def exact(self, query: Array, candidate: Array, item_item: Array | None = None) -> Array:
        """Return the relevance of pairs. Equal parameters give equal bits, wherever they stand."""
        criterion, turn = self.criterion, partial(first, self.criterion.side)
        if criterion.rank_by == "prediction":
            return products_at(
                self.of_queries.vectors, self.of_candidates.vectors, query, candidate
            )
        sides, cells = turn(self.queries, self.candidates), turn(query, candidate)
        pairs = Located(*cells) if item_item is None else ItemItemCells(*cells, item_item)
        return criterion.of(forecast_pairs(criterion.forecaster, *sides, pairs))

    def against(self, queries: Array, candidates: Array) -> Callable[[slice], Array]:
        """Return a function from a run of these queries to their relevances, to within rounding."""
        criterion = self.criterion
        if criterion.rank_by == "prediction":
            right = self.of_candidates.vectors[candidates].T.copy()
            return lambda run: self.of_queries.vectors[queries[run]] @ right
        chosen = select(self.candidates, candidates)

        def relevances(run: slice) -> Array:
            grid = Grid(*first(criterion.side, select(self.queries, queries[run]), chosen))
            found = criterion.of(criterion.forecaster.forecast(grid))
            return found if criterion.side == "user" else np.ascontiguousarray(found.T)

        return relevances

    def screen(self, queries: Array, candidates: Array, item_item: Array | None) -> Screen:
        """Screen candidates that are distinct, and in their order if they are all."""
        if self.criterion.has_ceiling:
            theirs, is_all = self.of_candidates, len(candidates) == len(self.of_candidates.bias)
            return Screen.of_products(
                self.of_queries.vectors[queries],
                theirs.scaled if is_all else Scaled.of(theirs.vectors[candidates]),
                self.criterion.is_by_interest,
                item_item,
                1.0 if item_item is None else self._item_item_weight(queries, candidates),
            )
        relevances = self.against(queries, candidates)
        return Screen(lambda run: (found := relevances(run)) + margin(found), len(candidates))


def margin(relevance: Array) -> Array:
    """Return how far rounding may have moved each relevance, also one that is near zero."""
    sizes = np.abs(relevance)
    return ROUNDING * (sizes + sizes.max(initial=0, where=sizes < LARGEST))
