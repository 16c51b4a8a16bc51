"""Users who arrive after the fit: inferred with the items and the priors frozen."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cmc_spark.core.completion.bayes.model import Bayes
from cmc_spark.core.completion.bayes.posterior import Posterior, Prior, predict
from cmc_spark.core.completion.terms import BayesTerms, LowRankTerms, as_source
from cmc_spark.core.completion.units import Population, SharedUnits, UnitsFit, of_rows
from cmc_spark.core.factorization.losses import Cauchy, Squared
from cmc_spark.core.factorization.model import Factorization
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.columns import WholeColumns
from cmc_spark.core.propensity.models import CountLogits

ROUNDS = 2
_NO_COLUMNS = WholeColumns({})
_BAYES_NUMBERS = ("centre", "spread", "mean_weight", "precision", "weighs_ids")
_ALS_NUMBERS = ("centre", "spread", "reg_param", "rank", "offset", "bias_ridges")


def describe_solvers(terms: LowRankTerms) -> dict:
    """As JSON, which has no infinity: a shape and the degrees of freedom are given as inverses."""
    described: dict = {}
    if bayes := terms.bayes:
        priors = [
            [one.trend.tolist(), one.covariance.tolist(), 1 / one.shape]
            for one in (bayes.row_prior, bayes.column_prior)
        ]
        numbers = {name: getattr(bayes, name) for name in _BAYES_NUMBERS}
        described["bayes"] = numbers | {"priors": priors, "tail": 1 / bayes.freedom}
    if plain := terms.least_squares:
        width = plain.loss.width if isinstance(plain.loss, Cauchy) else None
        described["als"] = {name: getattr(plain, name) for name in _ALS_NUMBERS} | {"width": width}
    return described


def describe_units(change: UnitsFit, is_per_user: bool) -> dict:
    population = change.population and asdict(change.population)
    return {"knee": change.knee, "population": population, "per_user": is_per_user}


def _inverse(number: float) -> float:
    return 1 / number if number else np.inf


def _with_items(fit: Bayes, side: Posterior) -> Bayes:
    return fit.at({"_mean": side.mean, "_variance": side.variance, "_precision": side.precision})


def _outsiders(fit: Bayes, block: Block, users: Posterior) -> Posterior:
    """An item's error is part of the residuals of a user whom it has not learned from.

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
class Newcomers:
    """Here a block's rows are always the users, and its columns the items."""

    recipe: dict  # part of the saved format
    users_are_rows: bool  # in the model

    def _bayes(
        self, block: Block, items: Terms, is_known: Array, priors: list, tail: float, **numbers: Any
    ) -> Terms:
        rows, columns = (Prior(np.array(m), np.array(c), _inverse(shape)) for m, c, shape in priors)
        fit = Bayes(
            table=_NO_COLUMNS,
            row_prior=rows,
            column_prior=columns,
            freedom=_inverse(tail),
            **numbers,
        )
        terms = BayesTerms(fit)
        side = terms.posterior(items, not self.users_are_rows)
        fit = _with_items(replace(fit, row_prior=rows if self.users_are_rows else columns), side)
        swept = fit.fit_rows(block).posterior
        known, new = (
            terms.of(one, self.users_are_rows) for one in (swept, _outsiders(fit, block, swept))
        )
        return {name: np.where(is_known, known[name].T, new[name].T).T for name in known}

    def _least_squares(
        self, block: Block, items: Terms, width: float | None, **numbers: Any
    ) -> Terms:
        fit = Factorization(
            columns=_NO_COLUMNS, loss=Cauchy(width) if width else Squared(), **numbers
        )
        # The spread is part of the model's rows' factors.
        own, other = (fit.spread, 1.0) if self.users_are_rows else (1.0, fit.spread)
        if fit.bias_ridges and not self.users_are_rows:
            fit = replace(fit, bias_ridges=fit.bias_ridges[::-1])
        fit = fit.at({"_factors": items["factors"] / other, "_bias": items["bias"] / fit.spread})
        rows = fit.fit_rows(block)
        return {"factors": rows.factors * own, "bias": rows.bias * fit.spread}

    def _units(self, block: Block) -> tuple[UnitsFit, Terms]:
        saved, knee = self.recipe["units"], self.recipe["units"]["knee"]
        if saved["population"] is None:
            return UnitsFit(SharedUnits(), knee, _NO_COLUMNS), {}
        ids = Population(**saved["population"])
        own = ids.terms(of_rows(knee, block))
        own = own if saved["per_user"] else {name: np.zeros(block.n_rows) for name in own}
        return UnitsFit(ids.units, knee, _NO_COLUMNS, lambda _: own), own

    def terms(self, block: Block, items: Terms, is_known: Array) -> Terms:
        """The items have learned from the known users, and not from the others."""
        recipe, (change, terms) = self.recipe, self._units(block)
        block, counts = change.convert(block, items), block.rows["count"]
        if "bayes" in recipe:
            terms = terms | as_source(self._bayes(block, items, is_known, **recipe["bayes"]))
        if "als" in recipe:
            terms = terms | self._least_squares(block, items, **recipe["als"])
        if logits := recipe["logits"]:
            # The propensities know a user by the share of its ratings that would have trained.
            trained = counts * recipe["training_share"]
            terms = terms | {"logit": CountLogits(**logits).of(trained, block.is_listed)}
        return terms | {"count": counts}
