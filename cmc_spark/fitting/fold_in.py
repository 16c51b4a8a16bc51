"""Fold-in: learning from further ratings without a refit, with the priors frozen."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from cmc_spark.conformal.decisions.left_out import Noise
from cmc_spark.matrix.block import Block, pack
from cmc_spark.matrix.cells import Parameters, select
from cmc_spark.matrix.orientation import Orientation, first
from cmc_spark.matrix.records import SIDES, Array, Entries, Ratings
from cmc_spark.propensity.interacting import Interaction
from cmc_spark.propensity.models import CountLogits
from cmc_spark.solvers.bayes.fold_in import Step, learn, revise, unseen_rows, with_moved_prior
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.factorization.model import Factorization
from cmc_spark.solvers.interest.factors import ImplicitAls
from cmc_spark.solvers.interest.neighbours import history_of
from cmc_spark.solvers.nonnegative import NonNegative
from cmc_spark.solvers.parameters import BayesParameters, as_source
from cmc_spark.solvers.units import UnitsRule

T = TypeVar("T")
Sides = tuple[Parameters, Parameters]  # some users' and some items' parameters


def _by_rows(side: str, ratings: Ratings, sides: Sides, **rows: Array) -> Block:
    """Pack ratings with a side's ids as the rows. Each has its position as `id`."""
    own, other = first(side, *sides)
    cells = first(side, ratings.user, ratings.item)
    entries = Entries(*cells, ratings.value, weight=ratings.weight)
    ids = {"id": np.arange(len(own["count"])), **rows}
    return pack(entries, ids, len(other["count"]))


def _in_order(block: Block, rows: Parameters) -> Parameters:
    return select(rows, np.argsort(block.rows["id"]))


def _where(is_first: Array, chosen: Parameters, other: Parameters) -> Parameters:
    return {name: np.where(is_first, own.T, other[name].T).T for name, own in chosen.items()}


