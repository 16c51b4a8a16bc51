"""Users who arrive after the fit: inferred with the items and the priors frozen."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cmc_spark.core.completion.bayes.model import Bayes
from cmc_spark.core.completion.bayes.posterior import Posterior, Prior, predict
from cmc_spark.core.completion.nonnegative import Projection
from cmc_spark.core.completion.parameters import BayesParameters, LowRankParameters, as_source
from cmc_spark.core.completion.units import Population, SharedUnits, UnitsFit, of_rows
from cmc_spark.core.factorization.losses import Cauchy, Squared
from cmc_spark.core.factorization.model import Factorization
from cmc_spark.core.interest.agreement import AgreementAxes
from cmc_spark.core.interest.factors import solve_rows
from cmc_spark.core.interest.fit import InterestFit
from cmc_spark.core.interest.implicit import ImplicitFactors
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.columns import WholeColumns
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.propensity.interacting import Interaction, Partners
from cmc_spark.core.propensity.models import CountLogits

ROUNDS = 2
_NO_COLUMNS = WholeColumns({})
_BAYES_NUMBERS = ("centre", "spread", "mean_weight", "precision", "weighs_ids")
_ALS_NUMBERS = ("centre", "spread", "reg_param", "rank", "offset", "bias_ridges")


def describe_solvers(parameters: LowRankParameters) -> dict:
    """Describe the solvers in JSON, which has no infinity: shapes and freedom are inverted."""
    described: dict = {}
    if bayes := parameters.bayes:
        priors = [
            [one.trend.tolist(), one.covariance.tolist(), 1 / one.shape]
            for one in (bayes.row_prior, bayes.column_prior)
        ]
        numbers = {name: getattr(bayes, name) for name in _BAYES_NUMBERS}
        described["bayes"] = numbers | {"priors": priors, "tail": 1 / bayes.freedom}
    if plain := parameters.least_squares:
        width = plain.loss.width if isinstance(plain.loss, Cauchy) else None
        described["als"] = {name: getattr(plain, name) for name in _ALS_NUMBERS} | {"width": width}
    return described


def describe_units(change: UnitsFit, is_per_user: bool) -> dict:
    population = change.population and asdict(change.population)
    return {"knee": change.knee, "population": population, "per_user": is_per_user}


def describe_interest(
    fit: InterestFit, interactions: tuple[Interaction, Interaction] | None, orientation: Orientation
) -> dict:
    if fit.grams is None:
        return {}
    described: dict = {
        "interest": {"ridge": fit.ridge, "gram": orientation.from_matrix(*fit.grams)[1].tolist()}
    }
    if interactions:
        of_users = asdict(orientation.from_matrix(*interactions)[0])
        described["interaction"] = {
            part: {k: one.tolist() for k, one in arrays.items()}
            for part, arrays in of_users.items()
        }
    return described


def describe_projections(
    projections: tuple[Projection, Projection], orientation: Orientation
) -> dict:
    """Describe the users' projection, and where both sides' non-negative factors start from."""
    users, items = orientation.from_matrix(*projections)
    matrices = {"gram": users.gram.tolist(), "crossed": users.crossed.tolist()}
    return {
        "users": asdict(users) | matrices,
        "origins": {"user": users.origin.tolist(), "item": items.origin.tolist()},
    }


def _projected(users: Parameters, saved: dict) -> Parameters:
    matrices = {name: np.array(saved["users"][name]) for name in ("gram", "crossed")}
    return Projection(**saved["users"] | matrices).of(users, np.array(saved["origins"]["item"]))


def _interaction(axes: dict, partners: dict) -> Interaction:
    arrays = [{name: np.array(one) for name, one in part.items()} for part in (axes, partners)]
    return Interaction(AgreementAxes(**arrays[0]), Partners(**arrays[1]))


def _inverse(number: float) -> float:
    return 1 / number if number else np.inf


def _with_items(fit: Bayes, side: Posterior) -> Bayes:
    return fit.at({"_mean": side.mean, "_variance": side.variance, "_precision": side.precision})


def _outsiders(fit: Bayes, block: Block, users: Posterior) -> Posterior:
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
class Newcomers:
    """Infers further users. A block's rows are always the users here, and its columns items."""

    recipe: dict  # part of the saved format
    orientation: Orientation  # of the model

    def _bayes(
        self,
        block: Block,
        items: Parameters,
        is_known: Array,
        priors: list,
        tail: float,
        **numbers: Any,
    ) -> Parameters:
        rows, columns = (Prior(np.array(m), np.array(c), _inverse(shape)) for m, c, shape in priors)
        fit = Bayes(
            table=_NO_COLUMNS,
            row_prior=rows,
            column_prior=columns,
            freedom=_inverse(tail),
            **numbers,
        )
        parameters = BayesParameters(fit)
        is_rows = self.orientation.is_rows("user")
        side = parameters.posterior(items, not is_rows)
        fit = _with_items(
            replace(fit, row_prior=self.orientation.from_matrix(rows, columns)[0]), side
        )
        swept = fit.fit_rows(block).posterior
        known, new = (parameters.of(one, is_rows) for one in (swept, _outsiders(fit, block, swept)))
        return {name: np.where(is_known, known[name].T, new[name].T).T for name in known}

    def _least_squares(
        self, block: Block, items: Parameters, width: float | None, **numbers: Any
    ) -> Parameters:
        fit = Factorization(
            columns=_NO_COLUMNS, loss=Cauchy(width) if width else Squared(), **numbers
        )
        # The spread is part of the model's rows' factors.
        own, other = self.orientation.from_matrix(fit.spread, 1.0)
        if fit.bias_ridges:
            fit = replace(fit, bias_ridges=self.orientation.from_matrix(*fit.bias_ridges))
        fit = fit.at({"_factors": items["factors"] / other, "_bias": items["bias"] / fit.spread})
        rows = fit.fit_rows(block)
        return {"factors": rows.factors * own, "bias": rows.bias * fit.spread}

    def _units(self, block: Block) -> tuple[UnitsFit, Parameters]:
        saved, knee = self.recipe["units"], self.recipe["units"]["knee"]
        if saved["population"] is None:
            return UnitsFit(SharedUnits(), knee, _NO_COLUMNS), {}
        ids = Population(**saved["population"])
        own = ids.parameters(of_rows(knee, block))
        own = own if saved["per_user"] else {name: np.zeros(block.n_rows) for name in own}
        return UnitsFit(ids.units, knee, _NO_COLUMNS, lambda _: own), own

    def parameters(self, block: Block, items: Parameters, is_known: Array) -> Parameters:
        """Return the users' parameters. `is_known` marks those whom the items have learned from."""
        recipe, (change, parameters) = self.recipe, self._units(block)
        block, counts = change.convert(block, items), block.rows["count"]
        if saved := recipe.get("interest"):
            own = {
                "interest": solve_rows(
                    block, items["interest"], np.array(saved["gram"]), saved["ridge"]
                )[0]
            }
            block, parameters = replace(block, rows=block.rows | own), parameters | own
        if "bayes" in recipe:
            parameters = parameters | as_source(
                self._bayes(block, items, is_known, **recipe["bayes"])
            )
        if "als" in recipe:
            parameters = parameters | self._least_squares(block, items, **recipe["als"])
        if saved := recipe.get("implicit"):
            fit = ImplicitFactors(
                _NO_COLUMNS, np.array(saved["gram"]), saved["ridge"], saved["alpha"]
            )
            factors = fit.rows(block, {"interest": items.get("source_factors", items["factors"])})
            parameters = as_source({"factors": factors, "bias": np.zeros(block.n_rows)})
        if saved := recipe.get("nonnegative"):
            parameters = parameters | _projected(parameters, saved)
        if logits := recipe["logits"]:
            # The propensities know a user by the share of its ratings that would have trained.
            trained = counts * recipe["training_share"]
            parameters = parameters | {"logit": CountLogits(**logits).of(trained, block.is_listed)}
        if saved := recipe.get("interaction"):
            parameters = parameters | _interaction(**saved).of(block.rows, parameters["logit"])
        return parameters | {"count": counts}
