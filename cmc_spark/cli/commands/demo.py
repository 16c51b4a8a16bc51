"""`demo`: a generated matrix whose hidden entries show whether the intervals hold."""

from contextlib import nullcontext

import numpy as np
import pyarrow as pa
from scipy.special import expit

from cmc_spark.cli.context import Context
from cmc_spark.cli.inputs import as_params
from cmc_spark.cli.publishing import open_output
from cmc_spark.estimator import ConformalMatrixCompletion
from cmc_spark.io.publishing.writers import write_table
from cmc_spark.matrix.block import generator
from cmc_spark.report.text import describe
from cmc_spark.spark.engine.arrow import to_frame
from cmc_spark.spark.evaluation.tally import tally

SHAPE, RANK = (1_000, 400), 4
GOOD_RATING, LIST_LENGTH = 4.0, 10


def skewed_matrix(seed: int) -> tuple[pa.Table, pa.Table]:
    """Return observed and hidden ratings. People rate what suits them, and light users noisily."""
    rng = generator(seed, "demo")
    left, right = (rng.normal(0, 0.6, (size, RANK)) for size in SHAPE)
    activity, popularity = rng.normal(0, 0.8, (SHAPE[0], 1)), rng.normal(0, 0.8, SHAPE[1])
    rating = 3.5 + left @ right.T + rng.normal(0, 0.4 * np.exp(-0.3 * activity), SHAPE)
    is_observed = rng.random(SHAPE) < expit(activity + popularity + left @ right.T - 2)
    observed, hidden = (
        pa.table([*np.nonzero(mask), rating[mask]], names=["user", "item", "rating"])
        for mask in (is_observed, ~is_observed)
    )
    return observed, hidden


def demo(context: Context) -> None:
    spark, given, path = context.spark, context.config.settings, context.job.output
    with open_output(context, path) if path else nullcontext() as output:
        observed, hidden = (to_frame(spark, part) for part in skewed_matrix(given.get("seed", 0)))
        model = ConformalMatrixCompletion(**as_params(given)).fit(observed)
        summary = model.summary
        with context.stopwatch.stage("evaluate"):
            model.setAtLeast(GOOD_RATING)
            summary["evaluation"] = model.evaluate(hidden, topK=LIST_LENGTH, rankBy="liked")
            summary |= model.summary
        if output:
            with context.stopwatch.stage("score"):
                model.write().saveImpl(str(output.staged / "model"))
                lists = model.recommendForAllUsers(LIST_LENGTH, "liked")
                write_table(lists, output.staged / "lists", "parquet")
                written, _ = write_table(
                    model.predictMissing(), output.staged / "intervals", "parquet"
                )
                figures = tally(written, model._settings(), summary["training_range"])
                summary["output"] = {"cells": "missing"} | figures
            summary = output.publish(summary, with_report=True)
        context.console.show(describe(summary, output.destination.folder.shown if output else ""))
