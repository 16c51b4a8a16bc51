"""Fold-in: inferring a user from its ratings, with the items and the priors frozen."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import TypeVar, cast

import numpy as np

from cmc_spark.conformal.decisions.left_out import Noise
from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array, Entries, Ratings
from cmc_spark.propensity.interacting import Interaction
from cmc_spark.propensity.models import CountLogits
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.online import learn, revise, with_moved_prior
from cmc_spark.solvers.bayes.posterior import Posterior, predict
from cmc_spark.solvers.factorization.model import Factorization
from cmc_spark.solvers.interest.check import sign_counts
from cmc_spark.solvers.interest.factors import InterestFactors
from cmc_spark.solvers.interest.implicit import ImplicitFactors
from cmc_spark.solvers.interest.neighbours import history_of
from cmc_spark.solvers.nonnegative import NonNegative
from cmc_spark.solvers.parameters import BayesParameters, as_source
from cmc_spark.solvers.units import UnitsRule

ROUNDS = 2
T = TypeVar("T")


def _with_items(fit: Bayes, side: Posterior) -> Bayes:
    return fit.at({"_mean": side.mean, "_variance": side.variance, "_precision": side.precision})


def _unseen_users(fit: Bayes, block: Block, users: Posterior) -> Posterior:
    """Infer users whom the items have not learned from, so that items' errors are residuals.

    A sweep would take that error for the user's noise, and add it once more as a variance. Here it
    weighs each rating down instead.
    """
    items, row = fit.columns, block.row()
    certain = _with_items(fit, replace(items, variance=np.zeros(items.variance.shape)))
    given = fit.mean_weight if block.weight is None else block.weight
    for _ in range(ROUNDS):
        sure = replace(users, variance=np.zeros(users.variance.shape))
        error = predict(sure, items, row, block.column)[1]
        precision = fit.noise_precision(users, row, block.column) * given / fit.mean_weight
        users = certain.fit_rows(replace(block, weight=given / (1 + error * precision))).posterior
    return users


@dataclass(frozen=True)
class FoldIn:
    """Infers further users. A block's rows are always the users here, and its columns items.

    The optional parts' names are their keys in a saved model.
    """

    orientation: Orientation  # of the model
    units: UnitsRule = field(default_factory=UnitsRule)
    training_share: float = 1.0
    logits: CountLogits | None = None
    interest: InterestFactors | None = None
    bayes: Bayes | None = None
    als: Factorization | None = None
    implicit: ImplicitFactors | None = None
    nonnegative: NonNegative | None = None
    interaction: Interaction | None = None
    n_places: int = 0  # of the neighbours

    def saved(self) -> dict:
        parts = {name: part.saved() for name, part in vars(self).items() if hasattr(part, "saved")}
        logits = self.logits and asdict(self.logits)
        return parts | {
            "logits": logits,
            "training_share": self.training_share,
            "places": self.n_places,
        }

    @classmethod
    def restored(cls, saved: dict, orientation: Orientation) -> "FoldIn":
        def part(name: str, build: Callable[..., T]) -> T | None:
            return build(**saved[name]) if saved.get(name) else None

        return cls(
            orientation,
            UnitsRule.restored(**saved["units"]),
            saved["training_share"],
            part("logits", CountLogits),
            part("interest", InterestFactors.restored),
            part("bayes", Bayes.restored),
            part("als", Factorization.restored),
            part("implicit", ImplicitFactors.restored),
            part("nonnegative", NonNegative.restored),
            part("interaction", Interaction.restored),
            saved["places"],
        )

    @property
    def noise(self) -> Noise | None:
        if (fit := self.bayes) is None:
            return None
        shapes = self.orientation.from_matrix(fit.row_prior.shape, fit.column_prior.shape)
        return Noise(fit.freedom, *shapes)

    def _by_bayes(self, fit: Bayes, block: Block, items: Parameters, is_known: Array) -> Parameters:
        parameters, is_rows = BayesParameters(fit), self.orientation.is_rows("user")
        prior = self.orientation.from_matrix(fit.row_prior, fit.column_prior)[0]
        fit = _with_items(replace(fit, row_prior=prior), parameters.posterior(items, not is_rows))
        swept = fit.fit_rows(block).posterior
        known, new = (
            parameters.of(prior.widened(posterior, block.rows), is_rows)
            for posterior in (swept, _unseen_users(fit, block, swept))
        )
        return {name: np.where(is_known, known[name].T, new[name].T).T for name in known}

    def posteriors(
        self,
        before: tuple[Parameters, Parameters],
        after: tuple[Parameters, Parameters],
        ratings: Ratings,
    ) -> tuple[Parameters, Parameters]:
        """Return some users' and items' Bayesian parameters once both have learned from ratings.

        `after` has their new counts and interest. The ratings are in the fitted units.
        """
        fit, turn = cast(Bayes, self.bayes), self.orientation.to_matrix
        parameters, before, after = BayesParameters(fit), turn(*before), turn(*after)
        sides = [
            with_moved_prior(parameters.posterior(old, is_rows), prior, old, new)
            for old, new, prior, is_rows in zip(
                before, after, (fit.row_prior, fit.column_prior), (True, False), strict=True
            )
        ]
        entries = Entries(*turn(ratings.user, ratings.item), ratings.value, weight=ratings.weight)
        rows, columns = learn(fit, sides, [ids["count"] for ids in before], entries)
        return turn(parameters.of(rows, True), parameters.of(columns, False))

    def revised(
        self, users: Parameters, items: Parameters, changes: Ratings
    ) -> tuple[Parameters, Parameters]:
        """Return the Bayesian parameters had some learned ratings been higher by these values."""
        fit, turn = cast(Bayes, self.bayes), self.orientation.to_matrix
        parameters = BayesParameters(fit)
        sides = [
            parameters.posterior(ids, is_rows)
            for ids, is_rows in zip(turn(users, items), (True, False), strict=True)
        ]
        entries = Entries(*turn(changes.user, changes.item), changes.value, weight=changes.weight)
        rows, columns = revise(fit, sides, [ids["count"] for ids in turn(users, items)], entries)
        return turn(parameters.of(rows, True), parameters.of(columns, False))

    def _by_least_squares(self, fit: Factorization, block: Block, items: Parameters) -> Parameters:
        # The spread is part of the model's rows' factors.
        own, other = self.orientation.from_matrix(fit.spread, 1.0)
        if fit.bias_ridges:
            fit = replace(fit, bias_ridges=self.orientation.from_matrix(*fit.bias_ridges))
        fit = fit.at({"_factors": items["factors"] / other, "_bias": items["bias"] / fit.spread})
        rows = fit.fit_rows(block)
        return {"factors": rows.factors * own, "bias": rows.bias * fit.spread}

    def parameters(self, block: Block, items: Parameters, is_known: Array) -> Parameters:
        """Return the users' parameters. `is_known` marks those whom the items have learned from."""
        change, found = self.units.for_users(block)
        if self.n_places:
            place = items["place"].take(block.column) * (block.value > 0 if self.implicit else 1)
            found = found | {"history": history_of(block.row(), place, block.n_rows, self.n_places)}
        block, counts = change.convert(block, items), block.rows["count"]
        if self.interest:
            own = {"interest": self.interest.rows(block, items)}
            block, found = replace(block, rows=block.rows | own), found | own
        if self.bayes:
            found = found | as_source(self._by_bayes(self.bayes, block, items, is_known))
        if self.als:
            found = found | self._by_least_squares(self.als, block, items)
        if self.implicit:
            of_items = {"interest": items.get("source_factors", items["factors"])}
            factors = self.implicit.rows(block, of_items)
            found = found | as_source({"factors": factors, "bias": np.zeros(block.n_rows)})
            counts = sign_counts(block, 0.0)[0]
        if self.nonnegative:
            found = found | self.nonnegative.users.of(found, self.nonnegative.origins["item"])
        if self.logits:
            # The propensities know a user by the share of its ratings that would have trained.
            is_split = np.bincount(block.calibration.row, minlength=block.n_rows) > 0
            trained = np.where(is_split, counts, counts * self.training_share)
            found = found | {"logit": self.logits.of(trained, block.is_listed)}
        if self.interaction:
            found = found | self.interaction.of(block.rows, found["logit"])
        return found | {"count": counts}
