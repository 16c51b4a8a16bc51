"""Prediction intervals with a coverage guarantee for the missing entries of rating matrices."""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cmc_spark.errors import InputError

if TYPE_CHECKING:
    from cmc_spark.als import ALS, ALSModel
    from cmc_spark.estimator import ConformalMatrixCompletion
    from cmc_spark.evaluator import IntervalEvaluator
    from cmc_spark.in_memory import complete
    from cmc_spark.loaded import LoadedModel, load
    from cmc_spark.model import ConformalMatrixCompletionModel

__version__ = "0.1.0"
__all__ = [
    "ALS",
    "ALSModel",
    "ConformalMatrixCompletion",
    "ConformalMatrixCompletionModel",
    "InputError",
    "IntervalEvaluator",
    "LoadedModel",
    "complete",
    "load",
]

# PySpark repeats this for each UDF. The tests run on pandas 2 and 3.
warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas", FutureWarning)

_MODULES = {
    "ALS": "als",
    "ALSModel": "als",
    "IntervalEvaluator": "evaluator",
    "ConformalMatrixCompletion": "estimator",
    "ConformalMatrixCompletionModel": "model",
    "complete": "in_memory",
    "LoadedModel": "loaded",
    "load": "loaded",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that executors, `complete` and `load` never import pyspark.ml.
    if name not in _MODULES:
        raise AttributeError(f"module 'cmc_spark' has no attribute {name!r}")
    if _MODULES[name] not in ("in_memory", "loaded"):
        import_module("cmc_spark.spark.engine.versions").check_python()
    return getattr(import_module(f"cmc_spark.{_MODULES[name]}"), name)
