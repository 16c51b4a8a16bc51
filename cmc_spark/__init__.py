"""Prediction intervals with a coverage guarantee for the missing entries of rating matrices."""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cmc_spark.errors import InputError

if TYPE_CHECKING:
    from cmc_spark.estimator import ALS, ConformalMatrixCompletion
    from cmc_spark.evaluator import IntervalEvaluator
    from cmc_spark.in_memory import complete
    from cmc_spark.model import ALSModel, ConformalMatrixCompletionModel
    from cmc_spark.serving.model import LoadedModel, load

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
    "ALS": "estimator",
    "ALSModel": "model",
    "IntervalEvaluator": "evaluator",
    "ConformalMatrixCompletion": "estimator",
    "ConformalMatrixCompletionModel": "model",
    "complete": "in_memory",
    "LoadedModel": "serving.model",
    "load": "serving.model",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that executors, `complete` and `load` never import pyspark.ml.
    if name not in _MODULES:
        raise AttributeError(f"module 'cmc_spark' has no attribute {name!r}")
    if _MODULES[name] in ("estimator", "model", "evaluator"):
        import_module("cmc_spark.engine.versions").check_python()
    return getattr(import_module(f"cmc_spark.{_MODULES[name]}"), name)
