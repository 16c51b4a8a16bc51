"""The defaults of what only a fit on Spark offers: totals, outliers, lists and MLlib's solver."""

from functools import partial

import numpy as np
import pyarrow as pa
import pytest
from make_case import stars
from matrices import as_table, assert_same, in_order, low_rank
from pyspark.ml.recommendation import ALS as MllibAls
from scipy.special import expit

from cmc_spark import ALS, ConformalMatrixCompletion, ConformalMatrixCompletionModel, InputError
from cmc_spark.spark.engine.arrow import to_frame, to_table


def frame(spark, table):
    return to_frame(spark, pa.Table.from_pandas(table))


def fitted(spark, matrix, is_observed, kind=ConformalMatrixCompletion):
    return kind().fit(frame(spark, as_table(matrix, is_observed)))


def with_truth(totals, truth):
    found = in_order(totals)
    found["truth"] = truth[found.iloc[:, 0]] if truth.ndim else truth
    return found.assign(is_covered=found["truth"].between(found["lower"], found["upper"]))


def test_totals_of_logarithms_add_up_means_and_not_medians(spark):
    rng = np.random.default_rng(0)
    matrix = np.exp(rng.normal(4, 1, (400, 1)) + rng.normal(0, 1, (400, 60)))
    is_observed = rng.random(matrix.shape) < 0.7
    model, truth = fitted(spark, matrix, is_observed), (matrix * ~is_observed).sum(axis=1)
    assert model.summary["fit"]["chosen"]["log_values"]
    by_user = with_truth(model.totals("user"), truth)
    whole = with_truth(model.totals([]), truth.sum())
    assert 0.9 < by_user["prediction"].sum() / truth.sum() < 1.1
    assert 0.85 < by_user["is_covered"].mean() < 0.96
    assert whole["is_covered"].item() and whole["upper"].item() < 1.3 * truth.sum()


def test_totals_hold_for_thin_rows_as_for_busy_ones(spark):
    rng = np.random.default_rng(0)
    matrix = low_rank(rng, (2_000, 150), noise=0.6, rank=2) + rng.normal(size=(2_000, 1))
    is_observed = rng.random(matrix.shape) < expit(rng.normal(-1.5, 1, (2_000, 1)))
    truth = (matrix * ~is_observed).sum(axis=1)
    found = with_truth(fitted(spark, matrix, is_observed).totals("user"), truth)
    quartile = found["cells"].rank(method="first", pct=True) // 0.2501
    assert found.groupby(quartile)["is_covered"].mean().between(0.86, 0.96).all()


def test_one_typo_in_twenty_is_marked(spark):
    rng = np.random.default_rng(0)
    matrix = 7 + low_rank(rng, (200, 80))
    is_observed, is_typo = rng.random((2, *matrix.shape)) < [[[0.7]], [[0.05]]]
    table = as_table(matrix * 10.0**is_typo, is_observed).assign(is_typo=is_typo[is_observed])
    ratings = frame(spark, table)
    judged = to_table(ConformalMatrixCompletion().fit(ratings).pValues(ratings)).to_pandas()
    assert judged.query("is_typo")["outlier"].mean() > 0.9
    assert judged.query("outlier")["is_typo"].mean() > 0.85


def test_lists_are_by_liked_only_where_people_choose(spark, model):
    rng, (user, item) = np.random.default_rng(0), np.indices((240, 80))
    matrix = stars(rng, 240, 80)(user.ravel(), item.ravel()).reshape(user.shape)
    is_observed = rng.random(user.shape) < np.where(user % 3 == item % 3, 0.65, 0.1)
    chosen, drop_in = (
        fitted(spark, matrix, is_observed, kind) for kind in (ConformalMatrixCompletion, ALS)
    )
    for one, order in ((chosen, "liked"), (model, "prediction"), (drop_in, "prediction")):
        flat = partial(ConformalMatrixCompletionModel.recommendForAllUsers, one, 3)
        usual = flat()
        assert one.summary["top_k"]["rank_by"] == order
        assert_same(usual, flat(order))


@pytest.mark.classic
@pytest.mark.parametrize(
    ("params", "solver"),
    [({}, "bayes"), ({"solver": "mllib"}, "mllib"), ({"regParam": 0.05}, "mllib")],
)
def test_mllib_runs_exactly_where_the_solver_is_so_named(
    params, solver, ratings, hidden, model, monkeypatch
):
    calls, fit = [], MllibAls._fit
    monkeypatch.setattr(MllibAls, "_fit", lambda *given: calls.append(1) or fit(*given))
    found = ConformalMatrixCompletion(**params).fit(ratings)
    assert (found.getSolver(), len(calls)) == (solver, solver == "mllib")
    assert found.evaluate(hidden)["rmse"] < 1.1 * model.evaluate(hidden)["rmse"]


def test_only_the_drop_in_passes_over_alpha(ratings):
    with pytest.raises(InputError, match="confidence"):
        ConformalMatrixCompletion(alpha=0.05).fit(ratings)
    assert ALS(alpha=40.0).fit(ratings).getConfidence() == [0.9]
