"""`sample`, `split` and `full`: commands that write lists of cells."""

from dataclasses import asdict

import numpy as np
from pyspark.sql import DataFrame

from cmc_spark.cli.commands.tables import publish_table
from cmc_spark.cli.context import Context
from cmc_spark.cli.inputs import IDS, RATINGS, build_estimator, load_model, read_cells
from cmc_spark.cli.publishing import open_output
from cmc_spark.errors import InputError
from cmc_spark.io.publishing.writers import write_table
from cmc_spark.local.lists.intervals import EVALUATED_LENGTH
from cmc_spark.spark.engine.columns import named

_SPLIT_SETTINGS = (
    *RATINGS,
    "timestamp_col",
    "missing_values",
    "missing_ids",
    "duplicates",
    "score",
)
# Only the lists of rated cells matter to a sample, so the cheapest fit will do.
_BARE_FIT = {
    "solver": "native",
    "rank": 1,
    "reg_param": 1.0,
    "max_iter": 1,
    "scale": "constant",
    "propensity": "uniform",
    "duplicates": "mean",
}


def sample(context: Context) -> None:
    job, given = context.job, dict(context.config.settings)
    if job.model is None and job.input is None:
        raise InputError("Give the matrix to draw from, as --model or as --input.")
    seed = given.pop("seed", 0)

    def drawn() -> tuple[DataFrame, dict]:
        if job.model:
            model = load_model(context, given)
        else:
            estimator, ratings, _ = build_estimator(context, given=given | _BARE_FIT)
            model = estimator._fit_checked(ratings, log_warnings=False)
            context.cached.callback(model.unpersist)
        return model.sampleMissing(job.size, seed), {"seed": seed}

    next_step = ". Collect a rating for every one, and give them as --audit-sample."
    publish_table(context, "cells", "missing cell", drawn, next_step)


def similar(context: Context) -> None:
    def lists() -> tuple[DataFrame, dict]:
        job, model, items = context.job, load_model(context, context.config.settings), None
        if job.items:
            items = read_cells(context, job.items, model._settings(), ("item_col",), True)
        return model.similarItems(items, job.top_k or EVALUATED_LENGTH), {}

    publish_table(context, "lists", "similar item", lists)


def split(context: Context) -> None:
    job = context.job
    with open_output(context, job.output) as output:
        if output is None:
            return
        estimator, ratings, settings = build_estimator(context)
        with context.stopwatch.stage("split"):
            training, held = estimator.split(ratings)
            # The calibration cells go out without their ratings, so no model can see those.
            parts = {"training": training, "calibration": held.drop(named(settings.rating_col))}
            counts = {
                name: write_table(part, output.staged / name, job.output_format)[1]
                for name, part in parts.items()
            }
            write_table(ratings, output.staged / "data", "parquet")
        kept = {name: getattr(settings, name) for name in (*_SPLIT_SETTINGS, "seed")}
        kept["train_fraction"] = settings.training_share
        output.publish({"settings": kept, "data": counts})
        folder = output.destination.folder.shown
        context.console.show(
            f"Fit your model on the {counts['training']:,} ratings in {folder}/training alone, and "
            f"predict the {counts['calibration']:,} cells in {folder}/calibration. Then:\n"
            f"  cmc-spark calibrate --split {folder} --predictions PATH --model DIR"
        )


def full(context: Context) -> None:
    def sets() -> tuple[DataFrame, dict]:
        job, grid = context.job, None
        estimator, ratings, settings = build_estimator(context)
        cells = read_cells(context, job.pairs or "", settings, IDS)
        if job.grid:
            grid = np.linspace(job.grid[0], job.grid[1], int(job.grid[2])).tolist()
        with context.stopwatch.stage("refit"):
            found = estimator.fullConformal(ratings, cells, grid)
        return found, {"settings": asdict(settings), "grid": job.grid}

    publish_table(context, "intervals", "set", sets)
