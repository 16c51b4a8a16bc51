"""Logging a model to MLflow with this package's code. It needs the `mlflow` extra."""

import os
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import fs

from cmc_spark.conformal.outputs import output_fields
from cmc_spark.errors import InputError
from cmc_spark.loaded import LoadedModel, load
from cmc_spark.local.saving.reading import ArrowFolder
from cmc_spark.matrix.records import SIDES

LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow")


class _Pyfunc:
    def __init__(self, path: str) -> None:
        # MLflow's callers match answers to questions by their position, so no row may be dropped.
        self._model = load(path).setColdStartStrategy("nan")

    def get_raw_model(self) -> Any:
        return self._model

    def predict(self, model_input: pd.DataFrame, params: dict | None = None) -> pd.DataFrame:
        scored = self._model.setParams(**params or {}).transform(model_input)
        # `spark_udf` takes the first column where it is asked for one number.
        return scored[[*scored.columns.drop(model_input.columns), *model_input.columns]]


def _load_pyfunc(path: str) -> _Pyfunc:
    return _Pyfunc(path)


def _column_type(kind: pa.DataType) -> Any:
    from mlflow.types.schema import Array, DataType

    if pa.types.is_list(kind):
        return Array(_column_type(kind.value_type))
    if pa.types.is_integer(kind):
        return DataType.long
    if pa.types.is_floating(kind):
        return DataType.double
    if pa.types.is_timestamp(kind):
        return DataType.datetime
    return DataType.boolean if pa.types.is_boolean(kind) else DataType.string


def _signature(loaded: LoadedModel) -> Any:
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    model, settings = loaded._model, loaded._settings
    # Ids that are times are kept as text, which is also how a JSON request has them.
    inputs = [pa.field(settings.id_name(side), model.tables[side].ids.type) for side in SIDES]
    inputs += [pa.field(name, pa.float64()) for name in model.given]
    outputs = [*output_fields(settings, model.fit.labels), *inputs]
    confidence = loaded.getConfidence()
    params = [
        ParamSpec("bounds", "string", settings.bounds),
        ParamSpec("confidence", "double", confidence)
        if len(settings.confidence) == 1
        else ParamSpec("confidence", "double", list(confidence), (-1,)),
    ]
    if settings.at_least is not None:
        params.append(ParamSpec("atLeast", "double", float(settings.at_least)))
    asked, answered = (
        Schema([ColSpec(_column_type(field.type), field.name) for field in fields])
        for fields in (inputs, outputs)
    )
    return ModelSignature(asked, answered, ParamSchema(params))


def _environment(libraries: Sequence[str], more: Sequence[str] | str) -> dict:
    """Return MLflow's arguments that send the package's code along, and never name the package."""
    further = [f"-r {more}"] if isinstance(more, str) else list(more)
    return {
        "pip_requirements": [*(f"{name}=={version(name)}" for name in libraries), *further],
        "code_paths": [os.path.dirname(__file__)],
    }


def spark_options(extra_pip_requirements: Sequence[str] | str = ()) -> dict:
    """Return the arguments with which `mlflow.spark.log_model` logs a Spark model of ours.

    Without them, MLflow lists this package by its name, under which anyone could publish one.

    Parameters
    ----------
    extra_pip_requirements : list of str, or a requirements file
        What else the model's environment needs.

    Examples
    --------
    >>> mlflow.spark.log_model(model, "model", **spark_options())  # doctest: +SKIP
    """
    return _environment(("pyspark", *LIBRARIES), extra_pip_requirements)


def log_model(path: str | os.PathLike, name: str = "model", **options: Any) -> Any:
    """Log a saved model to the current MLflow run, as a pyfunc that needs no Spark.

    Parameters
    ----------
    path : str or path
        What `cmc_spark.load` takes.
    name : str
        The model's name in the run.
    **options
        Further arguments of `mlflow.pyfunc.log_model`, such as `registered_model_name`.

    Examples
    --------
    >>> logged = log_model("models")  # doctest: +SKIP
    >>> mlflow.pyfunc.load_model(logged.model_uri).predict(pairs)  # doctest: +SKIP
    """
    try:
        from mlflow import pyfunc
    except ImportError:
        raise InputError("Logging a model needs MLflow. Install the `mlflow` extra.") from None
    defaults = _environment(LIBRARIES, options.pop("extra_pip_requirements", None) or ())
    defaults["code_paths"] += options.pop("code_paths", None) or []
    defaults["signature"] = _signature(load(path, users=[]))
    if options.get("conda_env"):
        del defaults["pip_requirements"]
    saved = ArrowFolder.at(os.fspath(path)).model()
    with TemporaryDirectory() as folder:
        os.mkdir(copy := os.path.join(folder, "model"))
        for file in saved.files.get_file_info(fs.FileSelector(saved.path, recursive=True)):
            if file.base_name.startswith("part-"):
                target = Path(copy, file.path.removeprefix(saved.path + "/"))
                target.parent.mkdir(exist_ok=True)
                fs.copy_files(file.path, str(target), source_filesystem=saved.files)
        return pyfunc.log_model(
            name=name, loader_module=__name__, data_path=copy, **defaults | options
        )
