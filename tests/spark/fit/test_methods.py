import numpy as np
import pytest
from matrices import PLAIN_ALS, assert_same, frame_of, in_order, ratings_table
from pyspark.ml import Pipeline
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.recommendation import ALS
from pyspark.ml.regression import LinearRegression
from pyspark.sql import functions as F

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel, InputError
from cmc_spark.fitting.full import conforms
from cmc_spark.matrix.records import Entries
from cmc_spark.options.settings import Settings


def fit(ratings, **params):
    return ConformalMatrixCompletion(**PLAIN_ALS | params).fit(ratings)


def reloaded(model, folder):
    model.save(str(folder / "model"))
    return ConformalMatrixCompletionModel.load(str(folder / "model"))


def test_nuclear_and_one_bit_work_on_blocks_and_after_loading(ratings, hidden, tmp_path):
    model = fit(
        ratings, solver="nuclear", regParam=None, maxIter=3, propensity="one-bit", numBlocks=2
    )
    loaded = reloaded(model, tmp_path)
    assert_same(loaded.predictMissing(), model.transform(hidden).drop("rating"))
    figures = loaded.evaluate(hidden)
    assert 0.86 < figures["coverage"] < 0.94 and figures["rmse"] < 0.5
    model.unpersist()


def test_known_probabilities_as_table_or_expression(ratings, hidden, tmp_path):
    text = "0.2 + user / 200"
    table = ratings.union(hidden).select("user", "item", F.expr(text).alias("probability"))
    known = {"propensity": "known", "quantile": "one-shot"}
    from_text = reloaded(fit(ratings, probabilities=text, **known), tmp_path)
    assert_same(
        from_text.predictMissing(), fit(ratings, probabilities=table, **known).predictMissing()
    )
    with pytest.raises(InputError, match=r"outside \(0, 1\]"):
        fit(ratings, probabilities=F.col("user") / 50, **known)
    with pytest.raises(InputError, match=r"probability that is missing.*user=0"):
        fit(ratings, probabilities=table.where("user > 0"), **known)


@pytest.mark.classic
def test_a_column_of_probabilities_is_saved(ratings, hidden, tmp_path):
    column = F.when(F.col("user") < 60, 0.3).otherwise(0.6)
    model = fit(ratings, propensity="known", probabilities=column)
    assert_same(reloaded(model, tmp_path).transform(hidden), model.transform(hidden))


def test_a_pipeline_as_base_sees_only_the_training_part(ratings, hidden, tmp_path):
    features = VectorAssembler(inputCols=["user", "item"], outputCol="features")
    base = Pipeline(stages=[features, LinearRegression(labelCol="rating", regParam=0.01)])
    estimator = ConformalMatrixCompletion(base=base)
    model = reloaded(estimator.fit(ratings), tmp_path)
    alone = base.fit(estimator.split(ratings)[0]).transform(hidden)
    columns = "user", "item", "prediction"
    assert_same(model.predictMissing().select(*columns), alone.select(*columns))
    assert 0.86 < model.evaluate(hidden)["coverage"] < 0.94


def test_a_base_that_drops_rows_is_refused(ratings):
    with pytest.raises(InputError, match="drops rows"):
        fit(ratings, base=ALS(coldStartStrategy="drop"))


def test_sets_of_text_labels(ratings, hidden, tmp_path):
    rating = F.col("rating")
    label = F.when(rating < 2.5, "bad").when(rating < 3.5, "fine").otherwise("good")
    model = reloaded(fit(ratings.withColumn("rating", label), score="categorical"), tmp_path)
    truth = hidden.withColumn("rating", label)
    cells, figures = in_order(model.transform(truth)), model.evaluate(truth)
    covered = np.mean([row.rating in row.labels for row in cells.itertuples()])
    assert figures["coverage"] == pytest.approx(covered) and 0.86 < covered < 0.95
    assert figures["mean_length"] < 2.2
    assert_same(model.predictMissing(), cells.drop(columns="rating"))


def test_poisson_intervals_are_counts(ratings, hidden):
    count = F.greatest(F.rint(F.col("rating") * 3), F.lit(0.0))
    model = fit(ratings.withColumn("rating", count), score="poisson")
    bounds = in_order(model.predictMissing())[["lower", "upper"]]
    assert (bounds % 1 == 0).all(axis=None) and bounds["lower"].min() >= 0
    assert 0.86 < model.evaluate(hidden.withColumn("rating", count))["coverage"] < 0.96
    with pytest.raises(InputError, match="not a count"):
        fit(ratings, score="poisson")


def test_the_model_based_baseline_is_marked(ratings):
    model = fit(ratings, method="model-based", numBlocks=2, maxIter=2)
    assert model.summary["guarantee"] == "none" and model.summary["data"]["calibration"] == 0
    assert "NO coverage guarantee" in model.summary["warnings"][0]["message"]
    assert np.isfinite(in_order(model.predictMissing())["upper"]).all()
    model.unpersist()


def test_full_conformal_on_spark_equals_core(spark):
    observed, hidden = ratings_table(shape=(10, 8))
    grid, cells = np.linspace(-1, 7, 9), hidden.iloc[:2, :2]
    estimator = ConformalMatrixCompletion(rank=1, confidence=0.8)
    sets = estimator.fullConformal(frame_of(spark, observed), frame_of(spark, cells), grid)
    named = observed.set_axis(["row", "column", "value"], axis=1)
    entries = Entries.of({name: values.to_numpy() for name, values in named.items()})
    settings = Settings(rank=1, confidence=(0.8,))
    for row in sets.collect():
        inside = [v for v in grid if conforms(entries, (10, 8), row.user, row.item, v, settings)[0]]
        assert row["values"] == inside and (row.lower, row.upper) == (inside[0], inside[-1])
    with pytest.raises(InputError, match="200,000 refits"):
        estimator.fullConformal(frame_of(spark, observed), frame_of(spark, cells), range(100_000))
