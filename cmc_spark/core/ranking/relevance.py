"""What lists are ordered by, and how it is worked out for queries against candidates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from cmc_spark.core.conformal.chance import RatingScale
from cmc_spark.core.conformal.forecast import Forecast
from cmc_spark.core.conformal.predictor import Predictor, forecast_pairs
from cmc_spark.core.interest.models import Interest, LentPairs
from cmc_spark.core.interest.neighbours import Neighbours, as_matrix
from cmc_spark.core.matrix.cells import Gathered, Grid, Parameters, products_at, select
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array, Pairs
from cmc_spark.core.propensity.models import Uniform
from cmc_spark.core.ranking.linear import Linear
from cmc_spark.core.ranking.screening import Scaled, Screen
from cmc_spark.core.settings import Settings

LARGEST = np.finfo(float).max / 4
# Relevances that differ by less than this share are one number, worked out in two ways.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Criterion:
    predictor: Predictor
    settings: Settings
    rank_by: str
    orientation: Orientation  # of (query, candidate)

    @property
    def queries_are_rows(self) -> bool:
        return self.orientation.to_matrix(True, False)[0]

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
                # Stored forecasts have the model's own interest, which popularity is judged beside.
                known = interest.of_counts(forecast.row_count, forecast.column_count)
            if self.rank_by == "interest":
                return known * np.ones(forecast.estimate.shape)
            return known * self.liking(forecast)
        threshold = self.predictor.threshold(forecast, self.settings.confidence[0], self.settings)
        region = self.predictor.region_within(forecast, threshold)
        return getattr(region, self.rank_by).clip(-LARGEST, LARGEST)

    def linear(self, parameters: Parameters, is_rows: bool) -> Linear:
        """Return one side of the dot product that bounds the relevance, or at least foretells
        it.
        """
        if self.is_by_interest:
            return Linear.of_interest(cast(Interest, self.predictor.interest), parameters, is_rows)
        return Linear.of(self.predictor, parameters, is_rows)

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
        """Return a root of a good rating's chance, by the model's law, which saw no calibration.

        Times the interest, it orders cells as that chance times the chance of a pick does.
        """
        scale, at_least = cast(RatingScale, self.predictor.rating_scale), self.settings.at_least
        lead = self.predictor.lead(forecast, scale.median if at_least is None else at_least)
        return ndtr(lead / scale.unit) ** (1 / cast(Interest, self.predictor.interest).power)


@dataclass(frozen=True)
class Contest:
    """Some queries against some candidates."""

    criterion: Criterion
    queries: Parameters
    candidates: Parameters

    @cached_property
    def of_queries(self) -> Linear:
        return self.criterion.linear(self.queries, self.criterion.queries_are_rows)

    @cached_property
    def of_candidates(self) -> Linear:
        return self.criterion.linear(self.candidates, not self.criterion.queries_are_rows)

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
    def may_be_lent(self) -> list[Array]:
        """Tell which queries, and which candidates, the neighbours may lift above the product."""
        sides = self.queries, self.candidates
        if self.criterion.neighbours is None:
            return [np.zeros(len(one["count"]), bool) for one in sides]
        return [one["place"] > 0 if "place" in one else one["count"] > 0 for one in sides]

    def lent(self, queries: Array, candidates: Array) -> Array | None:
        """Return what the neighbours lend each of these cells, if they lend any anything."""
        neighbours = self.criterion.neighbours
        if neighbours is None or not self.may_be_lent[1][candidates].any():
            return None
        if "history" in self.queries:
            return neighbours.lent_to_all(
                self._histories[queries], self.candidates["place"][candidates]
            )
        return neighbours.lent_to_all(self._histories[candidates], self.queries["place"][queries]).T

    def _lent_weight(self, queries: Array, candidates: Array) -> Array:
        interest = cast(Interest, self.criterion.predictor.interest)
        weight = np.array(1 - interest.factor_share)
        if interest.trend and "history" in self.queries:
            return weight * interest.trend.of(Gathered(self.candidates, candidates).__getitem__)
        if interest.trend:
            return weight * interest.trend.of(Gathered(self.queries, queries).__getitem__)[:, None]
        return weight

    def exact(self, query: Array, candidate: Array, lent: Array | None = None) -> Array:
        """Return the relevance of pairs. Equal parameters give equal bits, wherever they stand."""
        criterion, turn = self.criterion, self.criterion.orientation.to_matrix
        if criterion.rank_by == "prediction":
            return products_at(
                self.of_queries.vectors, self.of_candidates.vectors, query, candidate
            )
        sides, cells = turn(self.queries, self.candidates), turn(query, candidate)
        pairs = Pairs(*cells) if lent is None else LentPairs(*cells, lent)
        return criterion.of(forecast_pairs(criterion.forecaster, *sides, pairs))

    def against(self, queries: Array, candidates: Array) -> Callable[[slice], Array]:
        """Return a function from a run of these queries to their relevances, to within rounding."""
        criterion = self.criterion
        if criterion.rank_by == "prediction":
            right = self.of_candidates.vectors[candidates].T.copy()
            return lambda run: self.of_queries.vectors[queries[run]] @ right
        chosen = select(self.candidates, candidates)

        def relevances(run: slice) -> Array:
            grid = Grid(
                *criterion.orientation.to_matrix(select(self.queries, queries[run]), chosen)
            )
            found = criterion.of(criterion.forecaster.forecast(grid))
            return found if criterion.queries_are_rows else np.ascontiguousarray(found.T)

        return relevances

    def screen(self, queries: Array, candidates: Array, lent: Array | None) -> Screen:
        """Screen candidates that are distinct, and in their order if they are all."""
        if self.criterion.has_ceiling:
            theirs, is_all = self.of_candidates, len(candidates) == len(self.of_candidates.bias)
            return Screen.of_products(
                self.of_queries.vectors[queries],
                theirs.scaled if is_all else Scaled.of(theirs.vectors[candidates]),
                self.criterion.is_by_interest,
                lent,
                1.0 if lent is None else self._lent_weight(queries, candidates),
            )
        relevances = self.against(queries, candidates)
        return Screen(lambda run: (found := relevances(run)) + margin(found), len(candidates))


def margin(relevance: Array) -> Array:
    """Return how far rounding may have moved each relevance, also one that is near zero."""
    sizes = np.abs(relevance)
    return ROUNDING * (sizes + sizes.max(initial=0, where=sizes < LARGEST))