@dataclass(frozen=True)
class FoldIn:
    """What a model keeps of its solvers. Ratings name their ids by position in the given `Sides`.

    The optional parts' names are their keys in a saved model.
    """

    orientation: Orientation  # of the model
    units: UnitsRule = field(default_factory=UnitsRule)
    training_share: float = 1.0
    logits: CountLogits | None = None
    interest: ImplicitAls | None = None
    bayes: Bayes | None = None
    als: Factorization | None = None
    implicit: ImplicitAls | None = None
    nonnegative: NonNegative | None = None
    interaction: Interaction | None = None
    n_places: int = 0  # of the neighbours
    user_gram: list | None = None  # of implicit ALS, once it differs from the items'

    def saved(self) -> dict:
        parts = {name: part.saved() for name, part in vars(self).items() if hasattr(part, "saved")}
        logits = self.logits and asdict(self.logits)
        return parts | {
            "logits": logits,
            "training_share": self.training_share,
            "places": self.n_places,
        }

    @classmethod
    def restored(
        cls, saved: dict, orientation: Orientation, user_gram: list | None = None
    ) -> "FoldIn":
        def part(name: str, build: Callable[..., T]) -> T | None:
            return build(**saved[name]) if saved.get(name) else None

        return cls(
            orientation,
            UnitsRule.restored(**saved["units"]),
            saved["training_share"],
            part("logits", CountLogits),
            part("interest", ImplicitAls.restored),
            part("bayes", Bayes.restored),
            part("als", Factorization.restored),
            part("implicit", ImplicitAls.restored),
            part("nonnegative", NonNegative.restored),
            part("interaction", Interaction.restored),
            saved["places"],
            user_gram,
        )

    @property
    def noise(self) -> Noise | None:
        if (fit := self.bayes) is None:
            return None
        shapes = self.orientation.from_matrix(fit.row_prior.shape, fit.column_prior.shape)
        return Noise(fit.freedom, *shapes)

    @property
    def _factors(self) -> str:
        """Return the name of the parameter that holds the factors of implicit ALS."""
        return "factors" if self.implicit else "interest"

    def _with_signs(self, sides: Sides, ratings: Ratings, is_split: Array | bool) -> Sides:
        """Count the ratings that show interest, and enter them in histories and propensities."""
        signs, is_new = (
            ratings[ratings.value > 0] if self.implicit else ratings,
            sides[0]["count"] == 0,
        )
        users, items = (
            ids | {"count": ids["count"] + np.bincount(own, minlength=len(ids["count"]))}
            for ids, own in zip(sides, (signs.user, signs.item), strict=True)
        )
        if self.n_places:
            place = items["place"].take(signs.item)
            more = history_of(signs.user, place, len(is_new), self.n_places)
            users["history"] = users["history"] | more
        if self.logits:
            # The propensities know a user by the share of its ratings that would have trained.
            trained = users["count"] * np.where(is_split, 1, self.training_share)
            found = {"logit": self.logits.of(trained, np.zeros(len(is_new), bool))}
            found |= self.interaction.of(users, found["logit"]) if self.interaction else {}
            users |= _where(is_new, found, users)
        return users, items

    def _by_bayes(self, fit: Bayes, block: Block, items: Parameters) -> Parameters:
        parameters, is_rows = BayesParameters(fit), self.orientation.is_rows("user")
        prior = self.orientation.from_matrix(fit.row_prior, fit.column_prior)[0]
        fit = fit.against(parameters.posterior(items, not is_rows), prior)
        swept = fit.fit_rows(block).posterior
        known, new = (
            parameters.of(prior.widened(posterior, block.rows), is_rows)
            for posterior in (swept, unseen_rows(fit, block, swept))
        )
        return _where(block.rows["is_known"], known, new)

    def _by_least_squares(self, fit: Factorization, block: Block, items: Parameters) -> Parameters:
        # The spread is part of the model's rows' factors.
        own, other = self.orientation.from_matrix(fit.spread, 1.0)
        if fit.bias_ridges:
            fit = replace(fit, bias_ridges=self.orientation.from_matrix(*fit.bias_ridges))
        fit = fit.at({"_factors": items["factors"] / other, "_bias": items["bias"] / fit.spread})
        rows = fit.fit_rows(block)
        return {"factors": rows.factors * own, "bias": rows.bias * fit.spread}

    def users(self, sides: Sides, ratings: Ratings, is_known: Array, is_split: Array) -> Parameters:
        """Infer users from all their training ratings, with the items frozen.

        `is_known` marks those whom the items have learned from, and `is_split` those who have
        calibration ratings besides. What ratings do not tell, such as a user's group, stays.
        """
        users, items = sides
        users = users | {name: 0 * users[name] for name in ("count", "history") if name in users}
        users = users | self.units.of_unrated("user", users, ratings)
        fitted = self.units.converted(users, items, ratings)
        block, found = _by_rows("user", fitted, sides, is_known=is_known), {}
        if self.interest:
            found = {"interest": self.interest.rows(block, items["interest"])}
            block = replace(block, rows=block.rows | found)
        if self.bayes:
            found |= as_source(self._by_bayes(self.bayes, block, items))
        if self.als:
            found |= self._by_least_squares(self.als, block, items)
        if self.implicit:
            factors = self.implicit.rows(block, items.get("source_factors", items["factors"]))
            found |= as_source({"factors": factors, "bias": np.zeros(block.n_rows)})
        if self.nonnegative:
            found |= self.nonnegative.users.of(found, self.nonnegative.origins["item"])
        return self._with_signs((users | _in_order(block, found), items), ratings, is_split)[0]

    def _with_interest(
        self, solver: ImplicitAls, sides: Sides, ratings: Ratings
    ) -> tuple["FoldIn", Sides]:
        """Move the users' and then the items' factors, and keep both sides' Gram matrices."""
        # The fit left both sides with one Gram matrix.
        grams = {"user": np.array(self.user_gram or solver.gram), "item": solver.gram}
        factors = {side: ids[self._factors] for side, ids in zip(SIDES, sides, strict=True)}
        for side, other in (SIDES, SIDES[::-1]):
            block, before = _by_rows(side, ratings, sides), factors[side]
            facing, order = replace(solver, gram=grams[other]), block.rows["id"]
            factors[side] = facing.moved(before[order], block, factors[other])[np.argsort(order)]
            grams[side] = grams[side] + factors[side].T @ factors[side] - before.T @ before
        role: dict[str, Any] = {
            "implicit" if self.implicit else "interest": replace(solver, gram=grams["item"])
        }
        users, items = (
            ids | {self._factors: factors[side]} for side, ids in zip(SIDES, sides, strict=True)
        )
        return replace(self, user_gram=grams["user"].tolist(), **role), (users, items)

    def _from_posteriors(self, step: Step, before: Sides, after: Sides, ratings: Ratings) -> Sides:
        """Take a step of the Bayesian model. `after` has the ids' new counts and interest."""
        fit, turn = cast(Bayes, self.bayes), self.orientation.to_matrix
        parameters, priors = BayesParameters(fit), (fit.row_prior, fit.column_prior)
        stored = [
            with_moved_prior(parameters.posterior(old, is_rows), prior, old, new)
            for old, new, prior, is_rows in zip(
                turn(*before), turn(*after), priors, (True, False), strict=True
            )
        ]
        entries = Entries(*turn(ratings.user, ratings.item), ratings.value, weight=ratings.weight)
        rows, columns = step(fit, stored, [ids["count"] for ids in turn(*before)], entries)
        users, items = turn(parameters.of(rows, True), parameters.of(columns, False))
        return after[0] | users, after[1] | items

    def learned(self, sides: Sides, ratings: Ratings) -> tuple["FoldIn", Sides]:
        """Let both sides learn from further ratings."""
        users, items = (
            ids | self.units.of_unrated(side, ids, ratings)
            for side, ids in zip(SIDES, sides, strict=True)
        )
        fold_in, after = self, (users, items)
        if solver := self.implicit or self.interest:
            fold_in, after = self._with_interest(solver, after, ratings)
        after = self._with_signs(after, ratings, is_split=False)
        if self.bayes:
            after = self._from_posteriors(
                learn, sides, after, self.units.converted(*after, ratings)
            )
        return fold_in, after

    def revised(self, sides: Sides, ratings: Ratings, former: Array) -> Sides:
        """Return both sides had they learned these ratings in place of the `former` values."""
        if not self.bayes:
            return sides
        new, old = (
            self.units.converted(*sides, replace(ratings, value=value)).value
            for value in (ratings.value, former)
        )
        return self._from_posteriors(revise, sides, sides, replace(ratings, value=new - old))
