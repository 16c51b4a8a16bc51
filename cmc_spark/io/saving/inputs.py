"""Saving what an estimator or model was given: tables, expressions and pyspark.ml stages."""

from contextlib import suppress
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.ml import Estimator, Pipeline, PipelineModel, Transformer
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.errors import InputError
from cmc_spark.io.saving.folder import SparkFolder
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.columns import is_table

_UNSAVABLE = (
    "This Column of probabilities cannot be saved. Give the probabilities as SQL text or as a "
    "DataFrame."
)


def expression_text(cells: DataFrame, column: Any) -> str:
    """Return SQL text that gives the same values as a Column of the user and item ids."""
    # A Python UDF has no SQL form, and other columns than the ids do not resolve.
    with suppress(AnalysisException):
        text = runtime.column_as_sql(cells, column)
        if text is not None and cells.select(F.expr(text)).schema:
            return text
    raise InputError(_UNSAVABLE)


def save_inputs(inputs: dict[str, Any], folder: SparkFolder) -> dict:
    kinds, counts, path = {}, {}, folder.shown
    for name, value in inputs.items():
        if is_table(value):
            counts[name] = folder.write(name, value)
            kinds[name] = {"kind": "table"}
        elif isinstance(value, Transformer):
            # A Pipeline knows how to find any stage's class again.
            PipelineModel([value]).save(f"{path}/{name}")
            kinds[name] = {"kind": "model"}
        elif isinstance(value, Estimator):
            Pipeline(stages=[value]).save(f"{path}/{name}")
            kinds[name] = {"kind": "estimator"}
        elif isinstance(value, str):
            kinds[name] = {"kind": "sql", "text": value}
        else:
            raise InputError(_UNSAVABLE)
    return {"inputs": kinds, "rowCounts": counts}


def load_inputs(folder: SparkFolder, metadata: dict) -> dict[str, Any]:
    path = folder.shown
    loaders = {
        "table": lambda name, _: folder.frame(name),
        "model": lambda name, _: PipelineModel.load(f"{path}/{name}").stages[0],
        "estimator": lambda name, _: Pipeline.load(f"{path}/{name}").getStages()[0],
        "sql": lambda _, saved: saved["text"],
    }
    return {name: loaders[saved["kind"]](name, saved) for name, saved in metadata["inputs"].items()}
